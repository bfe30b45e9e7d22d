from dataclasses import replace

import numpy as np
import pytest

from hypnea.bundling.error_fits import AhiSample, Scores, fit_ahi, fit_windows
from hypnea.detection.ahi_errors import find_errors
from hypnea.interpret.uncertainty import make_estimate
from hypnea.tasks.calibration import (
    UNCALIBRATED,
    band_edges,
    find_ahi_calibration,
    has_real_errors,
    sigmoid,
)


def estimate_ahi(rate, hours, fit, age_years=6):
    errors = find_errors("polygraph", fit)
    return make_estimate(
        max(0, fit["slope"] * rate + fit["intercept"]), hours, errors, band_edges(age_years), ""
    )


def biased_nights(seed, count, *, spread=0.2, real=True):
    rng = np.random.default_rng(seed)
    rates = rng.lognormal(1.2, 1, count)
    references = np.maximum(0, (1.4 * rates + 2) * rng.lognormal(0, spread, count) - 2)
    return [AhiSample(r, 8, ahi, 6, real) for r, ahi in zip(rates, references, strict=True)]


def coverage(nights, fit):
    intervals = [estimate_ahi(night.rate, 8, fit).interval for night in nights]
    return np.mean(
        [low <= n.reference <= high for n, (low, high) in zip(nights, intervals, strict=True)]
    )


def test_the_bias_is_removed_and_the_interval_covers_nine_new_nights_in_ten():
    fit = fit_ahi(biased_nights(0, 500), regress=True)
    assert fit["slope"] == pytest.approx(1.4, abs=0.07)
    assert coverage(biased_nights(1, 1000), fit) == pytest.approx(0.9, abs=0.035)


def test_confidence_is_the_chance_that_the_band_is_right():
    fit = fit_ahi(biased_nights(0, 500), regress=True)
    nights = biased_nights(1, 1000)
    estimates = [estimate_ahi(night.rate, 8, fit) for night in nights]
    bands = np.array(["none", "mild", "moderate", "severe"])
    truth = bands[np.digitize([night.reference for night in nights], [1, 5, 10])]
    right = truth == [estimate.severity for estimate in estimates]
    confidence = np.array([estimate.confidence for estimate in estimates])
    for chosen in (confidence < 0.8, confidence >= 0.8):
        assert right[chosen].mean() == pytest.approx(confidence[chosen].mean(), abs=0.05)


@pytest.mark.parametrize("real", [0, 3, 19])
def test_simulated_nights_never_set_an_interval(real):
    nights = biased_nights(0, 200, spread=0.03, real=False) + biased_nights(1, real, spread=0.03)
    fit = fit_ahi(nights, regress=False)
    assert estimate_ahi(5, 8, fit) == estimate_ahi(5, 8, UNCALIBRATED)


def test_twenty_real_nights_replace_the_floor_whatever_was_simulated():
    real = biased_nights(1, 20, spread=0.05)
    fit = fit_ahi(real + biased_nights(0, 200, spread=0.6, real=False), regress=True)
    assert fit == fit_ahi(real, regress=True)
    low, high = estimate_ahi(5, 8, fit).interval
    # These nights agree more closely than two scorers, whose SD of 0.14 then sets the width.
    assert np.log((high + 2) / (low + 2)) == pytest.approx(2 * 1.645 * 0.14, abs=0.01)


def test_a_released_fit_that_mixed_in_simulated_nights_gets_the_floor():
    fit = fit_ahi(biased_nights(0, 30), regress=True)
    assert has_real_errors(fit) and not has_real_errors(fit | {"nights": 138})


def test_healthy_nights_alone_calibrate_no_interval():
    assert not has_real_errors(fit_ahi([AhiSample(0.2, 8, 0.1, 6, True)] * 40, regress=True))


@pytest.mark.parametrize(("miscount", "wins"), [(1.0, False), (2.0, True)])
def test_a_fit_records_whether_it_beat_the_listed_events(miscount, wins):
    nights = [replace(n, listed=miscount * n.reference) for n in biased_nights(0, 40, spread=0.1)]
    assert (fit_ahi(nights, regress=True)["gain_over_rules"] > 0) == wins


def test_two_nights_calibrate_nothing():
    assert fit_ahi(biased_nights(0, 2), regress=True) is None


def test_a_short_night_has_a_wider_interval():
    fit = fit_ahi(biased_nights(0, 100), regress=True)
    short, full = (np.ptp(estimate_ahi(5, hours, fit).interval) for hours in (1.5, 8))
    assert short > 1.8 * full


@pytest.mark.parametrize(
    ("age_years", "ahi", "severity"),
    [
        (None, 0.99, "none"),
        (None, 1, "mild"),
        (17.9, 10, "severe"),
        (18, 4.99, "none"),
        (18, 15, "moderate"),
        (0.9, 15, None),
    ],
)
def test_the_bands_follow_the_age(age_years, ahi, severity):
    assert estimate_ahi(ahi, 8, UNCALIBRATED, age_years).severity == severity


def test_an_overconfident_classifier_is_cooled_by_the_right_temperature():
    rng = np.random.default_rng(0)
    logits = rng.normal(-1, 1.5, 20_000)
    scores = Scores(sigmoid(2 * logits), rng.random(len(logits)) < sigmoid(logits), False)
    assert fit_windows([scores])[0] == pytest.approx(2, abs=0.1)


def mean_coverage(draw_cohort, cohorts=40):
    new = biased_nights(99, 150)
    fits = [fit_ahi(draw_cohort(seed), regress=True) for seed in range(cohorts)]
    return np.mean([coverage(new, fit) for fit in fits if has_real_errors(fit)])


def test_ninety_percent_means_ninety_at_twenty_nights():
    assert 0.89 <= mean_coverage(lambda seed: biased_nights(seed, 20)) <= 0.95


def test_two_like_nights_of_ten_subjects_do_not_pass_for_twenty_subjects():
    def draw_twins(seed):
        return [replace(n, subject=f"s{i}") for i, n in enumerate(biased_nights(seed, 10))] * 2

    assert mean_coverage(draw_twins) >= 0.87


def test_an_infant_has_a_childs_calibration_only_from_a_bundle_that_did_not_tell_them_apart():
    fit = fit_ahi(biased_nights(0, 30), regress=True)
    released = {key: value for key, value in fit.items() if key != "subjects"}
    found = [
        find_ahi_calibration({"ahi": {"rules": {"child": one}}}, "rules", "infant")
        for one in (fit, released)
    ]
    assert found == [UNCALIBRATED, released]
