"""AHI from airflow and SpO2."""

from dataclasses import replace

import numpy as np

from hypnea import dsp
from hypnea.arrays import Floats, Mask
from hypnea.night import BREATHING_HZ, Night
from hypnea.runtime.windows import Model, Tracks, Windows
from hypnea.tasks import envelopes, features
from hypnea.tasks.counting import count_events
from hypnea.tasks.task import Readout, Request, Settings

# A cannula's pressure goes as a power of flow, between 1 and 2.
PRESSURE_EXPONENT = 1.4


def missing(night: Night) -> str | None:
    if not features.flow_sensors(night):
        return "there is no usable airflow or nasal pressure"
    if night.spo2 is None:
        return "there is no usable SpO2"
    return None if usable(night).any() else "airflow and SpO2 are never usable together"


def usable(night: Night) -> Mask:
    return features.flow_present(night) & features.present(night.spo2, night.duration_s)


def prepare(night: Night, settings: Settings) -> Tracks:
    """The network reads the thermal sensor, and nasal pressure wherever that has failed."""
    if settings.get("envelopes"):
        return _prepare_envelopes(night)
    rate_hz = settings["rate_hz"]
    flow, *spare = (night.breathing[role] for role in features.flow_sensors(night))
    if spare:
        flow = np.where(np.isnan(flow), spare[0], flow)
    if settings.get("as_published"):
        return _prepare_as_published(night, flow, rate_hz)
    return {
        "airflow": features.breathing_features(flow, night.duration_s, rate_hz),
        "spo2": features.spo2_features(night).repeat(rate_hz, axis=1),
        "adult": features.adult_flag(night, rate_hz),
    }


def _prepare_envelopes(night: Night) -> Tracks:
    """The flow's last two features say that it is a cannula's, and how long a breath takes."""
    seconds, breath_s = night.duration_s, envelopes.usual_breath_s(night)
    flow = features.absent(envelopes.SENSOR_FEATURES, seconds)
    for role in features.flow_sensors(night):
        if not (lost := flow[1] == 0).any():
            break
        sensor = envelopes.describe_sensor(night, role, breath_s)
        if role == "nasal_pressure":
            sensor[-1] = sensor[1]
            sensor[[0, 2, 3]] /= PRESSURE_EXPONENT
        else:
            sensor[-1] = 0
        np.copyto(flow, sensor, where=lost)
    return {
        "airflow": np.vstack([flow, flow[1] * np.float32(np.log(breath_s / 3))]),
        "spo2": envelopes.oxygen_features(night),
        "adult": features.adult_flag(night),
    }


def _prepare_as_published(night: Night, flow: Floats, rate_hz: int) -> Tracks:
    """Both signals on one clock, each with zero mean and unit variance over the night."""
    signals = {
        "airflow": dsp.resample(flow, BREATHING_HZ, rate_hz),
        "spo2": interpolate_seconds(night.spo2, night.duration_s, rate_hz),
    }
    tracks = {role: features.stack(dsp.standardize(values)) for role, values in signals.items()}
    return tracks | {"adult": features.adult_flag(night, rate_hz)}


def interpolate_seconds(per_second: Floats | None, seconds: int, rate_hz: int) -> Floats:
    """Join a 1 Hz signal's samples with straight lines, keeping its gaps where they were."""
    if per_second is None:
        return np.full(seconds * rate_hz, np.nan, dtype=np.float32)
    held = per_second.repeat(rate_hz)
    times_s = (np.arange(len(held)) + 0.5) / rate_hz - 0.5
    joined = np.interp(times_s, np.arange(seconds), per_second).astype(np.float32)
    return np.where(np.isnan(joined), held, joined)


def score(model: Model, night: Night, request: Request) -> Readout:
    valid = usable(night)
    windows = Windows(model, prepare(night, model.bundle.manifest.settings), valid)
    readout = count_events(windows, night, valid, {"airflow": valid, "spo2": valid}, request)
    return replace(readout, explanations=features.name_flow_sensor(readout.explanations, night))
