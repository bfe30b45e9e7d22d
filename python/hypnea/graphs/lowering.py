"""Rewrite compound operators as simple ones, so that they need no rule of their own."""

from collections.abc import Callable, Collection

import numpy as np

from hypnea.graphs.graph import VARIES, Graph, Node
from hypnea.graphs.shapes import simplify

LONGEST_UNROLLED_GRU = 128


def lower(graph: Graph, chosen: Collection[Node]) -> None:
    """Rewrite the compound operators among the chosen nodes; their outputs keep their names."""
    nodes, graph.nodes = graph.nodes, []
    compound = {node for node in chosen if node.op in LOWERINGS}
    for node in nodes:
        if node not in compound:
            graph.nodes.append(node)
            continue
        for name, tensor in zip(node.outputs, LOWERINGS[node.op](graph, node), strict=False):
            if name:
                graph.add("Identity", tensor, name=name)
    if compound:
        simplify(graph)


def _split(graph: Graph, node: Node) -> list[str]:
    axis = node.attributes.get("axis", 0)
    lengths = [graph.shapes[name][axis] for name in node.outputs]
    if VARIES in lengths:
        raise node.refuse("it works along the batch axis")
    stops = np.cumsum(lengths).tolist()
    return [
        graph.slice(node.inputs[0], axis, stop - length, stop)
        for length, stop in zip(lengths, stops, strict=True)
    ]


def _gemm(graph: Graph, node: Node) -> list[str]:
    def scaled(tensor: str, attribute: str) -> str:
        factor = node.attributes.get(attribute, 1.0)
        return tensor if factor == 1 else graph.add("Mul", tensor, factor)

    factors = [
        graph.add("Transpose", tensor, perm=[1, 0]) if node.attributes.get(flag) else tensor
        for tensor, flag in zip(node.inputs, ("transA", "transB"), strict=False)
    ]
    product = scaled(graph.add("MatMul", *factors), "alpha")
    bias = node.optional_input(2)
    return [graph.add("Add", product, scaled(bias, "beta")) if bias else product]


def _standardise(graph: Graph, node: Node, first_axis: int) -> str:
    values = node.inputs[0]
    rank = len(graph.shapes[node.inputs[0]])
    axes = list(range(first_axis % rank, rank))
    centred = graph.add("Sub", values, graph.add("ReduceMean", values, axes=axes))
    variance = graph.add("ReduceMean", graph.add("Mul", centred, centred), axes=axes)
    variance = graph.add("Add", variance, node.attributes.get("epsilon", 1e-5))
    return graph.add("Div", centred, graph.add("Sqrt", variance))


def _layer_norm(graph: Graph, node: Node) -> list[str]:
    standard = _standardise(graph, node, node.attributes.get("axis", -1))
    scaled = graph.add("Mul", standard, node.inputs[1])
    bias = node.optional_input(2)
    return [graph.add("Add", scaled, bias) if bias else scaled]


def _instance_norm(graph: Graph, node: Node) -> list[str]:
    per_feature = [-1] + [1] * (len(graph.shapes[node.output]) - 2)
    scale, bias = (graph.add("Reshape", tensor, per_feature) for tensor in node.inputs[1:])
    return [graph.add("Add", graph.add("Mul", _standardise(graph, node, 2), scale), bias)]


def _global_pool(graph: Graph, node: Node) -> list[str]:
    op = "ReduceMax" if node.op == "GlobalMaxPool" else "ReduceMean"
    return [graph.add(op, node.inputs[0], axes=list(range(2, len(graph.shapes[node.output]))))]


def _gru(graph: Graph, node: Node) -> list[str]:
    steps = graph.shapes[node.inputs[0]][0]
    if node.attributes.get("layout") or not 0 < steps <= LONGEST_UNROLLED_GRU:
        raise node.refuse(f"its first axis is not a sequence of up to {LONGEST_UNROLLED_GRU} steps")
    activations = node.attributes.get("activations", [])
    is_usual = activations == [b"Sigmoid", b"Tanh"] * (len(activations) // 2)
    if node.optional_input(4) or "clip" in node.attributes or not is_usual:
        raise node.refuse("it has sequence lengths, clipping or unusual activations")
    backwards = {"forward": [False], "reverse": [True], "bidirectional": [False, True]}
    sequences, last_states = [], []
    for direction, reverse in enumerate(backwards[node.attributes.get("direction", "forward")]):
        order = range(steps)[::-1] if reverse else range(steps)
        states = _unroll_gru(graph, node, direction, order)
        sequence = graph.add("Concat", *(states[step] for step in range(steps)), axis=0)
        sequences.append(graph.add("Unsqueeze", sequence, [1]))
        last_states.append(states[order[-1]])
    return [graph.add("Concat", *sequences, axis=1), graph.add("Concat", *last_states, axis=0)]


def _unroll_gru(graph: Graph, node: Node, direction: int, order: range) -> dict[int, str]:
    """Return the state after each step, shaped [1, batch, units]."""
    weights, recurrent = (graph.read(node, index)[direction].T for index in (1, 2))
    units = len(recurrent)
    biases = np.zeros((2, 3 * units), np.float32)
    if node.optional_input(3):
        biases = graph.read(node, 3)[direction].reshape(2, -1)
    gates, candidate = slice(0, 2 * units), slice(2 * units, 3 * units)

    def recur(state: str, part: slice) -> str:
        return graph.add("Add", graph.add("MatMul", state, recurrent[:, part]), biases[1, part])

    drives = graph.add("Add", graph.add("MatMul", node.inputs[0], weights), biases[0])
    if node.optional_input(5):
        state = graph.slice(node.inputs[5], 0, direction, direction + 1)
    else:
        state = graph.add("Mul", graph.slice(graph.slice(drives, 0, 0, 1), 2, 0, units), 0.0)
    states = {}
    for step in order:
        drive = graph.slice(drives, 0, step, step + 1)
        both = graph.add("Add", graph.slice(drive, 2, 0, 2 * units), recur(state, gates))
        both = graph.add("Sigmoid", both)
        update, reset = graph.slice(both, 2, 0, units), graph.slice(both, 2, units, 2 * units)
        if node.attributes.get("linear_before_reset"):
            memory = graph.add("Mul", reset, recur(state, candidate))
        else:
            memory = recur(graph.add("Mul", reset, state), candidate)
        new = graph.add("Add", graph.slice(drive, 2, 2 * units, 3 * units), memory)
        new = graph.add("Tanh", new)
        kept = graph.add("Mul", update, graph.add("Sub", state, new))
        states[step] = state = graph.add("Add", new, kept)
    return states


LOWERINGS: dict[str, Callable[[Graph, Node], list[str]]] = {
    "Gemm": _gemm,
    "GlobalAveragePool": _global_pool,
    "GlobalMaxPool": _global_pool,
    "GRU": _gru,
    "InstanceNormalization": _instance_norm,
    "LayerNormalization": _layer_norm,
    "Split": _split,
}
