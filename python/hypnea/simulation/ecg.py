"""An ECG waveform from beat times and one beat's shape."""

import numpy as np
from scipy.signal import oaconvolve

from hypnea.arrays import Floats
from hypnea.simulation.noise import Rng, add_at, log_uniform, wander

SHAPE_TIMES_S = np.linspace(-0.3, 0.5, 289)
QRS_HALF_WIDTH_S = 0.05


def draw_beat_shape(rng: Rng) -> Floats:
    """P, Q, R, S and T waves as bells, with the R peak at time 0."""
    qrs = rng.uniform(0.8, 1.3)
    waves = (
        (rng.uniform(0.04, 0.2), rng.uniform(-0.2, -0.14), 0.022),
        (rng.uniform(-0.2, 0), -0.025 * qrs, 0.008 * qrs),
        (1.0, 0.0, 0.01 * qrs),
        (rng.uniform(-0.6, -0.05), 0.028 * qrs, 0.01 * qrs),
        (rng.uniform(-0.15, 0.5), rng.uniform(0.22, 0.3), rng.uniform(0.035, 0.06)),
    )
    return np.sum([height * _bell(at_s, width_s) for height, at_s, width_s in waves], axis=0)


def synthesise_ecg(rng: Rng, beats_s: Floats, seconds: int, rate: float, shape: Floats) -> Floats:
    """Return millivolts at `rate` hertz, with ectopic beats, wander, noise and mains hum.

    Breathing modulates the beats but ignores apneas, so that a network cannot learn a cue that
    we made up.
    """
    length = round(seconds * rate)
    beats_s = beats_s[(beats_s > 1) & (beats_s < seconds - 1)].copy()
    intervals_s = np.diff(beats_s, prepend=beats_s[0] - 1)
    ectopic = rng.random(len(beats_s)) < log_uniform(rng, 1e-5, 1e-2)
    beats_s[ectopic] -= np.minimum(intervals_s[ectopic], 1) * rng.uniform(0.2, 0.4)
    breaths = np.cumsum(intervals_s * (1 + 0.1 * wander(rng, len(beats_s), 10)))
    heights = 1 + rng.uniform(0.02, 0.2) * np.sin(2 * np.pi * rng.uniform(0.2, 0.45) * breaths)
    heights *= np.exp(0.15 * wander(rng, len(beats_s), 2000))

    # A faster heart shortens everything but the QRS complex.
    time = np.arange(-round(0.5 * rate), round(0.5 * rate) + 1) / rate
    core = np.clip(time, -QRS_HALF_WIDTH_S, QRS_HALF_WIDTH_S)
    warped = core + (time - core) / np.sqrt(np.clip(np.median(intervals_s), 0.3, 1))
    normal_shape = shape / np.abs(shape).max()
    ectopic_shape = rng.choice([-1, 1]) * (1.2 * _bell(0, 0.025) - 0.4 * _bell(0.22, 0.06))
    values = np.zeros(length, dtype=np.float32)
    for chosen, beat in ((~ectopic, normal_shape), (ectopic, ectopic_shape)):
        impulses = _place_impulses(beats_s[chosen] * rate, heights[chosen], length)
        kernel = np.interp(warped, SHAPE_TIMES_S, beat, left=0, right=0).astype(np.float32)
        values += oaconvolve(impulses, kernel, mode="same")

    _add_interference(rng, values, seconds, rate)
    polarity = rng.choice([-1, 1, 1])
    return values * np.float32(polarity * log_uniform(rng, 0.4, 2.5))


def _place_impulses(places: Floats, heights: Floats, length: int) -> Floats:
    """An impulse that falls between two samples is shared between them."""
    whole, part = np.divmod(places, 1)
    impulses = np.zeros(length, dtype=np.float32)
    impulses[whole.astype(int)] = heights * (1 - part)
    impulses[whole.astype(int) + 1] += heights * part
    return impulses


def _add_interference(rng: Rng, values: Floats, seconds: int, rate: float) -> None:
    """Add baseline wander, white noise, mains hum and bursts of muscle noise."""
    length = len(values)
    values += log_uniform(rng, 0.02, 0.4) * wander(rng, length, 4 * rate)
    values += log_uniform(rng, 0.004, 0.05) * rng.standard_normal(length, dtype=np.float32)
    hum = np.sin(2 * np.pi * rng.choice([50, 60]) * np.arange(round(10 * rate)) / rate)
    values += log_uniform(rng, 0.002, 0.1) * np.resize(hum, length)
    for _ in range(rng.poisson(seconds / 1800)):
        muscle = rng.standard_normal(round(rate * log_uniform(rng, 2, 15)))
        add_at(values, rng.uniform(0, length), log_uniform(rng, 0.05, 0.4) * muscle)


def _bell(at_s: float, width_s: float) -> Floats:
    return np.exp(-0.5 * ((SHAPE_TIMES_S - at_s) / width_s) ** 2)
