"""Signals that are too large to hold, and are handled a piece at a time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Final

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from hypnea import _kernels
from hypnea.arrays import Floats
from hypnea.errors import InputError

PIECE_SAMPLES = 2**17
KERNEL_LAYOUT: Final = ("C_CONTIGUOUS", "ALIGNED")  # What the C++ kernels need of an array.


@dataclass(frozen=True, eq=False)
class Downsampled:
    """A waveform at the rate at which it is cleaned, and the share of it that was clipped."""

    values: Floats
    rate: float
    clipped_share: float = 0.0


class Deferred(NDArrayOperatorsMixin):
    """Stands in for a float32 array, for as long as its file is open.

    `read(start, stop)` returns a new array of those samples. Slicing and `dsp.resample` read a
    piece at a time; anything else that NumPy does with it reads the whole. `downsampled` is what
    was made of it while the file was first read, so that cleaning need not read the file again.
    """

    def __init__(self, size: int, read: Callable[[int, int], Floats]) -> None:
        self.size = size
        self.read = read
        self.downsampled: Downsampled | None = None

    def __len__(self) -> int:
        return self.size

    def __array__(self, dtype: Any = None, *, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self.read(0, self.size), dtype=dtype)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if any(isinstance(one, Deferred) for one in options.get("out", ())):
            return NotImplemented  # Nothing can be written to it.
        arrays = (np.asarray(one) if isinstance(one, Deferred) else one for one in inputs)
        return getattr(ufunc, method)(*arrays, **options)

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, slice):
            wanted = range(self.size)[key]
            if wanted.step > 0:
                return self._read_in_pieces(wanted)
        return np.asarray(self)[key]

    def _read_in_pieces(self, wanted: range) -> Floats:
        values = np.empty(len(wanted), dtype=np.float32)
        wanted_per_piece = max(1, PIECE_SAMPLES // wanted.step)
        for first in range(0, len(wanted), wanted_per_piece):
            part = slice(first, first + wanted_per_piece)
            start, stop = wanted[part][0], wanted[part][-1] + 1
            piece = self.read(start, stop)
            if len(piece) != stop - start:
                raise InputError("A piece of a signal must have the size that was asked for.")
            values[part] = piece[:: wanted.step]
        return values


def split_pieces(values: Floats | Deferred) -> Iterator[Floats]:
    for start in range(0, len(values), PIECE_SAMPLES):
        yield np.require(values[start : start + PIECE_SAMPLES], np.float32, KERNEL_LAYOUT)


class Resampler:
    """As `dsp.resample`, for `size` samples that come in pieces. `values` is then the result."""

    def __init__(
        self,
        size: int,
        rate_hz: float,
        new_rate_hz: float,
        pass_hz: float | None,
        stop_hz: float | None,
        attenuation_db: float,
    ) -> None:
        self.new_rate_hz = new_rate_hz
        self.values = np.empty(_kernels.resampled_size(size, rate_hz, new_rate_hz), np.float32)
        self._kernel = _kernels.Resampler(
            size, rate_hz, new_rate_hz, pass_hz, stop_hz, attenuation_db
        )

    def add(self, piece: Floats) -> None:
        self._kernel.add(piece, self.values)
