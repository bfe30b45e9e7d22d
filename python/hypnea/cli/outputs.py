"""A cohort's output folder: which name each night has there, and which nights are done."""

import argparse
import json
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import count, zip_longest
from pathlib import Path
from typing import NamedTuple

from hypnea import __version__
from hypnea.errors import HypneaError, InputError, name_write_failure
from hypnea.files import atomic_path
from hypnea.io.devices.physionet import find_header
from hypnea.report import HEADED, WRITERS, Heading
from hypnea.report.overwrite import read_head
from hypnea.result import Result

SUMMARY = "summary.csv"
COMPARISON = ".nights.html"
LEDGER = ".hypnea"
# Recordings and their reference scoring have these suffixes too, so ours carry a mark.
MARK = ".hypnea"
MARKED_SUFFIXES = (".csv", ".edf", ".xml")
LONGEST_NAME_BYTES = 160
MOST_NIGHTS = 99
NIGHT_MARK = re.compile(r"\.(night\d+|nights)$", re.IGNORECASE)


class _Stamp(NamedTuple):
    """`made_from` is empty until every file of its `nights` is written."""

    source: str
    made_from: str
    nights: int


@dataclass(frozen=True)
class Destination:
    """One recording's place in the folder. With `each_night`, its nights' files are numbered.

    Its stamp records whose name this is and, once every file is written, what they were made from.
    """

    folder: Path
    name: str
    source: str
    made_from: str
    suffixes: tuple[str, ...]
    each_night: bool = False

    def path(self, suffix: str, night: int = 1) -> Path:
        number = f".night{night}" if self.each_night else ""
        mark = MARK if suffix in MARKED_SUFFIXES else ""
        return self.folder / f"{self.name}{number}{mark}{suffix}"

    def load(self) -> list[Result] | None:
        """Return the results of an earlier run, if nothing has changed since."""
        stamp = _read_stamp(self._stamp)
        if stamp is None or stamp.source != self.source or stamp.made_from != self.made_from:
            return None
        numbers = range(1, stamp.nights + 1)
        try:
            is_whole = all(self.path(s, n).is_file() for n in numbers for s in self.suffixes)
            return [Result.load(self.path(".json", n)) for n in numbers] if is_whole else None
        except HypneaError:
            return None

    def save(self, outcomes: Sequence[Result | HypneaError]) -> None:
        """An earlier run's files for a night that has now failed, or is no more, are removed."""
        stamp = _read_stamp(self._stamp) if self.each_night else None
        nights_before = stamp.nights if stamp else 0
        nights = max(nights_before, len(outcomes))
        self._write_stamp("", nights)
        for night, outcome in zip_longest(range(1, nights + 1), outcomes):
            for suffix in self.suffixes:
                if isinstance(outcome, Result):
                    outcome.save(self.path(suffix, night))
                elif night <= nights_before:
                    self.path(suffix, night).unlink(missing_ok=True)
        if self.each_night and not save_comparison(outcomes, self._comparison):
            self._comparison.unlink(missing_ok=True)
        if all(isinstance(outcome, Result) for outcome in outcomes):
            self._write_stamp(self.made_from, len(outcomes))

    @property
    def _comparison(self) -> Path:
        return self.folder / f"{self.name}{COMPARISON}"

    @property
    def _stamp(self) -> Path:
        return self.folder / LEDGER / f"{self.name}.stamp"

    def _write_stamp(self, made_from: str, nights: int) -> None:
        with atomic_path(self._stamp) as temporary:
            temporary.write_text(json.dumps([self.source, made_from, nights]), encoding="ascii")


def assign_destinations(
    folder: Path,
    recordings: Sequence[tuple[Path, str]],
    suffixes: Iterable[str],
    *,
    each_night: bool = False,
) -> list[Destination]:
    """Give each recording a name that no other has, or had in an earlier run.

    Each comes with a description of all that decides its result.
    """
    try:
        (folder / LEDGER).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"Cannot use {folder} as a folder ({error.strerror}): choose another --output.",
            code=name_write_failure(error),
            errno=error.errno,
        ) from error
    stamps = {path.stem: _read_stamp(path) for path in (folder / LEDGER).glob("*.stamp")}
    names = {stamp.source: name for name, stamp in stamps.items() if stamp}
    taken = {name.casefold() for name in names.values()}
    # Files that were here before, such as a recording's own JSON sidecar, are not ours to replace.
    unmarked = WRITERS.keys() - MARKED_SUFFIXES
    others = (path for path in folder.iterdir() if path.suffix.lower() in unmarked)
    taken |= {NIGHT_MARK.sub("", path.stem).casefold() for path in others}
    wanted = {".json", *suffixes}
    destinations = []
    for file, made_from in recordings:
        source = str(resolve(file))
        name = names.get(source) or _take_name(resolve(file) if file.is_dir() else file, taken)
        place = Destination(folder, name, source, f"{__version__} {made_from}", (), each_night)
        # A report from an earlier run must not be left to disagree with a newer result.
        kept = {s for s in WRITERS if source in names and place.path(s).exists()}
        destinations.append(replace(place, suffixes=tuple(sorted(wanted | kept))))
    return destinations


def save_comparison(
    outcomes: Sequence[Result | HypneaError], path: Path, heading: Heading | None = None
) -> bool:
    """Write the page for a recording's nights, and return whether there were enough for one."""
    nights = {f"Night {n}": one for n, one in enumerate(outcomes, 1) if isinstance(one, Result)}
    if len(nights) < 2:
        return False
    from hypnea.report.comparison import compare  # One night need not wait for it to load.

    compare(nights.values(), names=list(nights)).save(path, heading=heading)
    return True


def add_details_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--details", action="store_true", help="print every figure, not a summary")


def add_heading_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--heading",
        action="append",
        default=[],
        metavar="NAME=TEXT",
        help="a line for the top of one night's report, as in Name=Ada; may be repeated",
    )


def check_heading(args: argparse.Namespace, outputs: Iterable[Path]) -> dict[str, str]:
    if not all("=" in line for line in args.heading):
        raise argparse.ArgumentError(None, "--heading takes NAME=TEXT, as in --heading Name=Ada")
    if args.heading and not any(path.suffix.lower() in HEADED for path in outputs):
        raise argparse.ArgumentError(
            None, f"--heading is for one night: give --output a file ({' '.join(HEADED)})"
        )
    return dict(line.split("=", 1) for line in args.heading)


def refuse_to_replace_inputs(outputs: Iterable[Path], inputs: Iterable[Path]) -> None:
    sources = set(map(_identify, inputs))
    for output in outputs:
        if _identify(output) in sources:
            raise InputError(
                f"{output} is an input and would be replaced: choose another --output.",
                code="cannot_write",
            )


def _identify(path: Path) -> object:
    """On Windows and macOS, names that differ in case are one file."""
    with suppress(OSError, ValueError):
        if (status := path.stat()).st_ino:
            return status.st_dev, status.st_ino
    return resolve(path)


def resolve(path: Path) -> Path:
    try:
        return path.resolve()
    except (OSError, RuntimeError):  # A loop of links. Reading the file reports it.
        return path.absolute()


def describe_file(path: Path) -> str:
    """Return something that changes when the file does."""
    files = [path]
    if header := find_header(path):  # WFDB keeps its samples in files that the header names.
        names = set(read_head(header).decode(errors="replace").split())
        own = (one for one in header.parent.iterdir() if {one.name, one.stem} & names)
        files = [header, *sorted(one for one in own if one.suffix not in WRITERS)]
    try:
        return ", ".join(f"{s.st_size} bytes at {s.st_mtime_ns}" for s in map(Path.stat, files))
    except OSError:
        return "unreadable"


def _take_name(file: Path, taken: set[str]) -> str:
    stem = Path(file.stem).stem if file.suffix.lower() == ".gz" else file.stem
    stem = stem.encode(errors="replace")[:LONGEST_NAME_BYTES].decode(errors="ignore")
    stem = NIGHT_MARK.sub(r"-\1", stem)
    candidates = (stem if number == 1 else f"{stem}-{number}" for number in count(1))
    name = next(name for name in candidates if name.casefold() not in taken)
    taken.add(name.casefold())
    return name


def _read_stamp(path: Path) -> _Stamp | None:
    try:
        source, made_from, *nights = json.loads(path.read_bytes())
        return _Stamp(str(source), str(made_from), min(max(1, int(*nights)), MOST_NIGHTS))
    except (OSError, ValueError, TypeError, OverflowError):
        return None
