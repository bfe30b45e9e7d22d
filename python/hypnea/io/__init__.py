"""Files in and out: EDF, oximeters' files and tables, channel roles and scored annotations."""

from importlib import import_module
from typing import TYPE_CHECKING

from hypnea.io.reader import Source, open_recording, read

if TYPE_CHECKING:
    from hypnea.io.edf.writer import write_edf
    from hypnea.io.scorings.nsrr_writer import write_nsrr_xml
    from hypnea.io.scorings.reader import read_scoring
    from hypnea.io.scorings.scoring import Scoring

__all__ = [
    "Scoring",
    "Source",
    "open_recording",
    "read",
    "read_scoring",
    "write_edf",
    "write_nsrr_xml",
]
# Scoring a night needs none of these, so each is imported when it is first asked for.
_LATER = {
    "Scoring": "scorings.scoring",
    "read_scoring": "scorings.reader",
    "write_edf": "edf.writer",
    "write_nsrr_xml": "scorings.nsrr_writer",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name not in _LATER:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.{_LATER[name]}"), name)
