import re
import shutil
from contextlib import nullcontext
from dataclasses import replace

import numpy as np
import pytest

import hypnea
from hypnea.bundling.recipe import load_recipe
from hypnea.cli import main
from hypnea.cohorts.folder import find_cohort
from hypnea.graphs.tape import Tape
from hypnea.io import write_edf
from hypnea.runtime import Bundle, open_bundles
from hypnea.runtime.base import RTX_MODULES, find_module
from hypnea.simulation import simulate
from hypnea.tasks import TASKS
from hypnea.training import train as training
from hypnea.training.fit import Fitter


def simulate_cohort(folder, nights, hours, *options):
    assert main(["simulate", str(folder), f"--nights={nights}", f"--hours={hours}", *options]) == 0
    return folder


@pytest.fixture(scope="module")
def cohort(tmp_path_factory):
    return simulate_cohort(tmp_path_factory.mktemp("cohort") / "all", 3, 0.6)


def short_recipe(folder, model, name, **changes):
    text = load_recipe(model, name).text
    for key, value in changes.items():
        text = re.sub(rf"(?<!\w){key} = [\d.]+", f"{key} = {value}", text)
    (path := folder / "short.toml").write_text(text)
    return str(path)


def train(model, data, output, *options):
    return main(["train", model, f"--data={data}", f"--output={output}", *options])


SHORT_INPUTS = {
    "spo2_ahi": {"window_s": 2400, "segments": 2},
    "staging": {"window_s": 480, "filters": 8},
    "airflow_ahi": {"filters": 4},
    "events": {},
    "ecg_ahi": {"window_s": 1200, "ecg_segments": 2, "spo2_segments": 1},
}


@pytest.mark.parametrize("model", TASKS)
def test_each_published_recipe_trains_into_a_bundle_that_scores_a_night(
    model, cohort, tmp_path, capsys
):
    batch = 64 if model == "events" else 2
    recipe = short_recipe(
        tmp_path, model, "published", epochs=1, batch=batch, **SHORT_INPUTS[model]
    )
    # Training itself refuses an export that differs from PyTorch.
    assert train(model, cohort, tmp_path / "models", f"--recipe={recipe}") == 0
    bundle = Bundle.open(tmp_path / "models" / model)
    assert bundle.manifest.training["steps"] >= 1
    assert ("built every graph" in capsys.readouterr().out) == bool(find_module(RTX_MODULES))
    assert "1 simulated night" in bundle.read("card.md").decode()
    with hypnea.Analyzer(models=tmp_path / "models") as analyzer:
        result = analyzer.analyze(find_cohort(cohort)[2].recording)
    assert result.provenance.models[model] == bundle.sha256
    maps = [e.values for e in result.explanations if e.model == model]
    assert maps
    assert all(len(values) == result.duration and np.isfinite(values).all() for values in maps)


def test_a_run_that_is_interrupted_resumes_to_the_same_weights(cohort, tmp_path, monkeypatch):
    recipe = f"--recipe={short_recipe(tmp_path, 'spo2_ahi', 'shipped', steps=6, batch=2)}"
    assert train("spo2_ahi", cohort, tmp_path / "whole", recipe) == 0
    steps, step = [], Fitter._step

    def step_or_die(fitter):
        steps.append(fitter.state["step"])
        if len(steps) == 4:
            raise KeyboardInterrupt
        return step(fitter)

    monkeypatch.setattr("hypnea.training.fit.CHECKPOINT_EVERY_S", 0)
    monkeypatch.setattr(Fitter, "_step", step_or_die)
    assert train("spo2_ahi", cohort, tmp_path / "broken", recipe) == 130
    assert train("spo2_ahi", cohort, tmp_path / "broken", recipe) == 0
    assert steps == [0, 1, 2, 3, 3, 4, 5]
    whole, resumed = (Bundle.open(tmp_path / run / "spo2_ahi") for run in ("whole", "broken"))
    for name, values in whole.arrays("weights.npz").items():
        np.testing.assert_allclose(resumed.arrays("weights.npz")[name], values, atol=1e-6)


def test_an_export_that_differs_from_pytorch_is_refused(cohort, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(Tape, "relu_slope", lambda tape, node: tape.graph.name_of(1.0))
    assert train("spo2_ahi", cohort, tmp_path / "models", "--max-minutes=0.002") == 1
    assert "differs from PyTorch in 'gradient." in capsys.readouterr().err
    assert not (tmp_path / "models" / "spo2_ahi").exists()


def test_an_unreadable_night_is_skipped_and_listed(cohort, tmp_path, capsys):
    data = shutil.copytree(cohort, tmp_path / "data")
    (data / "torn.edf").write_bytes((data / "simulated-0000.edf").read_bytes()[:300])
    with (data / "cohort.csv").open("a") as table:
        table.write("torn,torn,train\n")
    assert train("staging", data, tmp_path / "models", "--max-minutes=0.002") == 0
    assert "skipped torn" in capsys.readouterr().err


def test_a_cohort_without_the_models_signals_is_refused_with_the_reason(tmp_path, capsys):
    data = simulate_cohort(tmp_path / "data", 2, 0.2, "--roles=spo2")
    assert train("events", data, tmp_path / "models") == 1
    assert "no usable airflow" in capsys.readouterr().err


@pytest.mark.parametrize(
    "change", [{"batch": 0}, {"window_s": 7001}, {"margin_s": 9999}, {"kernel": 0}, {"steps": 0}]
)
def test_a_recipe_that_cannot_work_is_refused_before_training(change, cohort, tmp_path, capsys):
    recipe = short_recipe(tmp_path, "spo2_ahi", "shipped", **change)
    assert train("spo2_ahi", cohort, tmp_path / "models", f"--recipe={recipe}") == 1
    assert "Recipe 'short'" in capsys.readouterr().err


def fine_tune(data, output, steps):
    """As the command does, but for a number of steps, which does not depend on the machine."""
    recipe = load_recipe("spo2_ahi")
    recipe = replace(recipe, fit=replace(recipe.fit, steps=steps, batch=8))
    return training.train(recipe, data, output, lambda name: nullcontext(lambda *_: None)).bundle


def test_fine_tuning_adapts_to_an_oximeter_that_understates_dips(tmp_path):
    traits = {"spo2_response": 0.4, "averaging_s": 16, "spo2_step": 0.1, "spo2_wander": 0.2}
    options = [f"--trait={name}={value}" for name, value in traits.items()]
    data = simulate_cohort(tmp_path / "data", 15, 2, "--roles=spo2", *options)
    tuned = fine_tune(data, tmp_path / "models", 80)
    nights = [simulate(900 + i, ahi=12, hours=2, roles=["spo2"], traits=traits) for i in range(8)]

    def error(models):
        with hypnea.Analyzer(models=models) as analyzer:
            results = [analyzer.analyze(night.recording, explain=False) for night in nights]
        return np.mean([abs(one.ahi - n.ahi) for one, n in zip(results, nights, strict=True)])

    assert error(tmp_path / "models") < 0.6 * error(None)
    assert tuned.manifest.evidence.startswith("The network was fine-tuned on 9 simulated nights")
    assert set(tuned.manifest.training["fingerprints"]) > set(
        open_bundles()["spo2_ahi"].manifest.training["fingerprints"]
    )


def test_ahis_alone_teach_a_laboratory_that_counts_twice_as_many(tmp_path):
    nights = [
        simulate(seed, age_years=6, ahi=ahi, hours=2, roles=["spo2"]).recording
        for seed, ahi in enumerate([3, 8, 15, 30] * 4)
    ]
    with hypnea.Analyzer() as ours:
        stated = np.array([2 * ours.analyze(night, explain=False).ahi for night in nights])
    rows = ["night,split,age,ahi"]
    for index, night in enumerate(nights[:12]):
        write_edf(tmp_path / f"n{index}.edf", night)
        rows.append(f"n{index},{'train' if index < 8 else 'val'},6,{stated[index]}")
    (tmp_path / "cohort.csv").write_text("\n".join(rows))
    tuned = fine_tune(tmp_path, tmp_path / "models", 60)
    with hypnea.Analyzer(models=tmp_path / "models") as theirs:
        found = np.array([theirs.analyze(night, explain=False).ahi for night in nights[12:]])
    assert found == pytest.approx(stated[12:], rel=0.25)
    # The weights learnt it: calibration alone would have needed a slope of 2.
    assert tuned.manifest.calibration["ahi"]["spo2_ahi"]["child without pulse"]["slope"] < 1.4
