"""An oximeter's clock is checked by the lag from events to their dips."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from bedside import Bedside

import hypnea
from hypnea.rules.clock import find_clock_error
from hypnea.rules.wording import OXIMETER_CLOCK_IN_DOUBT

SECONDS, ROLES = 14400, ("spo2", "airflow")


@cache
def sleeper(events=60, seed=0, every_s=None):
    """Hypopneas at odd times, which count only with their dips."""
    bedside, rng = Bedside(SECONDS, rate_hz=10, seed=seed), np.random.default_rng(seed)
    slots = np.arange(200, SECONDS - 200, every_s or 110)
    onsets = slots if every_s else rng.choice(slots, events, False) + rng.integers(0, 60, events)
    for onset in onsets:
        bedside.obstruct(onset, 15, 0.4).dip(onset + 15 + rng.integers(-4, 5))
    return bedside, bedside.night(ROLES, 6)


def retime(spo2, late_s):
    """`late_s` gives, for each moment, how late the oximeter shows it."""
    time_s = np.arange(SECONDS)
    shown = np.interp(time_s, time_s + late_s(time_s), spo2, np.nan, np.nan)
    return shown.round().astype(np.float32)


def find(late_s, **options):
    bedside, night = sleeper(**options)
    return find_clock_error(replace(night, spo2=retime(bedside.spo2, late_s)))


def analyze(late_s):
    bedside, _ = sleeper()
    signals = {
        "spo2": (retime(bedside.spo2, late_s), 1),
        "airflow": (bedside.signal("airflow"), 10),
    }
    recording = hypnea.Recording.from_arrays(**signals)
    return hypnea.analyze(recording, age_years=6, explain=False, sleep=(0, SECONDS))


@pytest.mark.parametrize("late_s", [-17, 0, 22])
def test_a_lag_that_blood_can_have_is_no_error(late_s):
    assert find(lambda t: late_s) is None


@pytest.mark.parametrize(
    ("offset_s", "drift"), [(-25, 0), (40, 0), (-300, 0), (3600, 0), (0, 0.005), (60, -0.018)]
)
def test_a_constant_or_drifting_error_is_measured(offset_s, drift):
    error = find(lambda t: offset_s + drift * t)
    assert error.is_certain and error.offset_s == pytest.approx(offset_s, abs=10)
    assert error.drift == pytest.approx(drift, abs=3e-4)


@pytest.mark.parametrize("seed", range(12))
def test_dips_that_belong_to_another_night_move_no_clock(seed):
    (_, night), (other, _) = sleeper(), sleeper(events=20 + 8 * seed, seed=1 + seed)
    assert find_clock_error(replace(night, spo2=other.spo2.astype(np.float32))) is None


@pytest.mark.parametrize(("events", "fewest", "most"), [(4, 0, 0), (5, 1, 4), (6, 5, 5)])
def test_it_takes_five_or_six_clear_events_to_show_an_error(events, fewest, most):
    errors = [find(lambda t: 120, events=events, seed=seed) for seed in range(5)]
    assert fewest <= sum(error is not None for error in errors) <= most


def test_an_error_that_no_clock_would_have_is_not_looked_for():
    assert find(lambda t: 5000) is None and find(lambda t: -0.04 * t) is None


def test_events_that_come_like_clockwork_move_no_clock():
    assert find(lambda t: 0, every_s=150) is None
    error = find(lambda t: 70, every_s=150)
    assert error is None or not error.is_certain


def test_a_clock_that_is_out_is_put_right_and_named():
    right, late = analyze(lambda t: 0), analyze(lambda t: 120)
    assert late.ahi == pytest.approx(right.ahi, rel=0.05) and right.ahi > 10
    assert not any("clock" in text for text in right.warnings)
    assert any("clock disagrees" in text and "s late" in text for text in late.warnings)


def test_a_clock_that_jumps_is_named_and_the_interval_reaches_the_true_index():
    right, jumped = analyze(lambda t: 0), analyze(lambda t: 120 * (t > SECONDS / 2))
    assert (
        OXIMETER_CLOCK_IN_DOUBT in jumped.warnings
        and jumped.ahi < right.ahi < jumped.ahi_interval[1]
    )
