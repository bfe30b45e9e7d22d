"""Which sensors are unusable now.

The cleaning decides, where it can decide in time. It takes a minute or more to give up on a silent
breathing sensor, since until then the silence could be an apnea; so a quicker and more fallible
test goes ahead of it. Nothing here changes an event or a result.
"""

import math
from bisect import insort
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from hypnea import dsp
from hypnea.arrays import Floats
from hypnea.cleaning import clean
from hypnea.cleaning.co2 import guess_scale
from hypnea.recording import ALL_ROLES, BREATHING_ROLES, FLOW_ROLES, READING_RANGES, Recording
from hypnea.result_parts import APNEA_KINDS, Event
from hypnea.streaming.live import SHORT_WINDOW_S, STEP_S
from hypnea.streaming.tracks import BeatTrack, Track, Tracks, cut_recording, measure_lateness

# No samples, or none that is usable, for this long. Oximeters drop out briefly at arousals.
LOST_AFTER_S = 15
# The oximeter and the ECG are cleaned this often, over this long.
CLEAN_EVERY_S, CLEAN_OVER_S = 5, 90
# Breathing is listened to this often. Few of a child's apneas last as long as `SILENCE_S`.
LISTEN_EVERY_S, SILENCE_S = 2, 24
# How long a silence is let pass where other signs point to an apnea, and at the very most.
APNEA_S, LONGEST_APNEA_S = 60, 120
RUN_S = 240  # Two apneas within this are one such sign.
# Of a sensor's usual swing.
SILENT_SHARE, BREATHING_SHARE = 0.15, 0.6
# Mean square step between samples at 10 Hz, over the variance: 2 for white noise, and 0.4 for an
# infant's 60 breaths a minute.
HISS, HISS_FROM_HZ = 1.3, 8.0
# The correlation of two sensors on one sleeper, which noise seldom reaches in 24 s.
MOVES_WITH = 0.6
FALL_POINTS, FALL_WITHIN_S = 3, 20
# The cleaning also rejects movement, which passes by itself sooner than this.
REJECTED_STEPS = 2
SHORTEST_FLAT_NIGHT_S = 3600
# A pulse is frozen once it is held this many times longer than ever in the minutes before.
FROZEN_TIMES, FROZEN_AMONG_S = 3, 600


@dataclass(frozen=True)
class _Sound:
    """A breathing sensor over some seconds: the largest swing, and the swing of its breaths."""

    is_missing: bool = False
    is_flat: bool = False
    is_hiss: bool = False
    largest: float = 0.0
    typical: float = 0.0


class SensorWatch:
    def __init__(self, tracks: Tracks) -> None:
        self._tracks = tracks
        # Each breathing sensor's swing in every usable step so far, in order of size.
        self._swings: dict[str, list[float]] = {r: [] for r in tracks if r in BREATHING_ROLES}
        # For how many steps in a row the cleaning alone has rejected each.
        self._rejections = dict.fromkeys(self._swings, 0)
        self._stuck_at: dict[str, float] = {}
        self._apneas: list[Event] = []
        self._co2_peaks: list[float] = []  # The upper quartile of each step.
        self._sounds: dict[str, tuple[int, _Sound]] = {}
        self._verdicts: dict[str, tuple[int, bool]] = {}

    def learn(
        self, moment_s: int, unusable_s: Mapping[str, float], events: Iterable[Event]
    ) -> None:
        """Take in what the cleaning and the rules found in the step that ends at `moment_s`."""
        self._apneas += [event for event in events if event.kind in APNEA_KINDS]
        self._apneas = [e for e in self._apneas if e.end > moment_s - SHORT_WINDOW_S]
        for role, swings in self._swings.items():
            sound = _listen(self._tracks[role], moment_s, STEP_S)
            is_silent = self._is_silent(role, sound)
            # A short window may be ruled by the wide swings of settling, and reject what follows.
            is_rejected = unusable_s[role] >= LOST_AFTER_S and not self._still_works(
                role, sound, moment_s
            )
            if not is_rejected and sound.typical and not sound.is_hiss:
                insort(swings, sound.typical)
            # What the quick test explains is left to it, as it also sees a sensor come back.
            is_explained = sound.is_missing or sound.is_flat or sound.is_hiss or is_silent
            is_rejected &= unusable_s[role] >= STEP_S and not is_explained
            self._rejections[role] = self._rejections[role] + 1 if is_rejected else 0
        if "co2" in self._tracks:
            values = self._tracks["co2"].between(moment_s - STEP_S, moment_s)
            self._co2_peaks.append(np.sort(np.nan_to_num(values))[3 * len(values) // 4])
        self.check_stuck(moment_s, unusable_s)

    def check_stuck(self, moment_s: int, unusable_s: Mapping[str, float]) -> None:
        for role in self._tracks.keys() & READING_RANGES.keys():
            self._check_stuck(role, moment_s, unusable_s[role])

    def find_lost(self) -> tuple[str, ...]:
        lost = {
            role for role in self._tracks if measure_lateness(role, self._tracks) >= LOST_AFTER_S
        }
        lost |= {role for role in self._tracks.keys() - self._swings if self._fails_cleaning(role)}
        lost |= {role for role in self._swings if self._shows_no_breaths(role, lost)}
        lost |= {role for role, steps in self._rejections.items() if steps >= REJECTED_STEPS}
        return tuple(role for role in ALL_ROLES if role in lost)

    def _check_stuck(self, role: str, moment_s: int, unusable_s: float) -> None:
        """An oximeter that the cleaning found frozen stays so until its reading moves."""
        values = self._tracks[role].between(moment_s - STEP_S, moment_s)
        if not (values == values[0]).all():
            self._stuck_at.pop(role, None)
            return
        # A steady reading is all that a short window holds of some healthy children.
        is_only_steady = (
            min(moment_s, SHORT_WINDOW_S - STEP_S) <= unusable_s < SHORTEST_FLAT_NIGHT_S
        )
        if unusable_s >= STEP_S and not is_only_steady:
            self._stuck_at[role] = float(values[0])

    def _fails_cleaning(self, role: str) -> bool:
        track = self._tracks[role]
        now_s = int(track.seconds // CLEAN_EVERY_S) * CLEAN_EVERY_S
        if isinstance(track, BeatTrack) and track.is_off:
            return True
        if now_s < LOST_AFTER_S:
            return False
        if role in ("position", "snore"):  # Either may rightly hold still all night.
            return bool(np.isnan(track.between(now_s - LOST_AFTER_S, now_s)).all())
        if role in self._stuck_at and self._stuck_at[role] == track.between(now_s, now_s)[0]:
            return True
        if self._verdicts.get(role, (None,))[0] != now_s:
            recording = cut_recording({role: track}, now_s - CLEAN_OVER_S, now_s)
            if role == "co2" and not track.unit:
                recording = self._state_co2_unit(recording)
            recent = recording.signals[role].values[-math.ceil(LOST_AFTER_S * track.rate_hz) :]
            if role in READING_RANGES and not np.fmax.reduce(recent) - np.fmin.reduce(recent) > 2:
                # From so little, the cleaning would take a steady reading for a flat line.
                gone = np.isnan(recent)
            else:
                gone = clean(recording).artefacts[role][-LOST_AFTER_S:]
            self._verdicts[role] = (now_s, bool(gone.all()) or self._is_frozen(role, now_s))
        return self._verdicts[role][1]

    def _state_co2_unit(self, recent: Recording) -> Recording:
        """A cannula that is off reads a few mmHg, which without the night before looks like kPa."""
        peaks = np.array(self._co2_peaks)
        if not peaks.any() or guess_scale(peaks) != 1:
            return recent
        return Recording({"co2": replace(recent.signals["co2"], unit="mmHg")})

    def _is_frozen(self, role: str, now_s: int) -> bool:
        """An oximeter may go on sending its last readings. SpO2 is often steady; a pulse is not."""
        if role not in READING_RANGES or not (track := self._tracks.get("pulse")):
            return False
        pulse = track.between(now_s - FROZEN_AMONG_S, min(now_s, int(track.seconds)))
        changes = np.flatnonzero(pulse[1:] != pulse[:-1])
        if len(changes) < SILENCE_S or track.seconds < now_s - LOST_AFTER_S:
            return False
        held_s = (len(pulse) - 1 - changes[-1]) / track.rate_hz
        needed_s = max(SILENCE_S, FROZEN_TIMES * np.diff(changes).max() / track.rate_hz)
        values = self._tracks[role].between(now_s - needed_s, now_s)
        return bool(held_s >= needed_s and (values == values[0]).all())

    def _shows_no_breaths(self, role: str, lost: set[str]) -> bool:
        now_s, sound = self._hear(role)
        if sound.is_missing or sound.is_flat:
            return True
        if not self._is_silent(role, sound):
            return sound.is_hiss
        if self._still_works(role, sound, now_s):
            return False
        wait_s = self._allow_for_apnea(role, lost)
        return wait_s <= SILENCE_S or self._is_silent(
            role, _listen(self._tracks[role], now_s, wait_s)
        )

    def _hear(self, role: str) -> tuple[int, _Sound]:
        track = self._tracks[role]
        now_s = int(track.seconds // LISTEN_EVERY_S) * LISTEN_EVERY_S
        if self._sounds.get(role, (None,))[0] != now_s:
            self._sounds[role] = (now_s, _listen(track, now_s, SILENCE_S))
        return self._sounds[role]

    def _is_silent(self, role: str, sound: _Sound, share: float = SILENT_SHARE) -> bool:
        swings = self._swings[role]
        # A belt swings many times wider while the child is awake, which says nothing of sleep.
        usual = len(swings) // (2 if role in FLOW_ROLES else 5)
        return bool(swings) and sound.largest < share * swings[usual]

    def _still_works(self, role: str, sound: _Sound, now_s: int) -> bool:
        """Whether a sensor moves with another, and is not down to half of what counts as silent."""
        if self._is_silent(role, sound, SILENT_SHARE / 2):
            return False
        others = (self._tracks[other] for other in self._swings.keys() - {role})
        return any(_correlate(self._tracks[role], other, now_s) > MOVES_WITH for other in others)

    def _allow_for_apnea(self, role: str, lost: set[str]) -> float:
        """Return how long this sensor may be silent, by what the others show."""
        sounds = {other: self._hear(other)[1] for other in self._swings.keys() - lost - {role}}
        working = {r: s for r, s in sounds.items() if not (s.is_missing or s.is_flat)}
        breathing = {
            r
            for r, s in working.items()
            if not (s.is_hiss or self._is_silent(r, s, BREATHING_SHARE))
        }
        # Two sensors seldom fade at the same moment, unless the breathing has.
        is_shared = any(self._is_silent(other, sound) for other, sound in working.items())
        if breathing & set(FLOW_ROLES) and not is_shared:
            return SILENCE_S
        longest_s = max((event.duration for event in self._apneas), default=0.0)
        wait_s = min(max(SILENCE_S, 1.25 * longest_s), LONGEST_APNEA_S)
        if "spo2" in self._tracks and "spo2" not in lost:
            has_belt = bool({role, *working} - set(FLOW_ROLES))
            is_still = has_belt and (is_shared or (working and not breathing))
            is_in_a_run = sum(e.end > self._tracks[role].seconds - RUN_S for e in self._apneas) > 1
            if is_still or is_in_a_run or self._is_desaturating():
                return max(wait_s, APNEA_S)
        return wait_s

    def _is_desaturating(self) -> bool:
        track = self._tracks["spo2"]
        now_s = int(track.seconds)
        recording = cut_recording({"spo2": track}, now_s - FALL_WITHIN_S, now_s)
        values = recording.signals["spo2"].values
        return bool(np.fmax.reduce(values) - values[-1] >= FALL_POINTS)


def _find_waves(values: Floats, rate_hz: float, new_rate_hz: float) -> Floats:
    """Return the samples at the new rate, less their drift."""
    centred: Floats = np.clip(values, -1e15, 1e15)
    thinned = dsp.bin_mean(centred - centred[np.isfinite(centred).argmax()], rate_hz, new_rate_hz)
    reach = max(round(2 * new_rate_hz), 1)
    return thinned - dsp.moving_mean(thinned, reach, reach)


def _correlate(first: Track, second: Track, now_s: int) -> float:
    """Over the span of a silence, either way up, and with either up to a second ahead."""
    rate_hz = min(first.rate_hz, second.rate_hz, 5.0)
    a, b = (
        np.nan_to_num(_find_waves(t.between(now_s - SILENCE_S, now_s), t.rate_hz, rate_hz))
        for t in (first, second)
    )
    size, reach = min(len(a), len(b)), math.ceil(rate_hz)
    a, b = a[:size].astype(float), b[:size].astype(float)
    if not (a.any() and b.any()):
        return 0.0
    products = np.correlate(np.pad(a, reach), b, "valid")
    return float(np.abs(products).max() / (np.linalg.norm(a) * np.linalg.norm(b)))


def _listen(track: Track, now_s: int, span_s: float) -> _Sound:
    values = track.between(now_s - span_s, now_s)
    recent = values[-math.ceil(LOST_AFTER_S * track.rate_hz) :]
    if now_s >= LOST_AFTER_S and np.isnan(recent).mean() > 0.8:
        return _Sound(is_missing=True)
    present = np.isfinite(values)
    if now_s < SILENCE_S or present.mean() < 0.5:
        return _Sound(largest=math.inf)
    if np.fmax.reduce(values) == np.fmin.reduce(values):
        return _Sound(is_flat=True)
    rate_hz = min(track.rate_hz, 10.0)
    waves, reach = _find_waves(values, track.rate_hz, rate_hz), max(round(2 * rate_hz), 1)
    power = np.nansum(waves * waves, dtype=float)
    is_hiss = rate_hz >= HISS_FROM_HZ and np.nansum(np.diff(waves) ** 2, dtype=float) > HISS * power
    smooth = dsp.moving_mean(waves, int(rate_hz // 8), int(rate_hz // 8))
    swings = dsp.moving_max(smooth, reach, reach) - dsp.moving_min(smooth, reach, reach)
    swings = np.sort(swings[np.isfinite(swings)])
    if not len(swings):
        return _Sound(largest=math.inf)
    return _Sound(
        is_hiss=bool(is_hiss),
        largest=float(swings[-1]),
        typical=float(swings[3 * len(swings) // 4]),
    )
