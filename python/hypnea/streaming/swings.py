"""A quick measure of how far a breathing sensor swings, from its last few seconds alone."""

import math
from dataclasses import dataclass

import numpy as np

from hypnea import dsp
from hypnea.arrays import Floats
from hypnea.dsp.spans import moving_range
from hypnea.streaming.tracks import Track

# No samples, or none that is usable, for this long. Oximeters drop out briefly at arousals.
LOST_AFTER_S = 15
SILENCE_S = 24  # Few of a child's apneas last as long.
# A sensor is missing if more than the first share of its last `LOST_AFTER_S` is NaN. It is measured
# only if it has the second share of the whole span.
MOST_MISSING, LEAST_PRESENT = 0.8, 0.5
MEASURED_HZ, COMPARED_HZ = 10.0, 5.0  # Faster signals are averaged down to these.
REACH_S = 2  # A swing, and the drift under it, are measured over this long either side.
SMOOTHING_REACH_S = 1 / 8
# Mean square step between samples at 10 Hz, over the variance: 2 for white noise, and 0.4 for an
# infant's 60 breaths a minute.
NOISE_RATIO, NOISE_FROM_HZ = 1.3, 8.0
LARGEST_SAMPLE = 1e15  # Its square fits in float32.


@dataclass(frozen=True)
class Swings:
    """A breathing sensor over some seconds: the largest swing, and the swing of its breaths."""

    is_missing: bool = False
    is_flat: bool = False
    is_noise: bool = False
    largest: float = 0.0
    typical: float = 0.0

    @property
    def is_dead(self) -> bool:
        return self.is_missing or self.is_flat


TOO_FEW_SAMPLES = Swings(largest=math.inf)  # So that it is never taken for a silence.


def measure_swings(track: Track, now_s: int, span_s: float) -> Swings:
    values = track.between(now_s - span_s, now_s)
    recent = values[-math.ceil(LOST_AFTER_S * track.rate_hz) :]
    if now_s >= LOST_AFTER_S and np.isnan(recent).mean() > MOST_MISSING:
        return Swings(is_missing=True)
    if now_s < SILENCE_S or np.isfinite(values).mean() < LEAST_PRESENT:
        return TOO_FEW_SAMPLES
    if np.fmax.reduce(values) == np.fmin.reduce(values):
        return Swings(is_flat=True)

    rate_hz = min(track.rate_hz, MEASURED_HZ)
    waves = _remove_drift(values, track.rate_hz, rate_hz)
    smoothing = int(SMOOTHING_REACH_S * rate_hz)
    smooth = dsp.moving_mean(waves, smoothing, smoothing)
    reach = _count_reach(rate_hz)
    swings = moving_range(smooth, reach, reach)
    swings = swings[np.isfinite(swings)]
    if not len(swings):
        return TOO_FEW_SAMPLES
    return Swings(
        is_noise=rate_hz >= NOISE_FROM_HZ and _is_white_noise(waves),
        largest=float(swings.max()),
        typical=upper_quartile(swings),
    )


def correlate(first: Track, second: Track, now_s: int) -> float:
    """Over the span of a silence, either way up, and with either up to a second ahead."""
    rate_hz = min(first.rate_hz, second.rate_hz, COMPARED_HZ)

    def cut_waves(track: Track) -> Floats:
        values = track.between(now_s - SILENCE_S, now_s)
        return np.nan_to_num(_remove_drift(values, track.rate_hz, rate_hz)).astype(float)

    one, other = cut_waves(first), cut_waves(second)
    size = min(len(one), len(other))
    one, other = one[:size], other[:size]
    if not (one.any() and other.any()):
        return 0.0
    products = np.correlate(np.pad(one, math.ceil(rate_hz)), other, "valid")
    return float(np.abs(products).max() / (np.linalg.norm(one) * np.linalg.norm(other)))


def upper_quartile(values: Floats) -> float:
    return float(np.sort(values)[3 * len(values) // 4])


def _remove_drift(values: Floats, rate_hz: float, new_rate_hz: float) -> Floats:
    """Return the samples at the new rate, less their drift."""
    clipped: Floats = np.clip(values, -LARGEST_SAMPLE, LARGEST_SAMPLE)
    first_present = clipped[np.isfinite(clipped).argmax()]
    thinned = dsp.bin_mean(clipped - first_present, rate_hz, new_rate_hz)
    reach = _count_reach(new_rate_hz)
    return thinned - dsp.moving_mean(thinned, reach, reach)


def _count_reach(rate_hz: float) -> int:
    return max(round(REACH_S * rate_hz), 1)


def _is_white_noise(waves: Floats) -> bool:
    power = np.nansum(waves * waves, dtype=float)
    power_of_steps = np.nansum(np.diff(waves) ** 2, dtype=float)
    return bool(power_of_steps > NOISE_RATIO * power)
