"""Apply what a bundle learnt on held-out nights, and find the bands for an age."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from hypnea.arrays import Floats
from hypnea.night import ADULT_YEARS, LEAST_USABLE_S, Night, find_age_group

Calibration = Mapping[str, Any]
Edges = tuple[float, float, float]
CHILD_EDGES, ADULT_EDGES = (1.0, 5.0, 10.0), (5.0, 15.0, 30.0)
# Errors are alike on the scale log(AHI + OFFSET): absolute for a low AHI, relative for a high one.
OFFSET = 2.0
LEVELS = np.linspace(0.05, 0.95, 19)
FULL_NIGHT_HOURS = 6.0
FEWEST_NIGHTS, FEWEST_REAL_NIGHTS = 3, 20
FARTHEST_FROM_COHORT = 2
UNCALIBRATED = {"slope": 1.0, "intercept": 0.0, "nights": 0, "real": 0}


def band_edges(age_years: float | None, adult_from_years: float = ADULT_YEARS) -> Edges | None:
    """Where mild, moderate and severe begin. None for infants, who have no agreed bands."""
    edges = {"infant": None, "child": CHILD_EDGES, "adult": ADULT_EDGES}
    return edges[find_age_group(age_years, adult_from_years)]


def sigmoid(logits: Floats) -> Floats:
    return 0.5 + 0.5 * np.tanh(0.5 * logits)


def age_group(night: Night) -> str:
    return "adult" if night.is_adult else "child"


def event_threshold(calibration: Calibration, night: Night) -> float:
    return float(calibration.get("event_threshold", {}).get(age_group(night), 0.5))


def ahi_group(night: Night) -> str:
    """Nights are calibrated apart by age, and by which of the oximeter's signals they lack."""
    lacking = [
        role
        for role, values in (("spo2", night.spo2), ("pulse", night.pulse))
        if values is None or np.count_nonzero(np.isfinite(values)) < LEAST_USABLE_S
    ]
    return " without ".join([find_age_group(night.age_years, night.adult_from_years), *lacking])


def find_ahi_calibration(calibration: Calibration, estimator: str, group: str) -> Calibration:
    groups = calibration.get("ahi", {}).get(estimator, {})
    # A fit from before subjects were counted took infants for children.
    shared = groups.get(group.replace("infant", "child"), UNCALIBRATED)
    return groups.get(group, UNCALIBRATED if "subjects" in shared else shared)


def limit_to_cohort(fit: Calibration, per_hour: float) -> Calibration:
    """A cohort's errors say nothing of a rate far from all of its own, nor may it lower that."""
    lowest, highest = fit.get("rates", (0, per_hour))
    if per_hour + OFFSET > FARTHEST_FROM_COHORT * (highest + OFFSET):
        line = {"slope": max(1.0, fit["slope"]), "intercept": fit["intercept"]}
        return UNCALIBRATED | line
    return UNCALIBRATED if FARTHEST_FROM_COHORT * (per_hour + OFFSET) < lowest + OFFSET else fit


def widening_for(hours: float) -> float:
    """A short night holds fewer events, so its rate is less certain."""
    return float(np.sqrt(max(1.0, FULL_NIGHT_HOURS / hours)))


def is_real(fit: Calibration) -> bool:
    """Whether a fit's errors may be used: they come from enough real nights, and from no others."""
    return "errors" in fit and fit["nights"] == fit["real"] >= FEWEST_REAL_NIGHTS
