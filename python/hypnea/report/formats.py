"""How times and numbers are written."""

from hypnea.report.lookups import start_seconds
from hypnea.result import Result
from hypnea.tasks.calibration import ADULT_EDGES, CHILD_EDGES

DAY_S = 86400
LONGEST_IN_SECONDS = 120  # A length from here on is given in minutes.


def state_time(result: Result, seconds: float) -> str:
    """The time of day, or where that is unknown the time from the start."""
    start_s = start_seconds(result)
    if start_s is None:
        hours, minutes, rest_s = _split_time(int(seconds))
        return f"{hours}:{minutes:02}:{rest_s:02}"
    hours, minutes, rest_s = _split_time(int(start_s + seconds) % DAY_S)
    return f"{hours:02}:{minutes:02}:{rest_s:02}"


def _split_time(seconds: int) -> tuple[int, int, int]:
    return seconds // 3600, seconds // 60 % 60, seconds % 60


def state_clock(result: Result, seconds: float) -> str:
    """As `state_time`, to the minute."""
    clock, _ = state_time(result, seconds).rsplit(":", maxsplit=1)
    return clock


def state_length(seconds: float) -> str:
    return f"{seconds:.0f} s" if seconds < LONGEST_IN_SECONDS else hours_and_minutes(seconds)


def hours_and_minutes(seconds: float) -> str:
    hours, minutes = divmod(round(seconds / 60), 60)
    return f"{hours} h {minutes:02} min" if hours else f"{minutes} min"


def percent(share: float) -> str:
    """Rounding never turns a doubt into a certainty."""
    return ">99%" if 0.995 <= share < 1 else f"{share:.0%}"


def state_confidence(confidence: float | None) -> str:
    """No confidence is shown as 100%."""
    return "" if confidence is None else percent(min(confidence, 0.999))


def state_index(ahi: float) -> str:
    """Rounding never carries an AHI over the edge of its band."""
    is_carried = any(ahi < edge <= round(ahi, 1) for edge in (*CHILD_EDGES, *ADULT_EDGES))
    return f"{ahi:.2f}" if is_carried else f"{ahi:.1f}"


def state_interval(interval: tuple[float, float]) -> str:
    low, high = interval
    return f"{low:.1f} to {high:.1f}"
