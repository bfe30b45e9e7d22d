"""Is this night like the ones that a model was trained on?"""

from collections.abc import Mapping, Sequence

import numpy as np

from hypnea.arrays import median, quantile
from hypnea.messages import Message
from hypnea.night import Night

# Each measure's wording, and how far beyond the training range it may lie without comment.
MEASURES = {
    "spo2_median": ("median SpO2 of {:.0f}%", 1.0),
    "spo2_roughness": ("second-to-second change in SpO2 of {:.1f} points", 0.1),
    "pulse_median": ("median pulse of {:.0f} a minute", 8.0),
    "age_years": ("age of {:g} years", 1.0),
}
LOW_CHILD_BASELINE = 90.0


def describe_night(night: Night) -> dict[str, float]:
    measures = {}
    if night.spo2 is not None:
        measures["spo2_median"] = _median(night.spo2)
        steps = np.abs(np.diff(night.spo2))
        if (known := np.isfinite(steps)).any():
            measures["spo2_roughness"] = float(steps[known].mean())
    if night.pulse is not None:
        measures["pulse_median"] = _median(night.pulse)
    if night.age_years is not None:
        measures["age_years"] = float(night.age_years)
    return measures


def find_ranges(descriptions: Sequence[Mapping[str, float]]) -> dict[str, list[float]]:
    """The range of each measure over the training nights, less the most extreme 1% at each end."""
    columns = {name: [d[name] for d in descriptions if name in d] for name in MEASURES}
    return {
        name: quantile(values, (0.01, 0.99)).round(3).tolist()
        for name, values in columns.items()
        if values
    }


def find_unfamiliar(night: Night, ranges: Mapping[str, Sequence[float]]) -> Message | None:
    """Return a warning that names each way in which the night is unusual, if it is."""
    unusual = {}
    for name, value in describe_night(night).items():
        (low, high), slack = ranges.get(name, (-np.inf, np.inf)), MEASURES[name][1]
        # No real child this hypoxic was ever seen in training, whatever was simulated.
        hypoxic = name == "spo2_median" and value < LOW_CHILD_BASELINE and not night.is_adult
        if hypoxic or not low - slack <= value <= high + slack:
            unusual[name] = value
    phrases = " and ".join(MEASURES[name][0].format(value) for name, value in unusual.items())
    text = f"This night is unlike the training data, with its {phrases}."
    return Message("unlike_training_data", text, measures=unusual) if unusual else None


def _median(values: np.ndarray) -> float:
    return float(median(values[np.isfinite(values)]))
