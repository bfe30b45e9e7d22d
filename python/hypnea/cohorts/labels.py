"""A night's reference scoring as rows of one value a second, NaN where it is unknown."""

import numpy as np

from hypnea.arrays import Floats, Mask, find_runs, paint_spans
from hypnea.cleaning import artefact_mask
from hypnea.cohorts.scored import ScoredNight
from hypnea.night import Night
from hypnea.result_parts import EPOCH_S, RESPIRATORY_KINDS, Event
from hypnea.rules import find_desaturations
from hypnea.tasks.events import TYPED_KINDS

# event: one is under way. flag: its span of `flag_s` holds one. density: events a second, of those
# that count towards the night's index.
LABELS = ("event", "density", "flag", "kind", "stage", "desaturation", "artefact")
# An event's count is spread a little beyond it, as slow signals cannot time it better.
DENSITY_MARGIN_S = 4
# Back-to-back events in adults come about once in 45 s.
EVENT_CYCLE_S = 45
TYPICAL_SLEEP_SHARE = 0.9  # Of a night that has no stages.
# The factors between which a count from flags is scaled to match a stated AHI.
LEAST_SCALING, MOST_SCALING = 0.5, 1.5


def label_night(scored: ScoredNight, night: Night, usable: Mask) -> Floats:
    """Return [len(LABELS), seconds]. Events and stages need a `usable` second that was scored."""
    seconds = night.duration_s
    known = np.zeros(seconds, dtype=bool)
    _fill(known, scored.known, 1)
    rows: dict[str, Floats] = {name: np.full(seconds, np.nan, np.float32) for name in LABELS}
    if (stages := scored.reference_stages) is not None:
        _fill(rows["stage"], np.where(stages < 0, np.nan, stages), EPOCH_S)
    if scored.events is not None:
        _label_events(rows, [e for e in scored.events if e.kind in RESPIRATORY_KINDS])
        rows["density"][:] = _spread(scored.counted_events, known)
        spans = np.arange(0, seconds, scored.flag_s)
        _fill(rows["flag"], np.maximum.reduceat(rows["event"], spans), scored.flag_s)
    elif scored.flags is not None:
        _fill(rows["flag"], scored.flags, scored.flag_s)
        _fill(rows["density"], count_flagged(scored) / scored.flag_s, scored.flag_s)
        rows["event"][rows["flag"] == 0] = 0
    # Many scorers mark no desaturations or artefacts; the rules then stand in for them.
    if night.spo2 is not None:
        if marked := _spans(scored, "desaturation"):
            rows["desaturation"][known] = paint_spans(marked, seconds)[known]
        else:
            dips = ((dip.onset, dip.end) for dip in find_desaturations(night.spo2))
            rows["desaturation"][:] = paint_spans(dips, seconds)
    for name in ("event", "density", "flag", "kind", "stage"):
        rows[name][~(usable & known)] = np.nan
    # A scorer who marks one artefact need not have marked them all.
    rows["artefact"][:] = artefact_mask(night) | paint_spans(_spans(scored, "artefact"), seconds)
    return np.array([rows[name] for name in LABELS])


def count_flagged(scored: ScoredNight) -> Floats:
    """Estimate the events in each flagged span, scaled to the night's AHI where it is stated.

    A run of flags holds one event, and another for each `EVENT_CYCLE_S` after its first span.
    """
    flags = np.zeros(0, dtype=bool) if scored.flags is None else scored.flags
    counts = np.zeros(len(flags))
    for start, stop in zip(*find_runs(flags), strict=True):
        spans = stop - start
        events = 1 + (spans - 1) * scored.flag_s / EVENT_CYCLE_S
        counts[start:stop] = events / spans
    if scored.ahi is not None and counts.any():
        stated = scored.ahi * TYPICAL_SLEEP_SHARE * len(flags) * scored.flag_s / 3600
        counts *= np.clip(stated / counts.sum(), LEAST_SCALING, MOST_SCALING)
    return counts


def minutes_with_any(per_second: Mask) -> Mask:
    """A last minute that is not whole is left out."""
    return np.asarray(per_second[: len(per_second) // 60 * 60].reshape(-1, 60).any(axis=1))


def flag_minutes(scored: ScoredNight) -> Mask | None:
    """Whether each minute holds a respiratory event, or None if events were not scored."""
    if scored.events is not None:
        spans = ((e.onset / 60, e.end / 60) for e in scored.events if e.kind in RESPIRATORY_KINDS)
        return paint_spans(spans, int(scored.recording.duration // 60))
    if scored.flags is None:
        return None
    per_second = scored.flags.repeat(scored.flag_s)
    return minutes_with_any(per_second)


def _label_events(rows: dict[str, Floats], events: list[Event]) -> None:
    rows["event"][:] = 0
    for event in events:
        start, stop = max(0, round(event.onset)), round(event.end)
        rows["event"][start:stop] = 1
        if event.kind in TYPED_KINDS:
            rows["kind"][start:stop] = TYPED_KINDS.index(event.kind)


def _spread(events: list[Event], known: Mask) -> Floats:
    """Share each event's count among the known seconds around it, so that none of it is lost."""
    density = np.zeros(len(known))
    for event in events:
        first = max(0, round(event.onset) - DENSITY_MARGIN_S)
        around = slice(first, round(event.end) + DENSITY_MARGIN_S)
        density[around] += known[around] / max(1, int(known[around].sum()))
    return density


def _fill(row: np.ndarray, values: np.ndarray, step_s: int) -> None:
    per_second = np.repeat(values, step_s)[: len(row)]
    row[: len(per_second)] = per_second


def _spans(scored: ScoredNight, kind: str) -> list[tuple[float, float]]:
    return [(round(e.onset), round(e.end)) for e in scored.events or () if e.kind == kind]
