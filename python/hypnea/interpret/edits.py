"""Apply a night's edits to its findings: the lights, any given stages, and corrections."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hypnea.arrays import Floats, Integers, Mask, paint_spans, to_spans
from hypnea.cleaning.oximeter import OXYGEN_LAG_S
from hypnea.detection.findings import Edits, Findings
from hypnea.detection.sleep import Sleep, find_sleep
from hypnea.detection.timeline import find_middle, paint_epochs, select_respiratory, sort_by_onset
from hypnea.left_out import FROZEN, NO_DIP, SEEMED_AWAKE, LeftOut
from hypnea.result_parts import EPOCH_S, LIGHT, POSSIBLE, STAGE_NAMES, WAKE, Event, Stages


@dataclass(frozen=True, eq=False)
class Edited:
    """The night as the edits leave it. Masks are at 1 Hz.

    may_be_sleep: the time that neither the lights, given stages nor a reviewer call wake.
    excluded: the time that those, or a reviewer's mark of "unusable", take out of every figure.
    added: the epochs in which a reviewer added an event. They count, even where `excluded`.
    automatic: the events that hypnea found outside the excluded time.
    events: those, with the reviewer's changes.
    left_out: what the safeguards left out, if it still matters and no reviewer has decided it.
    placeholders: one for each left-out event that still matters, decided or not.
    """

    may_be_sleep: Mask
    excluded: Mask
    added: Mask
    automatic: list[Event]
    events: list[Event]
    left_out: list[LeftOut]
    placeholders: list[Event]
    stages: Stages | None
    sleep: Sleep

    @property
    def possible(self) -> list[Event]:
        return [one.event for one in self.left_out if one.kind == POSSIBLE]

    @property
    def set_aside(self) -> list[Event]:
        return [one.event for one in self.left_out if one.is_set_aside]

    def clip(self, spans: Iterable[tuple[float, float]]) -> Iterator[tuple[float, float]]:
        """Yield the parts of the spans that are not excluded."""
        allowed = to_spans(~self.excluded)
        for start, stop in spans:
            for allowed_start, allowed_stop in allowed:
                part_start, part_stop = max(start, allowed_start), min(stop, allowed_stop)
                if part_start < part_stop:
                    yield part_start, part_stop

    def includes_any_of(self, start_s: float, stop_s: float) -> bool:
        """Whether any of this span is not excluded."""
        return not _is_within(self.excluded, start_s, stop_s)


class _Exclusions:
    """The seconds that the edits take out of the night.

    awake: outside the lights, or marked so by a reviewer.
    marked: those, and the seconds marked unusable.
    staged_out: what the given stages call wake or leave unscored.
    """

    def __init__(self, edits: Edits, seconds: int) -> None:
        self.awake = paint_spans(edits.awake, seconds)
        self.marked = self.awake | paint_spans(edits.unusable, seconds)
        if edits.stages is None:
            self.staged_out = np.zeros(seconds, dtype=bool)
        else:
            self.staged_out = np.repeat(edits.stages, EPOCH_S)[:seconds] <= WAKE
        self.excluded = self.marked | self.staged_out
        self.may_be_sleep = ~(self.awake | self.staged_out)

    def allow(self, event: Event) -> bool:
        """Epochs are coarse, so as in the AASM's rules any part in sleep makes an event count."""
        if self.marked[find_middle(event, len(self.marked))]:
            return False
        onset = event.onset - OXYGEN_LAG_S if event.kind == "desaturation" else event.onset
        return not _is_within(self.staged_out, onset, event.end)


def apply_edits(findings: Findings) -> Edited:
    edits, seconds = findings.edits, findings.seconds
    exclusions = _Exclusions(edits, seconds)
    excluded = exclusions.excluded

    found, left_out = _defer_to_given_stages(findings)
    automatic = [event for event in found if event.kind == "artefact" or exclusions.allow(event)]
    removed = set(edits.removed)
    kept = [event for event in automatic if event not in removed]
    added = _paint_added(select_respiratory(edits.added), excluded)

    stages = choose_stages(findings)
    marked_asleep = paint_spans(edits.asleep, seconds) & ~excluded
    sleep = find_sleep(
        stages,
        select_respiratory(automatic),
        paint_spans(findings.headline_count.spans, seconds),
        excluded=excluded,
        marked_asleep=marked_asleep,
    )
    if stages is not None:
        in_bed = edits.in_bed or (0, seconds)
        stages = _relabel(stages, exclusions.awake, added | marked_asleep, in_bed)

    left_out = [one for one in left_out if _still_matters(one, exclusions, sleep)]
    return Edited(
        may_be_sleep=exclusions.may_be_sleep,
        excluded=excluded,
        added=added,
        automatic=automatic,
        events=sort_by_onset([*kept, *edits.added]),
        left_out=[one for one in left_out if one.placeholder not in removed],
        placeholders=[one.placeholder for one in left_out if one.is_breathing_event],
        stages=stages,
        sleep=replace(sleep, asleep=sleep.asleep | added),
    )


def _defer_to_given_stages(findings: Findings) -> tuple[Sequence[Event], Sequence[LeftOut]]:
    """Return the events and what is left out. With stages from EEG, none merely seems awake."""
    if findings.edits.stages is None:
        return findings.events, findings.left_out
    restored = [one.event for one in findings.left_out if one.reason in SEEMED_AWAKE]
    events = sort_by_onset([*findings.events, *restored])
    return events, [one for one in findings.left_out if one.reason not in SEEMED_AWAKE]


def _still_matters(left_out: LeftOut, exclusions: _Exclusions, sleep: Sleep) -> bool:
    onset, end = left_out.onset, left_out.end
    if left_out.reason == FROZEN:  # To mark this time unusable does not say what happened in it.
        return not _is_within(~exclusions.may_be_sleep, onset, end)
    if not left_out.is_breathing_event:
        return not _is_within(exclusions.excluded, onset, end)
    if left_out.reason == NO_DIP and sleep.seems_awake_at(onset) and sleep.seems_awake_at(end):
        return False
    return exclusions.allow(left_out.event)


def _paint_added(events: Sequence[Event], excluded: Mask) -> Mask:
    """A reviewer who adds an event inside an excluded span has taken that part of it back."""
    seconds = len(excluded)
    inside = [event for event in events if excluded[find_middle(event, seconds)]]
    return (paint_epochs(events, seconds) & ~excluded) | paint_epochs(inside, seconds)


def choose_stages(findings: Findings) -> Stages | None:
    """The stages that were given, or else those that were estimated."""
    if findings.edits.stages is None:
        return findings.stages
    labels = np.array(findings.edits.stages, dtype=np.int8)
    return Stages.from_labels(labels, _to_certainties(labels))


def _to_certainties(labels: Integers) -> Floats:
    """Give each epoch a probability of 1 for its stage. An unscorable one has none."""
    return (labels[:, np.newaxis] == np.arange(len(STAGE_NAMES))).astype(np.float32)


def _is_within(mask: Mask, start_s: float, stop_s: float) -> bool:
    """Whether the mask is True throughout the span."""
    first = min(max(0, int(start_s)), len(mask) - 1)
    return bool(mask[first] and mask[first : math.ceil(stop_s)].all())


def _relabel(stages: Stages, awake: Mask, asleep: Mask, in_bed: tuple[float, float]) -> Stages:
    """An epoch goes by its middle second. One that becomes sleep is light sleep."""
    middles_s = EPOCH_S * np.arange(len(stages.labels)) + EPOCH_S // 2
    middles_s = np.minimum(middles_s, len(awake) - 1)
    becomes_wake = awake[middles_s]
    labels = np.where(becomes_wake, np.int8(WAKE), stages.labels)
    becomes_sleep = asleep[middles_s] & (labels <= WAKE)
    labels[becomes_sleep] = LIGHT

    probabilities, confidence = stages.probabilities.copy(), stages.confidence.copy()
    if len(probabilities):  # A result from JSON has none.
        is_known = becomes_wake | becomes_sleep
        probabilities[is_known] = _to_certainties(labels[is_known])
        confidence[is_known] = 1
    return replace(Stages.from_labels(labels, probabilities, in_bed), confidence=confidence)
