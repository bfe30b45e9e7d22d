"""Run the analyzer over a cohort, a night at a time."""

import math
import os
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import asdict, dataclass
from typing import Any

from hypnea.analyzer import Analyzer
from hypnea.cleaning import clean
from hypnea.cohorts.scored import UNREVIEWED, NightEntry, ScoredNight, keep_roles
from hypnea.errors import InputError
from hypnea.evaluation.compare import HEADLINE, Comparison, WindowAnswers, compare_night
from hypnea.evaluation.summary import AGE_GROUPS, Group, Section, group_nights
from hypnea.model_names import EVENTS
from hypnea.rules.criteria import DEFAULT_RULES, ScoringRules
from hypnea.runtime import Bundle, open_backend, open_bundles
from hypnea.runtime.windows import Model
from hypnea.tasks import events
from hypnea.tasks.task import Request

SCHEMA_VERSION = 1
UNTYPED = "an obstructive index needs breathing belts, or a model trained with --index obstructive"
NO_SHAP = "No night has SHAP values: they come from ecg_ahi, which needs an ECG."
CALIBRATED_ON = (
    "Some of these nights calibrated the models, so the AHI figures flatter them: use other "
    "nights, or the figures out of fold that `hypnea calibrate` printed."
)


@dataclass(frozen=True, eq=False)
class Evaluation:
    """`models` maps each model that ran to its SHA-256; `skipped` lists (night, reason)."""

    groups: Sequence[Group]
    nights: Sequence[Comparison]
    models: Mapping[str, str]
    skipped: Sequence[tuple[str, str]]
    warnings: Sequence[str]

    def to_dict(self) -> dict[str, Any]:
        """Return strict JSON, in which an undefined or infinite figure is None."""
        return {
            "schema_version": SCHEMA_VERSION,
            "models": dict(self.models),
            "warnings": list(self.warnings),
            "skipped": [{"night": name, "reason": reason} for name, reason in self.skipped],
            "groups": [_describe_group(group) for group in self.groups],
            "nights": [_describe_night(night) for night in self.nights],
        }


def evaluate(
    entries: Sequence[NightEntry],
    *,
    models: str | os.PathLike[str] | None = None,
    roles: Collection[str] | None = None,
    shap: bool = False,
    progress: Callable[[float], object] = lambda fraction: None,
    rules: ScoringRules = DEFAULT_RULES,
) -> Evaluation:
    """Score the nights, from only the signals in `roles` if given, and compare them.

    `shap` adds each signal's part in the ECG model's AHI.
    """
    bundles = open_bundles(models)
    trained_on = _list_training_nights(bundles)
    calibrated_on = _list_calibration_nights(bundles)
    nights = []
    skipped = []
    notes: list[str] = []
    hashes: dict[str, str] = {}
    leaks: Counter[str] = Counter()
    with Analyzer(models=models) as analyzer, closing(open_backend("cpu")) as backend:
        for index, entry in enumerate(entries):
            progress(index / len(entries))
            try:
                scored = keep_roles(entry.load(), roles)
                result = analyzer.analyze(
                    scored.recording,
                    age_years=scored.age_years,
                    explain=False,
                    shap=shap,
                    rules=rules,
                )
            except InputError as error:
                skipped.append((entry.name, str(error)))
                continue
            ran = result.provenance.models
            windows = None
            if EVENTS in ran and scored.events is not None:
                windows = _classify_windows(Model(bundles[EVENTS], backend), scored)
            nights.append(compare_night(entry, scored, result, windows))
            notes += scored.warnings
            if entry.fingerprint in calibrated_on:
                notes.append(CALIBRATED_ON)
            hashes.update(ran)
            leaks.update(name for name in ran if entry.fingerprint in trained_on[ran[name]])

    groups = group_nights(nights)
    if not any(group.topics for group in groups):
        raise _refuse_cohort(len(entries), nights, skipped)
    if shap and not any(night.shap for night in nights):
        notes.append(NO_SHAP)
    warnings = [*_warn(nights, leaks, len(skipped)), *dict.fromkeys(notes)]
    return Evaluation(groups, nights, hashes, skipped, warnings)


def _list_training_nights(bundles: Mapping[str, Bundle]) -> dict[str, set[str]]:
    """The fingerprints of the nights that each model learnt from, by the model's hash."""
    # A shipped model runs beside one that was trained on the obstructive index.
    return {
        bundle.sha256: set(bundle.manifest.training.get("fingerprints", ()))
        for bundle in (*open_bundles().values(), *bundles.values())
    }


def _list_calibration_nights(bundles: Mapping[str, Bundle]) -> set[str]:
    fingerprints: set[str] = set()
    for bundle in bundles.values():
        fingerprints.update(bundle.manifest.training.get("calibration_fingerprints", ()))
    return fingerprints


def _refuse_cohort(
    total: int, nights: Sequence[Comparison], skipped: Sequence[tuple[str, str]]
) -> InputError:
    cause = ""
    if skipped:
        name, reason = skipped[0]
        cause += f"; {name}: {reason.rstrip('.')}"
    if any(night.index == "obstructive" for night in nights):
        cause += f"; {UNTYPED}"
    return InputError(
        f"None of the {total} nights could be compared with a reference ({len(skipped)} "
        f"skipped{cause}): check that they have scoring, and the signals to match it.",
        code="cohort_unfit",
    )


def _classify_windows(model: Model, scored: ScoredNight) -> WindowAnswers | None:
    """A result holds events, not the windows that they came from, so the network is asked again."""
    windows = events.score(model, clean(scored.recording, scored.age_years), Request()).windows
    even_odds = [0.5] * len(events.WINDOW_CLASSES)
    cutoffs = model.bundle.manifest.calibration.get("balanced_thresholds", even_odds)
    return None if windows is None else WindowAnswers(windows, cutoffs)


def _warn(nights: Sequence[Comparison], leaks: Mapping[str, int], skipped: int) -> Iterator[str]:
    of_all = f"of the {len(nights)} nights"
    for model, count in leaks.items():
        yield (
            f"The training set of {model} held {count} {of_all}, so its figures flatter it: "
            "use --split test, or another cohort."
        )
    if count := sum(night.reference_ahi is not None and not night.estimates for night in nights):
        why = f": {UNTYPED}" if nights[0].index == "obstructive" else ""
        yield f"hypnea gave no AHI for {count} {of_all}, and the AHI figures leave those out{why}."
    if count := sum(not night.reviewed for night in nights):
        yield UNREVIEWED.format(f"{count} {of_all}")
    if count := sum(night.age_years is None for night in nights):
        yield f"There is no age for {count} {of_all}, so those were scored as children."
    if skipped:
        yield f"Nights that could not be read or scored were skipped: {skipped}."


def _describe_night(night: Comparison) -> dict[str, Any]:
    return {
        "night": night.name,
        "source": night.source,
        "reference_ahi": night.reference_ahi,
        "ahi": {name: _finite(estimate.ahi) for name, estimate in night.estimates.items()},
        "severity": night.estimates[HEADLINE].severity if night.estimates else None,
        "index": night.index,
        "reviewed": night.reviewed,
        "shap": {
            role: {"sum": _finite(total), "share": _finite(share)}
            for role, (total, share) in night.shap.items()
        },
    }


def _describe_group(group: Group) -> dict[str, Any]:
    return {
        "source": group.source,
        "ages": AGE_GROUPS[group.edges],
        "band_edges": list(group.edges) if group.edges else None,
        "nights": len(group.nights),
        "subjects": group.subjects,
        "cannot_tell": group.cannot_tell,
        **{
            topic: {name: _describe_section(section) for name, section in sections.items()}
            for topic, sections in group.topics.items()
        },
    }


def _describe_section(section: Section) -> dict[str, Any]:
    figures = {
        name: {part: _finite(number) for part, number in asdict(figure).items()}
        for name, figure in section.figures.items()
    }
    matrix = {} if section.confusion is None else {"confusion_matrix": section.confusion.tolist()}
    return {"nights": section.nights, **matrix, **figures}


def _finite(number: float) -> float | None:
    return round(number, 4) if math.isfinite(number) else None
