"""AHI from the ECG or its beats, with SpO2 where there is one, explained by DeepSHAP on request."""

from dataclasses import replace

from hypnea.arrays import Mask
from hypnea.explain.deepshap import attribute
from hypnea.night import ECG_HZ, Night
from hypnea.result_parts import Explanation
from hypnea.runtime.windows import Model, Tracks, Windows
from hypnea.tasks import features
from hypnea.tasks.counting import count_events
from hypnea.tasks.pulse_features import describe_rhythm
from hypnea.tasks.task import Readout, Request, Settings
from hypnea.threads import Progress

# The share of the work that goes to counting when DeepSHAP follows it.
COUNTING_SHARE = 0.15


def missing(night: Night) -> str | None:
    return None if usable(night).any() else "there is no usable ECG or list of beats"


def usable(night: Night) -> Mask:
    return features.present(night.beat_rate, night.duration_s)


def prepare(night: Night, settings: Settings) -> Tracks:
    seconds = night.duration_s
    shared = {"spo2": features.spo2_features(night), "adult": features.adult_flag(night)}
    if settings.get("features", 1) >= 2:
        return {"beat_rate": describe_rhythm(night.beat_rate, seconds), **shared}
    return {
        "ecg": features.absent(1, seconds * ECG_HZ) if night.ecg is None else night.ecg[None],
        "beat_rate": features.rate_features(night.beat_rate, seconds),
        **shared,
    }


def score(model: Model, night: Night, request: Request) -> Readout:
    valid, settings = usable(night), model.bundle.manifest.settings
    windows = Windows(model, prepare(night, settings), valid)
    channels = {"ecg": valid}
    if night.spo2 is not None:
        channels["spo2"] = valid & features.present(night.spo2, night.duration_s)
    counting = request.part(0, COUNTING_SHARE) if request.shap else request
    by_count = settings.get("features", 1) >= 2
    # Where no SpO2 tells them apart, a healthy sleeper's arousals add up to a steady rate.
    alone_h = int(valid.sum() - channels.get("spo2", valid[:0]).sum()) / 3600
    background = settings.get("background_per_h", 0) * alone_h
    readout = count_events(
        windows, night, valid, channels, counting, list_by_count=by_count, background=background
    )
    maps = readout.explanations
    if request.shap:
        progress = request.part(COUNTING_SHARE, 1).progress
        maps += _explain(windows, night, valid, readout.removed, progress)
    if night.ecg is None:
        maps = tuple(replace(m, channel="beats") if m.channel == "ecg" else m for m in maps)
    return replace(readout, explanations=maps)


def _explain(
    windows: Windows, night: Night, valid: Mask, removed: float, progress: Progress
) -> tuple[Explanation, ...]:
    totals, baseline = attribute(windows, valid[None] * 1.0, progress)
    signals = {"ecg": totals.get("ecg", features.absent(1, night.duration_s * ECG_HZ)[0])}
    if "beat_rate" in totals:
        # The beat rate comes from the ECG, so each second's part goes to that second's samples.
        signals["ecg"].reshape(-1, ECG_HZ)[:] += totals["beat_rate"][:, None] / ECG_HZ
    if night.spo2 is not None:
        signals["spo2"] = totals["spo2"]
    sizes = {role: abs(float(values.sum(dtype=float))) for role, values in signals.items()}
    whole = sum(sizes.values())
    return tuple(
        Explanation(
            windows.manifest.name,
            "deep-shap",
            "ahi",
            role,
            len(values) / night.duration_s,
            values,
            baseline - removed,
            sizes[role] / whole if whole else 1 / len(signals),
        )
        for role, values in signals.items()
    )
