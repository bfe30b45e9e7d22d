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
