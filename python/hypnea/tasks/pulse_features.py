"""What the shipped `staging` and `ecg_ahi` networks read of a pulse, whichever device gave it."""

import math

import numpy as np

from hypnea import dsp
from hypnea.arrays import Floats, median, quantile
from hypnea.tasks import features

STAGING_FEATURES, CLOCK_FEATURES, OXYGEN_FEATURES, RHYTHM_FEATURES = 16, 3, 3, 6
# Moving means of these reaches part the pulse into breaths, blood pressure waves, apneas and drift.
BAND_REACHES_S = (1, 4, 15, 60)
BREATH_LAGS_S = range(3, 9)
# Changes in log pulse below this are rounding.
FAINTEST = 0.001
# A pulse that stays over these is seldom a sleeper's. Read off the public children's nights.
AGES_YEARS, HIGH_SLEEPING_BPM = (0, 1, 3, 6, 12), (140, 120, 102, 90, 82)
REST_MEMORY_S = 10 * 3600


class Steps:
    """A night in steps of equal length."""

    def __init__(self, seconds: int, step_s: int) -> None:
        self.step_s, self.count = step_s, math.ceil(seconds / step_s)

    def mean(self, per_second: Floats) -> Floats:
        short = self.count * self.step_s - len(per_second)
        padded = np.append(per_second, per_second[-1:].repeat(short)) if short else per_second
        return dsp.bin_mean(padded, self.step_s, 1)

    def around(self, series: Floats, reach_s: int) -> Floats:
        return dsp.moving_mean(series, reach_s // self.step_s, reach_s // self.step_s)

    def floor(self, series: Floats, reach_s: int) -> Floats:
        return dsp.moving_quantile(series, reach_s // self.step_s, reach_s // self.step_s, 0.2)


def describe_for_staging(
    pulse: Floats | None, age_years: float | None, steps: Steps
) -> dict[str, Floats]:
    """The inputs `pulse`, `clock` and `age`.

    Levels and unrest are measured against the sleeper's own at rest, so that neither the device
    nor hours of daytime in the recording change how the night reads.
    """
    log_pulse = np.full(1, np.nan) if pulse is None else np.log(pulse)
    level = log_pulse if pulse is None else steps.mean(log_pulse)
    valid = np.isfinite(level)
    if not valid.any():
        sizes = {"pulse": STAGING_FEATURES, "clock": CLOCK_FEATURES, "age": 2}
        return {name: features.absent(rows, steps.count) for name, rows in sizes.items()}
    floor = steps.floor(level, 300)
    lowest = quantile(floor[valid], 0.1)
    rest = np.where(valid, np.clip((lowest + 0.3 - floor) / 0.15, 0, 1), 0)
    resting = rest > 0.5

    def usual(series: Floats) -> float:
        known = series[resting & np.isfinite(series)]
        return float(median(known)) if len(known) else 0.0

    smooth = [log_pulse, *(dsp.moving_mean(log_pulse, reach, reach) for reach in BAND_REACHES_S)]
    unrest = [
        np.log(steps.around(steps.mean(np.abs(fine - coarse)), reach_s) + FAINTEST)
        for fine, coarse, reach_s in zip(smooth, smooth[1:], (15, 15, 30, 60), strict=False)
    ]
    typical = [usual(band) for band in unrest]
    swing = math.exp(typical[2]) + math.exp(typical[3])
    spread = usual(np.abs(level - usual(level))) + 0.01
    surge = steps.mean(dsp.moving_max(smooth[2], 4, 4))
    pulse_rows = features.stack(
        features.compress((level - usual(level)) / (2 * spread)),
        features.compress((level - lowest) / 0.1) - 0.7,
        features.compress((floor - steps.around(floor, 2700)) / spread),
        features.compress((floor - steps.around(floor, 600)) / (spread / 2)),
        features.compress((surge - floor) / (3 * swing)) - 0.7,
        features.compress((level - floor) / 0.05) - 0.5,
        features.compress((level - steps.around(level, 30)) / swing),
        *(1.5 * (band - middle) for band, middle in zip(unrest, typical, strict=True)),
        unrest[2] + 4.3,
        unrest[3] + 4.3,
        _regularity(log_pulse - dsp.moving_mean(log_pulse, 2, 2), steps),
        np.full(steps.count, typical[0] - typical[1]),
    )
    return {
        "pulse": np.nan_to_num(pulse_rows, copy=False),
        "clock": _rest_clock(rest, steps.step_s),
        "age": _describe_age(steps.around(floor, 600), age_years) * valid,
    }


def _regularity(ripple: Floats, steps: Steps) -> Floats:
    """How evenly the breaths sway the pulse: high in deep sleep, and near 0 once averaged away."""
    ripple = np.nan_to_num(ripple)

    def power(lag_s: int) -> Floats:
        return steps.around(steps.mean(ripple * np.roll(ripple, lag_s)), 30)

    echoes = sum(power(lag_s) ** 2 for lag_s in BREATH_LAGS_S) / len(BREATH_LAGS_S)
    return 5 * np.sqrt(echoes) / (power(0) + (3 * FAINTEST) ** 2) - 1


def _rest_clock(rest: Floats, step_s: int) -> Floats:
    """The time at rest so far, and still to come. It stands still by day and in a gap."""
    total_s = np.cumsum(rest) * step_s
    index, reach = np.arange(len(rest)), REST_MEMORY_S // step_s
    before_s = total_s - np.where(index < reach, 0, total_s[np.maximum(index - reach, 0)])
    after_s = total_s[np.minimum(index + reach, len(rest) - 1)] - total_s
    rows = [np.exp(-before_s / 1800), before_s / (4 * 3600) - 1, np.exp(-after_s / 1800)]
    return np.array(rows, dtype=np.float32)


def _describe_age(log_pulse: Floats, age_years: float | None) -> Floats:
    """How far the pulse is over a sleeper's of that age, and youth. Both are 0 with no age."""
    rows = np.zeros((2, len(log_pulse)), dtype=np.float32)
    if age_years is not None:
        high = math.log(np.interp(age_years, AGES_YEARS, HIGH_SLEEPING_BPM))
        rows[0] = np.clip(np.nan_to_num(log_pulse - high) / 0.15, 0, 2)
        rows[1] = np.interp(age_years, (12, 25), (1, 0))
    return rows


def describe_oxygen(spo2: Floats | None, steps: Steps) -> Floats:
    """SpO2 about the surrounding four minutes, and the size of its dips.

    Slower changes are left out: between spells of hypoventilation they would pass for waking.
    """
    if spo2 is None:
        return features.absent(OXYGEN_FEATURES, steps.count)
    level = steps.mean(spo2)
    dips = steps.mean(np.abs(spo2 - dsp.moving_mean(spo2, 45, 45)))
    return features.stack(features.compress(level - steps.around(level, 120)), np.log(dips + 0.5))


def describe_rhythm(beats_per_min: Floats | None, seconds: int) -> Floats:
    """`rate_features`, then the swings against their own size, and that size.

    Age, diabetes and beta blockers blunt the heart's answer to an apnea, but keep its shape.
    """
    if beats_per_min is None:
        return features.absent(RHYTHM_FEATURES, seconds)
    log_rate = np.log(beats_per_min)
    smooth = dsp.moving_mean(log_rate, 3, 3)
    slow, fast = log_rate - dsp.moving_mean(log_rate, 150, 150), log_rate - smooth
    swings = dsp.moving_mean(smooth, 2, 2) - dsp.moving_mean(log_rate, 45, 45)
    size = dsp.moving_mean(np.abs(swings), 180, 180) + 2 * FAINTEST
    breaths = np.log(dsp.moving_mean(np.abs(fast), 3, 3) + 2 * FAINTEST)
    return features.stack(
        features.compress(slow / 0.07),
        features.compress(fast / 0.03),
        features.compress(swings / size),
        np.log(size / 0.025),
        2 * (breaths - dsp.moving_mean(breaths, 90, 90)),
    )
