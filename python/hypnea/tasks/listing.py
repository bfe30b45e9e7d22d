"""From a network's events a second to a list of as many events as it counted."""

import math
from itertools import pairwise

import numpy as np

from hypnea import dsp
from hypnea.arrays import Floats, Mask
from hypnea.result_parts import Event
from hypnea.rules.criteria import DEFAULT_RULES

CHILD_SHORTEST_S = 6  # Two breaths, where there are none to time.
# A bump that holds less of an event than this is the haze of a quiet night.
LEAST_SHARE = 0.1
MOST_OVER_COUNT = 1.15
SMOOTHING_S = 3
# An event ends where its likelihood has fallen to this share of the peak.
EDGE = 0.5


def list_events(
    likelihood: Floats,
    density: Floats,
    usable: Mask,
    *,
    is_adult: bool,
    least_likelihood: float = 0,
) -> tuple[Event, ...]:
    """Each bump in `density` is a candidate. The likeliest are listed, until they make up its sum.

    An event covers the seconds that are over half as likely as its likeliest one, and its
    confidence is the share of an event that its bump holds.
    """
    shortest_s = round(DEFAULT_RULES.adult_shortest_s) if is_adult else CHILD_SHORTEST_S
    edges = _find_bumps(density, usable, shortest_s + 2)
    shares = np.add.reduceat(density.astype(np.float64), edges[:-1])
    peaks = np.maximum.reduceat(likelihood, edges[:-1])
    fits = (np.diff(edges) > shortest_s) & (shares >= LEAST_SHARE) & (peaks >= least_likelihood)
    ranked = np.flatnonzero(fits)[np.argsort(-peaks[fits], kind="stable")]
    count = float(shares.sum())
    # Dips that are all alike, and likelier than not, should not be told apart by a hair.
    likely = np.count_nonzero(shares[ranked] >= 0.5)
    wanted = max(round(count), min(likely, math.ceil(MOST_OVER_COUNT * count)))
    events = []
    for bump in np.sort(ranked[:wanted]).tolist():
        start, stop = int(edges[bump]), int(edges[bump + 1])
        # The last second is left free, so that neighbours stay two events in a mask.
        onset, end = _find_extent(
            likelihood[start : stop - 1], density[start : stop - 1], shortest_s
        )
        confidence = round(min(1.0, float(shares[bump])), 3)
        events.append(Event("respiratory", float(start + onset), float(end - onset), confidence))
    return tuple(events)


def _find_bumps(density: Floats, usable: Mask, closest_s: int) -> np.ndarray:
    """Return the edges: each valley between two peaks, each end of a gap, and the night's ends."""
    smooth = dsp.moving_mean(density, SMOOTHING_S, SMOOTHING_S)
    highest = (smooth == dsp.moving_max(smooth, closest_s, closest_s)) & (smooth > 0)
    peaks = np.flatnonzero(highest & ~np.append(False, highest[:-1])).tolist()
    valleys = [a + int(smooth[a:b].argmin()) for a, b in pairwise(peaks)]
    gaps = np.flatnonzero(usable[1:] != usable[:-1]) + 1
    return np.array(sorted({0, len(density), *valleys, *gaps.tolist()}), dtype=np.intp)


def _find_extent(likelihood: Floats, density: Floats, shortest_s: int) -> tuple[int, int]:
    peak = int(density.argmax())
    # A bump is a few tens of samples, which a search of bytes covers quicker than NumPy starts.
    high = (likelihood >= EDGE * likelihood[peak]).tobytes()
    onset, end = high.rfind(0, 0, peak) + 1, (high + b"\0").find(0, peak + 1)
    if end - onset < shortest_s:
        onset = min(max(0, (onset + end - shortest_s) // 2), len(likelihood) - shortest_s)
        end = onset + shortest_s
    return onset, end
