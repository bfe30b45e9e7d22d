"""Training nights for `airflow_ahi` and `events`: real breaths, under real and invented events.

Only five public nights outside the `test` split have breathing signals. So most training nights are
assembled: real breaths, whose size is turned down wherever an event should be. Each is made as raw
signals, and cleaned as a recording would be.

The recipe's `[public.nights]` gives the number of nights made of each kind, and `[public.shares]`
the share of a batch that each kind has:

- real: from each real night with breathing signals;
- timed, flagged: from each real night with SpO2 alone, whose events were timed, or flagged;
- invented: events at every density, on real quiet SpO2;
- simulated: the simulator's own.

A window is joined from pieces of at most `piece_s` seconds.
"""

import hashlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from pathlib import Path

import numpy as np

from hypnea.arrays import Floats
from hypnea.bundling.recipe import Recipe
from hypnea.cohorts.scored import NightEntry
from hypnea.dsp.spans import widen
from hypnea.errors import InputError
from hypnea.model_names import BREATHING_MODELS
from hypnea.shipped.mixture import DEEPEST_QUIET_DIP, QUIET_FLAGGED_SHARE
from hypnea.shipped.polygraphs import nights
from hypnea.shipped.polygraphs.nights import SyntheticEntry, SyntheticNight
from hypnea.shipped.polygraphs.plans import OximeterNight, invent_plan, plan_from_oximetry
from hypnea.shipped.polygraphs.prepared import NIGHT_S, PreparedSet, draw_windows
from hypnea.shipped.polygraphs.real_breaths import TRAINING_FLOWS, BreathBank
from hypnea.shipped.polygraphs.real_nights import RealPolygraph
from hypnea.shipped.public import PublicData, PublicNight
from hypnea.simulation.noise import Rng, log_uniform
from hypnea.training.material import Material, Pool

CALIBRATION_NIGHT_S = 4 * 3600

EVIDENCE = (
    "The network learnt from real adults' breathing and SpO2, partly sped up to a child's "
    "rate, with real and simulated events. It has never seen a real child."
)
Synthesise = Callable[[Rng], SyntheticNight]


@dataclass(frozen=True)
class _Source:
    """Makes nights of one kind. `cache_key` stands for the real data in them."""

    kind: str
    synthesise: Synthesise
    cache_key: str = ""
    real: PublicNight | None = None

    def list_entries(self, count: int) -> list[SyntheticEntry]:
        name = f"{self.kind}-{self.real.name}" if self.real else self.kind
        return [
            SyntheticEntry(f"{name}-{index}", "train", self.synthesise) for index in range(count)
        ]


def gather(recipe: Recipe, data: PublicData, cache: Path) -> Material:
    table = recipe.public or {}
    if recipe.model not in BREATHING_MODELS or not recipe.settings.get("envelopes"):
        raise InputError(
            f"Recipe {recipe.name!r} asks for the polygraphs data, which serves only "
            f"{' and '.join(BREATHING_MODELS)} with `envelopes = true`: start from the shipped "
            "recipe."
        )
    bank = BreathBank.from_files(data.folder, TRAINING_FLOWS)
    sources = list(_find_real_sources(data, bank))
    flagged_nights = [source.real for source in sources if source.real and source.kind == "flagged"]
    quiet_spo2 = find_quiet_spo2(flagged_nights)

    def invent(rng: Rng, seconds: int = NIGHT_S, ahi: float | None = None) -> SyntheticNight:
        return nights.synthesise_planned(rng, invent_plan(rng, seconds, quiet_spo2, ahi), bank)

    def invent_for_calibration(rng: Rng) -> SyntheticNight:
        return invent(rng, CALIBRATION_NIGHT_S, log_uniform(rng, 0.5, 40))

    quiet_key = hashlib.sha256(b"".join(spo2.tobytes() for spo2 in quiet_spo2)).hexdigest()
    sources.append(_Source("invented", invent, quiet_key))
    sources.append(_Source("simulated", partial(nights.synthesise_simulated, seconds=NIGHT_S)))

    pools = []
    for kind, share in table["shares"].items():
        of_kind = [source for source in sources if source.kind == kind]
        if of_kind:
            pools.append(_make_pool(of_kind, table["nights"][kind], share, recipe, cache))
    held_out = [
        SyntheticEntry(f"calibration-{index}", "val", invent_for_calibration)
        for index in range(table["calibration_nights"])
    ]
    return Material(pools, held_out, EVIDENCE)


def _make_pool(
    sources: Sequence[_Source], nights_each: int, share: float, recipe: Recipe, cache: Path
) -> Pool:
    sets = []
    credited: list[NightEntry] = []
    for source in sources:
        entries = source.list_entries(nights_each)
        sets.append(PreparedSet.open(entries, recipe.model, cache, source.cache_key))
        credited += [source.real] if source.real else entries
    piece_s = (recipe.public or {})["piece_s"]
    draw = partial(draw_windows, sets, round(recipe.settings["window_s"]), piece_s)
    descriptions = [description for prepared in sets for description in prepared.descriptions]
    return Pool(credited, share, draw=draw, descriptions=descriptions)


def find_quiet_spo2(flagged_nights: Sequence[PublicNight]) -> list[Floats]:
    """The control nights' SpO2, less the few events that were scored in them."""
    quiet = []
    for arrays in (night.arrays() for night in flagged_nights):
        if arrays["flags"].mean() < QUIET_FLAGGED_SHARE:
            near = widen(arrays["flags"] > 0, 1).repeat(arrays["flag_seconds"])
            spo2 = arrays["spo2"][~np.resize(near, len(arrays["spo2"]))]
            quiet.append(np.round(spo2[spo2 > np.nanmedian(spo2) - DEEPEST_QUIET_DIP]))
    return quiet


def _find_real_sources(data: PublicData, bank: BreathBank) -> Iterator[_Source]:
    """Each night is analysed only when something is first made of it."""
    load_polygraph = lru_cache(RealPolygraph.load)
    load_oximetry = lru_cache(OximeterNight.load)

    def rebreathe(night: PublicNight, rng: Rng) -> SyntheticNight:
        return nights.synthesise_from_real(rng, NIGHT_S, load_polygraph(night), bank)

    def add_breathing(night: PublicNight, rng: Rng) -> SyntheticNight:
        plan = plan_from_oximetry(rng, NIGHT_S, load_oximetry(night))
        return nights.synthesise_planned(rng, plan, bank)

    for night in data.nights():
        if night.split != "train":
            continue
        with np.load(night.path) as stored:
            arrays = set(stored)
        if {"spo2", "airflow", "flags"} <= arrays:
            yield _Source("real", partial(rebreathe, night), night.fingerprint, night)
        elif {"spo2", "event_onset"} <= arrays:
            yield _Source("timed", partial(add_breathing, night), night.fingerprint, night)
        elif {"spo2", "flags"} <= arrays:
            yield _Source("flagged", partial(add_breathing, night), night.fingerprint, night)
