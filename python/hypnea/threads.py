"""Share one night's independent jobs between threads. No thread outlives its call."""

import os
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


def ignore_progress(fraction: float) -> None:
    """The `progress` of a caller that wants none."""


def map_threads(
    function: Callable[[Item], Answer], items: Iterable[Item], threads: int
) -> list[Answer]:
    def call(item: Item, progress: Progress) -> Answer:
        return function(item)

    return run_jobs([partial(call, item) for item in items], threads, ignore_progress)


def run_jobs(
    jobs: Sequence[Callable[[Progress], Answer]], threads: int, progress: Progress
) -> list[Answer]:
    """Return each job's answer. A job reports its own fraction done to the function it is given.

    `progress` gets their mean, in the calling thread. An exception there or in a job, or Ctrl-C,
    stops the other jobs at their next report.
    """
    shared = _SharedJobs(jobs, progress)
    with ThreadPoolExecutor(max(threads, 1)) as pool:
        try:
            helpers = shared.start_helpers(pool, count=min(threads, len(jobs)) - 1)
            # The calling thread works too, since each further thread costs memory.
            shared.work(shared.report_from_caller)
            shared.wait_for(helpers)
        finally:
            shared.is_stopped = True
    while helpers:  # Each is popped, or its traceback would keep a failed job's arrays in memory.
        helpers.pop().result()
    return [shared.answers[index] for index in range(len(jobs))]


class _SharedJobs(Generic[Answer]):
    """Jobs that the caller and its helper threads take in order."""

    def __init__(self, jobs: Sequence[Callable[[Progress], Answer]], progress: Progress) -> None:
        self.answers: dict[int, Answer] = {}
        self.is_stopped = False
        self._waiting = deque(enumerate(jobs))
        self._fractions = [0.0] * len(jobs)
        self._progress = progress
        # A job's index and its fraction done. None only wakes the caller.
        self._reports: SimpleQueue[tuple[int, float] | None] = SimpleQueue()

    def start_helpers(self, pool: ThreadPoolExecutor, count: int) -> list[Future[None]]:
        helpers = []
        # Once the main thread has ended, Python starts no more threads, and the caller does all.
        with suppress(RuntimeError):
            for _ in range(count):
                helper = pool.submit(self.work, self._report)
                helper.add_done_callback(self._note_end)
                helpers.append(helper)
        return helpers

    def work(self, report: Callable[[int, float], None]) -> None:
        with suppress(_Stopped):
            while True:
                try:
                    index, job = self._waiting.popleft()
                except IndexError:
                    return
                self.answers[index] = job(partial(report, index))
                report(index, 1.0)

    def report_from_caller(self, index: int, fraction: float) -> None:
        self._report(index, fraction)
        while not self._reports.empty():
            self._pass_on_report()

    def wait_for(self, helpers: Sequence[Future[None]]) -> None:
        while not (all(helper.done() for helper in helpers) and self._reports.empty()):
            self._pass_on_report()

    def _report(self, index: int, fraction: float) -> None:
        if self.is_stopped:
            raise _Stopped
        self._reports.put((index, fraction))

    def _note_end(self, helper: Future[None]) -> None:
        if helper.exception() is not None:
            self.is_stopped = True
        self._reports.put(None)

    def _pass_on_report(self) -> None:
        if report := self._reports.get():
            index, fraction = report
            self._fractions[index] = fraction
            self._progress(sum(self._fractions) / len(self._fractions))
