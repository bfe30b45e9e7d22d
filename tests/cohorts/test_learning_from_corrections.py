"""Score nights, correct them, and give the folder to `hypnea train` and `hypnea evaluate`."""

import json
import shutil

import numpy as np
import pytest
from scored_nights import accept_all

import hypnea
from hypnea.cleaning import clean
from hypnea.cli import main
from hypnea.cohorts.folder import find_cohort
from hypnea.cohorts.labels import LABELS, label_night
from hypnea.io import write_edf
from hypnea.runtime import open_bundles
from hypnea.simulation import simulate

NAMES = ("ann", "bob", "eve")
ADDED = hypnea.Event("obstructive_apnea", 2000, 14, 1.0)
UNUSABLE = (3000, 3300)


@pytest.fixture(scope="module")
def reviewed(tmp_path_factory):
    """A folder with each night's recording, result, automatic scoring and revised scoring."""
    folder, ahis = tmp_path_factory.mktemp("reviewed"), {}
    with hypnea.Analyzer(threads=1) as analyzer:
        for seed, name in enumerate(NAMES):
            night = simulate(seed, age_years=5, ahi=12, hours=1.6, traits={"faults_per_h": 0})
            write_edf(folder / f"{name}.edf", night.recording)
            result = analyzer.analyze(folder / f"{name}.edf", age_years=5 + seed, explain=False)
            for suffix in ("npz", "xml"):
                result.save(folder / f"{name}.{suffix}")
            near = [event for event in result.events if 1500 < event.onset < 2500]
            corrections = hypnea.Corrections(
                remove=near, add=[ADDED], unusable=[UNUSABLE], decisions=accept_all(result)
            )
            corrections.save(folder / "corrections.json")
            ahis[name] = result.revise(corrections).ahi
            inputs = [str(folder / f"{name}.npz"), str(folder / "corrections.json")]
            assert main(["revise", *inputs, "--output", str(folder / f"{name}.revised.xml")]) == 0
    return folder, ahis


def test_a_folder_of_revised_nights_trains_and_evaluates(reviewed, tmp_path, capsys):
    folder, ahis = reviewed
    data, models = f"--data={folder}", tmp_path / "models"
    assert main(["train", "spo2_ahi", data, f"--output={models}", "--max-minutes=0.002"]) == 0
    printed = capsys.readouterr()
    assert printed.out.index("3 found, 3 usable") < printed.out.index("Wrote")
    assert "5.0 to 7.0 years" in printed.out
    assert "not reviewed" not in printed.err
    assert main(["evaluate", data, f"--models={models}", "--json"]) == 0
    document = json.loads(capsys.readouterr().out)
    assert {night["night"]: night["reference_ahi"] for night in document["nights"]} == ahis
    assert document["models"]["spo2_ahi"] == open_bundles(models)["spo2_ahi"].sha256
    assert "staging" not in document["groups"][0]


def test_the_corrections_are_what_is_taught(reviewed):
    scored = find_cohort(reviewed[0])[0].load()
    night = clean(scored.recording, scored.age_years)
    rows = label_night(scored, night, np.ones(night.duration_s, dtype=bool))
    event = rows[LABELS.index("event")]
    assert (np.flatnonzero(event[1600:2500]) + 1600).tolist() == list(range(2000, 2014))
    assert np.flatnonzero(np.isnan(event)).tolist() == list(range(*UNUSABLE))


@pytest.mark.parametrize("suffix", ["xml", "edf", "csv"])
def test_every_export_says_whether_it_was_reviewed(reviewed, tmp_path, capsys, suffix):
    shutil.copy(reviewed[0] / "ann.edf", tmp_path)
    result = hypnea.Result.load(reviewed[0] / "ann.npz")
    result.save(tmp_path / f"ann.hypnea.{suffix}")
    main(["train", "spo2_ahi", f"--data={tmp_path}", "--check"])
    assert "1 of the 1 nights is hypnea's own and was not reviewed" in capsys.readouterr().err
    result.revise(hypnea.Corrections(add=[ADDED], decisions=accept_all(result))).save(
        tmp_path / f"ann.revised.{suffix}"
    )
    (entry,) = find_cohort(tmp_path)
    assert entry.load().reviewed
    assert ADDED in entry.load().events


def test_an_evaluation_against_unreviewed_scoring_warns(reviewed, tmp_path, capsys):
    for name in ("ann.edf", "ann.xml"):
        shutil.copy(reviewed[0] / name, tmp_path)
    assert main(["evaluate", f"--data={tmp_path}"]) == 0
    assert "was not reviewed" in capsys.readouterr().err
