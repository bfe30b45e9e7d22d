"""Sleep cycles: deep sleep early in the night, REM late, and awakenings throughout."""

import numpy as np

from hypnea.arrays import Floats, Integers
from hypnea.result_parts import DEEP, EPOCH_S, LIGHT, REM, WAKE
from hypnea.simulation.noise import Rng

EPOCHS_PER_MIN = 60 / EPOCH_S


def draw_hypnogram(rng: Rng, epochs: int, age_years: float, wake_share: float) -> Integers:
    cycle_min = np.interp(age_years, (1, 6, 12), (60, 80, 92))
    deep_share = np.interp(age_years, (10, 20, 60), (0.62, 0.45, 0.25))
    labels = [WAKE] * round(epochs * wake_share * rng.uniform(0.1, 0.6))
    cycle = 0
    while len(labels) < epochs:
        length = cycle_min * EPOCHS_PER_MIN * rng.uniform(0.8, 1.25)
        deep = deep_share * 0.62**cycle * rng.uniform(0.6, 1.3)
        rem = min(0.34, 0.07 + 0.075 * cycle) * rng.uniform(0.5, 1.3)
        light = max(0.1, 1 - deep - rem)
        before_deep = rng.uniform(0.25, 0.75)
        for stage, share in (
            (LIGHT, light * before_deep),
            (DEEP, deep),
            (LIGHT, light * (1 - before_deep)),
            (REM, rem),
        ):
            labels += [stage] * round(length * share)
        cycle += 1
    stages = np.array(labels[:epochs], dtype=np.int8)
    if rng.random() < 0.6:
        stages[epochs - round(epochs * wake_share * rng.uniform(0, 0.3)) :] = WAKE
    while np.mean(stages == WAKE) < wake_share:
        start = rng.integers(epochs)
        spell = int(np.clip(rng.lognormal(0.6, 1.1), 1, max(1, epochs * wake_share / 3)))
        stages[start : start + spell] = WAKE
    return stages


def by_stage(stages: Integers, values: tuple[float, float, float, float], seconds: int) -> Floats:
    """Return, for each second, its stage's entry in `values` (wake, light, deep, REM)."""
    return np.repeat(np.asarray(values)[stages], EPOCH_S)[:seconds]
