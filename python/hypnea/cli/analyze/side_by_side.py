"""Several nights in one table, a column for each."""

from collections.abc import Mapping, Sequence

from hypnea.errors import HypneaError
from hypnea.interpret.left_out_wording import name_findings
from hypnea.report import facts, formats, names, wording
from hypnea.result import Result

MOST_COLUMNS = 4
Column = dict[str, str]
VARIATION = "The nights fall in different bands. A better night does not rule out a worse one."


def fill_column(outcome: Result | HypneaError) -> Column:
    if not isinstance(outcome, Result):
        return {"AHI": "failed"}
    column = {
        "Start": f"{outcome.start_time:%H:%M}" if outcome.start_time else "",
        "Recorded": formats.hours_and_minutes(outcome.duration),
        "Scored": formats.hours_and_minutes(3600 * outcome.scored_hours),
    }
    if oximetry := outcome.oximetry:
        column["Oximetry"] = oximetry.verdict or ""
        column["McGill score"] = "" if wording.why_no_mcgill(outcome) else str(oximetry.mcgill)
        column |= facts.oximetry_facts(outcome)[: facts.MAIN_OXIMETRY]
    if outcome.obstructive is not None:
        column["Obstructive AHI"] = f"{formats.state_index(outcome.obstructive.ahi)} /h"
    interval = outcome.ahi_interval
    column |= {
        "AHI": "not scored" if outcome.ahi is None else f"{formats.state_index(outcome.ahi)} /h",
        "90% interval": formats.state_interval(interval) if interval else "",
        "Severity": outcome.severity or "",
        "Confidence": formats.state_confidence(outcome.confidence),
    }
    column |= {f"Alert: {names.name_alert(alert.kind)}": "YES" for alert in outcome.alerts}
    return column | {f"Not excluded: {name_findings([one])}": "YES" for one in outcome.not_excluded}


def lay_side_by_side(nights: Sequence[tuple[str, Mapping[str, str]]]) -> str:
    """`nights` pairs each heading with its column. Many nights make several tables."""
    tables = []
    for first in range(0, len(nights), MOST_COLUMNS):
        headings, columns = zip(*nights[first : first + MOST_COLUMNS], strict=True)
        fullest = sorted(columns, key=len, reverse=True)
        facts = dict.fromkeys(fact for column in fullest for fact, cell in column.items() if cell)
        rows = [("", *headings)]
        rows += [(fact, *(column.get(fact) or "-" for column in columns)) for fact in facts]
        tables.append("\n".join(align(rows, gap="   ")))
    return "\n\n".join(tables)


def compare_bands(columns: Sequence[Mapping[str, str]]) -> str:
    """Return a caution, on its own line, if one child's nights disagree."""
    bands = {column["Severity"] for column in columns if column.get("Severity")}
    return f"\n{VARIATION}" if len(bands) > 1 else ""


def align(rows: Sequence[Sequence[str]], gap: str = "  ") -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [gap.join(map(str.ljust, row, widths)).rstrip() for row in rows]
    return ["".join(letter if letter.isprintable() else "?" for letter in line) for line in lines]
