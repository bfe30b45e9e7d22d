"""Real breaths, cut one by one from 25 Hz flow recordings, to be breathed again at any rate."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hypnea import dsp
from hypnea.arrays import Floats, Integers, find_runs
from hypnea.io import read
from hypnea.simulation.noise import Rng, log_uniform

# Under `files/` in the public data. The last is never trained or calibrated on.
TRAINING_FLOWS = ("20241018_055256_BRP.edf", "20250202_223724_BRP.edf")
JUDGING_FLOW = "20250211_231426_BRP.edf"
RENDER_HZ = 10
POINTS = 64
# A breath outside these limits, beside its neighbours, is part of an event that nobody scored.
SHORTEST, LONGEST = 0.55, 1.7
SHALLOWEST, DEEPEST = 0.6, 1.7
NEIGHBOURS = 20  # On either side.


@dataclass(frozen=True, eq=False)
class BreathWaves:
    """Breathing with no events, at `RENDER_HZ`: inspiration is positive, and a breath spans 2.

    `volume` is the flow's integral, and `lagging` the same a quarter of a breath later.
    """

    flow: Floats
    volume: Floats
    lagging: Floats
    depth: Floats


@dataclass(frozen=True, eq=False)
class BreathBank:
    """Breaths in the order taken: [breaths, POINTS] shapes, and relative lengths and depths."""

    flows: Floats
    volumes: Floats
    lengths: Floats
    depths: Floats

    @classmethod
    def from_files(cls, folder: Path, names: Sequence[str]) -> "BreathBank":
        signals = (read(folder / "files" / name).signals["airflow"] for name in names)
        parts = [cut_breaths(signal.values, signal.rate) for signal in signals]
        flows, lengths, depths = (np.concatenate(column) for column in zip(*parts, strict=True))
        return cls(_to_unit(flows), _to_unit(flows.cumsum(axis=1)), lengths, depths)

    def breathe(self, rng: Rng, breaths_s: Floats) -> BreathWaves:
        """Take a run of the breaths, whose usual length in each second is to be `breaths_s`."""
        turns = np.cumsum(1 / (RENDER_HZ * breaths_s.repeat(RENDER_HZ)))
        first = rng.integers(len(self.lengths))
        enough = 2 * int(turns[-1]) + 9
        order = (first + np.arange(enough)) % len(self.lengths)
        starts = np.concatenate([[0], np.cumsum(self.lengths[order] ** rng.uniform(0.5, 1.4))])
        position = np.interp(turns, starts, np.arange(len(starts)))
        breath = position.astype(np.intp)
        # Warping a breath's own time makes it more or less lopsided than it was.
        phase = np.arange(POINTS) / POINTS
        warped = phase + rng.uniform(-0.12, 0.12) * np.sin(2 * np.pi * phase)
        points = (POINTS * warped).astype(np.intp)[((position - breath) * POINTS).astype(np.intp)]
        rows = order[breath] * POINTS
        depths = self.depths[order] ** log_uniform(rng, 0.4, 1.3)
        return BreathWaves(
            self.flows.ravel()[rows + points],
            self.volumes.ravel()[rows + points],
            self.volumes.ravel()[rows + (points - POINTS // 4) % POINTS],
            np.interp(position, np.arange(len(depths)) + 0.5, depths).astype(np.float32),
        )


def cut_breaths(flow: Floats, rate_hz: float) -> tuple[Floats, Floats, Floats]:
    """Return the ordinary breaths' shapes, and their lengths and depths beside their neighbours."""
    smoothing_reach, baseline_reach = round(rate_hz / 12), round(30 * rate_hz)
    centred = flow - dsp.moving_mean(flow, baseline_reach, baseline_reach)
    wave = dsp.moving_mean(centred, smoothing_reach, smoothing_reach)
    starts = _find_inspirations(wave)
    samples = np.diff(starts)
    places = starts[:-1, None] + samples[:, None] * np.arange(POINTS) / POINTS
    shapes = np.interp(places, np.arange(len(wave)), wave)
    lengths = _beside_neighbours(samples)
    depths = _beside_neighbours(np.ptp(shapes, axis=1))
    is_ordinary = (lengths >= SHORTEST) & (lengths <= LONGEST)
    is_ordinary &= (depths >= SHALLOWEST) & (depths <= DEEPEST)
    shapes = shapes[is_ordinary]
    return shapes - shapes.mean(axis=1, keepdims=True), lengths[is_ordinary], depths[is_ordinary]


def _find_inspirations(wave: Floats) -> Integers:
    """Where the flow crosses zero on its way from a clear expiration to a clear inspiration."""
    level = 0.3 * np.nanstd(wave)
    rises, _ = find_runs(wave > level)
    falls, _ = find_runs(wave < -level)
    follows_fall = np.diff(np.searchsorted(falls, rises), prepend=0) > 0
    crossings, _ = find_runs(wave > 0)
    crossings = np.append(0, crossings)
    return crossings[np.searchsorted(crossings, rises[follows_fall], side="right") - 1]


def _beside_neighbours(values: np.ndarray) -> Floats:
    return values / dsp.moving_quantile(values, NEIGHBOURS, NEIGHBOURS, 0.5)


def _to_unit(shapes: Floats) -> Floats:
    centred = shapes - shapes.mean(axis=1, keepdims=True)
    return (2 * centred / np.ptp(shapes, axis=1, keepdims=True)).astype(np.float32)
