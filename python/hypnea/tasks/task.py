"""What each network's module provides (`Task`), is asked (`Request`) and answers (`Readout`)."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Protocol

from hypnea.arrays import Floats, Mask
from hypnea.night import Night
from hypnea.result_parts import Event, Explanation, Stages
from hypnea.runtime.windows import Model, Series, Tracks
from hypnea.threads import Progress

Settings = Mapping[str, Any]


@dataclass(frozen=True)
class Request:
    """Whether to add Grad-CAM and DeepSHAP to a network's answer, and whom to tell of progress."""

    explain: bool = False
    shap: bool = False
    progress: Progress = lambda fraction: None

    def part(self, start: float, stop: float) -> "Request":
        """The same request, for work that takes the progress from `start` to `stop`."""
        return replace(self, progress=lambda done: self.progress(start + (stop - start) * done))


@dataclass(frozen=True, eq=False)
class Readout:
    """What one network found in the seconds that were `usable` to it.

    count: the expected number of respiratory events.
    density: at 1 Hz, each second's part of `count`.
    removed: the background that was taken off `count`.
    likelihood: at 1 Hz, the probability that a respiratory event is under way.
    windows: for the `events` network, each window's calibrated probabilities.
    explanations: DeepSHAP's are still in events here, not in events per hour.
    """

    usable: Mask
    count: float | None = None
    likelihood: Floats | None = None
    events: tuple[Event, ...] = ()
    stages: Stages | None = None
    windows: Series | None = None
    explanations: tuple[Explanation, ...] = ()
    density: Floats | None = None
    removed: float = 0.0


class Task(Protocol):
    """Training and inference both call `prepare`, so the two cannot drift apart."""

    def missing(self, night: Night) -> str | None:
        """Why the network cannot run on this night, or None if it can."""

    def usable(self, night: Night) -> Mask:
        """The seconds that it can score."""

    def prepare(self, night: Night, settings: Settings) -> Tracks:
        """The network's inputs over the whole night, as a bundle with these settings reads them."""

    def score(self, model: Model, night: Night, request: Request) -> Readout:
        """Run the network, and read its outputs."""


def reads_pulse_features(settings: Settings) -> bool:
    """Whether a `staging` or `ecg_ahi` bundle reads the inputs of `pulse_features`."""
    return bool(settings.get("features", 1) >= 2)


def track_rate(track: Floats, seconds: int) -> float:
    """A track has a whole number of samples a second, or of seconds a sample."""
    samples = track.shape[1]
    if samples >= seconds:
        return samples // seconds
    return 1 / round(seconds / samples)
