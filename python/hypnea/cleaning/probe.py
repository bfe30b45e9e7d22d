"""Find the falls in SpO2 that no blood can make: a probe that is knocked, loose or off."""

import numpy as np

from hypnea import dsp
from hypnea.arrays import Floats, Mask, count_leading, find_runs, median, quantile
from hypnea.cleaning.dropouts import BASELINE_S, DIP_POINTS, ROUNDING, STEEPEST_FALL_PER_S
from hypnea.dsp.spans import grow, keep_long_runs

# A step is the change over this long, which is one reading of many oximeters.
STEP_S = 4
# In points. In 18 real recordings, probably of children, true dips fell by up to 10 in a step and
# recovered by up to 16. A knocked probe fell by 16 and recovered by 32.
TALLEST_FALL, TALLEST_RECOVERY = 18, 25
# Some oximeters hold a value and then catch up. They are allowed this many of their own tall steps,
# up to twice the limits above, if they have made enough steps to judge by.
HABITUAL_STEPS, FEWEST_STEPS = 6, 100
SMALLEST_STEP, TALL_STEP_QUANTILE = 0.5, 0.9
BACK_WITHIN = 8  # A reading this near the usual level, in points, is back from a plunge.
LONGEST_PLUNGE_S = 900  # A probe may slide for many minutes. A level that lasts is believed.
LONGEST_ISLAND_S = 120  # A longer stretch between gaps has had time to show a fall or a recovery.

# A spike leaves the baseline by so many points, and is back within so many seconds either way.
SPIKE_POINTS_BY_REACH_S = {1: 3, 2: 8}
UPWARD_SPIKE_POINTS = min(SPIKE_POINTS_BY_REACH_S.values())  # For a reach of 1 s only.
# The tip of a real dip can be as sharp, so under the baseline a spike has to be this deep.
SPIKE_WITHIN_DIP = 12
AT_BASELINE, SPIKE_BASELINE_S = 2, 20  # Within so many points of the highest of so many seconds.
SPIKE_FLANK = 1.5  # The readings beside a spike go with it, while they are this many points low.


def find_spikes(spo2: Floats) -> Mask:
    """Find swings too brief for their size, sparing the tip of a real desaturation."""
    baseline = dsp.moving_max(spo2, SPIKE_BASELINE_S, 0) - AT_BASELINE
    without_peaks = dsp.moving_max(dsp.moving_min(spo2, 1, 1), 1, 1)
    spikes = spo2 - without_peaks > UPWARD_SPIKE_POINTS - ROUNDING
    for reach_s, points in SPIKE_POINTS_BY_REACH_S.items():
        without_troughs = dsp.moving_min(dsp.moving_max(spo2, reach_s, reach_s), reach_s, reach_s)
        depth = without_troughs - spo2
        is_at_baseline = without_troughs > baseline + ROUNDING
        is_spike = (depth > SPIKE_WITHIN_DIP) | (is_at_baseline & (depth > points - ROUNDING))
        spikes |= grow(is_spike, depth > SPIKE_FLANK)
    return spikes


def find_plunges(spo2: Floats) -> Mask:
    """Find the low stretches that begin or end in a step too tall for blood."""
    after_falls = _find_after_tall_falls(spo2, TALLEST_FALL)
    # A recovery is a fall when the night is read backwards.
    before_recoveries = _find_after_tall_falls(spo2[::-1], TALLEST_RECOVERY)[::-1]
    return after_falls | before_recoveries


def _find_after_tall_falls(spo2: Floats, tallest: float) -> Mask:
    """Mark from each such fall until the reading is back."""
    marked = np.zeros(len(spo2), dtype=bool)
    times_s = np.flatnonzero(np.isfinite(spo2))
    readings = spo2[times_s]
    falls = readings[:-STEP_S] - readings[STEP_S:]
    if not (falls > tallest).any():
        return marked
    steps = falls[falls > SMALLEST_STEP]
    habitual = quantile(steps, TALL_STEP_QUANTILE) if len(steps) >= FEWEST_STEPS else 0.0
    limit = np.clip(HABITUAL_STEPS * habitual, tallest, 2 * tallest)
    unseen_s = times_s[STEP_S:] - times_s[:-STEP_S] - STEP_S
    usual = median(readings)
    for before in np.flatnonzero(falls > limit + STEEPEST_FALL_PER_S * unseen_s):
        bottom = before + STEP_S
        has_fallen = readings[before : bottom + 1] <= readings[before] - DIP_POINTS
        start = before + has_fallen.argmax()
        level = min(readings[before], usual) - BACK_WITHIN
        is_back = readings[bottom : start + LONGEST_PLUNGE_S] > level
        stop = bottom + count_leading(~is_back)
        marked[times_s[start:stop]] = True
    return marked


def find_low_islands(spo2: Floats) -> Mask:
    """Find brief stretches between gaps that never come near the level on either side."""
    present = np.isfinite(spo2)
    in_long_run = keep_long_runs(present, LONGEST_ISLAND_S)
    starts, stops = find_runs(present & ~in_long_run)
    low = np.zeros(len(spo2), dtype=bool)
    if not len(starts) or not in_long_run.any():
        return low
    known = np.flatnonzero(in_long_run)
    peaks = dsp.moving_max(np.where(in_long_run, spo2, np.float32(np.nan)), BASELINE_S, BASELINE_S)
    levels = np.interp(starts, known, peaks[known])
    for start, stop, level in zip(starts, stops, levels, strict=True):
        low[start:stop] = spo2[start:stop].max() < level - BACK_WITHIN
    return low
