"""Results as JSON and NPZ, and back.

Both hold one document that mirrors the dataclasses. In NPZ an array stands in the document as the
name of its member. In JSON the long arrays are left out, and a mask is a list of spans.

A message stays a string. Its code and values stand beside it, under the keys that `CODES` names.

Each version only adds fields, and a field that a document lacks takes its default. Only the
findings, which are internal, changed their form after version 3.
"""

import json
import math
import zipfile
import zlib
from collections.abc import Callable, Mapping
from dataclasses import fields, is_dataclass
from datetime import time
from pathlib import Path
from types import NoneType, UnionType
from typing import Any, get_args, get_origin, get_type_hints

import numpy as np

from hypnea.arrays import find_runs, paint_spans
from hypnea.detection.findings import Findings
from hypnea.errors import InputError
from hypnea.files import atomic_path
from hypnea.messages import Message, as_message, describe_code
from hypnea.recording import LONGEST_HOURS
from hypnea.result import Result
from hypnea.result_parts import STAGE_NAMES, Alert, ReviewItem, Stages
from hypnea.revision.migration import Format3Findings

SCHEMA_VERSION = 4
DOCUMENT = "result.json"
# By the field that holds messages. A lone `message` or `reason` has `code` and `values` beside it.
CODES = {
    "warnings": "warning_codes",
    "doubts": "doubt_codes",
    "severity_reason": "severity_reason_code",
    "mcgill_reason": "mcgill_reason_code",
    "verdict_meaning": "verdict_meaning_code",
}
SIGNS_OF_DAMAGE = (
    ValueError,
    TypeError,
    LookupError,
    AttributeError,
    ArithmeticError,
    RuntimeError,
    EOFError,
    MemoryError,
    zipfile.BadZipFile,
    zlib.error,
)
Fetch = Callable[[Any], np.ndarray]  # Gives the array that a value of the document stands for.


def to_dict(result: Result) -> dict[str, Any]:
    document = _encode_result(result, lambda name, array: None)
    del document["rejected"]
    for sampled in (*document["signals"].values(), *document["explanations"]):
        del sampled["values"]
    if result.stages is not None:
        _keep_only_labels(document["stages"], result.stages)
    if result.findings is not None and result.findings.stages is not None:
        _keep_only_labels(document["findings"]["stages"], result.findings.stages)
    document["masks"] = {
        name: np.column_stack(find_runs(mask)).tolist() for name, mask in result.masks.items()
    }
    return document


def _keep_only_labels(encoded: dict[str, Any], stages: Stages) -> None:
    del encoded["probabilities"], encoded["confidence"]
    encoded["labels"] = stages.labels.tolist()


def write_json(result: Result, path: Path) -> None:
    with atomic_path(path) as temporary:
        temporary.write_text(json.dumps(to_dict(result)) + "\n", encoding="ascii")


def write_npz(result: Result, path: Path) -> None:
    members: dict[str, Any] = {}

    def store(name: str, array: np.ndarray) -> str:
        members[name] = array
        return name

    document = json.dumps(_encode_result(result, store))
    members[DOCUMENT] = np.frombuffer(document.encode(), np.uint8)
    with atomic_path(path) as temporary, temporary.open("wb") as file:
        np.savez_compressed(file, **members)


def load(path: Path) -> Result:
    try:
        with path.open("rb") as file:
            is_zip = file.read(2) == b"PK"
            file.seek(0)
            if not is_zip:
                document = _parse(file.read(), path)
                _restore_arrays(document)
                return _decode(Result, document, np.asarray)
            with np.load(file, allow_pickle=False) as members:
                document = _parse(members[DOCUMENT].tobytes(), path)
                return _decode(Result, document, members.__getitem__)
    except OSError as error:
        raise InputError(
            f"Cannot read {path} ({error.strerror}): check the path.",
            code="file_unreadable",
            errno=error.errno,
        ) from error
    except SIGNS_OF_DAMAGE as error:
        raise InputError(
            f"{path} is damaged or is not a saved result: give a .npz or .json from Result.save.",
            code="file_damaged",
        ) from error


def _parse(text: bytes, path: Path) -> dict[str, Any]:
    document = json.loads(text)
    if document["schema_version"] > SCHEMA_VERSION:
        raise InputError(
            f"{path} has schema version {document['schema_version']} and this hypnea reads up to "
            f"{SCHEMA_VERSION}: upgrade hypnea.",
            code="newer_format",
        )
    return document


def _restore_arrays(document: dict[str, Any]) -> None:
    if not 0 <= document["duration"] <= LONGEST_HOURS * 3600:
        raise ValueError("impossible duration")
    empty = np.empty(0, np.float32)
    for sampled in (*document["signals"].values(), *document["explanations"]):
        sampled["values"] = empty
    findings = document.get("findings") or {}
    for stages in (document["stages"], findings.get("stages")):
        if stages:
            stages["labels"] = np.array(stages["labels"], np.int8)
            stages["probabilities"] = empty.reshape(0, len(STAGE_NAMES))
            stages["confidence"] = empty
    seconds = math.ceil(document["duration"])
    document["masks"] = {
        name: paint_spans(spans, seconds) for name, spans in document["masks"].items()
    }


def _encode_result(result: Result, store: Callable[[str, np.ndarray], Any]) -> dict[str, Any]:
    def encode(value: Any, name: str) -> Any:
        if isinstance(value, np.ndarray):
            return store(name.lstrip("."), value)
        if is_dataclass(value):
            value = {f.name: getattr(value, f.name) for f in fields(value)} | _list_codes(value)
        if isinstance(value, Mapping):
            return {key: encode(item, f"{name}.{key}") for key, item in value.items()}
        if isinstance(value, tuple | list):
            return [encode(item, f"{name}.{index}") for index, item in enumerate(value)]
        if isinstance(value, time):
            return value.isoformat()
        if isinstance(value, np.generic):
            value = value.item()
        return None if isinstance(value, float) and not math.isfinite(value) else value

    return {"schema_version": SCHEMA_VERSION, **encode(result, ""), "reviewed": result.reviewed}


def _list_codes(holder: Any) -> dict[str, Any]:
    if isinstance(holder, Alert | ReviewItem):
        return {"code": holder.code, "values": holder.values}
    codes: dict[str, Any] = {}
    for field in fields(holder):
        held = getattr(holder, field.name)
        if field.type == tuple[Message, ...]:
            codes[CODES[field.name]] = list(map(describe_code, held))
        elif field.type == Message | None:
            codes[CODES[field.name]] = None if held is None else describe_code(held)
    return codes


def _restore_codes(held: Any, codes: Any) -> Any:
    """Give the same shape back. A result of version 1 or 2 has no codes."""
    if isinstance(held, tuple):
        pairs = zip(held, codes or [None] * len(held), strict=True)
        return tuple(_restore_codes(*pair) for pair in pairs)
    if not isinstance(held, Message) or not codes or "code" not in codes:
        return held
    return Message(codes["code"], held, **codes["values"])


def _decode(kind: Any, value: Any, fetch: Fetch) -> Any:
    """Build a value of the annotated type `kind`, or raise TypeError or ValueError."""
    origin, parts = get_origin(kind), get_args(kind)
    if isinstance(kind, type) and is_dataclass(kind):
        return _decode_dataclass(kind, value, fetch)
    if origin is UnionType:
        return _decode_union(parts, value, fetch)
    if origin is Mapping:
        _, item_kind = parts
        return {key: _decode(item_kind, item, fetch) for key, item in value.items()}
    if origin is tuple:
        is_any_length = parts[-1] is ...
        kinds = [parts[0]] * len(value) if is_any_length else parts
        return tuple(_decode(part, item, fetch) for part, item in zip(kinds, value, strict=True))
    if kind is Message:
        return as_message(_check_plain(str, value))
    if kind is time:
        return time.fromisoformat(value)
    if kind in (str, bool, int, float):
        return _check_plain(kind, value)
    return fetch(value)


def _decode_dataclass(kind: Any, value: Any, fetch: Fetch) -> Any:
    if kind is Findings and "set_aside" in value:
        kind = Format3Findings
    hints = get_type_hints(kind)
    decoded = {key: _decode(hints[key], value[key], fetch) for key in hints if key in value}
    for key, held in decoded.items():
        if key in CODES:
            decoded[key] = _restore_codes(held, value.get(CODES[key]))
        elif key in ("message", "reason"):
            decoded[key] = _restore_codes(held, value)
    return kind(**decoded)


def _decode_union(kinds: tuple[Any, ...], value: Any, fetch: Fetch) -> Any:
    """A plain value keeps its own type. Any other is of the first kind."""
    if value is None and NoneType in kinds:
        return None
    choices = [kind for kind in kinds if kind is not NoneType]
    return _decode(type(value) if type(value) in choices else choices[0], value, fetch)


def _check_plain(kind: type, value: Any) -> Any:
    allowed: tuple[type, ...] = (int, float) if kind is float else (kind,)
    if not isinstance(value, allowed):
        raise TypeError(f"{value!r} is not a {kind.__name__}")
    return value
