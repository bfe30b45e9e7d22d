from itertools import pairwise

import numpy as np
import pytest

import hypnea
from hypnea.cli import main
from hypnea.cohorts.folder import find_cohort
from hypnea.recording import ROLES
from hypnea.result_parts import APNEA_KINDS, REM, RESPIRATORY_KINDS, WAKE
from hypnea.simulation import Background, simulate

NO_FAULTS = {"faults_per_h": 0, "mouth_spells_per_h": 0}


def respiratory(night):
    return [event for event in night.events if event.kind in RESPIRATORY_KINDS]


def test_a_seed_gives_the_same_night_whichever_signals_are_recorded():
    small, full = simulate(1, hours=1), simulate(1, hours=1, roles=ROLES)
    assert respiratory(small) == respiratory(full)
    for role in ("spo2", "pulse"):
        np.testing.assert_array_equal(*(n.recording.signals[role].values for n in (small, full)))
    assert respiratory(small) != respiratory(simulate(2, hours=1))


@pytest.mark.parametrize(("age_years", "ahi"), [(2, 0), (6, 3), (15, 30), (50, 50)])
def test_the_night_has_the_ahi_that_was_asked_for(age_years, ahi):
    night = simulate(3, age_years=age_years, ahi=ahi, traits=NO_FAULTS)
    sleep_h = np.sum(night.stages != WAKE) / 120
    assert len(respiratory(night)) / sleep_h == pytest.approx(ahi, abs=0.2) == night.ahi


def test_severity_is_distributed_as_in_chat():
    ahis = [simulate(seed, hours=4).ahi for seed in range(150)]
    shares = np.bincount(np.digitize(ahis, [1, 5, 10])) / len(ahis)
    np.testing.assert_allclose(shares, [0.22, 0.49, 0.16, 0.13], atol=0.09)


@pytest.mark.parametrize("seed", range(5))
def test_events_last_two_breaths_lie_in_sleep_and_never_overlap(seed):
    night = simulate(seed, ahi=20)
    events = respiratory(night)
    assert all(event.duration >= 2 * 60 / night.traits.breaths_per_min for event in events)
    assert all(night.stages[int(event.onset // 30)] != WAKE for event in events)
    assert all(first.end < second.onset for first, second in pairwise(events))


def test_events_are_worse_in_rem():
    night = simulate(4, ahi=10, traits={"rem_preference": 5})
    in_rem = np.mean([night.stages[int(e.onset // 30)] == REM for e in respiratory(night)])
    assert in_rem > 1.5 * np.mean(night.stages[night.stages != WAKE] == REM)


def test_flow_stops_in_an_apnea_and_effort_only_in_a_central_one():
    traits = NO_FAULTS | {"central_share": 0.4, "breathing_noise": 0.005, "cardiac_ripple": 0}
    night = simulate(5, ahi=25, hours=2, roles=["nasal_pressure", "abdomen"], traits=traits)

    def speed(role, kinds):
        signal = night.recording.signals[role]
        steps = np.abs(np.diff(signal.values))
        spans = [(e.onset + 2, e.end - 2) for e in night.events if e.kind in kinds]
        inside = [steps[int(a * signal.rate) : int(b * signal.rate)].mean() for a, b in spans]
        return np.median(inside) / steps.mean()

    assert speed("nasal_pressure", APNEA_KINDS) < 0.15
    assert speed("abdomen", ["central_apnea"]) < 0.2 < speed("abdomen", ["obstructive_apnea"])


def test_a_background_takes_the_place_of_the_synthetic_signal():
    spo2 = 95.0 + np.arange(3600) // 100 % 2
    background = Background(stages=np.array([1, 2], dtype=np.int8), spo2=spo2)
    night = simulate(6, ahi=0, hours=1, background=background, traits={"spo2_baseline": 97})
    assert night.stages.tolist() == [1, 2] * 60
    shown = night.recording.signals["spo2"].values
    known = np.isfinite(shown)
    assert np.corrcoef(shown[known], spo2[known])[0, 1] > 0.7


@pytest.mark.parametrize(
    "arguments",
    [
        {"hours": 0},
        {"ahi": -1},
        {"age_years": float("nan")},
        {"roles": ["eeg"]},
        {"traits": {"height": 1}},
        {"traits": {"averaging_s": 0}},
        {"traits": {"wake_share": 2}},
        {"traits": {"dip_depth": float("inf")}},
    ],
)
def test_an_impossible_night_is_refused(arguments):
    with pytest.raises(hypnea.InputError):
        simulate(0, **arguments)


def test_the_command_writes_a_cohort_that_reads_back_with_its_truth(tmp_path):
    arguments = ["simulate", str(tmp_path / "cohort"), "--nights", "3", "--hours", "1"]
    assert main([*arguments, "--roles", "spo2,pulse,airflow"]) == 0
    entries = find_cohort(tmp_path / "cohort")
    assert [entry.split for entry in entries] == ["train", "val", "test"]
    scored, truth = entries[2].load(), simulate(2, hours=1)
    assert set(scored.recording.signals) == {"spo2", "pulse", "airflow"}
    assert scored.stages.tolist() == truth.stages.tolist()
    assert respiratory(scored) == respiratory(truth)
    assert (scored.age_years, scored.ahi) == (truth.age_years, round(truth.ahi, 2))
    assert main(arguments) == 1, "a folder that holds files is never written into"
