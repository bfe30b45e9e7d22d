"""What the belts, SpO2 and the heart rate show during a pause in airflow."""

import math

import numpy as np

from hypnea.arrays import Floats, find_runs, median, upper_median
from hypnea.cleaning.dropouts import SAG
from hypnea.cleaning.oximeter import OXYGEN_LAG_S
from hypnea.night import BREATHING_HZ, Night
from hypnea.rules.breaths import Pace
from hypnea.rules.effort import find_belts
from hypnea.rules.reductions import Reduction, has_thermistor_at

# In mouth breathing, each belt's breaths stay within these shares of those so long either side,
# and the correlation between the two belts changes by no more than this.
SMALLEST_BELT_RATIO, LARGEST_BELT_RATIO, SURROUNDINGS_S = 0.85, 1.2, 45
LARGEST_CORRELATION_CHANGE = 0.4
# SpO2 and the pulse rate are compared with their medians from this long before the pause.
SPO2_BEFORE_S, PULSE_BEFORE_S = 15, 30
# A surge in the pulse rate is over this many times that, and begins this soon after the pause.
PULSE_SURGE, SURGE_WITHIN_S = 1.12, 12
SURGE_MEDIAN_S = 5  # A median over this long removes sinus arrhythmia.
# An infant's bradycardia is a rate under so many beats a minute, for so many seconds.
BRADYCARDIA_S_BY_BPM = {50: 5, 60: 15}


def is_mouth_breathing(night: Night, pause: Reduction, pace: Pace) -> bool:
    """Whether a cannula alone went quiet, while belts, SpO2 and pulse carried on as before."""
    if night.spo2 is None or has_thermistor_at(night, pause.onset):
        return False
    if not _belts_carry_on(night, pause, pace) or not _spo2_holds(night.spo2, pause):
        return False
    return night.pulse is None or not _pulse_surges(night.pulse, pause)


def brings_bradycardia(night: Night, pause: Reduction) -> bool:
    """Whether a pause slows the heart enough to be an infant's central apnea."""
    heart_rate = choose_heart_rate(night)
    if heart_rate is None:
        return False
    nearby = heart_rate[int(pause.onset) : int(pause.end) + OXYGEN_LAG_S]
    for limit_bpm, shortest_s in BRADYCARDIA_S_BY_BPM.items():
        starts, stops = find_runs(nearby < limit_bpm)
        if (stops - starts >= shortest_s).any():
            return True
    return False


def choose_heart_rate(night: Night) -> Floats | None:
    """The rate beat by beat if there is one, and otherwise the pulse rate."""
    return night.pulse if night.beat_rate is None else night.beat_rate


def _belts_carry_on(night: Night, pause: Reduction, pace: Pace) -> bool:
    """Whether some belt is usable, and those that are keep their size and their timing."""
    breath = pace.breath_samples * BREATHING_HZ // pace.rate_hz
    onset, end = round(pause.onset * BREATHING_HZ), round(pause.end * BREATHING_HZ)
    reach = SURROUNDINGS_S * BREATHING_HZ
    before, during = slice(max(0, onset - reach), onset), slice(onset, end)
    after = slice(end, end + reach)

    usable_belts = []
    for belt in find_belts(night):
        sizes_around = np.concatenate(
            [_measure_breaths(belt[before], breath), _measure_breaths(belt[after], breath)]
        )
        is_whole = len(belt[during]) >= breath and np.isfinite(belt[during]).all()
        if not is_whole or not sizes_around.any():
            continue
        usual_size = max(upper_median(sizes_around), 1e-6)
        ratio = float(_measure_breaths(belt[during], breath).mean()) / usual_size
        if not SMALLEST_BELT_RATIO <= ratio <= LARGEST_BELT_RATIO:
            return False
        usable_belts.append(belt)
    if len(usable_belts) < 2:
        return bool(usable_belts)

    # Against a closed airway chest and abdomen fall out of step, even if their sizes hold.
    chest, abdomen = usable_belts
    change = _correlate(chest[during], abdomen[during]) - _correlate(chest[before], abdomen[before])
    return math.isnan(change) or abs(change) <= LARGEST_CORRELATION_CHANGE


def _measure_breaths(values: Floats, breath: int) -> Floats:
    """The excursion in each `breath` samples that have no gap."""
    whole_breaths = values[: len(values) // breath * breath].reshape(-1, breath)
    sizes = np.ptp(whole_breaths, axis=1)
    return sizes[np.isfinite(sizes)]


def _correlate(first: Floats, second: Floats) -> float:
    if len(first) < 2:
        return np.nan
    first, second = first - first.mean(), second - second.mean()
    norms = float(np.linalg.norm(first) * np.linalg.norm(second))
    return float(first @ second) / (norms + 1e-9)


def _spo2_holds(spo2: Floats, pause: Reduction) -> bool:
    """False if SpO2 has a gap here, as the fall is then NaN."""
    onset, end = int(pause.onset), int(pause.end)
    level_before = median(spo2[max(0, onset - SPO2_BEFORE_S) : onset + 1])
    fall = level_before - spo2[onset : end + OXYGEN_LAG_S].min()
    return bool(fall < SAG)


def _pulse_surges(pulse: Floats, pause: Reduction) -> bool:
    onset, end = int(pause.onset), int(pause.end)
    readings = pulse[max(0, onset - PULSE_BEFORE_S) : end + 1]
    usual = median(readings[np.isfinite(readings)])
    starts = range(end, min(end + SURGE_WITHIN_S, len(pulse)))
    # A level with a gap in it is NaN, and so shows no surge.
    levels_after = [median(pulse[start : start + SURGE_MEDIAN_S]) for start in starts]
    return any(float(level) > PULSE_SURGE * float(usual) for level in levels_after)
