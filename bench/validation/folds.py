"""Cross-validation over the public `train` and `val` nights. No `test` night is ever in a fold."""

import hashlib
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import torch

from hypnea.arrays import Floats
from hypnea.bundling.drafts import EXPLAINED_OUTPUTS, example_window
from hypnea.bundling.recipe import Recipe
from hypnea.cohorts.scored import NightEntry
from hypnea.runtime import Bundle, Manifest, open_bundles
from hypnea.runtime.cpu import CpuBackend
from hypnea.runtime.windows import Model
from hypnea.shipped.gathering import gather_public
from hypnea.shipped.public import PublicData
from hypnea.training.batches import Sampler
from hypnea.training.networks import build_network
from hypnea.training.networks.blocks import Network
from hypnea.training.train import fit_phases, plan_phases, prepare_pools


@dataclass(frozen=True)
class Fold:
    """`left_out` holds subjects or sources."""

    name: str
    left_out: frozenset[str]

    def data(self, folder: Path) -> PublicData:
        """The public nights, of which this fold's own are "val" and the others "train"."""
        return PublicData(folder, self.left_out)

    def holds(self, night: NightEntry) -> bool:
        return night.split != "test" and bool({night.subject, night.source} & self.left_out)


def subject_folds(nights: Iterable[NightEntry], count: int = 3) -> list[Fold]:
    """Deal the subjects out in turn, so that each fold has its share of every source and group."""
    subjects = sorted({(night.source, night.subject) for night in nights if night.split != "test"})
    return [
        Fold(f"subjects {index + 1}/{count}", frozenset(name for _, name in subjects[index::count]))
        for index in range(count)
    ]


def family_folds(adults: Iterable[NightEntry], children: Iterable[NightEntry]) -> list[Fold]:
    pairs = zip(subject_folds(adults), subject_folds(children), strict=True)
    return [Fold(a.name, a.left_out | b.left_out) for a, b in pairs]


def source_folds(nights: Iterable[NightEntry]) -> list[Fold]:
    sources = sorted({night.source for night in nights if night.split != "test"})
    return [Fold(f"without {source}", frozenset([source])) for source in sources]


def fit_fold(
    recipe: Recipe,
    folder: Path,
    fold: Fold,
    work: Path,
    progress: Callable[..., object] = lambda *_: None,
) -> Network:
    """Fit as `hypnea train` does, without the fold's nights.

    `work` keeps prepared nights and weights, so a second call resumes the fit or returns it at
    once. It knows the recipe and the fold but not the code: empty it when that changes.
    """
    material = gather_public(recipe, fold.data(folder), work / "nights")
    if leaked := [e.name for pool in material.pools for e in pool.entries if fold.holds(e)]:
        raise ValueError(f"The fold {fold.name!r} would train on its own night {leaked[0]}.")
    pools = prepare_pools(material.pools, recipe, work / "nights", {}, lambda _: None)
    sampler = Sampler([(n, pool) for n, pool in pools if n or pool.draw], recipe)
    identity = f"{recipe.settings} {recipe.network} {recipe.fit} {recipe.public}"
    key = hashlib.sha256(f"{identity} {sorted(fold.left_out)}".encode()).hexdigest()[:16]
    torch.manual_seed(0)
    network = build_network(recipe)
    phases = plan_phases(recipe, sampler, math.inf, material.loss, fine_tuning=False)
    fit_phases(network, phases, recipe, sampler, sampler, work / "fits" / key, progress)
    return network


def as_model(network: Network, recipe: Recipe, calibration: Mapping | None = None) -> Model:
    """The network as a task's `score` takes it, with no bundle written. It cannot explain."""
    example = {name: torch.tensor(values) for name, values in example_window(recipe).items()}
    with torch.no_grad():
        results = network.eval()(example)
    outputs = {n: tuple(x.shape[1:]) for n, x in results.items() if not n.startswith("layer.")}
    settings = dict(recipe.settings)
    manifest = Manifest(
        name=recipe.model,
        recipe=recipe.name,
        evidence="One fold of a cross-validation.",
        max_batch=settings.pop("max_batch"),
        settings=settings,
        inputs={name: tuple(values.shape[1:]) for name, values in example.items()},
        outputs=outputs,
        explained_output=next(name for name in EXPLAINED_OUTPUTS if name in outputs),
        layers=(),
        calibration=calibration or {},
    )
    return Model(Bundle(Path(), manifest), _TorchBackend(network))


def stored_model(name: str, models: Path | None = None) -> Model:
    """A bundle in the same form, to compare with. It has seen the `train` nights of every fold."""
    return Model(open_bundles(models)[name], CpuBackend(threads=1))


@dataclass(frozen=True)
class _TorchBackend:
    network: Network

    def load(self, bundle: Bundle, graph: str) -> "_TorchBackend":
        return self

    def run(
        self, chunks: Iterable[Mapping[str, Floats]], outputs: Sequence[str]
    ) -> Iterator[dict[str, Floats]]:
        for chunk in chunks:
            with torch.no_grad():
                results = self.network({n: torch.tensor(x).float() for n, x in chunk.items()})
            yield {name: results[name].numpy() for name in outputs}
