import errno
import gzip
import io
import os
import re
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pyedflib
import pytest
from edf_files import Track, assert_same_signals, build, make_night, stamp
from oximeter_files import make_readings, viatom

from hypnea import dsp
from hypnea.errors import InputError
from hypnea.io import content, open_recording, opening, read
from hypnea.io.edf.file import EdfFile
from hypnea.io.edf.header import is_edf

NIGHT = make_night()
CLEAN = build(NIGHT.values())


class Trickle(io.RawIOBase):
    """Like a pipe: it cannot seek, and gives a little at a time."""

    def __init__(self, stored):
        self.stored = io.BytesIO(stored)

    def readinto(self, buffer):
        return self.stored.readinto(memoryview(buffer)[:1000])


@pytest.mark.parametrize("name", ["a.rec", "A.EDF", "a.csv", "a", "nuit d'été 夜.edf", "a.gz"])
def test_a_file_is_known_by_its_content(tmp_path, name):
    (tmp_path / name).write_bytes(CLEAN)
    assert_same_signals(read(tmp_path / name), NIGHT)


def test_a_gzipped_file_is_read_by_path(tmp_path):
    (tmp_path / "a.edf.gz").write_bytes(gzip.compress(CLEAN, 1))
    assert_same_signals(read(str(tmp_path / "a.edf.gz")), NIGHT)


@pytest.mark.parametrize("wrap", [bytes, bytearray, memoryview, io.BytesIO, Trickle])
def test_buffers_and_streams_are_read(wrap):
    assert_same_signals(read(wrap(CLEAN)), NIGHT)


def test_an_open_file_is_read_from_where_it_stands_and_left_there():
    file = io.BytesIO(b"lead" + CLEAN)
    file.seek(4)
    assert_same_signals(read(file), NIGHT)
    assert file.tell() == 4


def test_a_recording_passes_through():
    recording = read(CLEAN)
    assert read(recording) is recording
    with pytest.raises(InputError, match="already has its roles"):
        read(recording, channels={"spo2": 0})


def test_windows_join_up_and_threads_may_share_a_path(tmp_path, monkeypatch):
    monkeypatch.setattr(content, "WINDOW_BYTES", 5000)
    (tmp_path / "a.edf").write_bytes(CLEAN)
    with ThreadPoolExecutor(4) as pool:
        for recording in pool.map(read, [tmp_path / "a.edf"] * 4):
            assert_same_signals(recording, NIGHT)


@pytest.mark.parametrize(
    "stored",
    [
        CLEAN,
        gzip.compress(CLEAN),
        b"time,spo2\n" + b"0,97\n1,96\n" * 9000,
        viatom(*make_readings(9000)),
    ],
    ids=["edf", "gzip", "table", "device"],
)
def test_a_file_that_shrinks_once_it_is_open_is_refused(tmp_path, monkeypatch, stored):
    (path := tmp_path / "a").write_bytes(stored)
    monkeypatch.setattr(opening, "is_edf", lambda head: os.truncate(path, 9000) or is_edf(head))
    with pytest.raises(InputError, match="shrank"):
        read(path)


@pytest.mark.parametrize("size", [0, 5000, len(CLEAN) - 1])
def test_a_file_that_is_truncated_between_two_windows_is_refused(tmp_path, monkeypatch, size):
    (path := tmp_path / "a.edf").write_bytes(CLEAN)
    decode = dsp.decode_records
    monkeypatch.setattr(content, "WINDOW_BYTES", 4096)
    monkeypatch.setattr(
        dsp, "decode_records", lambda *a, **k: os.truncate(path, size) or decode(*a, **k)
    )
    with pytest.raises(InputError, match=r"a\.edf shrank"):
        read(path)


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_reading_maps_no_file_and_takes_no_signal(tmp_path, monkeypatch):
    def look():
        caught = re.search(r"SigCgt:\s*(\w+)", Path("/proc/self/status").read_text())[1]
        return caught, "a.edf" in Path("/proc/self/maps").read_text()

    (path := tmp_path / "a.edf").write_bytes(CLEAN)
    decode, seen = dsp.decode_records, set()
    monkeypatch.setattr(dsp, "decode_records", lambda *a, **k: seen.add(look()) or decode(*a, **k))
    read(path)
    assert seen == {look()}


@pytest.mark.parametrize("labels", [["ECG"], ["ECG1", "ECG2"]])
def test_an_ecg_that_stays_in_its_file_has_the_same_samples(tmp_path, labels):
    ecg = NIGHT["ecg"]
    leads = [
        ecg.but(label=label, values=np.roll(ecg.values, 9 * n)) for n, label in enumerate(labels)
    ]
    (path := tmp_path / "a.edf").write_bytes(build([NIGHT["spo2"], *leads]))
    whole = read(path).signals["ecg"].values
    with pytest.raises(OSError, match="the caller's own"), open_recording(path) as recording:
        values = recording.signals["ecg"].values
        assert not isinstance(values, np.ndarray)
        for part in (slice(None), slice(99, 101), slice(250, 59999, 7)):
            np.testing.assert_array_equal(values[part], whole[part])
        os.truncate(path, 5000)
        with pytest.raises(InputError, match="shrank"):
            values[-9:]
        raise OSError("the caller's own")


def test_a_card_that_is_pulled_out_is_named_as_the_cause():
    class Pulled(io.BytesIO):
        def read(self, size=-1):
            if self.tell() > 1000:
                raise OSError(errno.EIO, "Input/output error")
            return super().read(size)

    with pytest.raises(InputError, match=r"Input/output error.*card or disk"):
        read(Pulled(CLEAN))


@pytest.mark.parametrize(
    ("source", "words"),
    [
        ("no such night.edf", "does not exist"),
        (".", "is a folder"),
        ("a\0b", "not a valid path"),
        (b"", "is empty"),
        (b"PK\x03\x04" + bytes(400), "zip archive"),
        (b"<?xml version='1.0'?><PSGAnnotation/>", "give the recording itself"),
        (bytes(range(256)) * 9, "is not EDF"),
        (gzip.compress(b""), "is not EDF"),
        (io.StringIO("time,spo2"), "text mode"),
        (np.zeros(9), "from_arrays"),
        (None, "NoneType"),
    ],
    ids=lambda value: value if isinstance(value, str) and value.isprintable() else "",
)
def test_what_is_no_recording_is_refused_with_the_cause(source, words):
    with pytest.raises(InputError, match=words):
        read(source)


def two_records(rate, second_onset_s):
    track = Track("ECG", np.zeros(2 * rate), rate)
    return build([track], notes=stamp([0, second_onset_s]), reserved="EDF+D")


def bomb(**stated):
    """64 MB of zeros behind a header, in 64 kB."""
    header = build([NIGHT["spo2"]], **stated)[:512]
    return gzip.compress(header) + gzip.compress(bytes(1 << 22)) * 16


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: build(NIGHT.values(), count=1025), "limit of 1024"),
        (lambda: build([NIGHT["spo2"]], duration=1009), "limit of 168 h"),
        (lambda: build([NIGHT["spo2"]], duration=1009, records=-1), "limit of 168 h"),
        (lambda: build([NIGHT["ecg"]], duration=0.004), "25000 Hz, over the limit of 20 kHz"),
        (lambda: two_records(100, 169 * 3600), "with its gaps, spans 169 h"),
        (lambda: two_records(20000, 160 * 3600), "memory for gaps"),
        (lambda: b"time,spo2\n0,97\n0.01,97\n0.02,96\n99999,97\n", "gaps of 1e.07 steps"),
        (lambda: gzip.compress(b"time,spo2\n") + gzip.compress(b"0,9\n" * 2**20) * 33, "128 MB"),
        (lambda: bomb(records=-1), "limit of 168 h"),
        (lambda: bomb(records=1 << 25), "limit of 168 h"),
        (lambda: bomb(duration=1e-5), "limit of 20 kHz"),
    ],
)
def test_a_limit_is_refused_by_name_before_memory_is_spent(make, words):
    source = make()

    def refuse():
        with pytest.raises(InputError, match=words):
            read(source)

    assert peak_bytes(refuse) < 8e6


def test_a_fast_channel_that_is_not_used_is_no_obstacle():
    sound = Track("Sound", np.zeros(48000 * 5), 48000)
    assert read(build([sound, NIGHT["spo2"]])).duration == 5


def test_memory_is_for_the_channels_that_are_used(tmp_path):
    others = [NIGHT["ecg"].but(label=f"EEG C{number}") for number in range(59)]
    (path := tmp_path / "wide.edf").write_bytes(build([*others, NIGHT["ecg"]]))
    assert peak_bytes(lambda: read(path)) < 4 * NIGHT["ecg"].values.size + 1e6 < path.stat().st_size


def peak_bytes(work):
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_every_channel_of_every_public_file_equals_pyedflibs(shared_data):
    compared = 0
    for path in sorted(shared_data.glob("*/*.[eb]df")):
        if path.name == "STR.edf":  # Its 78 days are over the limit.
            continue
        try:
            oracle = pyedflib.EdfReader(str(path))
        except OSError:
            continue
        with oracle, content.open_content(path) as opened:
            file = EdfFile(opened)
            channels = [one for one in file.channels if "Annotations" not in one.label]
            for place, channel in enumerate(channels):
                expected = oracle.readSignal(place)
                (values,) = file.load([channel.index])
                np.testing.assert_allclose(values, expected, 3e-7, 1e-2 * channel.step)
                assert channel.rate == pytest.approx(oracle.getSampleFrequency(place))
                compared += 1
    assert compared > 50


def test_every_public_file_is_read_or_refused_for_a_plain_reason(shared_data):
    reasons = "only annotations|no data records|limit of 168 h|only probe-off|--channel spo2=DC01"
    readable = ("BRP", "short_psg", "simulated", "stim_channel")
    for path in sorted((shared_data / "files").glob("*df")):
        if any(word in path.name for word in readable):
            assert read(path).duration > 9
        else:
            with pytest.raises(InputError, match=reasons):
                read(path)
