import json

import numpy as np
import pytest
from streamed import RATES, as_recording, pieces

import hypnea
from hypnea.streaming import timing
from hypnea.streaming.protocol import Conversation

BEATS_S = np.cumsum(np.random.default_rng(0).normal(0.7, 0.03, 900)).round(3)


def push_timed(stream, night, start_s, stop_s):
    for at_s in range(start_s, stop_s, 10):
        update = stream.push(at_s=at_s, **pieces(night, at_s, at_s + 10))
    return update


def beats_between(start_s, stop_s):
    return BEATS_S[np.searchsorted(BEATS_S, start_s) : np.searchsorted(BEATS_S, stop_s)]


def codes(holder):
    return [warning.code for warning in holder.warnings]


@pytest.mark.parametrize("wrong_s", [1100, 65535, 100_000, 4294967.295])
def test_a_time_far_ahead_is_refused_and_the_night_goes_on(analyzer, night, wrong_s):
    stream = analyzer.stream(RATES, age_years=6)
    push_timed(stream, night, 0, 100)
    with pytest.raises(hypnea.InputError, match="after_gap=True"):
        stream.push(at_s=wrong_s, **pieces(night, 100, 110))
    assert push_timed(stream, night, 100, 200).warnings == ()
    assert stream.received["spo2"] == 200


def test_a_real_gap_can_be_stated_and_is_not_scored_step_by_step(analyzer, night, monkeypatch):
    stream = analyzer.stream(RATES, age_years=6)
    push_timed(stream, night, 0, 300)
    scored, score = [], stream._live._score_short
    monkeypatch.setattr(stream._live, "_score_short", lambda one: scored.append(1) or score(one))
    stream.push(at_s=10800, after_gap=True, **pieces(night, 300, 310))
    update = stream.push(at_s=10810, **pieces(night, 310, 600))
    assert (update.scored_s, update.warnings) == (11100, ())
    assert len(scored) < 60
    assert update.usable_hours == pytest.approx(600 / 3600, abs=0.01)
    assert any(event.onset == pytest.approx(10890, abs=10) for event in update.events)


def test_a_role_that_was_off_rejoins_the_others_with_no_word(analyzer):
    stream = analyzer.stream({"spo2": 1, "pulse": 1})
    stream.push(spo2=np.full(2000, 97))
    assert stream.push(at_s=2000, spo2=[97], pulse=[80]).warnings == ()


def test_a_smaller_jump_is_told_and_taken_back_if_the_night_goes_on(analyzer, night, tmp_path):
    options = {"age_years": 6, "journal": tmp_path / "journal", "night_id": "1"}
    with analyzer.stream(RATES, **options) as stream:
        push_timed(stream, night, 0, 200)
        assert codes(stream.push(at_s=900, **pieces(night, 0, 10))) == ["stream_gap"]
        assert codes(push_timed(stream, night, 200, 400))[0] == "stream_jump_taken_back"
    with analyzer.stream(RATES, **options) as stream:
        assert push_timed(stream, night, 400, 600).scored_s == 600
        assert sum(event.kind == "obstructive_apnea" for event in stream.events) == 3
        assert stream.finish().events == analyzer.analyze(as_recording(night), age_years=6).events


@pytest.mark.parametrize("goes_on", [True, False])
def test_a_journal_that_took_a_wrong_time_can_be_finished(
    analyzer, night, tmp_path, monkeypatch, goes_on
):
    options = {"age_years": 6, "journal": tmp_path / "journal", "night_id": "1"}
    with monkeypatch.context() as patch, analyzer.stream(RATES, **options) as stream:
        patch.setattr(timing, "LONGEST_JUMP_S", np.inf)  # As in 0.3.0.
        push_timed(stream, night, 0, 300)
        stream.push(at_s=20000, **pieces(night, 300, 310))
    with analyzer.stream(RATES, **options) as stream:
        if goes_on:
            push_timed(stream, night, 310, 600)
        result = stream.finish()
    assert result.duration == (600 if goes_on else 300)
    assert "stream_jump_taken_back" in codes(result)
    with analyzer.stream(RATES, **options) as stream:
        assert stream.finish().warnings == result.warnings


@pytest.mark.parametrize("wrong_s", [700, 70000])
def test_one_wrong_beat_does_not_end_the_night(analyzer, wrong_s):
    stream = analyzer.stream({"beats": None})
    stream.push(beats=beats_between(0, 200))
    if wrong_s > 1100:
        with pytest.raises(hypnea.InputError, match="A beat is at 70000 s"):
            stream.push(beats=[wrong_s])
    else:
        stream.push(beats=[wrong_s])
    stream.push(beats=beats_between(200, 700))
    assert stream.received == {"beats": len(BEATS_S)}


@pytest.mark.parametrize("silence", [{}, {"beats": []}, {"beats": [np.nan]}])
def test_a_strap_is_lost_when_time_passes_with_no_beats(analyzer, tmp_path, silence):
    options = {"journal": tmp_path / "journal", "night_id": "1"}
    with analyzer.stream({"beats": None}, **options) as stream:
        assert stream.push(beats=beats_between(0, 200)).lost == ()
        lost = [stream.push(at_s=at_s, **silence).lost for at_s in range(205, 260, 5)]
        assert (lost[0], lost[4], lost[-1]) == ((), ("beats",), ("beats",))
    with analyzer.stream({"beats": None}, **options) as stream:
        assert stream.push(beats=beats_between(260, 320)).lost == ()
        assert stream.push(beats=[np.nan]).lost == ("beats",)


@pytest.mark.parametrize("off_mmhg", [0, 3, 5.5, 7.2])
@pytest.mark.parametrize("units", [None, {"co2": "mmHg"}])
def test_a_cannula_that_reads_a_few_mmhg_is_lost(analyzer, night, off_mmhg, units):
    stream = analyzer.stream({"spo2": 1, "co2": 1}, units=units)
    co2 = np.where(np.arange(600) < 300, 42, off_mmhg) + 0.2 * np.sin(np.arange(600))
    lost = [
        stream.push(spo2=night["spo2"][at : at + 20], co2=co2[at : at + 20]).lost
        for at in range(0, 600, 20)
    ]
    assert ["co2" in roles for roles in lost] == [False] * 15 + [True] * 15


def test_the_protocol_states_units_and_gaps(analyzer):
    talk = Conversation(analyzer.stream)

    def say(**request):
        return talk.answer(json.dumps(request).encode())

    say(type="start", version=1, rates={"beats": None}, units={"beats": "ms"})
    assert say(type="push", samples={"beats": list(1000 * BEATS_S)})["scored_s"] >= 600
    assert say(type="push", samples={"beats": [2e6]})["type"] == "error"
    assert say(type="push", samples={"beats": [2e6]}, after_gap=True)["scored_s"] == 1980


@pytest.mark.parametrize(("gap_s", "piece_s"), [(100, 15000), (15000, 1000)])
def test_a_long_last_piece_is_never_taken_for_a_stray(analyzer, night, gap_s, piece_s):
    stream = analyzer.stream({"spo2": 1 / 4}, explain=False)
    stream._can_step = lambda: False  # Only the final result matters here.
    stream.push(spo2=night["spo2"][::4])
    stream.push(at_s=600 + gap_s, after_gap=True, spo2=np.resize(night["spo2"], piece_s)[::4])
    with pytest.raises(hypnea.InputError, match="never goes back"):
        stream.push(at_s=600, spo2=[97])
    assert stream.finish().duration == 600 + gap_s + piece_s


@pytest.mark.parametrize("samples", [1, 12, 25])
def test_milliseconds_are_refused_however_short_the_pieces(analyzer, night, samples):
    stream = analyzer.stream({"airflow": 25})
    with pytest.raises(hypnea.InputError, match="count seconds"):
        for first in range(0, 50, samples):
            stream.push(at_s=40 * first, airflow=night["airflow"][first : first + samples])
    assert stream.received["airflow"] <= 25 * 901


@pytest.mark.parametrize("beats", [1, 14])
def test_beats_in_milliseconds_are_refused_unless_that_is_stated(analyzer, beats):
    stream = analyzer.stream({"beats": None})
    with pytest.raises(hypnea.InputError, match="count seconds"):
        for first in range(0, 14, beats):
            stream.push(beats=1000 * BEATS_S[first : first + beats])
    assert stream.received["beats"] <= 1


def test_a_role_that_is_seldom_sent_is_not_taken_for_a_wrong_clock(analyzer):
    stream = analyzer.stream({"spo2": 1, "position": 10})
    for at_s in range(0, 1500, 100):
        stream.push(at_s=at_s, position=[3])
        assert stream.push(at_s=at_s, spo2=np.full(100, 97)).warnings == ()


def push_with_the_probe_off(stream, night, wrong_s):
    stream.push(at_s=wrong_s, **pieces(night, 300, 310) | {"spo2": np.full(10, np.nan)})


def push_twice(stream, night, wrong_s):
    stream.push(at_s=wrong_s, **pieces(night, 300, 310))
    stream.push(at_s=wrong_s + 10, **pieces(night, 310, 320))


def push_in_milliseconds(stream, night, wrong_s):
    for second in range(3):
        stream.push(at_s=wrong_s + 1000 * second, **pieces(night, 300 + second, 301 + second))


@pytest.mark.parametrize("goes_on", [True, False])
@pytest.mark.parametrize("damage", [push_with_the_probe_off, push_twice, push_in_milliseconds])
def test_whatever_briefly_followed_a_wrong_time_is_taken_back(
    analyzer, night, tmp_path, monkeypatch, damage, goes_on
):
    options = {"age_years": 6, "journal": tmp_path / "journal", "night_id": "1", "explain": False}
    with monkeypatch.context() as patch, analyzer.stream(RATES, **options) as stream:
        patch.setattr(timing, "LONGEST_JUMP_S", np.inf)  # As in 0.3.0.
        stream._can_step = lambda: False  # It was killed while it scored the gap.
        push_timed(stream, night, 0, 300)
        damage(stream, night, 20000)
    with analyzer.stream(RATES, **options) as stream:
        if goes_on:
            stream.push(at_s=330, **pieces(night, 330, 600))
        result = stream.finish()
    assert result.duration == (600 if goes_on else 300)
    with analyzer.stream(RATES, **options) as stream:
        assert stream.finish() == result


def test_of_two_jumps_only_the_false_one_is_taken_back(analyzer):
    stream = analyzer.stream({"spo2": 1})
    for at_s in (0, 600, 900, 610):
        stream.push(at_s=at_s, spo2=np.full(10, 97))
    assert stream.received == {"spo2": 620}


def test_a_gap_is_real_once_the_night_has_gone_on_from_it(analyzer, night):
    stream = analyzer.stream(RATES)
    push_timed(stream, night, 0, 100)
    push_timed(stream, night, 400, 470)
    with pytest.raises(hypnea.InputError, match="never goes back"):
        push_timed(stream, night, 100, 110)


@pytest.mark.parametrize("comes_back", [True, False])
def test_hours_without_a_sensor_are_no_stray_end(analyzer, night, comes_back):
    stream = analyzer.stream({"spo2": 1, "pulse": 1}, explain=False)
    stream._can_step = lambda: False  # Only the final result matters here.
    stream.push(spo2=night["spo2"], pulse=np.full(600, 80))
    if comes_back:
        stream.push(pulse=np.full(15400, 80))
        stream.push(at_s=16000, spo2=[80] * 10, pulse=[80] * 10)
    else:
        stream.push(spo2=np.full(15410, np.nan), pulse=np.full(15410, np.nan))
    assert "stream_jump_taken_back" not in codes(stream.finish())
    assert stream.received["spo2"] == 16010


@pytest.mark.parametrize("ahead_s", [5, 40, 100])
def test_a_beat_that_is_a_little_ahead_costs_no_later_push(analyzer, ahead_s):
    stream = analyzer.stream({"beats": None})
    update = stream.push(beats=[*beats_between(0, 100), 100 + ahead_s])
    for at_s in range(100, 200, 10):
        update = stream.push(beats=beats_between(at_s, at_s + 10))
    assert codes(update) == ["stream_jump_taken_back"]
    assert stream.received == {"beats": len(beats_between(0, 200))}


def test_a_gap_is_told_only_if_the_night_s_clock_moved(analyzer):
    stream = analyzer.stream({"spo2": 1, "pulse": 1, "beats": None})
    assert codes(stream.push(at_s={"pulse": 500}, spo2=[97])) == []
    assert codes(stream.push(spo2=np.full(299, 97), beats=[200.0])) == []
    assert codes(stream.push(beats=[800.0])) == ["stream_gap"]


def test_a_beat_that_goes_back_is_refused_with_both_times(analyzer):
    stream = analyzer.stream({"beats": None})
    stream.push(beats=[1, 2, 3])
    with pytest.raises(hypnea.InputError) as caught:
        stream.push(beats=[0.5])
    assert caught.value.values == {"time_s": 0.5, "reached_s": 3}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("wrong_s", [1e308, -1e308])
def test_the_largest_beat_time_is_refused_with_nothing_printed(analyzer, wrong_s):
    with pytest.raises(hypnea.InputError):
        analyzer.stream({"beats": None}).push(beats=[wrong_s, wrong_s], after_gap=True)


@pytest.mark.parametrize("every_s", [5, 70])
def test_beats_that_come_after_their_time_was_pushed_are_only_late(analyzer, every_s):
    stream = analyzer.stream({"beats": None})
    stream.push(beats=beats_between(0, 100))
    stream.push(at_s=100 + every_s)
    update = stream.push(beats=beats_between(97 + every_s, 200))
    assert "stream_jump_taken_back" not in codes(update)


def test_a_strap_comes_back_after_hours_in_which_only_the_time_was_pushed(analyzer):
    stream = analyzer.stream({"beats": None})
    stream._can_step = lambda: False  # Only the clock matters here.
    for at_s in range(120, 7201, 120):
        stream.push(at_s=at_s)
    stream.push(beats=7290 + beats_between(0, 30))
    assert stream.received == {"beats": len(beats_between(0, 30))}
