"""One list of events, from the rules and the networks."""

import math
from bisect import bisect_right
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hypnea.arrays import Mask, paint_spans, to_spans
from hypnea.cleaning.breathing import LONGEST_APNEA_S
from hypnea.cleaning.oximeter import OXYGEN_LAG_S
from hypnea.cleaning.pipeline import artefact_mask, find_shared_gaps
from hypnea.detection.restless import find_held_breaths, find_restless
from hypnea.detection.sleep import find_sleep
from hypnea.detection.timeline import find_middle, select_respiratory
from hypnea.left_out import (
    HELD_BREATH,
    NETWORK_ALONE,
    NO_DIP,
    NORMAL_WITHOUT_DIP,
    RESTLESS,
    UNCONFIRMED,
    LeftOut,
)
from hypnea.model_names import ECG_AHI, EVENTS, SPO2_AHI
from hypnea.night import LEAST_USABLE_S, Night
from hypnea.recording import FLOW_ROLES
from hypnea.result_parts import APNEA_KINDS, POSSIBLE, Event, Stages
from hypnea.rules import BreathScoring, Desaturation, ScoringRules, type_apneas
from hypnea.rules.desaturations import brings_dip, find_night_dips
from hypnea.rules.scoring import find_flow_loss, score_belts_and_account
from hypnea.tasks.task import Readout

# The networks that list events where there is no airflow, and the kind of study that each makes.
STAND_INS = {SPO2_AHI: "oximeter", ECG_AHI: "ecg"}
SURE_NETWORK = 0.6  # The confidence that the network needs when the rules do not back it.
# In points. Laboratories score many hypopneas by their arousal, and those often have such a fall.
NETWORK_DIP = 2.0
# An event inferred from SpO2 is placed only roughly, and this near another it is the same one.
SAME_EVENT_S = 8


@dataclass(frozen=True, eq=False)
class Listed:
    """The apneas and hypopneas, and the seconds that were scored by each kind of study."""

    events: list[Event]
    left_out: list[LeftOut]
    studies: dict[str, Mask]


def list_from_breathing(
    night: Night,
    readouts: Mapping[str, Readout],
    scoring: BreathScoring | None,
    rules: ScoringRules,
    stages: Stages | None,
) -> Listed:
    """Airflow scores what it can. Then come the belts, the oximeter and the ECG."""
    flow, spo2 = ~find_shared_gaps(night, FLOW_ROLES), ~find_shared_gaps(night, ("spo2",))
    studies, lost = {"polygraph": flow & spo2}, find_flow_loss(night)
    events: list[Event] = []
    left_out: list[LeftOut] = []
    if scoring:
        events, left_out = _merge_with_network(night, scoring, readouts.get(EVENTS), rules)
        left_out += scoring.left_out
    from_belts, pauses = score_belts_and_account(night, rules)
    events = _add_where_free(events, from_belts, lost)
    left_out += pauses
    for name, study in STAND_INS.items():
        if name in readouts:
            studies[study] = lost & readouts[name].usable
            events = _add_where_free(events, readouts[name].events, studies[study])
            lost &= ~studies[study]
    seen = np.any([*studies.values()], axis=0)
    sleep = find_sleep(stages, events, seen | flow)
    studies["airflow"] = _credit_unconfirmed(flow & ~spo2, seen, events, sleep.asleep)
    studies["airflow"] |= paint_spans(((e.onset, e.end) for e in events), len(flow)) & ~seen

    awake = dict.fromkeys(find_held_breaths(night, events, sleep, rules), HELD_BREATH)
    awake |= dict.fromkeys(find_restless(night, events, sleep), RESTLESS)
    left_out = _drop_repeats(left_out, events, len(flow))
    left_out += [LeftOut.from_event(event, reason) for event, reason in awake.items()]
    return Listed([event for event in events if event not in awake], left_out, studies)


def _drop_repeats(
    left_out: Iterable[LeftOut], events: Sequence[Event], seconds: int
) -> list[LeftOut]:
    """Keep each that overlaps no event, and none before it in the list."""
    taken, kept = paint_spans(((event.onset, event.end) for event in events), seconds), []
    for one in left_out:
        span = slice(int(one.onset), math.ceil(one.end))
        if not taken[span].any():
            taken[span] = True
            kept.append(one)
    return kept


def weigh_missing_dips(left_out: Iterable[LeftOut], unwatched: Mask) -> Iterator[LeftOut]:
    """The lack of a dip speaks against an event only where SpO2 was there to show one."""
    for one in left_out:
        lacks_dip = one.reason in (NO_DIP, NORMAL_WITHOUT_DIP)
        if lacks_dip and unwatched[int(one.end) : int(one.end) + OXYGEN_LAG_S].any():
            yield replace(one, reason=UNCONFIRMED)
        elif one.reason != NORMAL_WITHOUT_DIP:
            yield one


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
) -> tuple[list[Event], list[LeftOut]]:
    """Keep every event of the rules, and add those that the network is sure of.

    Where the network is unsure, it lowers an event's confidence. That sends the event to review,
    and in restless breathing it can get the event set aside.
    """
    # The network learnt the standard rules, so it has no say under other ones.
    if not rules.are_standard or network is None or network.likelihood is None:
        return list(scoring.events), []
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
        if is_free and is_timely and event.confidence >= SURE_NETWORK:
            extra.append(event)
    merged, left_out = [], []
    dips = find_night_dips(night, NETWORK_DIP) if extra else []
    for event in _type_by_belts(extra, night, rules):
        if not _lacks_its_dip(event, dips, night, rules):
            merged.append(event)
        elif event.kind == "hypopnea":
            left_out.append(LeftOut.from_event(replace(event, kind=POSSIBLE), NETWORK_ALONE))
    for event in scoring.events:
        if event in backing:
            merged.append(_backed(event, backing[event]))
        else:
            support = float(network.likelihood[int(event.onset) : int(event.end) + 1].mean())
            merged.append(replace(event, confidence=round((support + event.confidence) / 2, 3)))
    return sorted(merged, key=lambda event: event.onset), left_out


def _overlapping(events: Sequence[Event], ends: Sequence[float], other: Event) -> list[Event]:
    first = last = bisect_right(ends, other.onset)
    while last < len(events) and events[last].onset < other.end:
        last += 1
    return list(events[first:last])


def _backed(event: Event, by_network: float) -> Event:
    """The rules' confidence is a margin, not a probability, so it counts for half."""
    doubt = (1 - by_network) * (1 - event.confidence / 2)
    return replace(event, confidence=round(1 - doubt, 3))


def _lacks_its_dip(
    event: Event, dips: Sequence[Desaturation], night: Night, rules: ScoringRules
) -> bool:
    """Where the rules would need a desaturation, the network's events need a fall in SpO2."""
    is_brief_pause = event.kind == "central_apnea" and event.duration < rules.central_alone_s
    if event.kind != "hypopnea" and (night.is_adult or not is_brief_pause):
        return False
    return not brings_dip(event, dips, rules.desaturation_lag_s)


def _type_by_belts(events: Sequence[Event], night: Night, rules: ScoringRules) -> list[Event]:
    """The belts type an apnea, whatever the network guesses."""
    limited = [event for event in events if event.kind == "hypopnea"]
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
        if event.kind == "artefact" and event.confidence >= SURE_NETWORK:
            confidence[span] = np.maximum(confidence[span], event.confidence * ~taken[span])
    return [
        Event("artefact", a, b - a, round(float(confidence[int(a) : int(b)].max()), 3))
        for a, b in to_spans(confidence > 0)
    ]
