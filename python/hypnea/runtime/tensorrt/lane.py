"""One execution context with two sets of buffers, which chunks use in turn.

    slot 0:  upload 0 | compute 0 | download 0 | upload 2 | compute 2
    slot 1:             upload 1  | compute 1  | download 1

Each slot has its own stream. The context is never touched while it computes: TensorRT does not
promise that shapes and addresses may change then.
"""

import math
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from hypnea.runtime.backend import Tensors
from hypnea.runtime.base import Port, Signature, closed_error
from hypnea.runtime.tensorrt.device import FLOAT_BYTES, Device, Pinned, Resources
from hypnea.runtime.tensorrt.library import Library, require

Shapes = dict[str, tuple[int, ...]]


@dataclass
class Buffers:
    """Buffers are made when first needed, at the size of the largest batch."""

    stream: Any
    computed: Any
    on_device: dict[str, int] = field(default_factory=dict)
    on_host: dict[str, Pinned] = field(default_factory=dict)
    awaited: Shapes | None = None


class Lane:
    """One run at a time uses a lane. The lock is there so that another thread can close it."""

    def __init__(self, library: Library, device: Device, signature: Signature) -> None:
        self._library, self._device, self._signature = library, device, signature
        self._resources = Resources(device)
        self._lock = threading.Lock()
        self._engine: Any = None
        self._context: Any = None
        self._config: Any = None  # These two are TensorRT for RTX's, and must outlive the context.
        self._kernel_cache: Any = None
        self._slots: list[Buffers] = []
        self._outputs: list[str] = []
        self._floats: dict[str, int] = {}

    def start(self, get_engine: Callable[[], Any], kernels: bytes | None) -> None:
        """Make the context. The engine is in no variable, where a traceback would keep it alive."""
        self._engine = get_engine()
        self._check_engine()
        if self._library.is_rtx:
            self._configure_rtx(kernels)
            self._context = self._engine.create_execution_context(self._config)
        else:
            self._context = self._engine.create_execution_context()
        require(self._context, "create_execution_context")
        self._slots = [Buffers(self._resources.stream(), self._resources.event()) for _ in range(2)]
        batch = self._signature.max_batch
        inputs = {name: (batch, *shape) for name, shape in self._signature.inputs.items()}
        shapes = inputs | self._set_shapes(inputs)
        self._floats = {name: math.prod(shape) for name, shape in shapes.items()}

    def advance(self, tensors: Tensors | None, wanted: Sequence[str]) -> Tensors | None:
        """Set a chunk going, if there is one, and return the outputs of the chunk before it."""
        with self._lock:
            if self._context is None:
                raise closed_error()
            try:
                with self._library.doing(f"run {self._signature.label}"), self._device.current():
                    self._slots.reverse()
                    free, busy = self._slots
                    if tensors is not None:
                        self._submit(free, busy, tensors, wanted)
                    return self._collect(busy)
            except BaseException:
                self._free()  # There is no telling what state the context is in.
                raise

    def reset(self) -> bool:
        """Drop the work that is under way, and return whether the lane can be used again."""
        with self._lock:
            if any(slot.awaited for slot in self._slots) and not self._resources.drain():
                self._free()
            for slot in self._slots:
                slot.awaited = None
            return self._context is not None

    def close(self) -> None:
        with self._lock:
            self._free()

    def export_kernels(self) -> bytes | None:
        with self._lock, self._library.doing(f"keep the kernels of {self._signature.label}"):
            compiled = None if self._kernel_cache is None else self._kernel_cache.serialize()
            return None if compiled is None else bytes(memoryview(compiled))

    def _configure_rtx(self, kernels: bytes | None) -> None:
        """By default it swaps in other kernels as it runs, which no known answer would have met."""
        strategies = self._library.api.DynamicShapesKernelSpecializationStrategy
        self._config = require(self._engine.create_runtime_config(), "create_runtime_config")
        self._config.dynamic_shapes_kernel_specialization_strategy = strategies.NONE
        self._kernel_cache = require(self._config.create_runtime_cache(), "create_runtime_cache")
        if kernels:
            self._kernel_cache.deserialize(kernels)  # If it refuses them, it compiles them again.
        require(self._config.set_runtime_cache(self._kernel_cache), "set_runtime_cache")

    def _check_engine(self) -> None:
        api = self._library.api
        inputs: list[Port] = []
        outputs: list[Port] = []
        for index in range(self._engine.num_io_tensors):
            name = self._engine.get_tensor_name(index)
            is_input = self._engine.get_tensor_mode(name) == api.TensorIOMode.INPUT
            is_float32 = self._engine.get_tensor_dtype(name) == api.DataType.FLOAT
            port = Port(name, is_float32, tuple(self._engine.get_tensor_shape(name)))
            if is_input:
                inputs.append(port)
            else:
                outputs.append(port)
        self._signature.check_graph(inputs, outputs)
        self._outputs = [port.name for port in outputs]  # Each needs an address, wanted or not.

    def _submit(
        self, slot: Buffers, other: Buffers, tensors: Tensors, wanted: Sequence[str]
    ) -> None:
        call, kinds = self._device.call, self._device.api.cudaMemcpyKind
        addresses = {name: self._on_device(slot, name) for name in (*tensors, *wanted)}
        for name, values in tensors.items():
            pinned = self._on_host(slot, name)
            pinned.write(values)
            copy = (addresses[name], pinned.address, values.nbytes)
            call("cudaMemcpyAsync", *copy, kinds.cudaMemcpyHostToDevice, slot.stream)
        if other.awaited:
            call("cudaEventSynchronize", other.computed)
        shapes = self._set_shapes({name: values.shape for name, values in tensors.items()})
        for name, shape in shapes.items():
            if math.prod(shape) > self._floats[name]:
                raise RuntimeError(f"{name!r} of {shape} is larger than at the largest batch")
            if name not in addresses:  # Activations are large: unread ones need only one buffer.
                addresses[name] = self._on_device(other if name in other.on_device else slot, name)
        for name, address in addresses.items():
            require(self._context.set_tensor_address(name, address), "set_tensor_address")
        require(self._context.execute_async_v3(int(slot.stream)), "execute_async_v3")
        call("cudaEventRecord", slot.computed, slot.stream)
        for name in wanted:
            size = math.prod(shapes[name]) * FLOAT_BYTES
            copy = (self._on_host(slot, name).address, addresses[name], size)
            call("cudaMemcpyAsync", *copy, kinds.cudaMemcpyDeviceToHost, slot.stream)
        slot.awaited = {name: shapes[name] for name in wanted}

    def _collect(self, slot: Buffers) -> Tensors | None:
        if slot.awaited is None:
            return None
        self._device.call("cudaStreamSynchronize", slot.stream)
        shapes, slot.awaited = slot.awaited, None
        return {name: slot.on_host[name].read(shape) for name, shape in shapes.items()}

    def _set_shapes(self, inputs: Shapes) -> Shapes:
        """Return the shapes of the outputs."""
        for name, shape in inputs.items():
            require(self._context.set_input_shape(name, shape), "set_input_shape")
        shapes = {name: tuple(self._context.get_tensor_shape(name)) for name in self._outputs}
        if unknown := [name for name, shape in shapes.items() if min(shape, default=0) < 1]:
            raise RuntimeError(f"the shapes of {unknown} do not follow from the inputs'")
        return shapes

    def _on_device(self, slot: Buffers, name: str) -> int:
        if name not in slot.on_device:
            slot.on_device[name] = self._resources.device_memory(self._floats[name])
        return slot.on_device[name]

    def _on_host(self, slot: Buffers, name: str) -> Pinned:
        if name not in slot.on_host:
            slot.on_host[name] = self._resources.pinned_memory(self._floats[name])
        return slot.on_host[name]

    def _free(self) -> None:
        self._resources.drain()
        self._context = None  # Before its engine, and before the memory that it points to.
        self._config = self._kernel_cache = self._engine = None
        self._slots = []
        self._resources.free()
