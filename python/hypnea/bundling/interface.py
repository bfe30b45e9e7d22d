"""What a task gives to and needs from a graph, and the fitting of another maker's graph to that."""

from collections.abc import Mapping, Sequence

import onnx

from hypnea.arrays import Floats
from hypnea.bundling.recipe import Recipe
from hypnea.errors import ModelError
from hypnea.graphs.graph import FLOAT, VARIES, Graph, Shape, ancestors
from hypnea.graphs.shapes import simplify
from hypnea.model_names import AIRFLOW_AHI, COUNTING_MODELS, ECG_AHI, EVENTS, SPO2_AHI, STAGING
from hypnea.recording import BREATHING_ROLES
from hypnea.result_parts import EPOCH_S, STAGE_NAMES
from hypnea.tasks.events import SECOND_CLASSES, WINDOW_CLASSES

# Each model's outputs and their rows. The first is required, and is the one explained.
OUTPUTS = {
    **{name: {"counts": 1, "event": 1} for name in COUNTING_MODELS},
    STAGING: {"stages": len(STAGE_NAMES)},
    EVENTS: {"windows": len(WINDOW_CLASSES), "seconds": len(SECOND_CLASSES)},
}
# For each model, the channels that it draws heatmaps on, and the inputs behind each.
CHANNELS: dict[str, dict[str, tuple[str, ...]]] = {
    SPO2_AHI: {"spo2": ("spo2", "pulse")},
    AIRFLOW_AHI: {"airflow": ("airflow",), "spo2": ("spo2",)},
    ECG_AHI: {"ecg": ("ecg", "beat_rate"), "spo2": ("spo2",)},
    STAGING: {"pulse": ("pulse",), "spo2": ("spo2",)},
    EVENTS: {"airflow": (*BREATHING_ROLES, "pulse"), "spo2": ("spo2",)},
}
RECTIFIERS = ("Relu", "LeakyRelu", "PRelu", "Elu")
BEFORE_RECTIFIER = ("Add", "BatchNormalization", "InstanceNormalization", "Identity", "Mul")


def list_inputs(model: onnx.ModelProto) -> dict[str, Shape]:
    """Return each input's declared shape, with 0 for an axis of no fixed length."""
    weights = {tensor.name for tensor in model.graph.initializer}
    return {
        item.name: tuple(max(axis.dim_value, 0) for axis in item.type.tensor_type.shape.dim)
        for item in model.graph.input
        if item.name not in weights
    }


def format_shape(shape: Shape) -> str:
    lengths = [str(length) if length > 0 else "?" for length in shape]
    if lengths[:1] == ["?"]:
        lengths[0] = "batch"
    return f"[{', '.join(lengths)}]"


def find_misfit(model: onnx.ModelProto, window: Mapping[str, Floats]) -> str | None:
    """Say why the model cannot read this window, or return None if it can."""
    inputs = list_inputs(model)
    types = {item.name: item.type.tensor_type.elem_type for item in model.graph.input}
    for name, shape in inputs.items():
        if name not in window:
            return f"input {name!r} has an unknown name"
        if types[name] != FLOAT:
            return f"input {name!r} is not float32"
        _, features, samples = window[name].shape
        has_features = len(shape) == 2 or (len(shape) == 3 and shape[1] <= features)
        if not has_features or shape[-1] not in (0, samples):
            return f"input {name!r} is {format_shape(shape)}"
    return None if inputs else "graph has no input"


def adapt_inputs(graph: Graph, window: Mapping[str, Floats]) -> None:
    """Take all of the task's inputs, and pass on the features that the graph reads."""
    nodes, graph.nodes = graph.nodes, []
    narrowed = {}
    for name, shape in graph.inputs.items():
        if len(shape) == 2:
            narrowed[name] = graph.add("Squeeze", graph.slice(name, 1, 0, 1), [1])
        elif shape[1] < window[name].shape[1]:
            narrowed[name] = graph.slice(name, 1, 0, shape[1])
    graph.nodes += [node.renamed(lambda name: narrowed.get(name, name)) for node in nodes]
    graph.inputs = {name: (VARIES, *values.shape[1:]) for name, values in window.items()}


def adapt_outputs(graph: Graph, recipe: Recipe) -> None:
    """Keep the task's outputs, each as [batch, rows, steps]."""
    wanted = OUTPUTS[recipe.model]
    required = next(iter(wanted))
    if required not in graph.outputs:
        raise ModelError(
            f"The model's outputs are {', '.join(graph.outputs)}: {recipe.model} needs one named "
            f"{required!r}, as docs/reference/own-models.md describes."
        )
    graph.outputs = [name for name in wanted if name in graph.outputs]
    simplify(graph)
    for name in graph.outputs:
        shape = graph.shapes[name]
        rows = wanted[name]
        is_one_number = rows == 1 and shape == (VARIES,)
        if is_one_number or shape == (VARIES, rows):
            _add_time_axis(graph, name, rows)
            shape = (VARIES, rows, 1)
        if len(shape) != 3 or shape[:2] != (VARIES, rows) or shape[2] < 1:
            raise ModelError(
                f"Output {name!r} is {format_shape(shape)}: make it [batch, {rows}, steps]."
            )
        _check_steps(name, shape[2], recipe)


def _check_steps(output: str, steps: int, recipe: Recipe) -> None:
    margin_s = recipe.settings["margin_s"]
    step_s = recipe.settings["window_s"] / steps
    # A window class covers the two steps around its own, so it may reach into the margins.
    if output == "windows" and steps == 1 and 4 * margin_s == step_s:
        return
    spans_s = [margin_s, EPOCH_S] if output == "stages" else [margin_s]
    for span_s in spans_s:
        if abs(span_s / step_s - round(span_s / step_s)) > 1e-6:
            raise ModelError(
                f"Output {output!r} has steps of {step_s:g} s, which do not divide the "
                f"{span_s:g} s of a margin or an epoch: change the steps or the recipe."
            )


def _add_time_axis(graph: Graph, output: str, rows: int) -> None:
    flat = f"hypnea/flat_{output}"
    graph.nodes = [node.renamed(lambda n: flat if n == output else n) for node in graph.nodes]
    graph.add("Reshape", flat, [VARIES, rows, 1], name=output)


def choose_layers(graph: Graph, model: str, given: Mapping[str, str]) -> dict[str, str]:
    """Return the tensors to explain, by name: those given, or else the paper's choice."""
    originals = {node.output: node.inputs[0] for node in graph.nodes if node.op == "Identity"}
    found = _find_conv_activations(graph)
    for tensor in given.values():
        if len(graph.shapes.get(tensor, ())) not in (3, 4):
            raise ModelError(
                f"The model has no activation {tensor!r} of three or four axes: "
                f"give --layer a tensor such as {', '.join(found[-3:]) or 'a Conv output'}."
            )
    shares_a_tensor = len(set(given.values())) < len(given)
    if model == EVENTS and (given.keys() != WINDOW_CLASSES.keys() or shares_a_tensor):
        raise ModelError(
            f"events explains each of {', '.join(WINDOW_CLASSES)} at a layer of its own: "
            "give --layer CLASS=TENSOR for all three."
        )
    if given:
        return {name: originals.get(tensor, tensor) for name, tensor in given.items()}
    if not found:
        raise ModelError("The model has no convolution with a ReLU to explain: give --layer.")
    if model == STAGING:
        return {"bottleneck": min(reversed(found), key=lambda tensor: graph.shapes[tensor][-1])}
    return {f"conv{index}": tensor for index, tensor in enumerate(found)}


def _find_conv_activations(graph: Graph) -> list[str]:
    responses: set[str] = set()
    found = []
    for node in ancestors(graph.nodes, graph.outputs[:1]):
        follows = bool(responses.intersection(node.inputs))
        if node.op == "Conv" or (follows and node.op in BEFORE_RECTIFIER):
            responses.add(node.output)
        elif follows and node.op in RECTIFIERS and graph.shapes[node.output][-1] > 1:
            found.append(node.output)
    return found


def describe_rows(
    graph: Graph, model: str, layer: str, tensor: str, rows: Sequence[str]
) -> list[list[str]]:
    """Return the channels that each row of a layer stands for."""
    if unknown := set(rows) - CHANNELS[model].keys():
        raise ModelError(
            f"{model} draws no heatmap on {unknown.pop()!r}: "
            f"give --rows from {', '.join(CHANNELS[model])}."
        )
    shape = graph.shapes[tensor]
    count = shape[2] if len(shape) == 4 else 1
    if count > 1 and count == len(rows):
        return [[channel] for channel in rows]
    read = {name for node in ancestors(graph.nodes, [tensor]) for name in node.inputs}
    channels = [channel for channel, inputs in CHANNELS[model].items() if read.intersection(inputs)]
    # Events are placed by these maps, on nights that may have no SpO2.
    needs_airflow = model == EVENTS and layer != "desaturation"
    if not channels or (needs_airflow and "airflow" not in channels):
        raise ModelError(
            f"Layer {tensor!r} does not read the signal that it would explain: choose another."
        )
    return [channels] * count
