"""AHI from the ECG or its beats, with SpO2 where there is one, explained by DeepSHAP on request.

In an apnea the heart slows, and at its end the heart races. The network follows García-Vicente et
al., doi:10.1016/j.measurement.2025.120259, which reads the waveform. The shipped one reads the
rate, beat by beat, because there was no real waveform with scored apnea to learn from.

A bundle that does read the waveform gets it cleaned, upright and scaled, which the paper's is not,
because gain and polarity differ between devices.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from hypnea.arrays import Floats, Mask
from hypnea.explain.deepshap import attribute
from hypnea.night import ECG_HZ, Night
from hypnea.result_parts import Explanation
from hypnea.runtime.windows import Model, Tracks, Windows
from hypnea.tasks import features, wording
from hypnea.tasks.counting import count_events
from hypnea.tasks.pulse_features import describe_rhythm
from hypnea.tasks.task import Readout, Request, Settings, reads_pulse_features
from hypnea.threads import Progress

# The share of the work that goes to counting when DeepSHAP follows it.
COUNTING_SHARE = 0.15


def missing(night: Night) -> str | None:
    return None if usable(night).any() else wording.NO_BEATS


def usable(night: Night) -> Mask:
    return features.present(night.beat_rate, night.duration_s)


def prepare(night: Night, settings: Settings) -> Tracks:
    seconds = night.duration_s
    shared = {"spo2": features.spo2_features(night), "adult": features.adult_flag(night)}
    if reads_pulse_features(settings):
        return {"beat_rate": describe_rhythm(night.beat_rate, seconds), **shared}
    if night.ecg is None:
        ecg = features.absent(rows=1, samples=seconds * ECG_HZ)
    else:
        ecg = night.ecg[np.newaxis]
    return {"ecg": ecg, "beat_rate": features.rate_features(night.beat_rate, seconds), **shared}


def score(model: Model, night: Night, request: Request) -> Readout:
    settings = model.bundle.manifest.settings
    valid = usable(night)
    has_spo2 = features.present(night.spo2, night.duration_s)
    windows = Windows(model, prepare(night, settings), valid)
    channels = {"ecg": valid}
    if night.spo2 is not None:
        channels["spo2"] = valid & has_spo2

    # Every harmless arousal looks a little like an event. Where no SpO2 tells the two apart, a
    # healthy sleeper's add up to a steady rate.
    without_spo2_h = int(np.count_nonzero(valid & ~has_spo2)) / 3600
    readout = count_events(
        windows,
        night,
        valid,
        channels,
        request.part(0, COUNTING_SHARE) if request.shap else request,
        list_by_count=reads_pulse_features(settings),
        background=settings.get("background_per_h", 0) * without_spo2_h,
    )

    explanations = readout.explanations
    if request.shap:
        progress = request.part(COUNTING_SHARE, 1).progress
        explanations += _explain_by_shap(windows, night, readout, progress)
    if night.ecg is None:
        explanations = features.rename_channel(explanations, "ecg", "beats")
    return replace(readout, explanations=explanations)


def _explain_by_shap(
    windows: Windows, night: Night, readout: Readout, progress: Progress
) -> tuple[Explanation, ...]:
    seed = readout.usable[np.newaxis].astype(float)
    by_input, baseline = attribute(windows, seed, progress)
    by_signal = _credit_to_signals(by_input, night)
    sizes = {role: abs(float(values.sum(dtype=float))) for role, values in by_signal.items()}
    total = sum(sizes.values())
    return tuple(
        Explanation(
            model=windows.manifest.name,
            method="deep-shap",
            target="ahi",
            channel=role,
            rate=len(values) / night.duration_s,
            values=values,
            baseline=baseline - readout.removed,
            share=sizes[role] / total if total else 1 / len(by_signal),
        )
        for role, values in by_signal.items()
    )


def _credit_to_signals(by_input: Mapping[str, Floats], night: Night) -> dict[str, Floats]:
    """The beat rate comes from the ECG, so each second's part goes to that second's samples."""
    ecg = by_input.get("ecg")
    if ecg is None:
        ecg = np.zeros(night.duration_s * ECG_HZ, dtype=np.float32)
    if "beat_rate" in by_input:
        ecg_by_second = ecg.reshape(-1, ECG_HZ)
        ecg_by_second += by_input["beat_rate"][:, np.newaxis] / ECG_HZ
    if night.spo2 is None:
        return {"ecg": ecg}
    return {"ecg": ecg, "spo2": by_input["spo2"]}
