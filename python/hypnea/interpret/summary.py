"""Work out every figure, band, alert and warning from a night's findings and their edits.

This is the only place where that is done, so a first scoring and a revision cannot disagree.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

from hypnea.detection.findings import Findings
from hypnea.detection.timeline import paint_masks
from hypnea.interpret import left_out_wording, wording
from hypnea.interpret.alerts import OXYGEN_KINDS, Raised, find_alerts
from hypnea.interpret.co2 import summarise_co2
from hypnea.interpret.counted import gather_counted
from hypnea.interpret.edits import apply_edits
from hypnea.interpret.estimates import Rate, measure_headline
from hypnea.interpret.indices import Indices, state_indices
from hypnea.interpret.left_out_review import NotExcluded, find_not_excluded
from hypnea.interpret.not_excluded import ReportedNight
from hypnea.interpret.oximetry import INCONCLUSIVE, summarise_oximetry
from hypnea.interpret.positions import measure_positions
from hypnea.interpret.pulse import summarise_pulse
from hypnea.interpret.review import rank_review
from hypnea.messages import Message, as_message
from hypnea.model_names import RULES
from hypnea.recording import Signal
from hypnea.result import Result
from hypnea.result_parts import Alert, Event, Oximetry, Provenance, ReviewItem

# Once this share of the waking time counts as sleep, the denominator is called "recording".
MOSTLY_GUESSED = 0.5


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
    edited = apply_edits(findings)
    headline = measure_headline(findings, edited)
    counted = gather_counted(findings, edited, headline.rate, signals.get("spo2"))

    raised = find_alerts(counted, findings)
    alerts = (*_carry_over_alerts(oxygen_from), *(one.alert for one in raised))
    if oxygen_from:
        oximetry = oxygen_from.oximetry
    else:
        oximetry = summarise_oximetry(findings, edited, counted, alerts)

    as_reported = ReportedNight(findings, edited, headline.rate, counted, alerts)
    not_excluded = find_not_excluded(as_reported, _carry_over_not_excluded(oxygen_from))
    indices = state_indices(findings, edited, headline, not_excluded.highest_ahi)

    result = _build_result(as_reported, indices, oximetry, not_excluded, signals, provenance)
    items = _list_review_items(as_reported, raised, not_excluded, indices.for_review)
    return replace(result, review=rank_review(result, counted.spo2, items))


def _carry_over_alerts(earlier: Result | None) -> list[Alert]:
    if earlier is None:
        return []
    return [alert for alert in earlier.alerts if alert.kind in OXYGEN_KINDS]


def _carry_over_not_excluded(earlier: Result | None) -> list[str]:
    if earlier is None:
        return []
    return [kind for kind in earlier.not_excluded if kind in OXYGEN_KINDS]


def _build_result(
    as_reported: ReportedNight,
    indices: Indices,
    oximetry: Oximetry | None,
    not_excluded: NotExcluded,
    signals: Mapping[str, Signal],
    provenance: Provenance,
) -> Result:
    """Everything but the review queue, which is ranked by the rest."""
    findings, edited, rate, counted = (
        as_reported.findings,
        as_reported.edited,
        as_reported.rate,
        as_reported.counted,
    )
    total = indices.total
    notes = _list_notes(indices, oximetry, not_excluded)
    warnings = [*notes, *_list_warnings(as_reported, not_excluded), *indices.for_review]
    too_short = [name for name in findings.counts if name not in indices.estimates]
    possible, set_aside = tuple(edited.possible), tuple(edited.set_aside)
    return Result(
        ahi=total.ahi if total else None,
        ahi_interval=total.interval if total else None,
        severity=total.severity if total else None,
        confidence=total.confidence if total else None,
        chances=total.chances if total else None,
        headline=findings.headline if total else None,
        ahi_with_possible=_add_to_ahi(rate, possible) if total else None,
        ahi_with_set_aside=_add_to_ahi(rate, set_aside) if total else None,
        severity_reason=indices.severity_reason,
        obstructive=indices.obstructive,
        breathing=indices.breathing,
        estimates=indices.estimates,
        basis=replace(indices.basis, notes=tuple(notes)),
        scored_hours=round(rate.hours, 3),
        denominator="sleep" if rate.wake_share_as_sleep < MOSTLY_GUESSED else "recording",
        alerts=as_reported.alerts,
        not_excluded=not_excluded.bands_and_alerts,
        warnings=tuple(dict.fromkeys(warnings)),
        review=(),
        events=tuple(edited.events),
        possible_events=possible,
        set_aside_events=set_aside,
        masks=paint_masks(edited.events, findings.seconds, has_airflow=RULES in findings.counts),
        stages=edited.stages,
        oximetry=oximetry,
        positions=measure_positions(findings.positions, counted.events, rate),
        co2=summarise_co2(counted.co2),
        pulse=summarise_pulse(findings, counted.asleep),
        duration=float(findings.seconds),
        conditions=findings.conditions,
        evidence=findings.evidence,
        quality=findings.quality,
        skipped={**findings.skipped, **dict.fromkeys(too_short, wording.TOO_SHORT)},
        explanations=(),
        signals=signals,
        provenance=provenance,
        findings=findings,
    )


def _add_to_ahi(rate: Rate, events: Sequence[Event]) -> float:
    return round((rate.event_count + len(events)) / rate.hours, 2)


def _list_notes(
    indices: Indices, oximetry: Oximetry | None, not_excluded: NotExcluded
) -> list[Message]:
    """The warnings about the answer itself, which come before all others."""
    notes = [not_excluded.warning] if not_excluded.warning else []
    notes += indices.notes
    is_inconclusive = oximetry is not None and oximetry.verdict == INCONCLUSIVE
    is_said = wording.APNEA_NOT_EXCLUDED in notes
    if is_inconclusive and not indices.basis.with_airflow and not is_said:
        notes.append(wording.APNEA_NOT_EXCLUDED)
    return notes


def _list_warnings(as_reported: ReportedNight, not_excluded: NotExcluded) -> Iterator[Message]:
    findings, edited, rate = as_reported.findings, as_reported.edited, as_reported.rate
    for warning in map(as_message, findings.warnings):
        if warning.code == "co2_left_out":
            hides_alert = "hypoventilation" in not_excluded.bands_and_alerts
            yield Message(warning.code, warning, **{**warning.values, "hides_alert": hides_alert})
        else:
            yield warning
    yield from left_out_wording.tally(edited.left_out)
    if findings.headline == RULES:
        for study in ("oximeter", "ecg"):
            hours = round(rate.scored_as(study).sum() / 3600, 1)
            if hours > 0:
                yield wording.scored_without_airflow(hours, study)
    if findings.headline and edited.stages and rate.wake_share_as_sleep > 0:
        yield wording.LITTLE_SLEEP


def _list_review_items(
    as_reported: ReportedNight,
    raised: Sequence[Raised],
    not_excluded: NotExcluded,
    warnings: Sequence[Message],
) -> list[ReviewItem]:
    """All but the uncertain events, which `rank_review` adds."""
    items = [item for one in raised for item in one.items]
    items += not_excluded.items
    whole_night_s = float(as_reported.findings.seconds)
    items += [ReviewItem(0.0, whole_night_s, confidence=0.0, reason=one) for one in warnings]
    for question in as_reported.findings.questions:
        if as_reported.edited.includes_any_of(question.onset, question.onset + question.duration):
            items.append(question)
    return items
