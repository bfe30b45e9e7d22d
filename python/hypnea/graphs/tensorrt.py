"""Check, without a GPU, that TensorRT 8.6 and later can parse a graph."""

from collections.abc import Iterator

import onnx

from hypnea.errors import ModelError
from hypnea.graphs.graph import FLOAT, IR_VERSION, OPSET, Node, read_graph, read_opset
from hypnea.graphs.shapes import PROBE_BATCHES, Walk, walk

# Narrower than TensorRT's own table: no control flow, no random numbers, no shapes that depend on
# values, and nothing that came after 8.6.
_OPERATOR_NAMES = """
    Abs Add And ArgMax ArgMin AveragePool BatchNormalization Cast Ceil Celu Clip Concat Constant
    ConstantOfShape Conv ConvTranspose Cos CumSum Div Dropout Einsum Elu Equal Erf Exp Expand
    Flatten Floor GRU Gather GatherElements Gemm GlobalAveragePool GlobalMaxPool Greater
    GreaterOrEqual HardSigmoid HardSwish Identity InstanceNormalization LSTM LayerNormalization
    LeakyRelu Less LessOrEqual Log LogSoftmax MatMul Max MaxPool Mean Min Mod Mul Neg Not Or PRelu
    Pad Pow RNN Range Reciprocal ReduceL1 ReduceL2 ReduceLogSumExp ReduceMax ReduceMean ReduceMin
    ReduceProd ReduceSum ReduceSumSquare Relu Reshape Resize Round ScatterND Selu Shape Sigmoid Sign
    Sin Slice Softmax Softplus Softsign Split Sqrt Squeeze Sub Sum Tanh Tile Transpose Unsqueeze
    Where
"""
OPERATORS = frozenset(_OPERATOR_NAMES.split())
# For an operator, the input that must be a constant and what it holds.
CONSTANT_INPUTS = {
    "ConvTranspose": (1, "weights"),
    "CumSum": (1, "axes"),
    "ReduceSum": (1, "axes"),
    "Squeeze": (1, "axes"),
    "Unsqueeze": (1, "axes"),
}
MOST_AXES = 8


def check_tensorrt(model: onnx.ModelProto) -> None:
    """Raise ModelError, naming the first operator or limit that would stop TensorRT."""
    for problem in _find_problems(model):
        raise ModelError(
            f"TensorRT cannot run this graph, because {problem}: "
            "export it within the limits in docs/reference/own-models.md."
        )


def _find_problems(model: onnx.ModelProto) -> Iterator[str]:
    if read_opset(model) != OPSET or model.ir_version > IR_VERSION:
        found = f"opset {read_opset(model)} and IR version {model.ir_version}"
        yield f"it has {found}, not {OPSET} and {IR_VERSION}"
    graph = read_graph(model)
    for node in graph.nodes:
        if node.op not in OPERATORS:
            yield f"it uses the operator {node.op}"
    state = walk(graph, PROBE_BATCHES[0])
    constants = {*graph.constants, *(node.output for node in graph.nodes if node.op == "Constant")}
    for node in graph.nodes:
        for breach in _find_breaches(node, state, constants):
            yield f"the {node.op} that makes {node.output!r} {breach}"
    for name in graph.outputs:
        if state.types[name] != FLOAT:
            yield f"output {name!r} is not float32"


def _find_breaches(node: Node, state: Walk, constants: set[str]) -> Iterator[str]:
    tensors = list(filter(None, (*node.inputs, *node.outputs)))
    types = {state.types[name] for name in node.inputs if name}
    index, content = CONSTANT_INPUTS.get(node.op, (0, ""))
    if content and node.optional_input(index) not in {"", *constants}:
        yield f"has {content} that are not constant"
    if any(state.types[name] == onnx.TensorProto.DOUBLE for name in tensors):
        yield "uses double precision"
    if any(len(state.shapes[name]) > MOST_AXES for name in tensors):
        yield f"has more than {MOST_AXES} axes"
    if node.op == "MaxPool" and any(node.outputs[1:]):
        yield "returns indices"
    if node.op.endswith("Pool") and max(node.attributes.get("dilations", [1])) > 1:
        yield "is dilated"
    if node.op == "Resize" and node.attributes.get("mode", "nearest") not in ("nearest", "linear"):
        yield "is neither nearest nor linear"
    if node.op == "ScatterND" and node.attributes.get("reduction", "none") != "none":
        yield "has a reduction"
    if node.op == "Equal" and onnx.TensorProto.BOOL in types:
        yield "compares booleans"
    data_types = {state.types[node.inputs[0]]} if node.op == "CumSum" else types
    if node.op in ("CumSum", "MatMul", "Pow") and onnx.TensorProto.INT64 in data_types:
        yield "reads int64"
