"""Turn scored events into indices."""

from collections.abc import Sequence

import numpy as np

from hypnea.arrays import Integers, Mask
from hypnea.result_parts import EPOCH_S, REM, WAKE, Breathing, Event
from hypnea.rules.scoring import BreathScoring

SHORTEST_STAGE_S = 600


def summarise_breathing(scoring: BreathScoring, labels: Integers | None, asleep: Mask) -> Breathing:
    """Return events per hour of the seconds that are both `asleep` and valid.

    `labels` are the stages per 30 s. An event in an epoch called wake still counts, towards the
    stage of the nearest sleep.
    """
    scored = scoring.valid & asleep
    events = scoring.counted
    kinds = [event.kind for event in events]
    central, untyped = kinds.count("central_apnea"), kinds.count("apnea")
    # A few apneas while the belts were off leave the two indices standing, as most are obstructive.
    typed = scoring.has_effort and scored.any() and untyped <= len(kinds) / 2
    hours = np.count_nonzero(scored) / 3600
    rem_ahi = non_rem_ahi = None
    if labels is not None and (labels > WAKE).any():
        in_rem = _find_rem(labels, len(scored))
        rem_ahi = _rate_within(events, in_rem, scored)
        non_rem_ahi = _rate_within(events, ~in_rem, scored)
    return Breathing(
        obstructive_index=(len(kinds) - central) / hours if typed else None,
        central_index=central / hours if typed else None,
        rem_ahi=rem_ahi,
        non_rem_ahi=non_rem_ahi,
        periodic_breathing=scoring.periodic_breathing,
    )


def _find_rem(labels: Integers, duration_s: int) -> Mask:
    """Return True for each second whose nearest epoch of sleep is REM."""
    sleep = np.flatnonzero(labels > WAKE)
    epochs = np.arange(duration_s // EPOCH_S + 1)
    nearest = sleep[np.searchsorted((sleep[:-1] + sleep[1:]) / 2, epochs)]
    return np.repeat(labels[nearest] == REM, EPOCH_S)[:duration_s]


def _rate_within(events: Sequence[Event], stage: Mask, scored: Mask) -> float | None:
    seconds = np.count_nonzero(stage & scored)
    if seconds < SHORTEST_STAGE_S:
        return None
    return 3600 * sum(bool(stage[int(event.onset)]) for event in events) / int(seconds)
