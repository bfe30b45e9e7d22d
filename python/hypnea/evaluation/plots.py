"""One sheet of plots for each group of nights."""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hypnea.arrays import Floats, Integers
from hypnea.detection.findings import REVIEW_BELOW
from hypnea.evaluation.compare import BASELINE, HEADLINE, THRESHOLDS
from hypnea.evaluation.summary import Group, Section, name_reference_band
from hypnea.files import atomic_path
from hypnea.result_parts import SEVERITIES, STAGE_NAMES

COLUMNS = 3
PANEL_INCHES = 4.2
BLUE, GREY = "#1f5fa8", "#8a8f98"
# A bin with fewer answers says nothing about calibration.
FEWEST_IN_BIN = 5


def save_plots(groups: Sequence[Group], folder: Path) -> None:
    """Write a PNG for each group that has something to draw."""
    for number, group in enumerate(groups, 1):
        if panels := list(_choose_panels(group)):
            name = re.sub(r"[^a-z0-9]+", "-", group.title.lower()).strip("-")
            with atomic_path(folder / f"{number}-{name}.png") as path:
                _draw_sheet(group, panels).savefig(path, format="png", dpi=110)


def _draw_sheet(group: Group, panels: Sequence[Callable[[Axes], None]]) -> Figure:
    columns, rows = min(COLUMNS, len(panels)), math.ceil(len(panels) / COLUMNS)
    figure = Figure((PANEL_INCHES * columns, PANEL_INCHES * rows), layout="constrained")
    figure.suptitle(f"{group.title} (nights: {len(group.nights)})", parse_math=False)
    for place, draw in enumerate(panels, 1):
        draw(figure.add_subplot(rows, columns, place))
    return figure


def _choose_panels(group: Group) -> Iterator[Callable[[Axes], None]]:
    if "ahi" in group.topics:
        yield partial(_draw_scatter, group)
        yield partial(_draw_bland_altman, group)
    matrices = (
        ("ahi", HEADLINE, "Severity", SEVERITIES),
        ("staging", "stages", "Sleep stages", STAGE_NAMES),
        ("minutes", "respiratory", "Minutes", ("no event", "event")),
    )
    binned = {}
    for topic, name, title, labels in matrices:
        section = group.topics.get(topic, {}).get(name)
        if section and section.confusion is not None:
            yield partial(_draw_matrix, section.confusion, title, labels)
            binned[title.lower()] = section.confidence
    windows = group.topics.get("windows", {})
    binned |= {f"{name} windows": section.confidence for name, section in windows.items()}
    filled = {name: bins for name, bins in binned.items() if bins is not None and _has_enough(bins)}
    if filled:
        yield partial(_draw_reliability, filled)
    if windows:
        yield partial(_draw_rejection, windows)
    if "shap" in group.topics:
        yield partial(_draw_shap, group)


def _has_enough(bins: Floats) -> bool:
    counts, _, _ = bins
    return bool(counts.max() >= FEWEST_IN_BIN)


def _pair(group: Group, estimator: str) -> Floats:
    pairs = [
        (night.reference_ahi, night.estimates[estimator].ahi)
        for night in group.nights
        if night.reference_ahi is not None and estimator in night.estimates
    ]
    return np.array(pairs).reshape(-1, 2).T


def _draw_scatter(group: Group, axes: Axes) -> None:
    headline, baseline = _pair(group, HEADLINE), _pair(group, BASELINE)
    edges = group.edges or ()
    top = 1.2 * max(headline.max(), baseline.max(initial=0), *edges, 1)
    if baseline.size:
        axes.scatter(
            baseline[0],
            baseline[1],
            s=16,
            marker="x",
            color=GREY,
            label="plain ODI3",
            clip_on=False,
        )
    axes.scatter(
        headline[0], headline[1], s=20, color=BLUE, alpha=0.8, label="hypnea", clip_on=False
    )
    axes.plot([0, top], [0, top], color="black", linewidth=0.7)
    # A square-root scale spreads out the low values, where the bands are.
    scale = (lambda ahi: np.sqrt(np.maximum(ahi, 0)), np.square)
    axes.set_xscale("function", functions=scale)
    axes.set_yscale("function", functions=scale)
    ticks = [tick for tick in (0, *(edges or (5, 15)), 50, 100) if tick <= top]
    axes.set(xticks=ticks, yticks=ticks, xlim=(0, top), ylim=(0, top), title="AHI, events/h")
    axes.set(xlabel="reference", ylabel="estimate")
    axes.grid(alpha=0.4)
    axes.legend(loc="upper left")


def _draw_bland_altman(group: Group, axes: Axes) -> None:
    reference, estimate = _pair(group, HEADLINE)
    axes.scatter((reference + estimate) / 2, estimate - reference, s=20, color=BLUE, alpha=0.8)
    figures = group.topics["ahi"][HEADLINE].figures
    for name, style in (("upper_limit", "--"), ("bias", "-"), ("lower_limit", "--")):
        if math.isfinite(value := figures[name].value):
            label = f"{name.replace('_', ' ')} {value:.1f}"
            axes.axhline(value, color=GREY, linestyle=style, label=label)
    axes.set(title="Bland-Altman, events/h", xlabel="mean of both", ylabel="hypnea less reference")
    axes.legend()


def _draw_matrix(matrix: Integers, title: str, labels: Sequence[str], axes: Axes) -> None:
    shares = matrix / np.maximum(matrix.sum(axis=1, keepdims=True), 1)
    axes.imshow(shares, cmap="Blues", vmin=0, vmax=1)
    for (row, column), count in np.ndenumerate(matrix):
        colour = "white" if shares[row, column] > 0.55 else "black"
        axes.text(column, row, str(count), ha="center", va="center", color=colour)
    axes.set_xticks(range(len(labels)), labels)
    axes.set_yticks(range(len(labels)), labels)
    axes.set(title=title, xlabel="hypnea", ylabel="reference")


def _draw_reliability(binned: Mapping[str, Floats], axes: Axes) -> None:
    axes.plot([0, 1], [0, 1], color="black", linewidth=0.7)
    for name, bins in binned.items():
        count, confidence, correct = bins[:, bins[0] >= FEWEST_IN_BIN]
        axes.plot(confidence / count, correct / count, "o-", markersize=4, label=name)
    axes.set(title="Calibration", xlabel="stated confidence", ylabel="share correct")
    axes.legend(loc="lower right")


def _draw_shap(group: Group, axes: Axes) -> None:
    bands = list(group.topics["shap"])
    nights = [night for night in group.nights if len(night.shap) > 1]
    for role, label, colour, shift in (("ecg", "ECG", BLUE, -0.2), ("spo2", "SpO2", GREY, 0.2)):
        sums: dict[str | None, list[float]] = defaultdict(list)
        for night in nights:
            total, _ = night.shap[role]
            sums[name_reference_band(night)].append(total)
        drawn = axes.boxplot(
            [sums[band] for band in bands],
            positions=np.arange(len(bands)) + shift,
            widths=0.3,
            patch_artist=True,
            boxprops={"facecolor": colour, "alpha": 0.5},
            medianprops={"color": colour, "linewidth": 2},
        )
        drawn["boxes"][0].set_label(label)
    axes.set_xticks(range(len(bands)), bands)
    axes.set(title="Sum of SHAP values, events/h", xlabel="reference severity")
    axes.legend()


def _draw_rejection(windows: Mapping[str, Section], axes: Axes) -> None:
    for name, section in windows.items():
        kept, balanced = (
            [section.figures[f"{key}_at_{threshold:g}"].value for threshold in THRESHOLDS[1:]]
            for key in ("kept", "balanced_accuracy")
        )
        everything = section.figures["balanced_accuracy"].value
        (line,) = axes.plot([1, *kept], [everything, *balanced], ".-", label=name)
        review = THRESHOLDS[1:].index(REVIEW_BELOW)
        axes.plot(
            kept[review], balanced[review], "o", color=line.get_color(), fillstyle="none", ms=10
        )
    axes.set(xlabel=f"share of windows kept (ring: confidence {REVIEW_BELOW:g} or more)")
    axes.set(title="Setting unsure windows aside", ylabel="balanced accuracy")
    axes.legend()
