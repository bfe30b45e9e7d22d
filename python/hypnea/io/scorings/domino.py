"""Somnomedics Domino's scorings."""

import math
import re

from hypnea.errors import InputError
from hypnea.io.scorings.names import STAGES, understand
from hypnea.io.scorings.sheet import Sheet, count_from, find_first, to_mark
from hypnea.io.text import HEAD_BYTES, fold, parse_number, quote
from hypnea.io.times import DAY_S, parse_clock
from hypnea.result_parts import EPOCH_S

DOMINO_FIELD = re.compile(r"\W*[A-Za-z][A-Za-z ]*:[^;]*[;\s]*")
SPAN_DASH = re.compile(r"-(?= ?(?:\d\d?[./]\d\d?[./]\d+ )?\d\d?:\d\d:)")


def read_domino_header(text: str) -> dict[str, str]:
    """Return the fields above the rows, or none if the text is not Domino's."""
    pairs = (line.partition(":") for line in text[:HEAD_BYTES].splitlines()[:12])
    header = {fold(key): value.strip() for key, _, value in pairs}
    return header if {"starttime", "signaltype"} <= header.keys() else {}


def is_domino_scoring(header: dict[str, str]) -> bool:
    return fold(header["signaltype"]).startswith(("impuls", "discret", "diskret"))


def read_domino(text: str, header: dict[str, str], name: str) -> Sheet:
    """Each file holds one thing: the stages, or the events of flow, or arousals, and so on."""
    if not is_domino_scoring(header):
        raise InputError(
            f"{name} is one of Domino's signals: give its Flow Events or Sleep profile.",
            code="format_not_supported",
        )
    is_timed = fold(header["signaltype"]).startswith("impuls")
    is_flow = is_timed and bool(re.search("flow|fluss|resp", header.get("signalid", "").lower()))
    subject = f"{header.get('signalid', '')} {header.get('eventslist', '')}".lower()
    is_staging = not is_timed and bool(re.search(r"schlafprofil|sleep ?profil|\brem\b", subject))
    step_s = parse_number(header.get("rate", "").removesuffix("s"))
    step_s = step_s if step_s > 0 else EPOCH_S
    rows = [
        (f"line {number} of {name}", [cell.strip() for cell in re.split("[;\t]", f"{line};;")])
        for number, line in enumerate(text.splitlines(), 1)
        if line.strip(" ;\t") and not DOMINO_FIELD.fullmatch(line)
    ]
    # An event's row starts with a span, whose ends are more exact than the duration after it.
    spans = [SPAN_DASH.split(cells[0]) for _, cells in rows]
    clocks_s = [parse_clock(span[0]) for span in spans]
    stated_s = parse_clock(header["starttime"])
    first_s = find_first([stated_s, *clocks_s])
    marks = []
    for (where, cells), span, onset_s in zip(
        rows, spans, count_from(first_s, clocks_s), strict=True
    ):
        if is_timed and (not cells[2] or (is_flow and understand(cells[2]) in STAGES)):
            raise InputError(
                f"There is no event's name at {where}: export the file again.", code="file_damaged"
            )
        if math.isnan(onset_s):
            raise InputError(
                f"The time {quote(cells[0])} at {where} cannot be read: correct it.",
                code="file_damaged",
            )
        length_s = round((parse_clock(span[-1]) - parse_clock(span[0])) % DAY_S, 6)
        duration = (length_s if span[1:] else cells[1]) if is_timed else step_s
        mark = to_mark(cells[2 if is_timed else 1], onset_s, duration, cells[0], where)
        marks.append(mark._replace(group="stage" if is_staging else "" if is_flow else "other"))
    return Sheet(name, marks, is_flow, clock_s=first_s, is_guessed=math.isnan(stated_s))
