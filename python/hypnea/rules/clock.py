"""Check an oximeter's clock against the breathing sensors', by the lag from events to their dips.

Each pair of a fall in breathing and a dip votes for a lag. The lags of true pairs lie on a line:
level if one clock is ahead, and sloping if it runs fast or slow.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from hypnea import dsp
from hypnea.arrays import Floats, Integers, Mask, find_runs, median, quantile
from hypnea.cleaning.breathing import REACH_S
from hypnea.cleaning.oximeter import OXYGEN_LAG_S
from hypnea.messages import Message
from hypnea.night import BREATHING_HZ, LEAST_USABLE_S, Night
from hypnea.recording import BELT_ROLES, FLOW_ROLES, READING_RANGES, Recording
from hypnea.rules.confirmation import USUAL_NADIR_LAG_S
from hypnea.rules.criteria import DEFAULT_RULES
from hypnea.rules.desaturations import find_night_dips
from hypnea.rules.effort import NEIGHBOURHOOD_S

# As far as summer time, and a clock that is out by this share.
FURTHEST_S, FASTEST_DRIFT = 4000, 0.02
SPREAD_S = 8  # How far a true pair's lag lies from the line, either way.
# A line is real if chance would put so many pairs on it, or on any line that asks less of the
# clock, in under this share of nights.
LIKELIEST_CHANCE = 3e-4
# One line beats another if that has under this share of its pairs, beyond chance.
RIVAL_SHARE = 0.8
# From an event's end to its nadir, as far as the rules would pair the two.
LAG_RANGE_S = (-SPREAD_S / 2, OXYGEN_LAG_S + SPREAD_S)
IN_DOUBT = Message(
    "oximeter_clock_in_doubt",
    "The oximeter's clock seems to disagree with that of the breathing sensors, as dips in SpO2 do "
    "not follow events as they should. It could not be put right, so hypopneas may be missed.",
)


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
        for role in signals.keys() & {*READING_RANGES, "pleth"}:
            values, rate = np.asarray(signals[role].values), signals[role].rate
            places = np.arange(int(recording.duration * rate))
            places = np.rint(places * (1 + self.drift) + self.offset_s * rate).astype(np.intp)
            moved = values.take(places, mode="clip")
            moved[(places < 0) | (places >= len(values))] = np.nan
            signals[role] = replace(signals[role], values=moved)
        return replace(recording, signals=signals)

    def describe(self, duration_s: float) -> Message:
        start_s, end_s = self.offset_s, self.offset_s + self.drift * duration_s
        first, last = (
            f"{abs(error_s):.0f} s {'late' if error_s > 0 else 'early'}"
            for error_s in (start_s, end_s)
        )
        when = f"{first} at the start and {last} at the end" if self.drift else first
        return Message(
            "oximeter_clock_corrected",
            f"The oximeter's clock disagrees with that of the breathing sensors: its dips came "
            f"about {when}. SpO2 and the pulse rate were moved to match; check the devices.",
            late_at_start_s=start_s,
            late_at_end_s=end_s,
        )


@dataclass(frozen=True, eq=False)
class _Pairs:
    """When each fall ended, and each dip's nadir, for every pair that is near enough."""

    ends_s: Integers
    nadirs_s: Integers

    def select(self, mask: Mask) -> "_Pairs":
        return _Pairs(self.ends_s[mask], self.nadirs_s[mask])

    def without(self, explained: "_Pairs") -> "_Pairs":
        is_used = np.isin(self.ends_s, explained.ends_s) | np.isin(
            self.nadirs_s, explained.nadirs_s
        )
        return self.select(~is_used)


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
    if night.duration_s < LEAST_USABLE_S or not (len(nadirs_s) and night.breathing):
        return None
    ends_s = _find_ends_of_falls(night, 2 * len(nadirs_s))
    falls, dips = np.nonzero(np.abs(nadirs_s - ends_s[:, None]) < FURTHEST_S)
    pairs = _Pairs(ends_s[falls], nadirs_s[dips])
    step = SPREAD_S / night.duration_s
    drifts = step * np.arange(-(FASTEST_DRIFT // step), FASTEST_DRIFT // step + 1)
    usual, level = (_fit_line(pairs, np.zeros(1), *within) for within in ([LAG_RANGE_S], []))
    is_best = usual.is_real and usual.excess > RIVAL_SHARE * level.excess
    if is_best and not _has_jumped(pairs, pairs.select(usual.is_on), np.zeros(1)):
        return None  # Most nights with apnea end here, before the costly search.
    best = _fit_line(pairs, drifts)
    best = level if level.excess > np.sqrt(RIVAL_SHARE) * best.excess else best
    if not best.is_real:
        return None
    on_line = pairs.select(best.is_on)
    lags_s = on_line.nadirs_s - on_line.ends_s
    drift = float(np.polyfit(on_line.ends_s, lags_s, 1)[0]) if best.drift else 0.0
    offset_s = float(median(lags_s - drift * on_line.ends_s))
    error = ClockError(offset_s - USUAL_NADIR_LAG_S, drift, is_certain=False)
    if _has_jumped(pairs, on_line, drifts):
        return error
    low_s, high_s = quantile(offset_s + drift * on_line.ends_s, (0.05, 0.95))
    if (
        LAG_RANGE_S[0] <= low_s <= high_s <= LAG_RANGE_S[1]
        or usual.excess > RIVAL_SHARE * best.excess
    ):
        return None
    # Events that come like clockwork fit several lines, an event apart.
    rival = _fit_line(pairs.select(~best.is_on), drifts)
    return replace(error, is_certain=rival.excess < RIVAL_SHARE * best.excess)


def _has_jumped(pairs: _Pairs, explained: _Pairs, drifts: Floats) -> bool:
    """Whether a second line holds in hours where the first does not."""
    rest = pairs.without(explained)
    if not (line := _fit_line(rest, drifts)).is_real:
        return False
    first_s, last_s = quantile(rest.ends_s[line.is_on], (0.25, 0.75))
    own, usual = (np.mean((p.ends_s > first_s) & (p.ends_s < last_s)) for p in (explained, pairs))
    return bool(own < RIVAL_SHARE * usual)


def _fit_line(
    pairs: _Pairs, drifts: Floats, lags_s: tuple[float, float] = (-FURTHEST_S, FURTHEST_S)
) -> _Line:
    """Return the line with most pairs, of these slopes, that is within `lags_s` in mid-night."""
    if not len(pairs.ends_s):
        return _Line(np.zeros(0, dtype=bool), 0.0, 0.0, is_real=False)
    # A line is four bins wide.
    bin_s, times_s = SPREAD_S / 2, pairs.ends_s - pairs.ends_s.mean()
    zero = math.ceil((FURTHEST_S + FASTEST_DRIFT * np.abs(times_s).max() + SPREAD_S) / bin_s)
    places, slopes = (pairs.nadirs_s - pairs.ends_s) / bin_s + zero, times_s / bin_s
    bins = ((places - drift * slopes).astype(np.intp) for drift in drifts.tolist())
    votes = np.array([np.bincount(row, minlength=2 * zero) for row in bins])
    votes = votes[:, 1:] + votes[:, :-1]
    votes = votes[:, 2:] + votes[:, :-2]
    first, last = (zero - 2 + round(lag_s / bin_s) for lag_s in lags_s)
    row, at = divmod(int(votes[:, first : last + 1].argmax()), last + 1 - first)
    at, drift, count = first + at, float(drifts[row]), float(votes[row, first + at])

    # Events and dips both come in clusters, so chance is what the neighbouring lags get.
    reach = round(2 * NEIGHBOURHOOD_S / bin_s)
    chance = float(votes[row, max(0, at - reach) : at + reach].mean())
    surprise = count * math.log(count / chance) - count + chance if count > chance else 0
    simpler_lines = (1 + 2 * abs(at + 2 - zero)) * (1 + 2 * abs(row - len(drifts) // 2))
    is_real = simpler_lines * math.exp(-surprise) < LIKELIEST_CHANCE
    is_on = (places - drift * slopes - at) // 4 == 0
    return _Line(is_on, drift, count - chance, is_real)


def _find_ends_of_falls(night: Night, most: int) -> Integers:
    """The ends of the falls that lost most air, found with no help from SpO2."""
    size = np.full(night.duration_s, np.nan, dtype=np.float32)
    for role in (role for role in (*FLOW_ROLES, *BELT_ROLES) if role in night.breathing):
        low, high = dsp.block_range(night.breathing[role], BREATHING_HZ)
        own = dsp.moving_max(high, REACH_S, REACH_S) - dsp.moving_min(low, REACH_S, REACH_S)
        size = np.where(np.isnan(size), own / 2, size)  # A normal breath runs from -1 to 1.
    starts, stops = find_runs(size < 1 - DEFAULT_RULES.hypopnea_fall)
    lost = np.concatenate(([0.0], np.cumsum(np.nan_to_num(1 - size))))
    largest = np.argsort(lost[starts] - lost[stops])[:most]
    return np.sort(stops[largest]).astype(np.int32) + REACH_S
