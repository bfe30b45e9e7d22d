"""The samples that a stream has been given, and the checks that they pass first."""

import math
import numbers
from array import array
from bisect import bisect
from collections.abc import Mapping
from typing import Any

import numpy as np

from hypnea.arrays import Floats
from hypnea.dsp.heartbeats import INTERVALS_HZ, check_order, hold_intervals, round_times
from hypnea.errors import InputError
from hypnea.recording import ALL_ROLES, HIGHEST_RATE_HZ, Recording, check_duration, check_role

LOWEST_RATE_HZ = 0.01
BLOCK_SAMPLES = 1 << 14
# A timestamp moves samples if it is out by more than this and by most of a sample. One that goes
# back further than any clock drifts between two pieces is a mistake.
TIMING_SLACK_S, MOST_OVERLAP_S = 0.1, 60
_REMEDY = "pass one row of real numbers, with NaN where there is no signal"


class Track:
    """One role's samples, in blocks, so that adding some never copies the others.

    pace_s: how long it usually stays away, where it comes in longer pieces than another role.
    missed_pushes: how many pushes have come since its last.
    """

    def __init__(self, rate_hz: float) -> None:
        self.rate_hz = rate_hz
        self.count = self.missed_pushes = 0
        self.last_piece_s = self.pace_s = 0.0
        self._blocks: list[Floats] = []

    @property
    def seconds(self) -> float:
        # Rounded, or 3,000 samples at 100/3 Hz could fall a hair short of 90 s.
        return round(self.count / self.rate_hz, 6)

    def append(self, values: Floats) -> None:
        self.last_piece_s = len(values) / self.rate_hz
        while len(values):
            index, offset = divmod(self.count, BLOCK_SAMPLES)
            if index == len(self._blocks):
                self._blocks.append(np.full(BLOCK_SAMPLES, np.nan, dtype=np.float32))
            part, values = values[: BLOCK_SAMPLES - offset], values[BLOCK_SAMPLES - offset :]
            self._blocks[index][offset : offset + len(part)] = part
            self.count += len(part)

    def between(self, start_s: float, stop_s: float) -> Floats:
        """Return at least one sample, with NaN for those that have not come."""
        stop = max(math.floor(stop_s * self.rate_hz + 1e-6), 1)
        return self.copy(min(max(round(start_s * self.rate_hz), 0), stop - 1), stop)

    def copy(self, start: int, stop: int) -> Floats:
        values = np.full(stop - start, np.nan, dtype=np.float32)
        first = start // BLOCK_SAMPLES
        for index, block in enumerate(self._blocks[first : -(-stop // BLOCK_SAMPLES)], first):
            origin = index * BLOCK_SAMPLES
            low, high = max(start, origin), min(stop, origin + BLOCK_SAMPLES)
            values[low - start : high - start] = block[low - origin : high - origin]
        return values

    def cut(self, start_s: float, stop_s: float) -> tuple[Floats, float]:
        """Return a stretch as `Recording.from_arrays` takes it."""
        return self.between(start_s, stop_s), self.rate_hz

    def whole(self) -> tuple[Floats, float]:
        return self.copy(0, self.count), self.rate_hz


class BeatTrack(Track):
    """Heartbeats. Each sample is the seconds from the beat before, or from the start."""

    def __init__(self) -> None:
        super().__init__(1.0)
        self._times_s = array("d")

    @property
    def seconds(self) -> float:
        return self._times_s[-1] if self._times_s else 0.0

    def append(self, values: Floats) -> None:
        self.last_piece_s, self.count = float(values.sum()), self.count + len(values)
        self._times_s.extend((self.seconds + values.cumsum(dtype=float)).tolist())

    def to_samples(self, times_s: Floats) -> Floats:
        times_s = round_times(times_s[np.isfinite(times_s)])
        check_order(np.append(self.seconds, times_s), "The beats")
        check_duration(times_s.max(initial=0), "With these beats, in seconds, the night")
        return np.diff(times_s, prepend=self.seconds).astype(np.float32)

    def cut(self, start_s: float, stop_s: float) -> tuple[Floats, float]:
        first, last = (bisect(self._times_s, time_s) for time_s in (start_s, stop_s))
        # A beat after the stretch may or may not have come yet, so it is never used.
        times_s = np.array(self._times_s[max(0, first - 1) : last] or [0.0])
        start, stop = (round(max(0, time_s) * INTERVALS_HZ) for time_s in (start_s, stop_s))
        return hold_intervals(times_s, start, stop), INTERVALS_HZ

    def whole(self) -> tuple[Floats, float]:
        return hold_intervals(np.array(self._times_s)), INTERVALS_HZ


Tracks = Mapping[str, Track]


def open_tracks(rates: object) -> dict[str, Track]:
    if not isinstance(rates, Mapping) or not rates:
        raise InputError(
            f'The rates cannot be {rates!r:.80}: give hertz by role, as in {{"spo2": 1.0}}.'
        )
    for role, rate in rates.items():
        check_role(role)
        is_number = isinstance(rate, numbers.Real) and not isinstance(rate, bool)
        if role != "beats" and not (is_number and LOWEST_RATE_HZ <= rate <= HIGHEST_RATE_HZ):
            raise InputError(
                f"The rate of {role} is {rate!r:.80}: give a number of hertz from "
                f"{LOWEST_RATE_HZ} to {HIGHEST_RATE_HZ}."
            )
    return {r: BeatTrack() if r == "beats" else Track(float(rate)) for r, rate in rates.items()}


def add_pieces(tracks: Tracks, pieces: Mapping[str, Floats]) -> None:
    before_s = {role: track.last_piece_s for role, track in tracks.items()}
    for role, track in tracks.items():
        track.missed_pushes = 0 if role in pieces else track.missed_pushes + 1
        if role in pieces:
            track.append(pieces[role])
    briskest_s = min((t.last_piece_s for t in tracks.values() if t.count), default=0.0)
    for role in pieces:
        # One long piece, such as a backlog, is no habit.
        usual_s = min(before_s[role], tracks[role].last_piece_s)
        tracks[role].pace_s = usual_s if usual_s > 2 * briskest_s else 0.0


def measure_lateness(role: str, tracks: Tracks) -> float:
    """Return the seconds from when a role's next piece was due to the latest start of any piece.

    Counting to the start of a piece keeps a long one from making the other roles late.
    """
    reached_s = max(track.seconds - track.last_piece_s for track in tracks.values())
    return reached_s - tracks[role].seconds - max(tracks[role].pace_s, 1 / tracks[role].rate_hz)


def cut_recording(tracks: Tracks, start_s: float, stop_s: float) -> Recording:
    """Return a stretch of every track, as a recording of its own."""
    return Recording.from_arrays(
        **{role: tracks[role].cut(start_s, stop_s) for role in ALL_ROLES if role in tracks}
    )


def check_pieces(tracks: Tracks, samples: Mapping[str, object]) -> dict[str, Floats]:
    """Return the pieces that hold any samples, as float32, or raise InputError."""
    pieces = {}
    for role, given in samples.items():
        if role not in tracks:
            raise InputError(
                f"This stream has no role {role!r:.80}: push {', '.join(tracks)}, "
                "or open a stream with a rate for it."
            )
        track, values = tracks[role], _to_floats(role, given)
        if isinstance(track, BeatTrack):
            values = track.to_samples(values)
        else:
            seconds = (track.count + len(values)) / track.rate_hz
            check_duration(seconds, f"With these samples, {role}")
        if len(values):
            pieces[role] = values
    return pieces


def place_pieces(tracks: Tracks, pieces: Mapping[str, Floats], at_s: Any) -> dict[str, Floats]:
    """Pad with NaN each piece that begins later than its track ends, and trim each early one."""
    times_s = at_s if isinstance(at_s, Mapping) else dict.fromkeys(pieces, at_s)
    placed = dict(pieces)
    for role, time_s in times_s.items():
        is_number = isinstance(time_s, numbers.Real) and not isinstance(time_s, bool)
        if role not in tracks or not (is_number and time_s >= 0):
            raise InputError(
                f"at_s cannot be {at_s!r:.80}: give the seconds from the start of the night at "
                "which the pieces begin, as one number or by role."
            )
        track, piece = tracks[role], pieces.get(role, np.empty(0, np.float32))
        if isinstance(track, BeatTrack):  # Beats carry their own times.
            continue
        check_duration(time_s + len(piece) / track.rate_hz, f"With this at_s, {role}")
        ahead = time_s * track.rate_hz - track.count
        if ahead < -MOST_OVERLAP_S * track.rate_hz:
            raise InputError(
                f"at_s puts {role} at {time_s:g} s, but it has reached {track.seconds:g} s: "
                "count from the start of the night, on a clock that never goes back."
            )
        if len(piece) and abs(ahead) > max(TIMING_SLACK_S * track.rate_hz, 0.75):
            gap = np.full(max(0, round(ahead)), np.nan, dtype=np.float32)
            placed[role] = np.concatenate([gap, piece[max(0, -round(ahead)) :]])
    return {role: piece for role, piece in placed.items() if len(piece)}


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
    with np.errstate(over="ignore", invalid="ignore"):
        values = np.array(numeric, dtype=float if role == "beats" else np.float32, ndmin=1)
    values[np.isinf(values) | np.ma.getmask(numeric)] = np.nan
    return values
