"""Why a network cannot run on a night. Each task's `missing` decides which applies."""

NO_SPO2 = "there is no usable SpO2"
NO_PULSE = "there is no usable pulse rate, pulse wave or ECG"
NO_FLOW = "there is no usable airflow or nasal pressure"
NO_FLOW_WITH_SPO2 = "airflow and SpO2 are never usable together"
NO_BEATS = "there is no usable ECG or list of beats"
NO_ECG = "there is no usable ECG"
