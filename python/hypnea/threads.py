"""Share one night's independent jobs between threads. No thread outlives its call."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from queue import SimpleQueue
from typing import TypeVar

Progress = Callable[[float], object]
Item = TypeVar("Item")
Answer = TypeVar("Answer")
# A night has too few jobs to keep more busy.
MOST_DEFAULT_THREADS = 4


class _Abandoned(Exception):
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
    fractions, answers, failures = [0.0] * len(jobs), dict[int, Answer](), list[BaseException]()
    waiting, caller = deque(range(len(jobs))), threading.get_ident()
    news: SimpleQueue[tuple[int, float] | None] = SimpleQueue()  # None: a helper has ended.
    ended = 0

    def hear() -> None:
        nonlocal ended
        if (item := news.get()) is None:
            ended += 1
        else:
            fractions[item[0]] = item[1]
            progress(sum(fractions) / len(jobs))

    def report(index: int, fraction: float) -> None:
        if failures:
            raise _Abandoned
        news.put((index, fraction))
        while threading.get_ident() == caller and not news.empty():
            hear()

    def work() -> None:
        while (index := _take(waiting)) is not None:
            answers[index] = jobs[index](partial(report, index))
            report(index, 1.0)

    def help_out() -> None:
        try:
            work()
        except BaseException as error:
            failures.append(error)
        finally:
            news.put(None)

    # The caller works too: its memory is already at hand, and each new thread gets its own.
    helpers = [threading.Thread(target=help_out) for _ in range(min(threads, len(jobs)) - 1)]
    try:
        for helper in helpers:
            helper.start()
        work()
        while ended < len(helpers):
            hear()
    except BaseException as error:
        failures.insert(len(failures) * isinstance(error, _Abandoned), error)
    for helper in helpers:
        if helper.ident is not None:
            helper.join()
    try:
        if failures:
            raise failures[0]
    finally:
        failures.clear()  # Or their tracebacks would keep the jobs' arrays alive in a cycle.
    return [answers[index] for index in range(len(jobs))]


def _take(waiting: deque[int]) -> int | None:
    try:
        return waiting.popleft()
    except IndexError:
        return None
