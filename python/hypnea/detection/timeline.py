"""Lay events on the night's seconds."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

from hypnea.arrays import Mask, paint_spans
from hypnea.result_parts import APNEA_KINDS, EPOCH_S, RESPIRATORY_KINDS, SET_ASIDE, Event


def find_middle(event: Event, seconds: int) -> int:
    return min(int(event.onset + event.duration / 2), seconds - 1)


def select_respiratory(events: Iterable[Event]) -> list[Event]:
    return [event for event in events if event.kind in RESPIRATORY_KINDS]


def stand_in_for(event: Event) -> Event:
    """What takes an event's place in the list while it is set aside."""
    return replace(event, kind=SET_ASIDE)


def paint_epochs(events: Iterable[Event], seconds: int) -> Mask:
    """Return True for each second of an epoch that an event touches."""
    epochs = ((event.onset / EPOCH_S, event.end / EPOCH_S) for event in events)
    return paint_spans(epochs, seconds // EPOCH_S + 1).repeat(EPOCH_S)[:seconds]


def paint_masks(events: Sequence[Event], seconds: int, *, has_airflow: bool) -> Mapping[str, Mask]:
    kinds: dict[str, tuple[str, ...]] = {
        "respiratory": RESPIRATORY_KINDS,
        "desaturation": ("desaturation",),
        "artefact": ("artefact",),
    }
    if has_airflow:
        kinds |= {"apnea": APNEA_KINDS, "hypopnea": ("hypopnea",)}
    return {
        name: paint_spans(((e.onset, e.end) for e in events if e.kind in included), seconds)
        for name, included in kinds.items()
    }
