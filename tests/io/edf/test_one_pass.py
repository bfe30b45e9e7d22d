"""A wide file is read once, and gives the night that its arrays give."""

import io
from pathlib import Path

import numpy as np
import pytest
from edf_files import Track, build, make_night, stamp

import hypnea
from hypnea.cleaning import clean
from hypnea.cleaning.samples import GlitchMender
from hypnea.dsp.deferred import Deferred
from hypnea.io import open_recording
from hypnea.io.channels import loading

SECONDS, RATE_HZ = 3000, 128


class CountedFile(io.BytesIO):
    bytes_read = 0

    def read(self, size=-1):
        self.bytes_read += len(part := super().read(size))
        return part


@pytest.mark.parametrize("variant", ["EDF+C", "EDF+D"])
def test_a_wide_file_is_read_once_whatever_it_holds(variant, monkeypatch):
    monkeypatch.setattr(loading, "FEWEST_DEFERRED_SAMPLES", 1000)
    night, time_s = make_night(SECONDS), np.arange(SECONDS * RATE_HZ) / RATE_HZ
    breath = Track("Airflow", 0.3 * np.sin(2 * time_s), RATE_HZ)
    glitchy = breath.but(label="Chest", values=np.where(time_s % 128 == 0, 3.9, breath.values))
    tracks = [night["spo2"], night["ecg"], night["ecg"].but(label="ECG III"), breath, glitchy]
    tracks += [breath.but(label=label) for label in ("ABD", "PTAF", "Flow", "Snore", "C3", "C4")]
    tracks += [Track("Pleth", np.sin(9 * time_s), RATE_HZ), Track("Position", np.ones(SECONDS), 1)]
    notes = stamp(range(SECONDS))
    notes[2000] += b"+2000\x14Supine\x14\0"
    stored = build(tracks, notes=notes, reserved=variant)
    with open_recording(file := CountedFile(stored)) as recording:
        assert isinstance(recording.signals["thorax"].values, Deferred)
        streamed = clean(recording)
    assert file.bytes_read < 1.1 * len(stored)

    whole = clean(hypnea.read(stored))
    assert streamed.others["position"].names == ((1, "supine"),)
    np.testing.assert_allclose(streamed.ecg, whole.ecg, atol=1e-4)
    for role, values in whole.breathing.items():
        np.testing.assert_allclose(streamed.breathing[role], values, atol=1e-4)
    for role, signal in whole.others.items():
        np.testing.assert_allclose(streamed.others[role].values, signal.values, atol=1e-4)


def make_wide(*tracks):
    eeg = Track("C3", np.sin(np.arange(SECONDS * RATE_HZ)), RATE_HZ)
    return [*tracks, *(eeg.but(label=label) for label in ("C3", "C4", "F3", "F4"))]


def test_spares_for_dead_readings_come_from_the_same_pass():
    night = make_night(SECONDS)
    dead = [night[role].but(values=np.zeros(SECONDS)) for role in ("spo2", "pulse")]
    stored = build(
        make_wide(*dead, night["spo2"].but(label="SpO2 B-B"), night["pulse"].but(label="HR"))
    )
    recording = hypnea.read(file := CountedFile(stored))
    assert [signal.label for signal in recording.signals.values()] == ["SpO2 B-B", "HR"]
    assert file.bytes_read < 1.3 * len(stored)


def test_gaps_are_found_without_a_pass_of_their_own():
    spo2, records = make_night(SECONDS)["spo2"], np.arange(SECONDS)
    onsets_s = records + 60 * (records >= 1001) + 7 * (records >= 2000)
    stored = build(make_wide(spo2), notes=stamp(onsets_s), reserved="EDF+D")
    values = hypnea.read(file := CountedFile(stored)).signals["spo2"].values
    np.testing.assert_array_equal(np.flatnonzero(np.isfinite(values)), onsets_s)
    assert file.bytes_read < 1.3 * len(stored)


@pytest.mark.skipif(not Path("/proc/self/io").exists(), reason="Only Linux counts the bytes.")
def test_a_look_at_a_time_stamp_reads_little_from_the_disk(tmp_path):
    def count_bytes_read():
        return int(Path("/proc/self/io").read_text().split()[1])

    tracks = make_wide(make_night(SECONDS)["spo2"])
    (path := tmp_path / "night.edf").write_bytes(
        build(tracks, notes=stamp(range(SECONDS)), reserved="EDF+D")
    )
    before = count_bytes_read()
    hypnea.read(path)
    assert count_bytes_read() - before < 1.3 * path.stat().st_size


@pytest.mark.parametrize("seed", range(8))
def test_glitches_are_mended_alike_however_the_pieces_fall(seed):
    rng = np.random.default_rng(seed)
    sound = np.clip(np.sin(np.arange(6001) / 16), -0.9, 0.9).astype(np.float32)
    values = sound.copy()
    values[np.arange(100, 5900, 200) + rng.integers(0, 50, 29)] = 50
    in_pieces, at_once = GlitchMender(len(values), 32), GlitchMender(len(values), 32)
    pieces = np.split(values, np.unique(rng.integers(1, len(values), 150)))
    mended = np.concatenate([in_pieces.mend(piece) for piece in pieces])
    np.testing.assert_array_equal(mended, at_once.mend(values))
    np.testing.assert_allclose(mended, sound, atol=0.02)
    assert in_pieces.measure_clipping() == at_once.measure_clipping() > 0.05
