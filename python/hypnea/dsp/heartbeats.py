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
# Whole numbers that are closer than this could also count an ECG's samples: at 500 Hz, this step
# is 45 beats a minute.
LEAST_SURE_STEP_MS = 667
# How alike one change is to the next, and how many are zero. Among the intervals of 134 real people
# these reached 0.35 and 0.41. In 26 real pulse waves at 25 Hz or more, the first was at least 0.53.
MOST_SMOOTHNESS, MOST_REPEATS = 0.45, 0.5
BEATS_A_CHECK = 10  # A phone stamps beats in batches.
MOST_PACE_ERROR = 0.1  # Intervals in 1/1024 s that are headed ms are out by a quarter of this.


def find_unit_s(intervals: Floats) -> float | None:
    """Return 1 if these are a heart's intervals in seconds, 0.001 if in milliseconds, or None."""
    known = intervals[intervals > 0]
    usual = float(np.median(known)) if len(known) else math.nan
    return next((s for s in (1.0, 1e-3) if MIN_INTERVAL_S <= usual * s <= MAX_INTERVAL_S), None)


def look_like_times(numbers: Floats) -> bool:
    """Times nearly always rise, and intervals do not."""
    steps = np.diff(numbers[np.isfinite(numbers)])
    return len(steps) > 0 and bool(np.mean(steps > 0) > 0.9)


def look_like_intervals(numbers: Floats) -> bool:
    """Tell a heart's intervals from the samples of a wave, or from a reading that is often held."""
    steps = np.diff(numbers)
    if find_unit_s(numbers) is None or numbers.min() < 0 or len(np.unique(numbers)) <= 3:
        return False
    smoothness = np.sum(steps[1:] * steps[:-1]) / np.sum(steps**2)
    return bool(smoothness < MOST_SMOOTHNESS and np.mean(steps == 0) < MOST_REPEATS)


def to_beat_times(
    numbers: Floats, what: str, stated_unit_s: float | None, remedy: str
) -> tuple[Floats, Message | None]:
    """Take times or intervals. Also return a note of any guess. `remedy` says how to avoid one."""
    numbers = numbers[np.isfinite(numbers)]
    steps = np.diff(numbers)
    are_times = look_like_times(numbers)
    intervals = steps if are_times else numbers
    unit_s = stated_unit_s or find_unit_s(intervals)
    fits = unit_s is not None and find_unit_s(intervals * unit_s) == 1
    if unit_s is None or not fits or not len(steps) or not (are_times or numbers.min() >= 0):
        how = " in the unit that is stated" if stated_unit_s else ""
        raise InputError(
            f"{what} are neither the times of heartbeats nor the intervals between them{how}: "
            f"{remedy}.",
            code="ambiguous_input",
            argument="units",
        )
    if not are_times:
        unit = "milliseconds" if unit_s < 1 else "seconds"
        text = f"The beats were read as intervals in {unit}, with no gaps between them."
        return np.append(0, np.cumsum(numbers * unit_s)), Message(
            "beats_are_intervals", text, unit=unit
        )
    check_order(numbers, what)
    if stated_unit_s or unit_s == 1:
        return numbers * unit_s, None
    if np.median(steps) < LEAST_SURE_STEP_MS and np.all(numbers == numbers.round()):
        raise InputError(
            f"{what} could be milliseconds or sample numbers: {remedy}.",
            code="ambiguous_input",
            argument="units",
        )
    note = Message("beats_in_milliseconds", "The beat times were read as milliseconds.")
    return numbers * unit_s, note


def follow_stamps(intervals_s: Floats, stamps_s: Floats) -> Floats | None:
    """Return the beats' times on the clock that stamped the end of each interval.

    The intervals give the fine timing. The stamps, which can be late, give the pace and show where
    beats were lost. Returns None if the rows come at a pace of their own, and not one a beat.
    """
    pace = _measure_pace(intervals_s, stamps_s)
    if pace is None:
        return None
    intervals_s = intervals_s * pace
    sums_s = np.cumsum(intervals_s)
    lags_s = stamps_s - sums_s
    # A stamp is never early, so a loss is a lag that no later row undoes.
    lasting_s = np.minimum.accumulate(lags_s[::-1])[::-1]
    least_loss_s = np.median(intervals_s) / 2 + np.quantile(lags_s - lasting_s, 0.9)
    shift_s = lags_s[: 3 * BEATS_A_CHECK].min()
    shifts_s = np.full(len(sums_s), shift_s)
    follows_loss = np.arange(len(sums_s)) == 0
    for row in np.flatnonzero(np.diff(lasting_s) > 0) + 1:
        if lasting_s[row] - shift_s > least_loss_s:
            shift_s = shifts_s[row] = lasting_s[row]
            follows_loss[row] = True
    ends_s = sums_s + np.maximum.accumulate(shifts_s)
    # The row after a loss also tells when the beat before it was.
    return np.sort(np.append(ends_s, (ends_s - intervals_s)[follows_loss]))


def _measure_pace(intervals_s: Floats, stamps_s: Floats) -> float | None:
    """Return the seconds on the clock for each second of intervals, where no beat was lost."""
    if len(np.unique(np.diff(stamps_s).round(3))) < 2:
        return None
    for beats in (1, BEATS_A_CHECK):
        stamped_s, summed_s = np.diff(stamps_s[::beats]), np.diff(np.cumsum(intervals_s)[::beats])
        rough_pace = np.median(stamped_s / summed_s) if len(summed_s) else 0.0
        if abs(rough_pace - 1) <= MOST_PACE_ERROR:
            break
    else:
        return None
    # A loss only adds time, so the stretches that fall short show how much the stamps jitter.
    excess_s = stamped_s - summed_s
    jitter_s = max(0.0, -np.quantile(excess_s, 0.02))
    is_whole = excess_s < jitter_s + np.median(intervals_s) / 2
    drift_s = np.sum(excess_s[is_whole])
    return 1.0 if abs(drift_s) <= 2 * jitter_s else 1 + drift_s / summed_s[is_whole].sum()


def check_order(times: Floats, what: str) -> None:
    if len(back := np.flatnonzero(np.diff(times, prepend=0) < 0)):
        raise InputError(
            f"{what} go back in time, to {times[back[0]]:g}: give each beat's seconds from the "
            "start, in order.",
            code="times_wrong",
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


def list_intervals(
    held: Floats, rate_hz: float, unit_s: float | None = None
) -> tuple[Floats, Floats]:
    """Return each interval of such a signal and when its middle is, in seconds."""
    starts = np.flatnonzero(np.diff(held, prepend=np.nan) != 0)
    lengths: Integers = np.diff(starts, append=len(held))
    intervals_s = held[starts].astype(float) * (unit_s or find_unit_s(held[starts]) or np.nan)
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
