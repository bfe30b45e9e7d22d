"""Check an oximeter's clock against the breathing sensors', by the lag from events to their dips.

A hypopnea counts only if a dip follows it, so a wrong clock lowers the AHI. Every fall in breathing
is paired with every dip. Plotted against the time of night, the lags of true pairs lie on a line:
level if one clock is ahead, and sloping if it runs fast or slow. This takes six or more events with
clear dips, and many more in a restless night.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from hypnea import dsp
from hypnea.arrays import Floats, Integers, Mask, find_runs, median, quantile
from hypnea.cleaning.breathing import REACH_S
from hypnea.cleaning.oximeter import OXYGEN_LAG_S
from hypnea.messages import Message
from hypnea.night import BREATHING_HZ, LEAST_USABLE_S, Night
from hypnea.recording import BELT_ROLES, FLOW_ROLES, READING_RANGES, Recording
from hypnea.rules import wording
from hypnea.rules.confirmation import USUAL_NADIR_LAG_S
from hypnea.rules.criteria import DEFAULT_RULES
from hypnea.rules.desaturations import find_night_dips
from hypnea.rules.effort import NEIGHBOURHOOD_S

OXIMETER_ROLES = (*READING_RANGES, "pleth")
FURTHEST_S = 4000  # The largest offset that is looked for, which takes in summer time.
FASTEST_DRIFT = 0.02  # As a share of the time that passes.
FALLS_PER_DIP = 2  # Only the largest falls in breathing are paired.
SPREAD_S = 8  # How far a true pair's lag lies from the line, either way.
# Lags are counted in bins, and a line is four bins wide.
_LINE_BINS = 4
_BIN_S = 2 * SPREAD_S / _LINE_BINS
# A line is real if chance would put so many pairs on it, or on any line with a smaller offset
# and drift, in under this share of nights.
SIGNIFICANCE_LEVEL = 3e-4
# One line is better than another if that has under this share of its pairs, beyond chance.
RIVAL_SHARE = 0.8
# From an event's end to its nadir, as far as the rules would pair the two.
SHORTEST_NORMAL_LAG_S, LONGEST_NORMAL_LAG_S = -SPREAD_S / 2, OXYGEN_LAG_S + SPREAD_S
# A line is at a normal lag if it is so for its pairs between these quantiles.
LAG_QUANTILES = (0.05, 0.95)
MIDDLE_HALF = (0.25, 0.75)


@dataclass(frozen=True)
class ClockError:
    """The oximeter shows at `t + offset_s + drift * t` what happened at `t`.

    If it is not `is_certain`, other lines fit too, or the clock jumped.
    """

    offset_s: float
    drift: float
    is_certain: bool

    def correct(self, recording: Recording) -> Recording:
        """Return the recording with the oximeter on the other sensors' clock."""
        signals = dict(recording.signals)
        for role in signals.keys() & set(OXIMETER_ROLES):
            values, rate = np.asarray(signals[role].values), signals[role].rate
            true_places = np.arange(int(recording.duration * rate))
            places = np.rint(true_places * (1 + self.drift) + self.offset_s * rate).astype(np.intp)
            moved = values.take(places, mode="clip")
            moved[(places < 0) | (places >= len(values))] = np.nan
            signals[role] = replace(signals[role], values=moved)
        return replace(recording, signals=signals)

    def describe(self, duration_s: float) -> Message:
        at_end_s = self.offset_s + self.drift * duration_s
        return wording.oximeter_clock_corrected(self.offset_s, at_end_s, drifts=self.drift != 0)


@dataclass(frozen=True, eq=False)
class _Pairs:
    """For each pair of a fall and a dip, the time of the fall's end and that of the dip's nadir."""

    ends_s: Integers
    nadirs_s: Integers

    @property
    def lags_s(self) -> Integers:
        return self.nadirs_s - self.ends_s

    def select(self, mask: Mask) -> "_Pairs":
        return _Pairs(self.ends_s[mask], self.nadirs_s[mask])

    def without(self, explained: "_Pairs") -> "_Pairs":
        """Those that share neither a fall nor a dip with the `explained` pairs."""
        shares_fall = np.isin(self.ends_s, explained.ends_s)
        shares_dip = np.isin(self.nadirs_s, explained.nadirs_s)
        return self.select(~(shares_fall | shares_dip))

    def measure_share_between(self, first_s: float, last_s: float) -> float:
        return float(np.mean((self.ends_s > first_s) & (self.ends_s < last_s)))


@dataclass(frozen=True, eq=False)
class _Line:
    """`is_on` picks its pairs, of which `excess` are beyond chance."""

    is_on: Mask
    drift: float
    excess: float
    is_real: bool


def find_clock_error(night: Night) -> ClockError | None:
    """Return None if dips follow events as they should, or if there are too few to tell."""
    nadirs_s = np.array([dip.nadir_time for dip in find_night_dips(night)], dtype=np.int32)
    if night.duration_s < LEAST_USABLE_S or not len(nadirs_s) or not night.breathing:
        return None
    pairs = _pair_falls_with_dips(night, nadirs_s)

    no_drift = np.zeros(1)
    normal_line = _fit_line(pairs, no_drift, SHORTEST_NORMAL_LAG_S, LONGEST_NORMAL_LAG_S)
    level_line = _fit_line(pairs, no_drift)
    normal_fits = normal_line.is_real and normal_line.excess > RIVAL_SHARE * level_line.excess
    if normal_fits and not _has_jumped(pairs, normal_line, no_drift):
        return None  # Most nights with apnea end here, before the costly search.

    drifts = _list_drifts(night.duration_s)
    best_line = _fit_line(pairs, drifts)
    if level_line.excess > np.sqrt(RIVAL_SHARE) * best_line.excess:
        best_line = level_line  # It fits nearly as well, and is simpler.
    if not best_line.is_real:
        return None
    return _read_error(pairs, best_line, normal_line, drifts)


def _read_error(
    pairs: _Pairs, best_line: _Line, normal_line: _Line, drifts: Floats
) -> ClockError | None:
    """Return what the best line says of the clock, or None if a right clock explains it too."""
    on_line = pairs.select(best_line.is_on)
    drift = 0.0
    if best_line.drift != 0:
        slope, _ = np.polyfit(on_line.ends_s, on_line.lags_s, 1)
        drift = float(slope)
    first_lag_s = float(median(on_line.lags_s - drift * on_line.ends_s))
    offset_s = first_lag_s - USUAL_NADIR_LAG_S
    if _has_jumped(pairs, best_line, drifts):
        return ClockError(offset_s, drift, is_certain=False)

    shortest_s, longest_s = quantile(first_lag_s + drift * on_line.ends_s, LAG_QUANTILES)
    is_at_normal_lag = shortest_s >= SHORTEST_NORMAL_LAG_S and longest_s <= LONGEST_NORMAL_LAG_S
    if is_at_normal_lag or normal_line.excess > RIVAL_SHARE * best_line.excess:
        return None
    # Very regular events fit several lines, an event apart.
    next_line = _fit_line(pairs.select(~best_line.is_on), drifts)
    return ClockError(offset_s, drift, is_certain=next_line.excess < RIVAL_SHARE * best_line.excess)


def _pair_falls_with_dips(night: Night, nadirs_s: Integers) -> _Pairs:
    ends_s = _find_ends_of_falls(night, most=FALLS_PER_DIP * len(nadirs_s))
    falls, dips = np.nonzero(np.abs(nadirs_s - ends_s[:, None]) < FURTHEST_S)
    return _Pairs(ends_s[falls], nadirs_s[dips])


def _find_ends_of_falls(night: Night, most: int) -> Integers:
    """The ends of the falls that lost most air, found with no help from SpO2."""
    size = np.full(night.duration_s, np.nan, dtype=np.float32)
    for role in (*FLOW_ROLES, *BELT_ROLES):  # Each fills the gaps of those before it.
        if role in night.breathing:
            low, high = dsp.block_range(night.breathing[role], BREATHING_HZ)
            swing = dsp.moving_max(high, REACH_S, REACH_S) - dsp.moving_min(low, REACH_S, REACH_S)
            size = np.where(np.isnan(size), swing / 2, size)  # A normal breath runs from -1 to 1.
    starts, stops = find_runs(size < 1 - DEFAULT_RULES.hypopnea_fall)
    lost_so_far = np.concatenate(([0.0], np.cumsum(np.nan_to_num(1 - size))))
    air_lost = lost_so_far[stops] - lost_so_far[starts]
    largest = np.argsort(-air_lost)[:most]
    return np.sort(stops[largest]).astype(np.int32) + REACH_S


def _list_drifts(duration_s: int) -> Floats:
    """The slopes to try, with zero in the middle. Neighbours part by `SPREAD_S` over the night."""
    step = SPREAD_S / duration_s
    steps_each_way = FASTEST_DRIFT // step
    return step * np.arange(-steps_each_way, steps_each_way + 1)


def _has_jumped(pairs: _Pairs, line: _Line, drifts: Floats) -> bool:
    """Whether a second line holds in hours where this one does not."""
    explained = pairs.select(line.is_on)
    rest = pairs.without(explained)
    second_line = _fit_line(rest, drifts)
    if not second_line.is_real:
        return False
    first_s, last_s = quantile(rest.ends_s[second_line.is_on], MIDDLE_HALF)
    expected_share = pairs.measure_share_between(first_s, last_s)
    return explained.measure_share_between(first_s, last_s) < RIVAL_SHARE * expected_share


def _fit_line(
    pairs: _Pairs,
    drifts: Floats,
    shortest_lag_s: float = -FURTHEST_S,
    longest_lag_s: float = FURTHEST_S,
) -> _Line:
    """Return the line with most pairs, of these slopes, that is between the lags in mid-night."""
    if not len(pairs.ends_s):
        return _Line(np.zeros(0, dtype=bool), drift=0.0, excess=0.0, is_real=False)
    from_middle_s = pairs.ends_s - pairs.ends_s.mean()
    widest_lag_s = FURTHEST_S + FASTEST_DRIFT * np.abs(from_middle_s).max() + SPREAD_S
    zero_bin = math.ceil(widest_lag_s / _BIN_S)
    lag_bins = pairs.lags_s / _BIN_S + zero_bin
    from_middle_bins = from_middle_s / _BIN_S

    def find_bins(drift: float) -> Floats:
        """Where each pair's lag would have been in mid-night."""
        return lag_bins - drift * from_middle_bins

    # A row for each slope, and a column for each bin at which a line may begin.
    counts = _count_on_lines(map(find_bins, drifts.tolist()), 2 * zero_bin)
    zero_column = zero_bin - _LINE_BINS // 2
    first_column = zero_column + round(shortest_lag_s / _BIN_S)
    last_column = zero_column + round(longest_lag_s / _BIN_S)
    allowed = counts[:, first_column : last_column + 1]
    row, column = divmod(int(allowed.argmax()), allowed.shape[1])
    column += first_column

    count = float(counts[row, column])
    by_chance = _estimate_chance_count(counts[row], column)
    simpler_lines = (1 + 2 * abs(column - zero_column)) * (1 + 2 * abs(row - len(drifts) // 2))
    is_real = simpler_lines * _bound_poisson_tail(count, by_chance) < SIGNIFICANCE_LEVEL
    drift = float(drifts[row])
    bins_into_line = find_bins(drift) - column
    is_on = (bins_into_line >= 0) & (bins_into_line < _LINE_BINS)
    return _Line(is_on, drift, count - by_chance, is_real)


def _count_on_lines(bins_by_slope: Iterable[Floats], bins: int) -> Integers:
    """Count the pairs in each four neighbouring bins."""
    in_one = np.array([np.bincount(row.astype(np.intp), minlength=bins) for row in bins_by_slope])
    in_two = in_one[:, 1:] + in_one[:, :-1]
    return in_two[:, 2:] + in_two[:, :-2]


def _estimate_chance_count(counts: Integers, column: int) -> float:
    """Events and dips both come in clusters, so chance is what the neighbouring lags get."""
    reach = round(2 * NEIGHBOURHOOD_S / _BIN_S)
    return float(counts[max(0, column - reach) : column + reach].mean())


def _bound_poisson_tail(count: float, expected: float) -> float:
    """Chernoff's bound on the probability of so high a count."""
    if count <= expected:
        return 1.0
    return math.exp(-(count * math.log(count / expected) - count + expected))
