"""Fill each role with its best channel, decoding a second sensor only if the first is poor."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import cast

import numpy as np

from hypnea.arrays import Floats
from hypnea.cleaning.survival import measure_survival
from hypnea.errors import InputError
from hypnea.io.channels.candidates import NAMED, Candidate, Overrides, list_candidates
from hypnea.io.channels.labels import DOUBTFUL, ELECTRODE, LAST_RESORT
from hypnea.io.channels.loading import defer, load_candidates
from hypnea.io.channels.plausibility import is_waveform
from hypnea.io.channels.position_names import name_codes
from hypnea.io.channels.unlabelled import Hint, find_hints, screen_doubtful, tell_columns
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
# clearly better, so a spare is not even read if the first leaves no room for that.
DEAD, CLEARLY_BETTER = 0.05, 0.2
USUAL_LOWEST_SPO2 = 80
MOST_TRIES = 6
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


def select(
    file: SignalFile, overrides: Overrides | None, *, defer_waves: bool = False
) -> Selection:
    """With `defer_waves`, large signals stay in an EDF, which must then stay open."""
    attempt = partial(_try_spare, file, defer_waves=defer_waves)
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
            selection.reasons[channel.index] = SPARE.format(candidate.role)

    favourites = [queue[0] for queue in queues.values() if queue]
    firsts = _try_first(file, favourites, defer_waves=defer_waves)
    best = {}
    while firsts:  # Popping lets go of a signal as soon as a better one is found.
        role = firsts[0].candidate.role
        if trial := _find_best(attempt, firsts.pop(0), queues[role][1:], selection):
            best[role] = trial
    flows = [best[role] for role in FLOW_ROLES if role in best]
    if last_resorts and all(flow.survival <= DEAD for flow in flows):
        trial = _find_best(attempt, attempt(last_resorts[0]), last_resorts[1:], selection)
        if trial and (trial.survival > DEAD or not flows):
            best["airflow"] = trial
    for role in ALL_ROLES:
        if role in best:
            _accept(selection, best[role], file)
    if "co2" in best:
        _report_spare_co2(selection, queues["co2"], best["co2"].candidate)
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


def _try_first(file: SignalFile, candidates: list[Candidate], *, defer_waves: bool) -> list[_Trial]:
    _check_rates(file, candidates)
    loaded = load_candidates(file, candidates, defer_waves=defer_waves)
    return [_to_trial(file, *pair) for pair in zip(candidates, loaded, strict=True)]


def _try_spare(file: SignalFile, candidate: Candidate, *, defer_waves: bool) -> _Trial:
    """A large signal is judged by a few stretches, so the file is read again only if it wins."""
    _check_rates(file, [candidate])
    if defer_waves and (deferred := defer(file, candidate)):
        return _to_trial(file, candidate, cast(Floats, deferred))
    return _try_first(file, [candidate], defer_waves=False)[0]


def _check_rates(file: SignalFile, candidates: list[Candidate]) -> None:
    for candidate in candidates:
        check_rate(candidate.rate, f"The channel {quote(candidate.label)} of {file.name}")


def _to_trial(file: SignalFile, candidate: Candidate, values: Floats) -> _Trial:
    role, channel = candidate.role, candidate.channels[0]
    signal = Signal(values, channel.rate, candidate.label, unit=channel.stated_unit)
    if role == "spo2" and channel.highest < READING_RANGES[role][0]:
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


def _find_best(
    attempt: Callable[[Candidate], _Trial],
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
        elif trial.survival > best.survival + (CLEARLY_BETTER if best.survival > DEAD else DEAD):
            better = quote(trial.candidate.label)
            _reject(selection, best.candidate, "worse", f"has less usable signal than {better}")
            best = trial
        if spare is None or (best and best.survival >= 1 - CLEARLY_BETTER):
            break
        trial = attempt(spare)
    return best


def _report_spare_co2(selection: Selection, candidates: list[Candidate], used: Candidate) -> None:
    """Two CO2 sensors measure in different ways, and may disagree about hypoventilation."""
    for spare in candidates:
        if spare != used and selection.reasons[spare.channels[0].index] == SPARE.format("co2"):
            reason = f"is a second source of CO2 beside {quote(used.label)}"
            _reject(selection, spare, "spare", reason)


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
    signal = trial.signal
    if role == "position":
        signal = name_codes(file, candidate.channels[0], signal)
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
    if role == "ecg" and candidate.rank == ELECTRODE:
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
