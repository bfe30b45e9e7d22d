"""`hypnea analyze`: score one night, or a cohort."""

import argparse
import json
import sys
import textwrap
from pathlib import Path
from typing import Any

from hypnea.analyzer import OLDEST_YEARS, Analyzer
from hypnea.cli.analyze.scoring import Job, Plan, parse_sleep
from hypnea.cli.analyze.side_by_side import compare_bands, fill_column, lay_side_by_side
from hypnea.cli.outputs import (
    COMPARISON,
    add_details_option,
    add_heading_option,
    check_heading,
    refuse_to_replace_inputs,
    save_comparison,
)
from hypnea.cli.progress import ProgressBar
from hypnea.cli.rule_option import add_rule_options, read_rules
from hypnea.conditions import Conditions
from hypnea.errors import HypneaError, InputError, describe_error
from hypnea.positions import WORDS, Names, read_legend
from hypnea.recording import ALL_ROLES, HIGHEST_RATE_HZ
from hypnea.report import WRITERS, Heading
from hypnea.report.text import format_text
from hypnea.report.wording import state_evidence
from hypnea.result import Result

FILE_HELP = "EDF, BDF, WFDB, an oximeter's own file, or a table"
FORMATS = [suffix[1:] for suffix in WRITERS]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("inputs", nargs="+", type=Path, metavar="FILE_OR_FOLDER", help=FILE_HELP)
    add("--json", action="store_true", help="print JSON, one line for each night")
    add_details_option(parser)
    add(
        "-o",
        "--output",
        metavar="PATH",
        help=f"a file for one night ({' '.join(WRITERS)}), or a folder for a cohort",
    )
    add(
        "--format",
        action="append",
        choices=FORMATS,
        default=[],
        help="also write this for each night in the folder; may be repeated",
    )
    add_heading_option(parser)
    add("-j", "--jobs", type=_count, default=1, metavar="N", help="nights at a time (default: 1)")
    add("--age", "--age-years", type=_age, metavar="YEARS", help="if not given, a child is assumed")
    add("--ages", type=Path, metavar="TABLE", help="a CSV with each night's name and age")
    add_rule_options(parser)
    add("--join", action="store_true", help="the files named, or each folder's, are one recording")
    add("--each-night", action="store_true", help="score each night, and show them side by side")
    add(
        "--sleep",
        type=parse_sleep,
        metavar="OFF-ON|SCORING",
        help="lights off and on, as 21:30-06:45 or in seconds; or a scoring whose stages are used",
    )
    add("--cohort", help="whose conventions that scoring follows, such as chat")
    add("--names", action="append", metavar="NAME=MEANING", help="what a name in it means")
    add_channel_option(parser)
    add_rate_option(parser)
    add_position_option(parser)
    add_condition_options(parser)
    add("--no-explain", action="store_true", help="skip the heatmaps, which is faster")
    add("--shap", action="store_true", help="add DeepSHAP for the ECG model")
    add("--backend", choices=("auto", "cpu", "cuda", "tensorrt"), default="auto")
    add("--precision", choices=("fp32", "fp16"), default="fp32", help="fp16 needs TensorRT")
    add("--threads", type=_count, metavar="N", help="CPU threads for each job")
    add("--models", type=Path, metavar="DIR", help="bundles that replace the shipped ones")


def add_channel_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--channel",
        action="append",
        type=_channel,
        default=[],
        metavar="ROLE=LABEL",
        help="say which channel has a role, by label or index; may be repeated",
    )


def add_position_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--position",
        action="extend",
        type=_positions,
        default=[],
        metavar="CODE=NAME",
        help="what a position code means, as in 3=supine or 3=supine,1=left; may be repeated",
    )


def add_condition_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--oxygen", action="store_true", help="the sleeper was given oxygen")
    add("--cpap", action="store_true", help="the sleeper was on CPAP")
    add(
        "--averaging",
        "--averaging-s",
        type=float,
        metavar="SECONDS",
        help="the oximeter's averaging time",
    )


def read_conditions(args: argparse.Namespace) -> Conditions:
    try:
        return Conditions(oxygen=args.oxygen, cpap=args.cpap, averaging_s=args.averaging)
    except InputError as error:
        raise _misuse(str(error)) from error


def add_rate_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--rate", type=_rate, metavar="HZ", help="rows a second, for a table that has no times"
    )


def run(args: argparse.Namespace) -> int:
    settings = {name: getattr(args, name) for name in ("backend", "threads", "models", "precision")}
    plan = _read_plan(args)
    jobs = _find_jobs(args)
    is_cohort = _is_cohort(args, len(jobs))
    if len(jobs) > 1 and isinstance(args.sleep, Path):
        raise _misuse(f"--sleep {args.sleep} is of one night, and there are {len(jobs)} recordings")
    sources = [file for job in jobs for file in job.files]
    sources += [path for path in (args.sleep, args.ages) if isinstance(path, Path)]
    output = None if is_cohort or args.output is None else Path(args.output)
    outputs = [output] if output else []
    heading = check_heading(args, outputs)
    if args.details and (is_cohort or args.each_night or args.json):
        raise _misuse("--details prints one night as text: for several, add --format html")
    if is_cohort:
        from hypnea.cli.analyze_folder import score_cohort  # One night needs no multiprocessing.

        return score_cohort(args, settings, plan, jobs, sources)

    refuse_to_replace_inputs(outputs, sources)
    with ProgressBar("Scoring") as bar, Analyzer(**settings) as analyzer:
        outcomes = list(plan.run(analyzer, jobs[0], bar))
    if args.each_night:
        _show_nights(outcomes, output, heading, sources, as_json=args.json)
    elif isinstance(outcomes[0], Result):
        result = outcomes[0]
        _warn_and_save(result, output, heading)
        summary = format_text(result, details=args.details, warnings=False)
        print(json.dumps(result.to_dict()) if args.json else summary)
    are_scored = all(isinstance(one, Result) and one.ahi is not None for one in outcomes)
    return 0 if are_scored else 1


def _read_plan(args: argparse.Namespace) -> Plan:
    options: dict[str, Any] = {
        "explain": not args.no_explain,
        "shap": args.shap,
        "positions": dict(args.position),
        "conditions": read_conditions(args),
    }
    if args.adult_rules or args.rule:
        options["rules"] = read_rules(args)
    if (args.cohort or args.names) and not isinstance(args.sleep, Path):
        raise _misuse("--cohort and --names say how to read a scoring: add --sleep SCORING")
    reading = {"channels": dict(args.channel) or None, "rate": args.rate}
    scoring = {"cohort": args.cohort}
    if args.names:
        from hypnea.io.scorings.names import parse_names

        scoring["names"] = parse_names(args.names)
    return Plan(options, reading, args.sleep, args.each_night, scoring)


def _find_jobs(args: argparse.Namespace) -> list[Job]:
    if len(args.inputs) == 1 and not args.inputs[0].is_dir() and args.ages is None:
        return [Job(args.inputs[0], (args.inputs[0],), args.age)]
    from hypnea.cli.analyze import search

    jobs = search.find_jobs(args.inputs, _say, join=args.join, age_years=args.age)
    if args.ages is not None:
        return search.add_ages(jobs, args.ages, _say)
    return search.add_ages_from_folders(jobs, args.inputs, _say) if args.age is None else jobs


def _show_nights(
    outcomes: list[Result | HypneaError],
    output: Path | None,
    heading: Heading,
    sources: list[Path],
    *,
    as_json: bool,
) -> None:
    alerts, evidence = [], []
    for night, outcome in enumerate(outcomes, 1):
        if isinstance(outcome, Result):
            own = None
            if output is not None:
                own = output.with_name(f"{output.stem}.night{night}{output.suffix}")
                refuse_to_replace_inputs([own], sources)
            _warn_and_save(outcome, own, heading, f"night {night}: ")
            alerts += [f"ALERT, night {night}: {alert.message}" for alert in outcome.alerts]
            evidence.append(state_evidence(outcome))
        else:
            _say(f"hypnea: error: night {night}: {outcome}")
        if as_json:
            document = outcome.to_dict() if isinstance(outcome, Result) else describe_error(outcome)
            print(json.dumps({"night": night, **document}))
    if output is not None:
        page = output if output.suffix.lower() == ".html" else output.with_suffix(COMPARISON)
        refuse_to_replace_inputs([page], sources)
        if save_comparison(outcomes, page, heading):
            _say(f"Wrote {page}")
    if not as_json:
        columns = [fill_column(outcome) for outcome in outcomes]
        table = lay_side_by_side([(f"Night {n}", one) for n, one in enumerate(columns, 1)])
        footnotes = map(textwrap.fill, dict.fromkeys(evidence))
        print("\n".join([*alerts, table + compare_bands(columns), *footnotes]))


def _warn_and_save(result: Result, output: Path | None, heading: Heading, about: str = "") -> None:
    for warning in result.warnings:
        _say(f"hypnea: warning: {about}{warning}")
    if output is not None:
        result.save(output, heading=heading)
        _say(f"Wrote {output}")


def _say(message: str) -> None:
    print(message, file=sys.stderr)


def _is_cohort(args: argparse.Namespace, recordings: int) -> bool:
    names_many = len(args.inputs) > 1 or args.inputs[0].is_dir()
    is_many = recordings > 1 if args.join else names_many
    output = Path(args.output or ".")
    is_file = not (output.is_dir() or args.output.endswith("/"))
    if is_file and output.suffix.lower() in WRITERS:
        if is_many or args.format:
            raise _misuse(f"--output {output} holds one night in one format: give a folder")
        return False
    if is_file and output.suffix and not is_many:
        raise _misuse(
            f"--output {output} has no known suffix: use {', '.join(WRITERS)}, or a folder"
        )
    if args.format and args.output is None:
        raise _misuse("--format has nowhere to write: add --output DIR")
    return is_many or args.output is not None


def _misuse(message: str) -> argparse.ArgumentError:
    return argparse.ArgumentError(None, message)


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a count: give 1 or more")
    return int(text)


def _age(text: str) -> float:
    try:
        if 0 <= float(text) <= OLDEST_YEARS:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not an age: give 0 to {OLDEST_YEARS} years")


def _rate(text: str) -> float:
    try:
        if 0 < float(text) <= HIGHEST_RATE_HZ:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a rate: give hertz, as 0.5 for every 2 s")


def _positions(text: str) -> Names:
    names = read_legend(text)
    if len(names) != len(text.split(",")):
        raise argparse.ArgumentTypeError(
            f"{text!r} is not CODE=NAME, such as 3=supine: the names are {', '.join(WORDS)}"
        )
    return names


def _channel(text: str) -> tuple[str, str | int]:
    role, _, label = text.partition("=")
    if role not in ALL_ROLES or not label:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not ROLE=LABEL, such as spo2=DC01: the roles are {', '.join(ALL_ROLES)}"
        )
    return role, int(label) if label.isdecimal() else label
