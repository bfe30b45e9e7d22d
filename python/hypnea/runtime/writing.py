"""Write model bundles, whole or not at all."""

import hashlib
import os
import shutil
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from hypnea.errors import ModelError, name_write_failure
from hypnea.files import StrPath, atomic_path, rename, sync_to_disk
from hypnea.runtime.bundle import GRAPH_FILES, KNOWN_ANSWER, MANIFEST, Bundle
from hypnea.runtime.known_answer import Report, Witness, has_own_answer, ignore, record_known_answer
from hypnea.runtime.manifest import Manifest, dump_manifest, parse_manifest

_USUAL_FILES = {*GRAPH_FILES.values(), "recipe.toml", "weights.npz", "references.npz", "card.md"}


@dataclass(frozen=True, eq=False)
class _Unwritten(Bundle):
    contents: Mapping[str, bytes]

    def read(self, name: str) -> bytes:
        self.digest(name)
        return self.contents[name]


def write_bundle(
    folder: StrPath, manifest: Manifest, files: Mapping[str, bytes], *, progress: Report = ignore
) -> Bundle:
    """Write the files with their hashes and a known answer, once every graph has run on the CPU.

    They do not run again if `files` holds the known answer that was recorded for them.
    A bundle that is already at `folder` is replaced. Files of the user's own inside it are kept.
    """
    target = Path(os.path.realpath(folder))
    draft = target.with_name(f".{target.name}.{os.urandom(8).hex()}.new")
    try:
        if target.exists() and any(target.iterdir()) and not _holds_bundle(target):
            raise ModelError(
                f"{folder} is not empty and is not a bundle: choose another folder.",
                code="cannot_write",
            )
        draft.mkdir(parents=True)
        _fill(draft, manifest, files, progress)
        _swap_in(draft, target)
    except OSError as error:
        raise ModelError(
            f"The bundle {folder} cannot be written ({error.strerror or error}): "
            "check that it is a folder, is writable and has free space.",
            code=name_write_failure(error),
            errno=error.errno,
        ) from error
    finally:
        shutil.rmtree(draft, ignore_errors=True)
    return Bundle.open(folder)


def update_bundle(bundle: Bundle, **fields: Any) -> Bundle:
    """Change what the graphs do not depend on, such as `calibration` or `figures`."""
    free = {"name", "recipe", "evidence", "settings", "calibration", "training", "figures"}
    if bound := sorted(fields.keys() - free):
        raise ModelError(
            f"A bundle's {bound} cannot be updated: choose from {sorted(free)}, or write it anew."
        )
    # The folder may have been rewritten since `bundle` was opened.
    if Bundle.open(bundle.folder).manifest.files != bundle.manifest.files:
        raise ModelError(f"The bundle {bundle.folder} has been replaced: open it again.")
    text = _checked(replace(bundle.manifest, **fields))
    with atomic_path(bundle.folder / MANIFEST) as path:
        path.write_bytes(text)
    return Bundle.open(bundle.folder)


def run_graphs(
    manifest: Manifest,
    files: Mapping[str, bytes],
    progress: Report = ignore,
    witness: Witness = ignore,
) -> bytes:
    """Check the graphs of a bundle that is yet to be written, and return its known answer."""
    graphs = {name: files[name] for name in GRAPH_FILES.values() if name in files}
    return record_known_answer(_hold(manifest, graphs), progress, witness)


def _hold(manifest: Manifest, files: Mapping[str, bytes]) -> Bundle:
    hashes = {name: hashlib.sha256(files[name]).hexdigest() for name in sorted(files)}
    manifest = parse_manifest(_checked(replace(manifest, files=hashes)))
    if GRAPH_FILES["model"] not in files:
        raise ModelError(f"The bundle {manifest.name} has only {sorted(files)}: add model.onnx.")
    return _Unwritten(Path(manifest.name), manifest, files)


def _fill(folder: Path, manifest: Manifest, files: Mapping[str, bytes], progress: Report) -> None:
    own = {name: data for name, data in files.items() if name != MANIFEST}
    bundle = _hold(manifest, own)
    if not has_own_answer(bundle):
        own[KNOWN_ANSWER] = record_known_answer(bundle, progress)
    hashes = {**bundle.manifest.files, KNOWN_ANSWER: hashlib.sha256(own[KNOWN_ANSWER]).hexdigest()}
    for name, data in own.items():
        _write(folder / name, data)
    _write(folder / MANIFEST, dump_manifest(replace(bundle.manifest, files=hashes)))


def _checked(manifest: Manifest) -> bytes:
    try:
        text = dump_manifest(manifest)
        parse_manifest(text)
    except (TypeError, ValueError) as error:
        raise ModelError(
            f"The manifest of {manifest.name} cannot be stored ({error}): correct that field."
        ) from error
    return text


def _write(path: Path, data: bytes) -> None:
    with path.open("xb") as file:
        file.write(data)
        file.flush()
        sync_to_disk(file.fileno())


def _holds_bundle(folder: Path) -> bool:
    """A damaged bundle counts, so that writing it again repairs it."""
    marks = (MANIFEST, KNOWN_ANSWER, GRAPH_FILES["model"], GRAPH_FILES["gradients"])
    return sum((folder / name).exists() for name in marks) >= 2


def _swap_in(draft: Path, target: Path) -> None:
    """Folders cannot replace each other in one step, so the old one is moved aside first."""
    if not target.exists():
        rename(draft, target)
        return
    old = draft.with_suffix(".old")
    shutil.copymode(target, draft)
    try:
        rename(target, old)
        rename(draft, target)
    except BaseException:
        if old.exists() and not target.exists():
            rename(old, target)
        raise
    for path in list(old.iterdir()):
        if path.name not in _USUAL_FILES and not (target / path.name).exists():
            rename(path, target / path.name)
    shutil.rmtree(old, ignore_errors=True)
