"""How much of one sensor's signal survives cleaning, by which two sensors are compared."""

from dataclasses import replace

import numpy as np

from hypnea.arrays import measure_share
from hypnea.cleaning.pipeline import clean
from hypnea.dsp.deferred import Deferred
from hypnea.recording import Recording, Signal

# A fast signal is judged by stretches from all over the night, which make a twentieth of ten hours.
FAST_HZ, STRETCHES, STRETCH_S = 8, 20, 90


def measure_survival(role: str, signal: Signal) -> float:
    """Return the share of the signal, from 0 to 1, that is usable when it is cleaned by itself."""
    if isinstance(signal.values, Deferred) and signal.values.downsampled is not None:
        downsampled = signal.values.downsampled
        if role == "snore":  # It is a loudness by now, so one that never moves is zero.
            return 1.0 if downsampled.values.any() else 0.0
        signal = Signal(downsampled.values, downsampled.rate)
    if signal.rate >= FAST_HZ:
        signal = _join_stretches(signal)
    if role in ("position", "snore"):
        # Cleaning lets these hold still, but one that never moves may not be connected.
        values = np.asarray(signal.values)
        moves = np.fmax.reduce(values) > np.fmin.reduce(values)
        if not moves:
            return 0.0
    return 1 - measure_share(clean(Recording({role: signal})).artefacts[role])


def _join_stretches(signal: Signal) -> Signal:
    length = min(round(STRETCH_S * signal.rate), len(signal.values))
    middles = (np.arange(STRETCHES) + 0.5) * len(signal.values) / STRETCHES
    starts = np.clip(middles - length / 2, 0, len(signal.values) - length).astype(int)
    stretches = [signal.values[start : start + length] for start in starts]
    return replace(signal, values=np.concatenate(stretches))
