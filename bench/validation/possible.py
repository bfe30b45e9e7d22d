"""What is not counted: possible events, those set aside, and what is then not excluded."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from bench.validation.common import Trial, keep_roles, load_days, print_table, respiratory
from hypnea import Event, Recording, ScoringRules
from hypnea.arrays import Floats, paint_spans
from hypnea.cleaning import clean
from hypnea.cohorts.labels import flag_minutes, minutes_with_any
from hypnea.evaluation.metrics import cohen_kappa
from hypnea.result_parts import EPOCH_S, WAKE
from hypnea.rules.possible import rises_after, smooth_pulse
from hypnea.shipped.children import find_children
from hypnea.shipped.public import PublicData, PublicNight
from hypnea.simulation import simulate

USUAL_EVENT_S, QUIET_S = 15, 45
# The network has no say under changed rules, and this change is too small to matter.
WITHOUT_NETWORK = ScoringRules(least_confidence=0.650001)


def real(trial: Trial) -> None:
    data, splits = PublicData(trial.data), trial.split.split("+")
    nights = [night for night in data.nights() if night.split in splits]
    hypopneas, quiet, children = [], [], []
    for night in (night for night in nights if night.source == "ucddbrr"):
        scored, pulse = night.load(), _to_pulse(beats=night.arrays()["beats"])
        hypopneas += [
            rises_after(pulse, e.onset, e.end) for e in scored.events if e.kind == "hypopnea"
        ]
        asleep = scored.stages.repeat(EPOCH_S) > WAKE
        near = ((e.onset - QUIET_S, e.end + QUIET_S) for e in scored.events)
        onsets = np.flatnonzero(asleep & ~paint_spans(near, len(asleep)))[::60].tolist()
        quiet += [rises_after(pulse, at, at + USUAL_EVENT_S) for at in onsets]
    for child in (c for c in find_children(data) if c.split in splits and c.age_years >= 1):
        pulse, onsets = (
            _to_pulse(beats=child.beats_s()),
            range(child.rest.start, child.rest.stop, 60),
        )
        children += [rises_after(pulse, at, at + USUAL_EVENT_S) for at in onsets]
    groups = {
        "The pulse rises after a scored hypopnea (ucddbrr)": hypopneas,
        "It rises in the same patients' quiet sleep": quiet,
        "It rises at any moment of a healthy child's rest": children,
    }
    print_table(
        ("Real signals", "Spans", "Share"),
        [(name, len(signs), f"{np.mean(signs):.0%}") for name, signs in groups.items()],
    )
    print_table(
        (
            *(
                "Real polygraph",
                "Reference AHI",
                "Possible events an hour",
            ),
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
            alone = trial.analyzer.analyze(
                scored.recording, age_years=night.age_years, explain=False, rules=WITHOUT_NETWORK
            )
            ahis = (result.ahi, result.ahi_with_set_aside, alone.ahi)
            rows.append((night.name, f"{night.ahi:g}", *ahis, *kappas))
    names = ("AHI", "With them", "Without the network", "Minute kappa", "With them")
    print_table(("Night", "Reference AHI", *names), rows)


def _to_pulse(**signals: tuple[Floats, float] | Floats) -> Floats:
    return smooth_pulse(clean(Recording.from_arrays(**signals)))


def _score_polygraph(trial: Trial, night: PublicNight) -> tuple:
    recording = night.load().recording
    spo2 = recording.signals["spo2"]
    wobble = np.arange(len(spo2.values), dtype=np.float32) // 100 % 2
    flat = replace(
        recording, signals={**recording.signals, "spo2": replace(spo2, values=96 + wobble)}
    )
    whole, undipped = (
        trial.analyzer.analyze(one, age_years=night.age_years, explain=False)
        for one in (recording, flat)
    )
    lost = list(_unmatched(respiratory(whole.events), respiratory(undipped.events)))
    found = len(lost) - len(list(_unmatched(lost, undipped.possible_events)))
    per_hour = f"{len(whole.possible_events) / whole.scored_hours:.1f}"
    return night.name, f"{night.ahi:.1f}", per_hour, len(lost), found


def _unmatched(events: Iterable[Event], others: Sequence[Event]) -> Iterator[Event]:
    return (e for e in events if not any(o.onset < e.end and e.onset < o.end for o in others))


def simulated(trial: Trial) -> None:
    """Half of the hypopneas end only in an arousal."""
    breathing = ("spo2", "airflow", "thorax", "abdomen")
    devices = {"Pulse rate": ("pulse",), "Pulse wave": ("pleth",)}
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


def not_excluded(trial: Trial) -> None:
    """How often something is not excluded, on the real day-long oximetries."""
    rows = []
    for name, cut in (("Whole", lambda day: day), ("The night in it", lambda day: day.nights()[0])):
        days = [cut(day) for _, day in load_days(trial.data)]
        results = [trial.analyzer.analyze(day, age_years=6, explain=False) for day in days]
        rows.append((name, len(results), sum(bool(result.not_excluded) for result in results)))
    print_table(("Real oximetries", "Recordings", "With something not excluded"), rows)


def simulated_not_excluded(trial: Trial) -> None:
    """No sensor fails, but these children stir, sigh and breathe irregularly while awake."""
    devices = {"Oximeter": ("spo2", "pulse")}
    devices["Polygraph"] = ("spo2", "pulse", "airflow", "thorax", "abdomen")
    rows = []
    for name, roles in devices.items():
        nights = (simulate(seed, roles=roles, traits={"faults_per_h": 0}) for seed in trial.seeds())
        results = [
            trial.analyzer.analyze(night.recording, age_years=night.age_years, explain=False)
            for night in nights
        ]
        rows.append((name, len(results), sum(bool(result.not_excluded) for result in results)))
    print_table(("Simulated, with no fault", "Nights", "With something not excluded"), rows)
