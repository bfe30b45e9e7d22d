"""End-tidal or transcutaneous CO2. See docs/reference/further-signals.md."""

from collections.abc import Iterator, Mapping

import numpy as np

from hypnea import dsp
from hypnea.arrays import Floats, Mask, find_runs, median
from hypnea.cleaning.oximeter import FROZEN_ALONE_S
from hypnea.cleaning.rejected import Keep, forget
from hypnea.dsp.spans import fit_length, keep_long_runs
from hypnea.messages import Message
from hypnea.night import BREATH_RANGE_S, HIGH_CO2_MMHG, LEAST_USABLE_S
from hypnea.recording import Signal, survey
from hypnea.units import MMHG_PER_KPA, find_factor

# Outside these lie room air, a cannula that is off, and a monitor's codes for no reading.
CO2_RANGE_MMHG = (18.0, 126.0)
FEW_READINGS = 0.02  # Ten minutes of a night: more than stray codes make up.
CAPNOGRAM_HZ, SLOWEST_CAPNOGRAM_HZ = 25, 2
# A breath has a plateau if it is this near its peak for this share of its expiration. A sine
# wave's share is 0.41.
PLATEAU_LEVEL, PLATEAU_SHARE = 0.9, 0.5
# The body's stores of CO2 do not change by this share within a minute.
WIDEST_SWING, SWING_S = 0.25, 60
DRIFT_MMHG = 7.5  # The most that a monitor may differ from the blood, in clinical use.
DRIFT_STRAIGHTNESS, DRIFT_HOURS = 0.95, 3
# Normal blood has 35 mmHg or more. A reading further under that than a monitor may err is diluted.
LOWEST_TRUSTED_MMHG = 35 - DRIFT_MMHG
# Readings change by less than this in most half seconds. A wave that follows the breaths does not.
RIPPLE_MMHG = 1.5

NO_UNIT = Message(
    "co2_unit_unknown",
    "CO2 is in neither mmHg nor kPa, and was not used: check the channel and its scale.",
)
IN_KPA = Message(
    "co2_in_kpa",
    "CO2 has no stated unit. It was read as kPa, and is given in mmHg: if it is in per cent, state "
    "that.",
)
NO_PLATEAU, NO_ZERO, SUDDEN, DRIFT = "no_plateau", "no_zero", "sudden", "drift"
FROZEN, DILUTED = "frozen", "diluted"
CAUSES = {
    FROZEN: "in which the reading never changed",
    DILUTED: "of readings so low that room air may have diluted them",
    NO_PLATEAU: "of breaths with no plateau",
    NO_ZERO: "in which the capnogram did not return to zero, from a slow line, calibration "
    "drift or rebreathing",
    SUDDEN: "of sudden jumps and falls, as when a breath has no plateau or the sensor is loose",
    DRIFT: "after a steady change all night, which may be calibration drift",
}


def clean_co2(
    signal: Signal, duration_s: int, keep: Keep = forget
) -> tuple[Floats, tuple[Message, ...]]:
    """Return mmHg at 1 Hz, NaN where it cannot be trusted, and warnings of what was left out."""
    stated_scale = find_factor("co2", signal.unit)
    scale = stated_scale or guess_scale(survey(signal.values))
    if scale is None:
        return np.full(duration_s, np.nan, dtype=np.float32), (NO_UNIT,)
    values = signal.values * np.float32(scale)
    means = fit_length(dsp.bin_mean(_keep_possible(values), signal.rate, 1), duration_s)
    frozen = _find_frozen(means)
    is_capnogram = _is_capnogram(values, signal.rate, frozen)
    doubts = {FROZEN: frozen}
    readings = means
    if is_capnogram:
        peaks, about_breaths = _read_breaths(values, signal.rate, duration_s)
        readings = np.where(frozen, means, peaks)
        doubts |= about_breaths

    def trusted() -> Floats:
        return np.where(np.any([*doubts.values()], axis=0), np.float32(np.nan), readings)

    doubts[SUDDEN] = _find_sudden(trusted())
    doubts[DILUTED] = readings < LOWEST_TRUSTED_MMHG
    if not is_capnogram:
        doubts[DRIFT] = _find_drift(trusted())
    mmhg = trusted()
    keep(np.isnan(mmhg), readings[np.isnan(mmhg), None])
    about_unit = [IN_KPA] if scale != 1 and not stated_scale else []
    return mmhg, (*about_unit, *_describe_left_out(readings, doubts))


def guess_scale(sample: Floats) -> float | None:
    """Readings in kPa never reach the range of mmHg, but diluted ones in mmHg lie in that of kPa.

    So a few in the range of mmHg settle it. A capnogram is high for over a quarter of the time.
    """
    live = np.count_nonzero(sample > 2)
    if np.isfinite(_keep_possible(sample)).sum() > FEW_READINGS * live:
        return 1.0
    if np.isfinite(_keep_possible(sample * MMHG_PER_KPA)).sum() > live / 4:
        return MMHG_PER_KPA
    return None if (sample > 0).any() else 1.0


def _keep_possible(mmhg: Floats) -> Floats:
    is_possible = (mmhg >= CO2_RANGE_MMHG[0]) & (mmhg <= CO2_RANGE_MMHG[1])
    return np.where(is_possible, mmhg, np.float32(np.nan))


def _find_frozen(mmhg: Floats) -> Mask:
    """A high reading that holds is kept: only a reassuring one needs to prove that it is live."""
    held = np.abs(np.diff(mmhg, prepend=mmhg[:1])) < 1e-4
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
    block_s = round(BREATH_RANGE_S[1])
    low, high = dsp.block_range(mmhg, round(block_s * rate_hz))
    is_live = high > CO2_RANGE_MMHG[0]
    is_live &= ~frozen.take(block_s * np.arange(len(high)), mode="clip")
    has_inspiration = is_live & (low < high / 2)
    return bool(has_inspiration.sum() > is_live.sum() / 2)


def _read_breaths(mmhg: Floats, rate_hz: float, duration_s: int) -> tuple[Floats, dict[str, Mask]]:
    """Return the last breath's peak for each second, and where that cannot be trusted."""
    wave = fit_length(dsp.bin_mean(mmhg, rate_hz, CAPNOGRAM_HZ), duration_s * CAPNOGRAM_HZ)
    low, high = dsp.block_range(wave, CAPNOGRAM_HZ)
    reach = round(BREATH_RANGE_S[1] / 2)
    low, high = dsp.moving_min(low, reach, reach), dsp.moving_max(high, reach, reach)
    starts, stops = find_runs(wave > ((low + high) / 2).repeat(CAPNOGRAM_HZ))
    if not len(starts):
        return low * np.nan, {}
    peaks = np.fmax.reduceat(wave, starts)
    levels = PLATEAU_LEVEL * peaks.repeat(np.diff(starts, append=len(wave)))
    near_peak = np.add.reduceat(wave[starts[0] :] >= levels, starts - starts[0], dtype=int)
    ends_s, seconds = stops / CAPNOGRAM_HZ, np.arange(duration_s) + 0.5
    last = np.maximum(ends_s.searchsorted(seconds) - 1, 0)
    readings = _keep_possible(peaks)[last]
    readings[np.abs(seconds - ends_s[last]) > BREATH_RANGE_S[1]] = np.nan
    is_pointed = near_peak < PLATEAU_SHARE * (stops - starts)
    return readings, {NO_PLATEAU: is_pointed[last], NO_ZERO: np.abs(low) > DRIFT_MMHG}


def _find_sudden(readings: Floats) -> Mask:
    """Poor breaths read low, and may be most of them, so falls are judged by the higher ones."""
    usual = dsp.moving_quantile(readings, SWING_S, SWING_S, 0.75)
    return np.abs(readings - usual) > WIDEST_SWING * usual


def _find_drift(readings: Floats) -> Mask:
    """CO2 rises at sleep onset and in REM, and falls again. An electrode drifts in a line."""
    quarters = dsp.bin_mean(readings, 900, 1)
    known = np.flatnonzero(np.isfinite(quarters))
    if len(known) < 4 * DRIFT_HOURS or not np.ptp(quarters[known]):
        return np.zeros(len(readings), dtype=bool)
    per_quarter = abs(np.polyfit(known, quarters[known], 1)[0])
    is_drift = per_quarter * np.ptp(known) > DRIFT_MMHG
    is_drift &= abs(np.corrcoef(known, quarters[known])[0, 1]) > DRIFT_STRAIGHTNESS
    since_calibration = np.arange(len(readings)) / 900 - known[0]
    return is_drift & (per_quarter * since_calibration > DRIFT_MMHG / 2)


def _describe_left_out(readings: Floats, doubts: Mapping[str, Mask]) -> Iterator[Message]:
    minutes, unsaid = {}, np.isfinite(readings)
    for cause, mask in doubts.items():
        if own := round(np.count_nonzero(mask & unsaid) / 60):
            minutes[cause] = own
        unsaid &= ~mask
    if not minutes:
        return
    parts = "; ".join(f"{own} min {CAUSES[cause]}" for cause, own in minutes.items())
    text = f"Some CO2 readings were left out: {parts}."
    recorded_s = max(np.isfinite(readings).sum(), LEAST_USABLE_S)
    high_share = np.sum(readings > HIGH_CO2_MMHG) / recorded_s
    # Only the summary can know whether this hides an alert.
    yield Message("co2_left_out", text, minutes=minutes, high_share=high_share, hides_alert=None)
