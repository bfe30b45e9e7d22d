"""Type an apnea by the effort that the belts show during it."""

from collections.abc import Iterable, Sequence

import numpy as np

from hypnea import dsp
from hypnea.arrays import Floats, paint_spans
from hypnea.night import Night
from hypnea.recording import BELT_ROLES
from hypnea.rules.breaths import Belt, Pace, measure_pace
from hypnea.rules.criteria import DEFAULT_RULES, ScoringRules

# Between back-to-back events the only full breaths are gasps, up to this many times a quiet breath.
GASP_SIZE = 3.0
NEIGHBOURHOOD_S = 150  # Events this near, either way, spoil the breaths of a baseline.
CROWDED_SHARES = (0.15, 0.4)
STILL_PART = 0.6  # Of the limit for effort: the pause in a mixed apnea is plainly one.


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
    reduced = paint_spans([*spans, *falls], night.duration_s).astype(np.float32)
    crowding = dsp.moving_mean(reduced, NEIGHBOURHOOD_S, NEIGHBOURHOOD_S)
    effort = np.full(night.duration_s * pace.rate, np.nan, dtype=np.float32)
    where = paint_spans(((onset * pace.rate, end * pace.rate) for onset, end in spans), len(effort))
    # The livelier belt decides. The two are never summed, as their polarity is unknown.
    for values in find_belts(night):
        belt = night.compute_once(Belt, values, pace, rules.baseline_s)
        effort[where] = np.fmax(effort[where], belt.measure_motion(where))
    kinds = []
    for onset, end in spans:
        # An event does not crowd itself.
        share = crowding[min(int(onset), len(crowding) - 1)] - (end - onset) / (2 * NEIGHBOURHOOD_S)
        gasp = float(np.interp(share, CROWDED_SHARES, (1, GASP_SIZE)))
        kinds.append(_judge(effort, pace, onset, end, (1 - rules.effort_fall) / gasp))
    return kinds


def _judge(effort: Floats, pace: Pace, onset_s: float, end_s: float, limit: float) -> str:
    onset, end = round(onset_s * pace.rate), round(end_s * pace.rate)
    # Belts lead or lag airflow, so the breaths on either side reach some way in.
    inset = min(pace.reach + pace.breath // 4, (end - onset - 1) // 2)
    during = effort[max(0, onset + inset) : max(0, end - inset)]
    seen = during[np.isfinite(during)]
    if 2 * len(seen) <= len(during):
        return "apnea"
    ranked = np.sort(seen)
    # A part is most of a breath of windows, each of them a breath long. A jerk is briefer.
    part = min(round(0.75 * pace.breath), len(ranked) // 2)
    least, most = float(ranked[part]), float(ranked[-1 - part])
    if most <= limit:
        return "central_apnea"
    if least <= STILL_PART * limit and most > max(1.5 * limit, 3 * least):
        return "mixed_apnea"
    return (
        "central_apnea" if ranked[len(ranked) // 2] <= STILL_PART * limit else "obstructive_apnea"
    )
