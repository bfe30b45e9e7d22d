"""Bring an ONNX file from another exporter to opset 17, with a dynamic batch."""

import math
from dataclasses import replace
from pathlib import Path

import onnx
import onnx.inliner
from onnx import helper

from hypnea.errors import InputError, ModelError
from hypnea.graphs.graph import (
    OPSET,
    VARIES,
    Graph,
    Node,
    Shape,
    ancestors,
    read_graph,
    read_opset,
)
from hypnea.graphs.shapes import Walk, open_session, walk

INITIAL_STATE_INPUTS = (5, 6)  # Of a recurrent operator: its hidden state, and an LSTM's cell.


def read_onnx(path: Path) -> onnx.ModelProto:
    """Return the model in a file, with any weights that are stored beside it."""
    try:
        model = onnx.load(path, format="protobuf")
        open_session(model)
    except OSError as error:
        raise InputError(
            f"Cannot read {path} ({error.strerror}): check the path.",
            code="file_unreadable",
            errno=error.errno,
        ) from error
    except Exception as error:  # protobuf, onnx and ONNX Runtime share no base class for theirs
        raise ModelError(
            f"{path} is not an ONNX model that ONNX Runtime can load ({first_line(error)}): "
            f"export it again, with standard operators of opset {OPSET}."
        ) from error
    return model


def convert(model: onnx.ModelProto, batch: int | None) -> Graph:
    """Return the graph at opset 17. `batch` is the size that it was fixed to, if it was."""
    if model.functions:
        model = onnx.inliner.inline_local_functions(model)
    opset = read_opset(model)
    if opset < OPSET:
        try:
            model = onnx.version_converter.convert_version(model, OPSET)
        except (RuntimeError, onnx.version_converter.ConvertError) as error:
            raise ModelError(
                f"Cannot convert the model from opset {opset} ({first_line(error)}): "
                f"export it with opset {OPSET}."
            ) from error
    graph = read_graph(model)
    if opset > OPSET:
        _downgrade(graph, opset)
    if batch:
        _free_batch(graph, batch)
    return graph


def first_line(error: Exception) -> str:
    return str(error).strip().partition("\n")[0].rstrip(". ")[:200]


def _downgrade(graph: Graph, opset: int) -> None:
    """ONNX's converter cannot go down past most operators, though few changed in substance."""
    nodes, graph.nodes = graph.nodes, []
    known = Walk()
    known.learn(graph.constants)
    for node in nodes:
        if node.op == "Constant":
            known.visit(node)
        if node.op == "Gelu":
            _spell_out_gelu(graph, node)
            continue
        if node.op.startswith("Reduce") and node.op != "ReduceSum" and len(node.inputs) > 1:
            axes = known.values.get(node.inputs[1])
            if axes is not None and axes.size:
                attributes = {**node.attributes, "axes": axes.ravel().tolist()}
                attributes.pop("noop_with_empty_axes", None)
                node = replace(node, inputs=node.inputs[:1], attributes=attributes)
        graph.nodes.append(_drop_new_attributes(node, opset))


def _drop_new_attributes(node: Node, opset: int) -> Node:
    refusal = ModelError(
        f"The {node.op} operator that makes {node.output!r} has no equal in opset {OPSET}: "
        f"export the model with opset {OPSET}, not {opset}."
    )
    if not onnx.defs.has(node.op, OPSET):
        raise refusal
    old, new = (onnx.defs.get_schema(node.op, version) for version in (OPSET, opset))
    for name in node.attributes.keys() - old.attributes.keys() - {"num_outputs"}:
        value, default = node.attributes[name], new.attributes[name].default_value
        if name == "dilations":
            is_default = set(value) == {1}
        else:
            is_default = bool(default.type) and helper.make_attribute(name, value) == default
        if not is_default:
            raise refusal
    if any(node.inputs[old.max_input :]):
        raise refusal
    attributes = {name: value for name, value in node.attributes.items() if name in old.attributes}
    return replace(node, inputs=node.inputs[: old.max_input], attributes=attributes)


def _spell_out_gelu(graph: Graph, node: Node) -> None:
    add = graph.add
    x = node.inputs[0]
    if node.attributes.get("approximate") == "tanh":
        cubic = add("Add", x, add("Mul", add("Pow", x, 3.0), 0.044715))
        curve = add("Tanh", add("Mul", cubic, math.sqrt(2 / math.pi)))
    else:
        curve = add("Erf", add("Mul", x, math.sqrt(0.5)))
    add("Mul", add("Mul", x, 0.5), add("Add", curve, 1.0), name=node.output)


def _free_batch(graph: Graph, batch: int) -> None:
    """Take the batch size out of the constants that an exporter wrote it into.

    Where it went in a reshaped tensor is a guess, so the result must be checked by running it.
    """
    fixed = walk(graph, batch)
    doubled = walk(replace(graph, nodes=[]), 2 * batch)
    nodes = [_drop_zero_state(node, fixed) for node in fixed.nodes]
    for node in ancestors(nodes, graph.outputs):
        if node.op == "Reshape" and node.inputs[1] in fixed.values:
            before, after = fixed.shapes[node.inputs[0]], fixed.shapes[node.output]
            grown = doubled.shapes[node.inputs[0]]
            if grown != before:
                axis = next(axis for axis, length in enumerate(before) if grown[axis] != length)
                target = list(after)
                target[_follow_batch(batch, before, axis, after)] = VARIES
                name = graph.name_of(target)
                doubled.learn({name: graph.constants[name]})
                node = Node("Reshape", (node.inputs[0], name), node.outputs, {})
        doubled.visit(node)
    graph.nodes = doubled.nodes


def _drop_zero_state(node: Node, known: Walk) -> Node:
    """A recurrent layer starts from zeros anyway, and then for any size of batch."""
    if node.op not in ("GRU", "LSTM", "RNN"):
        return node
    inputs = list(node.inputs)
    for index in INITIAL_STATE_INPUTS:
        name = node.optional_input(index)
        if name in known.values and not known.values[name].any():
            inputs[index] = ""
    return replace(node, inputs=tuple(inputs))


def _follow_batch(batch: int, before: Shape, axis: int, after: Shape) -> int:
    """Return the axis of `after` that holds the batch, given the axis of `before` that did."""
    outer, inner = math.prod(before[:axis]), before[axis + 1 :]
    places = range(len(after))
    begins = [place for place in places if math.prod(after[:place]) == outer]
    intact = [place for place in begins if after[place] == batch]
    merged = [place for place in places if after[place + 1 :] == inner]
    best_first = intact + merged + begins
    return best_first[0] if best_first else 0
