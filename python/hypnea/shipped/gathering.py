"""The shipped models' training data, built from the public nights.

A recipe's `[public]` table names a module of this package as its `data`. That module provides
`gather(recipe, data, cache) -> Material`, and fits only on nights whose split is "train".
"""

import importlib
import pkgutil
from collections.abc import Callable
from pathlib import Path

from hypnea import shipped
from hypnea.bundling.recipe import Recipe
from hypnea.errors import InputError
from hypnea.shipped.public import PublicData
from hypnea.training.material import Material


def gather_folder(recipe: Recipe, folder: Path, cache: Path) -> Material:
    """With the recipe's `fit_on_val`, the `val` nights are learnt from too."""
    if recipe.public and recipe.public.get("fit_on_val"):
        return gather_public(recipe, PublicData(folder, left_out=frozenset()), cache)
    return gather_public(recipe, PublicData(folder), cache)


def gather_public(recipe: Recipe, data: PublicData, cache: Path) -> Material:
    """`cache` is a folder for whatever is slow to make. It outlives a run, and folds share it."""
    if recipe.public is None:
        raise InputError(
            f"Recipe {recipe.name!r} has no [public] table to mix these nights by: "
            "use the shipped recipe, or a cohort of your own."
        )
    name = recipe.public.get("data", "mixture")
    gather = _find_gather(name)
    if gather is None:
        raise InputError(
            f"Recipe {recipe.name!r} asks for the public data {name!r}, which does not exist: "
            "start from the shipped recipe."
        )
    cache.mkdir(parents=True, exist_ok=True)
    return gather(recipe, data, cache)


def _find_gather(name: str) -> Callable[[Recipe, PublicData, Path], Material] | None:
    if name not in [module.name for module in pkgutil.iter_modules(shipped.__path__)]:
        return None
    return getattr(importlib.import_module(f"{shipped.__name__}.{name}"), "gather", None)
