"""Have NVIDIA's own builder compile a bundle's graphs, with no GPU. No engine runs."""

from collections.abc import Callable

from hypnea.errors import ModelError
from hypnea.runtime.base import RTX_MODULES, Signature, find_module
from hypnea.runtime.bundle import Bundle
from hypnea.runtime.tensorrt.library import Library

TARGET = "SM86"  # Ampere, as in the Jetson Orin.


def build_without_gpu(
    bundle: Bundle, progress: Callable[[float], object] = lambda fraction: None
) -> str | None:
    """Build each graph, and the model in FP16 too, or raise ModelError.

    Return the builder's name and version, or None if TensorRT for RTX is not installed.
    """
    if not find_module(RTX_MODULES):
        return None
    library = Library(RTX_MODULES)
    builds = [*((graph, "fp32") for graph in bundle.graphs), ("model", "fp16")]
    for done, (graph, precision) in enumerate(builds):
        progress(done / len(builds))
        signature, model = Signature(bundle, graph), bundle.read_graph(graph)
        with library.doing(
            f"build {signature.label} in {precision}",
            ModelError,
            f"{bundle.folder} runs on the CPU; for TensorRT, export it without that operator",
        ):
            library.build(model, signature, precision, b"", TARGET)
    return library.title
