"""Oximeter traces with their events timed, whether the scorer timed them or only flagged spans."""

from dataclasses import dataclass

import numpy as np

from hypnea.arrays import Floats, find_runs, paint_spans
from hypnea.cleaning import clean
from hypnea.cohorts.labels import DENSITY_MARGIN_S, EVENT_CYCLE_S, count_flagged
from hypnea.cohorts.scored import NightEntry, ScoredNight
from hypnea.rules import find_desaturations
from hypnea.rules.desaturations import Desaturation
from hypnea.tasks.familiarity import describe_night

# From an event's end to its dip's nadir. In hugcdn the flags lie on the dips themselves.
USUAL_LAG_S = 15
LAGS_S = {"hugcdn": -5}
LAG_TOLERANCE_S = 18  # A dip whose nadir is further from where it is expected is not the event's.
SHORTEST_EVENT_S, LONGEST_EVENT_S = 10, 40
UNSEEN_EVENT_S = 16  # The length given to a flagged event that has no dip.
SMALLEST_DIP, SCORED_DIP = 2.0, 3
# A flag explains a dip if it lies this near the end of the event behind that dip.
FLAG_BEFORE_S, FLAG_AFTER_S = 12, 3
# The columns of `Trace.clips`.
EVENT_SPAN = slice(0, 2)
DIP_ONSET, DIP_END, DIP_DEPTH = 2, 3, 4
# Under this share of time in events, a night is quiet.
QUIET_SHARE = 0.05


@dataclass(frozen=True, eq=False)
class Trace:
    """Signals at 1 Hz, and a row for each event.

    events: onset and end in seconds, and how much it counts.
    clips: for the events that have a dip: onset, end, and the dip's own onset, end and depth.
    """

    source: str
    spo2: Floats
    pulse: Floats
    events: Floats
    clips: Floats
    lag_s: float
    description: dict[str, float]


def read_trace(entry: NightEntry) -> Trace | None:
    """None for a night without SpO2."""
    scored = entry.load()
    night = clean(scored.recording, scored.age_years)
    if night.spo2 is None:
        return None
    lag_s = LAGS_S.get(entry.source, USUAL_LAG_S)
    dips = find_desaturations(night.spo2, SMALLEST_DIP)
    if scored.events is not None:
        spans = [(event.onset, event.end) for event in scored.counted_events]
    else:
        spans = _time_flagged(scored, dips, lag_s)
    paired = [(onset, end, _find_dip(end + lag_s, dips)) for onset, end in sorted(spans)]
    if entry.source == "simulated" or paint_spans(spans, night.duration_s).mean() < QUIET_SHARE:
        # A lone event with no 3% dip is unseen, and would raise the count of every healthy night.
        paired = [
            (onset, end, dip) for onset, end, dip in paired if dip and dip.reaches(SCORED_DIP)
        ]
    weight = 1.0
    if scored.events is None and scored.ahi is not None and paired:
        weight = min(1.0, float(count_flagged(scored).sum()) / len(paired))
    events = [(onset, end, weight) for onset, end, _ in paired]
    clips = [(onset, end, dip.onset, dip.end, dip.depth) for onset, end, dip in paired if dip]
    return Trace(
        entry.source,
        night.spo2,
        np.full_like(night.spo2, np.nan) if night.pulse is None else night.pulse,
        np.reshape(events, (-1, 3)),
        np.reshape(clips, (-1, 5)),
        lag_s,
        describe_night(night),
    )


def event_behind(dip: Desaturation, lag_s: float) -> tuple[float, float]:
    """The event that would have caused a dip lasts as long as the fall."""
    end = dip.nadir_time - lag_s
    fall_s = dip.nadir_time - dip.onset
    return end - min(max(fall_s, SHORTEST_EVENT_S), LONGEST_EVENT_S), end


def paint_events(events: Floats, seconds: int) -> tuple[Floats, Floats]:
    """Return, for each second, how sure it is that an event is under way, and events a second."""
    under_way, density = np.zeros((2, seconds), dtype=np.float32)
    for onset, end, weight in events.tolist():
        start, stop = round(onset), round(end)
        inside = under_way[max(0, start) : max(0, stop)]
        np.maximum(inside, weight, out=inside)
        # The count gathers at the event's end, which its dip times best.
        first = max(start, stop - SHORTEST_EVENT_S - 2) - DENSITY_MARGIN_S // 2
        last = stop + DENSITY_MARGIN_S // 2
        density[max(0, first) : max(0, last)] += weight / (last - first)
    return under_way, density


def _time_flagged(
    scored: ScoredNight, dips: list[Desaturation], lag_s: float
) -> list[tuple[float, float]]:
    """Model-labelled: the dips that a flag explains, and evenly spaced events where none does."""
    flags = np.zeros(0, dtype=bool) if scored.flags is None else scored.flags
    flagged = flags.repeat(scored.flag_s)
    explained = np.zeros(len(flagged), dtype=bool)
    spans = []
    for dip in sorted(dips, key=lambda dip: -dip.depth):
        onset, end = event_behind(dip, lag_s)
        near = slice(max(0, int(end) - FLAG_BEFORE_S), max(0, int(end) + FLAG_AFTER_S))
        open_flags = flagged[near]
        if not dip.reaches(SCORED_DIP):  # It is the event only where its flag has no better one.
            open_flags = open_flags & ~explained[near]
        if open_flags.any():
            spans.append((onset, end))
            explained[max(0, int(end) - scored.flag_s) : int(end) + scored.flag_s] = True
    for start, stop in zip(*find_runs(flagged & ~explained), strict=True):
        count = round((stop - start) / EVENT_CYCLE_S)
        middles = start + (np.arange(count) + 0.5) * (stop - start) / max(1, count)
        spans += [(middle - UNSEEN_EVENT_S / 2, middle + UNSEEN_EVENT_S / 2) for middle in middles]
    return spans


def _find_dip(nadir_s: float, dips: list[Desaturation]) -> Desaturation | None:
    """The dip whose nadir comes at about this time, if there is one."""
    nearest = min(dips, key=lambda dip: abs(dip.nadir_time - nadir_s), default=None)
    if nearest is None or abs(nearest.nadir_time - nadir_s) > LAG_TOLERANCE_S:
        return None
    return nearest
