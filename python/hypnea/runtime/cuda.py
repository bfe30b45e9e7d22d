"""ONNX Runtime's CUDA provider. It has not yet run on a GPU."""

import ctypes
import importlib.util
import sys
from typing import Any

from hypnea.errors import BackendError
from hypnea.runtime import board
from hypnea.runtime.backend import Tensors
from hypnea.runtime.base import CachingBackend, Signature, brief
from hypnea.runtime.bundle import Bundle
from hypnea.runtime.cpu import OrtSession, create_session
from hypnea.runtime.known_answer import check_known_answer
from hypnea.runtime.ort import load_onnxruntime

PROVIDER = "CUDAExecutionProvider"
_OPTIONS = {
    "use_tf32": "0",  # On by default, and ten bits of mantissa do not match the CPU.
    "cudnn_conv_algo_search": "HEURISTIC",  # The default times every algorithm at each new shape.
    "arena_extend_strategy": "kSameAsRequested",  # A Jetson shares its memory with the CPU.
}
_REMEDY = (
    "check the NVIDIA driver, and that CUDA and cuDNN are the versions that this "
    'onnxruntime-gpu was built for, or use backend="cpu"'
)


class CudaBackend(CachingBackend):
    name = "cuda"

    def __init__(self, threads: int | None = None) -> None:
        super().__init__()
        self._threads = threads
        onnxruntime = load_onnxruntime()
        if PROVIDER not in onnxruntime.get_available_providers():
            raise BackendError(f"This ONNX Runtime has no CUDA provider: {_how_to_get_cuda()}.")
        _check_driver()
        # CUDA and cuDNN from pip are not on the loader's path.
        if hasattr(onnxruntime, "preload_dlls") and _has_cudnn_from_pip():
            onnxruntime.preload_dlls()

    def _build(self, bundle: Bundle, graph: str) -> OrtSession:
        signature, model = Signature(bundle, graph), bundle.read_graph(graph)
        try:
            native = create_session(model, self._threads, (PROVIDER, _OPTIONS))
        except Exception as error:  # ONNX Runtime's exceptions share no narrower base.
            raise BackendError(
                f"The CUDA provider cannot load {signature.label} ({brief(error)}): {_REMEDY}.",
                code="backend_failed",
            ) from error
        # When the provider's libraries do not load, the session is made on the CPU all the same.
        if PROVIDER not in native.get_providers():
            raise BackendError(f"ONNX Runtime could not start its CUDA provider: {_REMEDY}.")
        session = CudaSession(native, signature)
        check_known_answer(session, bundle, graph)
        return session


class CudaSession(OrtSession):
    remedy = _REMEDY

    def _compute(self, session: Any, tensors: Tensors, names: list[str]) -> Any:
        """Each call has a binding of its own, since threads cannot share one."""
        binding = session.io_binding()
        for name, tensor in tensors.items():
            binding.bind_cpu_input(name, tensor)
        for name in names:
            binding.bind_output(name, "cuda")
        binding.synchronize_inputs()
        session.run_with_iobinding(binding)
        binding.synchronize_outputs()
        return binding.copy_outputs_to_cpu()


def _how_to_get_cuda() -> str:
    if board.is_arm_linux():  # PyPI has no onnxruntime-gpu for JetPack 6.
        return "on a Jetson, keep it as it is, and use the tensorrt backend for the GPU"
    versions = "'onnxruntime-gpu<1.27' for CUDA 12"
    if sys.version_info >= (3, 11):
        versions += " or 'onnxruntime-gpu>=1.27' for CUDA 13"
    return (
        "for an NVIDIA GPU, uninstall both onnxruntime and onnxruntime-gpu, then install "
        f"{versions}"
    )


def _check_driver() -> None:
    """Asked first, because ONNX Runtime reports a missing GPU by printing."""
    try:
        driver = ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
    except OSError as error:
        raise BackendError(
            'There is no NVIDIA driver on this machine: install one, or use backend="cpu".'
        ) from error
    if status := driver.cuInit(0):
        raise BackendError(
            f"The NVIDIA driver finds no usable GPU (error {status}): check nvidia-smi and "
            'CUDA_VISIBLE_DEVICES, or use backend="cpu".'
        )


def _has_cudnn_from_pip() -> bool:
    return all(importlib.util.find_spec(name) for name in ("nvidia", "nvidia.cudnn"))
