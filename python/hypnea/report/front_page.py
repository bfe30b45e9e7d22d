"""The report's first page, as HTML. What is `if-unedited` is hidden once a reviewer edits."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from html import escape
from itertools import pairwise

import numpy as np

from hypnea.report import Heading, answer, facts, formats, lookups, names, strips, wording
from hypnea.report.normal_ranges import NormalRange, find_normal_ranges
from hypnea.result import Result
from hypnea.result_parts import SEVERITIES, Estimate, Oximetry

POOR_QUALITY = 0.8  # A signal with a smaller usable share is marked.
# The axis of the AHI runs a little past the highest interval, and for an infant at least so far.
AXIS_MARGIN, SHORTEST_INFANT_AXIS = 1.08, 10
# What the first printed page has room for: warnings, and characters of the reviewer's note.
FIRST_PAGE_WARNINGS, LONGEST_IMPRESSION = 3, 400
CONTINUED = "... (The whole note is on a later page.)"
ABOUT_ODI = "ODI3 and ODI4 count the falls in SpO2 of at least 3 and 4 points."


def heading(lines: Heading) -> str:
    pairs = "".join(
        f"<div><dt>{escape(name)}</dt><dd>{escape(text)}</dd></div>" for name, text in lines.items()
    )
    return f'<dl id="heading" class="heading">{pairs}</dl>' if pairs else ""


def alerts(result: Result) -> str:
    items = [
        f'<li data-kind="{escape(alert.kind)}"><strong>{escape(names.name_alert(alert.kind))}.'
        f"</strong> {escape(alert.message)}</li>"
        for alert in result.alerts
    ]
    sections = []
    if items:
        sections.append(
            '<section id="alerts" class="alerts if-unedited">'
            f"<h2>Alerts, whatever the AHI</h2><ul>{''.join(items)}</ul></section>"
        )
    if doubt := wording.state_not_excluded(result):
        sections.append(
            f'<section id="not-excluded" class="warnings if-unedited">'
            f"<b>{escape(doubt)}</b></section>"
        )
    return "".join(sections)


def cards(result: Result) -> str:
    """The leading answer comes first. A figure that the night cannot give has no card."""
    by_verdict = answer.leads_with_verdict(result)
    sections = []
    if result.oximetry and by_verdict:
        sections += [_verdict(result, result.oximetry), _main_oximetry(result, result.oximetry)]
    for place, (name, estimate) in enumerate(answer.list_indices(result)):
        sections.append(_index(name, estimate, result, is_first=place == 0))
    if result.ahi is None:
        sections.append(
            '<section><h2>AHI</h2><p class="ahi unscored">Not scored</p>'
            "<p>This night gives no AHI, which does not mean that it was normal. "
            "The warnings say why.</p></section>"
        )
    if result.oximetry and not by_verdict:
        sections.append(_main_oximetry(result, result.oximetry))
    return "".join(sections)


def _verdict(result: Result, oximetry: Oximetry) -> str:
    verdict = oximetry.verdict or ""
    meaning = oximetry.verdict_meaning or ""
    grounds = answer.state_grounds(result)
    return (
        f'<section><h2>Overnight oximetry</h2><p class="finding"><b id="verdict" '
        f'class="ahi {escape(verdict)}">{escape(verdict.capitalize())}</b> {escape(grounds)}</p>'
        f'<p class="why">{escape(meaning)}</p>'
        f'<p class="note">{escape(answer.state_rule())}</p></section>'
    )


def _index(name: str, estimate: Estimate, result: Result, *, is_first: bool) -> str:
    band = escape(estimate.severity or wording.name_missing_band(result))
    confidence = ""
    if estimate.severity and estimate.confidence is not None:
        confidence = f"{formats.state_confidence(estimate.confidence)} confidence"
    if estimate is result.obstructive:
        notes = ["The AHI without central apneas.", answer.state_obstructive_doubt(result)]
    else:
        notes = [answer.state_central(result), wording.state_reservation(result)]
    chances = f"Chances. {answer.state_chances(estimate)}" if is_first and estimate.chances else ""
    leads = is_first and not answer.leads_with_verdict(result)
    return (
        f'<section class="{"leading" if leads else "following"}"><h2>{escape(name)}</h2>'
        f'<p class="ahi">{formats.state_index(estimate.ahi)} '
        f"<small>per hour, over {result.scored_hours:.1f} h of {escape(result.denominator)}"
        "</small></p>"
        f"<p>90% interval <strong>{formats.state_interval(estimate.interval)}</strong></p>"
        f'<p class="verdict"><strong class="severity {escape(estimate.severity or "")}">'
        f"Severity: {band}</strong> {escape(confidence)}</p>"
        f'<p class="why">{escape(chances)}</p>'
        f'<p class="note">{escape(" ".join(notes))}</p></section>'
    )


def _main_oximetry(result: Result, oximetry: Oximetry) -> str:
    ranges, _ = find_normal_ranges(result)
    figures = facts.main_oximetry_facts(result)
    rows = "".join(_compare(name, figure, ranges.get(name)) for name, figure in figures)
    title = "Oxygen indices"
    if oximetry.verdict and not answer.leads_with_verdict(result):
        title = f"Oximetry: {oximetry.verdict}"
    score = wording.state_mcgill(result)
    mcgill = f"<b>McGill score:</b> {escape(score)}" if score else ""
    return (
        f'<section class="figures"><h2>{escape(title)}</h2><table id="oximetry">{rows}</table>'
        f'<p class="why">{mcgill}</p></section>'
    )


def whole_night(result: Result) -> str:
    drawn = draw_night(result, strips.find_scales([result]))
    return f'<section id="whole-night" class="whole-night">{drawn}</section>' if drawn else ""


def draw_night(result: Result, scales: Mapping[str, strips.Scale]) -> str:
    """The first strip carries the times."""
    has_samples = {role for role, signal in result.signals.items() if len(signal.values)}
    roles = [role for role in scales if role in has_samples]
    return "".join(
        strips.draw_strip(role, result, scales[role], has_times=role == roles[0]) for role in roles
    )


def impression(result: Result) -> str:
    if result.revision is None:
        return ""
    text = " ".join(word for note in result.revision.notes for word in note.split())
    if len(text) > LONGEST_IMPRESSION:
        text = text[:LONGEST_IMPRESSION] + CONTINUED
    return escape(text)


def arithmetic(result: Result) -> str:
    """What the AHI counts, what it leaves out, and the time that it is divided by."""
    sentences = (
        wording.state_denominator(result),
        wording.state_possible(result),
        wording.state_set_aside(result),
    )
    count = wording.state_count(result)
    return f"<p><strong>{escape(count)}</strong> {escape(' '.join(sentences))}</p>"


@dataclass(frozen=True)
class _AhiAxis:
    """Each band gets the same width, so that its name fits however high an interval goes.

    bounds: 0, the AHI at which each later band begins, and the end of the axis.
    """

    bounds: tuple[float, ...]

    def place(self, ahi: float) -> float:
        """In per cent of the width."""
        return float(np.interp(ahi, self.bounds, np.linspace(0, 100, len(self.bounds))))

    def style_span(self, low: float, high: float) -> str:
        left = self.place(low)
        return f'style="left:{left:.1f}%;width:{self.place(high) - left:.1f}%"'

    def style_point(self, ahi: float) -> str:
        return f'style="left:{self.place(ahi):.1f}%"'


def estimates(result: Result) -> str:
    """Each estimator's AHI and interval, drawn over the bands. The headline comes first."""
    if not result.estimates:
        return '<p class="note">No estimate of the AHI could be made.</p>'
    edges = lookups.severity_edges(result)
    highest = max(max(estimate.interval) for estimate in result.estimates.values())
    shortest_axis = 2 * max(edges) if edges else SHORTEST_INFANT_AXIS
    axis = _AhiAxis((0, *edges, max(AXIS_MARGIN * highest, shortest_axis)))

    bands = band_names = ""
    if edges:
        for band, (low, high) in zip(SEVERITIES, pairwise(axis.bounds), strict=True):
            bands += f'<i class="band {band}" {axis.style_span(low, high)}></i>'
            band_names += f"<span {axis.style_span(low, high)}>{band}</span>"
    ticks = "".join(
        f'<span class="tick" {axis.style_point(ahi)}>{ahi:g}</span>' for ahi in (0, *edges)
    )
    estimators = sorted(result.estimates, key=lambda name: name != result.headline)
    rows = "".join(_estimate_row(name, result, axis, bands) for name in estimators)
    return (
        '<table class="estimates">'
        f'<tr class="axis"><td></td><td class="scale">{band_names}</td></tr>{rows}'
        f'<tr class="axis"><td></td><td class="scale">{ticks}</td></tr></table>'
        f'<p class="note">{escape(wording.state_bands(result))}</p>'
    )


def _estimate_row(name: str, result: Result, axis: _AhiAxis, bands: str) -> str:
    estimate = result.estimates[name]
    return (
        f'<tr class="{"headline" if name == result.headline else ""}">'
        f'<th>From {escape(names.name_source(name))}</th><td class="scale">{bands}'
        f'<i class="interval" {axis.style_span(*estimate.interval)}></i>'
        f'<i class="point" {axis.style_point(estimate.ahi)}></i></td>'
        f"<td><b>{formats.state_index(estimate.ahi)}</b> "
        f"({formats.state_interval(estimate.interval)})</td></tr>"
    )


def warnings(result: Result) -> str:
    """Those that the first printed page has no room for are printed on the next."""
    others = wording.list_other_warnings(result)
    if not others:
        return ""
    printed, rest = others[:FIRST_PAGE_WARNINGS], others[FIRST_PAGE_WARNINGS:]
    items = [f"<li>{escape(warning)}</li>" for warning in printed]
    items += [f'<li class="screen">{escape(warning)}</li>' for warning in rest]
    if rest:
        items.append(f'<li class="print">The next page has {len(rest)} more.</li>')
    listed = "".join(items)
    return f'<section class="warnings if-unedited"><h2>Warnings</h2><ul>{listed}</ul></section>'


def further_warnings(result: Result) -> str:
    rest = wording.list_other_warnings(result)[FIRST_PAGE_WARNINGS:]
    if not rest:
        return ""
    items = "".join(f"<li>{escape(warning)}</li>" for warning in rest)
    title = "<h2>Further warnings</h2>"
    return f'<section class="warnings print if-unedited">{title}<ul>{items}</ul></section>'


def first_tables(result: Result) -> str:
    """The tables of the first printed page."""
    _, source = find_normal_ranges(result)
    further = facts.further_oximetry_facts(result)
    tables = _tables(
        ("more-oximetry", "More oximetry", further),
        ("pulse", "Pulse in sleep", facts.pulse_facts(result)),
        ("breathing", "Breathing", facts.breathing_facts(result)),
        ("co2", "Carbon dioxide", facts.co2_facts(result)),
    )
    if not further:
        return tables
    return f'{tables}<p class="note">{ABOUT_ODI} {escape(source)}</p>'


def further_tables(result: Result) -> str:
    tables = _tables(
        ("events", "Events", facts.event_facts(result) or [("None listed", "0")]),
        ("positions", "Position", facts.position_facts(result)),
        ("sleep", wording.name_staging(result), facts.sleep_facts(result)),
    )
    return tables + _quality(result)


def _tables(*groups: tuple[str, str, Sequence[tuple[str, ...]]]) -> str:
    return "".join(
        f'<section><h2>{title}</h2><table id="{name}">'
        f"{''.join(_row(*fact) for fact in listed)}</table></section>"
        for name, title, listed in groups
        if listed
    )


def _row(name: str, figure: str, aside: str = "", *, is_outside: bool = False) -> str:
    cells = f"<th>{escape(name)}</th><td>{escape(figure)}</td>"
    if aside:
        cells += f'<td class="range">{escape(aside)}</td>'
    return f'<tr class="{"outside" if is_outside else ""}">{cells}</tr>'


def _compare(name: str, figure: str, normal: NormalRange | None) -> str:
    if normal is None:
        return _row(name, figure)
    return _row(name, figure, normal.aside, is_outside=normal.excludes(figure))


def _quality(result: Result) -> str:
    rows = "".join(
        f'<tr class="{"poor" if share < POOR_QUALITY else ""}">'
        f"<th>{escape(names.name_signal(role))}</th>"
        f'<td class="bar"><div><i style="width:{share:.1%}"></i></div></td>'
        f"<td>{escape(formats.percent(share))}</td></tr>"
        for role, share in result.quality.items()
    )
    return f'<section><h2>Usable signal</h2><table class="quality">{rows}</table></section>'
