"""From an ONNX graph to a calibrated bundle. Nothing here needs PyTorch."""

import io
import shutil
import tempfile
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from onnx import ModelProto, ValueInfoProto

from hypnea import dsp
from hypnea.arrays import Floats
from hypnea.bundling.card import write_card
from hypnea.bundling.held_out_nights import calibrate
from hypnea.bundling.recipe import Recipe
from hypnea.cleaning import clean
from hypnea.cohorts.scored import NightEntry
from hypnea.explain.deepshap import REFERENCES_FILE
from hypnea.graphs import check_tensorrt, derive_deeplift, derive_gradients
from hypnea.model_names import AIRFLOW_AHI, ECG_AHI, EVENTS, STAGING
from hypnea.recording import ROLES
from hypnea.runtime import Bundle, Layer, Manifest, open_bundles, write_bundle
from hypnea.runtime.bundle import KNOWN_ANSWER
from hypnea.runtime.known_answer import Report, Witness, ignore
from hypnea.runtime.writing import run_graphs
from hypnea.simulation import simulate
from hypnea.tasks import TASKS
from hypnea.tasks.task import track_rate

EXPLAINED_OUTPUTS = ("counts", "stages", "windows")
REFERENCE_AGES_YEARS = (4, 10, 40)
# Deflating weights saves a fourteenth, and takes a second for every 20 MB.
COMPRESS_UP_TO_BYTES = 20_000_000


@dataclass(frozen=True, eq=False)
class Draft:
    """A bundle that is not yet calibrated or written."""

    manifest: Manifest
    files: dict[str, bytes]


def draft_bundle(
    recipe: Recipe,
    model: ModelProto,
    layer_tensors: Mapping[str, str],
    layer_channels: Mapping[str, Sequence[Sequence[str]]],
    *,
    evidence: str,
    training: Mapping[str, Any],
) -> Draft:
    """Derive the companion graphs, and check that TensorRT could build them all."""
    outputs = _shapes(model.graph.output)
    explained = next(name for name in EXPLAINED_OUTPUTS if name in outputs)
    gradients = derive_gradients(
        model,
        explained,
        layer_tensors,
        by_class=explained == "stages",
        winners_only=bool(recipe.settings.get("explains_winners")),
    )
    graphs = {"model": model, "gradients": gradients}
    files = {"recipe.toml": recipe.text.encode()}
    if recipe.model == ECG_AHI:
        graphs["deeplift"] = derive_deeplift(model, explained)
        files[REFERENCES_FILE] = pack_arrays(_make_references(recipe))
    for name, graph in graphs.items():
        check_tensorrt(graph)
        files[f"{name}.onnx"] = graph.SerializeToString()
    settings = dict(recipe.settings)
    manifest = Manifest(
        name=recipe.model,
        recipe=recipe.name,
        evidence=evidence,
        max_batch=settings.pop("max_batch"),
        settings=settings,
        inputs=_shapes(model.graph.input),
        outputs=outputs,
        explained_output=explained,
        layers=tuple(Layer(name, tuple(map(tuple, rows))) for name, rows in layer_channels.items()),
        training=dict(training),
    )
    return Draft(manifest, files)


def run_draft(draft: Draft, progress: Report = ignore, witness: Witness = ignore) -> None:
    """Check the graphs, and keep their known answer in the draft, so that they run only once."""
    draft.files[KNOWN_ANSWER] = run_graphs(draft.manifest, draft.files, progress, witness)


def finish_bundle(
    draft: Draft,
    output: Path,
    held_out: Sequence[NightEntry],
    progress: Callable[[float], object] = ignore,
) -> Bundle:
    """Calibrate on `held_out`, if it has any nights, and write the bundle into `output`."""
    manifest = draft.manifest
    if KNOWN_ANSWER not in draft.files:
        # With nights to come, the fraction done is theirs.
        run_draft(draft, lambda done, note: progress(0.0 if held_out else done))
    if held_out:
        with tempfile.TemporaryDirectory() as scratch:
            raw = write_bundle(Path(scratch) / manifest.name, manifest, draft.files)
            if manifest.name != STAGING:  # It gives the sleep time that counts are divided by.
                shutil.copytree(find_bundle(STAGING, output).folder, Path(scratch) / STAGING)
            calibration, figures, used = calibrate(raw, held_out, progress)
        training = {**manifest.training, "calibration_nights": count_by_source(used)}
        manifest = replace(manifest, calibration=calibration, figures=figures, training=training)
    files = draft.files | {"card.md": write_card(manifest).encode()}
    return write_bundle(output / manifest.name, manifest, files)


def find_bundle(name: str, models: Path) -> Bundle:
    """The bundle that an Analyzer on `models` would use."""
    return Bundle.open(models / name) if (models / name).is_dir() else open_bundles()[name]


def example_window(
    recipe: Recipe, seed: int = 0, age_years: float = 6, ahi: float = 20
) -> dict[str, Floats]:
    """One window of each of the model's inputs, [1, features, samples], from a simulated night."""
    window_s = recipe.settings["window_s"]
    lead_in_s = 600
    simulated = simulate(
        seed,
        age_years=age_years,
        ahi=ahi,
        hours=(window_s + 2 * lead_in_s) / 3600,
        roles=ROLES if recipe.model in (AIRFLOW_AHI, EVENTS, ECG_AHI) else ("spo2", "pulse"),
        traits={"faults_per_h": 0, "wake_share": 0.01, "stray_dips_per_h": 0},
    )
    night = clean(simulated.recording, age_years)
    window = {}
    for name, track in TASKS[recipe.model].prepare(night, recipe.settings).items():
        rate = track_rate(track, night.duration_s)
        length = round(window_s * rate)
        window[name] = dsp.segment(track, length, length, start=round(lead_in_s * rate), count=1)
    return window


def count_by_source(entries: Iterable[NightEntry]) -> dict[str, int]:
    sources = {entry.name: entry.source for entry in entries}  # Each night counts once.
    return dict(Counter(sources.values()))


def pack_arrays(arrays: Mapping[str, np.ndarray]) -> bytes:
    buffer = io.BytesIO()
    is_small = sum(values.nbytes for values in arrays.values()) <= COMPRESS_UP_TO_BYTES
    save = np.savez_compressed if is_small else np.savez
    save(buffer, **arrays)  # type: ignore[arg-type]
    return buffer.getvalue()


def _make_references(recipe: Recipe) -> dict[str, Floats]:
    """Simulated sleep with no events, so that a bundle never holds a patient's signals."""
    windows = [
        example_window(recipe, seed=age, age_years=age, ahi=0) for age in REFERENCE_AGES_YEARS
    ]
    return {
        name: np.concatenate([window[name] for window in windows]).astype(np.float16)
        for name in windows[0]
        if name != "adult"
    }


def _shapes(tensors: Iterable[ValueInfoProto]) -> dict[str, tuple[int, ...]]:
    return {t.name: tuple(d.dim_value for d in t.type.tensor_type.shape.dim[1:]) for t in tensors}
