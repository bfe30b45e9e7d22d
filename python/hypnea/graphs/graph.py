"""An ONNX graph in a form that is easy to read and to extend."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import onnx
from numpy.typing import NDArray
from onnx import helper, numpy_helper

from hypnea.errors import ModelError

OPSET = 17
IR_VERSION = 8
LAYER_PREFIX = "layer."
FLOAT = onnx.TensorProto.FLOAT
# In a shape, the length of an axis that grows with the batch. Reshape reads it as "the rest".
VARIES = -1
STEEP = 1e30

Shape = tuple[int, ...]
Operand = str | float | Sequence[int] | NDArray[Any]


@dataclass(frozen=True, eq=False)
class Node:
    """An operator; an optional input or output that is left out has the empty name."""

    op: str
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    attributes: dict[str, Any]

    @classmethod
    def from_proto(cls, proto: onnx.NodeProto) -> "Node":
        values = {item.name: helper.get_attribute_value(item) for item in proto.attribute}
        attributes = {
            name: value.decode() if isinstance(value, bytes) else value
            for name, value in values.items()
            if value != []
        }
        is_standard = proto.domain in ("", "ai.onnx")
        op = proto.op_type if is_standard else f"{proto.domain}.{proto.op_type}"
        return cls(op, tuple(proto.input), tuple(proto.output), attributes)

    def to_proto(self) -> onnx.NodeProto:
        """The name is unique, as the output's is: ONNX Runtime before 1.22 needs that to fuse."""
        name = f"{self.op}:{self.output}"
        return helper.make_node(self.op, self.inputs, self.outputs, name, **self.attributes)

    @property
    def output(self) -> str:
        return next(filter(None, self.outputs))

    def renamed(self, rename: Callable[[str], str]) -> "Node":
        inputs, outputs = (tuple(map(rename, names)) for names in (self.inputs, self.outputs))
        return Node(self.op, inputs, outputs, self.attributes)

    def optional_input(self, index: int) -> str:
        return self.inputs[index] if index < len(self.inputs) else ""

    def refuse(self, reason: str) -> ModelError:
        """Return the error for an operator that cannot be differentiated."""
        return ModelError(
            f"Cannot differentiate the {self.op} operator that makes {self.output!r}, because "
            f"{reason}: rebuild that layer from the operators in docs/reference/own-models.md."
        )


@dataclass
class Graph:
    """Nodes in running order. `inputs` are float32, with the batch first.

    `shapes` and `types` describe the tensors that existed when the graph was last measured.
    """

    inputs: dict[str, Shape]
    outputs: list[str]
    nodes: list[Node]
    constants: dict[str, NDArray[Any]]
    shapes: dict[str, Shape] = field(default_factory=dict)
    types: dict[str, int] = field(default_factory=dict)
    _made: dict[object, str] = field(default_factory=dict)
    _count: int = 0

    def add(self, op: str, *operands: Operand, name: str = "", **attributes: Any) -> str:
        """Append a node, unless an equal one was added before, and return its output.

        An operand is a tensor's name, or a constant: float32 from a number, int64 from a list.
        """
        inputs = tuple(self.name_of(operand) for operand in operands)
        key = (op, inputs, name, repr(attributes))
        if key not in self._made:
            self._made[key] = name or self._fresh_name(op)
            self.nodes.append(Node(op, inputs, (self._made[key],), attributes))
        return self._made[key]

    def constant(self, values: NDArray[Any]) -> str:
        key = (values.dtype, values.shape, values.tobytes())
        if key not in self._made:
            self._made[key] = self._fresh_name("constant")
            self.constants[self._made[key]] = values
        return self._made[key]

    def read(self, node: Node, index: int) -> NDArray[Any]:
        """Return the value of an input that has to be constant."""
        if node.inputs[index] not in self.constants:
            raise node.refuse(f"its input {node.inputs[index]!r} is not a constant")
        return self.constants[node.inputs[index]]

    def slice(self, tensor: str, axis: int, start: int, stop: int, step: int = 1) -> str:
        return self.add("Slice", tensor, [start], [stop], [axis], [step])

    def total(self, tensors: Iterable[str]) -> str:
        result, *others = tensors
        for other in others:
            result = self.add("Add", result, other)
        return result

    def is_above(self, first: Operand, second: Operand) -> str:
        """Return 1 where first > second, else 0. A product with it is far cheaper than Where."""
        return self.add("Cast", self.add("Greater", first, second), to=FLOAT)

    def is_positive(self, tensor: str) -> str:
        """Return 1 where the tensor is above 0, else 0.

        Unlike a comparison, this is one operator, and it runs in the layout of the convolutions.
        """
        return self.add("HardSigmoid", tensor, alpha=STEEP, beta=0.0)

    def expose(self, tensors: Mapping[str, str]) -> None:
        """Add outputs, given as name: tensor. Renaming spares the engine a copy of each."""
        names: dict[str, str] = {}
        for name, tensor in tensors.items():
            if tensor in (*names, *self.inputs, *self.outputs, *self.constants):
                self.add("Identity", tensor, name=name)
            else:
                names[tensor] = name
        self.nodes = [node.renamed(lambda old: names.get(old, old)) for node in self.nodes]
        self.outputs += tensors

    def prune(self) -> None:
        """Drop what the outputs do not need."""
        self.nodes = ancestors(self.nodes, self.outputs)
        used = {name for node in self.nodes for name in node.inputs} | set(self.outputs)
        self.constants = {name: value for name, value in self.constants.items() if name in used}
        self._made.clear()

    def name_of(self, operand: Operand) -> str:
        if isinstance(operand, str):
            return operand
        if isinstance(operand, np.ndarray):
            return self.constant(operand)
        is_number = isinstance(operand, int | float)
        return self.constant(np.array(operand, np.float32 if is_number else np.int64))

    def _fresh_name(self, stem: str) -> str:
        while True:
            self._count += 1
            name = f"hypnea/{stem}_{self._count}"
            if name not in self.shapes:
                return name


def ancestors(nodes: Sequence[Node], tensors: Iterable[str]) -> list[Node]:
    """Return the nodes that the tensors are computed from, in running order."""
    needed = set(tensors)
    kept = []
    for node in reversed(nodes):
        if needed.intersection(node.outputs):
            needed.update(filter(None, node.inputs))
            kept.append(node)
    return kept[::-1]


def read_opset(model: onnx.ModelProto) -> int:
    versions = (item.version for item in model.opset_import if item.domain in ("", "ai.onnx"))
    return max(versions, default=0)


def read_constants(proto: onnx.GraphProto) -> dict[str, NDArray[Any]]:
    return {tensor.name: numpy_helper.to_array(tensor) for tensor in proto.initializer}


def read_graph(model: onnx.ModelProto) -> Graph:
    """Return the model's graph as it stands, not yet measured."""
    constants = read_constants(model.graph)
    inputs = {}
    for item in model.graph.input:
        if item.name in constants:
            continue
        tensor = item.type.tensor_type
        lengths = [axis.dim_value for axis in tensor.shape.dim]
        if tensor.elem_type != FLOAT or not lengths or min(lengths[1:], default=1) < 1:
            raise ModelError(
                f"Input {item.name!r} is {helper.printable_type(item.type)}: export it as "
                "float32, with the batch first and every other axis of a fixed length."
            )
        inputs[item.name] = (VARIES, *lengths[1:])
    nodes = [Node.from_proto(node) for node in model.graph.node]
    return Graph(inputs, [item.name for item in model.graph.output], nodes, constants)


def wrap_model(proto: onnx.GraphProto) -> onnx.ModelProto:
    opsets = [helper.make_opsetid("", OPSET)]
    return helper.make_model(
        proto, opset_imports=opsets, ir_version=IR_VERSION, producer_name="hypnea"
    )
