"""Judge a child's oximetry by published rules. It is abnormal or inconclusive, and never normal."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hypnea.cleaning.dropouts import ROUNDING
from hypnea.detection.findings import SHORTEST_NORMAL_H, Findings
from hypnea.interpret import wording
from hypnea.interpret.alerts import OXYGEN_KINDS
from hypnea.interpret.counted import Counted
from hypnea.interpret.edits import Edited
from hypnea.messages import Message
from hypnea.night import LEAST_USABLE_S
from hypnea.result_parts import Alert, Oximetry
from hypnea.rules import measure_oximetry

ABNORMAL, INCONCLUSIVE = "abnormal", "inconclusive"
# Per hour, for an obstructive AHI of 1 or more (Selby et al., Arch Dis Child 109:308, 2024).
ODI3_CUT_OFF, ODI4_CUT_OFF = 7, 4
ODI3_MODERATE_CUT_OFF = 8  # For one of 5 or more.
MCGILL_CUT_OFF = 2  # A score of 1 is inconclusive.


def summarise_oximetry(
    findings: Findings, edited: Edited, counted: Counted, alerts: Sequence[Alert]
) -> Oximetry | None:
    if not counted.has_spo2:
        return None
    oximetry = measure_oximetry(counted.spo2, counted.dips, counted.events, counted.asleep)
    discarded_nadirs = [one.nadir for one in edited.left_out if one.nadir is not None]
    oximetry = replace(
        oximetry,
        discarded_dips=len(discarded_nadirs),
        discarded_nadir=min(discarded_nadirs, default=None),
        mcgill_reason=_find_mcgill_reason(oximetry, findings),
    )
    if findings.age_group != "child":
        return oximetry

    hours = _measure_hours(counted)
    abnormal_by = _list_abnormal(oximetry, alerts, hours)
    meaning = None
    if _is_like_the_studies(findings, hours):
        meaning = _find_meaning(abnormal_by, oximetry.odi3)
    return replace(
        oximetry,
        verdict=ABNORMAL if abnormal_by else INCONCLUSIVE,
        verdict_findings=tuple(abnormal_by),
        verdict_meaning=meaning,
    )


def _find_mcgill_reason(oximetry: Oximetry, findings: Findings) -> Message | None:
    """The score counts dips under fixed levels, so it needs a baseline well above them."""
    if findings.age_group != "child":
        return wording.MCGILL_NOT_FOR_AGE
    baseline = oximetry.baseline
    if baseline is not None and baseline <= findings.rules.low_baseline + ROUNDING:
        return wording.mcgill_low_baseline(baseline)
    return None


def _measure_hours(counted: Counted) -> float:
    """The SpO2 that the indices come from: that of sleep, or all of it if sleep has none."""
    has_reading = np.isfinite(counted.spo2)
    asleep_s = (has_reading & counted.asleep).sum()
    return asleep_s / 3600 if asleep_s > 0 else has_reading.sum() / 3600


def _list_abnormal(oximetry: Oximetry, alerts: Sequence[Alert], hours: float) -> list[str]:
    """The indices are judged as they are printed, to one decimal."""
    abnormal_by = []
    if oximetry.mcgill >= MCGILL_CUT_OFF and oximetry.mcgill_reason is None:
        abnormal_by.append("mcgill")
    if 3600 * hours >= LEAST_USABLE_S:  # In minutes of signal, one dip would be a high index.
        if round(oximetry.odi3, 1) >= ODI3_CUT_OFF:
            abnormal_by.append("odi3")
        if round(oximetry.odi4, 1) >= ODI4_CUT_OFF:
            abnormal_by.append("odi4")
    return abnormal_by + [alert.kind for alert in alerts if alert.kind in OXYGEN_KINDS]


def _is_like_the_studies(findings: Findings, hours: float) -> bool:
    conditions = findings.conditions
    if conditions.oxygen or conditions.cpap or conditions.has_long_averaging:
        return False
    return hours >= SHORTEST_NORMAL_H


def _find_meaning(abnormal_by: Sequence[str], odi3: float) -> Message | None:
    """What a study found in children with such a result. An alert alone has no study."""
    if not abnormal_by:
        return wording.MEANING_OF_INCONCLUSIVE
    if "mcgill" in abnormal_by:
        return wording.MEANING_OF_MCGILL
    if "odi3" in abnormal_by and round(odi3, 1) >= ODI3_MODERATE_CUT_OFF:
        return wording.MEANING_OF_HIGHER_ODI3
    if "odi3" in abnormal_by:
        return wording.MEANING_OF_ODI3
    if "odi4" in abnormal_by:
        return wording.MEANING_OF_ODI4
    return None
