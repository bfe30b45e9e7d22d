"""Give an AHI its interval, its chances and its confidence, all from one distribution of errors."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from hypnea.detection.ahi_errors import read_ends_and_median, scale_sides
from hypnea.result_parts import SEVERITIES, Errors, Estimate
from hypnea.tasks.calibration import AHI_OFFSET, QUANTILE_LEVELS, Edges, widening_for

MOST_AHI = 200.0  # An event and the breaths that end it, every 18 s.
LEAST_CHANCE, MOST_CHANCE = 0.01, 0.99  # Nothing is certain.
UPPER_END_LEVEL = QUANTILE_LEVELS[-1]


def make_estimate(
    ahi: float,
    hours: float,
    errors: Errors,
    edges: Edges | None,
    evidence: str,
    must_include: Iterable[float] = (),
) -> Estimate:
    """Give an AHI its band, its chances, and an interval that holds the AHIs of `must_include`.

    With no `edges`, as for an infant, there is only the interval.
    """
    ahi = round(float(ahi), 2)
    must_hold = [ahi, *map(float, must_include)]
    errors = _widen_for_short_night(errors, hours)
    errors = _widen_to_hold(errors, ahi, must_hold)
    low, high = _find_interval(errors, ahi, must_hold)
    if edges is None:
        interval = (round(low, 2), round(high, 2))
        return Estimate(ahi, interval, severity=None, confidence=None, evidence=evidence)

    below_mild, below_moderate, below_severe = (
        _chance_below(_measure_error(edge, ahi), errors) for edge in edges
    )
    highest_none = errors.ceilings[0]
    if below_mild > highest_none:
        below_mild = highest_none
        # What is taken from "none" goes to "mild", so the interval may have to reach that band.
        if below_mild < UPPER_END_LEVEL:
            mild_from, _, _ = edges
            high = max(high, mild_from)
    at_least = {
        "mild": round(1 - below_mild, 3),
        "moderate": round(1 - below_moderate, 3),
        "severe": round(1 - below_severe, 3),
    }
    severity = SEVERITIES[find_band(ahi, edges)]
    return Estimate(
        ahi=ahi,
        interval=(round(low, 2), round(high, 2)),
        severity=severity,
        confidence=round(_chance_of_each_severity(at_least)[severity], 3),
        evidence=evidence,
        chances=at_least,
    )


def find_band(ahi: float, edges: Edges) -> int:
    """Return the index into `SEVERITIES`. An AHI on an edge is in the higher band."""
    return sum(1 for edge in edges if ahi >= edge)


def _widen_for_short_night(errors: Errors, hours: float) -> Errors:
    factor = widening_for(hours)
    return replace(errors, quantiles=tuple(error * factor for error in errors.quantiles))


def _widen_to_hold(errors: Errors, ahi: float, must_hold: Sequence[float]) -> Errors:
    needed = [_measure_error(other, ahi) for other in must_hold]
    lowest, _, highest = read_ends_and_median(errors)
    return scale_sides(errors, min(lowest, *needed), max(highest, *needed))


def _find_interval(errors: Errors, ahi: float, must_hold: Sequence[float]) -> tuple[float, float]:
    lowest, _, highest = read_ends_and_median(errors)
    low = max(_apply_error(lowest, ahi), 0.0)
    high = min(_apply_error(highest, ahi), MOST_AHI)
    # The errors are rounded, and an AHI that must be held may lie above `MOST_AHI`.
    return min(low, *must_hold), max(high, *must_hold)


def _measure_error(reference: float, ahi: float) -> float:
    return math.log((reference + AHI_OFFSET) / (ahi + AHI_OFFSET))


def _apply_error(error: float, ahi: float) -> float:
    """The reference AHI that lies this far from `ahi`."""
    return (ahi + AHI_OFFSET) * math.exp(error) - AHI_OFFSET


def _chance_below(error: float, errors: Errors) -> float:
    """Each tail thins out over one more width of the interval, but never vanishes."""
    lowest, _, highest = read_ends_and_median(errors)
    quantiles = [2 * lowest - highest, *errors.quantiles, 2 * highest - lowest]
    return float(np.interp(error, quantiles, [LEAST_CHANCE, *QUANTILE_LEVELS, MOST_CHANCE]))


def _chance_of_each_severity(at_least: dict[str, float]) -> dict[str, float]:
    return {
        "none": 1 - at_least["mild"],
        "mild": at_least["mild"] - at_least["moderate"],
        "moderate": at_least["moderate"] - at_least["severe"],
        "severe": at_least["severe"],
    }
