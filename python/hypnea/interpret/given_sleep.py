"""Check the `sleep=` argument, and lay it on the recording's clock as edits."""

import math
import numbers
import os
from collections.abc import Callable, Sequence
from datetime import time
from functools import partial

import numpy as np

from hypnea.detection.findings import Edits
from hypnea.errors import InputError
from hypnea.io import Scoring, read_scoring
from hypnea.io.times import DAY_S
from hypnea.messages import Message, as_message
from hypnea.recording import Recording
from hypnea.result_parts import EPOCH_S, REM, UNSCORABLE, WAKE

# A callable is `read_scoring` with its path and options bound, and is given the `start`.
Sleep = Sequence[float] | Sequence[time] | Scoring | str | os.PathLike[str] | Callable[..., Scoring]
MOST_OVERHANG_S = 1800
OWN_STAGES = Message(
    "stages_not_from_eeg",
    "The stages given as sleep were exported by hypnea, and do not come from EEG.",
)


def read_sleep(sleep: Sleep, recording: Recording) -> tuple[Edits, tuple[Message, ...]]:
    """Return the edits, and any warnings."""
    seconds, start = recording.whole_seconds, recording.start or recording.start_time
    if isinstance(sleep, str | os.PathLike):
        sleep = partial(read_scoring, sleep)
    if isinstance(sleep, partial) and sleep.func is read_scoring:
        sleep = sleep(start=start, duration_s=seconds)
    elif callable(sleep):
        sleep = sleep(start=start)
    if isinstance(sleep, Scoring):
        warnings = (
            tuple(map(as_message, sleep.warnings)) if sleep.reviewed is None else (OWN_STAGES,)
        )
        return Edits(stages=_check_stages(sleep, seconds)), warnings
    off_s, on_s = _check_lights(sleep, recording)
    outside = tuple((a, b) for a, b in ((0.0, off_s), (on_s, float(seconds))) if a < b)
    return Edits(awake=outside, in_bed=(off_s, on_s)), ()


def _check_lights(lights: object, recording: Recording) -> tuple[float, float]:
    seconds, is_pair = recording.whole_seconds, isinstance(lights, tuple | list | np.ndarray)
    match list(lights) if is_pair and np.iterable(lights) else ():
        case [time() as off, time() as on]:
            return _place_on_clock(off, on, recording)
        case [numbers.Real() as off, numbers.Real() as on] if bool not in (type(off), type(on)):
            off_s, on_s = float(off), float(on)
            if 0 <= off_s < on_s < math.inf and off_s < seconds:
                return off_s, min(on_s, float(seconds))
            raise InputError(
                f"Lights off at {off_s:g} s and on at {on_s:g} s do not fit a recording of "
                f"{seconds} s: give seconds from its start, off before on."
            )
    raise InputError(
        f"sleep cannot be {lights!r:.80}: give lights off and on, in seconds or as datetime.time; "
        "a Scoring; or the path of one."
    )


def _place_on_clock(off: time, on: time, recording: Recording) -> tuple[float, float]:
    """Of the nights that the recording touches, return the one that it covers most."""
    if (start := recording.start_time) is None:
        raise InputError("The recording has no clock: give the lights in seconds from its start.")
    seconds = float(recording.whole_seconds)
    start_s, off_s, on_s = (3600 * t.hour + 60 * t.minute + t.second for t in (start, off, on))
    firsts = range((off_s - start_s) % DAY_S - DAY_S, int(seconds), DAY_S)
    spans = [(max(0.0, at), min(seconds, at + (on_s - off_s) % DAY_S)) for at in firsts]
    first_s, last_s = max(spans, key=lambda span: span[1] - span[0])
    if last_s <= first_s:
        raise InputError(
            f"The recording, from {start:%H:%M} for {seconds / 3600:.1f} h, has nothing between "
            f"{off:%H:%M} and {on:%H:%M}: give the lights on the 24-hour clock.",
            code="not_same_night",
        )
    return float(first_s), float(last_s)


def _check_stages(scoring: Scoring, seconds: int) -> tuple[int, ...]:
    stages = np.asarray([] if scoring.stages is None else scoring.stages)
    if stages.ndim != 1 or not np.isin(stages, range(UNSCORABLE, REM + 1)).all():
        raise InputError("The stages given as sleep are not one row of codes from -1 to 3.")
    if not (stages > WAKE).any():
        raise InputError(
            "The scoring given as sleep has no epoch of sleep: give one with stages, or "
            "(lights_off_s, lights_on_s)."
        )
    last_s = EPOCH_S * (int(np.flatnonzero(stages > WAKE)[-1]) + 1)
    if last_s > seconds + MOST_OVERHANG_S:
        raise InputError(
            f"The scoring given as sleep has sleep until {last_s / 3600:.1f} h, and the recording "
            f"ends at {seconds / 3600:.1f} h: check that both are of the same night.",
            code="not_same_night",
        )
    labels = np.full(math.ceil(seconds / EPOCH_S), UNSCORABLE)
    labels[: len(stages)] = stages[: len(labels)]
    return tuple(labels.tolist())
