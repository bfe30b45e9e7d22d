"""What a doctor sees first: the summary, the first screen and the first printed page."""

import base64
import io
from dataclasses import replace
from datetime import time

import numpy as np
import pytest
from found import find, spread, summarise_found
from made_up import HOSTILE, make_result
from pypdf import PdfReader
from scored_nights import score_night

import hypnea
from hypnea import Conditions, Corrections
from hypnea.result_parts import Alert
from hypnea.simulation import simulate

HEADING = {"Name": "Ada Example", "Hospital number": "12345"}
PAPERS = {"A4": (8.27, 11.69), "Letter": (8.5, 11)}
OXIMETER = ("spo2", "pulse")
POLYGRAPH = (*OXIMETER, "airflow", "thorax", "co2")


@pytest.fixture(scope="module")
def analyzer():
    with hypnea.Analyzer(threads=1) as analyzer:
        yield analyzer


@pytest.mark.parametrize(("roles", "most"), [(OXIMETER, 150), (POLYGRAPH, 200)])
@pytest.mark.parametrize("seed", range(8))
def test_a_summary_is_brief_and_keeps_every_alert_and_doubt(analyzer, roles, most, seed):
    rng = np.random.default_rng(seed)
    traits = {"faults_per_h": 2, "spo2_baseline": rng.uniform(90, 98), "dip_depth": 8}
    night = simulate(seed, hours=rng.choice([3, 5]), roles=roles, traits=traits)
    conditions = Conditions(oxygen=seed % 4 == 1, cpap=seed % 4 == 2)
    age_years = (0.2, 3, 6, None)[seed // 2]
    result = analyzer.analyze(
        night.recording, age_years=age_years, explain=False, conditions=conditions
    )
    brief, whole = (" ".join(result.summary(details=d).split()) for d in (False, True))
    assert len(brief.split()) <= most
    assert all(alert.message in brief for alert in result.alerts)
    assert ("Not excluded" in brief) == bool(result.not_excluded)
    assert all(warning in whole for warning in result.warnings)


def test_a_teenager_under_adult_rules_is_reported_as_an_adult(analyzer):
    recording = simulate(1, age_years=15, ahi=12, hours=2, roles=OXIMETER).recording
    rules = hypnea.ScoringRules(adult_from_years=13)
    as_child = analyzer.analyze(recording, age_years=15).summary(details=True)
    as_adult = analyzer.analyze(recording, age_years=15, rules=rules).summary(details=True)
    for words in ("McGill", "normal under 7"):
        assert words in as_child
        assert words not in as_adult


def test_with_no_airflow_the_verdict_leads_and_the_ahi_follows_as_an_estimate():
    lines = [line for line in str(score_night("oximeter")).splitlines() if "ALERT" not in line]
    assert lines[0].startswith("Oximetry abnormal, by")
    assert any(line.startswith("Estimated AHI") for line in lines)


def test_with_typed_events_the_obstructive_ahi_leads_with_its_own_chances():
    result = summarise_found(find(spread(0.4) + spread(3, "central_apnea", start_h=0.1)))
    text = str(result)
    assert text.index("Obstructive AHI") < text.index("Chances") < text.index("Total AHI")
    assert result.chances["mild"] > 0.9 and "At least mild: 34%" in text


@pytest.mark.parametrize("sensors", ["oximeter", "polygraph"])
def test_the_first_screen_of_a_laptop_has_the_answer_the_indices_and_the_night(
    sensors, open_report
):
    alerts = tuple(Alert(kind, "SpO2 was low.") for kind in ("hypoxemia", "deep_desaturation"))
    page = open_report(replace(score_night(sensors), alerts=alerts))
    page.resize(1366, 768)
    try:
        for selector in ("#summary", ".strip.spo2"):
            bottom = page.evaluate(
                f'document.querySelector("{selector}").getBoundingClientRect().bottom'
            )
            assert 0 < bottom <= 700  # The browser's own bars take the rest.
        cards = page.text("#summary")
    finally:
        page.resize(1400, 900)
    assert "ODI3" in cards and "McGill" in cards and "Not known" not in cards


def crowd(result):
    """Every alert, a doubt, many long warnings and a long note."""
    kinds = (
        "hypoxemia",
        "deep_desaturation",
        "hypoventilation",
        "long_apnea",
        "central_predominant",
    )
    doubt = hypnea.Message("not_excluded", "Not excluded: " + "many words " * 20)
    return replace(
        result.revise(Corrections(note="A long impression. " * 60 + "The end.")),
        alerts=tuple(Alert(kind, "An alert of some length. " * 4) for kind in kinds),
        warnings=(doubt, *(f"Warning {n} " + "goes on " * 20 for n in range(9))),
    )


@pytest.mark.parametrize("paper", PAPERS)
@pytest.mark.parametrize("sensors", ["oximeter", "whole"])
def test_the_first_printed_page_stands_alone_and_every_page_has_the_heading(
    sensors, paper, browser, tmp_path
):
    crowd(score_night(sensors)).save(tmp_path / "night.html", heading=HEADING)
    browser.open(tmp_path / "night.html")
    width, height = PAPERS[paper]
    printed = browser.call("Page.printToPDF", paperWidth=width, paperHeight=height)["data"]
    sheets = PdfReader(io.BytesIO(base64.b64decode(printed))).pages
    first, *rest = (" ".join(sheet.extract_text().split()) for sheet in sheets)
    for words in (
        "Hypoxemia",
        "ODI3",
        "Pulse in sleep",
        "A long impression",
        "Signature",
        "medical device",
    ):
        assert words in first
    assert all("Ada Example" in text for text in (first, *rest))
    assert "Warning 8" in rest[0] and "The end." in " ".join(rest)


def test_one_key_reaches_the_signature_and_the_note_is_the_impression(open_report):
    page = open_report(score_night("oximeter"))
    page.press("g")
    assert page.evaluate("document.activeElement.id + document.activeElement.value") == "reviewer"
    page.click("#note")
    page.call("Input.insertText", text=HOSTILE)
    assert page.evaluate('byId("impression").textContent') == HOSTILE


def test_the_lights_are_clock_times_and_the_time_outside_them_is_not_drawn_as_wake(
    analyzer, open_report
):
    recording = replace(simulate(5, hours=5).recording, start=None, time_of_day=time(20, 30))
    result = analyzer.analyze(recording, explain=False, sleep=(time(21, 30), time(1)))
    page = open_report(result)
    assert "Lights off at 21:30, and on at 01:00." in page.text("header")
    labels = np.array(page.evaluate("viewer.stages.labels"))
    assert set(labels[:120]) == set(labels[540:]) == {-1} and (labels[120:540] > 0).any()
    assert np.isnan(result.plot().axes[0].patches[0].get_data().values[:120]).all()


def test_a_comparison_names_the_worst_night_on_one_scale_and_pools_nothing(analyzer, tmp_path):
    recordings = (simulate(1, age_years=6, ahi=ahi, hours=5).recording for ahi in (2, 20, 6))
    nights = [analyzer.analyze(recording, explain=False) for recording in recordings]
    assert hypnea.compare(nights).worst == "Night 2"
    comparison = hypnea.compare(nights, names=["Before", HOSTILE, "After"])
    comparison.save(tmp_path / "nights.html", heading={"Name": HOSTILE})
    page = (tmp_path / "nights.html").read_text("utf-8")
    assert HOSTILE not in page and "The worst night is &quot;&lt;/script" in page
    assert all(f"<td>{night.oximetry.odi3:.1f} /h</td>" in page for night in nights)
    assert page.count("90% interval") == 3
    scales = [strip.split("viewBox=")[1][:14] for strip in page.split('class="strip spo2"')[1:]]
    assert len(scales) == 3 and len(set(scales)) == 1


def test_unlike_nights_are_ranked_by_the_ahi_and_said_to_be_unlike(tmp_path):
    score_night("polygraph").save(tmp_path / "night.json")
    nights = [hypnea.Result.load(tmp_path / "night.json"), score_night("oximeter"), make_result()]
    comparison = hypnea.compare(nights)
    comparison.save(tmp_path / "nights.html")
    assert "with an AHI of" in str(comparison)
    assert "not like for like" in (tmp_path / "nights.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("nights", "names", "words"),
    [
        (1, None, "two or more"),
        (2, ["a"], "names do not fit"),
        (2, ["a", "a"], "names do not fit"),
        (2, "ab", "names do not fit"),
    ],
)
def test_a_comparison_refuses_what_it_cannot_show(nights, names, words, tmp_path):
    with pytest.raises(hypnea.InputError, match=words):
        hypnea.compare([make_result()] * nights, names=names)
    with pytest.raises(hypnea.InputError, match="takes results"):
        hypnea.compare(["first.edf", "second.edf"])
    with pytest.raises(hypnea.InputError, match=r"use \.html"):
        hypnea.compare([make_result()] * 2).save(tmp_path / "nights.pdf")
