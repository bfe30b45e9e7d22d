"""Apply corrections to a result, and keep the record of it."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import fields, replace
from itertools import combinations

from hypnea.arrays import Mask, paint_spans, to_spans
from hypnea.detection.findings import Findings
from hypnea.detection.timeline import find_middle, stand_in_for
from hypnea.errors import InputError
from hypnea.interpret.edits import apply_edits
from hypnea.interpret.left_out_review import renew_stakes
from hypnea.interpret.review import find_events, find_set_aside, weigh_review
from hypnea.interpret.summary import summarise
from hypnea.left_out import SEEMED_AWAKE
from hypnea.messages import Message
from hypnea.result import AutomaticFigures, Change, Result, Revision, Signature
from hypnea.result_parts import (
    RESPIRATORY_KINDS,
    SAME_S,
    SET_ASIDE,
    UNCOUNTED_KINDS,
    Event,
    ReviewItem,
    Spans,
)
from hypnea.revision.corrections import Corrections, Decision
from hypnea.revision.fingerprint import fingerprint
from hypnea.revision.migration import recover_findings

NO_SAMPLES = (
    "This result was loaded from JSON, which holds no SpO2 samples, so its {}: revise the .npz."
)
STALE_OXIMETRY = Message(
    "oximetry_not_revised",
    NO_SAMPLES.format("oxygen indices and alerts are those from before this revision"),
)


def revise(result: Result, corrections: Corrections) -> Result:
    if not isinstance(corrections, Corrections):
        raise InputError(
            f"The corrections are a {type(corrections).__name__}: "
            "give a hypnea.Corrections, or Corrections.load(path) for a file."
        )
    if corrections.night not in (None, fingerprint(result)):
        raise InputError(
            "These corrections were made for another night, or another scoring of this one: "
            "give the result that their report was made from.",
            code="not_same_night",
        )
    artefacts = [(e.onset, e.end) for e in corrections.add if e.kind == "artefact"]
    awake = _fit_spans(corrections.awake, result)
    unusable = _fit_spans((*corrections.unusable, *artefacts), result)
    asleep = _fit_spans(corrections.asleep, result)
    marked = paint_spans(awake + unusable, round(result.duration))
    _refuse_idle_sleep(asleep, marked, result)
    removed, added = _match_events(result, corrections)
    added += _count_set_aside(result, asleep, removed, added)
    added = [event for event in added if not marked[find_middle(event, len(marked))]]
    _refuse_overlaps(added)
    removed |= {e for e in _list_all(result) if any(_clash(e, event) for event in added)}
    changes = [
        *_pair_up(removed, added),
        *(Change("awake", start, stop - start) for start, stop in awake),
        *(Change("asleep", start, stop - start) for start, stop in asleep),
        *(Change("unusable", start, stop - start) for start, stop in unusable),
    ]
    queue = [item for item in result.review if not _is_decided(item, corrections.decisions)]
    revised = replace(result, review=tuple(queue))
    if changes:
        events = [*(event for event in _list_all(result) if event not in removed), *added]
        findings = _edit(recover_findings(result), events, awake, unusable)
        edits = replace(findings.edits, asleep=findings.edits.asleep + asleep)
        revised = _summarise_again(revised, replace(findings, edits=edits), changes)
    automatic = AutomaticFigures(*(getattr(result, f.name) for f in fields(AutomaticFigures)))
    earlier = result.revision or Revision(automatic, (), ())
    notes = (*earlier.notes, *filter(None, [corrections.note.strip()]))
    changes = [*earlier.changes, *sorted(changes, key=_onset)]
    decided = max(0, earlier.decided + len(result.review) - len(revised.review))
    signature = Signature(corrections.reviewer.strip(), corrections.reviewed_at.strip())
    signatures = (*earlier.signatures, signature)
    return replace(
        revised, revision=Revision(earlier.automatic, tuple(changes), notes, decided, signatures)
    )


def _refuse_idle_sleep(asleep: Spans, marked: Mask, result: Result) -> None:
    """Such a mark would change nothing, and the reviewer would believe that it had."""
    excluded = marked | paint_spans(result.basis.excluded if result.basis else (), len(marked))
    for start, stop in asleep:
        if excluded[int(start) : math.ceil(stop)].all():
            raise InputError(
                f"The span from {start:g} s to {stop:g} s is marked asleep, but a mark, the lights "
                "or the given stages leave all of it out: take that back, or score the night again."
            )


def _count_set_aside(
    result: Result, asleep: Spans, removed: set[Event], added: Sequence[Event]
) -> list[Event]:
    """In a span marked asleep, the undecided events that seemed to come in wake count."""
    is_asleep = paint_spans(asleep, round(result.duration))
    return [
        replace(event, confidence=1.0)
        for event in list_seemed_awake(result)
        if is_asleep[find_middle(event, len(is_asleep))]
        and stand_in_for(event) not in removed
        and not any(_clash(event, other) for other in added)
    ]


def list_seemed_awake(result: Result) -> list[Event]:
    """Those of the set-aside events that were left out for seeming to come in wake."""
    if not result.set_aside_events:
        return []
    left_out = recover_findings(result).left_out
    awake = {one.event for one in left_out if one.reason in SEEMED_AWAKE}
    return [event for event in result.set_aside_events if event in awake]


def _edit(findings: Findings, events: Iterable[Event], awake: Spans, unusable: Spans) -> Findings:
    """Only how the list differs from the automatic one is kept, so undoing an edit is exact."""
    edits, seconds = findings.edits, findings.seconds
    marked = paint_spans(awake + unusable, seconds)
    kept = [e for e in events if e.kind == "artefact" or not marked[find_middle(e, seconds)]]
    kept += [Event("artefact", a, b - a, 1.0) for a, b in to_spans(paint_spans(unusable, seconds))]
    offered = apply_edits(findings).placeholders
    edits = replace(edits, awake=edits.awake + awake, unusable=edits.unusable + unusable)
    automatic = dict.fromkeys([*apply_edits(replace(findings, edits=edits)).automatic, *offered])
    listed = dict.fromkeys(e if e in automatic else _find_same(e, automatic) or e for e in kept)
    removed = tuple(event for event in automatic if event not in listed)
    added = tuple(e for e in listed if e not in automatic)
    return replace(findings, edits=replace(edits, removed=removed, added=added))


def _summarise_again(result: Result, findings: Findings, changes: Sequence[Change]) -> Result:
    """The queue is not ranked anew: a reviewer works through one list, which only gets shorter."""
    if result.oximetry and not len(result.signals["spo2"].values):
        if any((e := c.before or c.after) is None or e.kind == "desaturation" for c in changes):
            raise InputError(NO_SAMPLES.format("spans and desaturations cannot be changed"))
        revised = summarise(findings, result.signals, result.provenance, oxygen_from=result)
        revised = replace(revised, warnings=(*revised.warnings, STALE_OXIMETRY))
    else:
        revised = summarise(findings, result.signals, result.provenance)
    night, listed = apply_edits(findings), set(revised.events)

    def is_settled(item: ReviewItem) -> bool:
        if item.kind == SET_ASIDE:
            return not find_set_aside(item, revised)
        if subjects := find_events(item, findings.events):
            return listed.isdisjoint(subjects)
        span = Event("respiratory", item.onset, item.duration, item.confidence)
        is_added = item.kind == "missed" and any(_clash(span, e) for e in findings.edits.added)
        return is_added or not night.counts_any(span.onset, span.end)

    queue = (*result.review, *findings.edits.settled)
    edits = replace(findings.edits, settled=tuple(filter(is_settled, queue)))
    undecided = [item for item in queue if item not in edits.settled]
    return replace(
        revised,
        review=weigh_review(revised, renew_stakes(undecided, revised.review)),
        explanations=result.explanations,
        start_time=result.start_time,
        rejected=result.rejected,
        findings=replace(findings, edits=edits),
    )


def _list_all(result: Result) -> tuple[Event, ...]:
    return (*result.events, *result.possible_events, *map(stand_in_for, result.set_aside_events))


def _onset(span: Event | Change) -> float:
    return span.onset


def _name(event: Event) -> str:
    return f"{event.kind} of {event.duration:g} s at {event.onset:g} s"


def _coincide(a: Event | ReviewItem, b: Event | Decision) -> bool:
    return abs(a.onset - b.onset) <= SAME_S and abs(a.duration - b.duration) <= SAME_S


def _find_same(event: Event, among: Iterable[Event]) -> Event | None:
    return next((e for e in among if e.kind == event.kind and _coincide(e, event)), None)


def _clash(a: Event, b: Event) -> bool:
    """Whether the two could be one event, scored twice."""
    are_alike = a.kind == b.kind or {a.kind, b.kind} <= {*RESPIRATORY_KINDS, *UNCOUNTED_KINDS}
    return are_alike and a.onset < b.end - SAME_S and b.onset < a.end - SAME_S


def _fit_spans(spans: Sequence[tuple[float, float]], result: Result) -> Spans:
    for start, _ in spans:
        if start >= result.duration:
            raise InputError(
                f"A span starts at {start:g} s, after this night's end at {result.duration:g} s: "
                "check that the corrections are for this night, and in seconds from its start."
            )
    return tuple((start, min(stop, float(result.duration))) for start, stop in spans)


def _match_events(result: Result, corrections: Corrections) -> tuple[set[Event], list[Event]]:
    """Return the listed events that go, and the new ones. Adding a listed one keeps it."""
    removed, added = set(), []
    for event in corrections.remove:
        if _find_same(event, result.set_aside_events):
            event = stand_in_for(event)
        if (listed := _find_same(event, _list_all(result))) is None:
            raise InputError(
                f"There is no {_name(event)} to remove: take it from `result.events`, "
                "and check that the corrections are not for another night."
            )
        removed.add(listed)
    for event in corrections.add:
        if event.end > result.duration + SAME_S:
            raise InputError(
                f"The {_name(event)} runs past this night's end at {result.duration:g} s: "
                "check that the corrections are for this night, and in seconds from its start."
            )
        if event.kind == "artefact":
            continue
        if event.kind == SET_ASIDE:
            raise InputError(
                f"The {_name(event)} cannot be added: take it from `result.set_aside_events`, "
                "where it has its own kind."
            )
        if (listed := _find_same(event, result.events)) is not None:
            removed.discard(listed)
        else:
            added.append(event)
    return removed, added


def _refuse_overlaps(added: Sequence[Event]) -> None:
    for event, other in combinations(added, 2):
        if _clash(event, other):
            raise InputError(
                f"The added {_name(event)} overlaps the added {_name(other)}, and would count "
                "twice: add only one of them."
            )


def _pair_up(removed: Iterable[Event], added: Iterable[Event]) -> Iterator[Change]:
    """An added event that overlaps a removed one took its place."""
    left = sorted(removed, key=lambda event: (event.onset, event.kind))
    for after in sorted(added, key=_onset):
        before = next((event for event in left if _clash(event, after)), None)
        action = "added"
        if before is not None:
            left.remove(before)
            action = "retyped" if _coincide(before, after) else "moved"
        yield Change(action, after.onset, after.duration, before, after)
    yield from (Change("removed", event.onset, event.duration, event) for event in left)


def _is_decided(item: ReviewItem, decisions: Iterable[Decision]) -> bool:
    return any(_coincide(item, one) and item.reason == one.reason for one in decisions)
