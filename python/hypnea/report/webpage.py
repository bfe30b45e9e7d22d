"""The HTML report: one page that needs no network. Its summary reads without JavaScript."""

import json
import re
from collections.abc import Iterable, Iterator
from html import escape
from importlib.resources import files
from pathlib import Path
from string import Template

from hypnea.errors import InputError
from hypnea.files import atomic_path
from hypnea.report import Heading, changes, facts, formats, front_page, names, wording
from hypnea.report.editor_data import pack_editor_data
from hypnea.report.viewer_data import list_queue, pack_viewer_data
from hypnea.result import Result, Signature
from hypnea.result_parts import POSSIBLE, ReviewItem

SCRIPTS = ("series", "wording", "draft", "summary", "figures", "chart", "viewer", "editor")
PRINTED_REVIEW_ITEMS = 20
STAKES = {"alert": "Could change an alert", "band": "Could change the severity"}


def write_html(result: Result, path: Path, heading: Heading | None = None) -> None:
    data = pack_viewer_data(result) | {"name": path.stem}
    unrevisable = ""
    try:
        data |= pack_editor_data(result)
    except InputError as error:
        unrevisable = f"This report cannot take corrections. {error}"
    alert_names = ", ".join(names.name_alert(alert.kind) for alert in result.alerts)
    earlier_alerts = f"Alerts before your changes: {alert_names}." if alert_names else ""
    signature = _find_final_signature(result)
    page = Template(read_part("report.html")).substitute(
        title=escape(path.stem),
        style=read_part("report.css"),
        script="\n".join(read_part(f"{name}.js") for name in SCRIPTS),
        # No text in the data may close its script element.
        data=json.dumps(data, separators=(",", ":")).replace("<", "\\u003c"),
        recording=escape(_state_night(result)),
        heading=front_page.heading(heading or {}),
        reviewer=escape(signature.reviewer),
        reviewed_at=escape(signature.reviewed_at),
        alerts=front_page.alerts(result),
        alert_names=escape(alert_names),
        earlier_alerts=escape(earlier_alerts),
        cards=front_page.cards(result),
        whole_night=front_page.whole_night(result),
        impression=front_page.impression(result),
        calibration=escape(wording.state_calibration(result) if result.chances else ""),
        arithmetic=front_page.arithmetic(result),
        estimates=front_page.estimates(result),
        status=escape(changes.state_review(result)),
        automatic=escape(changes.state_automatic(result)),
        warnings=front_page.warnings(result),
        evidence=escape(wording.state_evidence(result)),
        facts=front_page.first_tables(result),
        further_facts=front_page.further_tables(result),
        further_warnings=front_page.further_warnings(result),
        unrevisable=escape(unrevisable),
        changes=_changes(result),
        review_count=len(result.review),
        review=_review(result),
        method=_method(result),
    )
    with atomic_path(path) as temporary:
        temporary.write_text(page, encoding="utf-8", errors="replace")


def read_part(name: str) -> str:
    return (files("hypnea.report") / "page" / name).read_text(encoding="utf-8")


def _find_final_signature(result: Result) -> Signature:
    """The report is left unsigned until its review is finished."""
    if result.reviewed and result.revision and result.revision.signatures:
        return result.revision.signatures[-1]
    return Signature(reviewer="", reviewed_at="")


def _state_night(result: Result) -> str:
    parts = filter(None, [wording.state_recording(result), wording.state_conditions(result)])
    return f"{'; '.join(parts)}. {wording.state_lights(result)}"


def _review(result: Result) -> str:
    items = "".join(
        f'<li class="{"unprinted" if index >= PRINTED_REVIEW_ITEMS else ""}">'
        '<button type="button">'
        f'<span class="when">{_state_span(item, result)}</span> '
        f"{_state_doubt(item)} "
        f'<span class="reason">{escape(item.reason)}</span></button></li>'
        for index, item in enumerate(list_queue(result))
    )
    if not items:
        return '<p class="note">Nothing was flagged for review.</p>'
    more = len(list_queue(result)) - PRINTED_REVIEW_ITEMS
    rest = f'<p class="note print">{more} more are listed in the report on screen.</p>'
    return f'<ol id="queue">{items}</ol>{rest if more > 0 else ""}'


def _state_doubt(item: ReviewItem) -> str:
    if item.could_change in STAKES:
        return f'<span class="stakes {item.could_change}">{STAKES[item.could_change]}</span>'
    if item.kind == POSSIBLE:
        return '<span class="sure">Optional</span>'
    # A failed sensor or a doubt about the whole night has no probability.
    sure = f"{formats.state_confidence(item.confidence)} confidence" if item.confidence else ""
    return f'<span class="sure">{escape(sure)}</span>'


def _state_span(item: ReviewItem, result: Result) -> str:
    if item.duration >= result.duration - 1:
        return "Whole night"
    return f"{formats.state_time(result, item.onset)}, {formats.state_length(item.duration)}"


def _changes(result: Result) -> str:
    revision = result.revision
    if revision is None or not (revision.changes or revision.notes):
        return ""
    listed = [
        (formats.state_time(result, change.onset), changes.state_change(change, result))
        for change in revision.changes
    ]
    notes = "".join(f'<p class="typed">{escape(note)}</p>' for note in revision.notes)
    return (
        '<section id="changes" class="changes"><h2>The reviewer\'s changes and notes</h2>'
        f"{_table(listed)}{notes}</section>"
    )


def _method(result: Result) -> str:
    made = result.provenance
    channels = ((names.name_signal(role), label) for role, label in made.channels.items())
    options = [
        (name, value) for name, value in made.options.items() if not name.startswith("lights_")
    ]
    return _table(
        [
            *_list_evidence(result),
            *((names.name_model(name), f"Not used: {why}") for name, why in result.skipped.items()),
            ("Channels", _list(channels)),
            ("Options", _list(options)),
            ("Backend", made.backend),
            ("Model hashes", _list((name, digest[:12]) for name, digest in made.models.items())),
            ("Versions", _list(made.versions.items())),
        ]
    )


def _list_evidence(result: Result) -> Iterator[tuple[str, str]]:
    """Each sentence is said once, and the first page has said the headline's."""
    said = set(_split_sentences(wording.state_evidence(result)))
    for name, estimate in result.estimates.items():
        unsaid = [one for one in _split_sentences(estimate.evidence) if one not in said]
        said.update(unsaid)
        yield names.name_model(name), " ".join(unsaid)


def _split_sentences(text: str) -> list[str]:
    return re.split(r"(?<=\.) ", text)


def _list(pairs: Iterable[tuple[str, object]]) -> str:
    return "; ".join(f"{name}: {value}" for name, value in pairs if value not in (None, ""))


def _table(lines: facts.Facts) -> str:
    rows = (
        f"<tr><th>{escape(name)}</th><td>{escape(text)}</td></tr>" for name, text in lines if text
    )
    return f"<table>{''.join(rows)}</table>"
