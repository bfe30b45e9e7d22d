"""Single kernels beside pyEDFlib, edfio, SciPy, soxr and SleepECG. All use one thread."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

import hypnea
from bench.harness import Setup, Table, Work, format_ms, measure_pair, time_pair, time_work
from bench.nights import simulate_night
from hypnea import dsp
from hypnea.cleaning.ecg import clean_ecg

RATE_HZ, DURATION_S = 256, 36_000
WANTED = {"airflow": 3, "nasal_pressure": 9, "thorax": 14, "abdomen": 15, "ecg": 27}
COLUMNS = ("Work", "hypnea", "Rival", "Its time", "Times faster", "Largest difference")
# Each rival runs with a filter of its own, and hypnea with one as deep and as steep: the decibels,
# and the share of the new band that is passed. These are resample_poly's default Kaiser window and
# soxr's "MQ".
RESAMPLERS = {"resample_poly": (54, 0.68), "soxr": (100, 0.91)}


def compare_reading(setup: Setup) -> Iterator[Table]:
    table, path = Table("Reading", COLUMNS), setup.folder / "30 channels.edf"
    _write_wide_file(path)
    for rival in ("pyEDFlib", "edfio"):
        ours, theirs, speed = measure_pair(
            *(partial(_read, one, path) for one in ("hypnea", rival))
        )
        agreement = _compare(table, ours.answer, theirs.answer, 1e-6)
        table.add("5 of 30 channels, 10 h at 256 Hz", ours, rival, theirs, speed, agreement)
    path.unlink()
    yield table


def compare_filters(setup: Setup) -> Iterator[Table]:
    table = Table("Resampling and FIR filtering", COLUMNS)

    def add(work: str, ours: Work, rivals: dict[str, Work], tolerance: float) -> None:
        best = min(rivals, key=lambda name: time_work(rivals[name])[0])
        seconds, its_seconds, speed = time_pair(ours, rivals[best])
        agreement = _compare(table, ours(), rivals[best](), tolerance)
        table.add(work, format_ms(seconds), best, format_ms(its_seconds), speed, agreement)

    for new_rate_hz in (100, 10):
        for rival, (attenuation_db, pass_share) in RESAMPLERS.items():
            band = {"attenuation_db": attenuation_db, "pass_hz": pass_share * new_rate_hz / 2}
            ours, theirs = (_resample(name, new_rate_hz, band) for name in ("hypnea", rival))
            add(f"10 h, 256 to {new_rate_hz} Hz, {attenuation_db} dB", ours, {rival: theirs}, 5e-3)
    for count, size in ((131, 360_000), (661, 3_600_000)):
        methods = ("direct", "fftconvolve", "oaconvolve")
        rivals = {method: _filter(method, count, size) for method in methods}
        add(f"{count} taps, {size:,} samples", _filter("hypnea", count, size), rivals, 1e-5)
    yield table


def compare_beat_detectors(setup: Setup) -> Iterator[Table]:
    from sleepecg import detect_heartbeats

    table = Table(
        "R peaks in 8 h of ECG at 100 Hz",
        ("`find_beats`", "SleepECG's C detector", "Times faster", "Beats found by both"),
    )
    signal = simulate_night("every signal").recording.signals["ecg"]
    ecg = clean_ecg(signal, int(signal.duration))[0]
    ecg = ecg[np.isfinite(ecg)]  # SleepECG takes no gaps.
    doubles = ecg.astype(float)
    sides = partial(dsp.find_beats, ecg), partial(detect_heartbeats, doubles, 100, backend="c")
    ours, theirs, speed = time_pair(*sides)
    (times_s, *_), samples = (side() for side in sides)
    close = np.searchsorted(times_s, samples / 100 + 0.075) - np.searchsorted(
        times_s, samples / 100 - 0.075
    )
    share = np.count_nonzero(close) / max(len(times_s), len(samples))
    agreement = table.check(share > 0.95, f"{share:.1%}")
    table.add(format_ms(ours), format_ms(theirs), speed, agreement)
    yield table


def _compare(table: Table, ours: object, theirs: object, tolerance: float) -> str:
    inner = np.s_[..., 1000:-1000]  # Each pads the ends in its own way.
    a, b = np.asarray(ours)[inner], np.asarray(theirs)[inner]
    difference = abs(a - b).max() / abs(b).max()
    return table.check(difference < tolerance, f"{difference:.0e}")


def _write_wide_file(path: Path) -> None:
    import edfio

    from hypnea.io.edf.writer import CHANNELS

    labels = {index: CHANNELS[role][0] for role, index in WANTED.items()}
    values = _slow_waves() + np.random.default_rng(0).normal(0, 0.01, RATE_HZ * DURATION_S)
    digital = (10_000 * values).astype(np.int16)
    signals = [
        edfio.EdfSignal.from_digital(
            np.roll(digital, 999 * index),
            RATE_HZ,
            label=labels.get(index, f"EEG {index}"),
            physical_range=(-3, 3),
        )
        for index in range(30)
    ]
    edfio.Edf(signals).write(path)


def _slow_waves() -> np.ndarray:
    angle = 2 * np.pi * np.arange(10 * RATE_HZ) / RATE_HZ
    return np.tile((np.sin(0.3 * angle) + np.sin(1.1 * angle)).astype("f4"), DURATION_S // 10)


def _read(library: str, path: Path) -> Work:
    if library == "hypnea":

        def read() -> list[np.ndarray]:
            signals = hypnea.read(path).signals
            return [signals[role].values for role in WANTED]

    elif library == "edfio":
        import edfio

        def read() -> list[np.ndarray]:
            signals = edfio.read_edf(path, lazy_load_data=True).signals
            return [signals[index].data for index in WANTED.values()]

    else:
        import pyedflib

        def read() -> list[np.ndarray]:
            with pyedflib.EdfReader(str(path)) as file:
                return [file.readSignal(index) for index in WANTED.values()]

    return read


def _resample(library: str, new_rate_hz: int, band: dict[str, float]) -> Work:
    values = _slow_waves()
    values[::2] += 1  # a tone at 128 Hz, which must go
    if library == "hypnea":
        return lambda: dsp.resample(values, RATE_HZ, new_rate_hz, **band)
    if library == "soxr":
        import soxr

        return lambda: soxr.resample(values, RATE_HZ, new_rate_hz, quality="MQ")
    from scipy.signal import resample_poly

    return lambda: resample_poly(values, new_rate_hz, RATE_HZ)


def _filter(method: str, count: int, size: int) -> Work:
    random = np.random.default_rng(0)
    values, taps = (random.standard_normal(n, dtype=np.float32) for n in (size, count))
    if method == "hypnea":
        return lambda: dsp.fir(values, taps)
    from scipy import signal

    if method == "direct":
        return lambda: signal.convolve(values, taps, mode="same", method="direct")
    return lambda: getattr(signal, method)(values, taps, mode="same")
