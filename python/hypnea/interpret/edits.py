"""Apply lights, given stages and corrections to a night's findings. They are all one thing."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hypnea.arrays import Mask, paint_spans, to_spans
from hypnea.cleaning.oximeter import OXYGEN_LAG_S
from hypnea.detection.findings import Findings
from hypnea.detection.sleep import Sleep, find_sleep
from hypnea.detection.timeline import find_middle, paint_epochs, select_respiratory
from hypnea.left_out import FROZEN, NO_DIP, SEEMED_AWAKE, LeftOut
from hypnea.result_parts import EPOCH_S, LIGHT, POSSIBLE, STAGE_NAMES, WAKE, Event, Stages


@dataclass(frozen=True, eq=False)
class Edited:
    """The night as the edits leave it. Masks are at 1 Hz.

    may_be_sleep: the time that neither the lights, given stages nor a reviewer call wake.
    excluded: where nothing counts, unless a reviewer `added` an event in that epoch.
    automatic: the events that were found outside it. `events` is the reviewer's list.
    left_out: what lies outside it too, and has not been decided by a reviewer.
    placeholders: those of the left-out events, decided or not.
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
        parts = ((max(a, c), min(b, d)) for a, b in spans for c, d in allowed)
        return ((start, stop) for start, stop in parts if start < stop)

    def counts_any(self, start_s: float, stop_s: float) -> bool:
        return not _is_within(self.excluded, start_s, stop_s)


def apply_edits(findings: Findings) -> Edited:
    edits, seconds, stages = findings.edits, findings.seconds, choose_stages(findings)
    awake, staged_out = paint_spans(edits.awake, seconds), np.zeros(seconds, dtype=bool)
    marked = awake | paint_spans(edits.unusable, seconds)
    found, left_out = list(findings.events), list(findings.left_out)
    if edits.stages is not None:
        staged_out = np.repeat(edits.stages, EPOCH_S)[:seconds] <= WAKE
        # EEG knows better who was awake.
        found += [one.event for one in left_out if one.reason in SEEMED_AWAKE]
        found.sort(key=lambda event: event.onset)
        left_out = [one for one in left_out if one.reason not in SEEMED_AWAKE]
    excluded, may_be_sleep = marked | staged_out, ~(awake | staged_out)

    def stands(event: Event) -> bool:
        """Epochs are coarse, so as in the AASM's rules any part in sleep makes an event count."""
        onset = event.onset - OXYGEN_LAG_S if event.kind == "desaturation" else event.onset
        return not (marked[find_middle(event, seconds)] or _is_within(staged_out, onset, event.end))

    automatic = [event for event in found if event.kind == "artefact" or stands(event)]
    removed = set(edits.removed)
    events = [*(event for event in automatic if event not in removed), *edits.added]
    added = _paint_added(select_respiratory(edits.added), excluded)
    marked_asleep = paint_spans(edits.asleep, seconds) & ~excluded
    usable = paint_spans(findings.headline_count.spans, seconds)
    sleep = find_sleep(
        stages,
        select_respiratory(automatic),
        usable,
        excluded=excluded,
        marked_asleep=marked_asleep,
    )

    def still_matters(one: LeftOut) -> bool:
        if one.reason == FROZEN:
            return not _is_within(~may_be_sleep, one.onset, one.end)
        if not one.is_breathing_event:
            return not _is_within(excluded, one.onset, one.end)
        is_in_wake = sleep.seems_awake_at(one.onset) and sleep.seems_awake_at(one.end)
        return stands(one.event) and not (one.reason == NO_DIP and is_in_wake)

    left_out = [one for one in left_out if still_matters(one)]
    in_bed = edits.in_bed or (0, seconds)
    return Edited(
        may_be_sleep=may_be_sleep,
        excluded=excluded,
        added=added,
        automatic=automatic,
        events=sorted(events, key=lambda event: event.onset),
        left_out=[one for one in left_out if one.placeholder not in removed],
        placeholders=[one.placeholder for one in left_out if one.is_breathing_event],
        stages=_relabel(stages, awake, added | marked_asleep, in_bed) if stages else None,
        sleep=replace(sleep, asleep=sleep.asleep | added),
    )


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
    return Stages.from_labels(labels, (labels[:, None] == range(len(STAGE_NAMES))).astype("f4"))


def _is_within(mask: Mask, start_s: float, stop_s: float) -> bool:
    first = min(max(0, int(start_s)), len(mask) - 1)
    return bool(mask[first] and mask[first : math.ceil(stop_s)].all())


def _relabel(stages: Stages, awake: Mask, asleep: Mask, in_bed: tuple[float, float]) -> Stages:
    """An epoch goes by its middle second. One that becomes sleep is light sleep."""
    middles = np.minimum(EPOCH_S * np.arange(len(stages.labels)) + EPOCH_S // 2, len(awake) - 1)
    labels = np.where(awake[middles], np.int8(WAKE), stages.labels)
    is_known = awake[middles] | (asleep[middles] & (labels <= WAKE))
    labels[asleep[middles] & (labels <= WAKE)] = LIGHT
    probabilities, confidence = stages.probabilities.copy(), stages.confidence.copy()
    if len(probabilities):  # A result from JSON has none.
        probabilities[is_known] = labels[is_known, None] == np.arange(len(STAGE_NAMES))
        confidence[is_known] = 1
    return replace(Stages.from_labels(labels, probabilities, in_bed), confidence=confidence)
