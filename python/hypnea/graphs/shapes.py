"""Find every tensor's shape, and fold away what does not depend on the inputs' values.

ONNX's own inference loses track of shapes computed from a symbolic batch. So the graph is walked
with two concrete batch sizes, and whatever differs between the walks is known to follow the batch.
No layer is run: only constants and the arithmetic on shapes are computed.
"""

import math
from collections import deque
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import onnx
from numpy.typing import NDArray
from onnx import helper, numpy_helper

from hypnea.errors import ModelError
from hypnea.graphs.graph import (
    FLOAT,
    OPSET,
    VARIES,
    Graph,
    Node,
    Shape,
    read_constants,
    read_graph,
    read_opset,
    wrap_model,
)
from hypnea.runtime.ort import load_onnxruntime

PROBE_BATCHES = (2, 3)
# Inference reads only axes, sizes and scales; copying weights to it would be slow.
LONGEST_SHAPE_OPERAND = 1024


@dataclass
class Walk:
    """What is known of each tensor at one batch size. `nodes` have their branches resolved."""

    nodes: list[Node] = field(default_factory=list)
    shapes: dict[str, Shape] = field(default_factory=dict)
    types: dict[str, int] = field(default_factory=dict)
    values: dict[str, NDArray[Any]] = field(default_factory=dict)

    def learn(self, values: dict[str, NDArray[Any]]) -> None:
        self.values |= values
        for name, value in values.items():
            self.shapes[name] = value.shape
            self.types[name] = helper.np_dtype_to_tensor_dtype(value.dtype)

    def visit(self, node: Node) -> None:
        inputs = list(filter(None, node.inputs))
        self.nodes.append(node)
        try:
            if node.op == "Shape":
                span = slice(node.attributes.get("start"), node.attributes.get("end"))
                self.learn({node.output: np.array(self.shapes[inputs[0]][span], np.int64)})
            elif node.op == "Constant" and "value" in node.attributes:
                self.learn({node.output: numpy_helper.to_array(node.attributes["value"])})
            elif all(name in self.values for name in inputs) and "Random" not in node.op:
                self.learn(_evaluate(node, {name: self.values[name] for name in inputs}))
            else:
                self._infer(node, inputs)
        except Exception as error:  # onnx and ONNX Runtime share no base class for theirs
            shapes = [list(self.shapes.get(name, ())) for name in inputs]
            raise ModelError(
                f"The {node.op} operator that makes {node.output!r} gives no fixed shape for "
                f"inputs shaped {shapes}: export the model with standard operators of opset "
                f"{OPSET}, and with the batch as its only dynamic axis."
            ) from error

    def _infer(self, node: Node, inputs: list[str]) -> None:
        types = {
            name: helper.make_tensor_type_proto(self.types[name], self.shapes[name])
            for name in inputs
        }
        data = {
            name: numpy_helper.from_array(self.values[name])
            for name in inputs
            if name in self.values and self.values[name].size <= LONGEST_SHAPE_OPERAND
        }
        schema = onnx.defs.get_schema(node.op, OPSET)
        inferred = onnx.shape_inference.infer_node_outputs(schema, node.to_proto(), types, data)
        for name in filter(None, node.outputs):
            tensor = inferred[name].tensor_type
            axes = tensor.shape.dim
            if not tensor.HasField("shape") or not all(a.HasField("dim_value") for a in axes):
                raise ValueError(f"the shape of {name} depends on values")
            self.shapes[name] = tuple(axis.dim_value for axis in axes)
            self.types[name] = tensor.elem_type
        if node.op == "Reshape":
            before, after = self.shapes[inputs[0]], self.shapes[node.output]
            if math.prod(before) != math.prod(after):
                raise ValueError("the sizes differ")


def walk(graph: Graph, batch: int) -> Walk:
    state = Walk()
    state.learn(graph.constants)
    for name, shape in graph.inputs.items():
        state.shapes[name], state.types[name] = (batch, *shape[1:]), FLOAT
    pending = deque(graph.nodes)
    while pending:
        node = pending.popleft()
        if node.op == "If" and node.inputs[0] in state.values:
            # PyTorch writes `squeeze` as a branch on the length of an axis.
            taken = "then_branch" if state.values[node.inputs[0]].item() else "else_branch"
            pending.extendleft(reversed(_inline(node, node.attributes[taken])))
        else:
            state.visit(node)
    return state


def simplify(graph: Graph) -> Graph:
    """Fold the graph's constants in place, and fill in its `shapes` and `types`."""
    first = walk(graph, PROBE_BATCHES[0])
    graph.nodes = first.nodes
    second = walk(graph, PROBE_BATCHES[1])
    graph.types = first.types
    graph.shapes = {
        name: tuple(
            a if a == b else VARIES for a, b in zip(shape, second.shapes[name], strict=True)
        )
        for name, shape in first.shapes.items()
    }
    graph.constants = {
        name: value
        for name, value in first.values.items()
        if name in graph.constants or np.array_equal(value, second.values[name])
    }
    graph.nodes = [
        _fix_target_shape(graph, node)
        for node in first.nodes
        if not all(name in graph.constants for name in filter(None, node.outputs))
    ]
    graph.prune()
    for name, value in graph.constants.items():
        graph.shapes[name] = value.shape
    return graph


def load_graph(model: onnx.ModelProto) -> Graph:
    """Return a model's graph, simplified and measured."""
    opset = read_opset(model)
    if opset != OPSET:
        raise ModelError(f"The model has opset {opset}: convert it to opset {OPSET}.")
    return simplify(read_graph(model))


def write_model(graph: Graph) -> onnx.ModelProto:
    """Return the graph as a model whose inputs and outputs all declare their shapes."""
    graph.prune()
    first, second = (walk(graph, batch) for batch in PROBE_BATCHES)

    def declare(name: str) -> onnx.ValueInfoProto:
        lengths = zip(first.shapes[name], second.shapes[name], strict=True)
        axes = [_name_axis(in_first, in_second) for in_first, in_second in lengths]
        return helper.make_tensor_value_info(name, first.types[name], axes)

    proto = helper.make_graph(
        [node.to_proto() for node in graph.nodes],
        "hypnea",
        [declare(name) for name in graph.inputs],
        [declare(name) for name in graph.outputs],
        [numpy_helper.from_array(value, name) for name, value in graph.constants.items()],
        # An engine loses track of the batch at a Reshape, and then fuses little that follows.
        value_info=[
            declare(node.output)
            for node in graph.nodes
            if node.op == "Reshape"
            and node.output not in graph.outputs
            and (first.shapes[node.output][:1] + second.shapes[node.output][:1]) == PROBE_BATCHES
        ],
    )
    return wrap_model(proto)


def _name_axis(in_first: int, in_second: int) -> int | str:
    """Given its length at each of `PROBE_BATCHES`, return that length or how it follows them."""
    if in_first == in_second:
        return in_first
    if (in_first, in_second) == PROBE_BATCHES:
        return "batch"
    return f"batch_x{in_second - in_first}"


def open_session(model: onnx.ModelProto) -> Any:
    """Return a quiet session that is quick to make and runs the graph as written."""
    onnxruntime = load_onnxruntime()
    options = onnxruntime.SessionOptions()
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
    options.intra_op_num_threads = 1
    options.log_severity_level = 4  # Only what is fatal.
    return onnxruntime.InferenceSession(
        model.SerializeToString(), options, providers=["CPUExecutionProvider"]
    )


def _fix_target_shape(graph: Graph, node: Node) -> Node:
    """Give Reshape and Expand a constant target where one will do."""
    if node.op not in ("Reshape", "Expand"):
        return node
    source, target = graph.shapes[node.inputs[0]], graph.shapes[node.output]
    if node.op == "Expand":
        aligned = (1,) * (len(target) - len(source)) + source
        if any(new == VARIES and old != VARIES for old, new in zip(aligned, target, strict=True)):
            return node
        target = tuple(1 if length == VARIES else length for length in target)
    elif target.count(VARIES) > 1:
        return node
    return Node(
        node.op, (node.inputs[0], graph.constant(np.array(target, np.int64))), node.outputs, {}
    )


def _inline(node: Node, branch: onnx.GraphProto) -> list[Node]:
    constants = [
        Node("Constant", (), (name,), {"value": numpy_helper.from_array(value)})
        for name, value in read_constants(branch).items()
    ]
    results = [
        Node("Identity", (inner.name,), (outer,), {})
        for inner, outer in zip(branch.output, node.outputs, strict=True)
    ]
    return [*constants, *map(Node.from_proto, branch.node), *results]


def _evaluate(node: Node, inputs: dict[str, NDArray[Any]]) -> dict[str, NDArray[Any]]:
    if node.op == "Identity":
        return {node.output: inputs[node.inputs[0]]}
    names = list(filter(None, node.outputs))
    proto = helper.make_graph(
        [node.to_proto()],
        "constant",
        [],
        [helper.make_empty_tensor_value_info(name) for name in names],
        [numpy_helper.from_array(value, name) for name, value in inputs.items()],
    )
    return dict(zip(names, open_session(wrap_model(proto)).run(names, {}), strict=True))
