"""Score sleep apnea in children: `hypnea.analyze("night.edf")`.

Names load at first use, so that the command can catch Ctrl-C before NumPy starts to.
"""

__version__ = "0.4.0"

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING

from hypnea import released_paths

if TYPE_CHECKING:
    from hypnea.analyzer import Analyzer, analyze
    from hypnea.batch import analyze_many
    from hypnea.conditions import Conditions
    from hypnea.errors import BackendError, HypneaError, InputError, ModelError
    from hypnea.io import Scoring, read
    from hypnea.messages import Message
    from hypnea.recording import Recording
    from hypnea.report.comparison import compare
    from hypnea.result import Result
    from hypnea.result_parts import Alert, Estimate, Event, Explanation
    from hypnea.revision import Corrections
    from hypnea.rules import ScoringRules

__all__ = [
    "Alert",
    "Analyzer",
    "BackendError",
    "Conditions",
    "Corrections",
    "Estimate",
    "Event",
    "Explanation",
    "HypneaError",
    "InputError",
    "Message",
    "ModelError",
    "Recording",
    "Result",
    "Scoring",
    "ScoringRules",
    "analyze",
    "analyze_many",
    "compare",
    "read",
]
_NAMES_BY_MODULE = {
    "analyzer": ("Analyzer", "analyze"),
    "batch": ("analyze_many",),
    "conditions": ("Conditions",),
    "errors": ("BackendError", "HypneaError", "InputError", "ModelError"),
    "result_parts": ("Alert", "Estimate", "Event", "Explanation"),
    "io": ("Scoring", "read"),
    "messages": ("Message",),
    "recording": ("Recording",),
    "report.comparison": ("compare",),
    "result": ("Result",),
    "revision": ("Corrections",),
    "rules": ("ScoringRules",),
}

released_paths.install()

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        for module, names in _NAMES_BY_MODULE.items():
            if name in names:
                globals()[name] = getattr(import_module(f"{__name__}.{module}"), name)
                return globals()[name]
        if name.isidentifier() and not name.startswith("__") and find_spec(f"{__name__}.{name}"):
            return import_module(f"{__name__}.{name}")
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
