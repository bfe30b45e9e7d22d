"""What a file or a host states is believed, and a guess needs numbers that fit only one reading."""

import io
import zipfile
from datetime import datetime, time, timedelta

import numpy as np
import pytest
from edf_files import Track, build, make_night, warns

import hypnea
from hypnea import InputError, Recording, read
from hypnea.cleaning import clean
from hypnea.io import read_scoring, write_edf
from hypnea.recording import Signal

NIGHT = make_night()
SPO2 = NIGHT["spo2"]
RIPPLE = 1 + 0.01 * np.sin(np.arange(600) / 7)


def table(header, *columns):
    rows = zip(range(600), SPO2.values, *columns, strict=True)
    return "\n".join([header, *(",".join(map(str, row)) for row in rows)]).encode()


def mean_co2(recording):
    co2 = clean(recording).others.get("co2")
    return co2 and float(np.nanmean(co2.values))


def in_edf(level, unit):
    return read(build([SPO2, Track("EtCO2", level * RIPPLE, 1, (0, 100), unit=unit)]))


def in_arrays(level, unit):
    return Recording.from_arrays(co2=(level * RIPPLE, 1), units={"co2": unit})


WAYS_TO_STATE = {
    "field": in_edf,
    "label": lambda level, unit: read(
        build([SPO2, Track(f"TcCO2 {unit}", level * RIPPLE, 1, (0, 100))])
    ),
    "brackets": lambda level, unit: read(table(f"Time,SpO2,EtCO2 [{unit}]", level * RIPPLE)),
    "suffix": lambda level, unit: read(table(f"Time,SpO2,EtCO2_{unit}", level * RIPPLE)),
    "row": lambda level, unit: read(table(f"Time,SpO2,EtCO2\ns,%,{unit}", level * RIPPLE)),
    "cells": lambda level, unit: read(
        table("Time,SpO2,EtCO2", [f"{value:.3f} {unit}" for value in level * RIPPLE])
    ),
    "arrays": in_arrays,
    "signal": lambda level, unit: Recording({"co2": Signal(level * RIPPLE, 1, unit=unit)}),
}


@pytest.mark.parametrize("way", WAYS_TO_STATE)
@pytest.mark.parametrize(
    ("level", "unit", "mmhg"),
    [(7.2, "mmHg", None), (7.2, "kPa", 54), (7.2, "%", 51.3), (56, "Torr", 56), (56, "kPa", None)],
)
def test_co2_is_read_in_its_stated_unit(way, level, unit, mmhg):
    recording = WAYS_TO_STATE[way](level, unit)
    assert mean_co2(recording) == (mmhg and pytest.approx(mmhg, abs=0.1))
    assert not recording.warnings


@pytest.mark.parametrize(
    "heading",
    ["EtCO2 mm Hg", "ETCO2MMHG", "mmHg EtCO2", "EtCO2 (mmHg BTPS)", "EtCO2 {mmHg}", "EtCO2_mmHg_1",
     "EtCO2 mm/Hg", "EtCO2 mmHg."],
)  # fmt: skip
def test_mmhg_is_believed_wherever_it_stands_in_a_heading(heading):
    assert mean_co2(read(table(f"Time,SpO2,{heading}", 7.2 * RIPPLE))) is None


def test_a_cell_in_another_unit_than_its_column_is_no_reading():
    cells = ["41 mmHg"] * 300 + ["5.5 kPa"] * 300
    recording = read(table("Time,SpO2,EtCO2", cells))
    assert np.isnan(recording.signals["co2"].values).sum() == 300
    assert warns(recording, "no number")


@pytest.mark.parametrize(
    ("heading", "unit_s"),
    [("Time (hr)", 3600), ("Zeit [Std]", 3600), ("Tiempo (minutos)", 60),
     ("Temps (millisecondes)", 1e-3)],
)  # fmt: skip
def test_a_clock_s_unit_is_understood_in_other_words(heading, unit_s):
    rows = (f"{at / unit_s:.8f},{value}" for at, value in enumerate(SPO2.values))
    assert read("\n".join([f"{heading},SpO2", *rows]).encode()).duration == 600


def test_a_stated_unit_survives_an_edf_file(tmp_path):
    idle = Recording.from_arrays(spo2=(SPO2.values, 1), co2=(7 * RIPPLE, 1), units={"co2": "mmHg"})
    write_edf(tmp_path / "night.edf", idle)
    assert mean_co2(read(tmp_path / "night.edf")) is None


def test_spo2_in_per_cent_is_no_fraction_unless_its_range_says_so():
    idle = SPO2.but(values=0.8 * RIPPLE, physical=(0, 100), unit="%")
    with pytest.raises(InputError, match="do not state its unit as %"):
        read(build([idle]))
    assert read(build([idle.but(physical=(0, 1))])).signals["spo2"].values[0] == pytest.approx(80)
    stated = Recording.from_arrays(spo2=(SPO2.values / 100, 1), units={"spo2": "fraction"})
    assert (stated.signals["spo2"].values[0], stated.warnings) == (97, ())


@pytest.mark.parametrize("units", ["kPa", {"co2": "psi"}, {"co2": 1}, {"spo2": "%"}, {"ecg": "mV"}])
def test_a_unit_that_cannot_be_used_is_refused(units):
    with pytest.raises(InputError, match="unit"):
        Recording.from_arrays(co2=(RIPPLE, 1), ecg=(RIPPLE, 100), units=units)


@pytest.mark.parametrize(
    ("heading", "step"), [("Time (s)", 5e-4), ("time_us", 500), ("TimeMs", 0.5)]
)
def test_a_clock_is_read_in_its_stated_unit(heading, step):
    rows = (f"{at * step:.4f},{np.sin(at / 99):.3f}" for at in range(4000))
    assert read("\n".join([f"{heading},ECG", *rows]).encode()).signals["ecg"].rate == 2000


LATE = datetime(2025, 3, 14, 23, 58)
UNIX_LATE = 1741996680
CLOCKS = {
    "Unix microseconds": ("timestamp", lambda at: (UNIX_LATE + at) * 10**6),
    "Unix nanoseconds": ("timestamp", lambda at: (UNIX_LATE + at) * 10**9),
    "no colons": ("Time", lambda at: int(f"{LATE + timedelta(0, at):%H%M%S}")),
    "one long number": ("Time", lambda at: f"{LATE + timedelta(0, at):%Y%m%d%H%M%S}"),
    "days, mostly past 1": ("Time", lambda at: (86280 + at) / 86400),
    "one date": (
        "Date,Time",
        lambda at: f"{'' if at else LATE.date()},{LATE + timedelta(0, at):%X}",
    ),
}


@pytest.mark.parametrize("clock", CLOCKS)
def test_a_clock_is_not_taken_for_a_count_of_seconds(clock):
    heading, spell = CLOCKS[clock]
    rows = (f"{spell(at)},{value}" for at, value in enumerate(SPO2.values))
    recording = read("\n".join([f"{heading},SpO2", *rows]).encode())
    assert (recording.start_time, recording.duration, recording.warnings) == (LATE.time(), 600, ())


@pytest.mark.parametrize(
    ("heading", "step", "remedy"), [("Time (samples)", 4, "--rate"), ("Time", 1000, "Time .ms.")]
)
def test_times_that_are_not_seconds_are_refused_with_what_to_give(heading, step, remedy):
    rows = (f"{step * at},{value}" for at, value in enumerate(SPO2.values))
    with pytest.raises(InputError, match=remedy):
        read("\n".join([f"{heading},SpO2", *rows]).encode())


def test_a_stated_rate_beats_a_column_that_only_rises():
    rows = (f"{7 * at},{value}" for at, value in enumerate(SPO2.values))
    assert read("\n".join(["Packet,SpO2", *rows]).encode(), rate=0.5).duration == 1200


def test_a_stated_offset_from_utc_shows_that_a_missing_hour_is_a_gap():
    moments = (datetime(2025, 3, 14, 1, 55) + timedelta(0, at) for at in range(600))
    moments = (moment + timedelta(hours=moment.hour - 1) for moment in moments)
    rows = (
        f"{at.isoformat()}+01:00,{value}" for at, value in zip(moments, SPO2.values, strict=True)
    )
    assert read("\n".join(["Time,SpO2", *rows]).encode()).duration == 4200


@pytest.mark.parametrize(("empty", "end"), [('""', "\n"), ("", "\r\n"), ("", "\r\r\n")])
def test_empty_cells_take_their_time(empty, end):
    cells = [*SPO2.values[:200], *[empty] * 150, *SPO2.values[350:]]
    recording = read(end.join(map(str, ["SpO2", *cells])).encode(), rate=0.25)
    assert recording.duration == 2400
    assert np.flatnonzero(np.isnan(recording.signals["spo2"].values)).tolist() == [*range(200, 350)]
    assert warns(recording, "600 s of gaps")


@pytest.mark.parametrize(
    "dead", [np.full(600, 3), np.where(np.arange(600) < 150, 45, 1) * RIPPLE, 22 * RIPPLE]
)
def test_the_co2_sensor_that_survives_cleaning_is_used(dead):
    recording = read(table("Time,SpO2,TcCO2,EtCO2", dead, 56 * RIPPLE))
    assert mean_co2(recording) == pytest.approx(56, abs=0.1)
    assert warns(recording, "'TcCO2' has less usable signal")
    files = [build([SPO2, Track("CO2", one, 1, (0, 100))]) for one in (dead, 56 * RIPPLE)]
    assert mean_co2(read(files)) == pytest.approx(56, abs=0.1)


def test_a_noisy_oximeter_loses_to_a_sound_one():
    noisy = SPO2.but(values=np.random.default_rng(0).integers(85, 100, 600))
    assert read(build([noisy, SPO2.but(label="SpO2 B-B")])).signals["spo2"].label == "SpO2 B-B"


def test_readings_that_are_corrected_for_drift_come_first_and_the_others_are_named():
    recording = read(table("Time,SpO2,PCO2,PCO2_DC", 52 * RIPPLE, 45 * RIPPLE))
    assert recording.signals["co2"].label == "PCO2_DC"
    assert warns(recording, "'PCO2' is a second source of CO2")


@pytest.mark.parametrize(
    "label",
    ["Cap", "ETC02", "EtC02", "BciEtCO2", "SenTec CO2", "CO2 EndTidal", "TCO2", "Resp CO2",
     "EtCO2 Value", "Acme EtCO2", "EtCO2 calibrated", "EtCO2 Capnostat",
     "Carbon dioxide", "Kohlendioxid", "End-tidal"],
)  # fmt: skip
def test_a_label_for_co2_gets_the_role(label):
    assert mean_co2(read(table(f"Time,SpO2,{label}", 56 * RIPPLE))) == pytest.approx(56, abs=0.1)


@pytest.mark.parametrize(("label", "role"), [("PlethNellcor", "pleth"), ("Sound Snore", "snore")])
def test_a_maker_or_a_type_of_signal_hides_no_role(label, role):
    assert role in read(build([SPO2, NIGHT["thorax"].but(label=label)])).signals


@pytest.mark.parametrize(
    ("label", "role"),
    [("Pleth Acme", "pleth"), ("Snore Acme", "snore"), ("Position Acme", "position"),
     ("Nasal CO2 Acme", "co2")],
)  # fmt: skip
def test_a_label_that_hints_at_a_role_is_named_though_the_night_lacks_nothing_else(label, role):
    hinted = Track(label, 20 + 20 * NIGHT["thorax"].values, 10, (-10, 100))
    full = [*NIGHT.values(), NIGHT["airflow"].but(label="PTAF")]
    (warning,) = read(build([*full, hinted])).warnings
    assert (warning.values["label"], warning.values["roles"]) == (label, [role])


@pytest.mark.parametrize(
    ("label", "unit"), [("DC01", "deg"), ("DC01", "g"), ("Flow Acme", "lux"), ("Elevation", "")]
)
def test_no_role_is_offered_that_a_name_or_a_unit_rules_out(label, unit):
    recording = read(build([SPO2, NIGHT["thorax"].but(label=label, unit=unit)]))
    assert (list(recording.signals), recording.warnings) == (["spo2"], ())


@pytest.mark.parametrize("label", ["Roll", "Inclination", "PosX"])
def test_a_body_s_tilt_is_not_offered_as_breathing(label):
    assert read(build([SPO2, NIGHT["thorax"].but(label=label)])).warnings == ()


@pytest.mark.parametrize("heading", ["TcPO2", "TcO2", "FiCO2", "CO2 Status", "EtCO2Min", "RR"])
def test_a_gas_or_a_respiratory_rate_is_neither_taken_nor_offered_as_the_pulse(heading):
    recording = read(table(f"Time,SpO2,{heading}", 56 * RIPPLE))
    assert (list(recording.signals), recording.warnings) == (["spo2"], ())


@pytest.mark.parametrize("heading", ["EtCO2 max", "MaxCO2", "CO2 Maximum (mmHg)"])
def test_the_highest_co2_is_offered_and_not_taken(heading):
    recording = read(table(f"Time,SpO2,{heading}", 56 * RIPPLE))
    assert list(recording.signals) == ["spo2"]
    assert [warning.values["roles"] for warning in recording.warnings] == [["co2"]]


@pytest.mark.parametrize("heading", ["RR", "NN"])
def test_intervals_with_no_unit_are_offered_as_beats(heading):
    (warning,) = read(table(f"Time,SpO2,{heading}", 700 * RIPPLE)).warnings
    assert (warning.code, warning.values["roles"]) == ("channel_without_role", ["beats"])


@pytest.mark.parametrize(
    ("label", "unit"), [("Body Angle", ""), ("Position", "deg"), ("PosAngle", ""), ("Lage", "°")]
)
def test_angles_are_said_to_be_unused(label, unit):
    angles = Track(label, np.repeat([-8, 12, -85], 200), 1, (-180, 180), unit=unit)
    recording = read(build([SPO2, angles]))
    assert list(recording.signals) == ["spo2"]
    assert ["holds angles" in warning for warning in recording.warnings] == [True]


def test_a_gap_in_position_and_the_time_of_day_survive_an_edf_file(tmp_path):
    codes = np.repeat([0, np.nan, 3], 200).astype(np.float32)
    signals = {"spo2": Signal(SPO2.values, 1), "position": Signal(codes, 1, names=((3, "supine"),))}
    write_edf(tmp_path / "night.edf", Recording(signals, time_of_day=time(21, 30)))
    recording = read(tmp_path / "night.edf")
    np.testing.assert_allclose(recording.signals["position"].values, codes, atol=0.01)
    assert recording.start_time == time(21, 30)


def test_nsrr_s_words_name_a_position():
    notes = [b"+%d\x14\x14\0" % second for second in range(600)]
    notes[0] += b"+0\x14Body position change to supine\x14\0"
    recording = read(build([SPO2, Track("Position", np.full(600, 2), 1)], notes=notes))
    assert recording.signals["position"].names == ((2, "supine"),)


@pytest.mark.parametrize(("hertz", "size"), [(3.2, 3.5), (3.9, 1), (2.5, 3)])
def test_shaking_is_no_pulse(hertz, size):
    time_s = np.arange(600 * 32) / 32
    phase = 2 * np.pi * (100 / 60 * time_s + 0.1 * np.sin(time_s / 2))
    wave = np.sin(phase) + 0.3 * np.sin(2 * phase)
    shaken = (time_s > 200) & (time_s < 225)
    wave[shaken] = size * np.sin(2 * np.pi * hertz * time_s[shaken])
    pulse = clean(Recording.from_arrays(pleth=(wave, 32))).pulse
    assert np.nanmax(pulse) < 110
    assert np.isnan(pulse).sum() < 45


def test_an_arousal_s_quick_small_pulses_are_kept():
    time_s = np.arange(600 * 32) / 32
    surge = np.interp(time_s, [200, 205, 220, 228], [0, 1, 1, 0])
    phase = 2 * np.pi * np.cumsum((70 + 45 * surge) / 60 / 32)
    wave = (1 - 0.5 * surge) * (np.sin(phase) + 0.3 * np.sin(2 * phase))
    assert clean(Recording.from_arrays(pleth=(wave, 32))).pulse[210] == pytest.approx(115, abs=2)


def test_resmed_stamps_an_event_at_its_end():
    notes = [
        b"+0\x14\x14\0+0\x150\x14Recording starts\x14\0",
        b"+0\x14\x14\0+112\x1512\x14Apnea\x14\0",
    ]
    checksum = Track("Crc16", np.zeros(2), 1)
    (event,) = read_scoring(build([checksum], notes=notes, duration=0)).events
    assert (event.onset, event.duration) == (100, 12)
    assert read_scoring(build([], notes=notes, duration=0)).events[0].onset == 112


@pytest.mark.parametrize("first", [0, 1])
@pytest.mark.parametrize("names", ["W N1 N2 N3 R ART", "WAKE N1 N2 N3 REM UNS", "0 1 2 3 4 -1"])
def test_stages_are_read_by_their_epochs(first, names):
    rows = (f"{epoch},{name},0.9" for epoch, name in enumerate(names.split(), first))
    scoring = read_scoring("\n".join(["Epoch,Stage,Confidence", *rows]).encode())
    assert (scoring.stages.tolist(), scoring.events) == ([0, 1, 1, 2, 3, -1], None)


STAGES = ["W", "N1", "N2", "N3", "R"]


@pytest.mark.parametrize("header", ["Epoche,Stadium", "Époque,Stade", "Epoch Number,Hypno"])
def test_epochs_are_read_under_other_headings(header):
    rows = (f"{epoch},{stage}" for epoch, stage in enumerate(STAGES))
    assert read_scoring("\n".join([header, *rows]).encode()).stages.tolist() == [0, 1, 1, 2, 3]


def test_a_heading_above_a_list_of_stages_takes_no_epoch():
    assert read_scoring("\n".join(["Stage", *STAGES]).encode()).stages.tolist() == [0, 1, 1, 2, 3]


def test_a_clock_beside_the_epochs_lines_them_up():
    rows = (f"{n + 1},{LATE + timedelta(0, 30 * n):%X},{stage}" for n, stage in enumerate(STAGES))
    stored = "\n".join(["Epoch,Time,Stage", *rows]).encode()
    scoring = read_scoring(stored, start=LATE - timedelta(minutes=1))
    assert scoring.stages.tolist() == [-1, -1, 0, 1, 1, 2, 3]


def zipped(files):
    with zipfile.ZipFile(stored := io.BytesIO(), "w") as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return stored.getvalue()


def test_a_zip_s_own_files_are_passed_over_and_deflate64_is_named():
    stored = zipped({"night\\a.edf": build([SPO2]), "__MACOSX\\night\\._a.edf": b"\0\5\x16\7" * 40})
    assert hypnea.read(stored).warnings == ()
    method_at = stored.index(b"PK\1\2") + 10
    with pytest.raises(InputError, match="Deflate64"):
        read(stored[:method_at] + b"\x09" + stored[method_at + 1 :])
