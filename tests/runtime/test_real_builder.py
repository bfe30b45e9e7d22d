"""NVIDIA's own parser and builder, through our build code. No engine runs."""

from importlib import import_module

import pytest
from onnx import helper
from tiny_bundles import ROWS, graph, manifest

from hypnea.errors import ModelError
from hypnea.runtime import open_bundles, write_bundle
from hypnea.runtime.base import RTX_MODULES, find_module
from hypnea.runtime.tensorrt.offline import build_without_gpu

pytestmark = pytest.mark.skipif(
    not find_module(RTX_MODULES), reason="the tensorrt-rtx extra is not installed"
)


@pytest.mark.parametrize("name", open_bundles())
def test_every_shipped_graph_builds_and_so_does_its_model_in_fp16(name):
    assert build_without_gpu(open_bundles()[name]).startswith("TensorRT for RTX 1.")


def test_a_graph_that_only_the_cpu_can_run_is_refused_with_nvidias_reason(tmp_path):
    pool = {"kernel_shape": [2], "dilations": [2], "pads": [1, 1]}
    nodes = [
        helper.make_node("MaxPool", ["x"], ["pooled"], **pool),
        helper.make_node("ReduceSum", ["pooled", "one"], ["y"]),
    ]
    model = graph(nodes, {"x": ["n", ROWS, 24]}, {"y": ["n", 1, 24]}, {"one": [1]})
    bundle = write_bundle(tmp_path / "m", manifest(), {"model.onnx": model.SerializeToString()})
    with pytest.raises(ModelError, match=r"(?i)for RTX .* failed to build .*dilation"):
        build_without_gpu(bundle)


def test_it_refuses_the_rtx_20_series_which_is_why_hypnea_passes_it_over(monkeypatch):
    monkeypatch.setattr("hypnea.runtime.tensorrt.offline.TARGET", "SM75")
    with pytest.raises(ModelError, match="failed to build"):
        build_without_gpu(open_bundles()["airflow_ahi"])


def test_it_has_the_calls_that_fix_and_keep_its_kernels():
    api = import_module(find_module(RTX_MODULES))
    assert api.DynamicShapesKernelSpecializationStrategy.NONE.name == "NONE"
    settings = {"dynamic_shapes_kernel_specialization_strategy", "create_runtime_cache"}
    assert {*settings, "set_runtime_cache"} <= set(dir(api.IRuntimeConfig))
    assert {"serialize", "deserialize"} <= set(dir(api.IRuntimeCache))
