"""A cohort's optional table: for each night its subject, split, age and reference AHI."""

import csv
import logging
from collections.abc import Iterable
from dataclasses import astuple, dataclass
from pathlib import Path

from hypnea.errors import InputError
from hypnea.files import StrPath, atomic_path
from hypnea.io.content import open_content
from hypnea.io.text import (
    find_column,
    find_layout,
    fold,
    is_blank,
    join_quoted_lines,
    parse_number,
    quote,
    read_text,
)

TABLE_NAME = "cohort.csv"
HEADINGS = {
    "night": ("night", "name", "file", "filename", "recording", "edf"),
    "subject": (
        "subject",
        "subjectid",
        "patient",
        "patientid",
        "participant",
        "nsrrid",
        "child",
        "childid",
    ),
    "split": ("split", "set"),
    "age": ("age", "ageyears"),
    "ahi": ("ahi", "referenceahi", "totalahi"),
    "source": ("source",),
    "oahi": ("oahi", "obstructiveahi", "omahi", "moahi"),
}
SPLITS = {"train": "train", "training": "train", "test": "test", "testing": "test"} | dict.fromkeys(
    ("val", "valid", "validation", "dev"), "val"
)
OTHER_AGE_UNITS = ("months", "mo", "days", "weeks")
LARGEST = {"age": 120, "ahi": 300, "oahi": 300}
log = logging.getLogger(__name__)


@dataclass(frozen=True)
class CohortRow:
    """What is not stated is None. A `source` that starts with "simulated" marks a made-up night."""

    night: str
    subject: str | None = None
    split: str | None = None
    age_years: float | None = None
    ahi: float | None = None
    source: str | None = None
    obstructive_ahi: float | None = None
    is_sleep_or_wake: bool | None = None  # Only the published cohorts' tables state this.


def write_cohort_table(folder: StrPath, rows: Iterable[CohortRow]) -> None:
    """Write `cohort.csv` in the folder."""
    with (
        atomic_path(Path(folder) / TABLE_NAME) as temporary,
        temporary.open("w", newline="", encoding="utf-8") as file,
    ):
        writer = csv.writer(file)
        writer.writerow(HEADINGS)
        writer.writerows([_protect(cell) for cell in astuple(row)[: len(HEADINGS)]] for row in rows)


def find_table(folder: Path) -> Path | None:
    return next((path for path in folder.glob("*") if path.name.lower() == TABLE_NAME), None)


def choose_index(folder: Path) -> str:
    """The total AHI, unless the folder's table states only obstructive ones."""
    path = find_table(folder)
    rows = read_cohort_table(path, warn=False) if path else []
    has_total = any(row.ahi is not None for row in rows)
    has_obstructive = any(row.obstructive_ahi is not None for row in rows)
    return "obstructive" if has_obstructive and not has_total else "total"


def read_cohort_table(path: Path, *, warn: bool = True) -> list[CohortRow]:
    with open_content(path) as content:
        text = read_text(content, most_mb=16)
    layout = find_layout(text, _is_header)
    if layout is None:
        raise InputError(
            f"{path} has no header: start it with night and any of subject, split, age and ahi.",
            code="file_damaged",
        )
    if not layout.wrapped:
        text = join_quoted_lines(text, layout.separator)
    columns = {key: find_column(layout.header, names) for key, names in HEADINGS.items()}
    if (age := columns["age"]) is not None and fold(layout.header[age]).endswith(OTHER_AGE_UNITS):
        raise InputError(
            f"{path} has the column {quote(layout.header[age])}: give ages in years.",
            code="file_damaged",
        )
    unused = [quote(h) for at, h in enumerate(layout.header) if h and at not in columns.values()]
    if unused and warn:
        log.warning(
            "These columns of %s are not used: %s. The headings that hypnea reads are %s.",
            path,
            ", ".join(unused),
            ", ".join(HEADINGS),
        )
    rows = []
    for line, cells in layout.rows(text):
        where = f"line {line} of {path}"
        if any(cells[len(layout.header) :]):
            raise InputError(
                f"There are more cells at {where} than in its header: use decimal points, "
                "and put quotes around any cell with a comma.",
                code="file_damaged",
            )
        stated = {
            key: cells[column].removeprefix("'")
            for key, column in columns.items()
            if column is not None and not is_blank(cells[column])
        }
        if "night" in stated and cells != layout.header:
            rows.append(_to_row(stated, where))
    return rows


def _is_header(cells: list[str]) -> bool:
    known = [key for key, names in HEADINGS.items() if find_column(cells, names) is not None]
    return "night" in known and len(known) > 1


def _to_row(stated: dict[str, str], where: str) -> CohortRow:
    split = SPLITS.get(fold(stated.get("split", "")))
    if "split" in stated and split is None:
        raise InputError(
            f"The split at {where} is {quote(stated['split'])}: use train, val or test.",
            code="file_damaged",
        )
    numbers = {key: parse_number(stated[key]) for key in LARGEST if key in stated}
    for key, number in numbers.items():
        if not 0 <= number <= LARGEST[key]:
            raise InputError(
                f"The {key} at {where} is {quote(stated[key])}: give a number from 0 to "
                f"{LARGEST[key]}, or leave it empty.",
                code="file_damaged",
            )
    age_years, ahi, oahi = map(numbers.get, LARGEST)
    return CohortRow(
        stated["night"], stated.get("subject"), split, age_years, ahi, stated.get("source"), oahi
    )


def _protect(cell: object) -> object:
    """Keep a spreadsheet from running a name as a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(tuple("=+-@'")) else cell
