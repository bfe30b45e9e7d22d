"""From the files and folders on the command line to recordings, each with its age."""

import os
import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from hypnea.cli.analyze.scoring import Job
from hypnea.cli.outputs import MARK, SUMMARY, resolve
from hypnea.cohorts.table import TABLE_NAME, read_cohort_table
from hypnea.errors import InputError
from hypnea.files import fold_file_name
from hypnea.io.formats import RECORDING_SUFFIXES, holds_recording
from hypnea.report.overwrite import read_head

Say = Callable[[str], None]
SUBJECT_COLUMNS = re.compile(rb"\b(subject|nsrrid|split|age|ahi)\b", re.IGNORECASE)
RESMED_FLOW = re.compile(r"_BRP\.edf", re.IGNORECASE)


def find_jobs(
    inputs: Sequence[Path], say: Say, *, join: bool, age_years: float | None
) -> list[Job]:
    """With `join`, the files that are named make one recording, and so do each folder's."""
    found: dict[Path, Job] = {}
    named = [given for given in inputs if not given.is_dir()]
    for given in inputs:
        groups = {given: [given]}
        if given.is_dir():
            groups = defaultdict(list)
            for file in _search(given, say, join=join):
                groups[file.parent if join else file].append(file)
            if not groups:
                say(f"hypnea: warning: {given} holds no recordings.")
        elif join:
            groups = {named[0]: named}
        for name, files in groups.items():
            found.setdefault(resolve(name), Job(name, tuple(files), age_years))
    if not found:
        raise InputError(
            "Found no file that holds a recording: name the recordings themselves.",
            code="no_usable_signal",
        )
    if not join and len(found) > 1:
        part = next(filter(_is_part, found), None)
        if part:
            say(f"hypnea: warning: {part.name} holds only part of a night's signals: see --join.")
    return list(found.values())


def add_ages(jobs: list[Job], table: Path, say: Say) -> list[Job]:
    """A row's `night` is a recording's name, with or without its suffix and its folders."""
    ages = defaultdict(set)
    for row in read_cohort_table(table, warn=False):
        if row.age_years is not None:
            ages[fold_file_name(row.night).removeprefix("./")].add(row.age_years)
    aged, missing = [], []
    for job in jobs:
        stated = next((ages[name] for name in _list_names(job.name) if name in ages), set())
        if len(stated) > 1:
            raise InputError(
                f"{table} gives {job.name} several ages: keep one row for each night.",
                code="file_damaged",
            )
        if stated:
            aged.append(replace(job, age_years=min(stated)))
        else:
            aged.append(job)
            missing.append(job)
    say(f"Took {len(jobs) - len(missing)} of {len(jobs)} ages from {table}.")
    if ages:
        for job in missing:
            say(f"hypnea: warning: {job.name} has no age in {table}.")
    return aged


def add_ages_from_folders(jobs: list[Job], inputs: Sequence[Path], say: Say) -> list[Job]:
    """Use the table that `hypnea train` and `hypnea evaluate` would."""
    for folder in filter(lambda given: (given / TABLE_NAME).is_file(), inputs):
        own = [job for job in jobs if job.name.is_relative_to(folder)]
        try:
            aged = dict(zip(own, add_ages(own, folder / TABLE_NAME, say), strict=True))
        except InputError as error:
            say(f"hypnea: warning: No ages were taken. {error}")
        else:
            jobs = [aged.get(job, job) for job in jobs]
    return jobs


def _list_names(path: Path) -> Iterator[str]:
    """The most exact first."""
    parts = path.absolute().parts
    for first in range(len(parts)):
        name = fold_file_name(Path(*parts[first:]).as_posix())
        plain = name.removesuffix(".gz")
        yield from (name, plain, plain.removesuffix(Path(plain).suffix))


def _search(folder: Path, say: Say, *, join: bool) -> Iterator[Path]:
    def warn(error: OSError) -> None:
        say(f"hypnea: warning: Cannot list {error.filename} ({error.strerror}).")

    for parent, folders, names in os.walk(folder, onerror=warn):
        folders[:] = sorted(name for name in folders if not name.startswith("."))
        for name in sorted(names):
            file = Path(parent, name)
            plain = Path(name.lower().removesuffix(".gz"))
            is_ours = (name == SUMMARY and _is_table_of_subjects(file)) or plain.stem.endswith(MARK)
            if name.startswith(".") or is_ours or name == TABLE_NAME:
                continue
            if file.suffix.lower() == ".csv" and _is_table_of_subjects(file):
                say(f"hypnea: warning: Left out {file}, which is a table of subjects.")
            elif join and plain.suffix == ".csv" and not holds_recording(file):
                say(f"hypnea: warning: Left out {file}, which holds no samples.")
            elif plain.suffix in (".csv", *RECORDING_SUFFIXES) or holds_recording(file):
                yield file


def _is_table_of_subjects(file: Path) -> bool:
    heading = read_head(file).partition(b"\n")[0]
    return bool(SUBJECT_COLUMNS.search(heading)) and not holds_recording(file)


def _is_part(file: Path) -> bool:
    is_domino = file.suffix.lower() == ".txt" and b"Signal Type:" in read_head(file)
    return is_domino or bool(RESMED_FLOW.search(file.name))
