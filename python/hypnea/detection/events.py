"""One list of events, from the rules and the networks."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hypnea.arrays import Mask, paint_spans, to_spans
from hypnea.cleaning.oximeter import OXYGEN_LAG_S
from hypnea.cleaning.pipeline import artefact_mask, find_shared_gaps
from hypnea.detection.network_check import SURE_NETWORK, check_with_network
from hypnea.detection.restless import find_held_breaths, find_restless
from hypnea.detection.sleep import find_sleep
from hypnea.detection.timeline import find_middle, paint_events, sort_by_onset
from hypnea.left_out import (
    HELD_BREATH,
    NO_DIP,
    NORMAL_WITHOUT_DIP,
    RESTLESS,
    SEEMED_AWAKE,
    UNCONFIRMED,
    LeftOut,
)
from hypnea.model_names import ECG_AHI, EVENTS, SPO2_AHI
from hypnea.night import LEAST_USABLE_S, Night
from hypnea.recording import FLOW_ROLES
from hypnea.result_parts import Event, Stages
from hypnea.rules import BreathScoring, Desaturation, ScoringRules
from hypnea.rules.desaturations import find_night_dips
from hypnea.rules.scoring import find_flow_loss, score_belts_with_left_out
from hypnea.tasks.task import Readout

# The networks that list events where there is no airflow, the better one first, and the kind of
# study that each makes.
FALLBACK_STUDIES = {SPO2_AHI: "oximeter", ECG_AHI: "ecg"}
# An event inferred from SpO2 is placed only roughly, and this near another it is the same one.
SAME_EVENT_S = 8
# A dip of exactly 3 points may be rounding; one of 5 is not. So confidence is a line in the depth.
DIP_BASE_CONFIDENCE, DIP_CONFIDENCE_PER_POINT = 0.45, 0.11


@dataclass(frozen=True, eq=False)
class Listed:
    """The apneas and hypopneas, and the seconds that were scored by each kind of study."""

    events: list[Event]
    left_out: list[LeftOut]
    studies: dict[str, Mask]


def list_from_fallback(readouts: Mapping[str, Readout], fallback: str | None) -> Listed:
    """With no breathing signals, the events are those of one network, if any ran."""
    if fallback is None:
        return Listed(events=[], left_out=[], studies={})
    readout = readouts[fallback]
    studies = {FALLBACK_STUDIES[fallback]: readout.usable}
    return Listed(list(readout.events), left_out=[], studies=studies)


def list_from_breathing(
    night: Night,
    readouts: Mapping[str, Readout],
    scoring: BreathScoring | None,
    rules: ScoringRules,
    stages: Stages | None,
) -> Listed:
    """Airflow scores what it can, and other sensors the rest. Waking events are then set aside."""
    has_flow = ~find_shared_gaps(night, FLOW_ROLES)
    has_spo2 = ~find_shared_gaps(night, ("spo2",))
    events: list[Event] = []
    left_out: list[LeftOut] = []
    if scoring is not None:
        events, possible = check_with_network(night, scoring, readouts.get(EVENTS), rules)
        left_out = [*possible, *scoring.left_out]
    by_flow = Listed(events, left_out, studies={"polygraph": has_flow & has_spo2})
    listed = _fill_flow_loss(by_flow, night, readouts, rules)
    events = listed.events

    scored = np.any(list(listed.studies.values()), axis=0)
    sleep = find_sleep(stages, events, scored | has_flow)
    flow_alone = _choose_seconds_without_spo2(has_flow & ~has_spo2, scored, events, sleep.asleep)
    # An event's own seconds always count as scored.
    flow_alone |= paint_events(events, night.duration_s) & ~scored

    reasons = dict.fromkeys(find_held_breaths(night, events, sleep, rules), HELD_BREATH)
    reasons |= dict.fromkeys(find_restless(night, events, sleep), RESTLESS)
    set_aside = [LeftOut.from_event(event, reason) for event, reason in reasons.items()]
    return Listed(
        events=[event for event in events if event not in reasons],
        left_out=[*_drop_overlapping(listed.left_out, events, night.duration_s), *set_aside],
        studies={**listed.studies, "airflow": flow_alone},
    )


def _fill_flow_loss(
    by_flow: Listed, night: Night, readouts: Mapping[str, Readout], rules: ScoringRules
) -> Listed:
    """Add the events of the time in which both flow sensors are lost.

    The belts give central apneas, and hypopneas with a dip. The oximetry network adds the events
    that they miss, and the ECG network takes over where SpO2 is lost too.
    """
    unscored = find_flow_loss(night)
    by_belts, pauses = score_belts_with_left_out(night, rules)
    events = _add_where_free(by_flow.events, by_belts, unscored)
    studies = dict(by_flow.studies)
    for name, study in FALLBACK_STUDIES.items():
        if name in readouts:
            studies[study] = unscored & readouts[name].usable
            events = _add_where_free(events, readouts[name].events, studies[study])
            unscored = unscored & ~studies[study]
    return Listed(events, [*by_flow.left_out, *pauses], studies)


def _add_where_free(events: Sequence[Event], others: Iterable[Event], where: Mask) -> list[Event]:
    """Add the `others` whose middle is `where`, and that are not listed already."""
    spans = ((event.onset - SAME_EVENT_S, event.end + SAME_EVENT_S) for event in events)
    taken = paint_spans(spans, len(where))
    new = [
        event
        for event in others
        if where[find_middle(event, len(where))]
        and not taken[int(event.onset) : math.ceil(event.end)].any()
    ]
    return sort_by_onset([*events, *new])


def _choose_seconds_without_spo2(
    flow_alone: Mask, scored: Mask, events: Sequence[Event], asleep: Mask
) -> Mask:
    """Return those of the seconds with airflow and no SpO2 that count as scored.

    Their apneas are listed, but their hypopneas cannot be seen. So they count only as far as they
    do not lower the index: the seconds nearest to those apneas, at the rest of the night's rate.
    If the rest has 10 events an hour, two apneas in an hour with no SpO2 add 12 min.
    """
    scored_s = int(np.count_nonzero(scored & asleep))
    seconds = np.flatnonzero(flow_alone & asleep)
    if scored_s < min(LEAST_USABLE_S, len(seconds)):
        return flow_alone  # Too little else was scored to give a rate.

    credited = np.zeros_like(flow_alone)
    middles = np.array([find_middle(event, len(flow_alone)) for event in events], dtype=np.intp)
    apneas = middles[flow_alone[middles]]
    if len(apneas) == 0:
        return credited
    other_events = len(events) - len(apneas)
    if other_events == 0:
        return flow_alone & asleep

    allowed_s = scored_s * len(apneas) // other_events
    halfway_points = (apneas[:-1] + apneas[1:]) / 2
    nearest_apneas = apneas[np.searchsorted(halfway_points, seconds)]
    nearest_first = np.argsort(np.abs(seconds - nearest_apneas), kind="stable")
    credited[seconds[nearest_first[:allowed_s]]] = True
    return credited


def _drop_overlapping(
    left_out: Iterable[LeftOut], events: Sequence[Event], seconds: int
) -> list[LeftOut]:
    """Keep each that overlaps no event, and none before it in the list."""
    taken = paint_events(events, seconds)
    kept = []
    for one in left_out:
        span = slice(int(one.onset), math.ceil(one.end))
        if not taken[span].any():
            taken[span] = True
            kept.append(one)
    return kept


def weigh_missing_dips(left_out: Iterable[LeftOut], blind: Mask) -> Iterator[LeftOut]:
    """The lack of a dip speaks against an event only where SpO2 could have shown one.

    An event whose dip would have come in the `blind` seconds is `UNCONFIRMED` instead. Elsewhere,
    one that is normal without a dip is dropped.
    """
    for one in left_out:
        lacks_dip = one.reason in (NO_DIP, NORMAL_WITHOUT_DIP)
        if lacks_dip and blind[int(one.end) : int(one.end) + OXYGEN_LAG_S].any():
            yield replace(one, reason=UNCONFIRMED)
        elif one.reason != NORMAL_WITHOUT_DIP:
            yield one


def add_desaturations_and_artefacts(
    night: Night, network: Readout | None, events: list[Event], left_out: Iterable[LeftOut]
) -> list[Event]:
    """Return the night's whole list, in order. A dip stays even if its event was set aside."""
    desaturations = [_to_event(dip) for dip in find_night_dips(night)]
    seemed_awake = [one.event for one in left_out if one.reason in SEEMED_AWAKE]
    artefacts = _list_artefacts(night, network, events + seemed_awake)
    return sort_by_onset(events + desaturations + artefacts)


def _to_event(dip: Desaturation) -> Event:
    confidence = min(1.0, DIP_BASE_CONFIDENCE + DIP_CONFIDENCE_PER_POINT * dip.depth)
    return Event("desaturation", dip.onset, dip.duration, round(confidence, 2))


def _list_artefacts(
    night: Night, network: Readout | None, respiratory: Iterable[Event]
) -> list[Event]:
    """Unusable signal is certain. The network adds movement outside the `respiratory` events."""
    confidence = artefact_mask(night).astype(np.float32)
    taken = paint_events(respiratory, night.duration_s)
    network_events = () if network is None else network.events
    for event in network_events:
        if event.kind == "artefact" and event.confidence >= SURE_NETWORK:
            span = slice(int(event.onset), int(event.end))
            by_network = np.where(taken[span], 0, event.confidence)
            confidence[span] = np.maximum(confidence[span], by_network)

    artefacts = []
    for start, stop in to_spans(confidence > 0):
        highest = float(confidence[int(start) : int(stop)].max())
        artefacts.append(Event("artefact", start, stop - start, round(highest, 3)))
    return artefacts
