"""Find the nights in a long recording, from one value a minute.

Times are in minutes. `clock_min` is the first minute's time of day, or None if it is unknown.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from hypnea.arrays import Floats, Mask, find_runs, quantile
from hypnea.messages import Message

HOUR_MIN, DAY_MIN = 60, 1440
LONGEST_NIGHT_MIN = 13 * HOUR_MIN
PARTING_GAP_MIN = 4 * HOUR_MIN
# A probe that falls off for hours does not make two nights of one.
BROKEN_NIGHT_MIN = 12 * HOUR_MIN
SHORTEST_SESSION_MIN = 30
LONGEST_NAP_MIN = 4 * HOUR_MIN
DARK_HOURS = (20, 8)
MOST_DAYTIME_MIN = 2 * HOUR_MIN  # An early bedtime, or a late morning.
# These belong to the night whatever the pulse does, as fever and apnea both raise it.
CORE_HOURS = (23, 5)
AFTERNOON_HOURS = (12, 19)  # And these never do.
# A pulse that is low for this long by day, and never in the core hours, shows a wrong clock.
WHOLE_SLEEP_MIN = 7 * HOUR_MIN
# SpO2 that swings by these points, in so many minutes within reach, may show apnea.
DIP_POINTS, FEWEST_DIPS, DIP_REACH_MIN = 2.5, 3, 15

# Each minute gets a score, which is positive if it looks like sleep. The pulse gives from 1, at the
# first of these quantiles, to -1 at the second, provided that the two are this far apart.
PULSE_QUANTILES, LEAST_CONTRAST_BPM = (0.15, 0.75), 5
NO_PULSE_SCORE = -0.1
CLOCK_WEIGHT = 0.35  # Added in the dark hours, and taken off in the others.
HIGHEST_SCORE = 1 + CLOCK_WEIGHT
# Among dips a raised pulse is no sign of waking, but neither is it one of sleep.
LEAST_DIPPING_SCORE = CLOCK_WEIGHT / 4

Stretch = tuple[int, int]  # The first minute and the stop.


class NightSpan(NamedTuple):
    """A night's first minute, its stop, and a warning if it was guessed."""

    first: int
    stop: int
    warning: Message | None


@dataclass(frozen=True, eq=False)
class _Hours:
    """Which minutes lie in which hours of the clock. With no clock, none lies in any."""

    dark: Mask
    daytime: Mask
    core: Mask
    afternoon: Mask

    def cut(self, part: slice) -> "_Hours":
        return _Hours(self.dark[part], self.daytime[part], self.core[part], self.afternoon[part])


def count_daytime(minutes: int, clock_min: int | None) -> int:
    if clock_min is None:
        return 0
    return int(np.count_nonzero(~_paint_hours(minutes, clock_min, DARK_HOURS)))


def holds_daytime(minutes: int, clock_min: int | None) -> bool:
    return minutes > LONGEST_NIGHT_MIN or count_daytime(minutes, clock_min) > MOST_DAYTIME_MIN


def find_nights(
    alive: Mask, pulse: Floats | None, spo2_swings: Floats, clock_min: int | None
) -> list[NightSpan]:
    """Return the nights in order. `alive` is True for each minute that has some signal."""
    hours = _read_clock(alive, clock_min)
    is_dipping = _find_dipping(spo2_swings)
    nights = []
    for first, stop in _find_sessions(alive, hours):
        session = slice(first, stop)
        if not _holds_day_and_night(hours.cut(session)):
            nights.append(NightSpan(first, stop, None))
            continue
        pulse_scores = None if pulse is None else _score_pulse(pulse[session])
        for night in _search_days(pulse_scores, is_dipping[session], hours.cut(session)):
            nights.append(NightSpan(first + night.first, first + night.stop, night.warning))
    return [night for night in nights if alive[night.first : night.stop].any()]


def _read_clock(alive: Mask, clock_min: int | None) -> _Hours:
    if clock_min is None:
        never = np.zeros_like(alive)
        return _Hours(never, never, never, never)
    dark = _paint_hours(len(alive), clock_min, DARK_HOURS)
    return _Hours(
        dark=dark,
        daytime=~dark,
        core=_paint_hours(len(alive), clock_min, CORE_HOURS) & alive,
        afternoon=_paint_hours(len(alive), clock_min, AFTERNOON_HOURS),
    )


def _paint_hours(minutes: int, clock_min: int, hours: tuple[int, int]) -> Mask:
    """Return True for each minute from the first hour to the second, which may be past midnight."""
    first, stop = (HOUR_MIN * hour for hour in hours)
    since_first = (np.arange(minutes) + clock_min - first) % DAY_MIN
    return since_first < (stop - first) % DAY_MIN


def _find_dipping(spo2_swings: Floats) -> Mask:
    dips_nearby = np.convolve(spo2_swings > DIP_POINTS, np.ones(2 * DIP_REACH_MIN + 1))
    return dips_nearby[DIP_REACH_MIN:-DIP_REACH_MIN] >= FEWEST_DIPS


def _find_sessions(alive: Mask, hours: _Hours) -> list[Stretch]:
    """Split at long gaps. Brief sessions and daytime naps are dropped, unless there is no other."""
    starts, stops = find_runs(alive)
    sessions = _join(list(zip(starts.tolist(), stops.tolist(), strict=True)), longest_min=0)
    kept = []
    for first, stop in sessions:
        is_brief = alive[first:stop].sum() < SHORTEST_SESSION_MIN
        is_nap = stop - first <= LONGEST_NAP_MIN and hours.daytime[first:stop].all()
        if not is_brief and not is_nap:
            kept.append((first, stop))
    return _join(kept or sessions, longest_min=BROKEN_NIGHT_MIN)


def _join(stretches: list[Stretch], longest_min: int) -> list[Stretch]:
    """Bridge short gaps, and any gap that leaves the whole within `longest_min`."""
    joined = stretches[:1]
    for first, stop in stretches[1:]:
        earlier_first, earlier_stop = joined[-1]
        if first - earlier_stop < PARTING_GAP_MIN or stop - earlier_first <= longest_min:
            joined[-1] = (earlier_first, stop)
        else:
            joined.append((first, stop))
    return joined


def _holds_day_and_night(hours: _Hours) -> bool:
    if len(hours.dark) > LONGEST_NIGHT_MIN:
        return True
    return bool(hours.daytime.sum() > MOST_DAYTIME_MIN and hours.core.sum() >= HOUR_MIN)


def _score_pulse(pulse: Floats) -> Floats | None:
    """Return 1 for a pulse as low as in sleep, and -1 for one as high as by day.

    Return None if there is too little of it, or if it varies too little, to tell the two apart.
    """
    known = np.isfinite(pulse)
    if known.sum() < LONGEST_NAP_MIN:
        return None
    low, high = quantile(pulse[known], PULSE_QUANTILES)
    if high - low < LEAST_CONTRAST_BPM:
        return None
    scores = np.clip((low + high - 2 * pulse) / (high - low), -1, 1)
    return np.where(known, scores, NO_PULSE_SCORE)


def _search_days(pulse_scores: Floats | None, is_dipping: Mask, hours: _Hours) -> list[NightSpan]:
    """Find the nights in a session that holds daytime. If there are none, return its days."""
    has_clock = bool(hours.dark.any() or hours.daytime.any())
    scores = np.zeros(len(is_dipping))
    scores[hours.dark] = CLOCK_WEIGHT
    scores[hours.daytime] = -CLOCK_WEIGHT
    core, afternoon = hours.core, hours.afternoon
    if pulse_scores is not None:
        scores += np.where(is_dipping, np.maximum(pulse_scores, LEAST_DIPPING_SCORE), pulse_scores)
        if _is_clock_wrong(pulse_scores, hours):
            core = afternoon = np.zeros_like(core)
    scores[core] = HIGHEST_SCORE
    scores[afternoon] = -HIGHEST_SCORE

    nights = _take_nights(scores, core)
    if not nights:
        return [
            NightSpan(first, stop, _night_not_found()) for first, stop in _split_days(len(scores))
        ]
    warning = _night_was_guessed(by_pulse=pulse_scores is not None, by_clock=has_clock)
    return [NightSpan(first, stop, warning) for first, stop in nights]


def _is_clock_wrong(pulse_scores: Floats, hours: _Hours) -> bool:
    first, stop = _find_best_stretch(pulse_scores)
    sleeps_by_day = hours.daytime[first:stop].sum() >= WHOLE_SLEEP_MIN
    return bool(sleeps_by_day and not hours.core[first:stop].any())


def _take_nights(scores: Floats, core: Mask) -> list[Stretch]:
    """Take the stretch that looks the most like sleep, then the next that is a day apart."""
    scores = scores.copy()
    ruled_out = -len(scores)  # No stretch that holds such a minute is worth taking.
    nights: list[Stretch] = []
    while True:
        first, stop = _find_best_stretch(scores)
        if stop - first < LONGEST_NAP_MIN and core[first:stop].sum() < HOUR_MIN:
            return sorted(nights)
        nights.append((first, stop))
        middle = (first + stop) // 2
        scores[max(0, middle - LONGEST_NIGHT_MIN) : middle + LONGEST_NIGHT_MIN] = ruled_out


def _find_best_stretch(scores: Floats) -> Stretch:
    """The stretch, no longer than a night, with the highest sum. Empty if no sum is positive."""
    running_sums = np.concatenate([[0], np.cumsum(scores)])
    best_sum = 1e-6  # More than the rounding of those sums.
    best = (0, 0)
    for length in range(1, min(LONGEST_NIGHT_MIN, len(scores)) + 1):
        sums = running_sums[length:] - running_sums[:-length]
        first = int(sums.argmax())
        if sums[first] > best_sum:
            best_sum = sums[first]
            best = (first, first + length)
    return best


def _split_days(minutes: int) -> list[Stretch]:
    """Equal parts of about a day each."""
    days = max(1, round(minutes / DAY_MIN))
    edges = np.linspace(0, minutes, days + 1).astype(int)
    return list(pairwise(edges.tolist()))


def _night_was_guessed(*, by_pulse: bool, by_clock: bool) -> Message:
    clues = []
    if by_pulse:
        clues.append("the pulse rate")
    if by_clock:
        clues.append("the clock")
    text = f"This night was found in a longer recording by {' and '.join(clues)}: check its times."
    return Message("night_was_guessed", text, by_pulse=by_pulse, by_clock=by_clock)


def _night_not_found() -> Message:
    return Message(
        "night_not_found",
        "Neither the pulse rate nor a clock shows where the night is, so the day is included.",
    )
