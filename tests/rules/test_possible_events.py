from dataclasses import replace

import numpy as np
import pytest
from bedside import BELTS, FLOWS, Bedside
from found import find, spread, staged, summarise_found

from hypnea import Corrections
from hypnea.detection.facts import Edits
from hypnea.rules import score_breathing

ONSET, LENGTH = 400, 15
END = ONSET + LENGTH


def fall(left=0.45, length=LENGTH):
    return Bedside().obstruct(END - length, length, left)


def find_possible(bedside, pulse=None, amplitude=None):
    def series(usual, change):
        return change and np.float32(np.interp(np.arange(900), *change)) * usual

    night = bedside.night(("spo2", "airflow", *BELTS))
    night = replace(night, pulse=series(1, pulse), pulse_amplitude=series(1, amplitude))
    return score_breathing(night).possible


def swing(usual, peak, at=END):
    return (at, at + 3, at + 9, at + 14), (usual, peak, peak, usual)


@pytest.mark.parametrize(("rise", "found"), [(7, 1), (5, 0)])
def test_a_pulse_rise_of_6_a_minute_makes_a_fall_possible(rise, found):
    possible = find_possible(fall(), pulse=swing(80, 80 + rise))
    assert [event.kind for event in possible] == ["possible"] * found
    assert all((e.onset, e.end) == pytest.approx((ONSET, END), abs=2) for e in possible)
    assert fall().kinds() == []


def test_a_later_rise_is_not_its_arousal():
    assert not find_possible(fall(), pulse=swing(80, 95, at=END + 19))


@pytest.mark.parametrize(("lowest", "found"), [(0.65, 1), (0.75, 0)])
def test_so_does_a_fall_in_the_pulses_amplitude(lowest, found):
    assert len(find_possible(fall(), amplitude=swing(1, lowest))) == found


def test_a_change_of_gain_is_no_arousal():
    assert not find_possible(fall(), amplitude=((END, END + 2), (1, 0.5)))


@pytest.mark.parametrize(("size", "found"), [(1.35, 1), (1.12, 0)])
def test_so_do_recovery_breaths(size, found):
    assert len(find_possible(fall().scale(FLOWS, END, 9, size))) == found


def test_more_signs_give_more_confidence():
    (one,), (two,) = (
        find_possible(fall().scale(FLOWS, END, 9, 1.5), p) for p in (None, swing(80, 95))
    )
    assert one.confidence < two.confidence < 1


SIGNLESS = {
    "too shallow": lambda: fall(left=0.8),
    "too short": lambda: fall(length=4),
    "with a dip, and so a hypopnea": lambda: fall().dip(END),
    "a central pause": lambda: Bedside().pause(END - 9, 9),
    "after a sigh": lambda: fall().scale(FLOWS, ONSET - 3, 3, 2.5),
    "during a movement": lambda: fall().scale(BELTS, ONSET + 4, 5, 4),
}


@pytest.mark.parametrize("kind", SIGNLESS)
def test_other_falls_are_not_possible_events_whatever_the_pulse(kind):
    assert not find_possible(SIGNLESS[kind](), pulse=swing(80, 95))


def test_among_events_a_return_to_the_larger_breaths_is_enough():
    bedside = fall().scale(FLOWS, END, 9, 1.1)
    for onset in (280, 330, 470, 520):
        bedside.obstruct(onset, 15)
    assert len(find_possible(bedside)) == 1


@pytest.fixture
def result():
    return summarise_found(find(spread(2, stop_h=4) + spread(12, "possible", 0.25, start_h=4)))


def test_they_count_in_no_index_and_the_interval_and_the_summary_allow_for_them(result):
    without = summarise_found(find(spread(2, stop_h=4)))
    assert (result.ahi, result.events, result.breathing) == (1, without.events, without.breathing)
    assert not result.masks["respiratory"][4 * 3600 :].any()
    assert without.ahi_interval[1] < result.ahi_with_possible == 7 <= result.ahi_interval[1]
    assert result.confidence < without.confidence
    assert "48 possible events" in str(result)
    assert "would be 7.0" in " ".join(str(result).split())


def test_none_is_offered_in_wake():
    events = spread(1, "possible")
    assert len(summarise_found(find(events, stages=staged(0.5))).possible_events) == 4
    assert len(summarise_found(find(events, edits=Edits(awake=((0, 7200),)))).possible_events) == 6


def test_a_reviewer_accepts_or_rejects_each(result):
    accepted, rejected = result.possible_events[:16], result.possible_events[16:40]
    revised = result.revise(Corrections(add=accepted, remove=rejected))
    assert (revised.ahi, revised.ahi_with_possible) == (3, 4)
    assert revised.possible_events == result.possible_events[40:]
    assert {event.kind for event in revised.events} == {"hypopnea"}
    again = revised.revise(Corrections(add=revised.possible_events))
    assert (again.ahi, again.possible_events) == (4, ())
