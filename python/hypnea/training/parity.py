"""Check exported graphs against the PyTorch network that they came from."""

import copy
import itertools
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress

import numpy as np
import torch

from hypnea.arrays import Floats, Mask
from hypnea.bundling.drafts import Draft, run_draft
from hypnea.errors import ModelError
from hypnea.runtime.cpu import create_session
from hypnea.runtime.known_answer import Report, ignore
from hypnea.training.networks.blocks import Network, Tensors

TOLERANCE = 1e-3
# Rounding can tip a ReLU that is on its edge. Noise moves the input off that edge, while a wrong
# graph stays wrong.
NOISE_LEVELS = (0.0, 0.01, 0.02, 0.04, 0.08)
# Graph, then tensor.
Answers = dict[str, dict[str, Floats]]


def check_against_torch(
    draft: Draft, network: Network, inputs: Mapping[str, Floats], progress: Report = ignore
) -> None:
    """Raise ModelError unless the outputs and the explained layers' gradients agree.

    A window of hours nearly always has a ReLU on its edge in one of its segments, where the
    gradient jumps. So each segment's gradient must agree in one of the tries, and not all in the
    same one. The outputs do not jump, and must agree every time.
    """
    differs: dict[str, Mask] = {}
    for answers, expected in _run_both(draft, network, inputs, progress):
        for graph, tensors in answers.items():
            for name, actual in tensors.items():
                where = f"{name!r} of {graph}.onnx"
                now = _compare(actual, expected[name])
                if not name.startswith("gradient.") and now.any():
                    raise _refuse(draft, where)
                differs[where] = differs.get(where, now) & now
        wrong = [where for where, segments in differs.items() if segments.any()]
        if not wrong:
            return
    raise _refuse(draft, wrong[0])


def _refuse(draft: Draft, where: str) -> ModelError:
    return ModelError(
        f"The export of {draft.manifest.name} differs from PyTorch in {where}: "
        "use the PyTorch and onnx versions that the `train` extra installs."
    )


def _run_both(
    draft: Draft, network: Network, inputs: Mapping[str, Floats], progress: Report
) -> Iterator[tuple[Answers, dict[str, Floats]]]:
    """Yield the graphs' answers and PyTorch's, for one window after another."""
    if draft.manifest.max_batch == 1:
        yield from _run_known_window(draft, network, progress)
    rng = np.random.default_rng(0)
    for level in NOISE_LEVELS:
        noisy = {
            name: values + level * rng.standard_normal(values.shape, dtype=np.float32)
            for name, values in inputs.items()
        }
        noisy["seed"] = np.ones((1, *draft.manifest.graph_inputs("gradients")["seed"]), np.float32)
        progress(0.0, "comparing with PyTorch")
        answers = {graph: _run_graph(draft, graph, noisy) for graph in ("model", "gradients")}
        yield answers, _run_torch(draft, network, noisy)


def _run_known_window(
    draft: Draft, network: Network, progress: Report
) -> Iterator[tuple[Answers, dict[str, Floats]]]:
    """A window of hours is dear, so first try the one that the graphs have to run anyway."""
    answers: Answers = {}
    inputs: dict[str, Floats] = {}

    def witness(graph: str, chunk: Mapping[str, Floats], answer: Mapping[str, Floats]) -> None:
        if graph in ("model", "gradients"):
            inputs.update(chunk)
            answers[graph] = _condense({name: answer[name] for name in _compared(draft, graph)})

    run_draft(draft, lambda done, note: progress(0.8 * done, note), witness)
    progress(0.8, "comparing with PyTorch")
    expected = _run_torch(draft, network, inputs)
    # That window is noise, which may shut every ReLU of a layer. Zeros that agree prove nothing.
    if all(values.any() for values in expected.values()):
        yield answers, expected


def _compared(draft: Draft, graph: str) -> list[str]:
    names = draft.manifest.graph_outputs(graph)
    return [name for name in names if not name.startswith(("activation.", "cam."))]


def _run_graph(draft: Draft, graph: str, inputs: Mapping[str, Floats]) -> dict[str, Floats]:
    session = create_session(draft.files[f"{graph}.onnx"], None, "CPUExecutionProvider")
    names = _compared(draft, graph)
    taken = draft.manifest.graph_inputs(graph)
    values = session.run(names, {name: inputs[name] for name in taken})
    return _condense(dict(zip(names, values, strict=True)))


def _run_torch(draft: Draft, network: Network, inputs: Mapping[str, Floats]) -> dict[str, Floats]:
    """Autograd saves every activation, though only those past the explained layers are read.

    A pass on shapes alone shows which those are. That halves a full-sized network's memory.
    """
    read: set[int] = set()

    def run(module: Network, device: str, keeps: Callable[[int], bool]) -> Tensors:
        places = itertools.count()

        def save(tensor: torch.Tensor) -> tuple[int, torch.Tensor | None]:
            place = next(places)
            return place, (tensor.detach() if keeps(place) else None)

        def load(saved: tuple[int, torch.Tensor | None]) -> torch.Tensor:
            place, tensor = saved
            read.add(place)
            if tensor is None:
                raise RuntimeError("an activation was not saved")
            return tensor

        with torch.autograd.graph.saved_tensors_hooks(save, load):
            return _differentiate(draft, module, inputs, device)

    tensors = None
    if draft.manifest.max_batch == 1:
        with suppress(RuntimeError):  # Some layers take another path when they have no values.
            run(copy.deepcopy(network).to("meta"), "meta", lambda place: True)
            tensors = run(network, "cpu", read.__contains__)
    tensors = tensors or _differentiate(draft, network, inputs, "cpu")
    return _condense({name: values.detach().numpy() for name, values in tensors.items()})


def _differentiate(
    draft: Draft, network: Network, inputs: Mapping[str, Floats], device: str
) -> Tensors:
    manifest = draft.manifest
    given = {name: torch.tensor(values).to(device) for name, values in inputs.items()}
    seed = given.pop("seed")
    outputs = network.eval()(given)
    explained = outputs[manifest.explained_output]
    if manifest.settings.get("explains_winners"):
        seed *= explained == explained.amax(dim=1, keepdim=True)
    layers = {f"gradient.{one.name}": outputs[f"layer.{one.name}"] for one in manifest.layers}
    gradients = torch.autograd.grad(explained, list(layers.values()), seed)
    tensors = {name: outputs[name] for name in manifest.outputs}
    return tensors | dict(zip(layers, gradients, strict=True))


def _condense(tensors: Mapping[str, Floats]) -> dict[str, Floats]:
    """Rounding settles a pool's near ties either way, which moves a gradient in time.

    Grad-CAM reads only its mean over time.
    """
    return {
        name: values.mean(axis=-1) if name.startswith("gradient.") else values
        for name, values in tensors.items()
    }


def _compare(actual: Floats, wanted: Floats) -> Mask:
    """Return True for each segment of a window in which the two differ."""
    errors = np.abs(actual - wanted).reshape(len(wanted), -1).max(axis=1)
    return ~(errors <= TOLERANCE * np.abs(wanted).max() + 1e-9)
