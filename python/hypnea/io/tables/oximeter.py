"""Read a home oximeter's export, or any table of samples."""

import re
from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime, time, timedelta
from functools import cache
from itertools import islice

import numpy as np

from hypnea.arrays import Floats
from hypnea.errors import InputError
from hypnea.io.channels.candidates import Channel
from hypnea.io.channels.labels import interpret
from hypnea.io.content import Content
from hypnea.io.signal_file import WholeFile, describe_gaps
from hypnea.io.tables.dumps import LARGEST_MB
from hypnea.io.tables.layouts import TIME_HEADINGS, Rows, Table, find_clock_columns, has_readings
from hypnea.io.tables.layouts import is_oximeter_header as is_oximeter_header
from hypnea.io.tables.row_clock import NO_ROW, Grid, find_start, lay_out, read_clock, read_stamps
from hypnea.io.text import Layout, fold_name, is_blank, parse_number, quote, read_text
from hypnea.io.times import find_clock, find_time_unit_s, parse_clock, parse_times
from hypnea.messages import Message
from hypnea.positions import WORDS, Names, name_position
from hypnea.recording import check_duration
from hypnea.units import name_unit, remove_unit

YEAR = re.compile(r"(19|20)\d\d\b")
MONTH_AND_DAY = re.compile(r"[^\W\d]{3}\.? \d\d?$")
SURVEYED_ROWS = 200


def open_table(content: Content, layout: Layout) -> Table:
    text, width = read_text(content, LARGEST_MB), len(layout.header)
    layout, unit_row = _take_unit_row(text, layout)
    first_rows = [cells for _, cells in islice(layout.rows(text), SURVEYED_ROWS)]
    clock_columns = find_clock_columns(layout.header, first_rows)
    at = clock_columns[0] if clock_columns else 0

    def rows() -> Rows:
        """Mend `Mar 06, 2025` without its quotes. Any other extra cell would shift the readings."""
        for line, cells in layout.rows(text):
            if (
                at + 1 < len(cells)
                and YEAR.match(cells[at + 1])
                and MONTH_AND_DAY.search(cells[at])
            ):
                cells = [*cells[:at], f"{cells[at]} {cells[at + 1]}", *cells[at + 2 :], ""]
            if any(cells[width:]) and any(map(str.isdigit, cells[at])):
                raise InputError(
                    f"Line {line} of {content.name} has more cells than the {width} of its header: "
                    "save it with semicolons between cells, or with decimal points.",
                    code="file_damaged",
                )
            yield line, cells

    return Table("CSV", layout.header, rows, clock_columns, unit_row=unit_row)


def _take_unit_row(text: str, layout: Layout) -> tuple[Layout, tuple[str, ...]]:
    """Return the layout of the rows under a line of units, if there is one, and that line."""
    from_header = replace(layout, line=max(layout.line - 1, 0))
    for line, cells in islice(from_header.rows(text), 2):
        has_numbers = any(np.isfinite(parse_number(cell)) or find_clock(cell) for cell in cells)
        if cells != layout.header and any(map(name_unit, cells)) and not has_numbers:
            return replace(layout, line=line), tuple(cells)
    return layout, ()


class OximeterTable(WholeFile):
    """Every column is a channel, on the clock that the time column gives, or else at `rate_hz`."""

    def __init__(self, content: Content, table: Table, rate_hz: float | None) -> None:
        self.name, self.warnings, self.format = content.name, content.warnings, table.format
        self._table = table
        self._columns: dict[int, tuple[Floats, int]] = {}
        self.start: datetime | None = None
        self.time_of_day: time | None = None
        if not table.clock_columns and rate_hz is None:
            raise InputError(
                _ask_for_times(self.name, table.header), code="ambiguous_input", argument="rate"
            )
        if rate_hz is not None and not _states_its_clock(table):
            self._grid = self._count_rows(rate_hz)
        else:
            self._grid = self._follow_clock()
        if self.start is None and self.time_of_day is None:
            self._find_start()
        self.days_skipped = self._grid.days_skipped
        self.channels = tuple(map(self._describe, range(len(table.header))))

    def load(self, indices: Sequence[int]) -> list[Floats]:
        if unread := sum(count for _, count in self._parse(indices)):
            self.warnings.append(
                Message(
                    "table_cells_not_numbers",
                    f"Cells that hold no number were taken as no signal: {unread}.",
                    cells=unread,
                )
            )
        return self.peek(indices)

    def peek(self, indices: Sequence[int]) -> list[Floats]:
        rows = self._grid.rows
        return [np.where(rows == NO_ROW, np.nan, own[rows]) for own, _ in self._parse(indices)]

    def _parse(self, indices: Sequence[int]) -> list[tuple[Floats, int]]:
        """Return each column's numbers by row, and how many of its cells hold other text."""
        parse_reading, parse_word = cache(_parse_reading), cache(_parse_position)
        columns: dict[int, list[float]] = {at: [] for at in indices if at not in self._columns}
        unread = dict.fromkeys(columns, 0)
        for row, (_, cells) in enumerate(self._table.rows() if columns else ()):
            for index, column in columns.items():
                channel = self.channels[index]
                if channel.names:
                    number = parse_word(cells[index])
                else:
                    number = parse_reading(cells[index], channel.unit)
                column.append(number)
                if not abs(number) < 1e18:
                    column[-1] = np.nan
                    if self._is_timed[row] and not is_blank(cells[index]):
                        unread[index] += 1
        for index, column in columns.items():
            self._columns[index] = np.array(column, dtype=np.float32), unread[index]
        return [self._columns[index] for index in indices]

    def _count_rows(self, rate_hz: float) -> Grid:
        """An empty row is a sample that is missing, unless every other line is empty."""
        lines, _ = read_stamps(self._table, self.name)
        self._is_timed = np.ones(len(lines), dtype=bool)
        places = (lines - lines[0]) // np.diff(lines).min()
        check_duration((places[-1] + 1) / rate_hz, f"{self.name}, at {rate_hz:g} Hz,")
        rows = np.full(places[-1] + 1, NO_ROW)
        rows[places] = np.arange(len(lines))
        if empty := len(rows) - len(lines):
            self.warnings.append(describe_gaps(empty / rate_hz))
        return Grid(rows, rate_hz, 0.0)

    def _follow_clock(self) -> Grid:
        timeline, lines = read_clock(self._table, self.name, self.warnings)
        self._is_timed = np.isfinite(timeline.seconds)
        grid = lay_out(timeline, lines, self.name, self.warnings)
        self.start, self.time_of_day = find_start(timeline, grid.first_s, 2 / grid.rate)
        if grid.rate == 1 and not _states_its_clock(self._table):
            column = self._table.clock_columns[0]
            text = f"Column {column} was taken for seconds: if it counts rows, give their rate."
            self.warnings.append(Message("table_column_as_seconds", text, column=column))
        return grid

    def _find_start(self) -> None:
        """Beside a stopwatch, a clock may tick too seldom to space the rows, yet say when."""
        header, taken = self._table.header, self._table.clock_columns
        rows = self._table.first_rows(SURVEYED_ROWS)
        others = [["" if at in taken else c for at, c in enumerate(cells)] for cells in rows]
        columns = find_clock_columns(
            ["" if at in taken else c for at, c in enumerate(header)], others
        )
        stamps = [" ".join(cells[at] for at in columns) for cells in others]
        if self._grid.rows[0] == 0 and parse_clock(stamps[0]) > 0:
            timeline = parse_times(stamps, "")
            if np.isfinite(first_s := timeline.seconds[0]):
                moment = (timeline.start or datetime.min) + timedelta(seconds=first_s)
                self.start = moment if timeline.start else None
                self.time_of_day = moment.time()

    def _describe(self, index: int) -> Channel:
        label, unit = self._table.header[index], self._table.units[index]
        if index in self._table.clock_columns:
            return Channel(index, label, self._grid.rate, fault="holds the time")
        meaning = interpret(label, unit, "", is_shared=False)
        names: Names = ()
        rows = self._table.rows() if meaning and meaning.role == "position" else ()
        if any(map(name_position, {cells[index] for _, cells in rows})):
            names = tuple((float(code), name) for code, name in enumerate(WORDS))
        return Channel(index, label, self._grid.rate, unit, is_nameless=not meaning, names=names)


def _states_its_clock(table: Table) -> bool:
    """Under an unknown heading, numbers that rise may count seconds, rows or anything else."""
    if len(table.clock_columns) != 1:
        return bool(table.clock_columns)
    column = table.clock_columns[0]
    heading = table.header[column]
    if fold_name(heading) in TIME_HEADINGS or find_time_unit_s(heading):
        return True
    stamps = [cells[column] for cells in table.first_rows(SURVEYED_ROWS)]
    timeline = parse_times(stamps, heading)
    return timeline.wall_clock or timeline.start is not None or any(":" in one for one in stamps)


def _ask_for_times(name: str, header: list[str]) -> str:
    rate = "give its rows a second, as in rate=0.5 or --rate 0.5 for one every 2 s"
    if any(header):
        among = ", ".join(map(quote, header))
        text = f"{name} has no column of times among {among}: add one headed Time, or {rate}."
        if len(header) == 1 and not has_readings(header):
            text += ' If it lists heartbeats, pass channels={"beats": 0} or --channel beats=0.'
        return text
    return (
        f"{name} has no column of times and no headings: {rate}, and say what each column is, as "
        'in channels={"pleth": 0} or --channel pleth=0. A column of "beats" needs no rate.'
    )


def _parse_position(cell: str) -> float:
    name = name_position(cell)
    return list(WORDS).index(name) if name else np.nan


def _parse_reading(cell: str, unit: str) -> float:
    # With its thousands grouped, Wellue's code for no signal would pass for a pulse of 65.5.
    if cell in ("65,535", "65.535"):
        return 65535
    return parse_number(remove_unit(cell.rstrip("*"), unit))
