"""What one file says, before its names are understood; and the times that it says it in."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import NamedTuple

import numpy as np

from hypnea.errors import InputError
from hypnea.io.scorings.names import KINDS, STAGES, SUSPECT, UNSURE, understand
from hypnea.io.text import is_blank, parse_number, quote
from hypnea.io.times import DAY_S, HOUR_S, parse_clock
from hypnea.messages import Message

MOST_MARKS = 200_000


class Mark(NamedTuple):
    """One annotation, in seconds. `group` is "stage" or "other" if the file says that it is one."""

    onset: float
    duration: float
    name: str
    confidence: float = 1.0
    group: str = ""


@dataclass(frozen=True)
class Sheet:
    """Onsets count from `origin`, or from the time of day `clock_s`, or else from the recording's.

    `is_guessed` says that `clock_s` is only the first row's. `has_events` says whether breathing
    was scored, or is None if the marks must show it. `codes` are the meanings that its format
    gives to names, and `notes` its warnings. `reviewed`, `ahi` and `age_years` are stated by
    hypnea's own files.
    """

    name: str
    marks: Sequence[Mark]
    has_events: bool | None = None
    origin: datetime | None = None
    clock_s: float | None = None
    is_guessed: bool = False
    reviewed: bool | None = None
    ahi: float | None = None
    age_years: float | None = None
    codes: Mapping[str, str] = field(default_factory=dict)
    notes: Sequence[Message] = ()
    is_edf: bool = False


@dataclass(frozen=True)
class Extent:
    """What is known of the recording. A `start` in the year 1 is only a time of day."""

    start: datetime | None
    duration_s: float | None

    @property
    def clock_s(self) -> float | None:
        return parse_clock(self.start.time().isoformat()) if self.start else None

    def measure_lag(self, clock_s: float) -> float:
        """Return how long after the start a time of day is, within half a day either way."""
        zero_s = clock_s if self.clock_s is None else self.clock_s
        return (clock_s - zero_s + DAY_S / 2) % DAY_S - DAY_S / 2


def to_mark(
    name: str,
    onset_s: float,
    duration: str | float,
    onset: str,
    where: str,
    *,
    stop: str = "",
    group: str = "",
) -> Mark:
    """`onset` is the text that `onset_s` was read from, and `stop` any that gave the duration."""
    duration_s = duration
    if isinstance(duration_s, str):
        duration_s = 0.0 if is_blank(duration_s) else parse_number(duration_s)
    if not math.isnan(onset_s) and duration_s >= 0:
        return Mark(onset_s, duration_s, name, group=group)
    # A note may be as odd as it likes, but dropping an event would change the AHI.
    meaning = SUSPECT if group == "stage" and name.isdigit() else understand(name)
    if meaning not in (*KINDS, UNSURE) and not (
        meaning in (*STAGES, SUSPECT) and (onset or duration)
    ):
        return Mark(math.nan, 0.0, name)
    fault = f"The duration {quote(str(duration))} at {where} is not a length in seconds"
    if math.isnan(onset_s):
        fault = f"The start {quote(onset)} at {where} is not a time"
    elif stop or (isinstance(duration, float) and math.isnan(duration)):
        fault = f"The end {quote(stop or onset)} at {where} is not a time after its start"
    raise InputError(f"{fault}: correct it.", code="file_damaged")


def find_first(clocks_s: Sequence[float]) -> float:
    """Return the earliest of a night's times of day, which is the one after the longest gap."""
    known = [clock_s for clock_s in clocks_s if not math.isnan(clock_s)]
    ordered = np.unique(known or [0.0])
    gaps = np.diff(ordered, prepend=ordered[-1] - DAY_S)
    return float(ordered[gaps.argmax()]) if gaps.max() > HOUR_S else known[0]


def count_from(first_s: float, clocks_s: Sequence[float]) -> list[float]:
    """Return the seconds from `first_s` to each time of day, across midnights."""
    seconds = (np.array(clocks_s, dtype=float) - first_s) % DAY_S
    known = ~np.isnan(seconds)
    if seconds[known].max(initial=0) > DAY_S - HOUR_S:  # A whole day or more: follow the rows.
        seconds[known] = np.unwrap(np.append(0, seconds[known]), period=DAY_S)[1:]
    return [float(value) for value in seconds.round(6)]


def line_up(sheets: Sequence[Sheet], recording: Extent) -> list[Mark]:
    """Return every mark, in seconds from the recording's start."""
    zero_s = find_first([sheet.clock_s for sheet in sheets if sheet.clock_s is not None])
    zero_s = zero_s if recording.clock_s is None else recording.clock_s
    marks, start = [], recording.start
    for sheet in sheets:
        if len(sheet.marks) > MOST_MARKS:
            raise InputError(
                f"{sheet.name} is over the limit of {MOST_MARKS:,} annotations: export only its "
                "stages and respiratory events.",
                code="over_limit",
            )
        lag_s = 0.0
        if sheet.clock_s is not None:
            lag_s = (sheet.clock_s - zero_s) % DAY_S
            length_s = max((m.onset + m.duration for m in sheet.marks if m.onset >= 0), default=0)
            if DAY_S - lag_s < min(length_s, 8 * HOUR_S):  # It began before the recording did.
                lag_s -= DAY_S
        elif start and sheet.origin:
            lag_s = (sheet.origin - start.replace(tzinfo=None)).total_seconds()
            if start.year == 1:
                lag_s = recording.measure_lag(parse_clock(sheet.origin.time().isoformat()))
            if not 1 <= abs(lag_s) < 12 * HOUR_S:  # Any more, and one of the dates is a dummy.
                lag_s = 0.0
        for mark in sheet.marks:
            marks.append(mark._replace(onset=round(mark.onset + lag_s, 6)) if lag_s else mark)
    return marks
