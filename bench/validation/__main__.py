"""Print the accuracy tables, as Markdown."""

import argparse
from pathlib import Path

import hypnea
from bench.validation import oximetry, possible, pulses, real, realism, robustness, simulated
from bench.validation.common import Trial

SECTIONS = {
    "real-oximetry": real.oximetry,
    "real-averaging": oximetry.averaging,
    "real-pobm": oximetry.beside_pobm,
    "real-staging": real.staging,
    "real-breathing": real.breathing,
    "real-ecg": real.ecg,
    "real-intervals": real.intervals,
    "real-effects": real.effects,
    "real-pulses": pulses.measure,
    "real-possible": possible.real,
    "real-set-aside": possible.set_aside,
    "real-not-excluded": possible.not_excluded,
    "real-faults": robustness.measure,
    "realism": realism.compare,
    "simulated-estimators": simulated.estimators,
    "simulated-events": simulated.events,
    "simulated-possible": possible.simulated,
    "simulated-not-excluded": possible.simulated_not_excluded,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.validation", description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; default: all")
    parser.add_argument("--data", type=Path, help="the public nights, for the real sections")
    parser.add_argument("--models", type=Path, help="bundles in place of the shipped ones")
    parser.add_argument(
        "--split",
        choices=("val", "train+val", "test"),
        default="test",
        help="use val while developing: it has other real nights, and other seeds",
    )
    parser.add_argument("--nights", type=int, default=60, help="simulated nights; default: 60")
    args = parser.parse_args()
    names = args.sections or list(SECTIONS)
    unknown = set(names) - set(SECTIONS)
    if unknown:
        parser.error(f"there is no section {unknown.pop()!r}")
    if args.data is None and any(name.startswith("real") for name in names):
        parser.error("the real sections need --data")
    with hypnea.Analyzer(models=args.models, threads=1) as analyzer:
        trial = Trial(analyzer, args.models, args.data, args.split, args.nights)
        for name in names:
            print(f"## {name}\n", flush=True)
            SECTIONS[name](trial)


if __name__ == "__main__":
    main()
