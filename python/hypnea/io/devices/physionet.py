"""WFDB records, through `wfdb`. Their comments can name a patient, and are unused."""

import os
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path

import numpy as np

from hypnea.arrays import Floats
from hypnea.errors import InputError
from hypnea.io.channels.candidates import Channel
from hypnea.io.edf.header import LARGEST_VALUE, MOST_CHANNELS
from hypnea.io.signal_file import WholeFile
from hypnea.messages import Message
from hypnea.recording import check_duration

# The record's line, and then one for a signal's file or for a segment.
HEADER = re.compile(
    rb"(?:#.*\n|\s*\n)*[-\w]+(?:/\d+)? \d+ .*\n(?:#.*\n)*(?:\S+\.\w+|~|\w+(?= \d+\s*$)) \d", re.M
)
LARGEST_HEADER_BYTES = 1 << 20
MOST_SAMPLES = 1 << 28


def find_header(source: object) -> Path | None:
    """Return the `.hea` that a path names, as itself, as its `.dat` or as the record's name."""
    if not isinstance(source, str | os.PathLike) or not (name := os.fsdecode(source)):
        return None
    stem, suffix = os.path.splitext(name)  # noqa: PTH122
    header = f"{stem}.hea" if suffix in (".hea", ".dat") else f"{name}.hea"
    is_named = suffix in (".hea", ".dat") or not os.path.lexists(name)
    return Path(header) if is_named and os.path.isfile(header) else None  # noqa: PTH113


class WfdbRecord(WholeFile):
    format = "WFDB"

    def __init__(self, header: Path) -> None:
        self.name, self.warnings = str(header), list[Message]()
        try:
            with warnings.catch_warnings():  # It uses what pandas has deprecated.
                warnings.simplefilter("ignore")
                import wfdb
        except ImportError as error:
            raise InputError(
                f"{header} is a WFDB record, which needs the `wfdb` extra: "
                "pip install 'hypnea[wfdb]'.",
                code="package_missing",
                package="wfdb",
            ) from error
        # An absolute path cannot be taken for the address of a server.
        self._wfdb, self._record = wfdb, str(header.absolute().with_suffix(""))
        with self._blaming("has a damaged header"):
            if header.stat().st_size > LARGEST_HEADER_BYTES:
                raise InputError(
                    f"{header} is over the limit of 1 MB for a WFDB header.", code="over_limit"
                )
            whole = wfdb.rdheader(self._record, rd_segments=True)
            part = next(filter(None, whole.segments)) if hasattr(whole, "segments") else whole
            if not 0 < whole.n_sig <= MOST_CHANNELS:
                raise InputError(
                    f"{header} has {whole.n_sig} signals, and from 1 to {MOST_CHANNELS} are read.",
                    code="over_limit",
                )
            self.channels = tuple(
                Channel(index, label or "", float(whole.fs * each), unit or "", step=abs(1 / gain))
                for index, (label, each, unit, gain) in enumerate(
                    zip(part.sig_name, part.samps_per_frame, part.units, part.adc_gain, strict=True)
                )
            )
            duration_s = (whole.sig_len or 0) / whole.fs
            check_duration(duration_s, self.name)
            if duration_s * sum(channel.rate for channel in self.channels) > MOST_SAMPLES:
                raise InputError(
                    f"{header} is over the limit of {MOST_SAMPLES:,} samples: split it.",
                    code="over_limit",
                )
            day, self.time_of_day = whole.base_date, whole.base_time
            self.start = (
                datetime.combine(day, self.time_of_day) if day and self.time_of_day else None
            )

    def load(self, indices: Sequence[int]) -> list[Floats]:
        if not (distinct := sorted(set(indices))):
            return []
        with self._blaming("has a signal file that is damaged, or shorter than its header states"):
            decoded = self._decode(distinct)
            signals = [np.array(decoded[distinct.index(index)], dtype=float) for index in indices]
            for index, values in zip(indices, signals, strict=True):
                check_duration(len(values) / self.channels[index].rate, self.name)
                values[~(np.abs(values) < LARGEST_VALUE)] = np.nan
            return [values.astype(np.float32) for values in signals]

    def _decode(self, indices: list[int]) -> Sequence[Floats]:
        """Return each channel at its own rate. Python 3.10 has only releases with `rdrecord`."""
        if hasattr(self._wfdb, "read_record"):
            record = self._wfdb.read_record(self._record, channels=indices, layout="expanded")
            return record.signals.values
        return self._wfdb.rdrecord(self._record, channels=indices, smooth_frames=False).e_p_signal

    @contextmanager
    def _blaming(self, fault: str) -> Iterator[None]:
        """The package raises errors of every type, whose text can quote the header."""
        try:
            with np.errstate(all="ignore"):
                yield
        except InputError:
            raise
        except FileNotFoundError as error:
            missing = Path(error.filename or "one of its files").name
            raise InputError(
                f"{self.name} needs {missing} beside it: copy that too.",
                code="file_unreadable",
                errno=error.errno,
            ) from None
        except OSError as error:
            raise InputError(
                f"{self.name} cannot be read ({error.strerror}): check its disk.",
                code="file_unreadable",
                errno=error.errno,
            ) from None
        except Exception:
            raise InputError(
                f"{self.name} {fault}: copy the record again.", code="file_damaged"
            ) from None
