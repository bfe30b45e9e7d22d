"""A snore sensor, reduced to what a report draws. Nothing is scored from it."""

import numpy as np

from hypnea import dsp
from hypnea.dsp.deferred import PIECE_SAMPLES
from hypnea.dsp.spans import fit_length
from hypnea.night import BREATHING_HZ
from hypnea.recording import Signal

FEWEST_SAMPLES = 4  # A block with fewer holds no vibration: the sensor gives its loudness already.


def clean_snore(signal: Signal, duration_s: int) -> Signal:
    """Return its loudness at 10 Hz, in its own units."""
    values, rate_hz, size = signal.values, signal.rate, round(signal.rate / BREATHING_HZ)
    if FEWEST_SAMPLES <= size <= len(values):
        piece = size * -(-PIECE_SAMPLES // size)
        pieces = (values[first : first + piece] for first in range(0, len(values), piece))
        low, high = np.concatenate([dsp.block_range(one, size) for one in pieces], axis=1)
        values, rate_hz = high - low, rate_hz / size
    loudness = dsp.bin_mean(values, rate_hz, BREATHING_HZ)
    return Signal(fit_length(loudness, duration_s * BREATHING_HZ), float(BREATHING_HZ))
