"""End-tidal or transcutaneous CO2. See docs/reference/further-signals.md."""

from collections.abc import Iterator, Mapping

import numpy as np

from hypnea import dsp
from hypnea.arrays import Floats, Mask, find_runs
from hypnea.cleaning.rejected import Keep, forget
from hypnea.dsp.spans import fit_length
from hypnea.messages import Message
from hypnea.night import BREATH_RANGE_S, HIGH_CO2_MMHG, HYPOVENTILATION_SHARE, LEAST_USABLE_S
from hypnea.recording import MMHG_PER_KPA, Signal, survey

# Outside these lie room air, a cannula that is off, and a monitor's codes for no reading.
CO2_RANGE_MMHG = (18.0, 126.0)
CAPNOGRAM_HZ, SLOWEST_CAPNOGRAM_HZ = 25, 2
# A breath has a plateau if it is this near its peak for this share of its expiration. A sine
# wave's share is 0.41.
PLATEAU_LEVEL, PLATEAU_SHARE = 0.9, 0.5
# The body's stores of CO2 do not change by this share within a minute.
WIDEST_SWING, SWING_S = 0.25, 60
DRIFT_MMHG = 7.5  # The most that a monitor may differ from the blood, in clinical use.
DRIFT_STRAIGHTNESS, DRIFT_HOURS = 0.95, 3

NO_UNIT = Message(
    "co2_unit_unknown",
    "CO2 is in neither mmHg nor kPa, and was not used: check the channel and its scale.",
)
IN_KPA = Message("co2_in_kpa", "CO2 was read as kPa, and is given in mmHg.")
NO_PLATEAU, NO_ZERO, SUDDEN, DRIFT = "no_plateau", "no_zero", "sudden", "drift"
CAUSES = {
    NO_PLATEAU: "of breaths with no plateau",
    NO_ZERO: "in which the capnogram did not return to zero, from calibration drift or rebreathing",
    SUDDEN: "of sudden jumps and falls, as when a breath has no plateau or the sensor is loose",
    DRIFT: "after a steady change all night, which may be calibration drift",
}


def clean_co2(
    signal: Signal, duration_s: int, keep: Keep = forget
) -> tuple[Floats, tuple[Message, ...]]:
    """Return mmHg at 1 Hz, NaN where it cannot be trusted, and warnings of what was left out."""
    scale = _find_scale(survey(signal.values))
    if scale is None:
        return np.full(duration_s, np.nan, dtype=np.float32), (NO_UNIT,)
    values = signal.values * np.float32(scale)
    is_capnogram = _is_capnogram(values, signal.rate)
    if is_capnogram:
        readings, doubts = _read_breaths(values, signal.rate, duration_s)
    else:
        readings = fit_length(dsp.bin_mean(_keep_possible(values), signal.rate, 1), duration_s)
        doubts = {}

    def trusted() -> Floats:
        doubted = np.any([np.zeros(duration_s, dtype=bool), *doubts.values()], axis=0)
        return np.where(doubted, np.float32(np.nan), readings)

    doubts[SUDDEN] = _find_sudden(trusted())
    if not is_capnogram:
        doubts[DRIFT] = _find_drift(trusted())
    mmhg = trusted()
    keep(np.isnan(mmhg), readings[np.isnan(mmhg), None])
    return mmhg, (*[IN_KPA] * (scale != 1), *_describe_left_out(readings, mmhg, doubts))


def _find_scale(sample: Floats) -> float | None:
    """The two units' ranges hardly overlap. A capnogram is high for over a quarter of the time."""
    for scale in (1.0, MMHG_PER_KPA):
        if np.isfinite(_keep_possible(sample * scale)).sum() > np.sum(sample > 2) / 4 > 0:
            return scale
    return None if (sample > 0).any() else 1.0


def _keep_possible(mmhg: Floats) -> Floats:
    is_possible = (mmhg >= CO2_RANGE_MMHG[0]) & (mmhg <= CO2_RANGE_MMHG[1])
    return np.where(is_possible, mmhg, np.float32(np.nan))


def _is_capnogram(mmhg: Floats, rate_hz: float) -> bool:
    """Most stretches that hold any CO2 also hold an inspiration."""
    if rate_hz < SLOWEST_CAPNOGRAM_HZ:
        return False
    low, high = dsp.block_range(mmhg, round(BREATH_RANGE_S[1] * rate_hz))
    is_live = high > CO2_RANGE_MMHG[0]
    return bool(2 * np.sum(is_live & (low < high / 2)) > is_live.sum())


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


def _describe_left_out(
    readings: Floats, kept: Floats, doubts: Mapping[str, Mask]
) -> Iterator[Message]:
    minutes, unsaid = {}, np.isfinite(readings)
    for cause, mask in doubts.items():
        if own := round(np.count_nonzero(mask & unsaid) / 60):
            minutes[cause] = own
        unsaid &= ~mask
    if not minutes:
        return
    parts = "; ".join(f"{own} min {CAUSES[cause]}" for cause, own in minutes.items())
    text = f"Some CO2 readings were left out: {parts}."
    with_them, without = (
        np.sum(mmhg > HIGH_CO2_MMHG) / max(np.isfinite(mmhg).sum(), LEAST_USABLE_S)
        for mmhg in (readings, kept)
    )
    if hides_alert := with_them > HYPOVENTILATION_SHARE >= without:
        text += (
            f" With them, CO2 would be over {HIGH_CO2_MMHG} mmHg for {with_them:.0%} of the "
            "recording, so hypoventilation is not excluded: check against a blood gas."
        )
    yield Message(
        "co2_left_out", text, minutes=minutes, high_share=with_them, hides_alert=hides_alert
    )
