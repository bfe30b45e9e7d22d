"""What `staging` learns from: a few staged nights, and many pulses that a first network labels.

The first network, the teacher, learns from the staged nights and from what the pulse or the apnea
scoring alone shows of wake and sleep. It then stages the other real nights, whole and unchanged.
The shipped network learns all of them as other devices and other hearts would show them.
"""

import hashlib
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.special import softmax

from hypnea import dsp
from hypnea.arrays import Floats
from hypnea.bundling.recipe import FitOptions, Recipe
from hypnea.cleaning import clean
from hypnea.cohorts.scored import NightEntry
from hypnea.files import atomic_path
from hypnea.night import ADULT_YEARS
from hypnea.result_parts import EPOCH_S, WAKE
from hypnea.shipped.children import SOURCE as CHILDREN
from hypnea.shipped.children import find_children
from hypnea.shipped.draws import pick
from hypnea.shipped.mixture import BackgroundBank, SimulatedEntry
from hypnea.shipped.public import PublicData, fill_gaps
from hypnea.shipped.sleepers import (
    Sleeper,
    View,
    ViewSampler,
    as_night,
    draw_day_span,
    draw_night_span,
    load_adult,
    load_child,
    one_hot,
    see,
    show_on_device,
    vary,
)
from hypnea.simulation import Background, simulate
from hypnea.simulation.noise import Rng, log_uniform
from hypnea.tasks.familiarity import describe_night
from hypnea.training.batches import Sampler
from hypnea.training.material import Material, Pool
from hypnea.training.networks import build_network
from hypnea.training.networks.blocks import Network, Tensors
from hypnea.training.train import fit_phases, plan_phases

EVIDENCE = (
    "The network learnt from real adults' nights, and from real healthy children's pulses "
    "with model-labelled stages. It has never seen a child whose sleep was scored."
)
GROUPS = {
    "healthy": ("walch",),
    "patients": ("slpdb", "ucddb"),
    "clinic": ("ucddbrr",),
    "unstaged": ("hugcdn", "apneaecg"),
    "children": (CHILDREN,),
    "daytime": (CHILDREN,),
}
# A younger infant's sleep has no such stages yet, and under a year much of the day is sleep too.
YOUNGEST_YEARS = {"children": 0.4, "daytime": 1}
# Light, deep and REM in the sleep of CHAT's children: table 1 of the staging paper.
CHILD_SLEEP_SHARES = np.array([38.7, 23.1, 14.1]) / 75.9
# A child whose pulse is at its daytime level is surely awake; one whose pulse is low may be too.
SLEEP_WEIGHT, WAKE_WEIGHT = 0.3, 0.8
TEMPERATURE = 0.6
# What a guess of sleep, and one of wake, add to the teacher's logit for wake.
SLEEP_LOGIT, WAKE_LOGIT = -2, 4
BEFORE_BED_EPOCHS, AFTER_BED_EPOCHS = 40, 20
STAGED_GROUPS = ("healthy", "patients", "clinic")
SLEEP_STAGES = slice(WAKE + 1, None)
BALANCING_ROUNDS = 15
SIMULATED_HOURS = 8


def gather(recipe: Recipe, data: PublicData, cache: Path) -> Material:
    options = recipe.public or {}
    groups, sleepers = _load_groups(data, options["views"])
    views: dict[str, list[View]] = {group: [] for group in groups}
    for group, entries in groups.items():
        for entry in entries:
            count = options["views"][group]
            views[group] += _load_views(sleepers[entry.name], group, count, recipe, cache)

    def mix(shares: Mapping[str, float]) -> list[Pool]:
        return [
            Pool(
                groups[group],
                share,
                draw=ViewSampler(views[group], sleepers, recipe.settings["window_s"]),
                descriptions=[describe_night(sleeper.night) for sleeper in sleepers_of(group)],
            )
            for group, share in shares.items()
            if groups[group]
        ]

    def sleepers_of(group: str) -> list[Sleeper]:
        return [sleepers[entry.name] for entry in groups[group]]

    if teaching := options.get("teacher"):
        teacher = _fit_teacher(recipe, teaching, mix(teaching["shares"]), cache)
        staged = [sleepers_of(group) for group in STAGED_GROUPS if groups.get(group)]
        adult_shares = np.array([_measure_sleep_shares(group) for group in staged]).mean(axis=0)
        sleepers |= label_with(teacher, sleepers_of("unstaged"), adult_shares, recipe)
        sleepers |= label_with(teacher, sleepers_of("children"), CHILD_SLEEP_SHARES, recipe)

    bank = BackgroundBank(data)
    simulated = [
        SimulatedEntry(recipe.model, "train", index, SIMULATED_HOURS, bank)
        for index in range(options["views"]["simulated"])
    ]
    children = sleepers_of("children")
    groups["simulated"] = simulated
    sleepers |= {entry.name: _simulate(entry, bank, children) for entry in simulated}
    views["simulated"] = [_see_whole(sleeper, recipe) for sleeper in sleepers_of("simulated")]
    held_out = [
        night for night in data.nights() if night.split == "val" and "stages" in night.arrays()
    ]
    return Material(mix(options["shares"]), held_out, EVIDENCE, stage_loss)


def _load_groups(
    data: PublicData, wanted: Collection[str]
) -> tuple[dict[str, Sequence[NightEntry]], dict[str, Sleeper]]:
    """Return the training nights of each wanted group, and all of their sleepers by name."""
    adults = [night for night in data.nights() if night.split == "train"]
    children = [child for child in find_children(data) if child.split == "train"]
    groups: dict[str, Sequence[NightEntry]] = {}
    sleepers: dict[str, Sleeper] = {}
    for group, sources in GROUPS.items():
        if group not in wanted:  # An older recipe knows fewer groups.
            continue
        if group in YOUNGEST_YEARS:
            old_enough = [child for child in children if child.age_years >= YOUNGEST_YEARS[group]]
            groups[group] = old_enough
            sleepers |= {
                child.name: load_child(child) for child in old_enough if child.name not in sleepers
            }
        else:
            nights = [night for night in adults if night.source in sources]
            groups[group] = nights
            sleepers |= {night.name: load_adult(night) for night in nights}
    return groups, sleepers


def _measure_sleep_shares(sleepers: Sequence[Sleeper]) -> Floats:
    """The shares of light, deep and REM sleep in all of their sleep."""
    epochs = np.array([sleeper.shares[SLEEP_STAGES].sum(axis=1) for sleeper in sleepers]).sum(
        axis=0
    )
    return epochs / epochs.sum()


def stage_loss(outputs: Tensors, labels: Tensors, options: FitOptions) -> torch.Tensor:
    """Cross-entropy with each stage's share of an epoch, and with a guess of wake or sleep."""
    logs = torch.stack(list(outputs.values())).log_softmax(2)
    asleep, guessed = labels["asleep"][:, 0], labels["guessed"][:, 0]
    guesses = SLEEP_WEIGHT * asleep * logs[:, :, SLEEP_STAGES].logsumexp(2)
    guesses = guesses + WAKE_WEIGHT * (1 - asleep) * logs[:, :, WAKE]
    total = (labels["shares"] * logs).sum() + (guessed * guesses).sum()
    return -total / guesses.numel()


def label_with(
    teacher: Network, sleepers: Sequence[Sleeper], sleep_shares: Floats, recipe: Recipe
) -> dict[str, Sleeper]:
    """Stage one group's nights, more surely than the teacher does.

    That alone would favour light sleep, so the group keeps the teacher's amount of wake, and its
    sleep is divided as `sleep_shares` says.
    """
    if not sleepers:
        return {}
    spans = [
        slice(
            max(0, sleeper.in_bed.start - BEFORE_BED_EPOCHS),
            min(len(sleeper.asleep), sleeper.in_bed.stop + AFTER_BED_EPOCHS),
        )
        for sleeper in sleepers
    ]
    logits = [
        _predict_logits(teacher, sleeper, span, recipe)
        for sleeper, span in zip(sleepers, spans, strict=True)
    ]
    bias = _fit_bias(np.hstack(logits), sleep_shares)
    labelled = {}
    for sleeper, span, own in zip(sleepers, spans, logits, strict=True):
        shares = np.zeros_like(sleeper.shares)
        shares[:, span] = softmax(own / TEMPERATURE + bias, 0)
        labelled[sleeper.name] = replace(sleeper, shares=shares)
    return labelled


def _fit_bias(logits: Floats, sleep_shares: Floats) -> Floats:
    """What to add to each stage's sharpened logit, to keep the wake and divide the sleep so."""
    wanted = softmax(logits, 0).mean(axis=1)
    wanted[SLEEP_STAGES] = (1 - wanted[WAKE]) * sleep_shares
    bias = np.zeros((len(logits), 1))
    for _ in range(BALANCING_ROUNDS):
        shares = softmax(logits / TEMPERATURE + bias, 0).mean(axis=1)
        bias[:, 0] += np.log(wanted / shares)
    return bias


def _predict_logits(teacher: Network, sleeper: Sleeper, span: slice, recipe: Recipe) -> Floats:
    """The mean logits for the pulse beat by beat and on a watch, moved towards what is known."""
    assert sleeper.night.pulse is not None
    beats = sleeper.night.pulse[span.start * EPOCH_S : span.stop * EPOCH_S]
    watch = show_on_device(np.random.default_rng(0), beats, averaging_s=6, update_s=5)
    epochs = span.stop - span.start
    margin = recipe.settings["margin_s"] // EPOCH_S
    seen = [
        see(sleeper.name, as_night(pulse, None), np.arange(epochs), recipe).tracks
        for pulse in (beats, watch)
    ]
    # The network is all convolutions, so it takes any whole number of its own windows at once.
    window = recipe.settings["window_s"] // EPOCH_S
    length = window * math.ceil((epochs + 2 * margin) / window)
    steps = EPOCH_S // recipe.settings["step_s"]
    padding = ((0, 0), (0, 0), (steps * margin, steps * (length - epochs - margin)))
    inputs = {name: np.pad([tracks[name] for tracks in seen], padding) for name in seen[0]}
    with torch.no_grad():
        results = teacher({name: torch.from_numpy(x).float() for name, x in inputs.items()})
    logits: Floats = results["stages"].mean(0)[:, margin : margin + epochs].numpy()
    asleep = sleeper.asleep[span]
    logits[WAKE, asleep == 1] += SLEEP_LOGIT
    logits[WAKE, asleep == 0] += WAKE_LOGIT
    return logits


def _fit_teacher(recipe: Recipe, teaching: Mapping, pools: Sequence[Pool], cache: Path) -> Network:
    """It never reads SpO2, of which there is too little with stages to label other nights by."""
    fit = replace(recipe.fit, steps=teaching["steps"], withhold={"spo2": 1})
    plain = {
        key: x for key, x in recipe.network.items() if key not in ("temperature", "stage_bias")
    }
    recipe = replace(recipe, fit=fit, network=plain | {"members": teaching["members"]})
    names = sorted(entry.revision for pool in pools for entry in pool.entries)
    views = (recipe.public or {})["views"]
    identity = f"{recipe.settings} {recipe.network} {fit} {teaching} {views} {names}"
    checkpoints = cache / f"teacher-{_digest(identity)}"
    torch.manual_seed(1)
    teacher = build_network(recipe)
    sampler = Sampler([([], pool) for pool in pools], recipe)
    phases = plan_phases(recipe, sampler, math.inf, stage_loss, fine_tuning=False)
    fit_phases(teacher, phases, recipe, sampler, sampler, checkpoints, lambda *_: None)
    return teacher


def _load_views(
    sleeper: Sleeper, group: str, count: int, recipe: Recipe, cache: Path
) -> list[View]:
    """`count` variations of a sleeper, which are made unless `cache` has them."""
    name = f"{group} {sleeper.name}"
    path = cache / f"views-{_digest(f'{name} {count} {recipe.settings}')}.npz"
    if not path.is_file():
        rng = np.random.default_rng(list(name.encode()))
        draw_span = draw_day_span if group == "daytime" else draw_night_span
        _write_views(
            path, [vary(rng, sleeper, draw_span(rng, sleeper), recipe) for _ in range(count)]
        )
    arrays_by_view: list[dict[str, np.ndarray]] = [{} for _ in range(count)]
    with np.load(path) as stored:
        for label, values in stored.items():
            index, key = label.split()
            arrays_by_view[int(index)][key] = values
    views = []
    for arrays in arrays_by_view:
        epochs = arrays.pop("epochs")
        views.append(View(sleeper.name, arrays, epochs))
    return views


def _write_views(path: Path, views: Sequence[View]) -> None:
    arrays: dict[str, Any] = {}
    for index, view in enumerate(views):
        arrays |= {f"{index} {key}": values for key, values in view.tracks.items()}
        arrays[f"{index} epochs"] = view.epochs
    with atomic_path(path) as partial, partial.open("wb") as file:
        np.savez(file, **arrays)


def _digest(identity: str) -> str:
    return hashlib.sha256(identity.encode()).hexdigest()[:16]


def _see_whole(sleeper: Sleeper, recipe: Recipe) -> View:
    return see(sleeper.name, sleeper.night, np.arange(len(sleeper.asleep)), recipe)


def _simulate(entry: SimulatedEntry, bank: BackgroundBank, children: Sequence[Sleeper]) -> Sleeper:
    """A night with SpO2 and apnea. Half of them are built on a real child's pulse and stages."""
    rng = np.random.default_rng([entry.seed, *b"stages"])
    background = bank.draw(rng, 0.4, from_start=True, with_ecg=False)
    age_years = rng.uniform(ADULT_YEARS, 75) if rng.random() < 0.3 else None
    if children and rng.random() < 0.5:
        child = pick(rng, children)
        background = _with_pulse_of(rng, child, background)
        age_years = child.night.age_years
    made = simulate(
        entry.seed,
        age_years=age_years,
        ahi=log_uniform(rng, 4, 70) if rng.random() < 0.5 else None,
        hours=entry.hours if background.stages is None else len(background.stages) * EPOCH_S / 3600,
        background=background,
    )
    night = clean(made.recording, made.age_years)
    epochs = len(made.stages)
    no_guess = np.full(epochs, np.nan, dtype=np.float32)
    return Sleeper(
        entry.name, entry.source, night, one_hot(made.stages), no_guess, slice(0, epochs)
    )


def _with_pulse_of(rng: Rng, child: Sleeper, background: Background) -> Background:
    assert child.night.pulse is not None
    staged = child.shares.any(axis=0)
    if not staged.any():
        return background
    reach = int(rng.integers(3))
    pulse = dsp.moving_mean(fill_gaps(child.night.pulse[staged.repeat(EPOCH_S)]), reach, reach)
    return replace(background, stages=child.shares[:, staged].argmax(axis=0), pulse=pulse)
