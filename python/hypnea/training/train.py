"""From a folder of scored nights to a calibrated bundle."""

import hashlib
import math
import shutil
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch

from hypnea.bundling.drafts import (
    Draft,
    count_by_source,
    draft_bundle,
    example_window,
    finish_bundle,
    pack_arrays,
)
from hypnea.bundling.recipe import Recipe
from hypnea.cohorts.folder import find_cohort
from hypnea.cohorts.scored import NightEntry, is_simulated
from hypnea.cohorts.survey import refuse_empty_split
from hypnea.errors import InputError
from hypnea.messages import count_nouns
from hypnea.runtime import Bundle, open_bundles
from hypnea.tasks.familiarity import find_ranges
from hypnea.training.batches import Sampler
from hypnea.training.cache import PreparedNight, prepare_night
from hypnea.training.fit import Fitter, Phase
from hypnea.training.losses import Loss, pretraining_loss
from hypnea.training.material import Material, Pool
from hypnea.training.networks import build_network, load_network
from hypnea.training.networks.blocks import Network
from hypnea.training.parity import check_against_torch
from hypnea.training.torch_export import export_network

WORK_FOLDER = ".work"
FINE_TUNING_RATE = 0.3  # As a share of the recipe's learning rate.
MOST_EPOCHS = 150  # On a small cohort, this ends the training before the recipe's steps do.
# Opens a named step of the work, and gives the callback for its fraction done and a note.
Steps = Callable[[str], AbstractContextManager[Callable[..., object]]]


@dataclass(frozen=True)
class Outcome:
    """`skipped` gives the reason for each night that could not be used."""

    bundle: Bundle
    skipped: dict[str, str]


@dataclass(frozen=True)
class _Nights:
    """The material once it is prepared. `revisions` are those of the nights in both samplers."""

    training: Sampler
    validation: Sampler
    held_out: Sequence[NightEntry]
    revisions: list[str]
    skipped: dict[str, str]


def train(
    recipe: Recipe,
    data: Path,
    output: Path,
    steps: Steps,
    *,
    cohort: str | None = None,
    from_scratch: bool = False,
    max_minutes: float = math.inf,
    index: str = "total",
    names: Mapping[str, str] | None = None,
    gather: Callable[[Recipe, Path, Path], Material] | None = None,
) -> Outcome:
    """Prepare, fit, export, check and calibrate. Run again after a kill, it carries on.

    `max_minutes` bounds the fitting. `gather` is for the public nights, and makes the material
    from the recipe, the folder and a cache. Those nights made the shipped weights, so training on
    them starts afresh; on a cohort, the shipped recipe starts from those weights.
    """
    public = gather is not None
    is_fine_tuning = recipe.name == "shipped" and not (from_scratch or public)
    base = open_bundles()[recipe.model] if is_fine_tuning else None
    torch.manual_seed(0)
    network = load_network(base) if base else build_network(recipe)
    _try_out(network, recipe)
    work = output / WORK_FOLDER / recipe.model

    with steps("Preparing nights") as progress:
        if gather:
            material = gather(recipe, data, work / "nights")
        else:
            material = _split(find_cohort(data, cohort=cohort, index=index, names=names))
        nights = _prepare_material(material, recipe, data, work, progress, public=public)

    with steps("Fitting") as progress:
        limit_s = 60 * max_minutes
        phases = plan_phases(
            recipe, nights.training, limit_s, material.loss, fine_tuning=is_fine_tuning
        )
        checkpoints = work / "checkpoints" / _name_run(recipe, nights, base)
        taken = fit_phases(
            network, phases, recipe, nights.training, nights.validation, checkpoints, progress
        )

    trained_on = [entry for _, pool in nights.training.pools for entry in pool.entries]
    training = _describe_training(trained_on, nights.training, base, taken, public=public)
    training["index"] = index
    evidence = material.evidence if public else _describe_evidence(trained_on, base)
    with steps("Exporting") as progress:
        draft = _export(recipe, network, evidence, training, progress)
    with steps("Calibrating") as progress:
        bundle = finish_bundle(draft, output, nights.held_out, progress)
    shutil.rmtree(work / "checkpoints")
    return Outcome(bundle, nights.skipped)


def _prepare_material(
    material: Material,
    recipe: Recipe,
    data: Path,
    work: Path,
    progress: Callable[..., object],
    *,
    public: bool,
) -> _Nights:
    """A cohort's held-out nights also validate the fit. The public ones only calibrate."""
    wanted = list(material.pools)
    if not public:
        wanted.append(Pool(material.held_out))
    skipped: dict[str, str] = {}
    pools = prepare_pools(wanted, recipe, work / "nights", skipped, progress)
    training_pools = pools[: len(material.pools)]
    validation_pools = pools[len(material.pools) :]
    for split, of_split in (("train", training_pools), ("val", validation_pools)):
        if any(not pool.entries and not pool.draw for _, pool in of_split):
            raise refuse_empty_split(split, data, recipe.model, skipped)

    revisions = sorted(entry.revision for _, pool in pools for entry in pool.entries)
    training = Sampler(training_pools, recipe)
    if public:
        return _Nights(training, training, material.held_out, revisions, skipped)
    held_out = [entry for _, pool in validation_pools for entry in pool.entries]
    return _Nights(training, Sampler(validation_pools, recipe), held_out, revisions, skipped)


def _name_run(recipe: Recipe, nights: _Nights, base: Bundle | None) -> str:
    """A checkpoint is resumed only by the same recipe, nights and starting weights."""
    identity = f"{recipe.text} {nights.revisions} {base.sha256 if base else ''}"
    return hashlib.sha256(identity.encode()).hexdigest()[:16]


def _try_out(network: Network, recipe: Recipe) -> None:
    """Find a recipe's mistakes before the nights are prepared, which can take an hour."""
    example = example_window(recipe)
    try:
        with torch.no_grad():
            outputs = network.eval()({name: torch.tensor(x[:0]) for name, x in example.items()})
    except (RuntimeError, KeyError) as error:
        raise InputError(
            f"Recipe {recipe.name!r} has a network that does not fit its settings "
            f"({str(error).splitlines()[0]}): compare it with the shipped recipe."
        ) from error
    window_s, margin_s = recipe.settings["window_s"], recipe.settings["margin_s"]
    if "counts" not in outputs:
        return
    steps = outputs["counts"].shape[2]
    if margin_s * steps % window_s != 0:
        raise InputError(
            f"Recipe {recipe.name!r} counts in steps of {window_s / steps:g} s, which do not "
            f"divide its margin of {margin_s:g} s: change window_s or margin_s."
        )


def _split(entries: Sequence[NightEntry]) -> Material:
    pool = Pool([entry for entry in entries if entry.split == "train"])
    return Material([pool], held_out=[entry for entry in entries if entry.split == "val"])


def prepare_pools(
    pools: Sequence[Pool],
    recipe: Recipe,
    cache: Path,
    skipped: dict[str, str],
    progress: Callable[..., object],
) -> list[tuple[list[PreparedNight], Pool]]:
    """Give each pool its prepared nights. Those that cannot be used move to `skipped`."""
    wanted = [entry for pool in pools if not pool.draw for entry in pool.entries]
    prepared = {}
    for index, entry in enumerate(wanted):
        try:
            prepared[entry.revision] = prepare_night(entry, recipe, cache)
        except InputError as error:
            skipped[entry.name] = str(error)
        progress((index + 1) / len(wanted))
    filled: list[tuple[list[PreparedNight], Pool]] = []
    for pool in pools:
        if pool.draw:
            filled.append(([], pool))
            continue
        used = [entry for entry in pool.entries if entry.revision in prepared]
        filled.append(([prepared[entry.revision] for entry in used], replace(pool, entries=used)))
    return filled


def plan_phases(
    recipe: Recipe, sampler: Sampler, limit_s: float, loss: Loss, *, fine_tuning: bool
) -> list[Phase]:
    options = recipe.fit

    def steps_in(epochs: int) -> int:
        if math.isinf(sampler.windows_per_epoch):
            return options.steps or epochs
        return epochs * math.ceil(sampler.windows_per_epoch / options.batch)

    steps = min(options.steps, steps_in(MOST_EPOCHS)) if options.steps else steps_in(options.epochs)
    rate = options.learning_rate * (FINE_TUNING_RATE if fine_tuning else 1)
    pretraining = options.pretraining
    if pretraining is None:
        return [Phase("network", loss, steps, limit_s, rate)]
    cnn_steps = steps_in(pretraining["epochs"])
    return [
        Phase("cnn", pretraining_loss, cnn_steps, limit_s / 2, pretraining["learning_rate"]),
        Phase("network", loss, steps, limit_s / 2, rate, freeze_cnn=pretraining["freeze"]),
    ]


def fit_phases(
    network: Network,
    phases: Sequence[Phase],
    recipe: Recipe,
    training: Sampler,
    validation: Sampler,
    checkpoints: Path,
    progress: Callable[..., object],
) -> int:
    """Return the number of steps taken."""
    checkpoints.mkdir(parents=True, exist_ok=True)
    taken = 0
    for phase in phases:
        checkpoint = checkpoints / f"{phase.name}.pt"
        taken += Fitter(network, phase, recipe.fit, training, validation, checkpoint).run(progress)
    return taken


def _describe_training(
    entries: Sequence[NightEntry],
    sampler: Sampler,
    base: Bundle | None,
    steps: int,
    *,
    public: bool,
) -> dict[str, Any]:
    # The nights that are simulated to go with the public ones exist in no folder.
    fingerprints = {e.fingerprint for e in entries if not (public and e.source == "simulated")}
    descriptions = [night.description for night in sampler.nights]
    descriptions += [dict(one) for _, pool in sampler.pools for one in pool.descriptions]
    return {
        "started_from": "the shipped" if base else "random",
        "steps": steps,
        "nights": count_by_source(entries),
        "ranges": find_ranges(descriptions),
        "fingerprints": sorted(
            fingerprints.union(base.manifest.training["fingerprints"] if base else ())
        ),
    }


def _describe_evidence(entries: Sequence[NightEntry], base: Bundle | None) -> str:
    kind = "simulated" if all(is_simulated(entry.source) for entry in entries) else "scored"
    nights = count_nouns(len(entries), f"{kind} night")
    subjects = count_nouns(len({entry.subject for entry in entries}), "subject")
    cohort = f"{nights} of {subjects}"
    if base is None:
        return f"The network was trained on {cohort}."
    return (
        f"The network was fine-tuned on {cohort}, from weights trained on real adult nights and "
        "simulated children."
    )


def _export(
    recipe: Recipe,
    network: Network,
    evidence: str,
    training: dict[str, Any],
    progress: Callable[..., object],
) -> Draft:
    example = example_window(recipe)
    model, layer_tensors = export_network(network, example)
    draft = draft_bundle(
        recipe, model, layer_tensors, network.layer_channels, evidence=evidence, training=training
    )
    del model  # The draft holds its own copy, and a published one is large.
    weights = {name: values.contiguous().numpy() for name, values in network.state_dict().items()}
    draft.files["weights.npz"] = pack_arrays(weights)
    check_against_torch(draft, network, example, progress)
    return draft
