"""Make a bundle from an ONNX model that was trained elsewhere."""

import tempfile
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np
import onnx

from hypnea.arrays import Floats
from hypnea.bundling.drafts import Draft, draft_bundle, example_window, finish_bundle, run_draft
from hypnea.bundling.interface import (
    adapt_inputs,
    adapt_outputs,
    choose_layers,
    describe_rows,
    find_misfit,
    format_shape,
    list_inputs,
)
from hypnea.bundling.recipe import BUILT_IN, Recipe, load_recipe, parse_recipe
from hypnea.cleaning import clean
from hypnea.cohorts.scored import NightEntry
from hypnea.errors import ModelError
from hypnea.graphs import check_tensorrt
from hypnea.graphs.foreign import convert, first_line, read_onnx
from hypnea.graphs.graph import LAYER_PREFIX, Graph
from hypnea.graphs.shapes import open_session, simplify, write_model
from hypnea.model_names import AIRFLOW_AHI, ECG_AHI, EVENTS, SPO2_AHI, STAGING
from hypnea.recording import ROLES
from hypnea.runtime import Bundle, open_backend, write_bundle
from hypnea.runtime.windows import Model
from hypnea.simulation import simulate
from hypnea.tasks import TASKS
from hypnea.tasks.task import Request

UNKNOWN_ORIGIN = "Trained outside hypnea, on data that its maker did not describe."
UNCALIBRATED = "Its confidence has not been calibrated."
TOLERANCE = 1e-3
# The shipped recipes' settings in release 0.1.0. A model that was built for them still imports.
FIRST_SETTINGS = {
    SPO2_AHI: {"window_s": 7200, "margin_s": 120, "max_batch": 2},
    STAGING: {"window_s": 14400, "margin_s": 1800, "max_batch": 4, "step_s": 5},
    AIRFLOW_AHI: {"window_s": 1800, "margin_s": 60, "max_batch": 4, "rate_hz": 4},
    EVENTS: {"window_s": 1300, "margin_s": 65, "max_batch": 4, "rate_hz": 4, "spo2_hz": 1},
    ECG_AHI: {"window_s": 2400, "margin_s": 200, "max_batch": 2},
}


def import_model(
    name: str,
    path: Path,
    output: Path,
    *,
    recipe: str | None = None,
    layers: Mapping[str, str] | None = None,
    rows: Sequence[str] = (),
    evidence: str = UNKNOWN_ORIGIN,
    index: str = "total",
    held_out: Sequence[NightEntry] = (),
    progress: Callable[[float], object] = lambda fraction: None,
) -> Bundle:
    """Convert, differentiate, try out and calibrate the model, and write it into `output`.

    layers: the tensors to explain, by name; by default those marked in the file, or found in it.
    rows: the signal that each row stands for, in layers with that many rows.
    index: "obstructive" for a model whose count leaves central apneas out.
    """
    progress(0.0)
    original = read_onnx(path)
    chosen, window = _fit_recipe(name, original, recipe)
    batch = _fix_lengths(original, window)
    graph = convert(original, batch)
    marked = _find_marked_layers(graph)  # Before `adapt_outputs` drops them.
    adapt_inputs(graph, window)
    adapt_outputs(graph, chosen)
    model = write_model(simplify(graph))

    check_tensorrt(model)
    windows = [window]
    if chosen.settings["max_batch"] > 1:
        windows.append(example_window(chosen, seed=1, ahi=3))
    _check_conversion(original, model, windows, batch)

    tensors = choose_layers(graph, name, layers or marked)
    channels = {
        key: describe_rows(graph, name, key, tensor, rows) for key, tensor in tensors.items()
    }
    training = {} if index == "total" else {"index": index}
    draft = draft_bundle(chosen, model, tensors, channels, evidence=evidence, training=training)
    run_draft(draft)
    _try_out(draft)
    return _calibrate_and_write(draft, output, held_out, progress)


def _find_marked_layers(graph: Graph) -> dict[str, str]:
    marked = [tensor for tensor in graph.outputs if tensor.startswith(LAYER_PREFIX)]
    return {tensor.removeprefix(LAYER_PREFIX): tensor for tensor in marked}


def _calibrate_and_write(
    draft: Draft, output: Path, held_out: Sequence[NightEntry], progress: Callable[[float], object]
) -> Bundle:
    """If the nights give no calibration, the bundle's evidence says so."""
    if held_out:
        bundle = finish_bundle(draft, output, held_out, progress)
        if bundle.manifest.calibration:
            return bundle
    manifest = replace(draft.manifest, evidence=f"{draft.manifest.evidence} {UNCALIBRATED}")
    return finish_bundle(Draft(manifest, draft.files), output, held_out=())


def _fit_recipe(
    name: str, model: onnx.ModelProto, recipe: str | None
) -> tuple[Recipe, dict[str, Floats]]:
    """Return the recipe whose windows the model reads, and one such window."""
    if recipe is None and not all(shape and shape[-1] for shape in list_inputs(model).values()):
        raise ModelError(
            "The model's inputs have no fixed length to tell its window by: give --recipe."
        )
    misfits = {}
    for loaded in _list_recipes(name, recipe):
        window = example_window(loaded)
        misfit = find_misfit(model, window)
        if misfit is None:
            return loaded, window
        shapes = ", ".join(f"{key} {format_shape((0, *x.shape[1:]))}" for key, x in window.items())
        misfits[loaded.name] = f"{shapes} (recipe {loaded.name})"
    taken = " or ".join(misfits.values())
    raise ModelError(f"The model's {misfit}: {name} takes some or all of {taken}.")


def _list_recipes(name: str, recipe: str | None) -> list[Recipe]:
    """The first release's inputs come first, lest a model made for them be fed newer features."""
    built_in = sorted(path.name.split(".")[1] for path in BUILT_IN.glob(f"{name}.*.toml"))
    names = [recipe] if recipe else dict.fromkeys(["shipped", "published", *built_in])
    recipes = [load_recipe(name, one) for one in names]
    if recipe in (None, "shipped") and recipes[0].settings != FIRST_SETTINGS[name]:
        settings = "".join(f"{key} = {value}\n" for key, value in FIRST_SETTINGS[name].items())
        text = f"[settings]\n{settings}\n[network]\n\n[fit]\nbatch = 1\nlearning_rate = 1e-3\n"
        recipes.insert(0, parse_recipe(name, "shipped", text))
    return recipes


def _fix_lengths(model: onnx.ModelProto, window: Mapping[str, Floats]) -> int | None:
    """Give the inputs' open axes their lengths, and return the batch size if that is fixed."""
    inputs = list_inputs(model)
    for item in model.graph.input:
        if item.name in inputs:
            axes = item.type.tensor_type.shape.dim[1:]
            for axis, length in zip(axes[::-1], window[item.name].shape[::-1], strict=False):
                axis.dim_value = axis.dim_value or length
    return max(shape[0] for shape in inputs.values()) or None


def _check_conversion(
    original: onnx.ModelProto,
    model: onnx.ModelProto,
    windows: Sequence[Mapping[str, Floats]],
    batch: int | None,
) -> None:
    """The converted model, on a batch, must say what the original says of each window alone."""
    names = [item.name for item in model.graph.output]
    inputs = list_inputs(original)

    def alone(window: Mapping[str, Floats]) -> dict[str, Floats]:
        """The window as the original takes it, repeated to fill any fixed batch."""
        given = {}
        for name, shape in inputs.items():
            features = shape[1] if len(shape) == 3 else 1
            values = window[name][:, :features].reshape(1, *shape[1:])
            given[name] = values.repeat(batch or 1, axis=0)
        return given

    together = {name: np.concatenate([window[name] for window in windows]) for name in windows[0]}
    try:
        session = open_session(original)
        expected = zip(*(session.run(names, alone(window)) for window in windows), strict=True)
        actual = open_session(model).run(names, together)
    except Exception as error:  # ONNX Runtime's errors share no base class
        raise ModelError(
            f"The model fails on a simulated night ({first_line(error)}): check its inputs."
        ) from error
    for name, values, parts in zip(names, actual, expected, strict=True):
        wanted = np.array([part[0] for part in parts]).reshape(values.shape)
        if not np.isfinite(wanted).all():
            raise ModelError(
                f"Output {name!r} is not finite on a simulated night: check the model's weights."
            )
        if not np.abs(values - wanted).max() <= TOLERANCE * np.abs(wanted).max() + 1e-6:
            raise ModelError(
                f"Output {name!r} changes when windows are run together: export the model in "
                "evaluation mode, with opset 17 and a dynamic batch axis."
            )


def _try_out(draft: Draft) -> None:
    """Score and explain a night, so that a bundle that cannot do so is never written."""
    name = draft.manifest.name
    night = clean(simulate(0, age_years=6, hours=1, roles=ROLES).recording, 6)
    with tempfile.TemporaryDirectory() as scratch, closing(open_backend("cpu")) as backend:
        bundle = write_bundle(Path(scratch) / name, draft.manifest, draft.files)
        TASKS[name].score(Model(bundle, backend), night, Request(explain=True))
