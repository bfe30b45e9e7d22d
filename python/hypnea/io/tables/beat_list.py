"""Read a list of heartbeats: a row for each, with its time, its interval or both."""

from datetime import datetime, timedelta
from itertools import islice

import numpy as np

from hypnea.arrays import Floats
from hypnea.dsp.heartbeats import (
    INTERVALS_HZ,
    MAX_INTERVAL_S,
    find_unit_s,
    hold_intervals,
    round_times,
    to_beat_times,
)
from hypnea.errors import InputError
from hypnea.io.channels.candidates import Channel
from hypnea.io.channels.labels import interpret
from hypnea.io.signal_file import DecodedFile
from hypnea.io.tables.layouts import BEAT_TIMES, Table
from hypnea.io.tables.oximeter import SURVEYED_ROWS
from hypnea.io.text import fold_name, parse_number
from hypnea.io.times import DAY_S, Timeline, parse_times
from hypnea.messages import Message
from hypnea.recording import check_duration

ROWS_A_CHECK = 10  # A phone stamps beats in batches.


def open_beat_list(name: str, warnings: list[Message], table: Table) -> DecodedFile | None:
    """Return None for any other table, such as one that samples the intervals on a clock."""
    first_rows = [cells for _, cells in islice(table.rows(), SURVEYED_ROWS)]
    if (at := _find_beats_column(table, first_rows)) is None:
        return None
    rows = [cells for _, cells in table.rows()]
    numbers = np.array([parse_number(cells[at]) for cells in rows])
    numbers[~(np.abs(numbers) < 1e15)] = np.nan
    clock = None
    if (columns := table.clock_columns) and at not in columns:
        stamps = [" ".join(cells[column] for column in columns) for cells in rows]
        clock = parse_times(stamps, table.header[columns[-1]], table.date_order)
    if clock and (unit_s := find_unit_s(numbers)):
        if (placed := _follow_clock(numbers * unit_s, clock.seconds)) is None:
            return None
        times_s, first_s = placed
    else:
        if unread := int(np.isnan(numbers).sum()):
            warnings.append(
                Message(
                    "table_rows_not_numbers",
                    f"Rows that hold no number were left out: {unread}.",
                    rows=unread,
                )
            )
        times_s, note = to_beat_times(numbers, f"The numbers in {name}")
        warnings += filter(None, [note])
        clock, first_s = None, 0.0
    check_duration(times_s[-1], name)
    channel = Channel(0, "RR intervals", INTERVALS_HZ, "ms")
    held = hold_intervals(round_times(times_s))
    file = DecodedFile(name, "heartbeats", warnings, (channel,), [held], None)
    if clock:
        _set_start(file, clock, first_s)
    return file


def _find_beats_column(table: Table, rows: list[list[str]]) -> int | None:
    meanings = [interpret(cell, "", "", is_shared=False) for cell in table.header]
    roles = [meaning and meaning.role for meaning in meanings]
    if not set(roles) <= {None, "beats", "pulse"}:
        return None
    if "beats" in roles:
        return roles.index("beats")
    names = [fold_name(cell) for cell in table.header]
    for at in reversed(range(len(names))):
        numbers = np.clip([parse_number(cells[at]) for cells in rows], -1e15, 1e15)
        is_bare = not any(names) and len(names) <= 2
        is_intervals = find_unit_s(numbers) and (is_bare or names[at] == "rr")
        # A clock ticks evenly, and a heart does not.
        is_times = find_unit_s(steps := np.diff(numbers)) and len(np.unique(steps.round(3))) > 3
        if is_intervals or (is_times and (len(names) == 1 or BEAT_TIMES.fullmatch(names[at]))):
            return at
    return None


def _follow_clock(intervals_s: Floats, stamps_s: Floats) -> tuple[Floats, float] | None:
    """The intervals time the beats, and the stamps show where some were lost.

    Return the beats' times from the first, and the first's on the clock. None if they disagree.
    """
    known = (intervals_s > 0) & np.isfinite(stamps_s)
    sums_s, stamps_s = np.cumsum(intervals_s[known]), stamps_s[known]
    if len(sums_s) < 2:
        return None
    ticks = np.unique(np.diff(stamps_s).round(3))
    paces = np.diff(stamps_s[::ROWS_A_CHECK]) / np.diff(sums_s[::ROWS_A_CHECK])
    if len(ticks) == 1 or (len(paces) and abs(np.median(paces) - 1) > 0.1):
        return None
    # A stamp can be late but never early, so a gap is a lag that no later row undoes.
    lags_s = np.minimum.accumulate((stamps_s - sums_s)[::-1])[::-1]
    if lags_s[0] < stamps_s[0] - sums_s[0] - 3600:
        raise InputError("The times of the beats go back by over an hour: check the file's clock.")
    jumps_s = np.diff(lags_s, prepend=lags_s[0])
    return np.append(0, sums_s + np.cumsum(jumps_s * (jumps_s > MAX_INTERVAL_S))), float(lags_s[0])


def _set_start(file: DecodedFile, clock: Timeline, first_s: float) -> None:
    first_s = round(first_s, 3)
    if clock.start and abs(first_s) < 1e10:
        file.start = clock.start + timedelta(seconds=first_s)
    elif clock.wall_clock and first_s > MAX_INTERVAL_S:  # A stopwatch starts at zero.
        file.time_of_day = (datetime.min + timedelta(seconds=first_s % DAY_S)).time()
