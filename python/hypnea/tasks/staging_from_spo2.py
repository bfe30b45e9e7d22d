"""Sleep stages from SpO2 alone, for a bundle whose settings say `without_pulse`."""

from hypnea.arrays import Mask
from hypnea.night import Night
from hypnea.runtime.windows import Model, Tracks
from hypnea.tasks import features, staging, wording
from hypnea.tasks.task import Readout, Request, Settings


def missing(night: Night) -> str | None:
    return wording.NO_SPO2 if night.spo2 is None else None


def usable(night: Night) -> Mask:
    return features.present(night.spo2, night.duration_s)


def prepare(night: Night, settings: Settings) -> Tracks:
    return staging.prepare(night, settings)


def score(model: Model, night: Night, request: Request) -> Readout:
    return staging.score_seconds(model, night, request, usable(night))
