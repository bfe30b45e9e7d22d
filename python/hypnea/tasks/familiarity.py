"""Is this night like the ones that a model was trained on?"""

from collections.abc import Mapping, Sequence

import numpy as np

from hypnea.arrays import Floats, median, quantile
from hypnea.night import Night

# How far beyond the training range each measure may lie without comment.
TOLERANCES = {"spo2_median": 1.0, "spo2_roughness": 0.1, "pulse_median": 8.0, "age_years": 1.0}
RANGE_QUANTILES = (0.01, 0.99)
# No real child with a lower median SpO2 was ever seen in training, whatever was simulated.
LOW_CHILD_BASELINE = 90.0


def describe_night(night: Night) -> dict[str, float]:
    """Those of the measures that this night has. Roughness is the mean change in a second."""
    measures = {}
    if night.spo2 is not None:
        measures["spo2_median"] = _median_of_usable(night.spo2)
        changes = np.abs(np.diff(night.spo2))
        changes = changes[np.isfinite(changes)]
        if len(changes):
            measures["spo2_roughness"] = float(changes.mean())
    if night.pulse is not None:
        measures["pulse_median"] = _median_of_usable(night.pulse)
    if night.age_years is not None:
        measures["age_years"] = float(night.age_years)
    return measures


def find_ranges(descriptions: Sequence[Mapping[str, float]]) -> dict[str, list[float]]:
    """The range of each measure over the training nights, less the most extreme 1% at each end."""
    ranges = {}
    for name in TOLERANCES:
        values = [measures[name] for measures in descriptions if name in measures]
        if values:
            ranges[name] = quantile(values, RANGE_QUANTILES).round(3).tolist()
    return ranges


def find_unfamiliar(night: Night, ranges: Mapping[str, Sequence[float]]) -> dict[str, float]:
    """Return the measures in which the night is unlike those of training."""
    unfamiliar = {}
    for name, value in describe_night(night).items():
        low, high = ranges.get(name, (-np.inf, np.inf))
        is_in_range = low - TOLERANCES[name] <= value <= high + TOLERANCES[name]
        is_hypoxic = name == "spo2_median" and value < LOW_CHILD_BASELINE
        if not is_in_range or (is_hypoxic and not night.is_adult):
            unfamiliar[name] = value
    return unfamiliar


def _median_of_usable(values: Floats) -> float:
    return float(median(values[np.isfinite(values)]))
