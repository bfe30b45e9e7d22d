"""The pulse detector on real waves, against their ECG and the monitor, and beside NeuroKit2."""

import time
from collections.abc import Callable, Iterator

import numpy as np

from bench.validation.common import Trial, print_table
from hypnea import dsp
from hypnea.arrays import Floats
from hypnea.cleaning.ecg import clean_ecg, detect_beats
from hypnea.cleaning.pleth import clean_pleth, detect_pulses
from hypnea.recording import Signal

RATE_HZ, INFANT_HZ = 125, 50
SAME_BEAT_S = 0.15
Detector = Callable[[Floats, float], Floats]


def _change_gain(wave: Floats) -> Floats:
    """An automatic gain that steps by up to four times, every 20 s."""
    gains = np.random.default_rng(0).choice([0.5, 1, 2], len(wave) // (20 * RATE_HZ) + 1)
    return (wave - np.median(wave)) * gains.repeat(20 * RATE_HZ)[: len(wave)]


def _move(wave: Floats) -> Floats:
    """Swings of three pulses' height, for 4 s in every 40."""
    swings = dsp.moving_mean(np.random.default_rng(0).standard_normal(len(wave)), 15, 15)
    is_moving = np.arange(len(wave)) % (40 * RATE_HZ) < 4 * RATE_HZ
    return wave + is_moving * 3 * wave.std() * swings / swings.std()


# How each wave is changed, and how many times as fast it is played.
CHANGES: dict[str, tuple[Callable[[Floats], Floats], float]] = {
    "As recorded": (lambda wave: wave, 1),
    "Upside down": (lambda wave: -wave, 1),
    "Clipped for half the time": (lambda w: np.clip(w, *np.quantile(w, (0.2, 0.7))), 1),
    "Automatic gain": (_change_gain, 1),
    "Movement for a tenth of the time": (_move, 1),
    "1.8 times as fast, as an infant's": (lambda wave: wave, 1.8),
    "0.55 times as fast": (lambda wave: wave, 0.55),
}


def with_hypnea(wave: Floats, rate_hz: float) -> Floats:
    return detect_pulses(Signal(wave.astype(np.float32), rate_hz))[1]


def with_neurokit(wave: Floats, rate_hz: float) -> Floats:
    import neurokit2

    cleaned = neurokit2.ppg_clean(wave, sampling_rate=rate_hz)
    return neurokit2.ppg_findpeaks(cleaned, sampling_rate=rate_hz)["PPG_Peaks"] / rate_hz


def score_f1(beats_s: Floats, pulses_s: Floats) -> float:
    """A pulse follows its beat after a delay, which is taken as whichever matches the most."""
    if not len(pulses_s):
        return 0.0
    borders_s = (pulses_s[1:] + pulses_s[:-1]) / 2

    def count_matches(expected_s: Floats) -> int:
        nearest = borders_s.searchsorted(expected_s)
        return len(set(nearest[np.abs(pulses_s[nearest] - expected_s) <= SAME_BEAT_S].tolist()))

    matches = max(count_matches(beats_s + delay_s) for delay_s in np.arange(-0.2, 1.5, 0.02))
    return 2 * matches / (len(beats_s) + len(pulses_s))


def measure(trial: Trial) -> None:
    records = [dict(np.load(path)) for path in sorted((trial.data / "pleth").glob("*.npz"))]
    print_table(
        ("Real waves", "Half minutes within 4 a minute", "Beat F1", "NeuroKit2's beat F1"),
        _score_changes(records),
    )
    night = np.resize(np.concatenate([one["pleth"] for one in records]), 8 * 3600 * RATE_HZ)
    ours, theirs = (_time(one, night.astype(float)) for one in (with_hypnea, with_neurokit))
    print(f"8 h take {1000 * ours:.0f} ms, and NeuroKit2 {theirs / ours:.0f} times as long.\n")
    _describe_infant(trial)


def _score_changes(records: list[dict[str, np.ndarray]]) -> Iterator[tuple]:
    ecgs = (Signal(one["ecg"].astype(np.float32), RATE_HZ) for one in records)
    beats = [detect_beats(clean_ecg(ecg, int(ecg.duration))[0]) for ecg in ecgs]
    for name, (change, speed) in CHANGES.items():
        errors, scores = [], []
        for record, beats_s in zip(records, beats, strict=True):
            wave, rate_hz = change(record["pleth"].astype(float)), RATE_HZ * speed
            found = clean_pleth(Signal(wave.astype(np.float32), rate_hz), int(len(wave) / rate_hz))
            ours = dsp.bin_mean(found.rate / speed, 1 / speed, 1 / 30)
            monitor = dsp.bin_mean(record["heart_rate"], 1, 1 / 30)
            errors += (ours - monitor)[np.isfinite(monitor)].tolist()
            detected = (detect(wave, rate_hz) * speed for detect in (with_hypnea, with_neurokit))
            scores.append([score_f1(beats_s, pulses_s) for pulses_s in detected])
        yield name, f"{np.mean(np.abs(errors) <= 4):.1%}", *np.mean(scores, axis=0).tolist()


def _time(detect: Detector, wave: Floats) -> float:
    def once() -> float:
        started = time.perf_counter()
        detect(wave, RATE_HZ)
        return time.perf_counter() - started

    return min(once() for _ in range(3))


def _describe_infant(trial: Trial) -> None:
    """There is no ECG, so the reference is the spectrum's peak in each 5 s with no clipping."""
    with np.load(trial.data / "infant.npz") as stored:
        wave = stored["pleth"]
    rate = clean_pleth(Signal(wave, INFANT_HZ), len(wave) // INFANT_HZ).rate
    per_minute, errors = 60 * np.fft.rfftfreq(1 << 14, 1 / INFANT_HZ), []
    for at in range(0, len(rate) - 5, 5):
        piece = wave[at * INFANT_HZ : (at + 5) * INFANT_HZ]
        if np.abs(piece).max() < 0.9 * np.abs(wave).max():
            power = np.abs(np.fft.rfft(piece - piece.mean(), 1 << 14)) * (per_minute > 80)
            errors.append(rate[at : at + 5].mean() - per_minute[power.argmax()])
    print(
        f"An infant, at {np.nanmedian(rate):.0f} a minute: {np.mean(np.isfinite(errors)):.0%} of "
        f"{len(errors)} pieces have a rate, and {np.mean(np.abs(errors) <= 4):.0%} are within 4.\n"
    )
