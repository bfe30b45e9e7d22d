"""Apneas and hypopneas, desaturations and artefacts from a polygraph, window by window.

Windows overlap by half: each spans two steps of the output, centred on its own.
"""

from collections.abc import Iterable, Mapping

import numpy as np

from hypnea import dsp
from hypnea.arrays import Floats, Mask, find_runs, paint_spans, upper_median
from hypnea.explain.gradcam import build_heatmaps, cam_outputs
from hypnea.night import BREATHING_HZ, Night
from hypnea.recording import BREATHING_ROLES
from hypnea.result_parts import RESPIRATORY_KINDS, Event, Explanation
from hypnea.runtime.windows import Model, Series, Tracks, Windows
from hypnea.tasks import envelopes, features
from hypnea.tasks.airflow_ahi import interpolate_seconds
from hypnea.tasks.calibration import sigmoid
from hypnea.tasks.task import Readout, Request, Settings

# Each window class, and the kinds of event that make a window positive.
WINDOW_CLASSES = {
    "apnea": RESPIRATORY_KINDS,
    "desaturation": ("desaturation",),
    "artefact": ("artefact",),
}
TYPED_KINDS = ("obstructive_apnea", "central_apnea", "mixed_apnea", "hypopnea")
SECOND_CLASSES = ("respiratory", "artefact", *TYPED_KINDS)
WINDOW_OVERLAP_S = 3
SHORTEST_EVENT_S = 3
EDGE_LIKELIHOOD = 0.35
CAM_THRESHOLD = 0.4
# Taken off each kind's logit. A belt can all but miss an obstructed effort, and calling that
# central would hide it from the obstructive index.
TYPING_DOUBT = np.array([[0], [1], [1], [0]], dtype=np.float32)
USUAL_SPO2, USUAL_PULSE = 96, 85


def missing(night: Night) -> str | None:
    return None if features.flow_sensors(night) else "there is no usable airflow or nasal pressure"


def usable(night: Night) -> Mask:
    return features.flow_present(night)


def prepare(night: Night, settings: Settings) -> Tracks:
    if settings.get("envelopes"):
        tracks = _prepare_envelopes(night)
    elif settings.get("as_published"):
        tracks = _prepare_as_published(night, settings["rate_hz"], settings["spo2_hz"])
    else:
        tracks = _prepare_waveforms(night, settings["rate_hz"], settings["spo2_hz"])
    for role in night.artefacts.keys() & {*BREATHING_ROLES, "spo2"}:
        # A sensor that failed (-1) is an artefact; one that was never there (0) is not.
        tracks[role][1] = 2 * tracks[role][1] - 1
    return tracks | {"adult": features.adult_flag(night, settings["rate_hz"])}


def _prepare_envelopes(night: Night) -> dict[str, Floats]:
    seconds, breath_s = night.duration_s, envelopes.usual_breath_s(night)
    return {
        **{role: envelopes.describe_sensor(night, role, breath_s) for role in BREATHING_ROLES},
        "spo2": envelopes.oxygen_features(night),
        "pulse": features.rate_features(night.pulse, seconds),
        "sleeper": envelopes.sleeper_features(night, breath_s),
    }


def _prepare_as_published(night: Night, rate_hz: int, spo2_hz: int) -> dict[str, Floats]:
    """The signals themselves. The network scales them by the statistics of its training set."""
    seconds = night.duration_s
    tracks = {role: features.absent(2, seconds * rate_hz) for role in BREATHING_ROLES}
    for role, values in night.breathing.items():
        tracks[role] = features.stack(dsp.resample(values, BREATHING_HZ, rate_hz))
    # Centred on ordinary readings, so that the zeros in a gap do not swamp those statistics.
    return tracks | {
        "spo2": features.stack(interpolate_seconds(night.spo2, seconds, spo2_hz) - USUAL_SPO2),
        "pulse": features.stack(interpolate_seconds(night.pulse, seconds, rate_hz) - USUAL_PULSE),
    }


def _prepare_waveforms(night: Night, rate_hz: int, spo2_hz: int) -> dict[str, Floats]:
    """What a bundle reads unless its settings ask for one of the other two."""
    seconds = night.duration_s
    return {
        **{
            role: features.breathing_features(night.breathing.get(role), seconds, rate_hz)
            for role in BREATHING_ROLES
        },
        "spo2": features.spo2_features(night).repeat(spo2_hz, axis=1),
        "pulse": features.rate_features(night.pulse, seconds).repeat(rate_hz, axis=1),
    }


def score(model: Model, night: Night, request: Request) -> Readout:
    manifest, seconds, valid = model.bundle.manifest, night.duration_s, usable(night)
    windows = Windows(model, prepare(night, manifest.settings), np.ones(seconds, dtype=bool))
    names, dense = list(manifest.outputs), "seconds" in manifest.outputs
    explanations: tuple[Explanation, ...] = ()
    if request.explain or not dense:
        seed = np.ones((len(WINDOW_CLASSES), seconds), dtype=np.float32)
        outputs = windows.run(names + cam_outputs(manifest), request.progress, seed)
        explanations = _explain(windows, outputs, night)
    else:
        outputs = windows.run(names, request.progress)
    logits = outputs["windows"]
    temperatures = manifest.calibration.get("temperatures", [1.0] * len(WINDOW_CLASSES))
    steps = int(np.ceil(seconds / logits.step_s))
    scaled = logits.values[:, :steps] / np.array(temperatures, dtype=np.float32)[:, None]
    probabilities = Series(sigmoid(scaled), logits.step_s)
    if dense:
        per_second = outputs["seconds"].interpolate(seconds)
        likelihood, artefact = sigmoid(per_second[:2])
        kinds = per_second[2:]
        if manifest.settings.get("envelopes"):
            kinds = kinds - TYPING_DOUBT
    else:
        likelihood, artefact = (
            mask_from_cam(probabilities, explanations, target) for target in ("apnea", "artefact")
        )
        kinds = None
    events = _locate(likelihood * valid, "apnea", kinds) + _locate(artefact, "artefact", None)
    return Readout(
        valid,
        likelihood=likelihood * valid,
        events=events,
        windows=probabilities,
        explanations=features.name_flow_sensor(explanations, night) if request.explain else (),
    )


def label_windows(events: Iterable[Event], steps: int, step_s: float) -> Mask:
    """Return [classes, steps]: whether the window holds at least 3 s of such an event."""
    events = tuple(events)
    seconds = int(np.ceil((steps + 1) * step_s))
    # Halves round up, as in training; to even, they would make the windows unequal.
    edges = np.maximum(np.floor((np.arange(steps + 2) - 0.5) * step_s + 0.5).astype(int), 0)
    first, last = edges[:-2], edges[2:]
    labels = []
    for kinds in WINDOW_CLASSES.values():
        spans = ((round(e.onset), round(e.end)) for e in events if e.kind in kinds)
        covered = np.concatenate([[0], np.cumsum(paint_spans(spans, seconds))])
        labels.append(covered[last] - covered[first] >= WINDOW_OVERLAP_S)
    return np.array(labels)


def mask_from_cam(
    probabilities: Series, explanations: Iterable[Explanation], target: str
) -> Floats:
    """Place events as the paper does: where Grad-CAM is high, in the windows that hold one.

    Return each second's window probability where the map passes its threshold, and 0 elsewhere.
    """
    cam = np.max([e.values for e in explanations if e.target == target], axis=0)
    reach = round(probabilities.step_s)
    high = (cam > 0) & (cam >= CAM_THRESHOLD * dsp.moving_max(cam, 2 * reach, 2 * reach))
    return probabilities.interpolate(len(cam))[list(WINDOW_CLASSES).index(target)] * high


def _explain(
    windows: Windows, outputs: Mapping[str, Series], night: Night
) -> tuple[Explanation, ...]:
    everywhere = np.ones(night.duration_s, dtype=bool)
    channels = {"airflow": everywhere} | ({} if night.spo2 is None else {"spo2": everywhere})
    return tuple(
        explanation
        for target in WINDOW_CLASSES
        for explanation in build_heatmaps(
            windows.manifest, outputs, channels, target=target, layers=[target]
        )
    )


def _locate(likelihood: Floats, kind: str, kind_logits: Floats | None) -> tuple[Event, ...]:
    """Every run that might be an event; its confidence says how seriously to take it."""
    events = []
    for start, stop in zip(*find_runs(likelihood >= EDGE_LIKELIHOOD), strict=True):
        if stop - start >= SHORTEST_EVENT_S:
            if kind_logits is not None:
                kind = TYPED_KINDS[int(kind_logits[:, start:stop].sum(axis=1).argmax())]
            confidence = round(upper_median(likelihood[start:stop]), 3)
            events.append(Event(kind, float(start), float(stop - start), confidence))
    return tuple(events)
