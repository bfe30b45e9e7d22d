"""What `analyze` returns."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, is_dataclass
from datetime import time
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from hypnea.arrays import Mask
from hypnea.conditions import Conditions
from hypnea.detection.findings import Findings
from hypnea.messages import Message
from hypnea.recording import Signal
from hypnea.result_parts import (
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
    """A scored night. It cannot be changed, can be pickled, and compares by content.

    alerts: findings that need attention whatever the AHI.
    not_excluded: the worse bands and the alerts that the night would have if the things that hypnea
        left out as doubtful were real, as in `("mild", "hypoventilation")`. It is usually empty.
    warnings: what was guessed, lost or doubted. Each is a `Message`.
    ahi, ahi_interval: apneas and hypopneas per hour, and the 90% interval. They are None, with a
        warning, if the night could not be scored.
    severity, confidence: "none", "mild", "moderate" or "severe", and its share of the `chances`.
    severity_reason: why there is an AHI but no `severity`.
    chances: for "mild", "moderate" and "severe", the chance of that band or a worse one. Like
        `confidence`, they are estimates until `hypnea calibrate` makes them probabilities.
    obstructive: the AHI without central apneas. None if apneas could not be typed.
    estimates, headline: each estimator's AHI by name, and the name of the one that `ahi` is.
    skipped: why each of the other models did not run.
    evidence: how the AHI was made, and what the model learnt from.
    duration, start_time: the recording's length in seconds, and the time of day at which it began.
    conditions: oxygen, CPAP and the averaging time, as they were stated.
    scored_hours, denominator: the hours that the indices are divided by, and whether they are hours
        of "sleep" or of "recording".
    events, masks: the events in order, and the same as Boolean arrays at 1 Hz.
    possible_events, ahi_with_possible: falls in airflow with no desaturation, and the AHI with all
        of them. Few are true, and none is counted unless a reviewer adds it.
    set_aside_events, ahi_with_set_aside: the same for the apneas and hypopneas that were left out
        as doubtful, such as those that seem to have come while awake.
    stages, oximetry, pulse, breathing, co2: each is None if its signals are missing.
    positions: the hours and the AHI in each body position.
    signals, rejected, quality: by role, the cleaned signal, the samples that cleaning rejected, and
        the usable share from 0 to 1.
    explanations: the heatmaps.
    review: the items that a reviewer has yet to decide, most important first.
    revision: the record of any corrections.
    basis, provenance: the numbers behind the AHI, and the versions and options behind the result.
    findings: what `revise` starts from. Its contents are internal.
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
    not_excluded: tuple[str, ...] = ()
    conditions: Conditions = field(default_factory=Conditions)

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

    def summary(self, *, details: bool = False) -> str:
        """Return the brief answer that `print` shows; or with `details`, every figure."""
        from hypnea.report.text import format_text

        return format_text(self, details=details)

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
        return self.summary()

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
