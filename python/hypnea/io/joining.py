"""Put the files of one night on one clock."""

from dataclasses import dataclass, replace
from datetime import datetime, timedelta

import numpy as np

from hypnea.cleaning.survival import measure_survival
from hypnea.errors import InputError
from hypnea.io.edf.file import MOST_GAP_SAMPLES
from hypnea.io.times import DAY_S
from hypnea.messages import Message
from hypnea.recording import ALL_ROLES, FLOW_ROLES, Recording, Signal, check_duration

# Consecutive parts may overlap a little. Two sensors overlap by more, and are never spliced.
SEAM_S = 60
SHORTEST_GAP_S = 10


@dataclass(frozen=True, eq=False)
class Part:
    """A file and its place in the list. The user `named` some roles; `makeshifts` are poor ones."""

    number: int
    recording: Recording
    named: frozenset[str]
    makeshifts: frozenset[str]


def join(parts: list[Part], notes: list[Message]) -> Recording:
    offsets_s, first = _place(parts, notes)
    ends_s = {part: offsets_s[part] + part.recording.duration for part in parts}
    check_duration(max(ends_s.values()), "The list of files, by their clocks,")
    signals, used = {}, {}
    for role in ALL_ROLES:
        if own := _choose(role, parts, offsets_s, notes):
            used[role] = own
            signals[role] = _splice(
                [(offsets_s[part], part.recording.signals[role]) for part in own]
            )
    for part in parts:
        notes += part.recording.warnings
    _check_overlap(used, offsets_s, ends_s, notes)
    gap_s = reach_s = 0.0
    for part in sorted(parts, key=offsets_s.__getitem__):
        gap_s, reach_s = gap_s + max(0, offsets_s[part] - reach_s), max(reach_s, ends_s[part])
    if gap_s >= SHORTEST_GAP_S:
        notes.append(
            Message(
                "gaps_between_files",
                f"The recording has {gap_s:.6g} s of gaps between files, which are not scored.",
                seconds=gap_s,
            )
        )
    is_dated = any(part.recording.start for part in parts)
    clock = first.time() if first and not is_dated else None
    return Recording(signals, first if is_dated else None, tuple(dict.fromkeys(notes)), clock)


def _place(parts: list[Part], notes: list[Message]) -> tuple[dict[Part, float], datetime | None]:
    """Return each part's seconds after the earliest, and when that began."""
    if clockless := [part for part in parts if part.recording.start_time is None]:
        lengths_s = [part.recording.duration for part in parts]
        roles = [role for part in parts for role in part.recording.signals]
        if max(lengths_s) - min(lengths_s) > SEAM_S or len(set(roles)) < len(roles):
            raise InputError(
                f"File {clockless[0].number} of the list does not say when it starts, so it cannot "
                "be aligned with the others: read it alone, or export it with its times.",
                code="times_wrong",
            )
        if len(parts) > 1:
            notes.append(
                Message(
                    "files_started_together",
                    "Not every file has a clock. Being as long, they were started together.",
                )
            )
        return dict.fromkeys(parts, 0.0), next(
            filter(None, (p.recording.start for p in parts)), None
        )
    starts, last = {}, next(filter(None, (part.recording.start for part in parts)), None)
    for part in parts:
        if part.recording.days_skipped:
            raise InputError(
                f"File {part.number} of the list spans weeks: read it by itself.", code="over_limit"
            )
        start = part.recording.start
        if start is None and (clock := part.recording.start_time):
            # With no date, the nearest day to the file before is meant.
            start = datetime.combine(last or datetime(2000, 1, 2), clock)
            start -= timedelta(round((start - (last or start)).total_seconds() / DAY_S))
        starts[part] = last = start or datetime.min
    first = min(starts.values())
    return {part: (start - first).total_seconds() for part, start in starts.items()}, first


def _choose(
    role: str, parts: list[Part], offsets_s: dict[Part, float], notes: list[Message]
) -> list[Part]:
    """Take the best file that has this role, and every other that does not overlap those taken."""

    def merit(part: Part) -> tuple[bool, bool, float]:
        signal = part.recording.signals[role]
        usable_s = measure_survival(role, signal) * signal.duration
        return role in part.named, bool(usable_s) and role not in part.makeshifts, usable_s

    taken: dict[Part, tuple[float, float]] = {}
    holders = [part for part in parts if role in part.recording.signals]
    if len(holders) > 1:
        holders.sort(key=merit, reverse=True)
    for part in holders:
        start_s, length_s = offsets_s[part], part.recording.signals[role].duration
        overlaps = {p: min(b, start_s + length_s) - max(a, start_s) for p, (a, b) in taken.items()}
        if rivals := [p for p, seconds in overlaps.items() if seconds > min(SEAM_S, length_s / 2)]:
            notes.append(
                Message(
                    "file_overlaps",
                    f"The {role} of file {part.number} was not used, since file {rivals[0].number} "
                    "has it for the same time.",
                    role=role,
                    file=part.number,
                    used_file=rivals[0].number,
                )
            )
        else:
            taken[part] = start_s, start_s + length_s
    return list(taken)


def _splice(pieces: list[tuple[float, Signal]]) -> Signal:
    """Gaps are NaN. A slower piece has its samples repeated."""
    (offset_s, best), rate = pieces[0], max(signal.rate for _, signal in pieces)
    if len(pieces) == 1 and round(offset_s * rate) == 0:
        return best
    length = max(round(at_s * rate) + round(signal.duration * rate) for at_s, signal in pieces)
    if length - sum(len(signal.values) for _, signal in pieces) > MOST_GAP_SAMPLES:
        raise InputError(
            f"The gaps between the files are over the limit of {MOST_GAP_SAMPLES >> 18} MB of "
            "memory: give the files of one night at a time.",
            code="over_limit",
        )
    values = np.full(length, np.nan, dtype=np.float32)
    for at_s, signal in reversed(pieces):
        own, first = signal.values, round(at_s * rate)
        if signal.rate != rate:
            places = (np.arange(round(signal.duration * rate)) + 0.5) * signal.rate / rate
            own = own[np.minimum(places.astype(np.intp), len(own) - 1)]
        np.copyto(values[first : first + len(own)], own, where=~np.isnan(own))
    return replace(best, values=values, rate=rate)


def _check_overlap(
    used: dict[str, list[Part]],
    offsets_s: dict[Part, float],
    ends_s: dict[Part, float],
    notes: list[Message],
) -> None:
    """An event counts by the dip that follows it, so two devices' clocks must agree."""
    flows = [part for role in FLOW_ROLES for part in used.get(role, ())]
    pairs = [(one, other) for one in used.get("spo2", ()) for other in flows]
    if not pairs or any(abs(offsets_s[one] - offsets_s[other]) <= 2 for one, other in pairs):
        return
    if not any(offsets_s[a] < ends_s[b] and offsets_s[b] < ends_s[a] for a, b in pairs):
        raise InputError(
            "By the files' clocks, SpO2 and airflow were never recorded together: check that they "
            "are of one night, and that both devices' clocks were right.",
            code="not_same_night",
        )
    notes.append(
        Message(
            "files_aligned_by_clocks",
            "SpO2 and airflow come from different files, aligned by their clocks. If those differ "
            "by more than a few seconds, events lose their desaturations and the AHI is too low.",
        )
    )
