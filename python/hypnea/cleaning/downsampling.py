"""The first step of cleaning a waveform, and the only one that needs its recorded samples.

It takes them a piece at a time, so that one pass over a file can serve every signal.
"""

from typing import Protocol

import numpy as np

from hypnea import dsp
from hypnea.arrays import Floats
from hypnea.cleaning.samples import GlitchMender
from hypnea.dsp.deferred import Deferred, Downsampled, Resampler, split_pieces
from hypnea.night import BREATHING_HZ, ECG_HZ
from hypnea.recording import BREATHING_ROLES, Signal

WAVE_ROLES = (*BREATHING_ROLES, "ecg", "pleth", "snore")
PULSE_DETECTOR_HZ = 50
# Each signal's low-pass: it passes up to the first frequency, and from the second is so many
# decibels down. The ECG's removes mains hum.
BREATHING_PASS_HZ, BREATHING_STOP_HZ, BREATHING_STOP_DB = 1.5, 2.0, 100
ECG_PASS_HZ, ECG_STOP_HZ, ECG_STOP_DB = 38, 48, 60
PLETH_PASS_HZ, PLETH_STOP_HZ, PLETH_STOP_DB = 6, 12, 50
SLOW_PASS_SHARE = 0.42  # Of its rate, for a breathing sensor that is too slow for its band.
# A snore sensor with fewer samples in a tenth of a second shows no vibration, only its loudness.
FEWEST_VIBRATING_SAMPLES = 4


class Downsampler(Protocol):
    """Takes all the samples of one signal, a piece at a time and in order."""

    def add(self, piece: Floats) -> None: ...

    def finish(self) -> Downsampled: ...


def downsample(role: str, signal: Signal) -> Downsampled:
    """Return a waveform at the rate at which it is cleaned.

    Only an ECG's samples may be changed by the caller. The others may be shared with the signal.
    """
    values = signal.values
    if isinstance(values, Deferred) and values.downsampled is not None:
        downsampled = values.downsampled  # It was made while the file was read.
        if role == "ecg":
            values.downsampled = None  # An ECG is too large to copy, so it is given away.
        return downsampled
    downsampler = open_downsampler(role, len(values), signal.rate)
    for piece in split_pieces(values):
        downsampler.add(piece)
    return downsampler.finish()


def open_downsampler(role: str, size: int, rate_hz: float) -> Downsampler:
    """Return the downsampler for a signal of `size` samples."""
    if role == "snore":
        return _Loudness(size, rate_hz)
    if role == "ecg":
        return _LowPass(Resampler(size, rate_hz, ECG_HZ, ECG_PASS_HZ, ECG_STOP_HZ, ECG_STOP_DB))
    if role == "pleth":
        return _LowPass(
            Resampler(size, rate_hz, PULSE_DETECTOR_HZ, PLETH_PASS_HZ, PLETH_STOP_HZ, PLETH_STOP_DB)
        )
    return _Breathing(size, rate_hz)


class _LowPass:
    """Only filters and resamples."""

    def __init__(self, resampler: Resampler) -> None:
        self._resampler = resampler

    def add(self, piece: Floats) -> None:
        self._resampler.add(piece)

    def finish(self) -> Downsampled:
        return Downsampled(self._resampler.values, self._resampler.new_rate_hz)


class _Breathing:
    """Removes glitches and measures clipping first, as the filter would smear both."""

    def __init__(self, size: int, rate_hz: float) -> None:
        # A slow sensor has nothing above its own Nyquist frequency but images of what is below.
        pass_hz = min(BREATHING_PASS_HZ, SLOW_PASS_SHARE * rate_hz)
        stop_hz = min(BREATHING_STOP_HZ, rate_hz / 2)
        self._resampler = Resampler(
            size, rate_hz, BREATHING_HZ, pass_hz, stop_hz, BREATHING_STOP_DB
        )
        self._mender = GlitchMender(size, rate_hz)

    def add(self, piece: Floats) -> None:
        self._resampler.add(self._mender.mend(piece))

    def finish(self) -> Downsampled:
        return Downsampled(self._resampler.values, BREATHING_HZ, self._mender.measure_clipping())


class _Loudness:
    """The swing of a snore sensor in each tenth of a second, in its own units."""

    def __init__(self, size: int, rate_hz: float) -> None:
        self._block_size = round(rate_hz / BREATHING_HZ)
        self._shows_vibration = FEWEST_VIBRATING_SAMPLES <= self._block_size <= size
        self._loudness_hz = rate_hz / self._block_size if self._shows_vibration else rate_hz
        self._loudness_pieces: list[Floats] = []
        self._unfinished_block: Floats = np.empty(0, np.float32)

    def add(self, piece: Floats) -> None:
        if not self._shows_vibration:
            self._loudness_pieces.append(piece)
            return
        samples = np.concatenate([self._unfinished_block, piece])
        low, high = dsp.block_range(samples, self._block_size)
        self._loudness_pieces.append(high - low)
        self._unfinished_block = samples[len(low) * self._block_size :]

    def finish(self) -> Downsampled:
        loudness = np.concatenate(self._loudness_pieces)
        return Downsampled(dsp.bin_mean(loudness, self._loudness_hz, BREATHING_HZ), BREATHING_HZ)
