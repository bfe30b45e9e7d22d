"""From a bundle's graph to an engine that has given its known answer, and running it."""

import hashlib
import itertools
import logging
import threading
import weakref
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from hypnea.errors import BackendError
from hypnea.runtime.backend import Tensors
from hypnea.runtime.base import CachingBackend, Signature, closed_error
from hypnea.runtime.bundle import Bundle, graph_file
from hypnea.runtime.known_answer import check_known_answer
from hypnea.runtime.tensorrt.cache import EngineCache
from hypnea.runtime.tensorrt.device import Device
from hypnea.runtime.tensorrt.lane import Lane
from hypnea.runtime.tensorrt.library import Library, require

# Raise it with any change to how engines are built, so that cached ones are left behind.
BUILD_REVISION = 1
OLDEST_RTX_CAPABILITY = (8, 0)

_log = logging.getLogger(__name__)


class TensorRtBackend(CachingBackend):
    name = "tensorrt"

    def __init__(self, precision: str = "fp32") -> None:
        super().__init__()
        self.device = Device()  # First: with no GPU there is no need to load TensorRT.
        self.library = Library()
        if self.library.is_rtx and self.device.capability < OLDEST_RTX_CAPABILITY:
            raise BackendError(
                f"{self.library.title} has no matrix product in FP32 for this GPU "
                f"({self.device.description}), and the models need one: on the RTX 20 series, "
                'install TensorRT itself, or use backend="cuda" or "cpu".'
            )
        self.cache = EngineCache()
        self._precision = precision

    def precision_of(self, graph: str) -> str:
        """Small gradients underflow in half precision."""
        return self._precision if graph == "model" else "fp32"

    def engine_file(self, bundle: Bundle, graph: str) -> str:
        """The engine's name in the cache."""
        digest, precision = bundle.digest(graph_file(graph)), self.precision_of(graph)
        profile = (bundle.manifest.max_batch, sorted(bundle.manifest.graph_inputs(graph).items()))
        return f"{graph}-{precision}-{self._key(digest, profile)}.engine"

    def _key(self, *parts: object) -> str:
        key = (BUILD_REVISION, self.library.title, self.device.description, *parts)
        return hashlib.sha256(repr(key).encode()).hexdigest()[:32]

    def _build(self, bundle: Bundle, graph: str) -> "TensorRtSession":
        model, name = bundle.read_graph(graph), self.engine_file(bundle, graph)
        stale = self.cache.read(name)
        if session := self._try_cached(stale, bundle, graph):
            return session
        with self.cache.exclusively():
            # Another process may have built it while this one waited.
            cached = self.cache.read(name)
            if cached != stale and (session := self._try_cached(cached, bundle, graph)):
                return session
            signature, timings_name = Signature(bundle, graph), f"{self._key()}.timings"
            _log.info("Building a TensorRT engine for %s, which can take minutes", signature.label)
            with self.library.doing(f"build {signature.label}"), self.device.current():
                plan, timings = self.library.build(
                    model, signature, self.precision_of(graph), self.cache.read(timings_name) or b""
                )
            session = self._verified(plan, bundle, graph)
            self.cache.write(name, plan)
            if timings:
                self.cache.write(timings_name, timings)
            return session

    def _try_cached(
        self, plan: bytes | None, bundle: Bundle, graph: str
    ) -> "TensorRtSession | None":
        try:
            return self._verified(plan, bundle, graph) if plan else None
        except BackendError as error:
            _log.info("A cached engine will be built again: %s", error)
            return None

    def _verified(self, plan: bytes, bundle: Bundle, graph: str) -> "TensorRtSession":
        kernels_name = f"{hashlib.sha256(plan).hexdigest()[:32]}.kernels"
        stored = self.cache.read(kernels_name) if self.library.is_rtx else None
        session = TensorRtSession(self.library, self.device, Signature(bundle, graph), plan, stored)
        try:
            check_known_answer(session, bundle, graph, self.precision_of(graph))
            compiled = session.keep_kernels()
            if compiled and compiled != stored:
                self.cache.write(kernels_name, compiled)
        except BaseException:
            session.close()
            raise
        return session


class TensorRtSession:
    """Each run borrows a lane, so threads never share a context and finished threads hold none."""

    def __init__(
        self,
        library: Library,
        device: Device,
        signature: Signature,
        plan: bytes,
        kernels: bytes | None = None,
    ) -> None:
        self._signature = signature
        self._pool = LanePool(library, device, signature, plan)
        self._pool.kernels = kernels
        self._finalizer = weakref.finalize(self, self._pool.close)

    def run(self, chunks: Iterable[Tensors], outputs: Sequence[str]) -> Iterator[Tensors]:
        wanted = self._signature.check_outputs(outputs)
        lane = self._pool.borrow()
        try:
            # Each answer comes a chunk late, so a last turn with no chunk collects the last one.
            for tensors in itertools.chain(map(self._signature.check_chunk, chunks), [None]):
                answer = lane.advance(tensors, wanted)
                if answer is not None:
                    yield answer
        finally:
            self._pool.give_back(lane)

    def keep_kernels(self) -> bytes | None:
        """Return what TensorRT for RTX has compiled so far. Further lanes start from it."""
        lane = self._pool.borrow()
        try:
            self._pool.kernels = lane.export_kernels()
        finally:
            self._pool.give_back(lane)
        return self._pool.kernels

    def close(self) -> None:
        self._finalizer()


class LanePool:
    def __init__(self, library: Library, device: Device, signature: Signature, plan: bytes) -> None:
        self._library, self._device, self._signature, self._plan = library, device, signature, plan
        # Re-entrant: the garbage collector may end an abandoned run while this thread holds it.
        self._lock = threading.RLock()
        self._lanes: set[Lane] = set()
        self._idle: list[Lane] = []
        self._runtime: Any = None
        self._shared_engine: Any = None
        self._closed = False
        self.kernels: bytes | None = None

    def borrow(self) -> Lane:
        with self._lock:
            if self._closed:
                raise closed_error()
            if self._idle:
                return self._idle.pop()
            lane = Lane(self._library, self._device, self._signature)
            try:
                with self._library.doing(f"load {self._signature.label}"), self._device.current():
                    lane.start(self._engine, self.kernels)
            except BaseException:
                lane.close()
                raise
            self._lanes.add(lane)
            return lane

    def give_back(self, lane: Lane) -> None:
        is_sound = lane.reset()
        with self._lock:
            if is_sound and not self._closed:
                self._idle.append(lane)
            else:
                self._lanes.discard(lane)

    def close(self) -> None:
        with self._lock:
            self._closed = True
            lanes = list(self._lanes)
            self._lanes.clear()
            self._idle.clear()
        for lane in lanes:
            lane.close()
        self._shared_engine = None  # Before the runtime that made it.
        self._runtime = None

    def _engine(self) -> Any:
        """In 8.6 two contexts cannot share an optimisation profile, so each gets an engine."""
        if self._runtime is None:
            self._runtime = self._library.api.Runtime(self._library.logger)
        if self._library.is_version_8:
            return self._deserialize()
        if self._shared_engine is None:
            self._shared_engine = self._deserialize()
        return self._shared_engine

    def _deserialize(self) -> Any:
        return require(self._runtime.deserialize_cuda_engine(self._plan), "deserialize_cuda_engine")
