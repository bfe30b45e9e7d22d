from dataclasses import replace

import numpy as np
import pytest

from hypnea import Recording, analyze
from hypnea.cleaning import clean
from hypnea.night import Night
from hypnea.runtime import open_bundles
from hypnea.runtime.cpu import CpuBackend
from hypnea.runtime.windows import Model, Series
from hypnea.simulation import simulate
from hypnea.simulation.noise import wander
from hypnea.tasks import ecg_ahi, find_task, staging
from hypnea.tasks.pulse_features import Steps, describe_for_staging, describe_rhythm
from hypnea.tasks.task import Request

HOUR = 3600


def pulse(seed, hours, level=70, unrest=0.03):
    rng, seconds = np.random.default_rng(seed), round(hours * HOUR)
    swings = unrest * wander(rng, seconds, 10) + 0.02 * wander(rng, seconds, 900)
    return (level * np.exp(swings)).astype(np.float32)


def describe(values, age_years=None):
    return describe_for_staging(values, age_years, Steps(len(values), 15))


def night_of(values, spo2=None):
    return Night(len(values if spo2 is None else spo2), 6, spo2, values, {}, None, values, {})


def test_the_level_of_the_pulse_matters_only_beside_an_age():
    slow, fast = describe(pulse(0, 3)), describe(1.6 * pulse(0, 3))
    for name in slow:
        np.testing.assert_allclose(fast[name], slow[name], atol=0.02)
    high_for = {age: describe(pulse(0, 3, level=115), age)["age"][0].mean() for age in (0.5, 8, 40)}
    assert 0 == high_for[0.5] < 1 < high_for[8] <= high_for[40]


def test_hours_of_daytime_before_bed_leave_the_night_and_its_clock_alone():
    night, day = pulse(0, 8), pulse(1, 6, level=110, unrest=0.08)
    alone, after_day = describe(night), describe(np.concatenate([day, night]))
    settled = HOUR // 15
    for name in ("pulse", "clock"):
        difference = after_day[name][:, len(day) // 15 + settled :] - alone[name][:, settled:]
        assert np.abs(difference).mean() < 0.05


@pytest.mark.parametrize("seed", range(8))
def test_inputs_are_finite_whatever_the_gaps_and_the_length(seed):
    rng = np.random.default_rng(seed)
    values = pulse(seed, 1, unrest=0.03 * (seed % 2))[: [1, 14, 31, HOUR][seed // 2]]
    values[rng.random(len(values)) < rng.choice([0, 0.4, 0.9])] = np.nan
    for settings in ({"step_s": 15, "features": 2}, {"step_s": 5}):
        tracks = staging.prepare(night_of(values), settings)
        assert {track.shape[1] for track in tracks.values()} == {
            -(-len(values) // settings["step_s"])
        }
        assert all(np.isfinite(track).all() for track in tracks.values())
    assert np.isfinite(describe_rhythm(values, len(values))).all()


def test_even_breaths_read_as_more_regular_than_uneven_ones():
    rng, time = np.random.default_rng(0), np.arange(HOUR)
    even, uneven = np.sin(2 * np.pi * time / 4.3), np.sin(np.cumsum(rng.uniform(0.3, 2.6, HOUR)))
    regularity = describe(np.float32(70 + 3 * np.concatenate([even, uneven])))["pulse"][14]
    assert regularity[:230].min() > np.quantile(regularity[250:], 0.95)


def test_a_blunted_heart_keeps_the_shape_of_its_swings():
    full = pulse(0, 1, unrest=0.15)
    strong, blunted = (describe_rhythm(70 * (full / 70) ** gain, HOUR) for gain in (1, 0.4))
    assert blunted[0].std() < 0.6 * strong[0].std()
    assert blunted[3].std() > 0.93 * strong[3].std()


def test_settings_of_the_first_release_still_give_its_inputs():
    night = night_of(pulse(0, 0.1))

    def rows(tracks):
        return {name: len(track) for name, track in tracks.items()}

    assert rows(staging.prepare(night, {"step_s": 5})) == {"pulse": 6, "spo2": 6, "clock": 2}
    assert rows(ecg_ahi.prepare(night, {})) == {"ecg": 1, "beat_rate": 3, "spo2": 3, "adult": 1}


def test_a_majority_of_valid_seconds_outvotes_a_few_sure_ones():
    logits = np.zeros((4, 60), dtype=np.float32)
    logits[1, :16], logits[0, 16:30] = 0.5, 9
    logits[3, 30:44], logits[2, 44:54], logits[3, 54:] = 9, 1, 1
    valid = np.ones(60, dtype=bool)
    valid[30:44] = False
    mean, voted = (
        staging.summarise_stages(Series(logits, 1), valid, 1, by_vote=vote)
        for vote in (False, True)
    )
    assert (mean.labels.tolist(), voted.labels.tolist()) == ([0, 3], [1, 2])
    np.testing.assert_array_equal(voted.confidence, voted.probabilities[[0, 1], [1, 2]])


def test_only_the_spo2_variant_stages_a_night_with_no_pulse():
    night = night_of(None, spo2=np.float32([97] * 50 + [np.nan] * 10))
    assert "pulse" in find_task("staging", {}).missing(night)
    variant = find_task("staging", {"without_pulse": True})
    assert variant.missing(night) is None
    assert variant.usable(night).sum() == 50
    assert "SpO2" in variant.missing(night_of(pulse(0, 0.1)))


@pytest.mark.parametrize("sag", [0, 12])
def test_a_steady_sleeper_is_asleep_even_as_spo2_sags_for_hours(sag):
    rng, time = np.random.default_rng(3), np.arange(6 * HOUR)
    spo2 = np.round(
        97 + 0.4 * wander(rng, len(time), 60) - sag * np.clip(2 * np.sin(time / 700), 0, 1)
    )
    night = night_of(pulse(3, 6, level=88, unrest=0.015), np.float32(spo2))
    model = Model(open_bundles()["staging"], CpuBackend(threads=1))
    assert staging.score(model, night, Request()).stages.efficiency > 0.8


def test_the_hearts_background_is_taken_off_only_where_there_is_no_spo2():
    made = simulate(3, age_years=6, ahi=20, hours=2, roles=("spo2", "beats"))
    night, shipped = clean(made.recording, 6), open_bundles()["ecg_ahi"]
    settings = {**shipped.manifest.settings, "background_per_h": 0}
    plain = replace(shipped, manifest=replace(shipped.manifest, settings=settings))
    per_h, backend = shipped.manifest.settings["background_per_h"], CpuBackend(threads=1)
    for one, hours in ((replace(night, spo2=None), 2), (night, np.isnan(night.spo2).sum() / 3600)):
        net, gross = (ecg_ahi.score(Model(b, backend), one, Request()) for b in (shipped, plain))
        assert gross.count - net.count == pytest.approx(per_h * hours, abs=0.1)
        assert net.density.sum() == pytest.approx(net.count, rel=1e-4)
    assert per_h > 0.5


@pytest.mark.parametrize(("packet_s", "share"), [(1, 0.05), (10, 0.1)])
def test_lost_packets_of_ecg_are_not_counted_as_events(packet_s, share):
    ecg = simulate(5, age_years=40, ahi=1, hours=3, roles=("ecg",)).recording.signals["ecg"]
    packets = np.arange(len(ecg.values)) // round(packet_s * ecg.rate)
    is_lost = (np.random.default_rng(0).random(packets[-1] + 1) < share)[packets]
    whole, lossy = (
        analyze(Recording.from_arrays(ecg=(values, ecg.rate)), age_years=40, explain=False).ahi
        for values in (ecg.values, np.where(is_lost, np.nan, ecg.values))
    )
    assert lossy + 2 < 1.3 * (whole + 2)
