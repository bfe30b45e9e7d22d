import numpy as np
import pytest

from hypnea import Recording, Result, analyze
from hypnea.cleaning import clean
from hypnea.simulation import simulate

HZ = 25


def breathe(seconds):
    return np.sin(2 * np.pi * np.arange(seconds * HZ) / (3 * HZ))


def test_rejected_breathing_keeps_the_scale_of_the_breaths_beside_it():
    belt = 300 * breathe(3600) * np.repeat([1, 0.5], 1800 * HZ) + 5000
    belt[3000 * HZ : 3021 * HZ] += 1350 * breathe(21)
    night = clean(Recording.from_arrays(thorax=(belt, HZ)), 6)
    rejected, cleaned = night.rejected["thorax"], night.breathing["thorax"]
    assert np.array_equal(rejected.seconds, np.flatnonzero(night.artefacts["thorax"]))
    inner = rejected.values[(rejected.seconds > 3003) & (rejected.seconds < 3018)]
    assert np.ptp(inner) / np.ptp(cleaned[29000:29600]) == pytest.approx(10, rel=0.1)


def test_a_sensor_that_is_noise_throughout_is_kept_whole():
    noise = np.random.default_rng(0).normal(size=1800 * 100)
    night = clean(Recording.from_arrays(**dict.fromkeys(("thorax", "ecg", "pleth"), (noise, 100))))
    for role in ("thorax", "ecg", "pleth"):
        assert night.artefacts[role].all()
        assert len(night.rejected[role].seconds) == 1800
        assert 0.1 < np.nanstd(night.rejected[role].values) < 2


def test_a_discarded_reading_is_kept_and_a_missing_one_is_not(tmp_path):
    signals = simulate(3, age_years=6, hours=1.5, roles=("spo2",)).recording.signals
    spo2 = np.nan_to_num(signals["spo2"].values, nan=97)
    spo2[1000:1012], spo2[2000:2100] = 55, 0
    result = analyze(Recording.from_arrays(spo2=(spo2, signals["spo2"].rate)), explain=False)
    kept = dict(zip(result.rejected["spo2"].seconds, result.rejected["spo2"].values, strict=True))
    assert (kept[1005], 2050 in kept) == (55, False)
    result.save(tmp_path / "night.npz")
    assert Result.load(tmp_path / "night.npz") == result
