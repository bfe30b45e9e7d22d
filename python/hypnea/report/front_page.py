"""The report's first page, as HTML. What is `if-unedited` is hidden once a reviewer edits."""

from collections.abc import Mapping, Sequence
from html import escape

import numpy as np

from hypnea.report import Heading, answer, strips, wording
from hypnea.report.normal_ranges import NormalRange, find_normal_ranges
from hypnea.result import Result
from hypnea.result_parts import SEVERITIES, Estimate

POOR_QUALITY = 0.8
# What the first printed page has room for: warnings, and characters of the reviewer's note.
FIRST_PAGE_WARNINGS, LONGEST_IMPRESSION = 3, 400
CONTINUED = "... (The whole note is on a later page.)"
ABOUT_ODI = "ODI3 and ODI4 count the falls in SpO2 of at least 3 and 4 points."


def heading(lines: Heading) -> str:
    pairs = "".join(
        f"<div><dt>{escape(name)}</dt><dd>{escape(text)}</dd></div>" for name, text in lines.items()
    )
    return pairs and f'<dl id="heading" class="heading">{pairs}</dl>'


def alerts(result: Result) -> str:
    items = [
        f'<li data-kind="{escape(alert.kind)}"><strong>{escape(wording.name_alert(alert.kind))}.'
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
    sections = [_verdict(result)] if by_verdict else []
    for place, (name, estimate) in enumerate(answer.list_indices(result)):
        sections.append(_index(name, estimate, result, is_first=place == 0))
    if result.ahi is None:
        sections.append(
            '<section><h2>AHI</h2><p class="ahi unscored">Not scored</p>'
            "<p>This night gives no AHI, which does not mean that it was normal. "
            "The warnings say why.</p></section>"
        )
    if result.oximetry:
        sections.insert(1 if by_verdict else len(sections), _main_oximetry(result))
    return "".join(sections)


def _verdict(result: Result) -> str:
    verdict = (result.oximetry and result.oximetry.verdict) or ""
    meaning = (result.oximetry and result.oximetry.verdict_meaning) or ""
    grounds = answer.state_grounds(result)
    return (
        f'<section><h2>Overnight oximetry</h2><p class="finding"><b id="verdict" '
        f'class="ahi {escape(verdict)}">{escape(verdict.capitalize())}</b> {escape(grounds)}</p>'
        f'<p class="why">{escape(meaning)}</p>'
        f'<p class="note">{escape(answer.state_rule())}</p></section>'
    )


def _index(name: str, estimate: Estimate, result: Result, *, is_first: bool) -> str:
    band = escape(estimate.severity or wording.name_missing_band(result))
    sure = wording.state_confidence(estimate.confidence) if estimate.severity else ""
    if estimate is result.obstructive:
        notes = ["The AHI without central apneas.", answer.state_obstructive_doubt(result)]
    else:
        notes = [answer.state_central(result), wording.state_reservation(result)]
    chances = answer.state_chances(estimate) if is_first else ""
    leads = is_first and not answer.leads_with_verdict(result)
    return (
        f'<section class="{"leading" if leads else "following"}"><h2>{escape(name)}</h2>'
        f'<p class="ahi">{wording.state_index(estimate.ahi)} '
        f"<small>per hour, over {result.scored_hours:.1f} h of {escape(result.denominator)}"
        "</small></p>"
        f"<p>90% interval <strong>{wording.state_interval(estimate.interval)}</strong></p>"
        f'<p class="verdict"><strong class="severity {escape(estimate.severity or "")}">'
        f"Severity: {band}</strong> {escape(sure and f'{sure} confidence')}</p>"
        f'<p class="why">{escape(chances and f"Chances. {chances}")}</p>'
        f'<p class="note">{escape(" ".join(notes))}</p></section>'
    )


def _main_oximetry(result: Result) -> str:
    ranges, _ = find_normal_ranges(result)
    facts = wording.oximetry_facts(result)[: wording.MAIN_OXIMETRY]
    rows = "".join(_compare(name, figure, ranges.get(name)) for name, figure in facts)
    title = "Oxygen indices"
    if not answer.leads_with_verdict(result) and result.oximetry and result.oximetry.verdict:
        title = f"Oximetry: {result.oximetry.verdict}"
    mcgill = wording.state_mcgill(result)
    return (
        f'<section class="figures"><h2>{escape(title)}</h2><table id="oximetry">{rows}</table>'
        f'<p class="why">{mcgill and f"<b>McGill score:</b> {escape(mcgill)}"}</p></section>'
    )


def whole_night(result: Result) -> str:
    drawn = draw_night(
        result, {role: strips.find_scale(role, [result]) for role in ("spo2", "pulse")}
    )
    return drawn and f'<section id="whole-night" class="whole-night">{drawn}</section>'


def draw_night(result: Result, scales: Mapping[str, strips.Scale | None]) -> str:
    has_samples = {role for role, signal in result.signals.items() if len(signal.values)}
    drawn = [(role, scale) for role, scale in scales.items() if scale and role in has_samples]
    return "".join(
        strips.draw_strip(role, result, scale, has_times=role == drawn[0][0])
        for role, scale in drawn
    )


def impression(result: Result) -> str:
    words = " ".join(" ".join(result.revision.notes if result.revision else ()).split())
    return escape(words[:LONGEST_IMPRESSION] + CONTINUED if words[LONGEST_IMPRESSION:] else words)


def arithmetic(result: Result) -> str:
    """What the AHI counts, what it leaves out, and the time that it is divided by."""
    rest = (wording.state_denominator, wording.state_possible, wording.state_set_aside)
    words = " ".join(state(result) for state in rest)
    return f"<p><strong>{escape(wording.state_count(result))}</strong> {escape(words)}</p>"


def estimates(result: Result) -> str:
    if not result.estimates:
        return '<p class="note">No estimate of the AHI could be made.</p>'
    cuts = wording.severity_cuts(result)
    highest = max(estimate.interval[1] for estimate in result.estimates.values())
    top = max(1.08 * highest, 2 * max(cuts, default=5))

    def place(ahi: float) -> float:
        """Each band gets the same width, so that its name fits however high an interval goes."""
        return float(np.interp(ahi, (0, *cuts, top), np.linspace(0, 100, len(cuts) + 2)))

    def stretch(low: float, high: float) -> str:
        return f'style="left:{place(low):.1f}%;width:{place(high) - place(low):.1f}%"'

    edges = list(zip(SEVERITIES, (0, *cuts), (*cuts, top), strict=True)) if cuts else []
    bands = "".join(f'<i class="band {band}" {stretch(*span)}></i>' for band, *span in edges)
    names = "".join(f"<span {stretch(*span)}>{band}</span>" for band, *span in edges)
    ticks = "".join(
        f'<span class="tick" style="left:{place(cut):.1f}%">{cut:g}</span>' for cut in (0, *cuts)
    )

    def row(name: str, estimate: Estimate) -> str:
        is_headline, source = name == result.headline, f"From {wording.name_source(name)}"
        return (
            f'<tr class="{"headline" if is_headline else ""}"><th>{escape(source)}'
            f'</th><td class="scale">{bands}'
            f'<i class="interval" {stretch(*estimate.interval)}></i>'
            f'<i class="point" style="left:{place(estimate.ahi):.1f}%"></i></td>'
            f"<td><b>{wording.state_index(estimate.ahi)}</b> "
            f"({wording.state_interval(estimate.interval)})</td></tr>"
        )

    ranked = sorted(result.estimates.items(), key=lambda item: item[0] != result.headline)
    return (
        f'<table class="estimates"><tr class="axis"><td></td><td class="scale">{names}</td></tr>'
        f"{''.join(row(*item) for item in ranked)}"
        f'<tr class="axis"><td></td><td class="scale">{ticks}</td></tr></table>'
        f'<p class="note">{escape(wording.state_bands(result))}</p>'
    )


def warnings(result: Result) -> str:
    """Those that the first printed page has no room for are printed on the next."""
    others = wording.list_other_warnings(result)
    if not others:
        return ""
    items = [f"<li>{escape(warning)}</li>" for warning in others[:FIRST_PAGE_WARNINGS]]
    items += [f'<li class="screen">{escape(one)}</li>' for one in others[FIRST_PAGE_WARNINGS:]]
    if rest := len(others[FIRST_PAGE_WARNINGS:]):
        items.append(f'<li class="print">The next page has {rest} more.</li>')
    listed = "".join(items)
    return f'<section class="warnings if-unedited"><h2>Warnings</h2><ul>{listed}</ul></section>'


def further_warnings(result: Result) -> str:
    rest = wording.list_other_warnings(result)[FIRST_PAGE_WARNINGS:]
    items = "".join(f"<li>{escape(warning)}</li>" for warning in rest)
    title = "<h2>Further warnings</h2>"
    return (
        items and f'<section class="warnings print if-unedited">{title}<ul>{items}</ul></section>'
    )


def facts(result: Result) -> str:
    """The tables of the first printed page."""
    _, source = find_normal_ranges(result)
    further = wording.oximetry_facts(result)[wording.MAIN_OXIMETRY :]
    tables = _tables(
        ("more-oximetry", "More oximetry", further),
        ("pulse", "Pulse in sleep", wording.pulse_facts(result)),
        ("breathing", "Breathing", wording.breathing_facts(result)),
        ("co2", "Carbon dioxide", wording.co2_facts(result)),
    )
    return tables + (f'<p class="note">{ABOUT_ODI} {escape(source)}</p>' if further else "")


def further_facts(result: Result) -> str:
    tables = _tables(
        ("events", "Events", wording.event_facts(result) or [("None listed", "0")]),
        ("positions", "Position", wording.position_facts(result)),
        ("sleep", wording.name_staging(result), wording.sleep_facts(result)),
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
        f'<tr class="{"poor" * int(share < POOR_QUALITY)}">'
        f"<th>{escape(wording.name_signal(role))}</th>"
        f'<td class="bar"><div><i style="width:{share:.1%}"></i></div></td>'
        f"<td>{escape(wording.percent(share))}</td></tr>"
        for role, share in result.quality.items()
    )
    return f'<section><h2>Usable signal</h2><table class="quality">{rows}</table></section>'
