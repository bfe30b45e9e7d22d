"""End-tidal or transcutaneous CO2."""

from collections.abc import Mapping

import numpy as np

from hypnea import dsp
from hypnea.arrays import Floats, Mask, find_runs, median
from hypnea.cleaning import wording
from hypnea.cleaning.oximeter import FROZEN_ALONE_S, SAME_READING
from hypnea.cleaning.rejected import RecordRejected, forget
from hypnea.dsp.spans import fit_length, keep_long_runs
from hypnea.messages import Message
from hypnea.night import HIGH_CO2_MMHG, LEAST_USABLE_S, SLOWEST_BREATH_S
from hypnea.recording import Signal, survey
from hypnea.units import MMHG_PER_KPA, find_factor

# Outside these lie room air, a cannula that is off, and a monitor's codes for no reading.
LOWEST_MMHG, HIGHEST_MMHG = 18.0, 126.0
NO_READING_UP_TO = 2  # In either unit.
FEW_READINGS = 0.02  # Ten minutes of a night: more than stray codes make up.
EXPIRATION_SHARE = 0.25  # A capnogram is high for more of the time than this.
CAPNOGRAM_HZ, SLOWEST_CAPNOGRAM_HZ = 25, 2
# A breath has a plateau if it is this near its peak for this share of its expiration. A sine
# wave's share is 0.41.
PLATEAU_LEVEL, PLATEAU_SHARE = 0.9, 0.5
# The body's stores of CO2 do not change by this share within a minute.
WIDEST_SWING, SWING_S = 0.25, 60
GOOD_BREATH_QUANTILE = 0.75  # Poor breaths read low, and may be most of them.
# The difference from arterial blood that is clinically accepted (Miller et al., Sleep, 2025,
# doi:10.1093/sleep/zsaf277). The other limits here are our own choices.
DRIFT_MMHG = 7.5
# A drift is a line through the means of quarter hours, with this correlation, over so many hours.
DRIFT_STEP_S, DRIFT_STRAIGHTNESS, DRIFT_HOURS = 900, 0.95, 3
# Normal blood has 35 mmHg or more. A reading further under that than a monitor may err is diluted.
LOWEST_TRUSTED_MMHG = 35 - DRIFT_MMHG
# Readings change by less than this in most half seconds. A wave that follows the breaths does not.
RIPPLE_MMHG = 1.5

# Why readings are left out.
NO_PLATEAU, NO_ZERO, SUDDEN, DRIFT = "no_plateau", "no_zero", "sudden", "drift"
FROZEN, DILUTED = "frozen", "diluted"


def clean_co2(
    signal: Signal, duration_s: int, record_rejected: RecordRejected = forget
) -> tuple[Floats, tuple[Message, ...]]:
    """Return mmHg at 1 Hz, NaN where it cannot be trusted, and warnings of what was left out."""
    stated_scale = find_factor("co2", signal.unit)
    scale = stated_scale or guess_scale(survey(signal.values))
    if scale is None:
        return np.full(duration_s, np.nan, dtype=np.float32), (wording.CO2_UNIT_UNKNOWN,)
    values = signal.values * np.float32(scale)
    readings, doubts = _read_with_doubts(values, signal.rate, duration_s)
    mmhg = _keep_trusted(readings, doubts)
    record_rejected(np.isnan(mmhg), readings[np.isnan(mmhg), None])

    warnings = []
    if scale != 1 and not stated_scale:
        warnings.append(wording.CO2_IN_KPA)
    if minutes := _count_minutes_left_out(readings, doubts):
        recorded_s = max(int(np.isfinite(readings).sum()), LEAST_USABLE_S)
        high_share = np.sum(readings > HIGH_CO2_MMHG) / recorded_s
        warnings.append(wording.co2_left_out(minutes, high_share))
    return mmhg, tuple(warnings)


def _read_with_doubts(
    mmhg: Floats, rate_hz: float, duration_s: int
) -> tuple[Floats, dict[str, Mask]]:
    """Return a reading for each second, and by cause the seconds that cannot be trusted."""
    readings = fit_length(dsp.bin_mean(_keep_possible(mmhg), rate_hz, 1), duration_s)
    frozen = _find_frozen(readings)
    doubts = {FROZEN: frozen}
    is_capnogram = _is_capnogram(mmhg, rate_hz, frozen)
    if is_capnogram:
        peaks, doubts_of_breaths = _read_breaths(mmhg, rate_hz, duration_s)
        readings = np.where(frozen, readings, peaks)
        doubts |= doubts_of_breaths
    doubts[SUDDEN] = _find_sudden(_keep_trusted(readings, doubts))
    doubts[DILUTED] = readings < LOWEST_TRUSTED_MMHG
    if not is_capnogram:
        doubts[DRIFT] = _find_drift(_keep_trusted(readings, doubts))
    return readings, doubts


def _keep_trusted(readings: Floats, doubts: Mapping[str, Mask]) -> Floats:
    is_doubted = np.any([*doubts.values()], axis=0)
    return np.where(is_doubted, np.float32(np.nan), readings)


def guess_scale(sample: Floats) -> float | None:
    """Readings in kPa never reach the range of mmHg, but diluted ones in mmHg lie in that of kPa.

    So a few in the range of mmHg settle it. Return the factor to mmHg, or None if neither fits.
    """
    live = np.count_nonzero(sample > NO_READING_UP_TO)
    if np.isfinite(_keep_possible(sample)).sum() > FEW_READINGS * live:
        return 1.0
    if np.isfinite(_keep_possible(sample * MMHG_PER_KPA)).sum() > EXPIRATION_SHARE * live:
        return MMHG_PER_KPA
    return None if (sample > 0).any() else 1.0


def _keep_possible(mmhg: Floats) -> Floats:
    is_possible = (mmhg >= LOWEST_MMHG) & (mmhg <= HIGHEST_MMHG)
    return np.where(is_possible, mmhg, np.float32(np.nan))


def _find_frozen(mmhg: Floats) -> Mask:
    """A high reading that holds is kept: only a reassuring one needs to prove that it is live."""
    held = np.abs(np.diff(mmhg, prepend=mmhg[:1])) < SAME_READING
    return keep_long_runs(held, FROZEN_ALONE_S) & (mmhg <= HIGH_CO2_MMHG)


def _is_capnogram(mmhg: Floats, rate_hz: float, frozen: Mask) -> bool:
    """Whether the signal follows the breaths, even if a slow line has left only a ripple."""
    if rate_hz < SLOWEST_CAPNOGRAM_HZ:
        return False
    halves = fit_length(dsp.bin_mean(mmhg, rate_hz, 2), 2 * len(frozen))
    halves[frozen.repeat(2)] = np.nan
    steps = np.abs(np.diff(_keep_possible(halves)))
    if median(steps[np.isfinite(steps)]) > RIPPLE_MMHG:
        return True
    block_s = round(SLOWEST_BREATH_S)
    low, high = dsp.block_range(mmhg, round(block_s * rate_hz))
    is_live = high > LOWEST_MMHG
    is_live &= ~frozen.take(block_s * np.arange(len(high)), mode="clip")
    has_inspiration = is_live & (low < high / 2)
    return bool(has_inspiration.sum() > is_live.sum() / 2)


def _read_breaths(mmhg: Floats, rate_hz: float, duration_s: int) -> tuple[Floats, dict[str, Mask]]:
    """Return the last breath's peak for each second, and where that cannot be trusted."""
    wave = fit_length(dsp.bin_mean(mmhg, rate_hz, CAPNOGRAM_HZ), duration_s * CAPNOGRAM_HZ)
    low, high = dsp.block_range(wave, CAPNOGRAM_HZ)
    reach_s = round(SLOWEST_BREATH_S / 2)
    low, high = dsp.moving_min(low, reach_s, reach_s), dsp.moving_max(high, reach_s, reach_s)
    is_expiration = wave > ((low + high) / 2).repeat(CAPNOGRAM_HZ)
    starts, stops = find_runs(is_expiration)
    if not len(starts):
        return np.full_like(low, np.nan), {}

    # Each breath runs from the start of its expiration to the start of the next.
    peaks = np.fmax.reduceat(wave, starts)
    plateau_levels = PLATEAU_LEVEL * peaks.repeat(np.diff(starts, append=len(wave)))
    is_near_peak = wave[starts[0] :] >= plateau_levels
    plateau_lengths = np.add.reduceat(is_near_peak, starts - starts[0], dtype=int)
    lacks_plateau = plateau_lengths < PLATEAU_SHARE * (stops - starts)

    ends_s = stops / CAPNOGRAM_HZ
    middles_s = np.arange(duration_s) + 0.5
    last_breath = np.maximum(ends_s.searchsorted(middles_s) - 1, 0)
    readings = _keep_possible(peaks)[last_breath]
    readings[np.abs(middles_s - ends_s[last_breath]) > SLOWEST_BREATH_S] = np.nan
    return readings, {NO_PLATEAU: lacks_plateau[last_breath], NO_ZERO: np.abs(low) > DRIFT_MMHG}


def _find_sudden(readings: Floats) -> Mask:
    usual = dsp.moving_quantile(readings, SWING_S, SWING_S, GOOD_BREATH_QUANTILE)
    return np.abs(readings - usual) > WIDEST_SWING * usual


def _find_drift(readings: Floats) -> Mask:
    """CO2 rises at sleep onset and in REM, and falls again. An electrode drifts in a line."""
    no_drift = np.zeros(len(readings), dtype=bool)
    means = dsp.bin_mean(readings, DRIFT_STEP_S, 1)  # The rates are per step, not per second.
    steps = np.flatnonzero(np.isfinite(means))
    means = means[steps]
    if len(steps) * DRIFT_STEP_S < 3600 * DRIFT_HOURS or np.ptp(means) == 0:
        return no_drift
    slope, _ = np.polyfit(steps, means, 1)
    is_large = abs(slope) * np.ptp(steps) > DRIFT_MMHG
    is_straight = abs(np.corrcoef(steps, means)[0, 1]) > DRIFT_STRAIGHTNESS
    if not (is_large and is_straight):
        return no_drift
    steps_since_calibration = np.arange(len(readings)) / DRIFT_STEP_S - steps[0]
    return abs(slope) * steps_since_calibration > DRIFT_MMHG / 2


def _count_minutes_left_out(readings: Floats, doubts: Mapping[str, Mask]) -> dict[str, int]:
    """By cause. A reading that has several causes is counted under the first."""
    minutes_by_cause = {}
    uncounted = np.isfinite(readings)
    for cause, mask in doubts.items():
        if minutes := round(np.count_nonzero(mask & uncounted) / 60):
            minutes_by_cause[cause] = minutes
        uncounted &= ~mask
    return minutes_by_cause
