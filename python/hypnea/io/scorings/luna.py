"""Luna's `.annot` and `.eannot`, and any other list of one stage for each epoch."""

import math
import re
from bisect import bisect_right

from hypnea.errors import InputError
from hypnea.io.scorings.names import KINDS, STAGES, understand
from hypnea.io.scorings.sheet import Extent, Sheet, count_from, find_first, to_mark
from hypnea.io.scorings.tables import COLUMNS
from hypnea.io.text import HEAD_BYTES, fold_name, parse_number
from hypnea.io.times import DAY_S, parse_clock, parse_elapsed
from hypnea.messages import Message
from hypnea.result_parts import EPOCH_S

# Where the start is among a row's cells, by their number.
STARTS = {3: 1, 4: 2, 5: 3, 6: 3}
# An epoch's number, after its length and then its step, if those are given.
EPOCH = re.compile(r"e(?::(\d{1,9}))??(?::(\d{1,9}))??:(\d{1,9})")
UNTIL_NEXT = ("...", "-")
CODES = {"NR": "light"}  # Non-REM sleep of no stated depth.
END_UNKNOWN = Message(
    "scoring_end_unknown",
    "The scoring's last row lasts until the recording ends, which is not known: it was given "
    "30 s. Pass duration_s=recording.duration.",
)
Row = tuple[int, list[str]]


def split_luna(text: str) -> list[Row]:
    """Return each row's line, and its class, instance, start and stop."""
    lines = [
        (number, [cell.strip() for cell in line.rstrip().split("\t" if "\t" in line else None)])
        for number, line in enumerate(text.splitlines(), 1)
        if line.strip() and not line.startswith(("#", "class\t", "class "))
    ]
    if lines and fold_name(" ".join(lines[0][1])) in COLUMNS["stage"]:
        del lines[0]  # A heading takes no epoch.
    if 2 * sum(_is_stage(cells) for _, cells in lines[:50]) > len(lines[:50]):
        epochs = enumerate(lines, 1)
        return [(number, [" ".join(cells), "", f"e:{n}", "."]) for n, (number, cells) in epochs]
    rows = [(number, _pick_cells(cells)) for number, cells in lines]
    timed = [c for _, c in rows[:50] if _count_seconds(c[2]) >= 0 or parse_clock(c[2]) >= 0]
    is_named = any(_is_known(" ".join(cells[:2])) or cells[0] in CODES for cells in timed)
    has_header = re.search(r"(?m)^class\s+instance\s", text[:HEAD_BYTES])
    return rows if has_header or (is_named and 2 * len(timed) > len(rows[:50])) else []


def _pick_cells(cells: list[str]) -> list[str]:
    at = STARTS.get(min(len(cells), max(STARTS)))
    if at is None:
        return [cells[0], ".", "", "?"]
    instance = cells[1] if at > 1 else "."
    return [cells[0], instance, *cells[at : at + 2]]


def read_luna(rows: list[Row], name: str, recording: Extent) -> Sheet:
    """Each time is in seconds, epochs (`e:3`), elapsed (`0+01:00:00`) or the time of day."""
    facts = {cells[0]: cells[1] for _, cells in rows if not cells[2].strip(".")}
    rows = [(line, cells) for line, cells in rows if cells[2].strip(".") or _is_known(cells[0])]
    kinds = [kind for _, (kind, _, _, _) in rows]
    starts = [start for _, (_, _, start, _) in rows]
    is_clocked = any(_read_clock(time) >= 0 for _, cells in rows for time in cells[2:])
    zero_s = parse_clock(facts.get("start_hms", ""))
    is_guessed = False
    if is_clocked and math.isnan(zero_s):
        zero_s, is_guessed = _find_zero(starts, name, recording)
    onsets_s = _place_starts(starts, zero_s)

    end_s = parse_number(facts.get("duration_sec", ""))
    if recording.duration_s is not None:
        end_s = recording.duration_s - (recording.measure_lag(zero_s) if is_clocked else 0)
    nexts_s = _find_next_onsets(kinds, onsets_s, end_s)

    marks, warnings = [], []
    for (line, cells), onset_s, next_s in zip(rows, onsets_s, nexts_s, strict=True):
        kind, instance, start, stop = cells
        if stop not in UNTIL_NEXT:
            duration_s = _measure_duration(start, stop, onset_s, zero_s)
        elif math.isnan(next_s - onset_s):
            duration_s = EPOCH_S
            warnings.append(END_UNKNOWN)
        else:
            duration_s = max(next_s - onset_s, 0.0)
        if instance.isalpha() and _is_known(f"{kind} {instance}"):
            kind = f"{kind} {instance}"
        where = f"line {line} of {name}"
        group = "stage" if kind.isdigit() and not instance else ""
        marks.append(
            to_mark(kind, onset_s, round(duration_s, 6), start, where, stop=stop, group=group)
        )
    first_s = zero_s if is_clocked else None
    return Sheet(name, marks, clock_s=first_s, is_guessed=is_guessed, codes=CODES, notes=warnings)


def _find_zero(starts: list[str], name: str, recording: Extent) -> tuple[float, bool]:
    """Return the time of day from which the rows count, and whether that is only a guess."""
    if not any(_count_seconds(start) >= 0 for start in starts):
        return find_first([_read_clock(start) for start in starts]), True
    if recording.clock_s is None:
        raise InputError(
            f"{name} has both times of day and times from the recording's start, which it does "
            "not state: give that, as in start=recording.start.",
            code="ambiguous_input",
            argument="start",
        )
    return recording.clock_s, False


def _place_starts(starts: list[str], zero_s: float) -> list[float]:
    by_clock_s = count_from(zero_s, [_read_clock(start) for start in starts])
    return [
        _count_seconds(start) if math.isnan(onset_s) else onset_s
        for start, onset_s in zip(starts, by_clock_s, strict=True)
    ]


def _find_next_onsets(kinds: list[str], onsets_s: list[float], end_s: float) -> list[float]:
    """Return when the row after each begins. Events among the stages do not end them."""
    rows = [(onset_s, _is_stage([kind])) for onset_s, kind in zip(onsets_s, kinds, strict=True)]
    every_s = sorted(onset_s for onset_s in onsets_s if onset_s >= 0)
    stages_s = sorted(onset_s for onset_s, is_stage in rows if is_stage and onset_s >= 0)
    nexts_s = []
    for onset_s, is_stage in rows:
        peers_s = stages_s if is_stage else every_s
        later = bisect_right(peers_s, onset_s)
        nexts_s.append(peers_s[later] if later < len(peers_s) else end_s)
    return nexts_s


def _measure_duration(start: str, stop: str, onset_s: float, zero_s: float) -> float:
    if stop == ".":  # That one epoch, or an instant.
        return _count_seconds(start, is_stop=True) - onset_s if start.startswith("e") else 0.0
    if stop.startswith("+"):
        return parse_number(stop)
    clock_s = _read_clock(stop)
    if clock_s >= 0:
        return round(clock_s - zero_s - onset_s, 6) % DAY_S
    return _count_seconds(stop, is_stop=True) - onset_s


def _is_known(name: str) -> bool:
    return understand(name) in (*STAGES, *KINDS)


def _is_stage(cells: list[str]) -> bool:
    """What a digit means differs between laboratories, so the user will be asked."""
    label = " ".join(cells)
    is_code = label in CODES or (len(label) == 1 and label.isdigit())
    return is_code or (len(cells) <= 3 and understand(label) in STAGES)


def _read_clock(time: str) -> float:
    """Return NaN for any time but a time of day."""
    return math.nan if time.startswith("0+") or EPOCH.fullmatch(time) else parse_clock(time)


def _count_seconds(time: str, *, is_stop: bool = False) -> float:
    """Return NaN for a time of day. A stop includes its epoch."""
    if epoch := EPOCH.fullmatch(time):
        length_s = int(epoch[1] or epoch[2] or EPOCH_S)
        start_s = float(int(epoch[2] or EPOCH_S) * (int(epoch[3]) - 1))
        return start_s + length_s if is_stop else start_s
    return parse_elapsed(time[2:]) if time.startswith("0+") else parse_number(time)
