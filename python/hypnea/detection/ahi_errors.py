"""How far a reference AHI may lie from ours. docs/methods/intervals.md has the method.

An error is log((reference + 2) / (AHI + 2)): absolute for a low AHI, and relative for a high one.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from hypnea.detection.findings import Count
from hypnea.result_parts import Errors
from hypnea.tasks.calibration import (
    QUANTILE_LEVELS,
    UNCALIBRATED,
    Calibration,
    has_real_errors,
    limit_to_cohort,
)


class DefaultErrors(NamedTuple):
    """What is assumed of one kind of study until a cohort has calibrated it.

    below, above: the size of error, on each side, that 5% of nights exceed.
    highest_none: the most that the chance of "none" may be.
    """

    below: float
    above: float
    highest_none: float


# The errors are round figures: the published networks' on real children or ours on real adults,
# whichever were wider. No real night supports those of airflow without SpO2, which allow for three
# quarters of the events being hypopneas that go unseen.
# `highest_none` is how often the published networks' "none" was right in children: 66% in the paper
# behind airflow_ahi and 60% in that behind spo2_ahi, both on CHAT, and 50% in that behind ecg_ahi,
# in a hospital that it was not trained in.
DEFAULT_ERRORS = {
    "polygraph": DefaultErrors(below=0.54, above=0.54, highest_none=0.66),
    "oximeter": DefaultErrors(below=0.75, above=1.0, highest_none=0.60),
    "airflow": DefaultErrors(below=0.54, above=1.4, highest_none=0.50),
    "ecg": DefaultErrors(below=1.3, above=1.5, highest_none=0.50),
}
# For any study but a polygraph, however well a cohort has calibrated it.
HIGHEST_NONE_WITHOUT_AIRFLOW = 0.65
# A reason for doubt adds this error on each side. In the trials of device faults on real nights, a
# failed flow sensor, a slow oximeter or a frozen one moved the AHI by a factor of up to 1.5.
ERROR_PER_DOUBT = math.log(1.5)
# The standard deviation of the error between two laboratories' scorers, at their best. Kuna et al.,
# Sleep 36:583, 2013, found an ICC of 0.984 on AHIs of 7.4 (SD 12.3). That is a difference of 2.2 an
# hour, where the root mean square of (AHI + 2) is 15.5. No interval is narrower than this gives.
BETWEEN_SCORERS = 0.14
NARROWEST_SIDE = NormalDist(0, BETWEEN_SCORERS).inv_cdf(QUANTILE_LEVELS[-1])

Z_SCORES = np.array([NormalDist().inv_cdf(level) for level in QUANTILE_LEVELS])
NORMAL_QUANTILES = Z_SCORES / Z_SCORES[-1]  # From -1 at the lowest level to 1 at the highest.


def find_errors(study: str, fit: Calibration) -> Errors:
    """A real cohort's errors if there are enough of them, and otherwise the study's defaults."""
    default = DEFAULT_ERRORS[study]
    if not has_real_errors(fit):
        scale = np.where(NORMAL_QUANTILES < 0, default.below, default.above)
        return Errors(_round(NORMAL_QUANTILES * scale), _list_ceilings(default.highest_none))

    highest_none = 1.0 if study == "polygraph" else HIGHEST_NONE_WITHOUT_AIRFLOW
    errors = Errors(tuple(fit["errors"]), _list_ceilings(highest_none))
    lowest, median, highest = read_ends_and_median(errors)
    lowest = min(lowest, median - NARROWEST_SIDE)
    highest = max(highest, median + NARROWEST_SIDE)
    if fit.get("is_blind"):
        # Its reviewers had no airflow, so the cohort cannot show how many events go unseen.
        highest = max(highest, default.above)
    return scale_sides(errors, lowest, highest)


def calibrate_count(count: Count, group: str, fit: Calibration) -> Count:
    """Give a count the correction for bias and the errors that hold for its `group` of nights."""
    per_hour = 3600 * count.events / max(count.usable_s, 1)
    fit = limit_to_cohort(fit, per_hour)
    is_calibrated = has_real_errors(fit)
    return replace(
        count,
        errors={study: _choose_errors(count, study, group, fit) for study in count.usable},
        allows_for_wake=is_calibrated and not fit.get("is_blind"),
        slope=fit["slope"],
        intercept=fit["intercept"],
        is_calibrated=is_calibrated,
        is_rehearsal=fit.get("is_rehearsal", False),
        gain_over_rules=fit.get("gain_over_rules", 0.0) if is_calibrated else 0.0,
    )


def _choose_errors(count: Count, study: str, group: str, fit: Calibration) -> Errors:
    """The errors of the hours in which the signals amounted to this kind of `study`."""
    has_spo2 = "without spo2" not in group
    if not count.is_listed:
        # A network that had SpO2 to go on errs as an oximeter's does, whatever else it read.
        return find_errors("oximeter" if has_spo2 else study, fit)
    # A cohort's errors hold only for the hours that are like most of its nights.
    usual_study = "polygraph" if has_spo2 else "airflow"
    return find_errors(study, fit if study == usual_study else UNCALIBRATED)


def blend(parts: Sequence[tuple[Errors, float]]) -> Errors:
    """The errors of a night whose hours were scored in several ways, given the time of each."""
    weights = [seconds + 1e-9 for _, seconds in parts]  # They must not add up to zero.
    quantiles = np.average([errors.quantiles for errors, _ in parts], axis=0, weights=weights)
    ceilings = np.average([errors.ceilings for errors, _ in parts], axis=0, weights=weights)
    return Errors(_round(quantiles), _round(ceilings))


def widen_upper_side(errors: Errors, error: float) -> Errors:
    """Add an independent reason why the AHI may be too low."""
    lowest, median, highest = read_ends_and_median(errors)
    upper_side = math.hypot(highest - median, error)
    return scale_sides(errors, lowest, median + upper_side)


def allow_for_doubts(errors: Errors, doubts: int) -> Errors:
    """Widen both sides, by an independent error for each reason for doubt."""
    if not doubts:
        return errors
    added = ERROR_PER_DOUBT * math.sqrt(doubts)
    lowest, median, highest = read_ends_and_median(errors)
    lower_side = math.hypot(median - lowest, added)
    upper_side = math.hypot(highest - median, added)
    return scale_sides(errors, median - lower_side, median + upper_side)


def scale_sides(errors: Errors, lowest: float, highest: float) -> Errors:
    """Scale each side about the median, so that a wider interval never gives more confidence."""
    old_lowest, median, old_highest = read_ends_and_median(errors)
    scaled = np.interp(
        errors.quantiles, [old_lowest, median, old_highest], [lowest, median, highest]
    )
    return replace(errors, quantiles=_round(scaled))


def read_ends_and_median(errors: Errors) -> tuple[float, float, float]:
    """Return the errors at 5%, 50% and 95%."""
    quantiles = errors.quantiles
    return quantiles[0], quantiles[len(QUANTILE_LEVELS) // 2], quantiles[-1]


def _list_ceilings(highest_none: float) -> tuple[float, ...]:
    """The highest chance of each severity. Only that of "none" is limited."""
    return (highest_none, 1.0, 1.0, 1.0)


def _round(values: np.ndarray) -> tuple[float, ...]:
    return tuple(values.round(5).tolist())
