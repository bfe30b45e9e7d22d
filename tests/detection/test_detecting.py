"""How what the rules and the networks say is put together. The networks' part is written here."""

import numpy as np
import pytest
from bedside import BELTS, FLOWS, Bedside

from hypnea.cleaning import clean
from hypnea.detection.detect import detect
from hypnea.detection.timeline import select_respiratory
from hypnea.recording import Recording
from hypnea.result_parts import Event
from hypnea.rules import ScoringRules, score_breathing
from hypnea.runtime import open_bundles
from hypnea.runtime.windows import Series
from hypnea.tasks.task import Readout

MANIFESTS = {name: bundle.manifest for name, bundle in open_bundles().items()}


def found(night, **readouts):
    scoring = score_breathing(night) if "events" in readouts else None
    manifests = {name: MANIFESTS[name] for name in readouts}
    return detect(night, readouts, scoring, manifests, ScoringRules(), {})


def network(*events, seconds=900, **more):
    return Readout(np.ones(seconds, bool), likelihood=np.zeros(seconds), events=events, **more)


def oximeter(spo2):
    night = clean(Recording.from_arrays(spo2=(spo2, 1)))
    return found(night, spo2_ahi=network(seconds=len(spo2), count=0))


@pytest.mark.parametrize("kind", ["hypopnea", "artefact"])
@pytest.mark.parametrize(("confidence", "events"), [(0.5, 0), (0.7, 1)])
def test_what_only_the_network_sees_is_listed_if_it_is_sure(kind, confidence, events):
    findings = found(Bedside().dip(310).night(), events=network(Event(kind, 300, 12, confidence)))
    assert [event.kind for event in findings.events].count(kind) == events


@pytest.mark.parametrize(("depth", "counted"), [(0, 0), (1, 0), (2, 1)])
def test_the_networks_hypopnea_is_only_possible_without_a_fall_of_2_points(depth, counted):
    night = Bedside().dip(310, depth).night()
    findings = found(night, events=network(Event("hypopnea", 300, 12, 1)))
    assert len(select_respiratory(findings.events)) == counted
    assert [one.kind for one in findings.left_out] == ["possible"] * (1 - counted)


def test_the_networks_brief_central_pause_needs_a_desaturation_too():
    findings = found(
        Bedside().pause(300, 9).night(), events=network(Event("central_apnea", 300, 9, 1))
    )
    assert findings.events == findings.left_out == ()


@pytest.mark.parametrize(
    ("age_years", "seconds", "events"),
    [(40, 8, 0), (40, 9, 1), (6, 5, 1), (6, 140, 1), (6, 160, 0)],
)
def test_the_networks_event_is_as_long_as_one_can_be(age_years, seconds, events):
    night = Bedside().dip(305).night(age_years=age_years)
    findings = found(night, events=network(Event("hypopnea", 300, seconds, 1)))
    assert len(select_respiratory(findings.events)) == events


@pytest.mark.parametrize(("after_s", "events"), [(5, 1), (15, 2)])
def test_an_oximeters_event_just_beside_one_from_the_belts_is_the_same(after_s, events):
    night = Bedside().pause(400, 24).scale(FLOWS, 200, 500, 0).night()
    inferred = network(Event("respiratory", 424 + after_s, 10, 1), count=1)
    findings = found(night, events=network(), spo2_ahi=inferred)
    assert len(select_respiratory(findings.events)) == events


@pytest.mark.parametrize(
    ("spo2_h", "ecg_h", "headline"),
    [
        (2.7, 3, "spo2_ahi"),
        (2, 3, "ecg_ahi"),
        (3.9, 24, "ecg_ahi"),
        (4, 24, "spo2_ahi"),
        (0.9, 1, "ecg_ahi"),
    ],
)
def test_an_ecg_leads_only_where_the_oximeter_had_too_little_of_the_night(spo2_h, ecg_h, headline):
    night = clean(Recording.from_arrays(spo2=(Bedside(seconds=3600).spo2, 1 / ecg_h)))
    readouts = {
        name: Readout(np.arange(night.duration_s) < 3600 * hours, count=0)
        for name, hours in (("spo2_ahi", spo2_h), ("ecg_ahi", ecg_h))
    }
    assert found(night, **readouts).headline == headline


@pytest.mark.parametrize(
    ("step_s", "is_doubt", "is_too_slow"), [(4, False, False), (8, True, False), (12, True, True)]
)
def test_a_slow_oximeter_is_a_doubt_and_a_slower_one_confirms_nothing(
    step_s, is_doubt, is_too_slow
):
    findings = oximeter((97.0 - np.arange(300) % 2).repeat(step_s))
    assert any(f"every {step_s} s" in doubt for doubt in findings.doubts) == is_doubt
    assert findings.spo2_confirms_nothing == is_too_slow


def test_the_averaging_time_is_not_guessed_from_slow_recoveries():
    findings = oximeter(np.interp(np.arange(3600) % 101, (0, 10, 35), (97, 91, 97)))
    assert (findings.doubts, findings.counts["spo2_ahi"].hidden) == ((), 0)


@pytest.mark.parametrize(("windows", "kind"), [(2, "missed"), (8, "other")])
def test_a_doubt_of_over_a_minute_is_not_about_one_missed_event(windows, kind):
    probabilities = np.zeros((3, 90), np.float32)
    probabilities[0, 30 : 30 + windows] = 0.4
    (item,) = found(Bedside().night(), events=network(windows=Series(probabilities, 10))).questions
    assert (item.onset, item.kind) == (295, kind)


@pytest.mark.parametrize(("lost_s", "later_s", "items"), [(40, 0, 0), (200, 10, 1), (200, 100, 2)])
def test_sensors_that_fail_together_for_a_minute_make_one_question(lost_s, later_s, items):
    bedside = Bedside().scale(BELTS[:1], 300, lost_s, np.nan)
    night = bedside.scale(BELTS[1:], 300 + later_s, lost_s, np.nan).night()
    assert len(found(night, events=network()).questions) == items
