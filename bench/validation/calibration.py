"""How the interval narrows as real nights calibrate it, measured on the subjects left out.

python -m bench.validation.calibration --data PUBLIC --work FOLDER

The shipped weights have seen these nights, so each is scored by a network that was fitted without
it. The oximeter's has seen nothing of hugcdn, which then stands for a new laboratory.
"""

import argparse
from collections.abc import Iterator, Sequence
from dataclasses import astuple, replace
from pathlib import Path

import numpy as np

from bench.validation.common import print_table
from bench.validation.cross_ecg_ahi import find_folds, load_cases
from bench.validation.folds import Fold, as_model, fit_fold, stored_model
from hypnea.bundling.ahi_samples import ReferencedNight, find_reference_ahi, group_samples
from hypnea.bundling.error_fits import fit_ahi
from hypnea.bundling.laboratory import measure_accuracy, summarise_with
from hypnea.bundling.recipe import load_recipe
from hypnea.cleaning import clean
from hypnea.detection.detect import detect
from hypnea.model_names import ECG_AHI, SPO2_AHI, STAGING
from hypnea.night import Night
from hypnea.rules import ScoringRules
from hypnea.runtime.windows import Model
from hypnea.shipped.public import PublicData, PublicNight
from hypnea.tasks import TASKS
from hypnea.tasks.task import Request

SIZES, DRAWS, FEWEST_LEFT_OUT = (20, 40, 60), 100, 10


def score(entry: PublicNight, night: Night, models: dict[str, Model]) -> ReferencedNight:
    readouts = {name: TASKS[name].score(m, night, Request()) for name, m in models.items()}
    manifests = {name: model.bundle.manifest for name, model in models.items()}
    findings = detect(night, readouts, None, manifests, ScoringRules(), {})
    return ReferencedNight(findings, find_reference_ahi(entry.load()), entry.subject, "", real=True)


def draw_cohort(
    rng: np.random.Generator, nights: Sequence[ReferencedNight], size: int
) -> tuple[list[ReferencedNight], list[ReferencedNight]]:
    """Return `size` nights, and all the nights of the other subjects."""
    subjects = sorted({night.subject for night in nights})
    place = dict(zip(subjects, rng.permutation(len(subjects)), strict=True))
    cohort = sorted(nights, key=lambda night: place[night.subject])[:size]
    return cohort, [night for night in nights if place[night.subject] > place[cohort[-1].subject]]


def measure(title: str, name: str, nights: Sequence[ReferencedNight]) -> Iterator[tuple]:
    def row(size: int, pairs: list) -> tuple:
        bias, error, coverage, width = astuple(measure_accuracy(pairs))
        ratio = np.median([(e.interval[1] + 2) / (e.interval[0] + 2) for e, _ in pairs])
        return title, size, f"{bias:.2f}", error, f"{coverage:.0%}", width, float(ratio)

    yield row(0, [(summarise_with(night, {}).estimates[name], night.reference) for night in nights])
    samples = {n: one for group in group_samples(nights).values() for n, one in group.items()}
    for size in (size for size in SIZES if size + FEWEST_LEFT_OUT <= len(nights)):
        rng, pairs = np.random.default_rng(size), []
        for _ in range(DRAWS):
            cohort, others = draw_cohort(rng, nights, size)
            fit = fit_ahi([samples[night] for night in cohort], regress=True)
            pairs += [(summarise_with(n, {name: fit}).estimates[name], n.reference) for n in others]
        yield row(size, pairs)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--work", type=Path, required=True, help="keeps fitted folds and ECGs")
    args = parser.parse_args()
    data, stager = PublicData(args.data), {STAGING: stored_model(STAGING)}

    def fit(name: str, fold: Fold) -> dict[str, Model]:
        recipe = load_recipe(name)
        return stager | {name: as_model(fit_fold(recipe, args.data, fold, args.work), recipe)}

    adults, _, folds = find_folds(data)
    models = fit(SPO2_AHI, Fold("without hugcdn", frozenset(["hugcdn"])))
    oximeters = [
        score(entry, clean(entry.load().recording, entry.age_years), models)
        for entry in adults
        if entry.source == "hugcdn"
    ]
    hearts: dict[str, list[ReferencedNight]] = {}
    for fold in folds:
        models = fit(ECG_AHI, fold)
        for entry in filter(fold.holds, adults):
            night = replace(load_cases(entry, data, args.work)[0].night, ecg=None)
            hearts.setdefault(entry.source, []).append(score(entry, night, models))
    everyone = [night for nights in hearts.values() for night in nights]
    print_table(
        ("Nights", "Calibrated on", "Bias", "Mean error", "Coverage", "Width", "Width as a ratio"),
        [
            *measure(f"Oximeter, {len(oximeters)} of hugcdn", SPO2_AHI, oximeters),
            *measure(f"ECG, {len(hearts['hugcdn'])} of hugcdn", ECG_AHI, hearts["hugcdn"]),
            *measure(f"ECG, {len(everyone)} of four sources", ECG_AHI, everyone),
        ],
    )


if __name__ == "__main__":
    main()
