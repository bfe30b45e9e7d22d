"""Breathing that is not one clean event in a calm night."""

from dataclasses import replace

import numpy as np
import pytest
from bedside import BELTS, FLOWS, Bedside

from hypnea.cleaning import clean
from hypnea.errors import InputError
from hypnea.recording import Recording
from hypnea.rules import ScoringRules, score_belts, score_breathing

CANNULA = ("spo2", "nasal_pressure", *BELTS)


def test_a_quiet_cannula_with_nothing_else_changed_is_mouth_breathing():
    scoring = Bedside().scale(["nasal_pressure"], 300, 20, 0.02).score(CANNULA)
    assert scoring.events == ()
    assert scoring.mouth_breathing[0] == pytest.approx((300, 320), abs=1)


@pytest.mark.parametrize(
    "change",
    [
        lambda bedside: bedside.scale(BELTS, 300, 20, 0.75),
        lambda bedside: bedside.scale(BELTS, 300, 20, 1.4),
        lambda bedside: bedside.scale(["thorax"], 300, 20, -1),
        lambda bedside: bedside.dip(315, 2),
    ],
    ids=["less effort", "more effort", "paradox", "a small dip"],
)
def test_any_other_sign_makes_a_quiet_cannula_an_apnea(change):
    assert change(Bedside().obstruct(300, 20)).kinds(CANNULA) == ["obstructive_apnea"]


@pytest.mark.parametrize("gap_s", [375, 405, 415])
@pytest.mark.parametrize(("after_bpm", "is_by_mouth"), [(125, False), (90, True)])
def test_a_gap_in_the_pulse_neither_hides_a_surge_nor_makes_one(gap_s, after_bpm, is_by_mouth):
    pulse = np.full(900, 90, np.float32)
    pulse[417:430] = after_bpm
    pulse[gap_s : gap_s + 5] = np.nan
    night = replace(Bedside().obstruct(400, 15).night(CANNULA, 6), pulse=pulse)
    assert bool(score_breathing(night).mouth_breathing) == is_by_mouth


@pytest.mark.parametrize(("effort", "kind"), [(0.3, "obstructive_apnea"), (0.03, "central_apnea")])
def test_effort_between_gasps_is_not_judged_by_the_gasps(effort, kind):
    bedside = Bedside(seconds=1500)
    for onset in range(150, 1350, 48):
        bedside.obstruct(onset, 33).scale(BELTS, onset, 33, effort)
        bedside.scale(FLOWS + BELTS, onset + 33, 15, 3).dip(onset + 20, 9, 24)
    assert bedside.kinds(("spo2", "airflow", "thorax"), age_years=50) == [kind] * 25


def test_hypopneas_that_fill_most_of_the_time_are_not_their_own_baseline():
    bedside = Bedside(seconds=2400)
    for onset in range(150, 2250, 50):
        bedside.obstruct(onset, 30, 0.6).dip(onset + 20, 4, 15)
    assert bedside.kinds(("spo2", "airflow", "thorax"), age_years=50) == ["hypopnea"] * 42


def test_the_belts_score_only_where_flow_is_lost():
    bedside = Bedside(seconds=1800).pause(200, 24).pause(800, 24)
    bedside.scale(BELTS, 1000, 15, 0.5).dip(1015).scale(BELTS, 1200, 15, 0.3)
    night = bedside.scale(FLOWS, 600, 900, 0).night()
    found = [(round(event.onset, -1), event.kind) for event in score_belts(night)]
    assert found == [(800, "central_apnea"), (1000, "hypopnea")]


@pytest.mark.parametrize(
    ("age", "bpm", "seconds", "count"),
    [
        (0.3, 45, 7, 1),
        (0.3, 45, 3, 0),
        (0.3, 55, 17, 1),
        (0.3, 55, 10, 0),
        (0.3, 70, 17, 0),
        (1.5, 45, 7, 0),
    ],
)
def test_an_infants_short_central_apnea_counts_with_bradycardia(age, bpm, seconds, count):
    bedside = Bedside(breath_s=1.6).pause(300, 8)
    knots = [290, 303, 306, 305 + seconds, 308 + seconds, 320 + seconds]
    pulse = np.interp(np.arange(900), knots, [130, 72, bpm, bpm, 72, 130])
    signals = {role: (bedside.signal(role), 25) for role in ("airflow", *BELTS)}
    pulse += np.sin(np.arange(900) / 5)
    night = clean(Recording.from_arrays(spo2=(bedside.spo2, 1), pulse=(pulse, 1), **signals), age)
    assert [event.kind for event in score_breathing(night).events] == ["central_apnea"] * count


@pytest.mark.parametrize(("age", "count"), [(12.9, 1), (13, 0)])
def test_adult_rules_can_be_had_from_13(age, count):
    assert len(Bedside().obstruct(300, 8).kinds(age_years=age, adult_from_years=13)) == count
    with pytest.raises(InputError, match="from 13 to 18"):
        ScoringRules(adult_from_years=12)
