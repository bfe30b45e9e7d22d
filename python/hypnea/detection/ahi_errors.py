"""How far a reference AHI may lie from ours. docs/methods/intervals.md has the method.

An error is log((reference + 2) / (AHI + 2)): absolute for a low AHI, and relative for a high one.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from statistics import NormalDist

import numpy as np

from hypnea.detection.findings import Count
from hypnea.result_parts import Errors
from hypnea.tasks.calibration import LEVELS, Calibration, is_real, limit_to_cohort

# For each kind of study: the error below and above that 5% of nights exceed, and the most that the
# chance of "none" may be. That is how often the published networks' "none" was right in children.
FLOORS = {
    "polygraph": (0.54, 0.54, 0.66),
    "oximeter": (0.75, 1.0, 0.60),
    "airflow": (0.54, 1.4, 0.50),
    "ecg": (1.3, 1.5, 0.50),
}
HIGHEST_NONE_WITHOUT_AIRFLOW = 0.65  # However well a cohort has calibrated it.
# A reason for doubt adds this error on each side. In the trials of device faults on real nights, a
# failed flow sensor, a slow oximeter or a frozen one moved the AHI by a factor of up to 1.5.
DOUBT = math.log(1.5)
# The standard deviation of the error between two laboratories' scorers, at their best. Kuna et al.,
# Sleep 36:583, 2013, found an ICC of 0.984 on AHIs of 7.4 (SD 12.3). That is a difference of 2.2 an
# hour, where the root mean square of (AHI + 2) is 15.5. No interval is narrower than this gives.
BETWEEN_SCORERS = 0.14
NORMAL = np.array([NormalDist().inv_cdf(level) for level in LEVELS]) / NormalDist().inv_cdf(
    LEVELS[-1]
)


def find_errors(sensors: str, fit: Calibration) -> Errors:
    """A real cohort's errors if there are enough of them, and otherwise the floor."""
    below, above, highest_none = FLOORS[sensors]
    if not is_real(fit):
        return Errors(_tidy(NORMAL * np.where(NORMAL < 0, below, above)), _cap_none(highest_none))
    highest_none = 1.0 if sensors == "polygraph" else HIGHEST_NONE_WITHOUT_AIRFLOW
    errors = Errors(tuple(fit["errors"]), _cap_none(highest_none))
    middle = errors.quantiles[len(LEVELS) // 2]
    least_side = NormalDist(0, BETWEEN_SCORERS).inv_cdf(LEVELS[-1])
    bottom = min(errors.quantiles[0], middle - least_side)
    top = max(errors.quantiles[-1], middle + least_side)
    if fit.get("is_blind"):
        # Its reviewers had no airflow, so the cohort cannot show how many events go unseen.
        top = max(top, above)
    return scale_sides(errors, bottom, top)


def _cap_none(highest: float) -> tuple[float, ...]:
    return (highest, 1.0, 1.0, 1.0)


def calibrate_count(count: Count, group: str, fit: Calibration) -> Count:
    """Give a count the line and the errors that hold for its `group` of nights."""
    has_spo2 = "without spo2" not in group
    fit = limit_to_cohort(fit, 3600 * count.events / max(count.usable_s, 1))

    def choose(study: str) -> Errors:
        if count.is_listed:
            # A cohort's errors hold for the hours that are like most of its nights.
            usual_study = "polygraph" if has_spo2 else "airflow"
            return find_errors(study, fit if study == usual_study else {})
        # A network that had SpO2 to go on errs as an oximeter's does, whatever else it read.
        return find_errors("oximeter" if has_spo2 else study, fit)

    return replace(
        count,
        errors={study: choose(study) for study in count.usable},
        allows_for_wake=is_real(fit) and not fit.get("is_blind"),
        slope=fit["slope"],
        intercept=fit["intercept"],
        is_calibrated=is_real(fit),
        is_rehearsal=fit.get("is_rehearsal", False),
        gain_over_rules=fit.get("gain_over_rules", 0.0) if is_real(fit) else 0.0,
    )


def blend(parts: Sequence[tuple[Errors, float]]) -> Errors:
    """The errors of a night whose hours were scored in several ways, given the time of each."""
    weights = [seconds + 1e-9 for _, seconds in parts]
    return Errors(
        _tidy(np.average([errors.quantiles for errors, _ in parts], axis=0, weights=weights)),
        _tidy(np.average([errors.ceilings for errors, _ in parts], axis=0, weights=weights)),
    )


def allow_more(errors: Errors, error: float) -> Errors:
    """Add an independent reason why the AHI may be too low."""
    middle, top = errors.quantiles[len(LEVELS) // 2], errors.quantiles[-1]
    return scale_sides(errors, errors.quantiles[0], middle + math.hypot(top - middle, error))


def allow_for_doubts(errors: Errors, doubts: int) -> Errors:
    """Widen both sides, by an independent error for each reason for doubt."""
    if not doubts:
        return errors
    added = DOUBT * math.sqrt(doubts)
    bottom, middle, top = (errors.quantiles[at] for at in (0, len(LEVELS) // 2, -1))
    return scale_sides(
        errors,
        middle - math.hypot(middle - bottom, added),
        middle + math.hypot(top - middle, added),
    )


def scale_sides(errors: Errors, lowest: float, highest: float) -> Errors:
    """Scale each side about the median, so that a wider interval never gives more confidence."""
    quantiles = np.array(errors.quantiles)
    middle = quantiles[len(LEVELS) // 2]
    knots = [quantiles[0], middle, quantiles[-1]]
    return replace(errors, quantiles=_tidy(np.interp(quantiles, knots, [lowest, middle, highest])))


def _tidy(values: np.ndarray) -> tuple[float, ...]:
    return tuple(values.round(5).tolist())
