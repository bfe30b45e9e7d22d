"""Fill each role with its best channel, judging a second sensor only if the first is poor."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import cast

import numpy as np

from hypnea.arrays import Floats
from hypnea.cleaning.survival import measure_survival
from hypnea.errors import InputError
from hypnea.io.channels import wording
from hypnea.io.channels.candidates import NAMED, Candidate, Overrides, list_candidates
from hypnea.io.channels.labels import DOUBTFUL, ELECTRODE, LAST_RESORT
from hypnea.io.channels.loading import defer, load_candidates
from hypnea.io.channels.plausibility import is_waveform
from hypnea.io.channels.position_names import name_codes
from hypnea.io.channels.unlabelled import Hint, find_hints, screen_doubtful, tell_columns
from hypnea.io.edf.file import EdfFile
from hypnea.io.signal_file import SignalFile
from hypnea.io.text import quote
from hypnea.messages import Message
from hypnea.recording import (
    ALL_ROLES,
    FLOW_ROLES,
    READING_RANGES,
    Signal,
    check_rate,
    survey,
    tidy_signal,
)

# Shares of the recording that survive cleaning. The better label wins unless the other sensor is
# clearly better, so a spare is not even judged if the first leaves no room for that.
DEAD, CLEARLY_BETTER = 0.05, 0.2
USUAL_LOWEST_SPO2 = 80
MOST_TRIES = 6
CHEAP_HZ = 16
COARSE_SPO2_S = 5
SPARE = "is a spare for {}"


@dataclass
class Selection:
    """`roles` and `reasons` say, by index, what a known channel fills or why it does not.

    `makeshifts` are the roles that were filled from a poor source.
    """

    signals: dict[str, Signal] = field(default_factory=dict)
    roles: dict[int, str] = field(default_factory=dict)
    reasons: dict[int, str] = field(default_factory=dict)
    warnings: list[Message] = field(default_factory=list)
    hints: list[Hint] = field(default_factory=list)
    makeshifts: set[str] = field(default_factory=set)


@dataclass(frozen=True, eq=False)
class _Trial:
    """A candidate with its samples, and any warning about their unit."""

    candidate: Candidate
    signal: Signal
    note: Message | None
    is_waveform: bool
    shares_label: bool

    @cached_property
    def survival(self) -> float:
        share = measure_survival(self.candidate.role, self.signal)
        if self.candidate.role == "spo2" and self.shares_label:
            # One of the two may be the pulse rate, which cleaning would pass. It strays lower.
            share -= float(np.mean(survey(self.signal.values) < USUAL_LOWEST_SPO2)) / 2
        return share

    def is_better_than(self, other: "_Trial") -> bool:
        margin = CLEARLY_BETTER if other.survival > DEAD else DEAD
        return self.survival > other.survival + margin


class _Loader:
    """Reads the samples of candidates. With `defer_waves`, large signals stay in the file."""

    def __init__(self, file: SignalFile, *, defer_waves: bool) -> None:
        self._file = file
        self._defer_waves = defer_waves
        self._ready: dict[Candidate, _Trial] = {}

    def read_together(self, candidates: list[Candidate]) -> None:
        """Read these in one pass, and keep each until it is taken."""
        for candidate in candidates:
            self._check_rate(candidate)
        loaded = load_candidates(self._file, candidates, defer_waves=self._defer_waves)
        for candidate, values in zip(candidates, loaded, strict=True):
            self._ready[candidate] = _to_trial(self._file, candidate, values)

    def pick_cheap(self, spares: list[Candidate]) -> list[Candidate]:
        """Return those that cost far less to read now than another pass over the file would."""
        if not isinstance(self._file, EdfFile):
            return []
        return [spare for spare in spares if spare.rate <= CHEAP_HZ]

    def take(self, candidate: Candidate) -> _Trial:
        """A large spare is judged by a few stretches, so the file is read again only if it wins."""
        if candidate not in self._ready:
            self._check_rate(candidate)
            deferred = defer(self._file, candidate) if self._defer_waves else None
            if deferred:
                return _to_trial(self._file, candidate, cast(Floats, deferred))
            self.read_together([candidate])
        return self._ready.pop(candidate)

    def _check_rate(self, candidate: Candidate) -> None:
        check_rate(candidate.rate, f"The channel {quote(candidate.label)} of {self._file.name}")


def select(
    file: SignalFile, overrides: Overrides | None, *, defer_waves: bool = False
) -> Selection:
    """With `defer_waves`, large signals stay in an EDF, which must then stay open."""
    selection = Selection()
    candidates, unproven = screen_doubtful(file, list_candidates(file.channels, overrides))
    selection.reasons |= dict.fromkeys(unproven, "does not look like what its label says")
    candidates = _drop_faulty(selection, candidates + tell_columns(file, candidates))
    sensors = {
        role: [one for one in candidates if one.role == role and one.rank < LAST_RESORT]
        for role in ALL_ROLES
    }
    last_resorts = [one for one in candidates if one.rank >= LAST_RESORT]

    best = _fill_roles(_Loader(file, defer_waves=defer_waves), sensors, last_resorts, selection)
    for role in ALL_ROLES:
        if role in best:
            _accept(selection, best[role], file)
    if "co2" in best:
        _report_spare_co2(selection, sensors["co2"], best["co2"].candidate)

    accounted_for = (selection.reasons.keys() - unproven) | selection.roles.keys()
    selection.hints = find_hints(file, set(best), accounted_for, unproven)
    selection.hints += _hint_at_second_flow(selection, sensors["airflow"])
    return selection


def _drop_faulty(selection: Selection, candidates: list[Candidate]) -> list[Candidate]:
    """Return the others, each of which counts as a spare until it is used or rejected."""
    sound = []
    for candidate in candidates:
        if candidate.fault:
            _reject(selection, candidate, "unreadable", candidate.fault)
            continue
        sound.append(candidate)
        for channel in candidate.channels:
            selection.reasons[channel.index] = SPARE.format(candidate.role)
    return sound


def _fill_roles(
    loader: _Loader,
    sensors: dict[str, list[Candidate]],
    last_resorts: list[Candidate],
    selection: Selection,
) -> dict[str, _Trial]:
    """`sensors` are by role, best label first. A last resort stands in only for dead flows."""
    favourites = [candidates[0] for candidates in sensors.values() if candidates]
    spares = [spare for candidates in sensors.values() for spare in candidates[1:MOST_TRIES]]
    loader.read_together(favourites + loader.pick_cheap(spares))
    best = {}
    for role, candidates in sensors.items():
        if trial := _find_best(loader, candidates, selection):
            best[role] = trial
    flows = [best[role] for role in FLOW_ROLES if role in best]
    if last_resorts and all(flow.survival <= DEAD for flow in flows):
        trial = _find_best(loader, last_resorts, selection)
        if trial and (trial.survival > DEAD or not flows):
            best["airflow"] = trial
    return best


def _hint_at_second_flow(selection: Selection, airflows: list[Candidate]) -> Iterator[Hint]:
    """Of two channels that are both labelled Flow, the unused one may be the cannula."""
    for candidate in airflows:
        channel = candidate.channels[0]
        is_unused_flow = candidate.key == "flow" and channel.index not in selection.roles
        if is_unused_flow and candidate.label == selection.signals["airflow"].label:
            yield Hint(channel, ("nasal_pressure",), "label", is_by_index=True)


def _to_trial(file: SignalFile, candidate: Candidate, values: Floats) -> _Trial:
    role = candidate.role
    channel = candidate.channels[0]
    signal = Signal(values, channel.rate, candidate.label, unit=channel.stated_unit)
    lowest_spo2, _ = READING_RANGES["spo2"]
    if role == "spo2" and channel.highest < lowest_spo2:
        signal = replace(signal, unit="")  # Its range says that the % is a fraction.
    signal, note = tidy_signal(role, signal, channel.step)
    is_wave = is_waveform(role, values, channel.rate)
    if is_wave and candidate.rank == NAMED:
        raise InputError(
            f"The channel {quote(candidate.label)} holds a waveform, not {role} readings: "
            "choose the oximeter's numeric channel.",
            code="ambiguous_input",
            argument="channels",
        )
    shares_label = sum(other.label == channel.label for other in file.channels) > 1
    return _Trial(candidate, signal, note, is_wave, shares_label)


def _find_best(loader: _Loader, candidates: list[Candidate], selection: Selection) -> _Trial | None:
    best = None
    for candidate in candidates[:MOST_TRIES]:
        if best and best.survival >= 1 - CLEARLY_BETTER:
            break
        trial = loader.take(candidate)
        if trial.is_waveform:
            _reject(selection, candidate, "waveform", "holds a waveform, not readings")
        elif best is None:
            best = trial
        elif trial.is_better_than(best):
            reason = f"has less usable signal than {quote(candidate.label)}"
            _reject(selection, best.candidate, "worse", reason)
            best = trial
    return best


def _report_spare_co2(selection: Selection, candidates: list[Candidate], used: Candidate) -> None:
    """Two CO2 sensors measure in different ways, and may disagree about hypoventilation."""
    for spare in candidates:
        if spare != used and selection.reasons[spare.channels[0].index] == SPARE.format("co2"):
            reason = f"is a second source of CO2 beside {quote(used.label)}"
            _reject(selection, spare, "spare", reason)


def _reject(selection: Selection, candidate: Candidate, cause: str, reason: str) -> None:
    selection.reasons |= {channel.index: reason for channel in candidate.channels}
    selection.warnings.append(wording.not_used(candidate, cause, reason))


def _accept(selection: Selection, trial: _Trial, file: SignalFile) -> None:
    candidate = trial.candidate
    signal = trial.signal
    if candidate.role == "position":
        signal = name_codes(file, candidate.channels[0], signal)
    selection.signals[candidate.role] = signal
    selection.roles |= {channel.index: candidate.role for channel in candidate.channels}
    if candidate.rank >= DOUBTFUL:
        selection.makeshifts.add(candidate.role)
    if trial.note:
        selection.warnings.append(trial.note)
    selection.warnings += _warn_of_source(candidate)


def _warn_of_source(candidate: Candidate) -> Iterator[Message]:
    if candidate.rank == DOUBTFUL:
        yield wording.taken_by_content(candidate)
    if candidate.rank >= LAST_RESORT:
        yield wording.airflow_not_from_sensor(candidate)
    if candidate.role == "ecg" and candidate.rank == ELECTRODE:
        yield wording.ecg_from_one_electrode(candidate)
    if candidate.role == "spo2" and candidate.rate < 1 / COARSE_SPO2_S:
        yield wording.spo2_sampled_slowly(candidate)
