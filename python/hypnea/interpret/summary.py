"""Work out every figure, band, alert and warning from a night's findings and their edits.

This is the only place where that is done, so a night has one answer by whatever road it came.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from hypnea.arrays import paint_spans, to_spans
from hypnea.cleaning.pipeline import FAILED_SHARE, SIGNAL_NAMES
from hypnea.detection.errors import DISCOUNT, distrust
from hypnea.detection.facts import LEAST_EFFICIENCY, SHORTEST_NORMAL_H, Findings
from hypnea.detection.timeline import paint_masks, select_respiratory
from hypnea.findings import (
    POSSIBLE,
    SET_ASIDE,
    UNCOUNTED_KINDS,
    Alert,
    Basis,
    Breathing,
    Estimate,
    Provenance,
    ReviewItem,
)
from hypnea.interpret.alerts import find_breathing_alerts, find_oxygen_alerts
from hypnea.interpret.co2 import summarise_co2
from hypnea.interpret.edits import Edited, apply_edits
from hypnea.interpret.estimates import Rate, list_opinions, measure_headline, measure_rates
from hypnea.interpret.positions import compare_supine, measure_positions
from hypnea.interpret.pulse import summarise_pulse
from hypnea.interpret.review import rank_review
from hypnea.interpret.severity import NOT_EXCLUDED, state_severity
from hypnea.messages import Message
from hypnea.model_names import RULES
from hypnea.recording import Signal
from hypnea.result import Result
from hypnea.rules import BreathScoring, measure_oximetry, summarise_breathing
from hypnea.rules.desaturations import measure_listed_dips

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
LOSS_DISCOUNT = 0.3  # Off the confidence, times the share of the night that a sensor lost.


def summarise(findings: Findings, signals: Mapping[str, Signal], provenance: Provenance) -> Result:
    """Of the `signals`, only SpO2 is read. Without its samples there is no oximetry."""
    night = apply_edits(findings)
    rates, respiratory = measure_rates(findings, night), select_respiratory(night.events)
    rate, basis, failures = _find_basis(findings, night)
    headline = findings.headline if rate.is_enough else None
    estimates = {
        name: state_severity(findings, other, other.find_errors(), {})[0]
        for name, other in rates.items()
        if name != findings.headline
    }
    best = reason = breathing = obstructive = None
    notes = [NO_AHI_TOO_SHORT if findings.counts else NO_AHI_NO_SIGNALS]
    doubts = []
    if headline:
        basis = replace(basis, rivals=list_opinions(findings, night, rates, rate))
        best, reason, dissent = state_severity(findings, rate, basis.errors, basis.rivals)
        estimates = {headline: best, **estimates}
        notes = [*_list_notes(best, reason, rate.hours), *dissent]
        doubts = [*dissent, *findings.doubts, *failures]
        breathing = _summarise_breathing(findings, night, rate)
        obstructive = _state_obstructive(findings, rate, basis, breathing)

    spo2 = signals["spo2"].values if "spo2" in signals else np.empty(0, np.float32)
    dips, oximetry = measure_listed_dips(night.events, findings.dips, spo2), None
    spo2 = np.where(paint_spans(basis.excluded, len(spo2)), np.float32(np.nan), spo2)
    oxygen_alerts: tuple[Alert, ...] = ()
    if np.isfinite(spo2).any():
        oximetry = replace(
            measure_oximetry(spo2, dips, respiratory, rate.asleep),
            discarded_dips=len(night.discarded_nadirs),
            discarded_nadir=min(night.discarded_nadirs, default=None),
        )
        oxygen_alerts = tuple(find_oxygen_alerts(findings, spo2, dips, rate.asleep, oximetry.nadir))
    alarming = [*respiratory, *night.set_aside]
    co2, co2_alerts = summarise_co2(findings, rate.asleep)
    too_short = {name: TOO_SHORT for name in findings.counts if name not in estimates}
    result = Result(
        ahi=best.ahi if best else None,
        ahi_interval=best.interval if best else None,
        severity=best.severity if best else None,
        confidence=best.confidence if best else None,
        severity_reason=reason,
        headline=headline,
        evidence=findings.evidence,
        estimates=estimates,
        obstructive=obstructive,
        skipped={**findings.skipped, **too_short},
        duration=float(findings.seconds),
        denominator="sleep" if 2 * rate.guessed < 1 else "recording",
        scored_hours=round(rate.hours, 3),
        quality=findings.quality,
        stages=night.stages,
        events=tuple(event for event in night.events if event.kind not in UNCOUNTED_KINDS),
        masks=paint_masks(night.events, findings.seconds, has_airflow=RULES in findings.counts),
        explanations=(),
        oximetry=oximetry,
        breathing=breathing,
        alerts=(
            *oxygen_alerts,
            *co2_alerts,
            *find_breathing_alerts(findings, alarming, night.stages, dips, rate.hours),
        ),
        review=(),
        warnings=tuple(dict.fromkeys([*notes, *_list_warnings(findings, night, rate), *doubts])),
        provenance=provenance,
        signals=signals,
        basis=replace(basis, notes=tuple(notes)),
        findings=findings,
        possible_events=tuple(night.possible),
        ahi_with_possible=basis.rivals.get(POSSIBLE, best.ahi) if best else None,
        positions=measure_positions(findings.positions, respiratory, rate),
        co2=co2,
        pulse=summarise_pulse(findings, rate.asleep),
        set_aside_events=tuple(night.set_aside),
        ahi_with_set_aside=basis.rivals.get(SET_ASIDE, best.ahi) if best else None,
        chances=best.chances if best else None,
    )
    questions = [ReviewItem(0.0, result.duration, 0.0, doubt) for doubt in doubts]
    questions += [q for q in findings.questions if night.counts_any(q.onset, q.onset + q.duration)]
    return replace(result, review=rank_review(result, findings, spo2, questions))


def _find_basis(findings: Findings, night: Edited) -> tuple[Rate, Basis, list[Message]]:
    """Return the headline's rate, what it rests on, and a doubt if a sensor failed."""
    rate, part, share = measure_headline(findings, night)
    allowed_s = max(1, int(np.sum(~night.excluded)))
    lost = {
        role: np.sum(paint_spans(gaps, findings.seconds) & ~night.excluded) / allowed_s
        for role, gaps in findings.gaps.items()
    }
    failed = [role for role in lost if lost[role] > FAILED_SHARE]
    discounts = DISCOUNT * bool(failed), LOSS_DISCOUNT * max(lost.values(), default=0)
    errors = distrust(rate.find_errors(), *discounts)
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
        errors=errors,
        rivals={},
        obstructive_share=share,
        obstructive_errors=replace(part.find_errors(), trust=errors.trust) if part else None,
    )
    names = ", ".join(SIGNAL_NAMES[role] for role in failed)
    text = f"A sensor failed for over a tenth of the night: {names}."
    return rate, basis, [Message("sensor_failed", text, roles=failed)] * bool(failed)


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
    """The other opinions count central events too, so those are taken off them."""
    total, errors = rate.ahi, basis.errors
    if breathing and breathing.central_index is not None:
        central = min(breathing.central_index, total)
    elif basis.obstructive_errors is not None:
        central, errors = total * (1 - basis.obstructive_share), basis.obstructive_errors
        if (own := findings.obstructive) and own.evidence:
            count = replace(rate.count, evidence=own.evidence, is_calibrated=own.is_calibrated)
            rate = replace(rate, count=count)
    else:
        return None
    # Where most events are central, an error in counting those would swamp what is left.
    opinions = {
        name: ahi * (1 - central / total) if central > total / 2 else max(0.0, ahi - central)
        for name, ahi in basis.rivals.items()
    }
    opinions["mistyped"] = total - central * (1 - MISTYPED_SHARE)
    rate = replace(rate, events=(total - central) * rate.hours)
    return state_severity(findings, rate, errors, opinions)[0]


def _list_notes(estimate: Estimate, reason: Message | None, hours: float) -> Iterator[Message]:
    """The warnings that follow from the AHI and its hours."""
    if reason:
        yield reason
    if estimate.evidence.startswith(NOT_EXCLUDED):
        yield NOT_EXCLUDED
    if hours < SHORTEST_NORMAL_H:
        yield Message(
            "short_night",
            f"Only {int(10 * hours) / 10} h was scored; under 4 h may not represent the night.",
            hours=hours,
        )


def _list_warnings(findings: Findings, night: Edited, rate: Rate) -> Iterator[Message]:
    yield from findings.warnings
    if dips := len(night.discarded_nadirs):
        nadir = min(night.discarded_nadirs)
        subject = f"{dips} falls in SpO2, the lowest to {nadir:.0f}%, were"
        subject = subject if dips > 1 else f"One fall in SpO2, to {nadir:.0f}%, was"
        text = f"{subject} discarded as artefact and left out of every index."
        yield Message("dips_discarded", text, dips=dips, nadir=nadir)
    for study, signals in (("oximeter", "SpO2 and any belts"), ("ecg", "the ECG")):
        if findings.headline == RULES and (hours := round(rate.paint(study).sum() / 3600, 1)):
            yield Message(
                "scored_without_airflow",
                f"For {hours:.1f} h there was no airflow, and events come from {signals}.",
                hours=hours,
                source=study,
            )
    if times := night.times_by_mouth:
        yield Message(
            "mouth_breathing",
            f"The cannula went quiet {times} time{'s' * (times > 1)} with no change in the "
            "belts or SpO2, which was taken as mouth breathing and not counted.",
            times=times,
        )
    if findings.headline and night.stages and rate.guessed:
        yield TOO_LITTLE_SLEEP
