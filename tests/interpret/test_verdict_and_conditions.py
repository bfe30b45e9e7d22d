"""An oximetry's verdict, and what oxygen, CPAP and averaging do to a result."""

import json
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from found import SECONDS, count, find, spread, summarise_found
from whole_nights import OXIMETER, POLYGRAPH, score, sleeper

import hypnea
from hypnea import Conditions, Corrections, InputError
from hypnea.cli import main
from hypnea.io import write_edf
from hypnea.left_out import LeftOut
from hypnea.report.tables import summary_row
from hypnea.result_parts import Event
from hypnea.rules import Desaturation, measure_oximetry
from hypnea.simulation import simulate
from hypnea.streaming.protocol import Conversation

# Selby et al. 2024: 322 children, of whom 144 had apnea and 61 had it moderately or worse.
CHILDREN, APNEA, MODERATE = 322, 144, 61


def predict(ill, sensitivity, specificity):
    """The share who are ill among those who test positive, and among those who do not."""
    found, spared = sensitivity * ill, specificity * (CHILDREN - ill)
    return found / (found + CHILDREN - ill - spared), (ill - found) / (ill - found + spared)


def judge(per_hour, depth, baseline=97, **given):
    onsets = [event.onset for event in spread(per_hour)]
    dips = tuple(Desaturation(t, t + 5, t + 10, depth, baseline - depth) for t in onsets)
    spo2 = np.full(SECONDS, baseline)
    spo2[[int(dip.nadir_time) for dip in dips]] = baseline - depth
    events = tuple(Event("desaturation", dip.onset, dip.duration, 1) for dip in dips)
    findings = replace(find(spo2_ahi=count(2), events=events), dips=dips, **given)
    return summarise_found(findings, spo2)


@pytest.mark.parametrize(
    ("per_hour", "depth", "found", "apnea", "moderate"),
    [
        (0, 3, (), predict(APNEA, 0.576, 0.854)[1], predict(MODERATE, 0.82, 0.843)[1]),
        (6.875, 3, (), 0.29, 0.05),
        (7, 3, ("odi3",), predict(APNEA, 0.576, 0.854)[0], None),
        (8, 3, ("odi3",), 0.76, predict(MODERATE, 0.82, 0.843)[0]),
        (3.875, 4, (), 0.29, 0.05),
        (4, 4, ("odi4",), predict(APNEA, 0.462, 0.916)[0], None),
        (12, 8, ("mcgill", "odi3", "odi4"), 90 / 93, None),
    ],
)
def test_the_verdict_and_its_meaning_are_those_of_the_papers(
    per_hour, depth, found, apnea, moderate
):
    oximetry = judge(per_hour, depth).oximetry
    assert oximetry.verdict == ("abnormal" if found else "inconclusive")
    assert oximetry.verdict_findings == found
    values = oximetry.verdict_meaning.values
    assert values["apnea_share"] == pytest.approx(apnea, abs=0.006)
    assert values["moderate_share"] == pytest.approx(moderate, abs=0.006)


def test_an_inconclusive_oximetry_excludes_nothing_whatever_band_is_estimated():
    result = judge(2, 3)
    assert result.severity == "mild"
    assert "apnea_not_excluded" in [warning.code for warning in result.warnings]
    assert str(result).startswith("Oximetry inconclusive, which does not exclude apnea")


@pytest.mark.parametrize("age_years", [0.9, 18])
def test_no_published_rule_applies_to_an_infant_or_an_adult(age_years):
    oximetry = judge(12, 8, age_years=age_years).oximetry
    assert (oximetry.verdict, oximetry.mcgill_reason.code) == (None, "mcgill_not_for_age")


def test_mcgill_is_given_beside_an_alert_and_not_on_a_low_baseline():
    result = judge(12, 16)
    # Half an hour holds seven of the 96 dips, and the last five make a cluster too.
    assert result.alerts and "3 of 4; 14 clusters; 96/96/0 dips" in str(result)
    low = judge(12, 8, baseline=92)
    assert "Does not apply. The baseline is low, at 92%." in str(low)
    assert "mcgill" not in low.oximetry.verdict_findings and "mcgill" not in summary_row(low)
    assert judge(0, 3, baseline=91).oximetry.verdict_findings == ("hypoxemia",)


def test_one_dip_in_a_few_minutes_is_no_high_index(analyzer):
    oximetry = score(analyzer, sleeper().dip(100), OXIMETER, hours=0.1).oximetry
    assert (oximetry.odi3, oximetry.verdict, oximetry.verdict_meaning) == (10, "inconclusive", None)


@pytest.mark.parametrize("seed", range(5))
def test_the_times_under_each_level_and_the_delta_index_are_those_of_a_plain_loop(seed):
    rng = np.random.default_rng(seed)
    spo2 = np.float32(rng.integers(82, 100, 200).repeat(rng.integers(3, 30, 200)))
    spo2[500:520] = np.nan
    oximetry = measure_oximetry(spo2, [], [], np.ones(len(spo2), bool))
    known = [value for value in spo2.tolist() if value == value]
    for level in (94, 92, 90, 88, 85):
        share = sum(value < level for value in known) / len(known)
        assert getattr(oximetry, f"t{level}") == pytest.approx(100 * share)
    means = [sum(spo2[at : at + 12].tolist()) / 12 for at in range(0, len(spo2) - 11, 12)]
    changes = [abs(b - a) for a, b in pairwise(means) if a == a and b == b]
    assert oximetry.delta_index == pytest.approx(sum(changes) / len(changes))


def test_a_worse_obstructive_band_is_said_even_if_the_totals_would_hold():
    aside = tuple(LeftOut.from_event(event, "restless") for event in spread(1.5, start_h=0.1))
    result = summarise_found(find(spread(2, "central_apnea"), left_out=aside))
    assert (result.obstructive.severity, result.not_excluded) == ("none", ())
    assert "the obstructive AHI could be mild" in str(result)


@pytest.mark.parametrize("roles", [OXIMETER, POLYGRAPH])
@pytest.mark.parametrize("per_hour", [0, 15])
def test_on_oxygen_no_band_reassures(analyzer, roles, per_hour):
    bedside = sleeper(per_hour, kind="hypopnea", depth=1)
    result = score(analyzer, bedside, roles, conditions=Conditions(oxygen=True))
    assert result.severity_reason.code == "no_band_on_oxygen"
    assert {one.severity for one in result.estimates.values()} == {None}
    assert result.ahi_interval[1] >= 0.9 * per_hour
    assert result.oximetry.verdict_meaning is None and "normal under" not in str(result)


def test_on_oxygen_apneas_that_are_seen_still_make_a_night_severe(analyzer):
    result = score(
        analyzer, sleeper(20, depth=0), ("spo2", "airflow"), conditions=Conditions(oxygen=True)
    )
    assert result.severity == "severe"


def test_on_cpap_the_index_is_residual_and_the_same(analyzer):
    plain, treated = (
        score(analyzer, sleeper(8), conditions=Conditions(cpap=on)) for on in (False, True)
    )
    assert treated.estimates == plain.estimates
    assert "Residual obstructive AHI" in str(treated) and "esidual" not in str(plain)


@pytest.mark.parametrize(("seconds", "factor"), [(2, 1), (4, 1), (8, 1.2), (16, 1.74)])
def test_long_averaging_raises_the_interval_and_withholds_the_ranges(analyzer, seconds, factor):
    plain, stated = (
        score(analyzer, sleeper(8), OXIMETER, conditions=Conditions(averaging_s=s))
        for s in (None, seconds)
    )
    assert (stated.ahi, stated.ahi_interval[0]) == (plain.ahi, plain.ahi_interval[0])
    raised = (stated.ahi_interval[1] + 2) / (plain.ahi_interval[1] + 2)
    widening_of_a_short_night = (6 / plain.scored_hours) ** 0.5
    assert raised == pytest.approx(factor**widening_of_a_short_night, abs=0.02)
    assert ("normal under 7" in stated.summary(details=True)) == (seconds <= 4)
    assert "normal 97%" in stated.summary(details=True)


@pytest.mark.parametrize(
    "given",
    [
        {"oxygen": 1},
        {"cpap": "no"},
        {"averaging_s": 0},
        {"averaging_s": np.nan},
        {"averaging_s": True},
    ],
)
def test_bad_conditions_are_refused(given, analyzer):
    with pytest.raises(InputError, match="give"):
        Conditions(**given)
    with pytest.raises(InputError, match=r"hypnea\.Conditions"):
        score(analyzer, sleeper(), OXIMETER, conditions=given)


def test_conditions_reach_the_result_from_the_shell_and_outlive_a_revision(tmp_path, capsys):
    write_edf(tmp_path / "night.edf", simulate(1, hours=1.5).recording)
    flags = ["--oxygen", "--cpap", "--averaging", "8", "--details"]
    assert (
        main(["analyze", str(tmp_path / "night.edf"), *flags, "-o", str(tmp_path / "night.npz")])
        == 0
    )
    assert "Delta index" in capsys.readouterr().out
    result = hypnea.Result.load(tmp_path / "night.npz").revise(Corrections(awake=[(0, 60)]))
    assert result.conditions == Conditions(oxygen=True, cpap=True, averaging_s=8)
    assert result.severity not in ("none", "mild")
    assert (
        main(["compare", *[str(tmp_path / "night.npz")] * 2, "-o", str(tmp_path / "both.html")])
        == 0
    )
    assert "on oxygen, on CPAP" in (tmp_path / "both.html").read_text("utf-8")


def test_a_stream_takes_conditions_and_its_journal_holds_it_to_them(analyzer, tmp_path):
    def talk(*requests):
        conversation = Conversation(
            lambda *a, **k: analyzer.stream(*a, journal=tmp_path / "j", **k)
        )
        replies = [conversation.answer(json.dumps(request).encode()) for request in requests]
        if conversation.stream:
            conversation.stream.close()
        return replies[-1]

    start = {"type": "start", "version": 1, "rates": {"spo2": 1}}
    on_oxygen = start | {"conditions": {"oxygen": True}}
    assert "averaging_s" in talk(start | {"conditions": {"altitude": 3}})["message"]
    talk(on_oxygen, {"type": "push", "samples": {"spo2": [96, 97] * 20}})
    assert "conditions" in talk(start)["message"]
    assert talk(on_oxygen, {"type": "finish"})["result"]["conditions"]["oxygen"] is True
