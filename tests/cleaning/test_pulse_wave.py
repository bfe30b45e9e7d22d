import numpy as np
import pytest
from scipy.signal import butter, sosfiltfilt

import hypnea
from hypnea import Recording, dsp
from hypnea.cleaning import clean
from hypnea.cleaning.pleth import detect_pulses
from hypnea.recording import Signal
from hypnea.simulation import simulate

SECONDS = 240


def beat_times(per_minute, swing=0.08):
    """With sinus arrhythmia."""
    turns = np.arange(int(SECONDS * per_minute / 60) + 9)
    return 0.4 + np.cumsum(60 / per_minute * (1 + swing * np.sin(1.3 * turns)))


def wave(times_s, rate_hz=75, dicrotic=0.4, sizes=None):
    time, usual_s = np.arange(SECONDS * rate_hz) / rate_hz, np.median(np.diff(times_s))
    values, width_s = np.zeros(len(time)), 0.12 * np.sqrt(usual_s)
    for at_s, size in zip(times_s, np.ones(len(times_s)) if sizes is None else sizes, strict=True):
        since = np.maximum(time - at_s, 0) / width_s
        values += size * (since**2 * np.exp(2 - 2 * since))
        values += size * dicrotic * np.exp(-(((since - 3.2) / 0.8) ** 2))
    return values


def clean_wave(values, rate_hz=75, **others):
    return clean(Recording.from_arrays(pleth=(values, rate_hz), **others))


CHANGES = {
    "as it is": lambda x: x,
    "upside down, on a large offset": lambda x: 30_000 - 100 * x,
    "clipped": lambda x: np.clip(x, 0.15, 0.8),
    "with a gain that steps": lambda x: x * np.repeat([1, 4, 0.5, 2], len(x) // 4),
    "on a baseline that breathes": lambda x: x + 0.8 * np.sin(np.arange(len(x)) / 45),
    "in 20 counts": lambda x: np.rint(20 * x),
}


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("per_minute", [40, 75, 130, 200])
def test_each_pulse_is_found_once(per_minute, change):
    times_s = beat_times(per_minute)
    _, found_s, *_ = detect_pulses(Signal(np.float32(CHANGES[change](wave(times_s))), 75))
    assert abs(len(found_s) - np.sum(times_s < SECONDS - 0.1)) <= 4
    delays_s = found_s - times_s[np.abs(found_s[:, None] - times_s).argmin(axis=1)]
    assert np.mean(np.abs(delays_s - np.median(delays_s)) < 0.03) > 0.97


@pytest.mark.parametrize("rate_hz", [16, 25, 256])
def test_the_wave_gives_the_pulse_rate_where_none_was_recorded(rate_hz):
    night = clean_wave(wave(beat_times(110), rate_hz), rate_hz)
    assert np.isfinite(night.pulse).mean() > 0.98
    assert np.nanmean(night.pulse) == pytest.approx(110, abs=1)
    assert night.beat_rate is None
    assert "pleth" in night.failures


def test_a_recorded_pulse_rate_is_kept_and_the_wave_is_then_spare():
    night = clean_wave(wave(beat_times(110)), pulse=(70 + np.arange(SECONDS) // 9 % 3, 1))
    assert np.nanmean(night.pulse) == pytest.approx(71, abs=1)
    assert list(night.failures) == ["pulse"]


def test_the_amplitude_follows_each_pulse_and_the_wave_is_drawn_upright():
    times_s = beat_times(80)
    night = clean_wave(-50 * wave(times_s, sizes=np.where(np.abs(times_s - 120) < 6, 0.4, 1)))
    assert night.pulse_amplitude[118:122].mean() == pytest.approx(0.4, abs=0.07)
    assert night.pulse_amplitude[60:100].mean() == pytest.approx(1, abs=0.07)
    drawn = night.others["pleth"].values
    assert np.nanmax(drawn) > -1.3 * np.nanmin(drawn)


NO_PULSES = {
    "white noise": lambda noise: noise,
    "drift": np.cumsum,
    "noise in a pulse's band": lambda noise: sosfiltfilt(
        butter(6, 2.5, fs=75, output="sos"), noise
    ),
    "a flat line": lambda noise: 0 * noise + 3.3,
    "mains hum": lambda noise: np.sin(2 * np.pi * 50.1 / 75 * np.arange(len(noise))),
}


@pytest.mark.parametrize("kind", NO_PULSES)
def test_a_probe_that_is_off_gives_no_pulse_rate(kind):
    noise = np.random.default_rng(0).standard_normal(1800 * 75)
    assert clean_wave(NO_PULSES[kind](noise)).artefacts["pleth"].mean() > 0.9


def test_a_childs_strong_sinus_arrhythmia_is_not_taken_for_noise():
    assert clean_wave(wave(beat_times(70, swing=0.22))).artefacts["pleth"].mean() < 0.03


def test_movement_costs_only_its_own_seconds():
    values = wave(beat_times(90))
    values[100 * 75 : 130 * 75] += np.random.default_rng(1).standard_normal(30 * 75).cumsum()
    pulse = clean_wave(values).pulse
    assert np.isfinite(np.delete(pulse, np.s_[85:145])).mean() > 0.97
    assert np.nanmax(np.abs(dsp.moving_mean(pulse, 10, 10) - 90)) < 20


def test_a_night_with_only_a_wave_is_staged_like_one_with_its_beats():
    recording = simulate(4, age_years=7, ahi=5, hours=3, roles=("spo2", "pleth", "beats")).recording
    from_wave, from_beats = (
        hypnea.analyze(
            Recording({role: recording.signals[role] for role in ("spo2", heart)}), explain=False
        )
        for heart in ("pleth", "beats")
    )
    assert np.mean(from_wave.stages.labels == from_beats.stages.labels) > 0.85
    assert (
        np.nanmedian(np.abs(from_wave.signals["pulse"].values - from_beats.signals["pulse"].values))
        < 1
    )


def test_real_waves_give_the_monitors_heart_rate(shared_data):
    errors = []
    for path in sorted((shared_data / "pleth").glob("*.npz")):
        with np.load(path) as stored:
            pulse, monitor = clean_wave(stored["pleth"], 125).pulse, stored["heart_rate"]
        errors += (dsp.bin_mean(pulse, 30, 1) - dsp.bin_mean(monitor, 30, 1)).tolist()
    assert np.mean(np.abs(errors) <= 4) > 0.9
