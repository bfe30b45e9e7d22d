"""What a reviewer should look at, of which only the signals and the networks know."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from hypnea.arrays import Floats, find_runs, to_spans
from hypnea.cleaning.pipeline import artefact_mask
from hypnea.detection import wording
from hypnea.detection.findings import REVIEW_BELOW
from hypnea.detection.timeline import select_respiratory
from hypnea.left_out import LeftOut
from hypnea.night import Night
from hypnea.result_parts import RESPIRATORY_KINDS, Event, ReviewItem
from hypnea.rules.scoring import SHORTEST_LOSS_S
from hypnea.runtime.windows import Series
from hypnea.tasks.task import Readout

# The kind of event that each row of the network's windows is about.
WINDOW_SUBJECTS = ("respiratory", "desaturation", "artefact")
LONGEST_MISSED_S = 60  # A longer doubt is about more than one event.

Span = tuple[float, float]


def is_unsure(event: Event) -> bool:
    return event.kind in RESPIRATORY_KINDS and event.confidence < REVIEW_BELOW


def list_questions(
    night: Night, network: Readout | None, events: Iterable[Event], left_out: Iterable[LeftOut]
) -> tuple[ReviewItem, ...]:
    """Return where a sensor failed, and where the `events` network is unsure."""
    questions = list(_list_failed_sensors(night))
    if network is not None and network.windows is not None:
        known = select_respiratory([*events, *(one.event for one in left_out)])
        questions += _list_unsure_windows(night, known, network.windows)
    return tuple(questions)


def _list_failed_sensors(night: Night) -> Iterator[ReviewItem]:
    """Signals that fail together, as an oximeter's two do, make one item."""
    roles_by_span: dict[Span, list[str]] = defaultdict(list)
    for role, unusable in night.failures.items():
        for start, stop in to_spans(unusable):
            if stop - start >= SHORTEST_LOSS_S:
                span = _reuse_similar_span(start, stop, roles_by_span)
                roles_by_span[span].append(role)
    for (start, stop), roles in roles_by_span.items():
        reason = wording.sensor_failed_here(roles)
        yield ReviewItem(start, stop - start, confidence=0.0, reason=reason)


def _reuse_similar_span(start: float, stop: float, known: Iterable[Span]) -> Span:
    """Return the first `known` span that is nearly this one, or else this one."""
    for known_start, known_stop in known:
        if abs(known_start - start) + abs(known_stop - stop) < SHORTEST_LOSS_S:
            return known_start, known_stop
    return start, stop


def _list_unsure_windows(
    night: Night, respiratory: Sequence[Event], windows: Series
) -> Iterator[ReviewItem]:
    """Neighbouring windows make one item, which is about whatever the network is least sure of."""
    confidence = _measure_confidence(night, windows)
    for first, stop in zip(*find_runs(confidence.min(axis=0) < REVIEW_BELOW), strict=True):
        # A window reaches half a step beyond its own, on each side.
        onset = max(0.0, float(first - 0.5) * windows.step_s)
        end = min(float(night.duration_s), float(stop + 0.5) * windows.step_s)
        lowest_by_subject = confidence[:, first:stop].min(axis=1)
        subject = WINDOW_SUBJECTS[lowest_by_subject.argmin()]
        overlapping = [event for event in respiratory if event.onset < end and onset < event.end]
        if _is_asked_already(subject, overlapping):
            continue
        may_be_one_event = subject == "respiratory" and end - onset <= LONGEST_MISSED_S
        yield ReviewItem(
            onset,
            end - onset,
            # Rounded down, so that it stays under `REVIEW_BELOW`.
            confidence=math.floor(1000 * lowest_by_subject.min()) / 1000,
            reason=wording.network_unsure(subject),
            kind="missed" if may_be_one_event else "other",
        )


def _measure_confidence(night: Night, windows: Series) -> Floats:
    """Return [subjects, windows]: how sure the network is either way, or 1 if that is no matter."""
    confidence = np.maximum(windows.values, 1 - windows.values)

    # Beside a window that surely holds an event, the only question is where that event ends.
    holds_event = windows.values >= REVIEW_BELOW
    confidence[:, 1:][holds_event[:, :-1]] = 1
    confidence[:, :-1][holds_event[:, 1:]] = 1

    # Where the signal is known to be unusable, there is no question of an artefact.
    middles_s = ((np.arange(confidence.shape[1]) + 0.5) * windows.step_s).astype(int)
    is_unusable = artefact_mask(night).take(middles_s, mode="clip")
    confidence[WINDOW_SUBJECTS.index("artefact"), is_unusable] = 1
    return confidence


def _is_asked_already(subject: str, overlapping: Sequence[Event]) -> bool:
    """A listed event answers whether there is one here, and an unsure one is reviewed anyway."""
    if subject == "respiratory":
        return bool(overlapping)
    return any(is_unsure(event) for event in overlapping)
