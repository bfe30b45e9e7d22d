"""Beat times as a signal like any other: each interval between two beats, held while it lasts."""

import math

import numpy as np

from hypnea.arrays import Floats, Integers
from hypnea.errors import InputError
from hypnea.messages import Message

INTERVALS_HZ = 16
MIN_INTERVAL_S, MAX_INTERVAL_S = 0.22, 2.5
# Times are rounded to this, so that their differences are exact in float32.
TICK_S = 2.0**-13


def find_unit_s(intervals: Floats) -> float | None:
    """Return 1 if these are a heart's intervals in seconds, 0.001 if in milliseconds, or None."""
    known = intervals[intervals > 0]
    usual = float(np.median(known)) if len(known) else math.nan
    return next((s for s in (1.0, 1e-3) if MIN_INTERVAL_S <= usual * s <= MAX_INTERVAL_S), None)


def to_beat_times(numbers: Floats, what: str) -> tuple[Floats, Message | None]:
    """Take times or intervals, in seconds or milliseconds. Also return a note of any guess."""
    numbers = numbers[np.isfinite(numbers)]
    steps = np.diff(numbers)
    if len(steps) and (unit_s := find_unit_s(steps)) and np.mean(steps > 0) > 0.9:
        check_order(numbers, what)
        note = Message("beats_in_milliseconds", "The beat times were read as milliseconds.")
        return numbers * unit_s, note if unit_s < 1 else None
    if len(steps) and (unit_s := find_unit_s(numbers)) and numbers.min() >= 0:
        unit = "milliseconds" if unit_s < 1 else "seconds"
        note = Message(
            "beats_are_intervals",
            f"The beats were read as intervals in {unit}, with no gaps between them.",
            unit=unit,
        )
        return np.append(0, np.cumsum(numbers * unit_s)), note
    raise InputError(
        f"{what} are neither the times of heartbeats nor the intervals between them: give each "
        "beat's seconds from the start, in order."
    )


def check_order(times: Floats, what: str) -> None:
    if len(back := np.flatnonzero(np.diff(times, prepend=0) < 0)):
        raise InputError(
            f"{what} go back in time, to {times[back[0]]:g}: give each beat's seconds from the "
            "start, in order."
        )


def round_times(times_s: Floats) -> Floats:
    return np.rint(times_s / TICK_S) * TICK_S


def hold_intervals(times_s: Floats, start: int = 0, stop: int | None = None) -> Floats:
    """Return milliseconds at `INTERVALS_HZ`, from sample `start`; NaN where beats are missing."""
    edges: Integers = np.ceil(times_s * INTERVALS_HZ).astype(np.int64)
    stop = max(1, int(edges[-1])) if stop is None else stop
    intervals_s = np.diff(times_s, prepend=np.nan, append=np.nan)
    intervals_s[intervals_s > MAX_INTERVAL_S] = np.nan
    counts = np.diff(np.concatenate([[start], edges.clip(start, stop), [stop]])).astype(int)
    return (1000 * intervals_s).astype(np.float32).repeat(counts)


def list_intervals(held: Floats, rate_hz: float) -> tuple[Floats, Floats]:
    """Return each interval of such a signal, in either unit, and when its middle is, in seconds."""
    starts = np.flatnonzero(np.diff(held, prepend=np.nan) != 0)
    lengths: Integers = np.diff(starts, append=len(held))
    intervals_s = held[starts].astype(float) * (find_unit_s(held[starts]) or np.nan)
    known = intervals_s > 0
    starts, lengths, intervals_s = starts[known], lengths[known], intervals_s[known]
    # Equal intervals in a row look like one that is held longer.
    beats = lengths / rate_hz / np.maximum(intervals_s, MIN_INTERVAL_S)
    is_smoothed = 2 * np.sum(lengths == 1) > len(lengths)
    beats = np.diff(np.rint(beats.cumsum()), prepend=0) if is_smoothed else np.rint(beats)
    counts: Integers = beats.astype(int)
    places = np.arange(counts.sum()) + 0.5 - (counts.cumsum() - counts).repeat(counts)
    runs = np.arange(len(counts)).repeat(counts)
    return intervals_s[runs], (starts[runs] - 0.5 + places * lengths[runs] / counts[runs]) / rate_hz


def recover_times(held: Floats, rate_hz: float) -> Floats:
    """Return beat times with the signal's intervals, each within an interval of its place."""
    times_s = [0.0]
    for interval_s, centre_s in zip(*list_intervals(held, rate_hz), strict=True):
        if centre_s - times_s[-1] > 1.5 * interval_s:
            times_s.append(centre_s - interval_s / 2)
        if times_s[-1] - centre_s < interval_s / 2:
            times_s.append(times_s[-1] + interval_s)
    return np.array(times_s)
