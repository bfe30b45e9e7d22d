"""Breathing as the size of each breath, once a second, so that no network can learn a wave's shape.

Like `features`, each track is [features, seconds], with feature 1 marking the valid seconds.
"""

import numpy as np

from hypnea import dsp
from hypnea.arrays import Floats
from hypnea.dsp.spans import moving_range
from hypnea.night import BREATHING_HZ, Night
from hypnea.recording import FLOW_ROLES
from hypnea.rules.breaths import measure_pace
from hypnea.tasks.features import absent, compress, stack

SENSOR_FEATURES, OXYGEN_FEATURES, SLEEPER_FEATURES = 5, 4, 2
BREATH_RANGE_S = (1.2, 5.5)
WINDOW_BREATHS = 1.1
# Breaths smaller than this, as a share of a normal one, are all alike: none.
SILENCE = 0.03
# Between back-to-back apneas, breathing fills only the top fifth or so of the seconds.
BASELINE_S, BASELINE_QUANTILE, BASELINE_STEP_S = 90, 0.8, 3
OXYGEN_REACH_S = 40


def usual_breath_s(night: Night) -> float:
    pace = measure_pace(night)
    return float(np.clip(pace.breath / pace.rate, *BREATH_RANGE_S))


def measure_breaths(values: Floats, breath_s: float) -> tuple[Floats, Floats]:
    """Return, at 1 Hz, half the swing over one breath: without the baseline's drift, and with it.

    `values` is at 10 Hz. Neither depends on polarity, nor on how a breath is shared out in time.
    """
    rate = BREATHING_HZ if breath_s < 2.4 else BREATHING_HZ // 2
    reach, blur = round(WINDOW_BREATHS * breath_s * rate / 2), round(breath_s * rate / 14)
    coarse = values[:: BREATHING_HZ // rate]
    wave = dsp.moving_mean(coarse, blur, blur)
    centres = slice(rate // 2, None, rate)
    whole = moving_range(wave, reach, reach)[centres] / 2
    whole[np.isnan(coarse[centres])] = np.nan
    level = wave - dsp.moving_mean(wave, reach, reach)
    # Removing the drift smears a gasp into the pause beside it, so the smaller is the truer.
    return np.minimum(whole, moving_range(level, reach, reach)[centres] / 2), whole


def describe_sensor(night: Night, role: str, breath_s: float) -> Floats:
    """`sensor_features`. Two networks ask for a flow sensor's, and each may change its own."""
    if role not in night.breathing or role not in FLOW_ROLES:
        return sensor_features(night.breathing.get(role), night.duration_s, breath_s)
    shared = night.compute_once(sensor_features, night.breathing[role], night.duration_s, breath_s)
    return shared.copy()


def sensor_features(values: Floats | None, seconds: int, breath_s: float) -> Floats:
    """In logarithms: a breath's size; that beside the breaths before, and after; and the drift."""
    if values is None:
        return absent(SENSOR_FEATURES, seconds)
    size, whole = (np.log(swing + SILENCE) for swing in measure_breaths(values, breath_s))
    sparse, steps = size[::BASELINE_STEP_S], BASELINE_S // BASELINE_STEP_S
    before, after = (
        dsp.moving_quantile(sparse, *reach, BASELINE_QUANTILE).repeat(BASELINE_STEP_S)[:seconds]
        for reach in ((steps, 0), (0, steps))
    )
    return stack(size, np.nan_to_num(size - before), np.nan_to_num(size - after), whole - size)


def oxygen_features(night: Night) -> Floats:
    """How SpO2 departs from its surroundings, has fallen and is about to; never its level."""
    if (spo2 := night.spo2) is None:
        return absent(OXYGEN_FEATURES, night.duration_s)
    departure = spo2 - dsp.moving_mean(spo2, 120, 120)
    fallen = dsp.moving_max(spo2, OXYGEN_REACH_S, 0) - spo2
    coming = spo2 - dsp.moving_min(spo2, 0, OXYGEN_REACH_S)
    return stack(*(compress(points / 2.5) for points in (departure, fallen, coming)))


def sleeper_features(night: Night, breath_s: float) -> Floats:
    """The length of a breath; and how far the two belts have fallen out of their usual step."""
    features = absent(SLEEPER_FEATURES, night.duration_s)
    features[0] = np.log(breath_s / 3)
    if "thorax" in night.breathing and "abdomen" in night.breathing:
        chest, belly = (np.diff(night.breathing[role][::5]) for role in ("thorax", "abdomen"))
        reach = round(1.5 * breath_s)
        shared, first, second = (
            dsp.moving_mean(product, reach, reach)[::2]
            for product in (chest * belly, chest * chest, belly * belly)
        )
        agreement = shared / np.sqrt(np.abs(first * second) + np.float32(1e-6))
        usual = dsp.moving_mean(agreement, 300, 300)
        features[1] = np.nan_to_num(np.abs(usual) - agreement * np.sign(usual))
    return features
