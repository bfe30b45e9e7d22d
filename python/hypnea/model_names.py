"""The name of each model, which is also its bundle's folder, and of the rule scorer."""

STAGING = "staging"
EVENTS = "events"
SPO2_AHI = "spo2_ahi"
AIRFLOW_AHI = "airflow_ahi"
ECG_AHI = "ecg_ahi"
RULES = "rules"

# The networks that count events, from the most trusted to the least.
COUNTING_MODELS = (AIRFLOW_AHI, SPO2_AHI, ECG_AHI)
BREATHING_MODELS = (AIRFLOW_AHI, EVENTS)
# Follows the name of an estimator that was trained or calibrated on a cohort's obstructive index.
OBSTRUCTIVE = "_obstructive"


def find_bundle_name(estimator: str) -> str:
    """Return the bundle that holds an estimator's calibration. The rules' is in `events`."""
    name = estimator.removesuffix(OBSTRUCTIVE)
    return EVENTS if name == RULES else name
