"""Things about a night that a result holds, but has no field for."""

from collections import Counter

from hypnea.night import ADULT_YEARS
from hypnea.report.names import EVENT_STYLES
from hypnea.result import Result
from hypnea.tasks.calibration import band_edges


def age_years(result: Result) -> float | None:
    age = result.provenance.options.get("age_years")
    return age if isinstance(age, int | float) else None


def is_adult(result: Result) -> bool:
    age = age_years(result)
    adult_from_years = result.provenance.options.get("adult_from_years", ADULT_YEARS)
    return age is not None and isinstance(adult_from_years, int | float) and age >= adult_from_years


def is_calibrated(result: Result) -> bool:
    return bool(result.headline and result.estimates[result.headline].is_calibrated)


def severity_edges(result: Result) -> tuple[float, ...]:
    """Return the AHI at which mild, moderate and severe begin; nothing for an infant."""
    edges = result.basis.edges if result.basis else band_edges(age_years(result))
    return edges or ()


def start_seconds(result: Result) -> float | None:
    """When the recording began, in seconds after midnight."""
    start = result.start_time
    if start is None:
        return None
    return 3600 * start.hour + 60 * start.minute + start.second + start.microsecond / 1e6


def find_lights(result: Result) -> tuple[float, float] | None:
    """Lights off and on in seconds, if they were given."""
    is_given = "lights_off_s" in result.provenance.options
    return result.basis.in_bed if result.basis and is_given else None


def count_by_kind(result: Result) -> dict[str, int]:
    counts = Counter(event.kind for event in result.events)
    return {kind: counts[kind] for kind in EVENT_STYLES if counts[kind]}
