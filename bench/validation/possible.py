"""What is not counted: possible events, those set aside, and what is then not excluded."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from bench.validation.common import (
    OXIMETER,
    POLYGRAPH,
    Trial,
    event_minutes,
    keep_roles,
    load_days,
    minute_kappa,
    print_table,
    respiratory,
)
from hypnea import Event, Recording, ScoringRules
from hypnea.arrays import Floats, paint_spans
from hypnea.cleaning import clean
from hypnea.cohorts.labels import flag_minutes, minutes_with_any
from hypnea.result_parts import EPOCH_S, WAKE
from hypnea.rules.possible import rises_after, smooth_pulse
from hypnea.shipped.children import find_children
from hypnea.shipped.public import PublicData, PublicNight
from hypnea.simulation import simulate

USUAL_EVENT_S, QUIET_S = 15, 45
# The network has no say under changed rules, and this change is too small to matter.
WITHOUT_NETWORK = ScoringRules(least_confidence=0.650001)


def real(trial: Trial) -> None:
    data = PublicData(trial.data)
    nights = [night for night in data.nights() if trial.includes(night.split)]
    print_table(
        ("Real signals", "Spans", "Share"),
        [
            (name, len(rises), f"{np.mean(rises):.0%}")
            for name, rises in _find_rises(trial, data).items()
        ],
    )
    headings = ("Real polygraph", "Reference AHI", "Possible events an hour")
    headings += ("Listed events that are lost with a flat SpO2", "Of those, found as possible")
    print_table(
        headings,
        [_score_polygraph(trial, night) for night in nights if "airflow" in night.arrays()],
    )


def _find_rises(trial: Trial, data: PublicData) -> dict[str, list[bool]]:
    """Whether the pulse rises after each real hypopnea, and after a span in each minute of none."""
    hypopneas, quiet, children = [], [], []
    for night in data.nights():
        if night.source != "ucddbrr" or not trial.includes(night.split):
            continue
        scored = night.load()
        pulse = _to_pulse(night.arrays()["beats"])
        hypopneas += [
            rises_after(pulse, e.onset, e.end) for e in scored.events if e.kind == "hypopnea"
        ]
        asleep = scored.stages.repeat(EPOCH_S) > WAKE
        near = ((e.onset - QUIET_S, e.end + QUIET_S) for e in scored.events)
        onsets = np.flatnonzero(asleep & ~paint_spans(near, len(asleep)))[::60].tolist()
        quiet += [rises_after(pulse, at, at + USUAL_EVENT_S) for at in onsets]
    for child in find_children(data):
        if trial.includes(child.split) and child.age_years >= 1:
            pulse = _to_pulse(child.beats_s())
            onsets = range(child.rest.start, child.rest.stop, 60)
            children += [rises_after(pulse, at, at + USUAL_EVENT_S) for at in onsets]
    return {
        "The pulse rises after a scored hypopnea (ucddbrr)": hypopneas,
        "It rises in the same patients' quiet sleep": quiet,
        "It rises at any moment of a healthy child's rest": children,
    }


def set_aside(trial: Trial) -> None:
    rows = []
    for night in PublicData(trial.data).nights():
        if not trial.includes(night.split) or "airflow" not in night.arrays():
            continue
        scored = night.load()
        result = trial.score(scored.recording, night.age_years)
        without_network = trial.score(scored.recording, night.age_years, rules=WITHOUT_NETWORK)
        flags = flag_minutes(scored)
        counted = minutes_with_any(result.masks["respiratory"])
        aside = event_minutes(result.set_aside_events, len(result.masks["respiratory"]))
        ahis = (result.ahi, result.ahi_with_set_aside, without_network.ahi)
        kappas = (minute_kappa([(flags, counted)]), minute_kappa([(flags, counted | aside)]))
        rows.append((night.name, f"{night.ahi:g}", *ahis, *kappas))
    names = ("AHI", "With them", "Without the network", "Minute kappa", "With them")
    print_table(("Night", "Reference AHI", *names), rows)


def _to_pulse(beats_s: Floats) -> Floats:
    return smooth_pulse(clean(Recording.from_arrays(beats=beats_s)))


def _score_polygraph(trial: Trial, night: PublicNight) -> tuple:
    recording = night.load().recording
    spo2 = recording.signals["spo2"]
    wobble = np.arange(len(spo2.values), dtype=np.float32) // 100 % 2
    flat = replace(
        recording, signals={**recording.signals, "spo2": replace(spo2, values=96 + wobble)}
    )
    whole = trial.score(recording, night.age_years)
    undipped = trial.score(flat, night.age_years)
    lost = _unmatched(respiratory(whole.events), respiratory(undipped.events))
    found = len(lost) - len(_unmatched(lost, undipped.possible_events))
    per_hour = f"{len(whole.possible_events) / whole.scored_hours:.1f}"
    return night.name, f"{night.ahi:.1f}", per_hour, len(lost), found


def _unmatched(events: Iterable[Event], others: Sequence[Event]) -> list[Event]:
    """The events that overlap none of the others."""
    return [
        event
        for event in events
        if not any(other.onset < event.end and event.onset < other.end for other in others)
    ]


def simulated(trial: Trial) -> None:
    """Half of the hypopneas end only in an arousal."""
    breathing = ("spo2", "airflow", "thorax", "abdomen")
    devices = {"Pulse rate": "pulse", "Pulse wave": "pleth"}
    counts = {name: Counter() for name in devices}
    for seed in trial.seeds(1 / 3):
        roles = (*breathing, "pulse", "pleth")
        night = simulate(seed, ahi=8, roles=roles, traits={"arousal_only_share": 0.5})
        truth = respiratory(night.events)
        for name, role in devices.items():
            result = trial.score(keep_roles(night.recording, (*breathing, role)), night.age_years)
            missed = _unmatched(truth, respiratory(result.events))
            counts[name].update(
                true=len(truth),
                missed=len(missed),
                still_missed=len(_unmatched(missed, result.possible_events)),
                possible=len(result.possible_events),
                false=len(_unmatched(result.possible_events, truth)),
            )
    rows = []
    for name, count in counts.items():
        recall = 1 - count["missed"] / count["true"]
        with_possible = 1 - count["still_missed"] / count["true"]
        rows.append((name, recall, with_possible, 1 - count["false"] / count["possible"]))
    print_table(
        ("Simulated polygraph", "Recall", "With the possible events", "Of those, true"), rows
    )


def not_excluded(trial: Trial) -> None:
    """How often something is not excluded, on the real day-long oximetries."""
    days = [day for _, day in load_days(trial.data)]
    nights = [day.nights()[0] for day in days]
    rows = []
    for name, recordings in (("Whole", days), ("The night in it", nights)):
        results = [trial.score(recording, age_years=6) for recording in recordings]
        rows.append((name, len(results), sum(bool(result.not_excluded) for result in results)))
    print_table(("Real oximetries", "Recordings", "With something not excluded"), rows)


def simulated_not_excluded(trial: Trial) -> None:
    """No sensor fails, but these children stir, sigh and breathe irregularly while awake."""
    rows = []
    for name, roles in (("Oximeter", OXIMETER), ("Polygraph", POLYGRAPH)):
        nights = (simulate(seed, roles=roles, traits={"faults_per_h": 0}) for seed in trial.seeds())
        results = [trial.score(night.recording, night.age_years) for night in nights]
        rows.append((name, len(results), sum(bool(result.not_excluded) for result in results)))
    print_table(("Simulated, with no fault", "Nights", "With something not excluded"), rows)
