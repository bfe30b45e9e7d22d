"""Read the samples of the chosen channels, in one pass over their file."""

from collections.abc import Mapping, Sequence
from typing import cast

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
    deferred = {}
    for candidate in candidates:
        values = defer(file, candidate) if defer_waves else None
        if values:
            deferred[candidate] = values
    whole = [candidate for candidate in candidates if candidate not in deferred]
    indices = [channel.index for candidate in whole for channel in candidate.channels]
    if isinstance(file, EdfFile):
        needs_names = any(map(_is_unnamed_position, candidates))
        loaded = _load_edf(file, indices, deferred, keep_annotations=needs_names)
    else:
        loaded = file.load(indices)

    signals = []
    for candidate in candidates:
        if candidate in deferred:
            signals.append(cast(Floats, deferred[candidate]))
            continue
        samples = loaded.pop(0)
        if candidate.is_difference:
            samples -= loaded.pop(0)
        signals.append(samples)
    return signals


def defer(file: SignalFile, candidate: Candidate) -> Deferred | None:
    """Return a large waveform that stays in its file, or None if it is to be loaded."""
    if not isinstance(file, EdfFile) or candidate.role not in WAVE_ROLES:
        return None
    first = file.defer(candidate.channels[0].index)
    if first is None or (candidate.role != "ecg" and first.size < FEWEST_DEFERRED_SAMPLES):
        return None
    second = file.defer(candidate.channels[1].index) if candidate.is_difference else None
    if second is None:
        return first
    return Deferred(
        first.size, lambda start, stop: first.read(start, stop) - second.read(start, stop)
    )


def _is_unnamed_position(candidate: Candidate) -> bool:
    """The file's annotations may then name its codes."""
    return candidate.role == "position" and not candidate.channels[0].names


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
            piece = pieces[candidate.channels[0].index]
            if candidate.is_difference:
                piece = piece - pieces[candidate.channels[1].index]
            downsampler.add(piece)

    streamed = sorted({channel.index for one in deferred for channel in one.channels})
    loaded = file.load_and_stream(indices, streamed, take, keep_annotations=keep_annotations)
    for candidate, downsampler in downsamplers.items():
        deferred[candidate].downsampled = downsampler.finish()
    return loaded
