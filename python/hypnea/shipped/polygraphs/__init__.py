"""Training nights for `airflow_ahi` and `events`: real breaths, under real and invented events.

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
from functools import lru_cache, partial
from pathlib import Path

import numpy as np

from hypnea.arrays import Floats
from hypnea.bundling.recipe import Recipe
from hypnea.cohorts.scored import NightEntry
from hypnea.dsp.spans import widen
from hypnea.errors import InputError
from hypnea.model_names import BREATHING_MODELS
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
QUIET_FLAGGED_SHARE = 0.04
EVIDENCE = (
    "The network learnt from real adults' breathing and SpO2, partly sped up to a child's "
    "rate, with real and simulated events. It has never seen a real child."
)
Synthesise = Callable[[Rng], SyntheticNight]


def gather(recipe: Recipe, data: PublicData, cache: Path) -> Material:
    table = recipe.public or {}
    if recipe.model not in BREATHING_MODELS or not recipe.settings.get("envelopes"):
        raise InputError(
            f"Recipe {recipe.name!r} asks for the polygraphs data, which serves only "
            f"{' and '.join(BREATHING_MODELS)} with `envelopes = true`: start from the shipped "
            "recipe."
        )
    bank = BreathBank.from_files(data.folder, TRAINING_FLOWS)
    real_sources = list(_find_real_sources(data, bank))
    quiet_spo2 = find_quiet_spo2([night for kind, night, _ in real_sources if kind == "flagged"])

    def invent(rng: Rng, seconds: int = NIGHT_S, ahi: float | None = None) -> SyntheticNight:
        return nights.synthesise_planned(rng, invent_plan(rng, seconds, quiet_spo2, ahi), bank)

    def calibrating(rng: Rng) -> SyntheticNight:
        return invent(rng, CALIBRATION_NIGHT_S, log_uniform(rng, 0.5, 40))

    quiet_key = hashlib.sha256(b"".join(spo2.tobytes() for spo2 in quiet_spo2)).hexdigest()
    sources: dict[str, list[tuple[PublicNight | None, str, Synthesise]]] = {
        "invented": [(None, quiet_key, invent)],
        "simulated": [(None, "", partial(nights.synthesise_simulated, seconds=NIGHT_S))],
    }
    for kind, night, synthesise in real_sources:
        sources.setdefault(kind, []).append((night, night.fingerprint, synthesise))

    pools = []
    for kind, share in table["shares"].items():
        sets: list[PreparedSet] = []
        credited: list[NightEntry] = []
        for real, key, synthesise in sources.get(kind, ()):
            name = f"{kind}-{real.name}" if real else kind
            made = [
                SyntheticEntry(f"{name}-{i}", "train", synthesise)
                for i in range(table["nights"][kind])
            ]
            sets.append(PreparedSet.open(made, recipe.model, cache, key))
            credited += [real] if real else made
        if sets:
            draw = partial(draw_windows, sets, round(recipe.settings["window_s"]), table["piece_s"])
            descriptions = [one for prepared in sets for one in prepared.descriptions]
            pools.append(Pool(credited, share, draw=draw, descriptions=descriptions))
    indices = range(table["calibration_nights"])
    held_out = [SyntheticEntry(f"calibration-{index}", "val", calibrating) for index in indices]
    return Material(pools, held_out, EVIDENCE)


def find_quiet_spo2(flagged_nights: Sequence[PublicNight]) -> list[Floats]:
    """The control nights' SpO2, less the few events that were scored in them."""
    quiet = []
    for arrays in (night.arrays() for night in flagged_nights):
        if arrays["flags"].mean() < QUIET_FLAGGED_SHARE:
            near = widen(arrays["flags"] > 0, 1).repeat(arrays["flag_seconds"])
            spo2 = arrays["spo2"][~np.resize(near, len(arrays["spo2"]))]
            quiet.append(np.round(spo2[spo2 > np.nanmedian(spo2) - 7]))
    return quiet


def _find_real_sources(
    data: PublicData, bank: BreathBank
) -> Iterator[tuple[str, PublicNight, Synthesise]]:
    """Each night is analysed only when something is first made of it."""
    polygraph, oximeter = lru_cache(RealPolygraph.load), lru_cache(OximeterNight.load)

    def rebreathe(night: PublicNight, rng: Rng) -> SyntheticNight:
        return nights.synthesise_from_real(rng, NIGHT_S, polygraph(night), bank)

    def add_breathing(night: PublicNight, rng: Rng) -> SyntheticNight:
        return nights.synthesise_planned(
            rng, plan_from_oximetry(rng, NIGHT_S, oximeter(night)), bank
        )

    for night in data.nights():
        if night.split != "train":
            continue
        with np.load(night.path) as stored:
            arrays = set(stored)
        if {"spo2", "airflow", "flags"} <= arrays:
            yield "real", night, partial(rebreathe, night)
        elif "spo2" in arrays and arrays & {"event_onset", "flags"}:
            yield (
                "timed" if "event_onset" in arrays else "flagged",
                night,
                partial(add_breathing, night),
            )
