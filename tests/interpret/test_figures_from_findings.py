"""Each safeguard in the summary, from both sides, on findings that are written down directly."""

import math
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from found import EPOCHS, HOURS, SECONDS, count, find, spread, staged, summarise_found
from whole_nights import alerts

from hypnea.detection.ahi_errors import find_errors
from hypnea.detection.findings import Edits
from hypnea.interpret.uncertainty import make_estimate
from hypnea.result_parts import Event, ReviewItem
from hypnea.rules import Desaturation, ScoringRules

MANUAL = (Path(__file__).parents[2] / "docs/methods/intervals.md").read_text(encoding="utf-8")
STUDIES = ("polygraph", "oximeter", "airflow", "ecg")
FLOOR_ROWS = re.findall(r"(?m)^\|[^|]+((?:\| -?[\d.]+ ){3})\|$", MANUAL)


def summary(*listed, spo2=None, **given):
    return summarise_found(find(*listed, **given), spo2)


def error_at(result, end):
    return math.log((result.ahi_interval[end] + 2) / (result.ahi + 2))


@pytest.mark.parametrize("study", STUDIES)
def test_intervals_and_the_highest_confidence_are_those_in_the_manual(study):
    below, above, highest_none = map(float, FLOOR_ROWS[STUDIES.index(study)].split("|")[1:])
    errors = find_errors(study, {})
    result = summary(spo2_ahi=count(20, errors=errors))
    assert (error_at(result, 0), error_at(result, 1)) == pytest.approx((below, above), abs=0.005)
    # With bands this wide, only "none" is held down, and its interval reaches "mild".
    stated = [make_estimate(ahi, 8, errors, (1e2, 1e4, 1e6), "") for ahi in (0, 1e3, 1e5, 1e7)]
    assert stated[0].confidence == highest_none
    assert all(estimate.confidence > 0.9 for estimate in stated[1:])
    assert stated[0].chances["mild"] == pytest.approx(1 - highest_none)
    assert stated[0].interval[1] == 1e2


@pytest.mark.parametrize(("study", "most"), [("oximeter", 0.65), ("polygraph", 0.965)])
def test_however_well_calibrated_a_none_without_airflow_is_no_surer_than_65_percent(study, most):
    fit = {"errors": np.linspace(-0.1, 0.1, 19).tolist(), "nights": 99, "real": 99}
    result = summary(spo2_ahi=count(0, errors=find_errors(study, fit)))
    assert result.confidence == pytest.approx(most, abs=0.015)


def test_an_interval_ends_at_an_event_every_18_s():
    assert [summary(spo2_ahi=count(ahi)).ahi_interval[1] for ahi in (30, 100)] == [84.99, 200]


def test_with_no_stages_the_interval_allows_for_sleep_in_little_over_half_of_the_night():
    known, unknown = (summary(10, stages=stages) for stages in (staged(), None))
    assert (known.denominator, unknown.denominator) == ("sleep", "recording")
    assert error_at(unknown, 1) == pytest.approx(math.hypot(0.54, math.log(1.8)), abs=0.005)
    assert error_at(unknown, 0) == error_at(known, 0)


def test_as_less_sleep_is_found_the_hours_go_over_to_the_recordings_with_no_step():
    shares = np.arange(EPOCHS, -1, -8) / EPOCHS
    results = [summary(spo2_ahi=count(10), stages=staged(share)) for share in shares]
    hours = np.array([result.scored_hours for result in results])
    tops = np.array([result.ahi_interval[1] for result in results])
    assert max(np.abs(np.diff(np.log(figure))).max() for figure in (hours, tops)) < 0.05
    np.testing.assert_allclose(hours[shares >= 0.35], HOURS * shares[shares >= 0.35], atol=1e-3)
    assert (hours.min(), hours[-1]) == (0.35 * HOURS, HOURS)
    warned = [any("Too little sleep" in w for w in result.warnings) for result in results]
    assert warned == list(shares < 0.35)
    assert [results[at].denominator for at in (0, -30, -1)] == ["sleep", "sleep", "recording"]


def test_a_sensor_that_worked_only_in_wake_is_divided_by_its_own_hours():
    late = replace(count(10, 2), usable={"oximeter": ((6 * 3600.0, SECONDS),)})
    assert summary(spo2_ahi=late, stages=staged(0.5)).ahi == 10


def test_a_networks_count_goes_with_the_hours_in_which_it_lies():
    early = replace(count(10), by_epoch=(1,) * (EPOCHS // 4) + (0,) * (3 * EPOCHS // 4))
    halves = (Edits(awake=(span,)) for span in ((0, SECONDS / 2), (SECONDS / 2, SECONDS)))
    assert [summary(spo2_ahi=early, edits=edits).ahi for edits in halves] == [0, 20]


@pytest.mark.parametrize(
    ("ahi", "odi", "stages", "reach"),
    [
        (0, 6, staged(), None),
        (0, 8, staged(), 8),
        (0, 8, None, 10),
        (4, 9, staged(), None),
        (4, 12, staged(), 12),
    ],
)
def test_far_more_dips_than_events_are_a_doubt_that_the_interval_reaches(ahi, odi, stages, reach):
    result = summary(ahi, spo2_ahi=count(ahi), dips=odi, stages=stages)
    assert any("dips far more often" in warning for warning in result.warnings) == bool(reach)
    assert result.ahi_interval[1] == reach if reach else result.ahi_interval[1] < odi


@pytest.mark.parametrize(("hours", "opinion"), [(4, 10), (7, 0)])
def test_an_estimator_that_missed_hours_is_given_the_events_of_those(hours, opinion):
    result = summary(spread(80 / (8 - hours), start_h=hours), airflow_ahi=count(0, hours))
    assert (result.ahi, result.basis.rivals["airflow_ahi"]) == (10, opinion)
    assert any("disagree" in warning for warning in result.warnings) == (opinion == 0)


@pytest.mark.parametrize(("hours", "severity"), [(3.9, None), (4, "none")])
def test_none_needs_four_hours(hours, severity):
    assert summary(spo2_ahi=count(0, hours)).severity == severity


def test_the_obstructive_interval_allows_that_a_tenth_of_central_apneas_are_mistyped():
    obstructive = summary(spread(40, "central_apnea")).obstructive
    assert (obstructive.ahi, obstructive.interval) == (0, (0, 4))


@pytest.mark.parametrize(("confidence", "lowest"), [(0.8, 0), (0.9, 5)])
def test_the_interval_allows_that_the_events_which_go_to_review_are_none(confidence, lowest):
    result = summary(spread(10, confidence=confidence))
    assert (round(result.ahi_interval[0]), bool(result.review)) == (lowest, lowest == 0)


@pytest.mark.parametrize(("lost", "error"), [(0.05, 0.54), (0.5, math.hypot(0.54, math.log(1.5)))])
def test_a_failed_sensor_widens_the_interval_on_both_sides(lost, error):
    result = summary(30, gaps={"thorax": ((0, lost * SECONDS),), "abdomen": ()})
    assert (error_at(result, 0), error_at(result, 1)) == pytest.approx((-error, error), abs=0.002)
    assert any("chest belt" in warning for warning in result.warnings) == (lost > 0.1)


def with_dips(nadir, dips, **given):
    spo2 = np.full(SECONDS, 97.0)
    found = [
        Desaturation(t, t + 3, t + 30, 97 - nadir, nadir) for t in 600.0 * np.arange(1, dips + 1)
    ]
    spo2[[int(dip.nadir_time) for dip in found]] = nadir
    events = tuple(Event("desaturation", dip.onset, dip.duration, 1) for dip in found)
    return summarise_found(replace(find(0, events=events), dips=tuple(found), **given), spo2)


@pytest.mark.parametrize(
    ("months", "nadir", "dips", "raised"),
    [
        *((72, 84, 3, False), (72, 84, 4, True), (72, 80, 1, False), (72, 79, 1, True)),
        *((1, 70, 3, False), (1, 69, 1, True), (1, 79, 4, True), (1, 80, 20, False)),
        *((3.5, 76, 1, False), (3.5, 75, 1, True), (6, 79, 1, True), (6, 84, 4, True)),
    ],
)
def test_how_deep_and_how_often_spo2_may_fall_depends_on_the_age(months, nadir, dips, raised):
    assert bool(with_dips(nadir, dips, age_years=months / 12).alerts) == raised


def test_a_level_that_the_caller_set_holds_for_a_newborn_too():
    rules = ScoringRules(deep_desaturation_below=82)
    assert alerts(with_dips(81, 1, age_years=0.05, rules=rules)) == {"deep_desaturation"}


def test_a_nadir_that_lies_in_no_dip_raises_its_alert_and_is_pointed_to():
    spo2 = np.interp(np.arange(SECONDS), (SECONDS - 200, SECONDS - 1), (97, 70))
    result = summary(0, spo2=spo2, stages=staged(0.9))
    assert (result.oximetry.nadir, result.alerts[0].values["nadir"]) == (70, 70)
    assert result.review[0].onset + result.review[0].duration == SECONDS


@pytest.mark.parametrize(
    ("asleep_min", "awake_min", "minutes", "share", "period"),
    [(60, 6, 66, 66 / 480, "the night"), (6, 2, 6, 6 / 240, "sleep")],
)
def test_the_minutes_of_hypoxemia_and_their_share_have_one_denominator(
    asleep_min, awake_min, minutes, share, period
):
    spo2 = np.full(SECONDS, 97)
    spo2[: 60 * asleep_min] = spo2[-60 * awake_min :] = 88
    (alert,) = summary(0, spo2=spo2, stages=staged(0.5)).alerts
    assert f"for {minutes} min, or {share:.1%} of {period}." in alert.message


@pytest.mark.parametrize(
    ("minutes", "items"),
    [((0, 8), 1), ((0, 12), 2), (range(0, 400, 40), 10), (range(0, 440, 40), 6)],
)
def test_uncertain_events_make_items_of_ten_minutes_or_as_long_as_makes_ten(minutes, items):
    assert len(summary([Event("hypopnea", 60 * at, 10, 0.5) for at in minutes]).review) == items


@pytest.mark.parametrize(("failures", "items"), [(4, 4), (6, 3)])
def test_one_doubt_makes_at_most_four_items(failures, items):
    questions = tuple(ReviewItem(3600 * at, 60, 0, "Unusable.") for at in range(failures))
    assert len(summary(0, questions=questions).review) == items


@pytest.mark.parametrize(("low_s", "raised"), [(70, set()), (75, {"hypoxemia"})])
def test_time_at_a_low_spo2_is_a_share_of_at_least_an_hour_of_sleep(low_s, raised):
    spo2 = np.where(np.arange(SECONDS) < low_s, 89, 97)
    result = summary(spo2_ahi=count(0, hours=0.25), stages=staged(0.25 / HOURS), spo2=spo2)
    assert alerts(result) == raised
