"""Simulated nights with the answers of this release, by which an installation is checked.

The samples are stored, since another version of NumPy may draw other random numbers. They hold one
sleep cycle, which is repeated to make a night. `tools/known_nights.py` writes both files.
"""

import json
import math
from collections import Counter
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from hypnea.analyzer import Analyzer
from hypnea.recording import BREATHING_ROLES, Recording

SAMPLES = Path(__file__).with_name("samples.npz")
ANSWERS = Path(__file__).with_name("answers.json")
CYCLE_S, CYCLES = 4800, 6
AGE_YEARS = 6
POSITIONS = {3: "supine"}
DEVICES = {
    "oximeter": ("spo2", "pulse"),
    "pulse wave": ("spo2", "pleth"),
    "polygraph": ("spo2", "pulse", *BREATHING_ROLES, "co2", "position"),
    "ECG": ("ecg",),
    "chest strap": ("beats",),
}
# As a share of the stored figure. Rounding can tip an epoch, and then does so in every cycle.
TOLERANCES = {"fp32": 0.02, "fp16": 0.1}


def load_night(device: str) -> Recording:
    with np.load(SAMPLES) as stored:
        cycles = {role: stored[role] for role in DEVICES[device]}
    signals: dict[str, Any] = {}
    for role, cycle in cycles.items():
        samples = np.tile(cycle, CYCLES)
        signals[role] = samples if role == "beats" else (samples, len(cycle) / CYCLE_S)
    return Recording.from_arrays(**signals)


def load_answers() -> dict[str, Any]:
    """Return the hashes of the `models` that they hold for, and each of the `nights`' figures."""
    return json.loads(ANSWERS.read_text(encoding="utf-8"))


def score_night(analyzer: Analyzer, device: str) -> dict[str, Any]:
    """Return figures that between them depend on every step, from filtering to the heatmaps."""
    result = analyzer.analyze(load_night(device), age_years=AGE_YEARS, positions=POSITIONS)
    _, highest_ahi = result.ahi_interval or (None, None)
    figures: dict[str, Any] = {
        "severity": result.severity,
        "alerts": [alert.kind for alert in result.alerts],
        "not excluded": list(result.not_excluded),
        "AHI": result.ahi,
        "highest AHI": highest_ahi,
        "confidence": result.confidence,
        "scored hours": result.scored_hours,
        "ODI3": result.oximetry.odi3 if result.oximetry else None,
        "mean CO2": result.co2.mean if result.co2 else None,
    }
    figures |= {f"AHI by {name}": one.ahi for name, one in result.estimates.items()}
    kinds = Counter(event.kind for event in result.events)
    figures |= {f"events, {kind}": count for kind, count in kinds.items()}
    if result.stages:
        figures["mean stage"] = float(np.mean(result.stages.labels))
    for model in sorted({one.model for one in result.explanations}):
        maps = [one.values for one in result.explanations if one.model == model]
        figures[f"mean heat of {model}"] = float(np.nanmean(maps))
    return figures


def list_differences(
    found: Mapping[str, Any], stored: Mapping[str, Any], precision: str
) -> Iterator[str]:
    for name in sorted(found.keys() | stored.keys()):
        ours, theirs = found.get(name), stored.get(name)
        if isinstance(ours, int | float) and isinstance(theirs, int | float):
            agree = math.isclose(ours, theirs, rel_tol=TOLERANCES[precision])
        else:
            agree = ours == theirs
        if not agree:
            yield f"{name} is {ours}, not {theirs}"
