"""Luna's `.annot` and `.eannot`, and any other list of one stage for each epoch."""

import math
import re
from bisect import bisect_right

from hypnea.errors import InputError
from hypnea.io.scorings.names import KINDS, STAGES, understand
from hypnea.io.scorings.sheet import Extent, Sheet, count_from, find_first, to_mark
from hypnea.io.text import HEAD_BYTES, parse_number
from hypnea.io.times import DAY_S, parse_clock, parse_elapsed
from hypnea.messages import Message
from hypnea.result_parts import EPOCH_S

# Where the start is among a row's cells, by their number.
STARTS = {3: 1, 4: 2, 5: 3, 6: 3}
# An epoch's number, after its length and then its step, if those are given.
EPOCH = re.compile(r"e(?::(\d{1,9}))??(?::(\d{1,9}))??:(\d{1,9})")
UNTIL_NEXT = ("...", "-")
CODES = {"NR": "light"}  # Non-REM sleep of no stated depth.
Row = tuple[int, list[str]]


def split_luna(text: str) -> list[Row]:
    """Return each row's line, and its class, instance, start and stop."""
    lines = [
        (number, [cell.strip() for cell in line.rstrip().split("\t" if "\t" in line else None)])
        for number, line in enumerate(text.splitlines(), 1)
        if line.strip() and not line.startswith(("#", "class\t", "class "))
    ]
    if 2 * sum(_is_stage(cells) for _, cells in lines[:50]) > len(lines[:50]):
        epochs = enumerate(lines, 1)
        return [(number, [" ".join(cells), "", f"e:{n}", "."]) for n, (number, cells) in epochs]
    rows = [
        (number, [cells[0], cells[1] if at > 1 else ".", *cells[at : at + 2]])
        if (at := STARTS.get(min(len(cells), 6)))
        else (number, [cells[0], ".", "", "?"])
        for number, cells in lines
    ]
    timed = [c for _, c in rows[:50] if _count_seconds(c[2]) >= 0 or parse_clock(c[2]) >= 0]
    is_named = any(_is_known(" ".join(cells[:2])) or cells[0] in CODES for cells in timed)
    has_header = re.search(r"(?m)^class\s+instance\s", text[:HEAD_BYTES])
    return rows if has_header or (is_named and 2 * len(timed) > len(rows[:50])) else []


def read_luna(rows: list[Row], name: str, recording: Extent) -> Sheet:
    """Each time is in seconds, epochs (`e:3`), elapsed (`0+01:00:00`) or the time of day."""
    facts = {cells[0]: cells[1] for _, cells in rows if not cells[2].strip(".")}
    rows = [row for row in rows if row[1][2].strip(".") or _is_known(row[1][0])]
    times = [time for _, cells in rows for time in cells[2:]]
    clocks_s = [math.nan if time.startswith("0+") else _read_clock(time) for time in times]
    is_clocked = any(clock_s >= 0 for clock_s in clocks_s)
    zero_s = parse_clock(facts.get("start_hms", ""))
    is_guessed = is_clocked and math.isnan(zero_s)
    if is_guessed and any(_count_seconds(cells[2]) >= 0 for _, cells in rows):
        if recording.clock_s is None:
            raise InputError(
                f"{name} has both times of day and times from the recording's start, which it does "
                "not state: give that, as in start=recording.start.",
                code="ambiguous_input",
                argument="start",
            )
        zero_s, is_guessed = recording.clock_s, False
    elif is_guessed:
        zero_s = find_first(clocks_s[::2])
    since_s = count_from(zero_s, clocks_s[::2]) if is_clocked else clocks_s[::2]
    onsets_s = [
        _count_seconds(t) if math.isnan(s) else s for s, t in zip(since_s, times[::2], strict=True)
    ]

    end_s = parse_number(facts.get("duration_sec", ""))
    if recording.duration_s is not None:
        end_s = recording.duration_s - (recording.measure_lag(zero_s) if is_clocked else 0)
    timed = sorted((s, cells[0]) for s, (_, cells) in zip(onsets_s, rows, strict=True) if s >= 0)
    every_s = [onset_s for onset_s, _ in timed]
    stages_s = [onset_s for onset_s, kind in timed if _is_stage([kind])]
    marks, warnings = [], []
    for at, (number, (kind, instance, start, stop)) in enumerate(rows):
        onset_s = onsets_s[at]
        if stop in UNTIL_NEXT:
            # Events that are listed among the stages do not end them.
            peers_s = stages_s if _is_stage([kind]) else every_s
            until_s = [*peers_s[(later := bisect_right(peers_s, onset_s)) : later + 1], end_s][0]
            if math.isnan(duration := max(until_s - onset_s, 0.0)):
                duration = EPOCH_S
                warnings.append(
                    Message(
                        "scoring_end_unknown",
                        "The scoring's last row lasts until the recording ends, which is not "
                        "known: it was given 30 s. Pass duration_s=recording.duration.",
                    )
                )
        elif stop == ".":  # An instant, or that one epoch.
            duration = _count_seconds(start, is_stop=True) - onset_s if start[:1] == "e" else 0.0
        elif stop.startswith("+"):
            duration = parse_number(stop)
        elif (clock_s := clocks_s[2 * at + 1]) >= 0:
            duration = round(clock_s - zero_s - onset_s, 6) % DAY_S
        else:
            duration = _count_seconds(stop, is_stop=True) - onset_s
        if instance.isalpha() and _is_known(f"{kind} {instance}"):
            kind = f"{kind} {instance}"
        where = f"line {number} of {name}"
        group = "stage" if kind.isdigit() and not instance else ""
        marks.append(
            to_mark(kind, onset_s, round(duration, 6), start, where, stop=stop, group=group)
        )
    first_s = zero_s if is_clocked else None
    return Sheet(name, marks, clock_s=first_s, is_guessed=is_guessed, codes=CODES, notes=warnings)


def _is_known(name: str) -> bool:
    return understand(name) in (*STAGES, *KINDS)


def _is_stage(cells: list[str]) -> bool:
    """What a digit means differs between laboratories, so the user will be asked."""
    label = " ".join(cells)
    is_code = label in CODES or (len(label) == 1 and label.isdigit())
    return is_code or (len(cells) <= 3 and understand(label) in STAGES)


def _read_clock(time: str) -> float:
    return math.nan if EPOCH.fullmatch(time) else parse_clock(time)


def _count_seconds(time: str, *, is_stop: bool = False) -> float:
    """Return NaN for a time of day. A stop includes its epoch."""
    if epoch := EPOCH.fullmatch(time):
        length_s = int(epoch[1] or epoch[2] or EPOCH_S)
        start_s = float(int(epoch[2] or EPOCH_S) * (int(epoch[3]) - 1))
        return start_s + length_s if is_stop else start_s
    return parse_elapsed(time[2:]) if time.startswith("0+") else parse_number(time)
