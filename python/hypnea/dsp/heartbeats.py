"""Beat times as a signal like any other: each interval between two beats, held while it lasts."""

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
# How alike one change is to the next, and how many are zero. In the 134 `train` and `val` lists of
# intervals, these reached 0.27 and 0.33; in stretches of 3000 beats, both reached 0.41. In 26 real
# pulse waves at 25 Hz or more, the first was at least 0.53.
MOST_SMOOTHNESS, MOST_REPEATS = 0.45, 0.5
# Noise or a low rate hides a wave's smoothness, but it still repeats itself, and swings widely. Of
# 2365 stretches of `train` and `val` intervals, 28 had such a rhythm. Of pulse waves, 9 in 10 did.
WAVE_RHYTHM = 0.8
# The standard deviation over the mean. The 26 pulse waves had 0.14 or more. Of those 28 stretches,
# 11 pass this too, and such a list is refused until it has a heading.
WAVE_SWING = 0.13
RHYTHM_WINDOW = 1000
FEWEST_DIFFERENT_INTERVALS = 4
LEAST_RISING_SHARE = 0.9  # Of the steps between times, which may have a few faults.
BEATS_A_CHECK = 10  # A phone stamps beats in batches.
OPENING_BEATS = 3 * BEATS_A_CHECK
MOST_PACE_ERROR = 0.1  # Intervals in 1/1024 s that are headed ms are out by a quarter of this.
LATENESS_QUANTILE, JITTER_QUANTILE = 0.9, 0.02
IN_MILLISECONDS = Message("beats_in_milliseconds", "The beat times were read as milliseconds.")


def find_unit_s(intervals: Floats) -> float | None:
    """Return 1 if these are a heart's intervals in seconds, 0.001 if in milliseconds, or None."""
    known = intervals[intervals > 0]
    if not len(known):
        return None
    usual = float(np.median(known))
    for unit_s in (1.0, 1e-3):
        if MIN_INTERVAL_S <= usual * unit_s <= MAX_INTERVAL_S:
            return unit_s
    return None


def fit_a_heart(intervals_s: Floats) -> bool:
    return find_unit_s(intervals_s) == 1


def look_like_times(numbers: Floats) -> bool:
    """Times nearly always rise, and intervals do not."""
    steps = np.diff(numbers[np.isfinite(numbers)])
    return len(steps) > 0 and bool(np.mean(steps > 0) > LEAST_RISING_SHARE)


def look_like_intervals(numbers: Floats) -> bool:
    """Tell a heart's intervals from the samples of a wave, or from a reading that is often held."""
    if find_unit_s(numbers) is None or numbers.min() < 0:
        return False
    if len(np.unique(numbers)) < FEWEST_DIFFERENT_INTERVALS:
        return False
    steps = np.diff(numbers)
    smoothness = np.sum(steps[1:] * steps[:-1]) / np.sum(steps**2)
    if smoothness >= MOST_SMOOTHNESS or np.mean(steps == 0) >= MOST_REPEATS:
        return False
    swings_widely = numbers.std() > WAVE_SWING * numbers.mean()
    return not (swings_widely and _measure_rhythm(numbers) > WAVE_RHYTHM)


def _measure_rhythm(numbers: Floats) -> float:
    """Return how far the autocorrelation rises again after a trough: 2 for a sine, 0 for noise."""
    rises = []
    for window in np.array_split(numbers, max(1, len(numbers) // RHYTHM_WINDOW)):
        centred = window - window.mean()
        power = np.abs(np.fft.rfft(centred, 2 * len(window))) ** 2
        covariances = np.fft.irfft(power)[: len(window) // 2]
        rise = np.max(covariances - np.minimum.accumulate(covariances))
        rises.append(rise / covariances[0] if rise else 0.0)
    return float(np.median(rises))


def to_beat_times(
    numbers: Floats, what: str, stated_unit_s: float | None, remedy: str
) -> tuple[Floats, Message | None]:
    """Take times or intervals. Also return a note of any guess. `remedy` says how to avoid one."""
    numbers = numbers[np.isfinite(numbers)]
    are_times = look_like_times(numbers)
    intervals = np.diff(numbers) if are_times else numbers
    unit_s = stated_unit_s or find_unit_s(intervals)
    is_possible = len(numbers) > 1 and (are_times or numbers.min() >= 0)
    if unit_s is None or not is_possible or not fit_a_heart(intervals * unit_s):
        how = " in the unit that is stated" if stated_unit_s else ""
        fault = f"are neither the times of heartbeats nor the intervals between them{how}"
        raise _ask_for_unit(what, fault, remedy)
    if not are_times:
        return np.append(0, np.cumsum(intervals * unit_s)), _describe_intervals(unit_s)

    check_order(numbers, what)
    if stated_unit_s or unit_s == 1:
        return numbers * unit_s, None
    are_whole = np.all(numbers == numbers.round())
    if are_whole and np.median(intervals) < LEAST_SURE_STEP_MS:
        raise _ask_for_unit(what, "could be milliseconds or sample numbers", remedy)
    return numbers * unit_s, IN_MILLISECONDS


def _ask_for_unit(what: str, fault: str, remedy: str) -> InputError:
    return InputError(f"{what} {fault}: {remedy}.", code="ambiguous_input", argument="units")


def _describe_intervals(unit_s: float) -> Message:
    unit = "milliseconds" if unit_s < 1 else "seconds"
    text = f"The beats were read as intervals in {unit}, with no gaps between them."
    return Message("beats_are_intervals", text, unit=unit)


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
    opening = max(OPENING_BEATS, int(np.count_nonzero(stamps_s == stamps_s[0])))
    shifts_s = _measure_shifts(stamps_s - sums_s, float(np.median(intervals_s)), opening)
    ends_s = sums_s + shifts_s
    # The first row, and each row after a loss, also tells when the beat before it was.
    follows_loss = np.diff(shifts_s, prepend=-np.inf) > 0
    starts_s = (ends_s - intervals_s)[follows_loss]
    return np.sort(np.append(ends_s, starts_s))


def _measure_shifts(lags_s: Floats, usual_interval_s: float, opening: int) -> Floats:
    """Return the time that was lost before each row, from how far its stamp lags the intervals.

    The least late of the `opening` rows sets the clock.
    """
    # A stamp is never early, so a loss is a lag that no later row undoes.
    lasting_s = np.minimum.accumulate(lags_s[::-1])[::-1]
    lateness_s = np.quantile(lags_s - lasting_s, LATENESS_QUANTILE)
    least_loss_s = usual_interval_s / 2 + lateness_s
    shift_s = lags_s[:opening].min()
    shifts_s = np.full(len(lags_s), shift_s)
    for row in np.flatnonzero(np.diff(lasting_s) > 0) + 1:
        if lasting_s[row] - shift_s > least_loss_s:
            shift_s = lasting_s[row]
            shifts_s[row] = shift_s
    return np.maximum.accumulate(shifts_s)


def _measure_pace(intervals_s: Floats, stamps_s: Floats) -> float | None:
    """Return the seconds on the clock for each second of intervals, where no beat was lost."""
    is_steady_clock = len(np.unique(np.diff(stamps_s).round(3))) < 2
    if is_steady_clock:
        return None
    sums_s = np.cumsum(intervals_s)
    every_row = np.arange(len(stamps_s))
    last_of_each_stamp = np.flatnonzero(np.diff(stamps_s, append=np.inf))
    for rows in (every_row, every_row[::BEATS_A_CHECK], last_of_each_stamp):
        stamped_s = np.diff(stamps_s[rows])
        summed_s = np.diff(sums_s[rows])
        if len(summed_s) and abs(np.median(stamped_s / summed_s) - 1) <= MOST_PACE_ERROR:
            return _refine_pace(stamped_s, summed_s, float(np.median(intervals_s)))
    return None


def _refine_pace(stamped_s: Floats, summed_s: Floats, usual_interval_s: float) -> float:
    """Compare the lengths of stretches by their stamps and by their intervals."""
    excess_s = stamped_s - summed_s
    # A loss only adds time, so the stretches that fall short show how much the stamps jitter.
    jitter_s = max(0.0, -float(np.quantile(excess_s, JITTER_QUANTILE)))
    has_no_loss = excess_s < jitter_s + usual_interval_s / 2
    drift_s = float(excess_s[has_no_loss].sum())
    if abs(drift_s) <= 2 * jitter_s:
        return 1.0
    return 1 + drift_s / float(summed_s[has_no_loss].sum())


def check_order(times: Floats, what: str) -> None:
    back = np.flatnonzero(np.diff(times, prepend=0) < 0)
    if len(back):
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
    unit_s = unit_s or find_unit_s(held[starts]) or np.nan
    intervals_s = held[starts].astype(float) * unit_s
    known = intervals_s > 0
    starts, lengths, intervals_s = starts[known], lengths[known], intervals_s[known]

    # Equal intervals in a row look like one that is held longer, so each run is shared out.
    counts = _count_beats(lengths, intervals_s, rate_hz)
    runs = np.arange(len(counts)).repeat(counts)
    beats_before = counts.cumsum() - counts
    places_in_run = np.arange(counts.sum()) + 0.5 - beats_before[runs]
    middles = starts[runs] - 0.5 + places_in_run * lengths[runs] / counts[runs]
    return intervals_s[runs], middles / rate_hz


def _count_beats(lengths: Integers, intervals_s: Floats, rate_hz: float) -> Integers:
    """Return how many beats fill each run of equal samples."""
    beats = lengths / rate_hz / np.maximum(intervals_s, MIN_INTERVAL_S)
    is_smoothed = 2 * np.sum(lengths == 1) > len(lengths)
    if is_smoothed:  # Each run is then only a part of a beat.
        return np.diff(np.rint(beats.cumsum()), prepend=0).astype(int)
    return np.rint(beats).astype(int)


def recover_times(held: Floats, rate_hz: float) -> Floats:
    """Return beat times with the signal's intervals, each within an interval of its place."""
    times_s = [0.0]
    for interval_s, centre_s in zip(*list_intervals(held, rate_hz), strict=True):
        follows_gap = centre_s - times_s[-1] > 1.5 * interval_s
        if follows_gap:
            times_s.append(centre_s - interval_s / 2)
        if times_s[-1] - centre_s < interval_s / 2:
            times_s.append(times_s[-1] + interval_s)
    return np.array(times_s)
