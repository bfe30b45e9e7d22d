import sys

import pytest
from fake_cuda import FakeCuda
from fake_provider import install_provider
from fake_tensorrt import FakeTensorRt
from tiny_bundles import make_bundle

from hypnea.runtime.base import TENSORRT_MODULES
from hypnea.runtime.ort import onnxruntime


@pytest.fixture(autouse=True)
def engine_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    return tmp_path / "cache" / "hypnea" / "engines"


@pytest.fixture(scope="session")
def bundle(tmp_path_factory):
    """Shared: a test that changes a bundle makes its own."""
    return make_bundle(tmp_path_factory.mktemp("models") / "tiny")


@pytest.fixture
def no_gpu(monkeypatch):
    """Hide a real GPU, so that these tests mean the same on a device."""
    monkeypatch.setitem(sys.modules, "cuda.bindings.runtime", None)
    for name in TENSORRT_MODULES:
        monkeypatch.setitem(sys.modules, name, None)
    monkeypatch.setattr(onnxruntime, "get_available_providers", lambda: ["CPUExecutionProvider"])


@pytest.fixture
def install_tensorrt(no_gpu, monkeypatch):
    """Installs a double, and fails the test afterwards if it was misused or anything leaked."""
    installed = []

    def install(version="10.3.0"):
        installed.append(FakeTensorRt(version, FakeCuda()))
        name = "tensorrt_rtx" if installed[-1].is_rtx else "tensorrt"
        monkeypatch.setitem(sys.modules, name, installed[-1])
        monkeypatch.setitem(sys.modules, "cuda.bindings.runtime", installed[-1].cuda)
        return installed[-1]

    yield install
    for double in installed:
        assert (double.cuda.misuses, double.cuda.leaks(), list(double.alive)) == ([], {}, [])


@pytest.fixture(params=["8.6.2", "10.3.0", "11.4.0.106", "1.7.1.116"])
def trt(request, install_tensorrt):
    return install_tensorrt(request.param)


@pytest.fixture
def provider(no_gpu, monkeypatch):
    return install_provider(monkeypatch)
