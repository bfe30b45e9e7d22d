"""Import paths of earlier releases, each leading to the module that now does its job."""

import sys
from collections.abc import Callable, Sequence
from functools import partial
from importlib import import_module
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from types import ModuleType

MOVED = {
    "cli.cohort": "cli.analyze_folder",
    "cohorts.children": "shipped.children",
    "cohorts.public": "shipped.public",
    "cohorts.sources": "cli.evaluate",
    "detection.errors": "detection.ahi_errors",
    "detection.facts": "detection.findings",
    "findings": "result_parts",
    "interpret.basis": "interpret.estimates",
    "interpret.conclude": "interpret.summary",
    "interpret.events": "detection.events",
    "interpret.restate": "interpret.edits",
    "interpret.sleep_time": "interpret.edits",
    "interpret.survey": "detection.detect",
    "interpret.verdict": "interpret.severity",
    "io.annotations": "io.scorings.reader",
    "io.edf_clock": "io.edf.clock",
    "io.edf_header": "io.edf.header",
    "io.edf_writer": "io.edf.writer",
    "io.labels": "io.channels.labels",
    "io.nsrr_writer": "io.scorings.nsrr_writer",
    "io.oximeter_csv": "io.tables.oximeter",
    "io.plausibility": "io.channels.plausibility",
    "io.row_clock": "io.tables.row_clock",
    "io.scoring": "io.scorings.scoring",
    "io.scorings.lists": "io.scorings.domino",
    "io.selection": "io.channels.selection",
    "io.tables.timestamps": "io.times",
    "io.timestamps": "io.times",
    "rules.heartbeat": "cleaning.ecg",
    "rules.indices": "rules.breathing_indices",
    "rules.noise": "cleaning.noise",
    "rules.oximeter": "cleaning.oximeter",
    "rules.oximeter_speed": "detection.oximeter_speed",
    "rules.oximetry": "rules.oxygen_indices",
    "rules.quality": "cleaning.pipeline",
    "rules.sensors": "cleaning.breathing",
    "rules.spans": "dsp.spans",
    "rules.witnesses": "rules.other_signals",
    "training.bundling": "bundling.drafts",
    "training.calibrate": "bundling.held_out_nights",
    "training.calibrators": "bundling.error_fits",
    "training.card": "bundling.card",
    "training.cohort": "cohorts.folder",
    "training.cohort_files": "cohorts.files",
    "training.cohort_table": "cohorts.table",
    "training.data": "shipped",
    "training.data.ecg_ahi": "shipped.ecg_ahi",
    "training.data.material": "training.material",
    "training.data.oximetry": "shipped.oximetry",
    "training.data.oximetry.changes": "shipped.oximetry.changes",
    "training.data.oximetry.traces": "shipped.oximetry.traces",
    "training.data.polygraphs": "shipped.polygraphs",
    "training.data.polygraphs.drive": "shipped.polygraphs.drive",
    "training.data.polygraphs.nights": "shipped.polygraphs.nights",
    "training.data.polygraphs.real_breaths": "shipped.polygraphs.real_breaths",
    "training.data.polygraphs.real_nights": "shipped.polygraphs.real_nights",
    "training.data.polygraphs.sensors": "shipped.polygraphs.sensors",
    "training.data.polygraphs.shelves": "shipped.polygraphs.prepared",
    "training.data.polygraphs.stories": "shipped.polygraphs.plans",
    "training.data.sleepers": "shipped.sleepers",
    "training.data.staging": "shipped.staging",
    "training.evaluation": "evaluation",
    "training.evaluation.cohort": "evaluation.run",
    "training.evaluation.compare": "evaluation.compare",
    "training.evaluation.plots": "evaluation.plots",
    "training.evaluation.summary": "evaluation.summary",
    "training.evaluation.text": "evaluation.text",
    "training.graphs": "graphs",
    "training.graphs.arithmetic": "graphs.arithmetic",
    "training.graphs.companions": "graphs.companions",
    "training.graphs.foreign": "graphs.foreign",
    "training.graphs.graph": "graphs.graph",
    "training.graphs.layout": "graphs.layout",
    "training.graphs.lowering": "graphs.lowering",
    "training.graphs.shapes": "graphs.shapes",
    "training.graphs.tape": "graphs.tape",
    "training.graphs.tensorrt": "graphs.tensorrt",
    "training.graphs.torch_export": "training.torch_export",
    "training.graphs.windows": "graphs.windows",
    "training.importing": "bundling.importing",
    "training.interface": "bundling.interface",
    "training.labels": "cohorts.labels",
    "training.metrics": "evaluation.metrics",
    "training.mixture": "shipped.mixture",
    "training.public": "shipped.public",
    "training.recipe": "bundling.recipe",
    "training.scored": "cohorts.scored",
    "training.sources": "cli.evaluate",
}
# Modules that became packages, and the module in each that holds their names.
GROWN = {"io.channels": "io.channels.candidates", "io.edf": "io.edf.file"}
# `hypnea.rules.heartbeat` needed no import of its own, so these answer for their old attributes.
ANSWERING = ("io", "rules", *GROWN)


class _Finder:
    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        package, _, inner = name.partition(".")
        if package != "hypnea":
            return None
        if inner in MOVED:
            return ModuleSpec(name, _Redirector())  # type: ignore[arg-type]
        for finder in sys.meta_path if inner in ANSWERING else ():
            if finder is not self and (spec := finder.find_spec(name, path, target)):
                spec.loader = _Answerer(spec.loader)  # type: ignore[assignment]
                return spec
        return None


class _Redirector:
    """Both paths give the same module object, so classes and patches are shared."""

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        old = module.__name__
        sys.modules[old] = import_module(f"hypnea.{MOVED[old.partition('.')[2]]}")


class _Answerer:
    """A package's own loader, which also gives it a `__getattr__`."""

    def __init__(self, loader: object) -> None:
        self._loader = loader

    def __getattr__(self, name: str) -> object:
        return getattr(self._loader, name)

    def exec_module(self, module: ModuleType) -> None:
        self._loader.exec_module(module)  # type: ignore[attr-defined]
        own = vars(module).get("__getattr__")
        vars(module)["__getattr__"] = partial(_find_attribute, module.__name__, own)


def install() -> None:
    # First, or the old path to a moved package's module would load a second copy of it.
    # One that an earlier import of hypnea left behind would call this one without end.
    others = [finder for finder in sys.meta_path if type(finder).__module__ != __name__]
    sys.meta_path[:] = [_Finder(), *others]


def _find_attribute(package: str, own: Callable[[str], object] | None, name: str) -> object:
    inner = package.partition(".")[2]
    if f"{inner}.{name}" in MOVED:
        return import_module(f"{package}.{name}")
    # `from package import module` asks for the attribute first.
    if (
        inner in GROWN
        and name.isidentifier()
        and name[0] != "_"
        and not find_spec(f"{package}.{name}")
    ):
        holder = import_module(f"hypnea.{GROWN[inner]}")
        if hasattr(holder, name):
            return getattr(holder, name)
    if own:
        return own(name)
    raise AttributeError(f"module {package!r} has no attribute {name!r}")
