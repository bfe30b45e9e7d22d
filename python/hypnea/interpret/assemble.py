"""A night's first result: detect, apply what the user knows of its sleep, and summarise."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from datetime import time

import numpy as np

from hypnea.detection.detect import detect
from hypnea.detection.findings import Edits, Findings
from hypnea.interpret.edits import apply_edits
from hypnea.interpret.estimates import measure_rates
from hypnea.interpret.summary import summarise
from hypnea.night import BREATHING_HZ, ECG_HZ, Night
from hypnea.recording import Signal
from hypnea.result import Result
from hypnea.result_parts import Explanation, Provenance
from hypnea.rules import BreathScoring, ScoringRules
from hypnea.runtime import Manifest
from hypnea.tasks.task import Readout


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
    clocks = {"spo2": (night.spo2, 1), "pulse": (night.pulse, 1)}
    clocks |= {role: (values, BREATHING_HZ) for role, values in night.breathing.items()}
    signals = {
        role: Signal(values, float(rate), provenance.channels.get(role, ""))
        for role, (values, rate) in (clocks | {"ecg": (night.ecg, ECG_HZ)}).items()
        if values is not None
    }
    for role, signal in night.others.items():
        signals[role] = replace(signal, label=provenance.channels.get(role, ""))
    return replace(
        summarise(findings, signals, provenance),
        explanations=tuple(_list_explanations(readouts, findings)),
        start_time=known.start_time,
        rejected=night.rejected,
    )


def _list_explanations(
    readouts: Mapping[str, Readout], findings: Findings
) -> Iterator[Explanation]:
    """DeepSHAP explains a count, and is carried through to the AHI by the same rescale rule."""
    for name, readout in readouts.items():
        if readout.count is not None and name not in findings.counts:
            continue
        for one in readout.explanations:
            if one.baseline is None:
                yield one
            elif rate := measure_rates(findings, apply_edits(findings)).get(name):
                count = findings.counts[name]
                baseline = count.correct_bias(one.baseline / rate.hours)
                change = count.events - one.baseline
                scale = np.float32((rate.ahi - baseline) / change if abs(change) > 1e-6 else 0)
                # The estimate is rounded; the baseline absorbs that, so that the parts add up.
                baseline += round(rate.ahi, 2) - rate.ahi
                yield replace(one, values=one.values * scale, baseline=baseline)
