"""The sentences that detection gives. The modules beside this one decide when."""

from collections.abc import Mapping, Sequence

from hypnea.cleaning.wording import SIGNAL_NAMES
from hypnea.conditions import Conditions
from hypnea.messages import Message

TOO_LITTLE_AIRFLOW = "there is too little usable airflow"
RULES_EVIDENCE = (
    "Events were scored automatically, following the AASM's rules. Without EEG, hypopneas that end "
    "only in an arousal are missed."
)
ON_OXYGEN = Message(
    "on_oxygen",
    "Oxygen hides the dips that apneas bring, so every index that needs them is too low. It also "
    "hides hypoventilation, which only CO2 can show.",
)
ON_CPAP = Message("on_cpap", "On CPAP, each index is residual: it is what remains under treatment.")
# By each measure of `tasks.familiarity`.
MEASURE_PHRASES = {
    "spo2_median": "median SpO2 of {:.0f}%",
    "spo2_roughness": "second-to-second change in SpO2 of {:.1f} points",
    "pulse_median": "median pulse of {:.0f} a minute",
    "age_years": "age of {:g} years",
}
SUBJECT_PHRASES = {
    "respiratory": "an apnea or hypopnea",
    "desaturation": "a desaturation",
    "artefact": "an artefact",
}


def rules_checked_by_network(network_evidence: str) -> str:
    return f"{RULES_EVIDENCE} A neural network checked the scoring. {network_evidence}"


def long_averaging(conditions: Conditions) -> Message:
    averaging_s = conditions.averaging_s
    text = (
        f"The oximeter averaged over {averaging_s:g} s, which hides brief dips. The "
        "indices are too low, and the normal ranges for dips do not hold."
    )
    return Message("long_averaging", text, averaging_s=averaging_s)


def oximeter_slow(step_s: float) -> Message:
    text = f"SpO2 has one reading every {step_s:.0f} s, which hides brief dips."
    return Message("oximeter_slow", text, step_s=step_s)


def unlike_training_data(measures: Mapping[str, float]) -> Message:
    phrases = [MEASURE_PHRASES[name].format(value) for name, value in measures.items()]
    text = f"This night is unlike the training data, with its {' and '.join(phrases)}."
    return Message("unlike_training_data", text, measures=measures)


def sensor_failed_here(roles: Sequence[str]) -> Message:
    names = " and ".join(SIGNAL_NAMES[role] for role in roles)
    if len(roles) == 1:
        text = f"The {names} signal is unusable here."
    else:
        text = f"The {names} signals are unusable here."
    return Message("sensor_failed_here", text, roles=roles, times=1)


def network_unsure(subject: str) -> Message:
    text = f"The network is unsure whether there is {SUBJECT_PHRASES[subject]} here."
    return Message("network_unsure", text, subject=subject, times=1)
