"""What the summary, the figure and the report call things, and the colours that they share."""

from typing import NamedTuple

from hypnea.model_names import AIRFLOW_AHI, ECG_AHI, EVENTS, RULES, SPO2_AHI, STAGING
from hypnea.result_parts import POSSIBLE, SET_ASIDE


class EventStyle(NamedTuple):
    name: str
    colour: str


SIGNAL_NAMES = {
    "spo2": "SpO2",
    "pulse": "Pulse",
    "airflow": "Airflow",
    "nasal_pressure": "Nasal pressure",
    "thorax": "Thorax",
    "abdomen": "Abdomen",
    "ecg": "ECG",
    "beats": "RR",
    "pleth": "Pulse wave",
    "co2": "CO2",
}
UNITS = {"spo2": "%", "pulse": "/min", "beats": "ms", "co2": "mmHg"}
MODEL_NAMES = {
    SPO2_AHI: "Oximetry network",
    AIRFLOW_AHI: "Airflow network",
    ECG_AHI: "ECG network",
    RULES: "Scored events",
    STAGING: "Staging network",
    EVENTS: "Event network",
}
SOURCE_NAMES = {
    RULES: "the scored events",
    AIRFLOW_AHI: "the pattern of airflow",
    SPO2_AHI: "the oximeter",
    ECG_AHI: "the heart rhythm",
}
STAGE_LABELS = ("Wake", "Light", "Deep", "REM")
STAGE_ROWS = (0, 2, 3, 1)  # Hypnograms draw REM just under wake.
# Okabe and Ito's palette for the colour-blind. Each kind also has a labelled lane of its own.
EVENT_STYLES = {
    "obstructive_apnea": EventStyle("Obstructive apnea", "#d55e00"),
    "central_apnea": EventStyle("Central apnea", "#0072b2"),
    "mixed_apnea": EventStyle("Mixed apnea", "#cc79a7"),
    "apnea": EventStyle("Apnea, untyped", "#d55e00"),
    "hypopnea": EventStyle("Hypopnea", "#009e73"),
    "respiratory": EventStyle("Respiratory event", "#009e73"),
    POSSIBLE: EventStyle("Possible event", "#b8a000"),
    SET_ASIDE: EventStyle("Set-aside event", "#8c6d5a"),
    "desaturation": EventStyle("Desaturation", "#56b4e9"),
    "artefact": EventStyle("Artefact", "#777777"),
}
HEAT_COLOUR = "#e69f00"
ALERT_NAMES = {"central_predominant": "Mostly central events"}


def name_signal(role: str) -> str:
    return SIGNAL_NAMES.get(role, role.replace("_", " ").capitalize())


def name_model(name: str) -> str:
    return MODEL_NAMES.get(name, name)


def name_source(estimator: str | None) -> str:
    if estimator is None:
        return ""
    return SOURCE_NAMES.get(estimator, estimator)


def name_alert(kind: str) -> str:
    return ALERT_NAMES.get(kind, kind.replace("_", " ").capitalize())
