"""Find the events that belong to wakefulness or movement. See docs/methods/scoring.md."""

from collections.abc import Sequence

import numpy as np

from hypnea import dsp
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
from hypnea.rules.judge import UNSTABLE_DIPS, belts_stir

IRREGULAR = 0.3  # Of 1 less the belt's correlation with its own next breath.
# Nobody struggles against a closed airway while awake.
STRUGGLES = ("obstructive_apnea", "mixed_apnea")
SENSOR_CHECK_S = 1800  # An adult is asked to hold their breath while the sensors are checked.
MOST_HELD_BREATHS = 3


def find_held_breaths(
    night: Night, events: Sequence[Event], sleep: Sleep, rules: ScoringRules
) -> list[Event]:
    """Return the long pauses that came while awake, if they are few and SpO2 did not fall low."""
    shortest_s = rules.find_long_apnea_s(night.age_years)
    long = [e for e in events if e.kind in APNEA_KINDS and e.duration >= shortest_s]
    if len(long) > MOST_HELD_BREATHS:
        return []
    lows = [dip for dip in find_night_dips(night) if dip.nadir < rules.hypoxemia_below - ROUNDING]

    def is_held(event: Event) -> bool:
        if event.kind in STRUGGLES:
            return False
        if brings_dip(event, lows, OXYGEN_LAG_S):
            return False
        is_sensor_check = night.is_adult and event.onset < SENSOR_CHECK_S
        return is_sensor_check or sleep.seems_awake_at(event.onset)

    return [event for event in long if is_held(event)]


def find_restless(night: Night, events: Sequence[Event], sleep: Sleep) -> list[Event]:
    """Return the events that stand alone in irregular breathing, and have one more mark.

    That is a movement, a pulse that is staged as wake, or a low confidence. An infant's sleep is
    irregular by nature, so all of its events count.
    """
    belts = find_belts(night)
    if not belts or not events or find_age_group(night.age_years) == "infant":
        return []
    pace = measure_pace(night)
    breath_s = pace.breath / pace.rate

    def is_doubtful(event: Event) -> bool:
        if is_unsure(event):
            return True
        if event.kind in STRUGGLES:
            return False
        is_moving = belts_stir(night, event.onset + breath_s / 2, event.end - breath_s)
        return is_moving or sleep.seems_awake_at(event.onset)

    onsets, confidences = np.array([(event.onset, event.confidence) for event in events]).T

    def is_in_a_run(event: Event) -> bool:
        """Apnea is irregular too, but has neighbours. Each counts for as much as it is sure."""
        near = confidences[abs(onsets - event.onset) <= NEIGHBOURHOOD_S]
        return round(float(near.sum()) - event.confidence) >= UNSTABLE_DIPS

    return [
        event
        for event in events
        if not is_in_a_run(event)
        and is_doubtful(event)
        and measure_irregularity(belts, event.onset, breath_s) >= IRREGULAR
    ]


def measure_irregularity(belts: Sequence[Floats], time_s: float, breath_s: float) -> float:
    """How unlike each breath is to the next, in the two minutes around a moment: 0 if all alike.

    Uses the more regular belt. It is 0 if neither has a signal for half of that time.
    """
    middle, reach = round(time_s * BREATHING_HZ), 60 * BREATHING_HZ
    breath, found = round(breath_s * BREATHING_HZ), []

    def around(values: Floats) -> Floats:
        return dsp.moving_mean(values, 3 * breath, 3 * breath)

    for belt in belts:
        wave = belt[max(0, middle - reach) : middle + reach]
        if np.isfinite(wave).sum() < reach:
            continue
        wave = np.nan_to_num(wave - dsp.moving_mean(wave, breath // 2, breath // 2))
        wave /= np.sqrt(around(wave * wave) + 1e-3)
        # The pace drifts through a night, so each stretch takes the lag that suits it best.
        lags = np.round(breath * np.geomspace(0.7, 1.45, 5)).astype(int)
        alike = np.max([around(wave * np.roll(wave, lag)) for lag in lags], axis=0)
        found.append(1 - float(np.mean(alike / (around(wave * wave) + 1e-3))))
    return min(found, default=0.0)
