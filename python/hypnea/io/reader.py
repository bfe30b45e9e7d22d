"""From files of any known kind to a `Recording`."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from hypnea.dsp.deferred import Deferred
from hypnea.errors import InputError
from hypnea.io.channels.candidates import (
    SLOWEST_HZ,
    Channel,
    Overrides,
    check_overrides,
    has_channel,
    list_labels,
)
from hypnea.io.channels.selection import Selection, select
from hypnea.io.channels.unlabelled import Hint, word_hints
from hypnea.io.content import FileSource
from hypnea.io.opening import open_signals
from hypnea.io.signal_file import NoSignals, SeveralFiles, SignalFile
from hypnea.io.text import quote
from hypnea.messages import Message
from hypnea.recording import Recording, describe_daytime, survey, to_hertz

Source = FileSource | Recording | Sequence[FileSource | Recording]


@dataclass(frozen=True, eq=False)
class Inventory:
    """A file's channels, with the role that each fills or the reason it has none, by index.

    `problem` says why the recording, which may then have no signals, cannot be scored.
    """

    format: str
    channels: tuple[Channel, ...]
    roles: dict[int, str]
    reasons: dict[int, str]
    recording: Recording
    problem: str | None
    hints: Sequence[Hint] = ()
    makeshifts: frozenset[str] = frozenset()


def read(
    source: Source, *, channels: Overrides | None = None, rate: float | None = None
) -> Recording:
    """Read a recording from a path, bytes or a binary file, or from a list of one night's files.

    The content tells the format: EDF, BDF, WFDB, an oximeter's own file, or a table.
    `channels` maps a role to a label, to an index from 0, or to a difference such as "ECG1-ECG3".
    `rate` is the hertz of a table that has no times. A Recording is returned as it is.
    """
    return _read(source, channels, rate, None)


@contextmanager
def open_recording(
    source: Source, *, channels: Overrides | None = None, rate: float | None = None
) -> Iterator[Recording]:
    """Like `read`, but an EDF's large signals stay in the file, and work only in the block."""
    with ExitStack() as opening:
        recording = _read(source, channels, rate, opening)
        files = opening.pop_all()
    with closing(files):  # What goes wrong in the caller's block is not the file's fault.
        yield recording


def _read(
    source: Source, channels: Overrides | None, rate: float | None, kept_open: ExitStack | None
) -> Recording:
    check_overrides(channels)
    if isinstance(source, list | tuple) and len(source) == 1:
        source = source[0]
    if isinstance(source, Recording):
        if channels or rate is not None:
            raise InputError(
                "A Recording already has its roles and rates: leave `channels` and `rate` out."
            )
        if not source.signals:
            raise InputError("The Recording has no signals: build it with Recording.from_arrays.")
        return source
    if isinstance(source, list | tuple):
        recording = _read_several(source, channels or {}, rate)
    else:
        try:
            file = cast(FileSource, source)
            inventory = _take_inventory(file, channels, rate, kept_open)
        except SeveralFiles as archive:
            return _read(archive.members, channels, rate, None)
        if inventory.problem:
            raise InputError(inventory.problem, code="no_usable_signal")
        recording = _add_hints(inventory.recording, inventory.hints)
    return replace(recording, warnings=(*recording.warnings, *describe_daytime(recording)))


def take_inventory(
    source: FileSource, *, channels: Overrides | None = None, rate: float | None = None
) -> Inventory:
    """Read one file like `read`, and account for every channel."""
    check_overrides(channels)
    inventory = _take_inventory(source, channels, rate)
    return replace(inventory, recording=_add_hints(inventory.recording, inventory.hints))


def _take_inventory(
    source: FileSource,
    channels: Overrides | None,
    rate: float | None,
    kept_open: ExitStack | None = None,
    *,
    is_alone: bool = True,
) -> Inventory:
    if rate is not None:
        rate = to_hertz(rate, "the table", "pass rate=0.5 for one row every 2 s")
    with ExitStack() as stack:
        file = (kept_open or stack).enter_context(open_signals(source, rate, channels))
        if channels and not is_alone:  # The others may be in another file.
            channels = _keep_present(channels, file.channels)
        chosen = select(file, channels, defer_waves=kept_open is not None)
        rates = [getattr(file, "counted_hz", None) or one.rate for one in chosen.signals.values()]
        if rate and any(abs(own / rate - 1) > 0.01 for own in rates):
            file.warnings.append(
                Message(
                    "rate_not_used",
                    f"The file has its own clock, so the rate {rate:g} Hz is unused.",
                    rate_hz=rate,
                )
            )
        warnings = tuple(dict.fromkeys(file.warnings + chosen.warnings))
        clock = None if file.start else file.time_of_day
        skipped = getattr(file, "days_skipped", ())
        recording = Recording(chosen.signals, file.start, warnings, clock, skipped)
    reasons = {
        channel.index: chosen.reasons.get(channel.index, channel.fault or "has no known label")
        for channel in file.channels
        if channel.index not in chosen.roles
    }
    problem = _find_problem(file, recording, chosen, is_alone=is_alone)
    return Inventory(
        format=file.format,
        channels=file.channels,
        roles=chosen.roles,
        reasons=reasons,
        recording=recording,
        problem=problem,
        hints=chosen.hints,
        makeshifts=frozenset(chosen.makeshifts),
    )


def _keep_present(named: Overrides, channels: Sequence[Channel]) -> Overrides:
    return {role: wanted for role, wanted in named.items() if has_channel(wanted, channels)}


def _read_several(
    sources: Sequence[FileSource | Recording], channels: Overrides, rate: float | None
) -> Recording:
    """Warnings call a file by its place in the list, since its name may be the child's."""
    from hypnea.io.joining import Part, join

    if not sources:
        raise InputError("The list of files is empty: give the files of one night.")
    parts: list[Part] = []
    notes: list[Message] = []
    hints: list[Hint] = []
    problems: list[str] = []
    unfound = dict(channels)

    sources = list(sources)  # An archive's files are added as it is reached.
    for number, source in enumerate(sources, 1):
        if isinstance(source, Recording):
            parts.append(Part(number, read(source), frozenset(), frozenset()))
            continue
        try:
            inventory = _take_inventory(source, channels, rate, is_alone=False)
        except SeveralFiles as archive:
            sources += archive.members
            continue
        except NoSignals as error:
            problems.append(str(error))
        else:
            hints += inventory.hints
            named = frozenset(_keep_present(channels, inventory.channels))
            unfound = {role: wanted for role, wanted in unfound.items() if role not in named}
            if not inventory.problem:
                parts.append(Part(number, inventory.recording, named, inventory.makeshifts))
                continue
            problems.append(inventory.problem)
        notes.append(
            Message(
                "file_not_used",
                f"File {number} of {len(sources)} has no usable signal, and was left out.",
                file=number,
                files=len(sources),
            )
        )
    if unfound:
        role, wanted = next(iter(unfound.items()))
        raise InputError(
            f"None of the files has a channel {wanted!r} for {role}: check its label.",
            code="ambiguous_input",
            argument="channels",
        )
    if not parts:
        raise InputError(
            f"None of the {len(sources)} files has a usable signal. {problems[0]}",
            code="no_usable_signal",
        )
    return _add_hints(join(parts, notes), hints)


def _add_hints(recording: Recording, hints: Sequence[Hint]) -> Recording:
    notes = (*recording.warnings, *word_hints(hints, recording.signals))
    return replace(recording, warnings=tuple(dict.fromkeys(notes)))


def _find_problem(
    file: SignalFile, recording: Recording, chosen: Selection, *, is_alone: bool
) -> str | None:
    """Position and snoring make no night by themselves, but may be one file of several."""
    ignored = ("position", "snore") if is_alone else ()
    signals = [signal for role, signal in recording.signals.items() if role not in ignored]
    for signal in signals:
        if isinstance(signal.values, Deferred):  # Only a file with no gaps has these.
            return None
        if np.isfinite(survey(signal.values)).any() or np.isfinite(signal.values).any():
            return None
    found = list_labels(file.channels)
    rate = max((channel.rate for channel in file.channels), default=0)
    if 0 < rate < SLOWEST_HZ["spo2"]:
        text = (
            f"{file.name} has one reading every {1 / rate:.3g} s, and is sampled too slowly to "
            "show the dips of apnea: record one every 4 s or faster."
        )
        if file.format == "CSV" and recording.start_time is None:
            text += " If its times are not seconds, give their unit, as in 'Time (ms)'."
        return text
    if impossible := [note for note in chosen.warnings if note.code == "spo2_impossible"]:
        return f"{file.name} has no usable signal. {impossible[0]}"
    if signals:
        labels = " and ".join(quote(signal.label) for signal in signals)
        return (
            f"{file.name} has no usable signal, only probe-off codes or impossible values in "
            f"{labels} (its channels are {found}): check that the oximeter was connected and worn."
        )
    causes = [f"{quote(file.channels[at].name)} {why}" for at, why in chosen.reasons.items()]
    cause = f", as {' and '.join(causes[:3])}" if causes else ""
    refusal = (
        f"{file.name} has no usable SpO2, pulse, breathing or ECG channel among {found}{cause}: "
        'if one is there under another label, name it, as in channels={"spo2": "DC01"} '
        "or --channel spo2=DC01."
    )
    return " ".join([refusal, *word_hints(chosen.hints, ())])
