from dataclasses import replace

import numpy as np
import pytest

from hypnea.arrays import paint_spans
from hypnea.cleaning import clean
from hypnea.cohorts.labels import LABELS, TYPICAL_SLEEP_SHARE, label_night
from hypnea.cohorts.scored import ScoredNight
from hypnea.result_parts import RESPIRATORY_KINDS
from hypnea.simulation import simulate
from hypnea.training.stated_ahi import follow_stated_ahi

TRAITS = {"faults_per_h": 0, "arousal_only_share": 0, "stray_dips_per_h": 0}


@pytest.fixture(scope="module")
def scored():
    night = simulate(3, age_years=6, ahi=12, hours=2, roles=("spo2", "airflow"), traits=TRAITS)
    return ScoredNight(night.recording, 6, night.stages, night.events)


def find_density(scored, model="spo2_ahi"):
    night = clean(scored.recording, scored.age_years)
    usable = np.ones(night.duration_s, dtype=bool)
    labels = label_night(scored, night, usable)
    follow_stated_ahi(labels, scored, night, usable, model)
    return labels[LABELS.index("density")]


@pytest.mark.parametrize("timed", [True, False])
@pytest.mark.parametrize("ahi", [0, 3, 30])
def test_the_labels_add_up_to_the_stated_ahi(scored, ahi, timed):
    density = find_density(replace(scored, ahi=ahi, events=scored.events if timed else None))
    assert 3600 * density.sum() / scored.asleep.sum() == pytest.approx(ahi, rel=1e-3)


@pytest.mark.parametrize("model", ["spo2_ahi", "airflow_ahi"])
def test_an_ahi_alone_is_laid_where_the_events_were(scored, model):
    density = find_density(replace(scored, ahi=20, events=None, stages=None), model)
    spans = [(e.onset - 15, e.end + 15) for e in scored.events if e.kind in RESPIRATORY_KINDS]
    near = paint_spans(spans, len(density))
    assert density.sum() == pytest.approx(20 * 2 * TYPICAL_SLEEP_SHARE, rel=1e-3)
    assert near.mean() < 0.2
    assert density[near].sum() > 0.6 * density.sum()


def test_unstaged_events_stand_where_time_awake_could_explain_the_difference(scored):
    unstaged = replace(scored, stages=None)
    counted = find_density(unstaged).sum()
    assert find_density(replace(unstaged, ahi=1.3 * counted / 2)).sum() == pytest.approx(counted)
    assert find_density(replace(unstaged, ahi=3 * counted / 2)).sum() > 1.5 * counted
