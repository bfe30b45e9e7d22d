"""Rules for operators that move, copy or sum elements."""

from collections.abc import Sequence

import numpy as np

from hypnea.arrays import Integers
from hypnea.graphs.graph import VARIES, Graph, Node, Operand, Shape
from hypnea.graphs.tape import Rule, Tape

# Past this many evenly spaced runs, a scatter is one product with a matrix of ones and zeros.
MOST_RUNS = 16
LARGEST_SCATTER_MATRIX = 1 << 22


def shape_of(graph: Graph, tensor: str) -> Operand:
    """Return a target for Reshape that gives this tensor's shape."""
    shape = graph.shapes[tensor]
    return shape if shape.count(VARIES) <= 1 else graph.add("Shape", tensor)


def sum_to_shape(graph: Graph, gradient: str, shape: Shape, tensor: str) -> str:
    """Undo the broadcasting of `tensor` to `shape`."""
    target = graph.shapes[tensor]
    added = len(shape) - len(target)
    stretched = [
        axis for axis, length in enumerate(target, added) if length == 1 and shape[axis] != 1
    ]
    if stretched:
        gradient = graph.add("ReduceSum", gradient, stretched)
    return graph.add("ReduceSum", gradient, range(added), keepdims=0) if added else gradient


def pad_or_crop(graph: Graph, tensor: str, before: Sequence[int], after: Sequence[int]) -> str:
    """Add this many zeros at the ends of each axis; a negative count crops."""
    for axis, (head, tail) in enumerate(zip(before, after, strict=True)):
        if min(head, tail) < 0:
            stop = tail if tail < 0 else np.iinfo(np.int32).max
            tensor = graph.slice(tensor, axis, max(-head, 0), stop)
    zeros = [max(count, 0) for count in (*before, *after)]
    return graph.add("Pad", tensor, zeros) if any(zeros) else tensor


def scatter(
    graph: Graph, node: Node, values: str, shape: Shape, axis: int, indices: Integers
) -> str:
    """Return zeros of `shape` with each slice of `values` added at its index along `axis`."""
    if shape[axis] == VARIES:
        raise node.refuse("it works along the batch axis")
    runs = _even_runs(indices)
    if len(runs) <= MOST_RUNS:
        spread = []
        for start, stop in runs:
            part = graph.slice(values, axis, start, stop) if len(runs) > 1 else values
            spread.append(_spread(graph, part, shape, axis, indices[start:stop]))
        return graph.total(spread)
    if len(indices) * shape[axis] > LARGEST_SCATTER_MATRIX:
        raise node.refuse(f"it picks {len(indices)} unevenly spaced elements")
    matrix = (indices[:, None] == np.arange(shape[axis])).astype(np.float32)
    swap = _swap_with_last(axis, len(shape))
    product = graph.add("MatMul", graph.add("Transpose", values, perm=swap), matrix)
    return graph.add("Transpose", product, perm=swap)


def resized(shape: Shape, axis: int, length: int) -> Shape:
    return (*shape[:axis], length, *shape[axis + 1 :])


def _swap_with_last(axis: int, rank: int) -> list[int]:
    order = list(range(rank))
    order[axis], order[-1] = order[-1], order[axis]
    return order


def _even_runs(indices: Integers) -> list[tuple[int, int]]:
    """Cut the indices into evenly spaced runs, and return each run's start and stop."""
    changes = np.flatnonzero(np.diff(indices, 2)) + 2
    starts = [0]
    for change in changes.tolist():
        if change - starts[-1] >= 2:
            starts.append(change)
    return list(zip(starts, [*starts[1:], len(indices)], strict=True))


def _spread(graph: Graph, values: str, shape: Shape, axis: int, indices: Integers) -> str:
    count = len(indices)
    rank = len(shape)
    step = int(indices[1] - indices[0]) if count > 1 else 1
    if step == 0:
        values = graph.add("ReduceSum", values, [axis])
        count = step = 1
    if step < 0:
        values = graph.slice(values, axis, count - 1, -count - 1, -1)
        step = -step
    if step > 1:
        gaps = resized((0,) * (rank + 1), axis + 1, step - 1)
        values = pad_or_crop(
            graph, graph.add("Unsqueeze", values, [axis + 1]), [0] * (rank + 1), gaps
        )
        values = graph.add("Reshape", values, resized(shape, axis, count * step))
    first = int(indices.min())
    none = (0,) * rank
    rest = shape[axis] - first - count * step
    return pad_or_crop(graph, values, resized(none, axis, first), resized(none, axis, rest))


def _scatter_axes(graph: Graph, node: Node, gradient: str, picks: dict[int, Integers]) -> str:
    """Send a gradient back through an operator that picked these indices along each axis."""
    shape = graph.shapes[node.output]
    for axis, indices in picks.items():
        shape = resized(shape, axis, graph.shapes[node.inputs[0]][axis])
        gradient = scatter(graph, node, gradient, shape, axis, indices)
    return gradient


def _same(tape: Tape, node: Node, gradient: str, index: int) -> str:
    return gradient


def _reshape(tape: Tape, node: Node, gradient: str, index: int) -> str:
    return tape.graph.add("Reshape", gradient, shape_of(tape.graph, node.inputs[0]))


def _transpose(tape: Tape, node: Node, gradient: str, index: int) -> str:
    order = node.attributes.get("perm", range(len(tape.graph.shapes[node.output]))[::-1])
    return tape.graph.add("Transpose", gradient, perm=np.argsort(order).tolist())


def _expand(tape: Tape, node: Node, gradient: str, index: int) -> str:
    return sum_to_shape(tape.graph, gradient, tape.graph.shapes[node.output], node.inputs[0])


def _concat(tape: Tape, node: Node, gradient: str, index: int) -> str:
    axis = node.attributes["axis"]
    lengths = [tape.graph.shapes[name][axis] for name in node.inputs]
    if VARIES in lengths:
        raise node.refuse("it works along the batch axis")
    start, stop = sum(lengths[:index]), sum(lengths[: index + 1])
    return _take(tape.graph, gradient, axis, start, stop)


def _take(graph: Graph, tensor: str, axis: int, start: int, stop: int) -> str:
    """Slice. Where that picks features of a convolution, only those are computed."""
    maker = next((node for node in reversed(graph.nodes) if node.output == tensor), None)
    if maker is None or maker.op != "Conv" or maker.attributes.get("group", 1) != 1 or axis != 1:
        return graph.slice(tensor, axis, start, stop)
    values, weights = maker.inputs
    return graph.add("Conv", values, graph.constants[weights][start:stop], **maker.attributes)


def _slice(tape: Tape, node: Node, gradient: str, index: int) -> str:
    graph = tape.graph
    shape = graph.shapes[node.inputs[0]]
    starts, stops = graph.read(node, 1), graph.read(node, 2)
    axes = graph.read(node, 3) if node.optional_input(3) else np.arange(len(starts))
    steps = graph.read(node, 4) if node.optional_input(4) else np.ones_like(starts)
    picks = {}
    for axis, start, stop, step in np.stack([axes % len(shape), starts, stops, steps], 1).tolist():
        is_whole = (start, step) == (0, 1) and graph.shapes[node.output][axis] == shape[axis]
        if not is_whole:
            picks[axis] = np.arange(shape[axis])[start:stop:step]
    return _scatter_axes(graph, node, gradient, picks)


def _gather(tape: Tape, node: Node, gradient: str, index: int) -> str:
    graph = tape.graph
    shape = graph.shapes[node.inputs[0]]
    axis = node.attributes.get("axis", 0) % len(shape)
    indices = graph.read(node, 1)
    gradient = graph.add("Reshape", gradient, resized(shape, axis, indices.size))
    return scatter(graph, node, gradient, shape, axis, indices.ravel() % shape[axis])


def _pad(tape: Tape, node: Node, gradient: str, index: int) -> str:
    graph = tape.graph
    shape = graph.shapes[node.inputs[0]]
    pads = graph.read(node, 1).reshape(2, -1)
    mode = node.attributes.get("mode", "constant")
    if index > 0 or (mode != "constant" and pads.min() < 0):
        raise node.refuse("it pads with a computed value, or both crops and copies")
    if mode == "constant":
        return pad_or_crop(graph, gradient, *(-pads).tolist())
    picks = {
        axis: np.pad(np.arange(shape[axis]), ends, mode)
        for axis, ends in enumerate(pads.T)
        if ends.any()
    }
    return _scatter_axes(graph, node, gradient, picks)


def _reduce(tape: Tape, node: Node, gradient: str, index: int) -> str:
    graph = tape.graph
    values = node.inputs[0]
    shape = graph.shapes[values]
    axes = node.attributes.get("axes", range(len(shape)))
    if node.optional_input(1):
        axes = graph.read(node, 1).tolist()
    axes = sorted(axis % len(shape) for axis in axes)
    spread = [length if axis in axes else 1 for axis, length in enumerate(shape)]
    if VARIES in spread:
        raise node.refuse("it works along the batch axis")
    result = node.output
    if not node.attributes.get("keepdims", 1):
        gradient, result = (graph.add("Unsqueeze", tensor, axes) for tensor in (gradient, result))
    if node.op == "ReduceMax":
        tape.require_tangent(node)
        winners = graph.add("Sub", 1.0, graph.is_above(result, values))
        each = graph.add("Div", gradient, graph.add("ReduceSum", winners, axes))
        return graph.add("Mul", winners, each)
    if node.op == "ReduceMean":
        gradient = graph.add("Mul", gradient, 1 / int(np.prod(spread)))
    return graph.add("Expand", gradient, spread)


RULES: dict[str, Rule] = {
    **dict.fromkeys(("Cast", "Dropout", "Identity"), _same),
    **dict.fromkeys(("Flatten", "Reshape", "Squeeze", "Unsqueeze"), _reshape),
    **dict.fromkeys(("ReduceMax", "ReduceMean", "ReduceSum"), _reduce),
    "Concat": _concat,
    "Expand": _expand,
    "Gather": _gather,
    "Pad": _pad,
    "Slice": _slice,
    "Transpose": _transpose,
}
