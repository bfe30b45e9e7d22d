"""The gaps near the end of a track, which a wrong clock may have made."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

# No clock drifts this far between two pieces, so a timestamp that is further out has jumped.
LEAST_JUMP_S = 60
# A longer gap is refused, unless the host says that it is real.
LONGEST_JUMP_S = 900
# A host that gives milliseconds skips 999 times as much as it sends, however short its pieces.
SPARSE_RATIO = 500


@dataclass(frozen=True)
class Jump:
    """A gap in a track.

    followed_s: how much has been received since, not counting later jumps.
    ends_in_beat: whether a heartbeat's own time made it, and not a timestamp.
    """

    from_s: float
    to_s: float
    followed_s: float = 0.0
    ends_in_beat: bool = False

    @property
    def seconds(self) -> float:
        return self.to_s - self.from_s


def keep_doubtful(earlier: Iterable[Jump], new: Iterable[Jump], received_s: float) -> list[Jump]:
    """Return the jumps that can still be taken back, once a piece has brought `received_s` more.

    A gap that much signal has followed is real. More may follow within the gap's own piece,
    because one wrong timestamp moves a whole piece, however long.
    """
    followed = [replace(jump, followed_s=jump.followed_s + received_s) for jump in earlier]
    doubtful = [jump for jump in followed if jump.followed_s <= LEAST_JUMP_S]
    return doubtful + [jump for jump in new if jump.followed_s < min(jump.seconds, LONGEST_JUMP_S)]
