"""The AHI, the obstructive AHI and the other indices of breathing, with what they rest on."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hypnea.arrays import paint_spans, to_spans
from hypnea.cleaning.pipeline import FAILED_SHARE
from hypnea.detection.ahi_errors import allow_for_doubts
from hypnea.detection.findings import SHORTEST_NORMAL_H, Findings
from hypnea.detection.timeline import select_respiratory
from hypnea.interpret import wording
from hypnea.interpret.edits import Edited
from hypnea.interpret.estimates import (
    LEFT_OUT,
    MISTYPED,
    Rate,
    ReportedRates,
    list_rivals,
    measure_rates,
)
from hypnea.interpret.positions import compare_supine
from hypnea.interpret.severity import list_disagreements, state_severity
from hypnea.messages import Message
from hypnea.model_names import RULES
from hypnea.result_parts import Basis, Breathing, Estimate
from hypnea.rules import BreathScoring, summarise_breathing

MISTYPED_SHARE = 0.1  # Of the apneas typed central, so many may be weak obstructed efforts.


@dataclass(frozen=True)
class Indices:
    """The AHI and all that follows from it. `total` is None if the night could not be scored.

    notes: the warnings that depend on the AHI, and that a revision may therefore change.
    for_review: the warnings about the whole night that a reviewer should see too.
    """

    basis: Basis
    estimates: Mapping[str, Estimate]
    notes: Sequence[Message]
    for_review: Sequence[Message] = ()
    total: Estimate | None = None
    severity_reason: Message | None = None
    obstructive: Estimate | None = None
    breathing: Breathing | None = None


def state_indices(
    findings: Findings, edited: Edited, headline: ReportedRates, ahi_with_left_out: float
) -> Indices:
    rate = headline.rate
    doubts = [*findings.doubts, *_warn_of_failed_sensors(findings, edited)]
    basis = _find_basis(findings, edited, headline, len(doubts))
    rates = measure_rates(findings, edited)
    others = _state_other_estimates(findings, rates)
    if not findings.headline or not rate.is_enough:
        why = wording.NO_AHI_TOO_SHORT if findings.counts else wording.NO_AHI_NO_SIGNALS
        return Indices(basis, others, notes=[why])

    rivals = list_rivals(findings, edited, rates, rate)
    if ahi_with_left_out > round(rate.ahi, 2):
        rivals[LEFT_OUT] = ahi_with_left_out
    basis = replace(basis, rivals=rivals)
    total, severity_reason = state_severity(findings, rate, basis.errors, rivals)
    disagreements = list_disagreements(findings, rate, basis.errors, rivals)
    breathing = _summarise_breathing(findings, edited, rate)
    return Indices(
        basis=basis,
        estimates={findings.headline: total, **others},
        notes=[*_list_cautions(total, severity_reason, rate.hours), *disagreements],
        for_review=[*disagreements, *doubts],
        total=total,
        severity_reason=severity_reason,
        obstructive=_state_obstructive(findings, rate, basis, breathing),
        breathing=breathing,
    )


def _warn_of_failed_sensors(findings: Findings, edited: Edited) -> list[Message]:
    allowed = ~edited.excluded
    failed = []
    for role, gaps in findings.gaps.items():
        lost_s = np.sum(paint_spans(gaps, findings.seconds) & allowed)
        if lost_s > FAILED_SHARE * allowed.sum():
            failed.append(role)
    return [wording.sensor_failed(failed)] if failed else []


def _find_basis(
    findings: Findings, edited: Edited, headline: ReportedRates, doubt_count: int
) -> Basis:
    """Each doubt widens the errors. The rivals and the notes are added later."""
    rate = headline.rate
    unconfirmed = rate.usable if findings.spo2_confirms_nothing else rate.scored_as("airflow")
    obstructive_errors = None
    if headline.obstructive:
        obstructive_errors = allow_for_doubts(headline.obstructive.find_errors(), doubt_count)
    return Basis(
        count=float(rate.event_count),
        usable=to_spans(rate.usable),
        asleep=to_spans(rate.asleep),
        excluded=to_spans(edited.excluded & ~edited.added),
        with_airflow=to_spans(rate.with_airflow),
        unconfirmed=to_spans(unconfirmed),
        typed=findings.typed if RULES in findings.counts else (),
        in_bed=findings.edits.in_bed or (0.0, float(findings.seconds)),
        edges=findings.edges,
        errors=allow_for_doubts(rate.find_errors(), doubt_count),
        rivals={},
        obstructive_share=headline.obstructive_share,
        obstructive_errors=obstructive_errors,
    )


def _state_other_estimates(findings: Findings, rates: Mapping[str, Rate]) -> dict[str, Estimate]:
    estimates = {}
    for name, rate in rates.items():
        if name != findings.headline:
            estimates[name], _ = state_severity(findings, rate, rate.find_errors(), rivals={})
    return estimates


def _list_cautions(total: Estimate, severity_reason: Message | None, hours: float) -> list[Message]:
    cautions = []
    if severity_reason:
        cautions.append(severity_reason)
    if total.evidence.startswith(wording.APNEA_NOT_EXCLUDED):
        cautions.append(wording.APNEA_NOT_EXCLUDED)
    if hours < SHORTEST_NORMAL_H:
        cautions.append(wording.short_night(hours))
    return cautions


def _summarise_breathing(findings: Findings, edited: Edited, rate: Rate) -> Breathing | None:
    events = select_respiratory(edited.events)
    if RULES in findings.counts:
        typed_hours = rate.hours_within(paint_spans(findings.typed, findings.seconds))
        is_typed = typed_hours >= rate.hours / 2
        periodic_spans = edited.clip(findings.periodic_breathing)
        periodic = tuple((start, stop - start) for start, stop in periodic_spans)
        scoring = BreathScoring(tuple(events), periodic, rate.usable, is_typed, ())
        labels = edited.stages.labels if edited.stages else None
        breathing = summarise_breathing(scoring, labels, rate.asleep)
    elif findings.positions:  # A network's count can be shared out by position, but no further.
        breathing = Breathing(None, None, None, None, periodic_breathing=())
    else:
        return None
    supine_ahi, non_supine_ahi = compare_supine(findings.positions, events, rate)
    return replace(breathing, supine_ahi=supine_ahi, non_supine_ahi=non_supine_ahi)


def _state_obstructive(
    findings: Findings, rate: Rate, basis: Basis, breathing: Breathing | None
) -> Estimate | None:
    """The AHI less its central part, which comes from the typed events or else from a network."""
    own_count = findings.obstructive
    if breathing and breathing.central_index is not None:
        central_ahi = min(breathing.central_index, rate.ahi)
        if own_count and not own_count.is_listed:
            own_count = None  # A network's errors are not those of the typed events.
    elif basis.obstructive_errors is not None:
        central_ahi = rate.ahi * (1 - basis.obstructive_share)
    else:
        return None

    errors, count = basis.errors, rate.count
    if own_count and basis.obstructive_errors:
        errors = basis.obstructive_errors
        count = replace(
            count,
            evidence=own_count.evidence or count.evidence,
            is_calibrated=own_count.is_calibrated,
            is_rehearsal=own_count.is_rehearsal,
        )
    obstructive = replace(rate, count=count, event_count=(rate.ahi - central_ahi) * rate.hours)
    rivals = _list_obstructive_rivals(basis.rivals, rate.ahi, central_ahi)
    estimate, _ = state_severity(findings, obstructive, errors, rivals)
    return estimate


def _list_obstructive_rivals(
    total_rivals: Mapping[str, float], total_ahi: float, central_ahi: float
) -> dict[str, float]:
    """The total's rivals count central events too, so those are taken off them."""
    if central_ahi > total_ahi / 2:
        # An error in counting so many would be larger than what is left, so a share is taken off.
        share = 1 - central_ahi / total_ahi
        rivals = {name: ahi * share for name, ahi in total_rivals.items()}
    else:
        rivals = {name: max(0.0, ahi - central_ahi) for name, ahi in total_rivals.items()}
    rivals[MISTYPED] = total_ahi - central_ahi * (1 - MISTYPED_SHARE)
    return rivals
