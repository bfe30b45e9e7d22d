"""`hypnea demo`: simulate a child's night, write it as EDF, score that file, and compare."""

import argparse
import tempfile
from bisect import bisect_right
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from hypnea.analyzer import Analyzer
from hypnea.cli.progress import ProgressBar
from hypnea.io import write_edf
from hypnea.recording import ROLES
from hypnea.report import formats, lookups, names
from hypnea.result import Result
from hypnea.result_parts import EPOCH_S, RESPIRATORY_KINDS, SEVERITIES, WAKE, Event
from hypnea.simulation import SimulatedNight, simulate

AGE_YEARS = 6
AHI = 7.5
DEVICES = {
    "oximeter": ("spo2", "pulse"),
    "polygraph": tuple(role for role in ROLES if role != "ecg"),
    "polygraph-ecg": ROLES,
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("-o", "--output", type=Path, metavar="DIR", help="default: a new temporary folder")
    add("--device", choices=DEVICES, default="polygraph", help="default: polygraph")
    add("--seed", type=int, default=0, metavar="N", help="another number gives another night")


def run(args: argparse.Namespace) -> int:
    with ProgressBar("Simulating and scoring") as bar:
        bar(0)
        night = simulate(args.seed, age_years=AGE_YEARS, ahi=AHI, roles=DEVICES[args.device])
        folder = args.output or Path(tempfile.mkdtemp(prefix="hypnea-demo-"))
        folder.mkdir(parents=True, exist_ok=True)
        edf, report = folder / "simulated-night.edf", folder / "simulated-night.html"
        write_edf(edf, night.recording)
        with Analyzer() as analyzer:
            result = analyzer.analyze(edf, age_years=AGE_YEARS, progress=bar)
        result.save(report)
    print(f"A simulated night of a {AGE_YEARS}-year-old ({args.device})\n\n{result}\n")
    for name, scored, truth in [("", "Scored", "Simulated truth"), *_compare(result, night)]:
        print(f"{name:22}{scored:>12}{truth:>18}")
    print(
        "\nThe models were trained on this simulator, so agreement here says little about real"
        f" children.\n\nRecording  {edf}\nReport     {report}  (open it in a browser)"
    )
    return 1 if result.ahi is None else 0


def _compare(result: Result, night: SimulatedNight) -> list[tuple[str, str, str]]:
    def count(events: Iterable[Event], *kinds: str) -> str:
        return str(sum(event.kind in kinds for event in events))

    def sleep(labels: np.ndarray) -> str:
        return formats.hours_and_minutes(EPOCH_S * int(np.sum(labels > WAKE)))

    index = formats.state_index
    band = SEVERITIES[bisect_right(lookups.severity_edges(result), night.ahi)]
    groups: dict[str, tuple[str, ...]] = {"Respiratory events": RESPIRATORY_KINDS}
    if result.breathing is not None:
        typed = ("obstructive_apnea", "central_apnea", "mixed_apnea", "hypopnea")
        groups |= {f"  {names.EVENT_STYLES[kind].name}": (kind,) for kind in typed}
    return [
        ("AHI, events an hour", "-" if result.ahi is None else index(result.ahi), index(night.ahi)),
        ("Severity", result.severity or "-", band),
        ("Sleep", sleep(result.stages.labels) if result.stages else "-", sleep(night.stages)),
        *(
            (name, count(result.events, *kinds), count(night.events, *kinds))
            for name, kinds in groups.items()
        ),
    ]
