"""Where on the night's clock a push belongs. A clock that jumps is believed only so far."""

import math
from collections.abc import Mapping

import numpy as np

from hypnea.arrays import Floats
from hypnea.dsp.heartbeats import round_times
from hypnea.dsp.nights import PARTING_GAP_MIN
from hypnea.errors import InputError
from hypnea.recording import check_duration
from hypnea.streaming.jumps import LEAST_JUMP_S, LONGEST_JUMP_S, SPARSE_RATIO, Jump
from hypnea.streaming.tracks import BeatTrack, Track, Tracks

# A timestamp moves samples if it is out by more than this and by most of a sample.
TIMING_SLACK_S, TIMING_SLACK_SAMPLES = 0.1, 0.75
PARTING_GAP_S = 60 * PARTING_GAP_MIN


def find_false_jumps(
    tracks: Tracks, pieces: Mapping[str, Floats], times_s: Mapping[str, float]
) -> dict[str, Jump]:
    """Return, by role, the jump that this push shows to be false by going on from before it."""
    starts_s = dict(times_s)
    first_beat_s = _find_first_beat(pieces)
    if first_beat_s is not None:
        starts_s["beats"] = first_beat_s
    false = {}
    for role, start_s in starts_s.items():
        for jump in tracks[role].jumps:
            if _is_before(start_s, jump) or _is_skipped_beat(first_beat_s, jump):
                false[role] = jump
    return false


def _is_before(time_s: float, jump: Jump) -> bool:
    """A timestamp may be a minute behind its role in any case, as when a piece is sent twice."""
    return jump.seconds > LEAST_JUMP_S and jump.from_s <= time_s + LEAST_JUMP_S < jump.to_s


def _is_skipped_beat(beat_s: float | None, jump: Jump) -> bool:
    """Beats come in order, so one that lies in a gap shows the beat after the gap to be wrong."""
    return jump.ends_in_beat and beat_s is not None and jump.from_s <= beat_s < jump.to_s


def _find_first_beat(pieces: Mapping[str, Floats]) -> float | None:
    if "beats" not in pieces or np.isnan(pieces["beats"]).all():
        return None
    return float(np.nanmin(pieces["beats"]))


def find_stray_ends(tracks: Tracks) -> dict[str, Jump]:
    """Return, by role, the jump to a brief end that lies hours after the rest of the night."""
    first_long = {}
    ends_s = []
    for role, track in tracks.items():
        long = [jump for jump in track.jumps if jump.seconds > PARTING_GAP_S]
        if long:
            first_long[role] = long[0]
            ends_s.append(long[0].from_s)
        else:
            ends_s.append(track.seconds)
    end_s = max(ends_s)
    strays = {role: jump for role, jump in first_long.items() if jump.to_s - end_s > PARTING_GAP_S}
    # Nothing but NaN is what a host pushes for the time that it was down.
    if any(tracks[role].has_signal_after(jump.to_s) for role, jump in strays.items()):
        return strays
    return {}


def measure_skip(
    tracks: Tracks, pieces: Mapping[str, Floats], times_s: Mapping[str, float]
) -> float:
    """Return how long after the end of the night so far this push begins."""
    sampled = [role for role, piece in pieces.items() if role != "beats" and len(piece)]
    first_beat_s = _find_first_beat(pieces)
    if sampled:  # Beside these, a strap that was off does not move the night's clock.
        starts_s = [times_s[role] for role in sampled if role in times_s]
    elif first_beat_s is not None:
        starts_s = [first_beat_s]
    else:
        starts_s = [times_s.get("beats", 0.0)]
    return max(starts_s, default=0.0) - find_latest_time_s(tracks)


def find_latest_time_s(tracks: Tracks) -> float:
    """Return how far the night has got, by the role that is furthest."""
    return max(track.seconds for track in tracks.values())


def place_pieces(
    tracks: Tracks, pieces: Mapping[str, Floats], times_s: Mapping[str, float], *, after_gap: bool
) -> dict[str, Floats]:
    """Return what each track is to append, or raise InputError."""
    # Any time is near enough after a gap that the host has stated.
    reached_s = math.inf if after_gap else find_latest_time_s(tracks)
    placed = {}
    # Beats come last, as the other pieces of this push may show that their time has come.
    for role in sorted({*pieces, *times_s}, key=lambda role: role == "beats"):
        track = tracks[role]
        piece = pieces.get(role, np.empty(0, np.float32))
        if isinstance(track, BeatTrack):
            piece = _place_beats(track, piece, times_s.get(role), reached_s)
        else:
            if len(piece) and role in times_s:
                piece = _place_samples(role, track, piece, times_s[role], reached_s)
            end_s = (track.count + len(piece)) / track.rate_hz
            check_duration(end_s, f"With these samples, {role}")
            if role not in times_s:
                reached_s = max(reached_s, end_s)
        if len(piece):
            placed[role] = piece
    return placed


def _place_samples(
    role: str, track: Track, piece: Floats, time_s: float, reached_s: float
) -> Floats:
    """Pad with NaN a piece that begins later than its track ends, and trim an early one."""
    missing = time_s * track.rate_hz - track.count
    if missing > SPARSE_RATIO * len(piece) and not np.isnan(piece).all():
        reached_s = _discount_sparse(track, reached_s)
    _check_not_far(f"at_s puts {role}", time_s, reached_s)
    check_duration(time_s, f"With this at_s, {role}")
    if time_s < track.seconds - LEAST_JUMP_S:
        raise InputError(
            f"at_s puts {role} at {time_s:g} s, but it has reached {track.seconds:g} s: "
            "count from the start of the night, on a clock that never goes back.",
            code="times_wrong",
            time_s=time_s,
            reached_s=track.seconds,
        )
    if abs(missing) <= max(TIMING_SLACK_S * track.rate_hz, TIMING_SLACK_SAMPLES):
        return piece
    if missing < 0:
        overlap = round(-missing)
        return piece[overlap:]
    return np.concatenate([np.full(round(missing), np.nan, dtype=np.float32), piece])


def _place_beats(track: BeatTrack, piece: Floats, time_s: float | None, reached_s: float) -> Floats:
    """Return the samples of a `BeatTrack`. With no beats, a timestamp says that time has passed."""
    beats_s = round_times(piece[np.isfinite(piece)])
    if len(beats_s):
        _check_beats(track, beats_s, reached_s)
        return np.diff(beats_s, prepend=track.last_beat_s).astype(np.float32)
    if time_s is None or time_s <= track.seconds:
        return piece[:1].astype(np.float32)  # A NaN says that the sensor has no signal.
    _check_not_far("at_s puts beats", time_s, reached_s)
    check_duration(time_s, "With this at_s, beats")
    return np.array([track.last_beat_s - time_s], dtype=np.float32)


def _check_beats(track: BeatTrack, beats_s: Floats, reached_s: float) -> None:
    previous_s = np.append(track.last_beat_s, beats_s[:-1])
    goes_back = beats_s < previous_s
    if goes_back.any():
        first = goes_back.argmax()
        raise InputError(
            f"The beats go back in time, to {beats_s[first]:g}: give each beat's seconds from "
            "the start, in order.",
            code="times_wrong",
            time_s=beats_s[first],
            reached_s=previous_s[first],
        )
    # A lone beat does not show how far the night has got: in milliseconds, every beat is one.
    is_lone = beats_s - np.maximum(previous_s, track.seconds) > LEAST_JUMP_S
    reached_s = _discount_sparse(track, reached_s)
    believed_s = np.maximum.accumulate(np.where(is_lone, 0, beats_s))
    for beat in np.flatnonzero(is_lone):
        _check_not_far("A beat is", beats_s[beat], max(reached_s, believed_s[beat]))
    check_duration(beats_s[-1], "With these beats, in seconds, the night")


def _discount_sparse(track: Track, reached_s: float) -> float:
    """Gaps with next to nothing between them count as one, unless another role has got further."""
    return reached_s - track.sparse_s if track.seconds >= reached_s else reached_s


def _check_not_far(what: str, time_s: float, reached_s: float) -> None:
    if time_s > reached_s + LONGEST_JUMP_S:
        raise InputError(
            f"{what} at {time_s:g} s, but the night has reached only {reached_s:g} s: "
            "count seconds from the start of the night. After a real gap of over "
            f"{LONGEST_JUMP_S / 60:g} min, push with after_gap=True.",
            code="times_wrong",
            time_s=time_s,
            reached_s=reached_s,
        )
