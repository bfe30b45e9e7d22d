"""Find the events that belong to wakefulness or movement. See docs/methods/scoring.md."""

from collections.abc import Sequence

import numpy as np

from hypnea import dsp
from hypnea.arrays import Floats
from hypnea.detection.facts import LEAST_EFFICIENCY
from hypnea.detection.questions import is_unsure
from hypnea.detection.timeline import is_awake
from hypnea.findings import Event, Stages
from hypnea.night import BREATHING_HZ, Night, find_age_group
from hypnea.rules.breaths import measure_pace
from hypnea.rules.effort import NEIGHBOURHOOD_S, find_belts
from hypnea.rules.judge import UNSTABLE_DIPS, belts_stir

IRREGULAR = 0.3  # Of 1 less the belt's correlation with its own next breath.


def find_restless(night: Night, events: Sequence[Event], stages: Stages | None) -> list[Event]:
    """Return the events that stand alone in irregular breathing, and have one more mark.

    That is a movement, a pulse that is staged as wake, or a low confidence. An infant's sleep is
    irregular by nature, so all of its events count.
    """
    belts = find_belts(night)
    if not belts or not events or find_age_group(night.age_years) == "infant":
        return []
    pace = measure_pace(night)
    breath_s = pace.breath / pace.rate
    stages = stages if stages and stages.efficiency >= LEAST_EFFICIENCY else None

    def is_doubtful(event: Event) -> bool:
        if is_unsure(event):
            return True
        if event.kind in ("obstructive_apnea", "mixed_apnea"):
            return False  # Nobody struggles against a closed airway while awake.
        is_moving = belts_stir(night, event.onset + breath_s / 2, event.end - breath_s)
        return is_moving or is_awake(stages, event.onset)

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

    The steadier belt speaks. It is 0 if neither has a signal for half of that time.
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
