"""Find a cohort's recordings, and the scorings and the subject that go with each."""

import os
import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from hypnea.cohorts.table import TABLE_NAME
from hypnea.errors import InputError
from hypnea.io.content import open_content
from hypnea.io.formats import holds_recording
from hypnea.io.scorings.domino import read_domino_header
from hypnea.io.scorings.reader import is_scoring
from hypnea.io.text import HEAD_BYTES, decode_text

# Each kind of file, the best first. A damaged one is still known by its suffix.
RECORDINGS = ("edf", "bdf", "rec", "hea", "vld", "spo2")
SCORINGS = ("xml", "rml", "tsv", "annot", "eannot")
EITHER = ("csv", "txt", "dat", "bin", "log", "out")
FORMATS = (*RECORDINGS, *SCORINGS, *EITHER)
SUFFIXES = re.compile(rf"(?i)(\.({'|'.join(FORMATS)}))+(\.gz)?$")
NO_NIGHT = re.compile(
    r"(?i)\.(npz|json|html|pdf|png|svg|md|zip|xlsx?|agd|toml|onnx)$|^(chat|pats|nchsdb)-.*dataset"
)
# Where the published cohorts keep their tables.
NO_NIGHTS = ("datasets", "health_data", "actigraphy")
_PURPOSE = (
    r"nsrr|profusion|hypnogram|annotations?|events?|scoring|psg|eeg|revised|reviewed|hypnea"
    r"|stages|staging|sleepscoring|flow.events|(?:sleep.)?profile|domino|remlogic"
)
PURPOSE = re.compile(rf"(?i)(?:(?:^|[-_. ]+)(?:{_PURPOSE}))+$")
SIGNAL = re.compile(r"(?i)(?:^|[-_. ]+)(?:spo2|pulse?|heart.?rate|flow|thora[xc]|abdomen|ecg)$")
VISIT = re.compile(r"(?<![a-z])(baseline|follow-?up|nonrandomized|visit[-_]?\d{1,2}(?!\d))[-_/]?")
NSRR_NAME = re.compile(r"(chat|pats|mesa|shhs)\d?-(?:.*-)?(\d{4,})(?:-.*)?")
NCH_NAME = re.compile(r"(\d+)_\d+")
BIDS_NAME = re.compile(r"(sub-[a-z0-9]+)_.*")
UNNAMED = ""  # The night's name in a file that is named only for what it holds, as `events.txt` is.


@dataclass(frozen=True)
class NightFiles:
    """`scorings` come best first. `cohort` is the one that the file's name declares, if any.

    `parts` are the recording's other files, where each signal has its own.
    """

    name: str
    subject: str
    cohort: str | None
    recording: Path
    scorings: tuple[Path, ...]
    parts: tuple[Path, ...] = ()


@dataclass
class _Night:
    """A night whose scorings are still being gathered."""

    name: str
    recording: Path
    parts: tuple[Path, ...]
    scorings: list[Path]


def find_night_files(folder: Path) -> list[NightFiles]:
    recordings, scorings = _sort_files(folder)
    nights: list[_Night] = []
    for key, namesakes in recordings.items():
        nights += _pair_namesakes(folder, key, namesakes, scorings[key])
    _add_unnamed_scorings(nights, scorings[UNNAMED])
    found = []
    for night in sorted(nights, key=lambda night: night.name):
        subject, cohort = _identify(night.name, night.recording, night.scorings)
        own = tuple(night.scorings)
        found.append(NightFiles(night.name, subject, cohort, night.recording, own, night.parts))
    return found


def _pair_namesakes(
    folder: Path, key: str, namesakes: dict[Path, list[Path]], scorings: list[Path]
) -> Iterator[_Night]:
    """Share the scorings of one name among the recordings of that name, given by their folder."""
    recordings = [paths[0] for paths in namesakes.values()]
    if NSRR_NAME.fullmatch(key):
        # PATS has each night twice: as it was recorded, and harmonised.
        harmonised = [one for one in recordings if "original" not in one.relative_to(folder).parts]
        recordings = harmonised or recordings
    for path in recordings:
        parts = tuple(namesakes[path.parent][1:])
        name = strip_suffixes(path.name)
        if parts:
            name = _name_night(path) or path.parent.name
        own = scorings
        if key == UNNAMED:
            own = [one for one in own if one.parent == path.parent]
        if len(recordings) > 1:
            place = path.parent.relative_to(folder)
            is_named_by_folder = bool(parts) and key == UNNAMED
            name = (place if is_named_by_folder else place / name).as_posix()
            own = [one for one in own if _find_nearest(one, recordings) == path]
        yield _Night(name, path, parts, _drop_copies(own))


def _add_unnamed_scorings(nights: list[_Night], unnamed: list[Path]) -> None:
    """A scoring named only for what it is goes with the one recording beside it."""
    by_folder = defaultdict(list)
    for night in nights:
        by_folder[night.recording.parent].append(night)
    for path in unnamed:
        beside = by_folder[path.parent]
        if len(beside) == 1 and path not in beside[0].scorings:
            beside[0].scorings.append(path)


def strip_suffixes(name: str) -> str:
    return SUFFIXES.sub("", name)


def _sort_files(folder: Path) -> tuple[dict[str, dict[Path, list[Path]]], dict[str, list[Path]]]:
    """Return the recordings by their night's name and their folder, and the scorings by name."""
    recordings: dict[str, dict[Path, list[Path]]] = defaultdict(dict)
    scorings = defaultdict(list)
    for path in sorted(_walk(folder), key=_preference):
        kind = _classify(path)
        if kind is None:
            continue
        key = _name_night(path).casefold()
        if kind == "scoring":
            scorings[key].append(path)
            continue
        # Of a night that is there in two formats, keep the first.
        found = recordings[key].setdefault(path.parent, [])
        if not found or (_is_domino(found[0]) and _is_domino(path)):
            found.append(path)
    return recordings, scorings


def _walk(folder: Path) -> Iterator[Path]:
    seen = set()
    for parent, children, names in os.walk(folder, followlinks=True):
        real = os.path.realpath(parent)
        if real in seen:  # A link leads back to it.
            children.clear()
            continue
        seen.add(real)
        children[:] = sorted(child for child in children if not child.startswith((".", "__MACOSX")))
        for name in names:
            is_table = name.lower() == TABLE_NAME or (
                Path(parent).name.lower() in NO_NIGHTS and name.lower().endswith(".csv")
            )
            if not (is_table or name.startswith(".") or NO_NIGHT.search(name)):
                yield Path(parent, name)


def _to_format(path: Path) -> str:
    return path.name.lower().removesuffix(".gz").rpartition(".")[2]


def _preference(path: Path) -> tuple[bool, int, Path]:
    kind = _to_format(path)
    # An export in XML holds more than the same one in EDF+.
    order = ("xml", *FORMATS)
    place = order.index(kind) if kind in order else len(order)
    return "nsrr" not in path.name.lower(), place, path


def _classify(path: Path) -> str | None:
    kind = _to_format(path)
    if kind in SCORINGS and kind != "tsv":
        return "scoring"
    with suppress(InputError):
        if is_scoring(path):
            return "scoring"
    if holds_recording(path):
        return "recording"
    # What cannot be read must fail its night with the reason, and not vanish.
    purpose = PURPOSE.search(strip_suffixes(path.name))
    is_named_as_scoring = purpose is not None and not purpose[0].lower().endswith(("psg", "eeg"))
    if kind == "tsv" or is_named_as_scoring:
        return "scoring" if kind in FORMATS else None
    return "recording" if kind in RECORDINGS else None


def _is_domino(path: Path) -> bool:
    with suppress(InputError), open_content(path) as content:
        return bool(read_domino_header(decode_text(content.read(0, HEAD_BYTES))))
    return False


def _name_night(path: Path) -> str:
    """Return a file's name less what it holds, which Domino puts first: `Flow Events - anna`."""
    name = strip_suffixes(path.name)
    if _to_format(path) == "txt" and _is_domino(path):
        name = name.partition(" - ")[2] or SIGNAL.sub("", name)
    return PURPOSE.sub("", name).strip()


def _drop_copies(scorings: list[Path]) -> list[Path]:
    """The NSRR's XML is a translation of Profusion's."""
    has_nsrr = any("nsrr" in path.name.lower() for path in scorings)
    return [path for path in scorings if not (has_nsrr and "profusion" in path.name.lower())]


def _find_nearest(scoring: Path, recordings: list[Path]) -> Path | None:
    """Of recordings with one name, return the one whose folders are the most like the scoring's."""
    folders = set(scoring.parent.parts)
    distances = [len(folders ^ set(path.parent.parts)) for path in recordings]
    nearest = min(distances)
    return recordings[distances.index(nearest)] if distances.count(nearest) == 1 else None


def _identify(name: str, path: Path, scorings: list[Path]) -> tuple[str, str | None]:
    """Return the subject, which a child's visits share, and the cohort."""
    stem = strip_suffixes(path.name).casefold()
    if match := NSRR_NAME.fullmatch(stem):
        return f"{match[1]}-{match[2]}", match[1]
    has_tsv = any(_to_format(one) == "tsv" for one in scorings)
    has_nch_layout = has_tsv or path.parent.name.lower() == "sleep_data"
    match = NCH_NAME.fullmatch(stem)
    if match and has_nch_layout:
        return match[1], "nch"
    if match := BIDS_NAME.fullmatch(stem):
        return match[1], None
    return VISIT.sub("", name.casefold()).strip("-_/ ") or name, None
