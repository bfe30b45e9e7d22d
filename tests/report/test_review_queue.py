from dataclasses import replace

import numpy as np
import pytest
from found import find, summarise_found
from made_up import make_result

from hypnea.interpret.review import find_events, rank_review
from hypnea.messages import Message
from hypnea.result_parts import Basis, Errors, Estimate, Event, ReviewItem

HOURS = 8


@pytest.fixture(scope="module")
def rank():
    basis = Basis(0, *[()] * 6, (0, 3600), (1, 5, 10), Errors((), ()), {})
    blank = replace(make_result(), duration=3600.0 * HOURS, scored_hours=HOURS, basis=basis)

    def queue_of(events, ahi, spo2=97.0, review=(), **more):
        changed = replace(blank, events=tuple(events), ahi=ahi, **more)
        return rank_review(changed, np.full(3600 * HOURS, spo2, np.float32), review)

    return queue_of


@pytest.mark.parametrize("seed", range(5))
def test_many_uncertain_events_make_few_items_that_hold_each_once(seed, rank):
    onsets = np.sort(np.random.default_rng(seed).choice(120 * HOURS, 60, replace=False)) * 30.0
    events = [Event("respiratory", t, 12, 0.6 if n % 4 else 0.95) for n, t in enumerate(onsets)]
    queue = rank(events, ahi=7.5)
    assert len(queue) <= 15
    held = sorted((e for item in queue for e in find_events(item, events)), key=lambda e: e.onset)
    assert held == [event for event in events if event.confidence < 0.85]


def test_what_could_change_the_band_comes_first_though_less_doubtful(rank):
    cluster = [Event("hypopnea", 9000 + 40 * n, 12, 0.7) for n in range(3)]
    events = [Event("hypopnea", 100, 12, 0.5), *cluster]
    first, second = rank(events, ahi=5.25)
    assert (first.could_change, find_events(first, events)) == ("band", cluster)
    assert first.reason == "3 hypopneas are uncertain; the lowest SpO2 with them is 97%."
    assert second.could_change is None
    assert [item.could_change for item in rank(events, ahi=8)] == [None, None]


def test_the_obstructive_band_counts_too_and_central_events_cannot_change_it(rank):
    events = [Event("central_apnea", 100, 12, 0.5), Event("hypopnea", 9000, 12, 0.7)]
    queue = rank(events, ahi=3, obstructive=Estimate(1.05, (0, 3), "mild", 0.5, ""))
    assert [(item.onset, item.could_change) for item in queue] == [(9000, "band"), (100, None)]


def test_a_possible_event_just_under_an_edge_could_change_the_band(rank):
    missed = (ReviewItem(500, 20, 0.6, "Unsure.", "missed"),)
    assert rank([], ahi=0.9, review=missed)[0].could_change == "band"
    assert rank([], ahi=0.1, review=missed)[0].could_change is None


def test_even_decisive_doubts_do_not_flood_the_queue(rank):
    missed = tuple(ReviewItem(200 * n, 20, 0.6, "Unsure.", "missed") for n in range(40))
    queue = rank([], ahi=0.9, review=missed)
    assert len(queue) <= 8
    assert {item.could_change for item in queue} == {"band"}


def test_what_raised_an_alert_leads_however_sure():
    spo2 = np.full(3600 * HOURS, 97.0)
    spo2[20010], spo2[21010] = 71, 93
    dips = [Event("desaturation", onset, 20, 1) for onset in (20000, 21000)]
    apneas = [Event("hypopnea", 100, 12, 0.5)]
    apneas += [Event("apnea", 300 * n, 9, 0.99) for n in range(1, 7)]
    apneas.append(Event("central_apnea", 15000, 70, 0.99))
    queue = summarise_found(find([*apneas, *dips]), spo2).review
    assert [(item.onset, item.kind, item.could_change) for item in queue] == [
        (20000, "dip", "alert"),
        (15000, "apnea", "alert"),
        (100, "events", "band"),
    ]


def test_repeats_of_one_doubt_are_joined(rank):
    failures = tuple(ReviewItem(100 * n, 60, 0, "The belt is unusable here.") for n in range(5))
    assert rank([], ahi=3, review=failures) == (
        ReviewItem(0, 460, 0, "The belt is unusable here, 5 times."),
    )


def test_what_is_only_to_be_seen_follows_what_is_to_be_decided(rank):
    failed = Message("sensor_failed_here", "A sensor is off.", roles=["thorax"], times=1)
    seen = [ReviewItem(900.0 * n, 90, 0.0, failed) for n in range(9)]
    seen.append(ReviewItem(9000, 30, 0.7, "Perhaps an artefact."))
    queue = rank([Event("hypopnea", 20000, 12, 0.8)], ahi=7.5, review=seen)
    assert [item.code for item in queue[:3]] == ["events_uncertain", "uncoded", failed.code]
    assert sum(item.values["times"] for item in queue[2:]) == 9
