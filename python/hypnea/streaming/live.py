"""Provisional events from trailing windows, and the index of the night so far.

Both end at fixed moments of the recording's clock, so how the samples were cut into pieces cannot
matter. The windows have a fixed length, and the index is renewed less often as it takes longer, so
the share of a core that they take stays the same all night.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from hypnea.arrays import Mask, paint_spans
from hypnea.detection.timeline import sort_by_onset
from hypnea.model_names import AIRFLOW_AHI, ECG_AHI, STAGING
from hypnea.night import LEAST_USABLE_S
from hypnea.recording import FLOW_ROLES, LONGEST_HOURS, SIDE_ROLES, Recording
from hypnea.result import Result
from hypnea.result_parts import RESPIRATORY_KINDS, Event
from hypnea.revision.apply import list_seemed_awake
from hypnea.rules import ScoringRules
from hypnea.streaming.tracks import Tracks, cut_recording, measure_lateness

if TYPE_CHECKING:
    from hypnea.analyzer import Analyzer

STEP_S = 30
# Events come from a short window at every step.
SHORT_WINDOW_S = 1140
MOST_EVENTS_IN_WINDOW = math.ceil(SHORT_WINDOW_S / 4)  # At one event in 4 s.
# An event is given once this much has followed it, by when its desaturation has shown. One that
# only later minutes bring to light is given up to `LATEST_S` after its end.
SETTLE_S, LATEST_S = 55, 115
# The index is worked out again whenever the night has grown by this share.
INDEX_GROWTH = 0.01
UNSETTLED_STEPS = 2  # At the end of the night so far, where later signal may change the cleaning.
# A role that is far behind but still sending is waited for, so that the order of pieces is free.
MISSED_PUSHES = 100
SCORABLE_ROLES = ("spo2", *FLOW_ROLES, "ecg", "beats")

Scorer = Callable[[Recording], Result]


@dataclass(frozen=True)
class Step:
    """All that one step adds, so that a journal can restore it with no model run.

    unusable_s: by role, for how long the cleaning has rejected it, up to `moment_s`.
    gap_since_s: the onset of an artefact that has not ended.
    usable_s: for each of the last steps.
    """

    moment_s: int
    events: tuple[Event, ...]
    unusable_s: dict[str, float]
    gap_since_s: float | None
    usable_s: list[int]

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> "Step":
        """Release 0.2 wrote more keys."""
        known = {field.name: data[field.name] for field in fields(cls)}
        known["events"] = tuple(Event(**event) for event in data["events"])
        return cls(**known)


@dataclass(frozen=True)
class RunningAhi:
    """What `analyze` gave for the night up to `moment_s`. `usable_s` is of its settled steps."""

    moment_s: int = 0
    ahi: float | None = None
    usable_s: int = 0
    unusable_s: dict[str, float] = field(default_factory=dict)

    @property
    def settled_steps(self) -> int:
        return max(0, self.moment_s // STEP_S - UNSETTLED_STEPS)


class LiveScoring:
    """Scoring changes nothing until it is accepted, so a journal can stand in for it.

    moment_s: how far into the recording the steps have reached.
    """

    def __init__(self, tracks: Tracks, score_short: Scorer, score_whole: Scorer) -> None:
        self.moment_s = 0
        self.index = RunningAhi()
        self.events: list[Event] = []
        self._tracks = tracks
        self._score_short = score_short
        self._score_whole = score_whole
        self._gap_since_s: float | None = None
        self._usable_s = np.zeros(LONGEST_HOURS * 3600 // STEP_S + 1)  # By step.
        self._pending_index_at_s = 0
        self._next_index_at_s = LEAST_USABLE_S

    @property
    def usable_hours(self) -> float:
        """The index has seen the whole night, so the windows count only for the time since."""
        since_s = self._usable_s[self.index.settled_steps : self.moment_s // STEP_S].sum()
        return round((self.index.usable_s + float(since_s)) / 3600, 3)

    def has_next_step(self, patience_s: float) -> bool:
        """Whether some role has reached the next step, and no other is still waited for."""
        next_s = self.moment_s + STEP_S
        behind = [role for role, track in self._tracks.items() if track.seconds < next_s]
        if len(behind) == len(self._tracks):
            return False
        return not any(self._is_waited_for(role, patience_s) for role in behind)

    def score_step(self) -> Step:
        moment_s = self.moment_s + STEP_S
        # On a whole minute, a network's strides fall on the seconds that they will in the night.
        start_s = max(60 * math.ceil((moment_s - SHORT_WINDOW_S) / 60), 0)
        recording = cut_recording(self._tracks, start_s, moment_s)
        if start_s > 0 and _is_empty(recording):  # A long gap need not be scored over and over.
            unusable_s = dict.fromkeys(self._tracks, float(moment_s - start_s))
            return Step(moment_s, (), unusable_s, self._gap_since_s, usable_s=[0])
        result = self._score_short(recording)
        events, gap_since_s = self._pick_events(result, start_s, moment_s)
        usable = _find_usable(result) | _find_steady(recording, result)
        usable_s = _count_by_step(usable, start_s, moment_s).tolist()
        if start_s > 0:  # Earlier windows saw what came before this one's first steps.
            usable_s = usable_s[LATEST_S // STEP_S :]
        return Step(moment_s, events, self._measure_rejection(result), gap_since_s, usable_s)

    def accept(self, step: Step) -> None:
        self.moment_s = step.moment_s
        self._gap_since_s = step.gap_since_s
        self.events += step.events
        steps = self.moment_s // STEP_S
        self._usable_s[steps - len(step.usable_s) : steps] = step.usable_s
        if self.moment_s >= self._next_index_at_s:
            self._pending_index_at_s = self.moment_s
            self._next_index_at_s = math.ceil(self.moment_s * (1 + INDEX_GROWTH))

    def rewind(self, time_s: float) -> None:
        """Forget what was found after this time."""
        if time_s >= self.moment_s:
            return
        self.moment_s = STEP_S * int(time_s // STEP_S)
        self.events = [event for event in self.events if event.end <= time_s]
        self._usable_s[self.moment_s // STEP_S :] = 0
        self._gap_since_s = None
        self.index = RunningAhi()
        self._pending_index_at_s = 0
        self._next_index_at_s = LEAST_USABLE_S

    def score_index(self) -> RunningAhi | None:
        """Return the latest index that is due, if it is not known. A long push skips the others."""
        moment_s = self._pending_index_at_s
        if moment_s <= self.index.moment_s:
            return None
        result = self._score_whole(cut_recording(self._tracks, 0, moment_s))
        index = RunningAhi(moment_s, result.ahi, unusable_s=self._measure_rejection(result))
        settled = _find_usable(result)[: STEP_S * index.settled_steps]
        return replace(index, usable_s=int(settled.sum()))

    def _is_waited_for(self, role: str, patience_s: float) -> bool:
        """Once scoring has gone on without a role, it waits again only when that has caught up."""
        track = self._tracks[role]
        if track.seconds < self.moment_s:
            return False
        is_sending = track.missed_pushes < MISSED_PUSHES
        return is_sending or measure_lateness(role, self._tracks) <= patience_s

    def _pick_events(
        self, result: Result, start_s: int, moment_s: int
    ) -> tuple[tuple[Event, ...], float | None]:
        """Return the events that have settled and were not given, and an open artefact's onset."""
        picked = []
        gap_since_s = self._gap_since_s
        recent = self.events[-MOST_EVENTS_IN_WINDOW:]
        # A short window cannot tell restlessness from the first events of a run.
        candidates = [*result.events, *list_seemed_awake(result)]
        for found in sort_by_onset(candidates):
            event = replace(found, onset=round(found.onset + start_s, 3))
            if event.kind == "artefact" and found.onset == 0 and gap_since_s is not None:
                onset = min(gap_since_s, event.onset)  # It has outlasted the window.
                event = replace(event, onset=onset, duration=event.end - onset)
            age_s = moment_s - event.end
            if age_s < SETTLE_S and event.kind == "artefact" and event.duration >= LATEST_S:
                gap_since_s = event.onset
            if SETTLE_S <= age_s < LATEST_S and not any(_is_same(event, old) for old in recent):
                picked.append(event)
        return tuple(picked), gap_since_s

    def _measure_rejection(self, result: Result) -> dict[str, float]:
        """Return, by role, the seconds since the last sample that the cleaning kept."""
        rejected_s = dict.fromkeys(self._tracks, result.duration)
        for role, signal in result.signals.items():
            if result.quality.get(role):
                good = np.flatnonzero(np.isfinite(signal.values))
                rejected_s[role] = (len(signal.values) - 1 - int(good[-1])) / signal.rate
        return rejected_s


def open_live_scoring(
    analyzer: "Analyzer", tracks: Tracks, age_years: float | None, rules: ScoringRules
) -> LiveScoring:
    # Events need no stages and no other estimates, and the ECG's serve only a night of ECG.
    unneeded = [STAGING, AIRFLOW_AHI]
    if tracks.keys() & {"spo2", *FLOW_ROLES}:
        unneeded.append(ECG_AHI)

    def make_scorer(*disabled_models: str) -> Scorer:
        analyze = analyzer._without(*disabled_models).analyze
        return partial(analyze, age_years=age_years, explain=False, rules=rules)

    # Live findings neither read the side signals nor wait for them, unless there is nothing else.
    scored = {role: track for role, track in tracks.items() if role not in SIDE_ROLES}
    return LiveScoring(scored or tracks, make_scorer(*unneeded), make_scorer())


def _is_empty(recording: Recording) -> bool:
    return all(np.isnan(signal.values).all() for signal in recording.signals.values())


def _is_same(one: Event, other: Event) -> bool:
    """A later window may move an event's edges or change its type."""
    alike = one.kind == other.kind or {one.kind, other.kind} <= set(RESPIRATORY_KINDS)
    return alike and one.onset < other.end and other.onset < one.end


def _find_usable(result: Result) -> Mask:
    can_score = any(result.quality.get(role) for role in SCORABLE_ROLES)
    spans = result.basis.usable if result.basis and can_score else ()
    return paint_spans(spans, round(result.duration))


def _find_steady(recording: Recording, result: Result) -> Mask:
    """The seconds of an SpO2 that never moves. Over a night that is a fault; over minutes, not."""
    seconds = round(result.duration)
    spo2 = recording.signals.get("spo2")
    is_pulse_rejected = result.quality.get("pulse") == 0
    if spo2 is None or result.quality.get("spo2") or is_pulse_rejected:
        return np.zeros(seconds, dtype=bool)
    if np.fmax.reduce(spo2.values) != np.fmin.reduce(spo2.values):
        return np.zeros(seconds, dtype=bool)
    picks = np.minimum(np.arange(seconds) * spo2.rate, len(spo2.values) - 1).astype(int)
    return np.isfinite(spo2.values[picks])


def _count_by_step(seconds: Mask, start_s: int, stop_s: int) -> np.ndarray:
    """Count the true seconds in each step. A slow signal can make a window too long or short."""
    steps = (stop_s - start_s) // STEP_S
    return np.bincount(np.flatnonzero(seconds) // STEP_S, minlength=steps)[:steps]
