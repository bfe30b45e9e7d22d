"""`hypnea analyze` for more than one recording, or into a folder."""

import argparse
import hashlib
import json
import os
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from hypnea.analyzer import Analyzer
from hypnea.batch import Outcome, capture
from hypnea.cli.analyze.scoring import Job, Plan
from hypnea.cli.analyze.side_by_side import Column, fill_column, lay_side_by_side
from hypnea.cli.outputs import (
    SUMMARY,
    Destination,
    assign_destinations,
    describe_file,
    refuse_to_replace_inputs,
)
from hypnea.cli.progress import ProgressBar
from hypnea.cli.workers import run_in_workers
from hypnea.errors import HypneaError, describe_error
from hypnea.report.answer import state_in_one_line
from hypnea.report.tables import SUMMARY_COLUMNS, Row, summary_row, write_table
from hypnea.runtime import open_bundles
from hypnea.runtime.bundle import MANIFEST

Task = tuple[Job, Destination | None]


@dataclass(frozen=True)
class Scored:
    """What is kept of a night: its row of the summary and what is shown of it, not its arrays."""

    title: str
    row: Row
    line: str
    column: Column


@dataclass
class Scorer:
    """Scores and saves recordings in a worker, which loads the models at its first."""

    settings: dict[str, Any]
    plan: Plan
    as_json: bool

    @cached_property
    def analyzer(self) -> Analyzer:
        return Analyzer(**self.settings)

    def __call__(self, task: Task) -> list[Scored]:
        job, destination = task
        analyzer = self.analyzer

        def score() -> list[Outcome]:
            outcomes = list(self.plan.run(analyzer, job))
            if destination is not None:
                destination.save(outcomes)
            return outcomes

        return self.describe(task, capture(score))

    def describe(self, task: Task, outcomes: Sequence[Outcome] | HypneaError) -> list[Scored]:
        if isinstance(outcomes, HypneaError):
            return [self._describe_night(task, None, outcomes)]
        return [
            self._describe_night(task, night if self.plan.each_night else None, outcome)
            for night, outcome in enumerate(outcomes, 1)
        ]

    def _describe_night(self, task: Task, night: int | None, outcome: Outcome) -> Scored:
        job, destination = task
        head: dict[str, Any] = {"file": str(job.name)}
        title = str(job.name)
        if night:
            head["night"] = night
            title += f", night {night}"
        if isinstance(outcome, HypneaError):
            row = head | {"status": "failed", "reason": str(outcome)}
            document = describe_error(outcome)
            words = "failed"
        else:
            saved = destination.path(".json", night or 1).name if destination else None
            row = head | {**summary_row(outcome), "result": saved}
            document = outcome.to_dict()
            alerts = "".join(f"ALERT: {alert.message} " for alert in outcome.alerts)
            words = alerts + state_in_one_line(outcome)
        line = json.dumps(head | document) if self.as_json else f"{title}: {words}"
        return Scored(title, row, line, fill_column(outcome))


def score_cohort(
    args: argparse.Namespace,
    settings: dict[str, Any],
    plan: Plan,
    jobs: list[Job],
    sources: list[Path],
) -> int:
    folder = None if args.output is None else Path(args.output)
    if args.jobs > 1 and settings["threads"] is None:
        settings = {**settings, "threads": max(1, (os.cpu_count() or 1) // args.jobs)}
    with ProgressBar("Scoring") as bar:
        destinations: Sequence[Destination | None] = [None] * len(jobs)
        if folder is not None:
            destinations = _prepare_folder(folder, args.format, settings, plan, jobs, sources)
        tasks = list(zip(jobs, destinations, strict=True))
        nights = []
        for night in _score_in_order(Scorer(settings, plan, args.json), tasks, args.jobs, bar):
            nights.append(night)
            if remark := night.row["reason"] or night.row["warnings"]:
                kind = "error" if night.row["status"] == "failed" else "warning"
                bar.say(f"hypnea: {kind}: {night.title}: {remark}")
            bar.erase()
            print(night.line, flush=True)
        if plan.each_night and not args.json:
            named = [(Path(night.title).name, night.column) for night in nights]
            print(f"\n{lay_side_by_side(named)}", flush=True)
        scored = sum(night.row["status"] == "scored" for night in nights)
        bar.say(f"Scored {scored} of {len(nights)}.")
        if folder is not None:
            columns = list(SUMMARY_COLUMNS)
            if plan.each_night:
                columns.insert(1, "night")
            write_table(folder / SUMMARY, columns, (night.row for night in nights))
            bar.say(f"Wrote {folder / SUMMARY}")
    return 0 if scored == len(nights) else 1


def _prepare_folder(
    folder: Path,
    formats: list[str],
    settings: dict[str, Any],
    plan: Plan,
    jobs: list[Job],
    sources: list[Path],
) -> list[Destination]:
    scoring = describe_file(plan.sleep) if isinstance(plan.sleep, Path) else None
    run = _describe_run(settings, {**vars(plan), "scoring_file": scoring})
    recordings = [
        (job.name, json.dumps([run, job.age_years, *map(describe_file, job.files)])) for job in jobs
    ]
    suffixes = [f".{name}" for name in formats]
    destinations = assign_destinations(folder, recordings, suffixes, each_night=plan.each_night)
    outputs = [
        destination.path(suffix) for destination in destinations for suffix in destination.suffixes
    ]
    refuse_to_replace_inputs([folder / SUMMARY, *outputs], sources)
    return destinations


def _score_in_order(
    scorer: Scorer, tasks: list[Task], jobs: int, bar: ProgressBar
) -> Iterator[Scored]:
    ready = {}
    for index, (job, destination) in enumerate(tasks):
        results = destination.load() if destination else None
        if results is not None:
            ready[index] = scorer.describe((job, destination), results)
    if ready:
        bar.say(f"Resuming: {len(ready)} of {len(tasks)} are done already.")
    left = [index for index in range(len(tasks)) if index not in ready]
    done = 0
    with closing(run_in_workers(scorer, [tasks[index] for index in left], jobs)) as finished:
        for index in range(len(tasks)):
            while index not in ready:
                bar(done / len(left), f"{done} of {len(left)}")
                position, nights = next(finished)
                if isinstance(nights, HypneaError):
                    nights = scorer.describe(tasks[left[position]], nights)
                ready[left[position]] = nights
                done += 1
            yield from ready.pop(index)


def _describe_run(settings: dict[str, Any], options: dict[str, Any]) -> str:
    """Return what, besides the recording and the version, decides a result."""
    # A manifest holds the hash of each of its bundle's files, so this covers weights and fits.
    bundles = {
        name: hashlib.sha256((bundle.folder / MANIFEST).read_bytes()).hexdigest()
        for name, bundle in open_bundles(settings["models"] or None).items()
    }
    return json.dumps(
        [settings["backend"], settings["precision"], bundles, options], sort_keys=True, default=repr
    )
