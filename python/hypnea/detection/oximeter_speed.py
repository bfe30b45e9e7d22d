"""How quickly an oximeter follows the blood, judged from its readings."""

from dataclasses import dataclass

import numpy as np

from hypnea.arrays import Floats, median
from hypnea.cleaning.dropouts import ROUNDING, SAG
from hypnea.night import Night
from hypnea.rules.desaturations import find_night_dips

FEWEST_CHANGES = 20  # To judge an oximeter by.


@dataclass(frozen=True)
class OximeterSpeed:
    """Seconds between readings, and that the median dip takes to recover. Zero if unknown."""

    step_s: float = 0.0
    recovery_s: float = 0.0


def measure_speed(night: Night) -> OximeterSpeed:
    if night.spo2 is None:
        return OximeterSpeed()
    step_s = max(1 / night.recorded_hz.get("spo2", 1.0), _find_held_step(night.spo2))
    recoveries = [dip.end - dip.nadir_time for dip in find_night_dips(night, SAG + ROUNDING)]
    recovery_s = float(median(recoveries)) if len(recoveries) >= FEWEST_CHANGES else 0.0
    return OximeterSpeed(step_s, recovery_s)


def _find_held_step(spo2: Floats) -> float:
    """A slow oximeter's readings may be stored at a fast rate. They then change on its beat."""
    intervals = np.diff(np.flatnonzero(np.abs(np.diff(spo2)) > ROUNDING))
    if len(intervals) < FEWEST_CHANGES:
        return 0.0
    shortest = int(np.sort(intervals)[(len(intervals) - 1) // 20])
    steps = range(shortest, 1, -1)
    return float(next((step for step in steps if np.mean(intervals % step == 0) > 0.8), 0))
