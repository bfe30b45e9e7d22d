import json
from dataclasses import replace

import numpy as np
import pytest

from hypnea import Analyzer
from hypnea.cli import main
from hypnea.cli.evaluate import find_scored_nights
from hypnea.cohorts.scored import ScoredNight
from hypnea.evaluation import evaluate
from hypnea.io import write_edf
from hypnea.recording import BREATHING_ROLES
from hypnea.runtime import open_bundles, write_bundle
from hypnea.simulation import simulate

AHIS = (0, 3, 7, 15, 25, 40)


@pytest.fixture(autouse=True)
def few_resamples(monkeypatch):
    monkeypatch.setattr("hypnea.evaluation.metrics.BOOTSTRAP_DRAWS", 50)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Six simulated children in the test split, and one damaged night in val."""
    folder = tmp_path_factory.mktemp("cohort")
    (folder / "nights").mkdir()
    rows = ["night,source,subject,split,age,ahi", "broken,simulated,broken,val,6,1"]
    (folder / "nights" / "broken.npz").write_text("not an archive")
    for seed, ahi in enumerate(AHIS):
        night = simulate(seed, age_years=6, ahi=ahi, hours=2, traits={"faults_per_h": 0})
        arrays = {role: signal.values for role, signal in night.recording.signals.items()}
        for key in ("kind", "onset", "duration"):
            arrays[f"event_{key}"] = [getattr(event, key) for event in night.events]
        np.savez(folder / "nights" / f"n{seed}.npz", stages=night.stages, **arrays)
        rows.append(f"n{seed},simulated,s{seed},test,6,{night.ahi}")
    (folder / "nights.csv").write_text("\n".join(rows))
    return folder


def run_json(capsys, *options):
    assert main(["evaluate", "--json", *map(str, options)]) == 0
    printed = capsys.readouterr()
    return json.loads(printed.out, parse_constant=pytest.fail), printed.err


def copy_bundle(model, folder, **training):
    bundle = open_bundles()[model]
    files = {name: bundle.read(name) for name in bundle.manifest.files if "known" not in name}
    write_bundle(folder / model, replace(bundle.manifest, training=training), files)


def test_the_figures_are_those_of_the_public_analyzer(folder, capsys):
    document, _ = run_json(capsys, "--data", folder)
    nights = [entry.load() for entry in find_scored_nights(folder) if entry.split == "test"]
    with Analyzer() as analyzer:
        errors = [analyzer.analyze(n.recording, age_years=6).ahi - n.ahi for n in nights]
    (group,) = document["groups"]
    assert list(group["ahi"]) == ["headline", "spo2_ahi", "odi3"]
    bias = group["ahi"]["headline"]["bias"]
    assert bias["value"] == pytest.approx(np.mean(errors), abs=0.01)
    assert bias["low"] < bias["value"] < bias["high"]
    assert {"staging", "minutes", "events"} <= group.keys()
    assert [skipped["night"] for skipped in document["skipped"]] == ["broken"]


def test_tables_go_to_stdout_and_plots_to_the_folder(folder, tmp_path, capsys):
    assert main(["evaluate", "--data", str(folder), "--output", str(tmp_path / "out")]) == 0
    printed = capsys.readouterr()
    assert "simulated, children (nights: 6, subjects: 6)" in printed.out
    assert "AHI >= 10" in printed.out
    assert "broken: Cannot read" in printed.out
    assert "skipped: 1" in printed.err
    assert (tmp_path / "out" / "1-simulated-children.png").read_bytes().startswith(b"\x89PNG")
    assert json.loads((tmp_path / "out" / "evaluation.json").read_text())["schema_version"] == 1


def test_a_subset_of_signals_is_judged_only_on_what_it_can_give(folder, capsys):
    document, warnings = run_json(capsys, "--data", folder, "--split", "test", "--roles", "pulse")
    assert document["groups"][0].keys() & {"ahi", "staging", "minutes", "events"} == {"staging"}
    assert "no AHI for 6 of the 6 nights" in warnings


def test_a_night_that_a_model_was_trained_on_draws_a_warning(folder, tmp_path, capsys):
    copy_bundle("staging", tmp_path, fingerprints=[find_scored_nights(folder)[2].fingerprint])
    document, warnings = run_json(capsys, "--data", folder, "--split", "test", "--models", tmp_path)
    (warning,) = document["warnings"]
    assert "training set of staging held 1 of the 6 nights" in warning
    assert warning in warnings


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--split", "train"], "no night in train (it has 1 in val, 6 in test)"),
        (["--output", __file__], "choose another --output"),
        (["--split", "val"], "broken: Cannot read"),
        (["--split", "test", "--roles", "ecg"], "none of the chosen signals"),
    ],
)
def test_an_evaluation_that_cannot_be_made_says_why(folder, capsys, options, message):
    assert main(["evaluate", "--data", str(folder), *options]) == 1
    assert message in capsys.readouterr().err


def test_an_unknown_role_is_wrong_usage(folder):
    with pytest.raises(SystemExit, match="2"):
        main(["evaluate", "--data", str(folder), "--roles", "spo2,eeg"])


def test_a_polygraphy_night_gets_window_figures():
    class Entry:
        name = source = subject = split = fingerprint = "simulated"

        def load(self):
            night = simulate(0, age_years=6, ahi=25, hours=1.5, roles=["spo2", *BREATHING_ROLES])
            return ScoredNight(night.recording, 6, night.stages, night.events)

    (group,) = evaluate([Entry()]).groups
    section = group.topics["windows"]["apnea"]
    assert section.confusion.sum(axis=1).min() > 20
    assert section.figures["kept_at_0.95"].value <= section.figures["kept_at_0.6"].value <= 1
    assert {"airflow_ahi", "rules"} <= group.topics["ahi"].keys()


def test_an_oximeters_obstructive_index_needs_a_model_that_learnt_one(tmp_path, capsys):
    data, models = tmp_path / "data", tmp_path / "models"
    assert main(["simulate", str(data), "--nights=1", "--hours=1.6", "--roles=spo2,pulse"]) == 0
    capsys.readouterr()
    document, warnings = run_json(capsys, "--data", data, "--index", "obstructive")
    assert "ahi" not in document["groups"][0]
    assert "trained with --index obstructive" in warnings
    copy_bundle("spo2_ahi", models, index="obstructive")
    document, _ = run_json(capsys, "--data", data, "--index", "obstructive", "--models", models)
    scored = find_scored_nights(data, index="obstructive")[0].load()
    with Analyzer(models=models) as analyzer:
        result = analyzer.analyze(scored.recording, age_years=scored.age_years, explain=False)
    (night,) = document["nights"]
    assert (night["index"], night["reference_ahi"]) == ("obstructive", scored.counted_ahi)
    assert night["ahi"]["headline"] == pytest.approx(result.obstructive.ahi, abs=1e-3)


def test_shap_is_shared_between_the_ecg_and_spo2(tmp_path, capsys):
    night = simulate(0, age_years=6, ahi=25, hours=1.3, roles=["spo2", "ecg"])
    write_edf(tmp_path / "a.edf", night.recording)
    (tmp_path / "cohort.csv").write_text("night,age,ahi\na,6,25\n")
    assert main(["evaluate", f"--data={tmp_path}", "--shap", f"--output={tmp_path}"]) == 0
    assert "SHAP by reference severity" in capsys.readouterr().out
    (band,) = json.loads((tmp_path / "evaluation.json").read_text())["groups"][0]["shap"].values()
    ecg, spo2 = (abs(band[f"{role}_sum"]["value"]) for role in ("ecg", "spo2"))
    assert band["ecg_share"]["value"] == pytest.approx(ecg / (ecg + spo2), abs=0.01)
