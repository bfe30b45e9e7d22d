"""Engines and timing data on disk. Whatever goes wrong here only costs a build."""

import hashlib
import logging
import os
import stat
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from hypnea.errors import InputError
from hypnea.files import atomic_path, try_lock

_DIGEST_BYTES = 32
_log = logging.getLogger(__name__)


class EngineCache:
    """A file is the SHA-256 of its name and content, then the content."""

    def __init__(self) -> None:
        root = Path(os.environ.get("XDG_CACHE_HOME", ""))
        if not root.is_absolute():
            root = Path(os.path.expanduser("~/.cache"))  # noqa: PTH111 - Path's raises with no home.
        self.folder = root / "hypnea" / "engines"

    def read(self, name: str) -> bytes | None:
        """Return None for a file that is missing, damaged or not to be trusted."""
        try:
            with (self.folder / name).open("rb") as file:
                is_trusted, data = _is_trusted(os.fstat(file.fileno())), file.read()
        except OSError:
            return None
        content = data[_DIGEST_BYTES:]
        if is_trusted and data[:_DIGEST_BYTES] == _digest(name, content):
            return content
        _log.info("Ignored %s, which is damaged or which others can write", self.folder / name)
        return None

    def write(self, name: str, content: bytes) -> None:
        try:
            self._make_folder()
            with atomic_path(self.folder / name) as path:
                path.chmod(0o644)
                path.write_bytes(_digest(name, content) + content)
        except (OSError, InputError) as error:
            _log.info("The next process will have to build again: %s", error)

    @contextmanager
    def exclusively(self) -> Iterator[None]:
        """One build at a time: two would exhaust a small board, and spoil each other's timings."""
        with ExitStack() as stack:
            with suppress(OSError):
                self._make_folder()
                self._wait_for_turn(stack)
            yield

    def _wait_for_turn(self, stack: ExitStack) -> None:
        try:
            import fcntl
        except ImportError:  # Windows cannot open a folder, nor wait long for a lock.
            file = stack.enter_context((self.folder / ".lock").open("ab"))
            while not try_lock(file.fileno()):
                time.sleep(0.2)
            return
        handle = os.open(self.folder, os.O_RDONLY)
        stack.callback(os.close, handle)
        fcntl.flock(handle, fcntl.LOCK_EX)
        # A child forked during the build would keep the lock past the close.
        stack.callback(fcntl.flock, handle, fcntl.LOCK_UN)

    def _make_folder(self) -> None:
        if not self.folder.is_absolute():
            raise OSError("this user has no home folder")
        self.folder.mkdir(mode=0o755, parents=True, exist_ok=True)


def _digest(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()


def _is_trusted(file: os.stat_result) -> bool:
    """An engine is code that the GPU runs, so only this user or root may have written it."""
    if not hasattr(os, "geteuid"):  # On Windows a home folder is private by its access list.
        return True
    return file.st_uid in (0, os.geteuid()) and not file.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
