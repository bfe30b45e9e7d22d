"""From a PyTorch network to an ONNX model."""

import copy
import io
import warnings
from collections.abc import Mapping, Sequence

import onnx
import torch

from hypnea.arrays import Floats
from hypnea.errors import ModelError
from hypnea.graphs.graph import LAYER_PREFIX, OPSET, VARIES, read_graph
from hypnea.graphs.shapes import simplify, write_model


class _Positional(torch.nn.Module):
    """The exporter wants tuples of tensors; the networks take and give dictionaries."""

    def __init__(self, network: torch.nn.Module, inputs: Sequence[str]) -> None:
        super().__init__()
        self.network, self.inputs = network, inputs

    def forward(self, *tensors: torch.Tensor) -> tuple[torch.Tensor, ...]:
        return tuple(self.network(dict(zip(self.inputs, tensors, strict=True))).values())


def export_network(
    network: torch.nn.Module, example_inputs: Mapping[str, torch.Tensor | Floats]
) -> tuple[onnx.ModelProto, dict[str, str]]:
    """Return the network in evaluation mode as ONNX, and the tensor of each explained layer.

    Results named "layer.NAME" are the layers; the others are the model's outputs. Every example
    input is an input of the model, even one that the network ignores.
    """
    network = copy.deepcopy(network).cpu().eval()
    inputs = {
        name: torch.as_tensor(values[:1], dtype=torch.float32).cpu()
        for name, values in example_inputs.items()
    }
    try:
        # Tracing needs only shapes, and a batch of no windows has them at no cost.
        traced, results = _trace(network, {name: values[:0] for name, values in inputs.items()})
    except (RuntimeError, ValueError, IndexError, ArithmeticError, ModelError):
        traced, results = _trace(network, inputs)
    graph = read_graph(traced)
    graph.inputs = {name: (VARIES, *values.shape[1:]) for name, values in inputs.items()}
    graph.outputs = [name for name in results if not name.startswith(LAYER_PREFIX)]
    # A tensor that is returned twice comes back as a copy, which no gradient passes through.
    originals = {node.output: node.inputs[0] for node in graph.nodes if node.op == "Identity"}
    layers = {
        name.removeprefix(LAYER_PREFIX): originals.get(name, name)
        for name in results
        if name.startswith(LAYER_PREFIX)
    }
    return write_model(simplify(graph)), layers


def _trace(
    network: torch.nn.Module, inputs: dict[str, torch.Tensor]
) -> tuple[onnx.ModelProto, list[str]]:
    """Return the traced network, and the names of its results."""
    file = io.BytesIO()
    # The tracing exporter is deprecated, but it alone writes opset 17 directly. It warns of that,
    # and of each length that it reads as a number, which is safe for every axis but the batch.
    with warnings.catch_warnings(), torch.no_grad():
        warnings.simplefilter("ignore")
        results = list(network(inputs))
        try:
            torch.onnx.export(
                _Positional(network, list(inputs)).eval(),
                tuple(inputs.values()),
                file,  # type: ignore[arg-type]
                input_names=list(inputs),
                output_names=results,
                dynamic_axes={name: {0: "batch"} for name in inputs},
                opset_version=OPSET,
                dynamo=False,
            )
        except torch.onnx.OnnxExporterError as error:
            cause = str(error).splitlines()[0].rstrip(". ")
            raise ModelError(
                f"PyTorch cannot export the network ({cause}): rebuild that layer from the "
                "operators in docs/reference/own-models.md."
            ) from error
    return onnx.load_from_string(file.getvalue()), results
