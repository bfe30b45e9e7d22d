"""The public healthy children: `children.csv`, and a day of Holter heartbeats from each."""

import csv
import hashlib
import zipfile
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from hypnea import dsp
from hypnea.arrays import Floats, Mask, find_runs
from hypnea.cleaning.beats import rate_from_beats
from hypnea.cohorts.scored import ScoredNight
from hypnea.errors import InputError
from hypnea.recording import Recording
from hypnea.result_parts import EPOCH_S
from hypnea.shipped.public import PublicData

TABLE, SOURCE = "children.csv", "children"
REST_S = 8 * 3600
# Where the pulse lies between the night's (0) and the day's (1).
SLEEPING_BELOW, WAKING_ABOVE, UP_AT_NIGHT_ABOVE = 0.4, 0.6, 0.9
LONGEST_WAKING_S = 1800
SETTLED_REACH_EPOCHS = 10  # The settled pulse is the median of so many epochs on either side.
NIGHT_LEVEL_QUANTILE = 0.3
LEAST_DAY_OVER_NIGHT = 0.1  # In the log of the pulse.


@dataclass(frozen=True)
class Child:
    """`rest_s` starts the 8 h with the fewest beats. Nothing was scored: there are no labels."""

    folder: Path
    name: str
    split: str
    age_years: float
    rest_s: int
    source: str = SOURCE

    @property
    def subject(self) -> str:
        return self.name

    @property
    def path(self) -> Path:
        return self.folder / SOURCE / f"{self.name}.npz"

    @property
    def rest(self) -> slice:
        return slice(self.rest_s, self.rest_s + REST_S)

    @cached_property
    def fingerprint(self) -> str:
        return hashlib.sha256(self.path.read_bytes()).hexdigest()[:16]

    @property
    def revision(self) -> str:
        return self.fingerprint

    def beats_s(self) -> Floats:
        try:
            with np.load(self.path) as stored:
                return np.cumsum(stored["rr_ms"], dtype=float) / 1000
        except (OSError, KeyError, ValueError, zipfile.BadZipFile) as error:
            raise InputError(
                f"Cannot read {self.path.name} ({error}): copy it again.", code="cohort_unfit"
            ) from error

    def beat_rate(self) -> Floats:
        """Beats a minute at 1 Hz through the day, as the cleaning of an ECG would give it."""
        beats_s = self.beats_s()
        return clean_beats(beats_s, int(beats_s[-1]))

    def load(self) -> ScoredNight:
        """The hours of rest as a pulse, taken to be free of events."""
        recording = Recording.from_arrays(pulse=(self.beat_rate()[self.rest], 1.0))
        return ScoredNight(recording, self.age_years, events=())


def find_children(data: PublicData) -> list[Child]:
    try:
        with (data.folder / TABLE).open(newline="", encoding="utf-8") as table:
            return [
                Child(
                    data.folder,
                    row["child"],
                    data.split_of(row["child"], SOURCE, row["split"]),
                    float(row["age"]),
                    int(row["rest_s"]),
                )
                for row in csv.DictReader(table)
            ]
    except (OSError, KeyError, ValueError) as error:
        raise InputError(
            f"Cannot read the children's {TABLE} in {data.folder} ({error}): "
            "lay the public data out as docs/methods/models.md says.",
            code="cohort_unfit",
        ) from error


def clean_beats(beats_s: Floats, seconds: int) -> Floats:
    return rate_from_beats(beats_s, np.arange(seconds) + 0.5)


def guess_sleep(beat_rate: Floats, rest: slice) -> tuple[Floats, slice]:
    """Label a day by its pulse alone: per epoch 1 asleep, 0 awake, NaN where it could be either.

    Also return the epochs from falling asleep to getting up. A low pulse by day may be a nap or a
    quiet hour, and a brief rise at night may be REM, so neither gets a label.
    """
    level = dsp.bin_mean(np.log(beat_rate), EPOCH_S, 1)
    settled = dsp.moving_quantile(level, SETTLED_REACH_EPOCHS, SETTLED_REACH_EPOCHS, 0.5)
    is_night = np.zeros(len(level), dtype=bool)
    is_night[rest.start // EPOCH_S : rest.stop // EPOCH_S] = True
    night_level = np.nanquantile(settled[is_night], NIGHT_LEVEL_QUANTILE)
    day_level = np.nanmedian(settled[~is_night])
    day_over_night = max(float(day_level - night_level), LEAST_DAY_OVER_NIGHT)
    level = (level - night_level) / day_over_night
    settled = (settled - night_level) / day_over_night
    in_bed = _find_time_in_bed(settled < SLEEPING_BELOW, is_night)

    asleep = np.where(settled > WAKING_ABOVE, 0, np.nan)
    asleep[in_bed] = np.where(settled[in_bed] > UP_AT_NIGHT_ABOVE, 0, np.nan)
    is_low = np.maximum(level, settled) < SLEEPING_BELOW
    asleep[in_bed][is_low[in_bed]] = 1
    return np.where(np.isfinite(level), asleep, np.nan).astype(np.float32), in_bed


def _find_time_in_bed(is_calm: Mask, is_night: Mask) -> slice:
    """The epochs of the calm spells that touch the night, with any brief waking between them."""
    reach = LONGEST_WAKING_S // EPOCH_S // 2
    bridged = dsp.moving_min(dsp.moving_max(is_calm, reach, reach), reach, reach) > 0
    spells = [
        slice(int(start), int(stop))
        for start, stop in zip(*find_runs(bridged), strict=True)
        if is_night[start:stop].any()
    ]
    return slice(spells[0].start, spells[-1].stop)
