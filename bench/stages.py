"""Where the time of a full analysis goes."""

import time
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from unittest import mock

from bench.harness import Setup, Table, format_ms
from bench.nights import DEVICES, night_file
from bench.pipeline import open_analyzer
from hypnea import analyzer as pipeline
from hypnea.runtime.cpu import OrtSession
from hypnea.tasks import TASKS

RUNS = 5
STEPS = {
    "read": (pipeline, "open_recording"),
    "clean": (pipeline, "clean"),
    **{f"`{name}`": (task, "score") for name, task in TASKS.items()},
    "rules": (pipeline, "score_breathing"),
    "interpret": (pipeline, "assemble_result"),
    "All": (pipeline.Analyzer, "analyze"),
    "Of that, inside ONNX Runtime": (OrtSession, "_compute"),
}


def split_time(setup: Setup) -> Iterator[Table]:
    table = Table("Where the time goes, 8 h with explanations, one thread", ("Step", *DEVICES))
    spent = [_time_steps(replace(setup, threads=1), device) for device in DEVICES]
    for step in STEPS:
        table.add(
            step, *(format_ms(seconds[step] / RUNS) if step in seconds else "" for seconds in spent)
        )
    yield table


def _time_steps(setup: Setup, device: str) -> Counter:
    seconds: Counter = Counter()

    def timed(step, function):
        def call(*arguments, **options):
            start = time.perf_counter()
            result = function(*arguments, **options)
            seconds[step] += time.perf_counter() - start
            return result

        return call

    def timed_opening(step, function):
        @contextmanager
        def call(*arguments, **options):
            with ExitStack() as stack:
                yield timed(step, stack.enter_context)(function(*arguments, **options))

        return call

    path = night_file(setup, device)
    with open_analyzer(setup) as analyzer, ExitStack() as patches:
        analyzer.analyze(path)
        for step, (module, name) in STEPS.items():
            wrap = timed_opening if step == "read" else timed
            patches.enter_context(
                mock.patch.object(module, name, wrap(step, getattr(module, name)))
            )
        for _ in range(RUNS):
            analyzer.analyze(path)
    return seconds
