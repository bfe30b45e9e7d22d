"""Healthy children's oximetry, from the abstracts of three studies.

Ong et al., Arch Dis Child 106:583, 2021: 66 children of 0.5 to 12 years.
Urschitz et al., Chest 123:96, 2003: 90 children of about 9.
Evans et al., Arch Dis Child 103:868, 2018: infants of 1 month, and of 3 to 4.
"""

import math
from dataclasses import dataclass

from hypnea.report.lookups import age_years, is_adult
from hypnea.result import Result

YOUNGEST_YEARS, OLDEST_YEARS = 0.5, 13


@dataclass(frozen=True)
class NormalRange:
    """A figure, as it is printed, lies outside when it is under `low` or over `high`."""

    text: str
    low: float = -math.inf
    high: float = math.inf

    @property
    def has_limit(self) -> bool:
        return math.isfinite(self.low) or math.isfinite(self.high)

    @property
    def aside(self) -> str:
        """The range, where no heading says what it is."""
        return f"normal {self.text}" if self.has_limit else self.text

    def excludes(self, figure: str) -> bool:
        """`figure` is as it is printed, such as "6.7 /h" or "97.2%"."""
        number = figure.removesuffix(" /h").removesuffix("%")
        return not self.low <= float(number) <= self.high


CHILDREN = {
    # Ong's own limit. The 95th centile was 6.43.
    "ODI3": NormalRange("under 7", high=6.95),
    # The rest are Urschitz's. The 95th centile was 3.9.
    "ODI4": NormalRange("under 4", high=3.95),
    # The 5th centile of the median was 97, in whole numbers.
    "Mean SpO2": NormalRange("97% or more", low=96.5),
    # The 5th centile was 87.5.
    "Nadir": NormalRange("88% or more", low=87.5),
    # The 95th centile was 1.6 s an hour at or under 90%.
    "Time under 90%": NormalRange("under 0.1%", high=0.05),
}
CHILDREN_SOURCE = (
    "Normal ranges are from Ong et al. 2021 (ODI3) and Urschitz et al. 2003. They hold near sea "
    "level, for an oximeter with short averaging."
)
# Only the centres are in the abstract, so no figure of an infant is marked as outside.
INFANTS = {
    name: NormalRange(f"healthy infants: about {first} at one month, {later} at three to four")
    for name, (first, later) in {
        "ODI3": ("25", "14"),
        "ODI4": ("16", "8"),
        "Mean SpO2": ("97%", "98%"),
        "Nadir": ("80%", "85%"),
        "Time under 90%": ("0.4%", "0.1%"),
    }.items()
}
INFANTS_SOURCE = "The infants' figures are typical values, not limits (Evans et al. 2018)."


def find_normal_ranges(result: Result) -> tuple[dict[str, NormalRange], str]:
    """Return the range of each oximetry figure, by its name, and their source. Adults have none."""
    if is_adult(result):
        return {}, ""
    ranges, source = _find_for_age(age_years(result))
    if result.conditions.oxygen:
        return {}, "No normal range holds on oxygen."
    if result.conditions.has_long_averaging:
        # Averaging flattens dips, and leaves the mean as it was.
        mean_alone = {"Mean SpO2": ranges["Mean SpO2"]}
        return mean_alone, f"{source} With so long an averaging time, only the mean has one."
    return ranges, source


def _find_for_age(age: float | None) -> tuple[dict[str, NormalRange], str]:
    if age is None:
        return CHILDREN, f"No age was given, so a child is assumed. {CHILDREN_SOURCE}"
    if age < YOUNGEST_YEARS:
        return INFANTS, INFANTS_SOURCE
    if age < OLDEST_YEARS:
        return CHILDREN, CHILDREN_SOURCE
    return CHILDREN, f"{CHILDREN_SOURCE} Neither study had teenagers."
