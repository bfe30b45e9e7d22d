"""What must never happen, and when the answer is "cannot tell"."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
from bedside import BELTS, FLOWS
from found import count, find, leave_out, spread, summarise_found
from whole_nights import OXIMETER, POLYGRAPH, SECONDS, listed, record, score, sleeper

import hypnea
from hypnea.detection.ahi_errors import DEFAULT_ERRORS, find_errors, widen_upper_side
from hypnea.interpret.uncertainty import make_estimate
from hypnea.left_out import MOUTH_BREATHING
from hypnea.runtime import Bundle, open_bundles, update_bundle
from hypnea.tasks.calibration import CHILD_EDGES, UNCALIBRATED

# The SpO2 paper's confusion matrix on 299 CHAT children: rows are the true bands.
CHAT = np.array([[33, 31, 1, 0], [21, 110, 13, 0], [1, 11, 29, 8], [0, 1, 7, 33]])


def floor(sensors):
    return find_errors(sensors, UNCALIBRATED)


def chat_like_ahis(rng):
    ranges = ((0, 1), (1, 5), (5, 10), (10, 30))
    return np.concatenate(
        [rng.uniform(*r, 20 * n) for r, n in zip(ranges, CHAT.sum(1), strict=True)]
    )


def test_an_oximeters_none_is_no_likelier_than_the_papers_was_right():
    assert floor("oximeter").ceilings[0] <= CHAT[0, 0] / CHAT[:, 0].sum()


@pytest.mark.parametrize(("sensors", "published"), [("oximeter", 0.686), ("polygraph", 0.745)])
def test_the_floor_is_no_narrower_than_the_published_errors(sensors, published):
    rng = np.random.default_rng(0)
    truth, below, above = chat_like_ahis(rng), *DEFAULT_ERRORS[sensors][:2]
    errors = rng.normal(0, 1 / 1.645, len(truth))
    estimates = (truth + 2) / np.exp(errors * np.where(errors < 0, below, above)) - 2
    assert (
        np.mean(np.digitize(truth, CHILD_EDGES) == np.digitize(estimates, CHILD_EDGES)) < published
    )
    stated = [
        make_estimate(ahi, 8, floor(sensors), CHILD_EDGES, "").confidence for ahi in truth[::20]
    ]
    assert np.mean(stated) < published


@pytest.mark.parametrize("seed", range(30))
def test_doubt_never_narrows_an_interval_or_raises_a_confidence(seed):
    rng = np.random.default_rng(seed)
    ahi, other = rng.lognormal(1, 1.3, 2).round(2)
    errors = floor(str(rng.choice(list(DEFAULT_ERRORS))))

    def stated(errors, hours=8, **others):
        return summarise_found(find(spo2_ahi=count(ahi, hours, errors=errors), **others))

    plain, opposed = stated(errors), stated(errors, ecg_ahi=count(other))
    assert opposed.ahi_interval[0] <= other <= opposed.ahi_interval[1]
    for doubted in (
        opposed,
        stated(widen_upper_side(errors, rng.random())),
        stated(errors, hours=2),
    ):
        assert (doubted.confidence or 0) <= plain.confidence
        assert doubted.ahi_interval[0] <= plain.ahi_interval[0]
        assert plain.ahi_interval[1] <= doubted.ahi_interval[1]


@pytest.mark.parametrize(
    ("ahi", "others", "severity"),
    [
        (0.5, {"spo2_ahi": count(4.9)}, "none"),
        (0.5, {"spo2_ahi": count(5)}, None),
        (0.5, {"spo2_ahi": count(0.5), "dips": 9}, None),
        (0.5, {"left_out": leave_out(spread(4), MOUTH_BREATHING)}, "none"),
        (0.5, {"left_out": leave_out(spread(5), MOUTH_BREATHING)}, None),
        (3, {"ecg_ahi": count(12)}, None),
        (15, {"spo2_ahi": count(0.2)}, "severe"),
    ],
)
def test_an_estimator_two_bands_higher_withholds_the_band(ahi, others, severity):
    result = summarise_found(find(listed=ahi, **others))
    assert result.severity == severity
    assert (result.severity_reason is None) == (severity is not None)


def test_none_needs_four_hours_but_apnea_does_not(analyzer):
    quiet, severe = (score(analyzer, sleeper(rate), OXIMETER, hours=3.9) for rate in (0, 25))
    assert (quiet.severity, quiet.confidence, severe.severity) == (None, None, "severe")
    assert "needs 4 h" in quiet.severity_reason


def test_none_needs_spo2_beside_airflow(analyzer):
    result = score(analyzer, sleeper(15, kind="hypopnea"), POLYGRAPH[1:])
    assert result.severity is None
    assert "SpO2" in result.severity_reason


def test_an_oximeters_none_says_that_it_excludes_nothing(analyzer):
    result = score(analyzer, sleeper(), OXIMETER)
    assert (result.severity, result.obstructive) == ("none", None)
    assert result.confidence <= 0.6
    assert "does not exclude" in result.warnings[0]


@pytest.mark.parametrize("stored_hz", [1 / 30, 1])
def test_a_slow_oximeter_widens_the_interval_however_it_is_stored(analyzer, stored_hz):
    slow = sleeper(12, depth=5).spo2[::30].repeat(round(30 * stored_hz))
    result = analyzer.analyze(hypnea.Recording.from_arrays(spo2=(slow, stored_hz)), explain=False)
    assert result.severity != "none"
    assert result.ahi_interval[1] > 12
    assert any("every 30 s" in warning for warning in result.warnings)


def test_the_interval_allows_that_the_uncertain_events_are_none(analyzer, shared_data):
    night = np.load(shared_data / "nights" / "apneaecg-c02.npz")
    signals = {role: (night[role], 1) for role in ("spo2", "pulse", "airflow", *BELTS)}
    result = analyzer.analyze(hypnea.Recording.from_arrays(**signals), age_years=37, explain=False)
    assert result.ahi_interval[0] == 0 < result.ahi


def test_a_discarded_dip_is_reported_with_its_nadir(analyzer):
    bedside = sleeper().dip(900, 19, 20)
    bedside.spo2[921:1100] = 0
    result = score(analyzer, bedside, OXIMETER)
    assert (result.oximetry.discarded_dips, result.oximetry.discarded_nadir) == (1, 78)
    assert any("discarded" in warning and "78%" in warning for warning in result.warnings)


@pytest.mark.parametrize("roles", [OXIMETER, POLYGRAPH])
@pytest.mark.parametrize("seed", range(2))
def test_more_or_deeper_events_never_lower_the_ahi(analyzer, roles, seed):
    rng = np.random.default_rng(seed)
    rate, depth = rng.uniform(3, 20), rng.integers(3, 8)
    first, more, deeper = (
        score(analyzer, sleeper(r, depth=d, kind="hypopnea", seed=seed), roles, hours=1.5).ahi
        for r, d in ((rate, depth), (1.5 * rate, depth), (rate, depth + rng.integers(2, 20)))
    )
    assert more > first
    assert deeper >= first * (1 if roles == POLYGRAPH else 0.97)


@pytest.mark.parametrize("rate", [0, 25])
def test_a_lost_sensor_widens_the_errors_and_never_raises_the_confidence(analyzer, rate):
    recording, rng = record(sleeper(rate)), np.random.default_rng(rate)
    whole = analyzer.analyze(recording, explain=False)
    for role, signal in recording.signals.items():
        values = signal.values.copy()
        values[int(rng.uniform(0, 0.85) * len(values)) :] = 0
        lost = replace(
            recording, signals={**recording.signals, role: replace(signal, values=values)}
        )
        result = analyzer.analyze(lost, explain=False)
        assert (result.confidence or 0) <= whole.confidence, role
        assert np.ptp(result.basis.errors.quantiles) > np.ptp(whole.basis.errors.quantiles), role


@pytest.mark.parametrize("lost_share", [0.35, 0.45, 0.95])
def test_the_ahi_has_no_cliff_as_flow_is_lost(analyzer, lost_share):
    bedside = sleeper(20).scale(FLOWS, SECONDS * (1 - lost_share), SECONDS, 0)
    result = score(analyzer, bedside)
    assert result.ahi == pytest.approx(19.4, rel=0.15)
    assert result.ahi == pytest.approx(len(listed(result)) / result.scored_hours, abs=0.02)


@pytest.mark.parametrize(("kind", "start_h", "ahi"), [("obstructive", 3, 8), ("hypopnea", 0.1, 19)])
def test_hours_without_spo2_neither_hide_apneas_nor_dilute_hypopneas(analyzer, kind, start_h, ahi):
    bedside = sleeper(20, kind=kind, start_h=start_h)
    bedside.spo2[3 * 3600 - 60 :] = 0
    result = score(analyzer, bedside)
    assert result.ahi == pytest.approx(ahi, rel=0.1)
    assert result.ahi == pytest.approx(len(listed(result)) / result.scored_hours, abs=0.02)


def test_belts_and_an_oximeter_type_central_apneas_with_no_airflow_at_all(analyzer):
    result = score(analyzer, sleeper(12, kind="central"), ("spo2", *BELTS), hours=2)
    assert result.ahi == pytest.approx(11.5, rel=0.1)
    assert result.obstructive.ahi < 1


def own_bundle(folder, **changes):
    copy = shutil.copytree(open_bundles()["spo2_ahi"].folder, folder / "spo2_ahi")
    update_bundle(Bundle.open(copy), **changes)
    return hypnea.Analyzer(models=folder, threads=1)


def fitted(**fit):
    fit = {"slope": 1, "intercept": 0, "errors": np.linspace(-0.1, 0.1, 19).tolist()} | fit
    return {"ahi": {"spo2_ahi": {"child without pulse": fit}}}


@pytest.mark.parametrize(
    ("real", "gain", "headline"), [(20, 0.1, "spo2_ahi"), (19, 0.1, "rules"), (20, -0.1, "rules")]
)
def test_a_network_leads_only_if_it_did_better_on_20_real_nights(tmp_path, real, gain, headline):
    with own_bundle(
        tmp_path, calibration=fitted(nights=real, real=real, gain_over_rules=gain)
    ) as own:
        result = score(own, sleeper(20), hours=1.5)
    assert result.headline == headline
    low, high = result.estimates["spo2_ahi"].interval
    # Two scorers' own differences, on so short a night, span a factor of 2.5 in (AHI + 2).
    assert (high + 2 < 2.6 * (low + 2)) == (real == 20)


def test_a_network_that_learnt_the_obstructive_index_leaves_ahi_the_total(analyzer, tmp_path):
    halved = fitted(slope=0.5, nights=5, real=0)
    with own_bundle(tmp_path, training={"index": "obstructive"}, calibration=halved) as own:
        result = score(own, sleeper(20), OXIMETER)
    assert result.ahi == score(analyzer, sleeper(20), OXIMETER).ahi
    assert result.obstructive.ahi == pytest.approx(result.ahi / 2, rel=0.15)


def test_adult_rules_from_13_bring_adult_bands(analyzer):
    rules = hypnea.ScoringRules(adult_from_years=13)
    assert score(analyzer, sleeper(12), age_years=14, hours=2).severity == "severe"
    assert score(analyzer, sleeper(12), age_years=14, hours=2, rules=rules).severity == "mild"
