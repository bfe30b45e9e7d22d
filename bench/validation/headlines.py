"""The cross-validations' own measures, taken with the shipped weights on the `test` nights.

python -m bench.validation.headlines --data PUBLIC --work FOLDER

Each baseline is fitted on the `train` and `val` nights.
"""

import argparse
from collections import defaultdict
from pathlib import Path

import numpy as np

from bench.validation import cross_breathing, cross_ecg_ahi, cross_spo2_ahi, cross_staging
from bench.validation.common import event_minutes, keep_roles, minute_kappa, print_table
from bench.validation.folds import stored_model
from hypnea.cleaning import clean
from hypnea.cohorts.labels import flag_minutes
from hypnea.shipped.children import find_children
from hypnea.shipped.public import PublicData


def polygraphs(data: PublicData) -> None:
    entries = [n for n in data.nights() if n.split == "test" and "airflow" in n.arrays()]
    scorers = {"rules": cross_breathing.by_rules}
    scorers |= {n: cross_breathing.by_network(stored_model(n)) for n in cross_breathing.MODELS}
    rows = []
    for name, score in scorers.items():
        errors, minutes = [], []
        for entry in entries:
            scored = entry.load()
            recording = keep_roles(scored.recording, cross_breathing.ROLES)
            found = score(clean(recording, entry.age_years))
            flags = flag_minutes(scored)
            errors.append(abs(found.index - entry.ahi))
            minutes.append((flags, event_minutes(found.events, 60 * len(flags))))
        rows.append((name, len(entries), minute_kappa(minutes), np.mean(errors)))
    print_table(("Polygraph", "Nights", "Minute kappa", "Mean error"), rows)


def oximeters(folder: Path) -> None:
    baseline = cross_spo2_ahi.fit_baseline(cross_spo2_ahi.load_cases(folder))
    cases = [c for c in cross_spo2_ahi.load_cases(folder, ("test",)) if c.entry.source == "hugcdn"]
    model = stored_model("spo2_ahi")
    answers = {
        "baseline": [baseline(case) for case in cases],
        "spo2_ahi": [cross_spo2_ahi.answer(cross_spo2_ahi.score(model, c.night)) for c in cases],
    }
    print_table(
        ("Oximeter, hugcdn", "Nights", "Minute kappa", "Mean error", "Bias"),
        [(name, len(cases), *cross_spo2_ahi.measure(cases, one)) for name, one in answers.items()],
    )


def hearts(data: PublicData, work: Path) -> None:
    entries = [night for night in data.nights() if night.source in cross_ecg_ahi.ECG_SOURCES]
    entries += [c for c in find_children(data) if c.split == "test" and c.age_years >= 1]
    cases = [case for entry in entries for case in cross_ecg_ahi.load_cases(entry, data, work)]
    alone = [case for case in cases if case.kind in cross_ecg_ahi.ECG_SOURCES]
    scorers = {
        "hypnea": cross_ecg_ahi.network_scorer(stored_model("ecg_ahi"), stored_model("staging")),
        "A line": cross_ecg_ahi.line_scorer([c for c in alone if c.entry.split != "test"]),
    }
    results = defaultdict(list)
    for case in (case for case in cases if case.entry.split == "test"):
        for name, score in scorers.items():
            results[case.kind, name].append(cross_ecg_ahi.Answer(case, *score(case.night)))
    cross_ecg_ahi.report(results)


def stages(data: PublicData) -> None:
    entries = [n for n in data.nights() if n.split == "test" and "stages" in n.arrays()]
    cross_staging.print_adults(
        {
            "hypnea": [*cross_staging.stage_adults(stored_model("staging"), entries, "test")],
            "SleepECG": [*cross_staging.sleepecg_nights(entries)],
        }
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--work", type=Path, required=True, help="keeps the synthetic ECGs")
    args = parser.parse_args()
    data = PublicData(args.data)
    polygraphs(data)
    oximeters(args.data)
    stages(data)
    hearts(data, args.work)


if __name__ == "__main__":
    main()
