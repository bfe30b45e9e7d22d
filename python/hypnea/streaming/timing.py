"""Where on the night's clock a push belongs. A clock that jumps is believed only so far."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from hypnea.arrays import Floats, is_number
from hypnea.dsp.heartbeats import check_order, round_times
from hypnea.errors import InputError
from hypnea.recording import check_duration
from hypnea.streaming.tracks import LEAST_JUMP_S, LONGEST_JUMP_S, BeatTrack, Track, Tracks

# A timestamp moves samples if it is out by more than this and by most of a sample.
TIMING_SLACK_S, TIMING_SLACK_SAMPLES = 0.1, 0.75


def check_timestamps(tracks: Tracks, roles: Iterable[str], at_s: Any) -> dict[str, float]:
    """Return `at_s` by role. One number is for the roles that were pushed, or else for all."""
    if at_s is None:
        return {}
    times_s = at_s if isinstance(at_s, Mapping) else dict.fromkeys(list(roles) or tracks, at_s)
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


def list_false_jumps(
    tracks: Tracks, pieces: Mapping[str, Floats], times_s: Mapping[str, float]
) -> list[str]:
    """Return the roles whose last piece jumped ahead, and which now go on from before the jump."""
    roles = []
    for role, track in tracks.items():
        start_s = times_s.get(role)
        if isinstance(track, BeatTrack) and np.isfinite(pieces.get(role, [])).any():
            start_s = float(np.nanmin(pieces[role]))
        if track.jump is None or start_s is None:
            continue
        if track.jump.from_s - LEAST_JUMP_S <= start_s < track.jump.to_s - LEAST_JUMP_S:
            roles.append(role)
    return roles


def place_pieces(
    tracks: Tracks, pieces: Mapping[str, Floats], times_s: Mapping[str, float], *, after_gap: bool
) -> dict[str, Floats]:
    """Return what each track is to append, or raise InputError."""
    reached_s = max(track.seconds for track in tracks.values())
    placed = {}
    # Beats come last, as the other pieces of this push may show that their time has come.
    for role in sorted({*pieces, *times_s}, key=lambda role: role == "beats"):
        track, piece = tracks[role], pieces.get(role, np.empty(0, np.float32))
        latest_s = np.inf if after_gap else reached_s + LONGEST_JUMP_S
        if isinstance(track, BeatTrack):
            piece = _place_beats(track, piece, times_s.get(role), latest_s)
        else:
            if len(piece) and role in times_s:
                piece = _place_samples(role, track, piece, times_s[role], latest_s)
            end_s = (track.count + len(piece)) / track.rate_hz
            check_duration(end_s, f"With these samples, {role}")
            if role not in times_s:
                reached_s = max(reached_s, end_s)
        if len(piece):
            placed[role] = piece
    return placed


def _place_samples(
    role: str, track: Track, piece: Floats, time_s: float, latest_s: float
) -> Floats:
    """Pad with NaN a piece that begins later than its track ends, and trim an early one."""
    if time_s > latest_s:
        raise _refuse_jump(f"at_s puts {role}", time_s, latest_s)
    check_duration(time_s, f"With this at_s, {role}")
    if time_s < track.seconds - LEAST_JUMP_S:
        raise InputError(
            f"at_s puts {role} at {time_s:g} s, but it has reached {track.seconds:g} s: "
            "count from the start of the night, on a clock that never goes back.",
            code="times_wrong",
            time_s=time_s,
            reached_s=track.seconds,
        )
    ahead = time_s * track.rate_hz - track.count
    if abs(ahead) <= max(TIMING_SLACK_S * track.rate_hz, TIMING_SLACK_SAMPLES):
        return piece
    if ahead < 0:
        return piece[-round(ahead) :]
    return np.concatenate([np.full(round(ahead), np.nan, dtype=np.float32), piece])


def _place_beats(track: BeatTrack, piece: Floats, time_s: float | None, latest_s: float) -> Floats:
    """With no beats, a timestamp says how long there have been none."""
    beats_s = round_times(piece[np.isfinite(piece)])
    if not len(beats_s):
        if time_s is None or time_s <= track.seconds:
            return piece[:1].astype(np.float32)  # A NaN says that the sensor has no signal.
        if time_s > latest_s:
            raise _refuse_jump("at_s puts beats", time_s, latest_s)
        check_duration(time_s, "With this at_s, beats")
        return np.array([track.last_beat_s - time_s], dtype=np.float32)
    check_order(np.append(track.last_beat_s, beats_s), "The beats")
    limits_s = np.maximum(latest_s, np.append(0, beats_s[:-1]) + LONGEST_JUMP_S)
    if len(jumps := np.flatnonzero(beats_s > limits_s)):
        raise _refuse_jump("A beat is", beats_s[jumps[0]], limits_s[jumps[0]])
    check_duration(beats_s[-1], "With these beats, in seconds, the night")
    return np.diff(beats_s, prepend=track.last_beat_s).astype(np.float32)


def _refuse_jump(what: str, time_s: float, latest_s: float) -> InputError:
    return InputError(
        f"{what} at {time_s:g} s, but the night has reached only {latest_s - LONGEST_JUMP_S:g} s: "
        "count seconds from the start of the night. After a real gap of over "
        f"{LONGEST_JUMP_S // 60} min, push with after_gap=True.",
        code="times_wrong",
        time_s=time_s,
        reached_s=latest_s - LONGEST_JUMP_S,
    )
