from dataclasses import replace
from statistics import NormalDist

import numpy as np
import pytest
from found import count, find, summarise_found

from hypnea import Corrections, Result
from hypnea.detection.ahi_errors import calibrate_count
from hypnea.report.tables import summary_row
from hypnea.result_parts import SEVERITIES

FIT = {"slope": 2.0, "intercept": 0.0, "nights": 40, "real": 40, "rates": [6.0, 20.0]}
FIT["errors"] = np.linspace(-0.2, 0.2, 19).tolist()


def calibrated(ahi, **changes):
    return summarise_found(find(spo2_ahi=calibrate_count(count(ahi), "child", FIT | changes)))


def test_a_polygraphs_chances_follow_the_normal_errors_of_its_floor():
    error = NormalDist(0, 0.54 / 1.645)
    expected = {
        n: 1 - error.cdf(np.log((edge + 2) / 8)) for n, edge in (("moderate", 5), ("severe", 10))
    }
    chances = summarise_found(find(6)).chances
    assert {name: chances[name] for name in expected} == pytest.approx(expected, abs=0.01)
    assert 0.95 < chances["mild"] < 1


@pytest.mark.parametrize("seed", range(20))
def test_chances_fall_with_the_band_and_agree_with_the_interval(seed):
    rng = np.random.default_rng(seed)
    ahi, other = rng.lognormal(1.3, 1.2, 2)
    age_years, hours = rng.choice([6, 40]), rng.uniform(1.5, 8)
    result = summarise_found(
        find(spo2_ahi=count(ahi, hours), ecg_ahi=count(other), age_years=age_years)
    )
    assert list(result.chances) == ["mild", "moderate", "severe"]
    assert 1 > result.chances["mild"] >= result.chances["moderate"] >= result.chances["severe"] > 0
    shares = -np.diff([1, *result.chances.values(), 0])
    assert shares[0] <= 0.6
    if result.severity:
        assert result.confidence == pytest.approx(shares[SEVERITIES.index(result.severity)])
    low, high = result.ahi_interval
    for edge, chance in zip(result.basis.edges, result.chances.values(), strict=True):
        assert (
            (chance >= 0.95)
            if edge < low
            else (chance <= 0.05)
            if edge > high
            else 0.05 <= chance <= 0.95
        )


def test_an_infant_and_an_unscored_night_have_none():
    assert summarise_found(find(6, age_years=0.5)).chances is None
    assert summarise_found(find(spo2_ahi=count(6, hours=0.5))).chances is None


def test_they_follow_a_review_and_are_stored(tmp_path):
    result = summarise_found(find(6))
    revised = result.revise(Corrections(remove=result.events[:40]))
    assert revised.chances["moderate"] < 0.1 < result.chances["moderate"]
    revised.save(tmp_path / "night.json")
    assert Result.load(tmp_path / "night.json").chances == revised.chances
    assert summary_row(revised)["chance_moderate"] == revised.chances["moderate"]


def test_they_are_called_probabilities_only_once_a_cohort_has_calibrated_them():
    plain = summarise_found(find(6))
    assert (
        str(plain)
        .splitlines()[1]
        .startswith("Chances     At least mild: 97%; at least moderate: 66%")
    )
    assert "Not calibrated on patients" in str(plain)
    assert "Not calibrated" not in str(calibrated(6))
    details = plain.summary(details=True)
    assert "estimates" in details and "probabilit" not in details
    assert "probabilities" in calibrated(6).summary(details=True)


@pytest.mark.parametrize(("ahi", "holds"), [(1.9, False), (2.1, True), (41, True), (43, False)])
def test_a_cohorts_errors_hold_only_near_the_rates_that_it_showed(ahi, holds):
    assert calibrated(ahi).estimates["spo2_ahi"].is_calibrated == holds


def test_a_line_from_milder_nights_does_not_lower_a_far_more_severe_one():
    assert calibrated(20, slope=0.3).ahi == 6
    assert calibrated(60, slope=0.3).ahi == 60


@pytest.mark.parametrize(
    ("ahi", "age_years", "severity"),
    [(0, 6, None), (3, 6, "mild"), (1.5, 40, "none"), (2, 40, None)],
)
def test_heartbeats_alone_say_none_only_if_their_interval_stops_short_of_moderate(
    ahi, age_years, severity
):
    findings = find(ecg_ahi=count(ahi, study="ecg"), age_years=age_years)
    result = summarise_found(findings)
    assert result.severity == severity
    assert ("heartbeats alone" in (result.severity_reason or "")) == (severity is None)
    assert summarise_found(replace(findings, quality={"spo2": 0.9})).severity is not None
