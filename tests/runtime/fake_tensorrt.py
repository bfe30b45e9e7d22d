"""A strict double of TensorRT 8.6, 10 and 11, and of TensorRT for RTX.

It computes with ONNX Runtime, on the memory and streams of a FakeCuda. It has only the calls that
exist in the version it plays, and fails as TensorRT does: by returning False or None.
"""

import enum
import json
import weakref
from types import SimpleNamespace

import numpy as np
from fake_cuda import Work

from hypnea.runtime.ort import onnxruntime

Severity = enum.IntEnum("Severity", "INTERNAL_ERROR ERROR WARNING INFO VERBOSE", start=0)
DataType = enum.Enum("DataType", "FLOAT INT64")
TensorIOMode = enum.Enum("TensorIOMode", "NONE INPUT OUTPUT")
MemoryPoolType = enum.Enum("MemoryPoolType", "WORKSPACE")
Specialization = enum.Enum("Specialization", "LAZY EAGER NONE")
NETWORK_FLAGS = {
    8: {"EXPLICIT_BATCH": 0},
    10: {"EXPLICIT_BATCH": 0, "STRONGLY_TYPED": 1},
    11: {"STRONGLY_TYPED": 0},
}


class ILogger:
    Severity = Severity

    def __init__(self):
        self.is_initialised = True


class FakeTensorRt:
    """`builds` lists what was built. `distort` changes the outputs of engines, given their plan."""

    ILogger, DataType = ILogger, DataType
    TensorIOMode, MemoryPoolType = TensorIOMode, MemoryPoolType

    def __init__(self, version, cuda):
        self.__version__, self.major, self.cuda = version, int(version.split(".")[0]), cuda
        self.is_rtx = self.major == 1
        if self.is_rtx:
            self.major, self.ComputeCapability = 11, enum.Enum("Capability", "CURRENT SM86")
            self.DynamicShapesKernelSpecializationStrategy = Specialization
        self.compilations = 0
        self.NetworkDefinitionCreationFlag = enum.IntEnum("Flag", NETWORK_FLAGS[self.major])
        self.BuilderFlag = enum.Enum("BuilderFlag", "TF32 FP16" if self.major < 11 else "TF32")
        self.builds, self.alive, self.logger = [], weakref.WeakSet(), None
        self.distort = lambda plan, values: values

    def Builder(self, logger):
        self._register(logger)
        return Builder(self)

    def Runtime(self, logger):
        self._register(logger)
        return Runtime(self)

    def OnnxParser(self, network, logger):
        self._register(logger)
        return Parser(self, network)

    def fails(self, call):
        if failed := self.cuda.fails(call):
            self.logger.log(Severity.ERROR, f"injected failure\nin {call}")
        return failed

    def _register(self, logger):
        self.cuda.insist(logger.is_initialised, "a logger whose base was not initialised")
        self.cuda.insist(self.logger in (None, logger), "a second logger")
        self.logger = logger


class Builder:
    def __init__(self, trt):
        self.trt = trt

    def create_network(self, flags=0):
        self.trt.cuda.insist(flags == 1 or self.trt.major >= 10, "an implicit batch in 8.6")
        self.trt.cuda.insist(flags < 2 ** len(NETWORK_FLAGS[self.trt.major]), "an unknown flag")
        return None if self.trt.fails("create_network") else SimpleNamespace(model=None)

    def create_builder_config(self):
        return None if self.trt.fails("create_builder_config") else Config(self.trt)

    def create_optimization_profile(self):
        return Profile()

    def build_serialized_network(self, network, config):
        insist = self.trt.cuda.insist
        insist(network.model and network.parser(), "a network without its parser's weights")
        (profile,) = config.profiles
        for port in open_session(network.model).get_inputs():
            insist(port.name in profile.shapes, "a dynamic input without a profile")
            low, best, high = np.array(profile.shapes[port.name])
            insist((low <= best).all() and (best <= high).all(), "a profile out of order")
        insist(not self.trt.is_rtx or config.target == "CURRENT", "an engine for another GPU")
        if self.trt.fails("build_serialized_network"):
            return None
        plan = {
            "target": [self.trt.__version__, self.trt.cuda.gpu_name.decode()],
            "flags": sorted(flag.name for flag in config.flags),
            "timings": config.cache and config.cache.entries,
            "number": len(self.trt.builds),
            "profile": profile.shapes,
            "model": network.model.hex(),
        }
        self.trt.builds.append(plan)
        if config.cache:
            config.cache.entries += 1
        return memoryview(json.dumps(plan).encode())


class Parser:
    def __init__(self, trt, network):
        self.trt, self.network, self.num_errors = trt, network, 0

    def parse(self, model):
        if self.trt.fails("parse"):
            self.num_errors = 1
            return False
        self.network.model, self.network.parser = bytes(model), weakref.ref(self)
        return True

    def get_error(self, index):
        return ["In node 3 (importNode): UNSUPPORTED_NODE"][index]


class Profile:
    def __init__(self):
        self.shapes = {}

    def set_shape(self, input, min, opt, max):
        self.shapes[input] = [min, opt, max]


class TimingCache:
    def __init__(self, entries):
        self.entries = entries

    def serialize(self):
        return memoryview(str(self.entries).encode())


class Config:
    def __init__(self, trt):
        self.trt, self.flags, self.profiles, self.cache = trt, {trt.BuilderFlag.TF32}, [], None
        self.set_flag, self.clear_flag = self.flags.add, self.flags.discard

    def set_memory_pool_limit(self, pool, pool_size):
        self.trt.cuda.insist(pool is MemoryPoolType.WORKSPACE and pool_size > 0, "a bad pool")

    def add_optimization_profile(self, profile):
        if self.trt.fails("add_optimization_profile"):
            return -1
        self.profiles.append(profile)
        return len(self.profiles) - 1

    def set_compute_capability(self, compute_capability, index):
        self.trt.cuda.insist(index < self.num_compute_capabilities, "a target with no place")
        self.target = compute_capability.name
        return not self.trt.fails("set_compute_capability")

    def create_timing_cache(self, serialized_timing_cache):
        self.trt.cuda.insist(not self.trt.is_rtx, "a timing cache, which RTX has deprecated")
        failed = self.trt.fails("create_timing_cache")
        return None if failed else TimingCache(int(serialized_timing_cache or b"0"))

    def set_timing_cache(self, cache, ignore_mismatch):
        self.cache = None if self.trt.fails("set_timing_cache") else cache
        return self.cache is not None

    def get_timing_cache(self):
        return self.cache


class Runtime:
    def __init__(self, trt):
        self.trt = trt

    def deserialize_cuda_engine(self, serialized_engine):
        try:
            plan = json.loads(serialized_engine)
        except ValueError:
            self.trt.cuda.insist(False, "a damaged engine, which can crash TensorRT")
        target = [self.trt.__version__, self.trt.cuda.gpu_name.decode()]
        self.trt.cuda.insist(plan["target"] == target, "an engine of another version or GPU")
        return None if self.trt.fails("deserialize_cuda_engine") else Engine(self, plan)


class Engine:
    def __init__(self, runtime, plan):
        self.trt, self.plan, self.runtime = runtime.trt, plan, weakref.ref(runtime)
        self.session = open_session(bytes.fromhex(plan["model"]))
        self.inputs = [port.name for port in self.session.get_inputs()]
        self.outputs = [port.name for port in self.session.get_outputs()]
        self.ports = {p.name: p for p in (*self.session.get_outputs(), *self.session.get_inputs())}
        self.num_io_tensors, self.contexts = len(self.ports), weakref.WeakSet()
        zeros = {name: np.zeros(plan["profile"][name][0], np.float32) for name in self.inputs}
        answers = zip(self.outputs, self.session.run(self.outputs, zeros), strict=True)
        self.single = {name: values.shape for name, values in answers}
        self.trt.alive.add(self)

    def get_tensor_name(self, index):
        return list(self.ports)[index]

    def get_tensor_mode(self, name):
        return TensorIOMode.INPUT if name in self.inputs else TensorIOMode.OUTPUT

    def get_tensor_dtype(self, name):
        return DataType.FLOAT if self.ports[name].type == "tensor(float)" else DataType.INT64

    def get_tensor_shape(self, name):
        return [size if isinstance(size, int) else -1 for size in self.ports[name].shape]

    def create_runtime_config(self):
        self.trt.cuda.insist(self.trt.is_rtx, "a runtime configuration outside TensorRT for RTX")
        return RuntimeConfig()

    def create_execution_context(self, config=None):
        if self.trt.is_rtx:
            strategy = config and config.dynamic_shapes_kernel_specialization_strategy
            self.trt.cuda.insist(strategy is Specialization.NONE, "kernels that change as it runs")
            self.trt.compilations += not (config.cache and config.cache.kernels)
            config.cache.kernels = b"compiled"
        self.trt.cuda.insist(self.trt.major >= 10 or not self.contexts, "a shared profile in 8.6")
        return None if self.trt.fails("create_execution_context") else Context(self)


class RuntimeCache:
    kernels = b""

    def deserialize(self, blob):
        self.kernels = bytes(blob)
        return True

    def serialize(self):
        return memoryview(self.kernels)


class RuntimeConfig:
    dynamic_shapes_kernel_specialization_strategy, cache = Specialization.LAZY, None

    def create_runtime_cache(self):
        return RuntimeCache()

    def set_runtime_cache(self, cache):
        self.cache = cache
        return True


class Context:
    def __init__(self, engine):
        self.engine, self.trt, self.cuda = engine, engine.trt, engine.trt.cuda
        self.shapes, self.addresses, self.token = {}, {}, object()
        engine.contexts.add(self)
        self.trt.alive.add(self)

    def set_input_shape(self, name, shape):
        self._touch()
        low, _, high = self.engine.plan["profile"][name]
        fits = len(shape) == len(low) and (np.clip(shape, low, high) == shape).all()
        self.cuda.insist(fits, "a shape outside the profile")
        self.shapes[name] = tuple(shape)
        return not self.trt.fails("set_input_shape")

    def get_tensor_shape(self, name):
        if len(self.shapes) < len(self.engine.inputs):
            return self.engine.get_tensor_shape(name)
        (batch,) = {shape[0] for shape in self.shapes.values()}
        segments, *rest = self.engine.single[name]
        return [segments * batch, *rest]

    def set_tensor_address(self, name, memory):
        self._touch()
        self.cuda.insist(type(memory) is int and memory % 256 == 0, "a misaligned address")
        self.addresses[name] = memory
        return not self.trt.fails("set_tensor_address")

    def execute_async_v3(self, stream_handle):
        self._touch()
        engine, insist = self.engine, self.cuda.insist
        insist(type(stream_handle) is int, "a stream that is not a plain int")
        insist(self.addresses.keys() == engine.ports.keys(), "an unset address")
        insist(len(set(self.addresses.values())) == len(self.addresses), "tensors that overlap")
        insist(len(self.shapes) == len(engine.inputs), "an unset shape")
        if self.trt.fails("execute_async_v3"):
            return False
        inputs = {name: self._view(name, shape) for name, shape in self.shapes.items()}
        outputs = {name: self._view(name, self.get_tensor_shape(name)) for name in engine.outputs}
        context = weakref.ref(self)

        def compute():
            insist(context(), "a context destroyed while it computes")
            for name, values in zip(
                outputs, engine.session.run(list(outputs), inputs), strict=True
            ):
                rounded = values.astype(np.float16) if "FP16" in engine.plan["flags"] else values
                outputs[name][:] = engine.trt.distort(engine.plan, rounded)

        reads, writes = ({self.addresses[name] for name in side} for side in (inputs, outputs))
        with self.cuda.lock:
            self.cuda.enqueue(stream_handle, Work("compute", compute, reads, {*writes, self.token}))
        return True

    def _touch(self):
        with self.cuda.lock:
            self.cuda.insist(not self.cuda.is_busy(self.token), "a context used while it computes")
        self.cuda.insist(self.engine.runtime(), "an engine that outlived its runtime")

    def _view(self, name, shape):
        memory = self.cuda.memory(self.cuda.device, self.addresses[name], 4 * int(np.prod(shape)))
        return memory.view(np.float32).reshape(shape)


def open_session(model):
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = 1, 4
    # Unoptimised, it rounds differently from the CPU backend, as a GPU would.
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
    return onnxruntime.InferenceSession(model, options, providers=["CPUExecutionProvider"])
