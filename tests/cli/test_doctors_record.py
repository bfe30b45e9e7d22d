import json

import pytest

from hypnea import dsp, known_nights
from hypnea.cli import doctor, main
from hypnea.runtime import open_bundles


def run_doctor(path):
    return main(["doctor", "--output", str(path)]), json.loads(path.read_text(encoding="utf-8"))


def test_the_stored_answers_are_those_of_the_shipped_models():
    shipped = {name: bundle.sha256 for name, bundle in open_bundles().items()}
    assert known_nights.load_answers()["models"] == shipped, "run tools/known_nights.py"


def test_the_record_holds_a_whole_night_for_each_device(tmp_path):
    status, record = run_doctor(tmp_path / "record.json")
    assert (status, record["passed"], record["format_version"]) == (0, True, 1)
    assert record["models"] == known_nights.load_answers()["models"]
    nights = record["backends"]["cpu"]["nights"]
    assert list(nights) == list(known_nights.DEVICES)
    assert nights["polygraph"]["found"]["AHI"] == pytest.approx(16, rel=0.1)  # As simulated.


def test_a_wrong_step_outside_the_networks_fails_the_whole_nights(tmp_path, monkeypatch):
    right = dsp.moving_max
    monkeypatch.setattr(dsp, "moving_max", lambda values, before, after: right(values, 0, after))
    status, record = run_doctor(tmp_path / "record.json")
    assert (status, record["passed"], record["code"]) == (1, False, "backend_failed")
    assert not any("error" in graph for graph in record["backends"]["cpu"]["graphs"].values())
    assert record["backends"]["cpu"]["nights"]["oximeter"]["differences"]


def test_an_installation_that_lacks_a_model_does_not_pass(tmp_path, monkeypatch):
    bundles = open_bundles()
    del bundles["staging"]
    monkeypatch.setattr(doctor, "open_bundles", lambda models: bundles)
    status, record = run_doctor(tmp_path / "record.json")
    assert (status, record["passed"], record["code"]) == (1, False, "model_damaged")
