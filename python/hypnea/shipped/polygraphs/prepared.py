"""Training nights prepared once for both networks, and windows drawn from them."""

import hashlib
import itertools
import json
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from hypnea import __version__
from hypnea.cleaning import artefact_mask, clean
from hypnea.cohorts.labels import LABELS, label_night
from hypnea.files import atomic_path
from hypnea.model_names import BREATHING_MODELS, EVENTS
from hypnea.shipped.draws import pick
from hypnea.shipped.polygraphs.nights import SyntheticEntry, SyntheticNight
from hypnea.simulation.noise import Rng
from hypnea.tasks import TASKS
from hypnea.tasks.familiarity import describe_night
from hypnea.training.material import Arrays, Examples

SETTINGS = {"envelopes": True, "rate_hz": 1}
NIGHT_S = 2400
TAUGHT = ("event", "density", "kind", "desaturation", "artefact")
# A join may cut an event from its dip or its baseline, so the seconds near it teach nothing.
BEFORE_JOIN_S, AFTER_JOIN_S = 25, 10


@dataclass(frozen=True, eq=False)
class PreparedSet:
    """One model's float16 [nights, features, seconds], by input and under "labels"."""

    tracks: Arrays
    descriptions: list[dict[str, float]]

    @classmethod
    def open(
        cls, made: Sequence[SyntheticEntry], model: str, cache: Path, key: str
    ) -> "PreparedSet":
        """Make the nights unless `cache` has them. `key` stands for the real data in them."""
        identity = f"{__version__} {made[0].name} {len(made)} {key}"
        path = cache / f"{hashlib.sha256(identity.encode()).hexdigest()[:20]}.npz"
        if not path.is_file():
            _write_prepared(path, made)
        prefix = f"{model}."
        with np.load(path) as stored:
            tracks = {
                name.removeprefix(prefix): stored[name]
                for name in stored
                if name.startswith(prefix)
            }
            return cls(tracks, json.loads(str(stored["descriptions"])))


def _write_prepared(path: Path, entries: Sequence[SyntheticEntry]) -> None:
    prepared = (prepare_synthetic(entry.make()) for entry in entries)
    nights, descriptions = zip(*filter(None, prepared), strict=True)
    arrays: dict[str, Any] = {"descriptions": json.dumps(descriptions)}
    arrays |= {name: np.stack([night[name] for night in nights]) for name in nights[0]}
    with atomic_path(path) as partial, partial.open("wb") as file:
        np.savez(file, **arrays)


def prepare_synthetic(synthetic: SyntheticNight) -> tuple[Arrays, dict[str, float]] | None:
    """Return tracks named MODEL.INPUT and a description; None if cleaning leaves too little."""
    # With no stages every event counts, even one that a real scorer marked in an epoch of wake.
    scored = replace(synthetic.scored, stages=None)
    night = clean(scored.recording, scored.age_years)
    if night.duration_s < NIGHT_S or any(TASKS[model].missing(night) for model in BREATHING_MODELS):
        return None
    labels = label_night(scored, night, TASKS[EVENTS].usable(night))[:, :NIGHT_S]
    rows = dict(zip(LABELS, labels, strict=True))
    if synthetic.unknown is not None:
        rows["event"][synthetic.unknown] = np.nan
        rows["density"][synthetic.unknown] = np.nan
    if synthetic.unmarked is not None:
        rows["artefact"][synthetic.unmarked & ~artefact_mask(night)[:NIGHT_S]] = np.nan
    tracks: Arrays = {}
    for model in BREATHING_MODELS:
        taught = np.array([rows[name] for name in TAUGHT])
        unusable = ~TASKS[model].usable(night)[:NIGHT_S]
        for name in ("event", "density"):
            taught[TAUGHT.index(name), unusable] = np.nan
        for name, values in {**TASKS[model].prepare(night, SETTINGS), "labels": taught}.items():
            tracks[f"{model}.{name}"] = values[:, :NIGHT_S].astype(np.float16)
    return tracks, describe_night(night)


def draw_windows(
    sets: Sequence[PreparedSet], window_s: int, piece_s: int, rng: Rng, count: int
) -> Examples:
    """Join each window from pieces of several nights, so that no event is judged by its night."""
    windows = {
        name: np.zeros((count, values.shape[1], window_s), dtype=np.float16)
        for name, values in sets[0].tracks.items()
    }
    windows["labels"][:] = np.nan
    pieces = math.ceil(window_s / min(piece_s, NIGHT_S // 2))
    edges = np.linspace(0, window_s, pieces + 1).astype(int)
    for index, (first, last) in itertools.product(range(count), itertools.pairwise(edges)):
        tracks = pick(rng, sets).tracks
        length = last - first
        night = rng.integers(len(tracks["labels"]))
        start = rng.integers(NIGHT_S - length)
        if rng.random() < 0.1:  # Now and then a piece ends in nothing, as a recording does.
            length = round(length * rng.uniform(0.8, 1))
        for name, values in tracks.items():
            piece = values[night, :, start : start + length]
            windows[name][index, :, first : first + length] = piece
    for join in edges:
        windows["labels"][:, :, max(0, join - BEFORE_JOIN_S) : join + AFTER_JOIN_S] = np.nan
    # PyTorch widens float16 far faster than NumPy does.
    inputs = {name: torch.from_numpy(values).float().numpy() for name, values in windows.items()}
    labels = inputs.pop("labels").swapaxes(0, 1)
    return inputs, dict(zip(TAUGHT, labels, strict=True))
