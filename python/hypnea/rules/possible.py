"""Falls in airflow that have no dip, and would be hypopneas if EEG showed an arousal."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from hypnea.arrays import Mask, paint_spans
from hypnea.findings import POSSIBLE, Event, Spans
from hypnea.rules.breaths import Excursions
from hypnea.rules.judge import Judge, belts_stir, find_unstable
from hypnea.rules.reductions import Reduction, find_falls, measure_airflow
from hypnea.rules.witnesses import RESPONSE_S, Pulse

RECOVERY_SIZE = 1.2  # Of the breaths that end an event, in baseline excursions.


def find_possible(
    judge: Judge, events: Sequence[Event], explained: Spans, unstable: Mask
) -> Iterator[Event]:
    """`unstable` is where dips follow one another. Staging has its say later."""
    night, pace, seconds = judge.night, judge.pace, judge.night.duration_s
    taken = paint_spans([*explained, *((event.onset, event.end) for event in events)], seconds)
    falls, ends_s = _find_free_falls(judge, judge.flow, taken), [event.end for event in events]
    among_events = unstable | find_unstable(ends_s, seconds)
    # Falls that follow one another lower the baseline, and hide their neighbours.
    crowded = among_events | find_unstable(ends_s + [fall.end for fall in falls], seconds)
    if (crowded & ~unstable).any():
        taken |= paint_spans(((fall.onset, fall.end) for fall in falls), seconds)
        falls += _find_free_falls(judge, measure_airflow(night, pace, judge.rules, crowded), taken)
    ends_s += [fall.end for fall in falls]
    recovering = paint_spans(((end_s, end_s + 2 * RESPONSE_S) for end_s in ends_s), seconds)
    pulse, breath_s, last_s = Pulse(night), pace.breath / pace.rate, 0.0
    for fall in sorted(falls, key=lambda fall: fall.onset):
        at = int(fall.onset)
        is_clear = among_events[at] or judge.grade_fall(fall) >= judge.rules.least_confidence
        is_after_stir = judge.follows_a_stir(fall) and not recovering[at]
        is_moving = belts_stir(night, fall.onset + breath_s, fall.end - breath_s)
        if is_after_stir or is_moving or not is_clear or fall.onset < last_s:
            continue
        # Among events, the baseline is made of recovery breaths already.
        after = judge.flow.size[round(fall.end * pace.rate) :][: 3 * pace.breath]
        signs = int(np.fmax.reduce(after, initial=0) >= (1 if among_events[at] else RECOVERY_SIZE))
        signs += pulse.rises(fall.onset, fall.end) + pulse.shrinks(fall.onset, fall.end)
        if signs:
            yield Event(POSSIBLE, fall.onset, fall.duration, signs / 4)
            last_s = fall.end


def _find_free_falls(judge: Judge, flow: Excursions, taken: Mask) -> list[Reduction]:
    return [
        fall
        for fall in find_falls(flow, judge.pace, judge.rules, ~taken)
        if judge.is_as_long_as_a_hypopnea(fall)
        and not taken[int(fall.onset) : math.ceil(fall.end)].any()
    ]
