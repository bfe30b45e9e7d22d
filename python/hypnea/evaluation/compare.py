"""Boil one night's result and its reference down to counts that add up over nights."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from hypnea.arrays import Floats, Integers, Mask
from hypnea.cohorts.labels import flag_minutes, minutes_with_any
from hypnea.cohorts.scored import NightEntry, ScoredNight
from hypnea.evaluation import metrics
from hypnea.result import Result
from hypnea.result_parts import RESPIRATORY_KINDS, STAGE_NAMES, Estimate, Event
from hypnea.runtime.windows import Series
from hypnea.tasks.events import WINDOW_CLASSES, label_windows

HEADLINE, BASELINE = "headline", "odi3"
# Windows less certain than a threshold are set aside. The first threshold keeps them all.
THRESHOLDS = (0.5, 0.6, 0.65, 0.7, 0.75, 0.8, 0.85, 0.9, 0.95)
EVENT_CLASSES = {"respiratory": RESPIRATORY_KINDS, "desaturation": ("desaturation",)}


@dataclass(frozen=True, eq=False)
class Labelling:
    """A confusion matrix, or one for each threshold, and the binned confidence behind it.

    `offered` counts the reference's labels, including those that hypnea left unscored.
    """

    confusion: Integers
    confidence: Floats
    offered: int


@dataclass(frozen=True, eq=False)
class Comparison:
    """What a night can be judged on. `events` holds the matched, reference and predicted counts.

    `estimates` are of the same `index` as the reference. `shap` has, for each signal, the sum of
    its DeepSHAP values in events per hour, and its share.
    """

    name: str
    source: str
    subject: str
    age_years: float | None
    reference_ahi: float | None
    estimates: dict[str, Estimate]
    stages: Labelling | None = None
    minutes: Integers | None = None
    events: dict[str, tuple[int, int, int]] = field(default_factory=dict)
    windows: dict[str, Labelling] = field(default_factory=dict)
    index: str = "total"
    reviewed: bool = True
    shap: dict[str, tuple[float, float]] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class WindowAnswers:
    """The events network's probabilities, and the one at which each class counts as present."""

    probabilities: Series
    cutoffs: Sequence[float]


def compare_night(
    entry: NightEntry, scored: ScoredNight, result: Result, windows: WindowAnswers | None
) -> Comparison:
    shap = {
        part.channel: (float(part.values.sum(dtype=float)), part.share)
        for part in result.explanations
        if part.share is not None
    }
    return Comparison(
        name=entry.name,
        source=entry.source,
        subject=entry.subject,
        age_years=scored.age_years,
        reference_ahi=scored.reference_ahi,
        estimates=_list_estimates(result, scored.index),
        stages=_compare_stages(scored, result),
        minutes=_compare_minutes(scored, result),
        events=_compare_events(scored, result),
        windows={} if windows is None else _compare_windows(scored, windows),
        index=scored.index,
        reviewed=scored.reviewed,
        shap=shap,
    )


def _list_estimates(result: Result, index: str) -> dict[str, Estimate]:
    if index == "obstructive":  # The single estimators give totals, which are not like it.
        estimates = {HEADLINE: result.obstructive} if result.obstructive else {}
    elif result.headline is None:
        estimates = {}
    else:
        headline = result.estimates[result.headline]
        headline = replace(headline, severity=result.severity, confidence=result.confidence)
        estimates = {HEADLINE: headline, **result.estimates}
    if not estimates:
        return {}
    if "spo2" in result.signals:
        # Per hour of valid SpO2, not of sleep, so that the baseline owes nothing to a network.
        hours = np.isfinite(result.signals["spo2"].values).sum() / 3600
        odi3 = metrics.ratio(sum(event.kind == "desaturation" for event in result.events), hours)
        estimates[BASELINE] = Estimate(odi3, (metrics.NAN, metrics.NAN), None, None, "")
    return estimates


def _compare_stages(scored: ScoredNight, result: Result) -> Labelling | None:
    stages = scored.reference_stages
    if stages is None or result.stages is None:
        return None
    epochs = min(len(stages), len(result.stages.labels))
    truth, labels = stages[:epochs], result.stages.labels[:epochs]
    both = (truth >= 0) & (labels >= 0)
    return Labelling(
        metrics.confusion_matrix(truth, labels, len(STAGE_NAMES)),
        metrics.bin_confidence(result.stages.confidence[:epochs][both], (truth == labels)[both]),
        int(np.sum(truth >= 0)),
    )


def _compare_minutes(scored: ScoredNight, result: Result) -> Integers | None:
    """Does each whole minute hold any part of a respiratory event?"""
    truth = flag_minutes(scored)
    found = minutes_with_any(result.masks["respiratory"])
    if truth is None or result.headline is None:
        return None
    judged = ~minutes_with_any(~scored.known)
    kept = np.flatnonzero(judged[: min(len(truth), len(found))])
    return metrics.confusion_matrix(truth[kept], found[kept], 2)


def _is_judged(event: Event, known: Mask) -> bool:
    return bool(known[int(event.onset) : int(event.end) + 1].any())


def _was_scored(scored: ScoredNight, kinds: tuple[str, ...]) -> bool:
    """A night may have no apneas; with no desaturation or artefact, nobody was marking those."""
    if scored.events is None:
        return False
    return kinds == RESPIRATORY_KINDS or any(event.kind in kinds for event in scored.events)


def _compare_events(scored: ScoredNight, result: Result) -> dict[str, tuple[int, int, int]]:
    was_sought = {
        "respiratory": result.headline is not None,
        "desaturation": "spo2" in result.signals,
    }
    known = scored.known
    counts = {}
    for name, kinds in EVENT_CLASSES.items():
        if was_sought[name] and _was_scored(scored, kinds):
            truth, found = (
                [event for event in events if event.kind in kinds and _is_judged(event, known)]
                for events in (scored.events or (), result.events)
            )
            counts[name] = (len(metrics.match_events(truth, found)), len(truth), len(found))
    return counts


def _compare_windows(scored: ScoredNight, answers: WindowAnswers) -> dict[str, Labelling]:
    windows = answers.probabilities
    labels = label_windows(scored.events or (), windows.values.shape[1], windows.step_s)
    known = scored.known
    middles_s = np.arange(labels.shape[1]) * windows.step_s
    judged = known[np.minimum(middles_s.astype(int), len(known) - 1)]
    compared = {}
    for row, (name, kinds) in enumerate(WINDOW_CLASSES.items()):
        if _was_scored(scored, kinds):
            truth, chance = labels[row][judged], windows.values[row][judged]
            found = chance >= answers.cutoffs[row]
            confidence = np.maximum(chance, 1 - chance)  # In the likelier answer.
            kept = (confidence >= threshold for threshold in THRESHOLDS)
            compared[name] = Labelling(
                np.array([metrics.confusion_matrix(truth[k], found[k], 2) for k in kept]),
                metrics.bin_confidence(confidence, truth == (chance >= 0.5)),
                len(truth),
            )
    return compared
