"""The samples that a stream has been given, in a track for each role."""

import math
from array import array
from bisect import bisect
from collections.abc import Mapping

import numpy as np

from hypnea.arrays import Floats, count_leading
from hypnea.dsp.heartbeats import INTERVALS_HZ, MAX_INTERVAL_S, hold_intervals
from hypnea.errors import InputError
from hypnea.recording import ALL_ROLES, Recording
from hypnea.streaming.jumps import LEAST_JUMP_S, SPARSE_RATIO, Jump, keep_doubtful
from hypnea.units import OWN_UNITS, SECONDS_PER_UNIT, check_units

BLOCK_SAMPLES = 1 << 14
# A role whose pieces are over this many times as long as another's is not late between them.
LONG_PIECE_RATIO = 2


class Track:
    """One role's samples, in blocks, so that adding some never copies the others.

    count: the number of samples.
    last_piece_s: the length of the piece that came last.
    usual_piece_s: the length of its pieces if they are long beside another role's, or else 0.
    missed_pushes: how many pushes have come since its last.
    jumps: the gaps that can still be taken back, in order.
    sparse_s: the time skipped by its latest pieces in a row that held next to no samples.
    """

    def __init__(self, rate_hz: float, unit: str = "") -> None:
        self.rate_hz = rate_hz
        self.unit = unit
        self.count = 0
        self.last_piece_s = 0.0
        self.usual_piece_s = 0.0
        self.missed_pushes = 0
        self.jumps: list[Jump] = []
        self.sparse_s = 0.0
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
            part = values[: BLOCK_SAMPLES - offset]
            self._blocks[index][offset : offset + len(part)] = part
            self.count += len(part)
            values = values[len(part) :]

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
        # The millionth keeps rounding from costing a sample.
        stop = max(math.floor(stop_s * self.rate_hz + 1e-6), 1)
        start = max(round(start_s * self.rate_hz), 0)
        return self.copy(min(start, stop - 1), stop)

    def copy(self, start: int, stop: int) -> Floats:
        values = np.full(stop - start, np.nan, dtype=np.float32)
        stop_block = min(math.ceil(stop / BLOCK_SAMPLES), len(self._blocks))
        for index in range(start // BLOCK_SAMPLES, stop_block):
            origin = index * BLOCK_SAMPLES
            low = max(start, origin)
            high = min(stop, origin + BLOCK_SAMPLES)
            values[low - start : high - start] = self._blocks[index][low - origin : high - origin]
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
        self.seconds_per_unit = SECONDS_PER_UNIT.get(unit, 1.0)
        self.is_off = False
        self._times_s = array("d")
        self._reached_s = 0.0

    @property
    def seconds(self) -> float:
        return self._reached_s

    @property
    def last_beat_s(self) -> float:
        return self._times_s[-1] if self._times_s else 0.0

    def append(self, values: Floats) -> None:
        self.is_off = bool(np.isnan(values[0]))
        if self.is_off:
            return
        before_s = self._reached_s
        times_s = self.last_beat_s + np.abs(values).cumsum(dtype=float)
        are_beats = values[0] >= 0
        if are_beats:
            self._times_s.extend(times_s.tolist())
            self.count += len(values)
            previous_s = np.append(before_s, times_s[:-1])
            self._note_gaps(np.maximum(before_s, previous_s), times_s)
        else:
            self._note_silence(before_s, float(times_s[-1]))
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
        last_before = max(bisect(self._times_s, start_s) - 1, 0)
        # A beat after the stretch may or may not have come yet, so it is never used.
        first_after = bisect(self._times_s, stop_s)
        times_s = np.array(self._times_s[last_before:first_after] or [0.0])
        start = round(max(start_s, 0) * INTERVALS_HZ)
        stop = round(max(stop_s, 0) * INTERVALS_HZ)
        return hold_intervals(times_s, start, stop), INTERVALS_HZ

    def whole(self) -> tuple[Floats, float]:
        return hold_intervals(np.array(self._times_s)), INTERVALS_HZ

    def _note_silence(self, from_s: float, to_s: float) -> None:
        """The host has said that time has passed. Beats from that time may yet come, late."""
        new = [Jump(from_s, to_s)] if to_s - from_s > LEAST_JUMP_S else []
        self.jumps = keep_doubtful(self.jumps, new, to_s - from_s)
        self.sparse_s = 0.0

    def _note_gaps(self, starts_s: Floats, stops_s: Floats) -> None:
        """Every beat has its own time, so any interval too long for a heart may be a wrong one."""
        lengths_s = np.maximum(stops_s - starts_s, 0)
        is_far = lengths_s > LEAST_JUMP_S
        received_s = np.where(is_far, 0, lengths_s).cumsum()
        followed_s = received_s[-1] - received_s
        new = [
            Jump(float(starts_s[i]), float(stops_s[i]), float(followed_s[i]), ends_in_beat=True)
            for i in np.flatnonzero(lengths_s > MAX_INTERVAL_S)
        ]
        self.jumps = keep_doubtful(self.jumps, new, float(received_s[-1]))
        if not is_far.all():
            self.sparse_s = 0.0
        far_at_end = count_leading(is_far[::-1])
        self.sparse_s += float(lengths_s[len(lengths_s) - far_at_end :].sum())


Tracks = Mapping[str, Track]


def open_tracks(rates: Mapping[str, float], units: object = None) -> dict[str, Track]:
    stated = check_units(units, rates)
    tracks: dict[str, Track] = {}
    for role, rate in rates.items():
        unit = stated.get(role, "")
        tracks[role] = BeatTrack(unit) if role == "beats" else Track(float(rate), unit)
    return tracks


def add_pieces(tracks: Tracks, pieces: Mapping[str, Floats]) -> None:
    previous_piece_s = {role: track.last_piece_s for role, track in tracks.items()}
    for role, track in tracks.items():
        if role in pieces:
            track.append(pieces[role])
            track.missed_pushes = 0
        else:
            track.missed_pushes += 1
    shortest_s = min((track.last_piece_s for track in tracks.values() if track.count), default=0.0)
    for role in pieces:
        # It takes two long pieces in a row, as one may be a backlog.
        usual_s = min(previous_piece_s[role], tracks[role].last_piece_s)
        tracks[role].usual_piece_s = usual_s if usual_s > LONG_PIECE_RATIO * shortest_s else 0.0


def measure_lateness(role: str, tracks: Tracks) -> float:
    """Return the seconds from when a role's next piece was due to the latest start of any piece.

    Counting to the start of a piece keeps a long one from making the other roles late.
    """
    latest_start_s = max(track.seconds - track.last_piece_s for track in tracks.values())
    own = tracks[role]
    return latest_start_s - own.seconds - max(own.usual_piece_s, 1 / own.rate_hz)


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
