"""Write a file whole or not at all, and lock one, on any system."""

import errno
import os
import stat
import time
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from hypnea.errors import InputError, name_write_failure

StrPath = str | os.PathLike[str]
RENAME_WAITS_S = (0.05, 0.2, 0.75)
# A Windows lock keeps readers out too, so it is put on a byte that no file of ours reaches.
LOCKED_BYTE = 1 << 40


@contextmanager
def atomic_path(path: StrPath) -> Iterator[Path]:
    """Yield an empty temporary file, with the same suffix, that replaces `path` on success.

    On any failure `path` is left as it was. An OSError becomes an InputError.
    """
    if "\0" in os.fspath(path):
        raise InputError(f"The path {os.fspath(path)!r} holds a NUL character: use another name.")
    target = Path(os.path.realpath(path))
    temporary = target.parent / f".{os.urandom(8).hex()}.part{Path(path).suffix}"
    try:
        if target.exists() and not target.is_file():
            raise InputError(
                f"{path} is a folder or a device: give the name of a file to write.",
                code="cannot_write",
            )
        temporary.touch(exist_ok=False)
        if target.exists():  # Whoever restricted the old file wants the new one restricted too.
            temporary.chmod(stat.S_IMODE(target.stat().st_mode) | stat.S_IWUSR | stat.S_IRUSR)
        yield temporary
        with temporary.open("rb+") as file:
            sync_to_disk(file.fileno())
        rename(temporary, target)
    except OSError as error:
        remedy = "check that its folder exists, is writable and has free space"
        if _is_in_use(error):
            remedy = "close it in other programs, and check that it is not read-only"
        raise InputError(
            f"{path} cannot be written ({error.strerror or error}): {remedy}.",
            code=name_write_failure(error),
            errno=error.errno,
        ) from error
    finally:
        with suppress(OSError):
            temporary.unlink()


def sync_to_disk(descriptor: int) -> None:
    """Make what was written survive a power cut."""
    try:
        import fcntl

        # On macOS, fsync leaves it in the drive's own cache.
        fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)  # type: ignore[attr-defined]
    except (ImportError, AttributeError, OSError):  # Another system, or a disk that cannot.
        os.fsync(descriptor)


def rename(source: Path, target: Path) -> None:
    """Replace `target`. On Windows a virus scanner may hold a new file for a moment."""
    for wait_s in RENAME_WAITS_S:
        try:
            source.replace(target)
            return
        except OSError as error:
            if not _is_in_use(error):
                raise
            time.sleep(wait_s)
    source.replace(target)


def fold_file_name(name: str) -> str:
    """Return a name in one form, whatever its case, its system and the locale that decoded it."""
    text = name.encode("utf-8", "surrogateescape").decode("utf-8", "surrogateescape")
    return unicodedata.normalize("NFC", text).replace("\\", "/").casefold()


def _is_in_use(error: OSError) -> bool:
    return name_write_failure(error) == "file_in_use"


def try_lock(descriptor: int) -> bool:
    """Lock a file until it is closed. Return False only if another process has it."""
    try:
        _lock(descriptor)
    except ImportError:  # This system has no locks.
        return True
    except OSError as error:  # Any other failure means a disk with no locks.
        return error.errno not in (errno.EACCES, errno.EAGAIN)
    return True


def _lock(descriptor: int) -> None:
    try:
        import fcntl
    except ImportError:
        import msvcrt

        os.lseek(descriptor, LOCKED_BYTE, os.SEEK_SET)
        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)  # type: ignore[attr-defined]
    else:
        fcntl.lockf(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
