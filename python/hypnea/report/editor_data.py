"""What page/summary.js needs to work a night's figures out again, as `interpret.summary` does."""

import base64
import math
import zlib
from dataclasses import asdict
from typing import Any

from hypnea.arrays import to_spans
from hypnea.cleaning.dropouts import ROUNDING, STEEPEST_FALL_PER_S
from hypnea.cleaning.oximeter import OXYGEN_LAG_S
from hypnea.detection.facts import (
    CO2_STEP_S,
    LEAST_COVERAGE,
    LEAST_EFFICIENCY,
    SHORTEST_NORMAL_H,
    Count,
    Findings,
)
from hypnea.detection.timeline import select_respiratory
from hypnea.errors import InputError
from hypnea.findings import APNEA_KINDS, EPOCH_S, LIGHT, REM, RESPIRATORY_KINDS, SEVERITIES, WAKE
from hypnea.interpret import alerts, co2, estimates, severity
from hypnea.interpret.edits import apply_edits, choose_stages
from hypnea.model_names import RULES, SPO2_AHI
from hypnea.night import HIGH_CO2_MMHG, HYPOVENTILATION_SHARE, LEAST_USABLE_S
from hypnea.positions import WORDS
from hypnea.report import wording
from hypnea.report.normal_ranges import find_normal_ranges
from hypnea.result import Result
from hypnea.revision import fingerprint
from hypnea.revision.migration import recover_findings
from hypnea.rules import breathing_indices, oxygen_indices
from hypnea.tasks.calibration import ADULT_EDGES, CHILD_EDGES, FULL_NIGHT_HOURS, OFFSET

ALERT_KINDS = (*alerts.OXYGEN_KINDS, "hypoventilation", "long_apnea", "central_predominant")
# The page's `K`. It takes every threshold from here, so that each is written once.
CONSTANTS = {
    "ADULT_CO2_MMHG": co2.ADULT_CO2_MMHG,
    "ADULT_CO2_S": co2.ADULT_CO2_S,
    "APNEA_KINDS": APNEA_KINDS,
    "BURDEN_BASELINE_S": oxygen_indices.BURDEN_BASELINE_S,
    "CLUSTERS_NEEDED": oxygen_indices.CLUSTERS_NEEDED,
    "CLUSTER_DIPS": oxygen_indices.CLUSTER_DIPS,
    "CLUSTER_S": oxygen_indices.CLUSTER_S,
    "CO2_STEP_S": CO2_STEP_S,
    "EPOCH_S": EPOCH_S,
    "EVERY_EDGE": (*CHILD_EDGES, *ADULT_EDGES),
    "FULL_NIGHT_HOURS": FULL_NIGHT_HOURS,
    "HIGH_CO2_MMHG": HIGH_CO2_MMHG,
    "HIGH_ODI": estimates.HIGH_ODI,
    "HYPOVENTILATION_SHARE": HYPOVENTILATION_SHARE,
    "INCLUDES_WAKE": wording.INCLUDES_WAKE,
    "INFANT": severity.INFANT,
    "LEAST_COVERAGE": LEAST_COVERAGE,
    "LEAST_EFFICIENCY": LEAST_EFFICIENCY,
    "LEAST_USABLE_S": LEAST_USABLE_S,
    "LIGHT": LIGHT,
    "LOW_BASELINE": wording.LOW_BASELINE,
    "MCGILL_GRADES": [(score, *grade) for score, grade in oxygen_indices.MCGILL_GRADES.items()],
    "MOST_HARMLESS": alerts.MOST_HARMLESS,
    "NOT_EXCLUDED": severity.NOT_EXCLUDED,
    "OFFSET": OFFSET,
    "OXYGEN_LAG_S": OXYGEN_LAG_S,
    "POSITIONS": list(WORDS),
    "REM": REM,
    "RESPONSE_AFTER_S": oxygen_indices.RESPONSE_AFTER_S,
    "RESPONSE_BEFORE_S": oxygen_indices.RESPONSE_BEFORE_S,
    "ROUNDING": ROUNDING,
    "RULES": RULES,
    "SENSOR_CHECK_S": alerts.SENSOR_CHECK_S,
    "SEVERITIES": SEVERITIES,
    "SHORTEST_NORMAL_H": SHORTEST_NORMAL_H,
    "SHORTEST_STAGE_S": breathing_indices.SHORTEST_STAGE_S,
    "SOURCES": severity.SOURCES,
    "SOURCE_NAMES": wording.SOURCE_NAMES,
    "SPO2_AHI": SPO2_AHI,
    "STEEPEST_FALL_PER_S": STEEPEST_FALL_PER_S,
    "UNSEEN_BY_ECG": severity.UNSEEN_BY_ECG,
    "UNSEEN_WAKE": estimates.UNSEEN_WAKE,
    "WAKE": WAKE,
}


def pack_editor_data(result: Result) -> dict[str, Any]:
    """Raises InputError if the result holds too little to be corrected."""
    ranges, _ = find_normal_ranges(result)
    has_flow = "apnea" in result.masks
    kinds = [kind for kind in RESPIRATORY_KINDS if has_flow and kind != "respiratory"]
    return {
        "fingerprint": fingerprint(result),
        "constants": CONSTANTS,
        "spo2": _pack_spo2(result),
        "findings": _pack_findings(recover_findings(result)),
        "stated": _pack_stated(result),
        "isAdult": wording.is_adult(result),
        "usualKind": "hypopnea" if has_flow else "respiratory",
        "addableKinds": [*(kinds or ["respiratory"]), *["desaturation"] * bool(result.oximetry)],
        "missingBand": wording.name_missing_band(result),
        "alertNames": {kind: wording.name_alert(kind) for kind in ALERT_KINDS},
        "ranges": {
            name: {"text": normal.aside}
            | {
                end: at
                for end, at in (("low", normal.low), ("high", normal.high))
                if math.isfinite(at)
            }
            for name, normal in ranges.items()
        },
    }


def _pack_findings(findings: Findings) -> dict[str, Any]:
    night, stages, counts = apply_edits(findings), choose_stages(findings), findings.counts
    headline = estimates.measure_rate(estimates.find_headline_count(findings), night)
    is_heart_alone = severity.is_heart_alone(findings, headline.count)
    return {
        "rules": asdict(findings.rules),
        "ageGroup": findings.age_group,
        "edges": findings.edges,
        "headline": findings.headline,
        "headlineCount": _pack_count(headline.count),
        "heartAloneError": headline.find_errors().quantiles[-1] if is_heart_alone else None,
        "counts": [(n, _pack_count(counts[n])) for n in estimates.PREFERENCE if n in counts],
        "obstructive": findings.obstructive and _pack_count(findings.obstructive),
        "automatic": [asdict(event) for event in select_respiratory(night.automatic)],
        "dips": [asdict(dip) for dip in findings.dips],
        "discarded": [asdict(dip) for dip in findings.discarded_dips],
        "periodic": findings.periodic_breathing,
        "typed": findings.typed,
        "positions": list(findings.positions.items()),
        "co2": findings.co2,
        "pulse": findings.pulse,
        "spo2ConfirmsNothing": findings.spo2_confirms_nothing,
        "labels": stages and stages.labels.tolist(),
        "awake": findings.edits.awake,
        "asleep": findings.edits.asleep,
        "excluded": to_spans(night.excluded),
        "inBed": findings.edits.in_bed or (0, findings.seconds),
    }


def _pack_count(count: Count) -> dict[str, Any]:
    names = ("events", "by_epoch", "usable", "slope", "intercept")
    return {name: getattr(count, name) for name in names}


def _pack_spo2(result: Result) -> str | None:
    """The very samples, since those that are drawn are rounded."""
    if "spo2" in result.signals and len(values := result.signals["spo2"].values):
        return base64.b64encode(zlib.compress(values.astype("<f4").tobytes())).decode()
    if result.oximetry is not None:
        raise InputError("Its result holds no SpO2 samples: make the report from the .npz.")
    return None


def _pack_stated(result: Result) -> dict[str, Any]:
    obstructive = result.obstructive
    return {
        "ahi": result.ahi,
        "severity": result.severity,
        "obstructive": obstructive and {"ahi": obstructive.ahi, "severity": obstructive.severity},
        "hours": result.scored_hours,
        "oximetry": result.oximetry and {"odi3": float(result.oximetry.odi3)},
        "alerts": [{"kind": alert.kind} for alert in result.alerts],
    }
