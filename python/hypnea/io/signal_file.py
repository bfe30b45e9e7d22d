"""What every reader of a recording provides."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, time
from typing import Protocol

import numpy as np

from hypnea.arrays import Floats
from hypnea.errors import InputError
from hypnea.io.channels.candidates import Channel
from hypnea.io.channels.plausibility import GLIMPSE_S, place_glimpses
from hypnea.io.content import Member
from hypnea.messages import Message

FEWEST_SAMPLES = 100  # A healthy SpO2 can stay level for minutes.
START_IS_UTC = Message("start_is_utc", "The file's start is in UTC, and so are its times of day.")


class SeveralFiles(InputError):
    """An archive of several recordings, which only `read` can put together."""

    members: list[Member]


class NoSignals(InputError):
    """A sound file that holds no samples, such as a PAP machine writes beside those that do."""

    code = "no_usable_signal"


class SignalFile(Protocol):
    """An open recording. `warnings` grows as more of it is read."""

    name: str
    format: str
    channels: tuple[Channel, ...]
    warnings: list[Message]
    time_of_day: time | None

    @property
    def start(self) -> datetime | None: ...

    def load(self, indices: Sequence[int]) -> list[Floats]: ...

    def glimpse(self, indices: Sequence[int]) -> list[list[Floats]]: ...


class WholeFile:
    """For formats that cannot be read in part."""

    channels: tuple[Channel, ...]

    def load(self, indices: Sequence[int]) -> list[Floats]:
        raise NotImplementedError

    def peek(self, indices: Sequence[int]) -> list[Floats]:
        """Load channels that may never be used, so with no warnings about them."""
        return self.load(indices)

    def glimpse(self, indices: Sequence[int]) -> list[list[Floats]]:
        glimpses = []
        for index, values in zip(indices, self.peek(indices), strict=True):
            count = min(
                len(values), max(FEWEST_SAMPLES, round(GLIMPSE_S * self.channels[index].rate))
            )
            glimpses.append([values[at : at + count] for at in place_glimpses(len(values), count)])
        return glimpses


@dataclass
class DecodedFile(WholeFile):
    """A small file, with the samples of each channel in `columns`.

    `counted_hz` is the caller's rate, if the file's times were sample numbers that needed it.
    """

    name: str
    format: str
    warnings: list[Message]
    channels: tuple[Channel, ...]
    columns: Sequence[np.ndarray]
    start: datetime | None
    time_of_day: time | None = None
    counted_hz: float | None = None

    def load(self, indices: Sequence[int]) -> list[Floats]:
        return [np.array(self.columns[index], dtype=np.float32) for index in indices]


def describe_gaps(seconds: float) -> Message:
    text = f"The recording has {seconds:.6g} s of gaps, which are not scored."
    return Message("gaps", text, seconds=seconds)
