"""Find the dips in SpO2."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from hypnea import dsp
from hypnea.arrays import Floats, Integers
from hypnea.cleaning.dropouts import ROUNDING, SAG
from hypnea.cleaning.oximeter import OXYGEN_LAG_S
from hypnea.errors import InputError
from hypnea.night import Night
from hypnea.result_parts import Event

LONGEST_FALL_S = 120
LONGEST_RECOVERY_S = 60
# A dip runs from the last reading that is this near its baseline, in points, to the next. So a
# lone high reading long before the fall is not its onset.
NEAR_BASELINE = 1
# A dip shallower than this begins at a reading nearer still.
SHALLOW_DIP, NEAR_BASELINE_IF_SHALLOW = 4 - ROUNDING, 0.5
LEAST_RECOVERY = 0.5  # A dip does not end until SpO2 is this far over the nadir.


@dataclass(frozen=True)
class Desaturation:
    """A fall of `depth` points to `nadir` %, and the recovery from it. Times are in seconds."""

    onset: float
    nadir_time: float
    end: float
    depth: float
    nadir: float

    @property
    def duration(self) -> float:
        """Seconds from the onset to the end of the recovery."""
        return self.end - self.onset

    def reaches(self, drop: float) -> bool:
        """Whether this is a fall of `drop` points, allowing for a file's rounding."""
        return self.depth >= drop - ROUNDING


def find_desaturations(spo2: Floats, drop: float = 3.0) -> list[Desaturation]:
    """Return, in order, each fall of `drop` points or more in `spo2` (% at 1 Hz).

    A fall is measured from the peak before it, within two minutes, and must turn upwards again
    before any gap: by 2 points, or by a third of a fall of over 6, up to 3. A deeper `drop`
    selects from the same dips.
    """
    if not drop > ROUNDING:
        raise InputError(f"The drop must be a positive number of points, not {drop}; try 3.")
    spo2 = np.ascontiguousarray(spo2, dtype=np.float32)
    least_depth = drop - ROUNDING
    least_reversal = min(least_depth, SAG)
    peaks, troughs, next_peaks = dsp.find_swings(spo2, least_reversal, ROUNDING).T
    is_deep = spo2[peaks] - spo2[troughs] >= least_depth
    peaks, troughs, next_peaks = peaks[is_deep], troughs[is_deep], next_peaks[is_deep]
    dips = _measure_dips(spo2, peaks, _shorten_slow_falls(spo2, peaks, troughs), next_peaks)
    return [dip for dip in dips if dip.reaches(drop)]


def find_night_dips(night: Night, drop: float = 3.0) -> list[Desaturation]:
    """`find_desaturations` of a night's SpO2. Several steps ask, and the search runs once."""
    if night.spo2 is None:
        return []
    # From this depth, every search follows the same swings and only selects among them.
    shared_drop = SAG + ROUNDING
    if drop < shared_drop:
        return find_desaturations(night.spo2, drop)
    dips = night.compute_once(find_desaturations, night.spo2, shared_drop)
    return [dip for dip in dips if dip.reaches(drop)]


def brings_dip(event: Event, dips: Iterable[Desaturation], lag_s: float) -> bool:
    """Whether SpO2 is falling at any time from the event's onset to `lag_s` after its end."""
    return any(event.onset <= dip.nadir_time and dip.onset <= event.end + lag_s for dip in dips)


def _shorten_slow_falls(spo2: Floats, peaks: Integers, troughs: Integers) -> Integers:
    """Return the troughs, with that of each long decline moved to the end of its steepest part."""
    recent_falls = dsp.moving_max(spo2, LONGEST_FALL_S, 0) - spo2
    troughs = troughs.copy()
    for slow in np.flatnonzero(troughs - peaks > LONGEST_FALL_S):
        peak = peaks[slow]
        decline = slice(peak, troughs[slow] + 1)
        falls = np.minimum(recent_falls[decline], spo2[peak] - spo2[decline])
        troughs[slow] = peak + falls.argmax()
    return troughs


def _measure_dips(
    spo2: Floats, peaks: Integers, troughs: Integers, next_peaks: Integers
) -> list[Desaturation]:
    # A row of readings for each dip, running outwards from its nadir as far as its peaks.
    seconds_before = troughs[:, None] - np.arange(LONGEST_FALL_S + 1)
    seconds_after = troughs[:, None] + np.arange(LONGEST_RECOVERY_S + 1)
    seconds_before = np.maximum(seconds_before, peaks[:, None])
    seconds_after = np.minimum(seconds_after, next_peaks[:, None])
    before, after = spo2[seconds_before], spo2[seconds_after]
    baselines, nadirs = before.max(axis=1), spo2[troughs]
    depths = baselines - nadirs

    margins = np.where(depths < SHALLOW_DIP, NEAR_BASELINE_IF_SHALLOW, NEAR_BASELINE + ROUNDING)
    is_at_baseline = before >= (baselines - margins)[:, None]
    last_at_baseline = troughs - is_at_baseline.argmax(axis=1)
    onsets = np.minimum(last_at_baseline + 1, troughs)

    # SpO2 may settle under its old baseline.
    new_baselines = np.minimum(baselines, after.max(axis=1))
    recovered = np.maximum(new_baselines - NEAR_BASELINE - ROUNDING, nadirs + LEAST_RECOVERY)
    is_recovered = after >= recovered[:, None]
    is_recovered[:, -1] = True  # A slower recovery is cut short.
    ends = np.minimum(troughs + is_recovered.argmax(axis=1), next_peaks)

    rows = np.column_stack((onsets, troughs, ends, depths, nadirs))
    return [Desaturation(*row) for row in rows.tolist()]


def measure_listed_dips(
    events: Iterable[Event], found: Iterable[Desaturation], spo2: Floats
) -> list[Desaturation]:
    """Return the desaturations among `events`. One that a reviewer drew is measured on `spo2`."""
    found_by_span = {(dip.onset, dip.duration): dip for dip in found}
    dips = []
    for event in events:
        if event.kind != "desaturation":
            continue
        dip = found_by_span.get((event.onset, event.duration))
        if dip is None:
            dip = _measure_drawn_dip(event, spo2)
        if dip is not None:
            dips.append(dip)
    return dips


def _measure_drawn_dip(event: Event, spo2: Floats) -> Desaturation | None:
    """Return None if it was drawn where there is no reading."""
    onset = int(event.onset)
    during = spo2[onset : int(event.end) + 1]
    if not np.isfinite(during).any():
        return None
    nadir_time = onset + int(np.nanargmin(during))
    nadir = float(spo2[nadir_time])
    peak = float(np.nanmax(spo2[max(0, onset - OXYGEN_LAG_S) : nadir_time + 1]))
    return Desaturation(event.onset, float(nadir_time), event.end, peak - nadir, nadir)
