"""`hypnea calibrate`: give the models one laboratory's bias and intervals."""

import argparse
import sys
import textwrap
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path

from hypnea.analyzer import Analyzer
from hypnea.bundling.laboratory import GroupCalibration, calibrate_groups, write_calibrated
from hypnea.bundling.references import find_results, gather_references
from hypnea.cli.evaluate import add_night_options, choose_nights, make_folder
from hypnea.cli.progress import ProgressBar
from hypnea.cohorts.files import find_night_files
from hypnea.errors import InputError
from hypnea.runtime import open_bundles
from hypnea.runtime.bundle import MANIFEST
from hypnea.shipped.public import is_public

LEGEND = (
    "Bias is the median of (AHI + 2) / (reference + 2). Error is the mean absolute error, and "
    "width is the median length of the 90% interval, both in events an hour. Coverage is the share "
    "of intervals that hold the reference. The figures after calibration are out of fold: each "
    "night is scored with a calibration that has not seen its subject."
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--data",
        type=Path,
        required=True,
        metavar="COHORT",
        help="a folder of recordings with their AHIs or scorings, or of reviewed results",
    )
    add(
        "--output",
        type=Path,
        required=True,
        metavar="MODELS",
        help="the folder for the bundles; any that it already holds are the ones calibrated",
    )
    add_night_options(parser, default_split="all")


def run(args: argparse.Namespace) -> int:
    results = find_results(args.data) if args.data.is_dir() and not is_public(args.data) else []
    entries = choose_nights(args) if not results or find_night_files(args.data) else []
    make_folder(args.output)
    if (args.output / MANIFEST).exists():
        raise InputError(f"{args.output} is one bundle: give the folder that holds it as --output.")
    models = args.output if any(args.output.glob(f"[!.]*/{MANIFEST}")) else None
    bundles = open_bundles(models)
    with Analyzer(models=models) as analyzer, ProgressBar("Scoring") as progress:
        found = gather_references(entries, results, analyzer, bundles, progress)
    for name, reason in found.skipped.items():
        print(f"hypnea: skipped {name}: {reason}", file=sys.stderr)
    with ProgressBar("Calibrating") as progress:
        calibrations = calibrate_groups(found.nights, bundles, progress)
    if not calibrations:
        raise InputError(
            f"No night in {args.data} can calibrate a model: give real recordings that it was not "
            "trained on, with their AHIs in cohort.csv or their scorings, or reviewed results."
        )
    print("\n".join(_tabulate(calibrations)), textwrap.fill(LEGEND, 100), sep="\n\n", flush=True)

    if not any(one.fit for one in calibrations):
        largest = max(calibrations, key=lambda one: len(one.nights))
        raise InputError(f"Nothing was calibrated. {largest.shortfall}")
    warnings = [*found.warnings, *_list_shortfalls(calibrations)]
    if any(night.findings.age_years is None for night in found.nights):
        warnings.append("Nights with no age were calibrated as children's.")
    for name, bundle in bundles.items():
        if bundle.manifest.training.get("index") == "obstructive":
            warnings.append(f"{name} counts the obstructive index, and was left as it was.")
    for warning in dict.fromkeys(warnings):
        print(f"hypnea: warning: {warning}", file=sys.stderr)
    written = write_calibrated(calibrations, bundles, args.output)
    print(f"\nWrote {', '.join(bundle.manifest.name for bundle in written)} to {args.output}")
    print(f"Score with them: hypnea analyze NIGHT --models {args.output}")
    return 0


def _tabulate(calibrations: Sequence[GroupCalibration]) -> Iterator[str]:
    rows = [("Group", "Estimator", "Nights", "Subjects", "", "Bias", "Error", "Coverage", "Width")]
    for one in sorted(calibrations, key=lambda one: one.group):
        names = one.group, one.estimator, str(len(one.nights)), str(one.subjects)
        for lead, when, a in ((names, "before", one.before), (("",) * 4, "after", one.after)):
            if a is not None:
                figures = f"{a.bias:.2f}", f"{a.error:.1f}", f"{a.coverage:.0%}", f"{a.width:.1f}"
                rows.append((*lead, when, *figures))
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        cells = zip(row, "<<>><>>>>", widths, strict=True)
        yield "  ".join(f"{cell:{side}{width}}" for cell, side, width in cells)


def _list_shortfalls(calibrations: Sequence[GroupCalibration]) -> Iterator[str]:
    estimators = defaultdict(list)
    for one in calibrations:
        if one.shortfall:
            estimators[one.group, one.shortfall].append(one.estimator)
    for (group, shortfall), names in estimators.items():
        yield f"Not calibrated for the group '{group}': {', '.join(names)}. {shortfall}"
