"""Times as recordings and scorings spell them: one at a time, or a whole column."""

import math
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, datetime, timedelta

import numpy as np

from hypnea.arrays import Floats
from hypnea.io.text import fold, parse_number
from hypnea.units import SECONDS_PER_UNIT, find_unit, name_unit

DAY_S, HOUR_S = 86400, 3600
SPREADSHEET_EPOCH, UNIX_EPOCH = datetime(1899, 12, 30), datetime(1970, 1, 1)
# English, German, Greek, Korean, Chinese and Japanese.
MORNING = r"a\.? ?m\b\.?|vorm\b\.?|π\.?μ\b\.?|오전|上午|凌晨|清晨|早上|午前"
AFTERNOON = r"p\.? ?m\b\.?|nachm\b\.?|μ\.?μ\b\.?|오후|下午|中午|晚上|午後"
HALF_DAY = f"(?:{MORNING}|{AFTERNOON})"
CLOCK = re.compile(
    rf"(?:(?P<before>{HALF_DAY}) ?(?=\d+:))?"
    r"(?<![\d:])(?P<hour>\d{1,3}):(?P<minute>[0-5]?\d)(?::(?P<second>[0-6]?\d(?:[.,:]\d+)?))?(?!\d)"
    rf"(?: ?(?P<after>{HALF_DAY}))?"
    r"(?P<zone>z\b| ?(?:utc|gmt)?[+-]\d\d(?::?\d\d)?$)?"
)
COMPACT_CLOCK = re.compile(r"(\d{8})?([01]\d|2[0-3])([0-5]\d)([0-5]\d)")
TWO_FIELDS = re.compile(r"(\d{1,5}):([0-5]\d(?:[.,]\d+)?)", re.ASCII)
DOTTED_CLOCK = re.compile(rf"(?<![\d.])(\d\d?)\.(\d\d)\.(\d\d(?:[.,]\d+)?)(?= ?{HALF_DAY}?$)")
# How each month's name starts in English, German, French, Spanish, Italian, Portuguese and Dutch.
MONTHS = (
    "jan|ene|gen", "fe[bv]", "mar|mrz|mrt|maa", "a[pvb]r", "ma[yig]|mei", "jun|juin|giu",
    "jul|juil|lug", "aug|aou|ago", "se[pt]", "o[ckut]t", "nov", "de[cz]|dic",
)  # fmt: skip
# A spreadsheet that is given only a time puts it on day zero, in 1899, 1900 or 1904.
FIRST_REAL_YEAR = 1905
EARLIEST_UNIX_S, LATEST_UNIX_S = 1e8, 1e10  # From 1973 to 2286.


@dataclass(frozen=True, eq=False)
class RowTimes:
    """`seconds` is NaN for an unreadable row. `start` is the moment of zero, if that is known.

    On a `wall_clock`, zero is a midnight, and the time can jump when the clocks change. Times
    that state their offset from UTC, `has_zone`, have had such jumps taken out.
    """

    seconds: Floats
    start: datetime | None
    wall_clock: bool
    has_zone: bool = False


def find_clock(text: str) -> re.Match[str] | None:
    """Find the time of day in a cell. The match's `string` is the cell in its plain form."""
    text = (text if text.isascii() else unicodedata.normalize("NFKC", text)).lower()
    return CLOCK.search(text if ":" in text else DOTTED_CLOCK.sub(r"\1:\2:\3", text))


def parse_elapsed(text: str) -> float:
    """Return the seconds in hours, minutes and seconds, or NaN. Any date is left out."""
    return _to_seconds(clock) if (clock := find_clock(text[:80].strip())) else math.nan


def parse_clock(text: str) -> float:
    """Return the seconds since midnight, or NaN. Dates are left out: they are often dummies."""
    seconds = parse_elapsed(text)
    return seconds % DAY_S if seconds < DAY_S + HOUR_S else math.nan


def is_bare_clock(text: str) -> bool:
    """Tell a time with no date, zone or half of the day, which could be a stopwatch's."""
    return bool(re.fullmatch(r"[\d:.,]+", text))


def respell_numbers(cells: Sequence[str], *, may_be_days: bool = True) -> list[str]:
    """Write a column of a spreadsheet's day numbers, or of Unix times, as dates and times.

    Any other is returned as it is. This serves rows that are not evenly spaced, such as events.
    """
    numbers = np.array([parse_number(cell) for cell in cells])
    known = numbers[(numbers >= 0) & (numbers < 1000 * LATEST_UNIX_S)]
    if not len(known):
        return list(cells)
    typical = float(np.median(known))
    is_fine = any(re.search(r"[.,]\d{5}", cell) for cell in cells)
    is_in_days = np.ptp(known) < 2 and (1e4 < typical < 1e5 or (typical < 2 and np.ptp(known)))
    if may_be_days and is_fine and is_in_days:
        origin, seconds = SPREADSHEET_EPOCH, numbers * DAY_S
    elif unit_s := _find_unix_unit(typical):
        origin, seconds = UNIX_EPOCH, numbers * unit_s
    else:
        return list(cells)
    has_dates = typical >= 2
    texts = list(cells)
    for row, since_s in enumerate(seconds):
        if 0 <= since_s < LATEST_UNIX_S:
            moment = origin + timedelta(seconds=round(since_s, 3))
            texts[row] = str(moment if has_dates else moment.time())
    return texts


def parse_times(stamps: Sequence[str], heading: str, date_order: str | None = None) -> RowTimes:
    """Read clock times with or without dates, or numbers in the unit that `heading` names.

    `date_order`, such as "mdy", is believed where the dates themselves leave it open.
    """
    if find_time_unit_s(heading) is None:
        stamps = _add_colons(stamps)
    probe = stamps[:: len(stamps) // 50 + 1]
    if 2 * sum(np.isfinite(parse_number(stamp)) for stamp in probe) > len(probe):
        return _parse_numbers(np.array([parse_number(stamp) for stamp in stamps]), heading)
    is_short = 2 * sum(bool(TWO_FIELDS.fullmatch(stamp)) for stamp in probe) > len(probe) > 1
    if is_short and (elapsed := _parse_minutes(stamps, heading)):
        return elapsed
    seconds = np.full(len(stamps), np.nan)
    day_of_row = np.zeros(len(stamps), dtype=np.intp)
    days: dict[str, int] = {}
    first_zone_s = None
    for row, stamp in enumerate(stamps):
        if clock := find_clock(stamp):
            seconds[row] = _to_seconds(clock)
            day = f"{clock.string[: clock.start()]} {clock.string[clock.end() :]}"
            day_of_row[row] = days.setdefault(day, len(days))
            if clock["zone"]:
                zone_s = _to_zone_seconds(clock["zone"])
                first_zone_s = zone_s if first_zone_s is None else first_zone_s
                seconds[row] -= zone_s - first_zone_s
    offsets, start = _parse_days(list(days), date_order)
    seconds += DAY_S * offsets[day_of_row]
    return RowTimes(seconds, start, wall_clock=True, has_zone=first_zone_s is not None)


def find_time_unit_s(heading: str) -> float | None:
    """Return the seconds in the unit that a heading states, as `Time (ms)` and `Min elapsed` do."""
    words = re.findall(r"(?<![\w:])[^\W\d_]+(?![\w:])", heading.replace("_", " "))
    units = [find_unit(heading), *map(name_unit, words)]
    return next((SECONDS_PER_UNIT[unit] for unit in units if unit in SECONDS_PER_UNIT), None)


def _parse_numbers(numbers: Floats, heading: str) -> RowTimes:
    numbers[np.abs(numbers) > 1e19] = np.nan
    known = numbers[np.isfinite(numbers)]
    steps = np.abs(np.diff(known))
    if not steps.any():
        return RowTimes(numbers, None, wall_clock=False)
    typical, step = float(np.median(known)), np.median(steps[steps > 0])
    unit_s = find_time_unit_s(heading)
    if unit_s is None and step < 1e-3 and 0 <= typical < 1e5:  # A spreadsheet counts days.
        day = int(typical) if typical > 1e4 else 0  # Times with no date may run on past day 1.
        start = SPREADSHEET_EPOCH + timedelta(day) if day else None
        return RowTimes(np.rint((numbers - day) * DAY_S), start, wall_clock=True)
    unit_s = unit_s or _find_unix_unit(typical) or 1.0
    is_unix = _find_unix_unit(typical * unit_s) == 1
    return RowTimes(numbers * unit_s, UNIX_EPOCH if is_unix else None, wall_clock=False)


def _find_unix_unit(typical: float) -> float | None:
    for unit_s in (1.0, 1e-3, 1e-6, 1e-9):
        if EARLIEST_UNIX_S < typical * unit_s < LATEST_UNIX_S:
            return unit_s
    return None


def _add_colons(stamps: Sequence[str]) -> Sequence[str]:
    """Respell a column of times such as 235958. A count of seconds would soon fail to be one."""
    respelt, minutes = [], set()
    for stamp in stamps:
        clock = COMPACT_CLOCK.fullmatch(stamp.zfill(6))  # A spreadsheet drops the leading zeros.
        if not (stamp and clock):
            return stamps
        day, hour, minute, second = clock.groups("")
        respelt.append(f"{day} {hour}:{minute}:{second}")
        minutes.add(minute)
    return respelt if len(minutes) > 2 else stamps


def _parse_minutes(stamps: Sequence[str], heading: str) -> RowTimes | None:
    """Read `12:34` as minutes and seconds, unless it must be hours and minutes."""
    fields = [TWO_FIELDS.fullmatch(stamp) for stamp in stamps]
    seconds = np.array([60 * int(f[1]) + parse_number(f[2]) if f else np.nan for f in fields])
    known = seconds[np.isfinite(seconds)]
    steps = np.diff(known)
    # A spreadsheet that dropped the seconds leaves many rows in each minute.
    repeats = np.mean(steps == 0)
    is_stopwatch = (known.max() > 1440 and repeats < 0.9) or (known[0] <= 4 and repeats < 0.6)
    if not (is_stopwatch or np.any(known % 1) or re.search(r"m:s|min.{0,4}:s", heading.lower())):
        return None
    if known.max() < HOUR_S:  # Such a column may start again each hour.
        seconds[np.isfinite(seconds)] += HOUR_S * np.cumsum(np.r_[0, steps < -HOUR_S / 2])
    return RowTimes(seconds, None, wall_clock=False)


def _to_seconds(clock: re.Match[str]) -> float:
    hour = int(clock["hour"])
    if (half := clock["after"] or clock["before"]) and hour <= 12:
        hour = hour % 12 + (12 if re.match(AFTERNOON, half) else 0)
    seconds = parse_number((clock["second"] or "0").replace(":", "."))
    return HOUR_S * hour + 60 * int(clock["minute"]) + seconds


def _to_zone_seconds(zone: str) -> int:
    digits = re.sub(r"\D", "", zone).ljust(4, "0")
    return (-1 if "-" in zone else 1) * (HOUR_S * int(digits[:2]) + 60 * int(digits[2:]))


def _parse_days(texts: list[str], usual: str | None) -> tuple[Floats, datetime | None]:
    """Return each date's days after the first, and the first if it can be only one day.

    Of the ways to read 06/03/25, the right one keeps the rows closest together. Dates that cannot
    be read count for nothing, which leaves midnight to be found from the clock.
    """
    readings = []
    for order in sorted(("dmy", "mdy", "ymd"), key=lambda order: order != usual):
        dates = [_parse_date(text, order) for text in texts[:1000]]
        if known := [day for day in dates if day]:
            span = (max(known) - min(known)).days
            readings.append(((len(dates) - len(known), span), known[0], dates))
    offsets = np.zeros(len(texts) + 1)
    if not readings:
        return offsets, None
    fit, first, dates = min(readings, key=lambda reading: reading[0])
    offsets[:] = np.nan
    offsets[: len(dates)] = [(day - first).days if day else np.nan for day in dates]
    is_certain = usual or all(other == first for rival, other, _ in readings if rival == fit)
    return offsets, datetime(first.year, first.month, first.day) if is_certain else None


def _parse_date(text: str, order: str) -> date | None:
    numbers = re.findall(r"\d{1,8}", text)
    if len(numbers) == 1 and len(numbers[0]) == 8:
        numbers = [numbers[0][:4], numbers[0][4:6], numbers[0][6:]]
    if len(numbers) == 1 and len(numbers[0]) == 5:
        return (SPREADSHEET_EPOCH + timedelta(int(numbers[0]))).date()
    if len(numbers) == 2:
        # The last such word, since Tuesday is `mar.` in French.
        words = [fold(word) for word in re.findall(r"[^\W\d]{3,}", text)]
        months = [n for word in words for n, name in enumerate(MONTHS, 1) if re.match(name, word)]
        numbers.insert(order.index("m"), str(months[-1]) if months else "0")
    if len(numbers) != 3:
        return None
    year, month, day = (int(numbers[order.index(part)]) for part in "ymd")
    if year < 100:
        year += 2000
    try:
        return date(year, month, day) if FIRST_REAL_YEAR <= year < 2200 else None
    except ValueError:
        return None
