"""TensorRT, or TensorRT for RTX: finding it, hearing its errors, and building engines with it."""

import functools
import importlib
import logging
import re
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

from hypnea.errors import BackendError, HypneaError
from hypnea.runtime.base import (
    INSTALL_TENSORRT,
    RTX_MODULES,
    TENSORRT_MODULES,
    Signature,
    brief,
    find_module,
)

OLDEST_VERSION = (8, 6)
# Scratch memory for one layer. The default is the whole GPU, which on a Jetson is all the memory.
WORKSPACE_BYTES = 1 << 30
CHECK_GPU = 'check the free GPU memory and `hypnea doctor`, or use backend="cpu"'

T = TypeVar("T")
_log = logging.getLogger(__name__)


class Library:
    def __init__(self, modules: Sequence[str] = TENSORRT_MODULES) -> None:
        name = find_module(modules) or modules[0]
        try:
            self.api: Any = importlib.import_module(name)
        except Exception as error:  # Its own start-up code loads libraries, and raises all sorts.
            raise BackendError(
                f"TensorRT cannot be imported ({brief(error)}): {INSTALL_TENSORRT}."
            ) from error
        self.version = str(getattr(self.api, "__version__", ""))
        numbers = tuple(map(int, re.findall(r"\d+", self.version)[:2]))
        if not (numbers and hasattr(self.api, "Builder")):
            raise BackendError(f"The tensorrt package is an empty stub: {INSTALL_TENSORRT}.")
        self.is_rtx = name in RTX_MODULES  # It has its own numbers, and is like version 11.
        self.title = f"{'TensorRT for RTX' if self.is_rtx else 'TensorRT'} {self.version}"
        if numbers < OLDEST_VERSION and not self.is_rtx:
            raise BackendError(f"{self.title} is too old: install 8.6 or later.")
        self.is_version_8 = not self.is_rtx and numbers[0] < 10
        self._has_fp16_flag = not self.is_rtx and numbers[0] < 11
        self.logger = _logger(self.api)

    @contextmanager
    def doing(
        self, task: str, kind: type[HypneaError] = BackendError, remedy: str = CHECK_GPU
    ) -> Iterator[None]:
        """Turn a failure of TensorRT into an error that quotes what it logged."""
        self.logger.heard.error = None
        try:
            yield
        except HypneaError:
            raise
        except Exception as error:
            cause = "; ".join(brief(part) for part in (error, self.logger.heard.error) if part)
            code = "backend_failed" if kind is BackendError else None
            raise kind(f"{self.title} failed to {task} ({cause}): {remedy}.", code=code) from error

    def build(
        self,
        model: bytes,
        signature: Signature,
        precision: str,
        timings: bytes,
        target: str = "CURRENT",
    ) -> tuple[bytes, bytes]:
        """Return an engine for every batch size, and the timings with its own added.

        TensorRT for RTX times nothing, and can build for a `target` other than this GPU.
        """
        api = self.api
        builder = api.Builder(self.logger)
        flags = (
            1 << int(api.NetworkDefinitionCreationFlag.EXPLICIT_BATCH) if self.is_version_8 else 0
        )
        network = require(builder.create_network(flags), "create_network")
        config = require(builder.create_builder_config(), "create_builder_config")
        config.set_memory_pool_limit(api.MemoryPoolType.WORKSPACE, WORKSPACE_BYTES)
        config.clear_flag(api.BuilderFlag.TF32)
        if precision == "fp16" and self._has_fp16_flag:
            config.set_flag(api.BuilderFlag.FP16)
        elif precision == "fp16":
            model = _halve(model)
        parser = api.OnnxParser(network, self.logger)  # It owns the weights until the build ends.
        if not parser.parse(model):
            raise RuntimeError(
                "; ".join(str(parser.get_error(i)) for i in range(parser.num_errors))
            )
        profile = builder.create_optimization_profile()
        for name, shape in signature.inputs.items():
            largest = (signature.max_batch, *shape)  # All of a night's chunks but the last.
            profile.set_shape(name, (1, *shape), largest, largest)
        if config.add_optimization_profile(profile) < 0:
            raise RuntimeError("the optimisation profile was refused")
        if self.is_rtx:
            config.num_compute_capabilities = 1
            capability = getattr(api.ComputeCapability, target)
            require(config.set_compute_capability(capability, 0), "set_compute_capability")
        cache = None if self.is_rtx else _attach_timings(config, timings)
        plan = require(
            builder.build_serialized_network(network, config), "build_serialized_network"
        )
        if cache is not None:
            timings = bytes(memoryview(require(cache.serialize(), "serialize")))
        return bytes(memoryview(plan)), timings


def require(result: T, call: str) -> T:
    """TensorRT fails by returning False or None."""
    if result is None or result is False:
        raise RuntimeError(f"{call} returned {result}")
    return result


def _attach_timings(config: Any, timings: bytes) -> Any:
    """Timings that TensorRT refuses only cost time: start from none."""
    for stored in (timings, b""):
        cache = config.create_timing_cache(stored)
        if cache is not None and config.set_timing_cache(cache, ignore_mismatch=False):
            return require(config.get_timing_cache(), "get_timing_cache")
    raise RuntimeError("an empty timing cache was refused")


def _halve(model: bytes) -> bytes:
    try:
        from hypnea.runtime.tensorrt.half import halve_convolutions
    except ImportError as error:
        raise BackendError(
            "With this TensorRT, fp16 needs the onnx package: pip install onnx, or use fp32.",
            code="package_missing",
            package="onnx",
        ) from error
    return halve_convolutions(model)


@functools.cache
def _logger(api: Any) -> Any:
    """TensorRT keeps the first logger that it is given for the life of the process."""

    class Logger(api.ILogger):
        def __init__(self) -> None:
            api.ILogger.__init__(self)
            self.heard = threading.local()

        def log(self, severity: Any, message: str) -> None:
            is_error = int(severity) <= int(api.ILogger.Severity.ERROR)
            if is_error and not getattr(self.heard, "error", None):
                self.heard.error = message
            _log.log(logging.INFO if is_error else logging.DEBUG, "TensorRT: %s", message)

    return Logger()
