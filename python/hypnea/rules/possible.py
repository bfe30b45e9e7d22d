"""Falls in airflow that have no dip, and would be hypopneas if EEG showed an arousal."""

import math
from collections.abc import Iterator

import numpy as np

from hypnea import dsp
from hypnea.arrays import Floats, Mask, upper_median
from hypnea.left_out import NO_DIP, NO_DIP_SCORED_SHARE, NORMAL_WITHOUT_DIP, LeftOut
from hypnea.night import Night
from hypnea.result_parts import POSSIBLE
from hypnea.rules.judge import Judge
from hypnea.rules.other_signals import choose_heart_rate
from hypnea.rules.reductions import find_falls

# The one sign of arousal that real nights support: such a rise, this soon, follows 57% of adults'
# scored hypopneas, and 12% of their quiet sleep. It comes from a study of 82 adults, "Scoring heart
# rate increases as a surrogate arousal marker on portable monitor studies for obstructive sleep
# apnea".
PULSE_RISE_BPM, RESPONSE_S = 6, 15
PULSE_SMOOTHING_REACH_S = 2  # A mean over 5 s removes sinus arrhythmia.


def find_falls_without_dip(judge: Judge, explained: Mask) -> Iterator[LeftOut]:
    """Yield the falls that lack only a dip, and touch no second that is `explained` already."""
    pulse = smooth_pulse(judge.night)
    last_end_s = 0.0
    for fall in find_falls(judge.flow, judge.pace, judge.rules, wanted=~explained):
        if fall.onset < last_end_s or explained[int(fall.onset) : math.ceil(fall.end)].any():
            continue
        if not judge.is_as_long_as_a_hypopnea(fall):
            continue
        if judge.grade_fall(fall) >= judge.rules.least_confidence:
            reason = NO_DIP if rises_after(pulse, fall.onset, fall.end) else NORMAL_WITHOUT_DIP
            yield LeftOut(POSSIBLE, fall.onset, fall.duration, reason, NO_DIP_SCORED_SHARE)
            last_end_s = fall.end


def smooth_pulse(night: Night) -> Floats:
    """The heart rate without its sinus arrhythmia. NaN if there is none."""
    heart_rate = choose_heart_rate(night)
    if heart_rate is None:
        return np.full(night.duration_s, np.nan)
    return dsp.moving_mean(heart_rate, PULSE_SMOOTHING_REACH_S, PULSE_SMOOTHING_REACH_S)


def rises_after(pulse: Floats, onset_s: float, end_s: float) -> bool:
    """Whether the rate after a span is well over the rate in it."""
    end = math.ceil(end_s)
    during = pulse[int(onset_s) : end]
    during = during[np.isfinite(during)]
    if not len(during):
        return False
    highest_after = np.fmax.reduce(pulse[end : end + RESPONSE_S], initial=0)
    return bool(highest_after - upper_median(during) >= PULSE_RISE_BPM)
