"""What the sections share."""

import tempfile
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np

import hypnea
from hypnea import Recording
from hypnea.arrays import Mask, paint_spans
from hypnea.cohorts.labels import minutes_with_any
from hypnea.evaluation.metrics import cohen_kappa
from hypnea.io import write_edf
from hypnea.result_parts import RESPIRATORY_KINDS

OXIMETER = ("spo2", "pulse")
POLYGRAPH = (*OXIMETER, "airflow", "thorax", "abdomen")


@dataclass(frozen=True)
class Trial:
    analyzer: hypnea.Analyzer
    models: Path | None
    data: Path
    split: str
    nights: int

    def includes(self, split: str) -> bool:
        return split in self.split.split("+")

    def score(self, recording: Recording, age_years: float, **options: Any) -> hypnea.Result:
        """Score a night from its arrays, with no heatmaps."""
        return self.analyzer.analyze(recording, age_years=age_years, explain=False, **options)

    def seeds(self, share: float = 1.0) -> range:
        """Seeds that no model was trained or calibrated on."""
        first = 100_000 if self.split == "test" else 200_000
        return range(first, first + max(1, round(share * self.nights)))

    def score_edf(self, recording: hypnea.Recording, **options: Any) -> hypnea.Result:
        """Score a night as a user would: from a file."""
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "night.edf"
            write_edf(path, recording)
            return self.analyzer.analyze(path, **options)


def keep_roles(recording: hypnea.Recording, roles: Collection[str]) -> hypnea.Recording:
    return replace(recording, signals={r: s for r, s in recording.signals.items() if r in roles})


def respiratory(events: Iterable[hypnea.Event]) -> list[hypnea.Event]:
    return [event for event in events if event.kind in RESPIRATORY_KINDS]


def event_minutes(events: Iterable[hypnea.Event], seconds: int) -> Mask:
    """Whether each minute holds part of an event."""
    return minutes_with_any(paint_spans(((event.onset, event.end) for event in events), seconds))


def minute_kappa(nights: Iterable[tuple[Mask, Mask]]) -> float:
    """Over all the nights' pairs of (flagged, found) minutes, each cut to the shorter one."""
    flagged, found = [], []
    for flags, minutes in nights:
        flagged.append(flags[: len(minutes)])
        found.append(minutes[: len(flags)])
    return cohen_kappa(np.concatenate(flagged).astype(int), np.concatenate(found).astype(int))


def print_table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    def cell(value: object) -> str:
        if isinstance(value, float):
            return f"{value:.3f}" if abs(value) <= 1 else f"{value:.1f}"
        return "" if value is None else str(value)

    for row in (headings, ["---"] * len(headings), *rows):
        print("| " + " | ".join(map(cell, row)) + " |")
    print(flush=True)


def load_days(data: Path) -> Iterator[tuple[str, Recording]]:
    """The oximeters that were left on from the afternoon to the morning."""
    for path in sorted((data / "days").glob("*.npz")):
        with np.load(path) as day:
            recording = Recording.from_arrays(spo2=(day["spo2"], 0.25), pulse=(day["pulse"], 0.25))
            start = datetime.min + timedelta(seconds=float(day["start_s"]))
        yield path.stem, replace(recording, time_of_day=start.time())
