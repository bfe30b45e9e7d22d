"""From a file to a result."""

import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

import hypnea
from bench.harness import (
    Setup,
    Table,
    Work,
    format_ms,
    measure_pair,
    ratio,
    time_pair,
)
from bench.nights import DEVICES, WIDE, night_file, wide_file


def open_analyzer(setup: Setup) -> hypnea.Analyzer:
    return hypnea.Analyzer(setup.backend, threads=setup.threads, models=setup.models)


def prepare_ours(setup: Setup, path: Path, **options: bool) -> Callable[[], Work]:
    return partial(_analyze, setup, path, **options)


def compare_analysis(setup: Setup) -> Iterator[Table]:
    table = Table(
        "File to result with explanations, beside pyEDFlib, SciPy and PyTorch",
        ("Night", "Threads", "hypnea", "Rival", "Times faster", "Times less memory", "Agreement"),
    )
    rows = [(device, threads) for threads in sorted({1, setup.threads}) for device in DEVICES]
    for device, threads in [*rows, (WIDE, setup.threads)]:
        both = replace(setup, threads=threads)
        path = wide_file(setup) if device == WIDE else night_file(setup, device)
        ours, theirs, speed = measure_pair(
            prepare_ours(both, path), partial(_analyze_rival, both, path)
        )
        memory = ratio(theirs.peak_mb, ours.peak_mb)
        agreement = _compare(table, ours.answer, theirs.answer)
        table.add(device, threads, ours, theirs, speed, memory, agreement)
    yield table


def compare_options(setup: Setup) -> Iterator[Table]:
    table = Table(
        "What each option costs, 8 h",
        ("Night", "Change", "Before", "After", "Times as long", "AHI"),
    )
    changes = [
        *((device, "with heatmaps", {"explain": False}, setup, {}) for device in DEVICES),
        ("every signal", "DeepSHAP too", {}, setup, {"shap": True}),
        ("polygraph", "only one thread", {}, replace(setup, threads=1), {}),
    ]
    for device, change, options, new_setup, new_options in changes:
        path = night_file(setup, device)
        before, after, cost = measure_pair(
            prepare_ours(setup, path, **options), prepare_ours(new_setup, path, **new_options)
        )
        agreement = table.check(abs(before.answer.ahi - after.answer.ahi) < 0.02, "the same")
        table.add(device, change, before, after, cost, agreement)
    yield table


def compare_cold_start(setup: Setup) -> Iterator[Table]:
    # An installed package has its bytecode compiled, so the warm-up run may cache it.
    environment = {
        name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"
    }
    environment["PYTHONPYCACHEPREFIX"] = str(setup.folder / "bytecode")

    def start_python(*words: object) -> Work:
        command = [sys.executable, *map(str, words)]
        return lambda: subprocess.run(command, env=environment, check=True, capture_output=True)

    options = ["--backend", setup.backend, "--threads", setup.threads]
    options += ["--models", setup.models] if setup.models else []
    floor, ours, times = time_pair(
        start_python("-c", "import numpy, onnxruntime"),
        start_python("-m", "hypnea", "analyze", night_file(setup, "oximeter"), *options),
    )
    table = Table(
        "A new process for an oximeter night",
        ("`hypnea analyze`", "`import numpy, onnxruntime`", "Times as long"),
    )
    table.add(format_ms(ours), format_ms(floor), times)
    yield table


def compare_lengths(setup: Setup) -> Iterator[Table]:
    table = Table(
        "Ten nights in one file, with explanations",
        ("Night", "8 h", "80 h", "Times as long", "AHI"),
    )
    for device in ("oximeter", "every signal"):
        sides = (prepare_ours(setup, night_file(setup, device, nights)) for nights in (1, 10))
        one, ten, times = measure_pair(*sides)
        ahis = one.answer.ahi, ten.answer.ahi
        agreement = table.check(np.isclose(*ahis, rtol=0.15), "{:.1f} and {:.1f}".format(*ahis))
        table.add(device, one, ten, times, agreement)
    yield table


def _analyze(setup: Setup, path: Path, *, explain: bool = True, shap: bool = False) -> Work:
    analyzer = open_analyzer(setup)
    return lambda: analyzer.analyze(path, explain=explain, shap=shap)


def _analyze_rival(setup: Setup, path: Path) -> Work:
    from bench import torch_rival

    analyzer = torch_rival.open_analyzer(setup)
    return lambda: analyzer.analyze(torch_rival.read(path))


def _compare(table: Table, ours: hypnea.Result, theirs: hypnea.Result) -> str:
    gap = max(abs(one.ahi - theirs.estimates[name].ahi) for name, one in ours.estimates.items())
    maps = (np.concatenate([e.values for e in result.explanations]) for result in (ours, theirs))
    correlation = np.corrcoef(*maps)[0, 1]
    evidence = f"every AHI within {gap:.2f}; maps r = {correlation:.3f}"
    return table.check(gap < 0.5 and correlation > 0.95, evidence)
