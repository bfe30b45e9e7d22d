"""Cross-validate `staging` beside SleepECG and another recipe.

python -m bench.validation.cross_staging --data PUBLIC --work FOLDER [--rival RECIPE]
"""

import argparse
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np

from bench.validation.common import print_table
from bench.validation.folds import Fold, as_model, family_folds, fit_fold
from hypnea import Recording, dsp
from hypnea.arrays import Floats, Integers
from hypnea.bundling.recipe import load_recipe
from hypnea.cleaning import clean
from hypnea.evaluation.metrics import bin_confidence, calibration_error, cohen_kappa
from hypnea.night import Night
from hypnea.result_parts import DEEP, EPOCH_S, LIGHT, WAKE
from hypnea.runtime.windows import Model
from hypnea.shipped.children import Child, clean_beats, find_children
from hypnea.shipped.public import PublicData, PublicNight
from hypnea.tasks import staging
from hypnea.tasks.task import Request

BUSIEST_S = 5 * 3600
SCHOOL_YEARS = 5


@dataclass(frozen=True)
class Staged:
    """One night as one device shows it."""

    source: str
    fold: str
    device: str
    truth: Integers
    found: Integers
    confidence: Floats | None = None


@cache
def adult_nights(entry: PublicNight) -> dict[str, Night]:
    scored, arrays = entry.load(), entry.arrays()
    night = clean(scored.recording, entry.age_years)
    nights = {"as recorded": night}
    if night.spo2 is not None:
        nights["without SpO2"] = replace(night, spo2=None)
    if "beats" in arrays:
        beats = clean_beats(arrays["beats"], night.duration_s)
        nights["as recorded"] = replace(night, pulse=beats)
        nights["as an oximeter"] = _clean_pulse(np.round(dsp.moving_mean(beats, 7, 0)), 50)
    return nights


@cache
def child_nights(child: Child) -> dict[str, Night]:
    rate = child.beat_rate()
    start = _find_busiest_start_s(rate)
    spans = {"rest": child.rest, "busiest": slice(start, start + BUSIEST_S), "day": slice(None)}
    nights = {
        name: Night(len(rate[span]), child.age_years, None, rate[span], {}, None, None, {})
        for name, span in spans.items()
    }
    busiest = _clean_pulse(np.round(dsp.moving_mean(rate, 7, 0))[spans["busiest"]], child.age_years)
    return nights | {"busiest, oximeter": busiest}


def _find_busiest_start_s(rate: Floats) -> int:
    return int(np.nanargmax(dsp.moving_mean(rate, 0, BUSIEST_S - 1)[:-BUSIEST_S]))


def _clean_pulse(pulse: Floats, age_years: float) -> Night:
    return clean(Recording.from_arrays(pulse=(pulse, 1.0)), age_years)


def stage(model: Model, night: Night) -> Integers:
    return staging.score(model, night, Request()).stages.labels


def stage_adults(model: Model, entries: Sequence[PublicNight], fold: str) -> Iterator[Staged]:
    for entry in entries:
        truth = entry.arrays()["stages"]
        for device, night in adult_nights(entry).items():
            stages = staging.score(model, night, Request()).stages
            found = stages.labels[: len(truth)], stages.confidence[: len(truth)]
            yield Staged(entry.source, fold, device, truth, *found)


def measure_child(model: Model, child: Child) -> dict[str, float]:
    nights = child_nights(child)

    def asleep(labels: Integers) -> float:
        return float(np.sum(labels > WAKE) / np.sum(labels >= WAKE))

    rest = stage(model, nights["rest"])
    as_adult = stage(model, replace(nights["rest"], age_years=40))
    figures = {
        "Asleep in the 8 h of rest": asleep(rest),
        "The same, told that they are adults": asleep(as_adult),
        "Deep sleep, of that sleep": float(np.sum(rest == DEEP) / np.sum(rest > WAKE)),
    }
    if child.age_years < SCHOOL_YEARS:
        return figures
    busiest = nights["busiest"]
    start = _find_busiest_start_s(nights["day"].pulse) // EPOCH_S
    within_day = stage(model, nights["day"])[start : start + BUSIEST_S // EPOCH_S]
    return figures | {
        "From age 5: asleep in the busiest 5 h, scored alone": asleep(stage(model, busiest)),
        "The same, as an oximeter": asleep(stage(model, nights["busiest, oximeter"])),
        "The same, with no age": asleep(stage(model, replace(busiest, age_years=None))),
        "The same, within the whole day": asleep(within_day),
    }


def agreement(nights: Sequence[Staged]) -> tuple[float, ...]:
    """Kappa over four stages and three, the wake found, and the errors in sleep and confidence."""
    truths, founds, confidences, excess_min = [], [], [], []
    for night in nights:
        known = (night.truth >= WAKE) & (night.found >= WAKE)
        truths.append(night.truth[known])
        founds.append(night.found[known])
        excess_epochs = np.sum(night.found[known] > WAKE) - np.sum(night.truth[known] > WAKE)
        excess_min.append(excess_epochs * EPOCH_S / 60)
        if night.confidence is not None:
            confidences.append(night.confidence[known])
    truth, found = np.concatenate(truths), np.concatenate(founds)
    confidence_errors = (np.nan, np.nan)
    if confidences:
        confidence_errors = _measure_confidence(np.concatenate(confidences), truth == found)
    return (
        cohen_kappa(truth, found),
        cohen_kappa(*(np.where(side == DEEP, LIGHT, side) for side in (truth, found))),
        float(np.mean(found[truth == WAKE] == WAKE)),
        float(np.mean(np.abs(excess_min))),
        float(np.mean(excess_min)),
        *confidence_errors,
    )


def _measure_confidence(confidence: Floats, is_right: np.ndarray) -> tuple[float, float]:
    excess = float(confidence.mean() - is_right.mean())
    return calibration_error(bin_confidence(confidence, is_right)), excess


def print_adults(results: dict[str, list[Staged]]) -> None:
    rows = []
    for name, nights in results.items():
        groups = defaultdict(list)
        for night in nights:
            groups[f"{night.source}, {night.device}"].append(night)
            if night.fold and night.device == "as recorded":
                groups["all"].append(night)
                groups[f"all, {night.fold}"].append(night)
        rows += [(key, name, len(group), *agreement(group)) for key, group in groups.items()]
    headings = ("Kappa", "Three-stage kappa", "Wake found", "Sleep time error, min")
    headings += ("Its bias, min", "Calibration error", "Confidence less accuracy")
    print_table(("Nights", "Stager", "Count", *headings), sorted(rows, key=lambda row: row[0]))


def sleepecg_nights(entries: Sequence[PublicNight]) -> Iterator[Staged]:
    from bench.validation.sleepecg_rival import stage_with_sleepecg

    for entry in entries:
        arrays = entry.arrays()
        if "beats" in arrays:
            found = stage_with_sleepecg(arrays["beats"], len(arrays["stages"]), entry.age_years)
            yield Staged(entry.source, "", "as recorded", arrays["stages"], found)


def find_folds(data: PublicData) -> tuple[list[PublicNight], list[Child], list[Fold]]:
    adults = [n for n in data.nights() if n.split != "test" and "stages" in n.arrays()]
    children = [child for child in find_children(data) if child.split != "test"]
    return adults, children, family_folds(adults, children)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--work", type=Path, required=True, help="keeps the fitted folds")
    parser.add_argument("--recipe", default="shipped")
    parser.add_argument("--members", type=int, help="fit fewer networks than the recipe's")
    parser.add_argument("--rival", help="another recipe, to fit on the same folds")
    parser.add_argument(
        "--without", nargs="*", default=[], help="leave out sources, as in a b+c, and not subjects"
    )
    parser.add_argument("--sleepecg", action="store_true")
    args = parser.parse_args()
    stagers = {"hypnea": load_recipe("staging", args.recipe)}
    if args.rival:
        stagers["The rival"] = load_recipe("staging", args.rival)
    adults, children, folds = find_folds(PublicData(args.data))
    if args.without:
        folds = [Fold(f"without {names}", frozenset(names.split("+"))) for names in args.without]
    results = defaultdict(list)
    figures = defaultdict(lambda: defaultdict(list))
    for name, whole in stagers.items():
        members = args.members or whole.network["members"]
        recipe = replace(whole, network={**whole.network, "members": members})
        for fold in folds:
            model = as_model(fit_fold(recipe, args.data, fold, args.work), recipe)
            results[name] += stage_adults(model, [n for n in adults if fold.holds(n)], fold.name)
            for child in (c for c in children if fold.holds(c) and c.age_years >= 1):
                for measure, value in measure_child(model, child).items():
                    figures[measure][name].append(value)
    if args.sleepecg:
        results["SleepECG"] += sleepecg_nights(adults)
    print_adults(results)
    print_table(
        ("Healthy children, mean", "Count", *stagers),
        [
            (measure, len(by["hypnea"]), *(float(np.mean(by[name])) for name in stagers))
            for measure, by in figures.items()
        ],
    )


if __name__ == "__main__":
    main()
