"""Find where airflow stops (a pause) or falls (a fall). `judge.py` decides which are events."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hypnea.arrays import Floats, Integers, Mask, count_leading, find_runs, upper_median
from hypnea.dsp.spans import count_within
from hypnea.night import Night
from hypnea.recording import FLOW_ROLES
from hypnea.rules.breaths import Excursions, FlowSensor, Pace
from hypnea.rules.criteria import ScoringRules

# Sizes here are in baseline excursions.
# How far above its threshold airflow may stray before a pause, or a fall, is over.
PAUSE_SLACK, FALL_SLACK = 0.15, 0.1
# So that noise does not decide, this share of a pause must be under the threshold itself, or this
# many breaths of a long one.
STILL_SHARE, STILL_BREATHS = 0.6, 1.5
# Some part of a pause moves less than this, drift included. A slow breath does not.
STILL_SIZE = 0.35
EDGE_SWING = 0.15  # The departure from a pause's level that is a breath.

LONGEST_INTERRUPTION_BREATHS = 2.5  # Two falls this close are one, if flow stays within the slack.
# An event ends with breaths this much larger, within so many. A sensor that shifted does not.
RECOVERY_SIZE, RECOVERY_BREATHS = 0.2, 3
# At a fall's edge, a window still holds part of a normal breath if its size is over this share of
# the way from the fall's floor to the baseline.
EDGE_SHARE = 0.22


@dataclass(frozen=True)
class Reduction:
    """A pause or a fall: its span in seconds, and the share of baseline airflow that is left."""

    onset: float
    end: float
    flow_left: float

    @property
    def duration(self) -> float:
        return self.end - self.onset


def measure_airflow(
    night: Night, pace: Pace, rules: ScoringRules, unstable: Mask | None = None
) -> Excursions:
    """Return airflow: pauses as the thermistor shows them, and falls as the cannula does.

    Each sensor is used for both wherever the other is unusable.
    """
    sensors = {}
    for role in night.breathing.keys() & set(FLOW_ROLES):
        sensor = FlowSensor(night.breathing[role], pace, rules.baseline_s)
        sensors[role] = sensor.compare_with_baseline(unstable)
    if "nasal_pressure" not in sensors:
        return sensors["airflow"]
    pressure = sensors["nasal_pressure"]
    power_to_flow = np.float32(1 / rules.pressure_exponent)
    if "airflow" not in sensors:
        return replace(pressure, size=pressure.size**power_to_flow)

    thermistor = sensors["airflow"]
    # Flow lies between the pressure and its square root, and the thermistor shows where.
    ceiling = np.maximum(np.sqrt(pressure.size), pressure.size)
    size = np.fmin(np.fmax(thermistor.size, pressure.size), ceiling)
    no_thermistor = np.isnan(thermistor.size)
    size[no_thermistor] = pressure.size[no_thermistor] ** power_to_flow
    return Excursions(
        wave=np.where(no_thermistor, pressure.wave, thermistor.wave),
        size=size,
        motion=np.where(no_thermistor, pressure.motion, thermistor.motion),
    )


def measure_belts_as_flow(belts: Sequence[Floats], pace: Pace, rules: ScoringRules) -> Excursions:
    """Estimate airflow: a fall shows in the belts' mean size, and in a pause neither moves."""
    flow, *others = (
        FlowSensor(belt, pace, rules.baseline_s).compare_with_baseline() for belt in belts
    )
    for other in others:
        # Where one belt is NaN, `fmin` and `fmax` both give the other.
        mean_size = (np.fmin(flow.size, other.size) + np.fmax(flow.size, other.size)) / 2
        flow = Excursions(
            wave=np.where(np.isnan(flow.wave), other.wave, flow.wave),
            size=mean_size,
            motion=np.fmax(flow.motion, other.motion),
        )
    return flow


def has_thermistor_at(night: Night, time_s: float) -> bool:
    unusable = night.artefacts.get("airflow")
    return unusable is not None and not unusable[int(time_s)]


def find_pauses(flow: Excursions, pace: Pace, rules: ScoringRules) -> Iterator[Reduction]:
    """Yield each span of a breath or more in which airflow falls as in an apnea."""
    starts, stops = _find_still_runs(flow, pace, limit=1 - rules.apnea_fall)
    onsets = _find_pause_edges(flow.wave, starts, pace, direction=-1)
    ends = _find_pause_edges(flow.wave, stops - 1, pace, direction=1) + 1
    for start, stop, onset, end in zip(starts, stops, onsets.tolist(), ends.tolist(), strict=True):
        if end - onset >= pace.breath_samples:
            flow_left = max(0.0, upper_median(flow.motion[start:stop]))
            yield Reduction(onset / pace.rate_hz, end / pace.rate_hz, flow_left)


def _find_still_runs(flow: Excursions, pace: Pace, limit: float) -> tuple[Integers, Integers]:
    """Return the starts and stops of the runs in which motion is near `limit`, and often under."""
    starts, stops = find_runs(flow.motion <= limit + PAUSE_SLACK)
    needed = np.minimum(STILL_SHARE * (stops - starts), STILL_BREATHS * pace.breath_samples)
    is_still = count_within(flow.motion <= limit, starts, stops) >= needed
    is_still &= count_within(flow.size < np.float32(STILL_SIZE), starts, stops) > 0
    return starts[is_still], stops[is_still]


def _find_pause_edges(wave: Floats, origins: Integers, pace: Pace, *, direction: int) -> Integers:
    """Return the last sample, going one way from each origin, at which the wave is still level.

    Motion is measured over a window, so a pause is longer than its run of low motion.
    """
    # The level is read some way towards the edge, so that less drift lies between the two.
    level_step = pace.reach // 3
    steps = direction * np.arange(level_step + pace.reach + 2)
    paths = np.clip(origins[:, None] + steps, 0, len(wave) - 1)  # A row for each origin.
    samples = wave[paths]
    is_level = np.abs(samples - samples[:, level_step, None]) <= EDGE_SWING
    is_level[:, :level_step] = np.isfinite(samples[:, :level_step])
    is_level[:, -1] = False  # So that every row has an end.
    last_level_steps = np.maximum(is_level.argmin(axis=1) - 1, 0)
    return paths[np.arange(len(paths)), last_level_steps]


def find_falls(
    flow: Excursions, pace: Pace, rules: ScoringRules, wanted: Mask
) -> Iterator[Reduction]:
    """Yield each span in which airflow falls as in a hypopnea, if it ends in a `wanted` second."""
    starts, stops = _find_low_runs(flow.size, pace, limit=1 - rules.hypopnea_fall)
    half_breath = round(pace.breath_samples / 2)
    is_wanted = wanted[(stops - 1) // pace.rate_hz] & (stops - starts >= pace.breath_samples // 2)
    usable = np.isfinite(flow.size)
    for start, stop in zip(starts[is_wanted].tolist(), stops[is_wanted].tolist(), strict=True):
        sizes = flow.size[start:stop]
        flow_left = upper_median(sizes)
        largest_after = flow.size[stop : stop + RECOVERY_BREATHS * pace.breath_samples].max(
            initial=0
        )
        if largest_after < flow_left + RECOVERY_SIZE:
            continue
        onset = start + _count_edge_windows(sizes, pace)
        end = stop - _count_edge_windows(sizes[::-1], pace)
        # Those are the middles of windows, and the fall reaches half a breath beyond them.
        onset -= count_leading(usable[max(0, onset - half_breath) : onset][::-1])
        end += count_leading(usable[end : end + half_breath])
        yield Reduction(onset / pace.rate_hz, end / pace.rate_hz, flow_left)


def _find_low_runs(size: Floats, pace: Pace, limit: float) -> tuple[Integers, Integers]:
    """Return the starts and stops of the runs under `limit`, joined across slight interruptions."""
    starts, stops = find_runs(size <= limit)
    is_nearly_low = size <= limit + FALL_SLACK
    is_brief = starts[1:] - stops[:-1] <= LONGEST_INTERRUPTION_BREATHS * pace.breath_samples
    is_slight = count_within(~is_nearly_low, stops[:-1], starts[1:]) == 0
    joined_to_next = np.flatnonzero(is_brief & is_slight)
    return np.delete(starts, joined_to_next + 1), np.delete(stops, joined_to_next)


def _count_edge_windows(sizes: Floats, pace: Pace) -> int:
    """Count the first windows of a fall that are small enough, yet hold part of a normal breath."""
    first_breath = sizes[: pace.breath_samples]
    floor = float(first_breath.min())
    is_near_floor = first_breath <= floor + EDGE_SHARE * (1 - floor)
    return int(is_near_floor.argmax())
