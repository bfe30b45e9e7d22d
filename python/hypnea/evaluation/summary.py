"""Figures, with their intervals, for groups of comparable nights."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np

from hypnea.arrays import Floats, Integers
from hypnea.cohorts.scored import is_simulated
from hypnea.cohorts.survey import AGE_GROUPS
from hypnea.evaluation import metrics
from hypnea.evaluation.compare import BASELINE, HEADLINE, THRESHOLDS, Comparison, Labelling
from hypnea.result_parts import SEVERITIES, STAGE_NAMES
from hypnea.tasks.calibration import band_edges

Edges = tuple[float, float, float] | None
UNTOLD = -1  # In place of the index of a severity that was withheld.
Item = TypeVar("Item")
# A night's subject, and what was compared on it.
Rows = Sequence[tuple[str, Item]]


@dataclass(frozen=True, eq=False)
class Section:
    """One thing measured: `confusion` has the reference in its rows, `confidence` is binned."""

    nights: int
    figures: Mapping[str, metrics.Figure]
    confusion: Integers | None = None
    confidence: Floats | None = None


@dataclass(frozen=True, eq=False)
class Group:
    """Nights that share a source and severity bands. `topics` is by topic and then by name."""

    source: str
    edges: Edges
    nights: Sequence[Comparison]
    topics: dict[str, dict[str, Section]] = field(default_factory=dict)

    @property
    def title(self) -> str:
        return f"{self.source}, {AGE_GROUPS[self.edges]}"

    @property
    def subjects(self) -> int:
        return len({night.subject for night in self.nights})

    @property
    def cannot_tell(self) -> int:
        """The nights with an AHI but no severity. Infants have no bands, and are not counted."""
        headlines = [night.estimates[HEADLINE] for night in self.nights if night.estimates]
        return sum(estimate.severity is None for estimate in headlines) if self.edges else 0


def group_nights(nights: Sequence[Comparison]) -> list[Group]:
    """Measure each source, and the sources pooled. Real and simulated nights are never pooled."""
    apart, pooled = defaultdict(list), defaultdict(list)
    for night in nights:
        edges = band_edges(night.age_years)
        kind = "simulated" if is_simulated(night.source) else "real"
        apart[night.source, edges].append(night)
        pooled[f"all {kind} sources", edges].append(night)
    groups = list(apart.items())
    for key, members in pooled.items():
        if len({night.source for night in members}) > 1:
            groups.append((key, members))
    return [
        Group(source, edges, members, _measure_topics(members, edges))
        for (source, edges), members in groups
    ]


def _measure_topics(nights: Sequence[Comparison], edges: Edges) -> dict[str, dict[str, Section]]:
    def gather(
        pick: Callable[[Comparison], Mapping[str, Item | None]],
    ) -> Iterator[tuple[str, Rows[Item]]]:
        rows = defaultdict(list)
        for night in nights:
            for name, item in pick(night).items():
                if item is not None:
                    rows[name].append((night.subject, item))
        return iter(rows.items())

    topics = {
        "ahi": {
            name: _ahi(rows, edges, has_uncertainty=name != BASELINE)
            for name, rows in gather(_ahi_rows)
        },
        "staging": {name: _stages(rows) for name, rows in gather(lambda n: {"stages": n.stages})},
        "minutes": {
            name: _minutes(rows) for name, rows in gather(lambda n: {"respiratory": n.minutes})
        },
        "events": {name: _events(rows) for name, rows in gather(lambda n: n.events)},
        "windows": {name: _windows(rows) for name, rows in gather(lambda n: n.windows)},
    }
    explained = dict(gather(_shap_rows))
    topics["shap"] = {band: _shap(explained[band]) for band in SEVERITIES if band in explained}
    return {topic: sections for topic, sections in topics.items() if sections}


def _ahi_rows(night: Comparison) -> dict[str, Floats]:
    """By estimator: the reference, the AHI, its interval's ends, its confidence and its band."""
    if night.reference_ahi is None:
        return {}
    rows: dict[str, Floats] = {}
    for name, estimate in night.estimates.items():
        told = SEVERITIES.index(estimate.severity) if estimate.severity else UNTOLD
        row = [night.reference_ahi, estimate.ahi, *estimate.interval, estimate.confidence, told]
        rows[name] = np.array(row, dtype=float)
    return rows


def name_reference_band(night: Comparison) -> str | None:
    edges = band_edges(night.age_years)
    if night.reference_ahi is None or edges is None:
        return None
    return SEVERITIES[int(np.searchsorted(edges, night.reference_ahi, "right"))]


def _shap_rows(night: Comparison) -> dict[str, dict[str, tuple[float, float]]]:
    """With one signal there is nothing to share, so a night needs both."""
    band = name_reference_band(night)
    return {band: night.shap} if band and len(night.shap) > 1 else {}


def _shap(rows: Rows[dict[str, tuple[float, float]]]) -> Section:
    columns = {
        f"{role}_{name}": np.array([parts[role][place] for _, parts in rows])
        for role in rows[0][1]
        for place, name in enumerate(("sum", "share"))
    }

    def measure(picks: Integers) -> dict[str, float]:
        return {name: float(values[picks].mean()) for name, values in columns.items()}

    return Section(len(rows), _bootstrap(rows, measure))


def _bootstrap(
    rows: Rows[Item], measure: Callable[[Integers], Mapping[str, float]]
) -> dict[str, metrics.Figure]:
    return metrics.bootstrap(measure, [subject for subject, _ in rows])


def _ahi(rows: Rows[Floats], edges: Edges, *, has_uncertainty: bool) -> Section:
    truth, ahi, low, high, confidence, told = np.array([row for _, row in rows]).T
    true_band, band = (np.searchsorted(edges or (), values, "right") for values in (truth, ahi))

    def count(picks: Integers) -> tuple[Integers, Floats]:
        matrix = metrics.confusion_matrix(true_band[picks], band[picks], len(SEVERITIES))
        sure = picks[np.isfinite(confidence[picks])]
        return matrix, metrics.bin_confidence(confidence[sure], (true_band == band)[sure])

    def measure(picks: Integers) -> dict[str, float]:
        figures = _compare_ahis(truth[picks], ahi[picks])
        if has_uncertainty:
            coverage = metrics.interval_coverage(truth[picks], low[picks], high[picks])
            figures["interval_coverage"] = coverage
        if edges:
            matrix, binned = count(picks)
            figures |= _agreement(matrix)
            if has_uncertainty:
                figures["calibration_error"] = metrics.calibration_error(binned)
                figures |= _judge_severities(true_band[picks], told[picks])
            for first_positive, edge in enumerate(edges, 1):
                test = metrics.diagnostics(matrix, first_positive)
                figures |= {f"{name}_at_{edge:g}": value for name, value in test.items()}
        return figures

    if not edges:
        return Section(len(rows), _bootstrap(rows, measure))
    matrix, binned = count(np.arange(len(rows)))
    return Section(
        len(rows), _bootstrap(rows, measure), matrix, binned if has_uncertainty else None
    )


def _compare_ahis(truth: Floats, ahi: Floats) -> dict[str, float]:
    bias, lower_limit, upper_limit = metrics.bland_altman(truth, ahi)
    return {
        "icc": metrics.icc(truth, ahi),
        "spearman": metrics.spearman(truth, ahi),
        "mean_absolute_error": float(np.abs(truth - ahi).mean()),
        "bias": bias,
        "lower_limit": lower_limit,
        "upper_limit": upper_limit,
    }


def _judge_severities(truth: Integers, told: Floats) -> dict[str, float]:
    """Judge the severities that were given, where the other figures judge the AHI's band."""
    none = SEVERITIES.index("none")
    right = told == truth
    has_apnea = truth > none
    missed = has_apnea & (told == none)
    return {
        "cannot_tell": float(np.mean(told == UNTOLD)),
        "accuracy_when_told": metrics.ratio(int(right.sum()), int(np.sum(told != UNTOLD))),
        "false_none": metrics.ratio(int(missed.sum()), int(has_apnea.sum())),
    }


def _agreement(matrix: Integers) -> dict[str, float]:
    return {"accuracy": metrics.accuracy(matrix), "kappa": metrics.matrix_kappa(matrix)}


def _labelled(
    rows: Rows[Labelling], describe: Callable[[Integers, int], dict[str, float]]
) -> Section:
    confusion = np.array([item.confusion for _, item in rows])
    confidence = np.array([item.confidence for _, item in rows])
    offered = np.array([item.offered for _, item in rows])

    def measure(picks: Integers) -> dict[str, float]:
        figures = describe(confusion[picks].sum(0), int(offered[picks].sum()))
        figures["calibration_error"] = metrics.calibration_error(confidence[picks].sum(0))
        return figures

    total = confusion.sum(0)
    # Windows have a matrix for each threshold, of which the first keeps them all.
    unthresholded = total[0] if total.ndim == 3 else total
    return Section(len(rows), _bootstrap(rows, measure), unthresholded, confidence.sum(0))


def _stages(rows: Rows[Labelling]) -> Section:
    def describe(matrix: Integers, offered: int) -> dict[str, float]:
        scores = zip(STAGE_NAMES, metrics.f1_per_class(matrix), strict=True)
        figures = _agreement(matrix) | {f"f1_{stage}": f1 for stage, f1 in scores}
        return figures | {"scored_share": metrics.ratio(int(matrix.sum()), offered)}

    return _labelled(rows, describe)


def _windows(rows: Rows[Labelling]) -> Section:
    def describe(matrices: Integers, offered: int) -> dict[str, float]:
        figures = metrics.diagnostics(matrices[0])
        for threshold, matrix in zip(THRESHOLDS[1:], matrices[1:], strict=True):
            balanced = metrics.diagnostics(matrix)["balanced_accuracy"]
            figures[f"balanced_accuracy_at_{threshold:g}"] = balanced
            figures[f"kept_at_{threshold:g}"] = metrics.ratio(int(matrix.sum()), offered)
        return figures

    return _labelled(rows, describe)


def _minutes(rows: Rows[Integers]) -> Section:
    matrices = np.array([matrix for _, matrix in rows])

    def measure(picks: Integers) -> dict[str, float]:
        matrix = matrices[picks].sum(0)
        return _agreement(matrix) | metrics.diagnostics(matrix)

    return Section(len(rows), _bootstrap(rows, measure), matrices.sum(0))


def _events(rows: Rows[tuple[int, int, int]]) -> Section:
    counts = np.array([item for _, item in rows])
    return Section(
        len(rows), _bootstrap(rows, lambda picks: metrics.detection(*counts[picks].sum(0)))
    )
