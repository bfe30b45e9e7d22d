"""Work a night out again with what was left out counted. The difference is what is not excluded.

Events and dips count as they were found. Time in which a sensor showed nothing counts at its worst.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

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
from hypnea.result_parts import SEVERITIES, Event
from hypnea.rules import Desaturation

# The events an hour that unseen time may have held. The worst of 18 real oximetries, probably of
# children, dipped this often all night.
WORST_PER_HOUR = 55


@dataclass(frozen=True)
class Outcome:
    """What a run gives. `ahi` is 0 if there is under an hour to work it out from."""

    ahi: float
    alerts: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class FirstRun:
    """The night as it is reported."""

    findings: Findings
    night: Edited
    rate: Rate
    counted: Counted
    outcome: Outcome

    def rerun_with(self, left_out: Sequence[LeftOut]) -> Outcome:
        if not left_out:
            return self.outcome
        raised = find_alerts(_count_also(self, left_out), self.findings)
        ahi = max(self.outcome.ahi, _measure_ahi(self, left_out))
        if self.findings.edges and any(one.kind == "airflow" for one in left_out):
            # Whatever stood in for airflow could not see the events that bring no dip.
            ahi = max(ahi, self.findings.edges[0])
        return Outcome(ahi, tuple(one.message.code for one in raised))

    def list_worse_bands(self, second: Outcome) -> tuple[str, ...]:
        if (edges := self.findings.edges) is None:
            return ()
        return SEVERITIES[find_band(self.outcome.ahi, edges) + 1 : find_band(second.ahi, edges) + 1]

    def list_new_alerts(self, second: Outcome) -> tuple[str, ...]:
        return tuple(alert for alert in second.alerts if alert not in self.outcome.alerts)


def _count_also(first: FirstRun, left_out: Sequence[LeftOut]) -> Counted:
    counted, seconds = first.counted, first.findings.seconds
    dips = [
        Desaturation(one.onset, one.onset, one.end, 0.0, one.nadir)
        for one in left_out
        if one.nadir is not None
    ]
    # Without its samples, as in a result from JSON, SpO2 cannot be judged again.
    spo2 = counted.spo2
    if len(spo2) or not first.findings.quality.get("spo2"):
        spo2 = _restore_spo2(spo2, dips, _paint(left_out, ["spo2"], seconds))
    co2, unjudged = counted.co2, _paint(left_out, ["co2"], seconds)
    if unjudged.any():
        co2 = np.where(unjudged, np.nan_to_num(spread_co2(first.findings), nan=HIGHEST_MMHG), co2)
    events = _restore_events(counted.events, left_out, seconds)
    return replace(counted, events=events, dips=[*counted.dips, *dips], spo2=spo2, co2=co2)


def _restore_spo2(spo2: Floats, dips: Sequence[Desaturation], unseen: Mask) -> Floats:
    restored = spo2.copy() if len(spo2) else np.full(len(unseen), np.nan, dtype=np.float32)
    for dip in dips:
        restored[int(dip.onset) : int(dip.end)] = dip.nadir
    restored[unseen] = SPO2_RANGE[0]
    return restored


def _restore_events(
    counted: Sequence[Event], left_out: Sequence[LeftOut], seconds: int
) -> list[Event]:
    events = [*counted]
    events += [one.event for one in left_out if one.is_set_aside]
    # With no belt, an untyped event may have been central.
    untypeable = _paint(left_out, ["belts"], seconds)
    for index, event in enumerate(events):
        if event.kind in ("apnea", "respiratory") and untypeable[find_middle(event, seconds)]:
            events[index] = replace(event, kind="central_apnea")
    # With no airflow, an apnea may have lasted as long as the gap.
    if gaps := [one for one in left_out if one.kind == "airflow"]:
        longest = max(gaps, key=lambda gap: gap.duration)
        events.append(Event("apnea", longest.onset, longest.duration, 0.0))
    return events


def _measure_ahi(first: FirstRun, left_out: Sequence[LeftOut]) -> float:
    """The hours that were not scored join in, at no less than the rate of those that were."""
    findings, night, rate = first.findings, first.night, first.rate
    seconds = findings.seconds
    has_airflow = np.zeros(seconds, dtype=bool)
    if RULES in findings.counts:
        has_airflow = ~paint_lost(findings, "airflow")
    unseen = _paint(left_out, SENSORS, seconds)
    unscored = rate.asleep & ~rate.usable if findings.headline else rate.asleep
    # To call a failed sensor's time unusable does not say what happened in it.
    unscored = unscored | (unseen & night.excluded & night.may_be_sleep)
    blind = unseen & unscored & ~has_airflow
    blind |= _paint(left_out, ["dips"], seconds) & rate.asleep
    if not rate.is_enough and blind.sum() + rate.usable.sum() < LEAST_USABLE_S:
        return 0.0

    scored_events, unscored_events = rate.events, WORST_PER_HOUR * blind.sum() / 3600
    for one in left_out:
        at = find_middle(one.event, seconds)
        # Where there is airflow, it is the fall in airflow that counts, and not its dip.
        is_lone_dip = one.nadir is not None and not has_airflow[at]
        if not (one.is_breathing_event or is_lone_dip):
            continue
        weight = NO_DIP_SCORED_SHARE if one.reason == NO_DIP else 1
        if unscored[at]:
            unscored_events += weight
        else:
            scored_events += weight
    scored_hours, unscored_hours = rate.hours if findings.headline else 0, unscored.sum() / 3600
    if scored_hours:
        unscored_events = max(unscored_events, unscored_hours * scored_events / scored_hours)
    hours = max(scored_hours + unscored_hours, 1 / 3600)
    return round(min(float(scored_events + unscored_events) / float(hours), MOST_AHI), 2)


def _paint(left_out: Sequence[LeftOut], kinds: Iterable[str], seconds: int) -> Mask:
    return paint_spans(((one.onset, one.end) for one in left_out if one.kind in kinds), seconds)
