"""The errors that hypnea raises. A message gives the cause, the offending value and the remedy."""

import errno
from collections.abc import Mapping
from typing import Any

from hypnea.messages import make_plain

# Windows gives these for a rename over, or around, a file that is open.
WINDOWS_ACCESS_DENIED, WINDOWS_IN_USE = 5, 32


class HypneaError(Exception):
    """Base of every error that hypnea raises on purpose.

    Its `code` names the remedy and its `values` give details, as a `Message`'s do. The wording may
    change in any release, and they do not.
    """

    code = "unexpected"
    values: Mapping[str, Any]

    def __init__(self, *args: object, code: str | None = None, **values: object) -> None:
        super().__init__(*args)
        self.code = code or type(self).code
        self.values = make_plain(values)


class InputError(HypneaError):
    """A recording, annotation file or argument cannot be used."""

    code = "invalid_argument"


class ModelError(HypneaError):
    """A model bundle is missing or damaged, or cannot be made."""

    code = "model_unsupported"


class BackendError(HypneaError):
    """An inference backend cannot run here."""

    code = "backend_unavailable"


def describe_error(error: HypneaError) -> dict[str, Any]:
    """Return an error as it stands in JSON."""
    return {"error": str(error), "code": error.code, "values": dict(error.values)}


def name_write_failure(error: OSError) -> str:
    """Return the code for a file that could not be written."""
    if getattr(error, "winerror", None) in (WINDOWS_ACCESS_DENIED, WINDOWS_IN_USE):
        return "file_in_use"
    return "disk_full" if error.errno in (errno.ENOSPC, errno.EDQUOT) else "cannot_write"


def is_closed_pipe(error: OSError) -> bool:
    """Whether the reader of the output has gone. Windows calls that an invalid argument."""
    return isinstance(error, BrokenPipeError) or (
        error.errno == errno.EINVAL and not error.filename
    )
