"""Score apneas and hypopneas, after the AASM pediatric rules."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hypnea.arrays import Mask, find_runs, paint_spans
from hypnea.cleaning.pipeline import find_shared_gaps
from hypnea.dsp.spans import keep_long_runs, widen
from hypnea.left_out import MOUTH_BREATHING, NO_DIP, NORMAL_WITHOUT_DIP, LeftOut
from hypnea.messages import Message
from hypnea.night import BREATHING_HZ, LEAST_USABLE_S, Night
from hypnea.recording import BELT_ROLES, FLOW_ROLES
from hypnea.result_parts import Event, Spans
from hypnea.rules.breaths import measure_pace
from hypnea.rules.confirmation import pair_with_desaturations
from hypnea.rules.criteria import DEFAULT_RULES, ScoringRules
from hypnea.rules.desaturations import Desaturation, find_night_dips
from hypnea.rules.effort import NEIGHBOURHOOD_S, find_belts, type_at_pace
from hypnea.rules.judge import Judge, find_unstable
from hypnea.rules.possible import find_falls_without_dip
from hypnea.rules.reductions import (
    Reduction,
    find_falls,
    find_pauses,
    measure_airflow,
    measure_belts_as_flow,
)
from hypnea.rules.witnesses import is_mouth_breathing

SHORTEST_LOSS_S = 60  # A shorter gap is movement, which shakes the belts too.
# With less airflow than this, and no belt, the night is an oximeter's or an ECG's.
LEAST_FLOW_S = 600

NO_AIRFLOW = Message(
    "no_airflow", "There is no usable airflow or nasal pressure, so no breath could be scored."
)
LITTLE_SPO2 = Message(
    "little_spo2",
    "SpO2 is unusable for most of the scored breathing, and hypopneas there cannot be confirmed, "
    "so the event count is too low.",
)
NO_BELTS = Message(
    "no_belts",
    "Without a usable chest or abdominal belt, obstructive and central apneas look alike.",
)
UNDERSAMPLED = Message(
    "airflow_undersampled",
    "Airflow has under three samples a breath, so only apneas with a desaturation were scored; "
    "record it at 10 Hz or more.",
)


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
        return tuple(e for e in self.events if self.valid[int(e.onset) : math.ceil(e.end)].any())


@dataclass(frozen=True)
class _Scored:
    events: tuple[Event, ...]
    left_out: tuple[LeftOut, ...]
    central_pauses: tuple[Reduction, ...]
    explained: Mask  # The seconds of all those, and of each fall that has a dip.


def score_breathing(night: Night, rules: ScoringRules = DEFAULT_RULES) -> BreathScoring:
    """Score a night from whichever breathing sensors it has."""
    valid, warnings = _find_valid(night, rules)
    if not valid.any():
        return BreathScoring((), (), valid, has_effort=False, warnings=warnings)
    if rules.adult_from_years < night.adult_from_years:
        night = replace(night, adult_from_years=rules.adult_from_years)
    pace, dips = measure_pace(night), find_night_dips(night, rules.desaturation)
    unstable = find_unstable([dip.nadir_time for dip in dips], night.duration_s)
    judge = Judge(night, rules, pace, measure_airflow(night, pace, rules, unstable))
    scored = _score(judge, dips)
    falls = tuple(find_falls_without_dip(judge, scored.explained))
    by_mouth = (one for one in scored.left_out if one.reason == MOUTH_BREATHING)
    return BreathScoring(
        events=scored.events,
        periodic_breathing=_find_periodic(scored.central_pauses, rules),
        valid=valid,
        has_effort=bool(find_belts(night)),
        warnings=(*warnings, UNDERSAMPLED) if judge.is_undersampled else warnings,
        mouth_breathing=tuple((one.onset, one.end) for one in by_mouth),
        possible=tuple(one.event for one in falls if one.reason == NO_DIP),
        left_out=(*scored.left_out, *falls),
    )


def has_breathing(night: Night) -> bool:
    """Whether there is enough airflow, or enough of the belts with SpO2, to score a night by."""
    flow_s, belt_s = (np.sum(~find_shared_gaps(night, roles)) for roles in (FLOW_ROLES, BELT_ROLES))
    has_belts = night.spo2 is not None and belt_s >= min(LEAST_USABLE_S, night.duration_s / 2)
    return bool(has_belts or flow_s >= min(LEAST_FLOW_S, night.duration_s / 2))


def find_flow_loss(night: Night) -> Mask:
    """Return True for each second of the stretches in which both flow sensors are lost."""
    return keep_long_runs(find_shared_gaps(night, FLOW_ROLES), SHORTEST_LOSS_S)


def score_belts(night: Night, rules: ScoringRules = DEFAULT_RULES) -> tuple[Event, ...]:
    """Score from the belts where flow is lost. An obstruction that they do not show is missed."""
    return score_belts_and_account(night, rules)[0]


def score_belts_and_account(
    night: Night, rules: ScoringRules
) -> tuple[tuple[Event, ...], tuple[LeftOut, ...]]:
    """As `score_belts`, with the central pauses that were left out."""
    lost = find_flow_loss(night) & ~find_shared_gaps(night, BELT_ROLES)
    events, left_out = [], []
    for start, stop in zip(*find_runs(widen(lost, 2 * NEIGHBOURHOOD_S)), strict=True):
        part = _cut_out_belts(night, int(start), int(stop))
        pace = measure_pace(part)
        judge = Judge(part, rules, pace, measure_belts_as_flow(find_belts(part), pace, rules))
        scored, shift_s = _score(judge, find_night_dips(part, rules.desaturation)), int(start)
        events += [replace(event, onset=event.onset + shift_s) for event in scored.events]
        central = (one for one in scored.left_out if one.kind == "central_apnea")
        left_out += [replace(one, onset=one.onset + shift_s) for one in central]

    def lies_in_loss(one: Event | LeftOut) -> bool:
        return bool(lost[int(one.onset + one.duration / 2)])

    return tuple(filter(lies_in_loss, events)), tuple(filter(lies_in_loss, left_out))


def _cut_out_belts(night: Night, start_s: int, stop_s: int) -> Night:
    """A stretch of the night, with no flow sensor and no ECG."""
    seconds, tenths = slice(start_s, stop_s), slice(start_s * BREATHING_HZ, stop_s * BREATHING_HZ)
    belts = [
        r for r in BELT_ROLES if r in night.breathing and not night.artefacts[r][seconds].all()
    ]
    return replace(
        night,
        duration_s=stop_s - start_s,
        spo2=None if night.spo2 is None else night.spo2[seconds],
        pulse=None if night.pulse is None else night.pulse[seconds],
        beat_rate=None if night.beat_rate is None else night.beat_rate[seconds],
        ecg=None,
        breathing={role: night.breathing[role][tenths] for role in belts},
        artefacts={role: mask[seconds] for role, mask in night.artefacts.items()},
    )


def _score(judge: Judge, dips: Sequence[Desaturation]) -> _Scored:
    night, rules, pace, flow = judge.night, judge.rules, judge.pace, judge.flow
    near_dip = paint_spans(
        ((dip.onset - rules.desaturation_lag_s - 10, dip.nadir_time + 10) for dip in dips),
        night.duration_s,
    )
    found, falls = (
        list(find_pauses(flow, pace, rules)),
        list(find_falls(flow, pace, rules, near_dip)),
    )
    types = type_at_pace(
        night, [(p.onset, p.end) for p in found], pace, rules, [(f.onset, f.end) for f in falls]
    )
    pauses = dict(zip(found, types, strict=True))
    kinds = {pause: kind for pause, kind in pauses.items() if judge.spare_breaths(pause) >= 0}
    in_apnea = paint_spans(((apnea.onset, apnea.end) for apnea in kinds), night.duration_s)
    kinds |= {
        fall: "hypopnea"
        for fall in falls
        if judge.is_as_long_as_a_hypopnea(fall)
        and not in_apnea[math.ceil(fall.onset) : int(fall.end)].any()
    }

    spans = sorted(kinds, key=lambda span: span.onset)
    paired = pair_with_desaturations(spans, dips, rules.desaturation_lag_s)
    events: list[Event] = []
    left_out = []
    for index, span in enumerate(spans):
        kind, dip = kinds[span], paired.get(index)
        if dip and kind != "central_apnea" and judge.air_still_flows(span):
            kind = "hypopnea"
        confidence, reason = judge.weigh(span, kind, dip)
        if not dip and kind == "obstructive_apnea" and is_mouth_breathing(night, span, pace):
            reason = MOUTH_BREATHING
        onset = max(span.onset, events[-1].end if events else 0.0)
        if span.end <= onset or confidence < rules.least_confidence:
            continue
        if kind == "hypopnea" and reason == NORMAL_WITHOUT_DIP:
            continue  # `find_falls_without_dip` lists these, whether or not a dip is near.
        event = Event(kind, onset, span.end - onset, confidence)
        if reason:
            left_out.append(LeftOut.from_event(event, reason))
        else:
            events.append(event)
    central = tuple(pause for pause, kind in pauses.items() if kind == "central_apnea")
    explained = [(span.onset, span.end) for span in (*central, *(spans[at] for at in paired))]
    explained += [(one.onset, one.end) for one in left_out]
    explained += [(event.onset, event.end) for event in events]
    return _Scored(
        tuple(events), tuple(left_out), central, paint_spans(explained, night.duration_s)
    )


def _find_valid(night: Night, rules: ScoringRules) -> tuple[Mask, tuple[Message, ...]]:
    valid = ~find_shared_gaps(night, FLOW_ROLES)
    if not valid.any():
        return valid, (NO_AIRFLOW,)
    with_spo2 = valid & ~find_shared_gaps(night, ("spo2",))
    if night.spo2 is None:
        text = (
            f"Without SpO2, hypopneas and a child's central apneas under {rules.central_alone_s:g} "
            "s cannot be confirmed, so the event count is too low."
        )
        warnings = [Message("no_spo2", text, central_apnea_s=rules.central_alone_s)]
    elif with_spo2.sum() < min(valid.sum() / 2, LEAST_USABLE_S):
        warnings = [LITTLE_SPO2]
    else:
        valid, warnings = with_spo2, []
    if not find_belts(night):
        warnings.append(NO_BELTS)
    return valid, tuple(warnings)


def _find_periodic(
    pauses: Sequence[Reduction], rules: ScoringRules
) -> tuple[tuple[float, float], ...]:
    runs: list[list[Reduction]] = []
    for pause in pauses:
        if pause.duration <= rules.periodic_pause_s:
            continue
        if runs and pause.onset - runs[-1][-1].end <= rules.periodic_gap_s:
            runs[-1].append(pause)
        else:
            runs.append([pause])
    return tuple(
        (run[0].onset, run[-1].end - run[0].onset)
        for run in runs
        if len(run) >= rules.periodic_pauses
    )
