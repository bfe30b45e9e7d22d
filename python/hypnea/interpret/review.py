"""The spans that a clinician should look at, and in what order."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from hypnea.arrays import Floats
from hypnea.cleaning.oximeter import OXYGEN_LAG_S
from hypnea.detection.questions import is_unsure
from hypnea.detection.timeline import select_respiratory
from hypnea.interpret import wording
from hypnea.left_out import LeftOut
from hypnea.messages import Message, as_message
from hypnea.result import Result
from hypnea.result_parts import SAME_S, SET_ASIDE, Event, ReviewItem

LEFT_OUT_CODES = ("events_set_aside", "left_out")
# What a verdict on an item could change, the most serious first.
COULD_CHANGE_ORDER = ("alert", "band", None)
GROUP_S = 600  # Neighbours within this long make one item.
MOST_EVENT_GROUPS = 10  # Of items for uncertain events, and of those for set-aside ones.
MOST_REPEATS = 4  # Of items with the same reason.

Spanning = TypeVar("Spanning", Event, LeftOut, ReviewItem)


def rank_review(
    result: Result, spo2: Floats, items: Sequence[ReviewItem]
) -> tuple[ReviewItem, ...]:
    """Add the uncertain events to the `items`, join repeats, and order the queue."""
    uncertain = _ask_about_uncertain_events(result, spo2, items)
    weighed = weigh_review(result, [*uncertain, *items])
    return tuple(sorted(_join_repeats(weighed), key=_place_in_queue))


def _ask_about_uncertain_events(
    result: Result, spo2: Floats, other_items: Sequence[ReviewItem]
) -> list[ReviewItem]:
    already_asked = []
    for item in other_items:
        if item.kind == "apnea":
            already_asked += find_events(item, result.events)
    events = [event for event in result.events if is_unsure(event) and event not in already_asked]
    return [
        make_item_for(group, wording.events_uncertain(group, _find_nadir(spo2, group)), "events")
        for group in group_neighbours(events, MOST_EVENT_GROUPS)
    ]


def _find_nadir(spo2: Floats, events: Sequence[Event]) -> float | None:
    """The lowest SpO2 during the events or just after them, if there is any reading."""
    nadir = math.inf
    for event in events:
        readings = spo2[int(event.onset) : math.ceil(event.end + OXYGEN_LAG_S) + 1]
        nadir = float(np.fmin.reduce(readings, initial=nadir))
    return nadir if math.isfinite(nadir) else None


def _join_repeats(items: Sequence[ReviewItem]) -> list[ReviewItem]:
    """Groups of events stay as they are, as do a reason's first few that could change something."""
    queue: list[ReviewItem] = []
    repeats = defaultdict(list)
    for item in items:
        is_among_first = sum(other.reason == item.reason for other in queue) < MOST_REPEATS
        if item.kind in ("events", SET_ASIDE) or (item.could_change and is_among_first):
            queue.append(item)
        else:
            repeats[item.reason, item.could_change].append(item)
    for alike in repeats.values():
        queue += [_join(group) for group in group_neighbours(alike, MOST_REPEATS)]
    return queue


def _join(alike: Sequence[ReviewItem]) -> ReviewItem:
    first = alike[0]
    if len(alike) == 1:
        return first
    reason = wording.repeat(as_message(first.reason), len(alike))
    return replace(make_item_for(alike, reason, "other"), could_change=first.could_change)


def _place_in_queue(item: ReviewItem) -> tuple[float, ...]:
    """What is only to be seen follows what is to be decided, and failed sensors come last."""
    is_only_to_be_seen = item.kind == "other"
    is_failed_sensor = item.code == "sensor_failed_here"
    priority = COULD_CHANGE_ORDER.index(item.could_change)
    return priority, is_only_to_be_seen, is_failed_sensor, item.confidence, item.onset


def weigh_review(result: Result, items: Sequence[ReviewItem]) -> tuple[ReviewItem, ...]:
    """Say of each item whether its verdict could change an alert or a band, and put those first."""
    removable = [find_events(item, result.events) for item in items]
    decisive = _find_decisive(result, items, removable)
    weighed = []
    for index, item in enumerate(items):
        could_change = _find_could_change(
            result, item, removable[index], is_decisive=index in decisive
        )
        weighed.append(replace(item, could_change=could_change))
    return tuple(sorted(weighed, key=_place_in_queue))


def _find_could_change(
    result: Result, item: ReviewItem, removable: Sequence[Event], *, is_decisive: bool
) -> str | None:
    if item.code in LEFT_OUT_CODES and (item.could_change or not is_decisive):
        return item.could_change  # `left_out_review` has weighed it.
    if item.kind in ("dip", "apnea"):
        return "alert" if result.alerts else None
    if is_decisive:
        return "band"
    if item.kind == "other":  # It may stand for several that were weighed singly.
        return item.could_change
    has_central_alert = any(alert.kind == "central_predominant" for alert in result.alerts)
    has_central_apnea = any(event.kind == "central_apnea" for event in removable)
    return "alert" if has_central_alert and has_central_apnea else None


def _find_decisive(
    result: Result, items: Sequence[ReviewItem], removable: Sequence[Sequence[Event]]
) -> set[int]:
    """Return the indices of the items that could carry either AHI over the edge of its band.

    An item's gains and losses are the confidences of the events that it could add and remove.
    """
    decisive = set()
    gains = [[item.confidence] * _count_addable(item, result) for item in items]
    if result.ahi is not None:
        losses = [[event.confidence for event in events] for events in removable]
        decisive |= _find_crossing(result, result.ahi, gains, losses)
    if result.obstructive is not None:
        losses = [
            [event.confidence for event in events if event.kind != "central_apnea"]
            for events in removable
        ]
        decisive |= _find_crossing(result, result.obstructive.ahi, gains, losses)
    return decisive


def _count_addable(item: ReviewItem, result: Result) -> int:
    return 1 if item.kind == "missed" else len(find_set_aside(item, result))


def _find_crossing(
    result: Result, ahi: float, gains: Sequence[Sequence[float]], losses: Sequence[Sequence[float]]
) -> set[int]:
    if result.basis is None or result.basis.edges is None:
        return set()
    crossing = set()
    if below := [edge for edge in result.basis.edges if edge <= ahi]:
        events_to_lose = math.floor((ahi - max(below)) * result.scored_hours) + 1
        crossing |= _find_enough(losses, events_to_lose)
    if above := [edge for edge in result.basis.edges if edge > ahi]:
        events_to_gain = math.ceil((min(above) - ahi) * result.scored_hours)
        crossing |= _find_enough(gains, events_to_gain)
    return crossing


def _find_enough(confidences_by_item: Sequence[Sequence[float]], needed: int) -> set[int]:
    """Choose each item that holds `needed` events, and the most doubtful that do so together."""
    events = [len(confidences) for confidences in confidences_by_item]
    if sum(events) < needed:
        return set()
    doubts = [sum(1 - one for one in confidences) for confidences in confidences_by_item]
    chosen = set()
    reached = 0
    for index in sorted(range(len(doubts)), key=lambda index: doubts[index], reverse=True):
        if events[index] > 0 and (reached < needed or events[index] >= needed):
            chosen.add(index)
        reached += events[index]
    return chosen


def find_events(item: ReviewItem, events: Iterable[Event]) -> list[Event]:
    """Return the events that rejecting `item` removes."""
    if item.kind in ("dip", "missed", SET_ASIDE):
        return []
    inside = select_respiratory(_select_inside(item, events))
    if item.kind == "events":
        return [event for event in inside if is_unsure(event)]
    return [event for event in inside if event.duration >= item.duration - SAME_S]


def find_set_aside(item: ReviewItem, result: Result) -> list[Event]:
    """Return the events that accepting `item` counts."""
    if item.kind != SET_ASIDE:
        return []
    return _select_inside(item, result.set_aside_events)


def _select_inside(item: ReviewItem, events: Iterable[Event]) -> list[Event]:
    start, stop = item.onset - SAME_S, item.onset + item.duration + SAME_S
    return [event for event in events if start <= event.onset and event.end <= stop]


def group_neighbours(spans: Sequence[Spanning], most_groups: int) -> list[list[Spanning]]:
    """Join neighbours, and let the groups grow longer until there are few enough."""
    in_order = sorted(spans, key=lambda span: span.onset)
    longest_s = GROUP_S
    groups = _group_within(in_order, longest_s)
    while len(groups) > most_groups:
        longest_s += GROUP_S
        groups = _group_within(in_order, longest_s)
    return groups


def _group_within(in_order: Sequence[Spanning], longest_s: float) -> list[list[Spanning]]:
    groups: list[list[Spanning]] = []
    group_onset = -math.inf
    for span in in_order:
        if span.onset + span.duration - group_onset > longest_s:
            groups.append([])
            group_onset = span.onset
        groups[-1].append(span)
    return groups


def make_item_for(group: Sequence[Spanning], reason: Message, kind: str) -> ReviewItem:
    """The item covers the whole group, and has its lowest confidence."""
    onset = group[0].onset
    end = max(span.onset + span.duration for span in group)
    confidence = min(span.confidence for span in group)
    return ReviewItem(onset, end - onset, confidence, reason, kind)
