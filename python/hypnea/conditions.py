"""What the caller knows about a night that its signals do not show."""

from dataclasses import dataclass

import numpy as np

from hypnea.arrays import is_number
from hypnea.errors import InputError

# The published cut-offs and normal ranges come from oximeters that averaged over 2 to 4 s.
SHORT_AVERAGING_S = 4
LONGEST_AVERAGING_S = 60


@dataclass(frozen=True, kw_only=True)
class Conditions:
    """How a night was recorded.

    oxygen: the sleeper was given oxygen, which hides the dips that apneas would bring.
    cpap: the sleeper was on CPAP, so every index is what remains under treatment.
    averaging_s: the oximeter's averaging time. Over 4 s, it hides brief dips.
    """

    oxygen: bool = False
    cpap: bool = False
    averaging_s: float | None = None

    def __post_init__(self) -> None:
        # NumPy's values become Python's, which can be written as JSON.
        object.__setattr__(self, "oxygen", _check_flag("oxygen", self.oxygen))
        object.__setattr__(self, "cpap", _check_flag("cpap", self.cpap))
        if self.averaging_s is not None:
            object.__setattr__(self, "averaging_s", _check_averaging(self.averaging_s))

    @property
    def has_long_averaging(self) -> bool:
        """Whether the averaging time is stated, and is over 4 s."""
        return self.averaging_s is not None and self.averaging_s > SHORT_AVERAGING_S


def check_conditions(conditions: object) -> Conditions:
    if conditions is None:
        return Conditions()
    if not isinstance(conditions, Conditions):
        raise InputError(f"conditions cannot be {conditions!r:.80}: give a hypnea.Conditions.")
    return conditions


def _check_flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"The condition {name} is {value!r:.80}: give true or false.")
    return bool(value)


def _check_averaging(seconds: object) -> float:
    if not is_number(seconds) or not 0 < seconds <= LONGEST_AVERAGING_S:
        raise InputError(
            f"The averaging time is {seconds!r:.80}: give seconds above 0, and up to "
            f"{LONGEST_AVERAGING_S}."
        )
    return float(seconds)
