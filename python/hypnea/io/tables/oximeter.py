"""Read a home oximeter's export, or any table of samples."""

import re
from collections.abc import Sequence
from datetime import datetime, time, timedelta
from functools import cache
from itertools import islice

import numpy as np

from hypnea.arrays import Floats, Integers
from hypnea.errors import InputError
from hypnea.io.channels.candidates import Channel
from hypnea.io.channels.labels import interpret
from hypnea.io.content import Content
from hypnea.io.signal_file import NoSignals, WholeFile
from hypnea.io.tables.dumps import LARGEST_MB
from hypnea.io.tables.layouts import TIME_HEADINGS, Rows, Table, find_clock_columns
from hypnea.io.tables.layouts import is_oximeter_header as is_oximeter_header
from hypnea.io.tables.row_clock import NO_ROW, Grid, lay_out
from hypnea.io.text import Layout, fold_name, is_blank, parse_number, quote, read_text
from hypnea.io.times import DAY_S, parse_clock, parse_times
from hypnea.messages import Message
from hypnea.positions import WORDS, Names, name_position
from hypnea.recording import check_duration

YEAR = re.compile(r"(19|20)\d\d\b")
MONTH_AND_DAY = re.compile(r"[^\W\d]{3}\.? \d\d?$")
SURVEYED_ROWS = 200


def open_table(content: Content, layout: Layout) -> Table:
    text, width = read_text(content, LARGEST_MB), len(layout.header)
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
                    "save it with semicolons between cells, or with decimal points."
                )
            yield line, cells

    return Table("CSV", layout.header, rows, clock_columns)


class OximeterTable(WholeFile):
    """Every column is a channel, on the clock that the time column gives, or else at `rate_hz`."""

    def __init__(self, content: Content, table: Table, rate_hz: float | None) -> None:
        self.name, self.warnings, self.format = content.name, content.warnings, table.format
        self._table, self._columns = table, dict[int, tuple[Floats, int]]()
        self.start: datetime | None = None
        self.time_of_day: time | None = None
        clock = table.clock_columns
        if not clock and rate_hz is None:
            among = f" among {', '.join(map(quote, table.header))}" if any(table.header) else ""
            raise InputError(
                f"{self.name} has no column of times{among}: add one headed Time, or give its rows "
                "a second, as in rate=0.5 or --rate 0.5 for one every 2 s."
            )
        spelling = {3: "{}:{}:{}", 6: "{}-{}-{} {}:{}:{}"}.get(
            len(clock), "{} " * len(clock)
        ).strip()
        if len(clock) == 3 and not fold_name(table.header[clock[0]]).startswith("hour"):
            spelling = "{} {} {}"
        numbers, stamps = [], []
        for line, cells in table.rows():
            numbers.append(line)
            stamps.append(spelling.format(*[cells[column] for column in clock]))
        if len(numbers) < 2:
            raise NoSignals(f"{self.name} has a header but no night of readings: export it again.")
        self._is_timed = np.ones(len(numbers), dtype=bool)
        # Under an unknown heading, 0, 1, 2 may count rows or seconds.
        is_count = len(clock) == 1 and fold_name(table.header[clock[0]]) not in TIME_HEADINGS
        is_count = is_count and stamps[:3] in (["0", "1", "2"], ["1", "2", "3"])
        if rate_hz is not None and (is_count or not clock):
            self._grid = self._count_rows(np.array(numbers), rate_hz)
        else:
            self._grid = self._follow_clock(np.array(numbers), stamps)
            if is_count:
                self.warnings.append(
                    Message(
                        "table_column_as_seconds",
                        f"Column {clock[0]} was taken for seconds: if it counts rows, give their "
                        "rate.",
                        column=clock[0],
                    )
                )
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
        parse, parse_word = cache(_parse_reading), cache(_parse_position)
        columns: dict[int, list[float]] = {at: [] for at in indices if at not in self._columns}
        unread = dict.fromkeys(columns, 0)
        for row, (_, cells) in enumerate(self._table.rows() if columns else ()):
            for index, column in columns.items():
                number = (parse_word if self.channels[index].names else parse)(cells[index])
                column.append(number)
                if not abs(number) < 1e18:
                    column[-1] = np.nan
                    unread[index] += self._is_timed[row] and not is_blank(cells[index])
        for index, column in columns.items():
            self._columns[index] = np.array(column, dtype=np.float32), unread[index]
        return [self._columns[index] for index in indices]

    def _count_rows(self, lines: Integers, rate_hz: float) -> Grid:
        check_duration(len(lines) / rate_hz, f"{self.name}, at {rate_hz:g} Hz,")
        steps = np.diff(lines)
        if empty := np.sum(steps > steps.min()):
            self.warnings.append(
                Message(
                    "table_empty_lines",
                    f"Empty lines were passed over, and take no time: {empty}.",
                    lines=empty,
                )
            )
        return Grid(np.arange(len(lines)), rate_hz, 0.0)

    def _follow_clock(self, lines: Integers, stamps: list[str]) -> Grid:
        table = self._table
        timeline = parse_times(stamps, table.header[table.clock_columns[-1]], table.date_order)
        self._is_timed = np.isfinite(timeline.seconds)
        if len(unread := np.flatnonzero(~self._is_timed)):
            line = lines[unread[0]]
            if 2 * len(unread) >= len(lines):
                raise InputError(
                    f"The time {quote(stamps[unread[0]])} at line {line} of {self.name} cannot be "
                    "read: write times like 2025-03-06 22:20:56, or in seconds."
                )
            self.warnings.append(
                Message(
                    "table_rows_untimed",
                    f"Rows with no readable time were left out: {len(unread)}, from line {line}.",
                    rows=len(unread),
                    first_line=line,
                )
            )
        grid = lay_out(timeline, lines, self.name, self.warnings)
        if timeline.start and abs(grid.first_s) < 1e10:
            self.start = timeline.start + timedelta(seconds=grid.first_s)
        elif timeline.wall_clock and grid.first_s > 2 / grid.rate:  # A stopwatch starts at zero.
            self.time_of_day = (datetime.min + timedelta(seconds=grid.first_s % DAY_S)).time()
        return grid

    def _find_start(self) -> None:
        """Beside a stopwatch, a clock may tick too seldom to space the rows, yet say when."""
        header, taken = self._table.header, self._table.clock_columns
        rows = [cells for _, cells in islice(self._table.rows(), SURVEYED_ROWS)]
        others = [["" if at in taken else c for at, c in enumerate(cells)] for cells in rows]
        columns = find_clock_columns(
            ["" if at in taken else c for at, c in enumerate(header)], others
        )
        stamps = [" ".join(cells[at] for at in columns) for cells in others]
        if self._grid.rows[0] == 0 and parse_clock(stamps[0]) > 0:
            timeline = parse_times(stamps, "")
            if np.isfinite(first_s := timeline.seconds[0]):
                moment = (timeline.start or datetime.min) + timedelta(seconds=first_s)
                self.start, self.time_of_day = timeline.start and moment, moment.time()

    def _describe(self, index: int) -> Channel:
        label = self._table.header[index]
        if index in self._table.clock_columns:
            return Channel(index, label, self._grid.rate, fault="holds the time")
        meaning, names = interpret(label, "", "", is_shared=False), Names()
        rows = self._table.rows() if meaning and meaning.role == "position" else ()
        if any(map(name_position, {cells[index] for _, cells in rows})):
            names = tuple((float(code), name) for code, name in enumerate(WORDS))
        return Channel(index, label, self._grid.rate, is_nameless=not meaning, names=names)


def _parse_position(cell: str) -> float:
    name = name_position(cell)
    return list(WORDS).index(name) if name else np.nan


def _parse_reading(cell: str) -> float:
    # With its thousands grouped, Wellue's code for no signal would pass for a pulse of 65.5.
    return 65535 if cell in ("65,535", "65.535") else parse_number(cell.rstrip("*"))
