"""What `staging` learns from: a few staged nights, and many pulses that a first network labels.

The first network, the teacher, learns from the staged nights and from what the pulse or the apnea
scoring alone shows of wake and sleep. It then stages the other real nights, whole and unchanged.
The shipped network learns all of them as other devices and other hearts would show them.
"""

import hashlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from scipy.special import softmax

from hypnea import dsp
from hypnea.arrays import Floats
from hypnea.bundling.recipe import FitOptions, Recipe
from hypnea.cleaning import clean
from hypnea.cohorts.scored import NightEntry
from hypnea.files import atomic_path
from hypnea.result_parts import EPOCH_S, WAKE
from hypnea.shipped import sleepers as pulses
from hypnea.shipped.children import SOURCE as CHILDREN
from hypnea.shipped.children import find_children
from hypnea.shipped.mixture import FIRST_SEEDS, BackgroundBank, SimulatedEntry
from hypnea.shipped.public import PublicData, fill_gaps
from hypnea.shipped.sleepers import Sleeper, View, ViewSampler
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


def gather(recipe: Recipe, data: PublicData, cache: Path) -> Material:
    options = recipe.public or {}
    adults = [n for n in data.nights() if n.split == "train"]
    children = [child for child in find_children(data) if child.split == "train"]
    groups: dict[str, Sequence[NightEntry]] = {}
    sleepers: dict[str, Sleeper] = {}
    for group, sources in GROUPS.items():
        if group not in options["views"]:  # An older recipe knows fewer groups.
            continue
        if group in YOUNGEST_YEARS:
            groups[group] = old = [c for c in children if c.age_years >= YOUNGEST_YEARS[group]]
            sleepers |= {c.name: pulses.load_child(c) for c in old if c.name not in sleepers}
        else:
            groups[group] = nights = [night for night in adults if night.source in sources]
            sleepers |= {night.name: pulses.load_adult(night) for night in nights}
    views = {
        group: [
            view
            for entry in entries
            for view in _vary(sleepers[entry.name], group, options["views"][group], recipe, cache)
        ]
        for group, entries in groups.items()
    }

    def mix(shares: Mapping[str, float]) -> list[Pool]:
        return [
            Pool(
                groups[group],
                share,
                draw=ViewSampler(views[group], sleepers, recipe.settings["window_s"]),
                descriptions=[describe_night(sleepers[e.name].night) for e in groups[group]],
            )
            for group, share in shares.items()
            if groups[group]
        ]

    if teaching := options.get("teacher"):
        teacher = _fit_teacher(recipe, teaching, mix(teaching["shares"]), cache)
        scored = [
            sum(sleepers[entry.name].shares[WAKE + 1 :].sum(axis=1) for entry in groups[group])
            for group in ("healthy", "patients", "clinic")
            if groups.get(group)
        ]
        adult_shares = np.mean([epochs / epochs.sum() for epochs in scored], axis=0)
        for group, shares in (("unstaged", adult_shares), ("children", CHILD_SLEEP_SHARES)):
            taught = [sleepers[entry.name] for entry in groups[group]]
            sleepers |= label_with(teacher, taught, shares, recipe)

    bank = BackgroundBank(data)
    groups["simulated"] = made_up = [
        SimulatedEntry(recipe.model, "train", index, 8, bank)
        for index in range(options["views"]["simulated"])
    ]
    real = [sleepers[child.name] for child in groups["children"]]
    sleepers |= {entry.name: _simulate(entry, bank, real) for entry in made_up}
    views["simulated"] = [_see_whole(sleepers[entry.name], recipe) for entry in made_up]
    held_out = [n for n in data.nights() if n.split == "val" and "stages" in n.arrays()]
    return Material(mix(options["shares"]), held_out, EVIDENCE, stage_loss)


def stage_loss(outputs: Tensors, labels: Tensors, options: FitOptions) -> torch.Tensor:
    """Cross-entropy with each stage's share of an epoch, and with a guess of wake or sleep."""
    logs = torch.stack(list(outputs.values())).log_softmax(2)
    asleep, guessed = labels["asleep"][:, 0], labels["guessed"][:, 0]
    guesses = SLEEP_WEIGHT * asleep * logs[:, :, WAKE + 1 :].logsumexp(2)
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
    logits = [_ask(teacher, *pair, recipe) for pair in zip(sleepers, spans, strict=True)]
    joined = np.hstack(logits)
    wanted, bias = softmax(joined, 0).mean(axis=1), np.zeros((len(joined), 1))
    wanted[WAKE + 1 :] = (1 - wanted[WAKE]) * sleep_shares
    for _ in range(15):
        bias[:, 0] += np.log(wanted / softmax(joined / TEMPERATURE + bias, 0).mean(axis=1))
    labelled = {}
    for sleeper, span, own in zip(sleepers, spans, logits, strict=True):
        shares = np.zeros_like(sleeper.shares)
        shares[:, span] = softmax(own / TEMPERATURE + bias, 0)
        labelled[sleeper.name] = replace(sleeper, shares=shares)
    return labelled


def _ask(teacher: Network, sleeper: Sleeper, span: slice, recipe: Recipe) -> Floats:
    """The mean logits for the pulse beat by beat and on a watch, held to what is known."""
    assert sleeper.night.pulse is not None
    beats = sleeper.night.pulse[span.start * EPOCH_S : span.stop * EPOCH_S]
    watch = pulses.show_on_device(np.random.default_rng(0), beats, averaging_s=6, update_s=5)
    epochs, margin = span.stop - span.start, recipe.settings["margin_s"] // EPOCH_S
    seen = [
        pulses.see(sleeper.name, pulses.as_night(pulse, None), np.arange(epochs), recipe).tracks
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
    logits[WAKE] += SLEEP_LOGIT * (asleep == 1) + WAKE_LOGIT * (asleep == 0)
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
    teacher, sampler = build_network(recipe), Sampler([([], pool) for pool in pools], recipe)
    phases = plan_phases(recipe, sampler, math.inf, stage_loss, fine_tuning=False)
    fit_phases(teacher, phases, recipe, sampler, sampler, checkpoints, lambda *_: None)
    return teacher


def _vary(sleeper: Sleeper, group: str, count: int, recipe: Recipe, cache: Path) -> list[View]:
    name = f"{group} {sleeper.name}"
    path = cache / f"views-{_digest(f'{name} {count} {recipe.settings}')}.npz"
    if not path.is_file():
        rng = np.random.default_rng(list(name.encode()))
        arrays: dict[str, np.ndarray] = {}
        for index in range(count):
            span = pulses.draw_span(rng, sleeper, by_day=group == "daytime")
            view = pulses.vary(rng, sleeper, span, recipe)
            arrays |= {f"{index} {key}": x for key, x in view.tracks.items()}
            arrays[f"{index} epochs"] = view.epochs
        with atomic_path(path) as partial, partial.open("wb") as file:
            np.savez(file, **arrays)  # type: ignore[arg-type]
    parts: list[dict[str, np.ndarray]] = [{} for _ in range(count)]
    with np.load(path) as stored:
        for label, values in stored.items():
            place, key = label.split()
            parts[int(place)][key] = values
    return [View(sleeper.name, part, part.pop("epochs")) for part in parts]


def _digest(identity: str) -> str:
    return hashlib.sha256(identity.encode()).hexdigest()[:16]


def _see_whole(sleeper: Sleeper, recipe: Recipe) -> View:
    return pulses.see(sleeper.name, sleeper.night, np.arange(len(sleeper.asleep)), recipe)


def _simulate(entry: SimulatedEntry, bank: BackgroundBank, children: Sequence[Sleeper]) -> Sleeper:
    """A night with SpO2 and apnea. Half of them are built on a real child's pulse and stages."""
    seed = FIRST_SEEDS[entry.split] + entry.index
    rng = np.random.default_rng([seed, *b"stages"])
    background = bank.draw(rng, 0.4, from_start=True, with_ecg=False)
    age_years = rng.uniform(18, 75) if rng.random() < 0.3 else None
    if children and rng.random() < 0.5:
        child = children[int(rng.integers(len(children)))]
        background, age_years = _lay_on(rng, child, background), child.night.age_years
    made = simulate(
        seed,
        age_years=age_years,
        ahi=log_uniform(rng, 4, 70) if rng.random() < 0.5 else None,
        hours=entry.hours if background.stages is None else len(background.stages) * EPOCH_S / 3600,
        background=background,
    )
    night = clean(made.recording, made.age_years)
    unknown = np.full(len(made.stages), np.nan, dtype=np.float32)
    shares, whole = pulses.one_hot(made.stages), slice(0, len(unknown))
    return Sleeper(entry.name, entry.source, night, shares, unknown, whole)


def _lay_on(rng: Rng, child: Sleeper, background: Background) -> Background:
    assert child.night.pulse is not None
    staged = child.shares.any(axis=0)
    if not staged.any():
        return background
    reach = int(rng.integers(3))
    pulse = dsp.moving_mean(fill_gaps(child.night.pulse[staged.repeat(EPOCH_S)]), reach, reach)
    return replace(background, stages=child.shares[:, staged].argmax(axis=0), pulse=pulse)
