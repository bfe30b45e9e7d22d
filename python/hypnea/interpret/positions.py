"""The hours and the AHI in each body position."""

from collections.abc import Mapping, Sequence

from hypnea.arrays import paint_spans
from hypnea.interpret.estimates import Rate
from hypnea.positions import SUPINE, UNKNOWN, WORDS
from hypnea.result_parts import Event, Position, Spans
from hypnea.rules.breathing_indices import SHORTEST_STAGE_S


def measure_positions(
    spans: Mapping[str, Spans], events: Sequence[Event], rate: Rate
) -> tuple[Position, ...]:
    measured = (_measure(name, own, events, rate) for name, own in spans.items())
    return tuple(position for position in measured if position.hours)


def compare_supine(
    spans: Mapping[str, Spans], events: Sequence[Event], rate: Rate
) -> tuple[float | None, float | None]:
    """Return the AHI supine and otherwise. Neither is known while an unnamed code may be supine."""
    has_unnamed_code = any(name not in WORDS for name in spans)
    if has_unnamed_code and SUPINE not in spans:
        return None, None
    other_spans: Spans = ()
    for name, own in spans.items():
        if name not in (SUPINE, UNKNOWN):
            other_spans += own
    supine = _measure(SUPINE, spans.get(SUPINE, ()), events, rate)
    not_supine = _measure("not supine", other_spans, events, rate)
    return supine.ahi, not_supine.ahi


def _measure(name: str, spans: Spans, events: Sequence[Event], rate: Rate) -> Position:
    """An event goes by its onset, as the arousal at its end often turns the sleeper over.

    A network's count need not be that of its list, and is shared out as the list is.
    """
    seconds = paint_spans(spans, len(rate.usable))
    hours = rate.hours_within(seconds)
    if not rate.is_enough or hours < SHORTEST_STAGE_S / 3600:
        return Position(name, hours, ahi=None)
    within = sum(bool(seconds[int(event.onset)]) for event in events)
    share = within / len(events) if events else hours / rate.hours
    return Position(name, hours, share * rate.event_count / hours)
