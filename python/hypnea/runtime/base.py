"""What all backends share: sessions made once, checked tensors, and an orderly close."""

import importlib.util
import sys
import threading
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from hypnea.arrays import Floats
from hypnea.errors import BackendError, ModelError
from hypnea.runtime.backend import Session, Tensors
from hypnea.runtime.bundle import RESTORE, Bundle, graph_file

# The bindings work alone, without the small package that gives them their usual name.
RTX_MODULES = ("tensorrt_rtx", "tensorrt_rtx_bindings")
TENSORRT_MODULES = ("tensorrt", *RTX_MODULES)
QUOTED_END_CHARACTERS = 150  # Of a long message, only so much of each end is quoted.
INSTALL_TENSORRT = (
    "for an NVIDIA GPU, install the `tensorrt-cu12` or `tensorrt-cu13` extra, or on a Jetson "
    "make the virtual environment with --system-site-packages"
)


class Port(NamedTuple):
    """An input or output of a graph. In its shape, a free axis is anything but a positive int."""

    name: str
    is_float32: bool
    shape: Sequence[object]


def find_module(names: Sequence[str]) -> str | None:
    """The first of these that is installed, without importing it."""
    for name in names:
        if sys.modules.get(name) or importlib.util.find_spec(name):
            return name
    return None


class OwnedSession(Session, Protocol):
    def close(self) -> None:
        """Free the session, once the chunks that are being computed are done."""


class CachingBackend(ABC):
    """Makes each session once. Building one graph does not hold up the threads that run another."""

    name: str

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._building: dict[tuple[Bundle, str], threading.Lock] = {}
        self._sessions: dict[tuple[Bundle, str], OwnedSession] = {}
        self._closed = False

    @property
    def passed_over(self) -> Mapping[str, str]:
        return {}

    @abstractmethod
    def _build(self, bundle: Bundle, graph: str) -> OwnedSession: ...

    def load(self, bundle: Bundle, graph: str) -> Session:
        key = (bundle, graph)
        with self._lock:
            building = self._building.setdefault(key, threading.Lock())
        with building:
            if self._closed:
                raise closed_error()
            if key not in self._sessions:
                self._sessions[key] = self._build(bundle, graph)
            return self._sessions[key]

    def close(self) -> None:
        with self._lock:
            self._closed = True
            builds = list(self._building.items())
        for key, building in builds:
            with building:
                if session := self._sessions.pop(key, None):
                    session.close()


class Signature:
    """What one graph of a bundle takes and gives, according to the manifest."""

    def __init__(self, bundle: Bundle, graph: str) -> None:
        self.path = bundle.folder / graph_file(graph)
        self.label = f"{bundle.manifest.name}/{graph_file(graph)}"
        self.inputs = bundle.manifest.graph_inputs(graph)
        self.outputs = bundle.manifest.graph_outputs(graph)
        self.max_batch = bundle.manifest.max_batch
        self._declared = {**bundle.manifest.outputs, **self.inputs}

    def check_graph(self, inputs: Iterable[Port], outputs: Iterable[Port]) -> None:
        """Refuse a graph that is not the one the manifest describes."""
        takes = {port.name: port for port in inputs}
        gives = {port.name: port for port in outputs}
        if takes.keys() != self.inputs.keys():
            raise self._mismatch(f"takes {sorted(takes)}, not {sorted(self.inputs)}")
        if missing := sorted(set(self.outputs) - set(gives)):
            raise self._mismatch(f"does not give {missing}")
        for port in (*takes.values(), *gives.values()):
            if not port.is_float32:
                raise self._mismatch(f"has a {port.name!r} that is not float32")
            if port.name in self._declared:
                self._check_shape(port, self._declared[port.name])

    def check_outputs(self, names: Sequence[str]) -> list[str]:
        if not names or not set(names) <= set(self.outputs):
            raise ModelError(
                f"{self.label} cannot give {names!r}: choose from {self.outputs}.",
                code="invalid_argument",
            )
        return list(dict.fromkeys(names))

    def check_chunk(self, chunk: Tensors) -> dict[str, Floats]:
        """Return the chunk as contiguous float32. A GPU would read past a wrong shape unnoticed."""
        tensors: dict[str, Floats] = {
            name: np.ascontiguousarray(chunk[name], dtype=np.float32) for name in chunk
        }
        shapes = {name: tensor.shape for name, tensor in tensors.items()}
        batch = max((len(tensor) for tensor in tensors.values()), default=0)
        wanted = {name: (batch, *shape) for name, shape in self.inputs.items()}
        if shapes != wanted or not 1 <= batch <= self.max_batch:
            raise ModelError(
                f"{self.label} was given {shapes}: give it 1 to {self.max_batch} windows "
                f"of {dict(self.inputs)}.",
                code="invalid_argument",
            )
        return tensors

    def _check_shape(self, port: Port, declared: Sequence[int]) -> None:
        """The manifest leaves out the batch axis."""
        sizes = [size if isinstance(size, int) and size > 0 else None for size in port.shape[1:]]
        fits = len(port.shape) == len(declared) + 1 and all(
            size in (None, wanted) for size, wanted in zip(sizes, declared, strict=True)
        )
        if not fits:
            raise self._mismatch(f"has a {port.name!r} of {sizes}, not {list(declared)}")

    def _mismatch(self, what: str) -> ModelError:
        return ModelError(
            f"{self.path} does not fit its manifest, as it {what}: {RESTORE}.", code="model_damaged"
        )


def closed_error() -> BackendError:
    return BackendError("The backend has been closed: make a new Analyzer.", code="out_of_order")


def brief(error: object) -> str:
    """Return another library's message as one line, to quote inside a sentence."""
    text = " ".join(str(error).split()).rstrip(".")
    if len(text) <= 2 * QUOTED_END_CHARACTERS:
        return text
    return f"{text[:QUOTED_END_CHARACTERS]} ... {text[-QUOTED_END_CHARACTERS:]}"
