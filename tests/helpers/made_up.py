"""Results made from the simulator's truth, so that these tests do not depend on the models."""

from dataclasses import replace

import numpy as np

from hypnea.arrays import paint_spans
from hypnea.messages import Message
from hypnea.recording import Signal
from hypnea.result import Result
from hypnea.result_parts import (
    RESPIRATORY_KINDS,
    Breathing,
    Estimate,
    Explanation,
    Oximetry,
    Provenance,
    ReviewItem,
    Stages,
)
from hypnea.simulation import simulate

RATES = {"spo2": 1, "pulse": 1, "ecg": 100}
EVIDENCE = "Trained on real adults and simulated children. Not a certified medical device."
HOSTILE = '</script><img src=x onerror="document.title=1"> & $title <!--'


def make_result(roles=("spo2", "pulse"), hours=1.0, age_years=6):
    traits = {"hypopnea_share": 0.7}
    night = simulate(3, age_years=6, ahi=12, hours=hours, roles=roles, traits=traits)
    seconds = round(hours * 3600)
    gap = paint_spans([(600, 700)], seconds)
    signals = {role: _clean(role, night.recording.signals[role], gap) for role in roles}
    breaths = [event for event in night.events if event.kind in RESPIRATORY_KINDS]
    mask = paint_spans(((event.onset, event.end) for event in breaths), seconds)
    heat = np.convolve(mask, np.hanning(31) / 15, "same").clip(0, 1).astype(np.float32)
    explanations = [
        Explanation("staging", "seg-grad-cam", "wake", "spo2", 1.0, 1 - heat),
        Explanation("spo2_ahi", "grad-cam", "ahi", "spo2", 1.0, heat),
    ]
    if "ecg" in roles:
        shap = np.repeat(heat - 0.1, 100) * np.nan_to_num(signals["ecg"].values) ** 2
        explanations.append(Explanation("ecg_ahi", "deep-shap", "ahi", "ecg", 100.0, shap, 4, 0.6))
    labels = night.stages.astype(np.int8)
    labels[20:23] = -1
    probabilities = np.eye(4, dtype=np.float32)[labels] * (labels >= 0)[:, None]
    shares = {"light": 0.5, "deep": 0.3, "rem": 0.2}
    return Result(
        ahi=7.3,
        ahi_interval=(4.6, 11.2),
        severity="moderate",
        confidence=0.81,
        headline="spo2_ahi",
        evidence=EVIDENCE,
        estimates={
            "rules": Estimate(8.4, (6.0, 11.5), "moderate", 0.7, "Follows from its definition."),
            "spo2_ahi": Estimate(7.3, (4.6, 11.2), "moderate", 0.81, EVIDENCE),
        },
        skipped={"airflow_ahi": "There is no airflow."},
        duration=float(seconds),
        denominator="sleep",
        scored_hours=0.9 * hours,
        quality=dict.fromkeys(roles, 1 - float(gap.mean())),
        stages=Stages(labels, probabilities, probabilities.max(1), 0.9 * seconds, 0.9, 300, shares),
        events=night.events,
        masks={"respiratory": mask, "artefact": gap},
        explanations=tuple(explanations),
        oximetry=Oximetry(6.1, 3.2, np.float32(96.7), 88.0, 0.2, 9.5, np.int64(1)),
        breathing=Breathing(5.0, 1.0, None, 6.5, ((100.0, 60.0),)),
        review=(
            ReviewItem(0, seconds, 0.3, "The estimators disagree."),
            ReviewItem(
                900, 30, 0.5, Message("network_unsure", "This may be wake.", subject="wake")
            ),
            *(ReviewItem(e.onset, e.duration, 0.7, "This may be an apnea.") for e in breaths),
        ),
        warnings=("Under 4 h of the signal is usable.",),
        provenance=Provenance(
            {"hypnea": "0.1.0"},
            {"spo2_ahi": "ab" * 32},
            "cpu",
            {"cuda": "There is no driver."},
            {"age_years": age_years, "explain": True, "precision": "fp32", "other": None},
            {role: role.upper() for role in roles},
        ),
        signals=signals,
    )


def make_unscored():
    """A night with nothing in it but its warning."""
    nothing = dict.fromkeys(("ahi", "ahi_interval", "severity", "confidence", "headline"))
    nothing |= dict.fromkeys(("stages", "oximetry", "breathing"))
    nothing |= dict.fromkeys(("events", "explanations", "review"), ())
    dead = Signal(np.full(3600, np.nan, np.float32), 1.0)
    return replace(
        make_result(),
        **nothing,
        estimates={},
        scored_hours=0.0,
        quality={"spo2": 0.0},
        signals={"spo2": dead},
    )


def with_hostile_text(result):
    """Put markup in every place where text from a user's file or bundle can arrive."""
    return replace(
        result,
        evidence=HOSTILE,
        warnings=(HOSTILE,),
        skipped={HOSTILE: HOSTILE},
        estimates={**result.estimates, HOSTILE: Estimate(1, (0, 2), "mild", 0.5, HOSTILE)},
        review=(ReviewItem(10, 10, 0.5, HOSTILE),),
        explanations=(replace(result.explanations[0], model=HOSTILE, channel=HOSTILE),),
        provenance=replace(result.provenance, channels={"spo2": HOSTILE}),
    )


def _clean(role, signal, gap):
    rate = RATES.get(role, 10)
    times = np.arange(len(gap) * rate) / rate
    values = np.interp(times, np.arange(len(signal.values)) / signal.rate, signal.values)
    if rate > 1:
        values = (values - np.nanmedian(values)) / np.nanpercentile(np.abs(values), 98)
    values[np.repeat(gap, rate)] = np.nan
    return Signal(values.astype(np.float32), float(rate), role.upper())
