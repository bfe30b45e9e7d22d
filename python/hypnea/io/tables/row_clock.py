"""Put the rows of an oximeter's table on a steady clock."""

from dataclasses import dataclass, replace

import numpy as np

from hypnea.arrays import Floats, Integers
from hypnea.dsp.nights import BROKEN_NIGHT_MIN
from hypnea.errors import InputError
from hypnea.io.signal_file import describe_gaps
from hypnea.io.times import DAY_S, HOUR_S, Timeline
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


def lay_out(timeline: Timeline, lines: Integers, name: str, warnings: list[Message]) -> Grid:
    """`lines` are the rows' line numbers, for messages. Guesses are added to `warnings`."""
    rows = np.flatnonzero(np.isfinite(timeline.seconds))
    if np.sign(np.diff(timeline.seconds[rows])).sum() < 0:  # Newest first.
        rows = rows[::-1]
    times = timeline.seconds[rows]
    steps = np.diff(times)
    if not np.any(steps > 0):
        raise InputError(f"The time in {name} never advances: export a whole night, with times.")
    tick_s = float(np.median(steps[steps > 0]))
    if timeline.wall_clock:
        times = _undo_clock_jumps(times, tick_s, timeline.start is not None, warnings)
    if np.mean(steps == 0) > 0.4:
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
                f"line {lines[rows[back[0] + 1]]}: split the file there, or correct the times."
            )
        warnings.append(
            Message("table_rows_sorted", "The rows were out of order, and were sorted by time.")
        )
    order = np.argsort(times, kind="stable")
    times, skipped = _skip_days(times[order]) if timeline.start else (times[order], ())
    if skipped:
        days = sum(days for _, days in skipped)
        warnings.append(
            Message(
                "days_skipped",
                f"The recording has {days * DAY_S} s of gaps in whole days, left out.",
                days=days,
            )
        )
    return replace(_sample(times, rows[order], name, warnings), days_skipped=skipped)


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
    times: Floats, tick_s: float, is_dated: bool, warnings: list[Message]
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
        if is_whole and (hours == -1 or (hours == 1 and is_on_the_hour and 1 <= hour <= 3)):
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
        elif not is_dated and -DAY_S < steps[at] < -DAY_S / 2:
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
    places = places + np.repeat(np.where(opens, np.maximum(usual - counts, 0), 0), counts)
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
            f"{MOST_EMPTY_SAMPLES}: check its times, or split it into nights."
        )
    ticks = np.arange(round(times[-1] / step_s) + 1) * step_s
    after = np.clip(np.searchsorted(times, ticks), 1, len(times) - 1)
    nearest = after - (ticks - times[after - 1] <= times[after] - ticks)
    is_covered = (np.abs(times[nearest] - ticks) <= 0.501 * step_s) | (
        steps[after - 1] < 1.9 * step_s
    )
    if gap_s := np.sum(steps[steps >= step_s + SHORTEST_GAP_S] - step_s):
        warnings.append(describe_gaps(gap_s))
    return Grid(np.where(is_covered, rows[nearest], NO_ROW), 1 / step_s, first_s)
