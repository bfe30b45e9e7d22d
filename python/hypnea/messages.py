"""Sentences that a program can act on. docs/reference/messages.md lists every code."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

UNCODED = "uncoded"
DECIMALS = 4  # Of a number among a message's values.


class Message(str):
    """An English sentence, with a stable `code` and the `values` that fill it in.

    It is a `str` in every other way. The wording may change in any release. The code and the names
    of its values do not, so translate and act on those. Every value can be written as JSON.
    """

    code: str
    values: Mapping[str, Any]

    def __new__(cls, code: str, text: str, /, **values: object) -> "Message":
        message = super().__new__(cls, text)
        message.code = code
        message.values = make_plain(values)
        return message

    def __getnewargs__(self) -> tuple[str, str]:  # type: ignore[override]
        """What `pickle` and `copy` call `__new__` with. They restore `values` afterwards."""
        return self.code, str(self)


def as_message(text: str) -> Message:
    """A caller's own text, and that of a result from an earlier release, has no code."""
    return text if isinstance(text, Message) else Message(UNCODED, text)


def describe_code(text: str) -> dict[str, Any]:
    """Return a message's code and values, as they stand in JSON."""
    message = as_message(text)
    return {"code": message.code, "values": make_plain(message.values)}


def count_nouns(number: int, noun: str) -> str:
    """As in "1 event" and "2 events"."""
    return f"{number} {noun}" if number == 1 else f"{number} {noun}s"


def join_words(words: Sequence[str]) -> str:
    """As in "a, b and c"."""
    if len(words) < 2:
        return "".join(words)
    return f"{', '.join(words[:-1])} and {words[-1]}"


def make_plain(value: Any) -> Any:
    """Return a copy that JSON can hold. Numbers are rounded, and NaN and infinity become None."""
    if isinstance(value, Mapping):
        return {key: make_plain(item) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return [make_plain(item) for item in value]
    if hasattr(value, "item"):  # One of NumPy's numbers. Errors must not wait for its import.
        value = value.item()
    if isinstance(value, float):
        return round(value, DECIMALS) if math.isfinite(value) else None
    return value
