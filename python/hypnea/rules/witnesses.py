"""What the other signals say about a pause or a fall in airflow."""

import numpy as np

from hypnea.arrays import Floats, find_runs, median, upper_median
from hypnea.cleaning.dropouts import SAG
from hypnea.cleaning.oximeter import OXYGEN_LAG_S
from hypnea.night import BREATHING_HZ, Night
from hypnea.rules.breaths import Pace
from hypnea.rules.effort import find_belts
from hypnea.rules.reductions import Reduction

SURROUNDINGS_S = 45
# What still counts as no change: in a belt's size, in the belts' correlation, and in pulse.
BELT_RATIOS, BELT_PHASE, PULSE_SURGE = (0.85, 1.2), 0.4, 1.12
# An infant's heart: under so many beats a minute for so many seconds.
BRADYCARDIAS = ((50, 5), (60, 15))


def is_mouth_breathing(night: Night, pause: Reduction, pace: Pace) -> bool:
    """Whether a cannula alone went quiet, while belts, SpO2 and pulse carried on as before."""
    thermal = night.artefacts.get("airflow")
    if night.spo2 is None or (thermal is not None and not thermal[int(pause.onset)]):
        return False
    return _belts_carry_on(night, pause, pace) and _body_is_unmoved(night, night.spo2, pause)


def slows_the_heart(night: Night, pause: Reduction) -> bool:
    """Whether a pause brings the bradycardia that makes it an infant's central apnea."""
    rate = night.pulse if night.beat_rate is None else night.beat_rate
    if rate is None:
        return False
    near = rate[int(pause.onset) : int(pause.end) + OXYGEN_LAG_S]
    for limit_bpm, shortest_s in BRADYCARDIAS:
        starts, stops = find_runs(near < limit_bpm)
        if (stops - starts >= shortest_s).any():
            return True
    return False


def _belts_carry_on(night: Night, pause: Reduction, pace: Pace) -> bool:
    breath = pace.breath * BREATHING_HZ // pace.rate
    onset, end = round(pause.onset * BREATHING_HZ), round(pause.end * BREATHING_HZ)
    reach = SURROUNDINGS_S * BREATHING_HZ
    ratios, inside, outside = [], [], []
    for belt in find_belts(night):
        during, before = belt[onset:end], belt[max(0, onset - reach) : onset]
        usual = np.concatenate([_sizes(before, breath), _sizes(belt[end : end + reach], breath)])
        if np.isfinite(during).all() and len(during) >= breath and usual.any():
            ratios.append(float(_sizes(during, breath).mean()) / max(upper_median(usual), 1e-6))
            inside.append(during)
            outside.append(before)
    if not ratios or not all(BELT_RATIOS[0] <= ratio <= BELT_RATIOS[1] for ratio in ratios):
        return False
    # Against a closed airway chest and abdomen fall out of step, even if their sizes hold.
    return len(ratios) < 2 or not abs(_correlate(*inside) - _correlate(*outside)) > BELT_PHASE


def _sizes(values: Floats, breath: int) -> Floats:
    sizes = np.ptp(values[: len(values) // breath * breath].reshape(-1, breath), axis=1)
    return sizes[np.isfinite(sizes)]


def _correlate(first: Floats, second: Floats) -> float:
    if len(first) < 2:
        return np.nan
    first, second = first - first.mean(), second - second.mean()
    return float(first @ second) / (float(np.linalg.norm(first) * np.linalg.norm(second)) + 1e-9)


def _body_is_unmoved(night: Night, spo2: Floats, pause: Reduction) -> bool:
    onset, end = int(pause.onset), int(pause.end)
    before, after = slice(max(0, onset - 15), onset + 1), slice(onset, end + OXYGEN_LAG_S)
    if not median(spo2[before]) - spo2[after].min() < SAG:
        return False
    pulse = night.pulse
    if pulse is None:
        return True
    # The median of five seconds sets sinus arrhythmia aside.
    stretches = (pulse[start : start + 5] for start in range(end, min(end + 12, len(pulse))))
    surge = max((float(median(stretch)) for stretch in stretches), default=0.0)
    return not surge > PULSE_SURGE * float(median(pulse[max(0, onset - 30) : end + 1]))
