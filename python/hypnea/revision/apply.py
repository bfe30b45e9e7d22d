"""Apply corrections to a result, and keep the record of it."""

import math
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from itertools import combinations

from hypnea.arrays import Mask, paint_spans, to_spans
from hypnea.detection.findings import Findings
from hypnea.detection.timeline import find_middle, placeholder_for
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


@dataclass(frozen=True)
class _Marks:
    """The spans that a reviewer marked in one round of corrections."""

    awake: Spans
    asleep: Spans
    unusable: Spans

    def paint_excluded(self, seconds: int) -> Mask:
        return paint_spans(self.awake + self.unusable, seconds)

    def list_changes(self) -> Iterator[Change]:
        by_action = {"awake": self.awake, "asleep": self.asleep, "unusable": self.unusable}
        for action, spans in by_action.items():
            for start, stop in spans:
                yield Change(action, start, stop - start)


def revise(result: Result, corrections: Corrections) -> Result:
    _check_same_night(result, corrections)
    marks = _read_marks(result, corrections)
    removed, added = _read_changed_events(result, corrections, marks)
    changes = [*_pair_up(removed, added), *marks.list_changes()]

    undecided = (item for item in result.review if not _is_decided(item, corrections.decisions))
    revised = replace(result, review=tuple(undecided))
    if changes:
        kept = [event for event in _list_all(result) if event not in removed]
        findings = _edit(recover_findings(result), [*kept, *added], marks)
        revised = _summarise_again(revised, findings, changes)

    decided = len(result.review) - len(revised.review)
    return replace(revised, revision=_extend_record(result, corrections, changes, decided))


def _check_same_night(result: Result, corrections: Corrections) -> None:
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


def _read_marks(result: Result, corrections: Corrections) -> _Marks:
    """An added artefact is a span marked unusable."""
    artefacts = [(event.onset, event.end) for event in corrections.add if event.kind == "artefact"]
    marks = _Marks(
        awake=_fit_spans(corrections.awake, result),
        unusable=_fit_spans((*corrections.unusable, *artefacts), result),
        asleep=_fit_spans(corrections.asleep, result),
    )
    _refuse_sleep_in_excluded_time(marks, result)
    return marks


def _read_changed_events(
    result: Result, corrections: Corrections, marks: _Marks
) -> tuple[set[Event], list[Event]]:
    """Return the events that go and those that come. An added one replaces any that it overlaps."""
    removed, added = _match_events(result, corrections)
    added += _count_set_aside(result, marks.asleep, removed, added)
    excluded = marks.paint_excluded(round(result.duration))
    added = [event for event in added if not excluded[find_middle(event, len(excluded))]]
    _refuse_overlaps(added)
    replaced = {event for event in _list_all(result) if _clashes_with_any(event, added)}
    return removed | replaced, added


def _extend_record(
    result: Result, corrections: Corrections, changes: Sequence[Change], decided: int
) -> Revision:
    """Add this round to the result's record. `decided` is negative if items have returned."""
    record = result.revision
    if record is None:
        figures = {field.name: getattr(result, field.name) for field in fields(AutomaticFigures)}
        record = Revision(AutomaticFigures(**figures), changes=(), notes=())
    note = corrections.note.strip()
    signature = Signature(corrections.reviewer.strip(), corrections.reviewed_at.strip())
    return replace(
        record,
        changes=(*record.changes, *sorted(changes, key=_onset)),
        notes=(*record.notes, note) if note else record.notes,
        decided=max(0, record.decided + decided),
        signatures=(*record.signatures, signature),
    )


def _refuse_sleep_in_excluded_time(marks: _Marks, result: Result) -> None:
    """Such a mark would change nothing, and the reviewer would believe that it had."""
    excluded = marks.paint_excluded(round(result.duration))
    if result.basis:
        excluded |= paint_spans(result.basis.excluded, len(excluded))
    for start, stop in marks.asleep:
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
        and placeholder_for(event) not in removed
        and not _clashes_with_any(event, added)
    ]


def list_seemed_awake(result: Result) -> list[Event]:
    """Those of the set-aside events that were left out for seeming to come in wake."""
    if not result.set_aside_events:
        return []
    left_out = recover_findings(result).left_out
    awake = {one.event for one in left_out if one.reason in SEEMED_AWAKE}
    return [event for event in result.set_aside_events if event in awake]


def _edit(findings: Findings, events: Iterable[Event], marks: _Marks) -> Findings:
    """Only how the list differs from the automatic one is kept, so undoing an edit is exact."""
    edits = replace(
        findings.edits,
        awake=findings.edits.awake + marks.awake,
        unusable=findings.edits.unusable + marks.unusable,
    )
    automatic = apply_edits(replace(findings, edits=edits)).automatic
    # These two are dicts for their keys, which make a set that keeps its order.
    offered = dict.fromkeys([*automatic, *apply_edits(findings).placeholders])
    listed = dict.fromkeys(
        _prefer_offered(event, offered) for event in _apply_marks(events, marks, findings.seconds)
    )
    edits = replace(
        edits,
        removed=tuple(event for event in offered if event not in listed),
        added=tuple(event for event in listed if event not in offered),
        asleep=edits.asleep + marks.asleep,
    )
    return replace(findings, edits=edits)


def _apply_marks(events: Iterable[Event], marks: _Marks, seconds: int) -> list[Event]:
    """Drop the events in the excluded spans, and list the unusable spans as artefacts."""
    excluded = marks.paint_excluded(seconds)
    kept = [
        event
        for event in events
        if event.kind == "artefact" or not excluded[find_middle(event, seconds)]
    ]
    for start, stop in to_spans(paint_spans(marks.unusable, seconds)):
        kept.append(Event("artefact", start, stop - start, confidence=1.0))
    return kept


def _prefer_offered(event: Event, offered: Collection[Event]) -> Event:
    """An event that was removed and then added back becomes the automatic one again."""
    if event in offered:
        return event
    return _find_same(event, offered) or event


def _summarise_again(result: Result, findings: Findings, changes: Sequence[Change]) -> Result:
    """The queue is not ranked anew: a reviewer works through one list, which only gets shorter."""
    if result.oximetry and not len(result.signals["spo2"].values):
        revised = _summarise_without_spo2(result, findings, changes)
    else:
        revised = summarise(findings, result.signals, result.provenance)
    queue = (*result.review, *findings.edits.settled)
    settled = _select_settled(queue, findings, revised)
    undecided = [item for item in queue if item not in settled]
    return replace(
        revised,
        review=weigh_review(revised, renew_stakes(undecided, revised.review)),
        explanations=result.explanations,
        start_time=result.start_time,
        rejected=result.rejected,
        findings=replace(findings, edits=replace(findings.edits, settled=settled)),
    )


def _summarise_without_spo2(
    result: Result, findings: Findings, changes: Sequence[Change]
) -> Result:
    for change in changes:
        event = change.before or change.after
        if event is None or event.kind == "desaturation":
            raise InputError(NO_SAMPLES.format("spans and desaturations cannot be changed"))
    revised = summarise(findings, result.signals, result.provenance, oxygen_from=result)
    return replace(revised, warnings=(*revised.warnings, STALE_OXIMETRY))


def _select_settled(
    queue: Sequence[ReviewItem], findings: Findings, revised: Result
) -> tuple[ReviewItem, ...]:
    """The items that the edits have answered, so that they need no verdict."""
    edited = apply_edits(findings)
    listed = set(revised.events)

    def is_settled(item: ReviewItem) -> bool:
        if item.kind == SET_ASIDE:
            return not find_set_aside(item, revised)
        if events := find_events(item, findings.events):
            return listed.isdisjoint(events)
        span = Event("respiratory", item.onset, item.duration, item.confidence)
        if item.kind == "missed" and _clashes_with_any(span, findings.edits.added):
            return True
        return not edited.includes_any_of(span.onset, span.end)

    return tuple(item for item in queue if is_settled(item))


def _list_all(result: Result) -> tuple[Event, ...]:
    """The counted events, and a placeholder for each that a reviewer may yet count."""
    return (*result.events, *result.possible_events, *map(placeholder_for, result.set_aside_events))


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


def _clashes_with_any(event: Event, others: Iterable[Event]) -> bool:
    return any(_clash(event, other) for other in others)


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
            event = placeholder_for(event)
        listed = _find_same(event, _list_all(result))
        if listed is None:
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
            continue  # `_read_marks` has it.
        if event.kind == SET_ASIDE:
            raise InputError(
                f"The {_name(event)} cannot be added: take it from `result.set_aside_events`, "
                "where it has its own kind."
            )
        if listed := _find_same(event, result.events):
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
    unpaired = sorted(removed, key=lambda event: (event.onset, event.kind))
    for after in sorted(added, key=_onset):
        before = next((event for event in unpaired if _clash(event, after)), None)
        if before is None:
            action = "added"
        else:
            unpaired.remove(before)
            action = "retyped" if _coincide(before, after) else "moved"
        yield Change(action, after.onset, after.duration, before, after)
    for event in unpaired:
        yield Change("removed", event.onset, event.duration, before=event)


def _is_decided(item: ReviewItem, decisions: Iterable[Decision]) -> bool:
    return any(_coincide(item, one) and item.reason == one.reason for one in decisions)
