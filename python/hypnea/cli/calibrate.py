"""`hypnea calibrate`: give the models one laboratory's bias and intervals."""

import argparse
import sys
import textwrap
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path

from hypnea.analyzer import Analyzer
from hypnea.bundling.laboratory import (
    Accuracy,
    GroupCalibration,
    calibrate_groups,
    write_calibrated,
)
from hypnea.bundling.references import CalibrationOptions, find_results, gather_references
from hypnea.cli.evaluate import add_night_options, add_roles_option, choose_nights, make_folder
from hypnea.cli.progress import ProgressBar
from hypnea.cli.rule_option import add_rule_options, read_rules
from hypnea.cohorts.files import find_night_files
from hypnea.cohorts.scored import INDEX_KINDS
from hypnea.cohorts.table import choose_index
from hypnea.errors import InputError
from hypnea.runtime import open_bundles
from hypnea.runtime.bundle import MANIFEST
from hypnea.shipped.public import is_public

LEGEND = (
    "Bias is the median of (AHI + 2) / (reference + 2). Error is the mean absolute error, and "
    "width is the median length of the 90% interval, both in events an hour. Coverage is the share "
    "of intervals that hold the reference. The figures after calibration are out of fold: each "
    "night is scored with a calibration that has not seen its subject. Headline counts the "
    "nights on which the estimator gives the result's AHI. The 90% is an average over cohorts: a "
    "small one may hold fewer of your later nights."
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
    add(
        "--index",
        choices=list(INDEX_KINDS),
        help="the reference AHI (default: total, unless cohort.csv has only oahi)",
    )
    add_roles_option(parser)
    add_rule_options(parser)
    add("--rehearse", action="store_true", help="the nights are made up: mark every result so")


def run(args: argparse.Namespace) -> int:
    results = find_results(args.data) if args.data.is_dir() and not is_public(args.data) else []
    index = args.index or choose_index(args.data)
    options = CalibrationOptions(index, read_rules(args), args.roles, args.rehearse)
    entries = choose_nights(args, index=index) if not results or find_night_files(args.data) else []
    make_folder(args.output)
    if (args.output / MANIFEST).exists():
        raise InputError(f"{args.output} is one bundle: give the folder that holds it as --output.")
    models = args.output if any(args.output.glob(f"[!.]*/{MANIFEST}")) else None
    bundles = open_bundles(models)
    with Analyzer(models=models) as analyzer, ProgressBar("Scoring") as progress:
        found = gather_references(entries, results, analyzer, bundles, options, progress)
    for name, reason in found.skipped.items():
        print(f"hypnea: skipped {name}: {reason}", file=sys.stderr)
    for warning in dict.fromkeys(found.warnings):
        print(f"hypnea: warning: {warning}", file=sys.stderr)
    with ProgressBar("Calibrating") as progress:
        calibrations = calibrate_groups(found.nights, bundles, progress, is_rehearsal=args.rehearse)
    if not calibrations:
        raise InputError(
            f"No night in {args.data} can calibrate a model: give real recordings that it was not "
            "trained on, with their AHIs in cohort.csv or their scorings, or reviewed results.",
            code="cohort_unfit",
        )
    print("\n".join(_tabulate(calibrations)), textwrap.fill(LEGEND, 100), sep="\n\n", flush=True)

    if not any(one.fit for one in calibrations):
        largest = max(calibrations, key=lambda one: len(one.nights))
        raise InputError(f"Nothing was calibrated. {largest.shortfall}", code="cohort_unfit")
    warnings = [*_list_shortfalls(calibrations)]
    if args.rehearse:
        warnings.append("This is a rehearsal, and every result that it calibrates will say so.")
    if index == "obstructive":
        warnings.append("Only the obstructive AHI was calibrated, and not the total.")
    if any(night.findings.age_years is None for night in found.nights):
        warnings.append("Nights with no age were calibrated as children's.")
    for name, bundle in bundles.items():
        if bundle.manifest.training.get("index") == "obstructive":
            warnings.append(f"{name} counts the obstructive index, and was left as it was.")
    for warning in dict.fromkeys(warnings):
        print(f"hypnea: warning: {warning}", file=sys.stderr)
    written = write_calibrated(calibrations, bundles, args.output)
    print(f"\nWrote {', '.join(bundle.manifest.name for bundle in written)} to {args.output}")
    rule_flags = "".join(f" --rule {name}={value}" for name, value in args.rule)
    print(f"Score with them: hypnea analyze NIGHT --models {args.output}{rule_flags}")
    return 0


def _tabulate(calibrations: Sequence[GroupCalibration]) -> Iterator[str]:
    headings = ("Group", "Estimator", "Nights", "Subjects", "")
    rows: list[tuple[str, ...]] = [(*headings, "Bias", "Error", "Coverage", "Width", "Headline")]
    for one in sorted(calibrations, key=lambda one: one.group):
        names = one.group, one.estimator, str(len(one.nights)), str(one.subjects)
        rows.append((*names, "before", *_format(one.before), str(one.leads_before)))
        if one.after:
            rows.append(("", "", "", "", "after", *_format(one.after), str(one.leads_after)))
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        cells = zip(row, "<<>><>>>>>", widths, strict=True)
        yield "  ".join(f"{cell:{side}{width}}" for cell, side, width in cells)


def _format(one: Accuracy) -> tuple[str, ...]:
    return f"{one.bias:.2f}", f"{one.error:.1f}", f"{one.coverage:.0%}", f"{one.width:.1f}"


def _list_shortfalls(calibrations: Sequence[GroupCalibration]) -> Iterator[str]:
    estimators = defaultdict(list)
    for one in calibrations:
        if one.shortfall:
            estimators[one.group, one.shortfall].append(one.estimator)
    for (group, shortfall), names in estimators.items():
        yield f"Not calibrated for the group '{group}': {', '.join(names)}. {shortfall}"
