import numpy as np
import pytest
from edf_files import Track, build, make_night, warns

from hypnea.errors import InputError
from hypnea.io import read
from hypnea.io.channels.labels import find_stems, interpret, suggest_roles

NIGHT = make_night(120)
SPO2, PULSE, FLOW, ECG = (NIGHT[role] for role in ("spo2", "pulse", "airflow", "ecg"))
LABELS = {
    "spo2": "A-SpO2,SO2,SpO2 Masimo,O2_Masimo,Sats,Sauerstoffsättigung,Saturation en O2,"
    "Saturación de oxígeno,Livello di ossigeno,Zuurstofsaturatie,Saturação",
    "pulse": "A-Pulse,PulseRa,PulseR,Heart Rate_CU,Herzfrequenz,Fréquence cardiaque,"
    "Frecuencia cardíaca,Frequenza polso,Hartslag,Frequência de pulso,Pulse (1/min)",
    "airflow": "Resp N,Resp (nasal),Flow_DR,Flow II,Thermal,Thermister,Oral Therm,NasOr,GND-Flow,"
    "Nasal/Oral Therm,CFlowExt,Fluss (PAP),Atemfluss,Débit,Flujo aéreo,Flusso,Luchtstroom,Fluxo",
    "nasal_pressure": "NPTAF,Nasal,Nasal Canula,NasalFlow,N Pres,NasalP,Nasendruck,Pression nasale,"
    "Presión nasal,Pressione nasale,Neusdruk,Cânula",
    "thorax": "Resp C,Thoracic Res,Chest Res,Chest-E1,ChestDC,Brustgurt,Sangle thoracique,"
    "Esfuerzo torácico,TORACE,Borstband,Cinta torácica",
    "abdomen": "Resp A,Abd Res,Abdom,AbdDC,Resp (abdomen),Bauch,Banda abdominal,ADDOME,Buik,"
    "Abdômen",
    "ecg": "ECG Ref-ECG1,EKG,ECG1ECG2,ECG IIHF,MLII",
}
DECOYS = (
    "Snore Index,Snore Events,Druck (PAP),Leck (PAP),Mask Pressure,Blood Pressure,O2 Flow,Oral-CO2,"
    "Atemfrequenz,Frecuencia respiratoria,Fréq. resp.,Pulswelle Amp,PI pouls,Pulsation Index,"
    "EKG Impedanz,Chest EMG,FlowLim.2s,Flusslimitation,SpO2 Reminder,SpO2 Min,HRV,TcO2,RIP-Phase"
)


def roles(*tracks, **options):
    recording = read(build(tracks, encoding="utf-8"), **options)
    return {role: signal.label for role, signal in recording.signals.items()}


def role_of(label):
    meaning = interpret(label, "", "", is_shared=False)
    return meaning and meaning.role


@pytest.mark.parametrize("role", LABELS)
def test_a_label_is_understood_in_seven_languages_whatever_its_case_and_affixes(role):
    for label in LABELS[role].split(","):
        forms = [label, label.upper(), label.lower()]
        if not label.startswith("Resp "):
            forms += [f"{label}_EG", f"X1 {label}", f"{label} 2"]
        assert {form: role_of(form) for form in forms} == dict.fromkeys(forms, role)


def test_decoys_get_no_role_and_no_warning():
    noise = np.random.default_rng(0).normal(0, 1, 1200)
    decoys = [FLOW.but(label=label, values=noise) for label in DECOYS.split(",")]
    assert not any(role_of(decoy.label) for decoy in decoys)
    assert read(build([SPO2.but(label="SpO2"), *decoys[:9], *decoys[11:]])).warnings == ()


@pytest.mark.parametrize("label", ["Pressure", "EEG Press", "Druck"])
@pytest.mark.parametrize(("level", "swing"), [(0, 1), (10, 0.5), (12, 8)])
def test_a_bare_pressure_is_the_cannula_only_if_it_swings_about_zero(label, level, swing):
    pressure = FLOW.but(label=label, values=level + swing * FLOW.values, physical=(-40, 40))
    recording = read(build([SPO2, pressure]))
    assert ("nasal_pressure" in recording.signals) == (level == 0)
    assert warns(recording, label)


def test_a_plain_flow_beside_a_thermistor_is_the_cannula():
    assert roles(FLOW.but(label="Flow"), FLOW.but(label="Therm")) == {
        "airflow": "Therm",
        "nasal_pressure": "Flow",
    }


def test_the_oximeter_beats_another_monitor_and_a_machines_flow_beats_the_belts():
    labels = ("SpO2 (CO2)", "Saturation", "Puls (CO2)", "Pulse", "RIP Flow", "Fluss (PAP)")
    tracks = [
        track.but(label=a)
        for track, a in zip(np.repeat([SPO2, PULSE, FLOW], 2), labels, strict=True)
    ]
    assert roles(*tracks) == {"spo2": "Saturation", "pulse": "Pulse", "airflow": "Fluss (PAP)"}


def test_a_word_that_is_not_known_makes_the_content_decide():
    assert roles(SPO2.but(label="SpO2 Acme")) == {"spo2": "SpO2 Acme"}
    assert roles(SPO2.but(label="SpO2 Acme", values=np.arange(120) % 2), PULSE) == {
        "pulse": "Pulse"
    }


@pytest.mark.parametrize("role", ["spo2", "pulse", "airflow", "ecg"])
def test_a_sensor_with_a_meaningless_label_is_named_with_the_way_to_use_it(role):
    known = PULSE if role == "spo2" else SPO2
    stored = build([known, NIGHT[role].but(label="DC07")])
    assert warns(read(stored), f'channels={{"{role}": "DC07"}}')
    assert read(stored, channels={role: "DC07"}).warnings == ()


def test_channels_that_share_a_vague_label_are_named_by_index():
    recording = read(build([SPO2, FLOW.but(label="Effort"), FLOW.but(label="Effort")]))
    assert warns(recording, '{"thorax": 1}')
    assert warns(recording, '{"thorax": 2}')
    assert warns(read(build([FLOW.but(label="Flow Patient")] * 2)), '{"nasal_pressure": 1}')


def test_nothing_is_said_of_noise_or_of_a_sensor_that_is_not_lacking():
    noise = Track("DC01", np.random.default_rng(0).normal(0, 0.5, 12000), 100)
    drift = noise.but(label="DC02", values=np.cumsum(noise.values) / 100)
    assert read(build([SPO2, PULSE, noise, drift, SPO2.but(label="DC03")])).warnings == ()


def test_a_refusal_names_the_channel_that_looks_usable():
    with pytest.raises(InputError, match=r"'X3' has no role, but by its content it may be spo2"):
        roles(SPO2.but(label="X3"))


@pytest.mark.parametrize("label", ["IERatio.2s", "X Axis", "Gravity Y", "AccZ", "Z-Achse"])
def test_a_ratio_or_an_accelerometer_is_never_suggested(label):
    assert suggest_roles(label) is None and not find_stems(label)
