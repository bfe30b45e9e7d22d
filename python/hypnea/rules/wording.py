"""The warnings that the rules give. The modules beside this one decide when."""

from hypnea.messages import Message

NO_AIRFLOW = Message(
    "no_airflow", "There is no usable airflow or nasal pressure, so no breath could be scored."
)
LITTLE_SPO2 = Message(
    "little_spo2",
    "SpO2 is unusable for most of the scored breathing, and hypopneas there cannot be confirmed, "
    "so the event count is too low.",
)
NO_BELTS = Message(
    "no_belts",
    "Without a usable chest or abdominal belt, obstructive and central apneas look alike.",
)
AIRFLOW_UNDERSAMPLED = Message(
    "airflow_undersampled",
    "Airflow has under three samples a breath, so only apneas with a desaturation were scored; "
    "record it at 10 Hz or more.",
)
NETWORKS_KEEP_STANDARD_RULES = Message(
    "networks_keep_standard_rules",
    "The networks learnt the standard rules and keep to them: their AHIs, and the events that "
    "they list where there is no airflow, do not follow the rules that were given.",
)
OXIMETER_CLOCK_IN_DOUBT = Message(
    "oximeter_clock_in_doubt",
    "The oximeter's clock seems to disagree with that of the breathing sensors, as dips in SpO2 do "
    "not follow events as they should. It could not be put right, so hypopneas may be missed.",
)


def no_spo2(central_apnea_s: float) -> Message:
    text = (
        f"Without SpO2, hypopneas and a child's central apneas under {central_apnea_s:g} s "
        "cannot be confirmed, so the event count is too low."
    )
    return Message("no_spo2", text, central_apnea_s=central_apnea_s)


def rule_not_used(rule: str, value: float, need: str) -> Message:
    text = (
        f"The scoring rule {rule}={value:g} does not apply to this night, and was not used: "
        f"it needs {need}."
    )
    return Message("rule_not_used", text, rule=rule, value=value)


def oximeter_clock_corrected(
    late_at_start_s: float, late_at_end_s: float, *, drifts: bool
) -> Message:
    when = _late_or_early(late_at_start_s)
    if drifts:
        when += f" at the start and {_late_or_early(late_at_end_s)} at the end"
    return Message(
        "oximeter_clock_corrected",
        "The oximeter's clock disagrees with that of the breathing sensors: its dips came "
        f"about {when}. SpO2 and the pulse rate were moved to match; check the devices.",
        late_at_start_s=late_at_start_s,
        late_at_end_s=late_at_end_s,
    )


def _late_or_early(late_s: float) -> str:
    direction = "late" if late_s > 0 else "early"
    return f"{abs(late_s):.0f} s {direction}"
