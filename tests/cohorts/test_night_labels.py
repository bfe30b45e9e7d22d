import numpy as np
import pytest

from hypnea import Recording
from hypnea.cleaning import clean
from hypnea.cohorts.labels import LABELS, label_night
from hypnea.cohorts.scored import ScoredNight
from hypnea.result_parts import RESPIRATORY_KINDS, Event

SPO2 = 96 + np.random.default_rng(0).integers(2, size=360).repeat(10).astype(float)
RECORDING = Recording.from_arrays(spo2=(SPO2, 1))
# Ten minutes awake, half an hour asleep, ten minutes unscored; and the scoring ends early.
STAGES = np.repeat(np.int8([0, 1, -1]), [20, 60, 20])


def event(kind, onset, duration=12):
    return Event(kind, onset, duration, 1)


def label(scored):
    night = clean(scored.recording, 6)
    rows = label_night(scored, night, np.ones(night.duration_s, dtype=bool))
    return dict(zip(LABELS, rows, strict=True))


def test_unscored_epochs_are_unknown_and_not_free_of_events():
    events = (event("hypopnea", 900), event("desaturation", 920))
    rows = label(ScoredNight(RECORDING, 6, STAGES, events, unscored=((1200, 1260),)))
    unknown = np.r_[1200:1260, 2400:3600]
    for name in ("event", "density", "flag", "stage", "desaturation"):
        np.testing.assert_array_equal(np.flatnonzero(np.isnan(rows[name])), unknown, name)


@pytest.mark.parametrize(("onset", "count"), [(100, 0), (588, 0), (595, 1), (2395, 1), (2500, 0)])
def test_an_event_counts_only_if_part_of_it_is_in_sleep(onset, count):
    scored = ScoredNight(RECORDING, 6, STAGES, (event("obstructive_apnea", onset),))
    assert scored.reference_ahi == 2 * count
    assert np.nansum(label(scored)["density"]) == pytest.approx(count)


def test_the_obstructive_index_leaves_central_apneas_uncounted_but_seen():
    kinds = ("central_apnea", "mixed_apnea", "obstructive_apnea", "hypopnea")
    events = tuple(event(kind, 700 + 100 * n) for n, kind in enumerate(kinds))
    total, obstructive = (
        ScoredNight(RECORDING, 6, STAGES, events, index=index) for index in ("total", "obstructive")
    )
    assert (total.reference_ahi, obstructive.reference_ahi) == (8, 6)
    rows = label(obstructive)
    assert np.nansum(rows["density"]) == pytest.approx(3)
    assert rows["event"][705] == 1


def test_a_scored_night_with_no_events_teaches_that_there_are_none():
    healthy = ScoredNight(RECORDING, 6, STAGES, ())
    assert healthy.reference_ahi == 0
    assert not label(healthy)["flag"][:2400].any()
    assert np.isnan(label(ScoredNight(RECORDING, 6, STAGES))["flag"]).all()


def test_an_artefact_mark_adds_to_what_the_rules_found():
    probe_off = Recording.from_arrays(spo2=(np.where(np.arange(3600) < 1800, SPO2, 0), 1))
    artefact = label(ScoredNight(probe_off, 6, None, (event("artefact", 100),)))["artefact"]
    assert artefact[100:112].all()
    assert artefact[1800:].all()
    assert not artefact[200:1700].any()


@pytest.mark.parametrize("seed", range(8))
def test_the_density_adds_up_to_the_reference(seed):
    rng = np.random.default_rng(seed)
    stages = rng.integers(-1, 4, 120).astype(np.int8)
    events = tuple(
        event(str(rng.choice(RESPIRATORY_KINDS)), rng.uniform(0, 3599), rng.uniform(0, 60))
        for _ in range(40)
    )
    scored = ScoredNight(RECORDING, 6, stages, events)
    hours = np.sum(stages > 0) / 120
    assert np.nansum(label(scored)["density"]) / hours == pytest.approx(scored.reference_ahi, 1e-4)
