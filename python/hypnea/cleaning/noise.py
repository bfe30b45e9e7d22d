"""Tell a breathing channel that holds only noise, however loud, from one that holds breaths.

Breathing has a rhythm or, where events follow one another, comes in bursts; and the other sensors
follow it. Noise of any colour has none of the three. See docs/methods/cleaning.md.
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
FOLLOWS = 0.45  # The coherence of two sensors on one sleeper.
KURTOSIS_FACTOR = 1.4  # Gaussian noise has a kurtosis of 3, and stays within this factor of it.
# Restless breathing can pass for noise, but not for this long, and not with so steady a power
# (the standard deviation of its logarithm, from one quarter of a block to the next).
LONGEST_RESTLESS_S, STEADY = 900, 0.4
_RATE_HZ = BREATHING_HZ // 2
_BLOCK = BLOCK_S * _RATE_HZ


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
    is_followed = {role: np.zeros(len(one.power), dtype=bool) for role, one in spectra.items()}
    pairs = list(combinations(spectra, 2))
    in_step = map_threads(lambda pair: _follow(spectra[pair[0]], spectra[pair[1]]), pairs, threads)
    for pair, windows in zip(pairs, in_step, strict=True):
        for role in pair:
            is_followed[role] |= windows
    has_breaths = np.any([is_followed[r] | (spectra[r].rhythm > CLEAR_RHYTHM) for r in spectra], 0)

    def paint(windows: Mask) -> Mask:
        starts, stops = find_runs(windows)
        ends_s = np.where(stops == len(windows), seconds, BLOCK_S * (stops - 1 + WINDOW_BLOCKS))
        return paint_runs(BLOCK_S * starts, ends_s, seconds)

    found = {}
    for role, own in spectra.items():
        is_alone = ~is_followed[role] & (own.power > 0)
        is_plain = (own.power > 0) & own.is_gaussian & (own.rhythm < CLEAR_RHYTHM / 2)
        # While another sensor shows breaths, a signal that does not follow them needs a rhythm.
        suspect = paint(is_alone & (is_plain | (has_breaths & (own.rhythm <= CLEAR_RHYTHM))))
        suspect |= paint(is_plain & own.is_steady)  # Open inputs can share one hiss.
        noise = keep_long_runs(suspect, min(LONGEST_RESTLESS_S, seconds))
        noise |= grow(paint(is_alone & is_plain & own.is_steady), suspect)
        # Scraps are what chance let through, and a block at an edge may hold the last breaths.
        found[role] = ~widen(keep_long_runs(~noise, BLOCK_S * WINDOW_BLOCKS), BLOCK_S)
    return found


def _follow(first: _Spectra, second: _Spectra) -> Mask:
    """Return True for each window in which two sensors move together."""
    shared = np.abs(_sum_windows(first.blocks * second.blocks.conj())).sum(axis=1)
    return shared > FOLLOWS * np.sqrt(first.power) * np.sqrt(second.power)


def _measure(values: Floats) -> _Spectra:
    blocks = values[: len(values) // (2 * _BLOCK) * 2 * _BLOCK : 2].reshape(-1, _BLOCK)
    blocks = blocks - blocks.mean(axis=1, keepdims=True)
    blocks[np.isnan(blocks[:, 0])] = 0  # A block that touches a gap says nothing, either way.
    blocks /= np.abs(blocks).max() or 1
    to_spectrum, to_likeness = _make_transforms(DRIFT_HZ)
    spectra = dsp.multiply(blocks, to_spectrum).view(np.complex64)
    density = spectra.real**2 + spectra.imag**2
    power = density.sum(axis=1, dtype=np.float64)
    count = _sum_windows((power > 0).astype(float))

    with np.errstate(divide="ignore", invalid="ignore"):  # What is unknown compares as false.
        # Each block has an equal say in the rhythm, or one movement would drown it.
        density /= np.where(power > 0, power, 1)[:, None]
        likeness = dsp.multiply(_sum_windows(density), to_likeness)
        has_swung = np.minimum.accumulate(likeness, axis=1) < 0
        rhythm = np.where(has_swung, likeness, 0).max(axis=1) / likeness[:, 0]

        squares = np.diff(blocks, prepend=blocks[:, :1]).astype(np.float64) ** 2
        quarters = np.einsum("bqs->bq", squares.reshape(len(blocks), 4, -1)) / (_BLOCK // 4)
        kurtosis = count * _sum_windows(np.einsum("bs,bs->b", squares, squares) / _BLOCK)
        kurtosis /= _sum_windows(quarters.mean(axis=1)) ** 2
        levels = np.log(quarters)
        spread = _sum_windows((levels**2).mean(axis=1)) / count
        spread -= (_sum_windows(levels.mean(axis=1)) / count) ** 2
    is_gaussian = (kurtosis > 3 / KURTOSIS_FACTOR) & (kurtosis < 3 * KURTOSIS_FACTOR)
    power = np.where(count > WINDOW_BLOCKS / 2, _sum_windows(power), 0)
    return _Spectra(spectra, power, rhythm, is_gaussian, spread < STEADY**2)


@cache
def _make_transforms(drift_hz: float) -> tuple[Floats, Floats]:
    """Blocks are so short that a Fourier transform is quickest as a matrix.

    The first tapers a block and fades out drift. The second turns power into correlation, by lag.
    """
    bins = np.arange(_BLOCK // 2 + 1)
    waves, hertz = np.exp(-2j * np.pi * np.outer(np.arange(_BLOCK), bins) / _BLOCK), bins / BLOCK_S
    forward = waves * np.hanning(_BLOCK)[:, None] * hertz / np.hypot(hertz, drift_hz)
    # Each bin but the two ends stands for its negative frequency too.
    back = waves[: _BLOCK // 3].real * np.where(bins % bins[-1], 2, 1)
    return forward.astype(np.complex64).view(np.float32), back.T.astype(np.float32, order="C")


def _sum_windows(by_block: np.ndarray) -> np.ndarray:
    """Not by a running sum, which would lose a faint hour to the rounding of a loud one."""
    sums = by_block[WINDOW_BLOCKS - 1 :].copy()
    for first in range(WINDOW_BLOCKS - 1):
        sums += by_block[first : first + len(sums)]
    return sums
