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

LONGEST_LINE_BYTES = 1 << 26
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
Message = dict[str, Any]


class Conversation:
    """`open_stream` takes the rates and the options of a "start", as `Analyzer.stream` does."""

    def __init__(self, open_stream: Callable[..., Stream]) -> None:
        self._open_stream = open_stream
        self.stream: Stream | None = None
        self.result: Result | None = None

    def answer(self, line: bytes) -> Message:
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

    def _start(self, request: Message) -> Message:
        if self.stream is not None:
            raise InputError(
                'The night has started: send a "push" or a "finish".', code="out_of_order"
            )
        if "version" not in request:
            raise InputError(f'The "start" has no "version": add "version": {VERSION}.')
        options = {
            name: request[name]
            for name in ("age_years", "patience_s", "night_id", "units")
            if request.get(name) is not None
        }
        if request.get("rules") is not None:
            options["rules"] = _read_fields(ScoringRules, "rules", request["rules"])
        if request.get("start_time") is not None:
            options["start_time"] = _read_time(request["start_time"], "start_time")
        if request.get("positions") is not None:
            options["positions"] = _read_positions(request["positions"])
        if request.get("conditions") is not None:
            options["conditions"] = _read_fields(Conditions, "conditions", request["conditions"])
        stream = self.stream = self._open_stream(request.get("rates"), **options)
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


def _push(stream: Stream, request: Message) -> Update:
    after_gap = request.get("after_gap") or False
    if not isinstance(after_gap, bool):
        raise InputError(f'The "after_gap" cannot be {after_gap!r:.80}: give true or false.')
    return stream.push(at_s=request.get("at_s"), after_gap=after_gap, **_read_samples(request))


def describe_update(update: Update) -> Message:
    return _reply(
        "update", **asdict(update), warning_codes=list(map(describe_code, update.warnings))
    )


def describe_result(result: Result) -> Message:
    return _reply("result", result=result.to_dict())


def describe_failure(error: HypneaError) -> Message:
    cause = "input" if isinstance(error, InputError) else "scorer"
    return _reply("error", cause=cause, message=str(error), code=error.code, values=error.values)


def encode(message: Message) -> str:
    """Strict JSON in ASCII, on one line."""
    return json.dumps(message, separators=(",", ":"), allow_nan=False, default=float)


def _reply(kind: str, **content: object) -> Message:
    return {"type": kind, "version": VERSION, **content}


def _parse(line: bytes) -> Message:
    if len(line) > LONGEST_LINE_BYTES:
        raise InputError(
            f"The line is over {LONGEST_LINE_BYTES >> 20} MiB: send smaller pieces.",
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
    if (version := request.get("version", VERSION)) != VERSION or isinstance(version, bool):
        raise InputError(f"Version {version!r:.80} is not spoken here: use version {VERSION}.")
    known = ("type", "version", *REQUEST_FIELDS[kind])
    if unknown := request.keys() - set(known):
        raise InputError(f'A "{kind}" has no field {min(unknown)!r:.80}: use {", ".join(known)}.')
    return dict(request)


def _read_samples(request: Message) -> Message:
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
