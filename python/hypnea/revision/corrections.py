"""What a reviewer changed, and the file that carries it from the report to Python."""

import json
import reprlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, fields, replace
from pathlib import Path
from typing import Any

from hypnea.arrays import is_number
from hypnea.errors import InputError
from hypnea.files import StrPath, atomic_path
from hypnea.result_parts import POSSIBLE, RESPIRATORY_KINDS, UNCOUNTED_KINDS, Event

SCHEMA_VERSION = 2
LARGEST_BYTES = 16 * 2**20
LATEST_S = 1e9
EVENT_KINDS = (*RESPIRATORY_KINDS, *UNCOUNTED_KINDS, "desaturation", "artefact")


@dataclass(frozen=True)
class Decision:
    """The verdict on a review item, which then leaves the queue. It changes no figure itself."""

    onset: float
    duration: float
    reason: str
    accepted: bool


@dataclass(frozen=True, kw_only=True)
class Corrections:
    """Changes for `Result.revise`. Times are seconds from the start of the recording.

    An added event replaces any of its sort that it overlaps, which retypes or moves it. `awake`,
    `asleep` and `unusable` hold (start, stop) spans. `decisions` are the verdicts on the items of
    `result.review`: a review is finished only when no item is left. `reviewer`, `reviewed_at` and
    `note` are free text. `night` is the fingerprint of the only result that these may be applied
    to, and the report fills it in.

    Adding one of `result.possible_events` accepts it as a hypopnea, and removing one rejects it.
    Likewise, adding one of `result.set_aside_events` counts it, and removing one rejects it.
    """

    remove: Sequence[Event] = ()
    add: Sequence[Event] = ()
    awake: Sequence[tuple[float, float]] = ()
    unusable: Sequence[tuple[float, float]] = ()
    note: str = ""
    decisions: Sequence[Decision] = ()
    night: str | None = None
    asleep: Sequence[tuple[float, float]] = ()
    reviewer: str = ""
    reviewed_at: str = ""

    def __post_init__(self) -> None:
        checks = {
            "remove": _check_event,
            "add": _check_new_event,
            "awake": _check_span,
            "asleep": _check_span,
            "unusable": _check_span,
            "decisions": _check_decision,
        }
        for name, check in checks.items():
            items = (check(item, name) for item in _check_list(getattr(self, name), name))
            object.__setattr__(self, name, tuple(dict.fromkeys(items)))
        for name in ("note", "reviewer", "reviewed_at"):
            text = getattr(self, name)
            if not isinstance(text, str):
                raise InputError(f"The {name} is {reprlib.repr(text)}: give text.")
        if not isinstance(self.night, str | None):
            raise InputError(f"The night is {reprlib.repr(self.night)}: give its fingerprint.")

    def save(self, path: StrPath) -> None:
        """Write the JSON that the report and `load` read."""
        text = json.dumps({"schema_version": SCHEMA_VERSION, **asdict(self)}, indent=1)
        with atomic_path(path) as temporary:
            temporary.write_text(text + "\n", encoding="ascii")

    @classmethod
    def load(cls, path: StrPath) -> "Corrections":
        """Read a file of corrections, as the report saves it."""
        document = _read_document(Path(path))
        try:
            for name in ("remove", "add"):
                items = _check_list(document.get(name, ()), name)
                document[name] = [_build(Event, item, name, confidence=1.0) for item in items]
            items = _check_list(document.get("decisions", ()), "decisions")
            document["decisions"] = [_build(Decision, item, "decisions") for item in items]
            return cls(**document)
        except InputError as error:
            raise InputError(f"{path} cannot be used. {error}", code="file_damaged") from error


def _read_document(path: Path) -> dict[str, Any]:
    remedy = "give the file of corrections that the report saved"
    try:
        with path.open("rb") as file:
            document = json.loads(file.read(LARGEST_BYTES))
    except OSError as error:
        raise InputError(
            f"Cannot read {path} ({error.strerror}): check the path.",
            code="file_unreadable",
            errno=error.errno,
        ) from error
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{path} is damaged or is not JSON: {remedy}.", code="file_damaged"
        ) from error
    version = document.pop("schema_version", None) if isinstance(document, dict) else None
    # A saved result has a version too, and is known by its "ahi".
    if type(version) is not int or version < 1 or "ahi" in document:
        raise InputError(
            f"{path} is not a file of corrections: {remedy}.", code="format_not_supported"
        )
    if version > SCHEMA_VERSION:
        raise InputError(
            f"{path} has schema version {version} and this hypnea reads up to {SCHEMA_VERSION}: "
            "upgrade hypnea.",
            code="newer_format",
        )
    # A misspelt key, if it were passed over, would lose corrections without a word.
    known = [field.name for field in fields(Corrections)]
    if unknown := sorted(document.keys() - known):
        raise InputError(f"{path} has the key {reprlib.repr(unknown[0])}: use {', '.join(known)}.")
    return document


def _build(kind: type, item: Any, name: str, **defaults: Any) -> Any:
    try:
        return kind(**defaults | item)
    except TypeError as error:
        keys = ", ".join(field.name for field in fields(kind))
        raise InputError(f"`{name}` holds {reprlib.repr(item)}: give the keys {keys}.") from error


def _check_list(items: object, name: str) -> Iterable[Any]:
    if not isinstance(items, Iterable) or isinstance(items, str | bytes | Mapping):
        raise InputError(f"`{name}` is {reprlib.repr(items)}: give a list.")
    return items


def _check_seconds(value: Any, name: str) -> float:
    if not _is_number_within(value, LATEST_S):
        raise InputError(
            f"`{name}` holds the time {reprlib.repr(value)}: give seconds from the start."
        )
    return float(value)


def _check_event(event: object, name: str) -> Event:
    if not isinstance(event, Event):
        raise InputError(f"`{name}` holds {reprlib.repr(event)}: give a list of hypnea.Event.")
    if event.kind not in EVENT_KINDS:
        raise InputError(
            f"`{name}` holds the kind {reprlib.repr(event.kind)}: use {', '.join(EVENT_KINDS)}."
        )
    if not _is_number_within(event.confidence, 1):
        raise InputError(
            f"`{name}` holds the confidence {reprlib.repr(event.confidence)}: give 0 to 1."
        )
    onset, duration = _check_seconds(event.onset, name), _check_seconds(event.duration, name)
    return Event(event.kind, onset, duration, float(event.confidence))


def _check_new_event(event: object, name: str) -> Event:
    checked = _check_event(event, name)
    if not checked.duration:
        raise InputError(f"`{name}` holds an event of no length at {checked.onset:g} s: give one.")
    if checked.kind == POSSIBLE:
        return replace(checked, kind="hypopnea", confidence=1.0)
    return checked


def _check_span(span: Any, name: str) -> tuple[float, float]:
    try:
        start, stop = span
    except (TypeError, ValueError) as error:
        raise InputError(
            f"`{name}` holds {reprlib.repr(span)}: give a list of (start, stop) in seconds."
        ) from error
    start, stop = _check_seconds(start, name), _check_seconds(stop, name)
    if stop <= start:
        raise InputError(
            f"`{name}` holds a span from {start:g} s to {stop:g} s: give (start, stop), "
            "with the stop after the start."
        )
    return start, stop


def _check_decision(decision: object, name: str) -> Decision:
    if not (
        isinstance(decision, Decision)
        and isinstance(decision.reason, str)
        and isinstance(decision.accepted, bool)
    ):
        raise InputError(f"`{name}` holds {reprlib.repr(decision)}: give a list of Decision.")
    onset, duration = _check_seconds(decision.onset, name), _check_seconds(decision.duration, name)
    return Decision(onset, duration, str(decision.reason), decision.accepted)


def _is_number_within(value: Any, highest: float) -> bool:
    return is_number(value) and bool(0 <= value <= highest)
