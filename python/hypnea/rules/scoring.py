"""Score apneas and hypopneas, after the AASM pediatric rules.

`breaths.py` measures the sensors, `reductions.py` finds where airflow stops or falls, and
`events.py` turns those spans into events.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hypnea.arrays import Floats, Mask, find_runs
from hypnea.cleaning.pipeline import find_shared_gaps
from hypnea.dsp.spans import keep_long_runs, widen
from hypnea.left_out import MOUTH_BREATHING, NO_DIP, LeftOut
from hypnea.messages import Message
from hypnea.night import BREATHING_HZ, LEAST_USABLE_S, Night
from hypnea.recording import BELT_ROLES, FLOW_ROLES
from hypnea.result_parts import Event, Spans
from hypnea.rules import wording
from hypnea.rules.breaths import measure_pace
from hypnea.rules.criteria import DEFAULT_RULES, ScoringRules
from hypnea.rules.desaturations import find_night_dips
from hypnea.rules.effort import NEIGHBOURHOOD_S, find_belts
from hypnea.rules.events import FoundEvents, find_events
from hypnea.rules.judge import Judge, find_unstable
from hypnea.rules.possible import find_falls_without_dip
from hypnea.rules.reductions import Reduction, measure_airflow, measure_belts_as_flow

SHORTEST_LOSS_S = 60  # A shorter gap is movement, which shakes the belts too.
# With less airflow than this, and no belt, the night is an oximeter's or an ECG's.
LEAST_FLOW_S = 600


@dataclass(frozen=True, eq=False)
class BreathScoring:
    """The rule scorer's findings.

    events: apneas and hypopneas in order, none overlapping another.
    periodic_breathing: (onset, duration) spans in seconds.
    valid: True for each second in which every kind of event could be seen.
    has_effort: whether a belt was usable.
    mouth_breathing: (start, stop) spans in which only the cannula went quiet.
    possible: falls in airflow with no desaturation that end in a rise of the pulse.
    left_out: everything that was found and not counted. Its contents are internal.
    """

    events: tuple[Event, ...]
    periodic_breathing: tuple[tuple[float, float], ...]
    valid: Mask
    has_effort: bool
    warnings: tuple[Message, ...]
    mouth_breathing: Spans = ()
    possible: tuple[Event, ...] = ()
    left_out: tuple[LeftOut, ...] = ()

    @property
    def counted(self) -> tuple[Event, ...]:
        """The events in `valid` time. An apnea while the oximeter was off is not among them."""
        return tuple(
            event
            for event in self.events
            if self.valid[int(event.onset) : math.ceil(event.end)].any()
        )


def score_breathing(night: Night, rules: ScoringRules = DEFAULT_RULES) -> BreathScoring:
    """Score a night from whichever breathing sensors it has."""
    valid, warnings = _find_valid_time(night, rules)
    if not valid.any():
        return BreathScoring((), (), valid, has_effort=False, warnings=(wording.NO_AIRFLOW,))
    if rules.adult_from_years < night.adult_from_years:
        night = replace(night, adult_from_years=rules.adult_from_years)

    pace = measure_pace(night)
    dips = find_night_dips(night, rules.desaturation)
    unstable = find_unstable([dip.nadir_time for dip in dips], night.duration_s)
    judge = Judge(night, rules, pace, measure_airflow(night, pace, rules, unstable))
    found = find_events(judge, dips)
    falls_without_dip = tuple(find_falls_without_dip(judge, found.explained))

    has_belts = bool(find_belts(night))
    if not has_belts:
        warnings.append(wording.NO_BELTS)
    if judge.is_undersampled:
        warnings.append(wording.AIRFLOW_UNDERSAMPLED)
    mouth_breathing = [one for one in found.left_out if one.reason == MOUTH_BREATHING]
    return BreathScoring(
        events=found.events,
        periodic_breathing=_find_periodic_breathing(found.central_pauses, rules),
        valid=valid,
        has_effort=has_belts,
        warnings=tuple(warnings),
        mouth_breathing=tuple((pause.onset, pause.end) for pause in mouth_breathing),
        possible=tuple(fall.event for fall in falls_without_dip if fall.reason == NO_DIP),
        left_out=(*found.left_out, *falls_without_dip),
    )


def _find_valid_time(night: Night, rules: ScoringRules) -> tuple[Mask, list[Message]]:
    """Return the seconds with airflow and SpO2; or, with a warning, all that have airflow."""
    has_flow = ~find_shared_gaps(night, FLOW_ROLES)
    if night.spo2 is None:
        return has_flow, [wording.no_spo2(rules.central_alone_s)]
    has_both = has_flow & ~find_shared_gaps(night, ("spo2",))
    if has_both.sum() < min(has_flow.sum() / 2, LEAST_USABLE_S):
        return has_flow, [wording.LITTLE_SPO2]
    return has_both, []


def _find_periodic_breathing(
    central_pauses: Sequence[Reduction], rules: ScoringRules
) -> tuple[tuple[float, float], ...]:
    """Return the (onset, duration) of each run of pauses."""
    runs: list[list[Reduction]] = []
    last_end_s = -math.inf
    for pause in central_pauses:
        if pause.duration <= rules.periodic_pause_s:
            continue
        if pause.onset - last_end_s <= rules.periodic_gap_s:
            runs[-1].append(pause)
        else:
            runs.append([pause])
        last_end_s = pause.end
    long_runs = [run for run in runs if len(run) >= rules.periodic_pauses]
    return tuple((run[0].onset, run[-1].end - run[0].onset) for run in long_runs)


def has_breathing(night: Night) -> bool:
    """Whether there is enough airflow, or enough of the belts with SpO2, to score a night by."""
    flow_s = np.count_nonzero(~find_shared_gaps(night, FLOW_ROLES))
    belt_s = np.count_nonzero(~find_shared_gaps(night, BELT_ROLES))
    half_night_s = night.duration_s / 2
    if flow_s >= min(LEAST_FLOW_S, half_night_s):
        return True
    return night.spo2 is not None and bool(belt_s >= min(LEAST_USABLE_S, half_night_s))


def find_flow_loss(night: Night) -> Mask:
    """Return True for each second of the stretches in which both flow sensors are lost."""
    return keep_long_runs(find_shared_gaps(night, FLOW_ROLES), SHORTEST_LOSS_S)


def score_belts(night: Night, rules: ScoringRules = DEFAULT_RULES) -> tuple[Event, ...]:
    """Score from the belts where flow is lost. An obstruction that they do not show is missed."""
    events, _ = score_belts_with_left_out(night, rules)
    return events


def score_belts_with_left_out(
    night: Night, rules: ScoringRules
) -> tuple[tuple[Event, ...], tuple[LeftOut, ...]]:
    """As `score_belts`, with the central pauses that were left out."""
    only_belts = find_flow_loss(night) & ~find_shared_gaps(night, BELT_ROLES)
    # The minutes on either side give the baselines.
    starts, stops = find_runs(widen(only_belts, 2 * NEIGHBOURHOOD_S))
    events: list[Event] = []
    left_out: list[LeftOut] = []
    for start_s, stop_s in zip(starts.tolist(), stops.tolist(), strict=True):
        found = _find_events_in_belts(_slice_night_for_belts(night, start_s, stop_s), rules)
        events += [replace(event, onset=event.onset + start_s) for event in found.events]
        central_pauses = [one for one in found.left_out if one.kind == "central_apnea"]
        left_out += [replace(pause, onset=pause.onset + start_s) for pause in central_pauses]

    def lies_in_loss(one: Event | LeftOut) -> bool:
        return bool(only_belts[int(one.onset + one.duration / 2)])

    return tuple(filter(lies_in_loss, events)), tuple(filter(lies_in_loss, left_out))


def _find_events_in_belts(night: Night, rules: ScoringRules) -> FoundEvents:
    pace = measure_pace(night)
    flow = measure_belts_as_flow(find_belts(night), pace, rules)
    return find_events(Judge(night, rules, pace, flow), find_night_dips(night, rules.desaturation))


def _slice_night_for_belts(night: Night, start_s: int, stop_s: int) -> Night:
    """A stretch of the night, with no flow sensor and no ECG."""
    artefacts = {role: mask[start_s:stop_s] for role, mask in night.artefacts.items()}
    belts = {
        role: night.breathing[role][start_s * BREATHING_HZ : stop_s * BREATHING_HZ]
        for role in BELT_ROLES
        if role in night.breathing and not artefacts[role].all()
    }

    def cut(each_second: Floats | None) -> Floats | None:
        return None if each_second is None else each_second[start_s:stop_s]

    return replace(
        night,
        duration_s=stop_s - start_s,
        spo2=cut(night.spo2),
        pulse=cut(night.pulse),
        beat_rate=cut(night.beat_rate),
        ecg=None,
        breathing=belts,
        artefacts=artefacts,
    )
