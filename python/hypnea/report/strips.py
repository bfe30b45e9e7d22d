"""A whole night's SpO2 or pulse as a strip of SVG, which needs no script and prints sharply."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from hypnea.arrays import find_runs
from hypnea.report import formats, lookups, names, traces
from hypnea.result import Result

COLUMNS = 1200
HOUR_S = 3600
MOST_TICKS = 14
SPO2_SHOWN_DOWN_TO = 80  # A healthy trace that filled the strip would look ill.


@dataclass(frozen=True)
class Scale:
    """The range of a strip, in the signal's unit, and the seconds that its width stands for."""

    low: float
    high: float
    seconds: float


def find_scales(results: Sequence[Result]) -> dict[str, Scale]:
    """By role, one scale that holds every night. A role with no readings has none."""
    longest_s = max(result.duration for result in results)
    scales = {}
    for role in ("spo2", "pulse"):
        samples = [result.signals[role].values for result in results if role in result.signals]
        if any(np.isfinite(values).any() for values in samples):
            low, high = traces.axis_range(role, np.concatenate(samples))
            if role == "spo2":
                low = min(low, SPO2_SHOWN_DOWN_TO)
            scales[role] = Scale(low, high, longest_s)
    return scales


def draw_strip(role: str, result: Result, scale: Scale, *, has_times: bool) -> str:
    """The time outside the lights is grey."""
    name = f"{names.name_signal(role)} {names.UNITS[role]}"
    span = scale.high - scale.low
    most_steps = 4 if role == "spo2" else 2
    step = 10 * math.ceil(span / (10 * most_steps))  # The grid's lines are whole tens apart.
    levels = np.arange(scale.high, scale.low - 1, -step)
    grid = "".join(f"M0 {scale.high - level:g}H{COLUMNS}" for level in levels)
    labels = "".join(
        f'<span style="top:{(scale.high - level) / span:.1%}">{level:g}</span>' for level in levels
    )
    off_s, on_s = lookups.find_lights(result) or (0, result.duration)
    outside = "".join(
        f'<rect class="unscored" x="{COLUMNS * start / scale.seconds:.1f}" height="{span:g}" '
        f'width="{COLUMNS * (stop - start) / scale.seconds:.1f}"/>'
        for start, stop in ((0, off_s), (on_s, result.duration))
        if start < stop
    )
    times = f'<div class="times">{"".join(_list_times(result, scale))}</div>' if has_times else ""
    return (
        f'<div class="strip {role}"><b>{name}</b><div class="levels">{labels}</div>'
        f'<svg viewBox="0 0 {COLUMNS} {span:g}" preserveAspectRatio="none" role="img" '
        f'aria-label="{name} over the whole night">{outside}<path class="grid" d="{grid}"/>'
        f'<path class="trace" d="{"".join(_outline(role, result, scale))}"/></svg>{times}</div>'
    )


def _outline(role: str, result: Result, scale: Scale) -> Iterator[str]:
    """Each column spans its lowest and highest sample, so that no nadir is lost."""
    values = result.signals[role].values
    per_second = result.signals[role].rate
    starts = np.arange(0, len(values), max(1, round(scale.seconds * per_second / COLUMNS)))
    across = COLUMNS * starts / per_second / scale.seconds
    tops = scale.high - np.fmax.reduceat(values, starts)
    bottoms = scale.high - np.fmin.reduceat(values, starts)
    for first, stop in zip(*find_runs(np.isfinite(tops)), strict=True):
        forth = [f"{across[at]:.1f} {tops[at]:.1f}" for at in range(first, stop)]
        back = [f"{across[at]:.1f} {bottoms[at]:.1f}" for at in reversed(range(first, stop))]
        yield f"M{'L'.join(forth + back)}Z"


def _list_times(result: Result, scale: Scale) -> Iterator[str]:
    step_s = HOUR_S * math.ceil(scale.seconds / HOUR_S / MOST_TICKS)
    start_s = lookups.start_seconds(result) or 0
    first_s = -start_s % step_s  # The wait until a whole hour of the clock.
    for tick_s in np.arange(first_s, result.duration, step_s):
        time = formats.state_clock(result, tick_s + 0.5)
        yield f'<span style="left:{tick_s / scale.seconds:.2%}">{time}</span>'
