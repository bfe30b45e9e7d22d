"""Read model bundles. A bundle is data: loading one runs no code and stays inside its folder."""

import hashlib
import io
import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hypnea.errors import ModelError
from hypnea.files import StrPath
from hypnea.runtime.manifest import FORMAT_VERSION, Manifest, NewerFormatError, parse_manifest

MANIFEST = "manifest.json"
KNOWN_ANSWER = "known_answer.npz"
GRAPH_FILES = {"model": "model.onnx", "gradients": "gradients.onnx", "deeplift": "deeplift.onnx"}
RESTORE = "copy, install or export the bundle again"

# An ONNX tensor that lives in another file names it under the key "location". Protobuf puts the
# key's length before it: the byte 8, or a padded number that ends in 0.
_EXTERNAL_DATA_KEYS = (b"\x08location", b"\x00location")


@dataclass(frozen=True, eq=False)
class Bundle:
    """A folder that holds one model. Files are read, and their hashes checked, when needed."""

    folder: Path
    manifest: Manifest

    @classmethod
    def open(cls, folder: StrPath) -> "Bundle":
        """Open a folder, and check its manifest. Raises ModelError if it is damaged."""
        path = Path(folder).absolute()
        try:
            manifest = parse_manifest(_read(path, MANIFEST))
        except NewerFormatError as error:
            raise ModelError(
                f"The bundle {path} has format {error}, and this version reads up to format "
                f"{FORMAT_VERSION}: upgrade hypnea.",
                code="newer_format",
            ) from error
        except ValueError as error:
            raise ModelError(
                f"{path / MANIFEST} is damaged, as {error}: {RESTORE}.", code="model_damaged"
            ) from error
        bundle = cls(path, manifest)
        for name in (GRAPH_FILES["model"], KNOWN_ANSWER):
            bundle.digest(name)
        for name in manifest.files:
            _locate(path, name)
        return bundle

    @property
    def sha256(self) -> str:
        """The hash of model.onnx."""
        return self.digest(GRAPH_FILES["model"])

    @property
    def graphs(self) -> list[str]:
        """Which of "model", "gradients" and "deeplift" the bundle holds."""
        return [graph for graph in GRAPH_FILES if self.has(graph)]

    def has(self, graph: str) -> bool:
        """Whether the bundle holds that graph."""
        return GRAPH_FILES.get(graph) in self.manifest.files

    def digest(self, name: str) -> str:
        """Return the SHA-256 that the manifest gives for a file."""
        if name not in self.manifest.files:
            raise ModelError(
                f"The bundle {self.folder} does not list {name}: use a bundle that was made "
                "with that file.",
                code="model_damaged",
            )
        return self.manifest.files[name]

    def read(self, name: str) -> bytes:
        """Return a file's bytes, once they have been checked against its hash."""
        digest = self.digest(name)
        data = _read(self.folder, name)
        if hashlib.sha256(data).hexdigest() != digest:
            raise ModelError(
                f"{self.folder / name} does not match the hash in its manifest, so it is damaged "
                f"or was replaced while in use: {RESTORE}.",
                code="model_damaged",
            )
        return data

    def read_graph(self, graph: str) -> bytes:
        """Return ONNX that is safe to hand to an engine: it refers to no other file."""
        name = graph_file(graph)
        data = self.read(name)
        if any(key in data for key in _EXTERNAL_DATA_KEYS):
            raise ModelError(
                f"{self.folder / name} keeps weights in another file, or has a tensor named "
                "'location': save it as one ONNX file without external data."
            )
        return data

    def arrays(self, name: str) -> dict[str, np.ndarray]:
        """Return the arrays of an .npz file. Pickled objects are refused."""
        data = self.read(name)
        try:
            with np.load(io.BytesIO(data), allow_pickle=False) as archive:
                arrays = dict(archive)
        except Exception as error:  # zipfile, zlib and NumPy share no narrower base.
            raise self._not_arrays(name) from error
        if not all(isinstance(array, np.ndarray) for array in arrays.values()):
            raise self._not_arrays(name)
        return arrays

    def _not_arrays(self, name: str) -> ModelError:
        return ModelError(
            f"{self.folder / name} is not an archive of plain arrays (pickles are never loaded): "
            f"{RESTORE}.",
            code="model_damaged",
        )


def graph_file(graph: str) -> str:
    if graph not in GRAPH_FILES:
        raise ModelError(
            f"There is no graph called {graph!r}: choose from {list(GRAPH_FILES)}.",
            code="invalid_argument",
        )
    return GRAPH_FILES[graph]


def open_bundles(models: StrPath | None = None) -> dict[str, Bundle]:
    """Return the shipped bundles by name, replaced by those of the same name in `models`."""
    package = Path(__file__).resolve().parents[1]
    in_checkout = package.parent.name == "python" and not (package / "models").is_dir()
    shipped = (package.parents[1] if in_checkout else package) / "models"
    bundles = _open_all(shipped) if shipped.is_dir() else {}
    if models is None:
        return bundles
    if not isinstance(models, str | os.PathLike) or not os.fspath(models):
        raise ModelError(
            f"models cannot be {models!r}: give the path of a folder of bundles.",
            code="invalid_argument",
        )
    if not (own := _open_all(Path(models))):
        raise ModelError(
            f"{models} holds no model bundle: give the folder that `hypnea train` or "
            "`hypnea export` wrote.",
            code="invalid_argument",
        )
    return bundles | own


def _open_all(parent: Path) -> dict[str, Bundle]:
    """Open the folder itself if it is a bundle, or else the bundles directly inside it."""
    try:
        folders = [parent]
        if not _resembles_bundle(parent):
            visible = (path for path in parent.iterdir() if not path.name.startswith("."))
            folders = sorted(filter(_resembles_bundle, visible))
    except (OSError, ValueError) as error:
        raise ModelError(
            f"The models folder {parent} cannot be read ({_cause(error)}): check its path.",
            code="file_unreadable",
            errno=getattr(error, "errno", None),
        ) from error
    bundles: dict[str, Bundle] = {}
    for bundle in map(Bundle.open, folders):
        first = bundles.setdefault(bundle.manifest.name, bundle)
        if first is not bundle:
            raise ModelError(
                f"{first.folder} and {bundle.folder} both hold the model "
                f"{bundle.manifest.name!r}: move one of them away.",
                code="invalid_argument",
            )
    return bundles


def _resembles_bundle(folder: Path) -> bool:
    """One that lost its manifest must be an error, or the shipped model would quietly run."""
    return any(
        os.path.lexists(folder / name)
        for name in (MANIFEST, KNOWN_ANSWER, GRAPH_FILES["gradients"])
    )


def _locate(folder: Path, name: str) -> Path:
    path = folder / name
    try:
        if path.is_symlink() and path.resolve().parent != folder.resolve():
            raise ModelError(
                f"{path} is a link that leads out of its bundle: put the file itself there.",
                code="model_damaged",
            )
        if not path.is_file():  # Opening a pipe would wait for ever.
            raise ModelError(
                f"The bundle {folder} has no file {name}: {RESTORE}.", code="model_damaged"
            )
    except (OSError, RuntimeError) as error:  # A loop of links is a RuntimeError before 3.13.
        raise _unreadable(path, error) from error
    return path


def _read(folder: Path, name: str) -> bytes:
    path = _locate(folder, name)
    try:
        return path.read_bytes()
    except OSError as error:
        raise _unreadable(path, error) from error


def _unreadable(path: Path, error: Exception) -> ModelError:
    return ModelError(
        f"{path} cannot be read ({_cause(error)}): check its permissions.",
        code="file_unreadable",
        errno=getattr(error, "errno", None),
    )


def _cause(error: Exception) -> str:
    return getattr(error, "strerror", None) or str(error)
