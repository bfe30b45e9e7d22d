"""The warnings that cleaning gives. The modules beside this one decide when."""

from collections.abc import Mapping, Sequence

from hypnea.messages import Message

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
# By each reason for which `co2.py` leaves readings out.
CO2_CAUSES = {
    "frozen": "in which the reading never changed",
    "diluted": "of readings so low that room air may have diluted them",
    "no_plateau": "of breaths with no plateau",
    "no_zero": "in which the capnogram did not return to zero, from a slow line, calibration "
    "drift or rebreathing",
    "sudden": "of sudden jumps and falls, as when a breath has no plateau or the sensor is loose",
    "drift": "after a steady change all night, which may be calibration drift",
}
CO2_UNIT_UNKNOWN = Message(
    "co2_unit_unknown",
    "CO2 is in neither mmHg nor kPa, and was not used: check the channel and its scale.",
)
CO2_IN_KPA = Message(
    "co2_in_kpa",
    "CO2 has no stated unit. It was read as kPa, and is given in mmHg: if it is in per cent, state "
    "that.",
)
POSITION_NOT_CODES = Message(
    "position_not_codes",
    "The position signal holds angles or noise, not a few codes, and was not used.",
)


def gaps_bridged(shares: Mapping[str, float]) -> Message:
    parts = ", ".join(f"{share:.1%} of {SIGNAL_NAMES[role]}" for role, share in shares.items())
    text = f"Brief gaps were bridged with straight lines: {parts}."
    return Message("gaps_bridged", text, shares=shares)


def signal_clipped(role: str, share: float) -> Message:
    text = (
        f"The {SIGNAL_NAMES[role]} signal is clipped for {share:.0%} of the recording, so "
        "movement may pass for breathing and add events; lower the gain."
    )
    return Message("signal_clipped", text, role=role, share=share)


def signal_too_slow(role: str, rate_hz: float) -> Message:
    name = SIGNAL_NAMES[role]
    text = f"The {name} signal, at {rate_hz:g} Hz, is too slow to show breaths; record 10 Hz."
    return Message("signal_too_slow", text, role=role, rate_hz=rate_hz)


def signal_not_used(role: str) -> Message:
    name = SIGNAL_NAMES[role]
    text = f"The {name} signal is missing, flat or noise throughout, and was not used."
    return Message("signal_not_used", text, role=role)


def signal_partly_unusable(role: str, share: float) -> Message:
    name = SIGNAL_NAMES[role]
    share = min(share, 0.99)  # Or it would be printed as 100%.
    text = f"The {name} signal is unusable for {share:.0%} of the recording; check the sensor."
    return Message("signal_partly_unusable", text, role=role, share=share)


def co2_left_out(minutes_by_cause: Mapping[str, int], high_share: float) -> Message:
    """Only the summary can know whether this hides an alert, and it fills that in."""
    parts = [f"{minutes} min {CO2_CAUSES[cause]}" for cause, minutes in minutes_by_cause.items()]
    text = f"Some CO2 readings were left out: {'; '.join(parts)}."
    return Message(
        "co2_left_out", text, minutes=minutes_by_cause, high_share=high_share, hides_alert=None
    )


def position_codes_not_supine(codes: Sequence[float]) -> Message:
    text = f"These position codes have no name, and were counted as not supine: {_list(codes)}."
    return Message("position_codes_not_supine", text, codes=codes)


def position_codes_unnamed(codes: Sequence[float]) -> Message:
    example = f"{codes[0]:g}"
    text = (
        f"The position codes {_list(codes)} have no names, and makers' codes differ, so there is "
        "no supine AHI. Name them from the device's manual, "
        f'as in positions={{{example}: "supine"}} or --position {example}=supine.'
    )
    return Message("position_codes_unnamed", text, codes=codes)


def _list(codes: Sequence[float]) -> str:
    return ", ".join(f"{code:g}" for code in codes)
