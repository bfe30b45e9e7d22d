"""Type an apnea by the effort that the belts show during it."""

from collections.abc import Iterable, Sequence

import numpy as np

from hypnea import dsp
from hypnea.arrays import Floats, paint_spans
from hypnea.night import Night
from hypnea.recording import BELT_ROLES
from hypnea.rules.breaths import Belt, Pace, measure_pace
from hypnea.rules.criteria import DEFAULT_RULES, ScoringRules

NEIGHBOURHOOD_S = 150  # Events this near, either way, spoil the breaths of a baseline.
# In severe apnea a belt's baseline is made of gasps, and a real effort looks small beside it. So as
# events fill from the first of these shares of the neighbourhood to the second, the baseline is
# taken as from one quiet breath to this many. The default fall of 83% then rises to 94%.
CROWDED_SHARES, GASP_SIZE = (0.15, 0.4), 3.0
# Effort, or its absence, must last this many breaths to count. A jerk is briefer.
SHORTEST_PART_BREATHS = 0.75
# Effort is plainly absent under the first multiple of its limit, and plainly there over the second.
PLAINLY_ABSENT, PLAINLY_PRESENT = 0.6, 1.5
MIXED_CONTRAST = 3  # One part of a mixed apnea has over this many times the effort of another.


def type_apneas(
    night: Night, spans: Iterable[tuple[float, float]], rules: ScoringRules = DEFAULT_RULES
) -> list[str]:
    """Return the kind of apnea in each (onset, end) span of seconds; "apnea" with no belt."""
    spans = list(spans)
    if not spans or not find_belts(night):
        return ["apnea"] * len(spans)
    return type_at_pace(night, spans, measure_pace(night), rules)


def find_belts(night: Night) -> list[Floats]:
    return [night.breathing[role] for role in BELT_ROLES if role in night.breathing]


def type_at_pace(
    night: Night,
    spans: Sequence[tuple[float, float]],
    pace: Pace,
    rules: ScoringRules,
    falls: Iterable[tuple[float, float]] = (),
) -> list[str]:
    """As `type_apneas`, for a caller who has timed the breaths, and found the hypopneas."""
    effort = _measure_effort(night, spans, pace, rules)
    in_event = paint_spans([*spans, *falls], night.duration_s).astype(np.float32)
    share_in_events = dsp.moving_mean(in_event, NEIGHBOURHOOD_S, NEIGHBOURHOOD_S)
    kinds = []
    for onset_s, end_s in spans:
        own_share = (end_s - onset_s) / (2 * NEIGHBOURHOOD_S)
        others_share = share_in_events[min(int(onset_s), night.duration_s - 1)] - own_share
        baseline_size = float(np.interp(others_share, CROWDED_SHARES, (1, GASP_SIZE)))
        limit = (1 - rules.effort_fall) / baseline_size
        kinds.append(_type_apnea(_cut_inside(effort, onset_s, end_s, pace), limit, pace))
    return kinds


def _measure_effort(
    night: Night, spans: Sequence[tuple[float, float]], pace: Pace, rules: ScoringRules
) -> Floats:
    """Return the motion of the belt that moves more, at the pace's rate. NaN outside the spans.

    The two belts are never summed, as their polarity is unknown.
    """
    effort = np.full(night.duration_s * pace.rate_hz, np.nan, dtype=np.float32)
    sample_spans = [(onset_s * pace.rate_hz, end_s * pace.rate_hz) for onset_s, end_s in spans]
    in_span = paint_spans(sample_spans, len(effort))
    for values in find_belts(night):
        belt = night.compute_once(Belt, values, pace, rules.baseline_s)
        effort[in_span] = np.fmax(effort[in_span], belt.measure_motion(in_span))
    return effort


def _cut_inside(effort: Floats, onset_s: float, end_s: float, pace: Pace) -> Floats:
    """Belts lead or lag airflow, so the breaths on either side of an apnea reach some way in."""
    onset, end = round(onset_s * pace.rate_hz), round(end_s * pace.rate_hz)
    margin = min(pace.reach + pace.breath_samples // 4, (end - onset - 1) // 2)
    return effort[max(0, onset + margin) : max(0, end - margin)]


def _type_apnea(effort: Floats, limit: float, pace: Pace) -> str:
    """`effort` is that during one apnea. Up to `limit` it counts as absent."""
    ranked = np.sort(effort[np.isfinite(effort)])
    if len(ranked) <= len(effort) / 2:
        return "apnea"
    middle = len(ranked) // 2
    trimmed_samples = min(round(SHORTEST_PART_BREATHS * pace.breath_samples), middle)
    least, most = float(ranked[trimmed_samples]), float(ranked[-1 - trimmed_samples])
    if most <= limit:
        return "central_apnea"
    has_central_part = least <= PLAINLY_ABSENT * limit
    has_obstructed_part = most > max(PLAINLY_PRESENT * limit, MIXED_CONTRAST * least)
    if has_central_part and has_obstructed_part:
        return "mixed_apnea"
    median_effort = ranked[middle]
    if median_effort <= PLAINLY_ABSENT * limit:
        return "central_apnea"
    return "obstructive_apnea"
