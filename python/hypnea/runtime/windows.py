"""Run a fixed-length graph over a night of any length, a few windows at a time."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from hypnea import dsp
from hypnea.arrays import Floats, Mask
from hypnea.errors import ModelError
from hypnea.runtime.backend import Backend, Tensors
from hypnea.runtime.bundle import Bundle
from hypnea.threads import Progress

# Input name to [features, samples] over the whole night. NaN reaches a network as 0.
Tracks = Mapping[str, Floats]


@dataclass(frozen=True, eq=False)
class Series:
    """An output over the whole night: [rows, steps], the first step starting at time 0."""

    values: Floats
    step_s: float

    def interpolate(self, seconds: int) -> Floats:
        """Return [rows, seconds]."""
        if self.step_s == 1:
            return self.values[:, :seconds]
        return np.array([dsp.stretch(row, self.step_s, seconds) for row in self.values])

    def spread(self, seconds: int) -> Floats:
        """Return [rows, seconds], with each step's amount shared between its seconds."""
        return self.values[:, (np.arange(seconds) / self.step_s).astype(int)] / self.step_s


@dataclass(frozen=True)
class Model:
    """A bundle, and the backend that runs it."""

    bundle: Bundle
    backend: Backend


class Windows:
    """A night cut into a model's windows.

    Windows overlap by two margins, which give context and are then dropped, so that each moment
    is answered once. Windows with no usable second are not run.
    """

    def __init__(self, model: Model, tracks: Tracks, usable: Mask) -> None:
        self.model, self.manifest = model, model.bundle.manifest
        self.seconds = len(usable)
        self.tracks = {name: tracks[name] for name in self.manifest.inputs}
        self.window_s = self.manifest.settings["window_s"]
        self.margin_s = self.manifest.settings["margin_s"]
        self.core_s = self.window_s - 2 * self.margin_s
        self.count = math.ceil(self.seconds / self.core_s)
        live = np.flatnonzero(self._pool(usable[None], self.count)[0])
        size = self.manifest.max_batch
        self.chunks = [live[first : first + size] for first in range(0, len(live), size)]

    def span(self, name: str, index: int) -> tuple[int, int]:
        """Where a window starts in a track, and its length, in samples."""
        length = self.manifest.inputs[name][-1]
        return round((index * self.core_s - self.margin_s) * length / self.window_s), length

    def inputs(self, seed: Floats | None = None) -> Iterator[dict[str, Floats]]:
        """Yield each chunk's tensors. `seed`, [rows, seconds], weights the explained output."""
        seeds = None if seed is None else self.cut_seed(seed)
        for chunk in self.chunks:
            tensors = {name: self._cut(name, chunk) for name in self.tracks}
            yield tensors if seeds is None else {**tensors, "seed": seeds[chunk]}

    def run(
        self, outputs: Sequence[str], progress: Progress, seed: Floats | None = None
    ) -> dict[str, Series]:
        """Run the model, or with a `seed` its companion graph, and join the outputs in time."""
        graph = "model" if seed is None else "gradients"
        session = self.model.backend.load(self.model.bundle, graph)
        joined: dict[str, Floats] = {}
        for done, tensors in enumerate(session.run(self.inputs(seed), outputs)):
            self._store(joined, self.chunks[done], tensors)
            progress((done + 1) / len(self.chunks))
        return {
            name: Series(cores.reshape(len(cores), -1), self.core_s / cores.shape[2])
            for name, cores in joined.items()
        }

    def _store(self, joined: dict[str, Floats], chunk: np.ndarray, tensors: Tensors) -> None:
        for name, values in tensors.items():
            if not np.isfinite(values).all():
                raise ModelError(
                    f"Model {self.manifest.name} gave a {name!r} that is not finite: "
                    "check the bundle with `hypnea doctor`.",
                    code="backend_failed",
                )
            # A network may fold segments of a window into the batch axis.
            rows = values.shape[1]
            segments = values.reshape(len(chunk), -1, rows, values.shape[2])
            windows = segments.transpose(2, 0, 1, 3).reshape(rows, len(chunk), -1)
            cores = windows[:, :, self._core(windows.shape[2])]
            if name not in joined:
                joined[name] = np.zeros((rows, self.count, cores.shape[2]), dtype=np.float32)
            joined[name][:, chunk] = cores

    def _core(self, steps: int) -> slice:
        margin = round(steps * self.margin_s / self.window_s)
        return slice(margin, steps - margin)

    def _cut(self, name: str, chunk: np.ndarray) -> Floats:
        first, length = self.span(name, chunk[0])
        step = self.span(name, chunk[0] + 1)[0] - first
        if chunk[-1] - chunk[0] == len(chunk) - 1:
            return dsp.segment(self.tracks[name], length, step, start=first, count=len(chunk))
        return np.concatenate([self._cut(name, index) for index in chunk[:, None]])

    def cut_seed(self, seed: Floats) -> Floats:
        rows, steps = self.manifest.outputs[self.manifest.explained_output]
        core = self._core(steps)
        pooled = self._pool(seed, self.count * (core.stop - core.start))
        seeds = np.zeros((self.count, rows, steps), dtype=np.float32)
        seeds[:, :, core] = pooled.reshape(rows, self.count, -1).transpose(1, 0, 2)
        return seeds

    def _pool(self, per_second: np.ndarray, steps: int) -> Floats:
        """Average over equal steps that span all the windows' cores; padding counts as 0."""
        step_s = self.count * self.core_s / steps
        if step_s.is_integer():
            padded = np.zeros((len(per_second), steps, int(step_s)), dtype=np.float32)
            padded.reshape(len(padded), -1)[:, : self.seconds] = per_second
            return np.einsum("ijk->ij", padded) / step_s
        index = (np.arange(self.seconds) / step_s).astype(int)
        return np.array([np.bincount(index, row, steps) for row in per_second]) / step_s
