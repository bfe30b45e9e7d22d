"""Turn scored events into indices."""

from collections.abc import Sequence

import numpy as np

from hypnea.arrays import Integers, Mask
from hypnea.result_parts import EPOCH_S, REM, WAKE, Breathing, Event
from hypnea.rules.scoring import BreathScoring

SHORTEST_STAGE_S = 600  # Less time in a stage gives it no AHI of its own.


def summarise_breathing(scoring: BreathScoring, labels: Integers | None, asleep: Mask) -> Breathing:
    """Return events per hour of the seconds that are both `asleep` and valid.

    `labels` are the stages per 30 s. An event in an epoch called wake still counts, towards the
    stage of the nearest sleep.
    """
    scored = scoring.valid & asleep
    events = scoring.counted
    obstructive_index = central_index = None
    if scoring.has_effort and scored.any() and _are_mostly_typed(events):
        hours = np.count_nonzero(scored) / 3600
        central = sum(event.kind == "central_apnea" for event in events)
        obstructive_index = (len(events) - central) / hours
        central_index = central / hours
    rem_ahi = non_rem_ahi = None
    if labels is not None and (labels > WAKE).any():
        in_rem = _find_rem(labels, len(scored))
        rem_ahi = _rate_within(events, in_rem, scored)
        non_rem_ahi = _rate_within(events, ~in_rem, scored)
    return Breathing(
        obstructive_index=obstructive_index,
        central_index=central_index,
        rem_ahi=rem_ahi,
        non_rem_ahi=non_rem_ahi,
        periodic_breathing=scoring.periodic_breathing,
    )


def _are_mostly_typed(events: Sequence[Event]) -> bool:
    """A few apneas while the belts were off are taken as obstructive, as most apneas are."""
    untyped = sum(event.kind == "apnea" for event in events)
    return untyped <= len(events) / 2


def _find_rem(labels: Integers, duration_s: int) -> Mask:
    """Return True for each second whose nearest epoch of sleep is REM."""
    sleep_epochs = np.flatnonzero(labels > WAKE)
    midpoints = (sleep_epochs[:-1] + sleep_epochs[1:]) / 2
    all_epochs = np.arange(duration_s // EPOCH_S + 1)
    nearest_sleep = sleep_epochs[np.searchsorted(midpoints, all_epochs)]
    return np.repeat(labels[nearest_sleep] == REM, EPOCH_S)[:duration_s]


def _rate_within(events: Sequence[Event], in_stage: Mask, scored: Mask) -> float | None:
    """Events an hour in one stage."""
    seconds = int(np.count_nonzero(in_stage & scored))
    if seconds < SHORTEST_STAGE_S:
        return None
    stage_events = [event for event in events if in_stage[int(event.onset)]]
    return 3600 * len(stage_events) / seconds
