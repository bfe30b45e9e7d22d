"""The pipeline: read, clean, infer, interpret."""

import copy
import os
import platform
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from datetime import time
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from hypnea import __version__
from hypnea.arrays import is_number
from hypnea.cleaning import clean
from hypnea.conditions import Conditions, check_conditions
from hypnea.detection.findings import Edits
from hypnea.errors import InputError, ModelError
from hypnea.interpret import assemble_result
from hypnea.interpret.assemble import Circumstances
from hypnea.io import Source, open_recording
from hypnea.messages import Message, as_message
from hypnea.model_names import (
    AIRFLOW_AHI,
    COUNTING_MODELS,
    ECG_AHI,
    EVENTS,
    OBSTRUCTIVE,
    RULES,
    SPO2_AHI,
    STAGING,
)
from hypnea.night import Night
from hypnea.positions import Names, check_positions, write_legend
from hypnea.recording import Recording, describe_daytime
from hypnea.result import Result
from hypnea.result_parts import Provenance
from hypnea.rules import BreathScoring, ScoringRules, score_breathing
from hypnea.rules.applicability import keep_applicable
from hypnea.rules.clock import find_clock_error
from hypnea.rules.criteria import DEFAULT_RULES, check_rules
from hypnea.runtime import Bundle, open_backend, open_bundles
from hypnea.runtime.ort import installed_version
from hypnea.runtime.windows import Model
from hypnea.tasks import TASKS, find_task
from hypnea.tasks.task import Readout, Request
from hypnea.threads import Progress, default_threads, ignore_progress, run_jobs

if TYPE_CHECKING:
    from hypnea.interpret.given_sleep import Sleep
    from hypnea.streaming import Stream

Channels = Mapping[str, str | int]
Positions = Mapping[int, str] | Mapping[float, str]
OLDEST_YEARS = 120
# The shares of a night's progress that are given to reading and cleaning, and to the networks.
CLEANING_SHARE, INFERENCE_SHARE = 0.1, 0.85
# `airflow_ahi` comes well after `events`, as it reuses that network's measures of the breaths and
# would take them again if the two ran together. On two cores, this was the quickest of all orders.
JOB_ORDER = (EVENTS, SPO2_AHI, ECG_AHI, STAGING, AIRFLOW_AHI, RULES)
NO_POSITION = Message(
    "positions_not_used", "positions does not apply to this night, which has no position signal."
)
NO_SHAP = Message(
    "shap_not_used",
    "shap does not apply to this night: DeepSHAP explains the ECG model, which did not run.",
)


@dataclass(frozen=True)
class _Cleaned:
    """All that is kept of a recording once it has been cleaned.

    channels: the label of the channel that filled each role.
    """

    night: Night
    edits: Edits
    start_time: time | None
    channels: dict[str, str]


class Analyzer:
    """Scores nights with models that are loaded once. Any number of threads may share one.

    backend: "auto", "cpu", "cuda" or "tensorrt". One that is named must work, or `BackendError` is
        raised; "auto" takes the first of "tensorrt", "cuda" and "cpu" that works.
    threads: CPU threads for one night; by default, one a core, up to four.
    models: a folder of bundles that take the place of the shipped ones of the same name.
    precision: "fp32", or "fp16" on TensorRT.
    """

    def __init__(
        self,
        backend: str = "auto",
        *,
        threads: int | None = None,
        models: str | os.PathLike[str] | None = None,
        precision: str = "fp32",
    ) -> None:
        bundles = _open_models(models)
        self._tasks = TASKS | {
            name: find_task(bundle.manifest.name, bundle.manifest.settings)
            for name, bundle in bundles.items()
        }
        self._disabled_models: tuple[str, ...] = ()
        self._backend = open_backend(backend, threads=threads, precision=precision)
        self._threads = int(threads or default_threads())
        self._models = {name: Model(bundle, self._backend) for name, bundle in bundles.items()}

    def analyze(
        self,
        source: Source,
        *,
        age_years: float | None = None,
        channels: Channels | None = None,
        explain: bool = True,
        shap: bool = False,
        rules: ScoringRules = DEFAULT_RULES,
        progress: Progress | None = None,
        sleep: "Sleep | None" = None,
        rate: float | None = None,
        positions: Positions | None = None,
        conditions: Conditions | None = None,
    ) -> Result:
        """Score one night, and return its `Result`.

        source: a path, bytes, a binary file, a `Recording`, or a list of one night's files.
        age_years: sets the scoring rules and the severity bands. If it is not given, those for
            ages 1 to 17 apply. It is never read from a file.
        channels: a label or an index for any role that is not recognised, as in `{"spo2": "DC01"}`.
        explain: compute the Grad-CAM heatmaps.
        shap: also compute DeepSHAP for the ECG model, which is slower.
        rules: a `ScoringRules`, to change the thresholds of events and alerts.
        progress: called with a fraction from 0 to 1. An exception in it stops the analysis.
        sleep: the pair (lights off, lights on), in seconds or as `datetime.time`. Or a laboratory's
            sleep stages, as a `Scoring` or the path of one.
        rate: rows a second, for a table that has no times.
        positions: what the position sensor's codes mean, as in `{3: "supine", 1: "left"}`.
        conditions: a `Conditions`, to state oxygen, CPAP or the oximeter's averaging time.

        Raises `InputError` if the source or an option cannot be used. A night that can be read but
        not scored is no error: its `ahi` is None, and a warning says why.
        """
        age_years = _check_age(age_years)
        report = _check_progress(progress)
        check_rules(rules)
        position_names = check_positions(positions)
        conditions = check_conditions(conditions)
        report(0.0)

        with open_recording(source, channels=channels, rate=rate) as recording:
            cleaned = self._clean(recording, age_years, rules, sleep, position_names)
        del recording  # The raw signals can be far larger than the cleaned ones.
        rules, night = _fit_rules(rules, cleaned.night, conditions)

        names, skipped = self._choose_models(night)
        if shap and ECG_AHI in skipped:
            night = replace(night, warnings=(*night.warnings, NO_SHAP))
            shap = False
        request = Request(explain, shap, partial(_report_inference, report))
        readouts, scoring = self._infer(names, night, request, rules)

        options = {
            "age_years": age_years,
            "explain": bool(explain),
            "shap": bool(shap),
            **_list_unusual_options(rules, cleaned.edits, position_names),
        }
        provenance = self._record_provenance(names, options, cleaned.channels)
        manifests = {name: self._models[name].bundle.manifest for name in names}
        circumstances = Circumstances(cleaned.edits, cleaned.start_time)
        result = assemble_result(
            night, readouts, scoring, manifests, skipped, rules, provenance, circumstances
        )
        report(1.0)
        return result

    def stream(
        self,
        rates: Mapping[str, float],
        *,
        age_years: float | None = None,
        explain: bool = True,
        shap: bool = False,
        rules: ScoringRules = DEFAULT_RULES,
        journal: str | os.PathLike[str] | None = None,
        patience_s: float = 600.0,
        night_id: str | None = None,
        start_time: time | None = None,
        positions: Positions | None = None,
        conditions: Conditions | None = None,
        units: Mapping[str, str] | None = None,
    ) -> "Stream":
        """Score a night as its samples arrive. This is no alarm and no patient monitor.

        rates: hertz by role. `beats` are pushed as times, and their rate is not read.
        journal: a file that keeps the samples. If it holds some, the stream carries on from them.
        patience_s: how long live scoring waits for a role whose samples are late.
        night_id: any text that no other night has. A journal is resumed only under the same one.
        start_time: the time of day of the first sample.
        units: by role, as for `Recording.from_arrays`. Beats are in seconds unless stated.

        The other options are those of `analyze`.
        """
        from hypnea.streaming import Stream

        return Stream(
            self,
            rates,
            age_years=_check_age(age_years),
            explain=explain,
            shap=shap,
            rules=rules,
            journal=journal,
            patience_s=patience_s,
            night_id=night_id,
            start_time=start_time,
            positions=dict(check_positions(positions)),
            conditions=check_conditions(conditions),
            units=units,
        )

    def _without(self, *names: str) -> "Analyzer":
        """A view for a stream's short windows: the same models, less some, on one thread."""
        view = copy.copy(self)
        view._disabled_models = names
        view._threads = 1
        return view

    def _clean(
        self,
        recording: Recording,
        age_years: float | None,
        rules: ScoringRules,
        sleep: "Sleep | None",
        position_names: Names,
    ) -> _Cleaned:
        recording = _name_positions(recording, position_names)
        edits, sleep_warnings = _read_sleep(sleep, recording)
        night = _clean_on_one_clock(recording, age_years, rules, self._threads)
        file_warnings = _list_file_warnings(recording, is_sleep_given=sleep is not None)
        return _Cleaned(
            night=replace(night, warnings=(*file_warnings, *night.warnings, *sleep_warnings)),
            edits=edits,
            start_time=recording.start_time,
            channels={role: signal.label or role for role, signal in recording.signals.items()},
        )

    def _choose_models(self, night: Night) -> tuple[list[str], dict[str, str]]:
        """Return the names of the networks that will run, and why each of the others will not."""
        skipped = {}
        for name in TASKS:
            if reason := self._tasks[name].missing(night):
                skipped[name] = reason
        for name in self._disabled_models:
            skipped.setdefault(name, "it was left out")
        names = [name for name in TASKS if name not in skipped]
        obstructive = [name + OBSTRUCTIVE for name in names if name + OBSTRUCTIVE in self._models]
        return names + obstructive, skipped

    def _infer(
        self, names: Sequence[str], night: Night, request: Request, rules: ScoringRules
    ) -> tuple[dict[str, Readout], BreathScoring | None]:
        """Run the named networks, and the rules where there is airflow, side by side."""
        if absent := [name for name in names if name not in self._models]:
            raise ModelError(
                f"The model {absent[0]} is not installed: install hypnea again.",
                code="model_damaged",
            )

        def score(name: str, progress: Progress) -> Readout:
            return self._tasks[name].score(
                self._models[name], night, replace(request, progress=progress)
            )

        jobs: dict[str, Callable[[Progress], Any]] = {name: partial(score, name) for name in names}
        if EVENTS in names:
            jobs[RULES] = lambda progress: score_breathing(night, rules)
        order = sorted(jobs, key=lambda name: JOB_ORDER.index(name.removesuffix(OBSTRUCTIVE)))
        answers = run_jobs([jobs[name] for name in order], self._threads, request.progress)
        by_name = dict(zip(order, answers, strict=True))
        return {name: by_name[name] for name in names}, by_name.get(RULES)

    def _record_provenance(
        self, names: Sequence[str], options: dict[str, Any], channels: dict[str, str]
    ) -> Provenance:
        return Provenance(
            versions=list_versions(),
            models={name: self._models[name].bundle.sha256 for name in names},
            backend=self._backend.name,
            passed_over=dict(self._backend.passed_over),
            options=options,
            channels=channels,
        )

    def close(self) -> None:
        """Free the models' memory. The analyzer cannot be used afterwards."""
        self._backend.close()

    def __enter__(self) -> "Analyzer":
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def analyze(
    source: Source,
    *,
    age_years: float | None = None,
    channels: Channels | None = None,
    explain: bool = True,
    shap: bool = False,
    rules: ScoringRules = DEFAULT_RULES,
    progress: Progress | None = None,
    sleep: "Sleep | None" = None,
    rate: float | None = None,
    positions: Positions | None = None,
    conditions: Conditions | None = None,
) -> Result:
    """Score one night; see `Analyzer.analyze`. For many, an `Analyzer` loads the models once."""
    with Analyzer() as analyzer:
        return analyzer.analyze(
            source,
            age_years=age_years,
            channels=channels,
            explain=explain,
            shap=shap,
            rules=rules,
            progress=progress,
            sleep=sleep,
            rate=rate,
            positions=positions,
            conditions=conditions,
        )


def _open_models(folder: str | os.PathLike[str] | None) -> dict[str, Bundle]:
    bundles = open_bundles(folder)
    if unknown := bundles.keys() - TASKS.keys():
        raise ModelError(
            f"No model is named {min(unknown)!r}: remove that bundle from {folder}, "
            f"or make it as one of {', '.join(TASKS)}."
        )
    for name in COUNTING_MODELS:
        if name in bundles and bundles[name].manifest.training.get("index") == "obstructive":
            # `ahi` stays the total, which only the shipped model counts.
            bundles[name + OBSTRUCTIVE] = bundles[name]
            bundles[name] = open_bundles()[name]
    return bundles


def _fit_rules(
    rules: ScoringRules, night: Night, conditions: Conditions
) -> tuple[ScoringRules, Night]:
    """Return the rules that apply to this night, and the night with what the caller has stated."""
    rules, warnings = keep_applicable(rules, night)
    return rules, replace(
        night,
        warnings=(*night.warnings, *warnings),
        adult_from_years=rules.adult_from_years,
        conditions=conditions,
    )


def _report_inference(report: Progress, fraction: float) -> None:
    report(CLEANING_SHARE + INFERENCE_SHARE * fraction)


def _read_sleep(sleep: "Sleep | None", recording: Recording) -> tuple[Edits, tuple[Message, ...]]:
    if sleep is None:  # Most nights need not wait for the readers of scorings to be imported.
        return Edits(), ()
    from hypnea.interpret.given_sleep import read_sleep

    return read_sleep(sleep, recording)


def _list_file_warnings(recording: Recording, *, is_sleep_given: bool) -> list[Message]:
    """Daytime in a recording does no harm once the caller has said when the child slept."""
    messages = map(as_message, recording.warnings)
    warnings = [message for message in messages if message.code != "includes_daytime"]
    if not is_sleep_given:
        warnings += describe_daytime(recording)
    return warnings


def _list_unusual_options(rules: ScoringRules, edits: Edits, positions: Names) -> dict[str, Any]:
    options: dict[str, Any] = asdict(rules) if rules != DEFAULT_RULES else {}
    if edits.in_bed:
        options["lights_off_s"], options["lights_on_s"] = edits.in_bed
    if positions:
        options["positions"] = write_legend(positions)
    if edits.stages:
        options["stages_given"] = True
    return options


def _name_positions(recording: Recording, names: Names) -> Recording:
    """The caller's names take the place of all of the file's."""
    if not names:
        return recording
    if "position" not in recording.signals:
        return replace(recording, warnings=(*recording.warnings, NO_POSITION))
    named = replace(recording.signals["position"], names=names)
    return replace(recording, signals={**recording.signals, "position": named})


def _clean_on_one_clock(
    recording: Recording, age_years: float | None, rules: ScoringRules, threads: int
) -> Night:
    """Clean a recording, with any certain error between its sensors' clocks corrected."""
    clean_night = partial(
        clean, age_years=age_years, threads=threads, adult_from_years=rules.adult_from_years
    )
    night = clean_night(recording)
    error = find_clock_error(night)
    if error is None:
        return night
    if not error.is_certain:
        return replace(night, is_clock_in_doubt=True)
    del night  # SpO2 helped to decide which sensors had failed, so all is cleaned again.
    night = clean_night(error.correct(recording))
    return replace(night, warnings=(error.describe(night.duration_s), *night.warnings))


def _check_progress(progress: Progress | None) -> Progress:
    if not progress:
        return ignore_progress
    if not callable(progress):
        raise InputError(f"progress cannot be {progress!r}: give a function of one number.")
    return progress


def _check_age(age_years: object) -> float | None:
    if age_years is None:
        return None
    if not is_number(age_years) or not 0 <= float(age_years) <= OLDEST_YEARS:
        raise InputError(
            f"The age {age_years!r} is not a number of years from 0 to {OLDEST_YEARS}: "
            "correct it, or leave it out for a child."
        )
    return float(age_years)


def list_versions() -> dict[str, str]:
    """Return the versions of the software that a result depends on."""
    return {
        "hypnea": __version__,
        "python": platform.python_version(),
        "numpy": np.__version__,
        "onnxruntime": installed_version() or "not installed",
    }
