"""A module for each network, which prepares its inputs and reads its outputs.

The papers crop or pad a night to 8 or 12 h. Here the whole recording is scored, in as many windows
as it takes, and unusable seconds are in no count: a gap is not a quiet stretch.
"""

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
from hypnea.tasks.task import Settings, Task, reads_pulse_features

TASKS: dict[str, Task] = {
    STAGING: staging,
    SPO2_AHI: spo2_ahi,
    AIRFLOW_AHI: airflow_ahi,
    EVENTS: events,
    ECG_AHI: ecg_ahi,
}


def find_task(name: str, settings: Settings) -> Task:
    """The task as a bundle or a recipe with these settings needs it."""
    if name == ECG_AHI and not reads_pulse_features(settings):
        return ecg_ahi_from_waveform
    if name == STAGING and settings.get("without_pulse"):
        return staging_from_spo2
    return TASKS[name]
