"""The parts of a result. Times are seconds from the start of the recording."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hypnea.arrays import Floats, Integers
from hypnea.messages import Message, as_message

EPOCH_S = 30
STAGE_NAMES = ("wake", "light", "deep", "rem")
UNSCORABLE, WAKE, LIGHT, DEEP, REM = -1, 0, 1, 2, 3
SEVERITIES = ("none", "mild", "moderate", "severe")
APNEA_KINDS = ("obstructive_apnea", "central_apnea", "mixed_apnea", "apnea")
RESPIRATORY_KINDS = (*APNEA_KINDS, "hypopnea", "respiratory")
POSSIBLE = "possible"  # A fall in airflow that would be a hypopnea if an arousal was seen.
SET_ASIDE = "set_aside"  # Stands for an apnea or hypopnea that is not counted.
UNCOUNTED_KINDS = (POSSIBLE, SET_ASIDE)

SAME_S = 1e-3  # Times this close are the same, since the CSV and EDF+ exports round them.

Spans = tuple[tuple[float, float], ...]


@dataclass(frozen=True)
class Event:
    """An apnea, hypopnea, desaturation or artefact.

    `onset` and `duration` are in seconds. `confidence` runs from 0 to 1: it ranks events for
    review, and is not a calibrated probability.
    """

    kind: str
    onset: float
    duration: float
    confidence: float

    @property
    def end(self) -> float:
        """Seconds from the start of the recording to the end of the event."""
        return self.onset + self.duration


@dataclass(frozen=True)
class Estimate:
    """One estimator's AHI in events per hour of sleep, with its 90% interval.

    `chances` gives, for "mild", "moderate" and "severe", the chance of that band or a worse one;
    an infant has none. `confidence` is the share that they leave to the band of `severity`. Both
    of those are None for an infant, and where the night cannot tell. The chances are probabilities
    only if the estimator `is_calibrated` on a real cohort, and otherwise estimates.
    """

    ahi: float
    interval: tuple[float, float]
    severity: str | None
    confidence: float | None
    evidence: str
    chances: Mapping[str, float] | None = field(default=None, hash=False)
    is_calibrated: bool = False


@dataclass(frozen=True)
class Alert:
    """A finding that needs attention whatever the AHI. Its `kind` is its `code`."""

    kind: str
    message: Message

    @property
    def code(self) -> str:
        """The stable name of this kind of alert."""
        return self.kind

    @property
    def values(self) -> Mapping[str, Any]:
        """The figures in the `message`."""
        return as_message(self.message).values


@dataclass(frozen=True)
class Errors:
    """How far a laboratory's AHI may lie from hypnea's.

    quantiles: of log((reference + 2) / (AHI + 2)), from 5% to 95%.
    ceilings: the highest chance that each band may have. Only that of "none" is under 1.
    trust: always 1, except in a result that was stored by release 0.3 or earlier.
    """

    quantiles: tuple[float, ...]
    ceilings: tuple[float, ...]
    trust: float = 1.0


@dataclass(frozen=True)
class Basis:
    """The numbers behind the AHI, which is `count` over the hours that are `usable` and `asleep`.

    Each stretch of time is a pair of (start, stop) in seconds.

    excluded: what the lights, the given stages or a reviewer left out.
    with_airflow: where events were scored from airflow.
    unconfirmed: where there was no SpO2 that could confirm a hypopnea.
    typed: where a belt was usable, so that apneas could be typed.
    in_bed: lights off and lights on.
    edges: the AHIs at which mild, moderate and severe begin. None for an infant.
    errors: what the interval and the chances come from.
    rivals: other AHIs that the interval must include, such as the other estimators'.
    obstructive_share, obstructive_errors: from a network that learnt the obstructive index.
    notes: the warnings that depend on the AHI, and that a revision may therefore change.
    """

    count: float
    usable: Spans
    asleep: Spans
    excluded: Spans
    with_airflow: Spans
    unconfirmed: Spans
    typed: Spans
    in_bed: tuple[float, float]
    edges: tuple[float, float, float] | None
    errors: Errors
    rivals: Mapping[str, float]
    obstructive_share: float = 1.0
    obstructive_errors: Errors | None = None
    notes: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Stages:
    """Sleep stages per 30 s: 0 wake, 1 light, 2 deep, 3 REM, -1 unscorable.

    `probabilities` has a row of four per epoch and `confidence` is its largest; both are zero for
    an unscorable epoch. Times are in seconds. `efficiency` is sleep over scorable time, and
    `shares` divides sleep between "light", "deep" and "rem"; all from 0 to 1.
    """

    labels: Integers
    probabilities: Floats
    confidence: Floats
    total_sleep_time: float
    efficiency: float
    latency: float | None
    shares: Mapping[str, float]

    @classmethod
    def from_labels(
        cls, labels: Integers, probabilities: Floats, in_bed: tuple[float, float] = (0, math.inf)
    ) -> "Stages":
        """Add up a hypnogram. Efficiency and latency count only the seconds `in_bed`."""
        lights_off_s, lights_on_s = in_bed
        middles_s = EPOCH_S * (np.arange(len(labels)) + 0.5)
        is_in_bed = (middles_s >= lights_off_s) & (middles_s < lights_on_s + 1)
        is_asleep = labels > WAKE
        scorable = is_asleep | (is_in_bed & (labels != UNSCORABLE))
        sleep_epochs = int(is_asleep.sum())
        latency = None
        if sleep_epochs:
            first_asleep = is_asleep.argmax()
            latency = float(EPOCH_S * scorable[:first_asleep].sum())
        return cls(
            labels=labels,
            probabilities=probabilities,
            confidence=probabilities.max(axis=1),
            total_sleep_time=float(EPOCH_S * sleep_epochs),
            efficiency=sleep_epochs / max(1, int(scorable.sum())),
            latency=latency,
            shares={
                STAGE_NAMES[stage]: int(np.sum(labels == stage)) / max(1, sleep_epochs)
                for stage in (LIGHT, DEEP, REM)
            },
        )


@dataclass(frozen=True, eq=False)
class Explanation:
    """What drove `model` to its `target`, over one channel, at `rate` hertz.

    Grad-CAM values run from 0 to 1. DeepSHAP values are signed, in events per hour: over all of a
    model's channels they sum to its AHI less `baseline`, and `share` is this channel's part.
    """

    model: str
    method: str
    target: str
    channel: str
    rate: float
    values: Floats
    baseline: float | None = None
    share: float | None = None


@dataclass(frozen=True)
class Oximetry:
    """The oxygen indices of a night.

    odi3, odi4: desaturations of at least 3 and 4 points, per hour.
    mean, nadir: the mean and the lowest SpO2, in %.
    baseline: the median SpO2, in %.
    t94, t92, t90, t88, t85: the percentage of the scored time in which SpO2 was under each level.
    delta_index: the mean change, in points, from one 12 s mean of SpO2 to the next.
    hypoxic_burden: the area of the dips that follow respiratory events, in %min/h.
    mcgill: the McGill oximetry score, from 1 (inconclusive) to 4.
    mcgill_clusters, dips_under_90, dips_under_85, dips_under_80: what that score comes from.
    mcgill_reason: why the score does not apply, if it does not.
    verdict: "abnormal" or "inconclusive", and never "normal". None for an infant or an adult.
    verdict_findings: those of "mcgill", "odi3", "odi4", "hypoxemia" and "deep_desaturation" that
        made it abnormal.
    verdict_meaning: how many referred children with such a result had obstructive apnea. None if
        no study was of nights like this one.
    discarded_dips, discarded_nadir: how many falls of 3 points were rejected as artefact, and the
        lowest SpO2 among them. They are in no other figure.

    The fields after `discarded_nadir` are None or empty in a result from release 0.3 or earlier.
    """

    odi3: float
    odi4: float
    mean: float
    nadir: float
    t90: float
    hypoxic_burden: float
    mcgill: int
    discarded_dips: int = 0
    discarded_nadir: float | None = None
    baseline: float | None = None
    t94: float | None = None
    t92: float | None = None
    t88: float | None = None
    t85: float | None = None
    delta_index: float | None = None
    mcgill_clusters: int | None = None
    dips_under_90: int | None = None
    dips_under_85: int | None = None
    dips_under_80: int | None = None
    mcgill_reason: Message | None = None
    verdict: str | None = None
    verdict_findings: tuple[str, ...] = ()
    verdict_meaning: Message | None = None


@dataclass(frozen=True)
class Breathing:
    """The rule scorer's indices in events per hour, None where the signals cannot give one.

    `periodic_breathing` holds (onset, duration) spans. `supine_ahi` and `non_supine_ahi` need a
    position sensor whose codes have names.
    """

    obstructive_index: float | None
    central_index: float | None
    rem_ahi: float | None
    non_rem_ahi: float | None
    periodic_breathing: tuple[tuple[float, float], ...]
    supine_ahi: float | None = None
    non_supine_ahi: float | None = None


@dataclass(frozen=True)
class Position:
    """The scored `hours` in a body position, and the AHI in them: None under ten minutes.

    A code that nobody has named is called, for example, "code 3".
    """

    name: str
    hours: float
    ahi: float | None


@dataclass(frozen=True)
class CarbonDioxide:
    """`mean` and `peak` in mmHg, over the `hours` of sleep that have trusted readings.

    `percent_over_50` is the part of those hours in which CO2 was over 50 mmHg.
    """

    mean: float
    peak: float
    percent_over_50: float
    hours: float


@dataclass(frozen=True)
class PulseRate:
    """Beats a minute during sleep. `lowest` and `highest` are means over a 30 s epoch."""

    mean: float
    lowest: float
    highest: float


@dataclass(frozen=True, eq=False)
class Rejected:
    """What a sensor recorded in the `seconds` that cleaning rejected. No figure comes from it.

    `values` has a row of samples for each of those seconds, on the scale of the cleaned signal.
    """

    seconds: Integers
    values: Floats


@dataclass(frozen=True)
class ReviewItem:
    """A span that a clinician should look at, and why.

    `kind` says what accepting or rejecting it does. `could_change` is "alert" or "band" where the
    verdict might change one.
    """

    onset: float
    duration: float
    confidence: float
    reason: Message
    kind: str = "other"
    could_change: str | None = None

    @property
    def code(self) -> str:
        """The stable name of the `reason`."""
        return as_message(self.reason).code

    @property
    def values(self) -> Mapping[str, Any]:
        """The figures in the `reason`."""
        return as_message(self.reason).values


@dataclass(frozen=True)
class Provenance:
    """How a result was made.

    `models` maps each model that ran to its SHA-256, `channels` each role to the file's label, and
    `passed_over` each backend that "auto" could not use to the reason.
    """

    versions: Mapping[str, str]
    models: Mapping[str, str]
    backend: str
    passed_over: Mapping[str, str]
    options: Mapping[str, float | bool | str | None]
    channels: Mapping[str, str]
