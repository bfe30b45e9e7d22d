"""Work out every figure, band, alert and warning from a night's findings and their edits.

This is the only place where that is done, so a night has one answer by whatever road it came.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hypnea.arrays import paint_spans, to_spans
from hypnea.cleaning.pipeline import FAILED_SHARE
from hypnea.cleaning.wording import SIGNAL_NAMES
from hypnea.detection.ahi_errors import allow_for_doubts
from hypnea.detection.findings import SHORTEST_NORMAL_H, Findings
from hypnea.detection.sleep import LEAST_EFFICIENCY
from hypnea.detection.timeline import paint_masks, select_respiratory
from hypnea.interpret import left_out_words
from hypnea.interpret.alerts import OXYGEN_KINDS, find_alerts
from hypnea.interpret.co2 import summarise_co2
from hypnea.interpret.counted import Counted, gather_counted
from hypnea.interpret.edits import Edited, apply_edits
from hypnea.interpret.estimates import Rate, list_rivals, measure_headline, measure_rates
from hypnea.interpret.left_out_review import review_left_out
from hypnea.interpret.not_excluded import FirstRun, Outcome
from hypnea.interpret.oximetry import INCONCLUSIVE, judge_oximetry
from hypnea.interpret.positions import compare_supine, measure_positions
from hypnea.interpret.pulse import summarise_pulse
from hypnea.interpret.review import rank_review
from hypnea.interpret.severity import APNEA_NOT_EXCLUDED, LEFT_OUT, state_severity
from hypnea.interpret.unseen import list_unseen
from hypnea.left_out import NONSENSE
from hypnea.messages import Message, as_message
from hypnea.model_names import RULES
from hypnea.recording import Signal
from hypnea.result import Result
from hypnea.result_parts import (
    Alert,
    Basis,
    Breathing,
    Estimate,
    Event,
    Oximetry,
    Provenance,
    ReviewItem,
)
from hypnea.rules import BreathScoring, measure_oximetry, summarise_breathing

TOO_SHORT = "there is under 1 h of usable signal"
NO_AHI_TOO_SHORT = Message("no_ahi_too_short", f"There is no AHI, because {TOO_SHORT}.")
NO_AHI_NO_SIGNALS = Message(
    "no_ahi_no_signals", "There is no AHI, because there is no usable SpO2, airflow or ECG."
)
TOO_LITTLE_SLEEP = Message(
    "little_sleep",
    f"Too little sleep was found, with an efficiency under {LEAST_EFFICIENCY:.0%}. Some time that "
    "was staged as wake is therefore counted as sleep, and the indices may be too low.",
)
MISTYPED_SHARE = 0.1  # Of the apneas typed central, so many may be weak obstructed efforts.


@dataclass(frozen=True)
class _Stated:
    """The AHI and all that follows from it. `best` is None if the night could not be scored.

    notes: the warnings that depend on the AHI.
    doubts: those that a reviewer should see too.
    """

    basis: Basis
    estimates: Mapping[str, Estimate]
    notes: Sequence[Message]
    doubts: Sequence[Message] = ()
    best: Estimate | None = None
    reason: Message | None = None
    obstructive: Estimate | None = None
    breathing: Breathing | None = None


def summarise(
    findings: Findings,
    signals: Mapping[str, Signal],
    provenance: Provenance,
    *,
    oxygen_from: Result | None = None,
) -> Result:
    """Of the `signals`, only SpO2 is read.

    A result from JSON has no samples of it. `oxygen_from` then gives all that follows from them.
    """
    night = apply_edits(findings)
    rate, basis, failures = _find_basis(findings, night)
    is_scored = bool(findings.headline) and rate.is_enough
    spo2 = signals["spo2"].values if "spo2" in signals else np.empty(0, np.float32)
    counted = gather_counted(findings, night, rate, spo2)
    raised = find_alerts(counted, findings)
    alerts = tuple(one.alert for one in raised)
    oximetry = _measure_oximetry(findings, night, counted, alerts)
    if oxygen_from:
        alerts = (*(a for a in oxygen_from.alerts if a.kind in OXYGEN_KINDS), *alerts)
        oximetry = oxygen_from.oximetry

    outcome = Outcome(round(rate.ahi, 2) if is_scored else 0.0, tuple(a.kind for a in alerts))
    first = FirstRun(findings, night, rate, counted, outcome)
    left_out = [one for one in night.left_out if one.reason not in NONSENSE]
    left_out += list_unseen(findings, night)
    second = first.rerun_with(left_out)
    if oxygen_from:
        carried = (kind for kind in oxygen_from.not_excluded if kind in OXYGEN_KINDS)
        second = replace(second, alerts=(*carried, *second.alerts))
    not_excluded = (*first.list_worse_bands(second), *first.list_new_alerts(second))
    about_left_out, causes = review_left_out(first, second, left_out)

    stated = _state_ahi(findings, night, rate, basis, second.ahi if is_scored else None)
    best, notes, doubts = stated.best, stated.notes, stated.doubts
    if best:
        doubts = [*doubts, *findings.doubts, *failures]
    if oximetry and oximetry.verdict == INCONCLUSIVE and not basis.with_airflow:
        notes = list(dict.fromkeys([*notes, APNEA_NOT_EXCLUDED]))
    if not_excluded:
        notes = [left_out_words.warn_not_excluded(not_excluded, causes, second.ahi), *notes]
    warnings = [*notes, *_list_warnings(findings, night, rate, not_excluded), *doubts]
    too_short = {name: TOO_SHORT for name in findings.counts if name not in stated.estimates}
    result = Result(
        ahi=best.ahi if best else None,
        ahi_interval=best.interval if best else None,
        severity=best.severity if best else None,
        confidence=best.confidence if best else None,
        chances=best.chances if best else None,
        severity_reason=stated.reason,
        not_excluded=not_excluded,
        conditions=findings.conditions,
        headline=findings.headline if best else None,
        evidence=findings.evidence,
        estimates=stated.estimates,
        obstructive=stated.obstructive,
        skipped={**findings.skipped, **too_short},
        duration=float(findings.seconds),
        denominator="sleep" if rate.guessed < 0.5 else "recording",
        scored_hours=round(rate.hours, 3),
        quality=findings.quality,
        stages=night.stages,
        events=tuple(night.events),
        masks=paint_masks(night.events, findings.seconds, has_airflow=RULES in findings.counts),
        explanations=(),
        oximetry=oximetry,
        breathing=stated.breathing,
        positions=measure_positions(findings.positions, counted.events, rate),
        co2=summarise_co2(counted.co2),
        pulse=summarise_pulse(findings, counted.asleep),
        alerts=alerts,
        review=(),
        warnings=tuple(dict.fromkeys(warnings)),
        provenance=provenance,
        signals=signals,
        basis=replace(stated.basis, notes=tuple(notes)),
        findings=findings,
        possible_events=tuple(night.possible),
        ahi_with_possible=_add_to_ahi(rate, night.possible) if best else None,
        set_aside_events=tuple(night.set_aside),
        ahi_with_set_aside=_add_to_ahi(rate, night.set_aside) if best else None,
    )
    items = [item for one in raised for item in one.items] + about_left_out
    items += [ReviewItem(0.0, result.duration, 0.0, doubt) for doubt in doubts]
    items += [q for q in findings.questions if night.counts_any(q.onset, q.onset + q.duration)]
    return replace(result, review=rank_review(result, counted.spo2, items))


def _state_ahi(
    findings: Findings, night: Edited, rate: Rate, basis: Basis, highest_ahi: float | None
) -> _Stated:
    """`highest_ahi` is the AHI with what was left out, and None if there is no AHI."""
    rates = measure_rates(findings, night)
    others = {
        name: state_severity(findings, other, other.find_errors(), {})[0]
        for name, other in rates.items()
        if name != findings.headline
    }
    if highest_ahi is None or findings.headline is None:
        return _Stated(basis, others, [NO_AHI_TOO_SHORT if findings.counts else NO_AHI_NO_SIGNALS])
    rivals = list_rivals(findings, night, rates, rate)
    if highest_ahi > round(rate.ahi, 2):
        rivals[LEFT_OUT] = highest_ahi
    basis = replace(basis, rivals=rivals)
    best, reason, dissent = state_severity(findings, rate, basis.errors, rivals)
    breathing = _summarise_breathing(findings, night, rate)
    return _Stated(
        basis=basis,
        estimates={findings.headline: best, **others},
        notes=[*_list_notes(best, reason, rate.hours), *dissent],
        doubts=dissent,
        best=best,
        reason=reason,
        obstructive=_state_obstructive(findings, rate, basis, breathing),
        breathing=breathing,
    )


def _add_to_ahi(rate: Rate, events: Sequence[Event]) -> float:
    return round((rate.events + len(events)) / rate.hours, 2)


def _measure_oximetry(
    findings: Findings, night: Edited, counted: Counted, alerts: Sequence[Alert]
) -> Oximetry | None:
    if not counted.has_spo2:
        return None
    nadirs = [one.nadir for one in night.left_out if one.nadir is not None]
    oximetry = measure_oximetry(counted.spo2, counted.dips, counted.events, counted.asleep)
    valid = np.isfinite(counted.spo2)
    hours = ((valid & counted.asleep).sum() or valid.sum()) / 3600
    oximetry = judge_oximetry(oximetry, alerts, findings, hours)
    return replace(oximetry, discarded_dips=len(nadirs), discarded_nadir=min(nadirs, default=None))


def _find_basis(findings: Findings, night: Edited) -> tuple[Rate, Basis, list[Message]]:
    """Return the headline's rate, what it rests on, and a doubt if a sensor failed."""
    rate, part, share = measure_headline(findings, night)
    failures = list(_list_failures(findings, night))
    doubts = len(findings.doubts) + len(failures)
    basis = Basis(
        count=float(rate.events),
        usable=to_spans(rate.usable),
        asleep=to_spans(rate.asleep),
        excluded=to_spans(night.excluded & ~night.added),
        with_airflow=to_spans(rate.paint("polygraph", "airflow")),
        unconfirmed=to_spans(
            rate.usable if findings.spo2_confirms_nothing else rate.paint("airflow")
        ),
        typed=findings.typed if RULES in findings.counts else (),
        in_bed=findings.edits.in_bed or (0.0, float(findings.seconds)),
        edges=findings.edges,
        errors=allow_for_doubts(rate.find_errors(), doubts),
        rivals={},
        obstructive_share=share,
        obstructive_errors=allow_for_doubts(part.find_errors(), doubts) if part else None,
    )
    return rate, basis, failures


def _list_failures(findings: Findings, night: Edited) -> Iterator[Message]:
    allowed = ~night.excluded
    failed = [
        role
        for role, gaps in findings.gaps.items()
        if np.sum(paint_spans(gaps, findings.seconds) & allowed) > FAILED_SHARE * allowed.sum()
    ]
    if failed:
        names = ", ".join(SIGNAL_NAMES[role] for role in failed)
        text = f"A sensor failed for over a tenth of the night: {names}."
        yield Message("sensor_failed", text, roles=failed)


def _summarise_breathing(findings: Findings, night: Edited, rate: Rate) -> Breathing | None:
    events, labels = select_respiratory(night.events), night.stages.labels if night.stages else None
    supine, non_supine = compare_supine(findings.positions, events, rate)
    if RULES not in findings.counts:
        by_position = Breathing(None, None, None, None, (), supine, non_supine)
        return by_position if findings.positions else None
    is_typed = 2 * rate.hours_within(paint_spans(findings.typed, findings.seconds)) >= rate.hours
    periodic = tuple((a, b - a) for a, b in night.clip(findings.periodic_breathing))
    scoring = BreathScoring(tuple(events), periodic, rate.usable, is_typed, ())
    breathing = summarise_breathing(scoring, labels, rate.asleep)
    return replace(breathing, supine_ahi=supine, non_supine_ahi=non_supine)


def _state_obstructive(
    findings: Findings, rate: Rate, basis: Basis, breathing: Breathing | None
) -> Estimate | None:
    """The other rivals count central events too, so those are taken off them."""
    total, errors, own = rate.ahi, basis.errors, findings.obstructive
    if breathing and breathing.central_index is not None:
        central = min(breathing.central_index, total)
        own = own if own and own.is_listed else None  # A network's errors are not the list's.
    elif basis.obstructive_errors is not None:
        central = total * (1 - basis.obstructive_share)
    else:
        return None
    if own and basis.obstructive_errors:
        errors = basis.obstructive_errors
        count = replace(
            rate.count,
            evidence=own.evidence or rate.count.evidence,
            is_calibrated=own.is_calibrated,
            is_rehearsal=own.is_rehearsal,
        )
        rate = replace(rate, count=count)
    # Where most events are central, an error in counting those would swamp what is left.
    rivals = {
        name: ahi * (1 - central / total) if central > total / 2 else max(0.0, ahi - central)
        for name, ahi in basis.rivals.items()
    }
    rivals["mistyped"] = total - central * (1 - MISTYPED_SHARE)
    rate = replace(rate, events=(total - central) * rate.hours)
    return state_severity(findings, rate, errors, rivals)[0]


def _list_notes(estimate: Estimate, reason: Message | None, hours: float) -> Iterator[Message]:
    """The warnings that follow from the AHI and its hours."""
    if reason:
        yield reason
    if estimate.evidence.startswith(APNEA_NOT_EXCLUDED):
        yield APNEA_NOT_EXCLUDED
    if hours < SHORTEST_NORMAL_H:
        yield Message(
            "short_night",
            f"Only {int(10 * hours) / 10} h was scored; under 4 h may not represent the night.",
            hours=hours,
        )


def _list_warnings(
    findings: Findings, night: Edited, rate: Rate, not_excluded: Sequence[str]
) -> Iterator[Message]:
    for warning in map(as_message, findings.warnings):
        if warning.code == "co2_left_out":
            values = {**warning.values, "hides_alert": "hypoventilation" in not_excluded}
            warning = Message(warning.code, warning, **values)
        yield warning
    yield from left_out_words.tally(night.left_out)
    for study, signals in (("oximeter", "SpO2 and any belts"), ("ecg", "the ECG")):
        if findings.headline == RULES and (hours := round(rate.paint(study).sum() / 3600, 1)):
            yield Message(
                "scored_without_airflow",
                f"For {hours:.1f} h there was no airflow, and events come from {signals}.",
                hours=hours,
                source=study,
            )
    if findings.headline and night.stages and rate.guessed:
        yield TOO_LITTLE_SLEEP
