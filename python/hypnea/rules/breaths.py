"""Measure each breath against the breathing before it.

A breath's excursion, or size, is its swing from trough to peak.
"""

from dataclasses import dataclass

import numpy as np

from hypnea import dsp
from hypnea.arrays import Floats, Mask, find_runs, measure_share, median
from hypnea.dsp.spans import fold, moving_range, widen
from hypnea.night import BREATHING_HZ, QUICKEST_BREATH_S, SLOWEST_BREATH_S, Night
from hypnea.recording import BREATHING_ROLES

# Sensors whose unusable shares round to the same third of the night are equally good for timing.
UNUSABLE_STEPS = 3
CENTRING_REACH_S = 4  # To time the breaths, the mean of this long either way is taken off.
TIMING_SWING = 0.5  # A breath is timed where the sum of two neighbouring samples then passes this.
SLOW_BREATH_S = 2.4  # From this length, breaths are measured at half the rate.
PACE_BREATHS = 30  # The length of a breath is the median of its own and of so many before it.

WINDOW_BREATHS = 1.15  # An excursion is measured over this long, so as to hold a whole breath.
HISS_SHARE = 0.6  # Noise that survives smoothing, over the mean size of what smoothing removed.
SURVEY_EVERY_BREATHS = 8  # One breath in so many shows how much smoothing shrinks them.

# A breath is normal, and belongs in a baseline, from this share of the large ones nearby.
# Obstructed efforts belong in a belt's baseline. Without them it would be the gasps between
# back-to-back apneas, beside which any effort looks absent.
WEAKEST_BREATH, WEAKEST_EFFORT = 0.5, 0.15
# "Large" is the first of these quantiles, but never under this share of the second.
LARGE_QUANTILE, LARGEST_QUANTILE, SHARE_OF_LARGEST = 0.75, 0.95, 0.4
# In the units of a cleaned sensor, whose usual excursion is 2: no normal breath is under the
# first, and the largest breaths nearby limit the baseline only if they are over the second.
SMALLEST_NORMAL_SIZE, SMALLEST_CEILING = 0.01, 0.5
# A baseline is the median of normal breaths. But where events follow one another, the median
# breath is a reduced one, so the upper quartile is used.
STABLE_QUANTILE, UNSTABLE_QUANTILE = 0.5, 0.75
# A baseline is at most this many times that of the breaths after it, or a lasting loss of gain
# would look like a fall in airflow.
MOST_OVER_LATER_BASELINE = 1.15


@dataclass(frozen=True, eq=False)
class Pace:
    """How fast a night is breathed, and the rate at which its breaths are measured.

    rate_hz: samples a second.
    breath_samples: the number of samples in the night's usual breath.
    times_s, lengths_s: when each breath was taken, and its length, smoothed over those before it.
    """

    rate_hz: int
    breath_samples: int
    times_s: Floats
    lengths_s: Floats

    @property
    def breath_s(self) -> float:
        """The length of the night's usual breath."""
        return self.breath_samples / self.rate_hz

    @property
    def reach(self) -> int:
        """Samples from the middle to either end of a window that holds a whole breath."""
        return round(WINDOW_BREATHS * self.breath_samples / 2)

    def breath_before(self, time_s: float) -> float:
        """The length in seconds of the breaths that led up to a moment."""
        last_breath = max(0, int(self.times_s.searchsorted(time_s)) - 1)
        return float(self.lengths_s[last_breath])


@dataclass(frozen=True, eq=False)
class Excursions:
    """One sensor at the pace's rate, in units of its baseline excursion. NaN where unusable.

    wave: the signal, lightly smoothed.
    size: peak to peak over the surrounding breath. A lasting change of gain does not show in it.
    motion: the same, less drift, heartbeat and noise, so that it is near zero when breaths stop.
    """

    wave: Floats
    size: Floats
    motion: Floats


@dataclass(frozen=True, eq=False)
class _Smoothed:
    """A sensor at the pace's rate: as it is, lightly smoothed, and with no heartbeat left in it."""

    raw: Floats
    light: Floats
    heavy: Floats


@dataclass(frozen=True, eq=False)
class _Baselines:
    """For each breath, the size of the normal breaths before it, and of those after it."""

    before: Floats
    after: Floats


def measure_pace(night: Night) -> Pace:
    """Time the breaths on the sensor that shows most of them, airflow before belts."""

    def count_unusable_steps(role: str) -> int:
        return round(UNUSABLE_STEPS * measure_share(night.artefacts[role]))

    roles = [role for role in BREATHING_ROLES if role in night.breathing]
    best_role = min(roles, key=count_unusable_steps)
    return night.compute_once(_measure_pace, night.breathing[best_role])


def _measure_pace(values: Floats) -> Pace:
    times_s = _time_breaths(values)
    lengths_s = np.diff(times_s)
    is_plausible = (lengths_s > QUICKEST_BREATH_S) & (lengths_s < SLOWEST_BREATH_S)
    times_s, lengths_s = times_s[1:][is_plausible], lengths_s[is_plausible]
    if not len(times_s):
        # With no breath to time, assume the geometric mean of the plausible lengths.
        times_s = np.zeros(1)
        lengths_s = np.sqrt([QUICKEST_BREATH_S * SLOWEST_BREATH_S])
    usual_s = float(median(lengths_s))
    rate = BREATHING_HZ if usual_s < SLOW_BREATH_S else BREATHING_HZ // 2
    smoothed_s = dsp.moving_quantile(lengths_s, before=PACE_BREATHS, after=0, quantile=0.5)
    return Pace(rate, round(usual_s * rate), times_s, smoothed_s)


def _time_breaths(values: Floats) -> Floats:
    """Return when the signal swings from well below its middle to well above it."""
    halved = values[::2]
    halved_hz = BREATHING_HZ // 2
    reach = CENTRING_REACH_S * halved_hz
    centred = halved - dsp.moving_mean(halved, reach, reach)
    sums = centred[1:] + centred[:-1]
    highs, _ = find_runs(sums > TIMING_SWING)
    lows, _ = find_runs(sums < -TIMING_SWING)
    lows_since_last_high = np.diff(np.searchsorted(lows, highs), prepend=0)
    return highs[lows_since_last_high > 0] / halved_hz


class FlowSensor:
    """A cleaned flow sensor (10 Hz), measured. Nothing depends on its polarity or its shape."""

    def __init__(self, values: Floats, pace: Pace, baseline_s: float) -> None:
        self._pace = pace
        self._baseline_s = baseline_s
        smoothed = _smooth(values, pace)
        self._excursion = moving_range(smoothed.light, pace.reach, pace.reach)
        self._excursion[np.isnan(smoothed.raw)] = np.nan
        self._breath_sizes = self._excursion[:: pace.breath_samples]
        self._baselines = _find_baselines(self._breath_sizes, pace, baseline_s, WEAKEST_BREATH)

        baseline = self._repeat_for_each_sample(self._baselines.before)
        self._wave = smoothed.light / baseline
        self._motion = self._excursion / baseline
        # Most of a night is plain breathing, so the slower measure is taken only where flow is low.
        is_low = widen(self._motion < WEAKEST_BREATH, pace.breath_samples)
        smoothed_baseline = _measure_smoothing_gain(smoothed, pace) * baseline[is_low]
        self._motion[is_low] = _measure_motion(smoothed, is_low, pace) / smoothed_baseline

    def compare_with_baseline(self, unstable: Mask | None = None) -> Excursions:
        """In the `unstable` seconds, `size` is measured against the larger breaths."""
        before, after = self._baselines.before, self._baselines.after
        if unstable is not None and unstable.any():
            breath_seconds = (
                np.arange(len(before)) * self._pace.breath_samples // self._pace.rate_hz
            )
            is_unstable = unstable[breath_seconds]
            larger = _find_baselines(
                self._breath_sizes, self._pace, self._baseline_s, WEAKEST_BREATH, UNSTABLE_QUANTILE
            )
            before = np.where(is_unstable, larger.before, before)
            after = np.where(is_unstable, larger.after, after)
        baseline = np.minimum(before, MOST_OVER_LATER_BASELINE * after)
        size = self._excursion / self._repeat_for_each_sample(baseline)
        return Excursions(self._wave, size, self._motion)

    def _repeat_for_each_sample(self, by_breath: Floats) -> Floats:
        return by_breath.repeat(self._pace.breath_samples)[: len(self._excursion)]


class Belt:
    """A cleaned belt (10 Hz), measured."""

    def __init__(self, values: Floats, pace: Pace, baseline_s: float) -> None:
        self._pace = pace
        self._smoothed = _smooth(values, pace)
        sizes = np.ptp(fold(self._smoothed.heavy, pace.breath_samples), axis=0)
        sizes = np.append(sizes, np.float32(np.nan))  # The night may end part-way through a breath.
        self._baselines = _find_baselines(sizes, pace, baseline_s, WEAKEST_EFFORT).before

    def measure_motion(self, where: Mask) -> Floats:
        """Return its motion, in baseline excursions, at the samples that are `where`."""
        breaths = np.flatnonzero(where) // self._pace.breath_samples
        return _measure_motion(self._smoothed, where, self._pace) / self._baselines[breaths]


def _smooth(values: Floats, pace: Pace) -> _Smoothed:
    raw = np.ascontiguousarray(values[:: BREATHING_HZ // pace.rate_hz])
    # The heart beats three or more times a breath, where these two averages pass next to nothing.
    quarter_breath = max(1, round(pace.breath_samples / 4))
    third_breath = max(1, round(pace.breath_samples / 3))
    light = dsp.moving_mean(raw, quarter_breath // 2, (quarter_breath - 1) // 2)
    heavy = dsp.moving_mean(light, (third_breath - 1) // 2, third_breath // 2)
    gaps = np.flatnonzero(np.isnan(raw))
    light[gaps] = heavy[gaps] = np.nan
    return _Smoothed(raw, light, heavy)


def _measure_smoothing_gain(smoothed: _Smoothed, pace: Pace) -> float:
    """The share of a breath that the heavy smoothing leaves, which depends on its shape."""

    def measure_sizes(wave: Floats) -> Floats:
        some_breaths = fold(wave, pace.breath_samples, every=SURVEY_EVERY_BREATHS)
        return np.ptp(some_breaths, axis=0)

    light_sizes, heavy_sizes = measure_sizes(smoothed.light), measure_sizes(smoothed.heavy)
    is_breath = light_sizes > 1  # Half of a cleaned sensor's usual excursion.
    if not is_breath.any():
        return 1
    return median(heavy_sizes[is_breath] / light_sizes[is_breath])


def _measure_motion(smoothed: _Smoothed, where: Mask, pace: Pace) -> Floats:
    """Return the excursion less drift, heartbeat and noise, at the samples that are `where`."""
    reach = pace.reach
    needed = widen(where, reach + 1)
    heavy = smoothed.heavy[needed]
    # A breath goes both up and down. A thermistor that settles, or a drifting belt, does only one.
    steps = np.diff(heavy, prepend=heavy[:1])
    mean_step = dsp.moving_mean(np.abs(steps), reach - 1, reach)
    drift_step = np.abs(dsp.moving_mean(steps, reach - 1, reach))
    swing_both_ways = reach * (mean_step - drift_step)
    excursion = np.minimum(moving_range(heavy, reach, reach), swing_both_ways)

    hiss = dsp.moving_mean(np.abs(smoothed.raw[needed] - smoothed.light[needed]), reach, reach)
    motion = excursion - HISS_SHARE * hiss
    motion[np.isnan(heavy)] = np.nan
    return motion[where[needed]]


def _find_baselines(
    sizes: Floats, pace: Pace, baseline_s: float, weakest: float, quantile: float = STABLE_QUANTILE
) -> _Baselines:
    """Take a `quantile` of `baseline_s` worth of normal breaths. `sizes` has one for each breath.

    A breath is normal if it reaches the share `weakest` of the larger ones nearby, so a baseline
    holds through a long event, and where events fill most of the time.
    """
    breaths = max(1, round(min(baseline_s * pace.rate_hz / pace.breath_samples, len(sizes))))
    largest = dsp.moving_quantile(sizes, breaths, breaths, LARGEST_QUANTILE)
    large = dsp.moving_quantile(sizes, breaths, breaths, LARGE_QUANTILE)
    large = np.maximum(large, SHARE_OF_LARGEST * largest)
    is_normal = sizes > np.maximum(weakest * large, SMALLEST_NORMAL_SIZE)
    if not is_normal.any():
        return _Baselines(np.full_like(sizes, np.nan), np.full_like(sizes, np.nan))

    # One for each normal breath, from the window of normal breaths that ends with it.
    baselines = dsp.moving_quantile(sizes[is_normal], breaths - 1, 0, quantile)
    last = len(baselines) - 1
    first_half_full = min(breaths // 2, last)
    latest_normal = np.cumsum(is_normal) - 1
    before = baselines[np.clip(latest_normal - 1, first_half_full, last)]
    after = baselines[np.minimum(latest_normal + 1 + breaths, last)]
    # Where normal breaths are few, a window of them reaches back to when the gain was different.
    ceiling = np.where(largest > SMALLEST_CEILING, largest, np.float32(np.inf))
    return _Baselines(np.minimum(before, ceiling), after)
