"""Signals as the networks read them: [features, samples], all zero where there is no signal.

Feature 0 is always the signal itself, which is all that the published networks read. Feature 1
marks the valid samples.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from hypnea import dsp
from hypnea.arrays import Floats, Mask
from hypnea.night import BREATHING_HZ, Night
from hypnea.recording import FLOW_ROLES
from hypnea.result_parts import Explanation

ENVELOPE_S = 3.0
DIP_REACH_S = 45
# Swings larger than this, in points of SpO2, are scaled down to it.
DEEPEST_SWING = 10.0


def stack(signal: Floats, *derived: Floats) -> Floats:
    valid = np.isfinite(signal)
    features = np.array([signal, valid, *derived], dtype=np.float32)
    if not valid.all():
        features[:, ~valid] = 0
    return features


def absent(features: int, samples: int) -> Floats:
    return np.zeros((features, samples), dtype=np.float32)


def present(signal: Floats | None, seconds: int) -> Mask:
    """The seconds in which a signal, at any whole rate, is valid."""
    if signal is None:
        return np.zeros(seconds, dtype=bool)
    return np.isfinite(signal.reshape(seconds, -1)[:, len(signal) // seconds // 2])


def compress(values: Floats) -> Floats:
    """Linear near zero and logarithmic beyond, so that an outlier cannot swamp a network.

    This is arcsinh, written out because NumPy's own is seven times slower.
    """
    return np.copysign(np.log(np.abs(values) + np.sqrt(values * values + 1)), values)


def spo2_features(night: Night) -> Floats:
    """The level, and the departure from the surrounding four minutes."""
    if night.spo2 is None:
        return absent(3, night.duration_s)
    departure = night.spo2 - dsp.moving_mean(night.spo2, 120, 120)
    return stack(compress((night.spo2 - 95) / 8), compress(departure / 2.5))


def dip_features(night: Night) -> Floats:
    """The departure from the surroundings, the fall so far, and the rise to come.

    None holds the level, which tells whose night it is rather than what is happening. All deep
    dips look alike, so that one deeper than any in training is no stranger.
    """
    if (spo2 := night.spo2) is None:
        return absent(4, night.duration_s)
    reach = DIP_REACH_S
    before, after = dsp.moving_max(spo2, reach, 0), dsp.moving_max(spo2, 0, reach)
    swing = np.maximum(before, after) - dsp.moving_min(spo2, reach, reach)
    scale = 3 * np.maximum(1, dsp.moving_mean(swing, 10, 10) / DEEPEST_SWING)
    departure = spo2 - dsp.moving_mean(spo2, reach, reach)
    return stack(*(compress(x / scale) for x in (2 * departure, before - spo2, after - spo2)))


def surge_features(beats_per_min: Floats | None, seconds: int) -> Floats:
    """The pulse against its surroundings, smoothed so that an ECG's reads like an oximeter's."""
    if beats_per_min is None:
        return absent(2, seconds)
    log_rate = np.log(beats_per_min)
    surge = dsp.moving_mean(log_rate, 2, 2) - dsp.moving_mean(log_rate, DIP_REACH_S, DIP_REACH_S)
    return stack(compress(surge / 0.07) + 0 * log_rate)


def rate_features(beats_per_min: Floats | None, seconds: int) -> Floats:
    """Relative changes only, so that a child's pulse reads like an adult's."""
    if beats_per_min is None:
        return absent(3, seconds)
    log_rate = np.log(beats_per_min)
    slow, fast = (log_rate - dsp.moving_mean(log_rate, span, span) for span in (150, 3))
    return stack(compress(slow / 0.07), compress(fast / 0.03))


def breathing_features(values: Floats | None, seconds: int, rate_hz: int) -> Floats:
    """The waveform, and its log amplitude, on which a 30% and a 90% fall lie far apart."""
    if values is None:
        return absent(3, seconds * rate_hz)
    if rate_hz != BREATHING_HZ:
        values = dsp.resample(values, BREATHING_HZ, rate_hz, attenuation_db=50)
    # Polarity is an accident of wiring, so every signal is turned to have a positive skew.
    values = values * np.sign(np.nansum(values * values * values) or 1)
    reach = round(ENVELOPE_S * rate_hz / 2)
    swing = dsp.moving_max(values, reach, reach) - dsp.moving_min(values, reach, reach)
    return stack(compress(values), np.log(swing / 2 + 0.03))


def adult_flag(night: Night, rate_hz: int = 1) -> Floats:
    """Children and adults are scored by different rules, and their dips mean different things."""
    return np.full((1, night.duration_s * rate_hz), night.is_adult, dtype=np.float32)


def flow_sensors(night: Night) -> list[str]:
    return [role for role in FLOW_ROLES if role in night.breathing]


def flow_present(night: Night) -> Mask:
    masks = [present(night.breathing.get(role), night.duration_s) for role in FLOW_ROLES]
    return masks[0] | masks[1]


def name_flow_sensor(explanations: Iterable[Explanation], night: Night) -> tuple[Explanation, ...]:
    """Networks call their flow input "airflow"; a map belongs to the sensor that was recorded."""
    role = flow_sensors(night)[0]
    return tuple(replace(e, channel=role) if e.channel == "airflow" else e for e in explanations)
