"""A recording after cleaning: what every rule and every network reads."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar

from hypnea.arrays import Floats, Mask
from hypnea.conditions import Conditions
from hypnea.left_out import LeftOut
from hypnea.messages import Message
from hypnea.recording import Signal
from hypnea.result_parts import Rejected

Answer = TypeVar("Answer")
BREATHING_HZ = 10
ECG_HZ = 100
PLETH_HZ = 25
INFANT_YEARS, ADULT_YEARS = 1, 18  # An infant is under the first, and a child under the second.
QUICKEST_BREATH_S, SLOWEST_BREATH_S = 0.7, 10.0
LEAST_USABLE_S = 3600  # Less signal gives no AHI.
# By the AASM, a child hypoventilates if CO2 is over this level for over this share of sleep.
HIGH_CO2_MMHG, HYPOVENTILATION_SHARE = 50, 0.25


@dataclass(frozen=True)
class DiscardedDip:
    """A fall in SpO2, to `nadir` %, that cleaning took for an artefact. Times are in seconds."""

    onset: int
    duration: int
    nadir: float


@dataclass(frozen=True, eq=False)
class Night:
    """Float32 signals at fixed rates, each exactly `duration_s` long and NaN where unusable.

    A signal that is absent, or unusable throughout, is None (or not in `breathing`).

    spo2: % at 1 Hz.
    pulse: beats a minute at 1 Hz; with no pulse channel, from the beats or the pulse wave.
    breathing: by role, at 10 Hz, low-passed, with the baseline removed and scaled so that the
        surrounding normal breaths have an amplitude near 1.
    ecg: at 100 Hz, filtered, with upright R peaks near 1.
    beat_rate: beats a minute at 1 Hz, beat by beat from the ECG or the given beats.
    artefacts: by recorded role, True for each second that is unusable.
    recorded_hz: by recorded role, the rate before cleaning.
    adult_from_years: the age from which an adult's rules apply.
    is_clock_in_doubt: whether the oximeter seems out of step with the breathing sensors.
    pulse_amplitude: at 1 Hz, from the pulse wave, and near 1 in the surrounding minutes.
    others: by role, the signals that no network reads: `beats` (intervals in ms), `co2` (mmHg) and
        `position` at 1 Hz, `snore` at 10 Hz and `pleth` at 25 Hz.
    rejected: by role, the recorded samples that were found unusable.
    spare_roles: the recorded roles whose loss costs the AHI nothing.
    left_out: what cleaning rejected that may have been real. Its contents are internal.
    conditions: as the caller stated them.
    """

    duration_s: int
    age_years: float | None
    spo2: Floats | None
    pulse: Floats | None
    breathing: Mapping[str, Floats]
    ecg: Floats | None
    beat_rate: Floats | None
    artefacts: Mapping[str, Mask]
    warnings: tuple[Message, ...] = ()
    recorded_hz: Mapping[str, float] = field(default_factory=dict)
    discarded_dips: tuple[DiscardedDip, ...] = ()
    adult_from_years: float = ADULT_YEARS
    is_clock_in_doubt: bool = False
    pulse_amplitude: Floats | None = None
    others: Mapping[str, Signal] = field(default_factory=dict)
    spare_roles: tuple[str, ...] = ()
    rejected: Mapping[str, Rejected] = field(default_factory=dict)
    left_out: tuple[LeftOut, ...] = ()
    conditions: Conditions = field(default_factory=Conditions)
    _answers: dict[Hashable, Any] = field(default_factory=dict, init=False, repr=False)

    def compute_once(
        self, function: Callable[..., Answer], signal: Floats, *options: Hashable
    ) -> Answer:
        """Return `function(signal, *options)`, for one of this night's own signals.

        Several steps ask for the same things. None may change the answer.
        """
        key = (function, id(signal), options)
        # The signal is kept with its answer, so that no other array can take its `id`.
        known_signal, answer = self._answers.get(key, (None, None))
        if known_signal is not signal:
            answer = function(signal, *options)
            self._answers[key] = signal, answer
        return answer

    @property
    def failures(self) -> dict[str, Mask]:
        """The `artefacts` of the signals that the AHI rests on."""
        return {
            role: unusable
            for role, unusable in self.artefacts.items()
            if role not in self.spare_roles
        }

    @property
    def is_adult(self) -> bool:
        """Whether an adult's rules apply."""
        return find_age_group(self.age_years, self.adult_from_years) == "adult"


def find_age_group(age_years: float | None, adult_from_years: float = ADULT_YEARS) -> str:
    """Return "infant", "child" or "adult". An unknown age means a child."""
    if age_years is None:
        return "child"
    if age_years < INFANT_YEARS:
        return "infant"
    if age_years < adult_from_years:
        return "child"
    return "adult"
