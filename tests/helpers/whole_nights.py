"""Whole nights built by hand, with nothing taken from the simulator."""

import numpy as np
from bedside import BELTS, FLOWS, Bedside

import hypnea
from hypnea.result_parts import RESPIRATORY_KINDS

HOURS, HZ = 5, 10
SECONDS = 3600 * HOURS
OXIMETER, POLYGRAPH = ("spo2",), ("spo2", "nasal_pressure", *BELTS)


def sleeper(per_hour=0, *, seconds=12, depth=6, kind="obstructive", start_h=0.1, seed=0):
    bedside = Bedside(seconds=SECONDS, rate_hz=HZ, seed=seed)
    for onset in np.arange(3600 * start_h, SECONDS - 200, 3600 / per_hour) if per_hour else ():
        onset = round(onset + bedside.rng.uniform(0, 20))
        bedside.scale(FLOWS, onset, seconds, 0.5 if kind == "hypopnea" else 0.02)
        bedside.scale(BELTS, onset, seconds, 0.01 if kind == "central" else 0.7)
        bedside.dip(onset + 7, depth, seconds)
    return bedside


def record(bedside, roles=POLYGRAPH, hours=HOURS):
    signals = {
        role: (bedside.spo2, 1) if role == "spo2" else (bedside.signal(role), HZ) for role in roles
    }
    return hypnea.Recording.from_arrays(
        **{role: (values[: round(3600 * hours * hz)], hz) for role, (values, hz) in signals.items()}
    )


def score(analyzer, bedside, roles=POLYGRAPH, age_years=6, hours=HOURS, **options):
    recording = record(bedside, roles, hours)
    return analyzer.analyze(recording, age_years=age_years, explain=False, **options)


def listed(result):
    return [event for event in result.events if event.kind in RESPIRATORY_KINDS]


def alerts(result):
    return {alert.kind for alert in result.alerts}
