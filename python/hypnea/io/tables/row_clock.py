"""Read the times of a table's rows, and put the rows on a steady clock."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime, time, timedelta

import numpy as np

from hypnea.arrays import Floats, Integers
from hypnea.dsp.nights import BROKEN_NIGHT_MIN
from hypnea.errors import InputError
from hypnea.io.signal_file import NoSignals, describe_gaps
from hypnea.io.tables.layouts import Table
from hypnea.io.text import fold_name, quote
from hypnea.io.times import DAY_S, HOUR_S, RowTimes, find_clock, parse_times, respell_numbers
from hypnea.messages import Message
from hypnea.recording import LONGEST_HOURS, check_duration, check_rate

CLOCK_CORRECTION_S = 60
SHORTEST_GAP_S = 10
MOST_EMPTY_SAMPLES = 1 << 20  # A week at 1 Hz fits.
MOST_SKIPPED_DAYS = 400
NO_ROW = -1


@dataclass(frozen=True, eq=False)
class Grid:
    """`rows` gives each sample's row, or NO_ROW. The first is at `first_s` on the timeline."""

    rows: Integers
    rate: float
    first_s: float
    days_skipped: tuple[tuple[float, int], ...] = ()


def read_clock(table: Table, name: str, warnings: list[Message]) -> tuple[RowTimes, Integers]:
    """Return the time and the line number of each row."""
    lines, stamps = read_stamps(table, name)
    column = table.clock_columns[-1]
    heading = f"{table.header[column]} ({table.units[column]})"
    timeline = parse_times(stamps, heading, table.date_order)
    unread = np.flatnonzero(np.isnan(timeline.seconds))
    if 2 * len(unread) >= len(lines):
        raise InputError(
            f"The time {quote(stamps[unread[0]])} at line {lines[unread[0]]} of {name} cannot be "
            "read: write times like 2025-03-06 22:20:56, or in seconds.",
            code="times_wrong",
        )
    if len(unread):
        line = lines[unread[0]]
        text = f"Rows with no readable time were left out: {len(unread)}, from line {line}."
        warnings.append(Message("table_rows_untimed", text, rows=len(unread), first_line=line))
    return timeline, lines


def read_stamps(table: Table, name: str) -> tuple[Integers, list[str]]:
    """Return each row's line number, and its date and time as one text."""
    lines, rows = [], []
    for line, cells in table.rows():
        lines.append(line)
        rows.append([cells[column] for column in table.clock_columns])
    if len(lines) < 2:
        raise NoSignals(f"{name} has a header but no night of readings: export it again.")
    headings = [fold_name(table.header[column]) for column in table.clock_columns]
    if len(headings) == 6:
        stamps = ["{}-{}-{} {}:{}:{}".format(*cells) for cells in rows]
    elif len(headings) == 3 and headings[0].startswith("hour"):
        stamps = [":".join(cells) for cells in rows]
    elif len(headings) == 2:
        stamps = _join_dates_and_times(*zip(*rows, strict=True))
    else:
        stamps = [" ".join(cells) for cells in rows]
    return np.array(lines), stamps


def _fill_down(cells: Sequence[str]) -> list[str]:
    """Give each empty cell the text of the last cell above it that has any."""
    filled, last = [], ""
    for cell in cells:
        if cell:
            last = cell
        filled.append(last)
    return filled


def _join_dates_and_times(dates: Sequence[str], times: Sequence[str]) -> list[str]:
    """A spreadsheet gives every date a time and every time a date, or shows both as numbers."""
    dates = _fill_down(dates)  # A date may be written only once.
    if not find_clock(times[0]):
        times = respell_numbers(times)
    first_date, first_time = find_clock(dates[0]), find_clock(times[0])
    if not first_time:  # The second column says AM or PM.
        return [f"{date} {time}" for date, time in zip(dates, times, strict=True)]
    if first_date:
        dates = [date[: clock.start()] if (clock := find_clock(date)) else date for date in dates]
    if first_time.start():
        times = [clock[0] if (clock := find_clock(time)) else time for time in times]
    return [f"{date} {time}" for date, time in zip(dates, times, strict=True)]


def find_start(
    timeline: RowTimes, first_s: float, stopwatch_s: float
) -> tuple[datetime | None, time | None]:
    """Return the start, or else the time of day. A clock under `stopwatch_s` tells neither."""
    if timeline.start and abs(first_s) < 1e10:
        return timeline.start + timedelta(seconds=first_s), None
    if timeline.wall_clock and first_s > stopwatch_s:
        return None, (datetime.min + timedelta(seconds=first_s % DAY_S)).time()
    return None, None


def order_rows(
    timeline: RowTimes, lines: Integers, name: str, warnings: list[Message], *, spread_ties: bool
) -> tuple[Integers, Floats]:
    """Return the timed rows in order, and their seconds on a clock that never jumps.

    `lines` are the rows' line numbers, for messages. Guesses are added to `warnings`.
    """
    rows = np.flatnonzero(np.isfinite(timeline.seconds))
    if np.sign(np.diff(timeline.seconds[rows])).sum() < 0:  # Newest first.
        rows = rows[::-1]
    times = timeline.seconds[rows]
    steps = np.diff(times)
    if not np.any(steps > 0):
        raise InputError(
            f"The time in {name} never advances: export a whole night, with times.",
            code="times_wrong",
        )
    tick_s = float(np.median(steps[steps > 0]))
    if timeline.wall_clock:
        times = _undo_clock_jumps(times, tick_s, timeline, warnings)
    if spread_ties and np.mean(steps == 0) > 0.4:
        times = _spread_within_ticks(times, tick_s)
        warnings.append(
            Message(
                "table_coarse_times",
                f"Times are given only to {tick_s:g} s, so the rows that share one were spaced "
                "evenly.",
                step_s=tick_s,
            )
        )
    if len(back := np.flatnonzero(np.diff(times) < -CLOCK_CORRECTION_S)):
        # Parts that were pasted in the wrong order fit together again. Overlapping ones do not.
        if np.sum(np.diff(np.sort(times)) < tick_s / 2) > CLOCK_CORRECTION_S / tick_s:
            raise InputError(
                f"The time in {name} goes back by {times[back[0]] - times[back[0] + 1]:.0f} s at "
                f"line {lines[rows[back[0] + 1]]}: split the file there, or correct the times.",
                code="times_wrong",
            )
        warnings.append(
            Message("table_rows_sorted", "The rows were out of order, and were sorted by time.")
        )
    order = np.argsort(times, kind="stable")
    return rows[order], times[order]


def lay_out(timeline: RowTimes, lines: Integers, name: str, warnings: list[Message]) -> Grid:
    rows, times = order_rows(timeline, lines, name, warnings, spread_ties=True)
    times, skipped = _skip_days(times) if timeline.start else (times, ())
    if skipped:
        days = sum(days for _, days in skipped)
        warnings.append(
            Message(
                "days_skipped",
                f"The recording has {days * DAY_S} s of gaps in whole days, left out.",
                days=days,
            )
        )
    return replace(_sample(times, rows, name, warnings), days_skipped=skipped)


def _skip_days(times: Floats) -> tuple[Floats, tuple[tuple[float, int], ...]]:
    """An oximeter's memory can hold nights that are weeks apart. This keeps their times of day."""
    if not HOUR_S * LONGEST_HOURS < times[-1] - times[0] < MOST_SKIPPED_DAYS * DAY_S:
        return times, ()
    days = np.maximum((np.diff(times, prepend=times[0]) - 60 * BROKEN_NIGHT_MIN - 120) // DAY_S, 0)
    times = times - DAY_S * np.cumsum(days)
    return times, tuple(
        (float(times[at - 1] - times[0]) + HOUR_S, int(days[at])) for at in np.flatnonzero(days)
    )


def _undo_clock_jumps(
    times: Floats, tick_s: float, timeline: RowTimes, warnings: list[Message]
) -> Floats:
    """Take out midnight, the turn of a 12-hour clock, and daylight saving."""
    steps = np.diff(times)
    slack_s = 2 * tick_s + 2
    jumps = np.zeros(len(steps))
    for at in np.flatnonzero(np.abs(steps) > HOUR_S / 2):
        hours = round(steps[at] / HOUR_S)
        is_whole = abs(steps[at] - hours * HOUR_S) <= slack_s
        hour, past_s = divmod((times[at] + slack_s) % DAY_S, HOUR_S)
        is_on_the_hour = is_whole and past_s <= 2 * slack_s
        is_change = hours == -1 or (hours == 1 and is_on_the_hour and 1 <= hour <= 3)
        if is_whole and is_change and not timeline.has_zone:
            jumps[at] = hours * HOUR_S
            way = "back" if hours < 0 else "forward"
            warnings.append(
                Message(
                    "daylight_saving",
                    f"The clock goes {way} an hour, which was taken for daylight saving.",
                    hours=hours,
                )
            )
        elif is_on_the_hour and hours in (-24, -12, 24) and hour in (0, 1, 12, 13):
            jumps[at] = hours * HOUR_S
        elif timeline.start is None and -DAY_S < steps[at] < -DAY_S / 2:
            jumps[at] = -DAY_S
    return times - np.concatenate([[0], np.cumsum(jumps)])


def _spread_within_ticks(times: Floats, tick_s: float) -> Floats:
    """A spreadsheet drops the seconds, but the number of rows in a minute still gives the step."""
    starts = np.flatnonzero(np.diff(times, prepend=-np.inf))
    counts = np.diff(starts, append=len(times))
    usual = np.median(counts[1:-1]) if len(counts) > 2 else counts.max()
    places = np.arange(len(times)) - np.repeat(starts, counts)
    # Rows that open the night, or follow a gap, belong at the end of their minute.
    opens = np.diff(times[starts], prepend=-np.inf) > 1.5 * tick_s
    missing = np.maximum(usual - counts, 0)
    places = places + np.repeat(np.where(opens, missing, 0), counts)
    return times + tick_s * places / np.repeat(np.maximum(counts, usual), counts)


def _sample(times: Floats, rows: Integers, name: str, warnings: list[Message]) -> Grid:
    first_s, times = float(times[0]), times - times[0]
    check_duration(times[-1], name)
    steps = np.diff(times)
    step_s = (
        round(float(np.quantile(steps[steps > 0], 0.5, method="lower")), 6) if steps.any() else 0
    )
    check_rate(1 / max(step_s, 1e-9), name)
    if abs(step_s - round(step_s)) < 0.05 * step_s:  # Times with milliseconds jitter.
        step_s = round(step_s)
    if (empty := times[-1] / step_s - len(times)) > MOST_EMPTY_SAMPLES:
        raise InputError(
            f"{name} has gaps of {empty:.3g} steps of {step_s:g} s, over the limit of "
            f"{MOST_EMPTY_SAMPLES}: check its times, or split it into nights.",
            code="over_limit",
        )
    ticks = np.arange(round(times[-1] / step_s) + 1) * step_s
    after = np.clip(np.searchsorted(times, ticks), 1, len(times) - 1)
    before = after - 1
    nearest = np.where(ticks - times[before] <= times[after] - ticks, before, after)
    is_near_a_row = np.abs(times[nearest] - ticks) <= 0.501 * step_s
    is_between_neighbours = steps[before] < 1.9 * step_s
    is_covered = is_near_a_row | is_between_neighbours
    if gap_s := np.sum(steps[steps >= step_s + SHORTEST_GAP_S] - step_s):
        warnings.append(describe_gaps(gap_s))
    return Grid(np.where(is_covered, rows[nearest], NO_ROW), 1 / step_s, first_s)
