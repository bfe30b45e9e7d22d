"""What leads a summary or a report: the oximetry's verdict, the obstructive AHI, or the AHI."""

from hypnea.interpret.estimates import LEFT_OUT
from hypnea.interpret.left_out_wording import name_findings
from hypnea.interpret.oximetry import ABNORMAL, MCGILL_CUT_OFF, ODI3_CUT_OFF, ODI4_CUT_OFF
from hypnea.interpret.uncertainty import find_band
from hypnea.messages import join_words
from hypnea.model_names import RULES
from hypnea.report import facts, lookups, wording
from hypnea.result import Result
from hypnea.result_parts import SEVERITIES, Estimate

INCLUDES_CENTRAL = (
    "The AHI includes central events, of which healthy preschoolers have about one an hour."
)
FINDING_NAMES = {
    "mcgill": "McGill score",
    "odi3": "ODI3",
    "odi4": "ODI4",
    "deep_desaturation": "deep desaturation",
}


def leads_with_verdict(result: Result) -> bool:
    """A night that gives no AHI says that first, unless its oximetry is abnormal all the same."""
    verdict = result.oximetry.verdict if result.oximetry else None
    if verdict is None or (result.basis and result.basis.with_airflow):
        return False
    return result.ahi is not None or verdict == ABNORMAL


def state_verdict(result: Result) -> str:
    """As in "abnormal, by ODI3 and ODI4"."""
    if result.oximetry is None or result.oximetry.verdict is None:
        return ""
    return f"{result.oximetry.verdict}, {state_grounds(result)}"


def state_grounds(result: Result) -> str:
    oximetry = result.oximetry
    if oximetry is None or oximetry.verdict != ABNORMAL:
        return "which does not exclude apnea"
    return f"by {join_words([FINDING_NAMES.get(one, one) for one in oximetry.verdict_findings])}"


def state_rule() -> str:
    return (
        f"It is abnormal with an ODI3 from {ODI3_CUT_OFF}, an ODI4 from {ODI4_CUT_OFF}, a McGill "
        f"score from {MCGILL_CUT_OFF}, or an alert about SpO2."
    )


def find_total(result: Result) -> Estimate | None:
    if result.ahi is None or result.ahi_interval is None:
        return None
    return Estimate(
        ahi=result.ahi,
        interval=result.ahi_interval,
        severity=result.severity,
        confidence=result.confidence,
        evidence=result.evidence,
        chances=result.chances,
    )


def name_total(result: Result) -> str:
    if result.headline != RULES:
        return name_index("estimated AHI", result)
    return name_index("total AHI" if result.obstructive else "AHI", result)


def name_index(name: str, result: Result) -> str:
    name = f"residual {name}" if result.conditions.cpap else name
    return name[0].upper() + name[1:]


def list_indices(result: Result) -> list[tuple[str, Estimate]]:
    """Each by its name. Disease is defined by the obstructive one, so that comes first."""
    indices = [
        (name_index("obstructive AHI", result), result.obstructive),
        (name_total(result), find_total(result)),
    ]
    return [(name, estimate) for name, estimate in indices if estimate]


def state_central(result: Result) -> str:
    """The caution for a total that stands alone."""
    if result.ahi is None or result.obstructive:
        return ""
    return "The AHI includes central events." if lookups.is_adult(result) else INCLUDES_CENTRAL


def state_obstructive_doubt(result: Result) -> str:
    """`not_excluded` is about the total, whose band may hold while the obstructive one does not."""
    if not (result.obstructive and result.basis and result.basis.edges and result.ahi is not None):
        return ""
    left_out_ahi = result.basis.rivals.get(LEFT_OUT, result.ahi) - result.ahi
    now = find_band(result.obstructive.ahi, result.basis.edges)
    highest = find_band(result.obstructive.ahi + left_out_ahi, result.basis.edges)
    if highest == now or SEVERITIES[highest] in result.not_excluded:
        return ""
    return f"With what was left out, the obstructive AHI could be {SEVERITIES[highest]}."


def state_chances(estimate: Estimate) -> str:
    chances = "; ".join(f"{band}: {chance}" for band, chance in facts.chance_facts(estimate))
    return f"{chances.capitalize()}." if chances else ""


def list_headlines(result: Result) -> list[str]:
    """The answer in a line or two, the leading one first."""
    lines = [f"Oximetry {state_verdict(result)}"] if leads_with_verdict(result) else []
    lines += [f"{name} {wording.state_estimate(one, result)}" for name, one in list_indices(result)]
    if result.ahi is None:
        lines.append("Not scored: this night gives no AHI")
    return lines


def state_in_one_line(result: Result) -> str:
    if result.ahi is None and not leads_with_verdict(result):
        return "not scored"
    lines = list_headlines(result)
    if result.not_excluded:
        lines.append(f"Not excluded: {name_findings(result.not_excluded)}")
    return ". ".join(lines)
