"""One module a network: signals to tensors, and tensors to findings."""

from hypnea.model_names import AIRFLOW_AHI, ECG_AHI, EVENTS, SPO2_AHI, STAGING
from hypnea.tasks import (
    airflow_ahi,
    ecg_ahi,
    ecg_ahi_from_waveform,
    events,
    spo2_ahi,
    staging,
    staging_from_spo2,
)
from hypnea.tasks.task import Settings, Task

TASKS: dict[str, Task] = {
    STAGING: staging,
    SPO2_AHI: spo2_ahi,
    AIRFLOW_AHI: airflow_ahi,
    EVENTS: events,
    ECG_AHI: ecg_ahi,
}


def find_task(name: str, settings: Settings) -> Task:
    """The task as a bundle or a recipe with these settings needs it."""
    if name == ECG_AHI and settings.get("features", 1) < 2:
        return ecg_ahi_from_waveform
    return staging_from_spo2 if name == STAGING and settings.get("without_pulse") else TASKS[name]
