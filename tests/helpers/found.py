"""Findings written down directly, to test the figures with no signal and no network."""

import numpy as np

from hypnea.detection.ahi_errors import find_errors
from hypnea.detection.findings import Count, Findings
from hypnea.interpret.estimates import ESTIMATORS
from hypnea.interpret.summary import summarise
from hypnea.left_out import LeftOut
from hypnea.recording import Signal
from hypnea.result_parts import Event, Provenance, Stages
from hypnea.rules import ScoringRules

HOURS = 8
SECONDS = 3600 * HOURS
EPOCHS = SECONDS // 30


def count(ahi, hours=HOURS, *, study="oximeter", errors=None):
    """A network's count over the first `hours`, spread evenly."""
    usable, errors = {study: ((0.0, 3600.0 * hours),)}, {study: errors or find_errors(study, {})}
    return Count(ahi * hours, (1,) * EPOCHS, usable, errors, "")


def spread(per_hour, kind="hypopnea", confidence=1.0, start_h=0, stop_h=HOURS, seconds=10.0):
    onsets = np.linspace(start_h, stop_h, round(per_hour * (stop_h - start_h)), endpoint=False)
    return [Event(kind, 30.0 * round(120 * at) + 5, seconds, confidence) for at in onsets]


def leave_out(events, reason):
    return tuple(LeftOut.from_event(event, reason) for event in events)


def staged(asleep_share=1.0):
    """Light sleep, and then wake."""
    labels = (np.arange(EPOCHS) < round(asleep_share * EPOCHS)).astype(np.int8)
    return Stages.from_labels(labels, np.eye(4, dtype=np.float32)[labels])


def find(listed=None, dips=0, **given):
    """`listed` is a polygraph's events, or so many an hour. Others are counts, or fields."""
    counts = {name: given.pop(name) for name in ESTIMATORS if name in given}
    events = spread(listed) if isinstance(listed, int | float) else listed or []
    if listed is not None:
        whole, errors = (
            {"polygraph": ((0.0, SECONDS),)},
            {"polygraph": find_errors("polygraph", {})},
        )
        counts = {"rules": Count(len(events), (), whole, errors, ""), **counts}
    fields = {
        "seconds": SECONDS,
        "age_years": 6,
        "rules": ScoringRules(),
        "events": tuple(sorted(events + spread(dips, "desaturation"), key=lambda e: e.onset)),
        "stages": staged(),
        "counts": counts,
        "headline": next(iter(counts)),
        "evidence": "",
        "typed": ((0.0, SECONDS),),
        "spo2_confirms_nothing": False,
        **{name: {} for name in ("quality", "skipped", "gaps")},
        **dict.fromkeys(("warnings", "dips", "periodic_breathing"), ()),
    }
    return Findings(**fields | given)


def summarise_found(findings, spo2=None):
    signals = {} if spo2 is None else {"spo2": Signal(np.float32(spo2), 1.0)}
    return summarise(findings, signals, Provenance({}, {}, "cpu", {}, {}, {}))
