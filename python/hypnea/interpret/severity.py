"""Give an index its severity band, or the reason why it has none."""

from collections.abc import Mapping
from dataclasses import replace

from hypnea.detection.findings import SHORTEST_NORMAL_H, Findings
from hypnea.interpret import wording
from hypnea.interpret.estimates import ESTIMATORS, LEFT_OUT, ODI3, Rate
from hypnea.interpret.uncertainty import find_band, make_estimate
from hypnea.messages import Message
from hypnea.result_parts import Errors, Estimate
from hypnea.tasks.calibration import Edges

REASSURING = ("none", "mild")
CONTRADICTING_BANDS = 2  # A rival that is this many bands higher leaves the index with no band.


def state_severity(
    findings: Findings, rate: Rate, errors: Errors, rivals: Mapping[str, float]
) -> tuple[Estimate, Message | None]:
    """Return the estimate, whose interval includes the `rivals`, and why it has no band."""
    count = rate.count
    estimate = make_estimate(
        rate.ahi, rate.hours, errors, findings.edges, count.evidence, rivals.values()
    )
    estimate = replace(estimate, is_calibrated=count.is_calibrated and not count.is_rehearsal)
    if reason := _find_reason_for_no_band(findings, rate, estimate, rivals):
        return replace(estimate, severity=None, confidence=None), reason
    if estimate.severity == "none" and rate.hours_within(rate.with_airflow) < SHORTEST_NORMAL_H:
        estimate = replace(estimate, evidence=f"{wording.APNEA_NOT_EXCLUDED} {count.evidence}")
    return estimate, None


def _find_reason_for_no_band(
    findings: Findings, rate: Rate, estimate: Estimate, rivals: Mapping[str, float]
) -> Message | None:
    """Only a reassuring band is withheld. What one estimator sees is not undone by another."""
    edges = findings.edges
    if edges is None:
        return wording.NO_BAND_FOR_INFANT
    is_from_heartbeats = _rests_on_heartbeats(findings, rate)
    if findings.conditions.oxygen and not is_from_heartbeats and estimate.severity in REASSURING:
        return wording.NO_BAND_ON_OXYGEN

    is_normal = estimate.severity == "none"
    if is_normal and rate.hours < SHORTEST_NORMAL_H:
        return wording.no_band_short_night(rate.hours)
    if is_normal and _measure_confirmed_hours(findings, rate) < SHORTEST_NORMAL_H:
        return wording.NO_BAND_LITTLE_SPO2
    if rival := _find_contradicting_rival(estimate, rivals, edges):
        return wording.no_band_estimates_disagree(rival, rivals[rival])

    _, highest_ahi = estimate.interval
    _, moderate_from, _ = edges
    if is_normal and is_from_heartbeats and highest_ahi >= moderate_from:
        return wording.NO_BAND_FROM_HEARTBEATS
    return None


def _rests_on_heartbeats(findings: Findings, rate: Rate) -> bool:
    """Whether the count is from heartbeats, with too little SpO2 for a normal result."""
    spo2_hours = findings.quality.get("spo2", 0) * findings.seconds / 3600
    return rate.count.usable.keys() == {"ecg"} and spo2_hours < SHORTEST_NORMAL_H


def _measure_confirmed_hours(findings: Findings, rate: Rate) -> float:
    """The scored hours, less those in which no SpO2 could have confirmed a hypopnea."""
    if findings.spo2_confirms_nothing:
        return 0.0
    return rate.hours_within(~rate.scored_as("airflow"))


def _find_contradicting_rival(
    estimate: Estimate, rivals: Mapping[str, float], edges: Edges
) -> str | None:
    may_contradict = {*ESTIMATORS, LEFT_OUT}
    if estimate.severity == "none":
        may_contradict.add(ODI3)
    band = find_band(estimate.ahi, edges)
    for name, ahi in rivals.items():
        if name in may_contradict and find_band(ahi, edges) >= band + CONTRADICTING_BANDS:
            return name
    return None


def list_disagreements(
    findings: Findings, rate: Rate, errors: Errors, rivals: Mapping[str, float]
) -> list[Message]:
    """Warn of the rivals that lie in another band, and outside what the `errors` alone allow."""
    edges = findings.edges
    alone = make_estimate(rate.ahi, rate.hours, errors, edges, "")
    low, high = alone.interval

    def disagrees(ahi: float) -> bool:
        if low <= ahi <= high:
            return False
        return edges is None or find_band(ahi, edges) != find_band(alone.ahi, edges)

    warnings = []
    others = {name: ahi for name, ahi in rivals.items() if name in ESTIMATORS and disagrees(ahi)}
    if others:
        warnings.append(wording.estimates_disagree(alone.ahi, others))
    if rivals.get(ODI3, 0) > alone.ahi:
        warnings.append(wording.dips_exceed_ahi(alone.ahi, rivals[ODI3]))
    return warnings
