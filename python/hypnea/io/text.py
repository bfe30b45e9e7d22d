"""Text as devices, spreadsheets and people save it: encodings, tables, numbers and names."""

import codecs
import csv
import io
import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import islice, product

from hypnea.errors import InputError
from hypnea.io.content import Content

MOST_LINES = 2_000_000
MOST_COLUMNS = 64
HEAD_BYTES = 1 << 15
TITLE_LINES = 100
SEPARATORS = ",;\t|"
BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
STRAY_BYTES = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)
}
INVISIBLE = re.compile("[\0\x1a\ufeff\u200b\u200e\u200f]")
GROUPED = re.compile(r"[+-]?\d{1,3}(?:([ ,.'\u2019])\d{3})(?:\1\d{3})*(?:(?!\1)[.,]\d+)?")
BLANKS = frozenset({"", "na", "nan", "null", "none", "nd", "unknown", "missing"})


@dataclass(frozen=True)
class Layout:
    """Where a table's header is, and how its lines split. A `wrapped` line is one quoted cell."""

    header: list[str]
    line: int
    separator: str
    wrapped: bool

    def rows(self, text: str) -> Iterator[tuple[int, list[str]]]:
        """Yield the line number and cells of each filled row, at least as wide as the header."""
        lines = islice(io.StringIO(text, newline=None), self.line, None)
        for number, line in enumerate(lines, self.line + 1):
            cells = split_line(line, self.separator, wrapped=self.wrapped)
            if any(cells):
                yield number, cells + [""] * (len(self.header) - len(cells))


def join_quoted_lines(text: str, separator: str) -> str:
    """Put a cell with line breaks in its quotes on one line. Empty lines keep the numbering."""
    edge = re.escape(separator)
    quoted = re.compile(rf'(?m)(?:^|(?<={edge})) *"(?:[^"]|"")*"(?= *(?:{edge}|$))')
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    # A NUL cannot be in decoded text, so it can stand for a break until the row has ended.
    marked = quoted.sub(lambda cell: cell[0].replace("\n", "\0"), text)
    return "\n".join(
        line.replace("\0", " ") + "\n" * line.count("\0") for line in marked.split("\n")
    )


def find_layout(text: str, is_header: Callable[[list[str]], bool]) -> Layout | None:
    """Find the header below any title, and with it the separator."""
    lines = list(islice(io.StringIO(text[:HEAD_BYTES], newline=None), TITLE_LINES))
    # Spaces come last, or the words of a title could pass for headings.
    for separators in (SEPARATORS, " "):
        for (number, line), separator in product(enumerate(lines, 1), separators):
            for wrapped in (False, True) if line.startswith('"') else (False,):
                if is_header(cells := split_line(line, separator, wrapped=wrapped)):
                    return Layout(cells, number, separator, wrapped)
    return None


def split_line(line: str, separator: str, *, wrapped: bool) -> list[str]:
    """Each line stands alone, so that a stray quote in free text cannot swallow the rest."""
    if wrapped:
        line = line.strip(SEPARATORS + "\n").removeprefix('"').removesuffix('"').replace('""', '"')
    if separator == " ":
        line = " ".join(line.split())
    cells = line.split(separator)
    if '"' in line and len(line) < HEAD_BYTES:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def read_text(content: Content, most_mb: int, most_lines: int = MOST_LINES) -> str:
    if content.measure(most_mb << 20) <= most_mb << 20:
        text = decode_text(content.read(0, most_mb << 20))
        if max(text.count("\n"), text.count("\r")) <= most_lines:
            return text
    raise InputError(
        f"{content.name} is over the limit of {most_mb} MB or {most_lines:,} lines for its kind of "
        "file: split it into nights.",
        code="over_limit",
    )


def decode_text(raw: bytes) -> str:
    """Decode UTF-8, UTF-16 or UTF-32, or else Windows' Western code page."""
    encoding = next((name for mark, name in BYTE_ORDER_MARKS if raw.startswith(mark)), None)
    even, odd = raw[:200:2].count(0), raw[1:200:2].count(0)
    if encoding is None and abs(even - odd) > len(raw[:200]) / 4:
        encoding = "utf-16-be" if even > odd else "utf-16-le"
    return INVISIBLE.sub("", raw.decode(encoding, "replace") if encoding else decode_bytes(raw))


def decode_bytes(raw: bytes) -> str:
    """Decode UTF-8, taking any byte that does not fit it as Windows' Western code page."""
    try:
        return raw.decode("utf-8")
    except UnicodeDecodeError:
        return raw.decode("utf-8", "surrogateescape").translate(STRAY_BYTES)


def fold(text: str) -> str:
    """Return the letters and digits of a name, without case or accents."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKD", text).casefold()))


def fold_name(text: str) -> str:
    """Fold a heading or a label, less any unit in brackets after it."""
    return fold(re.sub(r"(?<=.)[(\[][^()\[\]]*[)\]]\s*$", "", unicodedata.normalize("NFKC", text)))


def find_column(header: list[str], names: Iterable[str]) -> int | None:
    """Return the place of the first of `names` that the header has."""
    folded = [fold_name(cell) for cell in header]
    return next((folded.index(name) for name in names if name in folded), None)


def parse_number(text: str) -> float:
    """Return NaN unless the text is a finite number. A lone comma is a decimal comma."""
    try:
        number = float(text)
    except ValueError:
        plain = unicodedata.normalize("NFKC", text).replace("\u2212", "-").strip(" '%\0")
        grouped = GROUPED.fullmatch(plain)
        if grouped and not re.fullmatch(r"[+-]?\d+[.,]\d+", plain):
            plain = plain.replace(grouped[1], "")
        try:
            number = float(plain.replace(",", "."))
        except ValueError:
            return math.nan
    return number if math.isfinite(number) else math.nan


def is_blank(cell: str) -> bool:
    """Tell the usual ways to write "no value", such as `--` and `N/A`."""
    return fold(cell) in BLANKS


def quote(text: str) -> str:
    """Show a file's text in a message: short, and on one line."""
    return repr(text if len(text) <= 40 else text[:37] + "...")
