"""The scorer's own limits, which no published rule sets, each from both sides."""

import numpy as np
import pytest
from bedside import BELTS, FLOWS, Bedside

from hypnea.cleaning import clean
from hypnea.detection.oximeter_speed import measure_step_s
from hypnea.recording import Recording
from hypnea.result_parts import LIGHT, REM, Event
from hypnea.rules import (
    BreathScoring,
    Desaturation,
    find_desaturations,
    measure_oximetry,
    score_belts,
    score_breathing,
    summarise_breathing,
)
from hypnea.rules.breaths import measure_pace
from hypnea.rules.confirmation import pair_with_desaturations
from hypnea.rules.reductions import Reduction
from hypnea.rules.scoring import has_breathing

THERMAL, CANNULA = ("spo2", "airflow", *BELTS), ("spo2", "nasal_pressure", *BELTS)


@pytest.mark.parametrize(("epochs", "has_index"), [(15, False), (25, True)])
def test_an_index_for_rem_needs_ten_minutes_of_it(epochs, has_index):
    scoring, everywhere = BreathScoring((), (), np.ones(7200, bool), True, ()), np.ones(7200, bool)
    labels = np.repeat([LIGHT, REM], [240 - epochs, epochs])
    assert (summarise_breathing(scoring, labels, everywhere).rem_ahi is not None) == has_index


@pytest.mark.parametrize(
    ("breath_s", "is_timed"), [(0.6, False), (1, True), (8, True), (13, False)]
)
def test_a_breath_takes_from_under_a_second_to_ten(breath_s, is_timed):
    pace = measure_pace(Bedside(breath_s=breath_s, shape="square").night(("airflow",)))
    assert (pace.breath_samples / pace.rate_hz == pytest.approx(breath_s, rel=0.1)) == is_timed


def test_noise_is_not_airflow_and_allowing_for_it_does_not_hide_a_little_flow():
    assert Bedside(noise=0.4, rate_hz=10, breath_s=4).obstruct(300, 20, 0.06).kinds(THERMAL) == [
        "obstructive_apnea"
    ]
    assert Bedside(noise=0.1).obstruct(300, 20, 0.2).dip(320).kinds(THERMAL) == ["hypopnea"]


def test_obstructed_efforts_belong_in_a_belts_baseline():
    bedside = Bedside(seconds=1500)
    for onset in range(150, 1350, 48):
        bedside.obstruct(onset, 33).scale(BELTS, onset, 33, 0.7).scale(BELTS, onset + 33, 15, 3)
        bedside.dip(onset + 20, 9, 24)
    kinds = bedside.scale(BELTS, 726, 33, 0.12).kinds(THERMAL, age_years=50)
    assert kinds == ["obstructive_apnea"] * 25


def test_long_pauses_do_not_become_the_baseline_of_effort():
    bedside = Bedside(seconds=1500)
    for onset in range(150, 1350, 60):
        bedside.obstruct(onset, 42).scale(BELTS, onset, 42, 0.03).dip(onset + 25, 9, 24)
    assert set(bedside.kinds(THERMAL, age_years=50)) == {"central_apnea"}


@pytest.mark.parametrize(
    ("every_s", "effort", "kind"),
    [
        (600, 0.1, "central_apnea"),
        (120, 0.14, "central_apnea"),
        (75, 0.14, "obstructive_apnea"),
        (50, 0.1, "obstructive_apnea"),
        (50, 0.03, "central_apnea"),
    ],
)
def test_the_more_events_crowd_together_the_less_effort_is_needed(every_s, effort, kind):
    bedside, onsets = Bedside(seconds=2400), range(900, 1500, every_s)
    for onset in onsets:
        bedside.obstruct(onset, 24).scale(BELTS, onset, 24, effort).dip(onset + 20)
    assert bedside.kinds(THERMAL)[len(onsets) // 2] == kind


def test_a_crowd_of_events_ten_minutes_away_does_not_retype_an_apnea():
    bedside = Bedside(seconds=2400).obstruct(1200, 24).scale(BELTS, 1200, 24, 0.12)
    for onset in (*range(500, 1000, 50), *range(1450, 1950, 50)):
        bedside.obstruct(onset, 33).dip(onset + 25)
    assert bedside.kinds(THERMAL).count("central_apnea") == 1


@pytest.mark.parametrize(("least", "kind"), [(0.06, "mixed_apnea"), (0.14, "obstructive_apnea")])
def test_the_pause_in_a_mixed_apnea_is_plainly_one(least, kind):
    assert Bedside().obstruct(300, 30).scale(BELTS, 300, 12, least).kinds() == [kind]


@pytest.mark.parametrize(("ends", "paired"), [((85, 98), 0), ((55, 85), 1)])
def test_of_two_like_events_a_dip_confirms_the_one_that_ended_15_s_before_its_nadir(ends, paired):
    spans = [Reduction(end - 10, end, 0.5) for end in ends]
    assert list(pair_with_desaturations(spans, [Desaturation(80, 100, 110, 4, 93)], 30)) == [paired]


@pytest.mark.parametrize(("recovery_s", "measured_s"), [(40, 36), (200, 39)])
def test_a_dip_ends_within_a_point_of_the_most_that_it_regains_in_a_minute(recovery_s, measured_s):
    (dip,) = find_desaturations(
        np.interp(np.arange(900), (90, 100, 100 + recovery_s), (97, 87, 97))
    )
    assert dip.end - dip.nadir_time == measured_s


def test_a_shallow_dip_begins_half_a_point_under_its_baseline():
    (dip,) = find_desaturations(np.interp(np.arange(900), (100, 170, 180), (97, 93.5, 97)))
    assert dip.onset == pytest.approx(111, abs=1)


@pytest.mark.parametrize(("changes", "step_s"), [(12, 1), (40, 8)])
def test_it_takes_twenty_changes_on_one_beat_to_call_an_oximeter_slow(changes, step_s):
    spo2 = (97.0 - np.arange(changes + 1) % 2).repeat(8)
    assert measure_step_s(clean(Recording.from_arrays(spo2=(spo2, 1)))) == step_s


@pytest.mark.parametrize(
    ("knots", "area"),
    [((-45, 10, 30), 300), ((0, 40, 80), 320), ((-20, 15, 400), 681), ((-200, 15, 25), 228)],
    ids=["early", "late", "never ending", "long begun"],
)
def test_an_events_burden_lies_from_a_minute_before_its_end_to_90_s_after(knots, area):
    spo2 = np.interp(np.arange(3600) - 1000, knots, (97, 89, 97)).astype(np.float32)
    events, asleep = [Event("hypopnea", 985, 15, 1)], np.ones(3600, bool)
    assert 60 * measure_oximetry(spo2, [], events, asleep).hypoxic_burden == pytest.approx(
        area, rel=0.05
    )


@pytest.mark.parametrize(("stir", "events"), [(0.2, 1), (0.6, 2)])
def test_a_slight_stir_does_not_end_an_apnea_and_a_breath_does(stir, events):
    bedside = Bedside().obstruct(300, 39).obstruct(318, 3, stir)
    assert bedside.kinds(THERMAL) == ["obstructive_apnea"] * events


@pytest.mark.parametrize(("between", "events"), [(0.76, 1), (0.95, 2)])
def test_a_breath_just_over_the_threshold_does_not_end_a_hypopnea(between, events):
    bedside = Bedside().obstruct(300, 42, 0.4).obstruct(318, 4, between).dip(318, 4, 5).dip(345)
    assert bedside.kinds(THERMAL) == ["hypopnea"] * events


@pytest.mark.parametrize(("after", "events"), [(0.72, 0), (1, 1)])
def test_a_hypopnea_ends_in_clearly_larger_breaths(after, events):
    bedside = Bedside().obstruct(300, 21, 0.6).obstruct(321, 24, after).dip(320)
    assert sum(event.onset < 310 for event in bedside.score(THERMAL).events) == events


def test_a_pause_on_a_drifting_sensor_keeps_its_edges():
    bedside = Bedside().obstruct(300, 15, 0)
    bedside.added["airflow"] += 1.6 * np.sin(bedside.time / 10)
    (event,) = bedside.score(THERMAL).events
    assert (event.onset, event.end) == pytest.approx((300, 315), abs=0.7)


def test_a_trace_of_flow_does_not_move_a_pauses_edges():
    edges = [Bedside().obstruct(300, 15, left).score(THERMAL).events[0] for left in (0, 0.06)]
    assert edges[1].duration == pytest.approx(edges[0].duration, abs=0.1)


def test_one_very_slow_breath_is_no_apnea():
    bedside = Bedside().obstruct(300, 15, 0)
    bedside.added["airflow"] += np.interp(bedside.time, (299, 300, 315, 316), (0, -2, 2, 0))
    assert bedside.kinds(THERMAL) == []


@pytest.mark.parametrize(("flow", "kinds"), [(0.5, ["obstructive_apnea"]), (1, [])])
def test_a_still_thermistor_has_slipped_only_if_the_cannula_shows_near_full_breaths(flow, kinds):
    assert Bedside().obstruct(300, 20, 0).scale(["nasal_pressure"], 300, 20, flow).kinds() == kinds


@pytest.mark.parametrize(("breaths", "events"), [(1.4, 0), (1.6, 1)])
def test_two_breaths_may_be_timed_a_fifth_of_a_breath_short(breaths, events):
    assert len(Bedside(breath_s=4).obstruct(301, 4 * breaths, 0).kinds(THERMAL)) == events


@pytest.mark.parametrize(("swing", "events"), [(4, 1), (8, 0)])
def test_a_pause_while_the_belts_swing_by_three_breaths_is_turning_over(swing, events):
    bedside = Bedside().obstruct(300, 15)
    for role in BELTS:
        bedside.added[role] += np.interp(bedside.time, (298, 306, 314), (0, swing, 0))
    assert len(bedside.kinds()) == events


@pytest.mark.parametrize(("dips", "events"), [(2, 0), (4, 1)])
def test_among_three_dips_breaths_are_measured_against_the_larger_ones(dips, events):
    bedside = Bedside()
    for onset in range(0, 900, 30):
        bedside.obstruct(onset, 18, 0.75)
    bedside.obstruct(450, 18, 0.6)
    for onset in (468, 560, 590, 350)[:dips]:
        bedside.dip(onset, 6)
    assert sum(440 < event.onset < 460 for event in bedside.score(THERMAL).events) == events


@pytest.mark.parametrize(("lost_s", "events"), [(45, 0), (90, 1)])
def test_the_belts_take_over_once_flow_is_lost_for_a_minute(lost_s, events):
    assert (
        len(score_belts(Bedside().pause(306, 24).scale(FLOWS, 300, lost_s, np.nan).night()))
        == events
    )


@pytest.mark.parametrize(("flow_s", "is_enough"), [(400, False), (800, True)])
def test_the_rules_score_a_night_that_has_ten_minutes_of_airflow(flow_s, is_enough):
    bedside = Bedside(seconds=3600, rate_hz=5).scale(FLOWS, flow_s, 3600, np.nan)
    assert has_breathing(bedside.night(("spo2", "airflow"))) == is_enough


@pytest.mark.parametrize(("since_s", "is_by_mouth"), [(18, False), (60, True)])
def test_belts_are_compared_with_the_45_s_on_either_side_of_a_quiet_cannula(since_s, is_by_mouth):
    bedside = Bedside().scale(BELTS, 400 - since_s, 21 + 2 * since_s, 0.7).obstruct(400, 21)
    assert bool(bedside.score(CANNULA).mouth_breathing) == is_by_mouth


@pytest.mark.parametrize(
    ("size", "shift", "surge", "is_by_mouth"),
    [(0.9, 0.1, 1.05, True), (1.15, 0, 1, True), (1, 0.2, 1, False), (1, 0, 1.2, False)],
)
def test_small_changes_in_belts_and_pulse_are_still_mouth_breathing(
    size, shift, surge, is_by_mouth
):
    bedside = Bedside().obstruct(300, 21).scale(BELTS, 300, 21, size)
    signals = {role: (bedside.signal(role), 25) for role in CANNULA[1:]}
    during, thorax = bedside.during(300, 21), signals["thorax"][0]
    thorax[during] = size * np.sin(2 * np.pi * (bedside.time[during] / 3 - 0.2 - shift))
    pulse = 90 + np.sin(np.arange(900) / 5)
    pulse[322:334] *= surge
    night = clean(Recording.from_arrays(spo2=(bedside.spo2, 1), pulse=(pulse, 1), **signals))
    assert bool(score_breathing(night).mouth_breathing) == is_by_mouth
