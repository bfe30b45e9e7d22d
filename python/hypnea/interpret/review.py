"""The spans that a clinician should look at, and in what order."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import count
from typing import TypeVar

import numpy as np

from hypnea.arrays import Floats, find_runs
from hypnea.cleaning.oximeter import OXYGEN_LAG_S
from hypnea.detection.facts import Findings
from hypnea.detection.questions import is_unsure
from hypnea.detection.timeline import select_respiratory
from hypnea.findings import SAME_S, SET_ASIDE, Event, ReviewItem
from hypnea.interpret.alerts import select_long_apneas
from hypnea.messages import Message
from hypnea.result import Result
from hypnea.rules.scoring import SHORTEST_LOSS_S

GROUP_S = 600
MOST_EVENT_GROUPS, MOST_REPEATS = 10, 4
RANKS = ("", "second ", "third ")

Spanning = TypeVar("Spanning", Event, ReviewItem)


def rank_review(
    result: Result, findings: Findings, spo2: Floats, questions: Iterable[ReviewItem]
) -> tuple[ReviewItem, ...]:
    """Add the uncertain events and what raised each alert, join neighbours, and order the queue."""
    alarming = list(_list_alarming(result, findings, spo2))
    listed = [event for item in alarming for event in find_events(item, result.events)]
    unsure = [event for event in result.events if is_unsure(event) and event not in listed]
    groups = [_describe_events(group, spo2) for group in _group(unsure, MOST_EVENT_GROUPS)]
    groups += map(_describe_set_aside, _group(result.set_aside_events, MOST_EVENT_GROUPS))
    queue: list[ReviewItem] = []
    repeats = defaultdict(list)
    for item in weigh_review(result, [*alarming, *groups, *questions]):
        is_first = sum(other.reason == item.reason for other in queue) < MOST_REPEATS
        if item.kind in ("events", SET_ASIDE) or (item.could_change and is_first):
            queue.append(item)
        else:
            repeats[item.reason, item.could_change].append(item)
    for same in repeats.values():
        queue += map(_join, _group(same, MOST_REPEATS))
    return tuple(sorted(queue, key=_urgency))


def weigh_review(result: Result, items: Sequence[ReviewItem]) -> tuple[ReviewItem, ...]:
    """Say of each item whether its verdict could change an alert or a band, and put those first."""
    subjects = [find_events(item, result.events) for item in items]
    aside = [find_set_aside(item, result) for item in items]
    decisive = set(_find_decisive(result, items, subjects, aside))
    alarming: set[Event] = set()
    if result.findings and any(alert.kind == "long_apnea" for alert in result.alerts):
        alarming.update(select_long_apneas(result.findings, result.set_aside_events))
    is_central = any(alert.kind == "central_predominant" for alert in result.alerts)

    def stakes(index: int) -> str | None:
        if items[index].kind in ("dip", "apnea"):
            return "alert" if result.alerts else None
        if items[index].kind == SET_ASIDE and not alarming.isdisjoint(aside[index]):
            return "alert"
        if index in decisive:
            return "band"
        if items[index].kind == "other":  # It may stand for several that were weighed singly.
            return items[index].could_change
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
    indices = {"": result.ahi, "central_apnea": getattr(result.obstructive, "ahi", None)}
    gains = [
        [item.confidence] * ((item.kind == "missed") + len(events))
        for item, events in zip(items, aside, strict=True)
    ]
    for uncounted, ahi in indices.items():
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


def _group(spans: Sequence[Spanning], most: int) -> list[list[Spanning]]:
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


def _cover(group: Sequence[Event] | Sequence[ReviewItem]) -> tuple[float, float, float]:
    """The onset, duration and confidence of an item that stands for them all."""
    end = max(span.onset + span.duration for span in group)
    return group[0].onset, end - group[0].onset, min(span.confidence for span in group)


def _join(same: Sequence[ReviewItem]) -> ReviewItem:
    if len(same) == 1:
        return same[0]
    first, times = same[0], "twice" if len(same) == 2 else f"{len(same)} times"
    text = f"{first.reason.removesuffix('.')}, {times}."
    reason = Message(first.code, text, **{**first.values, "times": len(same)})
    return ReviewItem(*_cover(same), reason, "other", first.could_change)


def _count_kinds(group: Sequence[Event]) -> tuple[dict[str, int], str]:
    """Return how many there are of each kind, and the same in words."""
    counts = dict(Counter(event.kind for event in group).most_common())
    return counts, " and ".join(f"{n} {_name(kind)}{'s' * (n > 1)}" for kind, n in counts.items())


def _describe_set_aside(group: Sequence[Event]) -> ReviewItem:
    counts, words = _count_kinds(group)
    what = f"{words} are" if group[1:] else f"This {_name(group[0].kind)} is"
    text = f"{what} not counted: breathing is irregular here, as it is when awake or moving."
    return ReviewItem(*_cover(group), Message("events_set_aside", text, kinds=counts), SET_ASIDE)


def _describe_events(group: Sequence[Event], spo2: Floats) -> ReviewItem:
    counts, words = _count_kinds(group)
    text = f"{words} are uncertain"
    if len(group) == 1:
        text = f"This {_name(group[0].kind)} of {group[0].duration:.0f} s is uncertain"
    nadir = min(_find_lowest(spo2, event.onset, event.end + OXYGEN_LAG_S) for event in group)
    if math.isfinite(nadir):
        text += f"; the lowest SpO2 with {'it' if len(group) == 1 else 'them'} is {nadir:.0f}%"
    reason = Message("events_uncertain", f"{text}.", kinds=counts, nadir=nadir)
    return ReviewItem(*_cover(group), reason, "events")


def _name(kind: str) -> str:
    return "respiratory event" if kind == "respiratory" else kind.replace("_", " ")


def _find_lowest(spo2: Floats, start_s: float, stop_s: float) -> float:
    return float(np.fmin.reduce(spo2[int(start_s) : math.ceil(stop_s) + 1], initial=np.inf))


def _list_alarming(result: Result, findings: Findings, spo2: Floats) -> Iterator[ReviewItem]:
    """Point to the worst of what raised each alert, which is where an artefact would matter."""
    kinds, rules = {alert.kind for alert in result.alerts}, findings.rules
    if "long_apnea" in kinds:
        apneas = sorted(select_long_apneas(findings, result.events), key=lambda e: -e.duration)
        for rank, e in enumerate(apneas[: len(RANKS)]):
            reason = Message(
                "longest_apnea",
                f"This {_name(e.kind)} of {e.duration:.0f} s is the {RANKS[rank]}longest.",
                kind=e.kind,
                rank=rank + 1,
            )
            yield ReviewItem(e.onset, e.duration, e.confidence, reason, "apnea")
    if "deep_desaturation" in kinds:
        dips = [event for event in result.events if event.kind == "desaturation"]
        nadirs = sorted((_find_lowest(spo2, e.onset, e.end), e.onset, e.duration) for e in dips)
        for rank, (nadir, onset, duration) in enumerate(nadirs[: len(RANKS)]):
            if nadir < max(rules.repeated_desaturation_below, rules.deep_desaturation_below):
                reason = Message(
                    "deepest_dip",
                    f"This fall in SpO2, to {nadir:.0f}%, is the {RANKS[rank]}deepest.",
                    nadir=nadir,
                    rank=rank + 1,
                )
                yield ReviewItem(onset, duration, 0.0, reason, "dip")
    starts, stops = find_runs(spo2 < rules.hypoxemia_below)
    if "hypoxemia" in kinds and (seconds := (stops - starts).max(initial=0)) >= SHORTEST_LOSS_S:
        reason = Message(
            "longest_hypoxemia",
            f"This is the longest that SpO2 stays under {rules.hypoxemia_below:g}%.",
            level=rules.hypoxemia_below,
        )
        yield ReviewItem(
            float(starts[(stops - starts).argmax()]), float(seconds), 0.0, reason, "dip"
        )
