"""An append-only file from which a stream that was killed carries on.

A kill or a power cut can tear only the end, which reopening cuts off.

Format 1 is the line "hypnea journal", and then records. A record is a kind (1 byte), the content's
length (u64), the CRC-32 of the kind and the content (u32), and the content, all little-endian.

H  The first. JSON: `format_version`, `rates`, `age_years` and the `rules` that are not the default;
   optionally `start_time`, `conditions`, `units` and `night`, the SHA-256 of the `night_id`.
S  A push: a count (u64) for each role in alphabetical order, then their samples (float32). A beat
   is the seconds since the last. A negative one is time with no beat, and NaN is no signal.
L  JSON: the live findings of one step, as the fields of `live.Step`.
I  JSON: the live index, as the fields of `live.RunningAhi`.
T  JSON: by role, the seconds from and to which a false jump went. All after the first is dropped.
F  The night was finished. JSON, optionally with `lights` in seconds. Given stages are not kept.
"""

import errno
import json
import os
import stat
import struct
import weakref
import zlib
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hypnea.arrays import Floats
from hypnea.errors import InputError, name_write_failure
from hypnea.files import StrPath, sync_to_disk, try_lock

FORMAT_VERSION = 1
MOST_LOST_S = 10  # Of samples, in a power cut.
SIGNATURE = b"hypnea journal\n"
SETTINGS = b"H"
SAMPLES = b"S"
STEP = b"L"
INDEX = b"I"
TAKEN_BACK = b"T"
FINISHED = b"F"
_FRAME = struct.Struct("<cQI")
_SEARCH_BYTES = 4096
# Without O_BINARY, Windows would turn every byte 10 into two. A pipe must not block the opening.
_FLAGS = os.O_RDWR | os.O_CREAT | os.O_APPEND | getattr(os, "O_BINARY", 0)
_FLAGS |= getattr(os, "O_NONBLOCK", 0)


class _Record(NamedTuple):
    kind: bytes
    content: bytes

    @property
    def size(self) -> int:
        return _FRAME.size + len(self.content)


class Journal:
    """`settings` are the stream's, with "rates" among them; an existing journal must share them.

    After `replay`, `start_time` is the one that was given, or else the one that was stored.
    """

    def __init__(self, path: StrPath, settings: Mapping[str, Any]) -> None:
        if not isinstance(path, str | os.PathLike) or "\0" in os.fspath(path):
            raise InputError(f"The journal cannot be {path!r:.80}: give the path of a file.")
        self.path = Path(path)
        self._roles = sorted(settings["rates"])
        # As they will be read back, so that they can be compared with stored ones.
        self._settings = json.loads(json.dumps(settings, default=float))
        self.start_time: str | None = self._settings.get("start_time")
        self._size = 0
        try:
            # It holds a patient's signals, so only its owner may read it.
            self._file = os.open(path, _FLAGS, 0o600)
        except OSError as error:
            raise self._unusable(error) from error
        self.close = weakref.finalize(self, os.close, self._file)

    def replay(self) -> Iterator[tuple[bytes, Any]]:
        """Yield each record's kind and content. Call it once, to the end, before writing."""
        try:
            self._claim()
            records = self._read()
            first = next(records, None)
            if first is not None:
                self._check_settings(first)
            for kind, content in records:
                if kind == SAMPLES:
                    yield kind, self._unpack(content)
                else:
                    yield kind, json.loads(content)
            os.ftruncate(self._file, self._size)
            if first is None:
                self._begin()
        except OSError as error:
            raise self._unusable(error) from error

    def write_samples(self, pieces: Mapping[str, Floats]) -> None:
        counts = [len(pieces.get(role, ())) for role in self._roles]
        values = [pieces[role].astype("<f4").tobytes() for role in self._roles if role in pieces]
        self._append(_frame(SAMPLES, b"".join([np.array(counts, "<u8").tobytes(), *values])))

    def write(self, kind: bytes, content: object) -> None:
        self._append(_frame(kind, json.dumps(content, default=float).encode()))

    def sync(self) -> None:
        """What is written survives a kill at once, and a power cut after this."""
        sync_to_disk(self._file)

    def _claim(self) -> None:
        if not stat.S_ISREG(os.fstat(self._file).st_mode):
            raise InputError(
                f"The journal {self.path} is a device or a pipe: name a plain file.",
                code="cannot_write",
            )
        if not try_lock(self._file):
            raise InputError(
                f"The journal {self.path} is in use by another process: stop that one, "
                "or name another file.",
                code="file_in_use",
            )

    def _begin(self) -> None:
        header = json.dumps({"format_version": FORMAT_VERSION, **self._settings})
        self._append(SIGNATURE + _frame(SETTINGS, header.encode()))
        self.sync()
        with suppress(OSError):  # Windows and some file systems cannot sync a folder.
            folder = os.open(self.path.parent, os.O_RDONLY)
            try:
                sync_to_disk(folder)
            finally:
                os.close(folder)

    def _append(self, data: bytes) -> None:
        # The lock does not keep out a second stream of this process.
        if os.fstat(self._file).st_size != self._size:
            raise OSError(errno.EBUSY, "something else has written to it")
        rest = memoryview(data)
        while rest:
            written = os.write(self._file, rest)
            rest = rest[written:]
        self._size += len(data)

    def _read(self) -> Iterator[_Record]:
        """Yield the whole records, and move `_size` past each."""
        end = os.fstat(self._file).st_size
        head = self._read_at(0, len(SIGNATURE))
        if not SIGNATURE.startswith(head):
            raise InputError(
                f"{self.path} is not a hypnea journal: name another file.",
                code="format_not_supported",
            )
        place = len(SIGNATURE)
        while record := self._read_record(place, end):
            place += record.size
            self._size = place
            yield record
        if self._has_samples_after(place, end):
            raise InputError(
                f"The journal {self.path} is damaged at byte {place}, with more after it: keep a "
                "copy and cut it to that length to carry on from there, or name another file.",
                code="file_damaged",
                whole_bytes=place,
            )

    def _read_at(self, place: int, size: int) -> bytes:
        os.lseek(self._file, place, os.SEEK_SET)
        return os.read(self._file, size)

    def _read_record(self, place: int, end: int) -> _Record | None:
        if place + _FRAME.size > end:
            return None
        kind, length, checksum = _FRAME.unpack(self._read_at(place, _FRAME.size))
        if not 0 < length <= end - place - _FRAME.size:
            return None
        content = self._read_at(place + _FRAME.size, length)
        return _Record(kind, content) if zlib.crc32(kind + content) == checksum else None

    def _has_samples_after(self, place: int, end: int) -> bool:
        """Tell damage in the middle of a night from a torn end, which alone may be cut off.

        A power cut can spare some of the last writes and lose earlier ones, so a few do not count.
        """
        rates = [self._settings["rates"][role] for role in self._roles]
        found_s = np.zeros(len(rates))
        while place < end:
            record = self._read_record(place, end)
            if record is None:
                place = self._find_possible_samples(place + 1)
                continue
            place += record.size
            if record.kind == SAMPLES:
                found_s += self._read_counts(record.content) / rates
                if found_s.max() > MOST_LOST_S:
                    return True
        return False

    def _find_possible_samples(self, place: int) -> int:
        """Return the next place at which a record of samples may begin."""
        offset = self._read_at(place, _SEARCH_BYTES).find(SAMPLES)
        return place + (_SEARCH_BYTES if offset < 0 else offset)

    def _check_settings(self, record: _Record) -> None:
        stored = json.loads(record.content) if record.kind == SETTINGS else {}
        version = stored.get("format_version")
        if version != FORMAT_VERSION:
            raise InputError(
                f"The journal {self.path} has format {version}, and this version reads format "
                f"{FORMAT_VERSION}: upgrade hypnea.",
                code="newer_format",
            )
        if stored.get("night") != self._settings.get("night"):
            how = "another night_id" if stored.get("night") else "no night_id"
            raise InputError(
                f"The journal {self.path} was begun with {how}, so it may hold another night: "
                "give what it was begun with to carry on, or name another file for a new night.",
                code="journal_of_another_night",
                setting="night_id",
            )
        # A start time need not be given again, and may be given late.
        self.start_time = self.start_time or stored.get("start_time")
        stored["start_time"] = stored.get("start_time") or self.start_time
        for name, value in (self._settings | {"start_time": self.start_time}).items():
            if stored.get(name) != value:
                raise InputError(
                    f"The journal {self.path} was begun with {name} {stored.get(name)}, not "
                    f"{value}: give the same to carry on, or name another file for a new night.",
                    code="journal_of_another_night",
                    setting=name,
                )

    def _read_counts(self, content: bytes) -> np.ndarray:
        return np.frombuffer(content, "<u8", len(self._roles))

    def _unpack(self, content: bytes) -> dict[str, Floats]:
        counts = self._read_counts(content)
        values = np.frombuffer(content, "<f4", offset=counts.nbytes)
        pieces = np.split(values, counts.cumsum().tolist()[:-1])
        return {role: piece for role, piece in zip(self._roles, pieces, strict=True) if len(piece)}

    def _unusable(self, error: OSError) -> InputError:
        return InputError(
            f"The journal {self.path} cannot be used ({error.strerror or error}): "
            "check that its folder exists, is writable and has free space.",
            code=name_write_failure(error),
            errno=error.errno,
        )


def _frame(kind: bytes, content: bytes) -> bytes:
    return _FRAME.pack(kind, len(content), zlib.crc32(kind + content)) + content
