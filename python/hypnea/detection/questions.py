"""What a reviewer should look at, of which only the signals and the networks know."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from hypnea.arrays import find_runs
from hypnea.cleaning.pipeline import artefact_mask
from hypnea.cleaning.wording import SIGNAL_NAMES
from hypnea.detection.findings import REVIEW_BELOW
from hypnea.detection.timeline import select_respiratory
from hypnea.messages import Message
from hypnea.night import Night
from hypnea.result_parts import RESPIRATORY_KINDS, Event, ReviewItem
from hypnea.rules.scoring import SHORTEST_LOSS_S
from hypnea.runtime.windows import Series

# By the kind of event that each row of the network's windows is about.
WINDOW_SUBJECTS = {
    "respiratory": "an apnea or hypopnea",
    "desaturation": "a desaturation",
    "artefact": "an artefact",
}
LONGEST_MISSED_S = 60  # A longer doubt is about more than one event.


def is_unsure(event: Event) -> bool:
    return event.kind in RESPIRATORY_KINDS and event.confidence < REVIEW_BELOW


def list_failed_sensors(night: Night) -> Iterator[ReviewItem]:
    """Signals that fail together, as an oximeter's two do, make one item."""
    failed: dict[tuple[float, float], list[str]] = defaultdict(list)
    for role, unusable in night.failures.items():
        for start, stop in zip(*find_runs(unusable), strict=True):
            if stop - start >= SHORTEST_LOSS_S:
                alike = (
                    s for s in failed if abs(s[0] - start) + abs(s[1] - stop) < SHORTEST_LOSS_S
                )
                failed[next(alike, (float(start), float(stop)))].append(role)
    for (onset, end), roles in failed.items():
        names = " and ".join(SIGNAL_NAMES[role] for role in roles)
        text = f"The {names} signal{'s are' if roles[1:] else ' is'} unusable here."
        reason = Message("sensor_failed_here", text, roles=roles, times=1)
        yield ReviewItem(onset, end - onset, 0.0, reason)


def list_unsure_windows(
    night: Night, events: Sequence[Event], windows: Series
) -> Iterator[ReviewItem]:
    """Neighbouring windows make one item, and none repeats an event that is listed already.

    A window beside a sure one is left out: its only question is where that event ends. So is
    the question of an artefact where the signal is known to be unusable.
    """
    seconds, breaths = night.duration_s, select_respiratory(events)
    sure = np.pad(windows.values >= REVIEW_BELOW, ((0, 0), (1, 1)))
    confidence = np.maximum(windows.values, 1 - windows.values)
    confidence[sure[:, :-2] | sure[:, 2:]] = 1
    centres_s = (np.arange(confidence.shape[1]) + 0.5) * windows.step_s
    confidence[-1, artefact_mask(night)[np.minimum(centres_s.astype(int), seconds - 1)]] = 1
    for first, last in zip(*find_runs(confidence.min(axis=0) < REVIEW_BELOW), strict=True):
        onset = max(0.0, float(first - 0.5) * windows.step_s)
        end = min(float(seconds), float(last + 0.5) * windows.step_s)
        lowest = confidence[:, first:last].min(axis=1)
        row = lowest.argmin()
        if not any(row == 0 or is_unsure(e) for e in breaths if e.onset < end and onset < e.end):
            subject, words = list(WINDOW_SUBJECTS.items())[row]
            text = f"The network is unsure whether there is {words} here."
            reason = Message("network_unsure", text, subject=subject, times=1)
            kind = "missed" if row == 0 and end - onset <= LONGEST_MISSED_S else "other"
            yield ReviewItem(onset, end - onset, int(1000 * lowest.min()) / 1000, reason, kind)
