"""Draw batches of windows from pools of nights."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import torch

from hypnea.bundling.recipe import Recipe
from hypnea.cohorts.labels import LABELS
from hypnea.result_parts import EPOCH_S
from hypnea.simulation.noise import Rng
from hypnea.training.cache import PreparedNight
from hypnea.training.material import Arrays, Examples, Pool
from hypnea.training.networks.blocks import Tensors

# A cohort that is larger than this is read from disk, a window at a time.
RESIDENT_BYTES = 2**30


@dataclass(frozen=True)
class Batch:
    """`labels` are [windows, seconds] by name; "span" numbers the flagged spans from 0."""

    inputs: Tensors
    labels: Tensors


class Sampler:
    """Picks a pool by its share, a night by its length, and a window anywhere in that night."""

    def __init__(
        self, pools: Sequence[tuple[Sequence[PreparedNight], float | Pool]], recipe: Recipe
    ) -> None:
        self.pools = [
            (nights, pool if isinstance(pool, Pool) else Pool((), pool)) for nights, pool in pools
        ]
        self.nights = [night for nights, _ in pools for night in nights]
        self.window_s, self.margin_s = recipe.settings["window_s"], recipe.settings["margin_s"]
        self.withhold: Mapping[str, float] = recipe.fit.withhold
        self._shares = _as_chances([pool.share for _, pool in self.pools])
        self._chances = [_as_chances([night.seconds for night in nights]) for nights, _ in pools]
        if sum(night.stored_bytes for night in self.nights) <= RESIDENT_BYTES:
            for night in self.nights:
                night.keep_in_memory()

    @property
    def windows_per_epoch(self) -> float:
        """Infinite where a pool makes windows of its own."""
        if any(pool.draw for _, pool in self.pools):
            return np.inf
        return sum(max(1, night.seconds / self.window_s) for night in self.nights)

    def draw(self, rng: Rng, size: int, device: torch.device) -> Batch:
        sizes = rng.multinomial(size, self._shares)
        parts = [self._draw_from(rng, index, int(n)) for index, n in enumerate(sizes) if n]
        inputs = _join_inputs([inputs for inputs, _ in parts])
        labels = self._join_labels(parts)
        for name, chance in self.withhold.items():
            withheld = rng.random(size) < chance
            inputs[name][withheld] = 0
            if name == "spo2":
                labels["desaturation"][withheld] = np.nan

        def as_tensors(arrays: Arrays) -> Tensors:
            return {name: torch.from_numpy(x).to(device).float() for name, x in arrays.items()}

        return Batch(as_tensors(inputs), as_tensors(labels))

    def _join_labels(self, parts: Sequence[Examples]) -> Arrays:
        seconds = round(self.window_s)
        names = dict.fromkeys([*LABELS, "span", *(name for _, given in parts for name in given)])
        joined: Arrays = {}
        for name in names:
            default = np.arange(seconds) // EPOCH_S if name == "span" else np.full(seconds, np.nan)
            rows = []
            for inputs, labels in parts:
                shape = (len(next(iter(inputs.values()))), seconds)
                rows.append(labels[name] if name in labels else np.broadcast_to(default, shape))
            joined[name] = np.concatenate(rows, dtype=np.float32, casting="unsafe")
        return joined

    def _draw_from(self, rng: Rng, index: int, size: int) -> Examples:
        nights, pool = self.pools[index]
        if pool.draw:
            inputs, labels = pool.draw(rng, size)
        else:
            picked = rng.choice(len(nights), size, p=self._chances[index])
            windows = [self._window(rng, nights[place]) for place in picked.tolist()]
            inputs, labels = (_stack(side) for side in zip(*windows, strict=True))
        if pool.augment:
            pool.augment(rng, inputs, labels)
        return inputs, labels

    def _window(self, rng: Rng, night: PreparedNight) -> Examples:
        # Windows hang over both ends of the night, as they do when it is scored.
        overhang_s = max(self.margin_s, self.window_s / 10)
        ends = sorted((-overhang_s, night.seconds - self.window_s + overhang_s))
        start_s = round(rng.uniform(*ends))
        inputs = {name: night.cut(name, start_s, self.window_s) for name in night.rates}
        labels = dict(zip(LABELS, night.cut("labels", start_s, self.window_s), strict=True))
        spans = (start_s + np.arange(round(self.window_s))) // night.flag_s
        labels["span"] = (spans - spans[0]).astype(np.float32)
        return inputs, labels


def _as_chances(weights: Sequence[float]) -> np.ndarray:
    return np.array(weights, dtype=float) / (sum(weights) or 1)


def _join_inputs(parts: Sequence[Arrays]) -> Arrays:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _stack(windows: Sequence[Arrays]) -> Arrays:
    # The cache holds float16, which PyTorch widens far faster than NumPy does.
    return {
        name: torch.from_numpy(np.stack([window[name] for window in windows])).float().numpy()
        for name in windows[0]
    }
