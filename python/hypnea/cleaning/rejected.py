"""Keep the samples that cleaning rejects, so that a reviewer can check the rejection."""

from collections.abc import Callable

import numpy as np

from hypnea import dsp
from hypnea.arrays import Floats, Mask
from hypnea.recording import Signal
from hypnea.result_parts import Rejected

# Takes one row of samples for each second that is True in the mask.
RecordRejected = Callable[[Mask, Floats], None]

FILLING_QUANTILE = 0.95  # The size of a wave that is drawn at the full height of its row.
SURVEYED_ROWS = 2000  # About this many seconds are enough to find that size.
GAIN_REACH_S = 5
LARGEST_DRAWN = 100  # No gain in the report shows more, and float32 could not hold everything.


def forget(seconds: Mask, rows: Floats) -> None:
    """The `RecordRejected` of a caller that draws nothing."""


def record_rejected_in(rejected: dict[str, Rejected], role: str) -> RecordRejected:
    """Seconds in which nothing was recorded are not kept."""

    def record_rejected(seconds: Mask, rows: Floats) -> None:
        is_recorded = np.isfinite(rows).any(axis=1)
        if is_recorded.any():
            numbers = np.flatnonzero(seconds)[is_recorded].astype(np.int32)
            rejected[role] = Rejected(numbers, rows[is_recorded].astype(np.float32, copy=False))

    return record_rejected


def pick_readings(signal: Signal, seconds: Mask) -> Floats:
    """The reading in the middle of each of those seconds, as rows."""
    picks = ((np.flatnonzero(seconds) + 0.5) * signal.rate).astype(np.intp)
    readings = signal.values[np.minimum(picks, len(signal.values) - 1)]
    return np.where(picks < len(signal.values), readings, np.nan)[:, None]


def scale_alone(rows: Floats) -> Floats:
    """With no usable signal to give it a scale, a wave is drawn so that it fills its row."""
    sizes = np.abs(rows[:: len(rows) // SURVEYED_ROWS + 1])
    sizes = sizes[np.isfinite(sizes)]
    full_height = np.quantile(sizes, FILLING_QUANTILE) if len(sizes) else 0
    if full_height == 0:
        full_height = 1
    return np.clip(rows / np.float64(full_height), -LARGEST_DRAWN, LARGEST_DRAWN)


def scale_like(cleaned: Floats, recorded_swings: Floats, rows: Floats, seconds: Mask) -> Floats:
    """Give `rows` the gain that the `cleaned` signal has on either side of them."""
    low, high = dsp.block_range(cleaned, rows.shape[1])
    cleaned_swings = dsp.moving_mean(high - low, GAIN_REACH_S, GAIN_REACH_S)
    swings = dsp.moving_mean(recorded_swings, GAIN_REACH_S, GAIN_REACH_S).astype(float)
    gains = cleaned_swings / np.where(swings > 0, swings, np.nan)
    known = np.flatnonzero(np.isfinite(gains) & ~seconds)
    if not len(known):
        return scale_alone(rows)
    row_gains = np.interp(np.flatnonzero(seconds), known, gains[known])
    return np.clip(rows * row_gains[:, None], -LARGEST_DRAWN, LARGEST_DRAWN)
