"""The public adult nights behind the shipped weights: `nights.csv`, and one `.npz` a night."""

import csv
import hashlib
import zipfile
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from scipy.ndimage import uniform_filter1d

from hypnea.arrays import Floats, Integers, Mask
from hypnea.cleaning.ecg import clean_ecg, detect_beats
from hypnea.cohorts.scored import ScoredNight
from hypnea.errors import InputError
from hypnea.recording import Recording, Signal
from hypnea.result_parts import EPOCH_S, Event
from hypnea.shipped.draws import pick, sometimes
from hypnea.simulation.ecg import SHAPE_TIMES_S, synthesise_ecg
from hypnea.simulation.heart import time_beats
from hypnea.simulation.noise import Rng, log_uniform

TABLE = "nights.csv"
ASSUMED_AGE_YEARS = 50.0
STRIP_HZ = 360
TEST_STRIPS = ("mitdb-212", "mitdb-219", "mitdb-220", "mitdb-230", "mitdb-231")
ECG_SOURCES = ("hugcdn", "apneaecg", "slpdb", "ucddbrr")
STORED_ROLES = ("spo2", "pulse", "airflow", "thorax", "abdomen")
BREATHS_PER_MIN = 15
PROBE_OFF_BELOW = 30  # In % or beats a minute. The public nights keep such readings as recorded.


def is_public(folder: str | Path) -> bool:
    return (Path(folder) / TABLE).is_file() and (Path(folder) / "nights").is_dir()


@dataclass(frozen=True)
class PublicData:
    """With `left_out`, those subjects and sources are "val", and all else but "test" is "train"."""

    folder: Path
    left_out: frozenset[str] | None = None

    def split_of(self, subject: str, source: str, listed: str) -> str:
        if self.left_out is None or listed == "test":
            return listed
        return "val" if {subject, source} & self.left_out else "train"

    def nights(self, *, with_ecg: bool = False) -> list["PublicNight"]:
        with (self.folder / TABLE).open(newline="", encoding="utf-8") as table:
            return [
                PublicNight(
                    self,
                    row["night"],
                    row["source"],
                    row["subject"],
                    self.split_of(row["subject"], row["source"], row["split"]),
                    float(row["age"] or ASSUMED_AGE_YEARS),
                    float(row["ahi"]) if row["ahi"] else None,
                    with_ecg and row["source"] in ECG_SOURCES,
                )
                for row in csv.DictReader(table)
            ]

    @cached_property
    def hypnograms(self) -> list[Integers]:
        with np.load(self.folder / "hypnograms.npz") as stored:
            return [stored[name] for name in stored]

    @cached_property
    def _shapes(self) -> dict[str, Floats]:
        with np.load(self.folder / "ecg_strips.npz") as strips:
            return {name: _median_beat(strips[name].astype(np.float32)) for name in strips}

    def beat_shapes(self, split: str) -> list[Floats]:
        """Five people's beats are kept for the test split."""
        if split == "test":
            return [shape for name, shape in self._shapes.items() if name in TEST_STRIPS]
        return [shape for name, shape in self._shapes.items() if name not in TEST_STRIPS]


@dataclass(frozen=True)
class PublicNight:
    """A `variant` above 0 is the same night as another device might have recorded it."""

    data: PublicData
    name: str
    source: str
    subject: str
    split: str
    age_years: float
    ahi: float | None
    with_ecg: bool = False
    variant: int = 0
    is_public = True  # It stands for no user's patients, so it calibrates no AHI.

    @property
    def path(self) -> Path:
        return self.data.folder / "nights" / f"{self.name}.npz"

    @cached_property
    def fingerprint(self) -> str:
        return hashlib.sha256(self.path.read_bytes()).hexdigest()[:16]

    @property
    def revision(self) -> str:
        return f"{self.fingerprint}-{self.variant}" if self.variant else self.fingerprint

    def arrays(self) -> dict[str, np.ndarray]:
        try:
            with np.load(self.path) as stored:
                return dict(stored)
        except (OSError, ValueError, zipfile.BadZipFile) as error:
            raise InputError(
                f"Cannot read {self.path.name} ({error}): copy it again.", code="cohort_unfit"
            ) from error

    def load(self) -> ScoredNight:
        arrays = self.arrays()
        rng = np.random.default_rng([self.variant, *self.name.encode()])
        if self.variant and "stages" in arrays and "spo2" not in arrays and not self.with_ecg:
            arrays = _retime(rng, arrays)
        signals = {role: (arrays[role], 1.0) for role in STORED_ROLES if role in arrays}
        if self.with_ecg:
            signals["ecg"] = self._synthesise_ecg(rng, arrays)
        if self.variant:
            signals |= _change_oximeter(rng, arrays)

        return ScoredNight(
            Recording.from_arrays(**signals),
            self.age_years,
            arrays.get("stages"),
            list_events(arrays) if "event_onset" in arrays else None,
            self.ahi,
            arrays["flags"] > 0 if "flags" in arrays else None,
            int(arrays.get("flag_seconds", EPOCH_S)),
        )

    def _synthesise_ecg(self, rng: Rng, arrays: dict[str, np.ndarray]) -> tuple[Floats, float]:
        """Every second variant beats at a child's rate."""
        pulse = arrays["pulse"]
        rate_hz = float(rng.choice([100, 128, 200]))
        if self.variant % 2:
            beats_s = beats_from_pulse(rng, pulse, speed=rng.uniform(1.1, 1.6))
        elif "beats" in arrays:
            beats_s = arrays["beats"]
        else:
            beats_s = beats_from_pulse(rng, pulse)
        shape = pick(rng, self.data.beat_shapes(self.split))
        return synthesise_ecg(rng, beats_s, len(pulse), rate_hz, shape), rate_hz


def list_events(arrays: dict[str, np.ndarray]) -> tuple[Event, ...]:
    """The events of a night whose scorer timed them."""
    columns = (arrays[f"event_{key}"].tolist() for key in ("kind", "onset", "duration"))
    return tuple(
        Event(kind, onset, duration, 1.0) for kind, onset, duration in zip(*columns, strict=True)
    )


def flag_each_second(arrays: dict[str, np.ndarray], seconds: int) -> Mask:
    """Whether the scorer flagged the span that each second is in."""
    return np.resize(arrays["flags"].repeat(arrays["flag_seconds"]) > 0, seconds)


def beats_from_pulse(rng: Rng, pulse: Floats, speed: float = 1) -> Floats:
    """The times of beats that follow a rate at 1 Hz, with none in its gaps."""
    beats_s = time_beats(rng, speed * fill_gaps(pulse), BREATHS_PER_MIN, arrhythmia=0)
    return beats_s[np.isfinite(pulse[beats_s.astype(int)])]


def fill_gaps(values: Floats) -> Floats:
    known = np.flatnonzero(np.isfinite(values))
    return np.interp(np.arange(len(values)), known, values[known])


def _median_beat(strip: Floats) -> Floats:
    ecg, _ = clean_ecg(Signal(strip, STRIP_HZ), len(strip) // STRIP_HZ)
    time = np.arange(len(strip)) / STRIP_HZ
    beat = np.median([np.interp(at + SHAPE_TIMES_S, time, strip) for at in detect_beats(ecg)], 0)
    beat -= np.linspace(beat[0], beat[-1], len(beat))
    return beat * np.hanning(len(beat)) ** 0.2


def _retime(rng: Rng, arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Stretch a staged pulse in time, and scale its swings: there are few staged nights."""
    pace = log_uniform(rng, 0.8, 1.25)
    skipped_s = sometimes(rng, rng.uniform(0, 1200), chance=0.3)
    pulse, stages = arrays["pulse"], arrays["stages"]
    time = np.arange(skipped_s, min(len(pulse), EPOCH_S * len(stages)) - 1, pace)
    middle = np.nanmedian(pulse)
    swings = (np.interp(time, np.arange(len(pulse)), pulse) / middle) ** log_uniform(rng, 0.75, 1.3)
    return {
        "pulse": middle * rng.uniform(0.9, 1.5) * swings,
        "stages": stages[(time[EPOCH_S // 2 :: EPOCH_S] // EPOCH_S).astype(int)],
    }


def _change_oximeter(rng: Rng, arrays: dict[str, np.ndarray]) -> dict[str, tuple[Floats, float]]:
    """Another averaging time, offset of SpO2, and rounding."""
    signals = {}
    for role, longest_averaging_s in (("pulse", 10), ("spo2", 8)):
        if role not in arrays:
            continue
        known = np.where(arrays[role] > PROBE_OFF_BELOW, arrays[role], np.nan)
        averaging_s = round(log_uniform(rng, 1, longest_averaging_s))
        shown = uniform_filter1d(fill_gaps(known), averaging_s)
        shown[~np.isfinite(known)] = np.nan
        if role == "spo2":
            shown = np.minimum(shown + rng.integers(-1, 2), 100)
        if rng.random() < 0.7:
            shown = np.round(shown)
        signals[role] = (shown, 1.0)
    return signals
