"""A result as text, for a terminal or a notebook: a brief summary, or every figure."""

import textwrap
from html import escape

from hypnea.detection.calibration_wording import REHEARSAL
from hypnea.interpret.left_out_wording import name_findings
from hypnea.interpret.wording import APNEA_NOT_EXCLUDED
from hypnea.messages import count_nouns
from hypnea.report import answer, changes, facts, formats, lookups, names, wording
from hypnea.report.facts import Facts
from hypnea.report.normal_ranges import find_normal_ranges
from hypnea.result import Result

LINE_WIDTH = 100
LABEL_WIDTH = 12
HEADLINE = ""  # A headline is a line with no label.
NO_BREAK = "\N{NO-BREAK SPACE}"
# What a doctor reads in twenty seconds. The warnings that would not fit are only counted.
MOST_WORDS, MOST_WORDS_WITH_AIRFLOW = 150, 200
SPARE_LINES = ("Scored", "Meaning", "Central")  # They give way, in turn, to alerts and doubts.


def format_text(result: Result, *, details: bool = False, warnings: bool = True) -> str:
    lines = _list_lines(result, details=details, warnings=warnings)
    return "\n".join(_wrap(*line) for line in lines).replace(NO_BREAK, " ")


def format_for_notebook(result: Result) -> str:
    cell = 'style="text-align:left;vertical-align:top"'
    rows = []
    for label, text in _list_lines(result, details=False, warnings=True):
        if label:
            rows.append(f"<tr><th {cell}>{label}</th><td {cell}>{escape(text)}</td></tr>")
        else:
            rows.append(f'<tr><th colspan="2" {cell}>{escape(text)}</th></tr>')
    return f"<table>{''.join(rows)}</table>"


def _wrap(label: str, text: str) -> str:
    first = f"{label:{LABEL_WIDTH}}" if label else ""
    return textwrap.fill(
        text,
        LINE_WIDTH,
        initial_indent=first,
        subsequent_indent=" " * LABEL_WIDTH,
        break_on_hyphens=False,
    )


def _list_lines(result: Result, *, details: bool, warnings: bool) -> Facts:
    """Each line is a label and its text."""
    lines = [("ALERT", str(alert.message)) for alert in result.alerts]
    lines += _list_answer(result, details=details)
    lines += _list_details(result) if details else _list_main_figures(result)
    lines = [(label, text) for label, text in lines if text]
    other_warnings = wording.list_other_warnings(result) if warnings else []
    if not details:
        return _make_brief(lines, other_warnings, result)
    lines += [("Warning", warning) for warning in other_warnings]
    return [*lines, ("Evidence", wording.state_evidence(result))]


def _make_brief(lines: Facts, warnings: list[str], result: Result) -> Facts:
    """Add the status and as many warnings as fit, dropping spare lines if there is no room."""
    status = ("Status", _state_status(result))
    has_airflow = bool(result.basis and result.basis.with_airflow)
    most_words = MOST_WORDS_WITH_AIRFLOW if has_airflow else MOST_WORDS
    warnings_counted = _fit_warnings(warnings, room=0)
    for spare in SPARE_LINES:
        if _count_words([*lines, *warnings_counted, status]) > most_words:
            lines = [(label, text) for label, text in lines if label != spare]
    room = most_words - _count_words([*lines, status])
    return [*lines, *_fit_warnings(warnings, room), status]


def _list_answer(result: Result, *, details: bool) -> Facts:
    headlines = answer.list_headlines(result)
    if result.revision is not None:
        headlines[0] += ", revised"
    lines = []
    by_verdict = answer.leads_with_verdict(result)
    if by_verdict and result.oximetry:
        verdict, *headlines = headlines
        lines += [(HEADLINE, verdict), ("Meaning", result.oximetry.verdict_meaning or "")]
    first_index, *other_indices = headlines
    lines.append((HEADLINE, first_index))
    indices = answer.list_indices(result)
    if indices and (details or not by_verdict):
        _, estimate = indices[0]
        lines.append(("Chances", answer.state_chances(estimate)))
    lines += [(HEADLINE, index) for index in other_indices]

    doubt = wording.state_not_excluded(result)
    if result.not_excluded and not details:
        doubt = f"Not excluded: {name_findings(result.not_excluded)}."
    reservation = wording.state_reservation(result)
    if by_verdict and reservation == APNEA_NOT_EXCLUDED and not details:
        reservation = ""  # The verdict has said so.
    return [
        *lines,
        ("Doubt", f"{doubt} {answer.state_obstructive_doubt(result)}".strip()),
        ("Note", reservation),
        ("Central", answer.state_central(result)),
        ("Conditions", wording.state_conditions(result)),
    ]


def _list_main_figures(result: Result) -> Facts:
    ranges, _ = find_normal_ranges(result)
    oximetry = []
    for name, figure in facts.main_oximetry_facts(result):
        if name in ("ODI3", "ODI4") and name in ranges and ranges[name].has_limit:
            oximetry.append((name, f"{figure} ({ranges[name].aside})"))
        else:
            oximetry.append((name, figure))
    return [
        ("Indices", _join(oximetry)),
        ("McGill", wording.state_mcgill(result)),
        ("CO2", _join(facts.co2_facts(result)[: facts.MAIN_CO2])),
        ("Scored", f"{result.scored_hours:.1f} h of {result.denominator}"),
    ]


def _list_details(result: Result) -> Facts:
    ranges, _ = find_normal_ranges(result)
    oximetry = [
        (name, f"{figure} ({ranges[name].aside})" if name in ranges else figure)
        for name, figure in facts.oximetry_facts(result)
    ]
    events = [(name, f"{n} ({lengths})") for name, n, lengths in facts.event_facts(result)]
    sleep = [(name.removesuffix(" sleep"), figure) for name, figure in facts.sleep_facts(result)]
    quality = [
        (names.name_signal(role), formats.percent(share)) for role, share in result.quality.items()
    ]
    is_scored = result.ahi is not None
    verdict = "" if answer.leads_with_verdict(result) else answer.state_verdict(result)
    return [
        ("Bands", wording.state_bands(result) if is_scored else ""),
        ("Certainty", wording.state_calibration(result) if result.chances else ""),
        ("Count", f"{wording.state_count(result)} {wording.state_other_estimates(result)}".strip()),
        ("Possible", wording.state_possible(result)),
        ("Set aside", wording.state_set_aside(result)),
        ("Time", f"{wording.state_denominator(result)} {wording.state_lights(result)}".strip()),
        ("Usable", _join(quality)),
        ("Sleep", _join(sleep)),
        ("Verdict", f"The oximetry is {verdict}." if verdict else ""),
        ("Oximetry", _join(oximetry)),
        ("McGill", wording.state_mcgill(result)),
        ("Pulse", _join(facts.pulse_facts(result))),
        ("Breathing", _join(facts.breathing_facts(result))),
        ("Position", _join(facts.position_facts(result), "; ")),
        ("CO2", _join(facts.co2_facts(result))),
        ("Events", _join(events)),
        ("Review", _state_review(result)),
    ]


def _state_status(result: Result) -> str:
    if result.reviewed:
        review = "Reviewed."
    elif result.revision:
        review = "The review is not finished."
    else:
        review = "Not reviewed."
    return f"{review}{_state_calibration(result)} Not a certified medical device."


def _state_calibration(result: Result) -> str:
    if REHEARSAL in result.warnings:
        return " A rehearsal: not for patients."
    if lookups.is_calibrated(result):
        return ""
    if result.obstructive and result.obstructive.is_calibrated:
        return " Only the obstructive AHI is calibrated."
    return " Not calibrated on patients."


def _fit_warnings(warnings: list[str], room: int) -> Facts:
    """Show as many as fit into so many words, and count the rest."""
    for shown in range(len(warnings), -1, -1):
        lines = [("Warning", warning) for warning in warnings[:shown]]
        if rest := len(warnings) - shown:
            noun = "more warning" if shown else "warning"
            lines.append(("Details", f"{count_nouns(rest, noun)}."))
        if _count_words(lines) <= room:
            break
    return lines


def _count_words(lines: Facts) -> int:
    return sum(len(f"{label} {text}".split()) for label, text in lines)


def _state_review(result: Result) -> str:
    if result.revision is not None:
        return f"{changes.state_review(result)} {changes.state_automatic(result)}"
    if not result.review:
        return "Not reviewed. Nothing was flagged for review."
    decisive = sum(item.could_change is not None for item in result.review)
    stakes = f", and {decisive} could change the severity or an alert" if decisive else ""
    return f"Not reviewed. The report flags {count_nouns(len(result.review), 'item')}{stakes}."


def _join(figures: Facts, between: str = ", ") -> str:
    """A line may break between the facts, but not inside one."""
    return between.join(f"{name} {value}".replace(" ", NO_BREAK) for name, value in figures)
