"""Sleep stages from the pulse rate, and SpO2 where there is one."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from hypnea import dsp
from hypnea.arrays import Floats, Mask
from hypnea.explain.gradcam import build_heatmaps, cam_outputs
from hypnea.night import Night
from hypnea.result_parts import EPOCH_S, STAGE_NAMES, UNSCORABLE, Explanation, Stages
from hypnea.runtime import Manifest
from hypnea.runtime.windows import Model, Series, Tracks, Windows
from hypnea.tasks import features
from hypnea.tasks.pulse_features import Steps, describe_for_staging, describe_oxygen
from hypnea.tasks.task import Readout, Request, Settings

TREND_S = 2700
# The share of the work that goes to staging when Seg-Grad-CAM follows it.
STAGING_SHARE = 0.3


def missing(night: Night) -> str | None:
    return "there is no usable pulse rate, pulse wave or ECG" if night.pulse is None else None


def usable(night: Night) -> Mask:
    return features.present(night.pulse, night.duration_s)


def prepare(night: Night, settings: Settings) -> Tracks:
    seconds, step_s = night.duration_s, settings["step_s"]
    if settings.get("features", 1) >= 2:
        steps = Steps(seconds, step_s)
        tracks = describe_for_staging(night.pulse, night.age_years, steps)
        return tracks | {"spo2": describe_oxygen(night.spo2, steps)}
    # The clock stands still while the probe is off, so a gap does not change the stages around it.
    elapsed_s = np.cumsum(usable(night), dtype=np.float32)[::step_s]
    clock = np.array([np.exp(-elapsed_s / 1800), np.minimum(elapsed_s / (4 * 3600), 2.5) - 1])
    log_pulse = None if night.pulse is None else np.log(night.pulse)
    return {
        "pulse": _describe(log_pulse, seconds, step_s, unit=0.03),
        "spo2": _describe(night.spo2, seconds, step_s, unit=1.0),
        "clock": clock.astype(np.float32),
    }


def _describe(values: Floats | None, seconds: int, step_s: int, *, unit: float) -> Floats:
    """The signal standardised over the night, its departures from trend, and its unrest.

    `unit` is a typical swing. Unrest is relative to the night's own, as devices smooth differently.
    """
    steps = math.ceil(seconds / step_s)
    if values is None:
        return features.absent(6, steps)

    def thin(per_second: Floats) -> Floats:
        padded = np.pad(per_second, (0, steps * step_s - seconds), mode="edge")
        return dsp.bin_mean(padded, step_s, 1)

    def around(series: Floats, reach_s: int) -> Floats:
        return dsp.moving_mean(series, reach_s // step_s, reach_s // step_s)

    def unrest(departures: Floats, reach_s: int) -> Floats:
        size = np.log(around(departures, reach_s) + unit / 20)
        return size - dsp.moving_mean(size, steps, steps)

    level = thin(values)
    detail = level - around(level, 30)
    return features.stack(
        features.compress(dsp.standardize(level)),
        features.compress((level - around(level, TREND_S)) / (2 * unit)),
        features.compress(detail / unit),
        unrest(thin(np.abs(values - dsp.moving_mean(values, 5, 5))), 30),
        unrest(np.abs(detail), 90),
    )


def score(model: Model, night: Night, request: Request) -> Readout:
    return score_seconds(model, night, request, usable(night))


def score_seconds(model: Model, night: Night, request: Request, valid: Mask) -> Readout:
    """Seg-Grad-CAM explains, for each stage, its logit over the epochs that were given it."""
    manifest, seconds = model.bundle.manifest, night.duration_s
    windows, cams = Windows(model, prepare(night, manifest.settings), valid), cam_outputs(manifest)

    def summarise(logits: Series) -> Stages:
        temperature = manifest.calibration.get("temperature", 1.0)
        by_vote = bool(manifest.settings.get("majority_vote"))
        return summarise_stages(logits, valid, temperature, by_vote=by_vote)

    if not request.explain:
        return Readout(valid, stages=summarise(windows.run(["stages"], request.progress)["stages"]))
    if manifest.settings.get("explains_winners"):
        # The graph keeps each epoch's seed for the stage that wins it, so one pass gives both.
        seed = np.tile(_scorable(valid).repeat(EPOCH_S)[:seconds], (len(STAGE_NAMES), 1))
        outputs = windows.run(["stages", *cams], request.progress, seed.astype(np.float32))
        stages = summarise(outputs.pop("stages"))
    else:
        logits = windows.run(["stages"], request.part(0, STAGING_SHARE).progress)["stages"]
        stages = summarise(logits)
        seed = stages.labels.repeat(EPOCH_S)[:seconds] == np.arange(len(STAGE_NAMES))[:, None]
        outputs = windows.run(
            cams, request.part(STAGING_SHARE, 1).progress, seed.astype(np.float32)
        )
    return Readout(valid, stages=stages, explanations=_explain(manifest, outputs, night))


def _scorable(valid: Mask) -> Mask:
    return np.add.reduceat(valid, np.arange(0, len(valid), EPOCH_S), dtype=int) >= EPOCH_S / 2


def summarise_stages(
    logits: Series, valid: Mask, temperature: float, *, by_vote: bool = False
) -> Stages:
    """An epoch is unscorable unless half of it is valid.

    Its stage is the likeliest on average or, `by_vote`, the one that wins most of its valid steps.
    """
    scorable = _scorable(valid)
    epochs, steps = len(scorable), round(len(scorable) * EPOCH_S / logits.step_s)
    scaled = logits.values[:, :steps] / temperature
    odds = np.exp(scaled - scaled.max(axis=0))
    by_epoch = (len(STAGE_NAMES), epochs, -1)
    probabilities = (odds / odds.sum(axis=0)).reshape(by_epoch).mean(axis=2).T.copy()
    probabilities[~scorable] = 0
    support = probabilities
    if by_vote:
        middles = ((np.arange(steps) + 0.5) * logits.step_s).astype(int)
        counted = np.append(valid, False).take(middles, mode="clip")
        votes = counted & (odds.argmax(axis=0) == np.arange(len(STAGE_NAMES))[:, None])
        # A probability is worth less than a vote, so it only settles ties.
        support = votes.reshape(by_epoch).sum(axis=2).T + probabilities
    winners = support.argmax(axis=1)
    labels = np.where(scorable, winners, UNSCORABLE).astype(np.int8)
    stages = Stages.from_labels(labels, probabilities)
    return replace(stages, confidence=probabilities[np.arange(epochs), winners])


def _explain(
    manifest: Manifest, cams: Mapping[str, Series], night: Night
) -> tuple[Explanation, ...]:
    read = {role for layer in manifest.layers for row in layer.channels for role in row}
    channels = {
        role: features.present(values, night.duration_s)
        for role, values in (("pulse", night.pulse), ("spo2", night.spo2))
        if role in read and values is not None
    }
    if not channels:
        return ()
    explanations: tuple[Explanation, ...] = ()
    for stage, name in enumerate(STAGE_NAMES):
        own = {
            layer: replace(cam, values=np.split(cam.values, len(STAGE_NAMES))[stage])
            for layer, cam in cams.items()
        }
        explanations += build_heatmaps(manifest, own, channels, target=name, method="seg-grad-cam")
    return explanations
