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
from hypnea.detection.errors import calibrate_count
from hypnea.findings import Estimate, Provenance
from hypnea.interpret.summary import summarise
from hypnea.model_names import EVENTS, RULES, STAGING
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
    """

    estimator: str
    group: str
    nights: Sequence[ReferencedNight]
    before: Accuracy
    shortfall: str | None = None
    fit: Mapping[str, Any] | None = None
    after: Accuracy | None = None

    @property
    def subjects(self) -> int:
        return len({night.subject for night in self.nights})


def name_bundle(estimator: str) -> str:
    """The rules have no bundle of their own, and are calibrated with the network behind them."""
    return EVENTS if estimator == RULES else estimator


def calibrate_groups(
    nights: Sequence[ReferencedNight],
    bundles: Mapping[str, Bundle],
    progress: Callable[[float], object] = lambda fraction: None,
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
                "regress": name != RULES,
                "support_vectors": bool(manifest.settings.get("support_vector_regression")),
            }

    # Each night's interval reaches its other estimators, so all of its fits are made first.
    held_out: dict[ReferencedNight, dict[str, Mapping[str, Any]]] = {night: {} for night in nights}
    shortfalls = {key: error_fits.find_shortfall([*s.values()]) for key, s in groups.items()}
    for done, ((name, group), samples) in enumerate(groups.items()):
        progress(done / len(groups))
        if not shortfalls[name, group]:
            fits = _fit_without_each([*samples.values()], options[name])
            for night, fit in zip(samples, fits, strict=True):
                held_out[night][name] = fit
    before = {night: state_with(night, {}) for night in nights}
    after = {night: state_with(night, fits) for night, fits in held_out.items() if fits}

    calibrations = []
    for (name, group), samples in groups.items():
        accuracy = measure_accuracy([(before[night][name], night.reference) for night in samples])
        one = GroupCalibration(name, group, [*samples], accuracy, shortfalls[name, group])
        if not one.shortfall:
            one = replace(
                one,
                fit=error_fits.fit_ahi([*samples.values()], **options[name]),
                after=measure_accuracy([(after[n][name], n.reference) for n in samples]),
            )
        calibrations.append(one)
    return calibrations


def _fit_without_each(
    samples: Sequence[AhiSample], options: Mapping[str, bool]
) -> Iterator[Mapping[str, Any]]:
    folds = error_fits.deal_folds(samples)
    fits = {
        fold: error_fits.fit_with_errors(
            [one for one, own in zip(samples, folds, strict=True) if own != fold], **options
        )
        for fold in set(folds)
    }
    # A fold's fit stands for the whole cohort's, and so counts as having as many nights.
    return (fits[fold] | {"nights": len(samples), "real": len(samples)} for fold in folds)


def state_with(
    night: ReferencedNight, fits: Mapping[str, Mapping[str, Any]]
) -> Mapping[str, Estimate]:
    """The estimates that a result would give, were these estimators' calibrations replaced."""
    findings, counts = night.findings, dict(night.findings.counts)
    counts |= {name: calibrate_count(counts[name], findings.group, fits[name]) for name in fits}
    return summarise(replace(findings, counts=counts), {}, NO_PROVENANCE).estimates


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
    real = dict(manifest.figures.get("real", {}))
    fingerprints = set(manifest.training.get("calibration_fingerprints", ()))
    for one in gained:
        assert one.after is not None
        fits.setdefault(one.estimator, {})[one.group] = one.fit
        real[f"{one.estimator}, {one.group}"] = {
            "nights": len(one.nights),
            "mean_absolute_error_out_of_fold": round(one.after.error, 2),
            "coverage_out_of_fold": round(one.after.coverage, 2),
        }
        fingerprints |= {night.fingerprint for night in one.nights}
    if gained:
        manifest = replace(
            manifest,
            calibration={**manifest.calibration, "ahi": fits},
            figures={**manifest.figures, "real": real},
            training={**manifest.training, "calibration_fingerprints": sorted(fingerprints)},
        )
    files = {name: bundle.read(name) for name in manifest.files}
    files["card.md"] = write_card(manifest).encode()
    is_own = bundle.folder.parent == output.absolute()
    return write_bundle(bundle.folder if is_own else output / manifest.name, manifest, files)
