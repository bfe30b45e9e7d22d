"""A night that is scored while it is recorded."""

import threading
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from datetime import time
from functools import partial
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from hypnea.conditions import Conditions
from hypnea.errors import InputError
from hypnea.files import StrPath
from hypnea.interpret.given_sleep import Sleep
from hypnea.messages import Message
from hypnea.recording import Recording
from hypnea.result import Result
from hypnea.result_parts import Event
from hypnea.rules import ScoringRules
from hypnea.streaming import checks, timing, wording
from hypnea.streaming.journal import FINISHED, INDEX, SAMPLES, STEP, TAKEN_BACK, Journal
from hypnea.streaming.journalling import JournalWriter, describe_settings
from hypnea.streaming.jumps import LEAST_JUMP_S, Jump
from hypnea.streaming.live import RunningAhi, Step, open_live_scoring
from hypnea.streaming.sensors import SensorWatch
from hypnea.streaming.tracks import add_pieces, gather_recording, open_tracks

if TYPE_CHECKING:
    from hypnea.analyzer import Analyzer


@dataclass(frozen=True)
class Update:
    """What a push has brought to light. All of it is provisional until `finish`.

    events: those not given before, in seconds from the start of the recording.
    lost: the roles that are unusable now.
    ahi: what `analyze` gives for the night so far. It is renewed whenever the night has grown by
        1%, and is None until an hour of signal has been usable.
    usable_hours: the hours of usable signal so far, whether asleep or awake.
    scored_s: how far into the recording `events` and `usable_hours` reach.
    warnings: what is wrong with the stream itself, such as a journal that cannot be written.
    """

    events: tuple[Event, ...]
    lost: tuple[str, ...]
    ahi: float | None
    usable_hours: float
    scored_s: float
    warnings: tuple[Message, ...] = ()


class _Warnings:
    """The latest first. Only the latest of a kind is kept, as every update repeats them."""

    def __init__(self) -> None:
        self.messages: tuple[Message, ...] = ()

    def add(self, message: Message) -> None:
        others = (one for one in self.messages if one.code != message.code)
        self.messages = (message, *others)


class Stream:
    """Made by `Analyzer.stream`. It is no alarm and no patient monitor.

    Any thread may push. Closing it, or leaving its `with` block, does not finish the night.
    `resumed` says whether its journal already held samples.
    """

    def __init__(
        self,
        analyzer: "Analyzer",
        rates: Mapping[str, float],
        *,
        age_years: float | None,
        explain: bool,
        shap: bool,
        rules: ScoringRules,
        journal: StrPath | None,
        patience_s: float,
        night_id: str | None = None,
        start_time: time | None = None,
        positions: Mapping[float, str] | None = None,
        conditions: Conditions | None = None,
        units: Mapping[str, str] | None = None,
    ) -> None:
        checks.check_rates(rates)
        self._tracks = open_tracks(rates, units)
        checks.check_options(rules, patience_s, night_id, start_time)
        self._analyze = partial(
            analyzer.analyze,
            age_years=age_years,
            explain=explain,
            shap=shap,
            rules=rules,
            positions=positions,
            conditions=conditions,
        )
        self._live = open_live_scoring(analyzer, self._tracks, age_years, rules)
        self._watch = SensorWatch(self._tracks)
        self._patience_s = patience_s
        self._start_time = start_time
        self._lock = threading.Lock()
        self._events_given = 0
        self._warnings = _Warnings()
        self._is_finished = False
        self._is_closed = False
        self._result: Result | None = None
        self._lights: tuple[float, float] | None = None
        self._writer = JournalWriter(None, self._warnings.add)
        self.resumed = False
        if journal is not None:
            settings = describe_settings(
                self.rates,
                age_years=age_years,
                rules=rules,
                conditions=conditions,
                units=units,
                night_id=night_id,
                start_time=start_time,
            )
            self._resume(Journal(journal, settings))
        if self.resumed and night_id is None:
            hours = timing.find_latest_time_s(self._tracks) / 3600
            self._warnings.add(wording.resumed_without_night_id(hours))

    @property
    def finished(self) -> bool:
        """Whether the night has been finished, here or before its journal was opened again."""
        return self._is_finished

    @property
    def journalled(self) -> bool:
        """Whether a journal holds every sample. If not, the night ends with the process."""
        return self._writer.is_complete

    @property
    def warnings(self) -> tuple[Message, ...]:
        """What is wrong with the stream itself, as in an `Update`."""
        return self._warnings.messages

    @property
    def rates(self) -> dict[str, float]:
        """Hertz by role."""
        return {role: track.rate_hz for role, track in self._tracks.items()}

    @property
    def received(self) -> dict[str, int]:
        """The number of samples held, by role: after a resume, where each role carries on."""
        with self._lock:
            return {role: track.count for role, track in self._tracks.items()}

    @property
    def events(self) -> tuple[Event, ...]:
        """Every provisional event so far, those from before a resume included."""
        with self._lock:
            return tuple(self._live.events)

    def push(
        self,
        /,
        *,
        at_s: float | Mapping[str, float] | None = None,
        after_gap: bool = False,
        **samples: ArrayLike,
    ) -> Update:
        """Add any number of samples to any of the roles, as in `push(spo2=[97, 96])`.

        Each role's samples follow on from its last, so give NaN for those that were lost. Or give
        `at_s`: the seconds from the night's start at which these pieces begin, as one number or by
        role. `beats` takes the times of heartbeats, in seconds from the night's start. A time over
        15 min ahead of the night is refused, unless `after_gap` says that the gap is real. After an
        InputError none of the samples have been taken; after any other error all have.
        """
        with self._lock:
            self._check_open()
            self._take(samples, at_s, after_gap=after_gap)
            self._score()
            new_events = tuple(self._live.events[self._events_given :])
            lost = self._watch.find_lost()
            self._events_given = len(self._live.events)
            return Update(
                events=new_events,
                lost=lost,
                ahi=self._live.index.ahi,
                usable_hours=self._live.usable_hours,
                scored_s=float(self._live.moment_s),
                warnings=self._warnings.messages,
            )

    def finish(self, sleep: Sleep | None = None) -> Result:
        """End the night, and return what `analyze` gives for its samples and this `sleep`.

        Called again with no `sleep`, it gives the same result. A journal keeps lights, not stages.
        """
        with self._lock:
            if self._result is not None and sleep is None:
                return self._result
            self._take_back(timing.find_stray_ends(self._tracks))
            result = self._analyze(self._gather(), sleep=self._lights if sleep is None else sleep)
            if not self._is_finished or sleep is not None:
                lights = result.findings.edits.in_bed if result.findings else None
                self._writer.write(FINISHED, {"lights": lights})
            self._result = result
            self._is_finished = True
            self._writer.close()
            return result

    def close(self) -> None:
        """Take no more samples, and release the journal for another stream to carry on."""
        with self._lock:
            self._is_closed = True
            self._writer.close()

    def __enter__(self) -> "Stream":
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _check_open(self) -> None:
        if self._is_finished:
            raise InputError(
                "This night has been finished: open another stream, with another journal if it "
                "had one.",
                code="out_of_order",
            )
        if self._is_closed:
            raise InputError(
                "The stream is closed: open another, on its journal to carry on.",
                code="out_of_order",
            )

    def _take(self, samples: Mapping[str, ArrayLike], at_s: object, *, after_gap: bool) -> None:
        given = checks.check_pieces(self._tracks, samples)
        times_s = checks.check_timestamps(self._tracks, given, at_s)
        self._take_back(timing.find_false_jumps(self._tracks, given, times_s))
        reached_s = timing.find_latest_time_s(self._tracks)
        skipped_s = timing.measure_skip(self._tracks, given, times_s)
        pieces = timing.place_pieces(self._tracks, given, times_s, after_gap=after_gap)
        if not pieces:
            return
        add_pieces(self._tracks, pieces)
        self._writer.write_samples(pieces, self._tracks)
        if skipped_s > LEAST_JUMP_S and not after_gap:
            self._warnings.add(wording.gap(reached_s, skipped_s))

    def _take_back(self, jumps: Mapping[str, Jump]) -> None:
        """Drop what came after these jumps, which were false, and score on from before them."""
        if not jumps:
            return
        for role, jump in jumps.items():
            self._tracks[role].cut_back(jump.from_s)
        spans = {role: (jump.from_s, jump.to_s) for role, jump in jumps.items()}
        from_s, to_s = min(spans.values())
        self._live.rewind(from_s)
        self._events_given = min(self._events_given, len(self._live.events))
        self._writer.write(TAKEN_BACK, spans)
        self._warnings.add(wording.jump_taken_back(from_s, to_s))

    def _score(self) -> None:
        while self._can_step():
            step = self._live.score_step()
            self._accept_step(step)
            self._writer.write(STEP, asdict(step))
        index = self._live.score_index()
        if index is not None:
            self._accept_index(index)
            self._writer.write(INDEX, asdict(index))

    def _can_step(self) -> bool:
        return self._live.has_next_step(self._patience_s)

    def _accept_step(self, step: Step) -> None:
        self._live.accept(step)
        self._watch.learn(step.moment_s, step.unusable_s, step.events)

    def _accept_index(self, index: RunningAhi) -> None:
        self._live.index = index
        self._watch.check_stuck(index.moment_s, index.unusable_s)

    def _gather(self) -> Recording:
        """Return the whole night, with a warning if samples were dropped from it."""
        recording = gather_recording(self._tracks)
        dropped = [one for one in self.warnings if one.code == "stream_jump_taken_back"]
        warnings = (*recording.warnings, *dropped)
        return replace(recording, time_of_day=self._start_time, warnings=warnings)

    def _resume(self, journal: Journal) -> None:
        try:
            for kind, content in journal.replay():
                self._restore(kind, content)
        except BaseException:
            journal.close()
            raise
        # Only now, or what is restored would be written again.
        self._writer = JournalWriter(journal, self._warnings.add)
        self._events_given = len(self._live.events)
        self._start_time = time.fromisoformat(journal.start_time) if journal.start_time else None
        self.resumed = any(track.count for track in self._tracks.values())

    def _restore(self, kind: bytes, content: Any) -> None:
        if kind == SAMPLES:
            add_pieces(self._tracks, content)
        elif kind == TAKEN_BACK:
            self._take_back({role: Jump(*span) for role, span in content.items()})
        elif kind == STEP:
            self._accept_step(Step.from_json(content))
        elif kind == INDEX:
            self._accept_index(RunningAhi(**content))
        elif kind == FINISHED:
            self._is_finished = True
            self._lights = content.get("lights")
