"""Make one reference of a night's scoring files."""

import math
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from hypnea.arrays import find_runs
from hypnea.cohorts.scored import ScoredNight
from hypnea.errors import InputError
from hypnea.io import Scoring
from hypnea.result_parts import EPOCH_S, LIGHT, RESPIRATORY_KINDS, UNSCORABLE, WAKE

# A published AHI from here up cannot come from a scoring with no events.
LEAST_CONTRADICTING_AHI = 0.5
TWO_CYCLES_S = 3 * 3600  # No staged sleep lasts so long with neither deep sleep nor REM.


def has_breathing_events(scoring: Scoring | ScoredNight) -> bool:
    return any(event.kind in RESPIRATORY_KINDS for event in scoring.events or ())


def is_all_light(night: ScoredNight) -> bool:
    """Whether the scorer told only sleep from wake, and wrote all sleep as stage 2."""
    if night.stages is None or (night.stages > LIGHT).any():
        return False
    return EPOCH_S * int(np.sum(night.stages == LIGHT)) >= TWO_CYCLES_S


def apply_scorings(night: ScoredNight, scorings: Sequence[Scoring]) -> ScoredNight:
    """Add the best stages and the best events, cut to the recording's length.

    A laboratory's scoring comes before a revised one, and that before one that nobody reviewed.
    """
    duration_s = night.recording.duration
    ignored = {name for scoring in scorings for name in scoring.ignored}
    warnings = tuple(warning for scoring in scorings for warning in scoring.warnings)
    night = replace(night, ignored=tuple(sorted(ignored)), warnings=warnings)
    # hypnea's own stages come from the pulse, and are no reference for staging.
    staged = [s.stages for s in scorings if s.stages is not None and s.reviewed is None]
    if staged:
        epochs = math.ceil(duration_s / EPOCH_S - 1e-6)
        missing = max(0, epochs - len(staged[0]))
        stages = np.pad(staged[0][:epochs], (0, missing), constant_values=UNSCORABLE)
        if np.all(stages == UNSCORABLE):
            raise _refuse_apart("stages")
        night = replace(night, stages=stages)
    best = min((s for s in scorings if s.events is not None), key=_rank, default=None)
    if best is None:
        return night
    events = tuple(event for event in best.events or () if event.onset < duration_s)
    if best.events and not events and not staged:
        raise _refuse_apart("events")
    night = replace(night, events=events, unscored=best.unscored)
    return night if best.reviewed is None else _apply_own(night, best)


def settle_eventless(night: ScoredNight, others_have_events: Callable[[], bool]) -> ScoredNight:
    """Decide whether a night with no respiratory events was healthy, or not scored for them."""
    if has_breathing_events(night):
        return night
    if night.ahi is not None and night.ahi >= LEAST_CONTRADICTING_AHI:
        return replace(night, events=None)
    if night.events is not None or night.stages is None:
        return night
    return replace(night, events=()) if night.ahi == 0 or others_have_events() else night


def any_holds_both(paths: Iterable[Path], read: Callable[[Path], Scoring]) -> bool:
    """Whether the laboratory puts stages and events in one file, so that none means none."""
    for path in paths:
        with suppress(InputError):
            scoring = read(path)
            if scoring.stages is not None and has_breathing_events(scoring):
                return True
    return False


def _rank(scoring: Scoring) -> int:
    """Lower is better. Only hypnea's own scorings say whether they were `reviewed`."""
    if scoring.reviewed is None:
        # A laboratory's file with no breathing events may hold only stages or arousals.
        return 0 if has_breathing_events(scoring) else 2
    return 1 if scoring.reviewed else 3


def _apply_own(night: ScoredNight, own: Scoring) -> ScoredNight:
    night = replace(night, is_own=night.ahi is None)
    if own.stages is not None and night.stages is None:
        starts, stops = find_runs(own.stages == WAKE)
        awake = zip((EPOCH_S * starts).tolist(), (EPOCH_S * stops).tolist(), strict=True)
        night = replace(night, awake=tuple(awake))
    if night.ahi is None and night.index == "total" and night.stages is None:
        night = replace(night, ahi=own.ahi)
    age_years = own.age_years if night.age_years is None else night.age_years
    return replace(night, age_years=age_years, reviewed=bool(own.reviewed))


def _refuse_apart(what: str) -> InputError:
    return InputError(
        f"Its scored {what} all lie outside the recording: check that the scoring is of this "
        "night, and that their clocks agree.",
        code="not_same_night",
    )
