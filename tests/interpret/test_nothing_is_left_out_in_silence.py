"""Put true disease into a night, and trip a safeguard over it. Nothing may then go unsaid."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
import pytest
from bedside import BELTS, FLOWS, Bedside

import hypnea
from hypnea import Corrections
from hypnea.interpret.uncertainty import find_band
from hypnea.result_parts import SEVERITIES
from hypnea.simulation import simulate

SECONDS, HZ = 6 * 3600, 10
SPO2, FLOW, CO2 = ("spo2",), ("nasal_pressure",), ("co2",)
PARTS = (SPO2, ("pulse",), FLOW, BELTS, CO2)
MIXES = [
    sum(parts, ())
    for size in range(1, len(PARTS) + 1)
    for parts in combinations(PARTS, size)
    if SPO2 in parts or FLOW in parts
]


@dataclass
class Sleeper:
    """All of the disease lies between `start` and `stop`, and each event is in `spans`."""

    rng: np.random.Generator
    signals: dict
    start: int
    stop: int
    spans: list

    def set(self, roles, start, stop, values):
        for role in roles:
            hz = len(self.signals[role]) // SECONDS
            part = self.signals[role][hz * start : hz * stop]
            part[:] = values(part) if callable(values) else values


# Events an hour in the ill hours, their length, what is left of flow and effort, and their dip.
EVENTS = {
    "hypopneas": (9, 14, 0.45, 0.7, 5),
    "many hypopneas": (45, 14, 0.45, 0.7, 5),
    "obstructions": (20, 14, 0.02, 0.7, 6),
    "quiet obstructions": (9, 14, 0.02, 1, 0),
    "many quiet obstructions": (20, 14, 0.02, 1, 0),
    "central apneas": (24, 12, 0.02, 0.01, 5),
    "deep dips": (1.5, 24, 0.02, 0.7, 30),
    "long apneas": (1, 70, 0.02, 0.01, 4),
    "none": (0, 0, 1, 1, 0),
}


def make_sleeper(disease, seed):
    rng = np.random.default_rng(seed)
    start = int(rng.uniform(0.5, 3.5) * 3600)
    stop, bedside, spans = start + 7800, Bedside(seconds=SECONDS, rate_hz=HZ, seed=seed), []
    time_s = np.arange(SECONDS)
    pulse = 85 + 3 * np.sin(time_s / 700) + rng.normal(0, 0.8, SECONDS)
    per_hour, length, flow, effort, depth = EVENTS.get(disease, EVENTS["none"])
    for onset in np.arange(start + 60, stop - 200, 3600 / per_hour) if per_hour else ():
        onset = round(onset + rng.uniform(0, 20))
        bedside.scale(FLOWS, onset, length, flow).scale(BELTS, onset, length, effort)
        bedside.dip(onset + 7, depth, length)
        pulse[onset + length : onset + length + 10] += 2 * min(depth, 6)
        spans.append((onset, onset + length))
    ill = np.interp(time_s, (start, start + 300, stop - 300, stop), (0, 1, 1, 0))
    signals = {role: bedside.signal(role) for role in (*FLOW, *BELTS)}
    signals["spo2"] = bedside.spo2 - np.round(11 * ill * (disease == "hypoxemia"))
    signals["pulse"] = pulse.round()
    signals["co2"] = 43 + np.sin(time_s / 200) + 14 * ill * (disease == "hypoventilation")
    return Sleeper(rng, signals, start, stop, spans)


def throughout(roles, values):
    return lambda one: one.set(roles, one.start, one.stop, values)


def noise(roles, size, *, is_added=False):
    def trip(one):
        def values(part):
            return part * is_added + one.rng.normal(0, size, len(part))

        one.set(roles, one.start, one.stop, values)

    return trip


def at_each_event(roles, after_s, length_s, values):
    def trip(one):
        for _, end in one.spans:
            one.set(roles, end + after_s, end + after_s + length_s, values)

    return trip


def square_dips(one):
    for onset, end in one.spans:
        one.set(SPO2, onset + 7, end + 18, np.min)


def islands(one):
    for start in range(one.start, one.stop, 100):
        one.set(SPO2, start, start + 70, np.nan)


def restless_belts(one):
    for onset, end in one.spans:
        for start, stop in ((onset - 70, onset), (end, end + 70)):
            pace = one.rng.lognormal(0, 0.9, 70).repeat(HZ)
            one.set(BELTS, start, stop, np.sin(2 * np.pi * np.cumsum(pace) / HZ / 4))


def movement(one):
    for onset, _ in one.spans:
        one.set(BELTS, onset + 3, onset + 8, lambda part: one.rng.normal(0, 12, len(part)))


def late_clock(one):
    for role in ("spo2", "pulse"):
        one.signals[role] = np.roll(one.signals[role], 75)


def slow_readings(one):
    one.signals["spo2"] = one.signals["spo2"][::30].repeat(30)


def wakeful_pulse(one):
    swings = one.rng.normal(0, 9, (one.stop - one.start) // 10).repeat(10)
    one.set(["pulse"], one.start, one.stop, 120 + swings.round())


SPO2_DISEASES = ("hypopneas", "many hypopneas", "central apneas", "deep dips", "hypoxemia")
FLOW_DISEASES = ("hypopneas", "obstructions", "quiet obstructions", "long apneas")
# How each is tripped, the roles that it needs, and the diseases that it could hide.
SAFEGUARDS = {
    "frozen SpO2": (throughout(SPO2, 97), SPO2, SPO2_DISEASES),
    "frozen oximeter": (throughout(("spo2", "pulse"), 96), SPO2, SPO2_DISEASES),
    "probe off": (throughout(SPO2, 0), SPO2, SPO2_DISEASES),
    "noisy SpO2": (noise(SPO2, 3, is_added=True), SPO2, SPO2_DISEASES),
    "dropouts": (at_each_event(SPO2, 7, 65, np.nan), SPO2, SPO2_DISEASES[:4]),
    "square dips": (square_dips, SPO2, ["deep dips"]),
    "islands": (islands, SPO2, ["hypoxemia"]),
    "slow readings": (slow_readings, (*SPO2, *FLOW), ["hypopneas", "central apneas"]),
    "late clock": (late_clock, (*SPO2, *FLOW), ["hypopneas", "many hypopneas"]),
    "cannula out": (noise(FLOW, 0.01), FLOW, FLOW_DISEASES),
    "loud noise": (noise(FLOW, 1), FLOW, FLOW_DISEASES),
    "no dip": (
        throughout(SPO2, lambda part: 97 - np.arange(len(part)) // 200 % 2),
        FLOW,
        ["long apneas"],
    ),
    "belts off": (noise(BELTS, 0.01), BELTS, ["central apneas"]),
    "restless": (restless_belts, BELTS, ["hypopneas", "long apneas"]),
    "movement": (movement, BELTS, ["many quiet obstructions"]),
    "staged awake": (wakeful_pulse, ("pulse",), ["long apneas", "hypoxemia", "hypoventilation"]),
    "CO2 cannula out": (throughout(CO2, 3), CO2, ["hypoventilation"]),
    "CO2 lost": (throughout(CO2, np.nan), CO2, ["hypoventilation"]),
    "CO2 stuck": (throughout(CO2, 42), CO2, ["hypoventilation"]),
    "CO2 diluted": (throughout(CO2, lambda part: 0.45 * part), CO2, ["hypoventilation"]),
}
CASES = [(name, disease) for name, (*_, diseases) in SAFEGUARDS.items() for disease in diseases]


def as_arrays(sleeper, mix):
    return {role: (sleeper.signals[role], len(sleeper.signals[role]) / SECONDS) for role in mix}


def score(analyzer, sleeper, mix):
    recording = hypnea.Recording.from_arrays(**as_arrays(sleeper, mix))
    return analyzer.analyze(recording, age_years=6, explain=False)


def list_said(result):
    """The alerts and the bands that are given or not excluded."""
    bands = SEVERITIES[: 1 + find_band(result.ahi or 0, result.basis.edges)]
    return {*bands, *(alert.kind for alert in result.alerts), *result.not_excluded}


def assert_owns_up(truth, result):
    assert list_said(truth) <= list_said(result)
    warnings = [warning for warning in result.warnings if warning.code == "not_excluded"]
    assert [tuple(warning.values["findings"]) for warning in warnings] == (
        [result.not_excluded] if result.not_excluded else []
    )
    if result.not_excluded:
        assert result.review[0].could_change
        assert result.ahi is None or warnings[0].values["highest_ahi"] <= result.ahi_interval[1]
    if result.oximetry and result.oximetry.nadir < 79.9:
        assert "deep_desaturation" in {alert.kind for alert in result.alerts}


def check(analyzer, safeguard, disease, mix, seed):
    sleeper = make_sleeper(disease, seed)
    truth = score(analyzer, sleeper, mix)
    SAFEGUARDS[safeguard][0](sleeper)
    assert_owns_up(truth, score(analyzer, sleeper, mix))


@pytest.mark.parametrize(("safeguard", "disease"), CASES)
def test_each_alert_and_band_is_given_or_not_excluded(analyzer, safeguard, disease, request):
    """Two mixes of signals for each case. `--every-mix` runs them all, which takes minutes."""
    seed = CASES.index((safeguard, disease))
    mixes = [mix for mix in MIXES if set(SAFEGUARDS[safeguard][1]) <= set(mix)]
    if not request.config.getoption("--every-mix"):
        mixes = [mixes[seed % len(mixes)], mixes[(7 * seed + 3) % len(mixes)]]
    for index, mix in enumerate(mixes):
        check(analyzer, safeguard, disease, mix, 100 * seed + index)


@pytest.mark.parametrize("mix", MIXES, ids="+".join)
def test_with_every_mix_of_signals_a_clean_night_leaves_nothing_open(analyzer, mix):
    seed = MIXES.index(mix)
    diseases = ("none", "obstructions", "deep dips", "hypoventilation")
    assert score(analyzer, make_sleeper(diseases[seed % 4], seed), mix).not_excluded == ()


@pytest.mark.parametrize(
    ("safeguard", "disease", "mix"),
    [("frozen SpO2", "hypopneas", SPO2), ("CO2 stuck", "hypoventilation", (*SPO2, *CO2))],
)
def test_a_stream_owns_up_as_a_file_does(analyzer, safeguard, disease, mix):
    sleeper = make_sleeper(disease, 0)
    truth = score(analyzer, sleeper, mix)
    SAFEGUARDS[safeguard][0](sleeper)
    with analyzer.stream(dict.fromkeys(mix, 1), age_years=6, explain=False) as stream:
        stream.push(**{role: sleeper.signals[role] for role in mix})
        result = stream.finish()
    assert_owns_up(truth, result)
    assert (
        result.to_dict()["not_excluded"] == list(score(analyzer, sleeper, mix).not_excluded) != []
    )


@pytest.mark.xfail(strict=True, reason='Hours that an oximeter scored leave only "mild" open.')
def test_moderate_apnea_with_no_dips_is_not_excluded_while_the_cannula_is_out(analyzer):
    check(analyzer, "loud noise", "many quiet obstructions", (*SPO2, *FLOW), 0)


def test_mouth_breathing_is_not_counted_and_not_excluded(analyzer):
    result = score(analyzer, make_sleeper("many quiet obstructions", 0), (*SPO2, *FLOW, *BELTS))
    assert (result.ahi, result.severity, result.not_excluded) == (0, None, ("mild", "moderate"))
    assert result.revise(Corrections(add=result.set_aside_events)).severity == "moderate"


def spike(spo2):
    spo2[5000:5002] = 55


def probe_off_for_an_hour(spo2):
    spo2[5000:8600] = 0


def stray_readings(spo2):
    spo2[:200] = np.nan
    spo2[100:108] = 60


@pytest.mark.parametrize("nonsense", [spike, probe_off_for_an_hour, stray_readings])
def test_nonsense_is_no_evidence(analyzer, nonsense):
    sleeper = make_sleeper("none", 0)
    nonsense(sleeper.signals["spo2"])
    result = score(analyzer, sleeper, ("spo2", "pulse"))
    assert (result.severity, result.not_excluded, result.alerts) == ("none", (), ())


def test_a_reviewer_can_dismiss_a_plunge_but_not_frozen_time(analyzer):
    sleeper = make_sleeper("none", 0)
    sleeper.set(SPO2, 1000, 1024, 64)
    result = score(analyzer, sleeper, SPO2)
    (item,) = result.review
    assert (result.not_excluded, item.kind, item.could_change) == (
        ("deep_desaturation",),
        "dip",
        "alert",
    )
    assert (
        result.revise(Corrections(unusable=[(item.onset, item.onset + item.duration)])).not_excluded
        == ()
    )

    sleeper.set(SPO2, 0, 4000, 97)
    frozen = score(analyzer, sleeper, SPO2)
    assert (
        frozen.revise(Corrections(unusable=[(0, 4500)])).not_excluded == frozen.not_excluded != ()
    )
    assert frozen.revise(Corrections(awake=[(0, 4500)])).not_excluded == ()


def test_what_oxygen_leaves_open_survives_the_revision_of_a_result_from_json(analyzer, tmp_path):
    sleeper = make_sleeper("none", 0)
    sleeper.set(SPO2, 1000, 1024, 64)
    score(analyzer, sleeper, SPO2).save(tmp_path / "night.json")
    added = Corrections(add=[hypnea.Event("respiratory", 3000, 10, 1)])
    assert hypnea.Result.load(tmp_path / "night.json").revise(added).not_excluded == (
        "deep_desaturation",
    )


@pytest.mark.parametrize("seed", range(8))
def test_a_simulated_oximetry_with_no_fault_leaves_nothing_open(analyzer, seed):
    night = simulate(seed, traits={"faults_per_h": 0})
    assert analyzer.analyze(night.recording, age_years=6, explain=False).not_excluded == ()


def test_four_in_five_real_recordings_leave_nothing_open_and_their_nadirs_are_blood(
    analyzer, shared_data
):
    results = {}
    for path in (shared_data / "days").glob("*.npz"):
        day = np.load(path)
        recording = hypnea.Recording.from_arrays(
            spo2=(day["spo2"], 0.25), pulse=(day["pulse"], 0.25)
        )
        results[path.stem] = analyzer.analyze(recording, age_years=6, explain=False)
    assert np.mean([result.not_excluded == () for result in results.values()]) >= 0.8
    nadirs = {name[-3:]: result.oximetry.nadir for name, result in results.items()}
    # A square plunge and islands between gaps go. Dips with a fall and a recovery stay.
    assert nadirs["017"] > 90 and nadirs["031"] > 80
    assert (nadirs["010"], nadirs["075"], nadirs["080"]) == pytest.approx((78, 80, 78), abs=0.3)
