"""Check the rules' apneas and hypopneas against the `events` network.

Every event of the rules is kept, but the network adjusts its confidence. A low one sends the event
to review, and in restless breathing it can get the event set aside. The network also adds the
events that it is sure of.
"""

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import replace

from hypnea.arrays import Floats, paint_spans
from hypnea.cleaning.breathing import LONGEST_APNEA_S
from hypnea.detection.timeline import select_respiratory, sort_by_onset
from hypnea.left_out import NETWORK_ALONE, LeftOut
from hypnea.night import Night
from hypnea.result_parts import APNEA_KINDS, POSSIBLE, Event
from hypnea.rules import BreathScoring, ScoringRules, type_apneas
from hypnea.rules.desaturations import brings_dip, find_night_dips
from hypnea.tasks.task import Readout

SURE_NETWORK = 0.6  # The confidence that the network needs when the rules do not back it.
# Where the rules would need a desaturation, the network's event needs a fall of so many points.
# Laboratories score many hypopneas by their arousal, and those often have such a fall.
NETWORK_DIP = 2.0
TIMING_ERROR_S = 1  # The network times an event only to the second.
RULES_WEIGHT = 0.5  # The rules' confidence is a margin, not a probability, so it counts for half.


def check_with_network(
    night: Night, scoring: BreathScoring, network: Readout | None, rules: ScoringRules
) -> tuple[list[Event], list[LeftOut]]:
    """Return the events that count, and the network's hypopneas that are only possible."""
    # The network learnt the standard rules, so it has no say under other ones.
    if not rules.are_standard or network is None or network.likelihood is None:
        return list(scoring.events), []
    backing, unmatched = _match(scoring.events, select_respiratory(network.events))
    sure = _type_by_belts(_select_sure(unmatched, night, scoring, rules), night, rules)
    events, possible = _confirm_by_dips(sure, night, rules)
    for event in scoring.events:
        if event in backing:
            events.append(_combine_confidences(event, backing[event]))
        else:
            events.append(_average_with_likelihood(event, network.likelihood))
    return sort_by_onset(events), possible


def _match(
    by_rules: Sequence[Event], by_network: Sequence[Event]
) -> tuple[dict[Event, float], list[Event]]:
    """Return the network's confidence in each rules' event that it found too, and its others."""
    ends = [event.end for event in by_rules]
    backing: dict[Event, float] = {}
    unmatched = []
    for event in by_network:
        first = stop = bisect_right(ends, event.onset)
        while stop < len(by_rules) and by_rules[stop].onset < event.end:
            stop += 1
        overlapping = by_rules[first:stop]
        for twin in overlapping:
            backing[twin] = max(backing.get(twin, 0), event.confidence)
        if not overlapping:
            unmatched.append(event)
    return backing, unmatched


def _select_sure(
    events: Sequence[Event], night: Night, scoring: BreathScoring, rules: ScoringRules
) -> list[Event]:
    """Keep the confident events of a possible length, unless the rules saw mouth breathing."""
    by_mouth = paint_spans(scoring.mouth_breathing, night.duration_s)
    shortest_s = rules.adult_shortest_s - TIMING_ERROR_S if night.is_adult else 0
    return [
        event
        for event in events
        if event.confidence >= SURE_NETWORK
        and shortest_s <= event.duration <= LONGEST_APNEA_S
        and not by_mouth[int(event.onset) : int(event.end)].any()
    ]


def _type_by_belts(events: Sequence[Event], night: Night, rules: ScoringRules) -> list[Event]:
    """The belts type an apnea, whatever the network guesses."""
    typed = [event for event in events if event.kind == "hypopnea"]
    apneas = [event for event in events if event.kind in APNEA_KINDS]
    kinds = type_apneas(night, [(event.onset, event.end) for event in apneas], rules)
    for event, kind in zip(apneas, kinds, strict=True):
        if kind == "central_apnea" and event.kind != "central_apnea":
            continue  # The rules saw such a pause, and found that it does not count.
        typed.append(replace(event, kind=kind))
    return typed


def _confirm_by_dips(
    events: Sequence[Event], night: Night, rules: ScoringRules
) -> tuple[list[Event], list[LeftOut]]:
    """Return the events that have any dip that they need, and the hypopneas that lack theirs."""
    if not events:
        return [], []
    dips = find_night_dips(night, NETWORK_DIP)
    confirmed, possible = [], []
    for event in events:
        if not _needs_dip(event, night, rules) or brings_dip(event, dips, rules.desaturation_lag_s):
            confirmed.append(event)
        elif event.kind == "hypopnea":
            possible.append(LeftOut.from_event(replace(event, kind=POSSIBLE), NETWORK_ALONE))
    return confirmed, possible


def _needs_dip(event: Event, night: Night, rules: ScoringRules) -> bool:
    """A hypopnea does, and so does a child's brief central pause."""
    if event.kind == "central_apnea":
        return not night.is_adult and event.duration < rules.central_alone_s
    return event.kind == "hypopnea"


def _combine_confidences(event: Event, by_network: float) -> Event:
    """An event that both found is false only if both are wrong."""
    doubt = (1 - by_network) * (1 - RULES_WEIGHT * event.confidence)
    return replace(event, confidence=round(1 - doubt, 3))


def _average_with_likelihood(event: Event, likelihood: Floats) -> Event:
    """The network listed no event here, but may have thought one more or less likely."""
    by_network = float(likelihood[int(event.onset) : int(event.end) + 1].mean())
    return replace(event, confidence=round((by_network + event.confidence) / 2, 3))
