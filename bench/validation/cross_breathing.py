"""Cross-validate `airflow_ahi` and `events` beside the rule scorer.

    python -m bench.validation.cross_breathing DATA WORK

Only five nights outside the `test` split have breathing signals, all from one source.
"""

import argparse
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch

from bench.validation import breathing_trials as trials
from bench.validation.common import (
    event_minutes,
    keep_roles,
    minute_kappa,
    print_table,
    respiratory,
)
from bench.validation.folds import Fold, as_model, fit_fold, stored_model
from hypnea.bundling.recipe import load_recipe
from hypnea.cleaning import clean
from hypnea.cohorts.labels import flag_minutes
from hypnea.detection.ahi_errors import find_errors, widen_upper_side
from hypnea.evaluation.metrics import detection, match_events
from hypnea.interpret.estimates import UNKNOWN_SLEEP
from hypnea.interpret.uncertainty import make_estimate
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
        scorers = {name: scorer_for(self.nights[name]) for name in self.adult}
        found = {name: scorers[name](night) for name, night in self.adult.items()}
        return {
            **self._measure_real(found),
            **self._measure_altered(scorers, found),
            "Index of the treated flow with quiet SpO2": scorers["c03"](self.treated).index,
            **self._measure_drawn(scorers),
        }

    def _measure_real(self, found: Mapping[str, Found]) -> dict[str, float]:
        indices, errors, intervals, minutes = {}, [], [], []
        for name in (*SEVERE, *CONTROLS):
            reference = self.nights[name].ahi
            indices[f"Index, {name} ({reference:g})"] = found[name].index
            errors.append(abs(found[name].index - reference))
            intervals.append(_try_interval(found[name], self.adult[name], reference))
            flags = flag_minutes(self.scored[name])
            minutes.append((flags, event_minutes(found[name].events, 60 * len(flags))))
        held, widths = np.transpose(intervals)
        return indices | {
            "Mean error of the index": float(np.mean(errors)),
            "Intervals that hold the reference": float(np.mean(held)),
            "Median of (high + 2) / (low + 2)": float(np.median(widths)),
            "Minutes, kappa": minute_kappa(minutes),
        }

    def _measure_altered(
        self, scorers: Mapping[str, Scorer], found: Mapping[str, Found]
    ) -> dict[str, float]:
        """Whether the count depends on things that should not matter."""
        found_away = found_at_home = 0
        for name, (spliced, at_home, moved) in self.sparse.items():
            found_away += len(match_events(moved, scorers[name](spliced).events))
            found_at_home += len(match_events(at_home, found[name].events))
        changes, as_child = [], []
        for name, swapped in self.swapped.items():
            score, index = scorers[name], found[name].index
            changes.append([score(night).index / index - 1 for night in swapped])
            as_child.append(score(self.child[name]).index / index)
        largest = zip(trials.WAVES, np.abs(changes).max(axis=0), strict=True)
        return {
            "Events found in a quiet night, over at home": found_away / found_at_home,
            **{f"Largest change with a {wave} wave": change for wave, change in largest},
            "Read as a child over as an adult, least": min(as_child),
        }

    def _measure_drawn(self, scorers: Mapping[str, Scorer]) -> dict[str, float]:
        matched = true = listed = 0
        for name, hours in self.drawn.items():
            for hour, events in hours:
                found = scorers[name](hour).events
                matched += len(match_events(events, found))
                true += len(events)
                listed += len(found)
        figures = detection(matched, true, listed)
        return {f"Drawn breathing, event {name}": value for name, value in figures.items()}


def _try_interval(found: Found, night: Night, reference: float) -> tuple[bool, float]:
    errors = widen_upper_side(find_errors(found.study, {}), UNKNOWN_SLEEP)
    low, high = make_estimate(found.index, night.duration_s / 3600, errors, None, "").interval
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
