"""How quickly an oximeter follows the blood, and how much a slow one hides."""

import math
from dataclasses import dataclass

import numpy as np

from hypnea.arrays import Floats
from hypnea.cleaning.dropouts import ROUNDING
from hypnea.conditions import SHORT_AVERAGING_S
from hypnea.night import Night

# With a reading only every so many seconds, the AHI is doubted.
SLOW_STEP_S = 5
# With readings this far apart, or an average over as long, an event can pass with no dip to show.
BLIND_STEP_S = 10
# Readings further apart than this add an error, which grows with the excess on this scale.
HARMLESS_STEP_S, STEP_ERROR_SCALE_S = 2, 6
# On 18 real oximetries, probably of children, each further second of averaging lowered the median
# night's log(AHI + 2) by this much. Adults' dips are longer, and lost half as much.
AVERAGING_LOSS_PER_S = 0.046

FEWEST_CHANGES = 20  # To judge an oximeter by.
IGNORED_ONE_IN = 20  # The shortest intervals between changes are ignored, one in so many.
ON_STEP_SHARE = 0.8  # More of the intervals than this must be whole multiples of a step.


@dataclass(frozen=True)
class OximeterSpeed:
    """The seconds between readings, and the stated averaging time. Each is 0 if there is none."""

    step_s: float
    averaging_s: float

    @property
    def is_slow(self) -> bool:
        return self.step_s >= SLOW_STEP_S

    @property
    def is_blind(self) -> bool:
        return max(self.step_s, self.averaging_s) >= BLIND_STEP_S

    @property
    def step_error(self) -> float:
        """The further error of log(AHI + 2), for the dips that fall between readings."""
        return math.log1p(max(0.0, self.step_s - HARMLESS_STEP_S) / STEP_ERROR_SCALE_S)

    @property
    def averaging_loss(self) -> float:
        """How much the averaging usually lowers log(AHI + 2)."""
        return AVERAGING_LOSS_PER_S * max(0.0, self.averaging_s - SHORT_AVERAGING_S)


def measure_speed(night: Night) -> OximeterSpeed:
    averaging_s = night.conditions.averaging_s
    if night.spo2 is None or averaging_s is None:
        averaging_s = 0.0
    return OximeterSpeed(measure_step_s(night), averaging_s)


def measure_step_s(night: Night) -> float:
    """Return the seconds between readings, or zero if there is no SpO2."""
    if night.spo2 is None:
        return 0.0
    return max(1 / night.recorded_hz.get("spo2", 1.0), _find_held_step_s(night.spo2))


def _find_held_step_s(spo2: Floats) -> float:
    """Return how long each reading is held for, or zero if there is no sign that it is.

    A slow oximeter's readings may be stored at a fast rate. They then change only at multiples of
    its own step.
    """
    changes_s = np.flatnonzero(np.abs(np.diff(spo2)) > ROUNDING)
    intervals_s = np.sort(np.diff(changes_s))
    if len(intervals_s) < FEWEST_CHANGES:
        return 0.0
    shortest_s = int(intervals_s[(len(intervals_s) - 1) // IGNORED_ONE_IN])
    for step_s in range(shortest_s, 1, -1):
        if np.mean(intervals_s % step_s == 0) > ON_STEP_SHARE:
            return float(step_s)
    return 0.0
