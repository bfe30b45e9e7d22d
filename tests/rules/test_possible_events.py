from dataclasses import replace

import numpy as np
import pytest
from bedside import BELTS, FLOWS, Bedside
from found import find, leave_out, spread, staged, summarise_found

from hypnea import Corrections
from hypnea.detection.findings import Edits
from hypnea.left_out import NO_DIP
from hypnea.rules import score_breathing

ONSET, LENGTH = 400, 15
END = ONSET + LENGTH


def fall(left=0.45, length=LENGTH):
    return Bedside().obstruct(END - length, length, left)


def find_possible(bedside, pulse):
    night = bedside.night(("spo2", "airflow", *BELTS))
    night = replace(night, pulse=np.float32(np.interp(np.arange(900), *pulse)))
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


def test_large_breaths_after_a_fall_are_no_sign_of_arousal():
    assert not find_possible(fall().scale(FLOWS, END, 9, 1.5), pulse=swing(80, 80))


SIGNLESS = {
    "too shallow": lambda: fall(left=0.8),
    "too short": lambda: fall(length=4),
    "with a dip, and so a hypopnea": lambda: fall().dip(END),
    "a central pause": lambda: Bedside().pause(END - 9, 9),
}


@pytest.mark.parametrize("kind", SIGNLESS)
def test_other_falls_are_not_possible_events_whatever_the_pulse(kind):
    assert not find_possible(SIGNLESS[kind](), pulse=swing(80, 95))


def with_possible(events, listed=0, **given):
    return summarise_found(find(listed, left_out=leave_out(events, NO_DIP), **given))


@pytest.fixture
def result():
    return with_possible(spread(12, "possible", 0.25, start_h=4), spread(2, stop_h=4))


def test_they_count_in_no_index_and_the_interval_allows_for_the_share_that_is_scored(result):
    without = summarise_found(find(spread(2, stop_h=4)))
    assert (result.ahi, result.events, result.breathing) == (1, without.events, without.breathing)
    assert not result.masks["respiratory"][4 * 3600 :].any()
    assert result.ahi_with_possible == 7
    assert result.basis.rivals["left_out"] == pytest.approx(1 + 6 * 23 / 145, abs=0.01)
    assert "48 possible events" in result.summary(details=True)
    assert "would be 7.0" in " ".join(result.summary(details=True).split())


def test_none_is_offered_in_wake():
    events = spread(1, "possible")
    assert len(with_possible(events, stages=staged(0.5)).possible_events) == 4
    assert len(with_possible(events, edits=Edits(awake=((0, 7200),))).possible_events) == 6


def test_a_reviewer_accepts_or_rejects_each(result):
    accepted, rejected = result.possible_events[:16], result.possible_events[16:40]
    revised = result.revise(Corrections(add=accepted, remove=rejected))
    assert (revised.ahi, revised.ahi_with_possible) == (3, 4)
    assert revised.possible_events == result.possible_events[40:]
    assert {event.kind for event in revised.events} == {"hypopnea"}
    again = revised.revise(Corrections(add=revised.possible_events))
    assert (again.ahi, again.possible_events) == (4, ())
