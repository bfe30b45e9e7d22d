"""The night's oxygen indices."""

from collections.abc import Mapping, Sequence

import numpy as np

from hypnea import dsp
from hypnea.arrays import Floats, Mask, median
from hypnea.cleaning.dropouts import ROUNDING
from hypnea.errors import InputError
from hypnea.result_parts import Event, Oximetry
from hypnea.rules.desaturations import Desaturation

CLUSTER_DIPS, CLUSTER_S, CLUSTERS_NEEDED = 5, 1800, 3
# Score: (SpO2 that dips must go under, how many of them).
MCGILL_GRADES = {4: (80, 4), 3: (85, 4), 2: (90, 3)}

DELTA_S = 12
BURDEN_BASELINE_S = 100
RESPONSE_BEFORE_S, RESPONSE_AFTER_S = 60, 90


def measure_oximetry(
    spo2: Floats,
    desaturations: Sequence[Desaturation],
    respiratory_events: Sequence[Event],
    asleep: Mask,
) -> Oximetry:
    """Return the indices of `spo2` (% at 1 Hz), over the seconds that are valid and `asleep`.

    Staging can be wrong, so the nadir, and every desaturation and event that is passed, counts
    wherever it lies. With no valid second asleep, all valid seconds are used.
    """
    valid = np.isfinite(spo2)
    if not valid.any():
        raise InputError(
            "The SpO2 signal has no usable second; check the oximeter's probe.",
            code="no_usable_signal",
        )
    counts = valid & asleep if (valid & asleep).any() else valid
    scored = spo2[counts]
    hours = len(scored) / 3600
    deep = [dip for dip in desaturations if dip.reaches(4)]
    clusters = _count_clusters(sorted(dip.nadir_time for dip in deep))
    dips_under = {
        level: sum(dip.nadir < level - ROUNDING for dip in deep)
        for level, _ in MCGILL_GRADES.values()
    }

    def percent_under(level: float) -> float:
        return 100 * float(np.mean(scored < level - ROUNDING))

    return Oximetry(
        odi3=sum(dip.reaches(3) for dip in desaturations) / hours,
        odi4=len(deep) / hours,
        mean=float(scored.mean(dtype=np.float64)),
        baseline=float(median(spo2[valid])),
        nadir=min([float(spo2[valid].min()), *(dip.nadir for dip in desaturations)]),
        t94=percent_under(94),
        t92=percent_under(92),
        t90=percent_under(90),
        t88=percent_under(88),
        t85=percent_under(85),
        delta_index=_measure_delta_index(np.where(counts, spo2, np.nan)),
        hypoxic_burden=_sum_event_areas(spo2, respiratory_events) / 60 / hours,
        mcgill=_grade_mcgill(clusters, dips_under),
        mcgill_clusters=clusters,
        dips_under_90=dips_under[90],
        dips_under_85=dips_under[85],
        dips_under_80=dips_under[80],
    )


def _measure_delta_index(spo2: Floats) -> float | None:
    """After Pepin et al., Chest 99:1151, 1991. A window that touches a gap is passed over."""
    means = spo2[: len(spo2) // DELTA_S * DELTA_S].reshape(-1, DELTA_S).mean(axis=1, dtype=float)
    changes = np.abs(np.diff(means))
    changes = changes[np.isfinite(changes)]
    return float(changes.mean()) if len(changes) else None


def _grade_mcgill(clusters: int, dips_under: Mapping[int, int]) -> int:
    """The McGill oximetry score (Nixon et al. 2004), from dips of 4% or more."""
    if clusters >= CLUSTERS_NEEDED:
        for score, (level, needed) in MCGILL_GRADES.items():
            if dips_under[level] >= needed:
                return score
    return 1


def _count_clusters(times: Sequence[float]) -> int:
    """Count half hours, none overlapping another, that each hold enough dips."""
    clusters = first = 0
    while first < len(times):
        stop = int(np.searchsorted(times, times[first] + CLUSTER_S, side="right"))
        if stop - first >= CLUSTER_DIPS:
            clusters, first = clusters + 1, stop
        else:
            first += 1
    return clusters


def _sum_event_areas(spo2: Floats, events: Sequence[Event]) -> float:
    """The area under each event's baseline, in % seconds (Azarbarzin et al. 2019)."""
    ends = np.sort(np.clip([round(event.end) for event in events], 0, len(spo2) - 1)).astype(int)
    baselines = dsp.moving_max(spo2, BURDEN_BASELINE_S, 0)[ends]
    padded = np.pad(spo2, (RESPONSE_BEFORE_S, RESPONSE_AFTER_S), constant_values=np.nan)
    responses = padded[ends[:, None] + np.arange(RESPONSE_BEFORE_S + RESPONSE_AFTER_S + 1)]
    deficits = baselines[:, None] - responses
    seen = np.isfinite(deficits).sum(axis=0)
    if not seen.any():
        return 0.0
    first, stop = _find_response_window(np.nansum(deficits, axis=0) / np.maximum(seen, 1))
    # Where two events' windows overlap, the seconds that they share count once.
    own = np.arange(first, stop) >= stop - np.diff(ends, prepend=-len(padded))[:, None]
    return float(np.fmax(deficits[:, first:stop], 0)[own].sum(dtype=np.float64))


def _find_response_window(deficit: Floats) -> tuple[int, int]:
    """Return the span between the peaks of SpO2 on either side of the average dip."""
    search = RESPONSE_BEFORE_S - 10
    nadir = search + int(deficit[search:].argmax())

    def reach(side: Floats) -> int:
        """Seconds to the first peak: the least deficit before the next dip sets in."""
        least = np.minimum.accumulate(side)
        next_dip = side - least > np.maximum(0.25 * (side[0] - least), 0.5)
        side = side[: next_dip.argmax()] if next_dip.any() else side
        return int((side <= side.min() + 0.02 * (side[0] - side.min())).argmax())

    return nadir - reach(deficit[nadir::-1]), nadir + reach(deficit[nadir:]) + 1
