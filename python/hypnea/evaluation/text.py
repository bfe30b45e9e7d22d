"""An evaluation as tables for a terminal."""

import math
from collections.abc import Iterator, Mapping, Sequence

from hypnea.arrays import Integers
from hypnea.detection.findings import REVIEW_BELOW
from hypnea.evaluation.compare import BASELINE, HEADLINE
from hypnea.evaluation.metrics import Figure
from hypnea.evaluation.run import Evaluation
from hypnea.evaluation.summary import Group, Section
from hypnea.result_parts import SEVERITIES, STAGE_NAMES

# For each topic, its tables: a title and the figures that are its columns.
TABLES: dict[str, dict[str, tuple[str, ...]]] = {
    "ahi": {
        "Severity, four bands": ("accuracy", "kappa", "calibration_error"),
        "Severity as given": ("cannot_tell", "accuracy_when_told", "false_none"),
        "AHI": ("icc", "spearman", "interval_coverage"),
        "AHI error, events/h": ("mean_absolute_error", "bias", "lower_limit", "upper_limit"),
    },
    "staging": {
        "Sleep stages": ("accuracy", "kappa", "calibration_error", "scored_share"),
        "Each stage": tuple(f"f1_{stage}" for stage in STAGE_NAMES),
    },
    "minutes": {"Minutes with an event": ("accuracy", "kappa", "sensitivity", "specificity")},
    "events": {"Events": ("f1", "precision", "recall")},
    "windows": {
        "Windows": (
            "balanced_accuracy",
            f"balanced_accuracy_at_{REVIEW_BELOW:g}",
            f"kept_at_{REVIEW_BELOW:g}",
            "calibration_error",
        )
    },
    "shap": {"SHAP by reference severity": ("ecg_share", "spo2_share", "ecg_sum", "spo2_sum")},
}
TEST_FIGURES = ("sensitivity", "specificity", "ppv", "npv", "lr_positive", "lr_negative")
LEGEND = (
    "In brackets: 95% intervals from resampling subjects, given for five subjects or more.",
    "A dash is a figure that these nights leave undefined. odi3 is the plain baseline.",
)


def format_evaluation(evaluation: Evaluation) -> str:
    blocks = [block for group in evaluation.groups for block in _format_group(group)]
    if evaluation.skipped:
        reasons = (f"  {name}: {reason}" for name, reason in evaluation.skipped)
        blocks.append("\n".join(["Skipped", *reasons]))
    return "\n\n".join([*filter(None, blocks), "\n".join(LEGEND)])


def _format_group(group: Group) -> Iterator[str]:
    title = f"{group.title} (nights: {len(group.nights)}, subjects: {group.subjects})"
    yield f"{title}\n{'=' * len(title)}"
    if any(night.index == "obstructive" for night in group.nights):
        yield "Every AHI here is the obstructive index."
    if group.cannot_tell:
        yield f"hypnea cannot tell the severity of {group.cannot_tell} of these nights."
    if not group.topics:
        yield "Nothing that hypnea gave for these nights has a reference."
    for topic, sections in group.topics.items():
        for heading, columns in TABLES[topic].items():
            yield _format_sections(heading, sections, columns)
        if topic == "ahi" and group.edges:
            yield _format_matrix(HEADLINE, sections[HEADLINE].confusion, SEVERITIES)
            for name in (HEADLINE, BASELINE):
                if name in sections:
                    yield _format_tests(name, sections[name], group.edges)
        elif topic == "staging":
            yield _format_matrix("hypnea", sections["stages"].confusion, STAGE_NAMES)


def _format_sections(heading: str, sections: Mapping[str, Section], columns: Sequence[str]) -> str:
    rows = [
        [f"  {name}", str(section.nights), *(_format(section.figures.get(key)) for key in columns)]
        for name, section in sections.items()
        if section.figures.keys() & set(columns)
    ]
    header = [heading, "nights", *(column.replace("_", " ") for column in columns)]
    return _align([header, *rows]) if rows else ""


def _format_tests(name: str, section: Section, edges: Sequence[float]) -> str:
    rows = [
        [
            f"  {key.replace('_', ' ')}",
            *(_format(section.figures[f"{key}_at_{e:g}"]) for e in edges),
        ]
        for key in TEST_FIGURES
    ]
    return _align([[f"{name} as a test", *(f"AHI >= {edge:g}" for edge in edges)], *rows])


def _format_matrix(name: str, matrix: Integers | None, labels: Sequence[str]) -> str:
    if matrix is None:
        return ""
    rows = [[f"  {label}", *map(str, row)] for label, row in zip(labels, matrix, strict=True)]
    return _align([[f"Reference (rows) by {name}", *labels], *rows])


def _format(figure: Figure | None) -> str:
    if figure is None or math.isnan(figure.value):
        return "-"
    digits = 1 if abs(figure.value) > 2 else 2
    value, low, high = (f"{x:.{digits}f}" for x in (figure.value, figure.low, figure.high))
    return value if math.isnan(figure.low) else f"{value} ({low}, {high})"


def _align(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
