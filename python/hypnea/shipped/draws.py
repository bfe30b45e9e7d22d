"""Random choices that the makers of training data share.

Each takes a fixed number of draws from the generator. The shipped weights can be made again only
while every draw in this package keeps its place in the order.
"""

from collections.abc import Mapping, Sequence
from typing import TypeVar

from hypnea.simulation.noise import Rng

Option = TypeVar("Option")


def pick(rng: Rng, options: Sequence[Option]) -> Option:
    return options[int(rng.integers(len(options)))]


def pick_by_chance(rng: Rng, chances: Mapping[Option, float]) -> Option:
    """The chances must add up to 1."""
    return list(chances)[rng.choice(len(chances), p=list(chances.values()))]


def sometimes(rng: Rng, value: float, *, chance: float) -> float:
    """`value` with this chance, and otherwise 0."""
    return value if rng.random() < chance else 0.0
