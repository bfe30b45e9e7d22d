"""Fill each role with its best channel, decoding a second sensor only if the first is poor."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import cast

import numpy as np

from hypnea.arrays import Floats
from hypnea.dsp.deferred import Deferred
from hypnea.errors import InputError
from hypnea.io.channels.candidates import NAMED, Candidate, Overrides, list_candidates
from hypnea.io.channels.labels import DOUBTFUL, ELECTRODE, LAST_RESORT
from hypnea.io.channels.plausibility import grade, is_waveform
from hypnea.io.channels.position_names import find_names
from hypnea.io.channels.unlabelled import Hint, find_hints, screen_doubtful, tell_columns
from hypnea.io.edf.file import EdfFile
from hypnea.io.signal_file import SignalFile
from hypnea.io.text import quote
from hypnea.messages import Message
from hypnea.recording import (
    ALL_ROLES,
    BREATHING_ROLES,
    FLOW_ROLES,
    MMHG_PER_KPA,
    Signal,
    check_rate,
    tidy_readings,
)

# Shares of the recording in which a sensor is alive.
DEAD, GOOD, CLEARLY_BETTER = 0.05, 0.8, 0.2
MOST_TRIES = 6
# A deferred signal costs another pass over the file, which a small one is not worth.
FEWEST_DEFERRED_SAMPLES = 1 << 22
WAVE_ROLES = (*BREATHING_ROLES, "ecg", "pleth", "snore")
COARSE_SPO2_S = 5
# A share of dry gas at sea level, which is 760 mmHg less 47 of water vapour.
MMHG_PER_UNIT = {"kpa": MMHG_PER_KPA, "%": 7.13, "vol%": 7.13}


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
    candidate: Candidate
    values: Floats
    note: Message | None
    is_waveform: bool

    @cached_property
    def grade(self) -> float:
        role, (channel, *_) = self.candidate.role, self.candidate.channels
        return grade(role, self.values, channel.rate, channel.step)


def select(
    file: SignalFile, overrides: Overrides | None, *, defer_waves: bool = False
) -> Selection:
    """With `defer_waves`, large signals stay in an EDF, which must then stay open."""
    attempt = partial(_try, file, defer_waves)
    selection = Selection()
    queues: dict[str, list[Candidate]] = {role: [] for role in ALL_ROLES}
    last_resorts: list[Candidate] = []
    candidates = list_candidates(file.channels, overrides)
    candidates, unproven = screen_doubtful(file, candidates)
    selection.reasons |= {index: "does not look like what its label says" for index in unproven}
    for candidate in candidates + tell_columns(file, candidates):
        if candidate.fault:
            _reject(selection, candidate, "unreadable", candidate.fault)
            continue
        (last_resorts if candidate.rank >= LAST_RESORT else queues[candidate.role]).append(
            candidate
        )
        for channel in candidate.channels:
            selection.reasons[channel.index] = f"is a spare for {candidate.role}"

    firsts = attempt([queue[0] for queue in queues.values() if queue])
    best = {}
    while firsts:  # Popping lets go of a signal as soon as a better one is found.
        role = firsts[0].candidate.role
        if trial := _find_best(attempt, firsts.pop(0), queues[role][1:], selection):
            best[role] = trial
    flows = [best[role] for role in FLOW_ROLES if role in best]
    if last_resorts and all(flow.grade <= DEAD for flow in flows):
        trial = _find_best(attempt, attempt(last_resorts[:1])[0], last_resorts[1:], selection)
        if trial and (trial.grade > DEAD or not flows):
            best["airflow"] = trial
    for role in ALL_ROLES:
        if role in best:
            _accept(selection, best[role], file)
    passed_over = (selection.reasons.keys() - unproven) | selection.roles.keys()
    selection.hints = find_hints(file, set(best), passed_over, unproven)
    selection.hints += [
        Hint(one.channels[0], ("nasal_pressure",), "label", is_by_index=True)
        for one in queues["airflow"]
        if one.key == "flow"
        and one.channels[0].index not in selection.roles
        and one.label == selection.signals["airflow"].label
    ]
    return selection


def _try(file: SignalFile, defer_waves: bool, candidates: list[Candidate]) -> list[_Trial]:
    for candidate in candidates:
        check_rate(candidate.rate, f"The channel {quote(candidate.label)} of {file.name}")
    deferred = {one: _defer(file, one) for one in candidates if defer_waves}
    eager = [one for one in candidates if deferred.get(one) is None]
    loaded = file.load([channel.index for one in eager for channel in one.channels])
    trials = []
    for candidate in candidates:
        role, rate, step = candidate.role, candidate.rate, candidate.channels[0].step
        values = loaded.pop(0) if candidate in eager else cast(Floats, deferred[candidate])
        if len(candidate.channels) == 2 and candidate in eager:
            np.subtract(values, loaded.pop(0), out=values)
        if role == "co2" and (mmhg := MMHG_PER_UNIT.get(candidate.channels[0].unit.lower())):
            values *= mmhg
        note = tidy_readings(role, values, step)
        is_wave = is_waveform(role, values, rate)
        if is_wave and candidate.rank == NAMED:
            raise InputError(
                f"The channel {quote(candidate.label)} holds a waveform, not {role} readings: "
                "choose the oximeter's numeric channel."
            )
        trials.append(_Trial(candidate, values, note, is_wave))
    return trials


def _defer(file: SignalFile, candidate: Candidate) -> Deferred | None:
    if not isinstance(file, EdfFile) or candidate.role not in WAVE_ROLES:
        return None
    first, *others = (file.defer(channel.index) for channel in candidate.channels)
    if first is not None and candidate.role != "ecg" and first.size < FEWEST_DEFERRED_SAMPLES:
        return None
    if first is None or not others or (second := others[0]) is None:
        return first
    return Deferred(first.size, lambda a, b: first.read(a, b) - second.read(a, b))


def _find_best(
    attempt: Callable[[list[Candidate]], list[_Trial]],
    trial: _Trial,
    spares: list[Candidate],
    selection: Selection,
) -> _Trial | None:
    best = None
    for spare in [*spares[: MOST_TRIES - 1], None]:
        if trial.is_waveform:
            _reject(selection, trial.candidate, "waveform", "holds a waveform, not readings")
        elif best is None:
            best = trial
        elif trial.grade > best.grade + (CLEARLY_BETTER if best.grade > DEAD else DEAD):
            better = quote(trial.candidate.label)
            _reject(selection, best.candidate, "worse", f"has less usable signal than {better}")
            best = trial
        if spare is None or (best and best.grade >= GOOD):
            break
        (trial,) = attempt([spare])
    return best


def _reject(selection: Selection, candidate: Candidate, cause: str, reason: str) -> None:
    selection.reasons |= {channel.index: reason for channel in candidate.channels}
    selection.warnings.append(
        Message(
            "channel_not_used",
            f"The channel {quote(candidate.label)} {reason}, and was not used.",
            label=candidate.label,
            role=candidate.role,
            cause=cause,
        )
    )


def _accept(selection: Selection, trial: _Trial, file: SignalFile) -> None:
    candidate = trial.candidate
    role, label = candidate.role, quote(candidate.label)
    signal = Signal(trial.values, candidate.rate, candidate.label)
    if role == "position":
        signal = replace(signal, names=find_names(file, candidate.channels[0], signal))
    selection.signals[role] = signal
    selection.roles |= {channel.index: role for channel in candidate.channels}
    if trial.note:
        selection.warnings.append(trial.note)
    if candidate.rank >= DOUBTFUL:
        selection.makeshifts.add(role)
    if candidate.rank == DOUBTFUL:
        selection.warnings.append(
            Message(
                "channel_by_content",
                f"The channel {label} was taken for {role} from its content.",
                label=candidate.label,
                role=role,
            )
        )
    if candidate.rank >= LAST_RESORT:
        selection.warnings.append(
            Message(
                "airflow_not_from_sensor",
                f"Airflow was taken from {label}, which comes from a PAP machine or from the "
                "belts, for want of an airflow sensor: events may be missed or mistyped.",
                label=candidate.label,
            )
        )
    if candidate.rank == ELECTRODE:
        selection.warnings.append(
            Message(
                "ecg_from_one_electrode",
                f"The ECG was taken from {label} alone, as if it were a lead.",
                label=candidate.label,
            )
        )
    if role == "spo2" and candidate.rate < 1 / COARSE_SPO2_S:
        selection.warnings.append(
            Message(
                "spo2_sampled_slowly",
                f"SpO2 was sampled only every {1 / candidate.rate:.3g} s, so brief dips are "
                "missed.",
                step_s=1 / candidate.rate,
            )
        )
