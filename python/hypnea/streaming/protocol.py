"""A stream spoken in JSON lines: one reply to each request. See docs/reference/streaming.md."""

import json
from collections.abc import Callable
from dataclasses import asdict, fields
from datetime import time
from typing import Any, TypeVar

from hypnea import __version__
from hypnea.conditions import Conditions
from hypnea.errors import HypneaError, InputError
from hypnea.messages import describe_code
from hypnea.result import Result
from hypnea.rules import ScoringRules
from hypnea.streaming.stream import Stream, Update

VERSION = 1
Fields = TypeVar("Fields", ScoringRules, Conditions)

MEBIBYTE = 2**20
LONGEST_LINE_BYTES = 64 * MEBIBYTE
REQUEST_FIELDS = {
    "start": (
        "rates",
        "age_years",
        "rules",
        "patience_s",
        "night_id",
        "start_time",
        "positions",
        "conditions",
        "units",
    ),
    "push": ("samples", "at_s", "after_gap"),
    "finish": ("sleep",),
}
JsonObject = dict[str, Any]


class Conversation:
    """`open_stream` takes the rates and the options of a "start", as `Analyzer.stream` does."""

    def __init__(self, open_stream: Callable[..., Stream]) -> None:
        self._open_stream = open_stream
        self.stream: Stream | None = None
        self.result: Result | None = None

    def answer(self, line: bytes) -> JsonObject:
        try:
            request = _parse(line)
            if request["type"] == "start":
                return self._start(request)
            if self.stream is None:
                raise InputError(
                    f'A "{request["type"]}" came first: send a "start" before it.',
                    code="out_of_order",
                )
            if request["type"] == "push":
                return describe_update(_push(self.stream, request))
            self.result = self.stream.finish(_read_lights(request.get("sleep")))
            return describe_result(self.result)
        except HypneaError as error:
            return describe_failure(error)

    def _start(self, request: JsonObject) -> JsonObject:
        if self.stream is not None:
            raise InputError(
                'The night has started: send a "push" or a "finish".', code="out_of_order"
            )
        if "version" not in request:
            raise InputError(f'The "start" has no "version": add "version": {VERSION}.')
        stream = self._open_stream(request.get("rates"), **_read_options(request))
        self.stream = stream
        return _reply(
            "ready",
            hypnea=__version__,
            received=stream.received,
            events=[asdict(event) for event in stream.events],
            resumed=stream.resumed,
            finished=stream.finished,
            warnings=stream.warnings,
            warning_codes=list(map(describe_code, stream.warnings)),
        )


def _push(stream: Stream, request: JsonObject) -> Update:
    after_gap = request.get("after_gap") or False
    if not isinstance(after_gap, bool):
        raise InputError(f'The "after_gap" cannot be {after_gap!r:.80}: give true or false.')
    return stream.push(at_s=request.get("at_s"), after_gap=after_gap, **_read_samples(request))


def describe_update(update: Update) -> JsonObject:
    return _reply(
        "update", **asdict(update), warning_codes=list(map(describe_code, update.warnings))
    )


def describe_result(result: Result) -> JsonObject:
    return _reply("result", result=result.to_dict())


def describe_failure(error: HypneaError) -> JsonObject:
    cause = "input" if isinstance(error, InputError) else "scorer"
    return _reply("error", cause=cause, message=str(error), code=error.code, values=error.values)


def encode(message: JsonObject) -> str:
    """Strict JSON in ASCII, on one line."""
    return json.dumps(message, separators=(",", ":"), allow_nan=False, default=float)


def _reply(kind: str, **content: object) -> JsonObject:
    return {"type": kind, "version": VERSION, **content}


def _parse(line: bytes) -> JsonObject:
    if len(line) > LONGEST_LINE_BYTES:
        raise InputError(
            f"The line is over {LONGEST_LINE_BYTES // MEBIBYTE} MiB: send smaller pieces.",
            code="over_limit",
        )
    try:
        request = json.loads(line.decode("utf-8-sig"))
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"The line is not JSON ({error}): send one object a line, with null for a lost sample."
        ) from error
    kind = request.get("type") if isinstance(request, dict) else None
    if not isinstance(kind, str) or kind not in REQUEST_FIELDS:
        raise InputError(
            f'The line has the "type" {kind!r:.80}: send an object whose "type" is one of '
            f"{', '.join(REQUEST_FIELDS)}."
        )
    version = request.get("version", VERSION)
    if version != VERSION or isinstance(version, bool):
        raise InputError(f"Version {version!r:.80} is not spoken here: use version {VERSION}.")
    known = ("type", "version", *REQUEST_FIELDS[kind])
    if unknown := request.keys() - set(known):
        raise InputError(f'A "{kind}" has no field {min(unknown)!r:.80}: use {", ".join(known)}.')
    return dict(request)


def _read_options(request: JsonObject) -> dict[str, Any]:
    """Return the arguments of `Analyzer.stream` that a "start" gives. A null is not given."""
    given = {name: value for name, value in request.items() if value is not None}
    as_they_are = ("age_years", "patience_s", "night_id", "units")
    options = {name: given[name] for name in as_they_are if name in given}
    if "rules" in given:
        options["rules"] = _read_fields(ScoringRules, "rules", given["rules"])
    if "start_time" in given:
        options["start_time"] = _read_time(given["start_time"], "start_time")
    if "positions" in given:
        options["positions"] = _read_positions(given["positions"])
    if "conditions" in given:
        options["conditions"] = _read_fields(Conditions, "conditions", given["conditions"])
    return options


def _read_samples(request: JsonObject) -> JsonObject:
    samples = request.get("samples")
    if not isinstance(samples, dict):
        raise InputError('The "push" has no "samples": give them by role, as in {"spo2": [97]}.')
    for role, values in samples.items():
        if role in REQUEST_FIELDS["push"]:
            raise InputError(f'"{role}" is no role: give it beside "samples", not in them.')
        # NumPy would read true as 1, and beside a null, "97" as 97.
        if not isinstance(values, list) or not set(map(type, values)) <= {int, float, type(None)}:
            raise InputError(
                f"The samples of {role!r:.80} are not a list of numbers: send one, with null "
                "where there is no signal."
            )
    return samples


def _read_time(given: Any, field: str) -> time:
    try:
        return time.fromisoformat(given)
    except (TypeError, ValueError) as error:
        raise InputError(
            f'The "{field}" cannot hold {given!r:.80}: give a time of day, as in "21:30:00".'
        ) from error


def _read_lights(given: object) -> list[Any] | None:
    """Only lights: a path would have the scorer open whatever file a host names."""
    if given is None:
        return None
    if not isinstance(given, list):
        raise InputError(
            f'The "sleep" cannot be {given!r:.80}: give lights off and on, as in [1800, 30600] or '
            '["21:30", "06:45"].'
        )
    return [_read_time(one, "sleep") if isinstance(one, str) else one for one in given]


def _read_positions(given: object) -> dict[float, Any]:
    try:
        return {float(code): name for code, name in given.items()}  # type: ignore[attr-defined]
    except (AttributeError, ValueError) as error:
        raise InputError(
            f'The "positions" cannot be {given!r:.80}: map codes to names, as in {{"3": "supine"}}.'
        ) from error


def _read_fields(kind: type[Fields], key: str, given: object) -> Fields:
    names = [field.name for field in fields(kind)]
    if not isinstance(given, dict) or given.keys() - set(names):
        raise InputError(
            f'The "{key}" cannot be {given!r:.80}: give an object with any of {", ".join(names)}.'
        )
    return kind(**given)
