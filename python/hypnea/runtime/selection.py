"""Choose a backend: the one that is named, or the best that works."""

import logging
import threading
from collections.abc import Callable, Mapping
from numbers import Integral

from hypnea.errors import BackendError, InputError
from hypnea.runtime.backend import Backend, Session
from hypnea.runtime.base import INSTALL_TENSORRT, TENSORRT_MODULES, closed_error, find_module
from hypnea.runtime.bundle import Bundle
from hypnea.runtime.cpu import CpuBackend
from hypnea.runtime.cuda import CudaBackend

BACKENDS = ("tensorrt", "cuda", "cpu")  # In order of preference.
PRECISIONS = ("fp32", "fp16")
MOST_THREADS = 1024

_log = logging.getLogger(__name__)


def open_backend(
    name: str = "auto", *, threads: int | None = None, precision: str = "fp32"
) -> Backend:
    """Return a backend. One that is asked for by name raises BackendError if it cannot run.

    `threads` is for work on the CPU. Only TensorRT has "fp16", which "auto" uses if it gets there.
    """
    if name not in ("auto", *BACKENDS):
        raise BackendError(
            f"There is no backend {name!r}: choose auto, cpu, cuda or tensorrt.",
            code="invalid_argument",
        )
    if precision not in PRECISIONS:
        raise InputError(f"There is no precision {precision!r}: choose fp32 or fp16.")
    if threads is not None:
        if not isinstance(threads, Integral) or not 1 <= threads <= MOST_THREADS:
            raise InputError(
                f"threads cannot be {threads!r}: give a whole number from 1 to {MOST_THREADS}."
            )
        threads = int(threads)
    if name == "auto":
        return AutoBackend(lambda candidate: _open(candidate, threads, precision))
    if precision == "fp16" and name != "tensorrt":
        raise BackendError(
            f"The {name} backend has no fp16: use fp32, or the tensorrt backend.",
            code="invalid_argument",
        )
    return _open(name, threads, precision)


def _open(name: str, threads: int | None, precision: str) -> Backend:
    # TensorRT's modules are imported only where they may be of use, to keep start-up short.
    if name == "tensorrt":
        if not find_module(TENSORRT_MODULES):
            raise BackendError(f"TensorRT is not installed: {INSTALL_TENSORRT}.")
        from hypnea.runtime.tensorrt import TensorRtBackend

        return TensorRtBackend(precision)
    return CudaBackend(threads) if name == "cuda" else CpuBackend(threads)


class AutoBackend:
    """The first backend that opens, until it fails to build a graph or to give its known answer.

    From then on every graph goes to the next one, so read `name` and `passed_over` after running.
    """

    def __init__(self, open_named: Callable[[str], Backend]) -> None:
        self._open_named = open_named
        self._lock = threading.Lock()
        self._reasons: dict[str, str] = {}
        self._opened: list[Backend] = []
        self._closed = False
        self._open_next()

    @property
    def name(self) -> str:
        return self._opened[-1].name

    @property
    def passed_over(self) -> Mapping[str, str]:
        with self._lock:
            return dict(self._reasons)

    def load(self, bundle: Bundle, graph: str) -> Session:
        while True:
            backend = self._opened[-1]
            try:
                return backend.load(bundle, graph)
            except BackendError as error:
                with self._lock:
                    if self._closed:
                        raise closed_error() from None
                    if backend.name == BACKENDS[-1]:
                        raise
                    # It stays open, as other threads may be running graphs that it got right.
                    if backend is self._opened[-1]:
                        self._pass_over(backend.name, error)
                        self._open_next()

    def close(self) -> None:
        with self._lock:
            self._closed = True
        for backend in self._opened:
            backend.close()

    def _open_next(self) -> None:
        untried = [name for name in BACKENDS if name not in self._reasons]
        for name in untried:
            try:
                self._opened.append(self._open_named(name))
                return
            except BackendError as error:
                if name == BACKENDS[-1]:
                    raise
                self._pass_over(name, error)

    def _pass_over(self, name: str, error: BackendError) -> None:
        _log.info("Passed over the %s backend: %s", name, error)
        self._reasons[name] = str(error)
