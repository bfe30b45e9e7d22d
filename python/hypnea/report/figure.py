"""The whole night as a Matplotlib figure."""

import io
import textwrap
from pathlib import Path

import numpy as np

from hypnea.arrays import Floats, Integers, find_runs
from hypnea.errors import HypneaError
from hypnea.files import atomic_path
from hypnea.interpret.left_out_wording import name_findings
from hypnea.recording import Signal
from hypnea.report import Heading, answer, changes, facts, formats, lookups, names, traces, wording
from hypnea.result import Result
from hypnea.result_parts import EPOCH_S, UNSCORABLE, Explanation

try:
    from matplotlib.axes import Axes
    from matplotlib.colors import LinearSegmentedColormap
    from matplotlib.figure import Figure
except ImportError as error:
    raise HypneaError(
        "Figures need Matplotlib, which is not installed: "
        "install the `report` extra, as in pip install 'hypnea[report]'.",
        code="package_missing",
        package="matplotlib",
    ) from error

COLUMNS = 1500
HOUR_S = 3600
INK = "#1c2733"
NOTE_WIDTH, TITLE_WIDTH = 175, 120  # In characters.
WIDTH_INCHES, MARGIN_INCHES = 11, 0.85
TRACE_INCHES, LANE_INCHES = 0.9, 0.2
TITLE_LINE_INCHES, NOTE_LINE_INCHES = 0.18, 0.14
TICK_STEPS_S = (60, 600, 1800, HOUR_S, 2 * HOUR_S, 6 * HOUR_S)
MOST_TICKS = 14


def plot(result: Result, heading: Heading | None = None) -> Figure:
    """Build the figure without pyplot, so that no window opens and no global state changes."""
    signals = traces.drawable_signals(result)
    kinds = list(lookups.count_by_kind(result))
    title = _write_title(result, heading or {})
    notes = _write_notes(result)
    heights = [LANE_INCHES * len(kinds) + LANE_INCHES] + [TRACE_INCHES] * len(signals)
    if result.stages is not None:
        heights.insert(0, TRACE_INCHES)
    text_inches = TITLE_LINE_INCHES * len(title) + NOTE_LINE_INCHES * len(notes)
    size = (WIDTH_INCHES, sum(heights) + MARGIN_INCHES + text_inches)
    figure = Figure(figsize=size, layout="constrained")
    column = figure.subplots(len(heights), sharex=True, squeeze=False, height_ratios=heights)[:, 0]

    rows = iter(column)
    if result.stages is not None:
        _draw_hypnogram(next(rows), traces.list_drawn_stages(result.stages, result))
    _draw_events(next(rows), result, kinds)
    explanations = list(filter(traces.is_shown_unasked, traces.rank_explanations(result)))
    for (role, signal), axes in zip(signals.items(), rows, strict=True):
        _draw_signal(axes, role, signal)
        if explanation := next((e for e in explanations if e.channel == role), None):
            _draw_heat(axes, explanation)
    for axes in column:
        axes.spines[["top", "right"]].set_visible(False)
        axes.tick_params(labelsize=8)
    _label_time(column[-1], result)
    figure.suptitle("\n".join(title), fontsize=11, parse_math=False)
    figure.supxlabel("\n".join(notes), x=0.01, ha="left", fontsize=7.5, parse_math=False)
    return figure


def write_figure(result: Result, path: Path, heading: Heading | None = None) -> None:
    drawn = io.BytesIO()  # Matplotlib leaves a PDF open when a write to it fails.
    plot(result, heading).savefig(drawn, format=path.suffix[1:].lower(), dpi=150)
    with atomic_path(path) as temporary:
        temporary.write_bytes(drawn.getvalue())


def _write_title(result: Result, heading: Heading) -> list[str]:
    lines = ["; ".join(f"{name}: {text}" for name, text in heading.items())]
    lines += [f"ALERT: {alert.message}" for alert in result.alerts]
    lines += answer.list_headlines(result)
    if result.not_excluded:
        lines.append(f"Not excluded: {name_findings(result.not_excluded)}")
    figures = facts.main_oximetry_facts(result)
    lines.append(", ".join(f"{name} {figure}" for name, figure in figures))
    if mcgill := wording.state_mcgill(result):
        lines.append(f"McGill score: {mcgill}")
    return [part for line in lines for part in textwrap.wrap(line, TITLE_WIDTH)]


def _write_notes(result: Result) -> list[str]:
    meaning = result.oximetry.verdict_meaning if result.oximetry else None
    notes = [
        meaning or "",
        f"{wording.state_bands(result)} {answer.state_central(result)}",
        wording.state_lights(result),
        f"{changes.state_review(result)} {changes.state_automatic(result)}",
        *(f"Warning: {warning}" for warning in result.warnings),
        wording.state_possible(result),
        wording.state_set_aside(result),
        wording.state_evidence(result),
    ]
    return [line for note in notes for line in textwrap.wrap(note, NOTE_WIDTH)]


def _label_time(axes: Axes, result: Result) -> None:
    axes.set(xlim=(0, max(result.duration, 1) / HOUR_S), xlabel="Hours from the start")
    start_s = lookups.start_seconds(result)
    if start_s is None:
        return
    steps = (step for step in TICK_STEPS_S if result.duration / step <= MOST_TICKS)
    step = next(steps, formats.DAY_S)
    ticks = np.arange(-start_s % step, result.duration, step)
    axes.set_xticks(ticks / HOUR_S, [formats.state_clock(result, t + 0.5) for t in ticks])
    axes.set_xlabel("Time of day")


def _draw_hypnogram(axes: Axes, labels: Integers) -> None:
    rows = np.where(labels == UNSCORABLE, np.nan, np.take(names.STAGE_ROWS, labels))
    axes.stairs(rows, np.arange(len(rows) + 1) * EPOCH_S / HOUR_S, baseline=None, color=INK)
    axes.set_yticks(names.STAGE_ROWS, names.STAGE_LABELS)
    axes.set_ylim(3.4, -0.4)


def _draw_events(axes: Axes, result: Result, kinds: list[str]) -> None:
    for lane, kind in enumerate(kinds):
        spans = [(e.onset / HOUR_S, e.duration / HOUR_S) for e in result.events if e.kind == kind]
        axes.broken_barh(spans, (lane - 0.35, 0.7), color=names.EVENT_STYLES[kind].colour, lw=0.5)
    counts = lookups.count_by_kind(result)
    labels = [f"{names.EVENT_STYLES[kind].name} ({counts[kind]})" for kind in kinds]
    if not labels:
        labels = ["No events"]
    axes.set_yticks(range(len(labels)), labels)
    axes.set_ylim(len(labels) - 0.4, -0.6)


def _draw_signal(axes: Axes, role: str, signal: Signal) -> None:
    starts = _column_starts(signal.values)
    hours = starts / signal.rate / HOUR_S
    # Averaging would hide the nadirs, so each column shows its lowest and highest sample.
    low, high = np.fmin.reduceat(signal.values, starts), np.fmax.reduceat(signal.values, starts)
    is_wave = role not in (*names.UNITS, "position")
    opacity = 0.35 if is_wave else 1  # A waveform would hide its heatmap.
    axes.fill_between(hours, low, high, color=INK, alpha=opacity, linewidth=0.4)
    edges = np.append(hours, signal.duration / HOUR_S)
    for start, stop in zip(*find_runs(np.isnan(low)), strict=True):
        axes.axvspan(edges[start], edges[stop], fc="#f0f2f4", ec="#c3cad2", hatch="///", lw=0)
    label = f"{names.name_signal(role)} {names.UNITS.get(role, '')}".strip()
    axes.set_ylabel(label, rotation=0, ha="right", va="center", fontsize=9)
    axes.set_ylim(traces.axis_range(role, signal.values))
    if role not in names.UNITS:
        axes.set_yticks([row for row, _ in signal.names], [name for _, name in signal.names])


def _draw_heat(axes: Axes, explanation: Explanation) -> None:
    heat = traces.heat(explanation)
    starts = _column_starts(heat.values)
    means = np.add.reduceat(heat.values, starts) / np.diff(starts, append=len(heat.values))
    colours = LinearSegmentedColormap.from_list("heat", ["#56b4e9", "white", names.HEAT_COLOUR])
    extent = (0, heat.duration / HOUR_S, *axes.get_ylim())
    axes.imshow(means[None], colours, aspect="auto", vmin=-1, vmax=1, extent=extent, zorder=0)
    axes.set_title(f"Shaded: {traces.name_explanation(explanation)}", loc="right", size=7, pad=2)


def _column_starts(values: Floats) -> np.ndarray:
    return np.arange(0, len(values), max(1, len(values) // COLUMNS))
