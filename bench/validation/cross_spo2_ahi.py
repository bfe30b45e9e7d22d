"""Cross-validate `spo2_ahi` on the real `train` and `val` nights, beside a line on ODI3 and ODI4.

python -m bench.validation.cross_spo2_ahi PUBLIC WORK [--recipe TOML] [--steps N]
"""

import argparse
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import cycle, pairwise
from pathlib import Path

import numpy as np

from bench.validation.common import minute_kappa, print_table
from bench.validation.folds import Fold, as_model, fit_fold, source_folds, subject_folds
from hypnea.arrays import Floats, Mask, paint_spans
from hypnea.bundling.recipe import load_recipe
from hypnea.cleaning import clean
from hypnea.cohorts.labels import LABELS, flag_minutes, label_night, minutes_with_any
from hypnea.detection.ahi_errors import find_errors
from hypnea.interpret.uncertainty import make_estimate
from hypnea.night import Night
from hypnea.rules import find_desaturations
from hypnea.runtime.windows import Model
from hypnea.shipped.public import PublicData, PublicNight
from hypnea.tasks import spo2_ahi
from hypnea.tasks.task import Readout, Request

CHILD_YEARS = 6
QUIET_SHARE = 0.1


@dataclass(frozen=True, eq=False)
class Case:
    """`rate` is scored events a usable hour, or an estimate of that from the flagged spans."""

    entry: PublicNight
    night: Night
    minutes: Mask
    rate: float
    hours: float
    odi: Floats


@dataclass(frozen=True, eq=False)
class Answer:
    rate: float
    minutes: Mask


def load_cases(folder: Path, splits: Sequence[str] = ("train", "val")) -> list[Case]:
    cases = []
    for entry in PublicData(folder).nights():
        if entry.split not in splits or "spo2" not in entry.arrays():
            continue
        scored = entry.load()
        night = clean(scored.recording, scored.age_years)
        usable = spo2_ahi.usable(night)
        hours = usable.sum() / 3600
        count = np.nansum(label_night(scored, night, usable)[LABELS.index("density")])
        odi = np.array([len(find_desaturations(night.spo2, drop)) / hours for drop in (3, 4)])
        cases.append(Case(entry, night, flag_minutes(scored), count / hours, hours, odi))
    return cases


def fit_baseline(cases: Sequence[Case]) -> Callable[[Case], Answer]:
    """A line on ODI3 and ODI4 for the index; for minutes, dips at the best depth and delay."""
    line = np.linalg.lstsq([[*c.odi, 1] for c in cases], [c.rate for c in cases], rcond=None)[0]

    def dip_minutes(case: Case, drop: int, lag_s: int) -> Mask:
        dips = find_desaturations(case.night.spo2, drop)
        spans = [(dip.nadir_time - lag_s - 10, dip.nadir_time - lag_s) for dip in dips]
        return minutes_with_any(paint_spans(spans, case.night.duration_s))

    best = max(
        ((drop, lag_s) for drop in (3, 4, 5) for lag_s in (0, 15)),
        key=lambda choice: minute_kappa(
            (case.minutes, dip_minutes(case, *choice)) for case in cases
        ),
    )
    return lambda case: Answer(max(0.0, line @ [*case.odi, 1]), dip_minutes(case, *best))


def score(model: Model, night: Night) -> Readout:
    return spo2_ahi.score(model, night, Request())


def event_mask(readout: Readout) -> Mask:
    return paint_spans(((e.onset, e.end) for e in readout.events), len(readout.usable))


def answer(readout: Readout) -> Answer:
    return Answer(
        3600 * readout.count / readout.usable.sum(), minutes_with_any(event_mask(readout))
    )


def measure(cases: Sequence[Case], answers: Sequence[Answer]) -> list[float]:
    """Minute kappa, and the index's mean absolute error and bias."""
    errors = np.array([one.rate - case.rate for case, one in zip(cases, answers, strict=True)])
    kappa = minute_kappa(
        (case.minutes, one.minutes) for case, one in zip(cases, answers, strict=True)
    )
    return [kappa, float(np.abs(errors).mean()), float(errors.mean())]


def transplant(model: Model, cases: Sequence[Case], tail_s: int) -> tuple[int, int]:
    """Set flagged minutes of severe nights into quiet ones, 10 min apart and at the host's level.

    Returns the seconds of those minutes that are listed as events there, and at home. `tail_s`
    further seconds come along, as an event's dip follows it.
    """
    rng = np.random.default_rng(0)
    hosts = [case for case in cases if case.minutes.mean() < QUIET_SHARE]
    donors = [case for case in cases if case.minutes.mean() >= QUIET_SHARE]
    away = home = 0
    for donor, host in zip(donors, cycle(case.night for case in hosts)):
        spo2 = host.spo2.copy()
        at_home = event_mask(score(model, replace(donor.night, pulse=None)))
        places = range(600, host.duration_s - 600, 600)
        picks = 60 * rng.choice(np.flatnonzero(donor.minutes[:-2]), len(places))
        for place, pick in zip(places, picks, strict=True):
            clip = donor.night.spo2[pick : pick + 60 + tail_s]
            spo2[place : place + len(clip)] = (
                clip - clip.max() + np.median(spo2[place - 60 : place])
            )
        found = event_mask(score(model, replace(host, spo2=spo2, pulse=None)))
        for place, pick in zip(places, picks, strict=True):
            if np.isfinite(spo2[place]):
                away += int(found[place : place + 60].sum())
                home += int(at_home[pick : pick + 60].sum())
    return away, home


def compare(
    cases: Sequence[Case], folds: Sequence[Fold], models: Sequence[Model]
) -> Iterator[list[object]]:
    """A row for each source, from the folds that left its nights out."""
    answers: dict[Case, list[Answer]] = {}
    for fold, model in zip(folds, models, strict=True):
        baseline = fit_baseline([case for case in cases if not fold.holds(case.entry)])
        for case in (case for case in cases if fold.holds(case.entry)):
            nights = (replace(case.night, pulse=None), case.night)
            answers[case] = [baseline(case), *(answer(score(model, night)) for night in nights)]
    for source in [*sorted({case.entry.source for case in answers}), "all"]:
        chosen = [case for case in answers if source in (case.entry.source, "all")]
        by_estimator = zip(*(answers[case] for case in chosen), strict=True)
        figures = np.array([measure(chosen, own) for own in by_estimator])
        yield [source, len(chosen), *figures.T.ravel()]


def check_behaviour(cases: Sequence[Case], folds: Sequence[Fold], models: Sequence[Model]) -> None:
    """What must hold besides accuracy, from SpO2 alone and on nights that were left out."""
    moved, rows = [], []
    for fold, model in zip(folds, models, strict=True):
        held = [case for case in cases if fold.holds(case.entry)]
        moved.append([transplant(model, held, tail_s) for tail_s in (0, 30)])
        for case in held:
            adult = score(model, replace(case.night, pulse=None))
            child = score(model, replace(case.night, pulse=None, age_years=CHILD_YEARS))
            errors = find_errors("oximeter", {})
            interval = make_estimate(
                adult.count / case.hours, case.hours, errors, None, ""
            ).interval
            counts = (adult.count, len(adult.events), child.count, len(child.events))
            odi3, _ = case.odi
            rows.append([odi3, case.rate, *np.divide(counts, case.hours), *interval])
    odi3, reference, adult, adult_listed, child, child_listed, low, high = np.transpose(rows)
    away, home = np.sum(moved, axis=0).T
    minute_alone, with_tail = away / home
    busy = reference >= 5
    low_error, high_error = np.quantile(np.log((reference + 2) / (adult + 2)), (0.05, 0.95))
    figures = {
        "A minute of events in a quiet night, over at home": minute_alone,
        "The same with the 30 s after it": with_tail,
        "As a child's over as an adult's, lowest": (child / adult).min(),
        "Listed over counted, as an adult's, on nights of 5 or more": (
            adult_listed[busy].sum() / adult[busy].sum()
        ),
        "The same on the other nights": adult_listed[~busy].sum() / adult[~busy].sum(),
        "Listed over counted, as a child's": child_listed.sum() / child.sum(),
        "Intervals that hold the reference": np.mean((low <= reference) & (reference <= high)),
        "Median of (high + 2) / (low + 2)": np.median((high + 2) / (low + 2)),
        "Error in log(rate + 2), 5th centile": low_error,
        "95th centile": high_error,
    }
    print_table(["Measure", "Value"], [[name, float(value)] for name, value in figures.items()])
    print_count_beside_odi3(odi3, child)


def print_count_beside_odi3(odi3: Floats, rate_as_child: Floats) -> None:
    rows = []
    for low, high in pairwise((0, 4, 7, 12, 25, 120)):
        chosen = (low <= odi3) & (odi3 < high)
        if chosen.any():
            rates = np.quantile(rate_as_child[chosen], (0.5, 0, 1))
            rows.append([f"{low} to {high}", chosen.sum(), np.median(odi3[chosen]), *rates])
    print_table(["ODI3", "Nights", "Median ODI3", "Median as a child's", "Lowest", "Highest"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the public nights")
    parser.add_argument("work", type=Path, help="a folder for the folds' weights")
    parser.add_argument("--recipe", default="shipped")
    parser.add_argument("--steps", type=int, help="a shorter schedule than the recipe's")
    args = parser.parse_args()
    recipe = load_recipe("spo2_ahi", args.recipe)
    recipe = replace(recipe, fit=replace(recipe.fit, steps=args.steps or recipe.fit.steps))
    cases = load_cases(args.data)
    entries = [case.entry for case in cases]
    headings = [
        f"{figure}: {estimator}"
        for figure in ("Minute kappa", "Mean error", "Bias")
        for estimator in ("dips", "SpO2", "with pulse")
    ]
    for title, folds in (("Subjects", subject_folds(entries)), ("Source", source_folds(entries))):
        models = [as_model(fit_fold(recipe, args.data, f, args.work), recipe) for f in folds]
        print_table([f"{title} left out", "Nights", *headings], compare(cases, folds, models))
        if title == "Subjects":
            check_behaviour(cases, folds, models)


if __name__ == "__main__":
    main()
