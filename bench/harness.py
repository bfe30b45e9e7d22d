"""Time two pieces of work in turn, so that a busy moment slows both, and lay out the results."""

import multiprocessing
import re
import statistics
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

Work = Callable[[], Any]
BUDGET_S = 0.7
FEWEST_RUNS = 5
PAIRS, SLOW_PAIRS, SLOW_PAIR_S = 15, 5, 2.0
SLOW_S = 1.0  # Work that takes longer runs twice after its warm-up.


@dataclass(frozen=True)
class Setup:
    folder: Path
    threads: int
    backend: str
    models: Path | None


@dataclass(frozen=True)
class Timing:
    """The median of warm runs, the whole process's peak resident memory, and the work's result."""

    seconds: float
    peak_mb: float
    answer: Any = None

    def __str__(self) -> str:
        return f"{format_ms(self.seconds)}, {self.peak_mb:.0f} MB"


@dataclass
class Table:
    title: str
    columns: tuple[str, ...]
    rows: list[tuple[object, ...]] = field(default_factory=list)
    agreed: bool = True

    def add(self, *cells: object) -> None:
        self.rows.append(cells)

    def check(self, agrees: bool, evidence: str) -> str:  # noqa: FBT001 - It reads as an assert.
        """Return a cell on whether two answers agree. If they do not, the command fails."""
        self.agreed &= bool(agrees)
        return evidence if agrees else f"**DISAGREE**: {evidence}"

    def grid(self) -> str:
        rows = [self.columns, ("---",) * len(self.columns), *self.rows]
        return "\n".join(f"| {' | '.join(map(str, row))} |" for row in rows)

    def __str__(self) -> str:
        return f"### {self.title}\n\n{self.grid()}"


def format_ms(seconds: float) -> str:
    return f"{seconds * 1e3:,.{2 if seconds < 0.01 else 1 if seconds < 0.1 else 0}f} ms"


def ratio(larger: float, smaller: float) -> str:
    return f"{larger / smaller:.1f}"


@dataclass(frozen=True)
class Ratio:
    """One for each pair of runs. It prints as the median, with the quartiles in brackets."""

    by_pair: list[float]

    def __str__(self) -> str:
        low, middle, high = statistics.quantiles(self.by_pair, n=4, method="inclusive")
        return f"{middle:.1f} ({low:.1f} to {high:.1f})"


def alternate(
    first: Callable[[], float], second: Callable[[], float]
) -> tuple[float, float, Ratio]:
    """Each returns the seconds that it took. Return their medians, and second over first."""
    first(), second()
    pairs = [(first(), second())]
    for number in range(1, SLOW_PAIRS if sum(pairs[0]) > SLOW_PAIR_S else PAIRS):
        if number % 2:  # Neither side always goes first.
            its_s = second()
            pairs.append((first(), its_s))
        else:
            pairs.append((first(), second()))
    firsts, seconds = zip(*pairs, strict=True)
    return statistics.median(firsts), statistics.median(seconds), Ratio([b / a for a, b in pairs])


def time_pair(first: Work, second: Work) -> tuple[float, float, Ratio]:
    """Alternate two pieces of work in this process."""
    return alternate(lambda: time_once(first)[0], lambda: time_once(second)[0])


def measure_pair(
    first: Callable[[], Work], second: Callable[[], Work]
) -> tuple[Timing, Timing, Ratio]:
    """Alternate the pieces of work that these prepare, each in a process of its own.

    That process imports the preparer's module, so rivals' packages are imported inside functions.
    """
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, spawn) as one, ProcessPoolExecutor(1, spawn) as other:
        for ready in (one.submit(_prepare_here, first), other.submit(_prepare_here, second)):
            ready.result()
        first_s, second_s, times = alternate(
            lambda: one.submit(_run_here).result(), lambda: other.submit(_run_here).result()
        )
        ours, theirs = (pool.submit(_report_here).result() for pool in (one, other))
    return Timing(first_s, *ours), Timing(second_s, *theirs), times


_here: dict[str, Any] = {}  # A measuring process's work, and its last answer.


def _prepare_here(prepare: Callable[[], Work]) -> None:
    _here["work"] = prepare()


def _run_here() -> float:
    _here["answer"] = None  # Or the peak would hold two results.
    seconds, _here["answer"] = time_once(_here["work"])
    return seconds


def _report_here() -> tuple[float, Any]:
    return read_peak_mb(Path("/proc/self/status").read_text()), _here["answer"]


def time_work(work: Work) -> tuple[float, Any]:
    """Return the median seconds after one warm-up, and the last result."""
    times: list[float] = []
    answer = work()
    while len(times) < (2 if sum(times[:1]) > SLOW_S else FEWEST_RUNS) or sum(times) < BUDGET_S:
        del answer  # or the peak would hold two results
        start = time.perf_counter()
        answer = work()
        times.append(time.perf_counter() - start)
    return statistics.median(times), answer


def time_once(work: Work) -> tuple[float, Any]:
    """For work so slow that a warm-up would change nothing."""
    start = time.perf_counter()
    answer = work()
    return time.perf_counter() - start, answer


def read_peak_mb(status: str) -> float:
    """From /proc/PID/status. getrusage would report the parent's peak, which a child inherits."""
    return int(re.findall(r"VmHWM:\s*(\d+)", status)[0]) * 1024 / 1e6
