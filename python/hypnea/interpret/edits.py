"""Apply lights, given stages and corrections to a night's findings. They are all one thing."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from hypnea.arrays import Mask, paint_spans, to_spans
from hypnea.cleaning.oximeter import OXYGEN_LAG_S
from hypnea.detection.facts import Findings
from hypnea.detection.timeline import (
    find_asleep,
    find_middle,
    is_awake,
    paint_epochs,
    select_respiratory,
    stand_in_for,
)
from hypnea.findings import EPOCH_S, LIGHT, POSSIBLE, SET_ASIDE, STAGE_NAMES, WAKE, Event, Stages


@dataclass(frozen=True, eq=False)
class Edited:
    """The night as the edits leave it. Masks are at 1 Hz.

    excluded: where nothing counts, unless a reviewer `added` an event in that epoch.
    automatic: the events that were found outside it. `events` is the reviewer's list.
    asleep: staged or marked as sleep, or holding an automatic event, and not excluded.
    set_aside: as the apneas and hypopneas that they would be. No reviewer has decided them.
    """

    excluded: Mask
    added: Mask
    automatic: list[Event]
    events: list[Event]
    stages: Stages | None
    asleep: Mask
    discarded_nadirs: list[float]
    times_by_mouth: int
    set_aside: list[Event]

    @property
    def possible(self) -> list[Event]:
        return [event for event in self.events if event.kind == POSSIBLE]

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
    if edits.stages is not None:
        staged_out = np.repeat(edits.stages, EPOCH_S)[:seconds] <= WAKE
    excluded = marked | staged_out

    def stands(event: Event) -> bool:
        # Epochs are coarse, so as in the AASM's rules any part in sleep makes an event count.
        if event.kind == POSSIBLE and all(is_awake(stages, s) for s in (event.onset, event.end)):
            return False
        onset = event.onset - OXYGEN_LAG_S * (event.kind == "desaturation")
        return not (marked[find_middle(event, seconds)] or _is_within(staged_out, onset, event.end))

    originals = {stand_in_for(event): event for event in findings.set_aside}
    found = findings.events
    if edits.stages is not None:  # EEG knows better who was awake.
        found = tuple(originals[event] if event.kind == SET_ASIDE else event for event in found)
    automatic = [event for event in found if event.kind == "artefact" or stands(event)]
    removed, new = set(edits.removed), select_respiratory(edits.added)
    # A reviewer who adds an event inside an excluded span has taken that part of it back.
    added = paint_epochs(new, seconds) & ~excluded
    added |= paint_epochs((e for e in new if excluded[find_middle(e, seconds)]), seconds)
    events = [*(event for event in automatic if event not in removed), *edits.added]
    dips, asleep = findings.discarded_dips, paint_spans(edits.asleep, seconds) & ~excluded
    return Edited(
        excluded,
        added,
        automatic,
        sorted(events, key=lambda event: event.onset),
        _relabel(stages, awake, added | asleep, edits.in_bed or (0, seconds)) if stages else None,
        find_asleep(stages, select_respiratory(automatic), seconds) & ~excluded | asleep,
        [
            dip.nadir
            for dip in dips
            if not _is_within(excluded, dip.onset, dip.onset + dip.duration)
        ],
        sum(not _is_within(excluded, *span) for span in findings.mouth_breathing),
        [originals[event] for event in events if event.kind == SET_ASIDE],
    )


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
