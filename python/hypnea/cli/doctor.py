"""`hypnea doctor`: what is installed, and whether each backend gives the right answers."""

import argparse
import platform
import time
from collections.abc import Iterable
from contextlib import closing
from importlib import metadata

import numpy as np

from hypnea import __version__, dsp
from hypnea.errors import BackendError, HypneaError, ModelError
from hypnea.runtime import BACKENDS, Backend, Bundle, board, open_backend, open_bundles
from hypnea.runtime.known_answer import check_known_answer, known_chunks
from hypnea.runtime.ort import installed_version
from hypnea.runtime.selection import PRECISIONS
from hypnea.runtime.tensorrt import TensorRtBackend

OPTIONAL_PACKAGES = ("scipy", "pyedflib", "matplotlib", "torch", "onnx", "cuda-bindings")
TIMED_RUNS = 3


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--models", metavar="DIR", help="bundles that replace the shipped ones")
    parser.add_argument(
        "--build",
        action="store_true",
        help="build every TensorRT engine, and fail unless all end up in the cache",
    )
    parser.add_argument("--precision", choices=PRECISIONS, default="fp32", help="for TensorRT")


def run(args: argparse.Namespace) -> int:
    _show_installation()
    bundles = list(open_bundles(args.models).values())
    if not bundles:
        raise ModelError("No models are installed: install hypnea again.")
    _check_files(bundles)
    working: list[str] = []
    failed: list[str] = []
    unavailable: dict[str, BackendError] = {}
    for name in reversed(BACKENDS):
        try:
            backend = open_backend(name, precision=args.precision if name == "tensorrt" else "fp32")
        except BackendError as error:
            if args.build and name == "tensorrt":
                raise
            print(f"\nBackend {name}: not available\n  {error}")
            unavailable[name] = error
            continue
        with closing(backend):
            is_right = _check_backend(backend, bundles)
            if is_right and args.build and isinstance(backend, TensorRtBackend):
                _check_cache(backend, bundles)
        (working if is_right else failed).append(name)
    if failed:
        raise BackendError(f"The checks failed on {' and '.join(failed)}: see the lines above.")
    if not working:
        raise unavailable["cpu"]
    no_gpu = "No GPU can be used. " if working == ["cpu"] else ""
    print(f'\n{no_gpu}All checks passed, and backend="auto" will use {working[-1]}.')
    return 0


def _show_installation() -> None:
    versions = {
        "hypnea": __version__,
        "python": platform.python_version(),
        "numpy": np.__version__,
        "onnxruntime": installed_version() or "not installed",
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


def _version(package: str) -> str | None:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return None


def _check_files(bundles: Iterable[Bundle]) -> None:
    print("\nModels")
    for bundle in bundles:
        megabytes = sum(len(bundle.read(name)) for name in bundle.manifest.files) / 1e6
        name, digest = bundle.manifest.name, bundle.sha256[:12]
        print(f"  {name:<14} {digest} {megabytes:5.1f} MB  intact  {bundle.folder}")


def _check_backend(backend: Backend, bundles: Iterable[Bundle]) -> bool:
    print(f"\nBackend {backend.name}")
    if isinstance(backend, TensorRtBackend):
        print(f"  {backend.library.title} on {backend.device.description}")
        print(f"  Engines are kept in {backend.cache.folder}. Building one can take minutes.")
    print(f"  {'graph':<24}{'load, ms':>10}{'batch, ms':>11}  error against the stored CPU answer")
    is_right = True
    for bundle in bundles:
        for graph in bundle.graphs:
            print(f"  {bundle.manifest.name + '/' + graph:<24}", end="", flush=True)
            try:
                print(_check_graph(backend, bundle, graph))
            except HypneaError as error:
                print(f"FAILED: {error}")
                is_right = False
    return is_right


def _check_graph(backend: Backend, bundle: Bundle, graph: str) -> str:
    start = time.perf_counter()
    session = backend.load(bundle, graph)
    load_ms = 1000 * (time.perf_counter() - start)
    precision = backend.precision_of(graph) if isinstance(backend, TensorRtBackend) else "fp32"
    error = check_known_answer(session, bundle, graph, precision)
    chunks = known_chunks(bundle, graph)[-1:] * TIMED_RUNS
    start = time.perf_counter()
    list(session.run(chunks, list(bundle.manifest.outputs)))
    batch_ms = 1000 * (time.perf_counter() - start) / TIMED_RUNS
    return f"{load_ms:10.0f}{batch_ms:11.1f}  {error:.0e}"


def _check_cache(backend: TensorRtBackend, bundles: Iterable[Bundle]) -> None:
    names = [backend.engine_file(bundle, graph) for bundle in bundles for graph in bundle.graphs]
    if not all(map(backend.cache.read, names)):
        raise BackendError(
            f"The engines work but could not be kept in {backend.cache.folder}: "
            "make it writable, or point XDG_CACHE_HOME at a folder that is."
        )
    print(f"  All {len(names)} engines are in the cache.")
