"""Read the samples of the chosen channels, in one pass over their file."""

from collections.abc import Mapping, Sequence
from typing import cast

import numpy as np

from hypnea.arrays import Floats
from hypnea.cleaning.downsampling import WAVE_ROLES, open_downsampler
from hypnea.dsp.deferred import Deferred
from hypnea.io.channels.candidates import Candidate
from hypnea.io.edf.file import EdfFile
from hypnea.io.signal_file import SignalFile

# A smaller signal is held whole, so that any thread can downsample it.
FEWEST_DEFERRED_SAMPLES = 1 << 22


def load_candidates(
    file: SignalFile, candidates: Sequence[Candidate], *, defer_waves: bool
) -> list[Floats]:
    """With `defer_waves`, an EDF's large signals are downsampled as they pass, and never held."""
    deferred = {one: own for one in candidates if defer_waves and (own := defer(file, one))}
    indices = [
        channel.index for one in candidates if one not in deferred for channel in one.channels
    ]
    if isinstance(file, EdfFile):
        needs_names = any(
            one.role == "position" and not one.channels[0].names for one in candidates
        )
        loaded = _load_edf(file, indices, deferred, keep_annotations=needs_names)
    else:
        loaded = file.load(indices)
    signals = []
    for candidate in candidates:
        values = cast(Floats, deferred[candidate]) if candidate in deferred else loaded.pop(0)
        if candidate not in deferred and len(candidate.channels) == 2:
            np.subtract(values, loaded.pop(0), out=values)
        signals.append(values)
    return signals


def defer(file: SignalFile, candidate: Candidate) -> Deferred | None:
    """Return a large waveform that stays in its file, or None if it is to be loaded."""
    if not isinstance(file, EdfFile) or candidate.role not in WAVE_ROLES:
        return None
    first, *others = (file.defer(channel.index) for channel in candidate.channels)
    if first is not None and candidate.role != "ecg" and first.size < FEWEST_DEFERRED_SAMPLES:
        return None
    if first is None or not others or (second := others[0]) is None:
        return first
    return Deferred(first.size, lambda a, b: first.read(a, b) - second.read(a, b))


def _load_edf(
    file: EdfFile,
    indices: list[int],
    deferred: Mapping[Candidate, Deferred],
    *,
    keep_annotations: bool,
) -> list[Floats]:
    downsamplers = {
        one: open_downsampler(one.role, len(values), one.rate) for one, values in deferred.items()
    }

    def take(pieces: dict[int, Floats]) -> None:
        for candidate, downsampler in downsamplers.items():
            first, *others = (pieces[channel.index] for channel in candidate.channels)
            downsampler.add(first - others[0] if others else first)

    streamed = sorted({channel.index for one in deferred for channel in one.channels})
    loaded = file.load_and_stream(indices, streamed, take, keep_annotations=keep_annotations)
    for candidate, downsampler in downsamplers.items():
        deferred[candidate].downsampled = downsampler.finish()
    return loaded
