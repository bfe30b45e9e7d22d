"""Calibrate every estimator on one laboratory's nights. No weight changes, and no PyTorch."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from hypnea.bundling import error_fits
from hypnea.bundling.ahi_samples import ReferencedNight, group_samples
from hypnea.bundling.card import write_card
from hypnea.bundling.error_fits import AhiSample
from hypnea.detection.ahi_errors import calibrate_count
from hypnea.detection.calibrating import choose_over_rules
from hypnea.interpret.summary import summarise
from hypnea.model_names import OBSTRUCTIVE, RULES, STAGING, find_bundle_name
from hypnea.result import Result
from hypnea.result_parts import Estimate, Provenance
from hypnea.runtime import Bundle, Manifest, write_bundle
from hypnea.tasks.calibration import AHI_OFFSET, Calibration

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
    fit: Calibration | None = None
    after: Accuracy | None = None
    leads_after: int = 0

    @property
    def subjects(self) -> int:
        return len({night.subject for night in self.nights})


@dataclass(frozen=True, eq=False)
class _Group:
    """One estimator's rates on one group of nights. A `shortfall` says why they give no fit."""

    estimator: str
    name: str
    samples: Mapping[ReferencedNight, AhiSample]
    fit_options: Mapping[str, bool]
    shortfall: str | None


def calibrate_groups(
    nights: Sequence[ReferencedNight],
    bundles: Mapping[str, Bundle],
    progress: Callable[[float], object] = lambda fraction: None,
    *,
    is_rehearsal: bool = False,
) -> list[GroupCalibration]:
    """Fit each estimator on each group of nights, and measure it before and after."""
    groups = _list_groups(nights, bundles)

    # A night's interval reaches its other estimators, so all are fitted before any is measured.
    fits: dict[_Group, Calibration] = {}
    out_of_fold: dict[ReferencedNight, dict[str, Calibration]] = defaultdict(dict)
    for done, group in enumerate(groups):
        progress(done / len(groups))
        if group.shortfall:
            continue
        fits[group] = _fit_group(group, is_rehearsal=is_rehearsal)
        for night, fit in _fit_out_of_fold(group, fits[group]).items():
            out_of_fold[night][group.estimator] = fit

    before = {night: summarise_with(night, {}) for night in nights}
    after = {night: summarise_with(night, own_fits) for night, own_fits in out_of_fold.items()}
    return [_measure_group(group, fits.get(group), before, after) for group in groups]


def _list_groups(nights: Sequence[ReferencedNight], bundles: Mapping[str, Bundle]) -> list[_Group]:
    groups = []
    for (estimator, name), samples in group_samples(nights).items():
        manifest = bundles[find_bundle_name(estimator)].manifest
        if manifest.training.get("index") == "obstructive":
            continue
        # A night that a network was trained on flatters it.
        seen = set(manifest.training.get("fingerprints", ()))
        unseen = {night: one for night, one in samples.items() if night.fingerprint not in seen}
        if not unseen:
            continue
        options = error_fits.choose_fit_options(estimator, manifest.settings)
        shortfall = error_fits.find_shortfall(list(unseen.values()))
        groups.append(_Group(estimator, name, unseen, options, shortfall))
    return groups


def _fit_group(group: _Group, *, is_rehearsal: bool) -> Calibration:
    fit = error_fits.fit_ahi(list(group.samples.values()), **group.fit_options) or {}
    first_night = next(iter(group.samples))
    fit["setup"] = first_night.setup  # All of a group's nights have the same one.
    if is_rehearsal:
        fit["is_rehearsal"] = True
    return fit


def _fit_out_of_fold(group: _Group, whole: Calibration) -> dict[ReferencedNight, Calibration]:
    """Give each night a fit that has not seen its subject. `whole` is the fit to all of them."""
    samples = list(group.samples.values())
    folds = error_fits.deal_folds(samples)
    # A fold's fit stands for the whole cohort's, which alone decides what users get as a headline.
    shared = {key: whole.get(key, 0) for key in ("nights", "real", "gain_over_rules")}
    fits = {}
    for fold in set(folds):
        others = error_fits.leave_out(fold, samples, folds)
        fits[fold] = error_fits.fit_with_errors(others, **group.fit_options) | shared
    return {night: fits[fold] for night, fold in zip(group.samples, folds, strict=True)}


def summarise_with(night: ReferencedNight, fits: Mapping[str, Calibration]) -> Result:
    """The result that a night would get, were these estimators' calibrations replaced."""
    findings = night.findings
    counts = dict(findings.counts)
    for name, fit in fits.items():
        count = calibrate_count(counts[name.removesuffix(OBSTRUCTIVE)], findings.group, fit)
        if name.endswith(OBSTRUCTIVE):
            findings = replace(findings, obstructive=count if count.is_calibrated else None)
        else:
            counts[name] = count
    headline = choose_over_rules(counts) if RULES in counts else findings.headline
    return summarise(replace(findings, counts=counts, headline=headline), {}, NO_PROVENANCE)


def _measure_group(
    group: _Group,
    fit: Calibration | None,
    before: Mapping[ReferencedNight, Result],
    after: Mapping[ReferencedNight, Result],
) -> GroupCalibration:
    accuracy, leads = _measure_estimator(group, before)
    uncalibrated = GroupCalibration(
        estimator=group.estimator,
        group=group.name,
        nights=list(group.samples),
        before=accuracy,
        leads_before=leads,
        shortfall=group.shortfall,
    )
    if fit is None:
        return uncalibrated
    accuracy, leads = _measure_estimator(group, after)
    return replace(uncalibrated, fit=fit, after=accuracy, leads_after=leads)


def _measure_estimator(
    group: _Group, results: Mapping[ReferencedNight, Result]
) -> tuple[Accuracy, int]:
    """Return its accuracy, and the number of the group's nights on which it is the headline."""
    name = group.estimator.removesuffix(OBSTRUCTIVE)
    pairs = []
    leads = 0
    for night in group.samples:
        result = results[night]
        if group.estimator.endswith(OBSTRUCTIVE) and result.obstructive:
            pairs.append((result.obstructive, night.reference))
        else:
            pairs.append((result.estimates[name], night.reference))
        if result.headline == name:
            leads += 1
    return measure_accuracy(pairs), leads


def measure_accuracy(pairs: Sequence[tuple[Estimate, float]]) -> Accuracy:
    """Each pair is a night's estimate and its reference AHI."""
    rows = [(estimate.ahi, *estimate.interval, reference) for estimate, reference in pairs]
    ahi, low, high, reference = np.array(rows).T
    return Accuracy(
        bias=float(np.median((ahi + AHI_OFFSET) / (reference + AHI_OFFSET))),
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
            gains.setdefault(find_bundle_name(one.estimator), []).append(one)
    return [_write(bundles[name], gained, output) for name, gained in gains.items()]


def _write(bundle: Bundle, gained: Sequence[GroupCalibration], output: Path) -> Bundle:
    manifest = _add_fits(bundle.manifest, gained) if gained else bundle.manifest
    files = {name: bundle.read(name) for name in manifest.files}
    files["card.md"] = write_card(manifest).encode()
    is_in_output = bundle.folder.parent == output.absolute()
    folder = bundle.folder if is_in_output else output / manifest.name
    return write_bundle(folder, manifest, files)


def _add_fits(manifest: Manifest, gained: Sequence[GroupCalibration]) -> Manifest:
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
    return replace(
        manifest,
        calibration={**manifest.calibration, "ahi": fits},
        figures=figures,
        training={**manifest.training, "calibration_fingerprints": sorted(fingerprints)},
    )
