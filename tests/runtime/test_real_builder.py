"""NVIDIA's own parser and builder, through our build code. No engine runs."""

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
