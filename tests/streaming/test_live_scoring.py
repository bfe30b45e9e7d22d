import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from streamed import APNEAS_S, RATES, as_recording, events_of, pieces, push_evenly, short_night

import hypnea
from hypnea.recording import ROLES
from hypnea.result_parts import RESPIRATORY_KINDS
from hypnea.simulation import simulate
from hypnea.streaming import live
from hypnea.streaming.tracks import BLOCK_SAMPLES, Track


def test_each_event_is_given_once_within_90_s_of_its_end(updates):
    given = [(time, event) for time, update in updates.items() for event in update.events]
    apneas = [event for _, event in given if event.kind == "obstructive_apnea"]
    assert [event.onset for event in apneas] == pytest.approx(APNEAS_S, abs=3)
    assert sum(event.kind == "desaturation" for _, event in given) == 3
    assert len(given) == 6 and all(0 < time - event.end <= 90 for time, event in given)


def test_a_short_night_has_usable_hours_and_no_index_or_loss(updates):
    assert updates[600].usable_hours == pytest.approx(600 / 3600, abs=0.01)
    assert updates[600].scored_s == 600
    assert {(update.ahi, update.lost) for update in updates.values()} == {(None, ())}


def at_random(night, seed):
    rng, sent = np.random.default_rng(seed), dict.fromkeys(night, 0)
    while roles := [role for role in night if sent[role] < len(night[role])]:
        role = roles[rng.integers(len(roles))]
        start, sent[role] = sent[role], sent[role] + int(rng.uniform(0, 20) ** 2)
        yield {role: night[role][start : sent[role]]}


@pytest.mark.parametrize(
    "cut",
    [
        lambda night: [night],
        lambda night: [{role: values.tolist()} for role, values in night.items()],
        lambda night: at_random(night, 0),
    ],
    ids=["whole", "role by role", "at random"],
)
def test_how_the_samples_are_cut_changes_nothing(analyzer, night, updates, cut):
    stream = analyzer.stream(RATES, age_years=6, patience_s=60)
    mine = [stream.push(**piece) for piece in cut(night)]
    assert events_of(mine) == events_of(updates.values()) == list(stream.events)
    assert (mine[-1].usable_hours, mine[-1].lost) == (updates[600].usable_hours, ())


def test_finish_gives_what_analyze_does_for_every_signal(analyzer):
    signals = simulate(2, age_years=4, ahi=30, hours=0.06, roles=ROLES).recording.signals
    night = {role: signal.values.astype(float) for role, signal in signals.items()}
    rates = {role: signal.rate for role, signal in signals.items()}
    night["spo2"] = night["spo2"][:-7] / 100
    night["pulse"][40:50], night["airflow"][:9] = 255, np.inf
    night["thorax"] = np.ma.masked_greater(night["thorax"], night["thorax"].max() * 0.99)
    options = {"age_years": 4, "rules": hypnea.ScoringRules(desaturation=4.0)}
    stream = analyzer.stream(rates, **options)
    push_evenly(stream, night, 0, 250, 50)
    result = stream.finish()
    assert result.explanations and result == analyzer.analyze(as_recording(night, rates), **options)
    assert stream.finish() is result
    with pytest.raises(hypnea.InputError, match="has been finished"):
        stream.push(spo2=[97])


def test_the_index_is_that_of_the_night_so_far_and_grows_rarer(analyzer, monkeypatch):
    monkeypatch.setattr(live, "SHORT_WINDOW_S", 420)
    spans_s, cut = [], live.cut_recording
    monkeypatch.setattr(
        live, "cut_recording", lambda t, a, b: spans_s.append(b - a) or cut(t, a, b)
    )
    night = short_night(4500, apneas_s=range(200, 4400, 300))
    del night["thorax"]
    stream = analyzer.stream({role: RATES[role] for role in night}, age_years=6, explain=False)
    updates = push_evenly(stream, night, 0, 3450, 150) | push_evenly(stream, night, 3450, 4500, 30)
    assert updates[3570].ahi is None and updates[3750].ahi is not None
    assert updates[4500].ahi == stream.finish().ahi
    assert updates[4500].usable_hours == pytest.approx(1.25, abs=0.02)
    assert sum(event.kind in RESPIRATORY_KINDS for event in stream.events) == 14
    assert [span_s for span_s in spans_s if span_s > 420] == list(range(3600, 4501, 60))


def test_a_gap_longer_than_the_window_is_one_artefact_and_no_usable_time(analyzer, monkeypatch):
    monkeypatch.setattr(live, "SHORT_WINDOW_S", 420)
    spo2 = 97 + np.round(np.sin(np.arange(1100) / 9))
    spo2[200:900] = 0
    stream = analyzer.stream({"spo2": 1})
    assert stream.push(spo2=spo2).usable_hours == pytest.approx(380 / 3600, abs=0.02)
    (gap,) = (event for event in stream.events if event.kind == "artefact")
    assert (gap.onset, gap.end) == pytest.approx((200, 900), abs=15)


def test_minutes_of_one_steady_spo2_are_usable(analyzer):
    assert analyzer.stream({"spo2": 1}).push(spo2=np.full(180, 98)).usable_hours == 0.05


def test_a_pulse_alone_makes_no_usable_hours(analyzer):
    assert analyzer.stream({"pulse": 1}).push(pulse=80 + np.sin(np.arange(90))).usable_hours == 0


def test_events_wait_for_a_late_role_until_patience_runs_out(analyzer, night):
    stream = analyzer.stream(RATES, age_years=6, patience_s=100)
    push_evenly(stream, night, 0, 60, 10)
    others = {role: night[role] for role in ("spo2", "airflow")}
    updates = push_evenly(stream, others, 60, 240, 1)
    assert (updates[160].scored_s, updates[240].scored_s) == (60, 240)
    assert updates[100].lost == ("thorax",) and stream.events[-1].kind == "desaturation"
    assert stream.push(**pieces({"thorax": night["thorax"]}, 60, 240)).lost == ()
    assert stream.push(**pieces(others, 240, 270)).scored_s == 240


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        ({"ecg": [1.0]}, "no role 'ecg'"),
        ({"self": [1.0]}, "no role 'self'"),
        ({"airflow": "fast"}, "not all numbers"),
        ({"airflow": None}, "not all numbers"),
        ({"airflow": [1j]}, "not all numbers"),
        ({"airflow": [[1], [2, 3]]}, "not all numbers"),
        ({"airflow": np.zeros((2, 2))}, r"shape \(2, 2\)"),
        ({"spo2": np.zeros(700_000)}, "over the limit of 168 h"),
    ],
)
def test_a_bad_push_takes_nothing_and_leaves_the_stream_usable(analyzer, bad, message):
    stream = analyzer.stream(RATES)
    with pytest.raises(hypnea.InputError, match=message):
        stream.push(thorax=[0.0], **bad)
    stream.push(spo2=97, airflow=[], thorax=[None, 1])
    assert stream.received == {"spo2": 1, "airflow": 0, "thorax": 2}


@pytest.mark.parametrize(
    ("rates", "options"),
    [
        *((rates, {}) for rates in ({}, ["spo2"], {"eeg": 1}, {"spo2": "1"}, {"spo2": True})),
        *(({"spo2": rate}, {}) for rate in (0, np.nan, 1e9)),
        *((RATES, bad) for bad in ({"age_years": -1}, {"rules": {}}, {"patience_s": np.nan})),
        (RATES, {"journal": 3}),
    ],
)
def test_bad_settings_are_refused_at_the_start(analyzer, rates, options):
    with pytest.raises(hypnea.InputError):
        analyzer.stream(rates, **options)


def test_finishing_with_no_samples_is_refused_and_ends_nothing(analyzer):
    stream = analyzer.stream(RATES)
    with pytest.raises(hypnea.InputError, match="no samples"):
        stream.finish()
    stream.push(spo2=[97, 96])
    assert stream.finish().ahi is None


def test_streams_share_an_analyzer_and_roles_may_come_from_their_own_threads(
    analyzer, night, updates
):
    streams = [analyzer.stream(RATES, age_years=6) for _ in range(2)]
    with ThreadPoolExecutor(6) as pool:
        jobs = [
            pool.submit(push_evenly, stream, {role: night[role]}, 0, 240, 10)
            for stream in streams
            for role in night
        ]
    expected = events_of(update for time, update in updates.items() if time <= 240)
    assert sum(len(events_of(job.result().values())) for job in jobs) == 2 * len(expected) > 0
    assert all(list(stream.events) == expected for stream in streams)


def test_a_track_returns_what_it_was_given_and_holds_little_more():
    rng = np.random.default_rng(0)
    values, track = rng.random(20 * BLOCK_SAMPLES + 5, dtype=np.float32), Track(10)
    tracemalloc.start()
    for piece in np.split(values, np.sort(rng.integers(len(values), size=300))):
        track.append(piece)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.15 * values.nbytes
    padded = np.concatenate([values, np.full(2 * BLOCK_SAMPLES, np.nan)])
    for start, stop in np.sort(rng.integers(len(padded), size=(20, 2))):
        assert np.array_equal(track.copy(start, stop), padded[start:stop], equal_nan=True)
