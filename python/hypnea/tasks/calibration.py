"""Apply what a bundle learnt on held-out nights, and find the bands for an age.

A *fit* is the calibration of one estimator's AHI on one group of nights. A manifest holds it as
`calibration["ahi"][estimator][group]`, and `bundling.error_fits` makes it. Its keys are:

slope, intercept: the line that corrects the bias in events per hour.
nights, real, subjects: the nights behind it, how many of those were real, and their subjects.
errors: the quantiles, at `QUANTILE_LEVELS`, of the errors that the line leaves. A small cohort
    gives none.
rates: the lowest and highest events per hour that the estimator gave in the cohort.
gain_over_rules: by how much its error was smaller than that of the listed events.
setup: the rules, signals and staging weights that the nights were scored with.
is_blind: some of the references were reviews that were made without airflow.
is_rehearsal: the nights were made up.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from hypnea.arrays import Floats
from hypnea.night import ADULT_YEARS, LEAST_USABLE_S, Night, find_age_group

Calibration = Mapping[str, Any]

# The AHIs at which mild, moderate and severe begin.
Edges = tuple[float, float, float]
CHILD_EDGES = (1.0, 5.0, 10.0)
ADULT_EDGES = (5.0, 15.0, 30.0)
EDGES_BY_AGE_GROUP = {"infant": None, "child": CHILD_EDGES, "adult": ADULT_EDGES}

# Errors are alike on the scale log(AHI + AHI_OFFSET): absolute for a low AHI, relative for a high
# one.
AHI_OFFSET = 2.0
# The quantiles at which errors are kept. The first and last are the ends of the 90% interval.
QUANTILE_LEVELS = np.linspace(0.05, 0.95, 19)
FULL_NIGHT_HOURS = 6.0
FEWEST_NIGHTS = 3  # To correct the bias.
FEWEST_REAL_NIGHTS = 20  # To measure the errors.
# A fit's errors hold for (rate + AHI_OFFSET) within this factor of the cohort's lowest and highest.
FARTHEST_FROM_COHORT = 2
UNCALIBRATED = {"slope": 1.0, "intercept": 0.0, "nights": 0, "real": 0}
EVEN_ODDS = 0.5


def band_edges(age_years: float | None, adult_from_years: float = ADULT_YEARS) -> Edges | None:
    """Where mild, moderate and severe begin. None for infants, who have no agreed bands."""
    return EDGES_BY_AGE_GROUP[find_age_group(age_years, adult_from_years)]


def sigmoid(logits: Floats) -> Floats:
    return 0.5 + 0.5 * np.tanh(0.5 * logits)  # Unlike exp, tanh cannot overflow.


def threshold_group(night: Night) -> str:
    """The threshold for events is calibrated apart for adults. Infants share the children's."""
    return "adult" if night.is_adult else "child"


def event_threshold(calibration: Calibration, night: Night) -> float:
    """The likelihood from which a network's event is listed."""
    thresholds = calibration.get("event_threshold", {})
    return float(thresholds.get(threshold_group(night), EVEN_ODDS))


def ahi_group(night: Night) -> str:
    """Name the nights that this one is calibrated with, as in "child without pulse"."""
    group = find_age_group(night.age_years, night.adult_from_years)
    if not _has_enough(night.spo2):
        group += " without spo2"
    if not _has_enough(night.pulse):
        group += " without pulse"
    return group


def _has_enough(per_second: Floats | None) -> bool:
    if per_second is None:
        return False
    return int(np.count_nonzero(np.isfinite(per_second))) >= LEAST_USABLE_S


def find_ahi_calibration(calibration: Calibration, estimator: str, group: str) -> Calibration:
    """Return the fit for this estimator and group of nights, or `UNCALIBRATED`."""
    fits = calibration.get("ahi", {}).get(estimator, {})
    if group in fits:
        return fits[group]
    # A fit from before subjects were counted took infants for children, and so serves them too.
    childrens_fit = fits.get(group.replace("infant", "child"))
    if childrens_fit is not None and "subjects" not in childrens_fit:
        return childrens_fit
    return UNCALIBRATED


def limit_to_cohort(fit: Calibration, per_hour: float) -> Calibration:
    """Return what holds of a fit at this rate. Its errors say nothing far from its own rates."""
    # A fit that records no rates is taken to hold from zero up to this one.
    lowest, highest = fit.get("rates", (0, per_hour))
    is_far_above = per_hour + AHI_OFFSET > FARTHEST_FROM_COHORT * (highest + AHI_OFFSET)
    is_far_below = FARTHEST_FROM_COHORT * (per_hour + AHI_OFFSET) < lowest + AHI_OFFSET
    if is_far_above:
        # A milder cohort may scale a severe night up, but never down.
        return UNCALIBRATED | {"slope": max(1.0, fit["slope"]), "intercept": fit["intercept"]}
    if is_far_below:
        return UNCALIBRATED
    return fit


def widening_for(hours: float) -> float:
    """The factor on a night's errors. A short one holds fewer events, so its rate is less sure."""
    return float(np.sqrt(max(1.0, FULL_NIGHT_HOURS / hours)))


def has_real_errors(fit: Calibration) -> bool:
    """Whether a fit's errors may be used: they come from enough real nights, and from no others."""
    if "errors" not in fit:
        return False
    return fit["real"] == fit["nights"] and fit["real"] >= FEWEST_REAL_NIGHTS
