"""`hypnea calibrate`: give the models one laboratory's bias and intervals."""

import argparse
import sys
import textwrap
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path

from hypnea.analyzer import Analyzer
from hypnea.bundling.laboratory import (
    Accuracy,
    GroupCalibration,
    calibrate_groups,
    write_calibrated,
)
from hypnea.bundling.references import (
    CalibrationOptions,
    References,
    find_results,
    gather_references,
)
from hypnea.cli.evaluate import add_night_options, add_roles_option, choose_nights, make_folder
from hypnea.cli.progress import ProgressBar
from hypnea.cli.rule_option import add_rule_options, read_rules
from hypnea.cohorts.files import find_night_files
from hypnea.cohorts.scored import INDEX_KINDS
from hypnea.cohorts.table import choose_index
from hypnea.errors import InputError
from hypnea.runtime import Bundle, open_bundles
from hypnea.runtime.bundle import MANIFEST
from hypnea.shipped.public import is_public

LEFT, RIGHT = "<", ">"
COLUMNS = {
    "Group": LEFT,
    "Estimator": LEFT,
    "Nights": RIGHT,
    "Subjects": RIGHT,
    "": LEFT,  # Before or after.
    "Bias": RIGHT,
    "Error": RIGHT,
    "Coverage": RIGHT,
    "Width": RIGHT,
    "Headline": RIGHT,
}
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
    results = _find_saved_results(args.data)
    index = args.index or choose_index(args.data)
    options = CalibrationOptions(index, read_rules(args), args.roles, args.rehearse)
    holds_only_results = bool(results) and not find_night_files(args.data)
    entries = [] if holds_only_results else choose_nights(args, index=index)
    models = _prepare_output(args.output)
    bundles = open_bundles(models)

    with Analyzer(models=models) as analyzer, ProgressBar("Scoring") as progress:
        found = gather_references(entries, results, analyzer, bundles, options, progress)
    for name, reason in found.skipped.items():
        print(f"hypnea: skipped {name}: {reason}", file=sys.stderr)
    _print_warnings(found.warnings)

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
    _print_warnings([*_list_shortfalls(calibrations), *_list_caveats(found, bundles, options)])

    written = write_calibrated(calibrations, bundles, args.output)
    print(f"\nWrote {', '.join(bundle.manifest.name for bundle in written)} to {args.output}")
    rule_flags = "".join(f" --rule {name}={value}" for name, value in args.rule)
    if args.adult_rules:
        rule_flags += " --adult-rules"
    print(f"Score with them: hypnea analyze NIGHT --models {args.output}{rule_flags}")
    return 0


def _find_saved_results(data: Path) -> list[Path]:
    if not data.is_dir() or is_public(data):
        return []
    return find_results(data)


def _prepare_output(output: Path) -> Path | None:
    """Make the folder. Return it if it holds bundles already, as those are the ones calibrated."""
    make_folder(output)
    if (output / MANIFEST).exists():
        raise InputError(f"{output} is one bundle: give the folder that holds it as --output.")
    return output if any(output.glob(f"[!.]*/{MANIFEST}")) else None


def _print_warnings(warnings: Iterable[str]) -> None:
    for warning in dict.fromkeys(warnings):  # Each once, in order.
        print(f"hypnea: warning: {warning}", file=sys.stderr)


def _list_caveats(
    found: References, bundles: Mapping[str, Bundle], options: CalibrationOptions
) -> Iterator[str]:
    if options.is_rehearsal:
        yield "This is a rehearsal, and every result that it calibrates will say so."
    if options.index == "obstructive":
        yield "Only the obstructive AHI was calibrated, and not the total."
    if any(night.findings.age_years is None for night in found.nights):
        yield "Nights with no age were calibrated as children's."
    for name, bundle in bundles.items():
        if bundle.manifest.training.get("index") == "obstructive":
            yield f"{name} counts the obstructive index, and was left as it was."


def _tabulate(calibrations: Sequence[GroupCalibration]) -> Iterator[str]:
    rows: list[tuple[str, ...]] = [tuple(COLUMNS)]
    for one in sorted(calibrations, key=lambda one: one.group):
        names = one.group, one.estimator, str(len(one.nights)), str(one.subjects)
        rows.append((*names, "before", *_format(one.before), str(one.leads_before)))
        if one.after:
            rows.append(("", "", "", "", "after", *_format(one.after), str(one.leads_after)))
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        cells = zip(row, COLUMNS.values(), widths, strict=True)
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
