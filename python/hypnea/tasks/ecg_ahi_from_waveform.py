"""`ecg_ahi` for a bundle that reads the ECG's waveform, which beat times cannot stand in for."""

from hypnea.night import Night
from hypnea.tasks import wording
from hypnea.tasks.ecg_ahi import prepare, score, usable

__all__ = ["missing", "prepare", "score", "usable"]


def missing(night: Night) -> str | None:
    if night.ecg is None or not usable(night).any():
        return wording.NO_ECG
    return None
