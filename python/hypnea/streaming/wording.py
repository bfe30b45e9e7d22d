"""The words of a stream's warnings."""

from pathlib import Path

from hypnea.messages import Message


def gap(from_s: float, seconds: float) -> Message:
    return Message(
        "stream_gap",
        f"The timestamps skip {seconds:.0f} s after {from_s:.0f} s, which is not scored.",
        from_s=from_s,
        seconds=seconds,
    )


def jump_taken_back(from_s: float, to_s: float) -> Message:
    return Message(
        "stream_jump_taken_back",
        f"One push jumped from {from_s:.0f} s to {to_s:.0f} s. The night did not go on from "
        "there, so its samples were dropped.",
        from_s=from_s,
        to_s=to_s,
    )


def resumed_without_night_id(hours: float) -> Message:
    return Message(
        "journal_without_night_id",
        f"The journal already held {hours:.1f} h of samples, and no night_id says that they are "
        "this night's: if they are not, name another journal. Give every night a night_id.",
        hours=hours,
    )


def journal_not_writable(path: Path, error: OSError) -> Message:
    return Message(
        "journal_not_writable",
        f"The journal {path} can no longer be written ({error.strerror or error}), so the rest of "
        "the night is kept in memory only.",
        errno=error.errno,
    )
