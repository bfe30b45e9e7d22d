"""What a bundle says about itself, and how that is stored as JSON."""

import hashlib
import json
import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields, is_dataclass
from typing import Any

import numpy as np

FORMAT_VERSION = 2
Shapes = Mapping[str, tuple[int, ...]]

_FILE_NAME = re.compile(r"\w[\w.-]{0,99}", re.ASCII)
_SHA256 = re.compile(r"[0-9a-f]{64}")


@dataclass(frozen=True)
class Layer:
    """An explained layer. `channels` has, for each row of its activation, the roles it reads."""

    name: str
    channels: Sequence[Sequence[str]]


@dataclass(frozen=True, kw_only=True)
class Manifest:
    """A bundle's `manifest.json`. Shapes leave out the batch axis, and `files` gives SHA-256s."""

    name: str
    recipe: str
    evidence: str
    settings: Mapping[str, Any]
    inputs: Shapes
    outputs: Shapes
    max_batch: int
    explained_output: str
    layers: Sequence[Layer]
    calibration: Mapping[str, Any] = field(default_factory=dict)
    training: Mapping[str, Any] = field(default_factory=dict)
    figures: Mapping[str, Any] = field(default_factory=dict)
    files: Mapping[str, str] = field(default_factory=dict)
    format_version: int = FORMAT_VERSION

    def graph_inputs(self, graph: str) -> Shapes:
        """Return what "model", "gradients" or "deeplift" takes."""
        shapes = dict(self.inputs)
        if graph == "deeplift":
            shapes |= {f"reference.{name}": shape for name, shape in self.inputs.items()}
        if graph != "model":
            shapes["seed"] = self.outputs[self.explained_output]
        return shapes

    def graph_outputs(self, graph: str) -> list[str]:
        """Return what "model", "gradients" or "deeplift" gives."""
        names = list(self.outputs)
        if graph == "gradients":
            kinds = ("activation", "gradient", "cam")
            names += [f"{kind}.{layer.name}" for layer in self.layers for kind in kinds]
        if graph == "deeplift":
            names += [f"reference.{name}" for name in self.outputs]
            names += [f"attribution.{name}" for name in self.inputs]
        return names


def dump_manifest(manifest: Manifest) -> bytes:
    """Return strict JSON with a checksum. A figure that is undefined (NaN) is stored as null."""
    data = {"format_version": manifest.format_version}
    for name, value in vars(manifest).items():
        data[name] = _plain(value, nan_is_null=name in ("figures", "training"))
    text = json.dumps({**data, "checksum": _checksum(data)}, indent=2, allow_nan=False)
    return f"{text}\n".encode()


def parse_manifest(text: bytes) -> Manifest:
    """Raise ValueError, with the cause as a clause, for anything but a sound manifest."""
    try:
        data = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"it is not JSON ({error})") from error
    if not isinstance(data, dict) or not _is_count(data.get("format_version")):
        raise ValueError("it has no format_version")
    if data["format_version"] > FORMAT_VERSION:
        raise NewerFormatError(data["format_version"])
    checksum = data.pop("checksum", None)
    for name, is_sound in _CHECKS.items():
        if name not in data:
            raise ValueError(f"it has no {name!r}")
        if not is_sound(data[name]):
            raise ValueError(f"{name!r} cannot be {data[name]!r:.120}")
    if data["explained_output"] not in data["outputs"]:
        raise ValueError(f"the explained output {data['explained_output']!r} is not an output")
    if checksum != _checksum(data):
        raise ValueError("it does not match its checksum")
    for side in ("inputs", "outputs"):
        data[side] = {name: tuple(shape) for name, shape in data[side].items()}
    data["layers"] = tuple(
        Layer(layer["name"], tuple(map(tuple, layer["channels"]))) for layer in data["layers"]
    )
    return Manifest(**{item.name: data[item.name] for item in fields(Manifest)})


class NewerFormatError(ValueError):
    """The manifest may well be sound, but this version cannot tell."""


def _checksum(data: Mapping[str, Any]) -> str:
    """A changed digit in a calibration would otherwise be a silently wrong AHI."""
    return hashlib.sha256(json.dumps(data, sort_keys=True).encode()).hexdigest()


def _plain(value: Any, *, nan_is_null: bool) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if is_dataclass(value):
        value = vars(value)
    if isinstance(value, Mapping):
        return {str(key): _plain(item, nan_is_null=nan_is_null) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item, nan_is_null=nan_is_null) for item in value]
    if nan_is_null and isinstance(value, float) and not math.isfinite(value):
        return None
    return value


def _is_text(value: Any) -> bool:
    return isinstance(value, str) and bool(value.strip())


def _is_count(value: Any) -> bool:
    return type(value) is int and 0 < value < 2**31


def _is_table(value: Any) -> bool:
    return isinstance(value, dict)


def _is_list_of(value: Any, is_sound: Callable[[Any], bool]) -> bool:
    return isinstance(value, list) and all(map(is_sound, value))


def _is_shapes(value: Any) -> bool:
    return bool(
        _is_table(value)
        and value
        and all(_is_list_of(shape, _is_count) for shape in value.values())
    )


def _is_layer(value: Any) -> bool:
    return (
        _is_table(value)
        and _is_text(value.get("name"))
        and _is_list_of(value.get("channels"), lambda roles: _is_list_of(roles, _is_text))
    )


def _is_files(value: Any) -> bool:
    """Only plain names, so that none can lead out of the folder."""
    return _is_table(value) and all(
        _FILE_NAME.fullmatch(name) and isinstance(digest, str) and _SHA256.fullmatch(digest)
        for name, digest in value.items()
    )


_CHECKS: Mapping[str, Callable[[Any], bool]] = {
    "name": _is_text,
    "recipe": _is_text,
    "evidence": _is_text,
    "settings": _is_table,
    "inputs": _is_shapes,
    "outputs": _is_shapes,
    "max_batch": _is_count,
    "explained_output": _is_text,
    "layers": lambda value: _is_list_of(value, _is_layer),
    "calibration": _is_table,
    "training": _is_table,
    "figures": _is_table,
    "files": _is_files,
}
