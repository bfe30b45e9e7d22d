"""Find where airflow stops or falls. What counts as an event is decided elsewhere."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hypnea.arrays import Floats, Integers, Mask, find_runs, upper_median
from hypnea.dsp.spans import count_within
from hypnea.night import Night
from hypnea.recording import FLOW_ROLES
from hypnea.rules.breaths import Excursions, FlowSensor, Pace
from hypnea.rules.criteria import ScoringRules

# How far above its threshold airflow may stray before a pause, or a fall, is over.
PAUSE_SLACK, FALL_SLACK = 0.15, 0.1
EDGE_SWING = 0.15  # The departure from a pause's level that is a breath, in baseline excursions.
RECOVERY = 0.2  # An event ends with breaths this much larger. A sensor that shifted does not.
LEVEL = 0.35  # Some part of a pause moves less than this, drift included. A slow breath does not.


@dataclass(frozen=True)
class Reduction:
    """A span in seconds, and the share of baseline airflow that is `left` in it."""

    onset: float
    end: float
    left: float

    @property
    def duration(self) -> float:
        return self.end - self.onset


def measure_airflow(
    night: Night, pace: Pace, rules: ScoringRules, unstable: Mask | None = None
) -> Excursions:
    """Return airflow: pauses as the thermistor sees them, and falls as the cannula does.

    Each sensor stands in wherever the other is unusable.
    """
    sensors = {
        role: FlowSensor(night.breathing[role], pace, rules.baseline_s).compare(unstable)
        for role in night.breathing.keys() & set(FLOW_ROLES)
    }
    if "nasal_pressure" not in sensors:
        return sensors["airflow"]
    pressure = sensors["nasal_pressure"]
    linearise = np.float32(1 / rules.pressure_exponent)
    if "airflow" not in sensors:
        return replace(pressure, size=pressure.size**linearise)
    wave, thermal, motion = (
        sensors["airflow"].wave,
        sensors["airflow"].size,
        sensors["airflow"].motion,
    )
    # Flow lies between the pressure and its square root, and the thermistor says where.
    ceiling = np.maximum(np.sqrt(pressure.size), pressure.size)
    size = np.fmin(np.fmax(thermal, pressure.size), ceiling)
    lost = np.isnan(thermal)
    size[lost] = pressure.size[lost] ** linearise
    return Excursions(
        np.where(lost, pressure.wave, wave), size, np.where(lost, pressure.motion, motion)
    )


def measure_belts_as_flow(belts: Sequence[Floats], pace: Pace, rules: ScoringRules) -> Excursions:
    """Stand in for airflow: a fall shows in the belts' mean size, and a pause stills them all."""
    first, *others = (FlowSensor(belt, pace, rules.baseline_s).compare() for belt in belts)
    for other in others:
        first = Excursions(
            np.where(np.isnan(first.wave), other.wave, first.wave),
            (np.fmin(first.size, other.size) + np.fmax(first.size, other.size)) / 2,
            np.fmax(first.motion, other.motion),
        )
    return first


def find_pauses(flow: Excursions, pace: Pace, rules: ScoringRules) -> Iterator[Reduction]:
    """Yield each span of a breath or more in which airflow falls as in an apnea."""
    limit = 1 - rules.apnea_fall
    still = flow.motion <= limit
    starts, stops = find_runs(flow.motion <= limit + PAUSE_SLACK)
    # Noise must not decide: much of a short pause has to be still, or two breaths of a long one.
    needed = np.minimum(0.6 * (stops - starts), 1.5 * pace.breath)
    found = count_within(still, starts, stops) >= needed
    found &= count_within(flow.size < np.float32(LEVEL), starts, stops) > 0
    starts, stops = starts[found], stops[found]
    onsets = _walk_to_breath(flow.wave, starts, -1, pace)
    ends = _walk_to_breath(flow.wave, stops - 1, 1, pace) + 1
    for start, stop, onset, end in zip(starts, stops, onsets.tolist(), ends.tolist(), strict=True):
        if end - onset >= pace.breath:
            left = max(0.0, upper_median(flow.motion[start:stop]))
            yield Reduction(onset / pace.rate, end / pace.rate, left)


def _walk_to_breath(wave: Floats, origins: Integers, direction: int, pace: Pace) -> Integers:
    """Return the last tick, going one way from each origin, at which the wave is still level."""
    anchor = pace.reach // 3  # Nearer the edge, so that less drift lies between the two.
    path = np.clip(
        origins[:, None] + direction * np.arange(anchor + pace.reach + 2), 0, len(wave) - 1
    )
    level = np.abs(wave[path] - wave[path[:, anchor, None]]) <= EDGE_SWING
    level[:, :anchor] = np.isfinite(wave[path[:, :anchor]])
    level[:, -1] = False
    return path[np.arange(len(path)), np.maximum(level.argmin(axis=1) - 1, 0)]


def find_falls(
    flow: Excursions, pace: Pace, rules: ScoringRules, wanted: Mask
) -> Iterator[Reduction]:
    """Yield each span in which airflow falls as in a hypopnea, if it ends in a `wanted` second."""
    limit = 1 - rules.hypopnea_fall
    starts, stops = find_runs(flow.size <= limit)
    joined = (starts[1:] - stops[:-1] <= 2.5 * pace.breath) & (
        count_within(~(flow.size <= limit + FALL_SLACK), stops[:-1], starts[1:]) == 0
    )
    starts, stops = (
        np.delete(starts, np.flatnonzero(joined) + 1),
        np.delete(stops, np.flatnonzero(joined)),
    )
    keep = wanted[(stops - 1) // pace.rate] & (stops - starts >= pace.breath // 2)
    reach = round(0.5 * pace.breath)
    usable = np.isfinite(flow.size)
    for start, stop in zip(starts[keep].tolist(), stops[keep].tolist(), strict=True):
        sizes = flow.size[start:stop]
        left = upper_median(sizes)
        if flow.size[stop : stop + 3 * pace.breath].max(initial=0) < left + RECOVERY:
            continue
        onset, end = start + _find_overreach(sizes, pace), stop - _find_overreach(sizes[::-1], pace)
        onset -= _count_leading(usable[max(0, onset - reach) : onset][::-1])
        end += _count_leading(usable[end : end + reach])
        yield Reduction(onset / pace.rate, end / pace.rate, left)


def _find_overreach(sizes: Floats, pace: Pace) -> int:
    """Count the first windows of a fall that are small enough, yet hold part of a normal breath."""
    first = sizes[: pace.breath]
    floor = float(first.min())
    return int((first <= floor + 0.22 * (1 - floor)).argmax())


def _count_leading(mask: Mask) -> int:
    return len(mask) if mask.all() else int(mask.argmin())
