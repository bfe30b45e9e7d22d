import shutil
from itertools import pairwise

import numpy as np
import pytest

import hypnea
from hypnea.evaluation.metrics import event_f1
from hypnea.recording import ROLES
from hypnea.result_parts import APNEA_KINDS, RESPIRATORY_KINDS
from hypnea.runtime import open_bundles, update_bundle
from hypnea.simulation import simulate
from hypnea.tasks.calibration import has_real_errors

OXIMETER, POLYGRAPH = ROLES[:2], ROLES[:6]


def of_kind(holder, kinds=RESPIRATORY_KINDS):
    return [event for event in holder.events if event.kind in kinds]


def silence(start_s, stop_s):
    def change(values, rate):
        values[round(start_s * rate) : round(stop_s * rate)] = 0
        return values

    return change


@pytest.mark.parametrize(
    ("roles", "estimators", "least_f1"),
    [
        (OXIMETER, {"spo2_ahi"}, 0.75),
        (("spo2",), {"spo2_ahi"}, 0.65),
        (POLYGRAPH, {"airflow_ahi", "rules", "spo2_ahi"}, 0.9),
        (("spo2", "nasal_pressure", "thorax"), {"airflow_ahi", "rules", "spo2_ahi"}, 0.85),
        (("spo2", "airflow"), {"airflow_ahi", "rules", "spo2_ahi"}, 0.85),
        (("ecg", "spo2"), {"spo2_ahi", "ecg_ahi"}, 0.75),
    ],
)
def test_each_device_gets_one_coherent_result(analyzer, night, record, roles, estimators, least_f1):
    result = analyzer.analyze(record(*roles), age_years=6)
    assert set(result.estimates) == estimators
    assert estimators | set(result.skipped) >= {"spo2_ahi", "airflow_ahi", "ecg_ahi", "rules"}
    assert result.ahi == result.estimates[result.headline].ahi == pytest.approx(night.ahi, rel=0.3)
    assert result.ahi_interval[0] < result.ahi < result.ahi_interval[1]
    assert result.severity == "severe"
    assert "not a certified medical device" in result.evidence
    assert (result.stages is None) == (result.denominator == "recording")
    assert (result.stages is None) == (not {"pulse", "ecg"} & set(roles))
    assert event_f1(of_kind(night), of_kind(result)) > least_f1
    assert all(first.end <= second.onset for first, second in pairwise(of_kind(result)))
    if "rules" in estimators:
        assert result.headline == "rules"
        assert result.ahi == pytest.approx(len(of_kind(result)) / result.scored_hours, abs=0.02)
    assert (result.obstructive is None) == ("thorax" not in roles)
    for name, mask in result.masks.items():
        painted = np.zeros(round(result.duration), dtype=bool)
        kinds = {"respiratory": RESPIRATORY_KINDS, "apnea": APNEA_KINDS}.get(name, [name])
        for event in of_kind(result, kinds):
            painted[int(event.onset) : int(np.ceil(event.end))] = True
        np.testing.assert_array_equal(mask, painted)


def test_a_pulse_alone_gives_stages_and_no_ahi(analyzer, record):
    result = analyzer.analyze(record("pulse"))
    assert (result.ahi, result.severity, result.confidence, result.oximetry) == (None,) * 4
    assert result.stages.total_sleep_time > 2.5 * 3600
    assert "no usable SpO2, airflow or ECG" in result.warnings[0]


def test_airflow_alone_gives_untyped_apneas_and_says_what_is_missed(analyzer, night, record):
    result = analyzer.analyze(record("airflow"), age_years=6)
    assert {event.kind for event in of_kind(result)} == {"apnea"}
    assert event_f1(of_kind(night, APNEA_KINDS), of_kind(result)) > 0.8
    assert any("hypopneas" in warning and "SpO2" in warning for warning in result.warnings)


@pytest.mark.parametrize("at_s", [0, 7000, 16200])
def test_two_hours_of_probe_off_do_not_move_the_ahi(analyzer, record, at_s):
    def insert(values, rate):
        return np.insert(values, at_s, np.zeros(7200))

    whole = analyzer.analyze(record(*OXIMETER), explain=False)
    gapped = analyzer.analyze(record(*OXIMETER, spo2=insert, pulse=insert), explain=False)
    assert gapped.ahi == pytest.approx(whole.ahi, rel=0.05)
    assert gapped.masks["artefact"][at_s : at_s + 7200].all()
    assert not gapped.masks["respiratory"][at_s : at_s + 7200].any()
    assert any("SpO2 and pulse rate signals" in item.reason for item in gapped.review)


def test_probe_off_before_the_night_moves_its_events_and_maps_and_nothing_else(analyzer, record):
    def delay(values, rate):
        return np.insert(values, 0, np.zeros(3360))

    early = analyzer.analyze(record("spo2"))
    late = analyzer.analyze(record("spo2", spo2=delay))
    assert late.ahi == early.ahi
    assert [e.onset - 3360 for e in of_kind(late)] == [e.onset for e in of_kind(early)]
    maps = [result.explanations[0].values for result in (early, late)]
    np.testing.assert_allclose(maps[1][3360:], maps[0], atol=1e-3)


def test_a_sensor_that_fell_off_is_an_artefact_and_lowers_the_confidence(analyzer, record):
    roles = ("spo2", "pulse", "airflow", "thorax")
    whole = analyzer.analyze(record(*roles), explain=False)
    result = analyzer.analyze(record(*roles, airflow=silence(5000, 8000)), explain=False)
    assert result.masks["artefact"][5030:7970].all()
    assert result.ahi == pytest.approx(whole.ahi, rel=0.15)
    assert result.confidence < whole.confidence
    inside = [item for item in result.review if 4900 < item.onset < 7900]
    assert any(item.duration > 2900 and "airflow" in item.reason for item in inside)
    assert not any("artefact" in item.reason for item in inside)


def test_the_oximeter_takes_over_when_airflow_fails_early(analyzer, night, record):
    result = analyzer.analyze(record("spo2", "pulse", "airflow", airflow=silence(5000, 1e5)))
    assert result.ahi == pytest.approx(night.ahi, rel=0.3)
    assert any("no airflow" in warning for warning in result.warnings)
    assert event_f1(of_kind(night), of_kind(result)) > 0.75


def test_estimators_that_disagree_lower_the_confidence_and_ask_for_review(analyzer, record):
    healthy = simulate(1, ahi=0, hours=4.5, traits={"faults_per_h": 0, "stray_dips_per_h": 0})
    unrelated = {role: lambda *_, r=role: healthy.recording.signals[r].values for role in OXIMETER}
    agreeing = analyzer.analyze(record(*POLYGRAPH), explain=False)
    result = analyzer.analyze(record(*POLYGRAPH, **unrelated), explain=False)
    assert any("disagree" in item.reason for item in result.review)
    assert not any("disagree" in item.reason for item in agreeing.review)
    assert result.confidence < agreeing.confidence


def test_a_child_with_a_baseline_of_85_is_scored_with_doubt(analyzer, record):
    usual = analyzer.analyze(record(*OXIMETER), explain=False)
    low = analyzer.analyze(record(*OXIMETER, spo2=lambda values, _: values - 12), explain=False)
    assert low.ahi == pytest.approx(usual.ahi, rel=0.3)
    assert low.confidence < usual.confidence
    assert any("median SpO2 of 85%" in warning for warning in low.warnings)


def test_an_infant_gets_an_ahi_but_no_band(analyzer, record):
    result = analyzer.analyze(record(*OXIMETER), age_years=0.5, explain=False)
    assert result.ahi > 5
    assert (result.severity, result.confidence) == (None, None)


DEGENERATE = {
    "flat": lambda values, rate: np.full_like(values, np.nanmedian(values)),
    "probe-off": lambda values, rate: np.zeros_like(values),
    "noise": lambda values, rate: np.random.default_rng(len(values)).uniform(50, 100, len(values)),
    "ten minutes": lambda values, rate: values[: round(600 * rate)],
    "one second": lambda values, rate: values[: round(rate)],
}


@pytest.mark.parametrize("roles", [OXIMETER, ROLES])
@pytest.mark.parametrize("kind", DEGENERATE)
def test_a_degenerate_night_gets_no_ahi_and_no_nan(analyzer, record, roles, kind):
    result = analyzer.analyze(record(*roles, **dict.fromkeys(roles, DEGENERATE[kind])), shap=True)
    assert (result.ahi, result.ahi_interval, result.severity, result.confidence) == (None,) * 4
    assert "There is no AHI" in " ".join(result.warnings)
    assert "NaN" not in repr(result.to_dict())
    assert all(np.isfinite(explanation.values).all() for explanation in result.explanations)


def test_other_rules_decide_the_events_and_the_headline(analyzer, record):
    usual = analyzer.analyze(record(*POLYGRAPH), explain=False)
    strict = analyzer.analyze(
        record(*POLYGRAPH), explain=False, rules=hypnea.ScoringRules(desaturation=6)
    )
    assert strict.headline == "rules"
    assert len(of_kind(strict, ["hypopnea"])) < 0.7 * len(of_kind(usual, ["hypopnea"]))


def test_progress_rises_from_nothing_to_all(analyzer, record):
    fractions = []
    analyzer.analyze(record(*ROLES), shap=True, progress=fractions.append)
    assert (fractions[0], fractions[-1]) == (0, 1)
    assert len(fractions) > 20
    assert np.diff(fractions).min() > -1e-9


@pytest.mark.parametrize(
    "options",
    [{"age_years": age} for age in (-1, 200, float("nan"), "six", True)]
    + [{"rules": "aasm"}, {"progress": 3}],
)
def test_a_wrong_argument_is_an_input_error(analyzer, record, options):
    with pytest.raises(hypnea.InputError):
        analyzer.analyze(record("spo2"), **options)


def test_a_bundle_that_no_task_would_use_is_refused(tmp_path):
    copy = shutil.copytree(open_bundles()["staging"].folder, tmp_path / "stagign")
    update_bundle(hypnea.runtime.Bundle.open(copy), name="stagign")
    with pytest.raises(hypnea.ModelError, match="stagign"):
        hypnea.Analyzer(models=tmp_path)


def test_the_shipped_models_weigh_under_20_mb_and_claim_no_real_calibration():
    bundles = open_bundles().values()
    assert len(bundles) == 5
    estimators = [
        groups for b in bundles for groups in b.manifest.calibration.get("ahi", {}).values()
    ]
    assert not any(has_real_errors(fit) for groups in estimators for fit in groups.values())
    assert sum(f.stat().st_size for bundle in bundles for f in bundle.folder.iterdir()) < 20e6


@pytest.mark.xfail(strict=True, reason="Staging finds under 4 h of sleep, so there is no band.")
def test_a_real_control_night_is_normal(analyzer, shared_data):
    result = analyzer.analyze(shared_data / "edf" / "hugcdn-C1.edf", age_years=50)
    assert result.severity == "none"


def test_a_real_control_night_is_under_the_mild_band(analyzer, shared_data):
    assert analyzer.analyze(shared_data / "edf" / "hugcdn-C1.edf", age_years=50).ahi < 5


def test_an_alert_quotes_the_nadir_even_if_that_lies_in_no_dip(analyzer):
    spo2 = np.interp(np.arange(7200) % 600, (0, 40, 70, 90), (97, 97, 70, 97))
    spo2[7100:] = np.interp(np.arange(100), (0, 80), (97, 56))
    recording = hypnea.Recording.from_arrays(spo2=(spo2.round(), 1))
    result = analyzer.analyze(recording, age_years=6, explain=False)
    assert result.oximetry.nadir == 56 and result.alerts[-1].message.endswith("to 56%.")
