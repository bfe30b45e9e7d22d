"""What `analyze` returns."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, is_dataclass
from datetime import time
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from hypnea.arrays import Mask
from hypnea.detection.facts import Findings
from hypnea.findings import (
    Alert,
    Basis,
    Breathing,
    CarbonDioxide,
    Estimate,
    Event,
    Explanation,
    Oximetry,
    Position,
    Provenance,
    PulseRate,
    Rejected,
    ReviewItem,
    Stages,
)
from hypnea.messages import Message
from hypnea.recording import Signal

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from hypnea.revision import Corrections


@dataclass(frozen=True)
class Change:
    """One thing that a reviewer did, and where.

    `action` is "removed", "added", "retyped" or "moved" for an event, which was `before` and is
    `after`; or "awake", "asleep" or "unusable" for a span.
    """

    action: str
    onset: float
    duration: float
    before: Event | None = None
    after: Event | None = None


@dataclass(frozen=True)
class AutomaticFigures:
    """What a result said before anyone revised it. The fields are those of `Result`."""

    ahi: float | None
    ahi_interval: tuple[float, float] | None
    severity: str | None
    confidence: float | None
    obstructive: Estimate | None
    scored_hours: float
    alerts: tuple[Alert, ...]
    oximetry: Oximetry | None
    breathing: Breathing | None


@dataclass(frozen=True)
class Signature:
    """Who made one round of corrections, and when, as they typed it. Either may be empty."""

    reviewer: str
    reviewed_at: str


@dataclass(frozen=True)
class Revision:
    """The record of a review, over every round of corrections.

    `decided` counts the items that have left the review queue, by a verdict or by a change that
    answers them. `signatures` has one entry for each round.
    """

    automatic: AutomaticFigures
    changes: tuple[Change, ...]
    notes: tuple[str, ...]
    decided: int = 0
    signatures: tuple[Signature, ...] = ()


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """A scored night. Times are seconds from the start of the recording.

    `ahi`, `ahi_interval`, `severity` and `confidence` come from the estimate named by `headline`,
    and are None, with a warning, when the night cannot be scored. `denominator` is "sleep" or
    "recording", the kind of valid time that the indices are per hour of, and `scored_hours` is its
    length. `quality` is each role's usable share, `skipped` says why a model did not run, and
    `signals` are the cleaned signals that were scored.

    `alerts` stand whatever the AHI. `obstructive` leaves central events out, and is None where
    events cannot be typed. `severity_reason` says why there is an AHI but no `severity`.
    `start_time` is the time of day, never the date. `revision` is None until a person has
    reviewed the scoring. `findings` are what `revise` starts from, and are not for callers.

    `chances` are the headline's: for "mild", "moderate" and "severe", that of the band or a worse
    one. Like `confidence`, they are estimates until `hypnea calibrate` makes them probabilities.

    `possible_events` would be hypopneas if an arousal was seen. They count in no index until a
    reviewer adds them, and `ahi_with_possible` is what the AHI would then be. The same goes for
    `set_aside_events`, the apneas and hypopneas that seem to belong to wakefulness or movement.
    """

    ahi: float | None
    ahi_interval: tuple[float, float] | None
    severity: str | None
    confidence: float | None
    headline: str | None
    evidence: str
    estimates: Mapping[str, Estimate]
    skipped: Mapping[str, str]
    duration: float
    denominator: str
    scored_hours: float
    quality: Mapping[str, float]
    stages: Stages | None
    events: tuple[Event, ...]
    masks: Mapping[str, Mask]
    explanations: tuple[Explanation, ...]
    oximetry: Oximetry | None
    breathing: Breathing | None
    review: tuple[ReviewItem, ...]
    warnings: tuple[Message, ...]
    provenance: Provenance
    signals: Mapping[str, Signal]
    alerts: tuple[Alert, ...] = ()
    obstructive: Estimate | None = None
    severity_reason: Message | None = None
    start_time: time | None = None
    basis: Basis | None = None
    revision: Revision | None = None
    findings: Findings | None = None
    possible_events: tuple[Event, ...] = ()
    ahi_with_possible: float | None = None
    positions: tuple[Position, ...] = ()
    co2: CarbonDioxide | None = None
    chances: Mapping[str, float] | None = None
    set_aside_events: tuple[Event, ...] = ()
    ahi_with_set_aside: float | None = None
    pulse: PulseRate | None = None
    rejected: Mapping[str, Rejected] = field(default_factory=dict)

    @property
    def reviewed(self) -> bool:
        """Whether a review is finished: corrections were applied, and `review` is empty."""
        return self.revision is not None and not self.review

    def revise(self, corrections: "Corrections") -> "Result":
        """Return a new result in which every figure follows the corrections. Runs no model.

        Raises InputError if they were made for another night, or do not fit this one.
        """
        from hypnea.revision.apply import revise

        return revise(self, corrections)

    def to_dict(self) -> dict[str, Any]:
        """Return strict JSON data with a `schema_version`: everything but the long arrays."""
        from hypnea.report.stored import to_dict

        return to_dict(self)

    def save(
        self, path: str | os.PathLike[str], *, heading: Mapping[str, str] | None = None
    ) -> None:
        """Write the format that the suffix names, whole or not at all.

        `.html` is the report; `.png`, `.pdf` and `.svg` are `plot()`; `.json` is `to_dict()`;
        `.npz` is everything; `.csv` is the events; `.edf` and `.xml` are events and stages.

        `heading` is printed at the top of a report or a figure, as in `{"Name": "Ada"}`. It is the
        only way in which a patient's name gets there: none is ever taken from the recording.
        """
        from hypnea.report import save

        save(self, Path(path), heading)

    @staticmethod
    def load(path: str | os.PathLike[str]) -> "Result":
        """Read a saved result: `.npz` comes back equal, `.json` with its long arrays empty."""
        from hypnea.report.stored import load

        return load(Path(path))

    def plot(self) -> "Figure":
        """Return the whole night as a Matplotlib figure. Needs the `report` extra."""
        from hypnea.report.figure import plot

        return plot(self)

    def __eq__(self, other: object) -> bool:
        return _same(self, other) if isinstance(other, Result) else NotImplemented

    def __str__(self) -> str:
        from hypnea.report.text import format_text

        return format_text(self)

    def __repr__(self) -> str:
        from hypnea.report.wording import state_ahi

        return f"<Result: {state_ahi(self)}>"

    def _repr_html_(self) -> str:
        from hypnea.report.text import format_for_notebook

        return format_for_notebook(self)


def _same(a: Any, b: Any) -> bool:
    """Compare by content. Gaps in a signal are NaN, and equal each other."""
    if isinstance(a, np.ndarray) or isinstance(b, np.ndarray):
        return np.array_equal(a, b, equal_nan=True)
    if is_dataclass(a) and type(a) is type(b):
        return all(_same(getattr(a, one.name), getattr(b, one.name)) for one in fields(a))
    if isinstance(a, Mapping) and isinstance(b, Mapping):
        return a.keys() == b.keys() and all(_same(a[key], b[key]) for key in a)
    if isinstance(a, tuple | list) and isinstance(b, tuple | list):
        return len(a) == len(b) and all(map(_same, a, b))
    return bool(a == b)
