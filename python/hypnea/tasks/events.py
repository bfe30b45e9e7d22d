"""Apneas and hypopneas, desaturations and artefacts from a polygraph, window by window.

The network follows D'Orazio et al., doi:10.1038/s41598-025-13630-y. A bundle's settings choose its
inputs: `envelopes` as shipped, `as_published`, or with neither, the waveforms at `rate_hz`.

It departs from the paper in these ways:

- Windows overlap by half, or an event on an edge would be seen by neither. Each spans two steps of
  the output `windows`, centred on its own.
- Each kind of flow sensor has an input, since devices differ in what they record.
- Breathing is cleaned and scaled to the surrounding breaths, since one set of statistics cannot
  undo the gains of different devices.
- A further output, `seconds`, places and types the events. A bundle that lacks it places them
  where Grad-CAM is high, as the paper does.
"""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from hypnea import dsp
from hypnea.arrays import Floats, Mask, find_runs, paint_spans, upper_median
from hypnea.explain.gradcam import build_heatmaps, cam_outputs
from hypnea.night import BREATHING_HZ, Night
from hypnea.recording import BREATHING_ROLES
from hypnea.result_parts import RESPIRATORY_KINDS, Event, Explanation
from hypnea.runtime import Manifest
from hypnea.runtime.windows import Model, Series, Tracks, Windows
from hypnea.tasks import envelopes, features, wording
from hypnea.tasks.calibration import sigmoid
from hypnea.tasks.features import VALID_ROW, interpolate_seconds
from hypnea.tasks.task import Readout, Request, Settings

# Each row of the output `windows`, and the kinds of event that make a window positive.
WINDOW_CLASSES = {
    "apnea": RESPIRATORY_KINDS,
    "desaturation": ("desaturation",),
    "artefact": ("artefact",),
}
# It must hold this much of one. The paper's staff labelled windows, but cohorts score events.
WINDOW_OVERLAP_S = 3
TYPED_KINDS = ("obstructive_apnea", "central_apnea", "mixed_apnea", "hypopnea")
SECOND_CLASSES = ("respiratory", "artefact", *TYPED_KINDS)  # The rows of the output `seconds`.

# In the row that marks valid samples. A sensor that failed is an artefact; one that was never
# there, whose row is 0, is not.
SENSOR_FAILED = -1
# The published inputs are centred on these, so that the zeros in a gap do not swamp the statistics
# that the network scales them by.
USUAL_SPO2, USUAL_PULSE = 96, 85

# A run of seconds that is this long and this likely may be an event.
SHORTEST_EVENT_S, EDGE_LIKELIHOOD = 3, 0.35
# Grad-CAM is high at this share of its highest value within so many steps.
CAM_THRESHOLD, CAM_REACH_STEPS = 0.4, 2
# Taken off a kind's logit, so that it must be 2.7 times as likely as any other. A belt can all but
# miss an obstructed effort, and calling that central would hide it from the obstructive index.
TYPING_PENALTIES = {"central_apnea": 1, "mixed_apnea": 1}


def missing(night: Night) -> str | None:
    return None if features.flow_sensors(night) else wording.NO_FLOW


def usable(night: Night) -> Mask:
    return features.flow_present(night)


def prepare(night: Night, settings: Settings) -> Tracks:
    if settings.get("envelopes"):
        tracks = _prepare_envelopes(night)
    elif settings.get("as_published"):
        tracks = _prepare_as_published(night, settings["rate_hz"], settings["spo2_hz"])
    else:
        tracks = _prepare_waveforms(night, settings["rate_hz"], settings["spo2_hz"])
    for role in (*BREATHING_ROLES, "spo2"):
        was_recorded = role in night.artefacts
        if was_recorded:
            validity = tracks[role][VALID_ROW]
            validity[validity == 0] = SENSOR_FAILED
    tracks["adult"] = features.adult_flag(night, settings["rate_hz"])
    return tracks


def _prepare_envelopes(night: Night) -> dict[str, Floats]:
    breath_s = envelopes.usual_breath_s(night)
    tracks = {role: envelopes.describe_sensor(night, role, breath_s) for role in BREATHING_ROLES}
    tracks["spo2"] = envelopes.oxygen_features(night)
    tracks["pulse"] = features.rate_features(night.pulse, night.duration_s)
    tracks["sleeper"] = envelopes.sleeper_features(night, breath_s)
    return tracks


def _prepare_as_published(night: Night, rate_hz: int, spo2_hz: int) -> dict[str, Floats]:
    """The signals themselves. The network scales them by the statistics of its training set."""
    seconds = night.duration_s
    tracks = {role: features.absent(rows=2, samples=seconds * rate_hz) for role in BREATHING_ROLES}
    for role, values in night.breathing.items():
        tracks[role] = features.stack(dsp.resample(values, BREATHING_HZ, rate_hz))
    spo2 = interpolate_seconds(night.spo2, seconds, spo2_hz)
    pulse = interpolate_seconds(night.pulse, seconds, rate_hz)
    tracks["spo2"] = features.stack(spo2 - USUAL_SPO2)
    tracks["pulse"] = features.stack(pulse - USUAL_PULSE)
    return tracks


def _prepare_waveforms(night: Night, rate_hz: int, spo2_hz: int) -> dict[str, Floats]:
    seconds = night.duration_s
    tracks = {
        role: features.breathing_features(night.breathing.get(role), seconds, rate_hz)
        for role in BREATHING_ROLES
    }
    tracks["spo2"] = features.spo2_features(night).repeat(spo2_hz, axis=1)
    tracks["pulse"] = features.rate_features(night.pulse, seconds).repeat(rate_hz, axis=1)
    return tracks


def score(model: Model, night: Night, request: Request) -> Readout:
    manifest, seconds = model.bundle.manifest, night.duration_s
    valid = usable(night)
    has_seconds = "seconds" in manifest.outputs
    outputs, heatmaps = _run(model, night, request, explain=request.explain or not has_seconds)
    probabilities = _calibrate_windows(outputs["windows"], manifest, seconds)

    if has_seconds:
        logits = outputs["seconds"].interpolate(seconds)
        respiratory_logits, artefact_logits, kind_logits = logits[0], logits[1], logits[2:]
        likelihood = sigmoid(respiratory_logits) * valid
        artefact_likelihood = sigmoid(artefact_logits)
        breathing = _list_typed(likelihood, _penalise_kinds(kind_logits, manifest.settings))
    else:
        likelihood = mask_from_cam(probabilities, heatmaps, "apnea") * valid
        artefact_likelihood = mask_from_cam(probabilities, heatmaps, "artefact")
        breathing = _list_as("apnea", likelihood)

    return Readout(
        valid,
        likelihood=likelihood,
        events=(*breathing, *_list_as("artefact", artefact_likelihood)),
        windows=probabilities,
        explanations=features.name_flow_sensor(heatmaps, night) if request.explain else (),
    )


def _run(
    model: Model, night: Night, request: Request, *, explain: bool
) -> tuple[dict[str, Series], list[Explanation]]:
    """Return the outputs and any heatmaps. Every window is run, even if it has no airflow."""
    manifest = model.bundle.manifest
    everywhere = np.ones(night.duration_s, dtype=bool)
    windows = Windows(model, prepare(night, manifest.settings), everywhere)
    if not explain:
        return windows.run(list(manifest.outputs), request.progress), []

    seed = np.ones((len(WINDOW_CLASSES), night.duration_s), dtype=np.float32)
    outputs = windows.run([*manifest.outputs, *cam_outputs(manifest)], request.progress, seed)
    channels = {"airflow": everywhere}
    if night.spo2 is not None:
        channels["spo2"] = everywhere
    heatmaps: list[Explanation] = []
    for target in WINDOW_CLASSES:
        heatmaps += build_heatmaps(manifest, outputs, channels, target=target, layers=[target])
    return outputs, heatmaps


def _calibrate_windows(logits: Series, manifest: Manifest, seconds: int) -> Series:
    """Return the probabilities of the steps that begin within the night."""
    temperatures = manifest.calibration.get("temperatures", [1.0] * len(WINDOW_CLASSES))
    steps = math.ceil(seconds / logits.step_s)
    scaled = logits.values[:, :steps] / np.array(temperatures, dtype=np.float32)[:, np.newaxis]
    return Series(sigmoid(scaled), logits.step_s)


def _penalise_kinds(kind_logits: Floats, settings: Settings) -> Floats:
    if not settings.get("envelopes"):
        return kind_logits
    penalties = [TYPING_PENALTIES.get(kind, 0) for kind in TYPED_KINDS]
    return kind_logits - np.array(penalties, dtype=np.float32)[:, np.newaxis]


def _list_typed(likelihood: Floats, kind_logits: Floats) -> Iterator[Event]:
    for span in _find_likely_spans(likelihood):
        likeliest = int(kind_logits[:, span].sum(axis=1).argmax())
        yield _make_event(TYPED_KINDS[likeliest], span, likelihood)


def _list_as(kind: str, likelihood: Floats) -> Iterator[Event]:
    for span in _find_likely_spans(likelihood):
        yield _make_event(kind, span, likelihood)


def _find_likely_spans(likelihood: Floats) -> Iterator[slice]:
    """Every run that might be an event. Its confidence will say how seriously to take it."""
    for start, stop in zip(*find_runs(likelihood >= EDGE_LIKELIHOOD), strict=True):
        if stop - start >= SHORTEST_EVENT_S:
            yield slice(start, stop)


def _make_event(kind: str, span: slice, likelihood: Floats) -> Event:
    confidence = round(upper_median(likelihood[span]), 3)
    return Event(kind, float(span.start), float(span.stop - span.start), confidence)


def mask_from_cam(
    probabilities: Series, explanations: Iterable[Explanation], target: str
) -> Floats:
    """Place events as the paper does: where Grad-CAM is high, in the windows that hold one.

    Return each second's window probability where the map passes its threshold, and 0 elsewhere.
    """
    cam = np.max([one.values for one in explanations if one.target == target], axis=0)
    reach_s = CAM_REACH_STEPS * round(probabilities.step_s)
    is_high = (cam > 0) & (cam >= CAM_THRESHOLD * dsp.moving_max(cam, reach_s, reach_s))
    row = list(WINDOW_CLASSES).index(target)
    return probabilities.interpolate(len(cam))[row] * is_high


def label_windows(events: Iterable[Event], steps: int, step_s: float) -> Mask:
    """Return [classes, steps]: whether the window holds at least 3 s of such an event."""
    events = tuple(events)
    seconds = math.ceil((steps + 1) * step_s)
    # A window reaches half a step beyond its own, on each side.
    edges_s = (np.arange(steps + 2) - 0.5) * step_s
    # Halves round up, as in training; to even, they would make the windows unequal.
    edges = np.maximum(np.floor(edges_s + 0.5).astype(int), 0)
    starts, stops = edges[:-2], edges[2:]
    labels = []
    for kinds in WINDOW_CLASSES.values():
        spans = [(round(event.onset), round(event.end)) for event in events if event.kind in kinds]
        covered_so_far_s = np.concatenate([[0], np.cumsum(paint_spans(spans, seconds))])
        labels.append(covered_so_far_s[stops] - covered_so_far_s[starts] >= WINDOW_OVERLAP_S)
    return np.array(labels)
