"""Sleep stages from the pulse rate, and SpO2 where there is one.

The network follows Vaquerizo-Villar et al., "Accurate and interpretable deep learning model for
sleep staging in children with sleep apnea from pulse oximetry". The shipped one reads
`pulse_features`. The published one reads each signal standardised over the night, and here also
compressed, so that an outlier cannot swamp it.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from hypnea import dsp
from hypnea.arrays import Floats, Integers, Mask
from hypnea.explain.gradcam import build_heatmaps, cam_outputs
from hypnea.night import Night
from hypnea.result_parts import EPOCH_S, STAGE_NAMES, UNSCORABLE, Explanation, Stages
from hypnea.runtime import Manifest
from hypnea.runtime.windows import Model, Series, Tracks, Windows
from hypnea.tasks import features, wording
from hypnea.tasks.pulse_features import (
    CLOCK_EDGE_S,
    DETAIL_REACH_S,
    HALF_NIGHT_S,
    LONG_TREND_REACH_S,
    Steps,
    describe_for_staging,
    describe_oxygen,
)
from hypnea.tasks.task import Readout, Request, Settings, reads_pulse_features

# The share of the work that goes to staging when Seg-Grad-CAM follows it.
STAGING_SHARE = 0.3

# For a bundle that does not read `pulse_features`.
LOG_PULSE_UNIT, SPO2_UNIT = 0.03, 1.0  # A typical swing of each.
FAINTEST_PARTS = 20  # A change of less than a twentieth of that reads as none.
RIPPLE_REACH_S, RIPPLE_SIZE_REACH_S, DETAIL_SIZE_REACH_S = 5, 30, 90
CLOCK_STOPS_AT_HALF_NIGHTS = 2.5


def missing(night: Night) -> str | None:
    return wording.NO_PULSE if night.pulse is None else None


def usable(night: Night) -> Mask:
    return features.present(night.pulse, night.duration_s)


def prepare(night: Night, settings: Settings) -> Tracks:
    steps = Steps(night.duration_s, settings["step_s"])
    if reads_pulse_features(settings):
        tracks = describe_for_staging(night.pulse, night.age_years, steps)
        tracks["spo2"] = describe_oxygen(night.spo2, steps)
        return tracks
    log_pulse = None if night.pulse is None else np.log(night.pulse)
    return {
        "pulse": _describe_signal(log_pulse, steps, unit=LOG_PULSE_UNIT),
        "spo2": _describe_signal(night.spo2, steps, unit=SPO2_UNIT),
        "clock": _describe_time(usable(night), steps),
    }


def _describe_signal(values: Floats | None, steps: Steps, *, unit: float) -> Floats:
    """The signal standardised over the night, its departures from trend, and its variability."""
    if values is None:
        return features.absent(rows=6, samples=steps.count)

    def describe_variability(changes: Floats, reach_s: int) -> Floats:
        """Relative to the whole night's, because devices smooth differently."""
        size = np.log(steps.smooth(changes, reach_s) + unit / FAINTEST_PARTS)
        return features.detrend(size, steps.count)

    level = steps.mean(values)
    detail = steps.detrend(level, DETAIL_REACH_S)
    ripple = features.detrend(values, RIPPLE_REACH_S)
    return features.stack(
        features.compress(dsp.standardize(level), unit=1),
        features.compress(steps.detrend(level, LONG_TREND_REACH_S), unit=2 * unit),
        features.compress(detail, unit=unit),
        describe_variability(steps.mean(np.abs(ripple)), RIPPLE_SIZE_REACH_S),
        describe_variability(np.abs(detail), DETAIL_SIZE_REACH_S),
    )


def _describe_time(valid: Mask, steps: Steps) -> Floats:
    """The clock stands still while the probe is off, so a gap changes no stage around it."""
    elapsed_s = np.cumsum(valid, dtype=np.float32)[:: steps.step_s]
    near_start = np.exp(-elapsed_s / CLOCK_EDGE_S)
    half_nights = np.minimum(elapsed_s / HALF_NIGHT_S, CLOCK_STOPS_AT_HALF_NIGHTS)
    return np.array([near_start, half_nights - 1], dtype=np.float32)


def score(model: Model, night: Night, request: Request) -> Readout:
    return score_seconds(model, night, request, usable(night))


def score_seconds(model: Model, night: Night, request: Request, valid: Mask) -> Readout:
    """Stage the `valid` seconds, whichever signal makes them so."""
    manifest = model.bundle.manifest
    windows = Windows(model, prepare(night, manifest.settings), valid)
    if not request.explain:
        outputs = windows.run(["stages"], request.progress)
        return Readout(valid, stages=_read_stages(outputs["stages"], valid, manifest))
    if manifest.settings.get("explains_winners"):
        stages, cams = _stage_and_explain_at_once(windows, valid, request)
    else:
        stages, cams = _stage_then_explain(windows, valid, request)
    return Readout(valid, stages=stages, explanations=_build_stage_heatmaps(manifest, cams, night))


def _stage_and_explain_at_once(
    windows: Windows, valid: Mask, request: Request
) -> tuple[Stages, dict[str, Series]]:
    """Every stage is seeded, and the graph keeps each epoch's seed for the stage that wins it."""
    scorable = _find_scorable_epochs(valid).repeat(EPOCH_S)[: len(valid)]
    seed = np.tile(scorable, (len(STAGE_NAMES), 1)).astype(np.float32)
    outputs = windows.run(["stages", *cam_outputs(windows.manifest)], request.progress, seed)
    logits = outputs.pop("stages")
    return _read_stages(logits, valid, windows.manifest), outputs


def _stage_then_explain(
    windows: Windows, valid: Mask, request: Request
) -> tuple[Stages, dict[str, Series]]:
    """Seg-Grad-CAM explains, for each stage, its logit over the epochs that were given it."""
    outputs = windows.run(["stages"], request.part(0, STAGING_SHARE).progress)
    stages = _read_stages(outputs["stages"], valid, windows.manifest)
    seed = _mark_stages(stages.labels.repeat(EPOCH_S)[: len(valid)]).astype(np.float32)
    progress = request.part(STAGING_SHARE, 1).progress
    return stages, windows.run(cam_outputs(windows.manifest), progress, seed)


def _read_stages(logits: Series, valid: Mask, manifest: Manifest) -> Stages:
    temperature = manifest.calibration.get("temperature", 1.0)
    by_vote = bool(manifest.settings.get("majority_vote"))
    return summarise_stages(logits, valid, temperature, by_vote=by_vote)


def summarise_stages(
    logits: Series, valid: Mask, temperature: float, *, by_vote: bool = False
) -> Stages:
    """An epoch is unscorable unless half of it is valid.

    Its stage is the likeliest on average or, `by_vote` as in the paper, the one that wins most of
    its steps. The paper says nothing of gaps or ties. Here only valid steps vote.
    """
    scorable = _find_scorable_epochs(valid)
    epochs = len(scorable)
    steps = round(epochs * EPOCH_S / logits.step_s)
    by_epoch = (len(STAGE_NAMES), epochs, -1)

    scaled = logits.values[:, :steps] / temperature
    odds = np.exp(scaled - scaled.max(axis=0))
    softmax = odds / odds.sum(axis=0)
    probabilities = softmax.reshape(by_epoch).mean(axis=2).T.copy()
    probabilities[~scorable] = 0

    if by_vote:
        votes = _mark_stages(odds.argmax(axis=0)) & _find_valid_steps(valid, steps, logits.step_s)
        # A probability is worth less than a vote, so it only settles ties.
        winners = (votes.reshape(by_epoch).sum(axis=2).T + probabilities).argmax(axis=1)
    else:
        winners = probabilities.argmax(axis=1)
    labels = np.where(scorable, winners, UNSCORABLE).astype(np.int8)
    stages = Stages.from_labels(labels, probabilities)
    return replace(stages, confidence=probabilities[np.arange(epochs), winners])


def _find_scorable_epochs(valid: Mask) -> Mask:
    valid_s = np.add.reduceat(valid, np.arange(0, len(valid), EPOCH_S), dtype=int)
    return valid_s >= EPOCH_S / 2


def _find_valid_steps(valid: Mask, steps: int, step_s: float) -> Mask:
    """Whether each step's middle is valid. Those after the night's end are not."""
    middles_s = ((np.arange(steps) + 0.5) * step_s).astype(int)
    return (middles_s < len(valid)) & valid.take(middles_s, mode="clip")


def _mark_stages(labels: Integers) -> Mask:
    """Return [stages, labels]: True where the label is that stage."""
    return labels == np.arange(len(STAGE_NAMES))[:, np.newaxis]


def _build_stage_heatmaps(
    manifest: Manifest, cams: Mapping[str, Series], night: Night
) -> tuple[Explanation, ...]:
    """A layer's maps hold the rows of one stage after those of another."""
    channels = _find_explained_channels(manifest, night)
    if not channels:
        return ()
    heatmaps: list[Explanation] = []
    for stage, name in enumerate(STAGE_NAMES):
        stage_cams = {
            layer: replace(cam, values=np.split(cam.values, len(STAGE_NAMES))[stage])
            for layer, cam in cams.items()
        }
        heatmaps += build_heatmaps(
            manifest, stage_cams, channels, target=name, method="seg-grad-cam"
        )
    return tuple(heatmaps)


def _find_explained_channels(manifest: Manifest, night: Night) -> dict[str, Mask]:
    """The usable seconds of each signal that was recorded, and that some layer explains."""
    explained: set[str] = set()
    for layer in manifest.layers:
        for row_channels in layer.channels:
            explained.update(row_channels)
    signals = {"pulse": night.pulse, "spo2": night.spo2}
    return {
        role: features.present(values, night.duration_s)
        for role, values in signals.items()
        if role in explained and values is not None
    }
