"""Share one night's independent jobs between threads. No thread outlives its call."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from queue import SimpleQueue
from typing import Generic, TypeVar

Progress = Callable[[float], object]
Item = TypeVar("Item")
Answer = TypeVar("Answer")
# A night has too few jobs to keep more busy.
MOST_DEFAULT_THREADS = 4


class _Stopped(Exception):
    """Ends a job whose answer is no longer wanted."""


def default_threads() -> int:
    """One for each core that this process may use: in a container, fewer than the host has."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, MOST_DEFAULT_THREADS)


def map_threads(
    function: Callable[[Item], Answer], items: Iterable[Item], threads: int
) -> list[Answer]:
    jobs = [lambda _, item=item: function(item) for item in items]
    return run_jobs(jobs, threads, lambda fraction: None)


def run_jobs(
    jobs: Sequence[Callable[[Progress], Answer]], threads: int, progress: Progress
) -> list[Answer]:
    """Return each job's answer. A job reports its own fraction done to the function it is given.

    `progress` gets their mean, in the calling thread. An exception there or in a job, or Ctrl-C,
    stops the other jobs at their next report.
    """
    batch = _Batch(jobs, progress)
    helper_count = min(threads, len(jobs)) - 1
    helpers: list[Future[None]] = []
    with ThreadPoolExecutor(max(helper_count, 1)) as pool:
        try:
            # Once the main thread has ended, Python starts no more pools, and the caller does all.
            with suppress(RuntimeError):
                for _ in range(helper_count):
                    helpers.append(pool.submit(batch.help))
            # The caller works too: its memory is already at hand, and each new thread gets its own.
            batch.work()
            batch.wait_for_helpers(len(helpers))
        finally:
            batch.is_stopped = True
    while helpers:  # A future that stayed in a variable would keep its error's arrays alive.
        helpers.pop().result()
    return [batch.answers[index] for index in range(len(jobs))]


class _Batch(Generic[Answer]):
    """Jobs that several threads take in order."""

    def __init__(self, jobs: Sequence[Callable[[Progress], Answer]], progress: Progress) -> None:
        self.answers: dict[int, Answer] = {}
        self.is_stopped = False
        self._jobs, self._progress, self._caller = jobs, progress, threading.get_ident()
        self._waiting = deque(range(len(jobs)))
        self._fractions = [0.0] * len(jobs)
        # A job and its fraction done, or None when a helper has ended.
        self._reports: SimpleQueue[tuple[int, float] | None] = SimpleQueue()
        self._helpers_ended = 0

    def work(self) -> None:
        with suppress(_Stopped):
            while (index := self._take()) is not None:
                self.answers[index] = self._jobs[index](partial(self._report, index))
                self._report(index, 1.0)

    def help(self) -> None:
        try:
            self.work()
        except BaseException:
            self.is_stopped = True
            raise
        finally:
            self._reports.put(None)

    def wait_for_helpers(self, count: int) -> None:
        while self._helpers_ended < count:
            self._pass_on_report()

    def _take(self) -> int | None:
        try:
            return self._waiting.popleft()
        except IndexError:
            return None

    def _report(self, index: int, fraction: float) -> None:
        if self.is_stopped:
            raise _Stopped
        self._reports.put((index, fraction))
        while threading.get_ident() == self._caller and not self._reports.empty():
            self._pass_on_report()

    def _pass_on_report(self) -> None:
        report = self._reports.get()
        if report is None:
            self._helpers_ended += 1
            return
        index, fraction = report
        self._fractions[index] = fraction
        self._progress(sum(self._fractions) / len(self._jobs))
