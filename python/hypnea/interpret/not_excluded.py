"""Work a night out again with what was left out counted. The difference is what is not excluded.

Events and dips count as they were found. Time in which a sensor showed nothing counts at its worst.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hypnea.arrays import Floats, Mask, paint_spans
from hypnea.cleaning.co2 import HIGHEST_MMHG
from hypnea.cleaning.oximeter import SPO2_RANGE
from hypnea.detection.findings import Findings
from hypnea.detection.timeline import find_middle
from hypnea.interpret.alerts import find_alerts
from hypnea.interpret.co2 import spread_co2
from hypnea.interpret.counted import Counted
from hypnea.interpret.edits import Edited
from hypnea.interpret.estimates import Rate
from hypnea.interpret.uncertainty import MOST_AHI, find_band
from hypnea.interpret.unseen import SENSORS, paint_lost
from hypnea.left_out import NO_DIP, NO_DIP_SCORED_SHARE, LeftOut
from hypnea.model_names import RULES
from hypnea.night import LEAST_USABLE_S
from hypnea.result_parts import SEVERITIES, Alert, Event
from hypnea.rules import Desaturation

# The events an hour that unseen time may have held. The worst of 18 real oximetries, probably of
# children, dipped this often all night.
WORST_PER_HOUR = 55
WORST_SPO2 = min(SPO2_RANGE)


@dataclass(frozen=True)
class Outcome:
    """A run's AHI, and the kinds of its alerts. `ahi` is 0 if too little could be scored."""

    ahi: float
    alerts: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class ReportedNight:
    """The night as it is reported."""

    findings: Findings
    edited: Edited
    rate: Rate
    counted: Counted
    alerts: tuple[Alert, ...]

    @cached_property
    def outcome(self) -> Outcome:
        is_scored = bool(self.findings.headline) and self.rate.is_enough
        ahi = round(self.rate.ahi, 2) if is_scored else 0.0
        return Outcome(ahi, tuple(alert.kind for alert in self.alerts))

    def rerun_with(self, left_out: Sequence[LeftOut]) -> Outcome:
        if not left_out:
            return self.outcome
        raised = find_alerts(_count_also(self, left_out), self.findings)
        ahi = max(self.outcome.ahi, _measure_ahi(self, left_out))
        if self.findings.edges and any(one.kind == "airflow" for one in left_out):
            # Whatever stood in for airflow could not see the events that bring no dip.
            mild_from, _, _ = self.findings.edges
            ahi = max(ahi, mild_from)
        return Outcome(ahi, tuple(one.message.code for one in raised))

    def list_worse_bands(self, with_left_out: Outcome) -> tuple[str, ...]:
        edges = self.findings.edges
        if edges is None:
            return ()
        reported, worst = find_band(self.outcome.ahi, edges), find_band(with_left_out.ahi, edges)
        return SEVERITIES[reported + 1 : worst + 1]

    def list_new_alerts(self, with_left_out: Outcome) -> tuple[str, ...]:
        return tuple(alert for alert in with_left_out.alerts if alert not in self.outcome.alerts)


def _count_also(as_reported: ReportedNight, left_out: Sequence[LeftOut]) -> Counted:
    counted = as_reported.counted
    dips = [
        Desaturation(one.onset, one.onset, one.end, depth=0.0, nadir=one.nadir)
        for one in left_out
        if one.nadir is not None
    ]
    return replace(
        counted,
        events=_restore_events(as_reported, left_out),
        dips=[*counted.dips, *dips],
        spo2=_restore_spo2(as_reported, left_out, dips),
        co2=_restore_co2(as_reported, left_out),
    )


def _restore_spo2(
    as_reported: ReportedNight, left_out: Sequence[LeftOut], dips: Sequence[Desaturation]
) -> Floats:
    spo2, seconds = as_reported.counted.spo2, as_reported.findings.seconds
    if len(spo2):
        restored = spo2.copy()
    elif as_reported.findings.quality.get("spo2"):
        return spo2  # A result from JSON has lost its samples, so SpO2 cannot be judged again.
    else:
        restored = np.full(seconds, np.nan, dtype=np.float32)
    for dip in dips:
        restored[int(dip.onset) : int(dip.end)] = dip.nadir
    restored[_paint(left_out, ["spo2"], seconds)] = WORST_SPO2
    return restored


def _restore_co2(as_reported: ReportedNight, left_out: Sequence[LeftOut]) -> Floats:
    unjudged = _paint(left_out, ["co2"], as_reported.findings.seconds)
    if not unjudged.any():
        return as_reported.counted.co2
    worst_mmhg = np.nan_to_num(spread_co2(as_reported.findings), nan=HIGHEST_MMHG)
    return np.where(unjudged, worst_mmhg, as_reported.counted.co2)


def _restore_events(as_reported: ReportedNight, left_out: Sequence[LeftOut]) -> list[Event]:
    seconds = as_reported.findings.seconds
    events = [*as_reported.counted.events, *(one.event for one in left_out if one.is_set_aside)]
    # With no belt, an untyped event may have been central.
    no_belt = _paint(left_out, ["belts"], seconds)
    for index, event in enumerate(events):
        if event.kind in ("apnea", "respiratory") and no_belt[find_middle(event, seconds)]:
            events[index] = replace(event, kind="central_apnea")
    # With no airflow, an apnea may have lasted as long as the gap.
    if gaps := [one for one in left_out if one.kind == "airflow"]:
        longest = max(gaps, key=lambda gap: gap.duration)
        events.append(Event("apnea", longest.onset, longest.duration, confidence=0.0))
    return events


def _measure_ahi(as_reported: ReportedNight, left_out: Sequence[LeftOut]) -> float:
    """The hours that were not scored join in, at no less than the rate of those that were."""
    findings, rate = as_reported.findings, as_reported.rate
    has_airflow = _paint_airflow(findings)
    unseen = _paint(left_out, SENSORS, findings.seconds)
    unscored = _paint_unscored(as_reported, unseen)
    # No signal could have shown an event in these seconds.
    unknown = unseen & unscored & ~has_airflow
    unknown |= _paint(left_out, ["dips"], findings.seconds) & rate.asleep
    if not rate.is_enough and unknown.sum() + rate.usable.sum() < LEAST_USABLE_S:
        return 0.0

    scored_events = rate.event_count
    unscored_events = WORST_PER_HOUR * unknown.sum() / 3600
    for one in left_out:
        middle = find_middle(one.event, findings.seconds)
        # Where there is airflow, it is the fall in airflow that counts, and not its dip.
        is_lone_dip = one.nadir is not None and not has_airflow[middle]
        if not (one.is_breathing_event or is_lone_dip):
            continue
        weight = NO_DIP_SCORED_SHARE if one.reason == NO_DIP else 1
        if unscored[middle]:
            unscored_events += weight
        else:
            scored_events += weight

    scored_hours = rate.hours if findings.headline else 0
    unscored_hours = unscored.sum() / 3600
    if scored_hours:
        unscored_events = max(unscored_events, unscored_hours * scored_events / scored_hours)
    hours = max(scored_hours + unscored_hours, 1 / 3600)
    ahi = float(scored_events + unscored_events) / float(hours)
    return round(min(ahi, MOST_AHI), 2)


def _paint_airflow(findings: Findings) -> Mask:
    if RULES not in findings.counts:
        return np.zeros(findings.seconds, dtype=bool)
    return ~paint_lost(findings, "airflow")


def _paint_unscored(as_reported: ReportedNight, unseen: Mask) -> Mask:
    """The seconds that may have been sleep, and that the reported AHI leaves out."""
    rate, edited = as_reported.rate, as_reported.edited
    unscored = rate.asleep & ~rate.usable if as_reported.findings.headline else rate.asleep
    # To call a failed sensor's time unusable does not say what happened in it.
    return unscored | (unseen & edited.excluded & edited.may_be_sleep)


def _paint(left_out: Sequence[LeftOut], kinds: Iterable[str], seconds: int) -> Mask:
    return paint_spans(((one.onset, one.end) for one in left_out if one.kind in kinds), seconds)
