"""Find the dips in SpO2."""

from collections.abc import Iterable, Iterator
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
PLATEAU = 0.5  # Readings this close to the baseline are still the baseline.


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
    before any gap. A deeper `drop` selects from the same dips.
    """
    if not drop > ROUNDING:
        raise InputError(f"The drop must be a positive number of points, not {drop}; try 3.")
    spo2 = np.ascontiguousarray(spo2, dtype=np.float32)
    peaks, troughs, next_peaks = dsp.find_swings(spo2, min(drop - ROUNDING, SAG), ROUNDING).T
    deep = spo2[peaks] - spo2[troughs] >= drop - ROUNDING
    dips = _measure(spo2, peaks[deep], troughs[deep], next_peaks[deep])
    return [dip for dip in dips if dip.reaches(drop)]


def find_night_dips(night: Night, drop: float = 3.0) -> list[Desaturation]:
    """`find_desaturations` of a night's SpO2. Several steps ask, and the search runs once."""
    if night.spo2 is None:
        return []
    if drop < SAG + ROUNDING:
        return find_desaturations(night.spo2, drop)
    dips = night.compute_once(find_desaturations, night.spo2, SAG + ROUNDING)
    return [dip for dip in dips if dip.reaches(drop)]


def brings_dip(event: Event, dips: Iterable[Desaturation], lag_s: float) -> bool:
    """Whether SpO2 is falling at any time from the event's onset to `lag_s` after its end."""
    return any(event.onset <= dip.nadir_time and dip.onset <= event.end + lag_s for dip in dips)


def _measure(
    spo2: Floats, peaks: Integers, troughs: Integers, next_peaks: Integers
) -> Iterator[Desaturation]:
    falls = dsp.moving_max(spo2, LONGEST_FALL_S, 0) - spo2
    for slow in np.flatnonzero(troughs - peaks > LONGEST_FALL_S):
        # Take the steepest part of a long decline.
        decline = slice(peaks[slow], troughs[slow] + 1)
        troughs[slow] = (
            peaks[slow] + np.minimum(falls[decline], spo2[peaks[slow]] - spo2[decline]).argmax()
        )

    # A row for each dip, running outwards from its nadir as far as its peaks.
    before = spo2[np.maximum(troughs[:, None] - np.arange(LONGEST_FALL_S + 1), peaks[:, None])]
    after = spo2[
        np.minimum(troughs[:, None] + np.arange(LONGEST_RECOVERY_S + 1), next_peaks[:, None])
    ]
    baselines, nadirs = before.max(axis=1), spo2[troughs]
    depths = baselines - nadirs
    # A lone high reading long before the fall is not its onset.
    plateaus = baselines - np.where(depths < 4 - ROUNDING, PLATEAU, 1 + ROUNDING)
    onsets = np.minimum(troughs + 1 - (before >= plateaus[:, None]).argmax(axis=1), troughs)
    recovered = np.maximum(
        np.minimum(baselines, after.max(axis=1)) - 1 - ROUNDING, nadirs + PLATEAU
    )
    is_back = after >= recovered[:, None]
    is_back[:, -1] = True
    ends = np.minimum(troughs + is_back.argmax(axis=1), next_peaks)
    rows = np.column_stack((onsets, troughs, ends, depths, nadirs))
    return (Desaturation(*row) for row in rows.tolist())


def measure_listed_dips(
    events: Iterable[Event], found: Iterable[Desaturation], spo2: Floats
) -> list[Desaturation]:
    """Return the desaturations among `events`. One that a reviewer drew is measured on `spo2`."""
    known, dips = {(dip.onset, dip.duration): dip for dip in found}, []
    for event in (event for event in events if event.kind == "desaturation"):
        onset = int(event.onset)
        if dip := known.get((event.onset, event.duration)):
            dips.append(dip)
        elif np.isfinite(during := spo2[onset : int(event.end) + 1]).any():
            at = onset + int(np.nanargmin(during))
            peak, nadir = (
                float(np.nanmax(spo2[max(0, onset - OXYGEN_LAG_S) : at + 1])),
                float(spo2[at]),
            )
            dips.append(Desaturation(event.onset, float(at), event.end, peak - nadir, nadir))
    return dips
