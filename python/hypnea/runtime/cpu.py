"""ONNX Runtime on the CPU: the reference that the other backends must agree with."""

import ctypes
import os
import threading
import weakref
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from typing import Any

from hypnea.errors import BackendError, ModelError
from hypnea.runtime.backend import Tensors
from hypnea.runtime.base import CachingBackend, OwnedSession, Port, Signature, brief, closed_error
from hypnea.runtime.bundle import RESTORE, Bundle
from hypnea.runtime.graph_edits import drop_outputs, name_nodes
from hypnea.runtime.ort import load_onnxruntime, release
from hypnea.threads import default_threads

# A smaller graph's operators are over before a second thread wakes.
SPLIT_FROM_BYTES = 2_000_000
FIRST_TO_TAKE_UNNAMED_NODES = (1, 22)
_FATAL_ONLY = 4


class CpuBackend(CachingBackend):
    name = "cpu"

    def __init__(self, threads: int | None = None) -> None:
        super().__init__()
        self._threads = threads
        load_onnxruntime()

    def _build(self, bundle: Bundle, graph: str) -> OwnedSession:
        model = bundle.read_graph(graph)
        is_large = len(model) >= SPLIT_FROM_BYTES

        def open_without(dropped: Collection[str]) -> OrtSession:
            signature = Signature(bundle, graph)
            signature.outputs = [name for name in signature.outputs if name not in dropped]
            try:
                edited = drop_outputs(model, dropped) if dropped else model
                threads = self._threads if is_large else 1
                session = create_session(edited, threads, "CPUExecutionProvider")
            except Exception as error:  # ONNX Runtime's exceptions share no narrower base.
                raise ModelError(
                    f"ONNX Runtime cannot load {signature.path} ({brief(error)}): {RESTORE}.",
                    code="model_damaged",
                ) from error
            return OrtSession(session, signature)

        outputs = bundle.manifest.graph_outputs(graph)
        layers = {name for name in outputs if name.startswith(("activation.", "gradient."))}
        if layers and not is_large:
            with suppress(ModelError):  # The whole graph says better what is wrong with it.
                return MapsSession(open_without, layers)
        return open_without(())


class MapsSession:
    """A companion graph, less the layers and gradients that scoring never asks for.

    ONNX Runtime makes every output whether it is wanted or not, which for a small network takes
    a third of the time. The whole graph is loaded only if one of those is asked for.
    """

    def __init__(
        self, open_without: Callable[[Collection[str]], "OrtSession"], layers: set[str]
    ) -> None:
        self._open_without, self._layers = open_without, layers
        self._lean = open_without(layers)
        self._whole: OrtSession | None = None
        self._lock = threading.Lock()
        self._closed = False

    def run(self, chunks: Iterable[Tensors], outputs: Sequence[str]) -> Iterator[Tensors]:
        if self._layers.isdisjoint(outputs):
            return self._lean.run(chunks, outputs)
        with self._lock:
            if self._closed:
                raise closed_error()
            self._whole = self._whole or self._open_without(())
        return self._whole.run(chunks, outputs)

    def close(self) -> None:
        with self._lock:
            self._closed = True
        for session in filter(None, (self._lean, self._whole)):
            session.close()


class OrtSession:
    """ONNX Runtime lets any number of threads run one session."""

    remedy = "check the free memory, and the bundle with `hypnea doctor`"

    def __init__(self, session: Any, signature: Signature) -> None:
        signature.check_graph(_list_ports(session.get_inputs()), _list_ports(session.get_outputs()))
        self._session, self._signature = session, signature
        self._release = weakref.finalize(self, _release, session, os.getpid())

    def run(self, chunks: Iterable[Tensors], outputs: Sequence[str]) -> Iterator[Tensors]:
        names = self._signature.check_outputs(outputs)
        for chunk in chunks:
            yield self._run_chunk(self._signature.check_chunk(chunk), names)

    def close(self) -> None:
        self._release()
        self._session = None  # A thread that is inside a run holds it until the run ends.

    def _run_chunk(self, tensors: Tensors, names: list[str]) -> Tensors:
        if (session := self._session) is None:
            raise closed_error()
        try:
            return dict(zip(names, self._compute(session, tensors, names), strict=True))
        except Exception as error:
            raise BackendError(
                f"ONNX Runtime failed to run {self._signature.label} ({brief(error)}): "
                f"{self.remedy}.",
                code="backend_failed",
            ) from error

    def _compute(self, session: Any, tensors: Tensors, names: list[str]) -> Any:
        return session.run(names, tensors)


def _list_ports(tensors: Iterable[Any]) -> list[Port]:
    return [Port(tensor.name, tensor.type == "tensor(float)", tensor.shape) for tensor in tensors]


def create_session(model: bytes, threads: int | None, provider: Any) -> Any:
    onnxruntime = load_onnxruntime()
    if release() < FIRST_TO_TAKE_UNNAMED_NODES:
        model = name_nodes(model)
    options = onnxruntime.SessionOptions()
    options.log_severity_level = _FATAL_ONLY  # Errors arrive as exceptions.
    # Left to choose, ONNX Runtime counts the host's cores, not the container's, and pins threads.
    options.intra_op_num_threads = threads or default_threads()
    options.use_deterministic_compute = True
    # An arena never shrinks, so a dozen sessions would each keep their own peak.
    options.enable_cpu_mem_arena = False
    # One block for a whole run is reused by the next, where many small ones go back to the system.
    options.enable_mem_pattern = True
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")
    options.add_session_config_entry("session.load_model_format", "ONNX")
    # With its fallback on, ONNX Runtime prints a failure and carries on with another provider.
    session = onnxruntime.InferenceSession(model, options, providers=[provider], enable_fallback=0)
    session.disable_fallback()
    return session


def _release(session: Any, owner_pid: int) -> None:
    """A forked child must never destroy a session: it would wait for its parent's threads."""
    if os.getpid() != owner_pid:
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(session))
