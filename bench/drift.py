"""How far the figures of the real recordings have moved since a release.

    python -m bench.drift --data PUBLIC --save bench/figures-X.Y.Z.json
    python -m bench.drift --data PUBLIC --since bench/figures-X.Y.Z.json

This needs no labels. It shows what a change did, and not whether the change was right.
"""

import argparse
import json
import sys
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np

import hypnea
from bench.validation.common import keep_roles, print_table, respiratory
from hypnea.shipped.public import ECG_SOURCES, STRIP_HZ, PublicData

Figures = dict[str, float | str | None]
STUDIES = {
    "polygraph": ("spo2", "pulse", "airflow", "thorax", "abdomen"),
    "belts": ("spo2", "pulse", "thorax", "abdomen"),
    "flow": ("airflow", "thorax", "abdomen"),
    "oximeter": ("spo2", "pulse"),
    "spo2": ("spo2",),
    "ecg": ("ecg",),
}
# A figure has moved if it is out by this share, and by more than its last printed digit.
TOLERANCE, LAST_DIGIT = 0.02, 0.0101


@dataclass(frozen=True)
class Case:
    name: str
    recording: hypnea.Recording
    age_years: float


def list_cases(data: Path, splits: tuple[str, ...] = ("train", "val", "test")) -> Iterator[Case]:
    """Each real night as each kind of device would have recorded it, and the short recordings."""
    for entry in PublicData(data).nights(with_ecg=True):
        if entry.split not in splits:
            continue
        roles = set(entry.arrays())
        if entry.source in ECG_SOURCES and entry.ahi is not None:
            roles.add("ecg")
        studies = {name: kept for name, kept in STUDIES.items() if roles >= set(kept)}
        whole = entry.load().recording
        if not studies or entry.source == "ucddbrr":  # Its pulse is staged beside EEG.
            studies["pulse"] = ("pulse",)
        for study, kept in studies.items():
            yield Case(f"{entry.name} {study}", keep_roles(whole, kept), entry.age_years)
    for path in sorted((data / "days").glob("*.npz")):
        yield Case(path.stem, _load(path, 0.25, spo2="spo2", pulse="pulse"), 6)
    for path in sorted((data / "pleth").glob("*.npz")):
        yield Case(path.stem, _load(path, 125, thorax="breathing", ecg="ecg"), 50)
    for path in sorted((data / "files").glob("*BRP.edf")):
        yield Case(path.stem, hypnea.read(path), 50)
    yield Case("infant", _load(data / "infant.npz", 50, thorax="thorax", abdomen="abdomen"), 0.2)
    with np.load(data / "ecg_strips.npz") as strips:
        for name in strips:
            yield Case(name, hypnea.Recording.from_arrays(ecg=(strips[name], STRIP_HZ)), 50)


def _load(path: Path, rate_hz: float, **keys: str) -> hypnea.Recording:
    with np.load(path) as arrays:
        return hypnea.Recording.from_arrays(**{r: (arrays[k], rate_hz) for r, k in keys.items()})


def list_figures(result: hypnea.Result) -> Figures:
    low, high = result.ahi_interval or (None, None)
    figures = {
        **{name: getattr(result, name) for name in ("ahi", "severity", "confidence")},
        **{"low": low, "high": high, "hours": result.scored_hours},
        "obstructive": result.obstructive.ahi if result.obstructive else None,
        "listed": len(respiratory(result.events)),
        "alerts": " ".join(alert.kind for alert in result.alerts),
        "not_excluded": " ".join(result.not_excluded),
        "sleep_s": result.stages.total_sleep_time if result.stages else None,
        **{name: e.ahi for name, e in result.estimates.items() if name != result.headline},
        **{f"usable {role}": share for role, share in result.quality.items()},
        **(asdict(result.oximetry) if result.oximetry else {}),
        **(asdict(result.breathing) if result.breathing else {}),
    }
    figures.pop("periodic_breathing", None)
    return {
        name: round(value, 3) if isinstance(value, float) else value
        for name, value in figures.items()
        if value is not None and value != ""
    }


def score(analyzer: hypnea.Analyzer, case: Case) -> Figures:
    return list_figures(analyzer.analyze(case.recording, age_years=case.age_years, explain=False))


def find_moved(then: Figures, now: Figures) -> Iterator[str]:
    for name in dict.fromkeys([*then, *now]):
        old, new = then.get(name), now.get(name)
        if isinstance(old, int | float) and isinstance(new, int | float):
            if abs(new - old) > max(TOLERANCE * abs(old), LAST_DIGIT):
                yield name
        elif old != new:
            yield name


def compare(then: Mapping[str, Figures], now: Mapping[str, Figures]) -> int:
    rows = [
        (case, name, *(str(figures[case].get(name, "")) for figures in (then, now)))
        for case in then
        for name in find_moved(then[case], now[case])
    ]
    print_table(("Recording", "Figure", "Then", "Now"), rows)
    print(f"{len({row[0] for row in rows})} of {len(then)} recordings moved by over 2%.")
    print(*(f"{name}: {count}" for name, count in Counter(r[1] for r in rows).items()), sep=", ")
    return 1 if rows else 0


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m bench.drift", description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the public recordings")
    parser.add_argument("--save", type=Path, help="write today's figures here")
    parser.add_argument("--since", type=Path, help="compare with the figures saved here")
    args = parser.parse_args()
    with hypnea.Analyzer(threads=1) as analyzer:
        now = {case.name: score(analyzer, case) for case in list_cases(args.data)}
    if args.save:
        lines = (f"{json.dumps(name)}:{json.dumps(figures)}" for name, figures in now.items())
        args.save.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="ascii")
    if args.since is None:
        return 0
    as_saved = json.loads(json.dumps(now))
    return compare(json.loads(args.since.read_text("ascii")), as_saved)


if __name__ == "__main__":
    sys.exit(main())
