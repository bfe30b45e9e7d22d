import json
import pickle
from dataclasses import is_dataclass, replace
from pathlib import Path
from typing import get_args, get_type_hints

import jsonschema
import numpy as np
import pytest
from made_up import make_result, make_unscored

from hypnea.detection.findings import Findings
from hypnea.errors import InputError
from hypnea.recording import Signal
from hypnea.report.stored import CODES
from hypnea.result import Result
from hypnea.result_parts import Rejected, Stages

HERE = Path(__file__).parent
SCHEMA = json.loads((HERE.parents[1] / "docs" / "result.schema.json").read_text())


@pytest.fixture(scope="module", params=["full", "unscored"])
def result(request):
    return make_result(("spo2", "airflow", "ecg")) if request.param == "full" else make_unscored()


def test_npz_comes_back_equal_with_its_types(result, tmp_path):
    result.save(tmp_path / "night.NPZ")
    loaded = Result.load(tmp_path / "night.NPZ")
    assert loaded == result
    assert (loaded.events, loaded.estimates) == (result.events, result.estimates)
    assert loaded.signals["spo2"].values.dtype == np.float32
    np.testing.assert_array_equal(loaded.signals["spo2"].values, result.signals["spo2"].values)
    with np.load(tmp_path / "night.NPZ", allow_pickle=False) as members:
        np.testing.assert_array_equal(members["masks.artefact"], result.masks["artefact"])


def test_json_is_strict_follows_the_schema_and_comes_back_without_long_arrays(result, tmp_path):
    result.save(tmp_path / "night.json")
    document = json.loads((tmp_path / "night.json").read_text(), parse_constant=pytest.fail)
    jsonschema.validate(document, SCHEMA)
    loaded = Result.load(tmp_path / "night.json")
    assert loaded.to_dict() == result.to_dict() == document
    assert len(loaded.signals["spo2"].values) == 0
    np.testing.assert_array_equal(loaded.masks["respiratory"], result.masks["respiratory"])
    loaded.save(tmp_path / "again.html")


def test_a_pickled_result_is_equal(result):
    assert pickle.loads(pickle.dumps(result)) == result


def test_one_changed_sample_makes_results_unequal():
    result = make_result()
    old = result.signals["spo2"]
    values = old.values.copy()
    values[5] += 1
    signals = {**result.signals, "spo2": Signal(values, old.rate, old.label)}
    assert replace(result, signals=signals) != result
    assert replace(result, events=result.events[:-1]) != result
    assert replace(result, stages=None) != result
    assert result != "a result"


@pytest.mark.parametrize("name", ["version-1.json", "version-1.npz"])
def test_files_of_version_1_keep_opening(name):
    result = Result.load(HERE / "stored" / name)
    assert (result.ahi, result.ahi_interval, result.severity) == (7.3, (4.6, 11.2), "moderate")
    assert result.stages.labels[20] == -1
    assert result.masks["artefact"].sum() == 100
    assert result.provenance.options["age_years"] == 6


def test_a_newer_version_is_refused_by_number(tmp_path):
    (tmp_path / "new.json").write_text('{"schema_version": 5}')
    with pytest.raises(InputError, match=r"version 5.*upgrade"):
        Result.load(tmp_path / "new.json")


@pytest.mark.parametrize("change", [{"ahi": "high"}, {"events": [{}]}, {"duration": 1e18}])
def test_json_of_the_wrong_shape_is_refused(change, tmp_path):
    (tmp_path / "odd.json").write_text(json.dumps(make_result().to_dict() | change))
    with pytest.raises(InputError, match="damaged"):
        Result.load(tmp_path / "odd.json")


@pytest.mark.parametrize("name", ["version-1.json", "version-1.npz"])
def test_damaged_files_raise_nothing_but_input_error(name, tmp_path):
    rng, whole = np.random.default_rng(0), (HERE / "stored" / name).read_bytes()
    refused = 0
    for _ in range(150):
        damaged = bytearray(whole)
        damaged[rng.integers(len(whole))] = rng.integers(256)
        (tmp_path / name).write_bytes(damaged[: rng.choice([len(whole), rng.integers(len(whole))])])
        try:
            Result.load(tmp_path / name)
        except InputError:
            refused += 1
    assert refused > 75


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(InputError, match=r"absent\.npz"):
        Result.load(tmp_path / "absent.npz")


def test_the_schema_names_every_stored_field():
    def check(kind, schema):
        hints = get_type_hints(kind)
        left_out = {"values", "rejected", "probabilities", *(["confidence"] * (kind is Stages))}
        added = {"schema_version", "reviewed", "code", "values", *CODES.values()}
        assert hints.keys() - left_out == schema["properties"].keys() - added, kind
        for hint in hints.values():
            for part in filter(is_dataclass, (hint, *get_args(hint))):
                if part not in (Findings, Rejected):  # Other programs read neither.
                    check(part, SCHEMA["$defs"][part.__name__])

    check(Result, SCHEMA)
