"""Which breathing sensors are unusable now.

The cleaning takes a minute or more to give up on a silent sensor, since until then the silence
could be an apnea. So a quicker and more fallible test goes ahead of it.
"""

from bisect import insort
from collections.abc import Iterable, Mapping

import numpy as np

from hypnea.recording import BREATHING_ROLES, FLOW_ROLES
from hypnea.result_parts import APNEA_KINDS, Event
from hypnea.streaming.live import SHORT_WINDOW_S, STEP_S
from hypnea.streaming.swings import LOST_AFTER_S, SILENCE_S, Swings, correlate, measure_swings
from hypnea.streaming.tracks import Tracks, cut_recording

MEASURE_EVERY_S = 2
# How long a silence is let pass where other signs point to an apnea, and at the very most.
APNEA_WAIT_S, LONGEST_WAIT_S = 60, 120
LONGER_THAN_APNEAS = 1.25  # It is also let pass for this many times the longest recent apnea.
RUN_APNEAS, RUN_S = 2, 240  # So many apneas within this time are one such sign.
FALL_POINTS, FALL_WITHIN_S = 3, 20  # Such a fall in SpO2 is another.
# Of a sensor's usual swing.
DEAD_SHARE, SILENT_SHARE, BREATHING_SHARE = 0.075, 0.15, 0.6
# The correlation of two sensors on one sleeper, which noise seldom reaches in 24 s.
MOVES_WITH = 0.6
# The cleaning also rejects movement, which passes by itself sooner than this.
REJECTED_STEPS = 2


class BreathingWatch:
    def __init__(self, tracks: Tracks) -> None:
        self.roles = [role for role in tracks if role in BREATHING_ROLES]
        self._tracks = tracks
        # Each sensor's typical swing in every usable step so far, in order of size.
        self._history: dict[str, list[float]] = {role: [] for role in self.roles}
        # For how many steps in a row the cleaning alone has rejected each.
        self._rejections = dict.fromkeys(self.roles, 0)
        self._apneas: list[Event] = []
        self._measured_at_s: dict[str, int] = {}
        self._latest: dict[str, Swings] = {}

    def learn(
        self, moment_s: int, unusable_s: Mapping[str, float], events: Iterable[Event]
    ) -> None:
        self._apneas += [event for event in events if event.kind in APNEA_KINDS]
        self._apneas = [apnea for apnea in self._apneas if apnea.end > moment_s - SHORT_WINDOW_S]
        for role in self.roles:
            self._learn_step(role, moment_s, unusable_s[role])

    def find_lost(self, already_lost: set[str]) -> set[str]:
        silent = {role for role in self.roles if self._shows_no_breaths(role, already_lost)}
        rejected = {role for role in self.roles if self._rejections[role] >= REJECTED_STEPS}
        return silent | rejected

    def _learn_step(self, role: str, moment_s: int, unusable_s: float) -> None:
        swings = measure_swings(self._tracks[role], moment_s, STEP_S)
        # What the quick test explains is left to it, as it also sees a sensor come back.
        is_explained = swings.is_dead or swings.is_noise or self._is_under(role, swings)
        # In a short window, movement before sleep can get the normal breaths after it rejected.
        is_rejected = unusable_s >= LOST_AFTER_S and not self._still_works(role, swings, moment_s)
        if not is_rejected and swings.typical > 0 and not swings.is_noise:
            insort(self._history[role], swings.typical)
        if is_rejected and unusable_s >= STEP_S and not is_explained:
            self._rejections[role] += 1
        else:
            self._rejections[role] = 0

    def _shows_no_breaths(self, role: str, lost: set[str]) -> bool:
        swings = self._measure_latest(role)
        now_s = self._measured_at_s[role]
        if swings.is_dead:
            return True
        if not self._is_under(role, swings):
            return swings.is_noise
        if self._still_works(role, swings, now_s):
            return False
        wait_s = self._find_allowed_silence_s(role, lost)
        if wait_s <= SILENCE_S:
            return True
        return self._is_under(role, measure_swings(self._tracks[role], now_s, wait_s))

    def _measure_latest(self, role: str) -> Swings:
        track = self._tracks[role]
        now_s = int(track.seconds // MEASURE_EVERY_S) * MEASURE_EVERY_S
        if self._measured_at_s.get(role) != now_s:
            self._latest[role] = measure_swings(track, now_s, SILENCE_S)
            self._measured_at_s[role] = now_s
        return self._latest[role]

    def _is_under(self, role: str, swings: Swings, share: float = SILENT_SHARE) -> bool:
        """Whether even the largest of these swings is under this share of the usual one."""
        history = self._history[role]
        if not history:
            return False
        # A belt swings many times wider while the child is awake, so its lowest fifth is usual.
        rank = len(history) // 2 if role in FLOW_ROLES else len(history) // 5
        return swings.largest < share * history[rank]

    def _still_works(self, role: str, swings: Swings, now_s: int) -> bool:
        """Whether a sensor moves with another. Else a belt would seem lost once a child settles."""
        if self._is_under(role, swings, DEAD_SHARE):
            return False
        others = (self._tracks[other] for other in self.roles if other != role)
        return any(correlate(self._tracks[role], other, now_s) > MOVES_WITH for other in others)

    def _find_allowed_silence_s(self, role: str, lost: set[str]) -> float:
        """Return how long this sensor may be silent, by what the others show."""
        working = self._measure_working(unless={role, *lost})
        breathing = {
            other
            for other, swings in working.items()
            if not swings.is_noise and not self._is_under(other, swings, BREATHING_SHARE)
        }
        # Two sensors seldom fade at the same moment, unless the breathing has.
        is_another_silent = any(self._is_under(other, swings) for other, swings in working.items())
        if breathing & set(FLOW_ROLES) and not is_another_silent:
            return SILENCE_S

        longest_s = max((apnea.duration for apnea in self._apneas), default=0.0)
        wait_s = min(max(SILENCE_S, LONGER_THAN_APNEAS * longest_s), LONGEST_WAIT_S)
        if "spo2" not in self._tracks or "spo2" in lost:
            return wait_s
        # A belt and another sensor that are quiet at once point to an apnea.
        has_belt = any(one not in FLOW_ROLES for one in (role, *working))
        are_others_quiet = is_another_silent or (len(working) > 0 and not breathing)
        if (
            (has_belt and are_others_quiet)
            or self._has_recent_apneas(role)
            or self._is_desaturating()
        ):
            return max(wait_s, APNEA_WAIT_S)
        return wait_s

    def _measure_working(self, unless: set[str]) -> dict[str, Swings]:
        measured = {role: self._measure_latest(role) for role in self.roles if role not in unless}
        return {role: swings for role, swings in measured.items() if not swings.is_dead}

    def _has_recent_apneas(self, role: str) -> bool:
        since_s = self._tracks[role].seconds - RUN_S
        return len([apnea for apnea in self._apneas if apnea.end > since_s]) >= RUN_APNEAS

    def _is_desaturating(self) -> bool:
        track = self._tracks["spo2"]
        now_s = int(track.seconds)
        recording = cut_recording({"spo2": track}, now_s - FALL_WITHIN_S, now_s)
        values = recording.signals["spo2"].values
        return bool(np.fmax.reduce(values) - values[-1] >= FALL_POINTS)
