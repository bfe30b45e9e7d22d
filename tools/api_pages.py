"""Write the API reference from the docstrings: `python tools/api_pages.py`.

The pages are committed, so that they read as plain Markdown. A name is public if it is on them.
"""

import inspect
import re
from collections.abc import Iterator
from dataclasses import Field, fields, is_dataclass
from functools import cached_property
from importlib import import_module
from pathlib import Path
from typing import Any

REFERENCE = Path(__file__).parents[1] / "docs/reference"
NOTICE = "<!-- Made from the docstrings by tools/api_pages.py. Edit those, and run it again. -->"
INTRODUCTIONS = {
    "api.md": (
        "# Python API\n\nThese are the names that a program needs to score a night, read the "
        "result and correct it. Times are\nseconds from the start of the recording. [Reading a "
        "result](results.md) explains the figures,\n[Advanced API](api-advanced.md) has the other "
        "public names, and [Compatibility](compatibility.md) says what\nis promised of them."
    ),
    "api-advanced.md": (
        "# Advanced API\n\nThese names simulate and evaluate nights, run the steps of the pipeline "
        "one at a time, and handle\nmodels. They are as stable as those of the [main API](api.md)."
    ),
}
# By page and module: the names to show first. The rest of the module's `__all__` follows them.
PAGES = {
    "api.md": {
        "hypnea": "analyze Analyzer analyze_many read Recording Result Estimate Event Alert",
        "hypnea.result_parts": "Stages Oximetry PulseRate Breathing Position CarbonDioxide "
        "ReviewItem Rejected Provenance Basis Errors",
        "hypnea.recording": "Signal",
        "hypnea.result": "Revision Signature Change AutomaticFigures",
        "hypnea.report.comparison": "Comparison",
        "hypnea.revision": "",
        "hypnea.streaming": "",
        "hypnea.io": "",
    },
    "api-advanced.md": {
        "hypnea.simulation": "simulate",
        "hypnea.cohorts.folder": "find_cohort",
        "hypnea.evaluation": "evaluate",
        "hypnea.evaluation.metrics": "*",
        "hypnea.cleaning": "clean",
        "hypnea.cleaning.ecg": "clean_ecg",
        "hypnea.night": "Night DiscardedDip",
        "hypnea.rules": "score_breathing",
        "hypnea.runtime": "open_bundles",
        "hypnea.bundling.recipe": "load_recipe",
        "hypnea.training.torch_export": "export_network",
        "hypnea.graphs": "",
        "hypnea.dsp": "*",
    },
}
INTERNAL = ("Night.compute_once", "Night.failures")
ITEM = re.compile(r"^((?:\w+, )*[a-z_][a-z0-9_]*): ", re.MULTILINE)


def list_names(module: Any, first: str) -> list[str]:
    if first == "*":
        own = vars(module).items()
        return [
            n for n, x in own if getattr(x, "__module__", "") == module.__name__ and n[0] != "_"
        ]
    return list(dict.fromkeys([*first.split(), *getattr(module, "__all__", ())]))


def format_docstring(documented: Any) -> str:
    """A line that starts like `name: ` becomes an item of a list."""
    text = inspect.cleandoc(documented.__doc__ or "")
    if not text or text.startswith(f"{getattr(documented, '__name__', '')}("):
        raise SystemExit(f"{documented} is public, and has no docstring.")
    paragraphs = []
    for paragraph in text.split("\n\n"):
        if ITEM.match(paragraph):
            paragraph = ITEM.sub(lambda m: f"- `{m[1].replace(', ', '`, `')}`: ", paragraph)
        paragraphs.append(paragraph)
    return "\n\n".join(paragraphs)


def format_call(name: str, function: Any) -> str:
    """Without annotations, which print differently in each version of Python and NumPy."""
    parts = []
    for one in inspect.signature(function).parameters.values():
        if one.kind is one.KEYWORD_ONLY and not any(part.startswith("*") for part in parts):
            parts.append("*")
        stars = {one.VAR_POSITIONAL: "*", one.VAR_KEYWORD: "**"}.get(one.kind, "")
        is_plain = isinstance(one.default, str | float | int | tuple | None)
        default = f"={one.default!r}" if is_plain else "=..." * (one.default is not one.empty)
        parts += [f"{stars}{one.name}{default}"] * (one.name != "self")
    return f"`{name}({', '.join(parts)})`"


def format_field(field: Field) -> str:
    is_number = type(field.default) in (int, float) and field.default
    return f"`{field.name}={field.default:g}`" if is_number else f"`{field.name}`"


def describe(name: str, found: Any) -> Iterator[str]:
    yield f"### `{name}`"
    if is_dataclass(found):
        yield f"Fields: {', '.join(format_field(one) for one in fields(found) if one.init)}."
    elif inspect.isfunction(found) or name == "Analyzer":
        yield format_call(name, found)
    yield format_docstring(found)
    for member, raw in vars(found).items() if inspect.isclass(found) else ():
        bound, full = getattr(found, member, None), f"{name}.{member}"
        if member[0] == "_" or full in INTERNAL:
            continue
        if isinstance(raw, property | cached_property):
            yield from (f"**`{full}`**", format_docstring(bound))
        elif inspect.isroutine(bound):
            yield from (f"**{format_call(full, bound)}**", format_docstring(bound))


def write_pages() -> dict[Path, str]:
    pages, shown = {}, set()
    for page, modules in PAGES.items():
        parts = [NOTICE, INTRODUCTIONS[page]]
        for module_name, first in modules.items():
            module = import_module(module_name)
            parts.append(f"## `{module_name}`")
            for name in list_names(module, first):
                found = getattr(module, name)
                is_described = inspect.isclass(found) or inspect.isfunction(found)
                if is_described and found.__module__.startswith("hypnea") and found not in shown:
                    shown.add(found)
                    parts += describe(name, found)
        pages[REFERENCE / page] = "\n\n".join(parts) + "\n"
    return pages


if __name__ == "__main__":
    for path, text in write_pages().items():
        path.write_text(text, encoding="utf-8")
