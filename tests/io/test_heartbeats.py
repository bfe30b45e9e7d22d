import zipfile
from datetime import datetime, timedelta

import numpy as np
import pytest
from edf_files import Track, build

import hypnea
from hypnea import InputError, Recording, read
from hypnea.cleaning import clean
from hypnea.cleaning.beats import rate_from_beats
from hypnea.dsp.heartbeats import recover_times
from hypnea.io import write_edf
from hypnea.io.formats import holds_recording
from hypnea.simulation import simulate
from hypnea.tasks import find_task

RNG = np.random.default_rng(0)
RR_MS = np.rint(700 + 60 * np.sin(np.arange(900) / 9) + RNG.normal(0, 8, 900)).astype(int)
RR_MS[300:306] = 700  # Equal intervals in a row.
TIMES_S = np.append(0, np.cumsum(RR_MS)) / 1000
START = datetime(2025, 3, 14, 23, 30)


def assert_has_the_rate(recording, times_s=TIMES_S, within=0.5):
    rate = clean(recording).beat_rate
    expected = rate_from_beats(times_s, np.arange(len(rate)) + 0.5)
    assert len(rate) == pytest.approx(times_s[-1], abs=1)
    assert np.mean(np.isnan(rate) != np.isnan(expected)) < 0.005
    assert np.nanmean(np.abs(rate - expected)) < within


def lines(*columns, header=None, separator=","):
    rows = [separator.join(map(str, row)) for row in zip(*columns, strict=True)]
    return "\r\n".join([header] * bool(header) + rows).encode()


def stamps(times_s):
    return [(START + timedelta(seconds=at)).isoformat(timespec="milliseconds") for at in times_s]


@pytest.mark.parametrize(
    ("given", "note"),
    [
        (TIMES_S, None),
        (TIMES_S.tolist(), None),
        (1000 * TIMES_S, "milliseconds"),
        (RR_MS, "intervals in milliseconds"),
        (RR_MS / 1000, "intervals in seconds"),
    ],
)
def test_an_array_holds_times_or_intervals_in_either_unit(given, note):
    recording = Recording.from_arrays(beats=given)
    assert_has_the_rate(recording)
    assert [note in warning for warning in recording.warnings] == [True] * bool(note)


@pytest.mark.parametrize(
    ("given", "words"),
    [
        (np.append(TIMES_S, 5), "go back in time"),
        (TIMES_S - 3, "go back in time"),
        (TIMES_S + 1.7e9, "over the limit"),
        (125 * TIMES_S, "neither the times"),
        ([3.0], "neither the times"),
        ([], "shape"),
        (["a", "b", "c"], "type"),
    ],
)
def test_other_numbers_are_refused(given, words):
    with pytest.raises(InputError, match=words):
        Recording.from_arrays(beats=given)


FILES = {
    "bare milliseconds": lines(RR_MS),
    "bare seconds": lines(RR_MS / 1000),
    "bare times": lines(TIMES_S),
    "times of day": lines(stamps(TIMES_S), header="Beat time"),
    "Unix times": lines((1741995000 + TIMES_S).round(3)),
    "headed times": lines(TIMES_S, header="R peak (s)"),
    "times with a label": lines(TIMES_S, "N" * len(TIMES_S), header="R peak (s),Type"),
    "headed intervals": lines(RR_MS, header="RR"),
    **{name: lines(RR_MS, header=name) for name in ("NN", "PPI", "RRms", "Interval (ms)")},
    "microseconds": lines(1000 * RR_MS, header="RR (us)"),
    "1024ths": lines((1.024 * RR_MS).round(2), header="RR (1/1024 s)"),
    "units in the cells": lines(
        stamps(TIMES_S[1:]), [f"{ms} ms" for ms in RR_MS], header="Time,RR"
    ),
    "numbered beats": lines(range(len(RR_MS)), RR_MS, header="Beat number,RR (ms)"),
    "with remarks": lines(RR_MS, ["checked"] * len(RR_MS), header="RR,Remarks"),
    "times and intervals": lines(TIMES_S[1:], RR_MS / 1000, separator="\t"),
    "both in milliseconds": lines(np.cumsum(RR_MS), RR_MS, separator="\t"),
    "decimal commas": lines(TIMES_S[1:], RR_MS / 1000, header="Zeit;IBI", separator=";").replace(
        b".", b","
    ),
    "with a heart rate": lines(TIMES_S[1:], 60000 // RR_MS, RR_MS, header="Time,HR,RR (ms)"),
    "stamped in batches": lines(
        stamps(np.ceil(TIMES_S[1:] / 2) * 2), RR_MS, header="Phone timestamp,RR-interval [ms]"
    ),
}


@pytest.mark.parametrize("layout", FILES)
def test_a_text_file_gives_the_same_beats(layout):
    assert_has_the_rate(read(FILES[layout]))


def test_stamps_give_the_start_and_show_where_beats_were_lost():
    kept = np.delete(np.arange(len(RR_MS)), np.s_[400:500])
    recording = read(lines(stamps(TIMES_S[1:][kept]), RR_MS[kept], header="Time,RR interval"))
    assert recording.start == START
    assert_has_the_rate(recording, np.delete(TIMES_S, np.s_[401:500]))


def test_a_column_of_samples_is_not_taken_for_beats():
    spo2 = 0.95 + np.arange(300) // 20 % 3 / 100
    assert list(read(lines(spo2), rate=1, channels={"spo2": 0}).signals) == ["spo2"]
    breathing = lines(range(300), 100 * spo2, 14 + np.arange(300) % 3, header="Time,SpO2,RR")
    assert list(read(breathing).signals) == ["spo2"]
    with pytest.raises(InputError):
        read(lines(np.arange(300)))


def test_intervals_come_back_from_an_edf_file(tmp_path):
    write_edf(tmp_path / "beats.edf", Recording.from_arrays(beats=TIMES_S))
    assert_has_the_rate(read(tmp_path / "beats.edf"))
    smooth = np.interp(np.arange(4 * 630) / 4, TIMES_S[1:] - RR_MS / 2000, RR_MS)
    assert_has_the_rate(read(build([Track("RR", smooth, 4, (0, 2000), unit="ms")])), within=1)


def test_the_times_are_recovered_for_a_replay():
    times_s = np.delete(TIMES_S, np.s_[100:120])
    held = Recording.from_arrays(beats=times_s).signals["beats"]
    assert recover_times(held.values, held.rate) == pytest.approx(times_s, abs=0.07)


def test_beats_give_what_their_ecg_gives():
    traits = {"faults_per_h": 0, "arousal_surge": 0.25, "event_slowing": 0.08}
    night = simulate(2, age_years=8, ahi=15, hours=2, roles=("ecg", "beats"), traits=traits)
    ecg, beats = (
        hypnea.analyze(Recording({role: signal}), age_years=8, shap=True)
        for role, signal in night.recording.signals.items()
    )
    assert beats.headline == "ecg_ahi"
    assert 5 < beats.ahi == pytest.approx(ecg.ahi, rel=0.05)
    assert np.mean(beats.stages.labels == ecg.stages.labels) > 0.93
    assert {one.channel for one in beats.explanations if one.model == "ecg_ahi"} == {"beats"}


def test_a_model_of_the_waveform_does_not_run_on_beats():
    night = clean(Recording.from_arrays(beats=TIMES_S))
    assert find_task("ecg_ahi", {"features": 2}).missing(night) is None
    assert "no usable ECG" in find_task("ecg_ahi", {}).missing(night)


def test_a_bare_wave_or_reading_is_not_taken_for_beats():
    time_s = np.arange(15000) / 125
    pulse_wave = np.sin(7.5 * time_s) + 0.4 * np.sin(15 * time_s)
    ecg = 1000 + 400 * np.exp(-(((time_s % 0.8 - 0.3) / 0.009) ** 2)) + RNG.normal(0, 3, 15000)
    spo2 = 0.95 + np.arange(3000) // 20 % 4 / 100
    restless_spo2 = RNG.integers(94, 100, 3000) / 100
    for column in (1.5 + pulse_wave / 3, 512 + 99 * pulse_wave, ecg, spo2, restless_spo2):
        with pytest.raises(InputError, match=r"rate=.* say what each column is"):
            read(lines(column.round(3)))
    assert read(lines(spo2), channels={"beats": 0}).duration == pytest.approx(spo2.sum(), abs=1)


@pytest.mark.parametrize(("rate_hz", "noise"), [(125, 0.1), (50, 0.3), (8, 0.02)])
def test_a_noisy_or_slowly_sampled_wave_is_not_taken_for_beats(rate_hz, noise):
    time_s = np.arange(6000) / rate_hz
    phase = 10 * time_s + np.sin(time_s / 2)
    wave = np.sin(phase) + 0.4 * np.sin(2 * phase)
    wave += np.random.default_rng(rate_hz).normal(0, noise, len(wave))
    with pytest.raises(InputError, match="say what each column is"):
        read(lines(np.rint(512 + 120 * wave).astype(int)))


def test_the_steady_rhythm_of_a_severe_apnea_is_still_taken_for_beats():
    swing_ms = 120 * np.sin(2 * np.pi * np.arange(3000) / 50)
    intervals_ms = 850 + swing_ms + np.random.default_rng(0).normal(0, 20, 3000)
    assert list(read(lines(np.rint(intervals_ms).astype(int))).signals) == ["beats"]


def test_spo2_with_many_decimals_is_not_taken_for_beats():
    with pytest.raises(InputError, match="say what each column is"):
        read(lines(np.random.default_rng(0).uniform(0.95, 0.98, 3000).round(4)))


@pytest.mark.parametrize("header", [None, "R peak", "R peak (samples)", "ECG_R_Peaks"])
def test_sample_numbers_need_their_rate(header):
    stored = lines(np.rint(500 * TIMES_S).astype(int), header=header)
    with pytest.raises(InputError, match="rate=500"):
        read(stored)
    assert read(stored, rate=500).warnings == ()
    assert_has_the_rate(read(stored, rate=500))


def test_a_stated_unit_settles_what_the_numbers_cannot():
    quick_ms = np.rint(600 * TIMES_S).astype(int)
    with pytest.raises(InputError, match="milliseconds or sample numbers"):
        Recording.from_arrays(beats=quick_ms)
    assert_has_the_rate(
        Recording.from_arrays(beats=quick_ms, units={"beats": "ms"}), quick_ms / 1e3
    )
    assert_has_the_rate(read(lines(quick_ms, header="R peak (ms)")), quick_ms / 1e3)
    with pytest.raises(InputError, match="in the unit that is stated"):
        read(lines(RR_MS, header="RR interval (s)"))


@pytest.mark.parametrize("seed", range(12))
def test_the_beats_follow_their_stamps(seed):
    rng = np.random.default_rng(seed)
    lost_share, tick_s = rng.choice([0, 0.04, 0.15]), rng.choice([1e-3, 1 / 1024])
    kept = rng.random(len(RR_MS)) >= lost_share
    kept[[0, -1]] = True
    start = datetime(2025, 3, 14, 23, 55)
    moments = [start + timedelta(seconds=at) for at in TIMES_S[1:][kept]]
    form = "%Y-%m-%dT%H:%M:%S.%f" if seed % 2 else "%H:%M:%S.%f"
    intervals = np.rint(RR_MS[kept] / 1000 / tick_s).astype(int)
    stamped = (moment.strftime(form) for moment in moments)
    recording = read(lines(stamped, intervals, header="Phone timestamp,RR-interval [ms]"))
    assert recording.start_time == start.time()
    assert_has_the_rate(recording)


def test_late_stamps_keep_the_beats_within_their_own_lateness():
    kept = np.random.default_rng(1).random(len(RR_MS)) >= 0.04
    late_s = np.ceil(TIMES_S[1:][kept] / 2) * 2
    recording = read(lines(stamps(late_s), RR_MS[kept], header="Time,RR interval"))
    assert recording.duration == pytest.approx(TIMES_S[-1], abs=4)


@pytest.mark.parametrize("batch_s", [5, 30])
def test_stamps_that_come_seldom_still_place_the_beats(batch_s):
    late_s = np.ceil(TIMES_S[1:] / batch_s) * batch_s
    recording = read(lines(stamps(late_s), RR_MS, header="Time,RR"))
    assert recording.duration == pytest.approx(TIMES_S[-1], abs=2)
    assert abs((recording.start - START).total_seconds()) < 1


@pytest.mark.parametrize("mark", ",.")
def test_grouped_thousands_are_no_decimals(mark):
    slow_ms = RR_MS + 300
    cells = [f'"{ms:,}"'.replace(",", mark) for ms in slow_ms]
    assert read(lines(cells, header="RR")).duration == pytest.approx(slow_ms.sum() / 1000, abs=1)


@pytest.mark.parametrize(
    ("header", "numbers"), [("rpeak_index", 2000 * TIMES_S), ("RR (samples)", 2 * RR_MS)]
)
def test_a_heading_that_names_samples_needs_their_rate(header, numbers):
    stored = lines(np.rint(numbers).astype(int), header=header)
    with pytest.raises(InputError, match="are sample numbers"):
        read(stored)
    assert_has_the_rate(read(stored, rate=2000))


@pytest.mark.parametrize(("header", "numbers"), [("RR (1/min)", RR_MS / 700), ("value", RR_MS)])
def test_a_column_that_may_be_something_else_is_refused_with_what_to_pass(header, numbers):
    with pytest.raises(InputError, match="--channel beats=0"):
        read(lines(numbers, header=header))


POLAR = "[Params]\nDate=20250314\nStartTime=23:30:00.0\nInterval={}\n\n[HRZones]\n190\n\n[HRData]"


def test_a_start_above_the_rows_is_kept():
    empatica = lines(TIMES_S[1:], RR_MS / 1000, header="1741995000.000000, IBI")
    for stored in (empatica, lines(RR_MS, header=POLAR.format(238))):
        assert read(stored).start == START
        assert_has_the_rate(read(stored))
    with pytest.raises(InputError, match="Polar HRM file with no beat-by-beat"):
        read(lines(60000 // RR_MS, header=POLAR.format(5)))


@pytest.mark.parametrize("layout", FILES)
def test_a_list_is_found_in_a_folder_and_in_a_zip(layout, tmp_path):
    (tmp_path / "night.txt").write_bytes(FILES[layout])
    assert holds_recording(tmp_path / "night.txt")
    with zipfile.ZipFile(tmp_path / "night.zip", "w") as archive:
        archive.write(tmp_path / "night.txt")
    assert_has_the_rate(read(tmp_path / "night.zip"))
