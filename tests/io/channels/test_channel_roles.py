import numpy as np
import pytest
from edf_files import build, make_night, warns

from hypnea.cli import main
from hypnea.errors import InputError
from hypnea.io import read

NIGHT = make_night(120)
SPO2, PULSE, FLOW, ECG = (NIGHT[role] for role in ("spo2", "pulse", "airflow", "ecg"))
LABELS = {
    "spo2": "SpO2,SaO2,SAO2,Sa02,OSAT,Saturation,SpO2.1s,Nonin_sat,SpO2_EG,SpO2 B-B,SpO2-BB,"
    "SpO₂,Sättigung,SpO2 (%),SaO2 SpO2",
    "pulse": "Pulse,PR,PulseRate,Pulse.1s,Puls,Pouls,Pols,Pluse,Rate,HR,H.R.,HRate,Heart Rate,"
    "SaO2 Pulse",
    "airflow": "Airflow,AIR,Airlfow,NEW AIR,Therm,Thermistor,Flow Th,Resp Airflow,Resp Flow,"
    "Resp oro-nasal,Nasal_Therm,Flow,Flow Patient",
    "nasal_pressure": "Cannula Flow,CannulaFlow,Nasal Pressure,NASAL PRES,nas_pres,PTAF,Resp PTAF,"
    "Resp nasal,Pressure Flow,Druck Flow",
    "thorax": "Chest,Thorax,Thor,THOR RES,THOR EFFORT,Resp Thoracic,Resp Chest,Effort THO,"
    "RIP Thora,ribcage,EEG Chest",
    "abdomen": "ABD,Abdomen,Abdo,ABDO RES,ABDO EFFORT,Resp Abdominal,Effort ABD,RIP Abdom,EEG Abd",
    "ecg": "ECG,EKG,ECG II,ECG LA-RA,ECG EKG2-EKG",
}
TRAPS = (
    "O2-M1,O2,EEG O2,FiCO2,Pres,Pulse Waveform,Pleth,OX stat,OxStatus,SaO2 Status,SpO2-Quality,"
    "Resp Rate,Snore,Flow Limitation,Crc16,DC01,SpO2.50,Press.40ms,ECG Rate Var"
)
T = np.arange(120 * 64) / 64


def roles(*tracks, **options):
    recording = read(build(tracks, encoding="utf-8"), **options)
    return {role: signal.label for role, signal in recording.signals.items()}


@pytest.mark.parametrize("role", LABELS)
def test_each_known_label_gets_its_role_in_any_case(role):
    for label in LABELS[role].split(","):
        for spelling in (label, label.upper(), label.lower()):
            assert roles(NIGHT.get(role, FLOW).but(label=spelling)) == {role: spelling}


@pytest.mark.parametrize("label", TRAPS.split(","))
def test_a_label_that_only_resembles_ours_gets_no_role(label):
    with pytest.raises(InputError, match=r"channels=\{.spo2.: .DC01.\}") as refusal:
        roles(SPO2.but(label=label))
    assert label in str(refusal.value)


def test_the_first_choice_wins_wherever_it_stands():
    tracks = SPO2.but(label="SpO2 B-B"), PULSE.but(label="HR"), SPO2, PULSE
    assert roles(*tracks) == {"spo2": "SpO2", "pulse": "Pulse"}


@pytest.mark.parametrize(
    ("label", "sensors"),
    [
        ("Flow Patient", {"nasal_pressure": "Pressure", "airflow": "Thermistor"}),
        ("Effort", {"abdomen": "Abdominal belt", "thorax": "Thoracic belt"}),
    ],
)
def test_duplicate_labels_are_told_apart_by_transducer(label, sensors):
    tracks = [
        FLOW.but(label=label, transducer=transducer, values=FLOW.values * gain)
        for gain, transducer in enumerate(sensors.values(), 1)
    ]
    signals = read(build(tracks)).signals
    for role, track in zip(sensors, tracks, strict=True):
        np.testing.assert_allclose(signals[role].values, track.values, atol=1e-3)


@pytest.mark.parametrize(
    "other", [np.arange(120) % 3, np.arange(120) // 60, PULSE.values - 20], ids=str
)
def test_duplicate_labels_are_told_apart_by_content(other):
    recording = read(build([SPO2.but(values=other), SPO2]))
    np.testing.assert_array_equal(recording.signals["spo2"].values, SPO2.values)


@pytest.mark.parametrize(("middle", "swing"), [(0, 1000), (128, 100), (100, 3), (2000, 1900)])
def test_a_waveform_labelled_pulse_gives_way_to_the_rate(middle, swing):
    wave = PULSE.but(values=middle + swing * np.sin(8 * T), rate=64)
    assert roles(wave, PULSE.but(label="HR")) == {"pulse": "HR"}
    alone = read(build([SPO2, wave]))
    assert "pulse" not in alone.signals
    assert warns(alone, "holds a waveform")


def test_a_pulse_rate_that_changes_with_each_beat_or_breath_is_no_waveform():
    beats = np.random.default_rng(0).normal(90, 6, 180).round()
    for rate in (beats[(1.5 * T).astype(int)], 90 + 15 * np.sin(2.5 * T)):
        assert roles(PULSE.but(values=rate, rate=64)) == {"pulse": "Pulse"}


@pytest.mark.parametrize(
    ("first", "dead", "second"),
    [
        (SPO2, np.zeros(120), "SpO2 B-B"),
        (SPO2, np.full(120, 100), "SaO2"),
        (SPO2, np.where(np.arange(120) < 40, SPO2.values, 0), "SaO2"),
        (PULSE, np.full(120, 255), "HR"),
        (FLOW, np.zeros(1200), "NEW AIR"),
        (FLOW, np.random.default_rng(0).normal(0, 0.1, 1200), "Flow"),
        (ECG, np.ones(12000), "ECG III"),
    ],
)
def test_a_second_sensor_stands_in_for_a_dead_one(first, dead, second):
    recording = read(build([first.but(values=dead), first.but(label=second)]))
    assert [signal.label for signal in recording.signals.values()] == [second]
    assert warns(recording, "less usable signal")


@pytest.mark.parametrize("label", ["CFlow", "maskflow", "Flow.40ms", "XFlow"])
def test_flow_from_a_machine_or_the_belts_is_a_last_resort(label):
    machine = FLOW.but(label=label)
    assert warns(read(build([machine])), "PAP machine")
    assert roles(machine, FLOW) == {"airflow": "Airflow"}
    assert roles(machine, FLOW.but(label="PTAF")) == {"nasal_pressure": "PTAF"}
    assert roles(machine, FLOW.but(values=np.zeros(1200))) == {"airflow": label}


@pytest.mark.parametrize(
    "labels", [("ECG1", "ECG2", "ECG3"), ("ECG L", "ECG R"), ("EKG1", "EKG2"), ("ECG+", "ECG-")]
)
def test_electrodes_are_subtracted_to_make_a_lead(labels):
    common = np.sin(np.arange(12000) / 3)
    tracks = [ECG.but(label=label, values=common) for label in labels]
    tracks[0] = tracks[0].but(values=common + ECG.values)
    lead = read(build(tracks)).signals["ecg"]
    assert lead.label == f"{labels[0]}-{labels[1]}"
    np.testing.assert_allclose(lead.values, ECG.values, atol=3e-4)


def test_a_recorded_lead_is_preferred_and_equal_electrodes_are_not_subtracted():
    electrodes = ECG.but(label="ECG1"), ECG.but(label="ECG2")
    assert roles(*electrodes, ECG) == {"ecg": "ECG"}
    assert roles(*electrodes) == {"ecg": "ECG1"}


def test_a_heart_rate_labelled_ecg_is_too_slow_to_be_one():
    assert warns(read(build([SPO2, PULSE.but(label="ECG")])), "too slowly for ecg")


@pytest.mark.parametrize("wanted", ["DC01", "dc 01", 1, np.int64(1)])
def test_an_override_gives_a_label_or_an_index(wanted):
    assert roles(SPO2, SPO2.but(label="DC01"), channels={"spo2": wanted}) == {"spo2": "DC01"}


def test_an_override_takes_its_channel_from_any_other_role():
    assert roles(FLOW, channels={"nasal_pressure": "Airflow"}) == {"nasal_pressure": "Airflow"}


def test_an_override_may_give_a_difference():
    tracks = ECG.but(label="X1"), ECG.but(label="X2", values=-ECG.values)
    lead = read(build(tracks), channels={"ecg": "X2-X1"}).signals["ecg"]
    np.testing.assert_allclose(lead.values, -2 * ECG.values, atol=3e-4)


@pytest.mark.parametrize(
    ("channels", "words"),
    [
        ({"oxygen": "SpO2"}, "not a role"),
        ({"spo2": "DC09"}, "no channel 'DC09'.*'SpO2'"),
        ({"spo2": 4}, "from 0 to 3"),
        ({"spo2": -1}, "from 0 to 3"),
        ({"spo2": True}, "no channel True"),
        ({"spo2": "SpO2"}, "index instead, 0 or 1"),
        ({"thorax": "Flat"}, "minimum equal to its maximum"),
        ({"pulse": "Pleth"}, "holds a waveform"),
        (["SpO2"], "map roles to labels"),
    ],
)
def test_a_bad_override_is_refused_with_the_choices(channels, words):
    flat = FLOW.but(label="Flat", stated={"low": 4})
    pleth = PULSE.but(label="Pleth", values=128 + 100 * np.sin(8 * T), rate=64)
    with pytest.raises(InputError, match=words):
        roles(SPO2, SPO2, flat, pleth, channels=channels)


def test_inspect_accounts_for_every_channel_and_model(tmp_path, capsys):
    night = make_night()
    half_off = night["spo2"].but(label="DC01", values=night["spo2"].values * (np.arange(600) < 300))
    tracks = half_off, night["pulse"], night["pulse"].but(label="HR"), night["ecg"].but(label="Cz")
    (path := tmp_path / "a.edf").write_bytes(build(tracks, patient="Harry"))
    assert main(["inspect", str(path), "--channel", "spo2=DC01"]) == 0
    shown = capsys.readouterr()
    lines = [" ".join(line.split()) for line in shown.out.splitlines()]
    assert "0 DC01 1 50% spo2" in lines
    assert "2 HR 1 none: is a spare for pulse" in lines
    assert "3 Cz 100 mV none: has no known label" in lines
    assert "spo2_ahi yes" in lines
    assert any(line.startswith("ecg_ahi no: ") for line in lines)
    assert "Harry" not in shown.out + shown.err


def test_inspect_still_lists_the_channels_of_a_file_it_cannot_score(tmp_path, capsys):
    (path := tmp_path / "a.edf").write_bytes(build([SPO2.but(label="DC01")]))
    assert main(["inspect", str(path)]) == 1
    shown = capsys.readouterr()
    assert "DC01" in shown.out
    assert "--channel spo2=DC01" in shown.err
