"""Faults that show only in a breathing sensor's own samples, and that a filter would smear."""

import numpy as np

from hypnea import dsp
from hypnea.arrays import Floats, Integers
from hypnea.dsp.spans import keep_long_runs

BLOCKS_A_SECOND = 4  # No breath comes and goes within a block.
# A glitch is one sample that lies this many times outside the range of a second on either side.
GLITCH_FACTOR = 2.0
# Longer than half a breath at its limit, a sensor has failed, which is found and told elsewhere.
LONGEST_CLIPPING_S = 3


class GlitchMender:
    """Takes a signal of `size` samples in pieces, and gives it back less its glitches."""

    def __init__(self, size: int, rate_hz: float) -> None:
        self._block_size = int(rate_hz // BLOCKS_A_SECOND)
        self._samples_to_come = size
        self._is_too_slow = self._block_size < 2 or size < self._block_size
        # The last seconds as they were recorded, whose first blocks have been given back already.
        self._held: Floats = np.empty(0, np.float32)
        self._given_blocks = 0
        self._lows: list[Floats] = []
        self._highs: list[Floats] = []

    def mend(self, piece: Floats) -> Floats:
        """Return the next samples. They lag by a second, until the last piece."""
        if self._is_too_slow:
            return piece
        self._samples_to_come -= len(piece)
        is_last_piece = self._samples_to_come == 0
        size = self._block_size
        samples = np.concatenate([self._held, piece])
        low, high = dsp.block_range(samples, size)
        places, replacements = _find_glitches(samples, low, high, size)
        low[places // size] = high[places // size] = np.nan

        # A block is judged by the second after it, so the last second waits for the next piece.
        first_block = self._given_blocks
        stop_block = len(low) if is_last_piece else max(len(low) - BLOCKS_A_SECOND, first_block)
        self._lows.append(low[first_block:stop_block])
        self._highs.append(high[first_block:stop_block])
        self._given_blocks = min(stop_block, BLOCKS_A_SECOND)
        self._held = samples[(stop_block - self._given_blocks) * size :].copy()

        samples[places] = replacements
        if is_last_piece:
            return samples[first_block * size :]
        return samples[first_block * size : stop_block * size]

    def measure_clipping(self) -> float:
        """Return the share of the signal that lay at the top or the bottom of its range."""
        if self._is_too_slow:
            return 0.0
        low, high = np.concatenate(self._lows), np.concatenate(self._highs)
        at_limit = (low == np.fmax.reduce(high)) | (high == np.fmin.reduce(low))
        has_failed = keep_long_runs(at_limit, LONGEST_CLIPPING_S * BLOCKS_A_SECOND)
        return float(np.mean(at_limit & ~has_failed))


def _find_glitches(
    values: Floats, low: Floats, high: Floats, block_size: int
) -> tuple[Integers, Floats]:
    """Return each glitch's place, and the mean of its two neighbours."""
    places, replacements = [], []
    second = BLOCKS_A_SECOND * block_size
    for block in _find_suspect_blocks(low, high):
        first = block * block_size - second
        around = values[first : first + 2 * second + block_size].astype(float)
        departures = np.abs(around[second : second + block_size] - around.mean())
        furthest = second + departures.argmax()
        replacement = around[[furthest - 1, furthest + 1]].mean()
        range_of_others = np.ptp(np.delete(around, furthest))
        jump = abs(around[furthest] - replacement)
        if range_of_others > 0 and jump > GLITCH_FACTOR * range_of_others:
            places.append(first + furthest)
            replacements.append(replacement)
    return np.array(places, dtype=np.intp), np.array(replacements, dtype=np.float32)


def _find_suspect_blocks(low: Floats, high: Floats) -> Integers:
    """A glitch makes its block stand out from both sides, so few blocks need to be read again."""
    reach = BLOCKS_A_SECOND
    # Of the second that ends with each block.
    tops, bottoms = dsp.moving_max(high, reach - 1, 0), dsp.moving_min(low, reach - 1, 0)
    # For each block but the outer ones: the second just before it, and the second just after.
    before, after = slice(reach - 1, -reach - 1), slice(2 * reach, None)
    top_before, top_after = tops[before], tops[after]
    bottom_before, bottom_after = bottoms[before], bottoms[after]
    with np.errstate(over="ignore", invalid="ignore"):
        nearby = np.maximum(top_before, top_after) - np.minimum(bottom_before, bottom_after)
        stands_out = (high - low)[reach:-reach] > GLITCH_FACTOR * nearby
    return np.flatnonzero(stands_out & (nearby > 0)) + reach
