"""State an index as honestly as its basis allows: with a band, or with why there is none."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

from hypnea.detection.findings import SHORTEST_NORMAL_H, Count, Findings
from hypnea.interpret.estimates import PREFERENCE, Rate
from hypnea.interpret.uncertainty import find_band, state
from hypnea.messages import Message
from hypnea.model_names import AIRFLOW_AHI, ECG_AHI, RULES, SPO2_AHI
from hypnea.result_parts import Errors, Estimate
from hypnea.tasks.calibration import Edges

LEFT_OUT = "left_out"  # Among the rivals, the AHI with everything counted.
INFANT = Message(
    "no_band_for_infant",
    "No severity is given under 1 year of age: there are no agreed bands, and an infant's index "
    "falls steeply with age. That does not make this night normal; read the alerts and the "
    "obstructive index.",
)
APNEA_NOT_EXCLUDED = Message(
    "apnea_not_excluded",
    "This does not exclude sleep apnea: without airflow, events that bring little change in SpO2 "
    "or heart rate go unseen.",
)
UNSEEN_BY_ECG = Message(
    "no_band_from_heartbeats",
    "Cannot tell the severity: heartbeats alone show few events, but cannot exclude moderate sleep "
    "apnea.",
)
HIDDEN_BY_OXYGEN = Message(
    "no_band_on_oxygen", "Cannot tell the severity: oxygen hides the dips that reveal events."
)
REASSURING = ("none", "mild")
SOURCES = {
    RULES: "the automatic scoring gives",
    AIRFLOW_AHI: "the pattern of airflow suggests",
    SPO2_AHI: "the oximeter alone suggests",
    ECG_AHI: "the heart rhythm suggests",
    "odi3": "the dips in SpO2 suggest",
    LEFT_OUT: "what was left out could give",
}


def state_severity(
    findings: Findings, rate: Rate, errors: Errors, rivals: Mapping[str, float]
) -> tuple[Estimate, Message | None, tuple[Message, ...]]:
    """Return the estimate, why it has no band, and the dissent of the other `rivals`."""
    edges, evidence = findings.edges, rate.count.evidence
    dissent = tuple(_list_dissent(state(rate.ahi, rate.hours, errors, edges, ""), rivals, edges))
    estimate = state(rate.ahi, rate.hours, errors, edges, evidence, rivals.values())
    estimate = replace(
        estimate, is_calibrated=rate.count.is_calibrated and not rate.count.is_rehearsal
    )
    confirmed_h = 0 if findings.spo2_confirms_nothing else rate.hours_within(~rate.paint("airflow"))
    with_airflow_h = rate.hours_within(rate.paint("polygraph", "airflow"))
    reason = _find_reason(estimate.ahi, rate.hours, confirmed_h, edges, rivals)
    needs_dips = not is_heart_alone(findings, rate.count)
    if findings.conditions.oxygen and needs_dips and estimate.severity in REASSURING:
        reason = HIDDEN_BY_OXYGEN
    if edges and estimate.severity == "none" and is_heart_alone(findings, rate.count):
        reason = reason or (UNSEEN_BY_ECG if estimate.interval[1] >= edges[1] else None)
    if reason:
        estimate = replace(estimate, severity=None, confidence=None)
    elif estimate.severity == "none" and with_airflow_h < SHORTEST_NORMAL_H:
        estimate = replace(estimate, evidence=f"{APNEA_NOT_EXCLUDED} {evidence}")
    return estimate, reason, dissent


def is_heart_alone(findings: Findings, count: Count) -> bool:
    """Whether a count rests on heartbeats, with too little SpO2 for a normal result."""
    spo2_h = findings.quality.get("spo2", 0) * findings.seconds / 3600
    return count.usable.keys() == {"ecg"} and spo2_h < SHORTEST_NORMAL_H


def _find_reason(
    ahi: float, hours: float, confirmed_h: float, edges: Edges | None, rivals: Mapping[str, float]
) -> Message | None:
    """Only a reassuring band is withheld. What one estimator sees is not undone by another."""
    if edges is None:
        return INFANT
    band = find_band(ahi, edges)
    if band == 0 and hours < SHORTEST_NORMAL_H:
        return Message(
            "no_band_short_night",
            f"Cannot tell the severity: only {int(10 * hours) / 10} h could be scored, and "
            f"a normal result needs {SHORTEST_NORMAL_H} h.",
            hours=hours,
            needed_hours=SHORTEST_NORMAL_H,
        )
    if band == 0 and confirmed_h < SHORTEST_NORMAL_H:
        return Message(
            "no_band_little_spo2",
            "Cannot tell the severity: a hypopnea is scored by its desaturation, and there is "
            f"under {SHORTEST_NORMAL_H} h of SpO2 good enough to show one.",
            needed_hours=SHORTEST_NORMAL_H,
        )
    for name, other in rivals.items():
        has_say = name in (*PREFERENCE, LEFT_OUT) or (name == "odi3" and band == 0)
        if has_say and find_band(other, edges) >= band + 2:
            return Message(
                "no_band_estimates_disagree",
                f"Cannot tell the severity: {SOURCES[name]} {other:.1f} events an hour, which is "
                "two or more bands higher.",
                source=name,
                ahi=other,
            )
    return None


def _list_dissent(
    plain: Estimate, rivals: Mapping[str, float], edges: Edges | None
) -> Iterator[Message]:
    others = {
        name: ahi
        for name, ahi in rivals.items()
        if name in PREFERENCE
        and not plain.interval[0] <= ahi <= plain.interval[1]
        and (edges is None or find_band(ahi, edges) != find_band(plain.ahi, edges))
    }
    if others:
        quoted = " and ".join(f"{SOURCES[name]} {ahi:.1f}" for name, ahi in others.items())
        text = f"The estimates disagree: the AHI is {plain.ahi:.1f}, but {quoted}."
        yield Message("estimates_disagree", text, ahi=plain.ahi, others=others)
    if rivals.get("odi3", 0) > plain.ahi:
        yield Message(
            "dips_exceed_ahi",
            f"SpO2 dips far more often than the AHI of {plain.ahi:.1f} explains: there may be "
            f"up to {rivals['odi3']:.0f} events an hour.",
            ahi=plain.ahi,
            highest_ahi=rivals["odi3"],
        )
