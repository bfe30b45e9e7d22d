"""AHI from one flow sensor and SpO2, after Jiménez-García et al., doi:10.1016/j.bspc.2023.105490.

The network reads the thermistor, and nasal pressure wherever that has failed. A bundle's settings
choose how: `envelopes` as shipped, `as_published`, or with neither, the waveform at `rate_hz`.
"""

from dataclasses import replace

import numpy as np

from hypnea import dsp
from hypnea.arrays import Floats, Mask
from hypnea.night import BREATHING_HZ, Night
from hypnea.runtime.windows import Model, Tracks, Windows
from hypnea.tasks import envelopes, features, wording
from hypnea.tasks.counting import count_events
from hypnea.tasks.features import VALID_ROW, interpolate_seconds
from hypnea.tasks.task import Readout, Request, Settings

# A cannula's pressure goes as a power of flow, between 1 and 2.
PRESSURE_EXPONENT = 1.4
IS_CANNULA_ROW = envelopes.DRIFT_ROW  # This network is told the kind of sensor, not its drift.


def missing(night: Night) -> str | None:
    if not features.flow_sensors(night):
        return wording.NO_FLOW
    if night.spo2 is None:
        return wording.NO_SPO2
    if not usable(night).any():
        return wording.NO_FLOW_WITH_SPO2
    return None


def usable(night: Night) -> Mask:
    return features.flow_present(night) & features.present(night.spo2, night.duration_s)


def prepare(night: Night, settings: Settings) -> Tracks:
    if settings.get("envelopes"):
        return _prepare_envelopes(night)
    if settings.get("as_published"):
        return _prepare_as_published(night, settings["rate_hz"])
    return _prepare_waveforms(night, settings["rate_hz"])


def _prepare_envelopes(night: Night) -> Tracks:
    """The flow's last two features say that it is a cannula's, and how long a breath takes."""
    breath_s = envelopes.usual_breath_s(night)
    flow = features.absent(rows=envelopes.SENSOR_FEATURES, samples=night.duration_s)
    for role in features.flow_sensors(night):
        unfilled = flow[VALID_ROW] == 0
        if unfilled.any():
            np.copyto(flow, _describe_flow_sensor(night, role, breath_s), where=unfilled)
    breath_length = flow[VALID_ROW] * envelopes.describe_breath_length(breath_s)
    return {
        "airflow": np.vstack([flow, breath_length]),
        "spo2": envelopes.oxygen_features(night),
        "adult": features.adult_flag(night),
    }


def _describe_flow_sensor(night: Night, role: str, breath_s: float) -> Floats:
    sensor = envelopes.describe_sensor(night, role, breath_s)
    if role == "nasal_pressure":
        sensor[IS_CANNULA_ROW] = sensor[VALID_ROW]
        sensor[envelopes.SIZE_ROWS] /= PRESSURE_EXPONENT  # In logarithms, this takes the root.
    else:
        sensor[IS_CANNULA_ROW] = 0
    return sensor


def _prepare_as_published(night: Night, rate_hz: int) -> Tracks:
    """Both signals on one clock, each with zero mean and unit variance over its usable seconds.

    The paper first normalises airflow after Varady et al., but gives no parameters. Cleaning's
    moving baseline and scale take the place of that.
    """
    flow = dsp.resample(_join_flow_sensors(night), BREATHING_HZ, rate_hz)
    spo2 = interpolate_seconds(night.spo2, night.duration_s, rate_hz)
    return {
        "airflow": features.stack(dsp.standardize(flow)),
        "spo2": features.stack(dsp.standardize(spo2)),
        "adult": features.adult_flag(night, rate_hz),
    }


def _prepare_waveforms(night: Night, rate_hz: int) -> Tracks:
    flow = _join_flow_sensors(night)
    return {
        "airflow": features.breathing_features(flow, night.duration_s, rate_hz),
        "spo2": features.spo2_features(night).repeat(rate_hz, axis=1),
        "adult": features.adult_flag(night, rate_hz),
    }


def _join_flow_sensors(night: Night) -> Floats:
    """The first sensor's waveform, with its gaps filled from the other's."""
    first, *others = features.flow_sensors(night)
    flow = night.breathing[first]
    for role in others:
        flow = np.where(np.isnan(flow), night.breathing[role], flow)
    return flow


def score(model: Model, night: Night, request: Request) -> Readout:
    valid = usable(night)
    windows = Windows(model, prepare(night, model.bundle.manifest.settings), valid)
    readout = count_events(windows, night, valid, {"airflow": valid, "spo2": valid}, request)
    return replace(readout, explanations=features.name_flow_sensor(readout.explanations, night))
