"""Scorings in a table with headings: NCH's, RemLogic's, Polyman's, HSP's and hypnea's own."""

import math
import re
from contextlib import suppress
from dataclasses import replace
from datetime import datetime, timedelta
from itertools import product

from hypnea.errors import InputError
from hypnea.io.scorings.names import KINDS, NUMBERED, STAGES, understand
from hypnea.io.scorings.sheet import Extent, Mark, Sheet, count_from, find_first, to_mark
from hypnea.io.text import (
    HEAD_BYTES,
    MOST_COLUMNS,
    Layout,
    find_layout,
    fold,
    fold_name,
    is_blank,
    parse_number,
)
from hypnea.io.times import (
    DAY_S,
    HOUR_S,
    is_bare_clock,
    parse_clock,
    parse_elapsed,
    respell_numbers,
)
from hypnea.messages import Message
from hypnea.result_parts import EPOCH_S, RESPIRATORY_KINDS
from hypnea.units import SECONDS_PER_UNIT, find_unit


def _spell_times(words: str) -> str:
    """Return each word alone, and as in `Heure de début` and `Startzeit`."""
    before = ("", "heurede", "horade", "hora", "oradi", "ora", "orariodi", "tempode", "tiempode")
    spellings = product(before, words.split(), ("", "time", "zeit", "szeit", "tijd"))
    return " ".join(a + word + b for a, word, b in spellings if not (a and b))


# Noxturnal's headings are known from real files only in English and French.
HEADINGS = {
    "onset": f"""onset recordingonset onsets starts startsec
        {_spell_times("start beginn anfang debut inicio comienzo inizio begin")}
        time zeit uhrzeit heure hora ora tijd tempo elapsed elapsedtime""",
    "duration": "duration durations durationsec dauer duree duracion durata duur duracao",
    "stop": _spell_times("stop stopp end ende fin final finalizacion fine eind einde fim termino"),
    "name": """description annotation event name trialtype label kind eventtype ereignis evenement
        evento gebeurtenis""",
    "stage": """stagehum stage sleepstage stageai hypno hypnogram stadium schlafstadium stade
        estadio stadio slaapstadium fase""",
    "epoch": "epoch epochnumber epochno epoche epoque epoca",
    "date": "date",
    "time": "time",
    "confidence": "confidence",
    "reviewed": "reviewed",
}
COLUMNS = {key: names.split() for key, names in HEADINGS.items()}
DECIMAL_POINT = re.compile(r"[\d,]+\.\d+")
# Natus leaves the duration column empty, and puts it in the name.
NAMED_DURATION = re.compile(r"(?i)dur: *([\d.,]+) *sec")
# In a column of stages, as BIDS datasets have. With a 5, they are Rechtschaffen and Kales's.
STAGE_CODES = {"0": "wake", "1": "light", "2": "light", "3": "deep", "4": "rem"}
UNSCORED_CODES = dict.fromkeys(("-1", "-2", "ART", "UNS"), "unscored")
ELAPSED = Message(
    "scoring_in_elapsed_time",
    "The scoring's times start at 00:00:00, and were taken as time since the recording's start.",
)
MAYBE_ELAPSED = Message(
    "scoring_in_clock_time",
    "The scoring's times start soon after 00:00:00, and were taken as times of day. If they count "
    "from the recording's start, head their column Elapsed.",
)
Row = dict[str, str]


def find_table(text: str) -> Layout | None:
    def is_header(cells: list[str]) -> bool:
        found = _find_columns(cells).keys() if 3 <= len(cells) <= MOST_COLUMNS else set()
        return {"onset", "name"} <= found and bool({"duration", "stop"} & found)

    return find_layout(text, is_header)


def find_epochs(text: str) -> Layout | None:
    """Find a table with a stage for each epoch, as YASA writes."""

    def is_header(cells: list[str]) -> bool:
        return len(cells) <= MOST_COLUMNS and {"epoch", "stage"} <= _find_columns(cells).keys()

    return find_layout(text, is_header)


def read_epochs(text: str, layout: Layout, name: str, recording: Extent) -> Sheet:
    """Epochs count from 0 if there is an epoch 0, and else from 1. A clock beside them wins."""
    columns = _find_columns(layout.header)
    rows = [(line, cells) for line, cells in layout.rows(text) if cells != layout.header]
    if "onset" in columns and columns["name"] == columns["stage"]:
        onsets = [cells[columns["onset"]] for _, cells in rows]
        if all(onset.count(":") >= 2 for onset in onsets):
            return read_table(text, layout, name, recording)
    epochs = [parse_number(cells[columns["epoch"]]) for _, cells in rows]
    first = 0 if 0 in epochs else 1
    marks = []
    for (line, cells), epoch in zip(rows, epochs, strict=True):
        stage, written = cells[columns["stage"]].removesuffix(".0"), cells[columns["epoch"]]
        where = f"line {line} of {name}"
        marks.append(
            to_mark(stage, EPOCH_S * (epoch - first), EPOCH_S, written, where, group="stage")
        )
    return Sheet(name, marks, codes=_choose_stage_codes(marks))


def _choose_stage_codes(marks: list[Mark]) -> dict[str, str]:
    is_older = any(mark.name == "5" for mark in marks)
    return (NUMBERED if is_older else STAGE_CODES) | UNSCORED_CODES


def read_table(text: str, layout: Layout, name: str, recording: Extent) -> Sheet:
    columns = _find_columns(layout.header)
    rows = _list_rows(text, layout, columns, name)
    headings = {key: layout.header[column].lower() for key, column in columns.items()}
    if rows and re.fullmatch(r"\[\w*\]", rows[0]["onset"]):  # Noxturnal has a row of units.
        units = rows.pop(0)
        headings = {key: heading + units[key] for key, heading in headings.items()}
    stated = {key: SECONDS_PER_UNIT.get(find_unit(heading)) for key, heading in headings.items()}
    for key in {"onset", "stop"} & columns.keys():
        _respell_column(rows, key, may_be_days=stated[key] is None)
    scales = {key: unit_s or 1.0 for key, unit_s in stated.items()}

    clocks_s = [parse_clock(row["onset"]) for row in rows]
    is_clocked = 2 * sum(not math.isnan(clock_s) for clock_s in clocks_s) > len(rows)
    sheet = Sheet(name, ())
    if is_clocked and "elapsed" in headings["onset"]:
        onsets_s = [parse_elapsed(row["onset"]) for row in rows]
    elif is_clocked:
        sheet, onsets_s = _place_clock(sheet, rows, clocks_s, recording)
    else:
        onsets_s = [scales["onset"] * parse_number(row["onset"]) for row in rows]
        sheet = replace(sheet, origin=_find_origin(rows[0], onsets_s[0]) if rows else None)

    marks = []
    group = "stage" if columns["name"] == columns.get("stage") else ""
    for row, onset_s, clock_s in zip(rows, onsets_s, clocks_s, strict=True):
        marks.append(_read_mark(row, onset_s, clock_s if is_clocked else None, scales, group))
    if group:
        return replace(sheet, marks=marks, codes=_choose_stage_codes(marks))
    if fold(layout.header[columns["name"]]) == "kind" and "confidence" in columns:
        reviewed = {fold(row.get("reviewed", "")) for row in rows} == {"yes"}
        return replace(sheet, marks=marks, has_events=True, reviewed=reviewed)
    # RemLogic lists above the table the events that were exported, even if none occurred.
    above = text[:HEAD_BYTES].splitlines()[: layout.line - 1]
    is_listed = any(understand(line) in RESPIRATORY_KINDS for line in above)
    return replace(sheet, marks=marks, has_events=is_listed or None)


def _respell_column(rows: list[Row], key: str, *, may_be_days: bool) -> None:
    cells = respell_numbers([row[key] for row in rows], may_be_days=may_be_days)
    for row, cell in zip(rows, cells, strict=True):
        row[key] = cell


def _read_mark(
    row: Row, onset_s: float, clock_s: float | None, scales: dict[str, float], group: str
) -> Mark:
    """`clock_s` is the onset's time of day, if the table has a clock. `scales` give seconds."""
    stop = row.get("stop", "") if is_blank(row.get("duration", "")) else ""
    if is_blank(stop):
        duration = _read_duration(row, scales.get("duration", 1))
    elif clock_s is not None:
        duration = round((parse_clock(stop) - clock_s) % DAY_S, 6)
    else:
        duration = round(scales["stop"] * parse_number(stop) - onset_s, 6)
    label = row["name"].removesuffix(".0") if group else row["name"]
    mark = to_mark(label, onset_s, duration, row["onset"], row["where"], stop=stop, group=group)
    confidence = parse_number(row.get("confidence", ""))
    return mark._replace(confidence=confidence) if 0 <= confidence <= 1 else mark


def _read_duration(row: Row, unit_s: float) -> str | float:
    """Return seconds, or the text if it is in seconds or cannot be read."""
    written = row.get("duration", "")
    if written.count(":") == 2 and (length_s := parse_elapsed(written)) >= 0:
        return length_s
    if not parse_number(written) > 0 and (named := NAMED_DURATION.search(row["name"])):
        return named[1]
    if unit_s != 1 and not is_blank(written):
        return unit_s * parse_number(written)
    return written


def _find_columns(header: list[str]) -> dict[str, int]:
    places = {fold_name(cell): place for place, cell in reversed(list(enumerate(header)))}
    known = {key: [places[n] for n in names if n in places] for key, names in COLUMNS.items()}
    known["name"] += known["stage"]
    return {key: found[0] for key, found in known.items() if found}


def _list_rows(text: str, layout: Layout, columns: dict[str, int], name: str) -> list[Row]:
    width, onset, described = len(layout.header), columns["onset"], columns["name"]
    lines = [(line, cells) for line, cells in layout.rows(text) if cells != layout.header]
    # Beside decimal points, the comma in 1,230 can only group thousands.
    has_points = any(DECIMAL_POINT.fullmatch(cells[onset]) for _, cells in lines)
    rows = []
    for line, cells in lines:
        if has_points and re.fullmatch(r"\d{1,3},\d{3}", cells[onset]):
            cells[onset] = cells[onset].replace(",", "")
        if layout.separator == " " and described == width - 1:
            cells = [*cells[:described], " ".join(cells[described:])]
        is_shifted = not math.isnan(parse_number(cells[described])) and len(cells) > width
        if is_shifted and any(understand(cell) in (*STAGES, *KINDS) for cell in cells[described:]):
            raise InputError(
                f"Line {line} of {name} has more cells than its header: "
                "save it with tabs between cells, or with decimal points.",
                code="file_damaged",
            )
        rows.append({key: cells[column] for key, column in columns.items()})
        rows[-1]["where"] = f"line {line} of {name}"
    return rows


def _place_clock(
    sheet: Sheet, rows: list[Row], clocks_s: list[float], recording: Extent
) -> tuple[Sheet, list[float]]:
    """Epochs, where they are numbered, say how long after the start the first row is."""
    first_s = find_first(clocks_s)
    first = rows[clocks_s.index(first_s)]
    epoch = parse_number(first.get("epoch", ""))
    if not 1 <= epoch < DAY_S / EPOCH_S:
        # A stopwatch and a clock differ only if the recording did not start at midnight.
        is_in_doubt = is_bare_clock(first["onset"]) and (recording.clock_s or 0) > first_s
        if is_in_doubt and first_s == 0:
            return replace(sheet, notes=[ELAPSED]), count_from(0, clocks_s)
        if is_in_doubt and first_s < HOUR_S:
            sheet = replace(sheet, notes=[MAYBE_ELAPSED])
        return replace(sheet, clock_s=first_s, is_guessed=True), count_from(first_s, clocks_s)
    zero_s = (first_s - (epoch - 1) * EPOCH_S) % DAY_S
    onsets_s = [s + (epoch - 1) * EPOCH_S for s in count_from(first_s, clocks_s)]
    return replace(sheet, clock_s=zero_s or None), onsets_s  # From 00:00:00, time has elapsed.


def _find_origin(row: Row, onset_s: float) -> datetime | None:
    """Polyman gives each onset beside its date and time of day."""
    with suppress(ValueError, OverflowError):
        midnight = datetime.strptime(row.get("date", ""), "%d.%m.%y")
        return midnight + timedelta(seconds=parse_clock(row.get("time", "")) - onset_s)
    return None
