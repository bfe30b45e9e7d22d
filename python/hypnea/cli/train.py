"""`hypnea train`: survey a cohort, then fit, export and calibrate one model."""

import argparse
import math
import sys
from pathlib import Path

from hypnea.cli.evaluate import add_index_option, add_scoring_options, find_scored_nights
from hypnea.cli.export import finish
from hypnea.cli.progress import ProgressBar
from hypnea.cohorts.survey import CohortSurvey, survey_nights
from hypnea.io.scorings.names import Names, parse_names
from hypnea.model_names import COUNTING_MODELS
from hypnea.shipped.public import is_public
from hypnea.tasks import TASKS


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", choices=list(TASKS))
    add("--data", type=Path, required=True, metavar="DIR", help="a scored cohort")
    add("--output", type=Path, metavar="MODELS", help="the folder for the bundle")
    add("--check", action="store_true", help="only say what the cohort holds; needs no PyTorch")
    add("--recipe", default="shipped", help="shipped, published or a TOML file")
    add(
        "--max-minutes",
        type=float,
        default=math.inf,
        metavar="M",
        help="the longest that fitting may take; preparing and calibrating come on top",
    )
    add("--from-scratch", action="store_true", help="do not start from the shipped weights")
    add_index_option(parser)
    add_scoring_options(parser)


def run(args: argparse.Namespace) -> int:
    if not args.max_minutes > 0:
        raise argparse.ArgumentError(None, f"--max-minutes must be above 0, not {args.max_minutes}")
    if args.output is None and not args.check:
        raise argparse.ArgumentError(None, "--output is required, unless with --check")
    names = parse_names(args.names)
    # Only the AHI models give an index. The others learn, and are calibrated on, every event.
    index = args.index if args.model in COUNTING_MODELS else "total"
    if args.check:
        _survey(args, index, names, cache=None)
        return 0
    # PyTorch takes seconds to import, and neither `--help` nor `--check` should wait for it.
    from hypnea.bundling.recipe import load_recipe
    from hypnea.shipped.gathering import gather_folder
    from hypnea.training.train import WORK_FOLDER, train

    recipe = load_recipe(args.model, args.recipe)
    survey = _survey(args, index, names, args.output / WORK_FOLDER / args.model / "survey")
    outcome = train(
        recipe,
        args.data,
        args.output,
        ProgressBar,
        cohort=args.cohort,
        from_scratch=args.from_scratch,
        max_minutes=args.max_minutes,
        index=index,
        names=names,
        gather=gather_folder if is_public(args.data) else None,
    )
    for name, reason in (survey.skipped | outcome.skipped).items():
        print(f"hypnea: skipped {name}: {reason}", file=sys.stderr)
    finish(outcome.bundle)
    return 0


def _survey(args: argparse.Namespace, index: str, names: Names, cache: Path | None) -> CohortSurvey:
    entries = find_scored_nights(args.data, args.cohort, index=index, names=names)
    model: str | None = args.model
    if is_public(args.data):
        # Each model takes its own choice of the public nights, and makes up what they lack.
        model = None
        cache = None
    with ProgressBar("Surveying") as progress:
        survey = survey_nights(entries, model, index, cache=cache, progress=progress)
    print(survey, end="\n\n", flush=True)
    for warning in survey.warnings:
        print(f"hypnea: warning: {warning}", file=sys.stderr)
    if model:
        survey.check_splits(model, args.data)
    return survey
