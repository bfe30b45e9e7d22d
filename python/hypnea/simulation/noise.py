"""Random processes that the simulated signals share."""

import numpy as np
from scipy.signal import lfilter

from hypnea.arrays import Floats

Rng = np.random.Generator


def log_uniform(rng: Rng, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def keep_by_chance(rng: Rng, chance: float, value: float) -> float:
    """Return `value` with this chance, and otherwise 0."""
    return value if rng.random() < chance else 0.0


def lag(values: Floats, time_constant: float) -> Floats:
    """First-order low-pass, starting settled; `time_constant` is in samples."""
    keep = np.exp(-1 / max(time_constant, 1e-3))
    return lfilter([1 - keep], [1, -keep], values - values[0]) + values[0]


def wander(rng: Rng, length: int, time_constant: float) -> Floats:
    """Smooth noise of unit variance that forgets over `time_constant` samples."""
    step = max(1.0, time_constant / 4)
    keep = np.exp(-step / time_constant)
    shocks = rng.standard_normal(int(length / step) + 2)
    shocks[1:] *= np.sqrt(1 - keep**2)
    knots = lfilter([1], [1, -keep], shocks)
    return np.interp(np.arange(length) / step, np.arange(len(knots)), knots)


def add_at(values: Floats, start: float, shape: Floats) -> None:
    """Add `shape` to `values` from index `start`, dropping what falls outside."""
    first = round(start)
    low, high = max(first, 0), min(first + len(shape), len(values))
    if low < high:
        values[low:high] += shape[low - first : high - first]
