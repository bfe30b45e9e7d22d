"""A wide file is read once, and gives the night that its arrays give."""

import io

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
