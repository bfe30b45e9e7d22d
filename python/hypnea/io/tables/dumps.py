"""Text that is no plain table: the dumps of Masimo, Nellcor, Polar, Empatica and Domino."""

import io
import re
from collections.abc import Callable
from datetime import datetime, timedelta
from functools import lru_cache
from pathlib import PurePath

import numpy as np

from hypnea.errors import InputError
from hypnea.io.channels.candidates import Channel
from hypnea.io.channels.labels import interpret
from hypnea.io.content import CUT_SHORT, Content
from hypnea.io.signal_file import START_IS_UTC, DecodedFile, NoSignals
from hypnea.io.tables.layouts import Rows, Table
from hypnea.io.tables.row_clock import find_start
from hypnea.io.text import HEAD_BYTES, Layout, parse_number, read_text
from hypnea.io.times import DAY_S, UNIX_EPOCH, parse_times
from hypnea.messages import Message
from hypnea.recording import check_duration, check_rate

LARGEST_MB = 128
DOMINO_MB, DOMINO_LINES = 512, 16_000_000  # 17 h at 256 Hz.
# Masimo's and Nellcor's rows follow lines that are quoted in public code. How Masimo's serial
# output spells a probe that is off is a guess.
MASIMO_ROW = re.compile(
    r"(?P<time>\d\d?[/\\.-]\d\d?[/\\.-]\d{2,4}[\s,;]+\d\d?:\d\d:\d\d)[\s,;]+(?:SN=\w*[\s,;]+)?"
    r"SPO2= *(?P<spo2>[\d.-]+)%?[\s,;]+(?:BPM|PR)= *(?P<pulse>[\d-]+)"
    r"(?:.{0,300}EXC=(?P<flags>[\da-f]{1,8}))?",
    re.IGNORECASE,
)
# No sensor, a defective one and one that is off the patient; and low signal quality.
MASIMO_NO_SENSOR, MASIMO_LOW_QUALITY = 0x001 | 0x002 | 0x020, 0x400
NELLCOR_HEADER = re.compile(r"%SPO2 +(BPM|PR)\b|SpO2 Limit:", re.IGNORECASE)
# A star marks a reading that is beyond its alarm's limit.
NELLCOR_ROW = re.compile(
    r"(?P<time>\d\d?-\w{2,4}-\d{2,4}\s+\d\d?:\d\d:\d\d)\s+(?P<spo2>\d+|-+)\*?\s+(?P<pulse>\d+|-+)"
)
DOMINO_FIELD = re.compile(
    r'(?m)^"?(signal type|start time|sample rate|length|unit|data) ?:(.*)', re.I
)
DOMINO_VALUE = re.compile(r"(?m)^(?:[^;\t\n]*[;\t])?([^;\t\n]*)[^\n]*")
EMPATICA_HEADER = re.compile(r"(\d{10}(?:\.\d+)?), *IBI\b")
POLAR_HEADER = re.compile(r"\s*\[Params\]")
POLAR_BEAT_BY_BEAT = "238"  # As its `Interval`. Any other is the seconds between heart rates.

Opener = Callable[[Content], Table | DecodedFile]


def find_dump(head: str) -> Opener | None:
    if _is_domino(_read_fields(head)):
        return _open_domino
    if POLAR_HEADER.match(head):
        return _open_polar
    if header := EMPATICA_HEADER.match(head):
        return lambda content: _open_empatica(content, float(header[1]))
    if MASIMO_ROW.search(head):
        return lambda content: _open_rows(content, "Masimo", MASIMO_ROW, "mdy")
    if NELLCOR_HEADER.search(head) and NELLCOR_ROW.search(head):
        return lambda content: _open_rows(content, "Nellcor", NELLCOR_ROW, "dmy")
    return None


def _open_polar(content: Content) -> Table:
    text = _to_newlines(read_text(content, LARGEST_MB))
    above, mark, _ = text.partition("[HRData]")
    stated = dict(re.findall(r"(?m)^(\w+)=(\S*)", above))
    if not mark or stated.get("Interval") != POLAR_BEAT_BY_BEAT:
        raise InputError(
            f"{content.name} is a Polar HRM file with no beat-by-beat intervals, which scoring "
            "needs: record in the R-R mode.",
            code="no_usable_signal",
        )
    clock = parse_times([f"{stated.get('Date')} {stated.get('StartTime')}"], "", "ymd")
    start, _ = find_start(clock, clock.seconds[0], 0)
    layout = Layout(["RR (ms)"], above.count("\n") + 1, "\t", wrapped=False)
    return Table("Polar", layout.header, lambda: layout.rows(text), [], start=start)


def _open_empatica(content: Content, start_s: float) -> Table:
    text = read_text(content, LARGEST_MB)
    content.warnings.append(START_IS_UTC)
    layout = Layout(["Time (s)", "IBI (s)"], 1, ",", wrapped=False)
    start = UNIX_EPOCH + timedelta(seconds=start_s)
    return Table("Empatica", layout.header, lambda: layout.rows(text), [0], start=start)


def _open_rows(content: Content, maker: str, pattern: re.Pattern[str], order: str) -> Table:
    """Headers, which hold serial numbers and alarm limits, may come again on every page."""
    text = read_text(content, LARGEST_MB)

    def rows() -> Rows:
        garbled, doubted, count = [], 0, 0
        for line, written in enumerate(io.StringIO(text, newline=None), 1):
            if not (row := pattern.search(written[:1000])):
                if count and re.search(r"\d:\d\d:\d\d|=", written):
                    garbled.append(line)
                continue
            flags = int(row.groupdict().get("flags") or "0", 16)
            is_sound = not flags & (MASIMO_NO_SENSOR | MASIMO_LOW_QUALITY)
            if not is_sound and not flags & MASIMO_NO_SENSOR:
                doubted += 1
            count += 1
            readings = [row["spo2"], row["pulse"]] if is_sound else ["", ""]
            yield line, [re.sub("[,;]", " ", row["time"]), *readings]
        if garbled:
            content.warnings.append(
                Message(
                    "table_garbled_lines",
                    f"Garbled lines were left out: {len(garbled)}, from line {garbled[0]}.",
                    lines=len(garbled),
                    first_line=garbled[0],
                )
            )
        if doubted:
            content.warnings.append(
                Message(
                    "oximeter_low_quality",
                    f"{doubted} of {count} readings are marked by the oximeter as of low quality, "
                    "and were taken as no signal.",
                    readings=doubted,
                    total=count,
                )
            )

    return Table(maker, ["Time", "SpO2", "Pulse"], rows, [0], order)


def _read_fields(head: str) -> dict[str, re.Match[str]]:
    return {field[1].lower(): field for field in DOMINO_FIELD.finditer(_to_newlines(head))}


def _is_domino(fields: dict[str, re.Match[str]]) -> bool:
    return {"signal type", "sample rate", "data"} <= fields.keys()


def _to_newlines(text: str) -> str:
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _open_domino(content: Content) -> Table | DecodedFile:
    text = _to_newlines(read_text(content, DOMINO_MB, DOMINO_LINES))
    if not _is_domino(fields := _read_fields(text[:HEAD_BYTES])):
        raise content.lost()
    stated = {name: field[2].strip(' ";\t') for name, field in fields.items()}
    label = _name_signal(stated["signal type"], content.name)
    rate = parse_number(stated["sample rate"].lower().removesuffix("hz"))
    if not rate > 0:
        raise InputError(
            f"{content.name} is Domino's, but states no sample rate: export it again.",
            code="file_damaged",
        )
    check_rate(rate, content.name)
    begins = fields["data"].end() + 1
    parse = lru_cache(1 << 16)(parse_number)
    cells = (row[1] for row in DOMINO_VALUE.finditer(text, begins) if row[0].strip("; \t"))
    values = np.fromiter(map(parse, cells), np.float64)
    values[~(np.abs(values) < 1e18)] = np.nan
    if len(values) < 2:
        raise NoSignals(f"{content.name} has a header but no samples: export it again.")
    check_duration(len(values) / rate, content.name)
    if len(values) < parse_number(stated.get("length", "")):
        content.warnings.append(CUT_SHORT)

    began = stated.get("start time", "")
    clock = parse_times([began], "", "mdy" if began.upper().endswith("M") else "dmy")
    first = text[begins : begins + 1000].strip("; \t\n").split("\n")[0]
    if separator := re.search("[;\t]", first):
        # Parsing millions of times is slow, so the rate is believed if the last row bears it out.
        last = text[-1000:].strip("; \t\n").split("\n")[-1]
        ends = parse_times([row.partition(separator[0])[0] for row in (first, last)], "", "dmy")
        if not (np.diff(ends.seconds)[0] - (len(values) - 1) / rate + 1) % DAY_S < 2:
            layout = Layout(
                ["Time", label], text.count("\n", 0, begins), separator[0], wrapped=False
            )
            return Table("Domino", layout.header, lambda: layout.rows(text), [0], "dmy")
        clock = ends if ends.start or not clock.start else clock
    # Beside Flow_TH, its thermistor, Domino has Flow_DR, for Druck.
    sensor = "pressure" if label.upper() == "FLOW_DR" else ""
    channel = Channel(0, label, rate, stated.get("unit", "")[:8], sensor)
    file = DecodedFile(content.name, "Domino", content.warnings, (channel,), [values], None)
    if clock.wall_clock and 0 <= clock.seconds[0] < 2 * DAY_S:
        moment = (clock.start or datetime.min) + timedelta(seconds=clock.seconds[0])
        file.start = moment if clock.start else None
        file.time_of_day = moment.time()
    return file


def _name_signal(signal_type: str, path: str) -> str:
    """Domino calls the file after the signal, which says more where its type is only `RIP`."""
    label = re.sub(r"(?i)[_ ]type$", "", signal_type)[:40]
    word = re.split(r"[\W_]", PurePath(path).name)[0]
    is_signal = re.fullmatch(r"(?i)thora\w?|abdom\w{0,2}|flow|spo2", word)
    if interpret(label, "", "", is_shared=False) or not is_signal:
        return label
    return word
