"""Describe what a release promises: `python surface.py > surface-X.Y.Z.json` with it installed."""

import argparse
import inspect
import json
import pkgutil
import re
from dataclasses import fields, is_dataclass
from importlib import import_module
from pathlib import Path

import hypnea
from hypnea.cli import COMMANDS

# Modules whose every function is documented, and names that the docs use outside any `__all__`.
WHOLE_MODULES = ["hypnea.dsp", "hypnea.evaluation.metrics", "hypnea.result", "hypnea.result_parts"]
DOCUMENTED = [
    "hypnea.bundling.recipe:load_recipe",
    "hypnea.cleaning.ecg:clean_ecg",
    "hypnea.cli:main",
    "hypnea.cohorts.folder:find_cohort",
    "hypnea.interpret.estimates:PREFERENCE",
    "hypnea.night:DiscardedDip",
    "hypnea.night:Night",
    "hypnea.recording:ROLES",
    "hypnea.recording:Signal",
    "hypnea.tasks:TASKS",
    *(
        f"hypnea.tasks.{task}:prepare"
        for task in ("airflow_ahi", "ecg_ahi", "events", "spo2_ahi", "staging")
    ),
    "hypnea.training.networks:NETWORKS",
    "hypnea.training.networks:build_network",
    "hypnea.training.networks:load_network",
    "hypnea.training.torch_export:export_network",
]


def find(name):
    module, _, attributes = name.partition(":")
    found = import_module(module)
    for attribute in attributes.split("."):
        found = getattr(found, attribute)
    return found


def describe_arguments(function):
    """Each argument as its name, with * before it if keyword-only and = after it if optional."""
    marks = {"KEYWORD_ONLY": "*", "VAR_POSITIONAL": "...", "VAR_KEYWORD": "**"}
    try:
        arguments = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    return [
        f"{marks.get(a.kind.name, '')}{a.name}{'=' * (a.default is not a.empty)}" for a in arguments
    ]


def describe_flags(command):
    """Each flag's choices, and whether it is required."""
    parser = argparse.ArgumentParser()
    import_module(f"hypnea.cli.{command}").add_arguments(parser)
    return {
        flag: {"required": action.required, "choices": list(action.choices or ())}
        for action in parser._actions
        for flag in action.option_strings
    }


def describe_messages():
    """The names of each documented code's values."""
    manual = Path(__file__).parents[2] / "docs/reference/messages.md"
    rows = re.findall(r"(?m)^\| `(\w+)` \|([^|]*)\|", manual.read_text(encoding="utf-8"))
    return {code: " ".join(re.findall(r"\w+", values)) for code, values in rows}


def describe():
    modules = [m.name for m in pkgutil.walk_packages(hypnea.__path__, "hypnea.")]
    modules = ["hypnea", *(name for name in modules if "._" not in name)]
    names = list(DOCUMENTED)
    for module in map(import_module, modules):
        names += [f"{module.__name__}:{name}" for name in getattr(module, "__all__", ())]
    for name in WHOLE_MODULES:
        module = import_module(name)
        own = (
            k for k, v in vars(module).items() if getattr(v, "__module__", "") == module.__name__
        )
        names += [f"{name}:{key}" for key in own if key[0] != "_"]
    classes = [name for name in names if inspect.isclass(find(name))]
    names += [
        f"{name}.{member}"
        for name in classes
        for member, value in vars(find(name)).items()
        if member[0] != "_" and (inspect.isroutine(value) or isinstance(value, property))
    ]
    return {
        "modules": modules,
        "names": {name: " ".join(describe_arguments(find(name))) for name in sorted(names)},
        "fields": {
            n: " ".join(f.name for f in fields(find(n))) for n in classes if is_dataclass(find(n))
        },
        "flags": {command: describe_flags(command) for command in COMMANDS},
        "messages": describe_messages(),
    }


if __name__ == "__main__":
    print(json.dumps(describe(), indent=1))
