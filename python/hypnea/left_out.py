"""What a safeguard found and did not count, and why.

A safeguard only adds a `LeftOut` to the night's list. It knows nothing of bands or alerts:
`interpret.not_excluded` works the night out again with the list counted, and tells the difference.
"""

from dataclasses import dataclass

from hypnea.result_parts import POSSIBLE, RESPIRATORY_KINDS, SET_ASIDE, Event

# Why an apnea or hypopnea is not counted.
RESTLESS = "restless"  # It stands alone in irregular breathing, and is otherwise doubtful.
HELD_BREATH = "held_breath"  # It is one of a few long pauses that seemed to come in wake.
MOUTH_BREATHING = "mouth_breathing"  # Only the cannula went quiet.
POOR_SIGNAL = "poor_signal"  # It has no dip, and came in a movement or in too slow a signal.
SILENT_SENSOR = "silent_sensor"  # The flow sensor was taken to have fallen off.
NO_DIP = "no_dip"  # Airflow fell and the pulse rose, as in an arousal, but SpO2 held.
UNCONFIRMED = "unconfirmed"  # It needs a dip, and there was no SpO2 that could show one.
NETWORK_ALONE = "network_alone"  # The network is sure of a hypopnea, but SpO2 held.
# A brief central pause, or a fall in airflow with no sign of arousal, is normal if SpO2 holds. The
# rules list it, and it is kept as `UNCONFIRMED` only where there was no SpO2 to show that.
NORMAL_WITHOUT_DIP = "normal_without_dip"

# Why a fall in SpO2 is not counted. `cleaning.oximeter` says when each applies.
SPIKE = "spike"
STRAY = "stray"
PLUNGE = "plunge"
NOISE = "noise"
BESIDE_GAP = "beside_gap"

# Why a stretch of a sensor's time is not counted.
FROZEN = "frozen"
NO_READING = "no_reading"
STAGED_AWAKE = "staged_awake"
OXYGEN = "oxygen"

# These events seemed to come in wake, so stages from EEG or a reviewer's mark overrule them.
SEEMED_AWAKE = (RESTLESS, HELD_BREATH)
# Blood cannot do these, so they are evidence of nothing.
IMPOSSIBLE_FALLS = (SPIKE, STRAY)
# One outside laboratory scored 23 of 145 possible events, on three polygraphs.
NO_DIP_SCORED_SHARE = 0.16


@dataclass(frozen=True)
class LeftOut:
    """One thing that is in no figure. Times are in seconds.

    kind: an event's kind; or the role of a signal, for time in which it showed nothing.
    nadir: the lowest SpO2 of a desaturation.
    """

    kind: str
    onset: float
    duration: float
    reason: str
    confidence: float = 0.0
    nadir: float | None = None

    @classmethod
    def from_event(cls, event: Event, reason: str) -> "LeftOut":
        return cls(event.kind, event.onset, event.duration, reason, event.confidence)

    @property
    def end(self) -> float:
        return self.onset + self.duration

    @property
    def is_breathing_event(self) -> bool:
        """Whether it is an apnea or hypopnea, either set aside or only possible."""
        return self.is_set_aside or self.kind == POSSIBLE

    @property
    def is_set_aside(self) -> bool:
        """Whether it would have counted, but for a doubt. It then keeps its own kind."""
        return self.kind in RESPIRATORY_KINDS

    @property
    def event(self) -> Event:
        """As it is given in `possible_events` or `set_aside_events`."""
        return Event(self.kind, self.onset, self.duration, self.confidence)

    @property
    def placeholder(self) -> Event:
        """As it stands among the counted events, in the report and in a file of corrections."""
        kind = POSSIBLE if self.kind == POSSIBLE else SET_ASIDE
        return Event(kind, self.onset, self.duration, self.confidence)
