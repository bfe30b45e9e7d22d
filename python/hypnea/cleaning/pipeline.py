"""From a recording to a `Night`: put each signal on its clock and mask what cannot be used."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np

from hypnea import dsp
from hypnea.arrays import Floats, Mask
from hypnea.cleaning.beats import clean_intervals
from hypnea.cleaning.breathing import SLOWEST_HZ, clean_breathing
from hypnea.cleaning.co2 import clean_co2
from hypnea.cleaning.downsampling import downsample
from hypnea.cleaning.ecg import clean_ecg
from hypnea.cleaning.gaps import bridge_waveform
from hypnea.cleaning.oximeter import clean_and_account
from hypnea.cleaning.pleth import clean_pleth
from hypnea.cleaning.position import clean_position
from hypnea.cleaning.rejected import keep_in, pick_readings
from hypnea.cleaning.snore import clean_snore
from hypnea.findings import Rejected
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
from hypnea.recording import BREATHING_ROLES, FLOW_ROLES, Recording, Signal
from hypnea.threads import map_threads

SIGNAL_NAMES = {
    "spo2": "SpO2",
    "pulse": "pulse rate",
    "airflow": "airflow",
    "nasal_pressure": "nasal pressure",
    "thorax": "chest belt",
    "abdomen": "abdominal belt",
    "ecg": "ECG",
    "beats": "heartbeat",
    "pleth": "pulse wave",
    "co2": "CO2",
    "position": "position",
    "snore": "snore",
}
FAILED_SHARE = 0.1  # A sensor that lost more of the night has failed.
CLIPPED_SHARE = 0.01  # Twice this added 0.7 events an hour to a healthy adult's night.


def clean(
    recording: Recording,
    age_years: float | None = None,
    *,
    threads: int = 1,
    adult_from_years: float = ADULT_YEARS,
) -> Night:
    """Return the recording's signals resampled, filtered, and NaN wherever they are unusable."""
    signals = recording.signals
    duration_s = recording.whole_seconds
    spo2, pulse, lost_readings = clean_and_account(
        signals.get("spo2"), signals.get("pulse"), duration_s
    )
    bridged_s = {
        role: _measure_bridged(signals[role], values)
        for role, values in (("spo2", spo2), ("pulse", pulse))
        if role in signals
    }

    rejected: dict[str, Rejected] = {}

    def bridge(role: str) -> Signal:
        is_infant = role in BREATHING_ROLES and find_age_group(age_years) == "infant"
        signal, bridged_s[role] = bridge_waveform(signals[role], is_infant=is_infant)
        return signal

    def clean_sensors(own_threads: int) -> tuple[dict[str, Floats], tuple[LeftOut, ...]]:
        roles = [role for role in BREATHING_ROLES if role in signals]
        bridged = {role: bridge(role) for role in roles}
        fast = [role for role in roles if signals[role].rate >= SLOWEST_HZ]
        waves = map_threads(lambda role: downsample(role, bridged[role]), fast, own_threads)
        clipped.update(zip(fast, (wave.clipped_share for wave in waves), strict=True))
        sensors = dict(zip(fast, (wave.values for wave in waves), strict=True))
        cleaned, silences = clean_breathing(
            sensors, spo2, duration_s, threads=own_threads, rejected=rejected
        )
        nothing = np.broadcast_to(np.float32(np.nan), duration_s * BREATHING_HZ)
        return {role: cleaned.get(role, nothing) for role in roles}, silences

    clipped: dict[str, float] = {}
    ecg, wave, rates, has_ecg = None, None, {}, "ecg" in signals
    # An ECG takes about as long as all the breathing sensors.
    jobs: list[Callable[[], Any]] = [partial(clean_sensors, max(1, threads - has_ecg))]
    jobs += [lambda: clean_ecg(bridge("ecg"), duration_s, keep_in(rejected, "ecg"))] * has_ecg
    (breathing, silences), *heartbeats = map_threads(lambda job: job(), jobs, threads)
    unusable = {"spo2": np.isnan(spo2), "pulse": np.isnan(pulse)}
    unusable |= {role: _find_gaps(values, BREATHING_HZ) for role, values in breathing.items()}

    others, notes = _clean_side_signals(signals, duration_s, rejected)
    if has_ecg:
        ecg, rates["ecg"] = heartbeats[0]
        unusable["ecg"] = _find_gaps(ecg, ECG_HZ)
    if "beats" in signals:
        rates["beats"] = clean_intervals(signals["beats"], duration_s)
        others["beats"] = Signal(60_000 / rates["beats"], 1.0)
    if "pleth" in signals:
        wave = clean_pleth(bridge("pleth"), duration_s, keep_in(rejected, "pleth"))
        rates["pleth"], others["pleth"] = wave.rate, Signal(wave.wave, float(PLETH_HZ))
    unusable |= {role: _find_gaps(one.values, round(one.rate)) for role, one in others.items()}
    heart = _choose_fullest(rates, "ecg", "beats")
    source = _choose_fullest(rates, heart, "pleth") if unusable["pulse"].all() else None
    pulse = rates[source] if source else pulse
    for role, values in (("spo2", spo2), ("pulse", pulse)):
        if role in signals:
            gaps = np.isnan(values)
            keep_in(rejected, role)(gaps, pick_readings(signals[role], gaps))

    artefacts = {role: mask for role, mask in unusable.items() if role in signals}
    return Night(
        duration_s=duration_s,
        age_years=age_years,
        spo2=_if_usable(spo2),
        pulse=_if_usable(pulse),
        breathing={role: breathing[role] for role in breathing if not artefacts[role].all()},
        ecg=None if ecg is None or unusable["ecg"].all() else ecg,
        beat_rate=_if_usable(rates[heart]) if heart else None,
        artefacts=artefacts,
        warnings=(
            *(
                _describe_loss(role, signals[role].rate, mask)
                for role, mask in artefacts.items()
                if mask.mean() > FAILED_SHARE
            ),
            *(
                _describe_clipping(role, share)
                for role, share in clipped.items()
                if share > CLIPPED_SHARE
            ),
            *_describe_bridging(bridged_s, duration_s),
            *notes,
        ),
        recorded_hz={role: signal.rate for role, signal in signals.items()},
        discarded_dips=tuple(
            DiscardedDip(int(one.onset), int(one.duration), one.nadir)
            for one in lost_readings
            if one.nadir is not None
        ),
        adult_from_years=adult_from_years,
        pulse_amplitude=_if_usable(wave.amplitude) if wave else None,
        others={role: one for role, one in others.items() if not artefacts[role].all()},
        spare_roles=tuple(role for role in others if role not in (heart, source)),
        rejected={role: rejected[role] for role in artefacts if role in rejected},
        left_out=(*lost_readings, *silences),
    )


def _clean_side_signals(
    signals: Mapping[str, Signal], duration_s: int, rejected: dict[str, Rejected]
) -> tuple[dict[str, Signal], tuple[Message, ...]]:
    cleaned, about_co2, about_position = {}, tuple[Message, ...](), tuple[Message, ...]()
    if "co2" in signals:
        mmhg, about_co2 = clean_co2(signals["co2"], duration_s, keep_in(rejected, "co2"))
        cleaned["co2"] = Signal(mmhg, 1.0)
    if "position" in signals:
        cleaned["position"], about_position = clean_position(signals["position"], duration_s)
    if "snore" in signals:
        cleaned["snore"] = clean_snore(signals["snore"], duration_s)
    return cleaned, about_co2 + about_position


def _choose_fullest(rates: Mapping[str, Floats], *roles: str | None) -> str | None:
    """Of these sources of the heart rate, the one with the fewest gaps; the first if they tie."""
    recorded = (role for role in roles if role and role in rates)
    return min(recorded, key=lambda role: np.isnan(rates[role]).sum(), default=None)


def artefact_mask(night: Night) -> Mask:
    """Return True for each second in which a signal that events are scored from is unusable.

    Those are SpO2, and airflow from either sensor. A bad belt, pulse or ECG costs only detail, so
    they count only in a night that has nothing better. So does a signal that never worked.
    """
    lesser = (("ecg", "beats"), ("pulse", "pleth"), BREATHING_ROLES)
    for needs in ((("spo2",), FLOW_ROLES), *((roles,) for roles in lesser)):
        gaps = [find_shared_gaps(night, alternatives) for alternatives in needs]
        if partial := [mask for mask in gaps if not mask.all()]:
            return np.logical_or.reduce(partial)
    return np.ones(night.duration_s, dtype=bool)


def find_shared_gaps(night: Night, roles: tuple[str, ...]) -> Mask:
    """Return True for each second in which none of `roles` is usable."""
    gaps = np.ones(night.duration_s, dtype=bool)
    for role in night.artefacts.keys() & set(roles):
        gaps &= night.artefacts[role]
    return gaps


def _find_gaps(values: Floats, rate_hz: int) -> Mask:
    return np.isnan(dsp.block_range(values, rate_hz)[0])


def _if_usable(values: Floats | None) -> Floats | None:
    return None if values is None or np.isnan(values).all() else values


def _measure_bridged(recorded: Signal, cleaned: Floats) -> float:
    """The seconds of an oximeter's signal that were missing, and now have a value."""
    missing_s = (np.flatnonzero(np.isnan(recorded.values)) + 0.5) / recorded.rate
    seconds = np.minimum(missing_s.astype(int), len(cleaned) - 1)
    return int(np.isfinite(cleaned[seconds]).sum()) / recorded.rate


def _describe_bridging(bridged_s: Mapping[str, float], duration_s: int) -> Iterator[Message]:
    """Less than is printed as 0.1% goes unsaid."""
    shares = {role: bridged_s.get(role, 0) / duration_s for role in SIGNAL_NAMES}
    if shares := {role: share for role, share in shares.items() if f"{share:.1%}" != "0.0%"}:
        parts = ", ".join(f"{share:.1%} of {SIGNAL_NAMES[role]}" for role, share in shares.items())
        text = f"Brief gaps were bridged with straight lines: {parts}."
        yield Message("gaps_bridged", text, shares=shares)


def _describe_clipping(role: str, share: float) -> Message:
    text = (
        f"The {SIGNAL_NAMES[role]} signal is clipped for {share:.0%} of the recording, so "
        "movement may pass for breathing and add events; lower the gain."
    )
    return Message("signal_clipped", text, role=role, share=share)


def _describe_loss(role: str, rate_hz: float, unusable: Mask) -> Message:
    name = SIGNAL_NAMES[role]
    if role in BREATHING_ROLES and rate_hz < SLOWEST_HZ:
        return Message(
            "signal_too_slow",
            f"The {name} signal, at {rate_hz:g} Hz, is too slow to show breaths; record 10 Hz.",
            role=role,
            rate_hz=rate_hz,
        )
    if unusable.all():
        return Message(
            "signal_not_used",
            f"The {name} signal is missing, flat or noise throughout, and was not used.",
            role=role,
        )
    share = min(float(unusable.mean()), 0.99)
    return Message(
        "signal_partly_unusable",
        f"The {name} signal is unusable for {share:.0%} of the recording; check the sensor.",
        role=role,
        share=share,
    )
