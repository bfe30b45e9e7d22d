"""Read a list of heartbeats: a row for each, with its time, its interval or both."""

import re
from dataclasses import replace

import numpy as np

from hypnea.arrays import Floats
from hypnea.dsp.heartbeats import (
    INTERVALS_HZ,
    MAX_INTERVAL_S,
    find_unit_s,
    fit_a_heart,
    follow_stamps,
    hold_intervals,
    look_like_intervals,
    look_like_times,
    round_times,
    to_beat_times,
)
from hypnea.errors import InputError
from hypnea.io.channels.candidates import Channel, Overrides
from hypnea.io.channels.extra_labels import may_name_intervals
from hypnea.io.channels.labels import interpret
from hypnea.io.channels.plausibility import resembles
from hypnea.io.channels.unlabelled import Undecided
from hypnea.io.content import Content
from hypnea.io.signal_file import DecodedFile, NoSignals
from hypnea.io.tables.layouts import BEAT_TIMES, TIME_HEADINGS, Table
from hypnea.io.tables.row_clock import find_start, order_rows, read_clock
from hypnea.io.text import fold_name, parse_number, quote
from hypnea.messages import Message
from hypnea.recording import check_duration
from hypnea.units import SECONDS_PER_UNIT, allows_role, remove_unit

JUDGED_ROWS = 5000
SLOW_ECG_HZ = 125  # A faster ECG is told from intervals by being smooth.
USUAL_SPO2 = 90  # A heart that is this slow, in hundredths of a second, also has beats over 1 s.
LARGEST_NUMBER = 1e15
MOST_STEPS_OF_A_CLOCK = 3  # Different ones, to the millisecond.
SAMPLE_NUMBERS = re.compile("sample|inde[xk]|indices")
WHOLE_NUMBER = re.compile(r"[1-9]\d{0,2}([.,]\d{3})*")  # Perhaps with its thousands grouped.
ASK_FOR_RATE = "for sample numbers give the ECG's rate, as in rate=500 or --rate 500"


def open_beat_list(
    content: Content, table: Table, rate_hz: float | None = None, named: Overrides | None = None
) -> DecodedFile | None:
    """Return None for any other table, such as one that samples the intervals on a clock.

    `rate_hz` is that of the ECG, where the beats are given as sample numbers.
    """
    named = named or {}
    file = DecodedFile(content.name, "heartbeats", content.warnings, (), (), table.start)
    times_s = _read_stamps_alone(file, table)
    if times_s is not None:
        return _add_beats(file, table, table.clock_columns[-1], times_s, named)
    column = _find_beats_column(table, named)
    if column is None:
        return None
    numbers = _read_column(table, column)
    if np.isnan(numbers).all():
        if "pulse" in _list_roles(table):
            return None
        raise NoSignals(
            f"{content.name} has no numbers under {quote(table.header[column])}: give a plain "
            "number for each beat, with its unit in the heading."
        )
    times_s = _place_beats(file, table, column, numbers, rate_hz)
    if times_s is None:
        return None
    if unread := int(np.isnan(numbers).sum()):
        text = f"Rows that hold no number were left out: {unread}."
        file.warnings.append(Message("table_rows_not_numbers", text, rows=unread))
    return _add_beats(file, table, column, times_s, named)


def _place_beats(
    file: DecodedFile, table: Table, column: int, numbers: Floats, rate_hz: float | None
) -> Floats | None:
    """Return the times of the beats, or None if the rows are samples and not beats."""
    unit_s = SECONDS_PER_UNIT.get(table.units[column])
    are_times = look_like_times(numbers)
    are_samples = _counts_samples(table, column, numbers)
    if unit_s is None and rate_hz and (are_times or are_samples):
        unit_s = 1 / rate_hz
        file.counted_hz = rate_hz
    elif are_samples:
        text = f"The beats in {file.name} are sample numbers: {ASK_FOR_RATE}."
        raise Undecided(text, argument="rate")

    if not are_times and _has_clock(table, column):
        return _place_by_clock(file, table, numbers, unit_s or find_unit_s(numbers))
    if rate_hz and not (are_times or are_samples):  # It is then the rate of the rows.
        return None
    return _place_by_numbers(file, numbers, unit_s)


def _counts_samples(table: Table, column: int, numbers: Floats) -> bool:
    if table.units[column]:
        return table.units[column] == "samples"
    is_said = SAMPLE_NUMBERS.search(table.header[column].lower()) is not None
    return is_said and not np.any(numbers % 1 > 0)


def _has_clock(table: Table, beats_column: int) -> bool:
    """A column that goes up by one, under a heading that names no time, only numbers the beats."""
    if not table.clock_columns or beats_column in table.clock_columns:
        return False
    column = table.clock_columns[-1]
    name = fold_name(table.header[column])
    if not name or name in TIME_HEADINGS or table.units[column]:
        return True
    return not np.all(np.diff(_read_column(table, column, JUDGED_ROWS)) == 1)


def _add_beats(
    file: DecodedFile, table: Table, column: int, times_s: Floats, named: Overrides
) -> DecodedFile:
    check_duration(times_s[-1], file.name)
    file.channels = tuple(
        _describe_column(table, at, column, named) for at in range(len(table.header))
    )
    file.columns = [hold_intervals(round_times(times_s))] * len(table.header)
    return file


def _read_stamps_alone(file: DecodedFile, table: Table) -> Floats | None:
    """Return the times of the beats, if the table has only the time of day of each."""
    if len(table.clock_columns) < len(table.header) or len(table.first_rows(2)) < 2:
        return None
    warnings: list[Message] = []
    timeline, lines = read_clock(table, file.name, warnings)
    if not (timeline.wall_clock or timeline.start):
        return None
    _, stamps_s = order_rows(timeline, lines, file.name, warnings, spread_ties=False)
    if not fit_a_heart(np.diff(stamps_s)) or _ticks_evenly(stamps_s):
        return None
    file.warnings += warnings
    file.start, file.time_of_day = find_start(timeline, round(stamps_s[0], 3), MAX_INTERVAL_S)
    return stamps_s - stamps_s[0]


def _ticks_evenly(times: Floats) -> bool:
    """A clock does, and a heart does not."""
    steps = np.diff(times[np.isfinite(times)])
    return len(np.unique(steps.round(3))) <= MOST_STEPS_OF_A_CLOCK


def _find_beats_column(table: Table, named: Overrides) -> int | None:
    """Go by the caller's word, then by the headings, and only then by the numbers."""
    roles = _list_roles(table)
    other_signals = (named.keys() - {"beats"}) | (set(roles) - {None, "beats", "pulse"})
    if other_signals:
        return None
    for column, heading in enumerate(table.header):
        if named.get("beats") in (column, heading):
            return column
    if "beats" in roles:
        return roles.index("beats")
    for column in reversed(range(len(table.header))):
        if _holds_beats(table, column):
            return column
    return None


def _holds_beats(table: Table, column: int) -> bool:
    """Judge by its numbers a column whose heading, if it has one, could be that of beats."""
    name = fold_name(table.header[column])
    is_alone = len(table.header) == 1
    is_bare_pair = table.header == ["", ""]
    is_named = may_name_intervals(table.header[column])
    if not (is_alone or is_bare_pair or is_named or BEAT_TIMES.fullmatch(name)):
        return False
    numbers = _read_column(table, column, JUDGED_ROWS)
    if look_like_times(numbers):
        return not is_bare_pair and not _ticks_evenly(numbers)
    numbers = numbers[np.isfinite(numbers)]
    if is_named:
        return _could_be_intervals(numbers, table.units[column])
    return not name and _fit_only_intervals(numbers)


def _could_be_intervals(numbers: Floats, unit: str) -> bool:
    """RR is also the respiratory rate, and an oximeter's steady `Interval` that of its rows."""
    if not allows_role(unit, "beats") or len(np.unique(numbers)) < 2:
        return False
    return unit == "samples" or find_unit_s(numbers * SECONDS_PER_UNIT.get(unit, 1)) is not None


def _list_roles(table: Table) -> list[str | None]:
    return [_find_role(table, column) for column in range(len(table.header))]


def _find_role(table: Table, column: int) -> str | None:
    if BEAT_TIMES.fullmatch(fold_name(table.header[column])):  # Though it may start with ECG.
        return None
    meaning = interpret(table.header[column], table.units[column], "", is_shared=False)
    return meaning.role if meaning else None


def _read_column(table: Table, column: int, most_rows: int | None = None) -> Floats:
    cells = [remove_unit(row[column], table.units[column]) for row in table.first_rows(most_rows)]
    if _groups_thousands(cells):
        cells = [cell.replace(",", "").replace(".", "") for cell in cells]
    numbers = np.array([parse_number(cell) for cell in cells])
    return np.where(np.abs(numbers) < LARGEST_NUMBER, numbers, np.nan)


def _groups_thousands(cells: list[str]) -> bool:
    """Among whole numbers such as 980, `1,020` is no decimal."""
    numbers = [cell for cell in cells if cell[:1].isdigit() and cell != "0"]
    return any(map(str.isdigit, numbers)) and all(map(WHOLE_NUMBER.fullmatch, numbers))


def _fit_only_intervals(numbers: Floats) -> bool:
    if not look_like_intervals(numbers):
        return False
    percents = 100 * numbers
    is_like_a_reading = np.allclose(percents, percents.round()) or np.median(percents) > USUAL_SPO2
    is_spo2 = numbers.max() <= 1 and is_like_a_reading and resembles("spo2", [percents], 1.0)
    return not is_spo2 and not resembles("ecg", [numbers], SLOW_ECG_HZ)


def _place_by_numbers(file: DecodedFile, numbers: Floats, unit_s: float | None) -> Floats:
    remedy = f"head the column with its unit, as in 'R peak (ms)', or {ASK_FOR_RATE}"
    try:
        times_s, note = to_beat_times(numbers, f"The numbers in {file.name}", unit_s, remedy)
    except InputError as error:
        if error.code != Undecided.code:
            raise
        # An array can be given `units`, but a file only `rate`.
        raise Undecided(*error.args, argument="rate") from None
    if note:
        file.warnings.append(note)
    return times_s


def _place_by_clock(
    file: DecodedFile, table: Table, numbers: Floats, unit_s: float | None
) -> Floats | None:
    """Return the times of the beats and set the file's start, unless a row is not a beat."""
    if unit_s is None:
        return None
    warnings: list[Message] = []
    timeline, lines = read_clock(table, file.name, warnings)
    is_plain_count = not (timeline.wall_clock or timeline.start)
    if is_plain_count and table.units[table.clock_columns[-1]] not in SECONDS_PER_UNIT:
        tick_s = find_unit_s(np.diff(timeline.seconds)) or 1.0
        timeline = replace(timeline, seconds=timeline.seconds * tick_s)
    rows, stamps_s = order_rows(timeline, lines, file.name, warnings, spread_ties=False)
    is_beat = numbers[rows] > 0
    times_s = follow_stamps(unit_s * numbers[rows][is_beat], stamps_s[is_beat])
    if times_s is None:
        return None
    file.warnings += warnings
    if table.start:  # The stamps count from it, so a beat before it is left out.
        return times_s[times_s > -1e-3].clip(0)
    file.start, file.time_of_day = find_start(timeline, round(times_s[0], 2), MAX_INTERVAL_S)
    return times_s - times_s[0]


def _describe_column(table: Table, column: int, beats_column: int, named: Overrides) -> Channel:
    label = table.header[column]
    is_known = _find_role(table, column) is not None or label == named.get("beats")
    if column == beats_column:
        return Channel(column, label if is_known else "RR intervals", INTERVALS_HZ, "ms")
    fault = "holds the time" if column in table.clock_columns else "only describes the beats"
    return Channel(column, label, INTERVALS_HZ, fault=fault, is_nameless=not is_known)
