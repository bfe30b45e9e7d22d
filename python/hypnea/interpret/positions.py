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
    if SUPINE not in spans and not spans.keys() <= WORDS.keys():
        return None, None
    rest = tuple(span for name in spans if name not in (SUPINE, UNKNOWN) for span in spans[name])
    supine, other = (_measure("", own, events, rate) for own in (spans.get(SUPINE, ()), rest))
    return supine.ahi, other.ahi


def _measure(name: str, spans: Spans, events: Sequence[Event], rate: Rate) -> Position:
    """An event goes by its onset, as the arousal at its end often turns the sleeper over.

    A network's count need not be that of its list, and is shared out as the list is.
    """
    seconds = paint_spans(spans, len(rate.usable))
    hours = rate.hours_within(seconds)
    if not rate.is_enough or hours < SHORTEST_STAGE_S / 3600:
        return Position(name, hours, None)
    within = sum(bool(seconds[int(event.onset)]) for event in events)
    share = within / len(events) if events else hours / rate.hours
    return Position(name, hours, share * rate.events / hours)
