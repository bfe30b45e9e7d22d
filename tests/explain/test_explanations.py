import numpy as np
import pytest
import torch

import hypnea
from hypnea.arrays import paint_spans
from hypnea.bundling.drafts import draft_bundle, example_window, finish_bundle
from hypnea.bundling.recipe import load_recipe
from hypnea.recording import ROLES
from hypnea.result_parts import RESPIRATORY_KINDS, STAGE_NAMES
from hypnea.runtime import open_bundles
from hypnea.training.networks import build_network
from hypnea.training.torch_export import export_network


@pytest.fixture(scope="module")
def result(analyzer, record):
    return analyzer.analyze(record(*ROLES), age_years=6, shap=True)


def find(result, model, channel, method="grad-cam", target="ahi"):
    (only,) = [
        e
        for e in result.explanations
        if (e.model, e.channel, e.method, e.target) == (model, channel, method, target)
    ]
    return only


def near_events(night, kinds=RESPIRATORY_KINDS):
    spans = ((event.onset, event.end + 30) for event in night.events if event.kind in kinds)
    return paint_spans(spans, round(night.recording.duration))


def test_heatmaps_run_from_0_to_1_on_the_recordings_clock(result):
    maps = [e for e in result.explanations if e.method != "deep-shap"]
    assert {e.model for e in maps} == set(open_bundles())
    for explanation in maps:
        assert len(explanation.values) / explanation.rate == result.duration
        assert 0 <= explanation.values.min() <= explanation.values.max() <= 1


@pytest.mark.parametrize(
    ("model", "channel", "target"),
    [
        ("spo2_ahi", "spo2", "ahi"),
        ("airflow_ahi", "airflow", "ahi"),
        ("airflow_ahi", "spo2", "ahi"),
        ("events", "airflow", "apnea"),
        ("events", "spo2", "desaturation"),
        ("ecg_ahi", "spo2", "ahi"),
    ],
)
def test_grad_cam_is_higher_in_and_just_after_events(result, night, model, channel, target):
    heat, near = find(result, model, channel, target=target).values, near_events(night)
    assert heat[near].mean() > 1.5 * heat[~near].mean()


@pytest.mark.parametrize("stage", range(len(STAGE_NAMES)))
def test_seg_grad_cam_is_higher_where_its_stage_was_found(result, stage):
    maps = [find(result, "staging", role, "seg-grad-cam", STAGE_NAMES[stage]) for role in ROLES[:2]]
    heat, inside = maps[0].values + maps[1].values, result.stages.labels.repeat(30) == stage
    assert heat[inside].mean() > heat[~inside].mean()


@pytest.mark.parametrize("model", ["spo2_ahi", "staging"])
def test_the_maps_change_when_the_weights_are_randomised(analyzer, record, model, tmp_path):
    def maps(scorer):
        explanations = scorer.analyze(record("spo2", "pulse")).explanations
        return np.hstack([e.values for e in explanations if e.model == model])

    recipe = load_recipe(model)
    for seed in range(8):  # Some random networks' maps are negative throughout, and so blank.
        torch.manual_seed(seed)
        network = build_network(recipe).eval()
        graph, layers = export_network(network, example_window(recipe))
        draft = draft_bundle(
            recipe, graph, layers, network.layer_channels, evidence="Random.", training={}
        )
        finish_bundle(draft, tmp_path, [])
        with hypnea.Analyzer(models=tmp_path) as untrained:
            if (random := maps(untrained)).any():
                break
    assert np.corrcoef(maps(analyzer), random)[0, 1] < 0.6


def test_explaining_does_not_change_the_score(analyzer, record, result):
    plain = analyzer.analyze(record(*ROLES), age_years=6, explain=False)
    assert plain.explanations == ()
    assert plain.estimates == result.estimates
    assert [(e.kind, e.onset) for e in plain.events] == [(e.kind, e.onset) for e in result.events]


@pytest.mark.parametrize("roles", [("ecg", "spo2"), ("ecg",)])
def test_shap_values_sum_to_the_estimate_less_the_references(analyzer, night, record, roles):
    result = analyzer.analyze(record(*roles), age_years=6, shap=True, explain=False)
    parts = [find(result, "ecg_ahi", role, "deep-shap") for role in roles]
    total = sum(part.values.sum(dtype=float) for part in parts)
    assert total == pytest.approx(result.estimates["ecg_ahi"].ahi - parts[0].baseline, rel=0.01)
    assert sum(part.share for part in parts) == pytest.approx(1)
    assert [part.rate for part in parts] == [100, 1][: len(roles)]
    per_second = sum(part.values.reshape(round(result.duration), -1).sum(axis=1) for part in parts)
    near = near_events(night)
    assert per_second[near].mean() > 3 * abs(per_second[~near].mean())


@pytest.mark.parametrize(
    "change",
    [
        lambda values, rate: -1000 * values + 300,
        lambda values, rate: values + 0.3 * np.sin(2 * np.pi * 50 * np.arange(len(values)) / rate),
    ],
    ids=["units and polarity", "mains hum"],
)
def test_how_the_ecg_was_recorded_does_not_change_the_answer(analyzer, record, change):
    plain, changed = (
        analyzer.analyze(record("ecg", **changes), explain=False)
        for changes in ({}, {"ecg": change})
    )
    assert changed.ahi == pytest.approx(plain.ahi, rel=0.03)
