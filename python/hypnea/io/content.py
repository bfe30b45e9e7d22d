"""The bytes of a source, whether it is a path, a buffer, an open file or any of them gzipped."""

import gzip
import io
import os
import stat
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from hypnea.errors import InputError
from hypnea.files import StrPath
from hypnea.messages import Message

FileSource = StrPath | bytes | bytearray | memoryview | BinaryIO
CUT_SHORT = Message("file_cut_short", "The file is cut short, and its end is lost.")
GZIP_MAGIC = b"\x1f\x8b"
WINDOW_BYTES = 3 << 18
# With Python's own size, 128 kB since 3.14, a look at each of many time stamps reads a whole file.
BUFFER_BYTES = 512


class Member(io.BytesIO):
    """A file from an archive."""

    def __init__(self, stored: bytes, name: str) -> None:
        super().__init__(stored)
        self.name = name


class Content:
    """Random access to a seekable file, from where it stood when it was handed over.

    `stated_size` costs nothing to know, but of compressed content it is only a claim.
    """

    is_packed = False

    def __init__(self, file: Any, name: str) -> None:
        self.name = name
        self.warnings: list[Message] = []
        self._file = file
        self._origin = file.tell()
        file.seek(0, os.SEEK_END)
        self.stated_size: int = file.tell() - self._origin

    def measure(self, most_bytes: int) -> int:
        """Return the size. Counting may stop anywhere beyond `most_bytes`."""
        return self.stated_size

    def read(self, offset: int, size: int) -> bytes:
        """Return `size` bytes, or fewer at the end."""
        stored = self._read_at(offset, size)
        if len(stored) < min(size, self.stated_size - offset):
            raise self.lost()
        return stored

    def windows(self, offset: int, record_bytes: int, records: int) -> Iterator[memoryview]:
        """Yield runs of whole records, each valid only until the next."""
        for start, size in _split(offset, record_bytes, records):
            window = self._read_at(start, size)
            if len(window) < size:
                raise self.lost()
            yield memoryview(window)

    def _read_at(self, offset: int, size: int) -> bytes:
        self._file.seek(self._origin + offset)
        parts = []
        while size > 0 and (part := self._read_some(min(size, WINDOW_BYTES))):
            parts.append(part)
            size -= len(part)
        return b"".join(parts)

    def _read_some(self, size: int) -> bytes:
        return self._file.read(size)

    def lost(self) -> InputError:
        return InputError(
            f"{self.name} shrank, or its card or disk was removed, while it was being read: "
            "try again.",
            code="file_unreadable",
        )


class _FileContent(Content):
    """Reads each window into one buffer, which is small enough to stay in the CPU's cache.

    A memory map would copy less, but a card that is pulled out would then kill the process.
    """

    def windows(self, offset: int, record_bytes: int, records: int) -> Iterator[memoryview]:
        buffer = np.empty(_fit_records(record_bytes, records) * record_bytes, np.uint8).data
        for start, size in _split(offset, record_bytes, records):
            self._file.seek(start)
            if self._file.readinto(buffer[:size]) < size:
                raise self.lost()
            yield buffer[:size]


class _GzipContent(Content):
    """Inflates as it goes, and keeps nothing."""

    is_packed = True

    def __init__(self, packed: Content) -> None:
        self.name, self.warnings = packed.name, packed.warnings
        self.stated_size = int.from_bytes(packed.read(max(0, packed.stated_size - 4), 4), "little")
        self._packed, self._origin = packed, 0

    def measure(self, most_bytes: int) -> int:
        size = 0
        self._restart()
        while size <= most_bytes and (part := self._read_some(WINDOW_BYTES)):
            size += len(part)
        return size

    def read(self, offset: int, size: int) -> bytes:
        return self._read_at(offset, size)

    def _read_at(self, offset: int, size: int) -> bytes:
        if offset == 0 or offset < self._file.tell():
            self._restart()
        return super()._read_at(offset, size)

    def _restart(self) -> None:
        self._packed.read(0, 0)
        self._file = gzip.GzipFile(fileobj=self._packed._file, mode="rb")

    def _read_some(self, size: int) -> bytes:
        try:
            return self._file.read1(size)
        except EOFError:
            self._packed.read(self._packed.stated_size - 1, 1)  # Was it whole when it was opened?
            self.warnings.append(CUT_SHORT)
            return b""


@contextmanager
def open_content(source: FileSource) -> Iterator[Content]:
    """Yield the content. Failures of the disk, of gzip and of memory become InputError."""
    name = os.fspath(source) if isinstance(source, str | os.PathLike) else "The data"
    name = source.name if isinstance(source, Member) else name
    with explain_failures(name), ExitStack() as stack:
        content = _open(source, name, stack)
        if content.stated_size <= 0:
            raise InputError(
                f"{name} is empty: export it again, or rewind it if it is open.",
                code="file_damaged",
            )
        yield _GzipContent(content) if content.read(0, 2) == GZIP_MAGIC else content


@contextmanager
def explain_failures(name: str) -> Iterator[None]:
    try:
        yield
    except (gzip.BadGzipFile, zlib.error, EOFError) as error:
        raise InputError(
            f"{name} is a damaged gzip file ({error}): copy it again.", code="file_damaged"
        ) from error
    except FileNotFoundError as error:
        raise InputError(
            f"{name} does not exist: check the path.", code="file_unreadable", errno=error.errno
        ) from error
    except OSError as error:
        is_path = isinstance(error, PermissionError | NotADirectoryError)
        remedy = "its path and permissions" if is_path else "that its card or disk is still there"
        raise InputError(
            f"{name} cannot be read ({error.strerror or error}): check {remedy}.",
            code="file_unreadable",
            errno=error.errno,
        ) from error
    except MemoryError as error:
        raise InputError(
            f"{name} does not fit in this machine's memory: split it, or lower its sampling rates.",
            code="over_limit",
        ) from error


def _open(source: Any, name: str, stack: ExitStack) -> Content:
    if isinstance(source, str | os.PathLike):
        try:
            path = Path(os.fsdecode(source))
            is_file = stat.S_ISREG(path.stat().st_mode)
        except ValueError as error:
            raise InputError(f"{name[:80]!r} is not a valid path: give a file's name.") from error
        if not is_file:
            raise InputError(
                f"{name} is a folder, a pipe or a device: give the path of a file.",
                code="file_unreadable",
            )
        return _FileContent(stack.enter_context(path.open("rb", BUFFER_BYTES)), name)
    if isinstance(source, bytes | bytearray | memoryview):
        return Content(io.BytesIO(bytes(source)), name)
    if not hasattr(source, "read"):
        raise InputError(
            f"A {type(source).__name__} cannot be read: give a path, bytes, a binary file, "
            "or Recording.from_arrays(spo2=(values, hertz))."
        )
    if getattr(source, "closed", False) or not isinstance(source.read(0), bytes):
        raise InputError("The file is closed or in text mode: pass it open, with mode 'rb'.")
    if not (hasattr(source, "seekable") and source.seekable()):
        return Content(io.BytesIO(source.read()), name)
    stack.callback(_put_back, source, source.tell())
    return Content(source, name)


def _put_back(file: BinaryIO, position: int) -> None:
    with suppress(OSError):
        file.seek(position)


def _fit_records(record_bytes: int, records: int) -> int:
    return max(1, min(records, WINDOW_BYTES // record_bytes))


def _split(offset: int, record_bytes: int, records: int) -> Iterator[tuple[int, int]]:
    step = _fit_records(record_bytes, records)
    for first in range(0, records, step):
        yield offset + first * record_bytes, min(step, records - first) * record_bytes
