"""The spans that a clinician should look at, and in what order."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import count
from typing import TypeVar

import numpy as np

from hypnea.arrays import Floats
from hypnea.cleaning.oximeter import OXYGEN_LAG_S
from hypnea.detection.questions import is_unsure
from hypnea.detection.timeline import select_respiratory
from hypnea.left_out import LeftOut
from hypnea.messages import Message, count_nouns
from hypnea.result import Result
from hypnea.result_parts import SAME_S, SET_ASIDE, Event, ReviewItem

LEFT_OUT_CODES = ("events_set_aside", "left_out")
GROUP_S = 600
MOST_EVENT_GROUPS, MOST_REPEATS = 10, 4

Spanning = TypeVar("Spanning", Event, LeftOut, ReviewItem)


def rank_review(
    result: Result, spo2: Floats, items: Sequence[ReviewItem]
) -> tuple[ReviewItem, ...]:
    """Add the uncertain events to the `items`, join neighbours, and order the queue."""
    asked = [e for item in items if item.kind == "apnea" for e in find_events(item, result.events)]
    unsure = [event for event in result.events if is_unsure(event) and event not in asked]
    groups = [
        _describe_events(group, spo2) for group in group_neighbours(unsure, MOST_EVENT_GROUPS)
    ]
    queue: list[ReviewItem] = []
    repeats = defaultdict(list)
    for item in weigh_review(result, [*groups, *items]):
        is_first = sum(other.reason == item.reason for other in queue) < MOST_REPEATS
        if item.kind in ("events", SET_ASIDE) or (item.could_change and is_first):
            queue.append(item)
        else:
            repeats[item.reason, item.could_change].append(item)
    for same in repeats.values():
        queue += map(_join, group_neighbours(same, MOST_REPEATS))
    return tuple(sorted(queue, key=_urgency))


def weigh_review(result: Result, items: Sequence[ReviewItem]) -> tuple[ReviewItem, ...]:
    """Say of each item whether its verdict could change an alert or a band, and put those first."""
    subjects = [find_events(item, result.events) for item in items]
    aside = [find_set_aside(item, result) for item in items]
    decisive = set(_find_decisive(result, items, subjects, aside))
    is_central = any(alert.kind == "central_predominant" for alert in result.alerts)

    def stakes(index: int) -> str | None:
        item = items[index]
        if item.code in LEFT_OUT_CODES and (item.could_change or index not in decisive):
            return item.could_change  # `left_out_review` has weighed it.
        if item.kind in ("dip", "apnea"):
            return "alert" if result.alerts else None
        if index in decisive:
            return "band"
        if item.kind == "other":  # It may stand for several that were weighed singly.
            return item.could_change
        has_central = any(event.kind == "central_apnea" for event in subjects[index])
        return "alert" if is_central and has_central else None

    weighed = (replace(item, could_change=stakes(index)) for index, item in enumerate(items))
    return tuple(sorted(weighed, key=_urgency))


def find_events(item: ReviewItem, events: Iterable[Event]) -> list[Event]:
    """Return the events that rejecting `item` removes."""
    start, stop = item.onset - SAME_S, item.onset + item.duration + SAME_S
    inside = select_respiratory(e for e in events if start <= e.onset and e.end <= stop)
    if item.kind == "events":
        return [event for event in inside if is_unsure(event)]
    whole = [event for event in inside if event.duration >= item.duration - SAME_S]
    return [] if item.kind in ("dip", "missed", SET_ASIDE) else whole


def find_set_aside(item: ReviewItem, result: Result) -> list[Event]:
    """Return the events that accepting `item` counts."""
    start, stop = item.onset - SAME_S, item.onset + item.duration + SAME_S
    events = result.set_aside_events if item.kind == SET_ASIDE else ()
    return [event for event in events if start <= event.onset and event.end <= stop]


def _urgency(item: ReviewItem) -> tuple[float, ...]:
    """What is only to be seen follows what is to be decided, and failed sensors come last."""
    stakes = ("alert", "band", None).index(item.could_change)
    return (
        stakes,
        item.kind == "other",
        item.code == "sensor_failed_here",
        item.confidence,
        item.onset,
    )


def _find_decisive(
    result: Result,
    items: Sequence[ReviewItem],
    subjects: Sequence[Sequence[Event]],
    aside: Sequence[Sequence[Event]],
) -> Iterator[int]:
    """Yield the items that could carry the total or the obstructive AHI over a band's edge."""
    edges = (result.basis and result.basis.edges) or ()
    gains = []
    for item, events in zip(items, aside, strict=True):
        added = len(events) + 1 if item.kind == "missed" else len(events)
        gains.append([item.confidence] * added)
    obstructive_ahi = result.obstructive.ahi if result.obstructive else None
    for ahi, uncounted in ((result.ahi, None), (obstructive_ahi, "central_apnea")):
        if ahi is None:
            continue
        losses = [[e.confidence for e in events if e.kind != uncounted] for events in subjects]
        if below := [edge for edge in edges if edge <= ahi]:
            yield from _find_enough(losses, math.floor((ahi - below[-1]) * result.scored_hours) + 1)
        if above := [edge for edge in edges if edge > ahi]:
            yield from _find_enough(gains, math.ceil((above[0] - ahi) * result.scored_hours))


def _find_enough(confidences: Sequence[Sequence[float]], needed: int) -> Iterator[int]:
    """Yield each item that holds `needed` events, and the most doubtful that do so together."""
    if sum(map(len, confidences)) < needed:
        return
    doubts = [sum(1 - confidence for confidence in item) for item in confidences]
    reached = 0
    for index in sorted(range(len(doubts)), key=lambda index: -doubts[index]):
        if confidences[index] and (reached < needed or len(confidences[index]) >= needed):
            yield index
        reached += len(confidences[index])


def group_neighbours(spans: Sequence[Spanning], most: int) -> list[list[Spanning]]:
    """Join neighbours, and let a group be longer only while there are over `most` groups."""
    for longest_s in count(GROUP_S, GROUP_S):
        groups: list[list[Spanning]] = []
        for span in sorted(spans, key=lambda span: span.onset):
            if not groups or span.onset + span.duration - groups[-1][0].onset > longest_s:
                groups.append([])
            groups[-1].append(span)
        if len(groups) <= most:
            break
    return groups


def cover(group: Sequence[Spanning]) -> tuple[float, float, float]:
    """The onset, duration and confidence of an item that stands for them all."""
    end = max(span.onset + span.duration for span in group)
    return group[0].onset, end - group[0].onset, min(span.confidence for span in group)


def _join(same: Sequence[ReviewItem]) -> ReviewItem:
    if len(same) == 1:
        return same[0]
    first, times = same[0], "twice" if len(same) == 2 else f"{len(same)} times"
    text = f"{first.reason.removesuffix('.')}, {times}."
    reason = Message(first.code, text, **{**first.values, "times": len(same)})
    return ReviewItem(*cover(same), reason, "other", first.could_change)


def _describe_events(group: Sequence[Event], spo2: Floats) -> ReviewItem:
    counts = dict(Counter(event.kind for event in group).most_common())
    words = " and ".join(count_nouns(number, _name(kind)) for kind, number in counts.items())
    text = f"{words} are uncertain"
    if len(group) == 1:
        text = f"This {_name(group[0].kind)} of {group[0].duration:.0f} s is uncertain"
    nadir = min(_find_lowest(spo2, event.onset, event.end + OXYGEN_LAG_S) for event in group)
    if math.isfinite(nadir):
        text += f"; the lowest SpO2 with {'it' if len(group) == 1 else 'them'} is {nadir:.0f}%"
    reason = Message("events_uncertain", f"{text}.", kinds=counts, nadir=nadir)
    return ReviewItem(*cover(group), reason, "events")


def _name(kind: str) -> str:
    return "respiratory event" if kind == "respiratory" else kind.replace("_", " ")


def _find_lowest(spo2: Floats, start_s: float, stop_s: float) -> float:
    return float(np.fmin.reduce(spo2[int(start_s) : math.ceil(stop_s) + 1], initial=np.inf))
