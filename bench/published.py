"""The papers' full-sized architectures, with random weights: bundled, and run beside PyTorch.

`python -m bench.published staging ecg_ahi` measures only the models named.
"""

import argparse
import multiprocessing
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from bench.harness import SLOW_S, Setup, Table, Timing, Work, read_peak_mb, time_work
from hypnea.cli.progress import ProgressBar
from hypnea.runtime import Bundle, Tensors, open_backend
from hypnea.tasks import TASKS


@dataclass(frozen=True)
class Written:
    chunk: Tensors
    minutes: float
    wall_s: float
    cpu_s: float
    peak_mb: float


def compare_architectures(setup: Setup, names: Sequence[str] = tuple(TASKS)) -> Iterator[Table]:
    writing = Table(
        "The `published` architectures, from PyTorch to a checked bundle",
        ("Model", "Time", "CPU time", "Peak memory", "Bundle"),
    )
    running = Table(
        "The `published` architectures, one forward pass",
        ("Model", "Signal read", "hypnea", "PyTorch", "Times faster", "Largest difference"),
    )
    for name in names:
        folder = setup.folder / "published" / name
        written = _in_new_process(_write, name, folder.parent)
        writing.add(
            f"`{name}`",
            f"{written.wall_s:.0f} s",
            f"{written.cpu_s:.0f} s",
            f"{written.peak_mb:,.0f} MB",
            f"{sum(path.stat().st_size for path in folder.iterdir()) / 1e6:.0f} MB",
        )
        with ProgressBar(f"Timing {name}"):
            ours, theirs = (
                _in_new_process(partial(_time, is_rival=is_rival), setup, folder, written.chunk)
                for is_rival in (False, True)
            )
        difference = abs(ours.answer - theirs.answer).max() / abs(theirs.answer).max()
        running.add(
            f"`{name}`",
            f"{written.minutes:.0f} min",
            ours,
            theirs,
            f"{theirs.seconds / ours.seconds:.1f}",
            running.check(difference < 1e-3, f"{difference:.0e}"),
        )
    yield from (writing, running)


def _in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def _peak_mb() -> float:
    return read_peak_mb(Path("/proc/self/status").read_text())


def _write(name: str, folder: Path) -> Written:
    """All that `hypnea train` does after fitting, but for calibration."""
    import torch

    from hypnea.bundling.drafts import draft_bundle, example_window, finish_bundle, pack_arrays
    from hypnea.bundling.recipe import load_recipe
    from hypnea.training.networks import build_network
    from hypnea.training.parity import check_against_torch
    from hypnea.training.torch_export import export_network

    torch.manual_seed(0)
    recipe = load_recipe(name, "published")
    network = build_network(recipe)
    wall_s, cpu_s = time.perf_counter(), time.process_time()
    with ProgressBar(f"Writing {name}") as progress:
        window = example_window(recipe)
        model, layers = export_network(network, window)
        draft = draft_bundle(
            recipe, model, layers, network.layer_channels, evidence="Untrained.", training={}
        )
        del model
        check_against_torch(draft, network, window, progress)
        draft.files["weights.npz"] = pack_arrays(
            {key: values.numpy() for key, values in network.state_dict().items()}
        )
        batch = finish_bundle(draft, folder, []).manifest.max_batch
    return Written(
        chunk={key: np.repeat(values, batch, axis=0) for key, values in window.items()},
        minutes=batch * recipe.settings["window_s"] / 60,
        wall_s=time.perf_counter() - wall_s,
        cpu_s=time.process_time() - cpu_s,
        peak_mb=_peak_mb(),
    )


def _time(setup: Setup, folder: Path, chunk: Tensors, *, is_rival: bool) -> Timing:
    """A pass of several seconds dwarfs its own warm-up, so it runs once."""
    work = _run(setup, folder, chunk, is_rival=is_rival)
    start = time.perf_counter()
    answer = work()
    if (seconds := time.perf_counter() - start) < 3 * SLOW_S:
        seconds, answer = time_work(work)
    return Timing(seconds, _peak_mb(), answer)


def _run(setup: Setup, folder: Path, chunk: Tensors, *, is_rival: bool) -> Work:
    if is_rival:
        from bench.torch_rival import TorchBackend

        backend = TorchBackend(setup)
    else:
        backend = open_backend(setup.backend, threads=setup.threads)
    bundle = Bundle.open(folder)
    session, output = backend.load(bundle, "model"), bundle.manifest.explained_output
    return lambda: next(iter(session.run([chunk], [output])))[output]


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m bench.published")
    parser.add_argument("models", nargs="+", choices=list(TASKS))
    parser.add_argument("--threads", type=int, default=2, help="for the forward passes")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        setup = Setup(Path(folder), args.threads, "cpu", None)
        tables = list(compare_architectures(setup, args.models))
    print(*tables, sep="\n\n")
    return 0 if all(table.agreed for table in tables) else 1


if __name__ == "__main__":
    sys.exit(main())
