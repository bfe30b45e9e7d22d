import numpy as np
import pytest
from edf_files import Track, build, make_night

from hypnea import InputError, read
from hypnea.dsp.deferred import Deferred
from hypnea.io import open_recording, write_edf
from hypnea.io.channels.labels import interpret
from hypnea.positions import name_position
from hypnea.recording import ALL_ROLES
from hypnea.simulation import simulate

SPO2 = make_night()["spo2"]
CODES = np.repeat([3, 1, 3, 2], 150)
LABELS = {
    "pleth": "Pleth,PLETH_EG,PPG,Plethysmogram,Pulse Waveform,SpO2 Wave,Pulswelle,Pulskurve,"
    "Onde de pouls,Pléth,Onda de pulso,Pletismografía,Pletismografia,Polsgolf,PlethWV",
    "beats": "RRI,IBI,RR Interval,R-R interval (ms),RR-Intervall,Intervalle RR,Intervalo RR",
    "position": "Position,BodyPos,Body Position,POS,Body,Körperlage,Lage,Position du corps,"
    "Posición,Posizione,Lichaamspositie,Houding,Posição corporal",
    "co2": "CO2,EtCO2,ETCO2 Wave,PetCO2,TcCO2,tcPCO2,PtcCO2,pCO2,Capno,Capnogram,Kapnographie,"
    "Capnografía,CO₂,EtCO2 (kPa),CO2_EG",
    "snore": "Snore,Snoring,A-Snore,Snore Mic,Schnarchen,Ronflement,Ronquido,Russamento,Snurken,"
    "Ronco,Microphone",
}
OTHERS = "Pleth Status,Pleth Amplitude,PVI,Thorax Pleth,RR,Resp Rate,Position Angle,Snore Index,"
OTHERS += "absolute position (hh:mm:ss.ms),FiCO2,CO2 Flow,Snore Events,SpO2 (CO2),Positive"


def role_of(label):
    meaning = interpret(label, "", "", is_shared=False)
    return meaning and meaning.role


@pytest.mark.parametrize("role", LABELS)
def test_labels_are_understood_in_seven_languages(role):
    labels = [form for label in LABELS[role].split(",") for form in (label, label.upper())]
    assert {label: role_of(label) for label in labels} == dict.fromkeys(labels, role)


def test_a_label_about_such_a_signal_is_not_that_signal():
    assert [label for label in OTHERS.split(",") if role_of(label) in LABELS] == []


@pytest.mark.parametrize(
    ("text", "name"),
    {
        "Supine": "supine",
        "Rückenlage": "supine",
        "Décubito supino": "supine",
        "Body position: Left side": "left",
        "côté gauche": "left",
        "POSITION-PRONE": "prone",
        "Non-supine": "non-supine",
        "Sitting": "upright",
        "S": None,
        "Left leg movement": None,
        "Back to bed": None,
    }.items(),
)
def test_a_position_is_named_only_by_whole_words(text, name):
    assert name_position(text) == name


def names_in(stored):
    return dict(read(stored).signals["position"].names)


def test_codes_are_named_by_a_legend_by_annotations_or_by_a_tables_words():
    position = Track("Position", CODES, 1)
    assert names_in(build([SPO2, position])) == {}
    legend = position.but(transducer="1=left, 2 = Right side, 3:supine")
    assert names_in(build([SPO2, legend])) == {1: "left", 2: "right", 3: "supine"}

    notes = [b"+%d\x14\x14\0" % second for second in range(600)]
    for second, text in ((0, b"Supine"), (150, b"Left"), (300, b"Supine"), (460, b"Lights on")):
        notes[second] += b"+%d\x14%b\x14\0" % (second, text)
    assert names_in(build([SPO2, position], notes=notes)) == {3: "supine", 1: "left"}

    rows = (f"{at},{96 + at // 50 % 2},{'Prone' if at < 99 else 'Supine'}" for at in range(300))
    signal = read("\n".join(["Time,SpO2,Position", *rows]).encode()).signals["position"]
    assert [dict(signal.names)[signal.values[at]] for at in (0, 200)] == ["prone", "supine"]


@pytest.mark.parametrize(("unit", "stored"), [("kPa", 6), ("%", 6.31), ("mmHg", 45)])
def test_co2_is_put_in_mmhg_by_its_unit(unit, stored):
    recording = read(build([SPO2, Track("EtCO2", np.full(600, stored), 1, (0, 100), unit=unit)]))
    assert recording.signals["co2"].values[0] == pytest.approx(45, abs=0.05)


@pytest.mark.parametrize(
    ("track", "words"),
    [
        (Track("CO2", np.full(600, 3), 1, unit="V"), "in volts"),
        (Track("Pleth", np.zeros(600), 1), "too slowly"),
        (Track("Snore", np.zeros(44100 * 20), 44100), "too fast"),
    ],
)
def test_an_unfit_channel_is_passed_over_and_the_night_is_still_read(track, words):
    seconds = round(len(track.values) / track.rate)
    recording = read(build([SPO2.but(values=SPO2.values[:seconds]), track]))
    assert list(recording.signals) == ["spo2"]
    assert words in recording.warnings[0]


def test_position_alone_is_no_night_but_may_be_one_file_of_several():
    alone = build([Track("Position", CODES, 1)])
    with pytest.raises(InputError, match="no usable SpO2"):
        read(alone)
    assert list(read([build([SPO2]), alone]).signals) == ["spo2", "position"]


def test_a_fast_channel_stays_in_its_file_and_a_spare_one_is_never_decoded(tmp_path):
    fast, slow = (Track(f"Snore {hz}", np.zeros(600 * hz), hz) for hz in (16000, 8000))
    fast, slow = (one.but(values=np.sin(np.arange(len(one.values)) / 9)) for one in (fast, slow))
    (tmp_path / "night.edf").write_bytes(build([SPO2, fast, slow]))
    with open_recording(tmp_path / "night.edf") as recording:
        assert recording.signals["snore"].label == "Snore 8000"
        assert isinstance(recording.signals["snore"].values, Deferred)


def test_every_role_survives_an_edf_file(tmp_path):
    written = simulate(1, hours=0.1, roles=ALL_ROLES).recording
    write_edf(tmp_path / "night.edf", written)
    signals = read(tmp_path / "night.edf").signals
    assert tuple(signals) == ALL_ROLES
    assert signals["position"].names == written.signals["position"].names
    for role in ("position", "co2"):
        assert signals[role].values[:360] == pytest.approx(written.signals[role].values, abs=0.01)
