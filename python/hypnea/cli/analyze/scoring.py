"""One input of `hypnea analyze`, and how it becomes one result or one for each night."""

import argparse
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import time
from functools import partial
from pathlib import Path
from typing import Any

from hypnea import io
from hypnea.analyzer import Analyzer
from hypnea.batch import Outcome, capture
from hypnea.errors import InputError
from hypnea.threads import Progress

SECONDS = re.compile(r"(\d+(?:\.\d*)?) *[-, ] *(\d+(?:\.\d*)?)")
CLOCK = r"([01]?\d|2[0-3]):([0-5]\d)(?::([0-5]\d))?"
CLOCK_TIMES = re.compile(rf"{CLOCK} *[-, ] *{CLOCK}")

SleepOption = tuple[float, float] | tuple[time, time] | Path


@dataclass(frozen=True)
class Job:
    """The `files` of one recording, which is shown as `name`."""

    name: Path
    files: tuple[Path, ...]
    age_years: float | None


@dataclass(frozen=True)
class Plan:
    """`reading` is for `read`, `scoring` for `read_scoring`, and `options` for `analyze`."""

    options: dict[str, Any]
    reading: dict[str, Any]
    sleep: SleepOption | None = None
    each_night: bool = False
    scoring: dict[str, Any] = field(default_factory=dict)

    def run(
        self, analyzer: Analyzer, job: Job, progress: Progress | None = None
    ) -> Iterator[Outcome]:
        """Yield each night's result or error. A file that cannot be read raises its error."""
        options = {**self.options, "age_years": job.age_years, "progress": progress}
        options["sleep"] = self.sleep
        if isinstance(self.sleep, Path):
            options["sleep"] = partial(io.read_scoring, self.sleep, **self.scoring)
        if not self.each_night:
            yield analyzer.analyze(job.files, **self.reading, **options)
            return
        nights = io.read(job.files, **self.reading).nights()
        if len(nights) > 1 and isinstance(self.sleep, Path):
            raise InputError(
                f"{job.name} holds {len(nights)} nights, and --sleep the scoring of one: "
                "give clock times instead."
            )
        yield from (capture(partial(analyzer.analyze, night, **options)) for night in nights)


def parse_sleep(text: str) -> SleepOption:
    if seconds := SECONDS.fullmatch(text):
        off_s, on_s = map(float, seconds.groups())
        if off_s < on_s:
            return off_s, on_s
    if clocks := CLOCK_TIMES.fullmatch(text):
        off_h, off_min, off_sec, on_h, on_min, on_sec = map(int, clocks.groups("0"))
        return time(off_h, off_min, off_sec), time(on_h, on_min, on_sec)
    if Path(text).is_file():
        return Path(text)
    raise argparse.ArgumentTypeError(
        f"{text!r} is not lights off and on, as in 21:30-06:45 or 1800-30600, nor a scoring's file"
    )
