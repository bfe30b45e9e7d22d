"""Desaturations, and the indices of oxygen and of breathing."""

import numpy as np
import pytest
from bedside import Bedside

from hypnea.arrays import paint_spans
from hypnea.errors import InputError
from hypnea.recording import Recording
from hypnea.result_parts import LIGHT, REM, WAKE, Event
from hypnea.rules import (
    BreathScoring,
    clean,
    find_desaturations,
    measure_oximetry,
    score_breathing,
    summarise_breathing,
)


def trace(*dips, seconds=3600):
    """SpO2 of 97 with a triangle 30 s wide at each (nadir time, depth)."""
    spo2 = np.full(seconds, 97.0, dtype=np.float32)
    for nadir, depth in dips:
        spo2 -= np.interp(np.arange(seconds), (nadir - 20, nadir, nadir + 10), (0, depth, 0))
    return spo2


def measure(spo2, events=(), asleep=None):
    asleep = np.ones(len(spo2), dtype=bool) if asleep is None else asleep
    return measure_oximetry(spo2, find_desaturations(spo2), events, asleep)


@pytest.mark.parametrize(("depth", "count"), [(3, 1), (2.99992, 1), (2.96, 1), (2.9, 0)])
def test_a_desaturation_is_a_fall_of_3_points_give_or_take_rounding(depth, count):
    assert len(find_desaturations(trace((500, depth)))) == count


def test_a_desaturation_runs_from_its_fall_to_its_recovery():
    (dip,) = find_desaturations(trace((500, 10)))
    assert (dip.nadir_time, dip.depth, dip.nadir) == (500, 10, 87)
    assert (dip.onset, dip.end) == pytest.approx((480, 510), abs=3)


@pytest.mark.parametrize(("fall_s", "count"), [(110, 1), (200, 0)])
def test_a_slow_drift_is_no_desaturation(fall_s, count):
    spo2 = np.interp(np.arange(900), (100, 100 + fall_s, 120 + fall_s), (97, 93.5, 97))
    assert len(find_desaturations(spo2)) == count


@pytest.mark.parametrize(("rebound", "count"), [(1, 1), (3, 2)])
def test_a_dip_is_two_only_if_it_rebounds_between_them(rebound, count):
    spo2 = np.repeat([97, 92, 92 + rebound, 91, 97], 15)
    assert len(find_desaturations(spo2)) == count


def test_no_desaturation_spans_a_gap():
    assert find_desaturations(np.repeat([97, np.nan, 90, 97, 90, np.nan, 97], 20)) == []


def test_impossible_arguments_are_refused():
    with pytest.raises(InputError, match="-3"):
        find_desaturations(trace(), drop=-3)
    with pytest.raises(InputError, match="no usable second"):
        measure(trace() * np.nan)


def test_indices_are_per_hour_of_valid_sleep_and_dips_in_wake_still_count():
    spo2, asleep = trace((500, 3), (1000, 4), (6000, 5), seconds=7200), np.arange(7200) < 5400
    spo2[3600:5400] = np.nan
    oximetry = measure(spo2, asleep=asleep)
    assert (oximetry.odi3, oximetry.odi4, oximetry.nadir) == (3, 2, 92)
    assert oximetry.mean == pytest.approx(97 - 15 * 7 / 3600)


def test_t90_is_the_share_of_time_under_90_and_not_at_it():
    assert measure(np.repeat([97, 90, 89.9999, 89, 97], 100)).t90 == pytest.approx(20)


@pytest.mark.parametrize(
    ("clusters", "size", "apart_s", "deepest", "score"),
    [
        (3, 5, 440, [79] * 4, 4),
        (3, 5, 440, [79] * 3 + [80], 3),
        (3, 5, 440, [84] * 3 + [85], 2),
        (3, 5, 440, [89] * 3, 2),
        (3, 5, 440, [89] * 2 + [90], 1),
        (2, 5, 440, [79] * 4, 1),
        (3, 4, 440, [79] * 4, 1),
        (3, 5, 460, [79] * 4, 1),
    ],
)
def test_the_mcgill_score_needs_three_clusters_and_then_counts_deep_dips(
    clusters, size, apart_s, deepest, score
):
    times = [100 + 4000 * c + apart_s * i for c in range(clusters) for i in range(size)]
    depths = [97 - nadir for nadir in deepest] + [4] * (len(times) - len(deepest))
    assert measure(trace(*zip(times, depths, strict=True), seconds=12000)).mcgill == score


@pytest.mark.parametrize("apart_s", [35, 300])
def test_hypoxic_burden_is_the_area_of_the_events_dips_per_hour(apart_s):
    ends = [200 + apart_s * index for index in range(10)]
    spo2 = trace(*((end + 15, 8) for end in ends), (3400, 8))
    events = [Event("hypopnea", end - 12, 12, 1) for end in ends]
    assert measure(spo2, events).hypoxic_burden == pytest.approx(10 * (30 * 8 / 2) / 60, rel=0.02)
    assert measure(spo2).hypoxic_burden == 0


def scoring_of(kinds_at, has_effort=True):
    events = tuple(Event(kind, onset, 10, 1) for onset, kind in kinds_at.items())
    return BreathScoring(events, (), np.ones(7200, dtype=bool), has_effort, ())


def test_an_event_in_an_epoch_called_wake_counts_towards_the_nearest_sleep():
    labels = np.repeat([LIGHT, WAKE, REM], [60, 120, 60])
    kinds = {100: "hypopnea", 200: "central_apnea", 5300: "mixed_apnea", 6000: "hypopnea"}
    scoring = scoring_of({**kinds, 6100: "obstructive_apnea"})
    summary = summarise_breathing(scoring, labels, np.repeat(labels > WAKE, 30))
    assert (summary.obstructive_index, summary.central_index) == (4, 1)
    assert (summary.rem_ahi, summary.non_rem_ahi) == (6, 4)


def test_indices_that_the_signals_cannot_give_are_none():
    awake, beltless = np.zeros(7200, dtype=bool), scoring_of({100: "apnea"}, has_effort=False)
    assert set(vars(summarise_breathing(beltless, None, ~awake)).values()) == {None, ()}
    assert summarise_breathing(scoring_of({}), None, awake).central_index is None
    assert summarise_breathing(beltless, np.full(240, LIGHT), ~awake).rem_ahi is None


def test_an_apnea_while_the_oximeter_is_off_is_listed_but_outside_the_index():
    bedside = Bedside().obstruct(300, 12).obstruct(600, 12)
    bedside.spo2[500:700] = 0
    scoring = bedside.score()
    assert (len(scoring.events), len(scoring.counted), scoring.valid.sum()) == (2, 1, 700)


@pytest.mark.parametrize(
    ("name", "lowest", "highest"), [("a01", 30, 100), ("c01", 0, 5), ("c02", 0, 5)]
)
def test_real_nights_agree_with_their_scorers(shared_data, name, lowest, highest):
    with np.load(shared_data / "nights" / f"apneaecg-{name}.npz") as arrays:
        signals = {role: (arrays[role], 1) for role in ("spo2", "airflow", "thorax", "abdomen")}
        flags = arrays["flags"] > 0
    scoring = score_breathing(clean(Recording.from_arrays(**signals), 40))
    seconds = paint_spans(((event.onset, event.end) for event in scoring.events), 60 * len(flags))
    assert np.mean(seconds.reshape(-1, 60).any(axis=1) == flags) > 0.9
    assert lowest <= 3600 * len(scoring.counted) / scoring.valid.sum() < highest
