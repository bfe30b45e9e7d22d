"""`ecg_ahi` for a bundle that reads the ECG's waveform, which beat times cannot stand in for."""

from hypnea.night import Night
from hypnea.tasks.ecg_ahi import prepare, score, usable

__all__ = ["missing", "prepare", "score", "usable"]


def missing(night: Night) -> str | None:
    return None if night.ecg is not None and usable(night).any() else "there is no usable ECG"
