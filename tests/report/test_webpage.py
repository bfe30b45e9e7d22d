import re
from dataclasses import replace
from datetime import time

import numpy as np
import pytest
from made_up import HOSTILE, make_result, make_unscored, with_hostile_text
from scored_nights import score_night

from hypnea.recording import ROLES, Signal
from hypnea.result_parts import Alert, Rejected

COUNT_HEAT = """(() => {
  const { width, height } = byId("chart");
  const { data } = byId("chart").getContext("2d").getImageData(0, 0, width, height);
  let count = 0;
  for (let i = 0; i < data.length; i += 4) {
    count += data[i + 3] > 100 && [230, 159, 0].every((v, k) => Math.abs(data[i + k] - v) < 4);
  }
  return count;
})()"""
SPO2_HEAT = 'viewer.heatmaps.find(({ role }) => role === "spo2").name'


@pytest.fixture(scope="module")
def result():
    return replace(make_result(ROLES), start_time=time(23, 50))


def test_the_page_opens_on_the_whole_night_with_each_signal_and_a_heatmap(result, open_report):
    page = open_report(result)
    assert page.evaluate("viewer.view") == {"start": 0, "span": 3600}
    assert page.text("#readout") == "Showing 23:50:00 to 00:50:00"
    drawn = page.evaluate("""Object.fromEntries(night.signals.map(
      ({ role, values, rate }) => [role, [...values.slice(595 * rate, 705 * rate)]]))""")
    for role, signal in result.signals.items():
        expected = signal.values[round(595 * signal.rate) : round(705 * signal.rate)]
        tolerance = 0.25 if role == "pulse" else 0.05
        np.testing.assert_allclose(np.array(drawn[role], float), expected, atol=tolerance)
    assert page.evaluate(COUNT_HEAT) > 1000
    assert page.evaluate(SPO2_HEAT) == "Oximetry network: AHI (Grad-CAM)"
    page.evaluate('byId("heatmap").value = "none"; byId("heatmap").onchange()')
    assert page.evaluate(COUNT_HEAT) == 0


def test_stepping_through_the_queue_shows_each_span_reason_and_heatmap(result, open_report):
    page = open_report(result)
    for item in result.review[:3]:
        page.press("n")
        view = page.evaluate("viewer.view")
        assert view["start"] <= item.onset
        assert item.onset + item.duration <= view["start"] + view["span"]
        assert view["span"] <= item.duration + 100
        assert item.reason in page.text("#reason")
    page.press("p")
    assert "wake" in page.evaluate(SPO2_HEAT)


def test_the_reader_can_zoom_drag_read_values_and_visit_every_event(result, open_report):
    page = open_report(result)
    visited = page.evaluate("night.events.map(() => (viewer.stepEvent(1), viewer.selected.onset))")
    assert set(visited) == {event.onset for event in result.events if event.kind != "artefact"}
    page.click("[data-span='10']")
    page.press("-", "-", "+")
    assert page.evaluate("viewer.view.span") == 20
    page.evaluate("viewer.show(650, 600)")
    page.drag(page.point(800), page.point(500))
    assert page.evaluate("viewer.view") == pytest.approx({"start": 650, "span": 600}, abs=1)
    page.drag(page.point(650), clicks=2)
    assert page.evaluate("viewer.view") == pytest.approx({"start": 650, "span": 100}, abs=1)
    x, y = page.point(670)
    page.call("Input.dispatchMouseEvent", type="mouseMoved", x=x, y=y)
    assert "SpO2 unusable" in page.text("#readout")


def find_ink(page, colour):
    """The height in pixels over which the chart holds this colour."""
    return page.evaluate(f"""(() => {{
      const {{ width, height }} = byId("chart"), rows = new Set();
      const {{ data }} = byId("chart").getContext("2d").getImageData(0, 0, width, height);
      for (let i = 0; i < data.length; i += 4) {{
        const isIt = {list(colour)}.every((v, k) => Math.abs(data[i + k] - v) < 3);
        const x = i / 4 % width, y = Math.floor(i / 4 / width);
        if (isIt && data[i + 3] > 200 && x > 2 * GUTTER + 4) rows.add(y);
      }}
      return rows.size / 2;
    }})()""")


def test_rejected_signal_is_drawn_in_grey_and_follows_its_traces_gain(result, open_report):
    wave = 0.2 * np.sin(np.arange(36000) / 6).reshape(-1, 10)
    rejected = {
        "thorax": Rejected(np.arange(3600), wave),  # Its sensor is not among the signals at all.
        "spo2": Rejected(np.array([670]), np.array([[61.0]])),
    }
    signals = {role: result.signals[role] for role in ("spo2", "pulse")}
    page = open_report(replace(result, signals=signals, rejected=rejected, explanations=()))
    page.evaluate("viewer.show(2000, 30)")
    grey, before = (125, 135, 147), find_ink(page, (125, 135, 147))
    page.click("[title='Raise the gain of Pulse']")
    assert find_ink(page, grey) == before > 20
    page.click("[title='Lower the gain of Thorax']")
    assert find_ink(page, grey) == pytest.approx(before / 2, abs=3)
    page.evaluate("viewer.describeMoment(670.5)")
    assert "SpO2 61% (rejected)" in page.text("#readout")


@pytest.mark.parametrize("height", [768, 650])  # The whole screen, and what a browser leaves of it.
def test_on_a_small_laptop_the_controls_every_trace_and_the_time_axis_fit(height, open_report):
    page = open_report(score_night("whole"))
    page.resize(1366, height)
    try:
        page.press("n")
        for selector in (".toolbar", "#chart", "#accept", "#reason"):
            box = page.evaluate(
                f'document.querySelector("{selector}").getBoundingClientRect().toJSON()'
            )
            assert 0 <= box["top"] < box["bottom"] <= height
        assert page.evaluate("document.documentElement.scrollWidth") <= 1366
    finally:
        page.resize(1400, 900)


def test_every_band_is_named_in_full_however_high_an_interval_goes(result, open_report):
    wide = {name: replace(one, interval=(0, 200)) for name, one in result.estimates.items()}
    page = open_report(replace(result, estimates=wide))
    names = "[...document.querySelector('.axis').querySelectorAll('span')]"
    assert page.evaluate(f"{names}.map((one) => one.scrollWidth <= one.clientWidth)") == [True] * 4


def test_the_heading_is_the_callers_text_and_nothing_else(result, browser, tmp_path):
    result.save(tmp_path / "a.html", heading={"Name": f"$title {HOSTILE}", HOSTILE: "Ward 4"})
    browser.open(tmp_path / "a.html")
    assert browser.text("#heading").split("\n") == ["Name", f"$title {HOSTILE}", HOSTILE, "Ward 4"]
    assert browser.evaluate("document.images.length") == 0
    result.save(tmp_path / "a.html")
    assert 'id="heading"' not in (tmp_path / "a.html").read_text("utf-8")


def test_text_from_the_input_stays_text(result, open_report):
    page = open_report(replace(with_hostile_text(result), alerts=(Alert(HOSTILE, HOSTILE),)))
    page.press("n")
    assert page.evaluate("document.images.length") == 0
    for selector in ("#alerts li", ".warnings li", "#reason", "#heatmap", ".method"):
        assert HOSTILE in page.text(selector)


def test_an_unscored_night_says_so_and_its_controls_do_no_harm(open_report):
    page = open_report(make_unscored())
    page.evaluate('document.querySelectorAll("button").forEach((button) => button.click())')
    page.click("[data-span=Infinity]")
    page.drag(page.point(100), page.point(900))
    text = page.text("body")
    assert "Not scored" in text
    assert "Marked unusable: 13 min" in text
    assert not re.search("NaN|undefined|null|Severity:", text)


def test_the_page_refers_to_nothing_outside_itself(result, tmp_path):
    result.save(tmp_path / "<b>.html")
    page = (tmp_path / "<b>.html").read_text()
    assert not re.search(r"https?:|\s(src|href)=|url\(|@import", page)
    assert "<span>&lt;b&gt;</span>" in page


def test_ten_noisy_hours_of_every_signal_stay_under_5_mb(result, tmp_path):
    rng, signals = np.random.default_rng(0), {}
    for role, signal in result.signals.items():
        values = np.tile(signal.values, 10)
        signals[role] = Signal(values + rng.normal(0, 0.05, len(values)), signal.rate)
    maps = tuple(replace(e, values=np.tile(e.values, 10)) for e in result.explanations * 6)
    masks = {name: np.tile(mask, 10) for name, mask in result.masks.items()}
    long = replace(
        result, duration=36000, signals=signals, explanations=maps, masks=masks, stages=None
    )
    long.save(tmp_path / "n.html")
    assert 1e6 < (tmp_path / "n.html").stat().st_size < 5e6
