"""Faults that show only in a breathing sensor's own samples, and that a filter would smear."""

import numpy as np

from hypnea import dsp
from hypnea.arrays import Floats, Integers
from hypnea.dsp.spans import keep_long_runs

BLOCKS_A_SECOND = 4  # No breath comes and goes within a block.
# A glitch is one sample that lies this many times outside the range of a second on either side.
GLITCH = 2.0


class GlitchMender:
    """Takes a signal of `size` samples in pieces, and gives it back less its glitches."""

    def __init__(self, size: int, rate_hz: float) -> None:
        self._block, self._awaited = int(rate_hz // BLOCKS_A_SECOND), size
        self._is_too_slow = self._block < 2 or size < self._block
        # The last seconds as they were recorded, whose first blocks have been given back already.
        self._held: Floats = np.empty(0, np.float32)
        self._given_blocks = 0
        self._lows: list[Floats] = []
        self._highs: list[Floats] = []

    def mend(self, piece: Floats) -> Floats:
        """Return the next samples. They lag by a second, until the last piece."""
        if self._is_too_slow:
            return piece
        self._awaited -= len(piece)
        samples, block = np.concatenate([self._held, piece]), self._block
        low, high = dsp.block_range(samples, block)
        places, mended = _find_glitches(samples, low, high, block)
        low[places // block] = high[places // block] = np.nan

        first = self._given_blocks
        stop = max(len(low) - BLOCKS_A_SECOND, first) if self._awaited else len(low)
        self._lows.append(low[first:stop])
        self._highs.append(high[first:stop])
        self._given_blocks = min(stop, BLOCKS_A_SECOND)
        self._held = samples[(stop - self._given_blocks) * block :].copy()
        samples[places] = mended
        return samples[first * block : stop * block if self._awaited else None]

    def measure_clipping(self) -> float:
        """Return the share of the signal that lay at the top or the bottom of its range."""
        if self._is_too_slow:
            return 0.0
        low, high = np.concatenate(self._lows), np.concatenate(self._highs)
        at_limit = (low == np.fmax.reduce(high)) | (high == np.fmin.reduce(low))
        # Longer than half a breath, the sensor has failed, which is found and told elsewhere.
        return float(np.mean(at_limit & ~keep_long_runs(at_limit, 3 * BLOCKS_A_SECOND)))


def _find_glitches(values: Floats, low: Floats, high: Floats, size: int) -> tuple[Integers, Floats]:
    """Return each glitch's place, and the mean of its two neighbours."""
    reach, places, mended = BLOCKS_A_SECOND, [], []
    # A glitch makes its block stand out from both sides, so few blocks need to be read again.
    tops, bottoms = dsp.moving_max(high, reach - 1, 0), dsp.moving_min(low, reach - 1, 0)
    before, after = slice(reach - 1, -reach - 1), slice(2 * reach, None)
    with np.errstate(over="ignore", invalid="ignore"):
        nearby = np.maximum(tops[before], tops[after]) - np.minimum(bottoms[before], bottoms[after])
        suspect = (high - low)[reach:-reach] > GLITCH * nearby
    for block in np.flatnonzero(suspect & (nearby > 0)) + reach:
        first = (block - reach) * size
        around = values[first : first + (2 * reach + 1) * size].astype(float)
        at = reach * size + np.abs(around[reach * size :][:size] - around.mean()).argmax()
        rest, middle = np.delete(around, at), around[[at - 1, at + 1]].mean()
        if abs(around[at] - middle) > GLITCH * np.ptp(rest) > 0:
            places.append(first + at)
            mended.append(middle)
    return np.array(places, dtype=np.intp), np.array(mended, dtype=np.float32)
