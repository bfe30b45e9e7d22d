"""The thresholds of the rule scorer."""

import math
import numbers
from dataclasses import dataclass, fields

from hypnea.arrays import is_number
from hypnea.errors import InputError
from hypnea.night import ADULT_YEARS, find_age_group

# The rules that lie between 0 and 1.
SHARES = (
    "apnea_fall",
    "hypopnea_fall",
    "effort_fall",
    "least_confidence",
    "hypoxemia_share",
    "central_share",
)
# The rules that say what an event is. The networks learnt their defaults.
DEFINITIONS = (
    "apnea_fall",
    "hypopnea_fall",
    "effort_fall",
    "shortest_breaths",
    "adult_shortest_s",
    "central_alone_s",
    "longest_hypopnea_s",
    "desaturation",
    "desaturation_lag_s",
    "baseline_s",
    "pressure_exponent",
    "least_confidence",
)
YOUNGEST_ADULT_YEARS = 13  # The AASM allows an adult's rules from this age.


@dataclass(frozen=True, kw_only=True)
class ScoringRules:
    """Thresholds after the AASM pediatric rules. A fall is a share of a normal breath's size.

    apnea_fall: the fall in airflow that makes an apnea.
    hypopnea_fall: the fall in airflow that makes a hypopnea. The CHAT trial used 0.5.
    effort_fall: the fall in every usable belt at which effort counts as absent.
    shortest_breaths: a child's shortest event, in baseline breaths.
    adult_shortest_s: an adult's shortest event.
    central_alone_s: from this length a child's central apnea needs no desaturation.
    longest_hypopnea_s: a longer fall is a change of baseline.
    desaturation: the fall in SpO2, in points, that confirms an event.
    desaturation_lag_s: how long after an event's end that fall may begin.
    baseline_s: how much of the breathing before an event makes its baseline.
    pressure_exponent: nasal pressure is taken as flow to this power, where no thermistor says
        otherwise. 1 scores the signal as recorded, and 2 scores its square root.
    least_confidence: an event that barely meets one threshold has a confidence of 0.7, and one
        that barely meets several has less. Under this it is not scored.
    periodic_pause_s: a central pause must be longer than this to be part of periodic breathing.
    periodic_gap_s: the most breathing between two such pauses.
    periodic_pauses: the fewest such pauses.
    adult_from_years: from this age, 13 to 18, an adult's rules and bands apply.

    The rest raise alerts, and change no event. Their sources are in docs/reference/results.md.

    hypoxemia_below, hypoxemia_share: SpO2 under this level for over this share of the time.
    low_baseline: a child's SpO2 no higher than this for over that share, or anyone's median.
    deep_desaturation_below: a nadir under this level.
    repeated_desaturation_below: more than three desaturations under this one.
    long_apnea_s, infant_long_apnea_s: an apnea this long, from age 1 and under it.
    central_per_hour, central_share: this many central apneas, making over this share of events.
    infant_central_per_hour: takes the place of `central_per_hour` under age 1.

    Under 6 months, the two levels of desaturation and the rate of central apneas follow healthy
    infants' figures, unless you have changed them.
    """

    apnea_fall: float = 0.9
    hypopnea_fall: float = 0.3
    effort_fall: float = 0.83
    shortest_breaths: float = 2.0
    adult_shortest_s: float = 10.0
    central_alone_s: float = 20.0
    longest_hypopnea_s: float = 120.0
    desaturation: float = 3.0
    desaturation_lag_s: float = 30.0
    baseline_s: float = 120.0
    pressure_exponent: float = 1.5
    least_confidence: float = 0.65
    periodic_pause_s: float = 3.0
    periodic_gap_s: float = 20.0
    periodic_pauses: int = 3
    adult_from_years: float = ADULT_YEARS
    hypoxemia_below: float = 90.0
    hypoxemia_share: float = 0.02
    low_baseline: float = 92.0
    deep_desaturation_below: float = 80.0
    repeated_desaturation_below: float = 85.0
    long_apnea_s: float = 30.0
    infant_long_apnea_s: float = 20.0
    central_per_hour: float = 5.0
    central_share: float = 0.5
    infant_central_per_hour: float = 15.0

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            _check_range(field.name, value, field.default)
            # NumPy's numbers become Python's, which JSON can hold.
            plain = int(value) if isinstance(value, numbers.Integral) else float(value)
            object.__setattr__(self, field.name, plain)
        if not YOUNGEST_ADULT_YEARS <= self.adult_from_years <= ADULT_YEARS:
            raise InputError(
                f"The scoring rule adult_from_years is {self.adult_from_years!r}: give an age "
                f"from {YOUNGEST_ADULT_YEARS} to {ADULT_YEARS}."
            )

    def find_long_apnea_s(self, age_years: float | None) -> float:
        """The length from which an apnea raises an alert at this age."""
        is_infant = find_age_group(age_years) == "infant"
        return self.infant_long_apnea_s if is_infant else self.long_apnea_s

    @property
    def are_standard(self) -> bool:
        """Whether events are defined as the networks learnt them."""
        return not self.changed_definitions

    @property
    def changed_definitions(self) -> dict[str, float]:
        """The rules that say what an event is, where they differ from the standard ones."""
        return {
            name: getattr(self, name)
            for name in DEFINITIONS
            if getattr(self, name) != getattr(DEFAULT_RULES, name)
        }


def check_rules(rules: object) -> None:
    if not isinstance(rules, ScoringRules):
        raise InputError(f"rules cannot be {rules!r:.80}: give a hypnea.ScoringRules.")


def _check_range(name: str, value: object, default: object) -> None:
    if name in SHARES:
        limit, wanted = 1.0, "above 0 and below 1"
    else:
        limit, wanted = math.inf, "above 0"
    if not (is_number(value) and 0 < value < limit):
        raise InputError(
            f"The scoring rule {name} is {value!r}: give a number {wanted}, such as {default}."
        )


DEFAULT_RULES = ScoringRules()
