"""Simulated nights as the analyzer scores them, each scored once."""

from dataclasses import replace
from datetime import time
from functools import cache

from found import leave_out

import hypnea
from hypnea.interpret.summary import summarise
from hypnea.left_out import RESTLESS
from hypnea.result_parts import RESPIRATORY_KINDS
from hypnea.revision import Decision
from hypnea.simulation import simulate

SENSORS = {
    "polygraph": ("spo2", "pulse", "airflow", "thorax", "abdomen"),
    "whole": ("spo2", "airflow", "thorax", "pleth", "position", "co2", "snore"),
    "oximeter": ("spo2", "pulse"),
    "spo2": ("spo2",),
    "airflow": ("airflow",),
    "beats": ("beats",),
}


@cache
def score_night(sensors, age_years=6):
    traits = {"co2_mmhg": 49.5, "arousal_only_share": 0.6} if sensors == "whole" else {}
    night = simulate(5, age_years=age_years, ahi=7, hours=5, roles=SENSORS[sensors], traits=traits)
    with hypnea.Analyzer(threads=1) as analyzer:
        result = analyzer.analyze(night.recording, age_years=age_years, explain=False)
    return replace(result, start_time=time(21, 47, 5))


def list_breaths(scored):
    return [event for event in scored.events if event.kind in RESPIRATORY_KINDS]


def set_aside(result, events):
    """The result as it would be, had these events of it come in restless breathing."""
    findings = replace(
        result.findings,
        events=tuple(event for event in result.findings.events if event not in events),
        left_out=(*result.findings.left_out, *leave_out(events, RESTLESS)),
    )
    return summarise(findings, result.signals, result.provenance)


def accept_all(result):
    """The verdicts that finish a review."""
    return [Decision(item.onset, item.duration, item.reason, True) for item in result.review]


def find_quiet(result, after_s, length_s=120):
    """The start of a stretch with no event of any kind."""
    return next(
        start
        for start in range(after_s, int(result.duration), 10)
        if not any(e.onset < start + length_s and start < e.end for e in result.events)
    )
