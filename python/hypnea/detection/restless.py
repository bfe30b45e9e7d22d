"""Find the events that belong to wakefulness or movement.

Someone who is awake or turning over pauses and sighs, and SpO2 dips in response. In healthy adults,
most of the events that the rules found were of this kind. These checks were measured only on
adults, and a child's breathing in REM sleep is irregular too. So the events are set aside for
review, and not dropped.
"""

from collections.abc import Sequence

import numpy as np

from hypnea.arrays import Floats
from hypnea.cleaning.dropouts import ROUNDING
from hypnea.cleaning.oximeter import OXYGEN_LAG_S
from hypnea.detection.questions import is_unsure
from hypnea.detection.sleep import Sleep
from hypnea.night import BREATHING_HZ, Night, find_age_group
from hypnea.result_parts import APNEA_KINDS, Event
from hypnea.rules import ScoringRules
from hypnea.rules.breaths import measure_pace
from hypnea.rules.desaturations import brings_dip, find_night_dips
from hypnea.rules.effort import NEIGHBOURHOOD_S, find_belts
from hypnea.rules.judge import UNSTABLE_DIPS, belts_show_movement
from hypnea.tasks.features import detrend, smooth

# Nobody struggles against a closed airway while awake.
OBSTRUCTED_KINDS = ("obstructive_apnea", "mixed_apnea")
SENSOR_CHECK_S = 1800  # An adult is asked to hold their breath while the sensors are checked.
MOST_HELD_BREATHS = 3

# Irregularity is 1 less a belt's correlation with its own next breath. Nine in ten of the false
# events in three healthy adults were over 0.38, and most simulated true events were under 0.25.
IRREGULAR = 0.3
IRREGULARITY_REACH_S = 60
CORRELATION_REACH_BREATHS = 3
# In usual breaths. The pace drifts through a night, so each stretch takes the lag that suits it.
LAGS_BREATHS = np.geomspace(0.7, 1.45, 5)
LEAST_POWER = 1e-3  # Keeps a still belt from a division by zero.


def find_held_breaths(
    night: Night, events: Sequence[Event], sleep: Sleep, rules: ScoringRules
) -> list[Event]:
    """Return the long pauses that came while awake, if they are few and SpO2 did not fall low."""
    long_s = rules.find_long_apnea_s(night.age_years)
    apneas = [event for event in events if event.kind in APNEA_KINDS and event.duration >= long_s]
    if len(apneas) > MOST_HELD_BREATHS:
        return []
    hypoxemic_below = rules.hypoxemia_below - ROUNDING
    deep_dips = [dip for dip in find_night_dips(night) if dip.nadir < hypoxemic_below]

    def is_held(event: Event) -> bool:
        if event.kind in OBSTRUCTED_KINDS or brings_dip(event, deep_dips, OXYGEN_LAG_S):
            return False
        is_sensor_check = night.is_adult and event.onset < SENSOR_CHECK_S
        return is_sensor_check or sleep.seems_awake_at(event.onset)

    return [event for event in apneas if is_held(event)]


def find_restless(night: Night, events: Sequence[Event], sleep: Sleep) -> list[Event]:
    """Return the events that stand alone in irregular breathing, and are otherwise doubtful.

    An infant's sleep is irregular by nature, so all of its events count. So do those of a night
    with no belt.
    """
    belts = find_belts(night)
    if not belts or not events or find_age_group(night.age_years) == "infant":
        return []
    pace = measure_pace(night)
    breath_s = pace.breath_s
    onsets = np.array([event.onset for event in events])
    confidences = np.array([event.confidence for event in events])
    return [
        event
        for event in events
        if not _is_in_a_run(event, onsets, confidences)
        and _is_doubtful(event, night, sleep, breath_s)
        and measure_irregularity(belts, event.onset, breath_s) >= IRREGULAR
    ]


def _is_in_a_run(event: Event, onsets: Floats, confidences: Floats) -> bool:
    """Real apnea is irregular too, but has neighbours. Each counts for as much as it is sure."""
    is_near = np.abs(onsets - event.onset) <= NEIGHBOURHOOD_S
    neighbours = float(confidences[is_near].sum()) - event.confidence
    return round(neighbours) >= UNSTABLE_DIPS


def _is_doubtful(event: Event, night: Night, sleep: Sleep, breath_s: float) -> bool:
    """Whether it has a low confidence or, if not obstructed, came in a movement or in wake."""
    if is_unsure(event):
        return True
    if event.kind in OBSTRUCTED_KINDS:
        return False
    is_moving = belts_show_movement(night, event.onset + breath_s / 2, event.end - breath_s)
    return is_moving or sleep.seems_awake_at(event.onset)


def measure_irregularity(belts: Sequence[Floats], time_s: float, breath_s: float) -> float:
    """How unlike each breath is to the next, in the two minutes around a moment: 0 if all alike.

    Uses the more regular belt. It is 0 if neither has a signal for half of that time.
    """
    middle = round(time_s * BREATHING_HZ)
    reach = IRREGULARITY_REACH_S * BREATHING_HZ
    irregularities = []
    for belt in belts:
        wave = belt[max(0, middle - reach) : middle + reach]
        if np.isfinite(wave).sum() >= reach:
            irregularities.append(1 - _correlate_with_next_breath(wave, breath_s))
    return min(irregularities, default=0.0)


def _correlate_with_next_breath(wave: Floats, breath_s: float) -> float:
    breath_samples = round(breath_s * BREATHING_HZ)
    reach = CORRELATION_REACH_BREATHS * breath_samples
    wave = np.nan_to_num(detrend(wave, breath_samples // 2))
    wave /= np.sqrt(smooth(wave * wave, reach) + LEAST_POWER)
    lags = np.round(breath_samples * LAGS_BREATHS).astype(int)
    covariance = np.max([smooth(wave * np.roll(wave, lag), reach) for lag in lags], axis=0)
    variance = smooth(wave * wave, reach) + LEAST_POWER
    return float(np.mean(covariance / variance))
