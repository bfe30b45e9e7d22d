"""CSV: a night's events, and a cohort's summary."""

import csv
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, fields
from pathlib import Path

from hypnea.files import atomic_path
from hypnea.messages import as_message
from hypnea.report.wording import why_no_mcgill
from hypnea.result import Result
from hypnea.result_parts import SEVERITIES, CarbonDioxide, Event, Oximetry, PulseRate

Row = Mapping[str, str | float | None]
BREATHING_COLUMNS = ("obstructive_index", "central_index", "rem_ahi", "non_rem_ahi")
POSITION_COLUMNS = ("supine_ahi", "non_supine_ahi")
OXIMETRY_COLUMNS = tuple(field.name for field in fields(Oximetry))
FIRST_OXIMETRY = OXIMETRY_COLUMNS.index("baseline")  # Later ones go last, so that no column moves.
SUMMARY_COLUMNS = (
    *("file", "alerts", "status", "reason", "result"),
    *("ahi", "ahi_low", "ahi_high", "severity", "confidence", "severity_reason", "headline"),
    *("obstructive_ahi", "obstructive_low", "obstructive_high", "obstructive_severity"),
    *("recorded_hours", "scored_hours", "denominator", "sleep_hours", "sleep_efficiency"),
    *OXIMETRY_COLUMNS[:FIRST_OXIMETRY],
    *BREATHING_COLUMNS,
    *("reviewed", "review_items", "alert_messages", "warnings"),
    *("possible_events", "ahi_with_possible", *POSITION_COLUMNS),
    *(f"co2_{field.name}" for field in fields(CarbonDioxide)),
    *(f"chance_{band}" for band in SEVERITIES[1:]),
    *("calibrated", "set_aside_events", "ahi_with_set_aside", "warning_codes"),
    *(f"pulse_{field.name}" for field in fields(PulseRate)),
    "not_excluded",
    *OXIMETRY_COLUMNS[FIRST_OXIMETRY:],
    *("oxygen", "cpap", "averaging_s"),
)
FORMULA_STARTS = ("=", "+", "-", "@")


def write_events(result: Result, path: Path) -> None:
    columns = [*(field.name for field in fields(Event)), "reviewed"]
    reviewed = "yes" if result.reviewed else "no"
    write_table(path, columns, ({**asdict(event), "reviewed": reviewed} for event in result.events))


def summary_row(result: Result) -> Row:
    """Return a night's cells of the cohort summary. Those that do not apply are absent."""
    low, high = result.ahi_interval or (None, None)
    warnings = " ".join(result.warnings)
    row = {
        "alerts": " ".join(alert.kind for alert in result.alerts),
        "not_excluded": " ".join(result.not_excluded),
        "oxygen": "yes" if result.conditions.oxygen else "no",
        "cpap": "yes" if result.conditions.cpap else "no",
        "averaging_s": result.conditions.averaging_s,
        "status": "unscored" if result.ahi is None else "scored",
        "reason": warnings if result.ahi is None else None,
        "ahi": result.ahi,
        "ahi_low": low,
        "ahi_high": high,
        "severity": result.severity,
        "confidence": result.confidence,
        "severity_reason": result.severity_reason,
        "headline": result.headline,
        "recorded_hours": result.duration / 3600,
        "scored_hours": result.scored_hours,
        "denominator": result.denominator,
        "reviewed": "yes" if result.reviewed else "no",
        "review_items": len(result.review),
        "alert_messages": " ".join(alert.message for alert in result.alerts),
        "warnings": warnings,
        "warning_codes": " ".join(as_message(warning).code for warning in result.warnings),
        "possible_events": len(result.possible_events),
        "ahi_with_possible": result.ahi_with_possible,
        "set_aside_events": len(result.set_aside_events),
        "ahi_with_set_aside": result.ahi_with_set_aside,
    }
    row |= {f"chance_{band}": chance for band, chance in (result.chances or {}).items()}
    if result.headline:
        row["calibrated"] = "yes" if result.estimates[result.headline].is_calibrated else "no"
    obstructive = result.obstructive
    if obstructive is not None:
        row["obstructive_ahi"], row["obstructive_severity"] = obstructive.ahi, obstructive.severity
        row["obstructive_low"], row["obstructive_high"] = obstructive.interval
    if result.stages is not None:
        row["sleep_hours"] = result.stages.total_sleep_time / 3600
        row["sleep_efficiency"] = result.stages.efficiency
    if result.oximetry is not None:
        row |= vars(result.oximetry)
        row["verdict_findings"] = " ".join(result.oximetry.verdict_findings)
        if why_no_mcgill(result):
            del row["mcgill"]
    if result.breathing is not None:
        row |= {
            name: getattr(result.breathing, name) for name in BREATHING_COLUMNS + POSITION_COLUMNS
        }
    if result.co2 is not None:
        row |= {f"co2_{name}": figure for name, figure in asdict(result.co2).items()}
    if result.pulse is not None:
        row |= {f"pulse_{name}": figure for name, figure in asdict(result.pulse).items()}
    return row


def write_table(path: Path, columns: Sequence[str], rows: Iterable[Row]) -> None:
    with (
        atomic_path(path) as temporary,
        temporary.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file,
    ):
        writer = csv.writer(file)
        writer.writerow(columns)
        writer.writerows([_cell(row.get(column)) for column in columns] for row in rows)


def _cell(value: str | float | None) -> str:
    if isinstance(value, str):
        # A spreadsheet runs a cell that starts like a formula, quoted or not.
        return f"'{value}" if value.lstrip().startswith(FORMULA_STARTS) else value
    return "" if value is None else f"{value:.4f}".rstrip("0").rstrip(".")
