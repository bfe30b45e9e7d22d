"""What was found in a night, and the edits made to it. Every figure is worked out from these.

A result keeps them, so that a revision starts from the same facts as the first scoring did.
Times are seconds from the start of the recording, and spans are (start, stop).
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

from hypnea.arrays import to_spans
from hypnea.conditions import Conditions
from hypnea.detection.timeline import paint_events
from hypnea.left_out import LeftOut
from hypnea.messages import Message
from hypnea.night import find_age_group
from hypnea.result_parts import Errors, Event, ReviewItem, Spans, Stages
from hypnea.rules import Desaturation, ScoringRules
from hypnea.tasks.calibration import Edges, band_edges

SHORTEST_NORMAL_H = 4  # A night with fewer scored hours is not called normal.
# An estimator that scored under this share of the hours does not represent the whole night.
LEAST_COVERAGE = 0.8
REVIEW_BELOW = 0.85  # An event with less confidence is uncertain.
CO2_STEP_S = 5


@dataclass(frozen=True)
class Count:
    """The `events` that one estimator counted.

    by_epoch: where in the night a network's lie, in thousandths of an event. It is empty for the
        listed events, which have their own times: ask `is_listed`.
    usable: the seconds that it scored, by the kind of study that its signals amounted to there:
        "polygraph", "airflow" (with no SpO2), "oximeter" or "ecg".
    errors: for each of those kinds.
    evidence: the sentences that say what the count and its errors rest on.
    allows_for_wake: whether those errors already hold for a night whose sleep time is unknown.
    slope, intercept: correct the bias that a cohort showed in its events per hour.
    is_calibrated: whether the errors are a real cohort's.
    is_rehearsal: whether that cohort was made up.
    gain_over_rules: by how much its error in that cohort was smaller than the listed events'.
    hidden: a further error on the upper side, for the events that a slow oximeter hides.
    averaging_loss: the usual error from a long averaging time, by which the upper side is raised.
    """

    events: float
    by_epoch: tuple[int, ...]
    usable: Mapping[str, Spans]
    errors: Mapping[str, Errors]
    evidence: str
    allows_for_wake: bool = False
    slope: float = 1.0
    intercept: float = 0.0
    is_calibrated: bool = False
    hidden: float = 0.0
    averaging_loss: float = 0.0
    is_rehearsal: bool = False
    gain_over_rules: float = 0.0

    @property
    def is_listed(self) -> bool:
        """Whether this is the number of listed events, and not a network's sum."""
        return not self.by_epoch

    @property
    def spans(self) -> Spans:
        """The seconds that it scored, by any kind of study."""
        return tuple(span for spans in self.usable.values() for span in spans)

    @property
    def usable_s(self) -> float:
        return sum(stop - start for start, stop in self.spans)

    def correct_bias(self, per_hour: float) -> float:
        return max(0.0, self.slope * per_hour + self.intercept)


@dataclass(frozen=True)
class Edits:
    """What a person knows better: lights, stages from EEG, and a reviewer's corrections.

    awake: includes the time outside `in_bed`, which is lights off and on.
    asleep: overrules the estimated stages, but none of the other edits.
    removed, added: how the reviewer's list differs from the automatic one. A left-out event
        that was decided is among the `removed`, as its placeholder.
    settled: the review items that these edits answer. They return if the edits are undone.
    """

    awake: Spans = ()
    unusable: Spans = ()
    stages: tuple[int, ...] | None = None
    in_bed: tuple[float, float] | None = None
    removed: tuple[Event, ...] = ()
    added: tuple[Event, ...] = ()
    settled: tuple[ReviewItem, ...] = ()
    asleep: Spans = ()


@dataclass(frozen=True, eq=False)
class Findings:
    """The automatic scoring of a whole recording, which no edit changes.

    events: those that count.
    counts: by estimator.
    quality: by role, the share of the recording that was usable.
    skipped: by estimator or model, why it did not run.
    left_out: the events, dips and time that a safeguard keeps out of every figure.
    headline: the one of `counts` that gives the AHI, if it has an hour of signal.
    obstructive: from a network that learnt the obstructive index, or the headline as it was
        calibrated on that index.
    dips: the depth and nadir of each desaturation in `events`.
    gaps: by role, where a sensor was unusable.
    typed: where a belt showed effort.
    spo2_confirms_nothing: whether it is too slow, out of step or flattened by oxygen to confirm
        a hypopnea.
    doubts: reasons to doubt the headline, each of which widens its errors.
    questions: what the networks and the cleaning would have a reviewer look at.
    positions: by name, where the sleeper lay so.
    group: the nights that this one is calibrated with, such as "child without pulse".
    pulse: each epoch's mean in whole beats a minute, and 0 where there is none.
    co2: mmHg in steps of `CO2_STEP_S`, and 0 where there is no trusted reading.
    """

    seconds: int
    age_years: float | None
    rules: ScoringRules
    events: tuple[Event, ...]
    stages: Stages | None
    counts: Mapping[str, Count]
    headline: str | None
    evidence: str
    quality: Mapping[str, float]
    skipped: Mapping[str, str]
    warnings: tuple[Message, ...]
    dips: tuple[Desaturation, ...]
    periodic_breathing: Spans
    gaps: Mapping[str, Spans]
    typed: Spans
    spo2_confirms_nothing: bool
    obstructive: Count | None = None
    doubts: tuple[Message, ...] = ()
    questions: tuple[ReviewItem, ...] = ()
    edits: Edits = Edits()
    positions: Mapping[str, Spans] = field(default_factory=dict)
    co2: tuple[float, ...] = ()
    group: str = ""
    pulse: tuple[int, ...] = ()
    left_out: tuple[LeftOut, ...] = ()
    conditions: Conditions = field(default_factory=Conditions)

    @property
    def headline_count(self) -> Count:
        """With no estimator there is nothing to count, but the usable hours are still told."""
        if self.headline:
            return self.counts[self.headline]
        artefacts = [event for event in self.events if event.kind == "artefact"]
        usable = to_spans(~paint_events(artefacts, self.seconds))
        # The seconds must belong to some kind of study, and an ECG's is the least certain.
        return Count(events=0, by_epoch=(), usable={"ecg": usable}, errors={}, evidence="")

    @property
    def age_group(self) -> str:
        return find_age_group(self.age_years, self.rules.adult_from_years)

    @property
    def edges(self) -> Edges | None:
        """Where mild, moderate and severe begin. None for an infant."""
        return band_edges(self.age_years, self.rules.adult_from_years)
