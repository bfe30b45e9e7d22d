"""Signals as the networks read them: [features, samples], all zero where there is no signal.

Feature 0 is always the signal itself, which is all that the published networks read. Feature 1
marks the valid samples. Unlike the papers' inputs, ours are cleaned first, and most are compressed.

Trained weights depend on every number here, in `envelopes` and in `pulse_features`. A new feature
needs a new setting, so that the bundles that exist keep their inputs.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from hypnea import dsp
from hypnea.arrays import Floats, Mask
from hypnea.dsp.spans import moving_range
from hypnea.night import BREATHING_HZ, Night
from hypnea.recording import FLOW_ROLES
from hypnea.result_parts import Explanation

VALID_ROW = 1

# A "unit" is the size of a feature that a network reads as about 1. A "reach" goes either way.
SPO2_CENTRE, SPO2_LEVEL_UNIT, SPO2_SWING_UNIT = 95, 8, 2.5  # In points.
SPO2_REACH_S = 120

DIP_REACH_S, DIP_UNIT = 45, 3
# Swings larger than this, in points of SpO2, are scaled down to it.
DEEPEST_SWING, SWING_REACH_S = 10.0, 10

# Changes of the heart rate are in logarithms, so a unit of 0.07 is about 7%.
SLOW_RATE_REACH_S, SLOW_RATE_UNIT = 150, 0.07
FAST_RATE_REACH_S, FAST_RATE_UNIT = 3, 0.03
SURGE_REACH_S = 2

ENVELOPE_S = 3.0
# As a share of a normal breath. It is added before a logarithm, so smaller breaths all read alike.
SILENCE = 0.03
RESAMPLING_STOP_DB = 50


def stack(signal: Floats, *derived: Floats) -> Floats:
    """Return the rows `signal`, whether it is valid, and `derived`; all zero where it is not."""
    valid = np.isfinite(signal)
    features = np.array([signal, valid, *derived], dtype=np.float32)
    if not valid.all():
        features[:, ~valid] = 0
    return features


def absent(*, rows: int, samples: int) -> Floats:
    """The features of a signal that was not recorded."""
    return np.zeros((rows, samples), dtype=np.float32)


def present(signal: Floats | None, seconds: int) -> Mask:
    """The seconds in the middle of which a signal, at any whole rate, is valid."""
    if signal is None:
        return np.zeros(seconds, dtype=bool)
    rate_hz = len(signal) // seconds
    return np.isfinite(signal.reshape(seconds, rate_hz)[:, rate_hz // 2])


def compress(values: Floats, *, unit: float | Floats) -> Floats:
    """Linear within a `unit` of zero and logarithmic beyond, so no outlier can swamp a network.

    This is arcsinh, written out because NumPy's own is seven times slower.
    """
    scaled = values / unit
    return np.copysign(np.log(np.abs(scaled) + np.sqrt(scaled * scaled + 1)), scaled)


def smooth(values: Floats, reach: int) -> Floats:
    """The mean of the `reach` samples on either side of each, and itself."""
    return dsp.moving_mean(values, reach, reach)


def detrend(values: Floats, reach: int) -> Floats:
    """Each sample's departure from that mean."""
    return values - smooth(values, reach)


def interpolate_seconds(per_second: Floats | None, seconds: int, rate_hz: int) -> Floats:
    """Join a 1 Hz signal's samples with straight lines, keeping its gaps where they were."""
    if per_second is None:
        return np.full(seconds * rate_hz, np.nan, dtype=np.float32)
    held = per_second.repeat(rate_hz)
    # Each sample stands for the middle of its period, at either rate.
    times_s = (np.arange(len(held)) + 0.5) / rate_hz - 0.5
    joined = np.interp(times_s, np.arange(seconds), per_second).astype(np.float32)
    return np.where(np.isnan(joined), held, joined)


def spo2_features(night: Night) -> Floats:
    """The level, and the departure from the surrounding four minutes."""
    if night.spo2 is None:
        return absent(rows=3, samples=night.duration_s)
    return stack(
        compress(night.spo2 - SPO2_CENTRE, unit=SPO2_LEVEL_UNIT),
        compress(detrend(night.spo2, SPO2_REACH_S), unit=SPO2_SWING_UNIT),
    )


def dip_features(night: Night) -> Floats:
    """The departure from the surroundings, the fall so far, and the rise to come.

    The level is left out: a network that knows it learns to overlook the events of a night that
    looks healthy. All deep dips look alike, so one deeper than any in training counts like them.
    """
    spo2 = night.spo2
    if spo2 is None:
        return absent(rows=4, samples=night.duration_s)
    highest_before = dsp.moving_max(spo2, DIP_REACH_S, 0)
    highest_after = dsp.moving_max(spo2, 0, DIP_REACH_S)
    lowest = dsp.moving_min(spo2, DIP_REACH_S, DIP_REACH_S)
    swing = smooth(np.maximum(highest_before, highest_after) - lowest, SWING_REACH_S)
    unit = DIP_UNIT * np.maximum(1, swing / DEEPEST_SWING)
    return stack(
        compress(detrend(spo2, DIP_REACH_S), unit=unit / 2),
        compress(highest_before - spo2, unit=unit),
        compress(highest_after - spo2, unit=unit),
    )


def surge_features(beats_per_min: Floats | None, seconds: int) -> Floats:
    """The pulse against its surroundings, smoothed so that an ECG's reads like an oximeter's."""
    if beats_per_min is None:
        return absent(rows=2, samples=seconds)
    log_rate = np.log(beats_per_min)
    surge = smooth(log_rate, SURGE_REACH_S) - smooth(log_rate, DIP_REACH_S)
    surge[~np.isfinite(log_rate)] = np.nan  # Smoothing has filled the edges of each gap.
    return stack(compress(surge, unit=SLOW_RATE_UNIT))


def rate_features(beats_per_min: Floats | None, seconds: int) -> Floats:
    """Slow and fast changes. Both are relative, so that a child's pulse reads like an adult's."""
    if beats_per_min is None:
        return absent(rows=3, samples=seconds)
    log_rate = np.log(beats_per_min)
    return stack(
        compress(detrend(log_rate, SLOW_RATE_REACH_S), unit=SLOW_RATE_UNIT),
        compress(detrend(log_rate, FAST_RATE_REACH_S), unit=FAST_RATE_UNIT),
    )


def breathing_features(values: Floats | None, seconds: int, rate_hz: int) -> Floats:
    """The waveform, and its log amplitude, on which a 30% and a 90% fall lie far apart."""
    if values is None:
        return absent(rows=3, samples=seconds * rate_hz)
    if rate_hz != BREATHING_HZ:
        values = dsp.resample(values, BREATHING_HZ, rate_hz, attenuation_db=RESAMPLING_STOP_DB)
    # Polarity is an accident of wiring, so every signal is turned to have a positive skew.
    if np.nansum(values * values * values) < 0:
        values = -values
    reach = round(ENVELOPE_S * rate_hz / 2)
    amplitude = moving_range(values, reach, reach) / 2
    return stack(compress(values, unit=1), np.log(amplitude + SILENCE))


def adult_flag(night: Night, rate_hz: int = 1) -> Floats:
    """Children and adults are scored by different rules, and their dips mean different things."""
    return np.full((1, night.duration_s * rate_hz), night.is_adult, dtype=np.float32)


def flow_sensors(night: Night) -> list[str]:
    """The roles of the usable flow sensors, with the thermistor first."""
    return [role for role in FLOW_ROLES if role in night.breathing]


def flow_present(night: Night) -> Mask:
    """The seconds in which either flow sensor is valid."""
    thermistor = present(night.breathing.get("airflow"), night.duration_s)
    cannula = present(night.breathing.get("nasal_pressure"), night.duration_s)
    return thermistor | cannula


def rename_channel(
    explanations: Iterable[Explanation], old: str, new: str
) -> tuple[Explanation, ...]:
    """A network names its input, but a heatmap belongs to the signal that was recorded."""
    return tuple(replace(one, channel=new) if one.channel == old else one for one in explanations)


def name_flow_sensor(explanations: Iterable[Explanation], night: Night) -> tuple[Explanation, ...]:
    """The networks call their flow input "airflow", even if it came from a cannula."""
    return rename_channel(explanations, "airflow", flow_sensors(night)[0])
