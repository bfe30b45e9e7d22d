from types import SimpleNamespace

import numpy as np
import pytest

from hypnea.arrays import paint_spans
from hypnea.cohorts.scored import ScoredNight
from hypnea.evaluation.compare import Comparison, WindowAnswers, compare_night
from hypnea.evaluation.summary import group_nights
from hypnea.recording import Recording
from hypnea.result_parts import Estimate, Event, Explanation
from hypnea.runtime.windows import Series

ENTRY = SimpleNamespace(name="night", source="clinic", subject="one")
RECORDING = Recording.from_arrays(spo2=(np.r_[np.full(180, 97.0), np.full(60, np.nan)], 1.0))


def estimate(ahi, interval=(0, 100), severity="mild"):
    return Estimate(ahi, interval, severity, severity and 0.8, "")


def result(*events, stages=None):
    spans = [(event.onset, event.end) for event in events if event.kind == "respiratory"]
    return SimpleNamespace(
        headline="spo2_ahi",
        estimates={"spo2_ahi": estimate(3)},
        signals=RECORDING.signals,
        events=events,
        masks={"respiratory": paint_spans(spans, 240)},
        stages=stages,
        severity="mild",
        confidence=0.8,
        obstructive=None,
        explanations=(),
    )


def night(reference, ahi, *, source="clinic", age_years=6, subject="one", **interval):
    estimates = {"headline": estimate(ahi, **interval)}
    return Comparison("night", source, subject, age_years, reference, estimates)


def test_half_minute_flags_are_compared_by_the_minute():
    scored = ScoredNight(RECORDING, flags=np.array([0, 1, 0, 0, 1, 1, 0, 0], bool))
    compared = compare_night(ENTRY, scored, result(Event("respiratory", 55, 10, 1)), None)
    assert compared.minutes.tolist() == [[1, 1], [1, 1]]
    assert compared.events == {}


def test_the_baseline_counts_dips_per_hour_of_valid_spo2():
    dips = result(Event("desaturation", 9, 20, 1), Event("desaturation", 90, 20, 1))
    compared = compare_night(ENTRY, ScoredNight(RECORDING, ahi=2), dips, None)
    assert compared.estimates["odi3"].ahi == pytest.approx(40)


def test_only_the_kinds_that_somebody_scored_are_judged():
    scored = ScoredNight(RECORDING, events=(Event("hypopnea", 100, 15, 1),))
    found = result(Event("respiratory", 110, 10, 1), Event("desaturation", 120, 20, 1))
    chances = np.tile([0.1, 0.42, 0.93, 0.72, 0.01, 0.01], (3, 1))
    compared = compare_night(ENTRY, scored, found, WindowAnswers(Series(chances, 40), [0.4] * 3))
    assert compared.events == {"respiratory": (1, 1, 1)}
    assert list(compared.windows) == ["apnea"]
    figures = group_nights([compared])[0].topics["windows"]["apnea"].figures
    assert figures["balanced_accuracy"].value == pytest.approx((1 + 3 / 4) / 2)
    assert figures["balanced_accuracy_at_0.85"].value == 1
    assert figures["kept_at_0.85"].value == pytest.approx(4 / 6)


def test_unscorable_epochs_are_left_out_and_counted():
    stages = SimpleNamespace(labels=np.array([0, 1, -1, 3, 3]), confidence=np.full(5, 0.9))
    scored = ScoredNight(RECORDING, stages=np.array([0, 2, 2, 3, -1, 1]))
    (group,) = group_nights([compare_night(ENTRY, scored, result(stages=stages), None)])
    figures = {name: one.value for name, one in group.topics["staging"]["stages"].figures.items()}
    assert figures["accuracy"] == pytest.approx(2 / 3)
    assert figures["scored_share"] == 3 / 4
    assert figures["calibration_error"] == pytest.approx(0.9 - 2 / 3)


def test_nights_behind_the_published_table_give_its_figures():
    table = np.array([[33, 31, 1, 0], [21, 110, 13, 0], [1, 11, 29, 8], [0, 1, 7, 33]])
    lowest = (0, 1, 5, 10)
    cells = [cell for cell, count in np.ndenumerate(table) for _ in range(count)]
    nights = [night(lowest[a], lowest[b], subject=str(n)) for n, (a, b) in enumerate(cells)]
    section = group_nights(nights)[0].topics["ahi"]["headline"]
    np.testing.assert_array_equal(section.confusion, table)
    assert round(section.figures["specificity_at_5"].value, 3) == 0.933
    assert 0.42 < section.figures["kappa"].low < 0.529 < section.figures["kappa"].high < 0.63


def test_bands_follow_age_and_infants_have_none():
    groups = group_nights([night(7, 12, age_years=age, interval=(8, 20)) for age in (6, 40, 0.5)])
    child, adult, infant = (group.topics["ahi"]["headline"].figures for group in groups)
    assert (child["accuracy"].value, adult["accuracy"].value) == (0, 1)
    assert "accuracy" not in infant
    assert (infant["bias"].value, infant["interval_coverage"].value) == (5, 0)


def test_real_and_simulated_nights_are_never_pooled():
    groups = group_nights([night(1, 1, source=source) for source in ("a", "b", "simulated")])
    sizes = {group.source: len(group.nights) for group in groups}
    assert sizes == {"a": 1, "b": 1, "simulated": 1, "all real sources": 2}


def test_an_obstructive_reference_meets_only_the_obstructive_index():
    scored, untyped, typed = ScoredNight(RECORDING, ahi=2, index="obstructive"), result(), result()
    typed.obstructive = estimate(1.5)
    assert compare_night(ENTRY, scored, untyped, None).estimates == {}
    estimates = compare_night(ENTRY, scored, typed, None).estimates
    assert {name: e.ahi for name, e in estimates.items()} == {"headline": 1.5, "odi3": 0}


def test_unscored_epochs_judge_nothing():
    scored = ScoredNight(RECORDING, stages=np.int8([1, 1, 1, 1, -1, -1, -1, -1]), events=())
    compared = compare_night(ENTRY, scored, result(Event("respiratory", 150, 10, 1)), None)
    assert compared.minutes.tolist() == [[2, 0], [0, 0]]
    assert compared.events == {"respiratory": (0, 0, 0)}


def test_nights_of_no_severity_are_counted_and_lend_no_confidence():
    told = [night(3, 2), night(3, 0.5, severity="none")]
    untold = [night(7, 0.5, severity=None), night(0.2, 0.5, severity=None)]
    children, infants = group_nights([*told, *untold, night(9, 9, age_years=0.1, severity=None)])
    assert (children.cannot_tell, infants.cannot_tell) == (2, 0)
    figures = {name: f.value for name, f in children.topics["ahi"]["headline"].figures.items()}
    assert (figures["cannot_tell"], figures["accuracy_when_told"]) == (0.5, 0.5)
    assert figures["false_none"] == pytest.approx(1 / 3)
    assert figures["calibration_error"] == pytest.approx(0.3)


def test_each_signals_shap_is_summed_and_averaged_by_the_references_band():
    def explained(reference, **parts):
        found = result()
        found.explanations = [
            Explanation("ecg_ahi", "deep-shap", "ahi", role, 1, np.full(4, total / 4), 0, share)
            for role, total in parts.items()
            for share in [abs(total) / sum(map(abs, parts.values()))]
        ]
        return compare_night(ENTRY, ScoredNight(RECORDING, ahi=reference), found, None)

    nights = [explained(20, ecg=2, spo2=18), explained(12, ecg=3, spo2=7), explained(30, ecg=9)]
    (group,) = group_nights([*nights, explained(0, ecg=-3, spo2=-1)])
    none, severe = (section.figures for section in group.topics["shap"].values())
    assert (none["ecg_sum"].value, none["ecg_share"].value) == (-3, 0.75)
    assert (severe["spo2_sum"].value, severe["spo2_share"].value) == pytest.approx((12.5, 0.8))
