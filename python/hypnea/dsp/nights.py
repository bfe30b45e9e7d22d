"""Find the nights in a long recording, from one value a minute."""

from itertools import pairwise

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
# A pulse that is low for this long by day, and never in those, shows that the clock is wrong.
WHOLE_SLEEP_MIN = 7 * HOUR_MIN
# SpO2 that swings by these points, in so many minutes within reach, may show apnea.
DIP_POINTS, FEWEST_DIPS, DIP_REACH_MIN = 2.5, 3, 15
LEAST_CONTRAST_BPM = 5
CLOCK_WEIGHT = 0.35

Span = tuple[int, int, Message | None]


def count_daytime(minutes: int, clock_min: int | None) -> int:
    """`clock_min` is the first minute's time of day."""
    return 0 if clock_min is None else int((~_paint_hours(minutes, clock_min, DARK_HOURS)).sum())


def holds_daytime(minutes: int, clock_min: int | None) -> bool:
    return minutes > LONGEST_NIGHT_MIN or count_daytime(minutes, clock_min) > MOST_DAYTIME_MIN


def find_nights(
    alive: Mask, pulse: Floats | None, spo2_swings: Floats, clock_min: int | None
) -> list[Span]:
    """Return each night's first minute, its stop, and how it was found if that was a guess."""
    dark, core, afternoon = np.zeros(len(alive)), np.zeros_like(alive), np.zeros_like(alive)
    if clock_min is not None:
        dark = np.where(_paint_hours(len(alive), clock_min, DARK_HOURS), 1.0, -1.0)
        core = _paint_hours(len(alive), clock_min, CORE_HOURS) & alive
        afternoon = _paint_hours(len(alive), clock_min, AFTERNOON_HOURS)
    dips = np.convolve(spo2_swings > DIP_POINTS, np.ones(2 * DIP_REACH_MIN + 1))
    is_dipping = dips[DIP_REACH_MIN:-DIP_REACH_MIN] >= FEWEST_DIPS
    runs = list(zip(*(edges.tolist() for edges in find_runs(alive)), strict=True))
    sessions = _join(runs, longest_min=0)
    sessions = [
        (first, stop)
        for first, stop in sessions
        if alive[first:stop].sum() >= SHORTEST_SESSION_MIN
        and (stop - first > LONGEST_NAP_MIN or dark[first:stop].max() >= 0)
    ] or sessions
    nights = []
    for first, stop in _join(sessions, BROKEN_NIGHT_MIN):
        found: list[Span] = [(0, stop - first, None)]
        own = slice(first, stop)
        has_both = (dark[own] < 0).sum() > MOST_DAYTIME_MIN and core[own].sum() >= HOUR_MIN
        if has_both or stop - first > LONGEST_NIGHT_MIN:
            rest = None if pulse is None else _rate_rest(pulse[own])
            found = _search_days(rest, is_dipping[own], dark[own], core[own], afternoon[own])
        nights += [(first + a, first + b, how) for a, b, how in found]
    return [night for night in nights if alive[night[0] : night[1]].any()]


def _paint_hours(minutes: int, clock_min: int, hours: tuple[int, int]) -> Mask:
    first, stop = (HOUR_MIN * hour for hour in hours)
    return (np.arange(minutes) + clock_min - first) % DAY_MIN < (stop - first) % DAY_MIN


def _join(spans: list[tuple[int, int]], longest_min: int) -> list[tuple[int, int]]:
    """Bridge short gaps, and any gap that leaves the whole within `longest_min`."""
    joined = spans[:1]
    for first, stop in spans[1:]:
        if first - joined[-1][1] < PARTING_GAP_MIN or stop - joined[-1][0] <= longest_min:
            joined[-1] = (joined[-1][0], stop)
        else:
            joined.append((first, stop))
    return joined


def _search_days(
    rest: Floats | None, is_dipping: Mask, dark: Floats, core: Mask, afternoon: Mask
) -> list[Span]:
    """Take the stretch that looks the most like sleep, then the next that is a day apart."""
    by_pulse, by_clock = rest is not None, bool(dark.any())
    clues = " and ".join(["the pulse rate"] * by_pulse + ["the clock"] * by_clock)
    score = CLOCK_WEIGHT * dark
    if rest is not None:
        first, stop = _find_best_stretch(rest)
        if (dark[first:stop] < 0).sum() >= WHOLE_SLEEP_MIN and not core[first:stop].any():
            core = afternoon = np.zeros_like(core)
        # Among dips a raised pulse is no sign of waking, but neither is it one of sleep.
        score += np.where(is_dipping, np.maximum(rest, CLOCK_WEIGHT / 4), rest)
    score[core], score[afternoon] = 1 + CLOCK_WEIGHT, -1 - CLOCK_WEIGHT
    how = Message(
        "night_was_guessed",
        f"This night was found in a longer recording by {clues}: check its times.",
        by_pulse=by_pulse,
        by_clock=by_clock,
    )
    nights = []
    while True:
        first, stop = _find_best_stretch(score)
        if stop - first < LONGEST_NAP_MIN and core[first:stop].sum() < HOUR_MIN:
            break
        nights.append((first, stop, how))
        middle = (first + stop) // 2
        score[max(0, middle - LONGEST_NIGHT_MIN) : middle + LONGEST_NIGHT_MIN] = -len(score)
    how = Message(
        "night_not_found",
        "Neither the pulse rate nor a clock shows where the night is, so the day is included.",
    )
    days = np.linspace(0, len(score), max(1, round(len(score) / DAY_MIN)) + 1).astype(int).tolist()
    return sorted(nights) or [(a, b, how) for a, b in pairwise(days)]


def _rate_rest(pulse: Floats) -> Floats | None:
    """Return 1 for a pulse as low as in sleep, and -1 for one as high as by day."""
    if (known := np.isfinite(pulse)).sum() < LONGEST_NAP_MIN:
        return None
    low, high = quantile(pulse[known], [0.15, 0.75])
    if high - low < LEAST_CONTRAST_BPM:
        return None
    return np.where(known, np.clip((low + high - 2 * pulse) / (high - low), -1, 1), -0.1)


def _find_best_stretch(score: Floats) -> tuple[int, int]:
    totals = np.concatenate([[0], np.cumsum(score)])
    best = (1e-6, 0, 0)
    for length in range(1, min(LONGEST_NIGHT_MIN, len(score)) + 1):
        gains = totals[length:] - totals[:-length]
        if gains[first := int(gains.argmax())] > best[0]:
            best = (gains[first], first, first + length)
    return best[1:]
