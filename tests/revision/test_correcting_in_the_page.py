"""Real key presses and drags in Chromium. The page must then say what Python's report says."""

import json
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from made_up import HOSTILE
from scored_nights import find_quiet, list_breaths, score_night, set_aside

from hypnea import Corrections, Event, Result
from hypnea.interpret.review import find_set_aside
from hypnea.recording import Signal
from hypnea.report import changes, formats
from hypnea.result_parts import RESPIRATORY_KINDS, ReviewItem

RELEASED = Path(__file__).parents[1] / "released"
READ_FIGURES = """({
  live: byId("live-ahi").textContent,
  changes: [...document.querySelectorAll("#pending td")].map((one) => one.textContent),
  left: byId("left").textContent,
})"""
READ_FRONT = """[...document.querySelectorAll(".front > :not(.whole-night, .status)")]
  .filter((one) => one.checkVisibility()).flatMap((one) => one.innerText.split("\\n"))"""


@pytest.fixture(scope="module")
def result():
    return score_night("polygraph")


def assert_agrees(page, revised, earlier_changes=0):
    shown = page.evaluate(READ_FIGURES)
    made = revised.revision.changes[earlier_changes:]
    assert sorted(shown.pop("changes")) == sorted(changes.state_change(c, revised) for c in made)
    assert shown.pop("left") == f"{len(revised.review)} left"
    ahi = "Not scored"
    if revised.ahi is not None:
        ahi = f"AHI {formats.state_index(revised.ahi)} over {revised.scored_hours:.2f} h"
    assert shown == {"live": ahi}
    if made:
        # No other number is left in sight, but for the review's own progress.
        sections = page.evaluate(READ_FRONT)
        assert [text for text in sections if re.search(r"\d|Not scored", text)] == [ahi]
        assert "await hypnea revise" in " ".join(sections)


def save(page):
    name, path = page.download("s")
    assert name == "night.corrections.json"
    return Corrections.load(path), path


def look_at(page, seconds, span_s=200):
    page.evaluate(f"viewer.show({seconds}, {span_s})")


def test_one_key_accepts_a_possible_event_and_position_and_co2_follow(open_report):
    result = score_night("whole")
    page, (first, second, *_) = open_report(result), result.possible_events
    drawn = page.evaluate("night.signals.map(({ role }) => role)")
    assert drawn[-4:] == ["pleth", "co2", "position", "snore"]
    look_at(page, first.onset)
    page.drag(page.point(first.onset + 2, "Possible event"))
    page.press("a", "r")
    look_at(page, 14000, 6000)
    page.press("u")
    page.drag(page.point(12000), page.point(16000))
    revised = result.revise(save(page)[0])
    assert Event("hypopnea", first.onset, first.duration, 1.0) in revised.events
    assert not {first, second} & set(revised.possible_events)
    assert revised.co2 != result.co2
    assert revised.positions != result.positions
    assert_agrees(page, revised)


def set_some_aside(result):
    """Every third event of the first half of the night."""
    events = list_breaths(result)
    return set_aside(result, events[: len(events) // 2 : 3])


def test_one_key_counts_the_events_that_were_set_aside_and_another_takes_that_back(
    result, open_report
):
    result = set_some_aside(result)
    page = open_report(result)
    first, second, *_ = (at for at, item in enumerate(result.review) if item.kind == "set_aside")
    for index, key in ((first, "r"), (first, "a"), (second, "a"), (second, "r")):
        page.evaluate(f"viewer.review({index})")
        page.press(key)
    revised = result.revise(save(page)[0])
    counted, gone = (find_set_aside(result.review[at], result) for at in (first, second))
    assert set(revised.events) - set(result.events) == {replace(e, confidence=1) for e in counted}
    assert set(result.set_aside_events) - set(revised.set_aside_events) == {*counted, *gone}
    assert_agrees(page, revised)


def test_every_kind_of_correction_by_hand_gives_pythons_figures(result, open_report):
    page, quiet = open_report(result), find_quiet(result, after_s=1500)
    gone, retyped, moved, stretched = [e for e in list_breaths(result) if e.kind == "hypopnea"][-4:]
    for event, key in ((gone, "Delete"), (retyped, "2")):
        look_at(page, event.onset)
        page.drag(page.point(event.onset + 3, "Hypopnea"))
        page.press(key)
    for event, start in (
        (moved, moved.onset + moved.duration / 2),
        (stretched, stretched.end - 0.2),
    ):
        look_at(page, event.onset)
        page.drag(page.point(start, "Hypopnea"), page.point(start - 2, "Hypopnea"))
    look_at(page, quiet + 60)
    page.press("e", "1")
    page.drag(page.point(quiet + 75), page.point(quiet + 35))
    look_at(page, 3600, 3600)
    for key, start, stop in (("w", 3000, 3600), ("u", 3900, 4200)):
        page.press(key)
        page.drag(page.point(start), page.point(stop))

    revised = result.revise(save(page)[0])
    assert_agrees(page, revised)
    made = {change.action: change for change in revised.revision.changes}
    assert len(revised.revision.changes) == 7
    assert (made["removed"].before, made["retyped"].after.kind) == (gone, "central_apnea")
    moves = [change for change in revised.revision.changes if change.action == "moved"]
    assert [(c.onset - c.before.onset, c.duration - c.before.duration) for c in moves] == [
        pytest.approx((-2, 0), abs=0.3),
        pytest.approx((0, -2.2), abs=0.3),
    ]
    for action, span in {"added": (quiet + 35, 40), "awake": (3000, 600)}.items():
        assert (made[action].onset, made[action].duration) == pytest.approx(span, abs=1)
    assert f"AHI {formats.state_index(revised.ahi)}" in page.text("#live")


def test_verdicts_change_the_scoring_and_undo_takes_them_back(result, open_report):
    first, quiet = list_breaths(result)[0], find_quiet(result, after_s=1500)
    queue = (
        ReviewItem(first.onset, first.duration, 0.5, "Long.", "apnea"),
        ReviewItem(quiet, 20, 0.6, "Unsure.", "missed"),
        ReviewItem(3000, 100, 0, "Low.", "dip"),
        ReviewItem(0, result.duration, 0, "Odd."),
    )
    result = replace(result, review=queue)
    page = open_report(result)
    untouched = page.text(".front")
    page.press("n", "r", "a", "r")
    corrections, _ = save(page)
    assert (corrections.remove, corrections.unusable) == ((first,), ((3000, 3100),))
    assert corrections.add == (Event("hypopnea", quiet, 20, 1),)
    revised = result.revise(corrections)
    assert [item.reason for item in revised.review] == ["Odd."]
    assert_agrees(page, revised)
    edited = page.text(".front")

    page.press("z", "Control+z", "z")
    assert page.text(".front") == untouched != edited
    page.press("y", "Control+Shift+z", "y")
    assert page.text(".front") == edited
    page.click("#queue button")
    page.press("a")
    assert save(page)[0].remove == ()


def test_rejecting_a_group_removes_only_its_uncertain_events(open_report):
    result = score_night("oximeter")
    first, sure, last = list_breaths(result)[:3]
    confidences = {first: 0.6, sure: 0.95, last: 0.7}
    events = tuple(replace(e, confidence=confidences.get(e, e.confidence)) for e in result.events)
    group = ReviewItem(first.onset, last.end - first.onset, 0.6, "Uncertain.", "events")
    result = replace(result, events=events, review=(group,))
    page = open_report(result)
    page.press("n", "j", "j")
    assert page.evaluate("viewer.selected.onset") == last.onset
    page.press("r")
    assert save(page)[0].remove == ()  # Only the last of them was in view.
    page.press("r")
    corrections, _ = save(page)
    assert [event.onset for event in corrections.remove] == [first.onset, last.onset]
    assert_agrees(page, result.revise(corrections))


def test_an_event_cannot_be_drawn_over_another(result, open_report):
    page, event = open_report(result), list_breaths(result)[0]
    look_at(page, event.onset)
    page.drag(page.point(event.onset - 5), page.point(event.onset + 5), held="Shift")
    assert "would overlap" in page.text("#said")
    assert save(page)[0].add == ()


def test_work_is_saved_loaded_and_never_lost_without_a_warning(result, open_report, tmp_path):
    page = open_report(result)
    page.press("j", "Delete")
    page.click("#note")
    page.press(*"rare", "Backspace")
    page.call("Input.insertText", text=HOSTILE)
    page.press("Escape")
    page.agrees = False
    page.evaluate("location.reload()")
    page.wait_for("Page.javascriptDialogClosed")
    assert page.dialogs == ["beforeunload"]
    figures = page.evaluate(READ_FIGURES)
    corrections, path = save(page)
    assert (corrections.note, corrections.decisions) == (f"rar{HOSTILE}", ())

    page.evaluate("location.reload()")
    page.wait_for("Page.loadEventFired")
    page.evaluate("viewerReady.then((ready) => { window.viewer = ready; })")
    assert page.dialogs == ["beforeunload"]
    page.press("k", "Delete")
    page.upload("#load", path)
    assert page.dialogs[1:] == ["confirm"]
    assert page.evaluate(READ_FIGURES) != figures
    page.agrees = True
    page.upload("#load", path)
    assert page.evaluate(READ_FIGURES) == figures
    assert HOSTILE in page.text("#pending")
    assert save(page)[0] == corrections

    document = json.loads(path.read_text())
    for change, words in (({"night": "0" * 16}, "another night"), ({"add": [7]}, "damaged")):
        (tmp_path / "other.json").write_text(json.dumps(document | change))
        page.upload("#load", tmp_path / "other.json")
        assert words in page.text("#said")
        assert page.evaluate(READ_FIGURES) == figures
    assert HOSTILE in open_report(result.revise(corrections)).text("#changes")
    assert page.evaluate("document.images.length") == 0


def test_nothing_out_of_sight_changes_until_it_has_been_shown(result, open_report):
    first = list_breaths(result)[0]
    result = replace(
        result, review=(ReviewItem(first.onset, first.duration, 0.5, "Long.", "apnea"),)
    )
    page, is_shown = open_report(result), f"viewer.isShowing({{onset: {first.onset}, duration: 1}})"
    for hide in (f"viewer.show({first.onset + 2640}, 120)", "scrollTo(0, 0)", "scrollTo(0, 1e5)"):
        for key in ("r", "Delete", "3"):
            page.evaluate(f"viewer.review(0); {hide}")
            assert not page.evaluate(is_shown)
            page.press(key)
            assert "Nothing was changed" in page.text("#said")
            assert page.evaluate(f"{is_shown} && !viewer.editor.isUnsaved")
    page.press("r")
    assert "Rejected item 1, which removes 1 event" in page.text("#said")
    page.press("z", "Delete")
    look_at(page, first.onset + 2640)
    page.press("z")
    assert page.evaluate(is_shown)


def test_a_review_is_signed_and_is_finished_only_when_every_item_is_decided(result, open_report):
    page = open_report(result)
    for field, text in (("#reviewer", f"Sara {HOSTILE}"), ("#reviewed-at", "3 May")):
        page.click(field)
        page.press(*text[:3])  # These are also the keys that save, accept and reject.
        page.call("Input.insertText", text=text[3:])
    page.press("Escape", "n", "a")
    assert "not finished" in page.text("#status")
    assert not result.revise(save(page)[0]).reviewed
    assert "does not count as reviewed" in page.text("#said")

    page.press(*"a" * (len(result.review) - 1))
    assert page.text("#status").startswith(f"Reviewed on this page by Sara {HOSTILE} (3 May)")
    revised = result.revise(save(page)[0])
    assert_agrees(page, revised)
    assert (revised.reviewed, revised.revision.decided) == (True, len(result.review))
    assert open_report(revised).text("#status").startswith(f"Reviewed by Sara {HOSTILE} (3 May)")
    assert page.evaluate('byId("signed-by").textContent') == f"Sara {HOSTILE}"
    assert page.evaluate("document.images.length") == 0


def test_a_span_is_marked_asleep_by_hand_but_not_inside_one_marked_awake(result, open_report):
    result = set_some_aside(result)
    page = open_report(result)
    look_at(page, 4500, 9000)
    for key, start, stop in (("w", 8000, 8800), ("l", 8200, 8600)):
        page.press(key)
        page.drag(page.point(start), page.point(stop))
    assert "wholly in time that is left out" in page.text("#said")
    page.drag(page.point(20), page.point(7000))
    revised = result.revise(save(page)[0])
    assert revised.stages.labels[2:230].all()
    assert len(revised.set_aside_events) < len(result.set_aside_events)
    assert_agrees(page, revised)


def draw_corrections(result, rng):
    """From a few changes to most of the night's."""
    share = rng.choice([0.05, 0.5, 0.95])
    kinds = rng.choice([*RESPIRATORY_KINDS, "desaturation"], 2)
    remove = [event for event in result.events if rng.random() < share]
    starts = rng.choice(int(result.duration) // 60 - 1, int(60 * share) + 1, replace=False)
    add = [
        Event(str(rng.choice(kinds)), 60 * start + rng.uniform(0, 15), rng.uniform(5, 40), 1)
        for start in starts
    ]
    awake, unusable, asleep = (
        [
            (start, start + rng.exponential(result.duration / 12))
            for start in rng.uniform(0, result.duration, rng.integers(3))
        ]
        for _ in range(3)
    )
    left_out = [*awake, *unusable, *(result.basis.excluded if result.basis else ())]
    asleep = [span for span in asleep if not any(a - 1 <= span[0] <= b + 1 for a, b in left_out)]
    return Corrections(remove=remove, add=add, awake=awake, asleep=asleep, unusable=unusable)


def deepen(result):
    """Make dips deep and the baseline low, in fractions of a point, so that alerts come and go."""
    values = result.signals["spo2"].values
    signals = {**result.signals, "spo2": Signal(2.3 * (values - np.nanmedian(values)) + 93, 1.0)}
    return replace(result, signals=signals)


NIGHTS = {
    "polygraph": lambda: score_night("polygraph"),
    "oximeter": lambda: score_night("oximeter"),
    "deep dips": lambda: deepen(score_night("oximeter")),
    "infant with no pulse": lambda: score_night("spo2", 0.3),
    "adult with airflow alone": lambda: score_night("airflow", 40),
    "revised": lambda: score_night("polygraph").revise(
        Corrections(awake=[(3000, 5000)], asleep=[(0, 600)])
    ),
    "version 1": lambda: Result.load(RELEASED / "result-1.npz"),
    "some set aside": lambda: set_some_aside(score_night("polygraph")),
    "adult with heartbeats alone": lambda: score_night("beats", 40),
}


@pytest.mark.parametrize("name", NIGHTS)
def test_any_corrections_give_pythons_figures(name, open_report, tmp_path):
    result, rng = NIGHTS[name](), np.random.default_rng(list(NIGHTS).index(name))
    page, earlier = open_report(result), len(result.revision.changes) if result.revision else 0
    for _ in range(4):
        corrections = draw_corrections(result, rng)
        corrections.save(tmp_path / "corrections.json")
        page.upload("#load", tmp_path / "corrections.json")
        assert page.text("#said") == "Loaded corrections.json."
        assert_agrees(page, result.revise(corrections), earlier)
