"""Worker processes that may die.

One death breaks a whole ProcessPoolExecutor, and does not say which task caused it. Here it costs
that task alone, and a new worker takes over.
"""

import multiprocessing
import signal
import sys
import threading
from collections import deque
from collections.abc import Callable, Generator, Sequence
from contextlib import suppress
from multiprocessing.connection import Connection, wait
from typing import Any

from hypnea.errors import HypneaError

GRACE_S = 2
MOST_ON_WINDOWS = 60  # It cannot wait for many more pipes at once.


def run_in_workers(
    work: Callable[[Any], Any], tasks: Sequence[Any], jobs: int
) -> Generator[tuple[int, Any], None, None]:
    """Yield each task's index and `work(task)` as they finish, or an error if its worker died.

    Each worker gets one copy of `work`. A HypneaError that `work` raises stops everything.
    """
    jobs = min(jobs, MOST_ON_WINDOWS) if sys.platform == "win32" else jobs
    waiting = deque(enumerate(tasks))
    busy: dict[Any, _Worker] = {}
    try:
        while waiting or busy:
            while waiting and len(busy) < jobs:
                worker = _Worker(work)
                busy[worker.pipe] = worker
                worker.give(*waiting.popleft())
            for pipe in wait(busy):
                worker = busy[pipe]
                index, (is_alive, outcome) = worker.index, worker.receive()
                if is_alive and waiting:
                    worker.give(*waiting.popleft())
                else:
                    busy.pop(pipe).stop()
                yield index, outcome
    finally:
        for worker in busy.values():
            worker.process.terminate()
        for worker in busy.values():
            worker.stop()


class _Worker:
    def __init__(self, work: Callable[[Any], Any]) -> None:
        # Neither ONNX Runtime's threads nor a CUDA context survive a fork.
        context = multiprocessing.get_context("spawn")
        self.pipe, far_end = context.Pipe()
        self.process = context.Process(target=_serve, args=(far_end, work), daemon=True)
        self.index = -1
        # Ctrl-C reaches every process of a terminal. A worker inherits deafness to it from its
        # first instruction, and is stopped by this process instead.
        is_main = threading.current_thread() is threading.main_thread()
        handler = signal.signal(signal.SIGINT, signal.SIG_IGN) if is_main else None
        try:
            self.process.start()
        finally:
            far_end.close()
            if is_main:
                signal.signal(signal.SIGINT, handler)

    def give(self, index: int, task: Any) -> None:
        self.index = index
        with suppress(OSError):  # If it is dead, `receive` says so.
            self.pipe.send(task)

    def receive(self) -> tuple[bool, Any]:
        """Return whether the worker is alive, and the outcome of its task."""
        try:
            was_raised, outcome = self.pipe.recv()
        except (EOFError, OSError):
            self.process.join(GRACE_S)
            return False, HypneaError(
                f"The worker died with status {self.process.exitcode}, perhaps out of memory: "
                "run again, with fewer jobs."
            )
        if was_raised:
            raise outcome
        return True, outcome

    def stop(self) -> None:
        self.pipe.close()
        self.process.join(GRACE_S)
        self.process.kill()
        self.process.join()


def _serve(pipe: Connection, work: Callable[[Any], Any]) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # On Windows it is not inherited.
    # Leaving by an exception removes a half-written file.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
    with suppress(EOFError, ConnectionError):
        while True:
            task = pipe.recv()
            try:
                reply = False, work(task)
            except HypneaError as error:
                reply = True, error
            pipe.send(reply)
