"""The first step of cleaning a waveform, and the only one that needs its recorded samples.

It takes them a piece at a time, so that one pass over a file can serve every signal.
"""

import numpy as np

from hypnea import dsp
from hypnea.arrays import Floats
from hypnea.cleaning.samples import GlitchMender
from hypnea.dsp.deferred import Deferred, Downsampled, Resampler, split_pieces
from hypnea.night import BREATHING_HZ, ECG_HZ
from hypnea.recording import BREATHING_ROLES, Signal

WAVE_ROLES = (*BREATHING_ROLES, "ecg", "pleth", "snore")
PULSE_DETECTOR_HZ = 50
BREATHING_PASS_HZ, BREATHING_STOP_HZ, BREATHING_STOP_DB = 1.5, 2.0, 100
SLOW_PASS_SHARE = 0.42  # Of its rate, for a sensor that is too slow for that band.
ECG_PASS_HZ, ECG_STOP_HZ, ECG_STOP_DB = 38, 48, 60
PLETH_PASS_HZ, PLETH_STOP_HZ, PLETH_STOP_DB = 6, 12, 50
# A snore sensor with fewer samples in a tenth of a second shows no vibration, only its loudness.
FEWEST_VIBRATING_SAMPLES = 4


def downsample(role: str, signal: Signal) -> Downsampled:
    """An ECG is too large to keep twice, so the caller may change that. The others are shared."""
    values = signal.values
    if isinstance(values, Deferred) and (ready := values.downsampled):
        if role == "ecg":
            values.downsampled = None
        return ready
    downsampler = open_downsampler(role, len(values), signal.rate)
    for piece in split_pieces(values):
        downsampler.add(piece)
    return downsampler.finish()


def open_downsampler(role: str, size: int, rate_hz: float) -> "Downsampler":
    """Return what takes the `size` samples of such a signal, in order."""
    if role == "snore":
        return _Loudness(size, rate_hz)
    if role == "ecg":
        return _Band(Resampler(size, rate_hz, ECG_HZ, ECG_PASS_HZ, ECG_STOP_HZ, ECG_STOP_DB))
    if role == "pleth":
        return _Band(
            Resampler(size, rate_hz, PULSE_DETECTOR_HZ, PLETH_PASS_HZ, PLETH_STOP_HZ, PLETH_STOP_DB)
        )
    return _Breathing(size, rate_hz)


class _Band:
    def __init__(self, resampler: Resampler) -> None:
        self._resampler = resampler

    def add(self, piece: Floats) -> None:
        self._resampler.add(piece)

    def finish(self) -> Downsampled:
        return Downsampled(self._resampler.values, self._resampler.new_rate_hz)


class _Breathing:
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
        block = round(rate_hz / BREATHING_HZ)
        self._block = block if FEWEST_VIBRATING_SAMPLES <= block <= size else 1
        self._rate_hz = rate_hz / self._block
        self._left_over: Floats = np.empty(0, np.float32)
        self._parts: list[Floats] = []

    def add(self, piece: Floats) -> None:
        if self._block == 1:
            self._parts.append(piece)
            return
        samples = np.concatenate([self._left_over, piece])
        low, high = dsp.block_range(samples, self._block)
        self._parts.append(high - low)
        self._left_over = samples[len(low) * self._block :]

    def finish(self) -> Downsampled:
        loudness = dsp.bin_mean(np.concatenate(self._parts), self._rate_hz, BREATHING_HZ)
        return Downsampled(loudness, BREATHING_HZ)


Downsampler = _Band | _Breathing | _Loudness
