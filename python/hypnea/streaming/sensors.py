"""Which sensors are unusable now. Nothing here changes an event or a result.

The cleaning decides, except for the breathing sensors, on which it cannot decide in time.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from hypnea.arrays import Floats
from hypnea.cleaning import clean
from hypnea.cleaning.co2 import guess_scale
from hypnea.recording import ALL_ROLES, READING_RANGES, Recording
from hypnea.result_parts import Event
from hypnea.streaming.breathing_watch import BreathingWatch
from hypnea.streaming.live import SHORT_WINDOW_S, STEP_S
from hypnea.streaming.swings import LOST_AFTER_S, upper_quartile
from hypnea.streaming.tracks import BeatTrack, Tracks, cut_recording, measure_lateness

CLEAN_EVERY_S, CLEAN_OVER_S = 5, 90
STEADY_RANGE = 2  # Points of SpO2, or beats a minute.
SHORTEST_FLAT_NIGHT_S = 3600  # A healthy child's SpO2 can be steady for less.
# A pulse is frozen once it is held this many times longer than ever in the minutes before, if it
# changed often enough in those, and has been held long enough.
FROZEN_TIMES, FROZEN_AMONG_S = 3, 600
FEWEST_PULSE_CHANGES, SHORTEST_FROZEN_S = 24, 24


class SensorWatch:
    def __init__(self, tracks: Tracks) -> None:
        self._tracks = tracks
        self._breathing = BreathingWatch(tracks)
        self._stuck_readings: dict[str, float] = {}
        self._co2_peaks: list[float] = []  # The upper quartile of each step.
        self._cleaned_at_s: dict[str, int] = {}
        self._has_failed: dict[str, bool] = {}

    def learn(
        self, moment_s: int, unusable_s: Mapping[str, float], events: Iterable[Event]
    ) -> None:
        """Take in what the cleaning and the rules found in the step that ends at `moment_s`."""
        self._breathing.learn(moment_s, unusable_s, events)
        if "co2" in self._tracks:
            values = self._tracks["co2"].between(moment_s - STEP_S, moment_s)
            self._co2_peaks.append(upper_quartile(np.nan_to_num(values)))
        self.check_stuck(moment_s, unusable_s)

    def check_stuck(self, moment_s: int, unusable_s: Mapping[str, float]) -> None:
        for role in self._tracks.keys() & READING_RANGES.keys():
            self._check_stuck(role, moment_s, unusable_s[role])

    def find_lost(self) -> tuple[str, ...]:
        lost = {
            role for role in self._tracks if measure_lateness(role, self._tracks) >= LOST_AFTER_S
        }
        others = self._tracks.keys() - self._breathing.roles
        lost |= {role for role in others if self._fails_cleaning(role)}
        lost |= self._breathing.find_lost(lost)
        return tuple(role for role in ALL_ROLES if role in lost)

    def _check_stuck(self, role: str, moment_s: int, unusable_s: float) -> None:
        """An oximeter that the cleaning found frozen stays so until its reading moves."""
        values = self._tracks[role].between(moment_s - STEP_S, moment_s)
        if not _is_constant(values):
            self._stuck_readings.pop(role, None)
            return
        # A steady reading is all that a short window holds of some healthy children.
        whole_window_s = min(moment_s, SHORT_WINDOW_S - STEP_S)
        is_only_steady = whole_window_s <= unusable_s < SHORTEST_FLAT_NIGHT_S
        if unusable_s >= STEP_S and not is_only_steady:
            self._stuck_readings[role] = float(values[0])

    def _fails_cleaning(self, role: str) -> bool:
        track = self._tracks[role]
        now_s = int(track.seconds // CLEAN_EVERY_S) * CLEAN_EVERY_S
        if isinstance(track, BeatTrack) and track.is_off:
            return True
        if now_s < LOST_AFTER_S:
            return False
        if role in ("position", "snore"):  # Either may rightly hold still all night.
            return bool(np.isnan(track.between(now_s - LOST_AFTER_S, now_s)).all())
        if role in self._stuck_readings:
            (reading,) = track.between(now_s, now_s)
            if reading == self._stuck_readings[role]:
                return True
        if self._cleaned_at_s.get(role) != now_s:
            self._has_failed[role] = self._is_rejected(role, now_s) or self._is_frozen(role, now_s)
            self._cleaned_at_s[role] = now_s
        return self._has_failed[role]

    def _is_rejected(self, role: str, now_s: int) -> bool:
        """Whether the cleaning rejects all of the last `LOST_AFTER_S`."""
        track = self._tracks[role]
        recording = cut_recording({role: track}, now_s - CLEAN_OVER_S, now_s)
        if role == "co2" and not track.unit:
            recording = self._state_co2_unit(recording)
        if role in READING_RANGES:
            recent = recording.signals[role].values[-math.ceil(LOST_AFTER_S * track.rate_hz) :]
            if np.isnan(recent).all():
                return True
            # From so little, the cleaning would take a steady reading for a flat line.
            if np.nanmax(recent) - np.nanmin(recent) <= STEADY_RANGE:
                return False
        return bool(clean(recording).artefacts[role][-LOST_AFTER_S:].all())

    def _state_co2_unit(self, recent: Recording) -> Recording:
        """A cannula that is off reads a few mmHg, which without the night before looks like kPa."""
        peaks = np.array(self._co2_peaks, dtype=np.float32)
        is_mmhg = peaks.any() and guess_scale(peaks) == 1
        if not is_mmhg:
            return recent
        return Recording({"co2": replace(recent.signals["co2"], unit="mmHg")})

    def _is_frozen(self, role: str, now_s: int) -> bool:
        """An oximeter may go on sending its last readings. SpO2 is often steady; a pulse is not."""
        if role not in READING_RANGES or "pulse" not in self._tracks:
            return False
        track = self._tracks["pulse"]
        pulse = track.between(now_s - FROZEN_AMONG_S, min(now_s, int(track.seconds)))
        changes = np.flatnonzero(pulse[1:] != pulse[:-1])
        is_late = track.seconds < now_s - LOST_AFTER_S
        if len(changes) < FEWEST_PULSE_CHANGES or is_late:
            return False
        held_s = (len(pulse) - 1 - changes[-1]) / track.rate_hz
        needed_s = max(SHORTEST_FROZEN_S, FROZEN_TIMES * np.diff(changes).max() / track.rate_hz)
        if held_s < needed_s:
            return False
        return _is_constant(self._tracks[role].between(now_s - needed_s, now_s))


def _is_constant(values: Floats) -> bool:
    return bool((values == values[0]).all())
