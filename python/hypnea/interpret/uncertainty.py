"""Give an AHI its interval, its chances and its confidence, all from one distribution."""

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from hypnea.detection.ahi_errors import scale_sides
from hypnea.result_parts import SEVERITIES, Errors, Estimate
from hypnea.tasks.calibration import LEVELS, OFFSET, Edges, widening_for

MOST_AHI = 200.0  # An event and the breaths that end it, every 18 s.


def state(
    ahi: float,
    hours: float,
    errors: Errors,
    edges: Edges | None,
    evidence: str,
    reach: Iterable[float] = (),
) -> Estimate:
    """Give an AHI its band, its chances, and an interval that holds every AHI in `reach`."""
    ahi = round(float(ahi), 2)
    errors = replace(errors, quantiles=tuple(q * widening_for(hours) for q in errors.quantiles))
    held = [ahi, *map(float, reach)]
    misses = [_error(other, ahi) for other in held]
    errors = scale_sides(
        errors, min(errors.quantiles[0], *misses), max(errors.quantiles[-1], *misses)
    )
    low, high = ((ahi + OFFSET) * math.exp(errors.quantiles[end]) - OFFSET for end in (0, -1))
    low, high = min(max(low, 0.0), *held), max(min(high, MOST_AHI), *held)
    if edges is None:
        return Estimate(ahi, (round(low, 2), round(high, 2)), None, None, evidence)
    below = [_chance_below(_error(edge, ahi), errors) for edge in edges]
    if below[0] > errors.ceilings[0]:
        # What is taken from "none" goes to "mild", so the interval has to reach that.
        below[0] = errors.ceilings[0]
        high = max(high, edges[0]) if below[0] < LEVELS[-1] else high
    at_least = [1.0, *(round(1 - chance, 3) for chance in below), 0.0]
    band = find_band(ahi, edges)
    return Estimate(
        ahi=ahi,
        interval=(round(low, 2), round(high, 2)),
        severity=SEVERITIES[band],
        confidence=round(at_least[band] - at_least[band + 1], 3),
        evidence=evidence,
        chances=dict(zip(SEVERITIES[1:], at_least[1:-1], strict=True)),
    )


def find_band(ahi: float, edges: Edges) -> int:
    return sum(ahi >= edge for edge in edges)


def _error(reference: float, ahi: float) -> float:
    return math.log((reference + OFFSET) / (ahi + OFFSET))


def _chance_below(error: float, errors: Errors) -> float:
    """Beyond the measured errors the tails thin out but never vanish: nothing is certain."""
    first, last = errors.quantiles[0], errors.quantiles[-1]
    knots = [2 * first - last, *errors.quantiles, 2 * last - first]
    return float(np.interp(error, knots, [0.01, *LEVELS, 0.99]))
