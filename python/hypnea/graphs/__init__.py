"""Companion graphs: derivatives of an ONNX model, written as ordinary ONNX.

The library onnx-ad can differentiate these networks too, but it emits operators that TensorRT
lacks, and has no DeepLIFT.
"""

from hypnea.graphs.companions import derive_deeplift, derive_gradients
from hypnea.graphs.tensorrt import check_tensorrt

__all__ = ["check_tensorrt", "derive_deeplift", "derive_gradients"]
