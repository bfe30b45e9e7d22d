"""Cross-validate `airflow_ahi` and `events` beside the rule scorer.

    python -m bench.validation.cross_breathing DATA WORK

Only five nights outside the `test` split have breathing signals, all from one source.
"""

import argparse
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch

from bench.validation import breathing_trials as trials
from bench.validation.common import keep_roles, print_table, respiratory
from bench.validation.folds import Fold, as_model, fit_fold, stored_model
from hypnea.arrays import paint_spans
from hypnea.bundling.recipe import load_recipe
from hypnea.cleaning import clean
from hypnea.cohorts.labels import flag_minutes, minutes_with_any
from hypnea.detection.ahi_errors import allow_more, find_errors
from hypnea.evaluation.metrics import cohen_kappa, detection, match_events
from hypnea.interpret.estimates import UNKNOWN_SLEEP
from hypnea.interpret.uncertainty import state
from hypnea.night import Night
from hypnea.recording import Recording
from hypnea.result_parts import Event
from hypnea.rules import score_breathing
from hypnea.runtime.windows import Model
from hypnea.shipped.public import PublicData, PublicNight
from hypnea.tasks import TASKS
from hypnea.tasks.task import Request

MODELS = ("airflow_ahi", "events")
SEVERE, CONTROLS = ("a01", "a03"), ("c02", "c03", "c01")
TIMED = ("ucddb-027", "tao-06")
SCHEMES = {
    "sources": [Fold("without the sources", frozenset({"apneaecg", "ucddb", "tao"}))],
    "subjects": [
        Fold("subjects 1/2", frozenset({"apneaecg-0", "apneaecg-18", "ucddb-027"})),
        Fold("subjects 2/2", frozenset({"apneaecg-2", "apneaecg-19", "apneaecg-17", "tao-06"})),
    ],
}
ROLES = ("airflow", "thorax", "spo2")
LIKELY = 0.5
CHILD_YEARS = 8
DRAWN_HOURS = 20


@dataclass(frozen=True)
class Found:
    """`index` is in events per usable hour, and `study` sets its least error."""

    events: Sequence[Event]
    index: float
    study: str = "oximeter"


Scorer = Callable[[Night], Found]


def by_rules(night: Night) -> Found:
    scoring = score_breathing(night)
    return Found(
        scoring.events, 3600 * len(scoring.counted) / max(1, int(scoring.valid.sum())), "polygraph"
    )


def by_network(model: Model) -> Scorer:
    task = TASKS[model.bundle.manifest.name]

    def score(night: Night) -> Found:
        if task.missing(night):
            return Found((), 0.0)
        readout = task.score(model, night, Request())
        events = [event for event in respiratory(readout.events) if event.confidence >= LIKELY]
        count = len(events) if readout.count is None else readout.count
        return Found(events, 3600 * count / int(readout.usable.sum()))

    return score


class Judge:
    """Holds the cleaned nights, so that every scorer is given the same ones."""

    def __init__(self, folder: Path) -> None:
        self.nights = {n.name.removeprefix("apneaecg-"): n for n in PublicData(folder).nights()}
        self.scored = {name: self.nights[name].load() for name in (*SEVERE, *CONTROLS, *TIMED)}
        real = {n: keep_roles(self.scored[n].recording, ROLES) for n in (*SEVERE, *CONTROLS)}
        for name in TIMED:
            spo2 = self.scored[name].recording.signals["spo2"].values
            real[name] = trials.judging_flow(folder, spo2, self.scored[name].events or ())
        self.adult = {name: _as_adult(recording) for name, recording in real.items()}
        self.child = {name: clean(recording, CHILD_YEARS) for name, recording in real.items()}
        self.swapped = {
            name: [_as_adult(trials.swap_wave(real[name], wave)) for wave in trials.WAVES.values()]
            for name in (*SEVERE, *TIMED)
        }
        self.sparse = {}
        for name, control in zip(SEVERE, CONTROLS, strict=False):
            recording, *events = trials.splice_sparse(self.nights[name], self.nights[control])
            self.sparse[name] = (_as_adult(keep_roles(recording, ROLES)), *events)
        self.drawn = {
            name: [
                (clean(hour.recording, hour.age_years), hour.events or ())
                for hour in trials.hours_with_drawn_breathing(self.nights[name], DRAWN_HOURS)
            ]
            for name in TIMED
        }
        quiet_spo2 = self.scored["c03"].recording.signals["spo2"].values
        self.treated = clean(trials.judging_flow(folder, quiet_spo2), CHILD_YEARS)

    def measure(self, scorer_for: Callable[[PublicNight], Scorer]) -> dict[str, float]:
        """`scorer_for` gives the scorer that never saw a night."""
        figures: dict[str, float] = {}
        parts: dict[str, list] = defaultdict(list)
        for name, night in self.adult.items():
            score = scorer_for(self.nights[name])
            found = score(night)
            if name in TIMED:
                for hour, events in self.drawn[name]:
                    listed = score(hour).events
                    parts["drawn"].append(
                        (len(match_events(events, listed)), len(events), len(listed))
                    )
            else:
                figures[f"Index, {name} ({self.nights[name].ahi:g})"] = found.index
                parts["errors"].append(abs(found.index - (self.nights[name].ahi or 0)))
                parts["intervals"].append(_try_interval(found, night, self.nights[name].ahi or 0))
                flags = np.asarray(flag_minutes(self.scored[name]))
                said = minutes_with_any(
                    paint_spans(((e.onset, e.end) for e in found.events), 60 * len(flags))
                )
                parts["minutes"].append(np.array([flags, said]))
            if name in self.swapped:
                parts["swaps"].append(
                    [score(other).index / found.index - 1 for other in self.swapped[name]]
                )
                parts["as child"].append(score(self.child[name]).index / found.index)
            if name in self.sparse:
                spliced, at_home, moved = self.sparse[name]
                away = match_events(moved, score(spliced).events)
                parts["sparse"].append((len(away), len(match_events(at_home, found.events))))
        held, widths = np.transpose(parts["intervals"])
        changes = zip(trials.WAVES, np.abs(parts["swaps"]).max(axis=0), strict=True)
        away, home = np.sum(parts["sparse"], axis=0)
        drawn = detection(*np.sum(parts["drawn"], axis=0))
        return figures | {
            "Mean error of the index": float(np.mean(parts["errors"])),
            "Intervals that hold the reference": float(np.mean(held)),
            "Median of (high + 2) / (low + 2)": float(np.median(widths)),
            "Minutes, kappa": cohen_kappa(*np.hstack(parts["minutes"]).astype(int)),
            "Events found in a quiet night, over at home": away / home,
            **{f"Largest change with a {wave} wave": change for wave, change in changes},
            "Read as a child over as an adult, least": min(parts["as child"]),
            "Index of the treated flow with quiet SpO2": scorer_for(self.nights["c03"])(
                self.treated
            ).index,
            **{f"Drawn breathing, event {name}": value for name, value in drawn.items()},
        }


def _try_interval(found: Found, night: Night, reference: float) -> tuple[bool, float]:
    errors = allow_more(find_errors(found.study, {}), UNKNOWN_SLEEP)
    low, high = state(found.index, night.duration_s / 3600, errors, None, "").interval
    return low <= reference <= high, (high + 2) / (low + 2)


def _as_adult(recording: Recording) -> Night:
    return clean(recording, trials.ADULT_YEARS)


def fit_scheme(
    model: str,
    folds: Sequence[Fold],
    data: Path,
    work: Path,
    steps: int,
    recipe_name: str = "shipped",
) -> Callable[[PublicNight], Scorer]:
    recipe = load_recipe(model, recipe_name)
    recipe = replace(recipe, fit=replace(recipe.fit, steps=steps))
    scorers = {f: by_network(as_model(fit_fold(recipe, data, f, work), recipe)) for f in folds}
    return lambda night: next(scorer for fold, scorer in scorers.items() if fold.holds(night))


def print_columns(columns: Mapping[str, Mapping[str, float]]) -> None:
    names = next(iter(columns.values()))
    print_table(["", *columns], ([n, *(float(c[n]) for c in columns.values())] for n in names))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the public nights")
    parser.add_argument("work", type=Path, help="keeps prepared nights and each fold's weights")
    parser.add_argument("--steps", type=int, default=1000, help="for each fold")
    parser.add_argument("--models", type=Path, help="also judge these bundles, on nights they saw")
    args = parser.parse_args()
    torch.set_num_threads(1)
    judge = Judge(args.data)
    columns = {"rules": judge.measure(lambda _: by_rules)}
    for model in MODELS:
        for scheme, folds in SCHEMES.items():
            fitted = fit_scheme(model, folds, args.data, args.work, args.steps)
            columns[f"{model}, {scheme} left out"] = judge.measure(fitted)
        if args.models:
            stored = by_network(stored_model(model, args.models))
            columns[f"{model}, stored"] = judge.measure(lambda _, scorer=stored: scorer)
    print_columns(columns)


if __name__ == "__main__":
    main()
