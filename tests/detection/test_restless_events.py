"""Which events are set aside, and what becomes of them."""

from dataclasses import replace

import numpy as np
import pytest
from found import EPOCHS, SECONDS, find, leave_out, spread, staged, summarise_found
from whole_nights import alerts, listed

import hypnea
from hypnea import Corrections, Event, InputError, Result
from hypnea.detection import restless
from hypnea.detection.findings import Edits
from hypnea.detection.restless import measure_irregularity
from hypnea.detection.sleep import find_sleep
from hypnea.detection.timeline import placeholder_for
from hypnea.night import BREATHING_HZ, Night
from hypnea.result_parts import Stages
from hypnea.shipped.public import PublicData

LENGTH_S, AT_S = 1800, 900.0
UNSURE, SURE = Event("hypopnea", AT_S, 12.0, 0.4), Event("hypopnea", AT_S, 12.0, 0.95)


def breathe(jitter, breath_s=4.0, seed=0):
    """Each breath's length is drawn afresh, with this spread on a log scale."""
    lengths_s = breath_s * np.random.default_rng(seed).lognormal(0, jitter, 2 * LENGTH_S)
    time_s = np.arange(LENGTH_S * BREATHING_HZ) / BREATHING_HZ
    phase = np.interp(time_s, np.cumsum(lengths_s) - lengths_s[0], np.arange(len(lengths_s)))
    return np.sin(2 * np.pi * phase).astype(np.float32)


def night_of(belt, age_years=6):
    breathing = {"airflow": breathe(0.03), **({} if belt is None else {"thorax": belt})}
    usable = {role: np.zeros(LENGTH_S, dtype=bool) for role in breathing}
    return Night(LENGTH_S, age_years, None, None, breathing, None, None, usable)


def stages_awake_for(epochs):
    labels = np.ones(LENGTH_S // 30, dtype=np.int8)
    labels[int(AT_S) // 30 - epochs // 2 :][:epochs] = 0
    return Stages.from_labels(labels, np.eye(4, dtype=np.float32)[labels])


def find_restless(night, events, stages):
    sleep = find_sleep(stages, events, np.ones(LENGTH_S, dtype=bool))
    return restless.find_restless(night, events, sleep)


STEADY, RESTLESS = night_of(breathe(0.05)), night_of(breathe(0.9))


@pytest.mark.parametrize("breath_s", [1.5, 3, 5])
@pytest.mark.parametrize("gain", [0.3, 3])
def test_irregularity_follows_the_timing_of_breaths_at_any_pace_and_gain(breath_s, gain):
    steady, uneven, wild = (
        measure_irregularity([gain * breathe(jitter, breath_s)], AT_S, breath_s)
        for jitter in (0.02, 0.25, 0.9)
    )
    assert steady < 0.1 < uneven < wild


def test_the_more_regular_belt_is_used_and_a_lost_one_is_not():
    wild, lost = breathe(0.9), np.full(LENGTH_S * BREATHING_HZ, np.nan, np.float32)
    assert measure_irregularity([wild, breathe(0.02)], AT_S, 4) < 0.1
    assert measure_irregularity([wild, lost], AT_S, 4) == measure_irregularity([wild], AT_S, 4)
    assert measure_irregularity([lost], AT_S, 4) == 0


def test_an_uncertain_event_is_set_aside_only_in_irregular_breathing():
    assert find_restless(RESTLESS, [UNSURE], None) == [UNSURE]
    assert find_restless(STEADY, [UNSURE], stages_awake_for(6)) == []


def test_a_sure_event_is_set_aside_only_if_the_pulse_says_wake_or_the_sleeper_moves():
    assert find_restless(RESTLESS, [SURE], None) == []
    assert find_restless(RESTLESS, [SURE], stages_awake_for(6)) == [SURE]
    belt = breathe(0.9)
    belt[BREATHING_HZ * 903 : BREATHING_HZ * 907] *= 20
    assert find_restless(night_of(belt), [SURE], None) == [SURE]


def test_staging_that_finds_little_sleep_sets_nothing_aside():
    assert find_restless(RESTLESS, [SURE], stages_awake_for(50)) == []


@pytest.mark.parametrize("kind", ["obstructive_apnea", "mixed_apnea"])
def test_a_sure_obstruction_always_counts(kind):
    assert find_restless(RESTLESS, [replace(SURE, kind=kind)], stages_awake_for(6)) == []


@pytest.mark.parametrize(
    ("neighbour", "every_s", "is_set_aside"),
    [(SURE, 70, False), (SURE, 80, True), (UNSURE, 35, False), (UNSURE, 45, True)],
)
def test_an_event_in_a_run_counts(neighbour, every_s, is_set_aside):
    others = [replace(neighbour, onset=AT_S + every_s * n) for n in range(-6, 7) if n]
    assert (UNSURE in find_restless(RESTLESS, [UNSURE, *others], None)) == is_set_aside


def test_nothing_is_set_aside_in_an_infant_or_without_a_belt():
    assert find_restless(night_of(breathe(0.9), age_years=0.5), [UNSURE], None) == []
    assert find_restless(night_of(None), [UNSURE], None) == []


def with_set_aside(events, counted_per_h=0.5, **given):
    left_out = leave_out(events, "restless")
    return summarise_found(find(spread(counted_per_h, start_h=4), left_out=left_out, **given))


def test_they_are_out_of_the_index_and_in_the_interval_and_the_queue():
    events = spread(8, confidence=0.4, stop_h=4)
    result = with_set_aside(events)
    assert (result.ahi, result.ahi_with_set_aside) == (0.25, 4.25)
    assert result.set_aside_events == tuple(events)
    assert len(listed(result)) == len(result.events) == 2
    assert result.ahi_interval[1] >= 4.25 > with_set_aside([]).ahi_interval[1]
    items = [item for item in result.review if item.kind == "set_aside"]
    assert all(any(i.onset <= e.onset < i.onset + i.duration for i in items) for e in events)
    assert any(item.could_change == "band" for item in items)
    assert (result.severity, result.not_excluded) == ("none", ("mild",))
    assert "32 hypopneas in restless breathing" in result.warnings[0]
    assert "does not exclude mild sleep apnea" in repr(result)
    assert result.revise(Corrections(remove=events)).not_excluded == ()


def test_enough_of_them_to_be_moderate_withhold_a_none():
    result = with_set_aside(spread(12, confidence=0.4, stop_h=4))
    assert result.severity is None
    assert "left out could give 6.2" in result.severity_reason


def test_a_long_apnea_is_not_excluded_until_a_reviewer_rejects_it():
    apnea = Event("central_apnea", 5000.0, 45.0, 0.9)
    result = with_set_aside([apnea])
    assert (alerts(result), result.not_excluded) == (set(), ("long_apnea",))
    assert alerts(result.revise(Corrections(add=[apnea]))) == {"long_apnea"}
    assert (result.review[0].kind, result.review[0].could_change) == ("set_aside", "alert")
    rejected = result.revise(Corrections(remove=[apnea]))
    assert not (rejected.not_excluded or rejected.set_aside_events or rejected.review)
    assert rejected.ahi == result.ahi


def test_accepting_one_counts_it_once_as_what_it_is(tmp_path):
    first, second = spread(2, "central_apnea", 0.4, stop_h=1)
    with_set_aside([first, second]).save(tmp_path / "night.json")
    result = Result.load(tmp_path / "night.json")
    revised = result.revise(Corrections(add=[first]))
    assert first in revised.events and revised.set_aside_events == (second,)
    assert revised.ahi == pytest.approx(result.ahi + 1 / 8, abs=0.01)
    assert revised.ahi_with_set_aside == result.ahi_with_set_aside
    with pytest.raises(InputError, match="set_aside_events"):
        result.revise(Corrections(add=[placeholder_for(first)]))


def test_stages_from_eeg_decide_in_our_place():
    asleep, awake = Event("hypopnea", 65.0, 10.0, 0.4), Event("hypopnea", SECONDS - 85.0, 10.0, 0.4)
    stages = tuple(staged(1 - 10 / EPOCHS).labels.tolist())
    result = with_set_aside([asleep, awake], edits=Edits(stages=stages))
    assert asleep in result.events and awake not in result.events
    assert not result.set_aside_events


@pytest.mark.xfail(strict=True, reason="Over one pause an hour is still counted.")
def test_a_real_healthy_sleepers_restless_pauses_do_not_make_them_mild(shared_data):
    (night,) = (n for n in PublicData(shared_data).nights() if n.name == "apneaecg-c02")
    result = hypnea.analyze(night.load().recording, age_years=6, explain=False)
    assert result.severity == "none"


def test_setting_aside_spares_a_real_healthy_sleeper_a_childs_moderate_band(shared_data):
    (night,) = (n for n in PublicData(shared_data).nights() if n.name == "apneaecg-c02")
    result = hypnea.analyze(night.load().recording, age_years=6, explain=False)
    assert result.ahi < 5 <= result.ahi_with_set_aside
