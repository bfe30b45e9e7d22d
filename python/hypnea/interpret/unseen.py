"""The time in which a sensor showed nothing, which is not the same as showing health."""

from collections.abc import Iterator

import numpy as np

from hypnea.arrays import Mask, paint_spans, to_spans
from hypnea.detection.findings import Findings
from hypnea.interpret.co2 import spread_co2
from hypnea.interpret.edits import Edited
from hypnea.left_out import NO_READING, OXYGEN, STAGED_AWAKE, LeftOut
from hypnea.night import HIGH_CO2_MMHG
from hypnea.recording import BELT_ROLES, FLOW_ROLES

# Any one of a sensor's roles does its job.
SENSORS = {"spo2": ("spo2",), "airflow": FLOW_ROLES, "belts": BELT_ROLES, "ecg": ("ecg", "beats")}
# A child's apnea is often confined to REM sleep, which is up to a quarter of the night. Each of 77
# real oximetries lost under a twentieth.
MOST_LOST_SHARE = 0.25


def list_unseen(findings: Findings, edited: Edited) -> Iterator[LeftOut]:
    yield from _list_failed_sensors(findings, edited)
    if findings.conditions.oxygen and findings.quality.get("spo2"):
        # Oxygen hides dips, so with no airflow nothing shows an event.
        no_airflow = paint_lost(findings, "airflow")
        yield from _list_spans("dips", edited.may_be_sleep & no_airflow, OXYGEN)
    if "co2" in findings.quality:
        yield from _list_unjudged_co2(findings, edited)


def _list_failed_sensors(findings: Findings, edited: Edited) -> Iterator[LeftOut]:
    for sensor, roles in SENSORS.items():
        was_recorded = any(role in findings.gaps for role in roles)
        if was_recorded:
            lost = paint_lost(findings, sensor) & edited.may_be_sleep
            if lost.sum() > MOST_LOST_SHARE * edited.may_be_sleep.sum():
                yield from _list_spans(sensor, lost, NO_READING)


def _list_unjudged_co2(findings: Findings, edited: Edited) -> Iterator[LeftOut]:
    """Hypoventilation is a share of sleep, so every second that was not judged could add to it."""
    mmhg = spread_co2(findings)
    asleep = edited.sleep.asleep
    yield from _list_spans("co2", asleep & np.isnan(mmhg), NO_READING)
    high_in_wake = ~asleep & ~edited.excluded & (mmhg > HIGH_CO2_MMHG)
    yield from _list_spans("co2", high_in_wake, STAGED_AWAKE)


def paint_lost(findings: Findings, sensor: str) -> Mask:
    """Return True for each second in which none of the sensor's roles was usable."""
    lost = np.ones(findings.seconds, dtype=bool)
    for role in findings.gaps.keys() & set(SENSORS[sensor]):
        lost &= paint_spans(findings.gaps[role], findings.seconds)
    return lost


def _list_spans(sensor: str, seconds: Mask, reason: str) -> Iterator[LeftOut]:
    return (LeftOut(sensor, start, stop - start, reason) for start, stop in to_spans(seconds))
