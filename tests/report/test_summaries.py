"""What the terminal summary, summary.csv and the report's first page say."""

import re
from dataclasses import replace
from datetime import time

import pytest
from made_up import HOSTILE, make_result, make_unscored, with_hostile_text
from scored_nights import score_night

from hypnea import InputError
from hypnea.report.tables import SUMMARY_COLUMNS, summary_row
from hypnea.result_parts import Alert, Basis, Errors, Estimate, Event, PulseRate

LOW = Alert("hypoxemia", "SpO2 was under 90% for 12% of sleep.")


@pytest.fixture(scope="module")
def result():
    return make_result()


@pytest.fixture(params=["terminal", "report"])
def show(request, tmp_path):
    def words_of(result):
        if request.param == "terminal":
            return " ".join(result.summary(details=True).split())
        result.save(tmp_path / "night.html")
        body = (tmp_path / "night.html").read_text("utf-8").split("<body>")[1].split("<script")[0]
        return " ".join(re.sub("<[^>]*>", " ", body).split())

    return words_of


def aged(result, years):
    return replace(result, provenance=replace(result.provenance, options={"age_years": years}))


def test_alerts_come_before_the_ahi(result, show):
    words = show(replace(result, alerts=(LOW,)))
    assert words.index(LOW.message) < words.index("7.3")
    assert LOW.message in show(replace(make_unscored(), alerts=(LOW,)))


def test_alerts_lead_the_cohort_summary(result):
    row = summary_row(replace(result, alerts=(LOW, Alert("long_apnea", "Long."))))
    assert SUMMARY_COLUMNS[:2] == ("file", "alerts")
    assert row["alerts"] == "hypoxemia long_apnea"
    assert row.keys() <= set(SUMMARY_COLUMNS)


def test_the_obstructive_ahi_leads_or_the_total_is_said_to_include_central_events(result, show):
    typed = replace(result, obstructive=Estimate(2.4, (1.1, 4.2), "mild", 0.6, ""))
    assert re.search(r"2\.4.{0,70}everity:? mild", show(typed))
    assert summary_row(typed)["obstructive_severity"] == "mild"
    assert show(typed).index("2.4") < show(typed).index("7.3")
    assert "central events, of which healthy preschoolers" in show(result)
    assert "preschoolers" not in show(typed)


def test_a_missing_band_is_cannot_tell_with_the_reason(result, show):
    words = show(replace(result, severity=None, confidence=None, severity_reason="Too short."))
    assert "cannot tell" in words
    assert "Too short." in words
    assert "cannot tell" not in show(aged(replace(result, severity=None), 0.2))


def test_the_headline_shows_its_division(result, show):
    events = tuple(event for event in result.events if event.kind == "hypopnea")[:3]
    basis = Basis(3, *[()] * 6, (0, 3600), (1, 5, 10), Errors((), ()), {})
    listed = replace(result, events=events, basis=basis, headline="rules")
    assert "3 events in 0.90 h of sleep." in show(listed)
    estimated = replace(listed, basis=replace(listed.basis, count=6.6), headline="spo2_ahi")
    assert "About 7 events in 0.90 h of sleep, estimated from the oximeter" in show(estimated)
    assert "marks 3" in show(estimated)
    assert "spo2_ahi" not in show(estimated).split("How this was scored")[0]


def test_mcgill_is_left_out_for_an_adult_and_on_a_low_baseline(result, show):
    assert "McGill" in show(result) and "McGill" in show(replace(result, alerts=(LOW,)))
    low = replace(result, oximetry=replace(result.oximetry, mean=91.9))
    assert "McGill" not in show(aged(result, 18))
    assert "Does not apply. The baseline is low." in show(low)
    for other in (aged(result, 18), low):
        assert "mcgill" not in summary_row(other)


def test_discarded_dips_are_reported_with_their_nadir(result, show):
    oximetry = replace(result.oximetry, discarded_dips=4, discarded_nadir=71.0)
    assert "discarded as artefact 4 (to 71%)" in show(replace(result, oximetry=oximetry))


def test_only_a_childs_oximetry_stands_beside_normal_ranges(result, show):
    assert re.search(r"ODI3 6\.1 /h \(?normal under 7", show(result))
    assert re.search(
        r"ODI3 6\.1 /h \(?healthy infants: about 25 at one month", show(aged(result, 0.1))
    )
    assert "normal" not in show(aged(result, 40))


def test_the_queue_and_the_figure_give_times_of_day_across_midnight(result, tmp_path):
    timed = replace(result, start_time=time(23, 50, 30))
    timed.save(tmp_path / "night.html")
    page = (tmp_path / "night.html").read_text("utf-8")
    assert "00:05:30, 30 s" in page
    assert "recorded from 23:50 to 00:50" in page
    axis = timed.plot().axes[-1]
    assert axis.get_xticklabels()[0].get_text() == "00:00"
    assert axis.get_xticks()[0] == pytest.approx(9.5 / 60)


def test_a_result_prints_as_a_short_summary():
    result = make_result()
    headline = "AHI 7.3 /h (90% interval 4.6 to 11.2), severity moderate (confidence 81%)"
    assert repr(result) == f"<Result: {headline}>"
    lines = str(result).splitlines()
    assert lines[0] == f"Estimated {headline}"
    assert len(lines) < 20
    assert result.warnings[0] in str(result)
    assert "certified medical device" in str(replace(result, evidence="Trained somehow."))
    assert str(make_unscored()).startswith("Not scored")


def test_rounding_does_not_carry_an_ahi_into_the_next_band():
    assert "AHI 4.96 " in str(replace(make_result(), ahi=4.96, severity="mild"))


@pytest.mark.parametrize(
    ("age_years", "words"),
    [
        (None, "a child is assumed: an AHI is mild from 1, moderate from 5 and severe from 10"),
        (17.9, "For a child of 17.9, an AHI is mild from 1"),
        (18, "For an adult of 18, an AHI is mild from 5, moderate from 15 and severe from 30"),
        (0.5, "No severity bands"),
    ],
)
def test_the_summary_says_whose_bands_apply(age_years, words):
    assert words in " ".join(make_result(age_years=age_years).summary(details=True).split())


def test_the_notebook_form_keeps_text_as_text():
    html = with_hostile_text(make_result())._repr_html_()
    assert HOSTILE not in html
    assert "&lt;img" in html


def test_the_pulse_and_the_lengths_of_events_are_summarised(result, show):
    events = (Event("hypopnea", 10, 8, 1), Event("hypopnea", 90, 16, 1), Event("apnea", 200, 21, 1))
    words = show(replace(result, events=events, pulse=PulseRate(81.4, 64, 112)))
    assert re.search(r"Hypopnea 2 \(?mean 12 s, longest 16 s", words)
    assert re.search(r"Apnea, untyped 1 \(?21 s", words)
    assert re.search("Mean 81 /min,? Lowest 64 /min,? Highest 112 /min", words)


def test_no_sentence_of_evidence_is_printed_twice(show):
    words = show(score_night("polygraph"))
    for phrase in ("never seen a real child", "hypnea is not a certified", "published errors"):
        assert words.count(phrase) == 1


def test_a_heading_is_refused_where_it_could_not_be_shown(result, tmp_path):
    with pytest.raises(InputError, match=r"\.json file has no heading"):
        result.save(tmp_path / "night.json", heading={"Name": "Ada"})
    for heading in ("Ada", {"Age": 6}, [("Name", "Ada")]):
        with pytest.raises(InputError, match="text to text") as caught:
            result.save(tmp_path / "night.html", heading=heading)
    assert not list(tmp_path.iterdir())
    assert repr(heading) not in str(caught.value)


def test_a_figure_shows_its_heading_as_text(result):
    from hypnea.report.figure import plot

    figure = plot(result, {"Name": r"$\broken{$"})
    figure.draw_without_rendering()
    assert figure.get_suptitle().startswith(r"Name: $\broken{$")
