"""Decide whether a reduction in airflow is an event, and how surely.

These rules are stricter than the AASM's in three ways. An event that only just meets several
thresholds is not scored. An apnea during a movement needs a desaturation. So does a brief pause
after a sigh or a movement, at any age, unless the belts show effort.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hypnea import dsp
from hypnea.arrays import Mask
from hypnea.left_out import MOUTH_BREATHING, NORMAL_WITHOUT_DIP, POOR_SIGNAL
from hypnea.night import BREATHING_HZ, Night, find_age_group
from hypnea.recording import BELT_ROLES, FLOW_ROLES
from hypnea.rules.breaths import Excursions, Pace
from hypnea.rules.criteria import ScoringRules
from hypnea.rules.desaturations import Desaturation
from hypnea.rules.effort import NEIGHBOURHOOD_S, find_belts
from hypnea.rules.other_signals import brings_bradycardia, is_mouth_breathing
from hypnea.rules.reductions import Reduction, has_thermistor_at

# Two reduced breaths may begin and end part of the way through a cycle.
COUNTING_SLACK_BREATHS = 0.22
SIGH_SIZE, MOVEMENT_SIZE = 1.7, 3.0  # In baseline excursions.
MOVEMENT_BEFORE_BREATHS = 2  # A pause follows a movement that came within this many breaths.
FEWEST_SAMPLES_A_BREATH = 3
UNSTABLE_DIPS = 3  # Breathing is unstable where this many lie in the neighbourhood.

# An event's confidence is the product of a grade for each of its thresholds. A grade is 0.7 at the
# threshold, and the odds against it shrink by a factor of e with each step beyond.
ODDS_AGAINST_AT_THRESHOLD = 0.43
# The steps, in length and in depth. A dip's step is one point.
PAUSE_STEP_BREATHS, FALL_STEP_BREATHS = 0.35, 0.6
PAUSE_STEP_OF_LIMIT, FALL_STEP_OF_BASELINE = 0.3, 0.07
# The depths of a pause and of a dip are graded from before their thresholds, so each is already
# over 0.7 there.
PAUSE_GRADED_FROM = 1.5  # As a multiple of the flow that an apnea may leave.
DIP_GRADED_FROM_POINTS = 0.7  # Short of the least desaturation.
# With no belt and no dip, an apnea may be a harmless central pause.
UNTYPED_CONFIDENCE = 0.9


@dataclass(frozen=True)
class Decision:
    """What a reduction is, how surely, and the reason from `left_out.py` if it does not count."""

    kind: str
    confidence: float
    reason_left_out: str | None = None


@dataclass(frozen=True, eq=False)
class Judge:
    """A night's airflow, measured, and the rules to judge it by."""

    night: Night
    rules: ScoringRules
    pace: Pace
    flow: Excursions

    @property
    def has_flow_sensor(self) -> bool:
        """If not, `flow` was estimated from the belts."""
        return any(role in self.night.breathing for role in FLOW_ROLES)

    @property
    def is_undersampled(self) -> bool:
        """Whether samples are so sparse that breaths can pass between them."""
        roles = FLOW_ROLES if self.has_flow_sensor else BELT_ROLES
        slowest_hz = min(
            self.night.recorded_hz.get(role, BREATHING_HZ)
            for role in roles
            if role in self.night.breathing
        )
        return slowest_hz * self.pace.breath_samples / self.pace.rate_hz < FEWEST_SAMPLES_A_BREATH

    def is_as_long_as_an_apnea(self, span: Reduction) -> bool:
        return self._count_spare_breaths(span) >= 0

    def is_as_long_as_a_hypopnea(self, span: Reduction) -> bool:
        return self.is_as_long_as_an_apnea(span) and span.duration <= self.rules.longest_hypopnea_s

    def decide(self, span: Reduction, kind: str, dip: Desaturation | None) -> Decision:
        """Judge a span that is long enough for an event of this `kind`, and its dip if any."""
        if kind == "hypopnea":
            return self._decide_hypopnea(span, dip)
        if dip is None:
            return self._decide_apnea_without_dip(span, kind)
        if kind != "central_apnea" and self._air_may_still_flow(span):
            return self._decide_hypopnea(span, dip)
        confidence = self._grade_pause(span)
        if self._is_poorly_seen(span) or not self._counts_without_dip(span, kind):
            confidence *= self._grade_dip(dip)
        return Decision(kind, confidence)

    def grade_fall(self, span: Reduction) -> float:
        """The confidence that a span is deep and long enough for a hypopnea."""
        spare_depth = 1 - self.rules.hypopnea_fall - span.flow_left
        for_length = _grade(self._count_spare_breaths(span) / FALL_STEP_BREATHS)
        return for_length * _grade(spare_depth / FALL_STEP_OF_BASELINE)

    def _decide_hypopnea(self, span: Reduction, dip: Desaturation | None) -> Decision:
        if dip is None:
            return Decision("hypopnea", self.grade_fall(span), NORMAL_WITHOUT_DIP)
        return Decision("hypopnea", self.grade_fall(span) * self._grade_dip(dip))

    def _decide_apnea_without_dip(self, span: Reduction, kind: str) -> Decision:
        confidence = self._grade_pause(span)
        if kind == "obstructive_apnea" and is_mouth_breathing(self.night, span, self.pace):
            return Decision(kind, confidence, MOUTH_BREATHING)
        counts = self._counts_without_dip(span, kind)
        is_normal_central_pause = kind == "central_apnea" and not counts
        if not is_normal_central_pause and self._is_poorly_seen(span):
            return Decision(kind, confidence, POOR_SIGNAL)
        if not counts:
            return Decision(kind, confidence, NORMAL_WITHOUT_DIP)
        if kind == "apnea":
            confidence *= UNTYPED_CONFIDENCE
        return Decision(kind, confidence)

    def _count_spare_breaths(self, span: Reduction) -> float:
        """By how many breaths a span outlasts the shortest event."""
        breath_s = self.pace.breath_before(span.onset)
        if self.night.is_adult:
            return (span.duration - self.rules.adult_shortest_s) / breath_s
        return span.duration / breath_s - self.rules.shortest_breaths + COUNTING_SLACK_BREATHS

    def _grade_pause(self, span: Reduction) -> float:
        """The confidence that a span is still and long enough for an apnea."""
        spare_depth = PAUSE_GRADED_FROM - span.flow_left / (1 - self.rules.apnea_fall)
        for_length = _grade(self._count_spare_breaths(span) / PAUSE_STEP_BREATHS)
        return for_length * _grade(spare_depth / PAUSE_STEP_OF_LIMIT)

    def _grade_dip(self, dip: Desaturation) -> float:
        return _grade(DIP_GRADED_FROM_POINTS + dip.depth - self.rules.desaturation)

    def _air_may_still_flow(self, span: Reduction) -> bool:
        """Whether a pause may be only a deep fall, as the sensors cannot show that air stopped."""
        if not self.has_flow_sensor:
            return True
        if has_thermistor_at(self.night, span.onset + span.duration / 2):
            return False
        # The cannula's square law makes little flow look like none.
        return span.flow_left > (1 - self.rules.apnea_fall) ** self.rules.pressure_exponent

    def _is_poorly_seen(self, span: Reduction) -> bool:
        """Breaths can pass between sparse samples, and breath is often held while turning over."""
        if self.is_undersampled:
            return True
        return belts_show_movement(self.night, span.onset, span.end - self.pace.breath_s)

    def _counts_without_dip(self, span: Reduction, kind: str) -> bool:
        """Whether an apnea counts without a desaturation."""
        if not self.has_flow_sensor and kind != "central_apnea":
            return False
        is_infant = find_age_group(self.night.age_years) == "infant"
        if is_infant and brings_bradycardia(self.night, span):
            return True
        if kind in ("obstructive_apnea", "mixed_apnea"):
            return True
        if span.duration >= self.rules.central_alone_s:
            return True
        if kind == "central_apnea" and not self.night.is_adult:
            return False
        # A pause after a sigh or a movement is normal at any age, and central even with no belt.
        return not (self._follows_sigh(span) or self._follows_movement(span))

    def _follows_sigh(self, span: Reduction) -> bool:
        onset = round(span.onset * self.pace.rate_hz)
        last_breath = self.flow.size[max(0, onset - self.pace.breath_samples) : onset]
        return bool((last_breath > SIGH_SIZE).any())

    def _follows_movement(self, span: Reduction) -> bool:
        start_s = span.onset - MOVEMENT_BEFORE_BREATHS * self.pace.breath_s
        return belts_show_movement(self.night, start_s, span.onset)


def belts_show_movement(night: Night, start_s: float, stop_s: float) -> bool:
    """Whether a belt shows movement in a span: it swings wildly, or is masked for a part of it."""
    start = max(0, round(start_s * BREATHING_HZ))
    stop = max(0, round(stop_s * BREATHING_HZ))
    for belt in find_belts(night):
        during = belt[start:stop]
        is_usable = np.isfinite(during)
        if not is_usable.any():
            continue
        # A cleaned belt's normal breath runs from -1 to 1.
        if not is_usable.all() or np.ptp(during) >= 2 * MOVEMENT_SIZE:
            return True
    return False


def find_unstable(times_s: Sequence[float], duration_s: int) -> Mask:
    """Return True for each second that has several of these dips in its neighbourhood."""
    seconds = [min(int(time_s), duration_s - 1) for time_s in times_s]
    marks = np.zeros(duration_s, dtype=np.float32)
    marks[seconds] = 2 * NEIGHBOURHOOD_S + 1  # The window's length, so that its mean is a count.
    dips_nearby = dsp.moving_mean(marks, NEIGHBOURHOOD_S, NEIGHBOURHOOD_S)
    return dips_nearby > UNSTABLE_DIPS - 0.5  # To the nearest whole dip.


def _grade(steps_beyond_threshold: float) -> float:
    """A confidence that rises from 0.7 at a threshold to 1 a few steps beyond it."""
    odds_against = ODDS_AGAINST_AT_THRESHOLD * math.exp(-max(steps_beyond_threshold, 0))
    return 1 / (1 + odds_against)
