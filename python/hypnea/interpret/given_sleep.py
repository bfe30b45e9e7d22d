"""Check the `sleep=` argument, and lay it on the recording's clock as edits."""

import math
import os
from collections.abc import Callable, Sequence
from datetime import time
from functools import partial

import numpy as np

from hypnea.arrays import is_number
from hypnea.detection.findings import Edits
from hypnea.errors import InputError
from hypnea.interpret import wording
from hypnea.io import Scoring, read_scoring
from hypnea.io.times import DAY_S
from hypnea.messages import Message, as_message
from hypnea.recording import Recording
from hypnea.result_parts import EPOCH_S, REM, UNSCORABLE, WAKE

# A callable is `read_scoring` with its path and options bound, and is given the `start`.
Sleep = Sequence[float] | Sequence[time] | Scoring | str | os.PathLike[str] | Callable[..., Scoring]
MOST_OVERHANG_S = 1800  # Sleep that goes on for longer after the recording is another night's.


def read_sleep(sleep: Sleep, recording: Recording) -> tuple[Edits, tuple[Message, ...]]:
    """Return the edits, and any warnings."""
    seconds = recording.whole_seconds
    given = _read_if_file(sleep, recording)
    if isinstance(given, Scoring):
        edits = Edits(stages=_check_stages(given, seconds))
        if given.reviewed is not None:  # Only hypnea's own exports say.
            return edits, (wording.STAGES_NOT_FROM_EEG,)
        return edits, tuple(map(as_message, given.warnings))
    off_s, on_s = _check_lights(given, recording)
    before, after = (0.0, off_s), (on_s, float(seconds))
    awake = tuple((start, stop) for start, stop in (before, after) if start < stop)
    return Edits(awake=awake, in_bed=(off_s, on_s)), ()


def _read_if_file(sleep: Sleep, recording: Recording) -> object:
    start = recording.start or recording.start_time
    if isinstance(sleep, str | os.PathLike):
        sleep = partial(read_scoring, sleep)
    if isinstance(sleep, partial) and sleep.func is read_scoring:
        return sleep(start=start, duration_s=recording.whole_seconds)
    if callable(sleep):
        return sleep(start=start)
    return sleep


def _check_lights(lights: object, recording: Recording) -> tuple[float, float]:
    if isinstance(lights, tuple | list | np.ndarray) and np.iterable(lights):
        match list(lights):
            case [time() as off, time() as on]:
                return _place_on_clock(off, on, recording)
            case [off, on] if is_number(off) and is_number(on):
                return _fit_lights(float(off), float(on), recording.whole_seconds)
    raise InputError(
        f"sleep cannot be {lights!r:.80}: give lights off and on, in seconds or as datetime.time; "
        "a Scoring; or the path of one."
    )


def _fit_lights(off_s: float, on_s: float, seconds: int) -> tuple[float, float]:
    if 0 <= off_s < on_s < math.inf and off_s < seconds:
        return off_s, min(on_s, float(seconds))
    raise InputError(
        f"Lights off at {off_s:g} s and on at {on_s:g} s do not fit a recording of "
        f"{seconds} s: give seconds from its start, off before on."
    )


def _place_on_clock(off: time, on: time, recording: Recording) -> tuple[float, float]:
    """Of the nights that the recording touches, return the one that it covers most."""
    start = recording.start_time
    if start is None:
        raise InputError("The recording has no clock: give the lights in seconds from its start.")
    seconds = recording.whole_seconds
    dark_s = _measure_wait_s(off, on)
    earliest_off_s = _measure_wait_s(start, off) - DAY_S  # The recording may begin after it.
    nights = [
        (max(0, off_s), min(seconds, off_s + dark_s))
        for off_s in range(earliest_off_s, seconds, DAY_S)
    ]
    first_s, last_s = max(nights, key=_measure_length_s)
    if last_s <= first_s:
        raise InputError(
            f"The recording, from {start:%H:%M} for {seconds / 3600:.1f} h, has nothing between "
            f"{off:%H:%M} and {on:%H:%M}: give the lights on the 24-hour clock.",
            code="not_same_night",
        )
    return float(first_s), float(last_s)


def _measure_wait_s(since: time, until: time) -> int:
    """The whole seconds from one time of day until the clock next shows the other."""
    hours, minutes = until.hour - since.hour, until.minute - since.minute
    return (3600 * hours + 60 * minutes + until.second - since.second) % DAY_S


def _measure_length_s(span: tuple[int, int]) -> int:
    start_s, stop_s = span
    return stop_s - start_s


def _check_stages(scoring: Scoring, seconds: int) -> tuple[int, ...]:
    stages = np.asarray([] if scoring.stages is None else scoring.stages)
    if stages.ndim != 1 or not np.isin(stages, range(UNSCORABLE, REM + 1)).all():
        raise InputError("The stages given as sleep are not one row of codes from -1 to 3.")
    if not (stages > WAKE).any():
        raise InputError(
            "The scoring given as sleep has no epoch of sleep: give one with stages, or "
            "(lights_off_s, lights_on_s)."
        )
    last_asleep = int(np.flatnonzero(stages > WAKE)[-1])
    last_s = EPOCH_S * (last_asleep + 1)
    if last_s > seconds + MOST_OVERHANG_S:
        raise InputError(
            f"The scoring given as sleep has sleep until {last_s / 3600:.1f} h, and the recording "
            f"ends at {seconds / 3600:.1f} h: check that both are of the same night.",
            code="not_same_night",
        )
    labels = np.full(math.ceil(seconds / EPOCH_S), UNSCORABLE)
    labels[: len(stages)] = stages[: len(labels)]
    return tuple(labels.tolist())
