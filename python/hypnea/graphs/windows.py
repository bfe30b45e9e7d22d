"""Rules for operators that slide a window: convolutions, pools and upsampling."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from hypnea.arrays import Floats, Integers
from hypnea.graphs.graph import Graph, Node, Shape
from hypnea.graphs.layout import pad_or_crop, resized, scatter
from hypnea.graphs.tape import Rule, Tape

LOWEST = -1e30
# The (coordinate mode, rounding) pairs under which a whole factor repeats each element.
REPEATING_MODES = {("asymmetric", "floor")} | {
    (mode, f"round_prefer_{side}")
    for mode in ("half_pixel", "pytorch_half_pixel")
    for side in ("floor", "ceil")
}


@dataclass(frozen=True)
class Window:
    """The geometry along each spatial axis: `steps` places of a window over `length` elements."""

    kernel: Integers
    strides: Integers
    dilations: Integers
    before: Integers
    length: Integers
    steps: Integers

    @property
    def reach(self) -> Integers:
        return self.dilations * (self.kernel - 1)

    @property
    def after(self) -> Integers:
        """Padding that the last place reads; negative if it leaves elements unread."""
        return (self.steps - 1) * self.strides + self.reach + 1 - self.before - self.length

    @property
    def is_tiling(self) -> bool:
        return bool(np.all(self.kernel == self.strides) and np.all(self.dilations == 1))

    @property
    def is_tiling_time(self) -> bool:
        return self.is_tiling and bool(np.all(self.kernel[:-1] == 1))

    def unpad(self, graph: Graph, padded: str) -> str:
        return pad_or_crop(graph, padded, _all_axes(-self.before), _all_axes(-self.after))


def _all_axes(spatial: Integers, leading: int = 0) -> list[int]:
    return [leading, leading, *spatial.tolist()]


def _read_window(graph: Graph, node: Node) -> Window:
    length, steps = (np.array(graph.shapes[name][2:]) for name in (node.inputs[0], node.output))
    if node.op == "ConvTranspose":
        length, steps = steps, length
    kernel = np.array(node.attributes.get("kernel_shape") or graph.shapes[node.inputs[1]][2:])
    strides, dilations = (
        np.array(node.attributes.get(name, [1] * len(kernel))) for name in ("strides", "dilations")
    )
    before = np.array(node.attributes.get("pads", [0] * len(kernel))[: len(kernel)])
    auto_pad = node.attributes.get("auto_pad", "NOTSET")
    if auto_pad.startswith("SAME") or "output_shape" in node.attributes:
        total = np.maximum((steps - 1) * strides + dilations * (kernel - 1) + 1 - length, 0)
        before = total // 2 if auto_pad == "SAME_UPPER" else total - total // 2
    return Window(kernel, strides, dilations, before, length, steps)


def _unconvolve(graph: Graph, gradient: str, window: Window, weights: str, groups: int) -> str:
    shared = {"dilations": window.dilations.tolist(), "group": groups}
    pads = np.concatenate([window.reach - window.before, window.reach - window.after])
    if window.strides.max() > 1 or pads.min() < 0:
        strides = window.strides.tolist()
        padded = graph.add("ConvTranspose", gradient, weights, strides=strides, **shared)
        return window.unpad(graph, padded)
    # Engines run Conv much faster than ConvTranspose.
    flipped = _flip(graph.constants[weights], groups)
    return graph.add("Conv", gradient, flipped, pads=pads.tolist(), **shared)


def _flip(weights: Floats, groups: int) -> Floats:
    """Reverse the kernel, and swap input with output features within each group."""
    filters, features, *kernel = weights.shape
    swapped = weights.reshape(groups, filters // groups, features, -1).swapaxes(1, 2)
    return swapped[..., ::-1].reshape(groups * features, filters // groups, *kernel)


def _conv(tape: Tape, node: Node, gradient: str, index: int) -> str:
    graph = tape.graph
    groups = node.attributes.get("group", 1)
    # Only the signal, input 0, may be computed. This refuses weights or a bias that are.
    graph.read(node, index or 1)
    window = _read_window(graph, node)
    if node.op == "Conv":
        return _unconvolve(graph, gradient, window, node.inputs[1], groups)
    return graph.add(
        "Conv",
        gradient,
        node.inputs[1],
        strides=window.strides.tolist(),
        dilations=window.dilations.tolist(),
        pads=[*window.before.tolist(), *np.maximum(window.after, 0).tolist()],
        group=groups,
    )


def _scale(graph: Graph, tensor: str, shape: Shape, factor: float) -> str:
    """A product, written as a convolution so that what follows keeps the convolutions' layout."""
    weights = np.full((shape[1], *[1] * (len(shape) - 1)), factor, np.float32)
    return graph.add("Conv", tensor, weights, group=shape[1])


def _average_pool(tape: Tape, node: Node, gradient: str, index: int) -> str:
    graph = tape.graph
    window = _read_window(graph, node)
    shares = (1 / _count_averaged(node, window)).astype(np.float32)
    if shares.size == 1:
        gradient = _scale(graph, gradient, graph.shapes[node.output], shares.item())
    else:
        gradient = graph.add("Mul", gradient, shares)
    if window.is_tiling:
        scales = np.array(_all_axes(window.kernel, 1), np.float32)
        modes = {"coordinate_transformation_mode": "asymmetric", "nearest_mode": "floor"}
        return window.unpad(graph, graph.add("Resize", gradient, "", scales, **modes))
    features = graph.shapes[node.output][1]
    ones = graph.constant(np.ones((features, 1, *window.kernel), np.float32))
    return _unconvolve(graph, gradient, window, ones, features)


def _count_averaged(node: Node, window: Window) -> Floats:
    """Return the divisor at each place of the window, or one number if they are all the same."""
    low, high = np.zeros_like(window.length), window.length
    if node.attributes.get("count_include_pad"):
        pads = node.attributes.get("pads")
        low = -window.before
        high = high + (pads[len(high) :] if pads else window.after)
    counts = np.ones(())
    for axis, kernel in enumerate(window.kernel):
        starts = np.arange(window.steps[axis]) * window.strides[axis] - window.before[axis]
        along = np.minimum(starts + kernel, high[axis]) - np.maximum(starts, low[axis])
        counts = np.multiply.outer(counts, along)
    return counts if np.ptp(counts) else np.full(1, counts.max())


def _max_pool(tape: Tape, node: Node, gradient: str, index: int) -> str:
    """Treat the window as a chain of maxima of two, so that a tie goes to the first element."""
    graph = tape.graph
    window = _read_window(graph, node)
    offsets = [np.array(tap) * window.dilations for tap in np.ndindex(*window.kernel)]

    def contenders(tap: int, rename: Callable[[str], str]) -> tuple[str, str]:
        best, *others = _taps(graph, rename(node.inputs[0]), window, offsets[: tap + 1])
        for other in others[:-1]:
            best = graph.add("Max", best, other)
        return best, others[-1]

    shares = []
    for tap in range(len(offsets) - 1, 0, -1):
        shares.append(graph.add("Mul", gradient, tape.second_share(partial(contenders, tap))))
        gradient = graph.add("Sub", gradient, shares[-1])
    return _place_shares(graph, node, window, offsets, [gradient, *reversed(shares)])


def _place_shares(
    graph: Graph, node: Node, window: Window, offsets: list[Integers], shares: list[str]
) -> str:
    """Send each offset's share of a pool's gradient to the elements that lie at that offset."""
    shape = graph.shapes[node.output]
    if window.is_tiling_time:
        columns = [graph.add("Unsqueeze", share, [len(shape)]) for share in shares]
        woven = graph.add("Concat", *columns, axis=len(shape))
        return window.unpad(
            graph, graph.add("Reshape", woven, (*shape[:-1], shape[-1] * len(shares)))
        )
    padded = (window.before + window.length + window.after).tolist()
    placed = []
    for share, offset in zip(shares, offsets, strict=True):
        grown = shape
        for axis, length in enumerate(padded):
            grown = resized(grown, axis + 2, length)
            indices = offset[axis] + window.strides[axis] * np.arange(window.steps[axis])
            share = scatter(graph, node, share, grown, axis + 2, indices)
        placed.append(share)
    return window.unpad(graph, graph.total(placed))


def _taps(graph: Graph, values: str, window: Window, offsets: list[Integers]) -> list[str]:
    """Return, for each offset into the window, the element there at every place."""
    pads = _all_axes(window.before) + _all_axes(np.maximum(window.after, 0))
    if any(pads):
        values = graph.add("Pad", values, pads, LOWEST)
    if window.is_tiling_time:
        # One transposition is several times faster than a strided slice for each offset.
        rank = 2 + len(window.kernel)
        places = [int(window.steps[-1]), int(window.kernel[-1])]
        values = pad_or_crop(graph, values, [0] * rank, _all_axes(np.minimum(window.after, 0)))
        values = graph.add("Reshape", values, [0] * (rank - 1) + places)
        values = graph.add("Transpose", values, perm=[rank, *range(rank)])
        return [graph.add("Gather", values, np.array(start[-1])) for start in offsets]
    axes = range(2, 2 + len(window.kernel))
    span = (window.steps - 1) * window.strides + 1
    return [
        graph.add("Slice", values, start, start + span, axes, window.strides) for start in offsets
    ]


def _resize(tape: Tape, node: Node, gradient: str, index: int) -> str:
    graph = tape.graph
    attributes = node.attributes
    source, target = np.array(graph.shapes[node.inputs[0]]), np.array(graph.shapes[node.output])
    factors = target // source
    modes = (
        attributes.get("coordinate_transformation_mode", "half_pixel"),
        attributes.get("nearest_mode", "round_prefer_floor"),
    )
    scales = graph.constants.get(node.optional_input(2), np.zeros(0))
    is_whole = np.all(factors * source == target) and np.all(scales % 1 == 0)
    repeats = attributes.get("mode", "nearest") == "nearest" and modes in REPEATING_MODES
    if not (repeats and is_whole and factors[:2].tolist() == [1, 1]):
        raise node.refuse("it does not repeat each time step a whole number of times")
    kernel = factors[2:].tolist()
    mean = graph.add("AveragePool", gradient, kernel_shape=kernel, strides=kernel)
    return _scale(graph, mean, graph.shapes[node.inputs[0]], int(factors.prod()))


RULES: dict[str, Rule] = {
    "AveragePool": _average_pool,
    "Conv": _conv,
    "ConvTranspose": _conv,
    "MaxPool": _max_pool,
    "Resize": _resize,
}
