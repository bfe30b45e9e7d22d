"""Read a scoring in any known format, told apart by content."""

import math
import numbers
from datetime import datetime, time

from hypnea.errors import InputError
from hypnea.io.archives import unpack
from hypnea.io.content import CUT_SHORT, Content, FileSource, open_content
from hypnea.io.edf.file import EdfFile
from hypnea.io.edf.header import BLOCK, is_edf
from hypnea.io.edf.writer import ANONYMOUS_START
from hypnea.io.scorings import domino, event_lists, luna, markup, tables
from hypnea.io.scorings.names import NameMap, Names
from hypnea.io.scorings.own import OWN_SCORING, take_own_marks
from hypnea.io.scorings.scoring import Scoring, collect
from hypnea.io.scorings.sheet import Extent, Mark, Sheet
from hypnea.io.text import HEAD_BYTES, decode_text, read_text

__all__ = ["OWN_SCORING", "is_scoring", "read_scoring"]

LARGEST_MB = 16
RESMED_CHECKSUM = "Crc16"  # The label of a channel in each of its files.


def read_scoring(
    path: FileSource | list[FileSource] | tuple[FileSource, ...],
    *,
    cohort: str | None = None,
    start: datetime | time | None = None,
    names: Names | None = None,
    duration_s: float | None = None,
) -> Scoring:
    """Read stages and events from a file, or from a list of one night's files, as Domino writes.

    cohort: "chat" or "mesa", which says what an `Unsure` event is.
    start: the recording's, or its time of day, to line up a scoring that has a clock of its own.
    names: meanings for the file's own names, such as {"Bezdech": "apnea", "Kaszel": "ignore"}.
    duration_s: the recording's, to refuse a scoring that lies outside it.
    """
    meanings, sheets = NameMap(names), []
    if isinstance(start, time):
        start = datetime.combine(datetime.min, start)
    if not isinstance(start, datetime | None):
        raise InputError(f"start cannot be {start!r}: give a datetime, such as recording.start.")
    if duration_s is not None and not (
        isinstance(duration_s, numbers.Real) and 0 < duration_s < math.inf
    ):
        raise InputError(f"duration_s cannot be {duration_s!r:.80}: give recording.duration.")
    recording = Extent(None if start == ANONYMOUS_START else start, duration_s)
    for source in path if isinstance(path, list | tuple) else [path]:
        with open_content(source) as content:
            if not isinstance(inner := unpack(content), Content):
                raise InputError(
                    f"{content.name} is a zip archive: give the scoring that is in it.",
                    code="format_not_supported",
                )
            sheets.append(_read_sheet(inner, recording))
            if CUT_SHORT in content.warnings:
                raise InputError(
                    f"{content.name} is cut short, so events may be missing: copy it again.",
                    code="file_damaged",
                )
    if not sheets:
        raise InputError("The list of scorings is empty: give at least one file.")
    return collect(sheets, recording, cohort, meanings)


def is_scoring(path: FileSource) -> bool:
    """Tell from its beginning whether a file is a scoring and nothing else."""
    with open_content(path) as content:
        if is_edf(head := content.read(0, HEAD_BYTES)):
            return EdfFile(content).holds_only_annotations
    text = decode_text(head)
    if text.lstrip().startswith("<"):
        return any(root in text.lower() for root in markup.ROOTS)
    if header := domino.read_domino_header(text):
        return domino.is_domino_scoring(header)
    text = event_lists.tabulate(text.rpartition("\n")[0] or text, content.name)
    return bool(tables.find_table(text) or tables.find_epochs(text) or luna.split_luna(text))


def _read_sheet(content: Content, recording: Extent) -> Sheet:
    name = content.name
    if is_edf(content.read(0, BLOCK)):
        return _read_annotations(EdfFile(content))
    text = read_text(content, LARGEST_MB)
    if text.lstrip().startswith("<"):
        return markup.read_xml(text, name)
    if header := domino.read_domino_header(text):
        return domino.read_domino(text, header, name)
    text = event_lists.tabulate(text, name)
    if layout := tables.find_table(text):
        return tables.read_table(text, layout, name, recording)
    if layout := tables.find_epochs(text):
        return tables.read_epochs(text, layout, name, recording)
    if rows := luna.split_luna(text):
        return luna.read_luna(rows, name, recording)
    raise InputError(
        f"{name} is not XML, EDF+, an export of Domino or Luna, or a table of onset, duration and "
        "description, or of epoch and stage: export the scoring in one of those formats.",
        code="format_not_supported",
    )


def _read_annotations(file: EdfFile) -> Sheet:
    marks = [Mark(*annotation) for annotation in file.annotations()]
    has_checksum = any(channel.label == RESMED_CHECKSUM for channel in file.channels)
    if file.holds_only_annotations and has_checksum:
        # ResMed's machines stamp an event when it has ended.
        marks = [mark._replace(onset=mark.onset - mark.duration) for mark in marks]
    is_dated = file.start is not None and file.start.date() != ANONYMOUS_START.date()
    origin = file.start if is_dated else None
    return take_own_marks(Sheet(file.name, marks, origin=origin, is_edf=True))
