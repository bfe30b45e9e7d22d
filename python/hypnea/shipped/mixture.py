"""Simulated nights built on real signals, and their mixture with the public nights.

The `waveform` recipes learn from that mixture. The shipped ones use only its simulated nights.
"""

import hashlib
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from hypnea.arrays import Floats, Integers
from hypnea.bundling.recipe import Recipe
from hypnea.cohorts.scored import NightEntry, ScoredNight
from hypnea.errors import InputError
from hypnea.model_names import BREATHING_MODELS, ECG_AHI, STAGING
from hypnea.night import ADULT_YEARS
from hypnea.recording import BREATHING_ROLES
from hypnea.result_parts import EPOCH_S, WAKE
from hypnea.shipped.draws import pick, pick_by_chance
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
QUIET_FLAGGED_SHARE = 0.04  # A night with a smaller share of flagged spans is a control.
DEEPEST_QUIET_DIP = 7  # In points below the night's median. Lower readings are left out.
CALIBRATION_HOURS = 8.0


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
            if "spo2" in night and "flags" in night and night["flags"].mean() < QUIET_FLAGGED_SHARE:
                is_near_flag = np.convolve(night["flags"], np.ones(3), "same") > 0
                keep = ~is_near_flag.repeat(night["flag_seconds"])[: len(night["spo2"])]
                spo2 = night["spo2"][: len(keep)][keep]
                quiet.append(np.round(spo2[spo2 > np.nanmedian(spo2) - DEEPEST_QUIET_DIP]))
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
        """Real stages, pulse and SpO2 for a simulated night, each with about this chance."""
        background = Background()
        if rng.random() < chance and self.staged_pulses:
            stages, pulse = pick(rng, self.staged_pulses)
            shift = 0 if from_start else int(rng.integers(len(stages)))
            background = Background(np.roll(stages, shift), pulse=np.roll(pulse, shift * EPOCH_S))
        elif rng.random() < chance:
            stages = pick(rng, self.data.hypnograms)
            background = Background(stages[stages >= WAKE])
        if rng.random() < 0.7 * chance:
            spo2 = pick(rng, self.quiet_spo2)
            background = replace(background, spo2=np.roll(spo2, rng.integers(len(spo2))))
        if with_ecg and rng.random() < 0.7:
            background = replace(background, beat_shape=pick(rng, self.data.beat_shapes("train")))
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
    def seed(self) -> int:
        return FIRST_SEEDS[self.split] + self.index

    @property
    def name(self) -> str:
        return f"simulated-{self.seed}"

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
        # A stream of its own: the simulator's draws must not depend on the choices made here.
        rng = np.random.default_rng([self.seed, len(STREAMS)])
        is_training = self.split == "train"
        is_adult = rng.random() < 0.25
        roles = self._draw_roles(rng)
        has_breathing = self.model in BREATHING_MODELS
        traits = {}
        slow_device_chance = 0.4 if is_adult else 0.12
        if has_breathing and is_training and rng.random() < slow_device_chance:
            traits["breathing_hz"] = float(rng.choice([1, 1, 2, 4, 5]))
        ahi = None
        many_events_chance = 0.75 if has_breathing else 0.3
        if is_training and rng.random() < many_events_chance:
            ahi = log_uniform(rng, 4, 80 if is_adult else 50)
        background = self._draw_background(rng)
        hours = self.hours
        if background.stages is not None and self.model == STAGING:
            hours = len(background.stages) * EPOCH_S / 3600
        night = simulate(
            self.seed,
            age_years=rng.uniform(ADULT_YEARS, 75) if is_adult else None,
            ahi=ahi,
            hours=hours,
            roles=roles,
            traits=traits,
            background=background,
        )
        return ScoredNight(night.recording, night.age_years, night.stages, night.events, night.ahi)

    def _draw_roles(self, rng: Rng) -> tuple[str, ...]:
        if self.model in BREATHING_MODELS:
            return ("spo2", "pulse", *pick_by_chance(rng, SENSOR_SETS))
        if self.model == ECG_AHI:
            return ("spo2", "ecg")
        return ("spo2", "pulse")

    def _draw_background(self, rng: Rng) -> Background:
        if self.bank is None:
            return Background()
        chance = 0.4 if self.split == "train" else 0.2
        return self.bank.draw(
            rng, chance, from_start=self.model == STAGING, with_ecg=self.model == ECG_AHI
        )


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
    return pools, held_out + simulations("val", simulated["calibration_nights"], CALIBRATION_HOURS)


def gather(recipe: Recipe, data: PublicData, cache: Path) -> Material:
    """The data of a recipe that names none."""
    evidence = PUBLIC_EVIDENCE + (SYNTHETIC_ECG if recipe.model == ECG_AHI else "")
    return Material(*mix_nights(recipe, data), evidence)
