"""Clean the breathing sensors: 10 Hz, normalised, with NaN where one failed or was shaken."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from hypnea import dsp
from hypnea.arrays import Floats, Mask, find_runs, median, to_spans
from hypnea.cleaning.dropouts import DIP
from hypnea.cleaning.noise import find_noise
from hypnea.cleaning.oximeter import OXYGEN_LAG_S, SHORTEST_ISLAND_S
from hypnea.cleaning.rejected import keep_in, scale_like
from hypnea.dsp.spans import (
    count_within,
    fit_length,
    fold,
    grow,
    keep_long_runs,
    moving_range,
    paint_runs,
    widen,
)
from hypnea.findings import Rejected
from hypnea.left_out import SILENT_SENSOR, LeftOut
from hypnea.night import BREATHING_HZ
from hypnea.recording import FLOW_ROLES
from hypnea.threads import map_threads

SLOWEST_HZ = 0.9
BASELINE_S, SCALE_S = 60.0, 600.0

# Excursions, as shares of the sensor's usual one.
SILENT, QUIET, BREATHING = 0.15, 0.35, 0.5
REACH_S = 2  # An excursion is measured over this many seconds either side.

# The longest silence that can be an apnea, by what the other signals say.
LONGEST_APNEA_S = 150
LONGEST_HARMLESS_S = 50  # While SpO2 holds steady, or another sensor shows air flowing.

# Movement, as multiples of the larger breaths nearby. Recovery breaths and sighs stay below it.
RESTLESS, VIOLENT = 2.0, 4.5
# Swings of any size that soon follow a fall in breathing are the gasps that end an event.
REDUCED, GASP_LAG_S, LONGEST_GASPING_S = 0.45, 8, 30
# A weak sensor still works where its breaths stand this far above the pauses between them.
WEAKEST_BURST, BURST_CONTRAST, BURST_REACH_S = 0.06, 4.0, 45


@dataclass(frozen=True, eq=False)
class _Sensor:
    """A low-passed sensor. All but `values` is per second.

    `size` is 1 for the night's usual breath, and `violence` is 1 for the larger breaths nearby.
    `reduced` is where breathing is well under those.
    """

    values: Floats
    level: Floats
    size: Floats
    violence: Floats
    noise: Mask
    railed: Mask
    reduced: Mask


def clean_breathing(
    downsampled: Mapping[str, Floats],
    spo2: Floats,
    duration_s: int,
    *,
    threads: int,
    rejected: dict[str, Rejected] | None = None,
) -> tuple[dict[str, Floats], tuple[LeftOut, ...]]:
    """Return each sensor's breathing, and the masked silences that may have been apneas.

    `spo2` tells an apnea from a sensor that fell off. What is masked is put into `rejected`.
    """
    fast = list(downsampled)
    waves = {role: _fit(downsampled[role], duration_s) for role in fast}
    noise = find_noise(waves, duration_s, threads)
    surveys = map_threads(lambda role: _survey(role, waves[role], noise[role]), fast, threads)
    sensors = dict(zip(fast, surveys, strict=True))
    falls = [sensors[role].reduced for role in sensors.keys() & set(FLOW_ROLES)]

    silences: dict[str, Mask] = {}

    def mask_and_scale(role: str) -> Floats:
        sensor, air_flows = sensors[role], np.zeros(duration_s, dtype=bool)
        for other in sensors.keys() & set(FLOW_ROLES) - {role}:
            air_flows |= (sensors[other].size > BREATHING) & ~sensors[other].noise
        shaken = grow(sensor.violence > VIOLENT, sensor.violence > RESTLESS)
        reduced = np.logical_or.reduce([sensor.reduced, *falls])
        unusable = _spare_gasps(shaken | sensor.railed, reduced)
        failed, silences[role] = _find_failures(sensor, air_flows, spo2)
        unusable |= failed
        usable = keep_long_runs(np.isfinite(sensor.size) & ~unusable, SHORTEST_ISLAND_S)
        seconds = sensor.values.reshape(-1, BREATHING_HZ)
        masked = seconds[~usable]
        seconds[~usable] = np.nan
        scaled = dsp.normalize_adaptive(
            sensor.values, BREATHING_HZ, baseline_s=BASELINE_S, scale_s=SCALE_S
        )
        if rejected is not None and len(masked):
            reach_s = round(BASELINE_S / 2)
            masked -= dsp.moving_mean(sensor.level, reach_s, reach_s)[~usable, None]
            low, high = dsp.block_range(sensor.values, BREATHING_HZ)
            keep_in(rejected, role)(~usable, scale_like(scaled, high - low, masked, ~usable))
        return scaled

    cleaned = dict(zip(fast, map_threads(mask_and_scale, fast, threads), strict=True))
    silent = np.zeros(duration_s, dtype=bool)
    for role in silences.keys() & set(FLOW_ROLES):
        silent |= silences[role]
    for role in silences.keys() & set(FLOW_ROLES):
        silent &= np.isnan(cleaned[role][::BREATHING_HZ])  # Or that sensor scores the silence.
    apneas = (
        LeftOut("apnea", start, stop - start, SILENT_SENSOR) for start, stop in to_spans(silent)
    )
    return cleaned, tuple(apneas)


def _fit(values: Floats, duration_s: int) -> Floats:
    fitted = fit_length(values, duration_s * BREATHING_HZ)
    return np.clip(fitted, -1e30, 1e30, out=fitted)  # Sums of anything larger would overflow.


def _survey(role: str, values: Floats, noise: Mask) -> _Sensor:
    tenths = fold(values, BREATHING_HZ)
    level = tenths.mean(axis=0)
    drift = dsp.moving_mean(level, REACH_S, REACH_S)
    excursion = dsp.moving_max(tenths.max(axis=0) - drift, REACH_S, REACH_S)
    excursion -= dsp.moving_min(tenths.min(axis=0) - drift, REACH_S, REACH_S)
    excursion[np.isnan(level)] = np.nan

    # What the filter leaves of a constant is rounding error, however regular it looks.
    breathing = (excursion > 1e-4 * np.abs(level)) & ~noise
    breathing &= excursion > QUIET * dsp.moving_max(excursion, 30, 30)
    if np.count_nonzero(breathing) < SHORTEST_ISLAND_S:
        nothing = np.full_like(level, np.nan)
        return _Sensor(
            values, level, nothing, nothing, noise, np.zeros_like(noise), np.zeros_like(noise)
        )
    usual = float(median(excursion[breathing][::5]))
    size = excursion / np.float32(usual)

    live = (size > SILENT) & ~noise
    bends = np.abs(np.diff(tenths[::2], 2, axis=0)).mean(axis=0)
    relative = _compare_with_nearby(excursion, live)
    reduced = relative < REDUCED
    violence = np.fmax(relative, _compare_with_nearby(dsp.moving_mean(bends, 1, 1), live))
    if role == "nasal_pressure":  # It goes as the square of flow, and so do its recovery breaths.
        violence = np.sqrt(violence)
    railed = _find_rails(level / np.float32(usual), size)
    return _Sensor(values, level, size, violence, noise, railed, reduced)


def _compare_with_nearby(measure: Floats, live: Mask) -> Floats:
    """Divide by what the larger breaths of the surrounding ten minutes measure."""
    step_s = 10
    crests = dsp.moving_max(np.where(live, measure, np.float32(np.nan)), 10, 10)[::step_s]
    usual = dsp.moving_quantile(crests, 30, 30, 0.7)
    return measure / np.repeat(np.where(usual > 0, usual, np.nan), step_s)[: len(measure)]


def _spare_gasps(shaken: Mask, reduced: Mask) -> Mask:
    starts, stops = find_runs(shaken)
    gasps = (count_within(reduced & ~shaken, starts - GASP_LAG_S, starts) > 0) & (
        stops - starts <= LONGEST_GASPING_S
    )
    return paint_runs(starts[~gasps], stops[~gasps], len(shaken))


def _find_bursts(size: Floats) -> Mask:
    """Find the breaths between back-to-back events, however weak the sensor has become."""
    sustained = dsp.moving_min(size, REACH_S + 1, REACH_S + 1)
    floors = dsp.moving_max(size, 1, 1)
    # Pauses must lie on both sides, or the last breaths before a sensor fell off would pass.
    floor = np.maximum(
        dsp.moving_min(floors, BURST_REACH_S, 0), dsp.moving_min(floors, 0, BURST_REACH_S)
    )
    return (sustained > WEAKEST_BURST) & (sustained > BURST_CONTRAST * floor)


def _find_rails(level: Floats, size: Floats) -> Mask:
    """Find flat stretches far from where the sensor breathes: an amplifier at its limit.

    `level` is in usual breaths.
    """
    centre = median(level[size > BREATHING][::10])
    at_limit = (level > np.fmax.reduce(level) - 0.5) | (level < np.fmin.reduce(level) + 0.5)
    railed = at_limit & (np.abs(level - centre) > 1.5) & (moving_range(level, 1, 1) < 0.01)
    return widen(keep_long_runs(railed, 3), 2 * REACH_S)


def _find_failures(sensor: _Sensor, air_flows: Mask, spo2: Floats) -> tuple[Mask, Mask]:
    """Return the silences that are taken for a failure, and those that may yet be apneas."""
    quiet = sensor.size < QUIET
    if keep_long_runs(quiet, LONGEST_HARMLESS_S // 2).any():
        quiet &= ~_find_bursts(sensor.size)
    starts, stops = find_runs(quiet)
    lengths = stops - starts + 2 * REACH_S
    suspect = (lengths > LONGEST_HARMLESS_S) & (
        2 * count_within(sensor.size < SILENT, starts, stops) > stops - starts
    )
    if not suspect.any() and not sensor.noise.any():
        return np.zeros_like(quiet), np.zeros_like(quiet)
    starts, stops, lengths = starts[suspect], stops[suspect], lengths[suspect]

    response = (starts + 10, stops + OXYGEN_LAG_S)
    responded = count_within(dsp.moving_max(spo2, 60, 0) - spo2 > DIP, *response) > 0
    watched = count_within(np.isnan(spo2), *response) < OXYGEN_LAG_S / 2
    is_contradicted = count_within(air_flows, starts, stops) > 0.8 * (stops - starts)
    has_failed = is_contradicted | (watched & ~responded) | (lengths > LONGEST_APNEA_S)
    failed = paint_runs(starts[has_failed], stops[has_failed], len(quiet))
    longest_s = np.where(responded, 2 * LONGEST_APNEA_S, LONGEST_APNEA_S)
    is_doubtful = has_failed & ~is_contradicted & (lengths <= longest_s)
    doubtful = paint_runs(starts[is_doubtful], stops[is_doubtful], len(quiet))
    return widen(grow(failed | sensor.noise, quiet), REACH_S + 1), doubtful
