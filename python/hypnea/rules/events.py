"""From measured airflow to a list of events: find, type, pair with dips, and judge."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from hypnea.arrays import Mask, paint_spans
from hypnea.left_out import NORMAL_WITHOUT_DIP, LeftOut
from hypnea.result_parts import Event
from hypnea.rules.confirmation import pair_with_desaturations
from hypnea.rules.desaturations import Desaturation
from hypnea.rules.effort import type_at_pace
from hypnea.rules.judge import Judge
from hypnea.rules.reductions import Reduction, find_falls, find_pauses

# Falls are looked for this much further from a dip than the two could be paired.
DIP_MARGIN_S = 10


@dataclass(frozen=True)
class FoundEvents:
    """What the rules found in one stretch of breathing.

    events: those that count, in order.
    left_out: those that do not.
    central_pauses: every pause with no effort, even one too brief for an event.
    explained: the seconds of all those, and of each fall that has a dip.
    """

    events: tuple[Event, ...]
    left_out: tuple[LeftOut, ...]
    central_pauses: tuple[Reduction, ...]
    explained: Mask


def find_events(judge: Judge, dips: Sequence[Desaturation]) -> FoundEvents:
    falls = _find_falls_near_dips(judge, dips)
    pause_kinds = _find_and_type_pauses(judge, falls)
    kinds = _choose_candidates(judge, pause_kinds, falls)
    candidates = sorted(kinds, key=lambda span: span.onset)
    dips_by_index = pair_with_desaturations(candidates, dips, judge.rules.desaturation_lag_s)
    dip_by_span = {candidates[index]: dip for index, dip in dips_by_index.items()}
    events, left_out = _judge_in_order(judge, candidates, kinds, dip_by_span)

    central_pauses = tuple(pause for pause, kind in pause_kinds.items() if kind == "central_apnea")
    explained = _list_spans([*events, *left_out, *central_pauses, *dip_by_span])
    return FoundEvents(
        events, left_out, central_pauses, paint_spans(explained, judge.night.duration_s)
    )


def _find_falls_near_dips(judge: Judge, dips: Sequence[Desaturation]) -> list[Reduction]:
    lag_s = judge.rules.desaturation_lag_s
    spans = [(dip.onset - lag_s - DIP_MARGIN_S, dip.nadir_time + DIP_MARGIN_S) for dip in dips]
    near_dip = paint_spans(spans, judge.night.duration_s)
    return list(find_falls(judge.flow, judge.pace, judge.rules, wanted=near_dip))


def _find_and_type_pauses(judge: Judge, falls: Sequence[Reduction]) -> dict[Reduction, str]:
    pauses = list(find_pauses(judge.flow, judge.pace, judge.rules))
    kinds = type_at_pace(
        judge.night, _list_spans(pauses), judge.pace, judge.rules, _list_spans(falls)
    )
    return dict(zip(pauses, kinds, strict=True))


def _choose_candidates(
    judge: Judge, pause_kinds: Mapping[Reduction, str], falls: Sequence[Reduction]
) -> dict[Reduction, str]:
    """Return the kind of each span that is long enough. A fall around an apnea is no hypopnea."""
    kinds = {
        pause: kind for pause, kind in pause_kinds.items() if judge.is_as_long_as_an_apnea(pause)
    }
    in_apnea = paint_spans(_list_spans(kinds), judge.night.duration_s)
    for fall in falls:
        holds_apnea = in_apnea[math.ceil(fall.onset) : int(fall.end)].any()
        if not holds_apnea and judge.is_as_long_as_a_hypopnea(fall):
            kinds[fall] = "hypopnea"
    return kinds


def _judge_in_order(
    judge: Judge,
    candidates: Sequence[Reduction],
    kinds: Mapping[Reduction, str],
    dip_by_span: Mapping[Reduction, Desaturation],
) -> tuple[tuple[Event, ...], tuple[LeftOut, ...]]:
    """Return the events that count, trimmed so that none overlap, and those that are left out."""
    events, left_out = [], []
    last_end_s = 0.0
    for span in candidates:
        decision = judge.decide(span, kinds[span], dip_by_span.get(span))
        onset_s = max(span.onset, last_end_s)
        if span.end <= onset_s or decision.confidence < judge.rules.least_confidence:
            continue
        if decision.kind == "hypopnea" and decision.reason_left_out == NORMAL_WITHOUT_DIP:
            continue  # `find_falls_without_dip` lists these, whether or not a dip is near.
        event = Event(decision.kind, onset_s, span.end - onset_s, decision.confidence)
        if decision.reason_left_out:
            left_out.append(LeftOut.from_event(event, decision.reason_left_out))
        else:
            events.append(event)
            last_end_s = event.end
    return tuple(events), tuple(left_out)


def _list_spans(found: Iterable[Reduction | Event | LeftOut]) -> list[tuple[float, float]]:
    return [(one.onset, one.end) for one in found]
