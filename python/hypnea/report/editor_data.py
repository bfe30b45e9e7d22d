"""What the page needs to take corrections, and to follow them with the AHI."""

from dataclasses import asdict
from typing import Any

from hypnea.arrays import to_spans
from hypnea.detection.findings import Count, Findings
from hypnea.detection.sleep import LEAST_EFFICIENCY
from hypnea.detection.timeline import select_respiratory
from hypnea.errors import InputError
from hypnea.interpret.edits import apply_edits, choose_stages
from hypnea.model_names import RULES
from hypnea.night import LEAST_USABLE_S
from hypnea.report.front_page import CONTINUED, LONGEST_IMPRESSION
from hypnea.result import Result
from hypnea.result_parts import APNEA_KINDS, EPOCH_S, LIGHT, WAKE
from hypnea.revision import fingerprint
from hypnea.revision.migration import recover_findings
from hypnea.rules.breathing_indices import SHORTEST_STAGE_S
from hypnea.tasks.calibration import ADULT_EDGES, CHILD_EDGES

# The page's `K`. It takes every threshold from here, so that each is written once.
CONSTANTS = {
    "CONTINUED": CONTINUED,
    "LONGEST_IMPRESSION": LONGEST_IMPRESSION,
    "EPOCH_S": EPOCH_S,
    "EVERY_EDGE": (*CHILD_EDGES, *ADULT_EDGES),
    "LEAST_EFFICIENCY": LEAST_EFFICIENCY,
    "LEAST_USABLE_S": LEAST_USABLE_S,
    "LIGHT": LIGHT,
    "RULES": RULES,
    "SHORTEST_STAGE_S": SHORTEST_STAGE_S,
    "WAKE": WAKE,
}


def pack_editor_data(result: Result) -> dict[str, Any]:
    """Raises InputError if the result holds too little to be corrected."""
    has_samples = "spo2" in result.signals and len(result.signals["spo2"].values) > 0
    if result.oximetry and not has_samples:
        raise InputError("Its result holds no SpO2 samples: make the report from the .npz.")
    has_flow = "apnea" in result.masks
    kinds = [*APNEA_KINDS, "hypopnea"] if has_flow else ["respiratory"]
    return {
        "fingerprint": fingerprint(result),
        "constants": CONSTANTS,
        "findings": _pack_findings(recover_findings(result)),
        "stated": {"ahi": result.ahi, "hours": result.scored_hours},
        "usualKind": "hypopnea" if has_flow else "respiratory",
        "addableKinds": [*kinds, "desaturation"] if result.oximetry else kinds,
    }


def _pack_findings(findings: Findings) -> dict[str, Any]:
    edited = apply_edits(findings)
    stages = choose_stages(findings)
    return {
        "headline": findings.headline,
        "headlineCount": _pack_count(findings.headline_count),
        "obstructive": _pack_count(findings.obstructive) if findings.obstructive else None,
        "automatic": [asdict(event) for event in select_respiratory(edited.automatic)],
        "labels": stages.labels.tolist() if stages else None,
        "awake": findings.edits.awake,
        "asleep": findings.edits.asleep,
        "excluded": to_spans(edited.excluded),
    }


def _pack_count(count: Count) -> dict[str, Any]:
    names = ("events", "by_epoch", "spans", "slope", "intercept")
    return {name: getattr(count, name) for name in names}
