"""An oximeter's pulse wave: the pulse rate in it, and the amplitude of each pulse."""

from dataclasses import dataclass

import numpy as np

from hypnea import dsp
from hypnea.arrays import Floats, Mask
from hypnea.cleaning.beats import rate_from_beats
from hypnea.cleaning.downsampling import PULSE_DETECTOR_HZ, downsample
from hypnea.cleaning.oximeter import SHORTEST_ISLAND_S
from hypnea.cleaning.rejected import RecordRejected, forget, scale_alone
from hypnea.dsp.spans import fit_length, grow, keep_long_runs, moving_median, widen
from hypnea.night import PLETH_HZ
from hypnea.recording import Signal

# How alike the pulses are, less half of how uneven their intervals. It is near 1 in a pulse wave,
# and about 0.65 in noise that has been smoothed to a pulse's band.
MIN_CLARITY = 0.75
CLARITY_REACH_PULSES = 20
# The usual height is a mean, over so many pulses either way, of medians that drop the odd one.
SCALE_PULSES, ODD_PULSES = 150, 5
# A heart that speeds up fills less, so its pulses shrink. Quick pulses that are tall are shaking,
# as is any rate far above that of the surrounding minutes. All are multiples of the usual.
QUICK, TALL, TOO_QUICK, USUAL_REACH_S = 1.3, 1.5, 1.75, 150
SHORTEST_SHAKING_S, SHAKING_MARGIN_S = 3, 2


@dataclass(frozen=True, eq=False)
class PulseWave:
    """`wave` is upright, at 25 Hz. `rate` and `amplitude` are at 1 Hz, and NaN with no pulses.

    The wave and the amplitude are scaled so that the pulses of the surrounding minutes are near 1.
    """

    wave: Floats
    rate: Floats
    amplitude: Floats


def detect_pulses(signal: Signal) -> tuple[Floats, Floats, Floats, Floats]:
    """Return the wave at 50 Hz, and what `dsp.find_pulses` finds in it."""
    wave = downsample("pleth", signal).values
    return wave, *dsp.find_pulses(wave)


def clean_pleth(
    signal: Signal, duration_s: int, record_rejected: RecordRejected = forget
) -> PulseWave:
    wave, times_s, heights, likeness = detect_pulses(signal)
    is_clear = _measure_clarity(times_s, likeness) >= MIN_CLARITY
    times_s, heights = times_s[is_clear], heights[is_clear]

    middles_s = np.arange(duration_s) + 0.5
    rate = rate_from_beats(times_s, middles_s)
    rate[_find_shaking(rate, times_s, heights)] = np.nan
    unusable = ~keep_long_runs(np.isfinite(rate), SHORTEST_ISLAND_S)
    rate[unusable] = np.nan

    wave = fit_length(wave[:: PULSE_DETECTOR_HZ // PLETH_HZ], duration_s * PLETH_HZ)
    wave -= dsp.moving_mean(wave, PLETH_HZ, PLETH_HZ)
    seconds = wave.reshape(duration_s, PLETH_HZ)
    if unusable.all():
        record_rejected(unusable, scale_alone(seconds))
        return PulseWave(np.full_like(wave, np.nan), rate, np.full_like(rate, np.nan))
    usual = dsp.moving_mean(moving_median(heights, ODD_PULSES), SCALE_PULSES, SCALE_PULSES)
    amplitude = np.interp(middles_s, times_s, heights / usual).astype(np.float32)
    seconds /= np.interp(middles_s, times_s, usual).astype(np.float32)[:, None]
    record_rejected(unusable, seconds[unusable])
    seconds[unusable] = amplitude[unusable] = np.nan
    return PulseWave(wave, rate, amplitude)


def _measure_clarity(times_s: Floats, likeness: Floats) -> Floats:
    intervals_s = np.diff(times_s, prepend=np.nan)
    unevenness = np.abs(np.diff(np.log(intervals_s), prepend=np.nan))
    return moving_median(likeness - unevenness / 2, CLARITY_REACH_PULSES)


def _find_shaking(rate: Floats, times_s: Floats, heights: Floats) -> Mask:
    """Patting, rocking and tremor are as regular as a pulse, and may hide it."""
    if not len(times_s):
        return np.zeros(len(rate), dtype=bool)
    height = np.interp(np.arange(len(rate)) + 0.5, times_s, heights)
    height[np.isnan(rate)] = np.nan
    speed = rate / moving_median(rate, USUAL_REACH_S)
    size = height / moving_median(height, USUAL_REACH_S)
    is_shaken = (speed > TOO_QUICK) | ((speed > QUICK) & (size > TALL))
    shaking = grow(keep_long_runs(is_shaken, SHORTEST_SHAKING_S), speed > QUICK)
    return widen(shaking, SHAKING_MARGIN_S)
