"""Ages and indices from the tables that come with CHAT, PATS and NCH."""

import csv
import io
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from hypnea.cohorts.files import NCH_NAME, NSRR_NAME, NightFiles, strip_suffixes
from hypnea.cohorts.table import LARGEST, CohortRow
from hypnea.errors import InputError
from hypnea.io.content import open_content
from hypnea.io.text import SEPARATORS, parse_number, read_text

TABLE_FILE = re.compile(
    r"(?i)(?:(?P<cohort>chat|pats|nch)(?:sdb)?-(?:[a-z]+-)*dataset.*|sleep_study)\.csv(?:\.gz)?"
)
# The best column first. Each index counts hypopneas with a 3% dip or an arousal, as the AASM does.
# The obstructive ones that end in o0h3a or aasm15 leave out mixed apneas too. NCH publishes no
# index, and CHAT no total for its nonrandomized children, so theirs are counted from the events.
# The names are those of the NSRR's data dictionaries, at github.com/nsrr/NAME-data-dictionary for
# chat, pats and nchsdb.
COLUMNS = {
    "age": ("ageyear_at_meas", "anthro_age", "age_nr", "nsrr_age"),
    "ahi": ("ahi_a0h3a", "psg_ahi_a0h3a", "nsrr_ahi_hp3r_aasm15", "nsrr_ahi_hp3r_aasm07"),
    "oahi": ("omahi3", "psg_omahi3", "ahi_o0h3a", "psg_ahi_o0h3a", "nsrr_oahi_hp3r_aasm15"),
}
SLEEP_OR_WAKE = ("nsrr_flag_spsw", "slewake", "psg_slewake")
# CHAT's `vnum` and PATS's `timepoint`. PATS records its baseline night at screening.
VISITS = {"3": "baseline", "10": "followup"}
TIMEPOINTS = {"0": "baseline", "1": "baseline", "3": "followup"}
YEAR_DAYS = 365.25
LARGEST_MB = 128
FOLDERS_UP = 3
Key = tuple[str, str, str]  # The cohort, the subject and the visit.


def find_published(folder: Path, nights: Sequence[NightFiles]) -> list[CohortRow]:
    """Return what the cohorts' own tables state about each night."""
    keys = [_identify_night(night) for night in nights]
    stated: dict[Key, dict[str, float]] = {key: {} for key in keys if key}
    tables = _find_tables(folder) if stated else []
    for path in tables:
        for key, values in _read_table(path):
            if key in stated:
                stated[key] = values | stated[key]  # The newer release, read first, stays.
    rows = []
    for night, night_key in zip(nights, keys, strict=True):
        values = stated[night_key] if night_key else {}
        row = CohortRow(
            night.name,
            age_years=_pick_best(values, "age"),
            ahi=_pick_best(values, "ahi"),
            obstructive_ahi=_pick_best(values, "oahi"),
            is_sleep_or_wake=any(name in values for name in SLEEP_OR_WAKE),
        )
        rows.append(row)
    return rows


def _pick_best(values: Mapping[str, float], quantity: str) -> float | None:
    return next((values[name] for name in COLUMNS[quantity] if name in values), None)


def _identify_night(night: NightFiles) -> Key | None:
    stem = strip_suffixes(night.recording.name).casefold()
    if match := NSRR_NAME.fullmatch(stem):
        return match[1], match[2], _name_visit(stem)
    if NCH_NAME.fullmatch(stem):
        patient, study = stem.split("_")
        return "nch", patient, study
    return None


def _name_visit(file_name: str) -> str:
    return "followup" if re.search("follow|month", file_name.lower()) else "baseline"


def _find_tables(folder: Path) -> list[Path]:
    """The newest release comes first. The folder may be the download, or a part of it."""
    paths = {*folder.rglob("*.[cC][sS][vV]*")}
    for parent in folder.parents[:FOLDERS_UP]:
        paths.update(parent.glob("[dD]atasets/*"), parent.glob("[hH]ealth_[dD]ata/*"))
    return sorted(
        (path for path in paths if TABLE_FILE.fullmatch(path.name)),
        key=lambda path: ([int(number) for number in re.findall(r"\d+", path.name)], path),
        reverse=True,
    )


def _read_table(path: Path) -> Iterator[tuple[Key, dict[str, float]]]:
    """These have thousands of columns, and free text with line breaks."""
    with open_content(path) as content:
        text = read_text(content, LARGEST_MB)
    separator = max(SEPARATORS, key=text.partition("\n")[0].count)
    lines = csv.reader(io.StringIO(text, newline=""), delimiter=separator)
    try:
        header = [cell.strip().lower() for cell in next(lines, [])]
        for cells in lines:
            row = dict(zip(header, cells, strict=False))
            if key := _identify_row(row, path):
                yield key, _pick_values(row)
    except csv.Error as error:
        raise InputError(
            f"{path} is not a sound table ({error}): download it again.", code="file_damaged"
        ) from error


def _identify_row(row: Mapping[str, str], path: Path) -> Key | None:
    def code(*columns: str) -> str:
        return next((row[name].strip().removesuffix(".0") for name in columns if name in row), "")

    if "sleep_study_id" in row:
        return "nch", code("study_pat_id"), code("sleep_study_id")
    visit: str | None = _name_visit(path.name)
    if "timepoint" in row or code("vnum"):
        visit = TIMEPOINTS.get(code("timepoint")) or VISITS.get(code("vnum"))
    subject = code("nsrrid", "public_subject_id")
    cohort = path.name[:4].lower()  # "chat" or "pats".
    return (cohort, subject, visit) if subject and visit else None


def _pick_values(row: Mapping[str, str]) -> dict[str, float]:
    """Blanks and codes for a missing value, such as -9 and 999, are left out."""
    days = parse_number(row.get("age_at_sleep_study_days", ""))
    flags = {name: row.get(name, "").strip().lower() for name in SLEEP_OR_WAKE}
    values = {name: 1.0 for name, flag in flags.items() if re.match(r"1|yes|sleep.wake", flag)}
    for quantity, names in COLUMNS.items():
        for name in names:
            is_in_days = name == "nsrr_age" and days >= 0
            number = days / YEAR_DAYS if is_in_days else parse_number(row.get(name, ""))
            if 0 <= number <= LARGEST[quantity]:
                values[name] = number
    return values
