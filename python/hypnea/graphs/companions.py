"""Reverse-mode differentiation of a model, and the two graphs that are built with it.

The backward pass stops at the earliest layer that is explained.
"""

import math
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence

import numpy as np
import onnx

from hypnea.errors import ModelError
from hypnea.graphs import arithmetic, layout, windows
from hypnea.graphs.graph import FLOAT, VARIES, Graph, Node, ancestors
from hypnea.graphs.lowering import lower
from hypnea.graphs.shapes import load_graph, write_model
from hypnea.graphs.tape import REFERENCE, RescaleTape, Tape

SEED = "seed"
FLOATING = (FLOAT, onnx.TensorProto.FLOAT16, onnx.TensorProto.BFLOAT16, onnx.TensorProto.DOUBLE)
RULES = arithmetic.RULES | layout.RULES | windows.RULES


def derive_gradients(
    model: onnx.ModelProto,
    output: str,
    layers: Mapping[str, str],
    *,
    by_class: bool = False,
    winners_only: bool = False,
) -> onnx.ModelProto:
    """Return the model with a backward pass from `output` to the layers, given as name: tensor.

    It takes one more input, `seed`, shaped like `output`. Besides the model's outputs it gives, for
    each layer, `activation.NAME`, `gradient.NAME` (of the sum of seed x output) and `cam.NAME`.
    A layer is [M, features, rows, time] or [M, features, time]; its map is [M, rows, time].
    With `by_class`, each row of the seed has its own backward pass after the one forward pass, and
    the map is [M, classes x rows, time]. With `winners_only`, the seed counts at each step only in
    the row whose output is largest, so the caller needs no forward pass of its own to choose it.
    """
    graph = _prepare(model, output, layers.values())
    seeds = [SEED]
    if winners_only:
        loses = graph.is_above(graph.add("ReduceMax", output, axes=[1]), output)
        seeds = [graph.add("Mul", SEED, graph.add("Sub", 1.0, loses))]
    if by_class:
        choices = np.eye(graph.shapes[output][1], dtype=np.float32)[:, :, None]
        seeds = [graph.add("Mul", seeds[0], choice) for choice in choices]
    passes = [_backpropagate(Tape(graph), output, layers.values(), seed) for seed in seeds]
    results = {}
    for name, activation in layers.items():
        if activation not in passes[0] or len(graph.shapes[activation]) not in (3, 4):
            raise ModelError(
                f"Layer {activation!r} is not an activation of three or four axes that output "
                f"{output!r} is computed from: name the output of a convolution or of its ReLU."
            )
        gradients = [found[activation] for found in passes]
        results[f"activation.{name}"] = activation
        results[f"gradient.{name}"] = graph.total(gradients)
        results[f"cam.{name}"] = _weigh(graph, activation, gradients)
    graph.expose(results)
    return write_model(graph)


def _weigh(graph: Graph, activation: str, gradients: Sequence[str]) -> str:
    """Return the maps of all the gradients from one matrix product, which reads the layer once."""
    _, features, *stacked, steps = graph.shapes[activation]
    rows = math.prod(stacked)
    means = [graph.add("ReduceMean", one, axes=[2 + len(stacked)]) for one in gradients]
    weights = graph.add("Concat", *means, axis=2) if len(means) > 1 else means[0]
    weights = graph.add("Reshape", weights, (VARIES, features, len(means) * rows))
    maps = graph.add(
        "MatMul",
        graph.add("Transpose", weights, perm=[0, 2, 1]),
        graph.add("Reshape", activation, (VARIES, features, rows * steps)),
    )
    if rows > 1:  # Each row's weights met every row: keep its own.
        maps = graph.add("Reshape", maps, (VARIES, len(means) * rows, rows, steps))
        own = np.tile(np.eye(rows, dtype=np.float32), (len(means), 1))[:, :, None]
        maps = graph.add("ReduceSum", graph.add("Mul", maps, own), [2], keepdims=0)
    return graph.add("Relu", maps)


def derive_deeplift(model: onnx.ModelProto, output: str) -> onnx.ModelProto:
    """Return the model with DeepLIFT's rescale rule from `output` back to every input X.

    It also takes `reference.X` and `seed`, and also gives `reference.OUT` for each output, and
    `attribution.X`. The attributions of one example sum to seed x (output - reference output).
    """
    signals = [item.name for item in model.graph.input]
    graph = _prepare(model, output, signals)
    signals = [name for name in graph.inputs if name != SEED]
    forward = list(graph.nodes)
    tape = RescaleTape(
        graph, {*signals, *(name for node in forward for name in node.outputs)} - {""}
    )
    multipliers = _backpropagate(tape, output, signals)
    # The reference pass goes before the backward pass, which reads it.
    graph.nodes[:0] = [node.renamed(tape.reference) for node in forward]
    graph.inputs |= {REFERENCE + name: graph.inputs[name] for name in signals}
    graph.outputs += [REFERENCE + name for name in graph.outputs]
    for name in signals:
        change = graph.add("Sub", name, REFERENCE + name)
        multiplier = multipliers.get(name, 0.0)
        graph.outputs.append(graph.add("Mul", change, multiplier, name=f"attribution.{name}"))
    return write_model(graph)


def _prepare(model: onnx.ModelProto, output: str, sources: Collection[str]) -> Graph:
    """Return the model's graph with a seed, and only simple operators on the way to `output`."""
    graph = load_graph(model)
    if output not in graph.outputs or graph.shapes[output][:1] != (VARIES,):
        raise ModelError(
            f"The model has no output {output!r} with the batch first: choose from {graph.outputs}."
        )
    if SEED in graph.shapes:
        raise ModelError(f"The model already has a tensor named {SEED!r}: give it another name.")
    nodes, _ = _path(graph, output, sources)
    lower(graph, nodes)
    graph.inputs[SEED] = graph.shapes[output]
    return graph


def _path(graph: Graph, output: str, sources: Collection[str]) -> tuple[list[Node], set[str]]:
    """Return the nodes that carry a gradient from `output` to the sources, and their tensors.

    Shapes, indices and comparisons carry none.
    """
    reached = set(sources) - set(graph.constants)
    nodes = []
    for node in graph.nodes:
        floats = [name for name in node.outputs if graph.types.get(name) in FLOATING]
        if floats and reached.intersection(node.inputs):
            reached.update(floats)
            nodes.append(node)
    return ancestors(nodes, [output]), reached


def _backpropagate(
    tape: Tape, output: str, sources: Collection[str], seed: str = SEED
) -> dict[str, str]:
    """Append the backward pass, and return the gradient of each source that `output` reads."""
    graph = tape.graph
    nodes, reached = _path(graph, output, sources)
    parts: defaultdict[str, list[str]] = defaultdict(list, {output: [seed]})
    for node in reversed(nodes):
        if node.op not in RULES:
            raise node.refuse("there is no rule for it")
        if graph.types[node.output] != FLOAT:
            raise node.refuse("it does not compute in float32")
        gradient = graph.total(parts[node.output])
        for index, tensor in enumerate(node.inputs):
            if tensor in reached:
                parts[tensor].append(RULES[node.op](tape, node, gradient, index))
    return {name: graph.total(parts[name]) for name in sources if parts[name]}
