"""A night's stages and events, gathered from the marks of its files."""

import math
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from hypnea.arrays import Integers, upper_median
from hypnea.errors import InputError
from hypnea.io.scorings.names import (
    AROUSAL,
    IGNORE,
    KINDS,
    STAGES,
    SUSPECT,
    UNKNOWN,
    UNSURE,
    NameMap,
    count_unknown_words,
    list_tags,
    understand,
)
from hypnea.io.scorings.sheet import Extent, Mark, Sheet, line_up
from hypnea.io.text import fold
from hypnea.messages import Message
from hypnea.recording import check_duration
from hypnea.result_parts import EPOCH_S, RESPIRATORY_KINDS, UNSCORABLE, Event, Spans

UNSURE_KINDS = {"chat": "mixed_apnea", "mesa": "hypopnea"}
UNSCORED_SPAN = "Not scorable"
FREE_TEXT = "(free text)"
APNEA_LENGTHS_S = (5, 180)
NEAR_S = 10
MOST_LISTED = 20
MOST_UNKNOWN, FEWEST_ROWS = 0.95, 5
BEGUN_TOGETHER = Message(
    "scoring_begun_together",
    "The scoring is in clock time, and the recording's start is not known: they were taken to "
    "begin together.",
)
HALF_DAY_S = (11 * 3600, 14 * 3600)  # Scoring starts up to 2 h after the recording.


@dataclass(frozen=True, eq=False)
class Scoring:
    """A night's stages and events, as read from a scoring file. What was not scored is None.

    stages: for each 30 s, 0 wake, 1 light, 2 deep, 3 REM or -1 unscored.
    reviewed: None unless hypnea wrote the file. Then it says whether a review was finished.
    ahi, age_years, unscored: the AHI, the age and the spans marked unusable, if the file has them.
    ignored: the names in the file that stand for no stage or event.
    warnings: any guess that was made about its clock.
    """

    stages: Integers | None
    events: tuple[Event, ...] | None
    reviewed: bool | None = None
    ahi: float | None = None
    unscored: Spans = ()
    age_years: float | None = None
    ignored: tuple[str, ...] = ()
    warnings: tuple[Message, ...] = ()


def collect(
    sheets: Sequence[Sheet], recording: Extent, cohort: str | None, names: NameMap
) -> Scoring:
    """Keep the stages and events, once each. Refuse a name that could be either, and is unknown."""
    where = " and ".join(dict.fromkeys(sheet.name for sheet in sheets))
    by_name = defaultdict(list)
    found: dict[str, list[Mark]] = defaultdict(list)
    for mark in line_up(sheets, recording):
        by_name[mark.name, mark.group].append(mark)
    unscored = by_name.pop((UNSCORED_SPAN, ""), [])
    codes = {name: meaning for sheet in sheets for name, meaning in sheet.codes.items()}
    for (name, group), marks in by_name.items():
        meaning = names.find(name) or codes.get(name) or _interpret(name, group, cohort, where)
        found[meaning] += marks
    late = _check_overlap(found, recording, where)
    stages = _paint_stages(found, where)
    if doubted := sorted({_generalise(name) for name in _find_doubts(found, stages)}):
        more = f" and {len(doubted) - MOST_LISTED} more" if len(doubted) > MOST_LISTED else ""
        name, meaning = ("0", "wake") if doubted[0].isdigit() else ("NAME", "hypopnea")
        raise InputError(
            f"{where} has unknown names that could be apneas or stages, "
            f"{', '.join(map(repr, doubted[:MOST_LISTED]))}{more}: say what each means, as in "
            f'names={{"{name}": "{meaning}"}} or --names {name}={meaning}; '
            '"ignore" leaves one out.',
            code="ambiguous_input",
            argument="names",
        )
    _check_understood(found, sheets, where)
    ignored = {
        # A technician's own words may name the child.
        FREE_TEXT if count_unknown_words(name) > (2 if is_timed else 0) else _generalise(name)
        for meaning in (AROUSAL, IGNORE, SUSPECT, UNKNOWN)
        for name, is_timed in {(mark.name, mark.duration > 0) for mark in found[meaning]}
    }
    is_start_guessed = recording.start is None and any(sheet.is_guessed for sheet in sheets)
    own = next((sheet for sheet in sheets if sheet.reviewed is not None), sheets[0])
    return Scoring(
        stages,
        _list_events(found, sheets, where),
        own.reviewed,
        own.ahi,
        tuple((m.onset, m.onset + m.duration) for m in unscored if m.duration),
        own.age_years,
        tuple(sorted(ignored - {""})),
        (
            *([BEGUN_TOGETHER] if is_start_guessed else []),
            *dict.fromkeys(note for sheet in sheets for note in sheet.notes),
            *late,
        ),
    )


def _check_overlap(found: Mapping[str, list[Mark]], recording: Extent, where: str) -> list[Message]:
    """Refuse a scoring that misses the recording. If its length is unknown, return a warning."""
    marks = [m for meaning in (*STAGES, *KINDS) for m in found[meaning] if not math.isnan(m.onset)]
    if not marks:
        return []
    first_s, last_s = min(m.onset for m in marks), max(m.onset + m.duration for m in marks)
    if last_s < 0:
        raise InputError(
            f"{where} ends {-last_s / 3600:.1f} h before the recording starts: check that both are "
            "of the same night, and their clocks.",
            code="not_same_night",
        )
    cause = "check that both are of the same night, and their clocks"
    if is_half_a_day := HALF_DAY_S[0] < first_s < HALF_DAY_S[1]:
        cause = "its clock may have 12 hours, so write its times with AM and PM, or with 24"
    what = "stages" if any(found[stage] for stage in STAGES) else "events"
    lag = f"begins {first_s / 3600:.1f} h after the recording starts"
    if recording.duration_s is not None and first_s >= recording.duration_s:
        raise InputError(
            f"In {where}, the {what} all lie outside the recording, which lasts "
            f"{recording.duration_s / 3600:.1f} h. The scoring {lag}: {cause}.",
            code="not_same_night",
        )
    warning = Message("scoring_begins_late", f"The scoring {lag}: {cause}.", hours=first_s / 3600)
    return [warning] if is_half_a_day and recording.duration_s is None else []


def _check_understood(found: Mapping[str, list[Mark]], sheets: Sequence[Sheet], where: str) -> None:
    """Rows that nearly all mean nothing were split wrongly, or are in an unknown language."""
    unknown, rows = found[UNKNOWN] + found[SUSPECT], sum(map(len, found.values()))
    is_text = not any(sheet.is_edf for sheet in sheets)  # A recording may hold only notes.
    if is_text and len(unknown) >= max(FEWEST_ROWS, MOST_UNKNOWN * rows):
        is_timed = 2 * sum(math.isnan(mark.onset) for mark in unknown) < len(unknown)
        cause = "no known stage or event" if is_timed else "no time that can be read"
        raise InputError(
            f"{len(unknown)} of the {rows} rows of {where} have {cause}: check that each has its "
            "start, duration and name under those headings, or say what names mean with names=.",
            code="ambiguous_input",
            argument="names",
        )


def _interpret(name: str, group: str, cohort: str | None, where: str) -> str:
    meaning = understand(name)
    if group == "stage" and meaning not in STAGES:
        is_gap = meaning in ("artefact", IGNORE) or fold(name) in ("", "a", "unknown")
        return "unscored" if is_gap else SUSPECT
    if group == "other" and meaning in (*STAGES, UNKNOWN):
        return IGNORE
    if meaning != UNSURE:
        return meaning
    if kind := UNSURE_KINDS.get(fold(cohort or "")):
        return kind
    raise InputError(
        f"{where} has events named Unsure, which are mixed apneas in CHAT and hypopneas in MESA: "
        "name the cohort whose meaning applies, with --cohort chat or --cohort mesa, or give "
        "--names Unsure=MEANING.",
        code="ambiguous_input",
        argument="cohort",
    )


def _find_doubts(found: Mapping[str, list[Mark]], stages: Integers | None) -> Iterator[str]:
    """Yield the unknown names that are worded or timed like an apnea or a stage."""
    is_timed = any(mark.duration for kind in (*KINDS, AROUSAL) for mark in found[kind])
    # Where the two commonest events are understood, a name with no known word is something else.
    is_understood = found["hypopnea"] and (found["obstructive_apnea"] or found["apnea"])
    for meaning in (SUSPECT, UNKNOWN):
        by_name = defaultdict(list)
        for mark in found[meaning]:
            by_name[_generalise(mark.name)].append(mark)
        for name, marks in by_name.items():
            length_s = upper_median(np.array([mark.duration for mark in marks]))
            if AROUSAL in list_tags(name) and _follow_events(marks, found):
                continue
            if meaning == SUSPECT:
                # What takes no time is a technician's note, unless the events take none either.
                is_repeated = len(marks) > 1 and not is_timed
                is_doubted = bool(length_s) or is_repeated or marks[0].group == "stage"
            else:
                like_apnea = APNEA_LENGTHS_S[0] <= length_s <= APNEA_LENGTHS_S[1]
                is_doubted = (like_apnea and not is_understood) or _fills_epochs(marks, stages)
            if is_doubted:
                yield name


def _follow_events(marks: list[Mark], found: Mapping[str, list[Mark]]) -> bool:
    """Whether most marks begin as a known event ends, as a `Hypopnea arousal` does."""
    ends_s = np.sort([m.onset + m.duration for kind in RESPIRATORY_KINDS for m in found[kind]])
    onsets_s = np.array([mark.onset for mark in marks])
    before, after = (np.searchsorted(ends_s, onsets_s + lag_s) for lag_s in (-NEAR_S, NEAR_S))
    return bool(np.mean(after > before) > 0.5)


def _fills_epochs(marks: list[Mark], stages: Integers | None) -> bool:
    """Whether the marks last whole epochs, some of which have no stage."""
    if not all(mark.duration and not round(mark.duration, 1) % EPOCH_S for mark in marks):
        return False
    epochs = (_find_epoch(mark.onset) for mark in marks)
    return stages is None or any(n >= len(stages) or stages[n] == UNSCORABLE for n in epochs)


def _generalise(name: str) -> str:
    """Put `*` for the readings in a name, so that it is listed once, as a map of names takes it."""
    return re.sub(r"\d+[.,:/-][\d.,:/-]*\d|\d{3,}|\d+(?= ?%)", "*", " ".join(name[:100].split()))


def _list_events(
    found: Mapping[str, list[Mark]], sheets: Sequence[Sheet], where: str
) -> tuple[Event, ...] | None:
    """A file with no events may never have been scored for them, which is not an AHI of zero."""
    events = {}
    for kind in KINDS:
        for mark in found[kind]:
            if math.isnan(mark.onset):
                raise InputError(
                    f"{where} has a {kind} with no readable time: correct it.", code="file_damaged"
                )
            check_duration(mark.onset + mark.duration, f"The scoring in {where}")
            if mark.onset + mark.duration >= 0:
                onset, duration = max(mark.onset, 0.0), mark.duration + min(mark.onset, 0.0)
                events[onset, duration, kind] = Event(kind, onset, duration, mark.confidence)
    claims = {sheet.has_events for sheet in sheets}
    # Arousals and the like show that someone scored events, even if none was respiratory.
    is_shown = found["desaturation"] or any(mark.duration for mark in found[AROUSAL])
    has_events = any(found[kind] for kind in RESPIRATORY_KINDS) or True in claims
    if has_events or (None in claims and False not in claims and is_shown):
        return tuple(events[key] for key in sorted(events))
    return None


def _paint_stages(found: Mapping[str, list[Mark]], where: str) -> Integers | None:
    """Give each epoch the stage at its middle. A stage with no duration lasts until the next."""
    marks = [(mark, code) for stage, code in STAGES.items() for mark in found[stage]]
    marks = [(mark, code) for mark, code in marks if not math.isnan(mark.onset)]
    # Among stages that have a length, a `REM` with none is a note; so is a lone letter.
    timed = [(mark, code) for mark, code in marks if mark.duration >= 1]
    if 2 * len(timed) > len(marks) or all(len(m.name) < 2 and not m.group for m, _ in marks):
        marks = timed
    if all(code == UNSCORABLE for _, code in marks):
        return None
    spans = sorted({(mark.onset, mark.duration, code) for mark, code in marks})
    next_onsets = [onset for onset, *_ in spans[1:]] + [spans[-1][0] + EPOCH_S]
    runs = []
    for (onset, duration, stage), next_onset in zip(spans, next_onsets, strict=True):
        end = onset + duration if duration else next_onset
        check_duration(end, f"The scoring in {where}")
        runs.append((_find_epoch(onset), _find_epoch(end), stage))
    stages = np.full(max(stop for _, stop, _ in runs), UNSCORABLE, dtype=np.int8)
    for first, stop, stage in runs:
        stages[first:stop] = stage
    return stages if np.any(stages != UNSCORABLE) else None


def _find_epoch(seconds: float) -> int:
    return max(0, math.ceil(seconds / EPOCH_S - 0.5))
