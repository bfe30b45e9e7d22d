"""Keep the samples that cleaning rejects, so that a reviewer can check the rejection."""

from collections.abc import Callable

import numpy as np

from hypnea import dsp
from hypnea.arrays import Floats, Mask
from hypnea.findings import Rejected
from hypnea.recording import Signal

# Takes one row of samples for each second that is True in the mask.
Keep = Callable[[Mask, Floats], None]


def forget(seconds: Mask, rows: Floats) -> None:
    """The `Keep` of a caller that draws nothing."""


def keep_in(rejected: dict[str, Rejected], role: str) -> Keep:
    """Seconds in which nothing was recorded are not kept."""

    def keep(seconds: Mask, rows: Floats) -> None:
        if (is_recorded := np.isfinite(rows).any(axis=1)).any():
            numbers = np.flatnonzero(seconds)[is_recorded].astype(np.int32)
            rejected[role] = Rejected(numbers, rows[is_recorded].astype(np.float32, copy=False))

    return keep


def pick_readings(signal: Signal, seconds: Mask) -> Floats:
    """The reading in the middle of each of those seconds, as rows."""
    picks = ((np.flatnonzero(seconds) + 0.5) * signal.rate).astype(np.intp)
    readings = signal.values[np.minimum(picks, len(signal.values) - 1)]
    return np.where(picks < len(signal.values), readings, np.nan)[:, None]


def scale_alone(rows: Floats) -> Floats:
    """With no usable signal to give it a scale, a wave is drawn so that it fills its row."""
    sizes = np.abs(rows[:: len(rows) // 2000 + 1])
    size = np.quantile(sizes[np.isfinite(sizes)], 0.95) if np.isfinite(sizes).any() else 0
    return _limit(rows / np.float64(size or 1))


def scale_like(cleaned: Floats, recorded_swings: Floats, rows: Floats, seconds: Mask) -> Floats:
    """Give `rows` the gain that the `cleaned` signal has on either side of them."""
    low, high = dsp.block_range(cleaned, rows.shape[1])
    swings = dsp.moving_mean(recorded_swings, 5, 5).astype(float)
    gains = dsp.moving_mean(high - low, 5, 5) / np.where(swings > 0, swings, np.nan)
    if not len(known := np.flatnonzero(np.isfinite(gains) & ~seconds)):
        return scale_alone(rows)
    return _limit(rows * np.interp(np.flatnonzero(seconds), known, gains[known])[:, None])


def _limit(scaled: Floats) -> Floats:
    """No gain in the report shows more, and float32 could not hold everything."""
    return np.clip(scaled, -100, 100)
