"""Each estimator's count of events, and which of them gives the AHI."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from hypnea.arrays import to_spans
from hypnea.detection import wording
from hypnea.detection.calibrating import Calibrations, choose_over_rules
from hypnea.detection.events import FALLBACK_STUDIES, Listed
from hypnea.detection.findings import LEAST_COVERAGE, SHORTEST_NORMAL_H, Count
from hypnea.detection.oximeter_speed import OximeterSpeed
from hypnea.model_names import (
    AIRFLOW_AHI,
    COUNTING_MODELS,
    EVENTS,
    OBSTRUCTIVE,
    RULES,
    find_bundle_name,
)
from hypnea.night import LEAST_USABLE_S
from hypnea.result_parts import EPOCH_S
from hypnea.rules import ScoringRules
from hypnea.runtime import Manifest
from hypnea.tasks.task import Readout

NETWORK_STUDIES = {AIRFLOW_AHI: "polygraph", **FALLBACK_STUDIES}


@dataclass(frozen=True, eq=False)
class Calibrated:
    """The `counts`, `headline` and `obstructive` of `Findings`."""

    counts: dict[str, Count]
    headline: str | None
    obstructive: Count | None


def count_by_networks(
    readouts: Mapping[str, Readout], manifests: Mapping[str, Manifest]
) -> dict[str, Count]:
    counts = {}
    for name, readout in readouts.items():
        if readout.count is not None:
            study = NETWORK_STUDIES[name.removesuffix(OBSTRUCTIVE)]
            counts[name] = Count(
                events=readout.count,
                by_epoch=_count_thousandths_by_epoch(readout),
                usable={study: to_spans(readout.usable)},
                errors={},
                evidence=manifests[name].evidence,
            )
    return counts


def _count_thousandths_by_epoch(readout: Readout) -> tuple[int, ...]:
    """If a readout does not say where its events lie, every usable second weighs the same."""
    density = readout.usable.astype(float) if readout.density is None else readout.density
    epoch_starts = np.arange(0, len(density), EPOCH_S)
    thousandths = np.add.reduceat(1000.0 * np.maximum(density, 0), epoch_starts)
    return tuple(thousandths.round().astype(int).tolist())


def count_listed(listed: Listed, manifests: Mapping[str, Manifest], rules: ScoringRules) -> Count:
    if EVENTS in manifests and rules.are_standard:
        evidence = wording.rules_checked_by_network(manifests[EVENTS].evidence)
    else:
        evidence = wording.RULES_EVIDENCE
    usable = {study: to_spans(seconds) for study, seconds in listed.studies.items()}
    return Count(len(listed.events), by_epoch=(), usable=usable, errors={}, evidence=evidence)


def choose_fallback(readouts: Mapping[str, Readout]) -> str | None:
    """The network that scores a night with no breathing signals, if any ran.

    It is the oximeter's, unless that has too little for a normal result and the ECG has much more.
    """
    usable_s = {
        name: np.count_nonzero(readouts[name].usable)
        for name in FALLBACK_STUDIES
        if name in readouts
    }
    longest_s = max(usable_s.values(), default=0)
    nearly_longest_s = max(LEAST_USABLE_S, LEAST_COVERAGE * longest_s)
    enough_s = min(longest_s, nearly_longest_s, 3600 * SHORTEST_NORMAL_H)
    for name, seconds in usable_s.items():
        if seconds >= enough_s:
            return name
    return None


def calibrate_counts(
    uncalibrated: Mapping[str, Count],
    calibrations: Calibrations,
    speed: OximeterSpeed,
    fallback: str | None,
) -> Calibrated:
    """Give each count its errors, and choose the headline. Without the rules it is `fallback`."""
    widened = {name: _allow_for_slowness(count, speed) for name, count in uncalibrated.items()}
    counts = {
        name: calibrations.apply(count, find_bundle_name(name), name)
        for name, count in widened.items()
        if not name.endswith(OBSTRUCTIVE)
    }
    headline = choose_over_rules(counts) if RULES in counts else fallback
    return Calibrated(counts, headline, _count_obstructive(widened, headline, calibrations))


def _allow_for_slowness(count: Count, speed: OximeterSpeed) -> Count:
    error = speed.step_error
    if count.is_listed:
        error /= 2  # With airflow, only the hypopneas need their dips.
    return replace(count, hidden=error, averaging_loss=speed.averaging_loss)


def _count_obstructive(
    uncalibrated: Mapping[str, Count], headline: str | None, calibrations: Calibrations
) -> Count | None:
    """A network that learnt that index, or else the headline, if it was calibrated on that."""
    for name in COUNTING_MODELS:
        model = name + OBSTRUCTIVE
        if model in uncalibrated:
            return calibrations.apply(uncalibrated[model], model, name)
    if headline is None:
        return None
    estimator = headline + OBSTRUCTIVE
    count = calibrations.apply(uncalibrated[headline], find_bundle_name(headline), estimator)
    return count if count.is_calibrated else None
