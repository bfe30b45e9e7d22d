"""The events that are not counted: the possible ones, and those that are set aside."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from bench.validation.common import Trial, keep_roles, print_table, respiratory
from hypnea import Event, Recording
from hypnea.arrays import Floats, paint_spans
from hypnea.cleaning import clean
from hypnea.cohorts.labels import flag_minutes, minutes_with_any
from hypnea.evaluation.metrics import cohen_kappa
from hypnea.findings import EPOCH_S, WAKE
from hypnea.recording import ROLES
from hypnea.rules.witnesses import Pulse
from hypnea.shipped.children import find_children
from hypnea.shipped.public import PublicData, PublicNight
from hypnea.simulation import simulate

USUAL_EVENT_S, QUIET_S = 15, 45


def real(trial: Trial) -> None:
    data, splits = PublicData(trial.data), trial.split.split("+")
    nights = [night for night in data.nights() if night.split in splits]
    hypopneas, quiet, children, patients = [], [], [], []
    for night in (night for night in nights if night.source == "ucddbrr"):
        scored, pulse = night.load(), _to_pulse(beats=night.arrays()["beats"])
        hypopneas += [pulse.rises(e.onset, e.end) for e in scored.events if e.kind == "hypopnea"]
        asleep = scored.stages.repeat(EPOCH_S) > WAKE
        near = ((e.onset - QUIET_S, e.end + QUIET_S) for e in scored.events)
        onsets = np.flatnonzero(asleep & ~paint_spans(near, len(asleep)))[::60].tolist()
        quiet += [pulse.rises(at, at + USUAL_EVENT_S) for at in onsets]
    for child in (c for c in find_children(data) if c.split in splits and c.age_years >= 1):
        pulse, onsets = (
            _to_pulse(beats=child.beats_s()),
            range(child.rest.start, child.rest.stop, 60),
        )
        children += [pulse.rises(at, at + USUAL_EVENT_S) for at in onsets]
    for path in sorted((trial.data / "pleth").glob("*.npz")):
        pulse = _to_pulse(pleth=(np.load(path)["pleth"], 125))
        patients += [pulse.shrinks(at, at + USUAL_EVENT_S) for at in range(0, 400, 20)]
    groups = {
        "The pulse rises after a scored hypopnea (ucddbrr)": hypopneas,
        "It rises in the same patients' quiet sleep": quiet,
        "It rises at any moment of a healthy child's rest": children,
        "The amplitude falls at any moment in intensive care": patients,
    }
    print_table(
        ("Real signals", "Spans", "Share"),
        [(name, len(signs), f"{np.mean(signs):.0%}") for name, signs in groups.items()],
    )
    print_table(
        (
            *("Real polygraph", "Reference AHI", "Possible events an hour", "With no pulse"),
            *("Listed events that are lost with a flat SpO2", "Of those, found as possible"),
        ),
        [_score_polygraph(trial, night) for night in nights if "airflow" in night.arrays()],
    )


def set_aside(trial: Trial) -> None:
    rows = []
    for night in PublicData(trial.data).nights():
        if night.split in trial.split.split("+") and "airflow" in night.arrays():
            scored = night.load()
            result = trial.analyzer.analyze(
                scored.recording, age_years=night.age_years, explain=False
            )
            counted, flags = result.masks["respiratory"], flag_minutes(scored) * 1
            aside = paint_spans(((e.onset, e.end) for e in result.set_aside_events), len(counted))
            minutes = (minutes_with_any(mask) * 1 for mask in (counted, counted | aside))
            kappas = (cohen_kappa(flags[: len(found)], found[: len(flags)]) for found in minutes)
            rows.append(
                (night.name, f"{night.ahi:g}", result.ahi, result.ahi_with_set_aside, *kappas)
            )
    print_table(("Night", "Reference AHI", "AHI", "With them", "Minute kappa", "With them"), rows)


def _to_pulse(**signals: tuple[Floats, float] | Floats) -> Pulse:
    return Pulse(clean(Recording.from_arrays(**signals)))


def _score_polygraph(trial: Trial, night: PublicNight) -> tuple:
    recording = night.load().recording
    spo2 = recording.signals["spo2"]
    wobble = np.arange(len(spo2.values), dtype=np.float32) // 100 % 2
    flat = replace(
        recording, signals={**recording.signals, "spo2": replace(spo2, values=96 + wobble)}
    )
    whole, pulseless, undipped = (
        trial.analyzer.analyze(one, age_years=night.age_years, explain=False)
        for one in (recording, keep_roles(recording, set(ROLES) - {"pulse"}), flat)
    )
    lost = list(_unmatched(respiratory(whole.events), respiratory(undipped.events)))
    found = len(lost) - len(list(_unmatched(lost, undipped.possible_events)))
    rates = (f"{len(one.possible_events) / one.scored_hours:.1f}" for one in (whole, pulseless))
    return night.name, f"{night.ahi:.1f}", *rates, len(lost), found


def _unmatched(events: Iterable[Event], others: Sequence[Event]) -> Iterator[Event]:
    return (e for e in events if not any(o.onset < e.end and e.onset < o.end for o in others))


def simulated(trial: Trial) -> None:
    """Half of the hypopneas end only in an arousal."""
    breathing = ("spo2", "airflow", "thorax", "abdomen")
    devices = {"No pulse": (), "Pulse rate": ("pulse",), "Pulse wave": ("pleth",)}
    counts = {name: np.zeros(5) for name in devices}
    for seed in trial.seeds(1 / 3):
        roles = (*breathing, "pulse", "pleth")
        night = simulate(seed, ahi=8, roles=roles, traits={"arousal_only_share": 0.5})
        truth = respiratory(night.events)
        for name, own in devices.items():
            recording = keep_roles(night.recording, breathing + own)
            result = trial.analyzer.analyze(recording, age_years=night.age_years, explain=False)
            missed, possible = (
                list(_unmatched(truth, respiratory(result.events))),
                result.possible_events,
            )
            left, false = (
                len(list(_unmatched(*pair))) for pair in ((missed, possible), (possible, truth))
            )
            counts[name] += (len(truth), len(missed), left, len(possible), false)
    print_table(
        ("Simulated polygraph", "Recall", "With the possible events", "Of those, true"),
        [(name, 1 - n[1] / n[0], 1 - n[2] / n[0], 1 - n[4] / n[3]) for name, n in counts.items()],
    )
