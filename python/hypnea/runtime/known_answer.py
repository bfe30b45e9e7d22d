"""A bundle's known answer: a small input, and what the CPU made of it when the bundle was written.

A window can hold 200,000 samples, so the input is a short pattern that is tiled, and only a spread
of each output is kept. Two different windows are stored, which shows up an engine that mixes them.

Where `max_batch` is 1 there is nothing to mix, and one window can cost a CPU half a minute. There
all graphs read the same two windows, and a companion graph stores only the first: its forward pass
repeats the model's, so the model's answer serves it for the second.
"""

import hashlib
import io
import json
import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing

import numpy as np

from hypnea.arrays import Floats
from hypnea.errors import BackendError, ModelError
from hypnea.runtime.backend import Session, Tensors
from hypnea.runtime.bundle import GRAPH_FILES, KNOWN_ANSWER, RESTORE, Bundle
from hypnea.runtime.cpu import CpuBackend

# Takes the fraction done, and perhaps a note on what comes next.
Report = Callable[..., object]
# Is shown a graph's name, its first known window, and all that it answered.
Witness = Callable[[str, Tensors, Tensors], object]

PATTERN_SAMPLES = 1009  # A prime, so that the tiling lines up with no stride or segment.
KEPT_PER_OUTPUT, KEPT_PER_LAYER = 512, 64
# Errors are shares of the expected values' size; see `_error`.
TOLERANCES = {"fp32": 1e-3, "fp16": 3e-2}
# A ReLU that rounding tips over changes a gradient by a step, however small the rounding was.
BACKWARD_TOLERANCE = 3e-2
_BACKWARD = ("gradient.", "cam.", "attribution.")
# Values this small are what is left when float32 terms of size 1 cancel.
_NEGLIGIBLE = 1e-5
_FINGERPRINT = "fingerprint"
# Stored answers depend on these three. Each input and window reads the pattern from its own place.
_SHIFT_PER_INPUT, _SHIFT_PER_WINDOW = 97, 401
_PRIME_STEP = 2_654_435_761


def ignore(*arguments: object) -> None:
    """The report and the witness of a caller that wants none."""


def record_known_answer(
    bundle: Bundle, progress: Report = ignore, witness: Witness = ignore
) -> bytes:
    """Run and check all the bundle's graphs on the CPU, and return the known-answer file."""
    noise = np.random.default_rng(0).standard_normal(PATTERN_SAMPLES + 3)
    pattern = np.convolve(noise, np.full(4, 0.5), "valid").astype(np.float32)
    arrays: dict[str, Floats] = {"pattern": pattern}
    for done, graph in enumerate(bundle.graphs):
        progress(done / len(bundle.graphs), f"running {GRAPH_FILES[graph]}")
        # A backend for each graph, so that only one graph's weights are in memory.
        with closing(CpuBackend()) as backend:
            _record_graph(backend.load(bundle, graph), bundle, graph, arrays, witness)
    file = io.BytesIO()
    np.savez(file, **arrays, **{_FINGERPRINT: _fingerprint(bundle)})  # type: ignore[arg-type]
    return file.getvalue()


def has_own_answer(bundle: Bundle) -> bool:
    """Whether the bundle's known answer was recorded for these very graphs and shapes."""
    try:
        return np.array_equal(bundle.arrays(KNOWN_ANSWER)[_FINGERPRINT], _fingerprint(bundle))
    except (KeyError, ModelError):
        return False


def known_chunks(bundle: Bundle, graph: str) -> list[Tensors]:
    """Return the known input at the smallest and the largest batch."""
    return _chunks(bundle, graph, _read(bundle, graph))


def check_known_answer(
    session: Session, bundle: Bundle, graph: str, precision: str = "fp32"
) -> float:
    """Return the largest error of the session's outputs. Raise BackendError if it is too large."""
    return _check(session, bundle, graph, _read(bundle, graph), precision)


def _record_graph(
    session: Session, bundle: Bundle, graph: str, arrays: dict[str, Floats], witness: Witness
) -> None:
    """Add the graph's answer to `arrays`."""
    manifest, names = bundle.manifest, bundle.manifest.graph_outputs(graph)
    # With no companion to repeat it, a model has to show by itself that it is not random.
    checks_itself = manifest.max_batch > 1 or bundle.graphs == ["model"]
    shared = not checks_itself and graph != "model"

    def sample(window: int) -> Floats:
        chunk = _chunk(bundle, graph, arrays["pattern"], [window], shared=shared)
        (answer,) = session.run([chunk], names)
        if not all(np.isfinite(values).all() for values in answer.values()):
            raise ModelError(
                f"The {graph} graph of {manifest.name} gives values that are not finite: "
                "train or export the model again."
            )
        if shared and not all(
            error <= TOLERANCES["fp32"]
            for _, error in _errors(_forward(bundle, answer), arrays["model"][:1])
        ):
            raise ModelError(
                f"The {graph} graph of {manifest.name} does not answer a window as the model "
                "does: export the model in evaluation mode, and derive the graph from it again."
            )
        if window == 0:
            witness(graph, chunk, answer)
        return np.concatenate([_spread(name, answer[name], 1) for name in names], axis=1)

    arrays[graph] = np.concatenate([sample(window) for window in range(1 if shared else 2)])
    if checks_itself:
        try:
            _check(session, bundle, graph, arrays, "fp32")
        except BackendError as error:
            raise ModelError(
                f"The {graph} graph of {manifest.name} does not answer a window the same "
                f"alone and in a batch of {manifest.max_batch}: export it in evaluation mode, "
                "with a first axis that is free and that nothing mixes."
            ) from error


def _check(
    session: Session, bundle: Bundle, graph: str, arrays: Mapping[str, Floats], precision: str
) -> float:
    answers = list(
        session.run(_chunks(bundle, graph, arrays), bundle.manifest.graph_outputs(graph))
    )
    worst = 0.0
    for windows, answer in zip(_batches(bundle), answers, strict=True):
        if max(windows) < len(arrays[graph]):
            errors = list(_errors(answer, arrays[graph][windows]))
        else:
            errors = list(_errors(_forward(bundle, answer), arrays["model"][windows]))
            errors += [(name, math.inf) for name in answer if not np.isfinite(answer[name]).all()]
        for name, error in errors:
            allowed = BACKWARD_TOLERANCE if name.startswith(_BACKWARD) else TOLERANCES[precision]
            if not error <= allowed:
                remedy = 'precision="fp32"' if precision == "fp16" else "another backend"
                raise BackendError(
                    f"The {graph} graph of {bundle.manifest.name} does not reproduce its known "
                    f"answer ({name!r} is off by {error:.2g} of its size, and {allowed:g} is "
                    f"allowed): use {remedy}.",
                    code="backend_failed",
                )
            worst = max(worst, error)
    return worst


def _forward(bundle: Bundle, answer: Tensors) -> Tensors:
    return {name: answer[name] for name in bundle.manifest.outputs}


def _fingerprint(bundle: Bundle) -> np.ndarray:
    manifest = bundle.manifest
    graphs = [
        (
            bundle.digest(GRAPH_FILES[graph]),
            manifest.graph_inputs(graph),
            manifest.graph_outputs(graph),
        )
        for graph in bundle.graphs
    ]
    text = json.dumps([graphs, dict(manifest.outputs), manifest.max_batch])
    return np.frombuffer(hashlib.sha256(text.encode()).digest(), dtype=np.uint8)


def _errors(answer: Tensors, stored: Floats) -> Iterator[tuple[str, float]]:
    first = 0
    for name, values in answer.items():
        if not values.size or len(values) % len(stored) or not np.isfinite(values).all():
            yield name, math.inf
            return
        kept = _spread(name, values, len(stored))
        expected = stored[:, first : first + kept.shape[1]]
        first += kept.shape[1]
        yield name, _error(name, kept, expected) if kept.shape == expected.shape else math.inf


def _error(name: str, values: Floats, expected: Floats) -> float:
    """The largest difference over the largest value; root mean squares for a backward pass."""
    difference = values.astype(float) - expected
    if name.startswith(_BACKWARD):
        size = np.sqrt(np.mean(np.square(expected, dtype=float)))
        return float(np.sqrt(np.mean(difference**2)) / (size + _NEGLIGIBLE))
    return float(np.abs(difference).max() / (np.abs(expected).max() + _NEGLIGIBLE))


def _batches(bundle: Bundle) -> list[list[int]]:
    return [[1], [index % 2 for index in range(bundle.manifest.max_batch)]]


def _chunks(bundle: Bundle, graph: str, arrays: Mapping[str, Floats]) -> list[Tensors]:
    shared = len(arrays[graph]) == 1
    return [
        _chunk(bundle, graph, arrays["pattern"], one, shared=shared) for one in _batches(bundle)
    ]


def _chunk(
    bundle: Bundle, graph: str, pattern: Floats, windows: list[int], *, shared: bool
) -> Tensors:
    """An input's place sets its values. `shared` keeps the model's inputs in their places."""
    inputs = sorted(bundle.manifest.graph_inputs(graph).items())
    if shared:
        inputs.sort(key=lambda item: item[0] not in bundle.manifest.inputs)
    tensors = {}
    for number, (name, shape) in enumerate(inputs):
        shifts = [_SHIFT_PER_INPUT * number + _SHIFT_PER_WINDOW * window for window in windows]
        tensors[name] = np.stack([np.resize(np.roll(pattern, shift), shape) for shift in shifts])
    if "seed" in tensors:  # A seed of mixed signs would leave the maps to cancellation.
        tensors["seed"] = np.abs(tensors["seed"])
    return tensors


def _spread(name: str, values: Floats, windows: int) -> Floats:
    """Return [windows, kept]. A prime step visits every channel and phase."""
    flat = values.reshape(windows, -1)
    per_layer = name.startswith(("activation.", "gradient.", "cam."))
    count = min(flat.shape[1], KEPT_PER_LAYER if per_layer else KEPT_PER_OUTPUT)
    return flat[:, np.arange(count, dtype=np.int64) * _PRIME_STEP % flat.shape[1]]


def _read(bundle: Bundle, graph: str) -> dict[str, Floats]:
    arrays = bundle.arrays(KNOWN_ANSWER)
    pattern, model, stored = (arrays.get(name, np.empty(0)) for name in ("pattern", "model", graph))
    if not (
        pattern.dtype == model.dtype == stored.dtype == np.float32
        and stored.ndim == model.ndim == len(model) == 2
        and min(bundle.manifest.max_batch, 2) <= len(stored) <= 2
    ):
        raise ModelError(
            f"{bundle.folder / KNOWN_ANSWER} has no answer for the {graph} graph: {RESTORE}.",
            code="model_damaged",
        )
    return arrays
