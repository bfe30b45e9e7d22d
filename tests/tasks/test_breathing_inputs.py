import numpy as np
import pytest
from scipy import signal

from hypnea import Recording
from hypnea.bundling.recipe import load_recipe
from hypnea.cleaning import clean
from hypnea.runtime import open_backend, open_bundles
from hypnea.runtime.windows import Model
from hypnea.tasks import TASKS, envelopes
from hypnea.tasks.features import interpolate_seconds
from hypnea.tasks.task import Request

SECONDS, HZ = 1500, 10
TIME = np.arange(SECONDS * HZ) / HZ
ONSETS = range(200, 1300, 110)
WAVES = {
    "sine": np.sin,
    "sawtooth": lambda phase: signal.sawtooth(phase, 0.8),
    "square": lambda phase: np.tanh(3 * np.sin(phase)),
    "resting": lambda phase: 2 * np.maximum(np.sin(phase), 0) ** 1.5 - 0.55,
}


def envelope(left, length_s=16, gasp=1.0):
    size = np.ones(len(TIME))
    for onset in ONSETS:
        size[onset * HZ : (onset + length_s) * HZ] = left
        size[(onset + length_s) * HZ : (onset + length_s + 7) * HZ] = gasp
    return size


def oxygen(dip, length_s=16):
    seconds = np.arange(SECONDS)
    shapes = [np.interp(seconds - at - length_s, [-4, 12, 24], [0, dip, 0]) for at in ONSETS]
    wander = 0.6 * np.sin(seconds / 70)
    return np.round(97 + wander - np.max(shapes, axis=0))


def record(spo2, wave=np.sin, breath_s=3.0, **sizes):
    rng = np.random.default_rng(0)
    phase = 2 * np.pi * (TIME / breath_s + 0.6 * np.sin(TIME / 23))
    signals = {
        role: (size * wave(phase) + 0.01 * rng.standard_normal(len(TIME)), HZ)
        for role, size in sizes.items()
    }
    return Recording.from_arrays(spo2=(spo2, 1), **signals)


@pytest.mark.parametrize("breath_s", [1.5, 3, 5])
@pytest.mark.parametrize("wave", WAVES)
def test_a_fall_in_breathing_measures_the_same_whatever_the_wave(wave, breath_s):
    values = (envelope(0.4, 24) * WAVES[wave](2 * np.pi * TIME / breath_s)).astype(np.float32)
    _, valid, before, after, _ = envelopes.sensor_features(values, SECONDS, breath_s)
    middles = np.array(ONSETS) + 12
    assert valid.all()
    for relative in (before, after):
        assert np.exp(relative[middles]) == pytest.approx(0.42, abs=0.04)
        assert np.exp(relative[middles + 50]) == pytest.approx(1, abs=0.06)


def test_a_swinging_baseline_is_not_breathing_and_a_gap_stays_where_it_was():
    values = (envelope(0, 30) * np.sin(2 * TIME) + 3 * np.sin(TIME / 9)).astype(np.float32)
    values[1000:1200] = np.nan
    size, _ = envelopes.measure_breaths(values, np.pi)
    assert size[np.array(ONSETS) + 15].max() < 0.05
    assert np.flatnonzero(np.isnan(size)).tolist() == list(range(100, 120))


def test_slow_signals_are_joined_by_lines_and_gaps_do_not_grow():
    joined = interpolate_seconds(np.array([90, 94, np.nan, 96], dtype=np.float32), 4, 2)
    np.testing.assert_array_equal(joined, [90, 91, 93, 94, np.nan, np.nan, 96, 96])


def test_the_published_airflow_network_reads_standardised_signals():
    night = clean(record(oxygen(6), airflow=envelope(0.05)))
    tracks = TASKS["airflow_ahi"].prepare(night, load_recipe("airflow_ahi", "published").settings)
    for role in ("airflow", "spo2"):
        values = tracks[role][0, tracks[role][1] > 0]
        assert (values.mean(), values.std()) == pytest.approx((0, 1), abs=1e-3)


@pytest.fixture(scope="module")
def score():
    bundles, backend = open_bundles(), open_backend("cpu", threads=1)

    def run(model, recording, age_years=6):
        night = clean(recording, age_years)
        return TASKS[model].score(Model(bundles[model], backend), night, Request())

    yield run
    backend.close()


def sure(readout, artefacts=False):
    return [e for e in readout.events if (e.kind == "artefact") == artefacts and e.confidence > 0.6]


@pytest.mark.parametrize("left", [0.03, 0.4])
def test_the_count_of_events_does_not_depend_on_the_wave(score, left):
    counts = [
        score("airflow_ahi", record(oxygen(5), wave, airflow=envelope(left))).count
        for wave in WAVES.values()
    ]
    assert max(counts) < 1.1 * min(counts)
    assert counts[0] == pytest.approx(len(ONSETS), rel=0.2)


@pytest.mark.parametrize("model", ["airflow_ahi", "events"])
def test_no_second_is_less_likely_an_event_in_a_child_than_in_an_adult(score, model):
    recording = record(oxygen(4, 7), breath_s=2.4, airflow=envelope(0.05, 7))
    child, adult = (score(model, recording, age) for age in (6, 40))
    assert (child.likelihood >= adult.likelihood - 1e-6).all()
    assert child.likelihood.sum() > 1.2 * adult.likelihood.sum()


def test_a_quiet_cannula_is_an_apnea_only_if_something_else_changes(score):
    quiet, steady = envelope(0.04), envelope(1)
    by_mouth = record(oxygen(0), nasal_pressure=quiet, thorax=steady, abdomen=steady)
    obstructed = record(oxygen(5), nasal_pressure=quiet, thorax=steady, abdomen=steady)
    assert not sure(score("events", by_mouth))
    assert len(sure(score("events", obstructed))) == len(ONSETS)


def test_recovery_gasps_are_no_artefact_and_a_weak_effort_is_no_central_apnea(score):
    recording = record(
        oxygen(9, 25), airflow=envelope(0.03, 25, 2.2), thorax=envelope(0.3, 25, 3.5)
    )
    readout = score("events", recording, 50)
    assert [event.kind for event in sure(readout)] == ["obstructive_apnea"] * len(ONSETS)
    assert not sure(readout, artefacts=True)
