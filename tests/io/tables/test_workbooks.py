"""A workbook gives the night that the CSV saved from it gives."""

import io
from datetime import datetime, timedelta

import numpy as np
import pytest

from hypnea import InputError, read

openpyxl = pytest.importorskip("openpyxl")
DAY = timedelta(days=1)


def days_since(zero):
    return lambda moment, start: (moment - zero) / DAY


def whole_day(moment, start):
    return int((moment - datetime(1899, 12, 30)) / DAY)


def part_of_day(moment, start):
    return (moment - moment.replace(hour=0, minute=0, second=0)) / DAY


def filled_down(moment, start):
    return part_of_day(start, start) + (moment - start) / DAY


def hours_past_24(moment, start):
    seconds = round(86400 * filled_down(moment, start))
    return f"{seconds // 3600}:{seconds // 60 % 60:02}:{seconds % 60:02}"


def shown_as(form):
    return lambda moment, start: moment.strftime(form)


SERIAL = days_since(datetime(1899, 12, 30))
# What a cell stores, its number format, and what the spreadsheet saves for it in a CSV.
DATES = {
    "none": None,
    "date": (whole_day, "yyyy-mm-dd", shown_as("%Y-%m-%d")),
    "date at midnight": (whole_day, "yyyy-mm-dd hh:mm:ss", shown_as("%Y-%m-%d 00:00:00")),
    "moment shown as a date": (SERIAL, "yyyy-mm-dd", shown_as("%Y-%m-%d")),
    "number": (whole_day, "General", whole_day),
    "text": (shown_as("%Y-%m-%d"), "@", shown_as("%Y-%m-%d")),
}
TIMES = {
    "time": (part_of_day, "hh:mm:ss", shown_as("%H:%M:%S")),
    "twelve hours": (part_of_day, "h:mm:ss AM/PM", shown_as("%I:%M:%S %p")),
    "filled past midnight": (filled_down, "hh:mm:ss", shown_as("%H:%M:%S")),
    "moment": (SERIAL, "yyyy-mm-dd hh:mm:ss", shown_as("%Y-%m-%d %H:%M:%S")),
    "moment shown as a time": (SERIAL, "hh:mm:ss", shown_as("%H:%M:%S")),
    "number": (part_of_day, "General", part_of_day),
    "text": (shown_as("%H:%M:%S"), "@", shown_as("%H:%M:%S")),
    "duration": (filled_down, "[h]:mm:ss", hours_past_24),
}


def save(header, rows, formats, *, from_1904=False):
    book = openpyxl.Workbook()
    if from_1904:
        book.epoch = openpyxl.utils.datetime.CALENDAR_MAC_1904
    book.active.append(header)
    for row in rows:
        book.active.append(row)
    for cells in book.active.iter_rows(min_row=2):
        for cell, form in zip(cells, formats, strict=True):
            cell.number_format = form
    book.save(stored := io.BytesIO())
    return stored.getvalue()


# Hours past 24 already count the days, so they have no date beside them.
LAYOUTS = [(d, t) for d in DATES for t in TIMES if t != "duration" or d == "none"]


@pytest.mark.parametrize(("date_kind", "time_kind"), LAYOUTS)
def test_every_way_to_store_the_time_gives_the_same_night(date_kind, time_kind):
    rng = np.random.default_rng([*date_kind.encode(), *time_kind.encode()])
    step_s = int(rng.choice([1, 2, 4]))
    start = datetime(2025, 3, 15) - timedelta(seconds=int(rng.integers(10, 90)) * step_s)
    moments = [start + timedelta(seconds=step_s * row) for row in range(120)]
    spo2 = np.rint(95 + 3 * np.sin(np.arange(120) / 5))
    kinds = [kind for kind in (DATES[date_kind], TIMES[time_kind]) if kind]
    header = [*["Date", "Time"][-len(kinds) :], "SpO2 (%)"]

    pairs = list(zip(moments, spo2, strict=True))
    stored = [[*(kind[0](at, start) for kind in kinds), value / 100] for at, value in pairs]
    shown = [[*(kind[2](at, start) for kind in kinds), f"{value:.0f}%"] for at, value in pairs]
    formats = [*(kind[1] for kind in kinds), "0%"]
    workbook = save(header, stored, formats, from_1904=date_kind == "none" and step_s == 2)
    csv = "\n".join(",".join(map(str, row)) for row in [header, *shown]).encode()
    for recording in (read(workbook), read(csv)):
        assert (recording.start_time, recording.warnings) == (start.time(), ())
        assert recording.signals["spo2"].rate == 1 / step_s
        np.testing.assert_array_equal(recording.signals["spo2"].values, spo2)
        assert date_kind == "none" or recording.start == start


def test_a_date_cell_is_found_under_an_unknown_heading():
    start = datetime(2025, 3, 14, 23, 59)
    moments = [start + timedelta(seconds=row) for row in range(120)]
    rows = [[moment.date(), moment.time(), 97] for moment in moments]
    stored = save(["Päivä", "Aika", "SpO2"], rows, ["yyyy-mm-dd", "hh:mm:ss", "General"])
    assert read(stored).start == start


def test_formulas_that_were_never_calculated_are_told():
    rows = [[second, 95 + second // 9 % 3] for second in range(200)]
    rows[50][1] = "=B51"
    (warning,) = read(save(["Time", "SpO2"], rows, ["General"] * 2)).warnings
    assert (warning.code, warning.values) == ("formulas_not_calculated", {"cells": 1})
    rows[1:] = [[f"=A{row}+1", 97] for row in range(2, 200)]
    with pytest.raises(InputError, match="198 formulas with no stored value"):
        read(save(["Time", "SpO2"], rows, ["General"] * 2))
