"""Rules for activations, elementwise arithmetic and matrix products."""

import math
from collections.abc import Callable

import numpy as np

from hypnea.graphs.graph import Graph, Node
from hypnea.graphs.layout import sum_to_shape
from hypnea.graphs.tape import Rule, Tape


def _leaky_tangent(graph: Graph, values: str, below_zero: str | float) -> str:
    return graph.add("Where", graph.add("Greater", values, 0.0), 1.0, below_zero)


def _clip_tangent(graph: Graph, node: Node, x: str, y: str) -> str:
    return graph.add("Where", graph.add("Equal", x, y), 1.0, 0.0)


def _erf_tangent(graph: Graph, node: Node, x: str, y: str) -> str:
    bell = graph.add("Exp", graph.add("Neg", graph.add("Mul", x, x)))
    return graph.add("Mul", bell, 2 / math.sqrt(math.pi))


def _power_tangent(graph: Graph, node: Node, x: str, y: str) -> str:
    exponent = graph.read(node, 1).astype(np.float32)
    return graph.add("Mul", graph.add("Pow", x, np.asarray(exponent - np.float32(1))), exponent)


# The derivative of y = f(x), element by element.
TANGENTS: dict[str, Callable[[Graph, Node, str, str], str]] = {
    "Abs": lambda graph, node, x, y: graph.add("Sign", x),
    "Clip": _clip_tangent,
    "Elu": lambda graph, node, x, y: _leaky_tangent(
        graph, x, graph.add("Add", y, node.attributes.get("alpha", 1.0))
    ),
    "Erf": _erf_tangent,
    "Exp": lambda graph, node, x, y: y,
    "LeakyRelu": lambda graph, node, x, y: _leaky_tangent(
        graph, x, node.attributes.get("alpha", 0.01)
    ),
    "Log": lambda graph, node, x, y: graph.add("Reciprocal", x),
    "Pow": _power_tangent,
    "PRelu": lambda graph, node, x, y: _leaky_tangent(graph, x, node.inputs[1]),
    "Reciprocal": lambda graph, node, x, y: graph.add("Neg", graph.add("Mul", y, y)),
    "Sigmoid": lambda graph, node, x, y: graph.add("Mul", y, graph.add("Sub", 1.0, y)),
    "Softplus": lambda graph, node, x, y: graph.add("Sigmoid", x),
    "Sqrt": lambda graph, node, x, y: graph.add("Div", 0.5, y),
    "Tanh": lambda graph, node, x, y: graph.add("Sub", 1.0, graph.add("Mul", y, y)),
}


def _activation(tape: Tape, node: Node, gradient: str, index: int) -> str:
    if index > 0:
        raise node.refuse(f"its parameter {node.inputs[index]!r} is computed from the signals")
    tangent = TANGENTS[node.op](tape.graph, node, node.inputs[0], node.output)
    return tape.graph.add("Mul", gradient, tape.slope(node, tangent))


def _relu(tape: Tape, node: Node, gradient: str, index: int) -> str:
    return tape.graph.add("Mul", gradient, tape.relu_slope(node))


def _batch_norm(tape: Tape, node: Node, gradient: str, index: int) -> str:
    if node.attributes.get("training_mode"):
        raise node.refuse("it was exported in training mode")
    graph = tape.graph
    variance = graph.read(node, 4) + node.attributes.get("epsilon", 1e-5)
    scale = (graph.read(node, 1) / np.sqrt(variance)).astype(np.float32)
    return graph.add(
        "Mul", gradient, scale.reshape(-1, *[1] * (len(graph.shapes[node.output]) - 2))
    )


def _softmax(tape: Tape, node: Node, gradient: str, index: int) -> str:
    tape.require_tangent(node)
    add = tape.graph.add
    axes = [node.attributes.get("axis", -1)]
    if node.op == "LogSoftmax":
        shift = add("Mul", add("Exp", node.output), add("ReduceSum", gradient, axes))
        return add("Sub", gradient, shift)
    mean = add("ReduceSum", add("Mul", gradient, node.output), axes)
    return add("Mul", node.output, add("Sub", gradient, mean))


def _matmul(tape: Tape, node: Node, gradient: str, index: int) -> str:
    graph = tape.graph
    other = node.inputs[1 - index]
    if min(len(graph.shapes[name]) for name in node.inputs) < 2:
        raise node.refuse("one of its factors is a vector, not a matrix")
    rank = len(graph.shapes[other])
    swap = [*range(rank - 2), rank - 1, rank - 2]
    transposed = graph.add("Transpose", tape.midpoint(other), perm=swap)
    if index == 0:
        product = graph.add("MatMul", gradient, transposed)
    else:
        product = graph.add("MatMul", transposed, gradient)
    shape = graph.shapes[node.output][:-2] + graph.shapes[node.inputs[index]][-2:]
    return sum_to_shape(graph, product, shape, node.inputs[index])


def _broadcasting(rule: Rule) -> Rule:
    def summed(tape: Tape, node: Node, gradient: str, index: int) -> str:
        whole = rule(tape, node, gradient, index)
        return sum_to_shape(tape.graph, whole, tape.graph.shapes[node.output], node.inputs[index])

    return summed


def _signed_sum(tape: Tape, node: Node, gradient: str, index: int) -> str:
    is_negated = node.op == "Neg" or (node.op == "Sub" and index == 1)
    return tape.graph.add("Neg", gradient) if is_negated else gradient


def _multiply(tape: Tape, node: Node, gradient: str, index: int) -> str:
    """Under DeepLIFT, each factor is weighted by the mean of the other factor's two values."""
    return tape.graph.add("Mul", gradient, tape.midpoint(node.inputs[1 - index]))


def _divide(tape: Tape, node: Node, gradient: str, index: int) -> str:
    """The product rule on a * (1 / b), where the chord of 1 / b has the slope -1 / (b * b')."""
    add = tape.graph.add
    divisor = node.inputs[1]
    quotient = add("Div", gradient, divisor)
    if index == 0 and tape.reference(divisor) == divisor:
        return quotient
    ratio = add("Div", tape.midpoint(node.inputs[1 - index]), tape.reference(divisor))
    return add("Mul", quotient, ratio if index == 0 else add("Neg", ratio))


def _extreme(tape: Tape, node: Node, gradient: str, index: int) -> str:
    """A tie is shared equally, as in torch.maximum."""
    if len(node.inputs) != 2:
        raise node.refuse("it does not have exactly two inputs")
    add = tape.graph.add
    mine = node.inputs[index]
    other = node.inputs[1 - index]
    low, high = (other, mine) if node.op == "Max" else (mine, other)
    wins = tape.second_share(lambda rename: (rename(low), rename(high)))
    loses = tape.second_share(lambda rename: (rename(high), rename(low)))
    return add("Mul", gradient, add("Mul", add("Add", add("Sub", wins, loses), 1.0), 0.5))


def _where(tape: Tape, node: Node, gradient: str, index: int) -> str:
    choices = (gradient, 0.0) if index == 1 else (0.0, gradient)
    return tape.graph.add("Where", node.inputs[0], *choices)


RULES: dict[str, Rule] = {
    **dict.fromkeys(TANGENTS, _activation),
    **dict.fromkeys(("Add", "Neg", "Sub", "Sum"), _broadcasting(_signed_sum)),
    **dict.fromkeys(("Max", "Min"), _broadcasting(_extreme)),
    **dict.fromkeys(("LogSoftmax", "Softmax"), _softmax),
    "BatchNormalization": _batch_norm,
    "Div": _broadcasting(_divide),
    "MatMul": _matmul,
    "Mul": _broadcasting(_multiply),
    "Relu": _relu,
    "Where": _broadcasting(_where),
}
