"""`hypnea evaluate`: measure accuracy on a scored cohort."""

import argparse
import json
import sys
from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path

from hypnea.cli.progress import ProgressBar
from hypnea.cli.rule_option import add_rule_options, read_rules
from hypnea.cohorts.folder import find_cohort
from hypnea.cohorts.scored import INDEX_KINDS, NightEntry
from hypnea.errors import InputError, name_write_failure
from hypnea.evaluation import evaluate
from hypnea.evaluation.text import format_evaluation
from hypnea.files import atomic_path
from hypnea.io.scorings.names import Names, parse_names
from hypnea.recording import ALL_ROLES
from hypnea.rules.criteria import DEFAULT_RULES
from hypnea.shipped.public import PublicData, is_public

SYNTHETIC_ECG = "The ECG waveforms were synthesised from each night's real beats."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--data", required=True, type=Path, metavar="DIR", help="a folder of scored nights")
    add("--models", type=Path, metavar="DIR", help="bundles to use in place of the shipped ones")
    add_night_options(parser, default_split="all")
    add_index_option(parser)
    add("--shap", action="store_true", help="give each signal's share of SHAP by severity (slow)")
    add_roles_option(parser)
    add_rule_options(parser)
    add("--synthetic-ecg", action="store_true", help="give the public nights an ECG")
    add("--json", action="store_true", help="print JSON, not tables")
    add("--output", type=Path, metavar="DIR", help="also write plots and evaluation.json here")


def add_roles_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--roles", type=_parse_roles, help="score from these signals only, as in spo2,pulse"
    )


def add_night_options(parser: argparse.ArgumentParser, default_split: str) -> None:
    parser.add_argument(
        "--split",
        nargs="+",
        choices=("all", "train", "val", "test"),
        default=[default_split],
        help=f"which of the nights to use (default: {default_split})",
    )
    add_scoring_options(parser)


def add_scoring_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--cohort", help="whose conventions the annotations follow, such as chat")
    parser.add_argument(
        "--names",
        action="append",
        metavar="NAME=MEANING",
        help="what a name in the scorings means, as in OA=obstructive_apnea; or a file of them",
    )


def add_index_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--index",
        choices=list(INDEX_KINDS),
        default="total",
        help="the reference AHI: with central apneas (total, the default) or without",
    )


def find_scored_nights(
    folder: str | Path,
    cohort: str | None = None,
    *,
    with_ecg: bool = False,
    index: str = "total",
    names: Names | None = None,
) -> Sequence[NightEntry]:
    """`with_ecg` gives the public nights an ECG, synthesised from their real beats."""
    if is_public(folder):
        if index != "total":
            raise InputError("The public nights have only a total AHI: leave --index out.")
        return PublicData(Path(folder)).nights(with_ecg=with_ecg)
    return find_cohort(folder, cohort=cohort, index=index, names=names)


def choose_nights(
    args: argparse.Namespace, *, with_ecg: bool = False, index: str = "total"
) -> list[NightEntry]:
    names = parse_names(args.names)
    found = find_scored_nights(args.data, args.cohort, with_ecg=with_ecg, index=index, names=names)
    entries = [entry for entry in found if "all" in args.split or entry.split in args.split]
    if not entries:
        splits = Counter(entry.split for entry in found)
        held = ", ".join(f"{count} in {split}" for split, count in splits.items()) or "none"
        raise InputError(
            f"{args.data} has no night in {' or '.join(args.split)} (it has {held}): "
            "choose another --split.",
            code="cohort_unfit",
        )
    return entries


def run(args: argparse.Namespace) -> int:
    if args.synthetic_ecg and not is_public(args.data):
        raise argparse.ArgumentError(None, "--synthetic-ecg is only for the public nights")
    rules = read_rules(args)
    entries = choose_nights(args, with_ecg=args.synthetic_ecg, index=args.index)
    if args.output:
        # Whatever would stop the writing should do so before the long wait.
        from hypnea.evaluation.plots import save_plots

        make_folder(args.output)
    with ProgressBar("Evaluating") as progress:
        evaluation = evaluate(
            entries,
            models=args.models,
            roles=args.roles,
            shap=args.shap,
            progress=progress,
            rules=rules,
        )
    if args.synthetic_ecg:
        evaluation = replace(evaluation, warnings=[*evaluation.warnings, SYNTHETIC_ECG])
    options = {"split": args.split, "roles": args.roles, "index": args.index, "shap": args.shap}
    if rules != DEFAULT_RULES:
        options["rules"] = asdict(rules)
    document = json.dumps(evaluation.to_dict() | {"options": options}, indent=1, allow_nan=False)
    print(document if args.json else format_evaluation(evaluation))
    for warning in evaluation.warnings:
        print(f"hypnea: warning: {warning}", file=sys.stderr)
    if args.output:
        with atomic_path(args.output / "evaluation.json") as path:
            path.write_text(document + "\n", encoding="utf-8")
        save_plots(evaluation.groups, args.output)
    return 0


def make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"Cannot make the folder {folder} ({error.strerror}): choose another --output.",
            code=name_write_failure(error),
            errno=error.errno,
        ) from error


def _parse_roles(text: str) -> list[str]:
    roles = [role.strip() for role in text.split(",")]
    if unknown := [role for role in roles if role not in ALL_ROLES]:
        raise argparse.ArgumentTypeError(f"{unknown[0]!r} is not one of {', '.join(ALL_ROLES)}")
    return roles
