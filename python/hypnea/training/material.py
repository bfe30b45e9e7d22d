"""What a model learns from."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from hypnea.arrays import Floats
from hypnea.cohorts.scored import NightEntry
from hypnea.simulation.noise import Rng
from hypnea.training.losses import Loss, total_loss

Arrays = dict[str, Floats]
# Inputs, each [windows, features, samples]; and labels, each [windows, seconds], NaN if unknown.
Examples = tuple[Arrays, Arrays]
PUBLIC_EVIDENCE = (
    "The network learnt from real adults' nights and simulated children. It has never "
    "seen a real child."
)


@dataclass(frozen=True)
class Pool:
    """Nights, and the share of each batch that is drawn from them.

    The nights are prepared once, as for scoring, and cut at random. Alternatively `draw` makes a
    number of windows itself; `entries` are then only credited in the bundle, `descriptions` says
    what they are like (see `describe_night`), and a label that it leaves out is unknown.
    `augment` changes the pool's inputs and labels in place, afresh for each batch.
    """

    entries: Sequence[NightEntry]
    share: float = 1.0
    augment: Callable[[Rng, Arrays, Arrays], None] | None = None
    draw: Callable[[Rng, int], Examples] | None = None
    descriptions: Sequence[Mapping[str, float]] = ()


@dataclass(frozen=True)
class Material:
    """`held_out` nights calibrate the bundle, and `evidence` goes into its results."""

    pools: Sequence[Pool]
    held_out: Sequence[NightEntry]
    evidence: str = PUBLIC_EVIDENCE
    loss: Loss = total_loss
