"""Tell a breathing channel that holds only noise, however loud, from one that holds breaths.

Breathing has a rhythm or, where events follow one another, comes in bursts; and the other sensors
follow it. Noise of any colour has none of the three.

On real breathing from the `train` and `val` splits, the limits below rejected nothing from five
polygraphs, three CPAP recordings and an infant's belts. A polygraph's 1 Hz signal that was judged
with no other sensor lost up to 3.4%, and one `test` night lost 34 min of a faint chest belt.
Generated noise was rejected whole, unless it was confined to the frequencies of breathing. Such
noise passes for breathing unless a belt shows otherwise.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from itertools import combinations

import numpy as np

from hypnea import dsp
from hypnea.arrays import Floats, Mask, find_runs
from hypnea.dsp.spans import grow, keep_long_runs, paint_runs, widen
from hypnea.night import BREATHING_HZ
from hypnea.threads import map_threads

# A block holds a few of the slowest breaths, and a window of blocks outlasts any apnea.
BLOCK_S, WINDOW_BLOCKS = 32, 8
DRIFT_HZ = 0.15  # Anything slower is faded out.
# The correlation of a signal with itself one breath later. Broad noise stays under half of this,
# and noise that a filter has squeezed into the band of breathing under all of it.
CLEAR_RHYTHM = 0.5
LEAST_COHERENCE = 0.45  # Of two sensors on one sleeper.
GAUSSIAN_KURTOSIS = 3
KURTOSIS_FACTOR = 1.4  # Noise stays within this factor of that.
# Restless breathing can pass for noise, but not for this long, and not with so steady a power
# (the standard deviation of its logarithm, from one quarter of a block to the next).
LONGEST_RESTLESS_S, STEADY = 900, 0.4
_RATE_HZ = BREATHING_HZ // 2
_BLOCK = BLOCK_S * _RATE_HZ
_LAGS = _BLOCK // 3  # Enough for the slowest breath.


@dataclass(frozen=True, eq=False)
class _Spectra:
    """`blocks` has a spectrum for each block. The rest are by window; `power` is 0 in a gap."""

    blocks: np.ndarray
    power: Floats
    rhythm: Floats
    is_gaussian: Mask
    is_steady: Mask


def find_noise(sensors: Mapping[str, Floats], seconds: int, threads: int = 1) -> dict[str, Mask]:
    """Return, for each sensor at 10 Hz, True for each second that lies in minutes of noise."""
    if seconds < BLOCK_S * WINDOW_BLOCKS:
        return {role: np.zeros(seconds, dtype=bool) for role in sensors}
    spectra = dict(zip(sensors, map_threads(_measure, sensors.values(), threads), strict=True))
    is_followed = _find_followed(spectra, threads)
    shows_breaths = [is_followed[role] | (spectra[role].rhythm > CLEAR_RHYTHM) for role in spectra]
    any_shows_breaths = np.any(shows_breaths, axis=0)
    return {
        role: _find_noise_in(spectra[role], is_followed[role], any_shows_breaths, seconds)
        for role in spectra
    }


def _find_noise_in(own: _Spectra, is_followed: Mask, any_shows_breaths: Mask, seconds: int) -> Mask:
    has_signal = own.power > 0
    is_alone = has_signal & ~is_followed
    is_featureless = has_signal & own.is_gaussian & (own.rhythm < CLEAR_RHYTHM / 2)
    # While another sensor shows breaths, a signal that does not follow them needs a rhythm.
    misses_breaths = any_shows_breaths & (own.rhythm <= CLEAR_RHYTHM)
    is_hiss = is_featureless & own.is_steady

    suspect = _paint_windows(is_alone & (is_featureless | misses_breaths), seconds)
    suspect |= _paint_windows(is_hiss, seconds)  # Open inputs can share one hiss.
    noise = keep_long_runs(suspect, min(LONGEST_RESTLESS_S, seconds))
    noise |= grow(_paint_windows(is_alone & is_hiss, seconds), suspect)
    # Under a window between two stretches of noise is what chance let through.
    breathing = keep_long_runs(~noise, BLOCK_S * WINDOW_BLOCKS)
    return ~widen(breathing, BLOCK_S)  # A block at an edge may hold the last breaths.


def _paint_windows(windows: Mask, seconds: int) -> Mask:
    """Return True for each second of these windows. The last one runs to the end of the night."""
    starts, stops = find_runs(windows)
    ends_s = np.where(stops == len(windows), seconds, BLOCK_S * (stops - 1 + WINDOW_BLOCKS))
    return paint_runs(BLOCK_S * starts, ends_s, seconds)


def _find_followed(spectra: Mapping[str, _Spectra], threads: int) -> dict[str, Mask]:
    """Return, by role, True for each window in which another sensor moves with it."""

    def find_in_step(pair: tuple[str, str]) -> Mask:
        first, second = (spectra[role] for role in pair)
        shared = np.abs(_sum_windows(first.blocks * second.blocks.conj())).sum(axis=1)
        return shared > LEAST_COHERENCE * np.sqrt(first.power) * np.sqrt(second.power)

    is_followed = {role: np.zeros(len(one.power), dtype=bool) for role, one in spectra.items()}
    pairs = list(combinations(spectra, 2))
    for pair, in_step in zip(pairs, map_threads(find_in_step, pairs, threads), strict=True):
        for role in pair:
            is_followed[role] |= in_step
    return is_followed


def _measure(values: Floats) -> _Spectra:
    halved = values[::2]
    blocks = halved[: len(halved) // _BLOCK * _BLOCK].reshape(-1, _BLOCK)
    blocks = blocks - blocks.mean(axis=1, keepdims=True)
    blocks[np.isnan(blocks[:, 0])] = 0  # A block that touches a gap says nothing, either way.
    largest = np.abs(blocks).max()
    if largest != 0:
        blocks /= largest
    to_spectrum, to_correlation = _make_transforms(DRIFT_HZ)
    spectra = dsp.multiply(blocks, to_spectrum).view(np.complex64)
    density = spectra.real**2 + spectra.imag**2
    power = density.sum(axis=1, dtype=np.float64)
    blocks_with_signal = _sum_windows((power > 0).astype(float))

    with np.errstate(divide="ignore", invalid="ignore"):  # What is unknown compares as false.
        # Each block weighs the same in the rhythm, or one movement would outweigh the rest.
        density /= np.where(power > 0, power, 1)[:, None]
        rhythm = _measure_rhythm(dsp.multiply(_sum_windows(density), to_correlation))
        kurtosis, power_variance = _measure_burstiness(blocks, blocks_with_signal)
    is_gaussian = kurtosis > GAUSSIAN_KURTOSIS / KURTOSIS_FACTOR
    is_gaussian &= kurtosis < GAUSSIAN_KURTOSIS * KURTOSIS_FACTOR
    power = np.where(blocks_with_signal > WINDOW_BLOCKS / 2, _sum_windows(power), 0)
    return _Spectra(spectra, power, rhythm, is_gaussian, power_variance < STEADY**2)


def _measure_rhythm(by_lag: Floats) -> Floats:
    """The highest autocorrelation of each window, once it has been through zero."""
    has_crossed_zero = np.minimum.accumulate(by_lag, axis=1) < 0
    return np.where(has_crossed_zero, by_lag, 0).max(axis=1) / by_lag[:, 0]


def _measure_burstiness(blocks: Floats, blocks_with_signal: Floats) -> tuple[Floats, Floats]:
    """Of the steps between samples: each window's kurtosis, and the variance of its log power."""
    squares = np.diff(blocks, prepend=blocks[:, :1]).astype(np.float64) ** 2
    by_quarter = squares.reshape(len(blocks), 4, -1)
    # These two sums over the last axis are several times faster as `einsum`.
    quarter_powers = np.einsum("bqs->bq", by_quarter) / by_quarter.shape[-1]
    fourth_moments = np.einsum("bs,bs->b", squares, squares) / _BLOCK
    kurtosis = blocks_with_signal * _sum_windows(fourth_moments)
    kurtosis /= _sum_windows(quarter_powers.mean(axis=1)) ** 2

    log_powers = np.log(quarter_powers)
    mean = _sum_windows(log_powers.mean(axis=1)) / blocks_with_signal
    mean_square = _sum_windows((log_powers**2).mean(axis=1)) / blocks_with_signal
    return kurtosis, mean_square - mean**2


@cache
def _make_transforms(drift_hz: float) -> tuple[Floats, Floats]:
    """Blocks are so short that a Fourier transform is quickest as a matrix.

    The first tapers a block and fades out drift. The second turns power into correlation, by lag.
    """
    bins = np.arange(_BLOCK // 2 + 1)
    hertz = bins / BLOCK_S
    waves = np.exp(-2j * np.pi * np.outer(np.arange(_BLOCK), bins) / _BLOCK)
    forward = waves * np.hanning(_BLOCK)[:, None] * hertz / np.hypot(hertz, drift_hz)
    # Each bin but the two ends stands for its negative frequency too.
    weights = np.full(len(bins), 2)
    weights[[0, -1]] = 1
    back = waves[:_LAGS].real * weights
    return forward.astype(np.complex64).view(np.float32), back.T.astype(np.float32, order="C")


def _sum_windows(by_block: np.ndarray) -> np.ndarray:
    """Not by a running sum, which would lose a faint hour to the rounding of a loud one."""
    sums = by_block[WINDOW_BLOCKS - 1 :].copy()
    for first in range(WINDOW_BLOCKS - 1):
        sums += by_block[first : first + len(sums)]
    return sums
