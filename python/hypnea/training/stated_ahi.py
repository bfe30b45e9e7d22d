"""Make a night's labels add up to its stated AHI, which may be all that is known of it."""

import numpy as np

from hypnea.arrays import Floats, Mask
from hypnea.cohorts.labels import LABELS, TYPICAL_SLEEP_SHARE
from hypnea.cohorts.scored import ScoredNight
from hypnea.model_names import AIRFLOW_AHI
from hypnea.night import Night
from hypnea.rules import find_desaturations, score_breathing

DENSITY, EVENT = LABELS.index("density"), LABELS.index("event")
# A dip's claim on the night's events, by its depth in points.
DEPTHS = (2, 3, 4)
CLAIMS = (0.05, 0.6, 1.0)
DIP_LAG_S, EVENT_S = 15, 14
# So many events an hour are taken to leave no trace, and could be anywhere.
TRACELESS_PER_H = 0.3
# Where sleep was not staged, it is taken to fill at least this much of the night.
LEAST_SLEEP_SHARE = 0.6


def follow_stated_ahi(
    labels: Floats, scored: ScoredNight, night: Night, usable: Mask, model: str
) -> None:
    """Change `labels` in place. The laboratory says how many events there were.

    Its scoring says when, or else the rules do: a window is far shorter than a night, and the
    night's mean would teach that a quiet hour of a bad night is as bad as the rest.

    With scored events but no stages, the hours of sleep are unknown. The scored count then stands,
    as far as it lies between the AHI times `LEAST_SLEEP_SHARE` and all of the night's hours.
    """
    if scored.ahi is None or (scored.events is None and scored.flags is not None):
        return  # Flags have been scaled to the stated AHI already.
    judged, asleep = (np.resize(mask, len(usable)) for mask in (scored.known, scored.asleep))
    judged, asleep = judged & usable, asleep & usable
    if not asleep.any():
        return
    knows_sleep = scored.stages is not None or bool(scored.awake)
    stated = scored.ahi * asleep.sum() / 3600
    counted = float(np.nansum(labels[DENSITY]))
    if counted:
        if not knows_sleep:
            wanted = np.clip(counted, LEAST_SLEEP_SHARE * stated, stated)
            labels[DENSITY] *= wanted / counted
        elif counted_ahi := scored.counted_ahi:
            labels[DENSITY] *= scored.ahi / counted_ahi
        return
    if not knows_sleep:
        stated *= TYPICAL_SLEEP_SHARE
    traces = _find_traces(night, model)
    traced = 0 if traces is None else traces / EVENT_S
    claims = asleep * (TRACELESS_PER_H / 3600 + traced)
    scale = stated / claims.sum()
    labels[DENSITY, judged] = scale * claims[judged]
    if traces is not None and scored.events is None:
        labels[EVENT, judged] = np.minimum(1, scale * traces * asleep)[judged]


def _find_traces(night: Night, model: str) -> Floats | None:
    """How strongly the rules suspect an event in each second, or None if they cannot tell."""
    if model == AIRFLOW_AHI:
        suspects = [(event.end, 1.0) for event in score_breathing(night).counted]
    elif night.spo2 is not None:
        suspects = [
            (dip.nadir_time - DIP_LAG_S, float(np.interp(dip.depth, DEPTHS, CLAIMS)))
            for dip in find_desaturations(night.spo2, DEPTHS[0])
        ]
    else:
        return None
    traces = np.zeros(night.duration_s, dtype=np.float32)
    for end_s, claim in suspects:
        traces[max(0, round(end_s) - EVENT_S) : max(0, round(end_s))] += claim
    return traces
