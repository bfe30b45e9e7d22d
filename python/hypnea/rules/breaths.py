"""Measure each breath against the breathing before it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hypnea import dsp
from hypnea.arrays import Floats, Mask, find_runs, measure_share, median
from hypnea.dsp.spans import fold, moving_range, widen
from hypnea.night import BREATHING_HZ, QUICKEST_BREATH_S, SLOWEST_BREATH_S, Night
from hypnea.recording import BREATHING_ROLES

WINDOW_BREATHS = 1.15
HISS_SHARE = 0.6  # Noise that survives smoothing, over the mean size of what smoothing removed.
# Obstructed efforts belong in a belt's baseline. Without them it would be the gasps between
# back-to-back apneas, beside which any effort looks absent.
WEAKEST_BREATH, WEAKEST_EFFORT = 0.5, 0.15
# Where events follow one another, the median breath is a reduced one. This quantile is not.
UNSTABLE_QUANTILE = 0.75


@dataclass(frozen=True, eq=False)
class Pace:
    """How fast a night is breathed, and the clock that its breaths are measured on.

    The clock ticks at `rate` hertz, and the night's usual breath takes `breath` ticks. Breaths of
    `lengths_s`, smoothed over their neighbours, were taken at `times_s`.
    """

    rate: int
    breath: int
    times_s: Floats
    lengths_s: Floats

    @property
    def reach(self) -> int:
        """Ticks from the middle to either end of a window that holds a whole breath."""
        return round(WINDOW_BREATHS * self.breath / 2)

    def breath_before(self, time_s: float) -> float:
        """The length in seconds of the breaths that led up to a moment."""
        return float(self.lengths_s[max(0, int(self.times_s.searchsorted(time_s)) - 1)])


@dataclass(frozen=True, eq=False)
class Excursions:
    """One sensor on the pace's clock, in units of its baseline excursion. NaN where unusable.

    wave: the signal, lightly smoothed.
    size: peak to peak over the surrounding breath. A lasting change of gain does not show in it.
    motion: the same, less drift, heartbeat and noise, so that it is near zero when breaths stop.
    """

    wave: Floats
    size: Floats
    motion: Floats


def measure_pace(night: Night) -> Pace:
    """Time the breaths on the sensor that shows most of them, airflow before belts."""
    roles = [role for role in BREATHING_ROLES if role in night.breathing]
    best = min(roles, key=lambda role: round(3 * measure_share(night.artefacts[role])))
    return night.compute_once(_measure_pace, night.breathing[best])


def _measure_pace(values: Floats) -> Pace:
    times_s = _time_breaths(values)
    lengths_s = np.diff(times_s)
    plausible = (lengths_s > QUICKEST_BREATH_S) & (lengths_s < SLOWEST_BREATH_S)
    times_s, lengths_s = times_s[1:][plausible], lengths_s[plausible]
    if not len(times_s):
        times_s, lengths_s = np.zeros(1), np.sqrt([QUICKEST_BREATH_S * SLOWEST_BREATH_S])
    usual_s = float(median(lengths_s))
    rate = BREATHING_HZ if usual_s < 2.4 else BREATHING_HZ // 2
    return Pace(rate, round(usual_s * rate), times_s, dsp.moving_quantile(lengths_s, 30, 0, 0.5))


def _time_breaths(values: Floats) -> Floats:
    """Return when the signal swings from well below its middle to well above it."""
    halved = values[::2]
    wave = halved - dsp.moving_mean(halved, 2 * BREATHING_HZ, 2 * BREATHING_HZ)
    wave = wave[1:] + wave[:-1]
    rises, falls = find_runs(wave > 0.5)[0], find_runs(wave < -0.5)[0]
    return rises[np.diff(np.searchsorted(falls, rises), prepend=0) > 0] * 2 / BREATHING_HZ


class FlowSensor:
    """A cleaned flow sensor (10 Hz), measured. Nothing depends on its polarity or its shape."""

    def __init__(self, values: Floats, pace: Pace, baseline_s: float) -> None:
        self._pace, self._baseline_s = pace, baseline_s
        raw, wave, calm = _smooth(values, pace)
        self._swing = moving_range(wave, pace.reach, pace.reach)
        self._swing[np.isnan(raw)] = np.nan
        self._sizes = self._swing[:: pace.breath]
        self._baselines = _find_baselines(self._sizes, pace, baseline_s, WEAKEST_BREATH)
        # Smoothing shrinks a breath by an amount that depends on its shape.
        calm_sizes, wave_sizes = (
            np.ptp(fold(v, pace.breath, every=8), axis=0) for v in (calm, wave)
        )
        breathing = wave_sizes > 1
        calm_gain = median(calm_sizes[breathing] / wave_sizes[breathing]) if breathing.any() else 1

        baseline = self._baselines[0].repeat(pace.breath)[: len(raw)]
        self._motion = self._swing / baseline
        low = widen(self._motion < WEAKEST_BREATH, pace.breath)
        self._motion[low] = _measure_motion(raw, wave, calm, low, pace) / (
            calm_gain * baseline[low]
        )
        self._wave = wave / baseline

    @cached_property
    def _larger(self) -> tuple[Floats, Floats]:
        return _find_baselines(
            self._sizes, self._pace, self._baseline_s, WEAKEST_BREATH, UNSTABLE_QUANTILE
        )

    def compare(self, unstable: Mask | None = None) -> Excursions:
        """In the `unstable` seconds, `size` is measured against the larger breaths."""
        pace, (before, after) = self._pace, self._baselines
        if unstable is not None and unstable.any():
            by_breath = unstable[np.arange(len(before)) * pace.breath // pace.rate]
            before, after = np.where(by_breath, self._larger, (before, after))
        baseline = np.minimum(before, 1.15 * after).repeat(pace.breath)[: len(self._swing)]
        return Excursions(self._wave, self._swing / baseline, self._motion)


class Belt:
    """A cleaned belt (10 Hz), measured."""

    def __init__(self, values: Floats, pace: Pace, baseline_s: float) -> None:
        self._pace = pace
        self._raw, self._wave, self._calm = _smooth(values, pace)
        sizes = np.append(np.ptp(fold(self._calm, pace.breath), axis=0), np.float32(np.nan))
        self._baselines, _ = _find_baselines(sizes, pace, baseline_s, WEAKEST_EFFORT)

    def measure_motion(self, where: Mask) -> Floats:
        """Return its motion, in baseline excursions, at the ticks that are `where`."""
        baseline = self._baselines[np.flatnonzero(where) // self._pace.breath]
        return _measure_motion(self._raw, self._wave, self._calm, where, self._pace) / baseline


def _smooth(values: Floats, pace: Pace) -> tuple[Floats, Floats, Floats]:
    """Return a sensor on the pace's clock: as it is, lightly smoothed, and calm."""
    raw = np.ascontiguousarray(values[:: BREATHING_HZ // pace.rate])
    # The heart beats three or more times a breath, where these two averages pass next to nothing.
    quarter, third = (max(1, round(pace.breath / parts)) for parts in (4, 3))
    wave = dsp.moving_mean(raw, quarter // 2, (quarter - 1) // 2)
    calm = dsp.moving_mean(wave, (third - 1) // 2, third // 2)
    gaps = np.flatnonzero(np.isnan(raw))
    wave[gaps] = calm[gaps] = np.nan
    return raw, wave, calm


def _measure_motion(raw: Floats, wave: Floats, calm: Floats, where: Mask, pace: Pace) -> Floats:
    """Return the motion at the ticks that are `where`, which in most nights are few."""
    reach = pace.reach
    needed = widen(where, reach + 1)
    calm = calm[needed]
    # A breath goes both up and down. A thermistor that settles, or a drifting belt, does only one.
    steps = np.diff(calm, prepend=calm[:1])
    both_ways = dsp.moving_mean(np.abs(steps), reach - 1, reach)
    both_ways -= np.abs(dsp.moving_mean(steps, reach - 1, reach))
    hiss = dsp.moving_mean(np.abs(raw[needed] - wave[needed]), reach, reach)
    motion = np.minimum(moving_range(calm, reach, reach), reach * both_ways) - HISS_SHARE * hiss
    motion[np.isnan(calm)] = np.nan
    return motion[where[needed]]


def _find_baselines(
    sizes: Floats, pace: Pace, baseline_s: float, weakest: float, quantile: float = 0.5
) -> tuple[Floats, Floats]:
    """Return for each breath the median size of the normal ones before it, and of those after it.

    A breath is normal if it reaches the share `weakest` of the larger ones nearby, so a baseline
    holds through a long event, and where events fill most of the time.
    """
    count = max(1, round(min(baseline_s * pace.rate / pace.breath, len(sizes))))
    large = dsp.moving_quantile(sizes, count, count, 0.75)
    largest = dsp.moving_quantile(sizes, count, count, 0.95)
    normal = sizes > np.maximum(weakest * np.maximum(large, 0.4 * largest), 0.01)
    if not normal.any():
        return np.full_like(sizes, np.nan), np.full_like(sizes, np.nan)
    medians = dsp.moving_quantile(sizes[normal], count - 1, 0, quantile)
    passed, last = np.cumsum(normal), len(medians) - 1
    first = min(count // 2, last)
    before, after = (
        medians[np.clip(passed - 2, first, last)],
        medians[np.minimum(passed + count, last)],
    )
    # Where breaths are few, `count` of them reach back to when the gain was different.
    ceiling = np.where(largest > 0.5, largest, np.float32(np.inf))
    return np.minimum(before, ceiling), after
