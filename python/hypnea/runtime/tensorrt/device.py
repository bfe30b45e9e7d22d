"""The CUDA runtime, with every status checked and every resource owned."""

import ctypes
import importlib
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from hypnea.arrays import Floats
from hypnea.errors import BackendError
from hypnea.runtime.base import brief

FLOAT_BYTES = 4
_BINDINGS = (
    "the `jetpack6` or `tensorrt-cu12` extra for CUDA 12, `jetpack7` or `tensorrt-cu13` for 13"
)
_REMEDIES = {
    "cudaErrorInsufficientDriver": "install an NVIDIA driver that is as new as cuda-bindings' "
    'major version, or use backend="cpu"',
    "cudaErrorNoDevice": 'check nvidia-smi and CUDA_VISIBLE_DEVICES, or use backend="cpu"',
    "cudaErrorMemoryAllocation": "free some GPU memory, or score fewer nights at once",
}

_log = logging.getLogger(__name__)


class Device:
    """The GPU that was current when the backend opened."""

    def __init__(self) -> None:
        try:
            self.api: Any = importlib.import_module("cuda.bindings.runtime")
        except (ImportError, OSError) as error:
            raise BackendError(
                f"cuda-bindings cannot be imported ({brief(error)}): install {_BINDINGS}."
            ) from error
        if not self.call("cudaGetDeviceCount"):
            raise BackendError(f"CUDA sees no GPU: {_REMEDIES['cudaErrorNoDevice']}.")
        self._index = self.call("cudaGetDevice")
        gpu = self.call("cudaGetDeviceProperties", self._index)
        self.capability = (gpu.major, gpu.minor)
        name = gpu.name.split(b"\0")[0].decode(errors="replace")
        self.description = (
            f"{name}, compute capability {gpu.major}.{gpu.minor}, "
            f"{gpu.multiProcessorCount} multiprocessors"
        )

    def call(self, function: str, *arguments: object) -> Any:
        """Return the call's value, if it has one."""
        try:
            status, *values = getattr(self.api, function)(*arguments)
        except RuntimeError as error:  # The bindings load CUDA's libraries at the first call.
            raise BackendError(
                f"CUDA cannot be loaded ({brief(error)}): install its driver and {_BINDINGS}."
            ) from error
        if status != self.api.cudaError_t.cudaSuccess:
            self.api.cudaGetLastError()  # Or TensorRT would take it for an error of its own.
            remedy = _REMEDIES.get(status.name, "restart the process and run `hypnea doctor`")
            raise BackendError(
                f"{function} failed with {status.name} ({int(status)}): {remedy}.",
                code="backend_failed",
            )
        return values[0] if values else None

    @contextmanager
    def current(self) -> Iterator[None]:
        """Each thread has its own current GPU. The caller's is put back afterwards."""
        previous = self.call("cudaGetDevice")
        self.call("cudaSetDevice", self._index)
        try:
            yield
        finally:
            if previous != self._index:
                self.call("cudaSetDevice", previous)


@dataclass(frozen=True)
class Pinned:
    """Page-locked host memory. No view of it leaves this class, so none outlives it."""

    address: int

    def write(self, values: Floats) -> None:
        ctypes.memmove(self.address, values.ctypes.data, values.nbytes)

    def read(self, shape: tuple[int, ...]) -> Floats:
        values = np.empty(shape, dtype=np.float32)
        ctypes.memmove(values.ctypes.data, self.address, values.nbytes)
        return values


class Resources:
    """Streams, events and memory that are freed together."""

    def __init__(self, device: Device) -> None:
        self._device = device
        self._streams: list[object] = []
        self._owned: list[tuple[str, object]] = []

    def stream(self) -> Any:
        """Return a stream that does not wait for the default one."""
        flags = self._device.api.cudaStreamNonBlocking
        self._streams.append(self._make("cudaStreamCreateWithFlags", "cudaStreamDestroy", flags))
        return self._streams[-1]

    def event(self) -> Any:
        """Return an event that a thread can sleep on."""
        flags = self._device.api.cudaEventDisableTiming | self._device.api.cudaEventBlockingSync
        return self._make("cudaEventCreateWithFlags", "cudaEventDestroy", flags)

    def device_memory(self, floats: int) -> int:
        """Return an address. CUDA aligns it to the 256 bytes that TensorRT needs."""
        return int(self._make("cudaMalloc", "cudaFree", floats * FLOAT_BYTES))

    def pinned_memory(self, floats: int) -> Pinned:
        size, flags = floats * FLOAT_BYTES, self._device.api.cudaHostAllocDefault
        return Pinned(int(self._make("cudaHostAlloc", "cudaFreeHost", size, flags)))

    def drain(self) -> bool:
        """Wait for all streams, and return whether their work succeeded."""
        return all([self._attempt("cudaStreamSynchronize", stream) for stream in self._streams])

    def free(self) -> None:
        self._streams.clear()
        while self._owned:
            self._attempt(*self._owned.pop())

    def _make(self, create: str, destroy: str, *arguments: object) -> Any:
        handle = self._device.call(create, *arguments)
        self._owned.append((destroy, handle))
        return handle

    def _attempt(self, function: str, handle: object) -> bool:
        """A failure while cleaning up must not hide the first one, nor stop the cleaning."""
        try:
            self._device.call(function, handle)
        except BackendError as error:
            _log.info("While cleaning up: %s", error)
            return False
        return True
