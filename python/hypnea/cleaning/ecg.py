"""A recorded ECG made comparable between devices, and the beat-by-beat heart rate in it."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from hypnea import dsp
from hypnea.arrays import Floats, Mask, median
from hypnea.cleaning.beats import lie_between, rate_from_beats
from hypnea.cleaning.downsampling import ECG_STOP_HZ, downsample
from hypnea.cleaning.oximeter import SHORTEST_ISLAND_S
from hypnea.cleaning.rejected import RecordRejected, forget, scale_alone
from hypnea.dsp.heartbeats import MAX_INTERVAL_S
from hypnea.dsp.spans import fit_length, keep_long_runs, moving_median
from hypnea.night import ECG_HZ
from hypnea.recording import Signal

MAINS_HZ = (50, 60)
MEAN_BLOCK_S = 30
# The ECG is the largest signal, so it is changed in place, this many samples at a time.
PIECE = 128 * MEAN_BLOCK_S * ECG_HZ
# The band in which the high-pass against drift goes from stopping to passing, and its depth.
DRIFT_STOP_HZ, DRIFT_PASS_HZ, DRIFT_STOP_DB = 0.25, 0.75, 50
FLAT_SHARE = 1e-5  # Of its level: a smaller swing is rounding.
# A beat is clear if, over so many on either side, the median one is this like its neighbours and
# has this little noise before it.
CLEAR_REACH_BEATS, MIN_LIKENESS, MAX_NOISE = 4, 0.75, 0.15
MAX_SWING = 5  # Either way from zero, in heights of the surrounding beats.
QRS_SAMPLES, QRS_SAMPLES_BEFORE_PEAK = 10, 4
# The height is smoothed over so many beats either way that its swing with breathing is kept.
HEIGHT_MEDIAN_BEATS, HEIGHT_MEAN_BEATS = 40, 10


def detect_beats(ecg: Floats) -> Floats:
    """Return the times in seconds of the R peaks in a 100 Hz ECG of any gain and polarity.

    The detector follows Pan and Tompkins. It was tuned on ten adults of the MIT-BIH Arrhythmia
    Database (Moody and Mark, PhysioNet), and tested at children's rates on synthetic ECG only.
    """
    times_s, _, _ = dsp.find_beats(ecg)
    return times_s


def clean_ecg(
    signal: Signal, duration_s: int, keep: RecordRejected = forget
) -> tuple[Floats, Floats]:
    """Return the ECG at 100 Hz with upright R peaks near 1, and beats a minute at 1 Hz.

    Both are `duration_s` long, and NaN wherever the signal is missing, flat, saturated or shows
    no run of similar beats. `keep` is internal: it receives the samples that are rejected.
    """
    ecg = _filter(signal, duration_s)
    seconds = ecg.reshape(duration_s, ECG_HZ)  # A view, with a row for each second.
    times_s = _find_clear_beats(ecg)
    if len(times_s) < 2:
        keep(np.ones(duration_s, dtype=bool), scale_alone(seconds))
        ecg[:] = np.nan
        return ecg, np.full(duration_s, np.nan, dtype=np.float32)

    middles_s = np.arange(duration_s) + 0.5
    heights = np.interp(middles_s, times_s, _measure_r_heights(ecg, times_s))
    seconds /= heights.astype(np.float32)[:, None]
    low, high = dsp.block_range(ecg, ECG_HZ)
    usable = lie_between(middles_s, times_s, 2 * MAX_INTERVAL_S) & (high - low <= 2 * MAX_SWING)
    usable = keep_long_runs(usable, SHORTEST_ISLAND_S)

    keep(~usable, seconds[~usable])
    seconds[~usable] = np.nan
    is_usable_beat = usable[times_s.astype(int)]
    rate = rate_from_beats(times_s[is_usable_beat], middles_s)
    rate[~usable] = np.nan
    for piece in np.split(ecg, range(PIECE, len(ecg), PIECE)):
        piece[:] = dsp.remove_block_mean(piece, MEAN_BLOCK_S * ECG_HZ)
    return ecg, rate


def _find_clear_beats(ecg: Floats) -> Floats:
    times_s, likeness, noise = dsp.find_beats(ecg)
    is_clear = moving_median(likeness, CLEAR_REACH_BEATS) >= MIN_LIKENESS
    is_clear &= moving_median(noise, CLEAR_REACH_BEATS) <= MAX_NOISE
    return times_s[is_clear]


def _filter(signal: Signal, duration_s: int) -> Floats:
    size = duration_s * ECG_HZ
    ecg = downsample("ecg", signal).values
    ecg = ecg[:size] if len(ecg) >= size else fit_length(ecg, size)
    # Cut out first, or the step into saturation would ring through the high-pass.
    ecg.reshape(duration_s, ECG_HZ)[_is_flat(ecg)] = np.nan
    _filter_in_place(ecg, _drift_and_hum_taps(signal.rate))
    return ecg


def _filter_in_place(ecg: Floats, taps: Floats) -> None:
    reach = len(taps) // 2
    before = ecg[:0]  # The end of the last piece, as it was before the filter overwrote it.
    for start in range(0, len(ecg), PIECE):
        padded = np.concatenate([before, ecg[start : start + PIECE + reach]])
        inner = slice(len(before), len(before) + PIECE)
        before = padded[inner][-reach:]
        ecg[start : start + PIECE] = dsp.fir(padded, taps)[inner]


def _drift_and_hum_taps(recorded_hz: float) -> Floats:
    """A 0.5 Hz high-pass, with a notch wherever slow sampling folds mains hum into the band."""
    taps = dsp.design_highpass(ECG_HZ, DRIFT_STOP_HZ, DRIFT_PASS_HZ, DRIFT_STOP_DB)
    narrow = dsp.design_lowpass(ECG_HZ, DRIFT_STOP_HZ, DRIFT_PASS_HZ, DRIFT_STOP_DB)
    time_s = (np.arange(len(taps)) - len(taps) // 2) / ECG_HZ
    aliases_hz = {abs(hz - recorded_hz * round(hz / recorded_hz)) for hz in MAINS_HZ}
    for alias_hz in aliases_hz:
        if 1 < alias_hz < ECG_STOP_HZ:
            band_pass = 2 * narrow * np.cos(2 * np.pi * alias_hz * time_s)
            taps = taps - band_pass
    return taps


def _is_flat(ecg: Floats) -> Mask:
    """The seconds in or next to two whose swing is no more than rounding."""
    low, high = dsp.block_range(ecg, ECG_HZ)
    high, low = dsp.moving_max(high, 0, 1), dsp.moving_min(low, 0, 1)
    begins_flat_pair = high - low <= FLAT_SHARE * np.abs(high)
    return dsp.moving_max(begins_flat_pair, 2, 1) > 0


def _measure_r_heights(ecg: Floats, times_s: Floats) -> Floats:
    """The smoothed height of each R peak. All are negative if the ECG is upside down."""
    peaks = (times_s * ECG_HZ).astype(int)
    starts = np.clip(peaks - QRS_SAMPLES_BEFORE_PEAK, 0, len(ecg) - QRS_SAMPLES)
    complexes = sliding_window_view(ecg, QRS_SAMPLES)[starts].ravel()
    complexes[np.isnan(complexes)] = 0
    low, high = dsp.block_range(complexes, QRS_SAMPLES)
    sign = 1 if median(high + low) >= 0 else -1
    heights = moving_median(np.maximum(high, -low), HEIGHT_MEDIAN_BEATS)
    heights = dsp.moving_mean(heights, HEIGHT_MEAN_BEATS, HEIGHT_MEAN_BEATS)
    return sign * np.where(heights > 0, heights, np.nan)
