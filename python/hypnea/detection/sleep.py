"""Who is asleep when. Every figure and every safeguard takes its answer from here."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from hypnea.arrays import Mask
from hypnea.detection.timeline import paint_epochs
from hypnea.result_parts import EPOCH_S, WAKE, Event, Stages

# Stages from a pulse sometimes call most of a night wake, and dividing by so little sleep would
# inflate the AHI. So under this sleep efficiency the staging is doubted, and part of the waking
# time counts as sleep. That part grows evenly, from none here to all of it at an efficiency of 0.
LEAST_EFFICIENCY = 0.35


@dataclass(frozen=True, eq=False)
class Sleep:
    """Both masks are at 1 Hz.

    asleep: the time that counts as sleep.
    seems_awake: the time that is staged as wake. Some of it is `asleep` all the same, since
        staging from a pulse is fallible. It is all False if the staging is doubted.
    wake_share_as_sleep: how much of the time awake is counted as `asleep`; 1 with no stages.
    """

    asleep: Mask
    seems_awake: Mask
    wake_share_as_sleep: float

    def seems_awake_at(self, time_s: float) -> bool:
        return bool(self.seems_awake.take(int(time_s), mode="clip"))


def find_sleep(
    stages: Stages | None,
    events: Iterable[Event],
    usable: Mask,
    *,
    excluded: Mask | None = None,
    marked_asleep: Mask | None = None,
) -> Sleep:
    """Sleep is what is staged or marked so, and each epoch that holds one of the `events`.

    An event counts even in an epoch that was staged as wake, because staging from a pulse is often
    wrong. If all that is too little of the `usable` time, part of the rest is taken as sleep too.
    The `excluded` seconds are never sleep.
    """
    seconds = len(usable)
    never = np.zeros(seconds, dtype=bool)
    allowed = np.ones(seconds, dtype=bool) if excluded is None else ~excluded
    if stages is None:
        return Sleep(allowed, seems_awake=never, wake_share_as_sleep=1.0)

    wake = (stages.labels == WAKE).repeat(EPOCH_S)[:seconds]
    if marked_asleep is not None:
        wake &= ~marked_asleep
    asleep = (~wake | paint_epochs(events, seconds)) & allowed
    judged = usable & allowed
    efficiency = float(asleep[judged].mean()) if judged.any() else 1.0
    if efficiency >= LEAST_EFFICIENCY:
        return Sleep(asleep, seems_awake=wake, wake_share_as_sleep=0.0)

    wake_share_as_sleep = 1 - efficiency / LEAST_EFFICIENCY
    asleep |= _take_evenly(allowed & ~asleep, wake_share_as_sleep)
    return Sleep(asleep, seems_awake=never, wake_share_as_sleep=wake_share_as_sleep)


def _take_evenly(seconds: Mask, share: float) -> Mask:
    """Return that share of the seconds, in pieces of an epoch that are spread over them."""
    places = np.flatnonzero(seconds)
    pieces = np.arange(len(places)) // EPOCH_S
    taken = np.zeros_like(seconds)
    # A piece is taken whenever the number that is due passes a whole number.
    taken[places] = np.floor(share * (pieces + 1)) > np.floor(share * pieces)
    return taken
