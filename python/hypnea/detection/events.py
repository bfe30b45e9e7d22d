"""One list of events, from the rules and the networks."""

from bisect import bisect_right
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from hypnea.arrays import Mask, paint_spans, to_spans
from hypnea.cleaning.breathing import LONGEST_APNEA_S
from hypnea.cleaning.pipeline import artefact_mask, find_shared_gaps
from hypnea.detection.timeline import find_asleep, find_middle, select_respiratory
from hypnea.findings import APNEA_KINDS, Event, Stages
from hypnea.model_names import ECG_AHI, EVENTS, SPO2_AHI
from hypnea.night import LEAST_USABLE_S, Night
from hypnea.recording import FLOW_ROLES
from hypnea.rules import BreathScoring, Desaturation, ScoringRules, score_belts, type_apneas
from hypnea.rules.scoring import find_flow_loss
from hypnea.tasks.task import Readout

# The networks that list events where there is no airflow, and the kind of study that each makes.
STAND_INS = {SPO2_AHI: "oximeter", ECG_AHI: "ecg"}
NETWORK_ALONE = 0.6  # The confidence that the network needs when the rules do not back it.
# An event inferred from SpO2 is placed only roughly, and this near another it is the same one.
SAME_EVENT_S = 8


def list_from_breathing(
    night: Night,
    readouts: Mapping[str, Readout],
    scoring: BreathScoring | None,
    rules: ScoringRules,
    stages: Stages | None,
) -> tuple[list[Event], dict[str, Mask]]:
    """Return the events, and the seconds that were scored by each kind of study.

    Airflow scores what it can. Then come the belts, the oximeter and the ECG.
    """
    flow, spo2 = ~find_shared_gaps(night, FLOW_ROLES), ~find_shared_gaps(night, ("spo2",))
    studies, lost = {"polygraph": flow & spo2}, find_flow_loss(night)
    events = _merge_with_network(night, scoring, readouts.get(EVENTS), rules) if scoring else []
    events = _add_where_free(events, score_belts(night, rules), lost)
    for name, study in STAND_INS.items():
        if name in readouts:
            studies[study] = lost & readouts[name].usable
            events = _add_where_free(events, readouts[name].events, studies[study])
            lost &= ~studies[study]
    seen, asleep = np.any([*studies.values()], axis=0), find_asleep(stages, events, len(flow))
    studies["airflow"] = _credit_unconfirmed(flow & ~spo2, seen, events, asleep)
    studies["airflow"] |= paint_spans(((e.onset, e.end) for e in events), len(flow)) & ~seen
    return events, studies


def _credit_unconfirmed(blind: Mask, seen: Mask, events: Sequence[Event], asleep: Mask) -> Mask:
    """Return those of the `blind` seconds, with airflow and no SpO2, that count as scored.

    Their apneas are listed, but their hypopneas cannot be seen. So they count only as far as they
    do not lower the index: the seconds nearest to those apneas, at the rest of the night's rate.
    """
    seen_s = int(np.count_nonzero(seen & asleep))
    if seen_s < min(LEAST_USABLE_S, int(np.sum(blind & asleep))):
        return blind
    middles = np.array([find_middle(event, len(blind)) for event in events], dtype=np.intp)
    unconfirmed, credited = middles[blind[middles]], np.zeros_like(blind)
    if len(unconfirmed):
        allowed_s = seen_s * len(unconfirmed) / max(len(middles) - len(unconfirmed), 1e-9)
        seconds = np.flatnonzero(blind & asleep)
        nearest = np.searchsorted((unconfirmed[:-1] + unconfirmed[1:]) / 2, seconds)
        order = np.argsort(np.abs(seconds - unconfirmed[nearest]), kind="stable")
        credited[seconds[order[: int(min(allowed_s, len(seconds)))]]] = True
    return credited


def _merge_with_network(
    night: Night, scoring: BreathScoring, network: Readout | None, rules: ScoringRules
) -> list[Event]:
    """Keep every event of the rules, and add those that the network is sure of.

    A network that is unsure on a sensor it has never seen lowers an event's confidence, and so
    sends it to review, but cannot remove it.
    """
    # The network learnt the standard rules, so it has no say under other ones.
    if not rules.are_standard or network is None or network.likelihood is None:
        return list(scoring.events)
    ends = [event.end for event in scoring.events]
    by_mouth = paint_spans(scoring.mouth_breathing, night.duration_s)
    backing: dict[Event, float] = {}
    extra = []
    # The network times an event to the second.
    shortest_s = rules.adult_shortest_s - 1 if night.is_adult else 0
    for event in select_respiratory(network.events):
        twins = _overlapping(scoring.events, ends, event)
        backing |= {twin: max(backing.get(twin, 0), event.confidence) for twin in twins}
        is_free = not twins and not by_mouth[int(event.onset) : int(event.end)].any()
        is_timely = shortest_s <= event.duration <= LONGEST_APNEA_S
        if is_free and is_timely and event.confidence >= NETWORK_ALONE:
            extra.append(event)
    merged = _limit_to_sensors(extra, night, rules)
    for event in scoring.events:
        if event in backing:
            merged.append(_backed(event, backing[event]))
        else:
            support = float(network.likelihood[int(event.onset) : int(event.end) + 1].mean())
            merged.append(replace(event, confidence=round((support + event.confidence) / 2, 3)))
    return sorted(merged, key=lambda event: event.onset)


def _overlapping(events: Sequence[Event], ends: Sequence[float], other: Event) -> list[Event]:
    first = last = bisect_right(ends, other.onset)
    while last < len(events) and events[last].onset < other.end:
        last += 1
    return list(events[first:last])


def _backed(event: Event, by_network: float) -> Event:
    """The rules' confidence is a margin, not a probability, so it counts for half."""
    doubt = (1 - by_network) * (1 - event.confidence / 2)
    return replace(event, confidence=round(1 - doubt, 3))


def _limit_to_sensors(events: Sequence[Event], night: Night, rules: ScoringRules) -> list[Event]:
    """A hypopnea needs SpO2, and the belts type an apnea, whatever the network guesses."""
    limited = [event for event in events if event.kind == "hypopnea" and night.spo2 is not None]
    apneas = [event for event in events if event.kind in APNEA_KINDS]
    kinds = type_apneas(night, [(event.onset, event.end) for event in apneas], rules)
    for event, kind in zip(apneas, kinds, strict=True):
        # The rules saw such a pause, and found that it does not count.
        if kind != "central_apnea" or event.kind == kind:
            limited.append(replace(event, kind=kind))
    return limited


def _add_where_free(events: Sequence[Event], others: Iterable[Event], where: Mask) -> list[Event]:
    """Add the `others` whose middle is `where`, and that are not listed already."""
    spans = ((event.onset - SAME_EVENT_S, event.end + SAME_EVENT_S) for event in events)
    taken = paint_spans(spans, len(where))
    spare = [
        event
        for event in others
        if where[find_middle(event, len(where))]
        and not taken[int(event.onset) : int(np.ceil(event.end))].any()
    ]
    return sorted([*events, *spare], key=lambda event: event.onset)


def list_possible(
    scoring: BreathScoring | None, events: Sequence[Event], seconds: int
) -> list[Event]:
    """The rules' possible events, but for those that a network has listed or found disturbed."""
    listed = select_respiratory(events)
    ends = [event.end for event in listed]
    disturbed = paint_spans(((e.onset, e.end) for e in events if e.kind == "artefact"), seconds)
    return [
        event
        for event in (scoring.possible if scoring else ())
        if not (disturbed[find_middle(event, seconds)] or _overlapping(listed, ends, event))
    ]


def list_desaturations(dips: Iterable[Desaturation]) -> list[Event]:
    """A dip of exactly 3 points may be rounding; one of 5 is not."""
    return [
        Event("desaturation", dip.onset, dip.duration, round(min(1.0, 0.45 + 0.11 * dip.depth), 2))
        for dip in dips
    ]


def list_artefacts(
    night: Night, network: Readout | None, respiratory: Iterable[Event]
) -> list[Event]:
    """Unusable signal is certain. The network adds movement that the rules let through."""
    confidence = artefact_mask(night).astype(np.float32)
    taken = paint_spans(((event.onset, event.end) for event in respiratory), night.duration_s)
    for event in network.events if network else ():
        span = slice(int(event.onset), int(event.end))
        if event.kind == "artefact" and event.confidence >= NETWORK_ALONE:
            confidence[span] = np.maximum(confidence[span], event.confidence * ~taken[span])
    return [
        Event("artefact", a, b - a, round(float(confidence[int(a) : int(b)].max()), 3))
        for a, b in to_spans(confidence > 0)
    ]
