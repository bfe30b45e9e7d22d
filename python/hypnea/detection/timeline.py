"""Lay events on the night's seconds."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

from hypnea.arrays import Mask, paint_spans
from hypnea.result_parts import APNEA_KINDS, EPOCH_S, RESPIRATORY_KINDS, SET_ASIDE, Event


def find_middle(event: Event, seconds: int) -> int:
    """The second in the middle of an event, within a night of so many."""
    return min(int(event.onset + event.duration / 2), seconds - 1)


def select_respiratory(events: Iterable[Event]) -> list[Event]:
    return [event for event in events if event.kind in RESPIRATORY_KINDS]


def sort_by_onset(events: Iterable[Event]) -> list[Event]:
    return sorted(events, key=lambda event: event.onset)


def placeholder_for(event: Event) -> Event:
    """What takes an event's place in the list while it is set aside."""
    return replace(event, kind=SET_ASIDE)


def paint_events(events: Iterable[Event], seconds: int) -> Mask:
    """Return True for each second that an event touches."""
    return paint_spans(((event.onset, event.end) for event in events), seconds)


def paint_epochs(events: Iterable[Event], seconds: int) -> Mask:
    """Return True for each second of an epoch that an event touches."""
    spans_in_epochs = ((event.onset / EPOCH_S, event.end / EPOCH_S) for event in events)
    by_epoch = paint_spans(spans_in_epochs, seconds // EPOCH_S + 1)
    return by_epoch.repeat(EPOCH_S)[:seconds]


def paint_masks(events: Sequence[Event], seconds: int, *, has_airflow: bool) -> Mapping[str, Mask]:
    """Return the masks of a result. Only airflow can tell an apnea from a hypopnea."""
    kinds_by_mask: dict[str, tuple[str, ...]] = {
        "respiratory": RESPIRATORY_KINDS,
        "desaturation": ("desaturation",),
        "artefact": ("artefact",),
    }
    if has_airflow:
        kinds_by_mask |= {"apnea": APNEA_KINDS, "hypopnea": ("hypopnea",)}
    masks = {}
    for name, kinds in kinds_by_mask.items():
        masks[name] = paint_events((event for event in events if event.kind in kinds), seconds)
    return masks
