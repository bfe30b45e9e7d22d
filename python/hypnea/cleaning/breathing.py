"""Clean the breathing sensors: 10 Hz, normalised, with NaN where one failed or was shaken."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from hypnea import dsp
from hypnea.arrays import Floats, Integers, Mask, find_runs, median, to_spans
from hypnea.cleaning.dropouts import BASELINE_S as SPO2_BASELINE_S
from hypnea.cleaning.dropouts import DIP
from hypnea.cleaning.noise import find_noise
from hypnea.cleaning.oximeter import OXYGEN_LAG_S, SHORTEST_ISLAND_S
from hypnea.cleaning.rejected import RecordRejected, forget, record_rejected_in, scale_like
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
from hypnea.left_out import SILENT_SENSOR, LeftOut
from hypnea.night import BREATHING_HZ
from hypnea.recording import FLOW_ROLES
from hypnea.result_parts import Rejected
from hypnea.threads import map_threads

SLOWEST_HZ = 0.9  # A sensor that is sampled more slowly cannot show breaths.
# A sensor is centred on its mean over the first of these, and scaled by the breaths of the second.
BASELINE_S, SCALE_S = 60.0, 600.0
LARGEST_SAMPLE = 1e30  # Sums of anything larger would overflow.

# An excursion is the swing from trough to peak, over this many seconds either side.
REACH_S = 2
# Excursions, as shares of the sensor's usual one.
SILENT, QUIET, BREATHING = 0.15, 0.35, 0.5
# The usual one is taken from those that are not quiet beside the largest within this long.
USUAL_REACH_S = 30
# Of its level. What the filter leaves of a constant is rounding error, however regular it looks.
FILTER_ROUNDING = 1e-4

# The longest silence that can be an apnea, by what the other signals say.
LONGEST_APNEA_S = 150
LONGEST_SET_ASIDE_S = 2 * LONGEST_APNEA_S  # With a dip, a silence this long is shown for review.
LONGEST_HARMLESS_S = 50  # While SpO2 holds steady, or another sensor shows air flowing.
CONTRADICTED_SHARE = 0.8  # Of a silence: if that sensor shows flow for more, this one has failed.
SOONEST_DIP_S = 10  # After an apnea's onset.

# Movement, as multiples of the larger breaths nearby. Recovery breaths and sighs stay below it.
MILD_MOVEMENT, VIOLENT_MOVEMENT = 2.0, 4.5
# "The larger breaths" are a quantile of the largest in each step, over five minutes either way.
LARGER_STEP_S, LARGER_REACH_STEPS, LARGER_QUANTILE = 10, 30, 0.7
# Swings of any size that soon follow a fall in breathing are the gasps that end an event.
REDUCED, GASP_LAG_S, LONGEST_GASPING_S = 0.45, 8, 30
# A weak sensor still works where its breaths stand this far above the pauses between them.
WEAKEST_BURST, BURST_CONTRAST, BURST_REACH_S = 0.06, 4.0, 45
# In usual excursions, a saturated amplifier is this near the channel's highest or lowest value,
# this far from where the sensor breathes, and this flat.
NEAR_LIMIT, FAR_FROM_BREATHING, FLAT = 0.5, 1.5, 0.01
SHORTEST_SATURATION_S = 3


@dataclass(frozen=True, eq=False)
class _Sensor:
    """A low-passed sensor. All but `values` is per second.

    level: the mean of the samples.
    size: the excursion, which is 1 for the night's usual breath.
    movement: 1 for the larger breaths nearby, and more for a swing that is larger or sharper.
    reduced: where breathing is well under those.
    """

    values: Floats
    level: Floats
    size: Floats
    movement: Floats
    noise: Mask
    saturated: Mask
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
    roles = list(downsampled)
    waves = {role: _fit(downsampled[role], duration_s) for role in roles}
    noise = find_noise(waves, duration_s, threads)
    measured = map_threads(lambda role: _measure(role, waves[role], noise[role]), roles, threads)
    sensors = dict(zip(roles, measured, strict=True))
    silences: dict[str, Mask] = {}

    def mask_and_scale(role: str) -> Floats:
        usable, silences[role] = _find_usable(role, sensors, spo2)
        record_rejected = forget if rejected is None else record_rejected_in(rejected, role)
        return _mask_and_scale(sensors[role], usable, record_rejected)

    cleaned = dict(zip(roles, map_threads(mask_and_scale, roles, threads), strict=True))
    return cleaned, _list_unscored_silences(silences, cleaned, duration_s)


def _fit(values: Floats, duration_s: int) -> Floats:
    fitted = fit_length(values, duration_s * BREATHING_HZ)
    return np.clip(fitted, -LARGEST_SAMPLE, LARGEST_SAMPLE, out=fitted)


def _measure(role: str, values: Floats, noise: Mask) -> _Sensor:
    by_second = fold(values, BREATHING_HZ)
    level = by_second.mean(axis=0)
    excursion = _measure_excursion(by_second, level)
    usual = _find_usual_excursion(excursion, level, noise)
    if usual is None:
        unknown, nowhere = np.full_like(level, np.nan), np.zeros_like(noise)
        return _Sensor(values, level, unknown, unknown, noise, saturated=nowhere, reduced=nowhere)
    size = excursion / usual

    live = (size > SILENT) & ~noise
    curvature = np.abs(np.diff(by_second[::2], n=2, axis=0)).mean(axis=0)
    relative_size = _compare_with_larger_breaths(excursion, live)
    relative_curvature = _compare_with_larger_breaths(dsp.moving_mean(curvature, 1, 1), live)
    movement = np.fmax(relative_size, relative_curvature)
    if role == "nasal_pressure":  # It goes as the square of flow, and so do its recovery breaths.
        movement = np.sqrt(movement)
    saturated = _find_saturation(level / usual, size)
    return _Sensor(values, level, size, movement, noise, saturated, reduced=relative_size < REDUCED)


def _measure_excursion(by_second: Floats, level: Floats) -> Floats:
    """The swing around each second, less any drift. `by_second` has a column for each second."""
    drift = dsp.moving_mean(level, REACH_S, REACH_S)
    peaks = dsp.moving_max(by_second.max(axis=0) - drift, REACH_S, REACH_S)
    troughs = dsp.moving_min(by_second.min(axis=0) - drift, REACH_S, REACH_S)
    excursion = peaks - troughs
    excursion[np.isnan(level)] = np.nan
    return excursion


def _find_usual_excursion(excursion: Floats, level: Floats, noise: Mask) -> np.float32 | None:
    """Return None if the sensor shows next to no breathing."""
    is_breathing = (excursion > FILTER_ROUNDING * np.abs(level)) & ~noise
    is_breathing &= excursion > QUIET * dsp.moving_max(excursion, USUAL_REACH_S, USUAL_REACH_S)
    if np.count_nonzero(is_breathing) < SHORTEST_ISLAND_S:
        return None
    return np.float32(median(excursion[is_breathing][::5]))  # A fifth of the seconds is enough.


def _compare_with_larger_breaths(measure: Floats, live: Mask) -> Floats:
    """Divide by what the larger breaths of the surrounding ten minutes measure."""
    while_live = np.where(live, measure, np.float32(np.nan))
    peaks = dsp.moving_max(while_live, LARGER_STEP_S, LARGER_STEP_S)[::LARGER_STEP_S]
    larger = dsp.moving_quantile(peaks, LARGER_REACH_STEPS, LARGER_REACH_STEPS, LARGER_QUANTILE)
    larger = np.where(larger > 0, larger, np.nan)
    return measure / np.repeat(larger, LARGER_STEP_S)[: len(measure)]


def _find_saturation(level: Floats, size: Floats) -> Mask:
    """Find where an amplifier is at its limit. `level` is in usual excursions."""
    centre = median(level[size > BREATHING][::10])  # A tenth of the seconds is enough.
    at_top = level > np.fmax.reduce(level) - NEAR_LIMIT
    at_bottom = level < np.fmin.reduce(level) + NEAR_LIMIT
    is_far = np.abs(level - centre) > FAR_FROM_BREATHING
    is_flat = moving_range(level, 1, 1) < FLAT
    saturated = (at_top | at_bottom) & is_far & is_flat
    return widen(keep_long_runs(saturated, SHORTEST_SATURATION_S), 2 * REACH_S)


def _find_usable(role: str, sensors: Mapping[str, _Sensor], spo2: Floats) -> tuple[Mask, Mask]:
    """Return a sensor's usable seconds, and its unusable silences that may have been apneas."""
    sensor = sensors[role]
    reduced = sensor.reduced.copy()
    air_flows = np.zeros_like(reduced)
    for other_role, other in sensors.items():
        if other_role in FLOW_ROLES and other_role != role:
            reduced |= other.reduced
            air_flows |= (other.size > BREATHING) & ~other.noise
    shaken = grow(sensor.movement > VIOLENT_MOVEMENT, sensor.movement > MILD_MOVEMENT)
    disturbed = _without_gasps(shaken | sensor.saturated, reduced)
    failed, silences = _find_failures(sensor, air_flows, spo2)
    usable = np.isfinite(sensor.size) & ~disturbed & ~failed
    return keep_long_runs(usable, SHORTEST_ISLAND_S), silences


def _without_gasps(shaken: Mask, reduced: Mask) -> Mask:
    starts, stops = find_runs(shaken)
    follows_fall = count_within(reduced & ~shaken, starts - GASP_LAG_S, starts) > 0
    is_gasp = follows_fall & (stops - starts <= LONGEST_GASPING_S)
    return paint_runs(starts[~is_gasp], stops[~is_gasp], len(shaken))


def _find_failures(sensor: _Sensor, air_flows: Mask, spo2: Floats) -> tuple[Mask, Mask]:
    """Return the silences that are taken for a failure, and those that may yet be apneas."""
    quiet = sensor.size < QUIET
    if keep_long_runs(quiet, LONGEST_HARMLESS_S // 2).any():  # Most nights need no search.
        quiet &= ~_find_bursts(sensor.size)
    starts, stops = find_runs(quiet)
    lengths_s = stops - starts + 2 * REACH_S  # The breaths on either side reach into a silence.
    is_mostly_silent = count_within(sensor.size < SILENT, starts, stops) > (stops - starts) / 2
    is_suspect = (lengths_s > LONGEST_HARMLESS_S) & is_mostly_silent
    if not is_suspect.any() and not sensor.noise.any():
        return np.zeros_like(quiet), np.zeros_like(quiet)
    starts, stops, lengths_s = starts[is_suspect], stops[is_suspect], lengths_s[is_suspect]

    has_dip, has_spo2 = _look_for_dips(spo2, starts, stops)
    flowing_s = count_within(air_flows, starts, stops)
    is_contradicted = flowing_s > CONTRADICTED_SHARE * (stops - starts)
    has_failed = is_contradicted | (has_spo2 & ~has_dip) | (lengths_s > LONGEST_APNEA_S)
    failed = paint_runs(starts[has_failed], stops[has_failed], len(quiet))

    longest_s = np.where(has_dip, LONGEST_SET_ASIDE_S, LONGEST_APNEA_S)
    may_be_apnea = has_failed & ~is_contradicted & (lengths_s <= longest_s)
    silences = paint_runs(starts[may_be_apnea], stops[may_be_apnea], len(quiet))
    return widen(grow(failed | sensor.noise, quiet), REACH_S + 1), silences


def _look_for_dips(spo2: Floats, starts: Integers, stops: Integers) -> tuple[Mask, Mask]:
    """Return for each silence whether a dip came with it, and whether SpO2 could have shown one."""
    dip_from, dip_until = starts + SOONEST_DIP_S, stops + OXYGEN_LAG_S
    in_dip = dsp.moving_max(spo2, SPO2_BASELINE_S, 0) - spo2 > DIP
    has_dip = count_within(in_dip, dip_from, dip_until) > 0
    has_spo2 = count_within(np.isnan(spo2), dip_from, dip_until) < OXYGEN_LAG_S / 2
    return has_dip, has_spo2


def _find_bursts(size: Floats) -> Mask:
    """Find the breaths between back-to-back events, however weak the sensor has become."""
    sustained = dsp.moving_min(size, REACH_S + 1, REACH_S + 1)
    peaks = dsp.moving_max(size, 1, 1)
    quietest_before = dsp.moving_min(peaks, BURST_REACH_S, 0)
    quietest_after = dsp.moving_min(peaks, 0, BURST_REACH_S)
    # Pauses must lie on both sides, or the last breaths before a sensor fell off would pass.
    pause = np.maximum(quietest_before, quietest_after)
    return (sustained > WEAKEST_BURST) & (sustained > BURST_CONTRAST * pause)


def _mask_and_scale(sensor: _Sensor, usable: Mask, record_rejected: RecordRejected) -> Floats:
    seconds = sensor.values.reshape(-1, BREATHING_HZ)
    masked = seconds[~usable]
    seconds[~usable] = np.nan
    scaled = dsp.normalize_adaptive(
        sensor.values, BREATHING_HZ, baseline_s=BASELINE_S, scale_s=SCALE_S
    )
    if len(masked):
        # For the report, what was masked is centred and scaled like the breathing around it.
        reach_s = round(BASELINE_S / 2)
        masked -= dsp.moving_mean(sensor.level, reach_s, reach_s)[~usable, None]
        low, high = dsp.block_range(sensor.values, BREATHING_HZ)
        record_rejected(~usable, scale_like(scaled, high - low, masked, ~usable))
    return scaled


def _list_unscored_silences(
    silences: Mapping[str, Mask], cleaned: Mapping[str, Floats], duration_s: int
) -> tuple[LeftOut, ...]:
    """Return the silences of one flow sensor that the other cannot score either."""
    silent = np.zeros(duration_s, dtype=bool)
    no_flow_sensor = np.ones(duration_s, dtype=bool)
    for role in cleaned.keys() & set(FLOW_ROLES):
        silent |= silences[role]
        no_flow_sensor &= np.isnan(cleaned[role][::BREATHING_HZ])
    spans = to_spans(silent & no_flow_sensor)
    return tuple(LeftOut("apnea", start, stop - start, SILENT_SENSOR) for start, stop in spans)
