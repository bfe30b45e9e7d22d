"""Judge a child's oximetry by published rules. It is abnormal or inconclusive, and never normal."""

from collections.abc import Sequence
from dataclasses import replace

from hypnea.cleaning.dropouts import ROUNDING
from hypnea.detection.findings import SHORTEST_NORMAL_H, Findings
from hypnea.interpret.alerts import OXYGEN_KINDS
from hypnea.messages import Message
from hypnea.night import LEAST_USABLE_S
from hypnea.result_parts import Alert, Oximetry

ABNORMAL, INCONCLUSIVE = "abnormal", "inconclusive"
# Per hour, for an obstructive AHI of 1 or more (Selby et al., Arch Dis Child 109:308, 2024).
ODI3_CUT_OFF, ODI4_CUT_OFF = 7, 4
ODI3_MODERATE_CUT_OFF = 8  # For one of 5 or more.
MCGILL_FOR_CHILDREN = Message("mcgill_not_for_age", "The score is for ages 1 to 17.")


def judge_oximetry(
    oximetry: Oximetry, alerts: Sequence[Alert], findings: Findings, hours: float
) -> Oximetry:
    """Add the verdict. `hours` are those of the SpO2 that the indices come from."""
    oximetry = replace(oximetry, mcgill_reason=_find_mcgill_reason(oximetry, findings))
    if findings.age_group != "child":
        return oximetry
    # The indices are judged as they are printed. In minutes of signal, one dip would be a high one.
    has_indices = 3600 * hours >= LEAST_USABLE_S
    tests = {
        "mcgill": oximetry.mcgill > 1 and oximetry.mcgill_reason is None,
        "odi3": has_indices and round(oximetry.odi3, 1) >= ODI3_CUT_OFF,
        "odi4": has_indices and round(oximetry.odi4, 1) >= ODI4_CUT_OFF,
    }
    found = [name for name, is_met in tests.items() if is_met]
    found += [alert.kind for alert in alerts if alert.kind in OXYGEN_KINDS]
    conditions = findings.conditions
    is_like_the_studies = hours >= SHORTEST_NORMAL_H and not (
        conditions.oxygen or conditions.cpap or conditions.has_long_averaging
    )
    return replace(
        oximetry,
        verdict=ABNORMAL if found else INCONCLUSIVE,
        verdict_findings=tuple(found),
        verdict_meaning=_find_meaning(found, oximetry.odi3) if is_like_the_studies else None,
    )


def _find_mcgill_reason(oximetry: Oximetry, findings: Findings) -> Message | None:
    """The score counts dips under fixed levels, so it needs a baseline well above them."""
    if findings.age_group != "child":
        return MCGILL_FOR_CHILDREN
    baseline = oximetry.baseline
    if baseline is not None and baseline <= findings.rules.low_baseline + ROUNDING:
        text = f"The baseline is low, at {baseline:.0f}%."
        return Message("mcgill_low_baseline", text, baseline=baseline)
    return None


def _find_meaning(found: Sequence[str], odi3: float) -> Message | None:
    """The shares follow from each paper's counts, sensitivities and specificities."""
    if "mcgill" in found:  # Brouillette et al., Pediatrics 105:405, 2000.
        return _mean(349, "90 of the 93 with such clusters had obstructive apnea", 0.97)
    if "odi3" in found and round(odi3, 1) >= ODI3_MODERATE_CUT_OFF:
        outcome = (
            "3 in 4 with this result had obstructive apnea, and half had it moderately or worse"
        )
        return _mean(322, f"about {outcome}", 0.76, 0.55)
    if "odi3" in found:
        return _mean(322, "about 3 in 4 with an ODI3 from 7 had obstructive apnea", 0.76)
    if "odi4" in found:
        return _mean(322, "about 8 in 10 with an ODI4 from 4 had obstructive apnea", 0.82)
    if found:
        return None
    outcome = (
        "3 in 10 with this result had obstructive apnea, and 1 in 20 had it moderately or worse"
    )
    return _mean(322, f"about {outcome}", 0.29, 0.05)


def _mean(children: int, outcome: str, apnea: float, moderate: float | None = None) -> Message:
    text = f"Of {children} referred children, {outcome}. Cut-offs differ by oximeter."
    return Message(
        "verdict_meaning", text, children=children, apnea_share=apnea, moderate_share=moderate
    )
