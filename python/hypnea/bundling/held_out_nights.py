"""Learn a bundle's calibration, and measure it, on nights that its weights never saw."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hypnea.analyzer import Analyzer
from hypnea.bundling import error_fits
from hypnea.bundling.ahi_samples import ReferencedNight, group_samples, score_with_fewer_signals
from hypnea.bundling.error_fits import Figures, Scores
from hypnea.cleaning import clean
from hypnea.cohorts.labels import flag_minutes
from hypnea.cohorts.scored import NightEntry, ScoredNight, is_simulated
from hypnea.errors import InputError
from hypnea.model_names import STAGING, find_bundle_name
from hypnea.night import Night
from hypnea.result_parts import RESPIRATORY_KINDS, Stages
from hypnea.runtime import Bundle, Manifest, open_backend
from hypnea.runtime.windows import Model
from hypnea.tasks import find_task
from hypnea.tasks.calibration import threshold_group
from hypnea.tasks.events import WINDOW_CLASSES, label_windows
from hypnea.tasks.task import Readout, Request


@dataclass
class _Samples:
    """What the model said beside the truth."""

    nights: list[ReferencedNight] = field(default_factory=list)
    minutes: dict[str, list[Scores]] = field(default_factory=lambda: defaultdict(list))
    windows: dict[str, list[Scores]] = field(default_factory=lambda: defaultdict(list))
    stages: list[Scores] = field(default_factory=list)


def calibrate(
    bundle: Bundle,
    entries: Sequence[NightEntry],
    progress: Callable[[float], object] = lambda fraction: None,
) -> tuple[dict[str, Any], dict[str, Any], list[NightEntry]]:
    """Return an uncalibrated bundle's calibration and figures, and the nights that gave them.

    It is scored with the other bundles in its folder. Unreadable nights are passed over.
    """
    manifest = bundle.manifest
    samples = _Samples()
    used = []
    task = find_task(manifest.name, manifest.settings)
    with (
        Analyzer("cpu", models=bundle.folder.parent) as analyzer,
        closing(open_backend("cpu")) as cpu,
    ):
        model = Model(bundle, cpu)
        for index, entry in enumerate(entries):
            try:
                scored = entry.load()
            except InputError:
                continue
            night = clean(scored.recording, scored.age_years)
            if not task.missing(night):
                is_real = not is_simulated(entry.source)
                _observe(samples, task.score(model, night, Request()), night, scored, real=is_real)
                if manifest.name != STAGING:
                    samples.nights += score_with_fewer_signals(analyzer, entry, scored)
                used.append(entry)
            progress((index + 1) / len(entries))
    public = any(getattr(entry, "is_public", False) for entry in entries)
    calibration, figures = _fit(samples, manifest, public=public)
    return calibration, figures, used


def _observe(
    samples: _Samples, readout: Readout, whole: Night, scored: ScoredNight, *, real: bool
) -> None:
    if readout.stages is not None and scored.reference_stages is not None:
        _observe_stages(samples, readout.stages, scored.reference_stages, real=real)
    if readout.windows is not None:
        _observe_windows(samples, readout, scored, real=real)
    elif readout.likelihood is not None:
        flags = flag_minutes(scored)
        if flags is None:
            return
        peaks = np.maximum.reduceat(readout.likelihood, np.arange(0, whole.duration_s, 60))
        minutes = min(len(flags), len(peaks))
        samples.minutes[threshold_group(whole)].append(
            Scores(peaks[:minutes], flags[:minutes], real)
        )


def _observe_stages(
    samples: _Samples, stages: Stages, reference: np.ndarray, *, real: bool
) -> None:
    epochs = min(len(reference), len(stages.labels))
    known = np.flatnonzero((reference[:epochs] >= 0) & (stages.labels[:epochs] >= 0))
    samples.stages.append(Scores(stages.probabilities[known], reference[known], real))


def _observe_windows(
    samples: _Samples, readout: Readout, scored: ScoredNight, *, real: bool
) -> None:
    if scored.events is None or readout.windows is None:
        return
    windows = readout.windows
    labels = label_windows(scored.events, windows.values.shape[1], windows.step_s)
    for row, (name, kinds) in enumerate(WINDOW_CLASSES.items()):
        # A night with no desaturation or artefact marked may simply not have been scored for them.
        if kinds == RESPIRATORY_KINDS or labels[row].any():
            samples.windows[name].append(Scores(windows.values[row], labels[row], real))


def _fit(
    samples: _Samples, manifest: Manifest, *, public: bool
) -> tuple[dict[str, Any], dict[str, Any]]:
    calibration: dict[str, Any] = {}
    figures: dict[str, Any] = {"real": {}, "simulated": {}}

    def record(subject: str, measured: Figures) -> None:
        for origin, values in measured.items():
            figures[origin][subject] = values

    for estimator, group, fit, measured in _fit_ahis(samples.nights, manifest, public=public):
        # The public nights stand for no user's patients, so they are measured and not fitted.
        if not public:
            calibration.setdefault("ahi", {}).setdefault(estimator, {})[group] = fit
        record(f"{estimator}, {group}", measured)
    for group, scores in sorted(samples.minutes.items()):
        threshold, measured = error_fits.fit_event_threshold(scores)
        calibration.setdefault("event_threshold", {})[group] = threshold
        record(f"minutes with an event, {group}", measured)
    if samples.windows:
        for name in WINDOW_CLASSES:
            temperature, threshold, measured = error_fits.fit_windows(samples.windows[name])
            calibration.setdefault("temperatures", []).append(temperature)
            calibration.setdefault("balanced_thresholds", []).append(threshold)
            record(f"{name} windows", measured)
    if samples.stages:
        calibration["temperature"], measured = error_fits.fit_stages(samples.stages)
        record("stages", measured)
    return calibration, {origin: values for origin, values in figures.items() if values}


def _fit_ahis(
    nights: Sequence[ReferencedNight], manifest: Manifest, *, public: bool
) -> Iterator[tuple[str, str, dict[str, Any], Figures]]:
    """Yield each estimator of this bundle, a group of nights, the fit to them and its figures."""
    obstructive = manifest.name if manifest.training.get("index") == "obstructive" else None
    for (estimator, group), by_night in group_samples(nights, obstructive).items():
        if find_bundle_name(estimator) != manifest.name:
            continue
        options = error_fits.choose_fit_options(estimator, manifest.settings)
        if public:
            options["regress"] = False
        samples = list(by_night.values())
        fit = error_fits.fit_ahi(samples, **options)
        if fit is None:
            continue
        # A cohort that trains a network has all of a laboratory's signals, and no device's. So the
        # setup records none. The hash is empty on a night with no stages, and else always the same.
        staging_sha256 = max(night.setup["staging"] for night in by_night)
        fit["setup"] = {"rules": {}, "staging": staging_sha256}
        yield estimator, group, fit, error_fits.measure_ahi(samples, fit)
