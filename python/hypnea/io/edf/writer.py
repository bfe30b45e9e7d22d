"""Write a recording as EDF+, through pyEDFlib."""

import errno
import math
from datetime import datetime, time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hypnea.arrays import Floats, Integers
from hypnea.dsp.heartbeats import find_unit_s
from hypnea.errors import InputError
from hypnea.files import StrPath, atomic_path
from hypnea.positions import write_legend
from hypnea.recording import Recording, Signal
from hypnea.units import OWN_UNITS, find_factor

# Label, transducer and unit.
CHANNELS = {
    "spo2": ("SpO2", "Oximeter", "%"),
    "pulse": ("Pulse", "Oximeter", "bpm"),
    "airflow": ("Airflow", "Thermistor", ""),
    "nasal_pressure": ("Nasal Pressure", "Pressure cannula", ""),
    "thorax": ("Thorax", "Belt", ""),
    "abdomen": ("Abdomen", "Belt", ""),
    "ecg": ("ECG", "Electrodes", ""),
    "beats": ("RR interval", "Heartbeats", "ms"),
    "pleth": ("Pleth", "Oximeter", ""),
    "co2": ("CO2", "Capnograph or electrode", ""),
    "position": ("Position", "", ""),
    "snore": ("Snore", "", ""),
}
# The top of the scale and the steps in a unit. A power of two keeps whole numbers exact.
READING_SCALES = {"spo2": (100, 256), "pulse": (255, 128), "beats": (4000, 8), "co2": (255, 128)}
FULL_SCALE = 32767
LONGEST_RECORD_S = 60
ANONYMOUS_START = datetime(1985, 1, 1)


class _Scale(NamedTuple):
    physical_min: float
    physical_max: float
    digital_min: int
    digital_max: int


def write_edf(path: StrPath, recording: Recording) -> None:
    """Write each signal under its role's usual label.

    EDF has no NaN. A gap, like the padding that fills the last record, becomes the probe-off code 0
    in readings, and a flat line in a waveform. In a position it is a code that the header names.
    """
    import pyedflib

    record_s = _choose_record_seconds([signal.rate for signal in recording.signals.values()])
    records = max(1, math.ceil(recording.duration / record_s - 1e-9))
    headers, columns = [], []
    for role, signal in recording.signals.items():
        header, counts = _digitise(role, signal, records * round(signal.rate * record_s))
        headers.append(header)
        columns.append(counts.reshape(records, -1))

    start = recording.start or datetime.combine(ANONYMOUS_START, recording.time_of_day or time())
    with atomic_path(path) as temporary:
        with pyedflib.EdfWriter(str(temporary), len(headers), pyedflib.FILETYPE_EDFPLUS) as writer:
            writer.setSignalHeaders(headers)
            writer.setStartdatetime(start.replace(microsecond=0))
            writer.setEquipment("hypnea")
            for record in np.hstack(columns):
                writer.blockWriteDigitalShortSamples(record)
        check_complete(temporary, records)


def check_complete(path: Path, records: int) -> None:
    """Raise OSError unless the file holds that many records: pyEDFlib ignores failed writes."""
    with path.open("rb") as file:
        count = int(file.read(256)[252:] or 0)
        fields = file.read(256 * count)[216 * count : 224 * count]
    record_bytes = 2 * sum(int(fields[at : at + 8]) for at in range(0, len(fields) - 7, 8))
    if path.stat().st_size != 256 * (count + 1) + records * record_bytes:
        raise OSError(errno.ENOSPC, "only part of it reached the disk")


def _choose_record_seconds(rates_hz: list[float]) -> int:
    """Return the shortest record that holds whole samples, which is the one pyEDFlib takes."""
    for seconds in range(1, LONGEST_RECORD_S + 1):
        if all(abs(rate * seconds - round(rate * seconds)) < 1e-9 for rate in rates_hz):
            return seconds
    raise InputError(
        f"The rates {rates_hz} Hz fill no EDF record of up to {LONGEST_RECORD_S} s with whole "
        "samples: resample the signals to whole numbers of hertz."
    )


def _digitise(role: str, signal: Signal, length: int) -> tuple[dict[str, Any], Integers]:
    values: Floats = np.full(length, np.nan, dtype=np.float32)
    values[: len(signal.values)] = signal.values
    label, transducer, unit = CHANNELS[role]
    if factor := find_factor(role, signal.unit):
        values *= factor
        unit = OWN_UNITS[role]
    elif role == "beats":
        values *= 1000 * (find_unit_s(values) or 0)
    if role == "position" and np.isnan(values).any():
        gap_code = math.floor(np.nanmin(values, initial=0)) - 1
        values[np.isnan(values)] = gap_code
        transducer = f"{gap_code}=no signal"
    if role in READING_SCALES:
        top, steps = READING_SCALES[role]
        scale = _Scale(0, top, 0, top * steps)
        counts: Floats = np.clip(np.nan_to_num(values), 0, top) * steps
    else:
        scale, counts = _scale_to_peak(role, _hold_through_gaps(values))
    header = dict(
        label=label,
        transducer=transducer,
        dimension=unit,
        sample_frequency=float(signal.rate),
        prefilter=write_legend(signal.names),
        **scale._asdict(),
    )
    return header, np.rint(counts).astype(np.int16)


def _scale_to_peak(role: str, values: Floats) -> tuple[_Scale, Floats]:
    """Return a scale that just holds the signal, and the signal in its digital steps."""
    peak = float(np.abs(values).max()) or 1.0
    decade = math.floor(math.log10(peak)) - 1
    digits = math.ceil(peak / 10.0**decade)
    counts = values / (digits * 10.0**decade) * FULL_SCALE
    if role != "position":
        # The header has eight characters for a limit. A waveform's scale carries no meaning.
        decade = min(max(decade, -5), 2)
    limit = float(f"{digits}e{decade}")
    return _Scale(-limit, limit, -FULL_SCALE, FULL_SCALE), counts


def _hold_through_gaps(values: Floats) -> Floats:
    present = np.isfinite(values)
    if not present.any():
        return np.zeros_like(values)
    latest = np.where(present, np.arange(len(values)), present.argmax())
    return values[np.maximum.accumulate(latest)]
