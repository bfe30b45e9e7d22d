"""The samples that a stream has been given, and the checks that they pass first."""

import math
from array import array
from bisect import bisect
from collections.abc import Mapping

import numpy as np

from hypnea.arrays import Floats, count_leading, is_number
from hypnea.dsp.heartbeats import INTERVALS_HZ, MAX_INTERVAL_S, hold_intervals
from hypnea.errors import InputError
from hypnea.recording import ALL_ROLES, HIGHEST_RATE_HZ, Recording, check_role
from hypnea.streaming.jumps import LEAST_JUMP_S, SPARSE_RATIO, Jump, keep_doubtful
from hypnea.units import OWN_UNITS, SECONDS_PER_UNIT, check_units

LOWEST_RATE_HZ = 0.01
LARGEST_TIME = 1e30
BLOCK_SAMPLES = 1 << 14
_REMEDY = "pass one row of real numbers, with NaN where there is no signal"


class Track:
    """One role's samples, in blocks, so that adding some never copies the others.

    pace_s: how long it usually stays away, where it comes in longer pieces than another role.
    missed_pushes: how many pushes have come since its last.
    jumps: the gaps that can still be taken back, in order.
    sparse_s: the time skipped by its latest pieces in a row that held next to no samples.
    """

    def __init__(self, rate_hz: float, unit: str = "") -> None:
        self.rate_hz, self.unit = rate_hz, unit
        self.jumps: list[Jump] = []
        self.sparse_s = 0.0
        self.count = self.missed_pushes = 0
        self.last_piece_s = self.pace_s = 0.0
        self._blocks: list[Floats] = []

    @property
    def seconds(self) -> float:
        # Rounded, or 3,000 samples at 100/3 Hz could fall a hair short of 90 s.
        return round(self.count / self.rate_hz, 6)

    def append(self, values: Floats) -> None:
        self.last_piece_s = len(values) / self.rate_hz
        self._note_gap(values)
        while len(values):
            index, offset = divmod(self.count, BLOCK_SAMPLES)
            if index == len(self._blocks):
                self._blocks.append(np.full(BLOCK_SAMPLES, np.nan, dtype=np.float32))
            part, values = values[: BLOCK_SAMPLES - offset], values[BLOCK_SAMPLES - offset :]
            self._blocks[index][offset : offset + len(part)] = part
            self.count += len(part)

    def cut_back(self, time_s: float) -> None:
        self.count = round(time_s * self.rate_hz)
        whole_blocks, offset = divmod(self.count, BLOCK_SAMPLES)
        del self._blocks[whole_blocks + 1 :]
        self._blocks[whole_blocks][offset:] = np.nan
        self._forget_after(time_s)

    def has_signal_after(self, time_s: float) -> bool:
        return bool(np.isfinite(self.between(time_s, self.seconds)).any())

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

    def _note_gap(self, values: Floats) -> None:
        """A gap is the NaN that a piece begins with, since a journal keeps no timestamps."""
        missing = count_leading(np.isnan(values))
        present = len(values) - missing
        gap_s = missing / self.rate_hz
        present_s = present / self.rate_hz
        new = []
        if gap_s > LEAST_JUMP_S:
            new.append(Jump(self.seconds, self.seconds + gap_s, present_s))
        # NaN that goes on and on is a sensor that is off, and shows that the clock is right.
        received_s = present_s if new and present else self.last_piece_s
        self.jumps = keep_doubtful(self.jumps, new, received_s)
        if present:
            self.sparse_s = self.sparse_s + gap_s if missing > SPARSE_RATIO * present else 0.0

    def _forget_after(self, time_s: float) -> None:
        self.jumps = [jump for jump in self.jumps if jump.from_s < time_s]
        self.last_piece_s = self.sparse_s = 0.0


class BeatTrack(Track):
    """Heartbeats. Each sample is the seconds from the beat before, or from the start.

    A negative sample is no beat, but says that none has come for that long. NaN says that the
    sensor has no signal, and sets `is_off` until the next beat.
    """

    def __init__(self, unit: str = "") -> None:
        super().__init__(1.0, OWN_UNITS["beats"])
        self.tick_s, self.is_off = SECONDS_PER_UNIT.get(unit, 1.0), False
        self._times_s, self._reached_s = array("d"), 0.0

    @property
    def seconds(self) -> float:
        return self._reached_s

    @property
    def last_beat_s(self) -> float:
        return self._times_s[-1] if self._times_s else 0.0

    def append(self, values: Floats) -> None:
        before_s, self.is_off = self._reached_s, bool(np.isnan(values[0]))
        if self.is_off:
            return
        times_s = self.last_beat_s + np.abs(values).cumsum(dtype=float)
        if values[0] >= 0:
            self._times_s.extend(times_s.tolist())
            self.count += len(values)
        self._note_gaps(np.maximum(before_s, np.append(0, times_s[:-1])), times_s)
        self._reached_s = max(before_s, float(times_s[-1]))
        self.last_piece_s = self._reached_s - before_s

    def cut_back(self, time_s: float) -> None:
        self._reached_s = time_s
        self.count = bisect(self._times_s, self._reached_s)
        del self._times_s[self.count :]
        self._forget_after(time_s)

    def has_signal_after(self, time_s: float) -> bool:
        return self.last_beat_s >= time_s

    def cut(self, start_s: float, stop_s: float) -> tuple[Floats, float]:
        first, last = (bisect(self._times_s, time_s) for time_s in (start_s, stop_s))
        # A beat after the stretch may or may not have come yet, so it is never used.
        times_s = np.array(self._times_s[max(0, first - 1) : last] or [0.0])
        start, stop = (round(max(0, time_s) * INTERVALS_HZ) for time_s in (start_s, stop_s))
        return hold_intervals(times_s, start, stop), INTERVALS_HZ

    def whole(self) -> tuple[Floats, float]:
        return hold_intervals(np.array(self._times_s)), INTERVALS_HZ

    def _note_gaps(self, starts_s: Floats, stops_s: Floats) -> None:
        """Every beat has its own time, so any interval too long for a heart may be a wrong one."""
        lengths_s = np.maximum(stops_s - starts_s, 0)
        is_far = lengths_s > LEAST_JUMP_S
        received_s = np.where(is_far, 0, lengths_s).cumsum()
        new = [
            Jump(float(starts_s[i]), float(stops_s[i]), float(received_s[-1] - received_s[i]))
            for i in np.flatnonzero(lengths_s > MAX_INTERVAL_S)
        ]
        self.jumps = keep_doubtful(self.jumps, new, float(received_s[-1]))
        if not is_far.all():
            self.sparse_s = 0.0
        self.sparse_s += float(lengths_s[::-1][: count_leading(is_far[::-1])].sum())


Tracks = Mapping[str, Track]


def open_tracks(rates: object, units: object = None) -> dict[str, Track]:
    if not isinstance(rates, Mapping) or not rates:
        raise InputError(
            f'The rates cannot be {rates!r:.80}: give hertz by role, as in {{"spo2": 1.0}}.'
        )
    for role, rate in rates.items():
        check_role(role)
        if role != "beats" and not (is_number(rate) and LOWEST_RATE_HZ <= rate <= HIGHEST_RATE_HZ):
            raise InputError(
                f"The rate of {role} is {rate!r:.80}: give a number of hertz from "
                f"{LOWEST_RATE_HZ} to {HIGHEST_RATE_HZ}."
            )
    stated, tracks = check_units(units, rates), dict[str, Track]()
    for role, rate in rates.items():
        unit = stated.get(role, "")
        tracks[role] = BeatTrack(unit) if role == "beats" else Track(float(rate), unit)
    return tracks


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
    roles = [role for role in ALL_ROLES if role in tracks]
    return _to_recording(tracks, {role: tracks[role].cut(start_s, stop_s) for role in roles})


def gather_recording(tracks: Tracks) -> Recording:
    signals = {role: track.whole() for role, track in tracks.items() if track.count}
    if not signals:
        raise InputError(
            "The stream has no samples to score: push some first.", code="no_usable_signal"
        )
    return _to_recording(tracks, signals)


def _to_recording(tracks: Tracks, signals: Mapping[str, tuple[Floats, float]]) -> Recording:
    units = {role: tracks[role].unit for role in signals if tracks[role].unit}
    return Recording.from_arrays(units=units, **signals)


def check_pieces(tracks: Tracks, samples: Mapping[str, object]) -> dict[str, Floats]:
    """Return the pieces as floats, with beats in seconds, or raise InputError."""
    pieces = {}
    for role, given in samples.items():
        if role not in tracks:
            raise InputError(
                f"This stream has no role {role!r:.80}: push {', '.join(tracks)}, "
                "or open a stream with a rate for it."
            )
        track, values = tracks[role], _to_floats(role, given)
        if isinstance(track, BeatTrack):
            # Such times are refused later. Unclipped, they would make NumPy print a warning first.
            values = values.clip(-LARGEST_TIME, LARGEST_TIME) * track.tick_s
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
    with np.errstate(over="ignore", invalid="ignore"):
        values = np.array(numeric, dtype=float if role == "beats" else np.float32, ndmin=1)
    values[np.isinf(values) | np.ma.getmask(numeric)] = np.nan
    return values
