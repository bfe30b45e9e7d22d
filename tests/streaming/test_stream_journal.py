import errno
import json
import os
import struct
import zlib

import numpy as np
import pytest
from streamed import RATES, as_recording, events_of, pieces, push_evenly

import hypnea
from hypnea.streaming import live

NIGHT = {"age_years": 6, "night_id": "a"}


@pytest.fixture(scope="module")
def journalled(analyzer, night, tmp_path_factory):
    """The bytes that a stream leaves when it is killed at 300 s."""
    path = tmp_path_factory.mktemp("journal") / "night"
    with analyzer.stream(RATES, **NIGHT, journal=path) as stream:
        push_evenly(stream, night, 0, 300, 5)
        return path.read_bytes()


@pytest.fixture
def path(journalled, tmp_path):
    (tmp_path / "night").write_bytes(journalled)
    return tmp_path / "night"


def test_a_resumed_stream_goes_on_as_if_nothing_had_happened(analyzer, night, updates, path):
    stream = analyzer.stream(RATES, **NIGHT, journal=path)
    assert stream.received == {"spo2": 300, "airflow": 7500, "thorax": 7500}
    assert list(stream.events) == events_of(u for time, u in updates.items() if time <= 300) != []
    rest = push_evenly(stream, night, 300, 420, 5)
    assert rest == {time: updates[time] for time in rest}
    result = stream.finish()
    assert result == analyzer.analyze(as_recording(pieces(night, 0, 420)), age_years=6)

    # A device that died before it saved the result gets it again, but cannot add the next night.
    again = analyzer.stream(RATES, **NIGHT, journal=path)
    with pytest.raises(hypnea.InputError, match="has been finished"):
        again.push(spo2=[97])
    assert again.finish() == result


def test_resuming_runs_no_model(analyzer, path, monkeypatch):
    monkeypatch.delattr(live.LiveScoring, "score_step")
    with analyzer.stream(RATES, **NIGHT, journal=path) as stream:
        assert stream.push().scored_s == 300


@pytest.mark.parametrize("tail", [b"", bytes(5000)], ids=["cut", "zeroed"])
def test_a_torn_end_costs_only_the_last_push(analyzer, journalled, path, tail):
    for missing in (1, 400, 1000):
        path.write_bytes(journalled[:-missing] + tail)
        with analyzer.stream(RATES, **NIGHT, journal=path) as stream:
            held = stream.received["spo2"]
            stream.push(airflow=[0.5])
        with analyzer.stream(RATES, **NIGHT, journal=path) as stream:
            assert held >= 295 and stream.received["airflow"] == 25 * held + 1


@pytest.mark.parametrize("length", [0, 5, 40])
def test_a_journal_torn_at_its_birth_begins_again(analyzer, journalled, path, length):
    path.write_bytes(journalled[:length])
    for expected in (0, 1):
        with analyzer.stream(RATES, journal=path) as stream:
            assert stream.received["spo2"] == expected
            stream.push(spo2=97)


@pytest.mark.parametrize(
    ("change", "age_years", "message"),
    [
        (lambda data: data, 7, r"begun with age_years 6\.0, not 7\.0"),
        (lambda data: b"0       an EDF file", 6, "not a hypnea journal"),
        (lambda data: data[:9000] + b"??" + data[9002:], 6, "damaged at byte"),
        (lambda data: data[:40] + b"??" + data[42:], 6, "damaged at byte 15"),
    ],
)
def test_a_file_that_cannot_be_resumed_is_left_as_it_is(analyzer, path, change, age_years, message):
    path.write_bytes(before := change(path.read_bytes()))
    with pytest.raises(hypnea.InputError, match=message):
        analyzer.stream(RATES, age_years=age_years, night_id="a", journal=path)
    assert path.read_bytes() == before


def test_a_journal_written_from_its_documented_layout_opens(analyzer, path):
    def record(kind, content):
        return struct.pack("<cQI", kind, len(content), zlib.crc32(kind + content)) + content

    rates = {"spo2": 1.0, "pulse": 1.0}
    settings = {"format_version": 1, "rates": rates, "age_years": None, "rules": {}}
    samples = record(b"S", struct.pack("<2Q3f", 1, 2, 80, 97, 96))
    for version in (1, 2):
        header = record(b"H", json.dumps(settings | {"format_version": version}).encode())
        (path.parent / str(version)).write_bytes(b"hypnea journal\n" + header + samples)
    with analyzer.stream(rates, journal=path.parent / "1") as stream:
        assert stream.received == {"spo2": 2, "pulse": 1}
    with pytest.raises(hypnea.InputError, match="has format 2"):
        analyzer.stream(rates, journal=path.parent / "2")


def test_no_more_than_10_s_is_ever_unsynced(analyzer, tmp_path, monkeypatch):
    synced_at = [0]
    with analyzer.stream({"spo2": 1}, journal=tmp_path / "night") as stream:
        monkeypatch.setattr(os, "fsync", lambda file: synced_at.append(second))
        for second in range(25):  # noqa: B007
            stream.push(spo2=97)
        assert np.diff([*synced_at, 25]).max() <= 10 and len(synced_at) < 10
    assert (tmp_path / "night").stat().st_mode & 0o077 == 0


def test_a_full_disk_is_reported_and_the_night_goes_on(analyzer, night, path, monkeypatch):
    def full(file, data):
        raise OSError(errno.ENOSPC, "No space left on device")

    stream = analyzer.stream(RATES, **NIGHT, journal=path, explain=False)
    with monkeypatch.context() as patch:
        patch.setattr(os, "write", full)
        update = stream.push(**pieces(night, 300, 310))
    assert "No space left" in update.warnings[0] and stream.push().warnings == update.warnings
    assert stream.finish().duration == 310


def test_two_streams_never_mix_their_samples_in_one_journal(analyzer, path):
    old, new = (analyzer.stream(RATES, **NIGHT, journal=path) for _ in range(2))
    with old, new:
        assert not new.push(spo2=[97]).warnings and old.push(spo2=[90, 90]).warnings
    with analyzer.stream(RATES, **NIGHT, journal=path) as stream:
        assert stream.received["spo2"] == 301


def test_a_journal_must_be_a_file_that_can_be_written(analyzer, tmp_path):
    os.mkfifo(tmp_path / "pipe")
    for bad in (tmp_path, tmp_path / "absent" / "night", tmp_path / "pipe"):
        with pytest.raises(hypnea.InputError, match="The journal"):
            analyzer.stream(RATES, journal=bad)
