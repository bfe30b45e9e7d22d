"""The checks of what a host gives a stream. Each raises InputError, and changes nothing."""

import math
from collections.abc import Iterable, Mapping
from datetime import time
from typing import Any

import numpy as np

from hypnea.arrays import Floats, is_number
from hypnea.errors import InputError
from hypnea.recording import HIGHEST_RATE_HZ, check_role
from hypnea.rules.criteria import check_rules
from hypnea.streaming.tracks import BeatTrack, Tracks

LOWEST_RATE_HZ = 0.01
LARGEST_TIME = 1e30
_REMEDY = "pass one row of real numbers, with NaN where there is no signal"


def check_rates(rates: object) -> None:
    if not isinstance(rates, Mapping) or not rates:
        raise InputError(
            f'The rates cannot be {rates!r:.80}: give hertz by role, as in {{"spo2": 1.0}}.'
        )
    for role, rate in rates.items():
        check_role(role)
        if role == "beats":  # They come as times.
            continue
        if not (is_number(rate) and LOWEST_RATE_HZ <= rate <= HIGHEST_RATE_HZ):
            raise InputError(
                f"The rate of {role} is {rate!r:.80}: give a number of hertz from "
                f"{LOWEST_RATE_HZ} to {HIGHEST_RATE_HZ}."
            )


def check_options(rules: object, patience_s: object, night_id: object, start_time: object) -> None:
    if night_id is not None and not (isinstance(night_id, str) and night_id.strip()):
        raise InputError(f"night_id cannot be {night_id!r:.80}: give text that no other night has.")
    if not isinstance(start_time, time | None):
        raise InputError(f"start_time cannot be {start_time!r:.80}: give a datetime.time.")
    check_rules(rules)
    if not (is_number(patience_s) and patience_s >= 0):
        raise InputError(f"patience_s cannot be {patience_s!r:.80}: give seconds, from 0.")


def check_pieces(tracks: Tracks, samples: Mapping[str, object]) -> dict[str, Floats]:
    """Return the pieces as floats, with beats in seconds."""
    pieces = {}
    for role, given in samples.items():
        if role not in tracks:
            raise InputError(
                f"This stream has no role {role!r:.80}: push {', '.join(tracks)}, "
                "or open a stream with a rate for it."
            )
        track = tracks[role]
        values = _to_floats(role, given)
        if isinstance(track, BeatTrack):
            # Such times are refused later. Unclipped, they would make NumPy print a warning first.
            values = values.clip(-LARGEST_TIME, LARGEST_TIME) * track.seconds_per_unit
        pieces[role] = values
    return pieces


def _to_floats(role: str, given: object) -> Floats:
    """Convert as `Recording.from_arrays` does, but leave units alone: a piece cannot tell them."""
    try:
        numeric = np.asanyarray(given)
        if numeric.dtype == object and numeric.ndim == 1:  # A list with None for its gaps.
            numeric = numeric.astype(np.float64)
    except (TypeError, ValueError, OverflowError, RuntimeError) as error:
        raise InputError(f"The samples of {role} are not all numbers: {_REMEDY}.") from error
    if numeric.dtype.kind not in "iuf":
        raise InputError(f"The samples of {role} are not all numbers: {_REMEDY}.")
    if numeric.ndim > 1:
        raise InputError(f"The samples of {role} have the shape {numeric.shape}: {_REMEDY}.")
    dtype = np.float64 if role == "beats" else np.float32  # Late beats need the extra digits.
    with np.errstate(over="ignore", invalid="ignore"):
        values: Floats = np.array(numeric, dtype=dtype, ndmin=1)
    values[np.isinf(values) | np.ma.getmask(numeric)] = np.nan
    return values


def check_timestamps(tracks: Tracks, roles: Iterable[str], at_s: Any) -> dict[str, float]:
    """Return `at_s` by role. One number is for the roles that were pushed, or else for all."""
    if at_s is None:
        return {}
    times_s = at_s
    if not isinstance(at_s, Mapping):
        times_s = dict.fromkeys(list(roles) or tracks, at_s)
    for role, time_s in times_s.items():
        if role not in tracks or not _is_timestamp(time_s):
            raise InputError(
                f"at_s cannot be {at_s!r:.80}: give the seconds from the start of the night at "
                "which the pieces begin, as one number or by role."
            )
    return {role: float(time_s) for role, time_s in times_s.items()}


def _is_timestamp(value: object) -> bool:
    try:
        return is_number(value) and math.isfinite(value) and value >= 0
    except OverflowError:  # A whole number that is too large for a float.
        return False
