"""What becomes of a dip in SpO2 when the reading is lost: it is kept, or else accounted for."""

from collections.abc import Iterator, Mapping

import numpy as np

from hypnea import dsp
from hypnea.arrays import Floats, Integers, Mask, find_runs
from hypnea.dsp.spans import count_within, grow, paint_runs, widen
from hypnea.left_out import IMPOSSIBLE_FALLS, LeftOut

ROUNDING = 0.05  # Scaling to 16 bits leaves whole numbers a hair off.
LONGEST_DROPOUT_S = 20
# A longer one is bridged too, if it is one of many that each follow a fall of some seconds.
LONGEST_HABITUAL_S, FEWEST_HABITUAL, SHORTEST_SEEN_FALL_S = 60, 10, 8
DIP_POINTS = 3
# Points under the baseline, allowing for rounding: the least fall that is more than the flicker of
# the last digit, and a desaturation.
SAG, DIP = 2 - ROUNDING, DIP_POINTS - ROUNDING
BASELINE_S = 60  # The baseline is the highest reading within this long.
NEAR_S = 5  # A dropout this near a dip belongs to it.
SLIDE_BASELINE_S = 30
# Blood is slower than a probe that is coming off or going back on.
STEEPEST_FALL_PER_S = 2.5
LAST_READINGS_S = 4  # The fall into a dropout is measured over this long.


def bridge_dips(spo2: Floats) -> None:
    """Interpolate, in place, over each brief dropout in a dip. Oximeters drop out at arousals.

    A straight line never goes lower than a reading on either side of it.
    """
    starts, stops = find_runs(np.isnan(spo2))
    brief = (stops - starts <= LONGEST_HABITUAL_S) & (starts > 0) & (stops < len(spo2))
    starts, stops = starts[brief], stops[brief]
    if not len(starts):
        return
    sag = dsp.moving_max(spo2, BASELINE_S, 0) - spo2
    is_low = sag > SAG
    in_dip = count_within(is_low, starts - NEAR_S, stops + NEAR_S) > 0
    is_plausible = in_dip & ~_falls_too_fast(spo2, starts, stops)
    is_bridged = is_plausible & (stops - starts <= LONGEST_DROPOUT_S)

    low_before_s = count_within(is_low, starts - SHORTEST_SEEN_FALL_S, starts)
    follows_fall = is_plausible & (low_before_s == SHORTEST_SEEN_FALL_S)
    if np.count_nonzero(follows_fall) >= FEWEST_HABITUAL:
        is_bridged |= follows_fall
    interpolate(spo2, paint_runs(starts[is_bridged], stops[is_bridged], len(spo2)))


def _falls_too_fast(spo2: Floats, starts: Integers, stops: Integers) -> Mask:
    """Whether SpO2 falls faster than blood can, on the way into each dropout or across it."""
    before, after = spo2[starts - 1], spo2[stops]
    fall_into = dsp.moving_max(spo2, LAST_READINGS_S, 0)[starts - 1] - before
    is_steep_into = fall_into > LAST_READINGS_S * STEEPEST_FALL_PER_S
    with_sides_s = stops - starts + 2  # The dropout, and the reading on either side of it.
    is_steep_across = before - after > STEEPEST_FALL_PER_S * with_sides_s
    return is_steep_into | is_steep_across


def interpolate(values: Floats, gaps: Mask) -> None:
    if gaps.any():
        present = np.flatnonzero(np.isfinite(values))
        values[gaps] = np.interp(np.flatnonzero(gaps), present, values[present])


def find_slides(spo2: Floats, gaps: Mask) -> Mask:
    """Find readings that sag into one of the `gaps` or climb out of one."""
    if not gaps.any():
        return gaps
    starts, stops = find_runs(dsp.moving_max(spo2, SLIDE_BASELINE_S, 0) - spo2 > SAG)
    ends_in_gap = np.append(gaps, False)[stops]
    slides = paint_runs(starts[ends_in_gap], stops[ends_in_gap], len(spo2))
    starts, stops = find_runs(dsp.moving_max(spo2, 0, SLIDE_BASELINE_S) - spo2 > SAG)
    follows_gap = np.append(False, gaps)[starts]
    return slides | paint_runs(starts[follows_gap], stops[follows_gap], len(spo2))


def list_lost_dips(
    recorded: Floats, cleaned: Floats, marks: Mapping[str, Mask]
) -> Iterator[LeftOut]:
    """Yield the falls of 3 points among the marked readings, so that none goes unreported.

    `marks` is by reason. A reading that has several takes the first.
    """
    removed = np.logical_or.reduce([*marks.values()]) & np.isfinite(recorded)
    known = np.flatnonzero(np.isfinite(cleaned))
    if not removed.any() or not len(known):
        return
    peaks = dsp.moving_max(cleaned, BASELINE_S, BASELINE_S)
    baseline = np.interp(np.arange(len(cleaned)), known, peaks[known])
    # A spike upwards, or one that only roughens a dip that was kept, hides nothing.
    is_near_cleaned_value = cleaned - recorded <= SAG
    low = removed & (baseline - recorded > DIP) & ~is_near_cleaned_value
    is_impossible = np.logical_or.reduce([marks[reason] for reason in IMPOSSIBLE_FALLS])
    # The two sides of one dropout are one dip.
    dropouts_nearby = np.isnan(recorded) & widen(low, BASELINE_S // 2)
    joined = grow(widen(low, NEAR_S), dropouts_nearby)
    for start, stop in zip(*find_runs(joined), strict=True):
        seconds = start + np.flatnonzero(low[start:stop])
        lowest = seconds[recorded[seconds].argmin()]
        yield _to_left_out(seconds, recorded, marks)
        # A wild reading in a dip does not make nonsense of the rest of it.
        if is_impossible[lowest] and not is_impossible[seconds].all():
            yield _to_left_out(seconds[~is_impossible[seconds]], recorded, marks)


def _to_left_out(seconds: Integers, recorded: Floats, marks: Mapping[str, Mask]) -> LeftOut:
    lowest = seconds[recorded[seconds].argmin()]
    return LeftOut(
        "desaturation",
        onset=float(seconds[0]),
        duration=float(seconds[-1] + 1 - seconds[0]),
        reason=next(reason for reason, marked in marks.items() if marked[lowest]),
        nadir=round(float(recorded[lowest]), 1),
    )
