"""Signal processing: the Python interface to the C++ kernels.

Signals are one-dimensional, results are new float32 arrays, and NaN (or infinity) is a gap.
Filters treat each run of valid samples on its own, holding its end values beyond its ends, so a
gap stays where it was. A bad argument raises InputError. The kernels release the GIL.
"""

import math
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from hypnea import _kernels
from hypnea.arrays import Floats, Integers
from hypnea.dsp.deferred import KERNEL_LAYOUT, Deferred, Resampler, split_pieces
from hypnea.errors import InputError


def instruction_set() -> str:
    """Return the vector instructions in use: "avx2", "neon" or "portable"."""
    return _kernels.instruction_set()


def decode_records(
    buffer: bytes | bytearray | memoryview | np.ndarray,
    *,
    record_bytes: int,
    offset_bytes: int,
    samples_per_record: int,
    sample_bytes: int,
    gain: float,
    offset: float,
    out: Floats,
) -> int:
    """Decode one channel of the whole EDF (2-byte) or BDF (3-byte) records in `buffer`.

    Write `digital * gain + offset` to the start of `out`, and return the number of samples.
    """
    if out.dtype != np.float32 or not out.flags.carray:
        raise InputError(f"`out` must be writable, contiguous float32, unlike this {out.dtype}.")
    records = np.frombuffer(buffer, dtype=np.uint8)
    return _kernels.decode_records(
        records, record_bytes, offset_bytes, samples_per_record, sample_bytes, gain, offset, out
    )


def design_lowpass(rate_hz: float, pass_hz: float, stop_hz: float, attenuation_db: float) -> Floats:
    """Return an odd number of symmetric Kaiser taps that sum to one."""
    return _kernels.design_lowpass(rate_hz, pass_hz, stop_hz, attenuation_db)


def design_highpass(
    rate_hz: float, stop_hz: float, pass_hz: float, attenuation_db: float
) -> Floats:
    """Return an odd number of symmetric Kaiser taps that sum to zero."""
    return _kernels.design_highpass(rate_hz, stop_hz, pass_hz, attenuation_db)


def fir(values: ArrayLike, taps: ArrayLike) -> Floats:
    """Convolve with an odd number of taps, removing their delay and keeping the length."""
    return _kernels.fir(_as_signal(values), _as_signal(taps))


def resample(
    values: ArrayLike,
    rate_hz: float,
    new_rate_hz: float,
    *,
    pass_hz: float | None = None,
    stop_hz: float | None = None,
    attenuation_db: float = 80,
) -> Floats:
    """Return round(n * new_rate_hz / rate_hz) samples, free of aliases, delay and drift.

    The band kept never reaches past half the lower rate. By default it stops there and passes 80%
    of that; with equal rates and no band, the samples are copied. An output is a gap if the input
    is one at that moment, so a gap between two outputs leaves no NaN. `Deferred` samples are read a
    piece at a time, and never held whole.
    """
    settings = (rate_hz, new_rate_hz, pass_hz, stop_hz, attenuation_db)
    if isinstance(values, Deferred):
        resampler = Resampler(len(values), *settings)
        for piece in split_pieces(values):
            resampler.add(piece)
        return resampler.values
    return _kernels.resample(_as_signal(values), *settings)


def stretch(values: ArrayLike, factor: float, size: int) -> Floats:
    """Return `size` samples, `factor` for each input, on lines between the inputs' centres."""
    if size < 0:
        raise InputError(f"A signal cannot be stretched to {size} samples.")
    return _kernels.stretch(_as_signal(values), factor, size)


def bin_mean(values: ArrayLike, rate_hz: float, new_rate_hz: float) -> Floats:
    """Change the rate with no overshoot: average each bin, or hold a slower input.

    A bin of which under half is valid is a gap.
    """
    return _kernels.bin_mean(_as_signal(values), rate_hz, new_rate_hz)


def moving_mean(values: ArrayLike, before: int, after: int) -> Floats:
    """Return the mean of the valid samples in [i - before, i + after]; NaN if there are none."""
    return _kernels.moving_mean(_as_signal(values), before, after)


def moving_max(values: ArrayLike, before: int, after: int) -> Floats:
    """Return the largest valid sample in [i - before, i + after]; NaN if there is none."""
    return _kernels.moving_max(_as_signal(values), before, after)


def moving_min(values: ArrayLike, before: int, after: int) -> Floats:
    """Return the smallest valid sample in [i - before, i + after]; NaN if there is none."""
    return _kernels.moving_min(_as_signal(values), before, after)


def moving_quantile(values: ArrayLike, before: int, after: int, quantile: float) -> Floats:
    """Return numpy.nanquantile of [i - before, i + after], at a cost that grows with the window."""
    return _kernels.moving_quantile(_as_signal(values), before, after, quantile)


def block_range(values: ArrayLike, block_samples: int) -> tuple[Floats, Floats]:
    """Return the smallest and the largest sample of each whole block; NaN if it touches a gap."""
    low, high = _kernels.block_range(_as_signal(values), block_samples)
    return low, high


def standardize(values: ArrayLike) -> Floats:
    """Scale the valid samples to zero mean and unit variance. A constant becomes zeros."""
    return _kernels.standardize(_as_signal(values))


def remove_block_mean(values: ArrayLike, block_samples: int) -> Floats:
    """Subtract from each block the mean of its valid samples."""
    return _kernels.remove_block_mean(_as_signal(values), block_samples)


def normalize_adaptive(
    values: ArrayLike, rate_hz: float, *, baseline_s: float, scale_s: float
) -> Floats:
    """Scale breathing so that normal breaths swing from about -1 to 1, and events stay small.

    The baseline is a moving mean over `baseline_s`, applied twice. The amplitude is the smoothed
    0.7 quantile, over `scale_s`, of half the peak-to-peak swing within 4 s. It is never taken as
    under 15% of the whole night's.
    """
    return _kernels.normalize_adaptive(_as_signal(values), rate_hz, baseline_s, scale_s)


def segment(
    values: ArrayLike,
    length: int,
    step: int,
    *,
    start: int = 0,
    count: int | None = None,
    fill: float = 0.0,
) -> Floats:
    """Cut [T] into [count, length], or [C, T] into [count, C, length].

    Segment i begins at `start + i * step`, which may be outside the signal. What is outside it,
    and every gap, becomes `fill`. By default `count` is the fewest segments that reach its end.
    """
    channels = np.require(values, np.float32, KERNEL_LAYOUT)
    if channels.ndim not in (1, 2):
        raise InputError(f"Segments are cut from shape [T] or [C, T], not {channels.shape}.")
    if length < 1 or step < 1 or (count is not None and count < 0):
        raise InputError(
            "Segments need a length and a step of 1 or more and a count of 0 or more, "
            f"not {length}, {step} and {count}."
        )
    if count is None:
        count = _count_segments(channels.shape[-1] - start, length, step)
    starts = start + step * np.arange(count, dtype=np.intp)
    segments = _kernels.segment(np.atleast_2d(channels), starts, length, fill)
    return segments if channels.ndim == 2 else segments[:, 0]


def _count_segments(samples: int, length: int, step: int) -> int:
    """The fewest segments that reach the last of so many samples."""
    if samples <= 0:
        return 0
    beyond_first = max(0, samples - length)
    return 1 + math.ceil(beyond_first / step)


def multiply(left: Floats, right: Floats) -> Floats:
    """Multiply two matrices in float32. NumPy would wake its threads, which then spin."""
    if left.ndim != 2 or right.ndim != 2 or left.shape[1] != right.shape[0]:
        raise InputError(f"Matrices of shapes {left.shape} and {right.shape} do not multiply.")
    return _kernels.multiply(
        np.require(left, np.float32, KERNEL_LAYOUT), np.require(right, np.float32, KERNEL_LAYOUT)
    )


def find_swings(spo2: ArrayLike, smallest_turn: float, rounding: float) -> Integers:
    """Return a row for each fall and rise in SpO2: its peak, its trough and the next peak."""
    return _kernels.find_swings(_as_signal(spo2), smallest_turn, rounding)


def find_beats(ecg: ArrayLike) -> tuple[Floats, Floats, Floats]:
    """Find heartbeats, from 35 to 220 a minute, in a 100 Hz ECG of any gain and polarity.

    Return, in float64, each R peak's time in seconds, its correlation with the beat before (near 1
    in an ECG), and the power between the two as a share of their own (near 0 in an ECG).
    """
    times_s, likeness, noise = _kernels.find_beats(_as_signal(ecg)).T
    return times_s, likeness, noise


def find_pulses(wave: ArrayLike) -> tuple[Floats, Floats, Floats]:
    """Find pulses, from 30 to 240 a minute, in a 50 Hz pulse wave of any gain and polarity.

    The wave should hold nothing above about 10 Hz. Return, in float64, the time in seconds of each
    upstroke, its height (negative if the wave is upside down), and its correlation with the pulse
    before (near 1 in a pulse wave).
    """
    times_s, amplitudes, likeness = _kernels.find_pulses(_as_signal(wave)).T
    return times_s, amplitudes, likeness


def _as_signal(values: ArrayLike) -> Floats:
    # `np.require` is slow to find that there is nothing to do.
    is_ready = type(values) is np.ndarray and values.dtype == np.float32 and values.flags.carray
    signal = cast(Floats, values) if is_ready else np.require(values, np.float32, KERNEL_LAYOUT)
    if signal.ndim != 1:
        raise InputError(f"A signal must have one dimension, not the shape {signal.shape}.")
    return signal
