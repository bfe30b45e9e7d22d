"""Keep exports off recordings.

A result does not hold its recording's path, which may name the patient, so this goes by content.
"""

from pathlib import Path

from hypnea.errors import InputError
from hypnea.io.text import HEAD_BYTES

EDF_VERSIONS = (b"0       ", b"\xffBIOSEMI")
SIGNAL_COUNT = slice(252, 256)
FIRST_LABEL = slice(256, 272)


def refuse_to_replace_recording(path: Path) -> None:
    head = read_head(path)
    if not head:
        return
    from hypnea.io.formats import holds_recording  # It imports every reader.

    is_annotations = head[SIGNAL_COUNT].strip() == b"1" and b"Annotations" in head[FIRST_LABEL]
    has_signals = head.startswith(EDF_VERSIONS) and not is_annotations
    if has_signals or holds_recording(path):
        raise InputError(
            f"{path} holds a recording, which saving would destroy: use another name.",
            code="cannot_write",
        )


def read_head(path: Path) -> bytes:
    """Return the start of a file, or nothing if it cannot be read."""
    try:
        if not path.is_file():
            return b""
        with path.open("rb") as file:
            return file.read(HEAD_BYTES)
    except OSError:
        return b""
