"""A night's first result: detect, apply what the user knows of its sleep, and summarise."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from datetime import time

import numpy as np

from hypnea.arrays import Floats
from hypnea.detection.detect import detect
from hypnea.detection.findings import Edits, Findings
from hypnea.interpret.edits import apply_edits
from hypnea.interpret.estimates import Rate, measure_rates
from hypnea.interpret.summary import summarise
from hypnea.night import BREATHING_HZ, ECG_HZ, Night
from hypnea.recording import Signal
from hypnea.result import Result
from hypnea.result_parts import Explanation, Provenance
from hypnea.rules import BreathScoring, ScoringRules
from hypnea.runtime import Manifest
from hypnea.tasks.task import Readout

NEGLIGIBLE_EVENTS = 1e-6


@dataclass(frozen=True)
class Circumstances:
    """What is known about a night besides its signals."""

    sleep: Edits | None = None
    start_time: time | None = None


def assemble_result(
    night: Night,
    readouts: Mapping[str, Readout],
    scoring: BreathScoring | None,
    manifests: Mapping[str, Manifest],
    skipped: Mapping[str, str],
    rules: ScoringRules,
    provenance: Provenance,
    circumstances: Circumstances | None = None,
) -> Result:
    known = circumstances or Circumstances()
    findings = detect(night, readouts, scoring, manifests, rules, skipped)
    findings = replace(findings, edits=known.sleep or Edits())
    return replace(
        summarise(findings, _gather_signals(night, provenance.channels), provenance),
        explanations=tuple(_list_explanations(readouts, findings)),
        start_time=known.start_time,
        rejected=night.rejected,
    )


def _gather_signals(night: Night, labels: Mapping[str, str]) -> dict[str, Signal]:
    """The cleaned signals by role, each with the label that it had in the recording."""
    signals: dict[str, Signal] = {}

    def add(role: str, values: Floats | None, rate_hz: float) -> None:
        if values is not None:
            signals[role] = Signal(values, float(rate_hz), labels.get(role, ""))

    add("spo2", night.spo2, rate_hz=1)
    add("pulse", night.pulse, rate_hz=1)
    for role, values in night.breathing.items():
        add(role, values, BREATHING_HZ)
    add("ecg", night.ecg, ECG_HZ)
    for role, signal in night.others.items():
        signals[role] = replace(signal, label=labels.get(role, ""))
    return signals


def _list_explanations(
    readouts: Mapping[str, Readout], findings: Findings
) -> Iterator[Explanation]:
    for name, readout in readouts.items():
        is_unused_count = readout.count is not None and name not in findings.counts
        if is_unused_count:
            continue
        for explanation in readout.explanations:
            if explanation.baseline is None:  # Only DeepSHAP has one.
                yield explanation
                continue
            rates = measure_rates(findings, apply_edits(findings))
            if name in rates:
                yield _rescale_to_ahi(explanation, explanation.baseline, rates[name])


def _rescale_to_ahi(explanation: Explanation, baseline_events: float, rate: Rate) -> Explanation:
    """DeepSHAP explains a count, and is carried through to the AHI by the same rescale rule."""
    baseline_ahi = rate.count.correct_bias(baseline_events / rate.hours)
    explained_events = rate.count.events - baseline_events
    scale = 0.0
    if abs(explained_events) > NEGLIGIBLE_EVENTS:
        scale = (rate.ahi - baseline_ahi) / explained_events
    # The estimate is rounded. The baseline takes up the difference, so that the parts add up.
    baseline_ahi += round(rate.ahi, 2) - rate.ahi
    values = explanation.values * np.float32(scale)
    return replace(explanation, values=values, baseline=baseline_ahi)
