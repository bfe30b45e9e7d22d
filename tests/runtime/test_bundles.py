import hashlib
import io
import json
import os
import pickle
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import onnx
import pytest
from tiny_bundles import files, graph, graphs, make_bundle, manifest

from hypnea.errors import ModelError
from hypnea.runtime import Bundle, open_backend, open_bundles, update_bundle, write_bundle
from hypnea.runtime.manifest import dump_manifest


@pytest.fixture
def own(bundle, tmp_path):
    """A copy that the test may damage."""
    return Bundle.open(shutil.copytree(bundle.folder, tmp_path / "models" / "tiny"))


def forge(bundle, contents=(), **fields):
    """Change a bundle as its author could: with hashes and checksum to match."""
    hashes = dict(bundle.manifest.files)
    for name, data in dict(contents).items():
        (bundle.folder / name).write_bytes(data)
        hashes[name] = hashlib.sha256(data).hexdigest()
    text = dump_manifest(replace(bundle.manifest, **{"files": hashes, **fields}))
    (bundle.folder / "manifest.json").write_bytes(text)
    return Bundle.open(bundle.folder)


def snapshot(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def test_a_bundle_comes_back_as_written(tmp_path):
    archive = io.BytesIO()
    np.savez(archive, w=np.arange(3))
    given = {"model.onnx": files()["model.onnx"], "weights.npz": archive.getvalue()}
    figures = {"kappa": np.float32(0.5), "icc": np.nan, "counts": np.arange(2)}
    written = write_bundle(tmp_path / "a" / "b", manifest(figures=figures), given)
    assert written.manifest.figures == {"kappa": 0.5, "icc": None, "counts": [0, 1]}
    assert written.manifest.inputs == {"x": (2, 24)}
    assert written.manifest.layers[0].channels == (("spo2", "pulse"),)
    assert written.sha256 == hashlib.sha256(given["model.onnx"]).hexdigest()
    assert written.arrays("weights.npz")["w"].tolist() == [0, 1, 2]
    assert written.has("model") and not written.has("gradients")
    with pytest.raises(ModelError, match=r"does not list gradients\.onnx"):
        open_backend("cpu").load(written, "gradients")


def test_the_known_answer_stays_small_for_long_windows(tmp_path):
    assert len(make_bundle(tmp_path / "long", samples=200_000).read("known_answer.npz")) < 50_000


def test_an_update_is_stored_and_cannot_touch_what_the_graphs_depend_on(own):
    update_bundle(own, calibration={"slope": 1.25})
    assert Bundle.open(own.folder).manifest == replace(own.manifest, calibration={"slope": 1.25})
    with pytest.raises(ModelError, match="cannot be updated"):
        update_bundle(own, max_batch=64)
    with pytest.raises(ModelError, match="cannot be stored"):
        update_bundle(own, calibration={"slope": np.nan})
    make_bundle(own.folder, seed=1)
    with pytest.raises(ModelError, match="has been replaced"):
        update_bundle(own, figures={})


def test_writing_over_a_bundle_replaces_its_files_and_keeps_the_users(own):
    (own.folder / "notes.txt").write_text("mine")
    new = write_bundle(own.folder, manifest(), {"model.onnx": files(seed=1)["model.onnx"]})
    assert new.sha256 != own.sha256
    assert {path.name for path in snapshot(own.folder.parent)} == {
        *("tiny", "manifest.json", "known_answer.npz", "model.onnx", "notes.txt")
    }


def one_node(operator, **attributes):
    nodes = [
        onnx.helper.make_node("ReduceMax", ["x"], ["m"], axes=[1]),
        onnx.helper.make_node(operator, ["m"], ["y"], **attributes),
    ]
    return graph(nodes, {"x": ["n", 2, 24]}, {"y": ["n", 1, 24]}).SerializeToString()


@pytest.mark.parametrize(
    ("changes", "contents", "message"),
    [
        ({}, {"model.onnx": b"not ONNX"}, "cannot load"),
        ({}, {"model.onnx": one_node("Log")}, "not finite"),
        ({}, {"model.onnx": one_node("Softmax", axis=0)}, "alone and in a batch"),
        ({}, {"gradients.onnx": files()["model.onnx"]}, r"takes \['x'\], not"),
        ({}, {"../escape": b""}, "'files' cannot be"),
        ({"outputs": {"y": (1, 12)}}, {}, r"'y' of \[1, 24\], not \[1, 12\]"),
        ({"outputs": {"y": (1, 24), "z": (1,)}}, {}, "does not give"),
        ({"explained_output": "z"}, {}, "not an output"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bundle_that_would_not_work_leaves_the_old_one_alone(own, changes, contents, message):
    before = snapshot(own.folder.parent)
    with pytest.raises(ModelError, match=message):
        write_bundle(own.folder, manifest(**changes), files() | contents)
    assert snapshot(own.folder.parent) == before


def test_the_old_bundle_is_put_back_if_the_new_one_cannot_move_in(own, monkeypatch):
    before, rename = snapshot(own.folder.parent), Path.replace

    def failing(path, target):
        if path.suffix == ".new":
            raise OSError(28, "No space left on device")
        return rename(path, target)

    monkeypatch.setattr(Path, "replace", failing)
    with pytest.raises(ModelError, match="No space left"):
        make_bundle(own.folder, seed=1)
    assert snapshot(own.folder.parent) == before


def test_a_folder_of_other_things_is_not_written_over(tmp_path):
    (tmp_path / "model.onnx").write_text("the user's only copy")
    with pytest.raises(ModelError, match="not a bundle"):
        make_bundle(tmp_path)
    with pytest.raises(ModelError, match="cannot be written"):
        make_bundle(tmp_path / "model.onnx")


@pytest.mark.parametrize("name", ["manifest.json", "model.onnx", "deeplift.onnx"])
def test_a_missing_file_is_noticed_at_once_and_a_pipe_is_not_opened(own, name):
    (own.folder / name).unlink()
    with pytest.raises(ModelError, match=f"has no file {name}"):
        open_bundles(own.folder.parent)
    os.mkfifo(own.folder / name)
    with pytest.raises(ModelError, match=f"has no file {name}"):
        Bundle.open(own.folder)


def test_a_changed_weight_is_noticed_when_the_graph_is_loaded(own):
    (own.folder / "model.onnx").write_bytes(files(seed=1)["model.onnx"])
    with pytest.raises(ModelError, match="does not match the hash"):
        open_backend("cpu").load(Bundle.open(own.folder), "model")


def test_no_change_to_a_manifest_goes_unnoticed(own):
    path, rng = own.folder / "manifest.json", np.random.default_rng(0)
    text = path.read_bytes()
    data = json.loads(text)
    variants = [b"", b"[]", b"\xff\xfe\x00", b"[" * 100_000, text[:200]]
    for key in data:
        odd = (None, -1, 1.5, True, "", [[]], {"x": None}, [{"name": 1}])
        variants += [json.dumps(data | {key: value}).encode() for value in odd]
        variants.append(json.dumps({k: v for k, v in data.items() if k != key}).encode())
    for index in rng.choice([i for i, byte in enumerate(text) if byte > 32], 200):
        variants.append(text[:index] + bytes([text[index] ^ 1]) + text[index + 1 :])
    for variant in variants:
        path.write_bytes(variant)
        with pytest.raises(ModelError):
            Bundle.open(own.folder)


def test_a_manifest_survives_being_reformatted(own):
    path = own.folder / "manifest.json"
    text = json.dumps(json.loads(path.read_bytes()), indent=4, sort_keys=True)
    path.write_bytes(text.replace("\n", "\r\n").encode("utf-8-sig"))
    assert Bundle.open(own.folder).manifest == own.manifest


def test_a_newer_format_asks_for_an_upgrade(own):
    with pytest.raises(ModelError, match=r"has format 3.*upgrade hypnea"):
        forge(own, format_version=3)


@pytest.mark.parametrize("name", ["../secret", "a/../../secret", "..", "..\\secret", "{}/secret"])
def test_a_file_name_cannot_lead_out_of_the_folder(own, name):
    (own.folder.parent / "secret").write_bytes(b"secret")
    name = name.format(own.folder.parent)
    with pytest.raises(ModelError, match="does not list"):
        own.read(name)
    with pytest.raises(ModelError, match="'files' cannot be"):
        forge(own, files={**own.manifest.files, name: hashlib.sha256(b"secret").hexdigest()})


@pytest.mark.parametrize("name", ["manifest.json", "model.onnx"])
def test_a_link_cannot_lead_out_of_the_folder(own, tmp_path, name):
    (own.folder / name).symlink_to((own.folder / name).rename(tmp_path / name))
    with pytest.raises(ModelError, match="leads out of its bundle"):
        Bundle.open(own.folder)
    if name != "manifest.json":
        with pytest.raises(ModelError, match="leads out of its bundle"):
            own.read(name)


@pytest.mark.parametrize("in_node", [False, True], ids=["initializer", "constant node"])
def test_a_graph_cannot_read_weights_from_another_file(own, tmp_path, monkeypatch, in_node):
    model = graphs()["model.onnx"]
    weights = model.graph.initializer[0]
    (tmp_path / "outside.bin").write_bytes(weights.raw_data)
    onnx.external_data_helper.set_external_data(weights, "outside.bin")
    weights.ClearField("raw_data")
    if in_node:
        model.graph.node.insert(0, onnx.helper.make_node("Constant", [], ["w"], value=weights))
        del model.graph.initializer[0]
    monkeypatch.chdir(tmp_path)  # Where ONNX Runtime would look for it.
    forged = forge(own, {"model.onnx": model.SerializeToString()})
    with pytest.raises(ModelError, match="keeps weights in another file"):
        open_backend("cpu").load(forged, "model")


def test_a_pickle_is_never_run(own, tmp_path):
    class Trap:
        def __reduce__(self):
            return Path.touch, (tmp_path / "ran",)

    archive = io.BytesIO()
    np.savez(archive, w=np.array([Trap()]))
    for data in (archive.getvalue(), pickle.dumps(Trap()), b"PK\x03\x04", b""):
        with pytest.raises(ModelError, match="not an archive of plain arrays"):
            forge(own, {"weights.npz": data}).arrays("weights.npz")
    assert not (tmp_path / "ran").exists()


def test_own_bundles_replace_shipped_ones_by_the_name_in_their_manifest(tmp_path):
    mine = make_bundle(tmp_path / "retrained", name="staging")
    (tmp_path / "logs").mkdir()
    (tmp_path / "README.md").touch()
    shutil.copytree(mine.folder, tmp_path / ".half-written")
    shipped = {name: bundle.folder for name, bundle in open_bundles().items()}
    for models in (tmp_path, str(mine.folder)):
        found = {name: bundle.folder for name, bundle in open_bundles(models).items()}
        assert found == shipped | {"staging": mine.folder}
    shutil.copytree(mine.folder, tmp_path / "copy")
    with pytest.raises(ModelError, match="both hold the model 'staging'"):
        open_bundles(tmp_path)


def test_a_models_folder_must_hold_a_bundle(tmp_path):
    (tmp_path / "file").touch()
    for models in (tmp_path, tmp_path / "absent", tmp_path / "file", "", "a\0b", 3):
        with pytest.raises(ModelError):
            open_bundles(models)
