"""Find a table's rows, header and clock: by its headings if they are known, else by its cells."""

import io
import math
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from itertools import islice

import numpy as np

from hypnea.io.channels.extra_labels import may_name_intervals
from hypnea.io.channels.labels import DOUBTFUL, interpret
from hypnea.io.text import (
    MOST_COLUMNS,
    TITLE_LINES,
    Layout,
    find_column,
    find_layout,
    fold_name,
    is_blank,
    parse_number,
    split_line,
)
from hypnea.io.times import CLOCK, HALF_DAY, find_clock
from hypnea.units import find_unit, name_unit, split_unit

TIME_WORDS = """time timestamp datetime dateandtime clock clocktime localtime absoluteposition
    uhrzeit zeit zeitstempel heure horodatage hora ora orario tijd tijdstip temps tiempo tempo times
    timesec timeseconds timems timestampms timemin seconds second secs sec sekunden secondes
    segundos secondi seconden elapsed elapseds elapsedtime elapsedseconds relativeposition t ts"""
TIME_HEADINGS = TIME_WORDS.split()
DATE_HEADINGS = ("date", "datum", "fecha", "data", "day")
CLOCK_PARTS = ("year", "month", "day", "hour", "minute", "second")
COUNTER_HEADINGS = re.compile(r"|n[or]?|i|id|idx|index|samples?(no|number)?|row|count(er)?|epoch")
BEAT_TIMES = re.compile(
    r"(ecg)?(heart)?(beat|r?peak|rwave|qrs|r)s?(times?|samples?|index|indices|loc(ation)?s?)?(s|sec|ms)?"
)
DATE = re.compile(r"\d{1,4}([-./ ])\w{1,9}\1\d{1,4}")
# A whole row in one pair of quotes. A lone number such as "1,020" is not one.
WRAPPED_ROW = re.compile(r'"(?!\d,\d{3}")([^"]|"")*"[,;]*\s*')
LEAST_ROWS = 8
ROWS_WITH_UNITS = 50  # The first cells may be empty.

Rows = Iterator[tuple[int, list[str]]]


@dataclass(frozen=True)
class Table:
    """`rows` yields line numbers and cells. `date_order` settles a date that could be two.

    `unit_row` is a line of units under the header, and `start` a start that is stated above it.
    """

    format: str
    header: list[str]
    rows: Callable[[], Rows]
    clock_columns: list[int]
    date_order: str | None = None
    unit_row: tuple[str, ...] = ()
    start: datetime | None = None

    @cached_property
    def units(self) -> list[str]:
        """The unit that is stated for each column, above its cells or in them, or ""."""
        units = [find_unit(heading) for heading in self.header]
        for column, cell in enumerate(self.unit_row[: len(units)]):
            units[column] = name_unit(cell) or units[column]
        for cells in self.first_rows(ROWS_WITH_UNITS):
            for column, unit in enumerate(units):
                if not unit:
                    _, units[column] = split_unit(cells[column])
        return units

    def first_rows(self, count: int | None) -> list[list[str]]:
        return [cells for _, cells in islice(self.rows(), count)]


def is_oximeter_header(cells: list[str]) -> bool:
    return _is_timed(cells) and has_readings(cells)


def has_readings(cells: list[str]) -> bool:
    """Scorings have columns for position and snoring too."""
    meanings = (interpret(cell, "", "", is_shared=False) for cell in cells[:MOST_COLUMNS])
    return any(m and m.rank != DOUBTFUL and m.role not in ("position", "snore") for m in meanings)


def find_table_layout(head: str) -> Layout | None:
    """The last resort is a header near enough for the error to say what it lacks."""
    headed = find_layout(head, is_oximeter_header)
    if headed and headed.separator != " ":
        return headed
    if layout := _find_by_cells(head):
        is_headless = not any(layout.header) and layout.separator == " "
        return headed if is_headless and headed and headed.line == layout.line else layout
    near = headed or find_layout(head, _is_near_miss)
    return near if near and (near is headed or near.separator != " ") else None


def find_clock_columns(header: list[str], rows: list[list[str]]) -> list[int]:
    """Return the columns that, joined, give a row's time. `rows` are some of the first."""
    parts = [find_column(header, (part, f"{part}s")) for part in CLOCK_PARTS]
    if None not in parts[3:]:
        return [part for part in (parts[3:] if None in parts else parts) if part is not None]
    columns = [[row[at].lower() for row in rows] for at in range(len(header))]

    def mostly(test: Callable[[str], object]) -> list[int]:
        return [
            at for at, own in enumerate(columns) if 2 * sum(map(bool, map(test, own))) > len(own)
        ]

    day, time = find_column(header, DATE_HEADINGS), find_column(header, TIME_HEADINGS)
    if time is not None and find_unit(header[time]) == "samples":
        return []
    clocks = mostly(find_clock)
    is_stopwatch = time is None or time not in clocks or not columns[time][0].strip("0:.,")
    if is_stopwatch and (moving := [at for at in clocks if len(set(columns[at])) > 1]):
        # Of a stopwatch and a clock that ticks as often, the clock also tells the time of day.
        time = max(
            moving if time is None else [*moving, time],
            key=lambda at: (
                len(set(columns[at])),
                at in clocks and columns[at][0].strip("0:.,") > "",
            ),
        )
    if time in clocks:
        dates = [at for at in mostly(DATE.match) if at != time]
        if day is None and dates and not DATE.search(columns[time][0]):
            day = dates[0]
        halves = [at for at in mostly(re.compile(HALF_DAY).fullmatch) if at == time + 1]
        return [at for at in dict.fromkeys((day, time, *halves)) if at is not None]
    if time is None and day is None:
        time = next((at for at, own in enumerate(columns) if _is_rising(header, at, own)), None)
    return [at for at in (day, time) if at is not None]


def _is_rising(header: list[str], at: int, cells: list[str]) -> bool:
    is_counter = any(header) and COUNTER_HEADINGS.fullmatch(fold_name(header[at]))
    if is_counter or len(cells) < LEAST_ROWS or has_readings([header[at]]):
        return False
    numbers = np.clip([parse_number(cell) for cell in cells], -1e18, 1e18)
    return bool(np.mean(np.diff(numbers) > 0) > 0.95)


def _find_by_cells(head: str) -> Layout | None:
    """Find the first run of rows of numbers and times, and take the line above for the header."""
    numbered = enumerate(islice(io.StringIO(head, newline=None), 3 * TITLE_LINES), 1)
    lines = [(number, line) for number, line in numbered if line.strip(" ,;\t|\n")]
    is_wrapped = all(WRAPPED_ROW.fullmatch(line) for _, line in lines[-3:-1])
    for separator in (*";\t|, ", ";;"):  # The last stands for a single column.
        rows = [split_line(line, separator[0], wrapped=is_wrapped) for _, line in lines]
        fits = [_is_row(cells) and (len(cells) == 1) == (separator == ";;") for cells in rows]
        for first in range(len(rows) - LEAST_ROWS + 1):
            if not all(fits[first : first + LEAST_ROWS]):
                continue
            width = min(map(len, rows[first : first + LEAST_ROWS]))
            while first and len(rows[first - 1]) == width and _is_spoilt_row(rows[first - 1]):
                first -= 1
            above = [
                at for at in (first - 1, first - 2) if at >= 0 and _is_heading(rows[at], width)
            ]
            above.sort(key=lambda at: not has_readings(rows[at]))  # Units may have their own line.
            if above and (above[0] == first - 1 or has_readings(rows[above[0]])):
                return Layout(rows[above[0]], lines[first - 1][0], separator[0], is_wrapped)
            width = min(MOST_COLUMNS, max(map(len, rows[first:])))
            line = lines[first - 1][0] if first else 0
            return Layout([""] * width, line, separator[0], is_wrapped)
    return None


def _is_row(cells: list[str]) -> bool:
    words = 0
    for cell in cells[:MOST_COLUMNS]:
        number, _ = split_unit(cell.rstrip("*"))
        if is_blank(cell) or not math.isnan(parse_number(number)) or DATE.fullmatch(cell):
            continue
        is_word = not find_clock(cell)
        if re.search(r"[;\t|]", cell) or len(cell) > 48 or (is_word and cell[0].isdigit()):
            return False
        if is_word and not re.fullmatch(HALF_DAY, cell.lower()):
            words += 1
    return len(cells) <= MOST_COLUMNS and 2 * words < len(cells)


def _is_spoilt_row(cells: list[str]) -> bool:
    """Tell a row with words in it, such as `Sensor off`, from a title that has a number."""
    is_timed = bool(CLOCK.search(cells[0])) and cells[0][0].isdigit()
    numbers = sum(not math.isnan(parse_number(cell)) for cell in cells)
    return is_timed or (2 * numbers >= len(cells) and ":" not in cells[0])


def _is_heading(cells: list[str], width: int) -> bool:
    fewest = width if cells[-1] else width - 1
    is_as_wide = fewest <= len(cells) <= width + 1 and any(cells)
    return is_as_wide and not _is_title(cells) and sum(map(bool, cells)) >= width - 1


def _is_timed(cells: list[str]) -> bool:
    is_named = find_column(cells[:MOST_COLUMNS], (*TIME_HEADINGS, *DATE_HEADINGS)) is not None
    return 1 < len(cells) <= MOST_COLUMNS and is_named


def _is_near_miss(cells: list[str]) -> bool:
    is_prose = len(cells) == 1 and len(cells[0].split()) > 1
    if _is_title(cells) or is_prose:
        return False
    has_beats = any(BEAT_TIMES.fullmatch(fold_name(c)) or may_name_intervals(c) for c in cells)
    return _is_timed(cells) or has_readings(cells) or has_beats


def _is_title(cells: list[str]) -> bool:
    """A title such as `Date: 6 March, Jane Doe` must not be taken for columns, and shown."""
    plain = [re.sub(r"[(\[]([hms:. ]+|1/1024 ?s?)[)\]]", "", cell.lower()) for cell in cells]
    return len(cells) > MOST_COLUMNS or any(re.search(r":|^\d|\d{3}", cell) for cell in plain)
