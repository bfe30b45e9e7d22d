"""`hypnea doctor`: what is installed, and whether each backend gives the right answers."""

import argparse
import json
import platform
import sys
import time
from collections.abc import Iterable, Mapping, Sequence
from contextlib import closing
from datetime import datetime, timezone
from importlib import metadata
from pathlib import Path
from typing import Any

from hypnea import dsp, known_nights
from hypnea.analyzer import Analyzer, list_versions
from hypnea.errors import BackendError, HypneaError, ModelError, describe_error
from hypnea.files import atomic_path
from hypnea.runtime import BACKENDS, Backend, Bundle, board, open_backend, open_bundles
from hypnea.runtime.known_answer import check_known_answer, known_chunks
from hypnea.runtime.selection import PRECISIONS
from hypnea.runtime.tensorrt import TensorRtBackend
from hypnea.tasks import TASKS

OPTIONAL_PACKAGES = ("scipy", "pyedflib", "matplotlib", "torch", "onnx", "cuda-bindings")
TIMED_RUNS = 3
RECORD_VERSION = 1
Record = dict[str, Any]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--models", metavar="DIR", help="bundles that replace the shipped ones")
    parser.add_argument(
        "--build",
        action="store_true",
        help="build every TensorRT engine, and fail unless all end up in the cache",
    )
    parser.add_argument("--precision", choices=PRECISIONS, default="fp32", help="for TensorRT")
    parser.add_argument(
        "-o", "--output", type=_name_record, metavar="FILE", help="write a record of it all (.json)"
    )


def _name_record(text: str) -> Path:
    if not text.lower().endswith(".json"):
        raise argparse.ArgumentTypeError(f"{text!r} does not end in .json")
    return Path(text)


def run(args: argparse.Namespace) -> int:
    record: Record = {
        "format_version": RECORD_VERSION,
        "checked_at": datetime.now(timezone.utc).isoformat(timespec="seconds"),
        "passed": False,
        "installation": _show_installation(),
        "backends": {},
    }
    try:
        _check_everything(args, record)
        record["passed"] = True
    except HypneaError as error:
        record |= describe_error(error)
        raise
    finally:
        if args.output:
            with atomic_path(args.output) as path:
                path.write_text(json.dumps(record, indent=1) + "\n", encoding="utf-8")
            print(f"Wrote {args.output}", file=sys.stderr)
    return 0


def _check_everything(args: argparse.Namespace, record: Record) -> None:
    bundles = _check_models(args.models, record)
    passed: dict[str, bool] = {}
    unavailable: dict[str, BackendError] = {}
    for name in reversed(BACKENDS):  # The one that "auto" prefers comes last.
        precision = args.precision if name == "tensorrt" else "fp32"
        try:
            backend = open_backend(name, precision=precision)
        except BackendError as error:
            if args.build and name == "tensorrt":
                raise
            print(f"\nBackend {name}: not available\n  {error}")
            unavailable[name] = error
            record["backends"][name] = describe_error(error)
            continue
        record["backends"][name] = {"precision": precision}
        passed[name] = _check_backend(backend, bundles, record["backends"][name], build=args.build)
    if not passed:
        raise unavailable["cpu"]
    _conclude(passed)


def _conclude(passed: Mapping[str, bool]) -> None:
    if failed := [name for name in passed if not passed[name]]:
        raise BackendError(
            f"The checks failed on {' and '.join(failed)}: see the lines above.",
            code="backend_failed",
        )
    working = list(passed)
    no_gpu = "No GPU can be used. " if working == ["cpu"] else ""
    print(f'\n{no_gpu}All checks passed, and backend="auto" will use {working[-1]}.')


def _show_installation() -> dict[str, str]:
    versions = {
        **list_versions(),
        **{name: _version(name) or "not installed" for name in OPTIONAL_PACKAGES},
        "system": f"{platform.system()} on {platform.machine()}",
        "cores": "some are offline" if board.has_cores_offline() else "none is offline",
        "CPU kernels": dsp.instruction_set(),
    }
    print("Installation")
    for name, version in versions.items():
        print(f"  {name:<14} {version}")
    if _version("onnxruntime") and _version("onnxruntime-gpu"):
        print(
            "  onnxruntime and onnxruntime-gpu are both installed, and overwrite each other: "
            "uninstall both, then install again the one that you want."
        )
    return versions


def _version(package: str) -> str | None:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return None


def _check_models(folder: str | None, record: Record) -> list[Bundle]:
    bundles = open_bundles(folder)
    if not bundles:
        raise ModelError("No models are installed: install hypnea again.", code="model_damaged")
    _check_files(bundles.values())
    record["models"] = {name: bundle.sha256 for name, bundle in bundles.items()}
    if missing := TASKS.keys() - bundles.keys():
        raise ModelError(
            f"The model {min(missing)} is not installed: install hypnea again.",
            code="model_damaged",
        )
    return list(bundles.values())


def _check_files(bundles: Iterable[Bundle]) -> None:
    print("\nModels")
    for bundle in bundles:
        megabytes = sum(len(bundle.read(name)) for name in bundle.manifest.files) / 1e6
        name = bundle.manifest.name
        print(f"  {name:<14} {bundle.sha256[:12]} {megabytes:5.1f} MB  intact  {bundle.folder}")


def _check_backend(
    backend: Backend, bundles: Sequence[Bundle], found: Record, *, build: bool
) -> bool:
    """Check its graphs, and then whole nights. What is found goes into `found`."""
    with closing(backend):
        passed = _check_graphs(backend, bundles, found)
        if passed and build and isinstance(backend, TensorRtBackend):
            _check_cache(backend, bundles)
    if passed:
        passed = _check_nights(backend.name, found["precision"], found)
    found["passed"] = passed
    return passed


def _check_graphs(backend: Backend, bundles: Iterable[Bundle], found: Record) -> bool:
    print(f"\nBackend {backend.name}")
    if isinstance(backend, TensorRtBackend):
        found["device"] = f"{backend.library.title} on {backend.device.description}"
        print(f"  {found['device']}")
        print(f"  Engines are kept in {backend.cache.folder}. Building one can take minutes.")
    print(f"  {'graph':<24}{'load, ms':>10}{'batch, ms':>11}  error against the stored CPU answer")
    graphs = found["graphs"] = {}
    for bundle in bundles:
        for graph in bundle.graphs:
            label = f"{bundle.manifest.name}/{graph}"
            print(f"  {label:<24}", end="", flush=True)
            try:
                own = graphs[label] = _check_graph(backend, bundle, graph)
                print(f"{own['load_ms']:10.0f}{own['batch_ms']:11.1f}  {own['difference']:.0e}")
            except HypneaError as error:
                graphs[label] = describe_error(error)
                print(f"FAILED: {error}")
    return not any("error" in own for own in graphs.values())


def _check_graph(backend: Backend, bundle: Bundle, graph: str) -> Record:
    start = time.perf_counter()
    session = backend.load(bundle, graph)
    load_ms = 1000 * (time.perf_counter() - start)
    precision = backend.precision_of(graph) if isinstance(backend, TensorRtBackend) else "fp32"
    difference = check_known_answer(session, bundle, graph, precision)
    _, largest_batch = known_chunks(bundle, graph)
    start = time.perf_counter()
    list(session.run([largest_batch] * TIMED_RUNS, list(bundle.manifest.outputs)))
    batch_ms = 1000 * (time.perf_counter() - start) / TIMED_RUNS
    return {"load_ms": load_ms, "batch_ms": batch_ms, "difference": float(difference)}


def _check_nights(backend: str, precision: str, found: Record) -> bool:
    """The stored answers are those of the shipped models, so the nights are scored with those."""
    print(
        f"  {'simulated night of 8 h':<24}{'AHI':>10}{'time, ms':>11}  against the stored figures"
    )
    stored = known_nights.load_answers()["nights"]
    nights = found["nights"] = {}
    with Analyzer(backend, precision=precision) as analyzer:
        for device in known_nights.DEVICES:
            start = time.perf_counter()
            figures = known_nights.score_night(analyzer, device)
            time_ms = 1000 * (time.perf_counter() - start)
            differences = list(known_nights.list_differences(figures, stored[device], precision))
            nights[device] = {
                "found": figures,
                "stored": stored[device],
                "tolerance": known_nights.TOLERANCES[precision],
                "differences": differences,
                "time_ms": time_ms,
            }
            verdict = f"FAILED: {'; '.join(differences)}" if differences else "agrees"
            print(f"  {device:<24}{figures['AHI']!s:>10}{time_ms:11.0f}  {verdict}")
    return not any(night["differences"] for night in nights.values())


def _check_cache(backend: TensorRtBackend, bundles: Iterable[Bundle]) -> None:
    names = [backend.engine_file(bundle, graph) for bundle in bundles for graph in bundle.graphs]
    if not all(map(backend.cache.read, names)):
        raise BackendError(
            f"The engines work but could not be kept in {backend.cache.folder}: "
            "make it writable, or point XDG_CACHE_HOME at a folder that is.",
            code="cannot_write",
        )
    print(f"  All {len(names)} engines are in the cache.")
