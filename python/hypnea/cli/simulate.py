"""`hypnea simulate`: write a cohort of simulated children, with their scoring."""

import argparse
from pathlib import Path

from hypnea.cli.progress import ProgressBar
from hypnea.cohorts.folder import CohortRow, write_cohort_table
from hypnea.errors import InputError
from hypnea.io import Scoring, write_edf, write_nsrr_xml
from hypnea.recording import ALL_ROLES, ROLES
from hypnea.simulation import simulate

# Seeds run on from `--seed` times this, so that two cohorts share no night.
NIGHTS_PER_SEED = 10_000
SPLITS = ("train", "val", "test", "train", "train")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="DIR", help="a new or empty folder")
    parser.add_argument("--nights", type=int, default=20, metavar="N", help="default: 20")
    parser.add_argument("--hours", type=float, default=8.0, help="default: 8")
    parser.add_argument("--seed", type=int, default=0, help="another seed gives other children")
    parser.add_argument(
        "--roles", default=",".join(ROLES), help=f"any of {','.join(ALL_ROLES)}; default: up to ecg"
    )
    parser.add_argument(
        "--trait",
        type=_parse_trait,
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="fix a trait of the children or the device, such as averaging_s=16",
    )


def run(args: argparse.Namespace) -> int:
    if not 1 <= args.nights <= NIGHTS_PER_SEED:
        raise argparse.ArgumentError(None, f"--nights must be from 1 to {NIGHTS_PER_SEED}")
    if args.folder.exists() and (args.folder.is_file() or any(args.folder.iterdir())):
        raise InputError(
            f"{args.folder} is not empty: give a new folder, so that nothing is lost.",
            code="cannot_write",
        )
    roles = [role.strip() for role in args.roles.split(",")]
    rows = []
    with ProgressBar("Simulating") as progress:
        for index in range(args.nights):
            seed = args.seed * NIGHTS_PER_SEED + index
            night = simulate(seed, hours=args.hours, roles=roles, traits=dict(args.trait))
            name = f"simulated-{seed:04}"
            args.folder.mkdir(parents=True, exist_ok=True)
            write_edf(args.folder / f"{name}.edf", night.recording)
            scoring = Scoring(night.stages, night.events)
            write_nsrr_xml(args.folder / f"{name}-nsrr.xml", scoring, night.recording.duration)
            rows.append(
                CohortRow(
                    night=name,
                    subject=name,
                    split=SPLITS[index % len(SPLITS)],
                    age_years=night.age_years,
                    ahi=round(night.ahi, 2),
                    source="simulated",
                )
            )
            progress((index + 1) / args.nights)
    write_cohort_table(args.folder, rows)
    print(f"Wrote {args.nights} simulated nights to {args.folder}")
    return 0


def _parse_trait(text: str) -> tuple[str, float]:
    name, _, value = text.partition("=")
    try:
        return name, float(value)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not NAME=NUMBER") from None
