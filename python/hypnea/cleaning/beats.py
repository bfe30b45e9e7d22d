"""The heart rate beat by beat, from an ECG's peaks, a pulse wave's upstrokes or given intervals."""

import numpy as np

from hypnea import dsp
from hypnea.arrays import Floats, Mask
from hypnea.cleaning.oximeter import SHORTEST_ISLAND_S
from hypnea.dsp.heartbeats import MAX_INTERVAL_S, MIN_INTERVAL_S, list_intervals
from hypnea.dsp.spans import keep_long_runs, moving_median
from hypnea.recording import Signal
from hypnea.units import SECONDS_PER_UNIT

MAX_REPAIR_S = 6
USUAL_REACH_BEATS = 5  # An interval is compared with the median of so many on either side.
# A child's sinus arrhythmia can exceed an adult's ectopy, so the limit follows the sleeper: it is
# a multiple of the upper quartile of the nearby deviations, within these bounds of log ratio.
LIMIT_REACH_BEATS, LIMIT_QUANTILE, LIMIT_MULTIPLE = 30, 0.75, 3
TIGHTEST_LIMIT, LOOSEST_LIMIT = 0.2, 0.55


def clean_intervals(signal: Signal, duration_s: int) -> Floats:
    """Return beats a minute at 1 Hz, from a signal that holds each interval while it lasts."""
    intervals_s, centres_s = list_intervals(
        signal.values, signal.rate, SECONDS_PER_UNIT.get(signal.unit)
    )
    rate = _rate_from_intervals(intervals_s, centres_s, np.arange(duration_s) + 0.5)
    rate[~keep_long_runs(np.isfinite(rate), SHORTEST_ISLAND_S)] = np.nan
    return rate


def rate_from_beats(times_s: Floats, moments_s: Floats) -> Floats:
    """Beats a minute at each moment, bridging the intervals of ectopic, false and missed beats."""
    return _rate_from_intervals(np.diff(times_s), (times_s[1:] + times_s[:-1]) / 2, moments_s)


def lie_between(moments_s: Floats, times_s: Floats, max_apart_s: float) -> Mask:
    """Whether each moment lies between two close times, or within a second of one."""
    padded_s = np.concatenate(([-np.inf], times_s, [np.inf]))
    after = np.searchsorted(padded_s, moments_s)
    since_s, until_s = moments_s - padded_s[after - 1], padded_s[after] - moments_s
    return (since_s + until_s <= max_apart_s) | (np.minimum(since_s, until_s) <= 1)


def _rate_from_intervals(intervals_s: Floats, centres_s: Floats, moments_s: Floats) -> Floats:
    intervals_s[(intervals_s < MIN_INTERVAL_S) | (intervals_s > MAX_INTERVAL_S)] = np.nan
    deviation = np.log(intervals_s / moving_median(intervals_s, USUAL_REACH_BEATS))
    usual = dsp.moving_quantile(
        np.abs(deviation), LIMIT_REACH_BEATS, LIMIT_REACH_BEATS, LIMIT_QUANTILE
    )
    limit = np.clip(LIMIT_MULTIPLE * usual, TIGHTEST_LIMIT, LOOSEST_LIMIT)
    is_normal = np.abs(deviation) <= limit
    is_early = deviation < -limit
    is_normal[1:] &= ~is_early[:-1]  # A pause follows an early beat.
    if not is_normal.any():
        return np.full(len(moments_s), np.nan, dtype=np.float32)
    centres_s = centres_s[is_normal]
    rate = np.interp(moments_s, centres_s, 60 / intervals_s[is_normal]).astype(np.float32)
    rate[~lie_between(moments_s, centres_s, MAX_REPAIR_S)] = np.nan
    return rate
