"""Calibrate every estimator on one laboratory's nights. No weight changes, and no PyTorch."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from hypnea.bundling import error_fits
from hypnea.bundling.ahi_samples import ReferencedNight, group_samples
from hypnea.bundling.card import write_card
from hypnea.bundling.error_fits import AhiSample
from hypnea.detection.ahi_errors import calibrate_count
from hypnea.detection.calibrating import choose_over_rules
from hypnea.interpret.summary import summarise
from hypnea.model_names import OBSTRUCTIVE, RULES, STAGING, name_bundle
from hypnea.result import Result
from hypnea.result_parts import Estimate, Provenance
from hypnea.runtime import Bundle, write_bundle
from hypnea.tasks.calibration import OFFSET

NO_PROVENANCE = Provenance({}, {}, "", {}, {}, {})


@dataclass(frozen=True)
class Accuracy:
    """`error` is the mean one, and `width` the interval's median, both in events an hour.

    `bias` is the median of (AHI + 2) / (reference + 2). `coverage` is the share of the intervals
    that hold the reference.
    """

    bias: float
    error: float
    coverage: float
    width: float


@dataclass(frozen=True, eq=False)
class GroupCalibration:
    """One estimator on one group of nights. With a `shortfall`, there is no `fit` and no `after`.

    `after` is out of fold: each night is scored with a fit that has not seen its subject.
    `leads_before` and `leads_after` count the nights on which it gives the result's AHI.
    """

    estimator: str
    group: str
    nights: Sequence[ReferencedNight]
    before: Accuracy
    leads_before: int
    shortfall: str | None = None
    fit: Mapping[str, Any] | None = None
    after: Accuracy | None = None
    leads_after: int = 0

    @property
    def subjects(self) -> int:
        return len({night.subject for night in self.nights})


def calibrate_groups(
    nights: Sequence[ReferencedNight],
    bundles: Mapping[str, Bundle],
    progress: Callable[[float], object] = lambda fraction: None,
    *,
    is_rehearsal: bool = False,
) -> list[GroupCalibration]:
    """A night that a network was trained on flatters it, so that network does without it."""
    groups, options = {}, {}
    for (name, group), samples in group_samples(nights).items():
        manifest = bundles[name_bundle(name)].manifest
        seen = set(manifest.training.get("fingerprints", ()))
        unseen = {night: one for night, one in samples.items() if night.fingerprint not in seen}
        if unseen and manifest.training.get("index") != "obstructive":
            groups[name, group] = unseen
            options[name] = {
                "regress": name.removesuffix(OBSTRUCTIVE) != RULES,
                "support_vectors": bool(manifest.settings.get("support_vector_regression")),
            }

    # Each night's interval reaches its other estimators, so all of its fits are made first.
    held_out: dict[ReferencedNight, dict[str, Mapping[str, Any]]] = {night: {} for night in nights}
    shortfalls = {key: error_fits.find_shortfall([*s.values()]) for key, s in groups.items()}
    fits = {}
    for done, ((name, group), samples) in enumerate(groups.items()):
        progress(done / len(groups))
        if shortfalls[name, group]:
            continue
        fit = error_fits.fit_ahi([*samples.values()], **options[name]) or {}
        fit["setup"] = next(iter(samples)).setup
        if is_rehearsal:
            fit["is_rehearsal"] = True
        fits[name, group] = fit
        by_fold = _fit_without_each([*samples.values()], fit, options[name])
        for night, own in zip(samples, by_fold, strict=True):
            held_out[night][name] = own
    before = {night: summarise_with(night, {}) for night in nights}
    after = {night: summarise_with(night, own) for night, own in held_out.items() if own}

    calibrations = []
    for (name, group), samples in groups.items():
        accuracy, leads = _measure(name, {night: before[night] for night in samples})
        one = GroupCalibration(name, group, [*samples], accuracy, leads, shortfalls[name, group])
        if not one.shortfall:
            accuracy, leads = _measure(name, {night: after[night] for night in samples})
            one = replace(one, fit=fits[name, group], after=accuracy, leads_after=leads)
        calibrations.append(one)
    return calibrations


def _fit_without_each(
    samples: Sequence[AhiSample], whole: Mapping[str, Any], options: Mapping[str, bool]
) -> Iterator[Mapping[str, Any]]:
    folds = error_fits.deal_folds(samples)
    fits = {
        fold: error_fits.fit_with_errors(
            [one for one, own in zip(samples, folds, strict=True) if own != fold], **options
        )
        for fold in set(folds)
    }
    # A fold's fit stands for the whole cohort's, which alone decides what users get as a headline.
    shared = {key: whole.get(key, 0) for key in ("nights", "real", "gain_over_rules")}
    return (fits[fold] | shared for fold in folds)


def summarise_with(night: ReferencedNight, fits: Mapping[str, Mapping[str, Any]]) -> Result:
    """The result that a night would get, were these estimators' calibrations replaced."""
    findings, counts = night.findings, dict(night.findings.counts)
    for name, fit in fits.items():
        count = calibrate_count(counts[name.removesuffix(OBSTRUCTIVE)], findings.group, fit)
        if name.endswith(OBSTRUCTIVE):
            findings = replace(findings, obstructive=count if count.is_calibrated else None)
        else:
            counts[name] = count
    headline = choose_over_rules(counts) if RULES in counts else findings.headline
    return summarise(replace(findings, counts=counts, headline=headline), {}, NO_PROVENANCE)


def _measure(estimator: str, results: Mapping[ReferencedNight, Result]) -> tuple[Accuracy, int]:
    """Return its accuracy, and the number of nights on which it is the headline."""
    name, pairs = estimator.removesuffix(OBSTRUCTIVE), []
    for night, result in results.items():
        obstructive = result.obstructive if estimator.endswith(OBSTRUCTIVE) else None
        pairs.append((obstructive or result.estimates[name], night.reference))
    return measure_accuracy(pairs), sum(result.headline == name for result in results.values())


def measure_accuracy(pairs: Sequence[tuple[Estimate, float]]) -> Accuracy:
    ahi, low, high, reference = np.array([(e.ahi, *e.interval, truth) for e, truth in pairs]).T
    return Accuracy(
        bias=float(np.median((ahi + OFFSET) / (reference + OFFSET))),
        error=float(np.abs(ahi - reference).mean()),
        coverage=float(np.mean((low <= reference) & (reference <= high))),
        width=float(np.median(high - low)),
    )


def write_calibrated(
    calibrations: Sequence[GroupCalibration], bundles: Mapping[str, Bundle], output: Path
) -> list[Bundle]:
    """Write a copy of each bundle that gained a fit. Its other groups keep what they had.

    The staging goes with them, since the fits hold only for the sleep times that it gives.
    """
    gains: dict[str, list[GroupCalibration]] = {STAGING: []}
    for one in calibrations:
        if one.fit:
            gains.setdefault(name_bundle(one.estimator), []).append(one)
    return [_write(bundles[name], gained, output) for name, gained in gains.items()]


def _write(bundle: Bundle, gained: Sequence[GroupCalibration], output: Path) -> Bundle:
    manifest = bundle.manifest
    fits = {name: dict(groups) for name, groups in manifest.calibration.get("ahi", {}).items()}
    figures = {origin: dict(subjects) for origin, subjects in manifest.figures.items()}
    fingerprints = set(manifest.training.get("calibration_fingerprints", ()))
    for one in gained:
        assert one.fit is not None and one.after is not None
        fits.setdefault(one.estimator, {})[one.group] = one.fit
        origin = "simulated" if one.fit.get("is_rehearsal") else "real"
        figures.setdefault(origin, {})[f"{one.estimator}, {one.group}"] = {
            "nights": len(one.nights),
            "mean_absolute_error_out_of_fold": round(one.after.error, 2),
            "coverage_out_of_fold": round(one.after.coverage, 2),
        }
        fingerprints |= {night.fingerprint for night in one.nights}
    if gained:
        manifest = replace(
            manifest,
            calibration={**manifest.calibration, "ahi": fits},
            figures=figures,
            training={**manifest.training, "calibration_fingerprints": sorted(fingerprints)},
        )
    files = {name: bundle.read(name) for name in manifest.files}
    files["card.md"] = write_card(manifest).encode()
    is_own = bundle.folder.parent == output.absolute()
    return write_bundle(bundle.folder if is_own else output / manifest.name, manifest, files)
