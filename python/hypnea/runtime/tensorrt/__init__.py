"""TensorRT 8.6 to 11, and TensorRT for RTX. No engine has run on a GPU, only in a test double."""

from hypnea.runtime.tensorrt.engines import TensorRtBackend

__all__ = ["TensorRtBackend"]
