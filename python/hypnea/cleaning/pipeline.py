"""From a recording to a `Night`: resample each signal and mask what cannot be used."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from hypnea import dsp
from hypnea.arrays import Floats, Mask, measure_share
from hypnea.cleaning import wording
from hypnea.cleaning.beats import clean_intervals
from hypnea.cleaning.breathing import SLOWEST_HZ, clean_breathing
from hypnea.cleaning.co2 import clean_co2
from hypnea.cleaning.downsampling import downsample
from hypnea.cleaning.ecg import clean_ecg
from hypnea.cleaning.gaps import bridge_waveform
from hypnea.cleaning.oximeter import clean_readings
from hypnea.cleaning.pleth import clean_pleth
from hypnea.cleaning.position import clean_position
from hypnea.cleaning.rejected import pick_readings, record_rejected_in
from hypnea.cleaning.snore import clean_snore
from hypnea.dsp.deferred import Downsampled
from hypnea.left_out import LeftOut
from hypnea.messages import Message
from hypnea.night import (
    ADULT_YEARS,
    BREATHING_HZ,
    ECG_HZ,
    PLETH_HZ,
    DiscardedDip,
    Night,
    find_age_group,
)
from hypnea.recording import BREATHING_ROLES, FLOW_ROLES, ROLES, Recording, Signal
from hypnea.result_parts import Rejected
from hypnea.threads import map_threads

OTHER_ROLES = ("co2", "position", "snore", "beats", "pleth")  # No network reads their samples.
CLEANED_ORDER = (*ROLES, *OTHER_ROLES)
FAILED_SHARE = 0.1  # A sensor that lost more of the night has failed.
CLIPPED_SHARE = 0.01  # Twice this added 0.7 events an hour to a healthy adult's night.
LEAST_REPORTED_SHARE = 0.0005  # Less bridging than this would be printed as 0.0%.


@dataclass
class _Cleaned:
    """The signals that have been cleaned so far, and what was learnt of each, by role.

    heart_rates: beats a minute at 1 Hz, from the ECG, the beats or the pulse wave.
    downsampled: the breathing sensors at 10 Hz, before anything is masked.
    bridged_s: the seconds of gaps that were filled.
    spo2_left_out, silences: what was rejected from SpO2, and from airflow, that may have been real.
    """

    signals: dict[str, Signal] = field(default_factory=dict)
    heart_rates: dict[str, Floats] = field(default_factory=dict)
    pulse_amplitude: Floats | None = None
    downsampled: dict[str, Downsampled] = field(default_factory=dict)
    bridged_s: dict[str, float] = field(default_factory=dict)
    rejected: dict[str, Rejected] = field(default_factory=dict)
    spo2_left_out: tuple[LeftOut, ...] = ()
    silences: tuple[LeftOut, ...] = ()
    notes: list[Message] = field(default_factory=list)


def clean(
    recording: Recording,
    age_years: float | None = None,
    *,
    threads: int = 1,
    adult_from_years: float = ADULT_YEARS,
) -> Night:
    """Return the recording's signals resampled, filtered, and NaN wherever they are unusable."""
    cleaned = _Cleaned()
    steps = _list_independent_steps(recording, cleaned, age_years)
    map_threads(lambda step: step(), steps, threads)
    _clean_breathing(recording, cleaned, threads)  # It needs SpO2, and all its sensors at once.
    return _assemble_night(recording, cleaned, age_years, adult_from_years)


def _list_independent_steps(
    recording: Recording, cleaned: _Cleaned, age_years: float | None
) -> list[Callable[[], None]]:
    """The steps that can run side by side, longest first. Each fills in its part of `cleaned`."""
    is_infant = find_age_group(age_years) == "infant"
    downsample_each_sensor = [
        partial(_downsample_breathing, recording, cleaned, role, is_infant=is_infant)
        for role in BREATHING_ROLES
        if role in recording.signals
    ]
    return [
        partial(_clean_ecg, recording, cleaned),
        partial(_clean_pleth, recording, cleaned),
        *downsample_each_sensor,
        partial(_clean_oximeter, recording, cleaned),
        partial(_clean_others, recording, cleaned),
    ]


def _clean_oximeter(recording: Recording, cleaned: _Cleaned) -> None:
    recorded = recording.signals
    readings = clean_readings(recorded.get("spo2"), recorded.get("pulse"), recording.whole_seconds)
    cleaned.spo2_left_out = readings.left_out
    for role, values in (("spo2", readings.spo2), ("pulse", readings.pulse)):
        cleaned.signals[role] = Signal(values, 1.0)
        if role in recorded:
            cleaned.bridged_s[role] = _measure_bridged(recorded[role], values)


def _downsample_breathing(
    recording: Recording, cleaned: _Cleaned, role: str, *, is_infant: bool
) -> None:
    signal, cleaned.bridged_s[role] = bridge_waveform(recording.signals[role], is_infant=is_infant)
    if signal.rate >= SLOWEST_HZ:
        cleaned.downsampled[role] = downsample(role, signal)


def _clean_breathing(recording: Recording, cleaned: _Cleaned, threads: int) -> None:
    roles = [role for role in BREATHING_ROLES if role in recording.signals]
    waves = {
        role: cleaned.downsampled[role].values for role in roles if role in cleaned.downsampled
    }
    spo2, duration_s = cleaned.signals["spo2"].values, recording.whole_seconds
    breathing, cleaned.silences = clean_breathing(
        waves, spo2, duration_s, threads=threads, rejected=cleaned.rejected
    )
    nothing = np.broadcast_to(np.float32(np.nan), duration_s * BREATHING_HZ)
    for role in roles:
        cleaned.signals[role] = Signal(breathing.get(role, nothing), float(BREATHING_HZ))


def _clean_ecg(recording: Recording, cleaned: _Cleaned) -> None:
    if "ecg" not in recording.signals:
        return
    signal, cleaned.bridged_s["ecg"] = bridge_waveform(recording.signals["ecg"])
    record_rejected = record_rejected_in(cleaned.rejected, "ecg")
    ecg, cleaned.heart_rates["ecg"] = clean_ecg(signal, recording.whole_seconds, record_rejected)
    cleaned.signals["ecg"] = Signal(ecg, float(ECG_HZ))


def _clean_pleth(recording: Recording, cleaned: _Cleaned) -> None:
    if "pleth" not in recording.signals:
        return
    signal, cleaned.bridged_s["pleth"] = bridge_waveform(recording.signals["pleth"])
    pleth = clean_pleth(
        signal, recording.whole_seconds, record_rejected_in(cleaned.rejected, "pleth")
    )
    cleaned.signals["pleth"] = Signal(pleth.wave, float(PLETH_HZ))
    cleaned.heart_rates["pleth"], cleaned.pulse_amplitude = pleth.rate, pleth.amplitude


def _clean_others(recording: Recording, cleaned: _Cleaned) -> None:
    recorded, duration_s = recording.signals, recording.whole_seconds
    if "co2" in recorded:
        mmhg, notes = clean_co2(
            recorded["co2"], duration_s, record_rejected_in(cleaned.rejected, "co2")
        )
        cleaned.signals["co2"] = Signal(mmhg, 1.0)
        cleaned.notes += notes
    if "position" in recorded:
        cleaned.signals["position"], notes = clean_position(recorded["position"], duration_s)
        cleaned.notes += notes
    if "snore" in recorded:
        cleaned.signals["snore"] = clean_snore(recorded["snore"], duration_s)
    if "beats" in recorded:
        cleaned.heart_rates["beats"] = clean_intervals(recorded["beats"], duration_s)
        intervals_ms = 60_000 / cleaned.heart_rates["beats"]
        cleaned.signals["beats"] = Signal(intervals_ms, 1.0)


def _assemble_night(
    recording: Recording, cleaned: _Cleaned, age_years: float | None, adult_from_years: float
) -> Night:
    recorded, signals = recording.signals, cleaned.signals
    artefacts = {role: _find_gaps(signals[role]) for role in CLEANED_ORDER if role in recorded}
    usable = {role: signals[role] for role, gaps in artefacts.items() if not gaps.all()}
    beats_role = _choose_fullest(cleaned.heart_rates, "ecg", "beats")
    pulse_role = None  # The signal that gives the pulse rate, if the oximeter does not.
    if "pulse" not in usable:
        pulse_role = _choose_fullest(cleaned.heart_rates, beats_role, "pleth")
    pulse = cleaned.heart_rates[pulse_role] if pulse_role else signals["pulse"].values
    _keep_rejected_readings(recording, cleaned, "spo2", signals["spo2"].values)
    _keep_rejected_readings(recording, cleaned, "pulse", pulse)
    other_roles = [role for role in OTHER_ROLES if role in recorded]
    return Night(
        duration_s=recording.whole_seconds,
        age_years=age_years,
        spo2=_if_usable(signals["spo2"].values),
        pulse=_if_usable(pulse),
        breathing={role: usable[role].values for role in BREATHING_ROLES if role in usable},
        ecg=usable["ecg"].values if "ecg" in usable else None,
        beat_rate=_if_usable(cleaned.heart_rates[beats_role]) if beats_role else None,
        artefacts=artefacts,
        warnings=tuple(_list_warnings(recording, cleaned, artefacts)),
        recorded_hz={role: signal.rate for role, signal in recorded.items()},
        discarded_dips=_list_discarded_dips(cleaned.spo2_left_out),
        adult_from_years=adult_from_years,
        pulse_amplitude=_if_usable(cleaned.pulse_amplitude),
        others={role: usable[role] for role in other_roles if role in usable},
        spare_roles=tuple(role for role in other_roles if role not in (beats_role, pulse_role)),
        rejected={role: cleaned.rejected[role] for role in artefacts if role in cleaned.rejected},
        left_out=(*cleaned.spo2_left_out, *cleaned.silences),
    )


def _keep_rejected_readings(
    recording: Recording, cleaned: _Cleaned, role: str, values: Floats
) -> None:
    """Keep what the oximeter recorded in each gap of its cleaned `values`."""
    if role in recording.signals:
        gaps = np.isnan(values)
        record_rejected = record_rejected_in(cleaned.rejected, role)
        record_rejected(gaps, pick_readings(recording.signals[role], gaps))


def _list_discarded_dips(spo2_left_out: tuple[LeftOut, ...]) -> tuple[DiscardedDip, ...]:
    return tuple(
        DiscardedDip(int(lost.onset), int(lost.duration), lost.nadir)
        for lost in spo2_left_out
        if lost.nadir is not None
    )


def _list_warnings(
    recording: Recording, cleaned: _Cleaned, artefacts: Mapping[str, Mask]
) -> Iterator[Message]:
    for role, unusable in artefacts.items():
        if measure_share(unusable) > FAILED_SHARE:
            yield _explain_loss(role, recording.signals[role].rate, unusable)
    for role in BREATHING_ROLES:
        wave = cleaned.downsampled.get(role)
        if wave and wave.clipped_share > CLIPPED_SHARE:
            yield wording.signal_clipped(role, wave.clipped_share)
    bridged_shares = {}
    for role in wording.SIGNAL_NAMES:
        share = cleaned.bridged_s.get(role, 0) / recording.whole_seconds
        if share >= LEAST_REPORTED_SHARE:
            bridged_shares[role] = share
    if bridged_shares:
        yield wording.gaps_bridged(bridged_shares)
    yield from cleaned.notes


def _explain_loss(role: str, rate_hz: float, unusable: Mask) -> Message:
    if role in BREATHING_ROLES and rate_hz < SLOWEST_HZ:
        return wording.signal_too_slow(role, rate_hz)
    if unusable.all():
        return wording.signal_not_used(role)
    return wording.signal_partly_unusable(role, float(unusable.mean()))


def _choose_fullest(rates: Mapping[str, Floats], *roles: str | None) -> str | None:
    """Of these sources of the heart rate, the one with the fewest gaps; the first if they tie."""
    recorded = [role for role in roles if role is not None and role in rates]
    return min(recorded, key=lambda role: np.isnan(rates[role]).sum(), default=None)


def artefact_mask(night: Night) -> Mask:
    """Return True for each second in which a signal that events are scored from is unusable.

    Those are SpO2, and airflow from either sensor. A bad belt, pulse or ECG costs only detail, so
    they count only in a night that has nothing better. So does a signal that never worked.
    """
    from_best_to_least = (
        [("spo2",), FLOW_ROLES],
        [("ecg", "beats")],
        [("pulse", "pleth")],
        [BREATHING_ROLES],
    )
    for sensors in from_best_to_least:
        gaps = [find_shared_gaps(night, roles) for roles in sensors]
        gaps_of_working = [mask for mask in gaps if not mask.all()]
        if gaps_of_working:
            return np.logical_or.reduce(gaps_of_working)
    return np.ones(night.duration_s, dtype=bool)


def find_shared_gaps(night: Night, roles: tuple[str, ...]) -> Mask:
    """Return True for each second in which none of `roles` is usable."""
    gaps = np.ones(night.duration_s, dtype=bool)
    for role in night.artefacts.keys() & set(roles):
        gaps &= night.artefacts[role]
    return gaps


def _find_gaps(signal: Signal) -> Mask:
    """Return True for each second that lacks a sample."""
    lowest, _ = dsp.block_range(signal.values, round(signal.rate))
    return np.isnan(lowest)


def _if_usable(values: Floats | None) -> Floats | None:
    return None if values is None or np.isnan(values).all() else values


def _measure_bridged(recorded: Signal, cleaned: Floats) -> float:
    """The seconds of an oximeter's signal that were missing, and now have a value."""
    missing_s = (np.flatnonzero(np.isnan(recorded.values)) + 0.5) / recorded.rate
    seconds = np.minimum(missing_s.astype(int), len(cleaned) - 1)
    return int(np.isfinite(cleaned[seconds]).sum()) / recorded.rate
