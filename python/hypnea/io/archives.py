"""Zip archives and Excel workbooks, unpacked in memory."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from datetime import datetime, time, timedelta
from itertools import islice
from typing import Any

from hypnea.errors import InputError
from hypnea.io.content import Content, Member
from hypnea.io.text import MOST_COLUMNS, MOST_LINES, TITLE_LINES
from hypnea.io.times import FIRST_REAL_YEAR
from hypnea.messages import Message

ZIP_MAGIC = b"PK\x03\x04"
MOST_FILES, LARGEST_MB, LARGEST_WORKBOOK_MB = 1000, 1024, 256
COMPRESSIONS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA)
DEFLATE64 = 9  # Windows uses it for large archives.
# A formula's cell that ends with no value. One of the type "str" has an empty text as its value.
UNCALCULATED = re.compile(
    rb'<c (?![^>]*t="str")[^>]*><f(?:[^>]*/>|[^>]*>[^<]*</f>)(?:<v ?/>|<v></v>)?</c>'
)


def unpack(content: Content) -> Content | list[Member]:
    """Return a workbook as CSV, or an archive's files in order of name, or else the content."""
    if content.read(0, len(ZIP_MAGIC)) != ZIP_MAGIC:
        return content
    _check_size(content, 0, content.measure(LARGEST_MB << 20), LARGEST_MB)
    stored = io.BytesIO(content.read(0, LARGEST_MB << 20))
    with _explain_damage(content.name), zipfile.ZipFile(stored) as archive:
        entries = sorted(archive.infolist(), key=lambda entry: entry.filename)
        is_workbook = "xl/workbook.xml" in archive.namelist()
        most_mb = LARGEST_WORKBOOK_MB if is_workbook else LARGEST_MB
        _check_size(content, len(entries), sum(entry.file_size for entry in entries), most_mb)
        if any(entry.flag_bits & 1 for entry in entries):
            raise InputError(
                f"{content.name} is protected by a password: unpack it first.",
                code="format_not_supported",
            )
        if methods := {entry.compress_type for entry in entries} - set(COMPRESSIONS):
            method = "Deflate64" if DEFLATE64 in methods else f"the method {min(methods)}"
            raise InputError(
                f"{content.name} is compressed with {method}, which Python cannot read: unpack it "
                "first.",
                code="format_not_supported",
            )
        if is_workbook:
            _check_formulas(archive, content)
            return _convert_workbook(stored, content)
        members = []
        for entry in entries:
            parts = re.split(r"[/\\]", entry.filename)
            is_hidden = parts[-1].startswith(".") or "__MACOSX" in parts
            if entry.file_size and not is_hidden:
                with archive.open(entry) as file:  # No more is inflated than the entry states.
                    members.append(
                        Member(file.read(entry.file_size), f"{content.name}/{entry.filename}")
                    )
        return members


def _check_size(content: Content, files: int, size_bytes: int, most_mb: int) -> None:
    if files > MOST_FILES or size_bytes > most_mb << 20:
        raise InputError(
            f"{content.name} is over the limit of {MOST_FILES} files or {most_mb} MB unpacked: "
            "unpack it, or save it as CSV.",
            code="over_limit",
        )


@contextmanager
def _explain_damage(name: str) -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # Zip, its codecs, XML and openpyxl each have errors of their own.
        raise InputError(
            f"{name} is a damaged zip archive or workbook ({type(error).__name__}): copy it again.",
            code="file_damaged",
        ) from error


def _check_formulas(workbook: zipfile.ZipFile, content: Content) -> None:
    """A script can write formulas that nothing has calculated, and they would read as empty."""
    for name in workbook.namelist():
        sheet = workbook.read(name) if name.startswith("xl/worksheets/") else b""
        cells = sum(1 for _ in UNCALCULATED.finditer(sheet))
        remedy = "open it in a spreadsheet program and save it"
        if 2 * cells > sheet.count(b"<row ") > TITLE_LINES:
            raise InputError(
                f"{content.name} has {cells} formulas with no stored value: {remedy}.",
                code="file_damaged",
            )
        if cells:
            text = f"{cells} formulas have no stored value, and were taken as empty: {remedy}."
            content.warnings.append(Message("formulas_not_calculated", text, cells=cells))


def _convert_workbook(stored: io.BytesIO, content: Content) -> Content:
    """The sheet with most rows is the night. Exports put a summary on another."""
    try:
        import openpyxl
    except ImportError as error:
        raise InputError(
            f"{content.name} is an Excel workbook: pip install 'hypnea[xlsx]', or save it as CSV.",
            code="package_missing",
            package="openpyxl",
        ) from error
    sheets = []
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # They are about styles.
        with closing(openpyxl.load_workbook(stored, read_only=True, data_only=True)) as book:
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # Some writers state them wrongly.
                text = io.StringIO()
                rows = islice(sheet.iter_rows(), MOST_LINES + 1)
                cells = (map(_spell, row[: MOST_COLUMNS + 1]) for row in rows)
                csv.writer(text, delimiter="\t").writerows(cells)
                sheets.append(text.getvalue().rstrip())
    *others, longest = sorted(sheets, key=lambda text: text.count("\n"))
    if not longest:
        raise InputError(
            f"{content.name} is a workbook with no cells: export it again.", code="no_usable_signal"
        )
    if any(20 * other.count("\n") > max(longest.count("\n"), 1000) for other in others):
        raise InputError(
            f"{content.name} has several long sheets: save each as a file of its own, and give "
            "those of one night together.",
            code="format_not_supported",
        )
    table = Content(io.BytesIO(f"{longest}\n".encode()), content.name)
    table.warnings = content.warnings
    return table


def _spell(cell: Any) -> str:
    """Write a cell as a spreadsheet would in a CSV, but with none of its digits lost."""
    value = cell.value
    if isinstance(value, datetime) and value.year < FIRST_REAL_YEAR:
        value = value.time()
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds(), 3), 60)
        return f"{minutes // 60:02.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    if isinstance(value, datetime | time):
        return value.isoformat(timespec="milliseconds").replace("T", " ")
    if isinstance(value, int | float) and re.search(r'(?<![\\"])%', cell.number_format or ""):
        return f"{100 * value:.12g}%"
    return "" if value is None else " ".join(str(value).split())
