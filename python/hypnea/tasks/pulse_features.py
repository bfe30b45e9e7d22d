"""What the shipped `staging` and `ecg_ahi` networks read of a pulse, whichever device gave it.

The pulse is read in logarithms, so a difference of 0.1 is about 10%. A feature's `unit`, and any
number that multiplies it or is added to it, only bring it to the range that a network reads.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from hypnea import dsp
from hypnea.arrays import Floats, median, quantile
from hypnea.tasks import features
from hypnea.tasks.features import absent, compress, detrend, smooth, stack

STAGING_FEATURES, CLOCK_FEATURES, AGE_FEATURES, STAGING_OXYGEN_FEATURES = 16, 3, 2, 3
RHYTHM_FEATURES = 6
FAINTEST = 0.001  # Changes in log pulse below this are rounding.

# The pulse's floor is a low quantile of the minutes around. The night's lowest is one of the floor.
FLOOR_REACH_S, FLOOR_QUANTILE, LOWEST_QUANTILE = 300, 0.2, 0.1
SHORT_TREND_REACH_S, LONG_TREND_REACH_S = 600, 2700
# The sleeper is not at rest where the floor is this far over the lowest, and is fully at rest
# where it is `REST_RAMP` less.
ACTIVE_ABOVE, REST_RAMP = 0.3, 0.15
LEAST_SPREAD = 0.01

# The pulse's changes are parted into bands, each named for its cause. A moving mean of this reach
# takes a band out, and the band's size is then averaged over the second reach.
BAND_REACHES_S = {"breaths": 1, "blood_pressure": 4, "apneas": 15, "drift": 60}
BAND_AVERAGING_REACHES_S = {"breaths": 15, "blood_pressure": 15, "apneas": 30, "drift": 60}
PEAK_REACH_S = 4  # A surge is the highest pulse within this.
DETAIL_REACH_S = 30  # Detail is what a moving mean of this reach smooths away.
# What the breaths add to the pulse is correlated with itself at each length that a breath may have.
RIPPLE_REACH_S, REGULARITY_REACH_S, BREATH_LAGS_S = 2, 30, range(3, 9)

REST_MEMORY_S = 10 * 3600
# The clock marks the first and last half hours of rest, and passes zero in the middle of a night.
CLOCK_EDGE_S, HALF_NIGHT_S = 1800, 4 * 3600

# A pulse that stays over these is seldom a sleeper's. Read off the public children's nights.
AGES_YEARS, HIGH_SLEEPING_BPM = (0, 1, 3, 6, 12), (140, 120, 102, 90, 82)
HIGH_PULSE_UNIT, MOST_HIGH_PULSE_UNITS = 0.15, 2
YOUNG_UP_TO_YEARS, GROWN_FROM_YEARS = 12, 25

SMALLEST_DIP = 0.5  # In points of SpO2. It is added before a logarithm.

# For `ecg_ahi`. Swings are the changes that apneas bring, and ripple those that breaths do.
SWING_SIZE_REACH_S, SWING_SIZE_UNIT = 180, 0.025
USUAL_RIPPLE_REACH_S = 90


class Steps:
    """A night in steps of equal length."""

    def __init__(self, seconds: int, step_s: int) -> None:
        self.step_s = step_s
        self.count = math.ceil(seconds / step_s)

    def mean(self, per_second: Floats) -> Floats:
        """Return each step's mean. The last second is repeated to fill the last step."""
        missing_s = self.count * self.step_s - len(per_second)
        if missing_s:
            per_second = np.append(per_second, np.full(missing_s, per_second[-1]))
        return dsp.bin_mean(per_second, self.step_s, 1)

    def smooth(self, per_step: Floats, reach_s: int) -> Floats:
        return smooth(per_step, reach_s // self.step_s)

    def detrend(self, per_step: Floats, reach_s: int) -> Floats:
        return detrend(per_step, reach_s // self.step_s)


@dataclass(frozen=True, eq=False)
class _Levels:
    """The log of the pulse in steps.

    mean: each step's own.
    floor: what it falls to in the surrounding minutes.
    lowest: what the floor falls to in the night.
    rest: 1 where the floor is near the lowest, and 0 where it is far above or there is no pulse.
    """

    mean: Floats
    floor: Floats
    lowest: float
    rest: Floats

    def at_rest(self, per_step: Floats) -> float:
        """The median of a measure while the sleeper is more at rest than not."""
        known = per_step[(self.rest > 0.5) & np.isfinite(per_step)]
        return float(median(known)) if len(known) else 0.0


def describe_for_staging(
    pulse: Floats | None, age_years: float | None, steps: Steps
) -> dict[str, Floats]:
    """The inputs `pulse`, `clock` and `age`.

    Levels and variability are measured against the sleeper's own at rest, so that neither the
    device nor hours of daytime in the recording change how the night reads.
    """
    if pulse is None:
        return _describe_no_pulse(steps)
    log_pulse = np.log(pulse)
    means = steps.mean(log_pulse)
    valid = np.isfinite(means)
    if not valid.any():
        return _describe_no_pulse(steps)
    levels = _measure_levels(means, steps.step_s)
    return {
        "pulse": _describe_pulse(log_pulse, levels, steps),
        "clock": _describe_time_at_rest(levels.rest, steps.step_s),
        "age": _describe_age(steps.smooth(levels.floor, SHORT_TREND_REACH_S), age_years) * valid,
    }


def _describe_no_pulse(steps: Steps) -> dict[str, Floats]:
    return {
        "pulse": absent(rows=STAGING_FEATURES, samples=steps.count),
        "clock": absent(rows=CLOCK_FEATURES, samples=steps.count),
        "age": absent(rows=AGE_FEATURES, samples=steps.count),
    }


def _measure_levels(means: Floats, step_s: int) -> _Levels:
    valid = np.isfinite(means)
    reach = FLOOR_REACH_S // step_s
    floor = dsp.moving_quantile(means, reach, reach, FLOOR_QUANTILE)
    lowest = quantile(floor[valid], LOWEST_QUANTILE)
    rest = np.clip((lowest + ACTIVE_ABOVE - floor) / REST_RAMP, 0, 1)
    return _Levels(means, floor, lowest, np.where(valid, rest, 0))


def _describe_pulse(log_pulse: Floats, levels: _Levels, steps: Steps) -> Floats:
    """Seven features of the pulse's level, and eight of its variability."""
    smoothed = {name: smooth(log_pulse, reach_s) for name, reach_s in BAND_REACHES_S.items()}
    bands = _measure_bands(log_pulse, smoothed, steps)
    at_rest = {name: levels.at_rest(band) for name, band in bands.items()}
    # The size of the slower swings at rest, and the highest pulse once the quicker ones are gone.
    swing = math.exp(at_rest["apneas"]) + math.exp(at_rest["drift"])
    surge = steps.mean(dsp.moving_max(smoothed["blood_pressure"], PEAK_REACH_S, PEAK_REACH_S))

    level, floor = levels.mean, levels.floor
    departure = level - levels.at_rest(level)
    spread = levels.at_rest(np.abs(departure)) + LEAST_SPREAD
    of_level = [
        compress(departure, unit=2 * spread),
        compress(level - levels.lowest, unit=0.1) - 0.7,
        compress(steps.detrend(floor, LONG_TREND_REACH_S), unit=spread),
        compress(steps.detrend(floor, SHORT_TREND_REACH_S), unit=spread / 2),
        compress(surge - floor, unit=3 * swing) - 0.7,
        compress(level - floor, unit=0.05) - 0.5,
        compress(steps.detrend(level, DETAIL_REACH_S), unit=swing),
    ]
    of_variability = [1.5 * (bands[name] - at_rest[name]) for name in bands]
    of_variability += [
        bands["apneas"] + 4.3,
        bands["drift"] + 4.3,
        _measure_regularity(log_pulse, steps),
        np.full(steps.count, at_rest["breaths"] - at_rest["blood_pressure"]),
    ]
    return np.nan_to_num(stack(*of_level, *of_variability), copy=False)


def _measure_bands(
    log_pulse: Floats, smoothed: Mapping[str, Floats], steps: Steps
) -> dict[str, Floats]:
    """The log size of what each moving mean takes out of the one before it."""
    bands = {}
    finer = log_pulse
    for name, coarser in smoothed.items():
        size = steps.smooth(steps.mean(np.abs(finer - coarser)), BAND_AVERAGING_REACHES_S[name])
        bands[name] = np.log(size + FAINTEST)
        finer = coarser
    return bands


def _measure_regularity(log_pulse: Floats, steps: Steps) -> Floats:
    """How evenly the breaths change the pulse: high in deep sleep, and lost if a device smooths."""
    ripple = np.nan_to_num(detrend(log_pulse, RIPPLE_REACH_S))

    def autocovariance(lag_s: int) -> Floats:
        return steps.smooth(steps.mean(ripple * np.roll(ripple, lag_s)), REGULARITY_REACH_S)

    mean_square = sum(autocovariance(lag_s) ** 2 for lag_s in BREATH_LAGS_S) / len(BREATH_LAGS_S)
    variance = autocovariance(0) + (3 * FAINTEST) ** 2
    return 5 * np.sqrt(mean_square) / variance - 1


def _describe_time_at_rest(rest: Floats, step_s: int) -> Floats:
    """The time at rest so far, and still to come. It stands still by day and in a gap."""
    total_s = np.cumsum(rest) * step_s
    now = np.arange(len(rest))
    memory = REST_MEMORY_S // step_s
    forgotten_s = np.where(now < memory, 0, total_s[np.maximum(now - memory, 0)])
    so_far_s = total_s - forgotten_s
    to_come_s = total_s[np.minimum(now + memory, len(rest) - 1)] - total_s

    near_start = np.exp(-so_far_s / CLOCK_EDGE_S)
    near_end = np.exp(-to_come_s / CLOCK_EDGE_S)
    return np.array([near_start, so_far_s / HALF_NIGHT_S - 1, near_end], dtype=np.float32)


def _describe_age(log_pulse: Floats, age_years: float | None) -> Floats:
    """How far the pulse is over a sleeper's of that age, and youth. Both are 0 with no age."""
    if age_years is None:
        return absent(rows=AGE_FEATURES, samples=len(log_pulse))
    high = math.log(np.interp(age_years, AGES_YEARS, HIGH_SLEEPING_BPM))
    excess = np.clip(np.nan_to_num(log_pulse - high) / HIGH_PULSE_UNIT, 0, MOST_HIGH_PULSE_UNITS)
    youth = np.interp(age_years, (YOUNG_UP_TO_YEARS, GROWN_FROM_YEARS), (1, 0))
    return np.array([excess, np.full(len(excess), youth)], dtype=np.float32)


def describe_oxygen(spo2: Floats | None, steps: Steps) -> Floats:
    """SpO2 about the surrounding four minutes, and the size of its dips.

    Slower changes are left out: between spells of hypoventilation they would pass for waking.
    """
    if spo2 is None:
        return absent(rows=STAGING_OXYGEN_FEATURES, samples=steps.count)
    departure = steps.detrend(steps.mean(spo2), features.SPO2_REACH_S)
    dips = steps.mean(np.abs(detrend(spo2, features.DIP_REACH_S)))
    return stack(compress(departure, unit=1), np.log(dips + SMALLEST_DIP))


def describe_rhythm(beats_per_min: Floats | None, seconds: int) -> Floats:
    """`rate_features`; the swings against their own size; that size; and the breaths' ripple.

    Age, diabetes and beta blockers blunt the heart's answer to an apnea, but keep its shape.
    """
    if beats_per_min is None:
        return absent(rows=RHYTHM_FEATURES, samples=seconds)
    log_rate = np.log(beats_per_min)
    without_ripple = smooth(log_rate, features.FAST_RATE_REACH_S)
    ripple = log_rate - without_ripple
    ripple_size = np.log(smooth(np.abs(ripple), features.FAST_RATE_REACH_S) + 2 * FAINTEST)
    swings = smooth(without_ripple, features.SURGE_REACH_S) - smooth(log_rate, features.DIP_REACH_S)
    swing_size = smooth(np.abs(swings), SWING_SIZE_REACH_S) + 2 * FAINTEST
    return stack(
        compress(detrend(log_rate, features.SLOW_RATE_REACH_S), unit=features.SLOW_RATE_UNIT),
        compress(ripple, unit=features.FAST_RATE_UNIT),
        compress(swings, unit=swing_size),
        np.log(swing_size / SWING_SIZE_UNIT),
        2 * detrend(ripple_size, USUAL_RIPPLE_REACH_S),
    )
