"""Array types, and the small tools on them that every layer uses."""

import math
import numbers
from collections.abc import Iterable
from typing import Any, TypeGuard

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.floating]
Mask = NDArray[np.bool_]
Integers = NDArray[np.integer]


def is_number(value: object) -> TypeGuard[float]:
    """Whether a caller gave a real number, NumPy's included. True and False are not numbers."""
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def find_runs(mask: Mask) -> tuple[Integers, Integers]:
    """Return the start and the exclusive stop of each run of True."""
    padded = np.zeros(len(mask) + 2, dtype=bool)
    padded[1:-1] = mask
    edges = np.flatnonzero(padded[1:] != padded[:-1])
    return edges[::2], edges[1::2]


def count_leading(mask: Mask) -> int:
    """How many values are True before the first that is False."""
    return len(mask) if mask.all() else int(mask.argmin())


def measure_share(mask: Mask) -> float:
    """The share of a mask that is True. `mask.mean()` takes many times as long."""
    return int(np.count_nonzero(mask)) / len(mask)


def paint_spans(spans: Iterable[tuple[float, float]], length: int) -> Mask:
    """Return a mask that is True at every index that a (start, stop) span touches."""
    mask = np.zeros(length, dtype=bool)
    for start, stop in spans:
        if stop > 0:
            first = math.floor(start) if start > 0 else 0
            mask[first : math.ceil(stop)] = True
    return mask


def to_spans(mask: Mask) -> tuple[tuple[float, float], ...]:
    """Return (start, stop) for each run of True."""
    starts, stops = find_runs(mask)
    return tuple(zip(starts.astype(float).tolist(), stops.astype(float).tolist(), strict=True))


def upper_median(values: Floats) -> float:
    """The middle value, or the higher of the middle two."""
    return float(np.sort(values)[len(values) // 2])


def median(values: ArrayLike) -> Any:
    """As `numpy.median` of one dimension, which is slower and imports all of `numpy.ma`."""
    ranked = np.sort(values)
    if not len(ranked) or np.isnan(ranked[-1]):  # NaN is sorted last.
        return np.nan
    lower, upper = ranked[(len(ranked) - 1) // 2], ranked[len(ranked) // 2]
    return (lower + upper) / 2


def quantile(values: ArrayLike, shares: ArrayLike) -> Any:
    """As `numpy.quantile` of finite values, for the same reasons."""
    ranked = np.sort(values)
    places = np.asarray(shares, dtype=float) * (len(ranked) - 1)
    below = ranked[np.floor(places).astype(np.intp)]
    above = ranked[np.ceil(places).astype(np.intp)]
    between = below + (above - below) * (places % 1)
    return between.astype(np.result_type(ranked, np.float32))
