"""The shipped models' training data: the public nights, and simulated nights built on them."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TypeVar

import numpy as np

from hypnea.arrays import Floats, Integers
from hypnea.bundling.recipe import Recipe
from hypnea.cohorts.scored import NightEntry, ScoredNight
from hypnea.errors import InputError
from hypnea.model_names import BREATHING_MODELS, ECG_AHI, STAGING
from hypnea.recording import BREATHING_ROLES
from hypnea.result_parts import EPOCH_S, WAKE
from hypnea.shipped.public import PublicData, fill_gaps
from hypnea.simulation import Background, simulate
from hypnea.simulation.nights import STREAMS
from hypnea.simulation.noise import Rng, log_uniform
from hypnea.training.material import PUBLIC_EVIDENCE, Material, Pool

# Seeds below these are never trained or calibrated on, and are free for testing.
FIRST_SEEDS = {"train": 10_000_000, "val": 20_000_000}
SENSOR_SETS = {
    BREATHING_ROLES: 0.3,
    ("airflow", "thorax", "abdomen"): 0.25,
    ("nasal_pressure", "thorax", "abdomen"): 0.13,
    ("airflow", "thorax"): 0.05,
    ("airflow", "abdomen"): 0.05,
    ("nasal_pressure", "thorax"): 0.03,
    ("nasal_pressure", "abdomen"): 0.03,
    ("airflow", "nasal_pressure"): 0.02,
    ("airflow",): 0.08,
    ("nasal_pressure",): 0.06,
}
SYNTHETIC_ECG = " Every ECG waveform that it was trained on was synthetic."
Option = TypeVar("Option")


@dataclass(frozen=True)
class BackgroundBank:
    """Real signals from the `train` split alone."""

    data: PublicData

    @cached_property
    def _nights(self) -> list[tuple[str, dict[str, np.ndarray]]]:
        return [(n.source, n.arrays()) for n in self.data.nights() if n.split == "train"]

    @cached_property
    def quiet_spo2(self) -> list[Floats]:
        """Control nights, less the few events that were scored in them."""
        quiet = []
        for _, night in self._nights:
            if "spo2" in night and "flags" in night and night["flags"].mean() < 0.04:
                near = np.convolve(night["flags"], np.ones(3), "same") > 0
                keep = ~near.repeat(night["flag_seconds"])[: len(night["spo2"])]
                spo2 = night["spo2"][: len(keep)][keep]
                quiet.append(np.round(spo2[spo2 > np.nanmedian(spo2) - 7]))
        return quiet

    @cached_property
    def staged_pulses(self) -> list[tuple[Integers, Floats]]:
        """Healthy sleepers' pulse rates, each with its own hypnogram."""
        pairs = []
        for source, night in self._nights:
            if source == "walch":
                pulse = night["pulse"].reshape(-1, EPOCH_S)
                keep = (night["stages"] >= WAKE) & np.isfinite(pulse).any(axis=1)
                pairs.append((night["stages"][keep], fill_gaps(pulse[keep].ravel())))
        return pairs

    def draw(self, rng: Rng, chance: float, *, from_start: bool, with_ecg: bool) -> Background:
        def pick(options: Sequence[Option]) -> Option:
            return options[int(rng.integers(len(options)))]

        background = Background()
        if rng.random() < chance and self.staged_pulses:
            stages, pulse = pick(self.staged_pulses)
            shift = 0 if from_start else int(rng.integers(len(stages)))
            background = Background(np.roll(stages, shift), pulse=np.roll(pulse, shift * EPOCH_S))
        elif rng.random() < chance:
            stages = pick(self.data.hypnograms)
            background = Background(stages[stages >= WAKE])
        if rng.random() < 0.7 * chance:
            spo2 = pick(self.quiet_spo2)
            background = replace(background, spo2=np.roll(spo2, rng.integers(len(spo2))))
        if with_ecg and rng.random() < 0.7:
            background = replace(background, beat_shape=pick(self.data.beat_shapes("train")))
        return background


@dataclass(frozen=True)
class SimulatedEntry:
    """A night for one model. Training nights are richer in events than children are."""

    model: str
    split: str
    index: int
    hours: float
    bank: BackgroundBank | None
    source: str = "simulated"

    @property
    def name(self) -> str:
        return f"simulated-{FIRST_SEEDS[self.split] + self.index}"

    @property
    def subject(self) -> str:
        return self.name

    @property
    def fingerprint(self) -> str:
        return hashlib.sha256(f"{self.name} {self.model} {self.hours}".encode()).hexdigest()[:16]

    @property
    def revision(self) -> str:
        return self.fingerprint

    def load(self) -> ScoredNight:
        seed, training = FIRST_SEEDS[self.split] + self.index, self.split == "train"
        # A stream of its own: the simulator's draws must not depend on the choices made here.
        rng = np.random.default_rng([seed, len(STREAMS)])
        adult = rng.random() < 0.25
        roles: tuple[str, ...] = ("spo2", "pulse")
        traits, ahi = {}, None
        if self.model in BREATHING_MODELS:
            roles += list(SENSOR_SETS)[rng.choice(len(SENSOR_SETS), p=list(SENSOR_SETS.values()))]
            if training and rng.random() < (0.4 if adult else 0.12):
                traits["breathing_hz"] = float(rng.choice([1, 1, 2, 4, 5]))
        if self.model == ECG_AHI:
            roles = ("spo2", "ecg")
        if training and rng.random() < (0.75 if len(roles) > 2 else 0.3):
            ahi = log_uniform(rng, 4, 80 if adult else 50)
        background = Background()
        if self.bank:
            background = self.bank.draw(
                rng,
                0.4 if training else 0.2,
                from_start=self.model == STAGING,
                with_ecg="ecg" in roles,
            )
        hours = self.hours
        if background.stages is not None and self.model == STAGING:
            hours = len(background.stages) * EPOCH_S / 3600
        night = simulate(
            seed,
            age_years=rng.uniform(18, 75) if adult else None,
            ahi=ahi,
            hours=hours,
            roles=roles,
            traits=traits,
            background=background,
        )
        return ScoredNight(night.recording, night.age_years, night.stages, night.events, night.ahi)


def mix_nights(recipe: Recipe, data: PublicData) -> tuple[list[Pool], list[NightEntry]]:
    """Return the pools to train on, and the nights to validate and calibrate on."""
    if recipe.public is None:
        raise InputError(
            f"Recipe {recipe.name!r} has no [public] table to mix these nights by: "
            "use the shipped recipe, or a cohort of your own."
        )
    real, simulated = recipe.public["real"], recipe.public["simulated"]
    nights = [
        night
        for night in data.nights(with_ecg=recipe.model == ECG_AHI)
        if night.source in real["variants"]
    ]
    bank = BackgroundBank(data)

    def simulations(split: str, count: int, hours: float) -> list[NightEntry]:
        return [SimulatedEntry(recipe.model, split, index, hours, bank) for index in range(count)]

    variants = [
        replace(night, variant=variant)
        for night in nights
        if night.split == "train"
        for variant in range(real["variants"][night.source])
    ]
    pools = [
        Pool(variants, real["share"]),
        Pool(simulations("train", simulated["nights"], simulated["hours"]), simulated["share"]),
    ]
    held_out: list[NightEntry] = [night for night in nights if night.split == "val"]
    return pools, held_out + simulations("val", simulated["calibration_nights"], 8.0)


def gather(recipe: Recipe, data: PublicData, cache: Path) -> Material:
    """The data of a recipe that names none."""
    evidence = PUBLIC_EVIDENCE + (SYNTHETIC_ECG if recipe.model == ECG_AHI else "")
    return Material(*mix_nights(recipe, data), evidence)
