"""List as many events as a network counted, so that the list and the AHI agree.

The density is cut at its valleys. Each stretch between two of them is a candidate, and the
density's sum over it is the number of events that it is expected to hold.
"""

import math
from itertools import pairwise

import numpy as np

from hypnea import dsp
from hypnea.arrays import Floats, Integers, Mask, find_runs
from hypnea.result_parts import Event
from hypnea.rules.criteria import DEFAULT_RULES

CHILD_SHORTEST_S = 6  # Two breaths, where there are none to time.
SMOOTHING_REACH_S = 3
PEAK_MARGIN_S = 2  # Peaks lie further apart than the shortest event and this much more.
LEAST_EXPECTED = 0.1  # A candidate that holds fewer events is the noise of a quiet night.
# Dips that are all alike, and likelier than not, should not be told apart by a hair. So the list
# may be this much longer than the count, to take in the candidates that hold this many events.
MOST_OVER_COUNT, LIKELY_EXPECTED = 1.15, 0.5
# An event ends where its likelihood has fallen under this share of that at the density's peak.
EDGE = 0.5


def list_events(
    likelihood: Floats,
    density: Floats,
    usable: Mask,
    *,
    is_adult: bool,
    least_likelihood: float = 0,
) -> tuple[Event, ...]:
    """List the likeliest candidates, until they are about as many as the sum of `density`.

    A candidate that never reaches `least_likelihood` is counted, but not listed. An event's
    confidence is the number of events that its candidate is expected to hold, up to 1.
    """
    shortest_s = round(DEFAULT_RULES.adult_shortest_s) if is_adult else CHILD_SHORTEST_S
    edges = _cut_at_valleys(density, usable, shortest_s + PEAK_MARGIN_S)
    starts, stops = edges[:-1], edges[1:]
    expected_events = np.add.reduceat(density.astype(np.float64), starts)
    peaks = np.maximum.reduceat(likelihood, starts)

    is_long = stops - starts > shortest_s
    is_eligible = is_long & (expected_events >= LEAST_EXPECTED) & (peaks >= least_likelihood)
    ranked = np.flatnonzero(is_eligible)[np.argsort(-peaks[is_eligible], kind="stable")]
    wanted = _choose_list_length(float(expected_events.sum()), expected_events[ranked])

    events = []
    for candidate in np.sort(ranked[:wanted]).tolist():
        start = int(starts[candidate])
        # The last second is left free, so that neighbours stay two events in a mask.
        span = slice(start, int(stops[candidate]) - 1)
        onset, end = _find_extent(likelihood[span], density[span], shortest_s)
        confidence = round(min(1.0, float(expected_events[candidate])), 3)
        events.append(Event("respiratory", float(start + onset), float(end - onset), confidence))
    return tuple(events)


def _cut_at_valleys(density: Floats, usable: Mask, closest_s: int) -> Integers:
    """Return the edges: each valley between two peaks, each end of a gap, and the night's ends."""
    smooth = dsp.moving_mean(density, SMOOTHING_REACH_S, SMOOTHING_REACH_S)
    is_highest = (smooth == dsp.moving_max(smooth, closest_s, closest_s)) & (smooth > 0)
    peaks, _ = find_runs(is_highest)
    valleys = [left + int(smooth[left:right].argmin()) for left, right in pairwise(peaks.tolist())]
    gap_edges = np.flatnonzero(usable[1:] != usable[:-1]) + 1
    return np.array(sorted({0, len(density), *valleys, *gap_edges.tolist()}), dtype=np.intp)


def _choose_list_length(count: float, eligible_events: Floats) -> int:
    likely = int(np.count_nonzero(eligible_events >= LIKELY_EXPECTED))
    most = math.ceil(MOST_OVER_COUNT * count)
    return max(round(count), min(likely, most))


def _find_extent(likelihood: Floats, density: Floats, shortest_s: int) -> tuple[int, int]:
    """Return the run of likely seconds around the peak, lengthened if it is too short."""
    peak = int(density.argmax())
    is_likely = (likelihood >= EDGE * likelihood[peak]).tolist()
    onset, end = peak, peak + 1
    while onset > 0 and is_likely[onset - 1]:
        onset -= 1
    while end < len(is_likely) and is_likely[end]:
        end += 1
    if end - onset >= shortest_s:
        return onset, end
    centred_onset = max(0, (onset + end - shortest_s) // 2)
    onset = min(centred_onset, len(likelihood) - shortest_s)
    return onset, onset + shortest_s
