"""Breathing as the size of each breath, once a second, in place of its waveform.

A network that reads these cannot come to depend on the shape of one device's signal, but neither
can it see the flat top that a narrowed airway gives to a breath.

As in `features`, each track is [features, seconds], and feature 1 marks the valid seconds.
"""

import numpy as np

from hypnea import dsp
from hypnea.arrays import Floats
from hypnea.dsp.spans import moving_range
from hypnea.night import BREATHING_HZ, Night
from hypnea.recording import FLOW_ROLES
from hypnea.rules.breaths import measure_pace
from hypnea.tasks.features import (
    SILENCE,
    SPO2_REACH_S,
    SPO2_SWING_UNIT,
    absent,
    compress,
    detrend,
    smooth,
    stack,
)

SENSOR_FEATURES, OXYGEN_FEATURES, SLEEPER_FEATURES = 5, 4, 2
# In `sensor_features`: the size and its two comparisons, and the drift.
SIZE_ROWS, DRIFT_ROW = [0, 2, 3], 4

# The night's usual breath is held within these, and is read relative to the third.
SHORTEST_BREATH_S, LONGEST_BREATH_S, REFERENCE_BREATH_S = 1.2, 5.5, 3
SLOW_BREATH_S = 2.4  # From this length on, breaths are measured on every second sample.
WINDOW_BREATHS = 1.1  # A breath's size is the swing over so many usual breaths.
SMOOTHINGS_A_BREATH = 7  # The wave is first smoothed over a seventh of a breath.
# Between back-to-back apneas, breathing fills only the top fifth or so of the seconds.
BASELINE_S, BASELINE_QUANTILE, BASELINE_STEP_S = 90, 0.8, 3

OXYGEN_REACH_S = 40

# The belts are correlated at this rate, over so many breaths, and compared with the time around.
SYNCHRONY_HZ, SYNCHRONY_BREATHS, USUAL_SYNCHRONY_REACH_S = 2, 1.5, 300
LEAST_BELT_POWER = np.float32(1e-6)  # Keeps still belts from a division by zero.


def usual_breath_s(night: Night) -> float:
    pace = measure_pace(night)
    return float(np.clip(pace.breath_s, SHORTEST_BREATH_S, LONGEST_BREATH_S))


def describe_breath_length(breath_s: float) -> np.float32:
    return np.float32(np.log(breath_s / REFERENCE_BREATH_S))


def measure_breaths(values: Floats, breath_s: float) -> tuple[Floats, Floats]:
    """Return, at 1 Hz, half the swing over one breath: without the baseline's drift, and with it.

    `values` is at 10 Hz. Neither depends on polarity, nor on how a breath is shared out in time.
    """
    stride = 1 if breath_s < SLOW_BREATH_S else 2
    rate_hz = BREATHING_HZ // stride
    reach = round(WINDOW_BREATHS * breath_s * rate_hz / 2)
    samples = values[::stride]
    wave = smooth(samples, round(breath_s * rate_hz / (2 * SMOOTHINGS_A_BREATH)))

    each_second = slice(rate_hz // 2, None, rate_hz)
    with_drift = moving_range(wave, reach, reach)[each_second] / 2
    with_drift[np.isnan(samples[each_second])] = np.nan
    without_drift = moving_range(detrend(wave, reach), reach, reach)[each_second] / 2
    # Removing the drift smears a gasp into the pause beside it, so the smaller is the truer.
    return np.minimum(with_drift, without_drift), with_drift


def describe_sensor(night: Night, role: str, breath_s: float) -> Floats:
    """Return `sensor_features` for one role, in an array that the caller may change."""
    values = night.breathing.get(role)
    if values is not None and role in FLOW_ROLES:  # Two networks ask for these.
        return night.compute_once(sensor_features, values, night.duration_s, breath_s).copy()
    return sensor_features(values, night.duration_s, breath_s)


def sensor_features(values: Floats | None, seconds: int, breath_s: float) -> Floats:
    """In logarithms: a breath's size; that beside the breaths before, and after; and the drift."""
    if values is None:
        return absent(rows=SENSOR_FEATURES, samples=seconds)
    swing, swing_with_drift = measure_breaths(values, breath_s)
    size = np.log(swing + SILENCE)
    drift = np.log(swing_with_drift + SILENCE) - size
    beside_earlier = size - _find_baseline(size, before_s=BASELINE_S, after_s=0)
    beside_later = size - _find_baseline(size, before_s=0, after_s=BASELINE_S)
    return stack(size, np.nan_to_num(beside_earlier), np.nan_to_num(beside_later), drift)


def _find_baseline(size: Floats, *, before_s: int, after_s: int) -> Floats:
    step_s = BASELINE_STEP_S
    by_step = dsp.moving_quantile(
        size[::step_s], before_s // step_s, after_s // step_s, BASELINE_QUANTILE
    )
    return by_step.repeat(step_s)[: len(size)]


def oxygen_features(night: Night) -> Floats:
    """How SpO2 departs from its surroundings, has fallen and is about to; never its level."""
    spo2 = night.spo2
    if spo2 is None:
        return absent(rows=OXYGEN_FEATURES, samples=night.duration_s)
    fall_so_far = dsp.moving_max(spo2, OXYGEN_REACH_S, 0) - spo2
    fall_to_come = spo2 - dsp.moving_min(spo2, 0, OXYGEN_REACH_S)
    return stack(
        compress(detrend(spo2, SPO2_REACH_S), unit=SPO2_SWING_UNIT),
        compress(fall_so_far, unit=SPO2_SWING_UNIT),
        compress(fall_to_come, unit=SPO2_SWING_UNIT),
    )


def sleeper_features(night: Night, breath_s: float) -> Floats:
    """The length of a breath, and the belts' asynchrony. No row marks the valid seconds."""
    features = absent(rows=SLEEPER_FEATURES, samples=night.duration_s)
    breath_length, asynchrony = features
    breath_length[:] = describe_breath_length(breath_s)
    belts = night.breathing
    if "thorax" in belts and "abdomen" in belts:
        asynchrony[:] = _measure_asynchrony(belts["thorax"], belts["abdomen"], breath_s)
    return features


def _measure_asynchrony(thorax: Floats, abdomen: Floats, breath_s: float) -> Floats:
    """At 1 Hz, how far the belts' correlation has fallen from its usual, whatever its sign."""
    stride = BREATHING_HZ // SYNCHRONY_HZ
    thorax, abdomen = np.diff(thorax[::stride]), np.diff(abdomen[::stride])
    reach = round(SYNCHRONY_BREATHS * breath_s * SYNCHRONY_HZ / 2)

    def mean_product(first: Floats, second: Floats) -> Floats:
        return smooth(first * second, reach)[::SYNCHRONY_HZ]

    power = np.abs(mean_product(thorax, thorax) * mean_product(abdomen, abdomen))
    correlation = mean_product(thorax, abdomen) / np.sqrt(power + LEAST_BELT_POWER)
    usual = smooth(correlation, USUAL_SYNCHRONY_REACH_S)
    return np.nan_to_num(np.abs(usual) - correlation * np.sign(usual))
