"""Operations on runs of samples that cleaning and the rules share."""

import numpy as np

from hypnea import dsp
from hypnea.arrays import Floats, Integers, Mask, find_runs


def fit_length(values: Floats, length: int) -> Floats:
    """Return a float32 copy, cut or padded with NaN to `length`."""
    fitted = np.empty(length, dtype=np.float32)
    fitted[: len(values)] = values[:length]
    fitted[len(values) :] = np.nan
    return fitted


def paint_runs(starts: Integers, stops: Integers, length: int) -> Mask:
    """Return a mask that is True from each start to its stop. Starts are in order."""
    edges = np.empty(2 * len(starts) + 2, dtype=np.intp)
    edges[0] = 0
    edges[1:-1:2] = starts
    edges[2:-1:2] = stops
    edges[-1] = length
    # Runs may overlap, or reach outside the mask, so no edge may come before the last.
    edges = np.minimum(np.maximum.accumulate(edges), length)
    lengths = edges[1:] - edges[:-1]
    is_run = np.arange(len(lengths)) % 2 == 1  # Between the edges, gaps and runs take turns.
    return np.repeat(is_run, lengths)


def count_within(mask: Mask, starts: Integers, stops: Integers) -> Integers:
    """Return how many samples are True from each start to its stop."""
    where = np.flatnonzero(mask)
    return np.searchsorted(where, stops) - np.searchsorted(where, starts)


def keep_long_runs(mask: Mask, shortest: float) -> Mask:
    """Return the runs of at least `shortest` samples."""
    starts, stops = find_runs(mask)
    is_long = stops - starts >= shortest
    return paint_runs(starts[is_long], stops[is_long], len(mask))


def grow(seeds: Mask, through: Mask) -> Mask:
    """Return `seeds` and every run of `through` that touches one."""
    if not seeds.any():
        return seeds.copy()
    starts, stops = find_runs(seeds | through)
    seeded = count_within(seeds, starts, stops) > 0
    return paint_runs(starts[seeded], stops[seeded], len(seeds))


def widen(mask: Mask, samples: int) -> Mask:
    """Return the runs lengthened by `samples` at both ends."""
    starts, stops = find_runs(mask)
    return paint_runs(starts - samples, stops + samples, len(mask))


def fold(values: Floats, block: int, *, every: int = 1) -> Floats:
    """Return a column for each whole block, the layout in which NumPy reduces blocks fastest."""
    rows = values[: len(values) // block * block].reshape(-1, block)
    return np.ascontiguousarray(rows[::every].T)


def moving_range(values: Floats, before: int, after: int) -> Floats:
    """Return the peak-to-peak excursion around each sample."""
    return dsp.moving_max(values, before, after) - dsp.moving_min(values, before, after)


def moving_median(values: Floats, reach: int) -> Floats:
    """Return the median of the `reach` samples on either side of each, and itself."""
    return dsp.moving_quantile(values, reach, reach, 0.5)


def pick_each_second(values: Floats, rate_hz: float, duration_s: int) -> Floats:
    """Return the sample in the middle of each second, and NaN after the signal has ended."""
    places = ((np.arange(duration_s) + 0.5) * rate_hz).astype(np.intp)
    return fit_length(values[places[places < len(values)]], duration_s)
