import json
from dataclasses import replace

import numpy as np
import pytest

from hypnea import InputError, Recording
from hypnea.cli import main
from hypnea.dsp.heartbeats import recover_times
from hypnea.io import write_edf
from hypnea.simulation import simulate
from hypnea.streaming.protocol import Conversation

SAMPLED = ("spo2", "pleth", "position", "co2", "snore")
SECONDS, NAMES = 360, {3: "supine"}


@pytest.fixture(scope="module")
def night():
    roles, traits = (*SAMPLED, "beats"), {"faults_per_h": 0}
    return simulate(6, age_years=6, hours=SECONDS / 3600, roles=roles, traits=traits).recording


def open_stream(analyzer, night, **options):
    rates = {role: night.signals[role].rate for role in SAMPLED} | {"beats": None}
    return analyzer.stream(rates, explain=False, positions=NAMES, **options)


def beats_of(night):
    return recover_times(night.signals["beats"].values, night.signals["beats"].rate)


def push(stream, night, start_s, stop_s, spoil=lambda role, values: values):
    beats = beats_of(night)
    for at in range(start_s, stop_s, 10):
        pieces = {"beats": beats[(beats >= at) & (beats < at + 10)]}
        for role in SAMPLED:
            signal = night.signals[role]
            pieces[role] = signal.values[round(at * signal.rate) : round((at + 10) * signal.rate)]
        update = stream.push(**{role: spoil(role, values) for role, values in pieces.items()})
    return update


def test_a_stream_that_was_resumed_ends_as_analyze_does(analyzer, night, tmp_path):
    options = {"journal": tmp_path / "journal", "night_id": "a"}
    with open_stream(analyzer, night, **options) as stream:
        assert push(stream, night, 0, 200).lost == ()
    with open_stream(analyzer, night, **options) as stream:
        assert stream.received["beats"] == np.sum(beats_of(night) < 200)
        push(stream, night, 200, SECONDS + 10)
        result = stream.finish()
    pairs = {role: (night.signals[role].values, night.signals[role].rate) for role in SAMPLED}
    whole = Recording.from_arrays(**pairs, beats=beats_of(night))
    assert result == analyzer.analyze(whole, explain=False, positions=NAMES)
    assert result.signals.keys() >= {*SAMPLED, "beats", "pulse"}


@pytest.mark.parametrize("role", ["pleth", "position", "co2", "snore", "beats"])
def test_each_is_reported_when_it_is_lost(analyzer, night, role):
    stream = open_stream(analyzer, night)
    push(stream, night, 0, 120)
    dead = np.nan if role in ("position", "snore", "beats") else 0
    update = push(stream, night, 120, 180, lambda own, x: x * dead if own == role else x)
    assert update.lost == (role,)


def test_events_do_not_wait_for_a_signal_that_they_do_not_need(analyzer):
    stream = analyzer.stream({"spo2": 1, "position": 1})
    assert stream.push(spo2=np.full(90, 97)).scored_s == 90


def test_beats_that_go_back_in_time_are_refused(analyzer):
    stream = analyzer.stream({"beats": 1})
    stream.push(beats=[0.5, 1.3])
    with pytest.raises(InputError, match="go back in time"):
        stream.push(beats=[0.8, 0.7])
    assert stream.received == {"beats": 2}


def test_the_protocol_names_positions(analyzer):
    talk, start = Conversation(analyzer.stream), {"type": "start", "version": 1}
    start["rates"] = {"spo2": 1, "position": 1}
    assert talk.answer(json.dumps(start | {"positions": [3]}).encode())["type"] == "error"
    samples = {"spo2": [96] * 30 + [97] * 30, "position": [3] * 60}
    for request in (start | {"positions": {"3": "supine"}}, {"type": "push", "samples": samples}):
        talk.answer(json.dumps(request).encode())
    assert talk.answer(b'{"type": "finish"}')["result"]["positions"][0]["name"] == "supine"


def test_the_commands_take_every_role(night, tmp_path, capsys):
    position = replace(night.signals["position"], names=(), values=np.full(SECONDS, 3, np.float32))
    write_edf(path := tmp_path / "night.edf", Recording({**night.signals, "position": position}))
    assert main(["inspect", str(path)]) == 0
    assert "not named" in capsys.readouterr().out
    main(["stream", "--replay", str(path), "--json", "--position", "3=supine,1=left"])
    replayed = json.loads(capsys.readouterr().out.splitlines()[-1])["result"]
    main(["analyze", str(path), "--json", "--position", "3=supine"])
    analyzed = json.loads(capsys.readouterr().out)
    assert replayed["positions"][0]["name"] == analyzed["positions"][0]["name"] == "supine"
    assert replayed["quality"] == pytest.approx(analyzed["quality"], abs=0.01)
