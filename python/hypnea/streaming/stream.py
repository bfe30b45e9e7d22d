"""A night that is scored while it is recorded."""

import hashlib
import threading
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, replace
from datetime import time
from functools import partial
from typing import TYPE_CHECKING

from numpy.typing import ArrayLike

from hypnea.arrays import Floats, is_number
from hypnea.conditions import Conditions
from hypnea.errors import InputError
from hypnea.files import StrPath
from hypnea.interpret.given_sleep import Sleep
from hypnea.messages import Message
from hypnea.model_names import AIRFLOW_AHI, ECG_AHI, STAGING
from hypnea.recording import FLOW_ROLES, SIDE_ROLES
from hypnea.result import Result
from hypnea.result_parts import Event
from hypnea.rules import ScoringRules
from hypnea.streaming.journal import (
    FINISHED,
    INDEX,
    MOST_LOST_S,
    SAMPLES,
    STEP,
    TAKEN_BACK,
    Journal,
)
from hypnea.streaming.jumps import LEAST_JUMP_S, Jump
from hypnea.streaming.live import STEP_S, Index, LiveScoring, Step
from hypnea.streaming.sensors import SensorWatch
from hypnea.streaming.timing import (
    check_timestamps,
    find_false_jumps,
    find_stray_ends,
    measure_reach,
    measure_skip,
    place_pieces,
)
from hypnea.streaming.tracks import (
    add_pieces,
    check_pieces,
    gather_recording,
    measure_lateness,
    open_tracks,
)
from hypnea.units import check_units

if TYPE_CHECKING:
    from hypnea.analyzer import Analyzer

# A role that is far behind but still sending is waited for, so that the order of pieces is free.
MISSED_PUSHES = 100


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
        self._tracks = open_tracks(rates, units)
        _check_options(rules, patience_s, night_id, start_time)
        self._patience_s, self._start_time, self.resumed = patience_s, start_time, False
        self._analyze = partial(
            analyzer.analyze,
            age_years=age_years,
            explain=explain,
            shap=shap,
            rules=rules,
            positions=positions,
            conditions=conditions,
        )
        # Events need no stages and no other estimates, and the ECG's serve only a night of ECG.
        spare = [STAGING, AIRFLOW_AHI]
        spare += [ECG_AHI] if self._tracks.keys() & {"spo2", *FLOW_ROLES} else []
        short, whole = (
            partial(one.analyze, age_years=age_years, explain=False, rules=rules)
            for one in (analyzer._without(*spare), analyzer._without())
        )
        # Live findings neither read the other signals nor wait for them.
        self._scored = {
            r: t for r, t in self._tracks.items() if r not in SIDE_ROLES
        } or self._tracks
        self._live, self._watch = LiveScoring(self._scored, short, whole), SensorWatch(self._tracks)
        self._lock = threading.Lock()
        self._given = 0
        self._warnings: tuple[Message, ...] = ()
        self._is_finished = self._is_closed = False
        self._result: Result | None = None
        self._lights: tuple[float, float] | None = None
        self._unsynced_s = dict.fromkeys(self._tracks, 0.0)
        self._journal: Journal | None = None
        self._is_journalled = journal is not None
        if journal is not None:
            changed = asdict(rules).items() - asdict(ScoringRules()).items()
            settings: dict[str, object] = {
                "rates": self.rates,
                "age_years": age_years,
                "rules": dict(changed),
            }
            # A journal with none stated, as from an earlier release, has none stored.
            is_stated = conditions is not None and conditions != Conditions()
            settings["conditions"] = vars(conditions) if is_stated else None
            settings["units"] = check_units(units, rates) or None
            # Only a hash is stored, as a host's ID may name the child.
            digest = night_id and hashlib.sha256(night_id.encode(errors="replace")).hexdigest()
            settings |= {"night": digest, "start_time": start_time and start_time.isoformat()}
            self._resume(Journal(journal, settings))
        if self.resumed and night_id is None:
            hours = max(track.seconds for track in self._tracks.values()) / 3600
            text = (
                f"The journal already held {hours:.1f} h of samples, and no night_id says that "
                "they are this night's: if they are not, name another journal. Give every night a "
                "night_id."
            )
            self._warn(Message("journal_without_night_id", text, hours=hours))

    @property
    def finished(self) -> bool:
        """Whether the night has been finished, here or before its journal was opened again."""
        return self._is_finished

    @property
    def journalled(self) -> bool:
        """Whether a journal holds every sample. If not, the night ends with the process."""
        return self._is_journalled

    @property
    def warnings(self) -> tuple[Message, ...]:
        """What is wrong with the stream itself, as in an `Update`."""
        return self._warnings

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
            if self._is_finished:
                raise InputError(
                    "This night has been finished: open another stream, with another journal if "
                    "it had one.",
                    code="out_of_order",
                )
            if self._is_closed:
                raise InputError(
                    "The stream is closed: open another, on its journal to carry on.",
                    code="out_of_order",
                )
            self._take(samples, at_s, after_gap=after_gap)
            while self._can_step():
                self._step()
            if (index := self._live.look_back()) is not None:
                self._accept_index(index)
                self._write(lambda journal: journal.write(INDEX, asdict(index)))
            live, lost = self._live, self._watch.find_lost()
            events, self._given = tuple(live.events[self._given :]), len(live.events)
            return Update(
                events,
                lost,
                live.index.ahi,
                live.usable_hours,
                float(live.moment_s),
                self._warnings,
            )

    def finish(self, sleep: Sleep | None = None) -> Result:
        """End the night, and return what `analyze` gives for its samples and this `sleep`.

        Called again with no `sleep`, it gives the same result. A journal keeps lights, not stages.
        """
        with self._lock:
            if self._result is not None and sleep is None:
                return self._result
            self._take_back(find_stray_ends(self._tracks))
            recording = gather_recording(self._tracks)
            notes = [note for note in self._warnings if note.code == "stream_jump_taken_back"]
            recording = replace(
                recording, time_of_day=self._start_time, warnings=(*recording.warnings, *notes)
            )
            result = self._analyze(recording, sleep=self._lights if sleep is None else sleep)
            if not self._is_finished or sleep is not None:
                lights = result.findings and result.findings.edits.in_bed
                self._write(lambda journal: journal.write(FINISHED, {"lights": lights}))
            self._result, self._is_finished = result, True
            self._close_journal()
            return result

    def close(self) -> None:
        """Take no more samples, and release the journal for another stream to carry on."""
        with self._lock:
            self._is_closed = True
            self._close_journal()

    def __enter__(self) -> "Stream":
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _take(self, samples: Mapping[str, ArrayLike], at_s: object, *, after_gap: bool) -> None:
        given = check_pieces(self._tracks, samples)
        times_s = check_timestamps(self._tracks, given, at_s)
        self._take_back(find_false_jumps(self._tracks, given, times_s))
        reached_s = measure_reach(self._tracks)
        gap_s = measure_skip(self._tracks, given, times_s)
        pieces = place_pieces(self._tracks, given, times_s, after_gap=after_gap)
        if not pieces:
            return
        add_pieces(self._tracks, pieces)
        self._write(lambda journal: self._write_samples(journal, pieces))
        if gap_s > LEAST_JUMP_S and not after_gap:
            text = (
                f"The timestamps skip {gap_s:.0f} s after {reached_s:.0f} s, which is not scored."
            )
            self._warn(Message("stream_gap", text, from_s=reached_s, seconds=gap_s))

    def _take_back(self, jumps: Mapping[str, Jump]) -> None:
        """Drop what came after these jumps, which were false, and score on from before them."""
        if not jumps:
            return
        for role, jump in jumps.items():
            self._tracks[role].cut_back(jump.from_s)
        spans = {role: (jump.from_s, jump.to_s) for role, jump in jumps.items()}
        from_s, to_s = min(spans.values())
        self._live.rewind(from_s)
        self._given = min(self._given, len(self._live.events))
        self._write(lambda journal: journal.write(TAKEN_BACK, spans))
        text = (
            f"One push jumped from {from_s:.0f} s to {to_s:.0f} s. The night did not go on from "
            "there, so its samples were dropped."
        )
        self._warn(Message("stream_jump_taken_back", text, from_s=from_s, to_s=to_s))

    def _can_step(self) -> bool:
        next_s = self._live.moment_s + STEP_S
        behind = [role for role, track in self._scored.items() if track.seconds < next_s]
        return len(behind) < len(self._scored) and all(map(self._is_given_up, behind))

    def _is_given_up(self, role: str) -> bool:
        """Once scoring has gone on without a role, it waits again only when that has caught up."""
        track = self._tracks[role]
        return track.seconds < self._live.moment_s or (
            track.missed_pushes >= MISSED_PUSHES
            and measure_lateness(role, self._tracks) > self._patience_s
        )

    def _step(self) -> None:
        step = self._live.look()
        self._accept(step)
        self._write(lambda journal: journal.write(STEP, asdict(step)))

    def _accept(self, step: Step) -> None:
        self._live.accept(step)
        self._watch.learn(step.moment_s, step.unusable_s, step.events)

    def _accept_index(self, index: Index) -> None:
        self._live.index = index
        self._watch.check_stuck(index.moment_s, index.unusable_s)

    def _resume(self, journal: Journal) -> None:
        try:
            for kind, content in journal.replay():
                if kind == SAMPLES:
                    add_pieces(self._tracks, content)
                elif kind == TAKEN_BACK:
                    self._take_back({role: Jump(*span) for role, span in content.items()})
                elif kind == STEP:
                    self._accept(Step.from_json(content))
                elif kind == INDEX:
                    self._accept_index(Index(**content))
                elif kind == FINISHED:
                    self._is_finished, self._lights = True, content.get("lights")
        except BaseException:
            journal.close()
            raise
        self._journal, self._given = journal, len(self._live.events)
        self.resumed = any(track.count for track in self._tracks.values())
        self._start_time = time.fromisoformat(journal.start_time) if journal.start_time else None

    def _write_samples(self, journal: Journal, pieces: Mapping[str, Floats]) -> None:
        journal.write_samples(pieces)
        for role in pieces:
            self._unsynced_s[role] += self._tracks[role].last_piece_s
        if max(self._unsynced_s.values()) >= MOST_LOST_S / 2:
            journal.sync()
            self._unsynced_s = dict.fromkeys(self._tracks, 0.0)

    def _write(self, action: Callable[[Journal], object]) -> None:
        """A full disk must not cost the night, which is still in memory."""
        if (journal := self._journal) is None:
            return
        try:
            action(journal)
        except OSError as error:
            self._journal, self._is_journalled = None, False
            journal.close()
            self._warn(
                Message(
                    "journal_not_writable",
                    f"The journal {journal.path} can no longer be written "
                    f"({error.strerror or error}), so the rest of the night is kept in memory "
                    "only.",
                    errno=error.errno,
                )
            )

    def _warn(self, message: Message) -> None:
        """Only the latest of a kind is kept, as every update repeats them."""
        self._warnings = (message, *(one for one in self._warnings if one.code != message.code))

    def _close_journal(self) -> None:
        self._write(Journal.sync)
        if self._journal is not None:
            self._journal.close()
            self._journal = None


def _check_options(rules: object, patience_s: object, night_id: object, start_time: object) -> None:
    if night_id is not None and not (isinstance(night_id, str) and night_id.strip()):
        raise InputError(f"night_id cannot be {night_id!r:.80}: give text that no other night has.")
    if not isinstance(start_time, time | None):
        raise InputError(f"start_time cannot be {start_time!r:.80}: give a datetime.time.")
    if not isinstance(rules, ScoringRules):
        raise InputError(f"rules cannot be {rules!r:.80}: give a hypnea.ScoringRules.")
    if not (is_number(patience_s) and patience_s >= 0):
        raise InputError(f"patience_s cannot be {patience_s!r:.80}: give seconds, from 0.")
