"""Provisional events from trailing windows, and the index of the night so far.

Both end at fixed moments of the recording's clock, so how the samples were cut into pieces cannot
matter. The windows have a fixed length, and the index grows rarer as it grows dearer, so the share
of a core that they take stays the same all night.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from hypnea.arrays import Mask, paint_spans
from hypnea.night import LEAST_USABLE_S
from hypnea.recording import FLOW_ROLES, LONGEST_HOURS, Recording
from hypnea.result import Result
from hypnea.result_parts import RESPIRATORY_KINDS, Event
from hypnea.revision.apply import list_seemed_awake
from hypnea.streaming.tracks import Tracks, cut_recording

STEP_S = 30
# Events come from a short window at every step.
SHORT_WINDOW_S = 1140
# An event is given once this much has followed it, by when its desaturation has shown. One that
# only later minutes bring to light is given up to `LATEST_S` after its end.
SETTLE_S, LATEST_S = 55, 115
# The index is worked out again whenever the night has grown by this share.
INDEX_GROWTH = 0.01
UNSETTLED_STEPS = 2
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
        return cls(**known | {"events": tuple(Event(**event) for event in data["events"])})


@dataclass(frozen=True)
class Index:
    """What `analyze` gave for the night up to `moment_s`. `usable_s` is of its settled steps."""

    moment_s: int = 0
    ahi: float | None = None
    usable_s: int = 0
    unusable_s: dict[str, float] = field(default_factory=dict)

    @property
    def settled_steps(self) -> int:
        return max(0, self.moment_s // STEP_S - UNSETTLED_STEPS)


class LiveScoring:
    """`look` scores the next step and changes nothing; `accept` takes its findings in."""

    def __init__(self, tracks: Tracks, score_short: Scorer, score_whole: Scorer) -> None:
        self.moment_s, self.index = 0, Index()
        self.events: list[Event] = []
        self._tracks, self._score_short, self._score_whole = tracks, score_short, score_whole
        self._gap_since_s: float | None = None
        self._usable_s = np.zeros(LONGEST_HOURS * 3600 // STEP_S + 1)  # By step.
        self._index_due_s, self._next_index_s = 0, LEAST_USABLE_S

    @property
    def usable_hours(self) -> float:
        """The index has seen the whole night, so its word goes before that of the windows."""
        since_s = self._usable_s[self.index.settled_steps : self.moment_s // STEP_S].sum()
        return round((self.index.usable_s + float(since_s)) / 3600, 3)

    def look(self) -> Step:
        moment_s = self.moment_s + STEP_S
        # On a whole minute, a network's strides fall on the seconds that they will in the night.
        start_s = max(-((SHORT_WINDOW_S - moment_s) // 60) * 60, 0)
        recording = cut_recording(self._tracks, start_s, moment_s)
        if start_s and _is_empty(recording):  # A long gap need not be scored over and over.
            rejected_s = dict.fromkeys(self._tracks, float(moment_s - start_s))
            return Step(moment_s, (), rejected_s, self._gap_since_s, [0])
        result = self._score_short(recording)
        events, gap_since_s = self._pick_events(result, start_s, moment_s)
        usable = _find_usable(result) | _find_steady(recording, result)
        usable_s = _by_step(usable, start_s, moment_s)[LATEST_S // STEP_S if start_s else 0 :]
        return Step(
            moment_s, events, self._measure_rejection(result), gap_since_s, usable_s.tolist()
        )

    def accept(self, step: Step) -> None:
        self.moment_s, self._gap_since_s = step.moment_s, step.gap_since_s
        self.events += step.events
        steps = self.moment_s // STEP_S
        self._usable_s[steps - len(step.usable_s) : steps] = step.usable_s
        if self.moment_s >= self._next_index_s:
            self._index_due_s = self.moment_s
            self._next_index_s = math.ceil(self.moment_s * (1 + INDEX_GROWTH))

    def rewind(self, time_s: float) -> None:
        """Forget what was found after this time."""
        if time_s >= self.moment_s:
            return
        self.moment_s = STEP_S * int(time_s // STEP_S)
        self.events = [event for event in self.events if event.end <= time_s]
        self._usable_s[self.moment_s // STEP_S :] = 0
        self._gap_since_s, self.index = None, Index()
        self._index_due_s, self._next_index_s = 0, LEAST_USABLE_S

    def look_back(self) -> Index | None:
        """Return the latest index that is due, if it is not known. A long push skips the others."""
        if (moment_s := self._index_due_s) <= self.index.moment_s:
            return None
        result = self._score_whole(cut_recording(self._tracks, 0, moment_s))
        index = Index(moment_s, result.ahi, 0, self._measure_rejection(result))
        settled = _find_usable(result)[: STEP_S * index.settled_steps]
        return replace(index, usable_s=int(settled.sum()))

    def _pick_events(
        self, result: Result, start_s: int, moment_s: int
    ) -> tuple[tuple[Event, ...], float | None]:
        """Return the events that have settled and were not given, and an open artefact's onset."""
        picked, gap_since_s = [], self._gap_since_s
        recent = self.events[-SHORT_WINDOW_S // 4 :]
        # A short window cannot tell restlessness from the first events of a run.
        for found in sorted([*result.events, *list_seemed_awake(result)], key=lambda e: e.onset):
            event = replace(found, onset=round(found.onset + start_s, 3))
            if event.kind == "artefact" and found.onset == 0 and gap_since_s is not None:
                onset = min(gap_since_s, event.onset)  # It has outlasted the window.
                event = replace(event, onset=onset, duration=event.end - onset)
            age_s = moment_s - event.end
            if age_s < SETTLE_S and event.kind == "artefact" and event.duration >= LATEST_S:
                gap_since_s = event.onset
            if SETTLE_S <= age_s < LATEST_S and not any(_is_same(event, e) for e in recent):
                picked.append(event)
        return tuple(picked), gap_since_s

    def _measure_rejection(self, result: Result) -> dict[str, float]:
        rejected_s = dict.fromkeys(self._tracks, result.duration)
        for role, signal in result.signals.items():
            if result.quality.get(role):
                good = np.flatnonzero(np.isfinite(signal.values))
                rejected_s[role] = (len(signal.values) - 1 - int(good[-1])) / signal.rate
        return rejected_s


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
    seconds, spo2 = round(result.duration), recording.signals.get("spo2")
    is_rejected_alone = not result.quality.get("spo2") and result.quality.get("pulse", 1) > 0
    if not (
        spo2 and is_rejected_alone and np.fmax.reduce(spo2.values) == np.fmin.reduce(spo2.values)
    ):
        return np.zeros(seconds, dtype=bool)
    picks = np.minimum(np.arange(seconds) * spo2.rate, len(spo2.values) - 1).astype(int)
    return np.isfinite(spo2.values[picks])


def _by_step(seconds: Mask, start_s: int, stop_s: int) -> np.ndarray:
    """Count the true seconds in each step. A slow signal can make a window too long or short."""
    steps = (stop_s - start_s) // STEP_S
    return np.bincount(np.flatnonzero(seconds) // STEP_S, minlength=steps)[:steps]
