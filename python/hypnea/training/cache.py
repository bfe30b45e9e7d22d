"""Prepared nights on disk, read a window at a time, so that a cohort need not fit in memory."""

import hashlib
import json
import shutil
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from hypnea import __version__
from hypnea.arrays import Floats
from hypnea.bundling.recipe import Recipe
from hypnea.cleaning import clean
from hypnea.cohorts.labels import LABELS, label_night
from hypnea.cohorts.scored import NightEntry
from hypnea.errors import InputError
from hypnea.model_names import EVENTS, STAGING
from hypnea.tasks import find_task
from hypnea.tasks.familiarity import describe_night
from hypnea.tasks.task import track_rate
from hypnea.training.stated_ahi import follow_stated_ahi

NEEDED_LABELS = {
    STAGING: ("stage", "no sleep stages were scored"),
    EVENTS: ("flag", "no events were scored"),
}


@dataclass(frozen=True)
class PreparedNight:
    """`rates` names the model's inputs, each with its samples a second."""

    folder: Path
    seconds: int
    flag_s: int
    rates: dict[str, float]
    description: dict[str, float]
    _resident: dict[str, Floats] = field(default_factory=dict, repr=False, compare=False)

    @property
    def stored_bytes(self) -> int:
        return sum(path.stat().st_size for path in self.folder.glob("*.npy"))

    def keep_in_memory(self) -> None:
        for name in {*self.rates, "labels"} - self._resident.keys():
            self._resident[name] = np.load(self.folder / f"{name}.npy")

    def cut(self, name: str, start_s: int, window_s: float) -> Floats:
        """Return a window of an input, padded with 0, or of "labels", padded with NaN."""
        rate = self.rates.get(name, 1)
        stored = self._resident.get(name)
        if stored is None:
            stored = np.load(self.folder / f"{name}.npy", mmap_mode="r")
        first, length = round(start_s * rate), round(window_s * rate)
        fill = np.nan if name == "labels" else 0
        window = np.full((len(stored), length), fill, dtype=stored.dtype)
        low, high = max(first, 0), min(first + length, stored.shape[1])
        window[:, low - first : high - first] = stored[:, low:high]
        return window


def prepare_night(entry: NightEntry, recipe: Recipe, cache: Path) -> PreparedNight:
    """Return the night from the cache, preparing it first if need be. Raises InputError."""
    key = json.dumps([__version__, recipe.model, recipe.settings, entry.revision], sort_keys=True)
    folder = cache / hashlib.sha256(key.encode()).hexdigest()[:20]
    if not folder.is_dir():
        _write(entry, recipe, folder)
    return PreparedNight(folder, **json.loads((folder / "night.json").read_bytes()))


def _write(entry: NightEntry, recipe: Recipe, folder: Path) -> None:
    task = find_task(recipe.model, recipe.settings)
    scored = entry.load()
    night = clean(scored.recording, scored.age_years)
    if reason := task.missing(night):
        raise InputError(f"{recipe.model} cannot learn from it: {reason}.", code="cohort_unfit")
    usable = task.usable(night)
    labels = label_night(scored, night, usable)
    needed, lack = NEEDED_LABELS.get(recipe.model, ("density", "no events or AHI were scored"))
    if needed == "density":
        follow_stated_ahi(labels, scored, night, usable, recipe.model)
    if np.isnan(labels[LABELS.index(needed)]).all():
        raise InputError(f"{recipe.model} cannot learn from it: {lack}.", code="cohort_unfit")
    tracks = task.prepare(night, recipe.settings)
    partial = folder.with_suffix(".partial")
    shutil.rmtree(partial, ignore_errors=True)
    partial.mkdir(parents=True)
    np.save(partial / "labels.npy", labels.astype(np.float16))
    for name, values in tracks.items():
        np.save(partial / f"{name}.npy", np.nan_to_num(values).astype(np.float16))
    details = {
        "seconds": night.duration_s,
        "flag_s": scored.flag_s,
        "rates": {name: track_rate(values, night.duration_s) for name, values in tracks.items()},
        "description": describe_night(night),
    }
    (partial / "night.json").write_text(json.dumps(details), encoding="ascii")
    partial.rename(folder)
