"""A snore sensor, reduced to what a report draws. Nothing is scored from it."""

from hypnea.cleaning.downsampling import downsample
from hypnea.dsp.spans import fit_length
from hypnea.night import BREATHING_HZ
from hypnea.recording import Signal


def clean_snore(signal: Signal, duration_s: int) -> Signal:
    """Return its loudness at 10 Hz, in its own units."""
    loudness = downsample("snore", signal).values
    return Signal(fit_length(loudness, duration_s * BREATHING_HZ), float(BREATHING_HZ))
