"""The night's oxygen indices."""

from bisect import bisect_right
from collections.abc import Mapping, Sequence

import numpy as np

from hypnea import dsp
from hypnea.arrays import Floats, Mask, count_leading, median
from hypnea.cleaning.dropouts import ROUNDING
from hypnea.errors import InputError
from hypnea.result_parts import Event, Oximetry
from hypnea.rules.desaturations import Desaturation

# The McGill score (Nixon et al. 2004) is over 1 only with so many clusters, each of so many dips of
# 4 points within so long.
CLUSTERS_NEEDED, CLUSTER_DIPS, CLUSTER_S = 3, 5, 1800
# For each score, highest first: the SpO2 that such dips must go under, and how many of them.
MCGILL_GRADES = {4: (80, 4), 3: (85, 4), 2: (90, 3)}

DELTA_S = 12  # The delta index is the mean change between the means of so many seconds.

# The hypoxic burden (Azarbarzin et al. 2019) is the area between SpO2 and its highest value in this
# long before each event's end.
BURDEN_BASELINE_S = 100
# SpO2 around the ends of all the night's events is averaged, this long before and after. The area
# is measured from the peak before that average dip to the peak after it.
RESPONSE_BEFORE_S, RESPONSE_AFTER_S = 60, 90
EARLIEST_NADIR_S = 10  # Before the events' ends.
# The next dip has begun once SpO2 loses this share of what it had regained, and so many points.
NEXT_DIP_SHARE, NEXT_DIP_POINTS = 0.25, 0.5
PEAK_SLACK_SHARE = 0.02  # Of the dip's depth: this near the peak, the peak is reached.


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
    is_scored = valid & asleep
    if not is_scored.any():
        is_scored = valid
    scored = spo2[is_scored]
    hours = len(scored) / 3600
    dips_of_3 = [dip for dip in desaturations if dip.reaches(3)]
    dips_of_4 = [dip for dip in desaturations if dip.reaches(4)]
    clusters = _count_clusters(sorted(dip.nadir_time for dip in dips_of_4))
    dips_under = {
        level: sum(dip.nadir < level - ROUNDING for dip in dips_of_4)
        for level, _ in MCGILL_GRADES.values()
    }
    burden_percent_min = _sum_event_areas(spo2, respiratory_events) / 60

    def percent_under(level: float) -> float:
        return 100 * float(np.mean(scored < level - ROUNDING))

    return Oximetry(
        odi3=len(dips_of_3) / hours,
        odi4=len(dips_of_4) / hours,
        mean=float(scored.mean(dtype=np.float64)),
        baseline=float(median(spo2[valid])),
        nadir=min([float(spo2[valid].min()), *(dip.nadir for dip in desaturations)]),
        t94=percent_under(94),
        t92=percent_under(92),
        t90=percent_under(90),
        t88=percent_under(88),
        t85=percent_under(85),
        delta_index=_measure_delta_index(np.where(is_scored, spo2, np.nan)),
        hypoxic_burden=burden_percent_min / hours,
        mcgill=_grade_mcgill(clusters, dips_under),
        mcgill_clusters=clusters,
        dips_under_90=dips_under[90],
        dips_under_85=dips_under[85],
        dips_under_80=dips_under[80],
    )


def _measure_delta_index(spo2: Floats) -> float | None:
    """After Pepin et al., Chest 99:1151, 1991. A window that touches a gap is passed over."""
    windows = spo2[: len(spo2) // DELTA_S * DELTA_S].reshape(-1, DELTA_S)
    changes = np.abs(np.diff(windows.mean(axis=1, dtype=float)))
    changes = changes[np.isfinite(changes)]
    return float(changes.mean()) if len(changes) else None


def _grade_mcgill(clusters: int, dips_under: Mapping[int, int]) -> int:
    """The McGill oximetry score. A score of 1 means inconclusive."""
    if clusters >= CLUSTERS_NEEDED:
        for score, (level, needed) in MCGILL_GRADES.items():
            if dips_under[level] >= needed:
                return score
    return 1


def _count_clusters(times_s: Sequence[float]) -> int:
    """Count half hours, none overlapping another, that each hold enough dips."""
    clusters = first = 0
    while first < len(times_s):
        stop = bisect_right(times_s, times_s[first] + CLUSTER_S)
        if stop - first >= CLUSTER_DIPS:
            clusters += 1
            first = stop
        else:
            first += 1
    return clusters


def _sum_event_areas(spo2: Floats, events: Sequence[Event]) -> float:
    """The area under each event's baseline, in % seconds."""
    ends_s = np.array(sorted(round(event.end) for event in events), dtype=int)
    ends_s = np.clip(ends_s, 0, len(spo2) - 1)
    baselines = dsp.moving_max(spo2, BURDEN_BASELINE_S, 0)[ends_s]
    # A row for each event, and a column for each second around its end.
    padded = np.pad(spo2, (RESPONSE_BEFORE_S, RESPONSE_AFTER_S), constant_values=np.nan)
    responses = padded[ends_s[:, None] + np.arange(RESPONSE_BEFORE_S + RESPONSE_AFTER_S + 1)]
    deficits = baselines[:, None] - responses
    readings_by_second = np.isfinite(deficits).sum(axis=0)
    if not readings_by_second.any():
        return 0.0
    mean_deficit = np.nansum(deficits, axis=0) / np.maximum(readings_by_second, 1)
    first, stop = _find_response_window(mean_deficit)

    # Where two events' windows overlap, the seconds that they share count once.
    since_last_event_s = np.diff(ends_s, prepend=-len(padded))
    last_window_stops = stop - since_last_event_s
    is_new = np.arange(first, stop) >= last_window_stops[:, None]
    return float(np.fmax(deficits[:, first:stop], 0)[is_new].sum(dtype=np.float64))


def _find_response_window(deficit: Floats) -> tuple[int, int]:
    """Return the span between the peaks of SpO2 on either side of the average dip."""
    earliest = RESPONSE_BEFORE_S - EARLIEST_NADIR_S
    nadir = earliest + int(deficit[earliest:].argmax())
    first = nadir - _count_seconds_to_peak(deficit[nadir::-1])
    last = nadir + _count_seconds_to_peak(deficit[nadir:])
    return first, last + 1


def _count_seconds_to_peak(deficit: Floats) -> int:
    """`deficit` runs outwards from a nadir. The peak is its least value before the next dip."""
    at_nadir = deficit[0]
    least_so_far = np.minimum.accumulate(deficit)
    regained = at_nadir - least_so_far
    in_next_dip = deficit - least_so_far > np.maximum(NEXT_DIP_SHARE * regained, NEXT_DIP_POINTS)
    deficit = deficit[: count_leading(~in_next_dip)]
    least = deficit.min()
    is_at_peak = deficit <= least + PEAK_SLACK_SHARE * (at_nadir - least)
    return int(is_at_peak.argmax())
