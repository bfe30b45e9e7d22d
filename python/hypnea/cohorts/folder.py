"""A folder of scored nights, laid out as CHAT, PATS, MESA or NCH are, or simply side by side."""

import hashlib
import logging
import os
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path

from hypnea.cohorts.files import NightFiles, find_night_files, strip_suffixes
from hypnea.cohorts.published import find_published
from hypnea.cohorts.references import any_holds_both, apply_scorings, is_all_light, settle_eventless
from hypnea.cohorts.scored import INDEX_KINDS, ScoredNight
from hypnea.cohorts.table import (
    TABLE_NAME,
    CohortRow,
    find_table,
    read_cohort_table,
    write_cohort_table,
)
from hypnea.errors import InputError
from hypnea.files import StrPath, fold_file_name
from hypnea.io import read, read_scoring
from hypnea.io.content import open_content
from hypnea.io.edf.header import BLOCK, is_edf, read_header
from hypnea.io.scorings.names import NameMap, Names
from hypnea.io.text import quote

__all__ = ["CohortEntry", "CohortRow", "find_cohort", "write_cohort_table"]

COHORTS = ("chat", "pats", "mesa", "shhs", "nch")
CHAT_HYPOPNEAS = (
    "CHAT scored a hypopnea only where airflow fell by 50%, and hypnea does from 30%, so it counts "
    "more. To match CHAT, give --rule hypopnea_fall=0.5, or ScoringRules(hypopnea_fall=0.5)."
)
HELD_OUT_SHARE = 0.2
MOST_PEERS = 12
SAMPLED_BLOCKS, SAMPLED_BYTES = 32, 1 << 14
log = logging.getLogger(__name__)


@dataclass(frozen=True)
class CohortEntry:
    """A night that has been found but not yet read.

    `parts` are the recording's other files. `peers` are other nights' scorings in the same format,
    which show whether a scoring with no events is of a healthy night or holds only stages.
    """

    name: str
    source: str
    subject: str
    split: str
    age_years: float | None
    ahi: float | None
    recording: Path
    scorings: tuple[Path, ...]
    cohort: str | None
    index: str = "total"
    names: Names | None = field(default=None, hash=False)
    parts: tuple[Path, ...] = ()
    peers: tuple[Path, ...] = ()
    is_sleep_or_wake: bool = False

    @cached_property
    def fingerprint(self) -> str:
        """Identifies the signals, whatever the file's name, header and scoring."""
        return _digest(b"".join(map(_sample_content, (self.recording, *self.parts))))

    @cached_property
    def revision(self) -> str:
        """Changes when the night's files, age or reference AHI do: the key for a cache."""
        stamps = [_stamp(path) for path in (self.recording, *self.parts, *self.scorings)]
        facts = self.name, self.fingerprint, stamps, self.age_years, self.ahi, self.cohort
        options: list[object] = [self.index, self.names or None]
        if self.is_sleep_or_wake:
            options.append(True)
        return _digest(repr((*facts, *options)).encode())

    def load(self) -> ScoredNight:
        """Read the night, with its scoring cut to the recording's length, or raise InputError."""
        recording = read([self.recording, *self.parts] if self.parts else self.recording)
        start = recording.start or recording.start_time
        read_one = partial(read_scoring, cohort=self.cohort, start=start, names=self.names)
        unscored = ScoredNight(recording, self.age_years, ahi=self.ahi, index=self.index)
        scorings = [read_one(path, duration_s=recording.duration) for path in self.scorings]
        night = apply_scorings(unscored, scorings)
        is_lacking = night.stages is None or night.events is None or not night.reviewed
        if is_lacking and _is_edf(self.recording):
            night = apply_scorings(unscored, [*scorings, read_one(self.recording)])
        if night.stages is None and night.events is None and night.ahi is None:
            column = "ahi" if self.index == "total" else "oahi"
            raise InputError(
                f"{self.recording} has no scored stages or events: put its scoring in the cohort "
                f"under the same name, or its {self.index} AHI in {TABLE_NAME}, under `{column}`. "
                "`--index` chooses between the total and the obstructive AHI.",
                code="cohort_unfit",
            )
        about_cohort = [CHAT_HYPOPNEAS] if self.cohort == "chat" else []
        night = replace(
            night,
            is_sleep_or_wake=self.is_sleep_or_wake or is_all_light(night),
            warnings=(*night.warnings, *about_cohort),
        )
        # The published cohorts score breathing on every night that they stage.
        return settle_eventless(
            night, lambda: self.cohort in COHORTS or any_holds_both(self.peers, read_one)
        )


def find_cohort(
    folder: StrPath,
    *,
    cohort: str | None = None,
    index: str = "total",
    names: Names | None = None,
) -> list[CohortEntry]:
    """List the nights under a folder, by name. Only headers are read.

    `cohort` says whose conventions the scoring follows, where the files' names do not. `index` is
    "total" or "obstructive". `names` gives meanings to the scorings' own names.
    """
    if index not in INDEX_KINDS:
        raise InputError(f"The index is {index!r}: choose {' or '.join(INDEX_KINDS)}.")
    NameMap(names)  # A mistake is told once, and not for each night.
    folder = Path(folder).absolute()
    nights = _find_some_nights(folder)
    both_tables = zip(find_published(folder, nights), _match_rows(folder, nights), strict=True)
    rows = [_overrule(published, own) for published, own in both_tables]
    peers = _sample_scorings(nights)
    subjects = [(row.subject or night.subject) for night, row in zip(nights, rows, strict=True)]
    splits = _assign_splits([subject.casefold() for subject in subjects], rows)
    entries = []
    for night, row, subject, split in zip(nights, rows, subjects, splits, strict=True):
        named = cohort.casefold() if cohort else night.cohort
        entries.append(
            CohortEntry(
                name=night.name,
                source=row.source or _name_source(night, named),
                subject=subject,
                split=split,
                age_years=row.age_years,
                ahi=row.ahi if index == "total" else row.obstructive_ahi,
                recording=night.recording,
                scorings=night.scorings,
                cohort=named,
                index=index,
                names=names,
                parts=night.parts,
                peers=peers[_to_kind(night)],
                is_sleep_or_wake=bool(row.is_sleep_or_wake),
            )
        )
    return entries


def _find_some_nights(folder: Path) -> list[NightFiles]:
    if not folder.is_dir():
        raise InputError(
            f"{folder} is not a folder: give the one that holds the cohort.", code="file_unreadable"
        )
    nights = find_night_files(folder)
    if not nights:
        raise InputError(
            f"{folder} holds no EDF or other recordings: check the path.", code="cohort_unfit"
        )
    return nights


def _overrule(published: CohortRow, own: CohortRow) -> CohortRow:
    stated = {column: cell for column, cell in asdict(own).items() if cell is not None}
    return replace(published, **stated)


def _name_source(night: NightFiles, cohort: str | None) -> str:
    if night.recording.name.startswith("simulated"):
        return "simulated"
    return cohort or "cohort"


def _to_kind(night: NightFiles) -> str:
    """Nights are scored alike if their scorings have the same suffixes."""
    return " ".join(path.suffix.lower() for path in night.scorings)


def _sample_scorings(nights: Iterable[NightFiles]) -> dict[str, tuple[Path, ...]]:
    kinds: dict[str, list[Path]] = {}
    for night in nights:
        # Where the scoring is inside the recordings, they are the ones to compare.
        best = night.scorings[0] if night.scorings else night.recording
        kinds.setdefault(_to_kind(night), []).append(best)
    return {kind: tuple(paths[:: len(paths) // MOST_PEERS + 1]) for kind, paths in kinds.items()}


def _match_rows(folder: Path, nights: list[NightFiles]) -> list[CohortRow]:
    """Return each night's row of the table, which is empty if it has none."""
    path = find_table(folder)
    if path is None:
        return [CohortRow(night.name) for night in nights]
    names = {_to_key(night.name): night.name for night in nights}
    names |= {night.name: night.name for night in nights}
    rows: dict[str, CohortRow] = {}
    strays = []
    for row in read_cohort_table(path):
        key = _to_key(row.night)
        name = names.get(row.night) or names.get(key) or names.get(key.rpartition("/")[2])
        if name is None:
            strays.append(row.night)
        elif rows.setdefault(name, row) != row:
            raise InputError(
                f"{path} has two different rows for {quote(row.night)}: keep one.",
                code="file_damaged",
            )
    if strays and not rows:
        raise InputError(
            f"No night in {path}, such as {quote(strays[0])}, is in the folder: "
            f"name the nights as their files are, such as {quote(nights[0].name)}.",
            code="cohort_unfit",
        )
    if strays:
        log.warning("%d nights in %s have no recording, such as %r.", len(strays), path, strays[0])
    if unlisted := [night.name for night in nights if night.name not in rows]:
        log.warning("%d nights are not in %s, such as %r.", len(unlisted), path, unlisted[0])
    return [rows.get(night.name, CohortRow(night.name)) for night in nights]


def _to_key(night: str) -> str:
    key = strip_suffixes(fold_file_name(night))
    return key.lstrip("0") if key.isdigit() else key  # Spreadsheets drop leading zeros.


def _assign_splits(subjects: list[str], rows: list[CohortRow]) -> list[str]:
    splits: dict[str, str] = {}
    for subject, row in zip(subjects, rows, strict=True):
        if row.split and splits.setdefault(subject, row.split) != row.split:
            raise InputError(
                f"The subject {quote(subject)} is in both {splits[subject]} and {row.split}, which "
                f"would flatter the results: give all of their nights one split in {TABLE_NAME}.",
                code="cohort_unfit",
            )
    # Ordering by hash shuffles the subjects in the same way on every machine.
    free = sorted(
        set(subjects) - splits.keys(),
        key=lambda one: _digest(one.encode("utf-8", "surrogateescape")),
    )
    tests = round(HELD_OUT_SHARE * len(free))
    vals = max(tests, 1) if len(free) > 1 else 0
    for place, subject in enumerate(free):
        if place < tests:
            splits[subject] = "test"
        elif place < tests + vals:
            splits[subject] = "val"
        else:
            splits[subject] = "train"
    return [splits[subject] for subject in subjects]


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:20]


def _is_edf(path: Path) -> bool:
    with open_content(path) as content:
        return is_edf(content.read(0, BLOCK))


def _stamp(path: Path) -> tuple[int, int] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_size, status.st_mtime_ns


def _sample_content(path: Path) -> bytes:
    """Return blocks from all over the file, past the header that may name the patient."""
    try:
        with open_content(path) as content:
            first = read_header(content).size_bytes if is_edf(content.read(0, BLOCK)) else 0
            step = max(SAMPLED_BYTES, (content.stated_size - first) // SAMPLED_BLOCKS)
            starts = range(first, content.stated_size, step)
            return b"".join(content.read(start, SAMPLED_BYTES) for start in starts)
    except InputError:  # `load` will say what is wrong.
        return os.fsencode(path)
