"""Findings for a result of an earlier format. Formats 1 and 2 stored none."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from hypnea.arrays import paint_spans, to_spans
from hypnea.detection.ahi_errors import find_errors
from hypnea.detection.findings import Count, Edits, Findings
from hypnea.detection.timeline import find_middle, select_respiratory
from hypnea.interpret.edits import apply_edits
from hypnea.interpret.estimates import measure_rate
from hypnea.left_out import BESIDE_GAP, MOUTH_BREATHING, NO_DIP, RESTLESS, LeftOut
from hypnea.model_names import RULES
from hypnea.night import DiscardedDip
from hypnea.result import Result
from hypnea.result_parts import EPOCH_S, POSSIBLE, UNCOUNTED_KINDS, WAKE, Errors, Event, Spans
from hypnea.rules import ScoringRules, find_desaturations

# The warnings that `summarise` gives again.
RESTATED = re.compile(
    "The estimators|Only |No sev|Cannot tell|There is no AHI|This does not|SpO2 dips|Too little"
    "|For .* no airflow|The cannula went quiet|.* discarded as artefact"
)


@dataclass(frozen=True, eq=False)
class Format3Findings(Findings):
    """Each safeguard had its own list, and `events` held the placeholders too."""

    discarded_dips: tuple[DiscardedDip, ...] = ()
    mouth_breathing: Spans = ()
    set_aside: tuple[Event, ...] = ()


def recover_findings(result: Result) -> Findings:
    """Return the findings in today's form, whichever release stored the result."""
    if result.findings is None:
        return _rebuild(result)
    if isinstance(result.findings, Format3Findings):
        return _upgrade(result.findings)
    return result.findings


def _upgrade(old: Format3Findings) -> Findings:
    left_out = [LeftOut.from_event(event, RESTLESS) for event in old.set_aside]
    left_out += [LeftOut.from_event(e, NO_DIP) for e in old.events if e.kind == POSSIBLE]
    left_out += [
        LeftOut("obstructive_apnea", start, stop - start, MOUTH_BREATHING)
        for start, stop in old.mouth_breathing
    ]
    # Why each was discarded was not stored.
    left_out += [
        LeftOut("desaturation", dip.onset, dip.duration, BESIDE_GAP, nadir=dip.nadir)
        for dip in old.discarded_dips
    ]
    return replace(
        Findings(**{field.name: getattr(old, field.name) for field in fields(Findings)}),
        events=tuple(event for event in old.events if event.kind not in UNCOUNTED_KINDS),
        left_out=tuple(sorted(left_out, key=lambda one: one.onset)),
    )


def _rebuild(result: Result) -> Findings:
    """What the result lists is taken as what was found. Format 1 has no `basis` either."""
    basis = result.basis
    options: Any = result.provenance.options
    rules = {rule.name: options.get(rule.name, rule.default) for rule in fields(ScoringRules)}
    headline, evidence = result.headline, result.evidence
    if basis is None and RULES in result.estimates and headline != RULES:
        headline, evidence = RULES, result.estimates[RULES].evidence
    dips = find_desaturations(result.signals["spo2"].values) if result.oximetry else ()
    periodic = result.breathing.periodic_breathing if result.breathing else ()
    findings = Findings(
        seconds=round(result.duration),
        age_years=options.get("age_years"),
        rules=ScoringRules(**rules),
        events=result.events,
        stages=result.stages,
        counts={},
        headline=headline,
        evidence=evidence,
        quality=result.quality,
        skipped=result.skipped,
        warnings=tuple(warning for warning in result.warnings if not RESTATED.match(warning)),
        dips=tuple(dips),
        periodic_breathing=tuple((onset, onset + duration) for onset, duration in periodic),
        gaps={},
        typed=_recover_typed(result),
        spo2_confirms_nothing=basis is not None and basis.unconfirmed == basis.usable,
        edits=_recover_edits(result),
        left_out=tuple(_recover_left_out(result)),
    )
    return _add_counts(findings, result)


def _recover_typed(result: Result) -> Spans:
    if result.basis:
        return result.basis.typed
    if result.breathing and result.breathing.central_index is not None:
        whole_night = (0.0, float(round(result.duration)))
        return (whole_night,)
    return ()


def _recover_left_out(result: Result) -> Iterator[LeftOut]:
    """Only their numbers were stored, so they are spread evenly over the night."""
    oximetry, basis = result.oximetry, result.basis
    first_s, last_s = basis.in_bed if basis else (0, result.duration)

    def spread(number: int) -> list[float]:
        return np.linspace(first_s, last_s, max(number, 0) + 2)[1:-1].round().tolist()

    if oximetry:
        for onset in spread(oximetry.discarded_dips):
            yield LeftOut("desaturation", onset, 1.0, BESIDE_GAP, nadir=oximetry.discarded_nadir)
    if basis and "mouth_breathing" in basis.rivals:
        times = round(basis.rivals["mouth_breathing"] * result.scored_hours - basis.count)
        for onset in spread(times):
            yield LeftOut("obstructive_apnea", onset, 1.0, MOUTH_BREATHING)


def _recover_edits(result: Result) -> Edits:
    if result.basis is None:
        return Edits()
    if result.stages is None or not result.provenance.options.get("stages_given"):
        return Edits(unusable=result.basis.excluded, in_bed=result.basis.in_bed)
    asleep = (result.stages.labels > WAKE).repeat(EPOCH_S)
    marked = to_spans(paint_spans(result.basis.excluded, len(asleep)) & asleep)
    return Edits(unusable=marked, stages=tuple(result.stages.labels.tolist()))


def _add_counts(findings: Findings, result: Result) -> Findings:
    """Each estimator is given the headline's hours, and its count is spread like the list."""
    basis = result.basis
    studies = _recover_studies(result, findings.seconds)
    by_epoch = _count_by_epoch(select_respiratory(result.events), findings.seconds)
    hours = _measure_hours(findings, studies)

    def make_count(name: str, events: float, evidence: str, errors: Errors | None) -> Count:
        return Count(
            events=events,
            by_epoch=() if name == RULES else by_epoch,
            usable=studies,
            errors=dict.fromkeys(studies, errors or find_errors(_name_study(result), {})),
            evidence=evidence,
            allows_for_wake=errors is not None,
        )

    counts = {
        name: make_count(name, estimate.ahi * hours, estimate.evidence, errors=None)
        for name, estimate in result.estimates.items()
    }
    if basis and findings.headline:
        headline = findings.headline
        counts[headline] = make_count(headline, basis.count, result.evidence, basis.errors)
    obstructive = None
    if basis and basis.obstructive_errors:
        events = basis.obstructive_share * basis.count
        obstructive = make_count("obstructive", events, "", basis.obstructive_errors)
    return replace(findings, counts=counts, obstructive=obstructive)


def _name_study(result: Result) -> str:
    if result.breathing:
        return "polygraph" if result.oximetry else "airflow"
    return "oximeter" if result.oximetry else "ecg"


def _recover_studies(result: Result, seconds: int) -> dict[str, Spans]:
    """The scored time, by the kind of study that the signals amounted to there."""
    if result.basis is None:
        scored = ~result.masks["artefact"] | result.masks["respiratory"]
        return {_name_study(result): to_spans(scored)}
    usable = paint_spans(result.basis.usable, seconds)
    with_airflow = paint_spans(result.basis.with_airflow, seconds)
    unconfirmed = paint_spans(result.basis.unconfirmed, seconds)
    return {
        "polygraph": to_spans(with_airflow & ~unconfirmed),
        "airflow": to_spans(with_airflow & unconfirmed),
        "oximeter": to_spans(usable & ~with_airflow),
    }


def _count_by_epoch(events: Sequence[Event], seconds: int) -> tuple[int, ...]:
    epochs = np.array([find_middle(event, seconds) // EPOCH_S for event in events], dtype=int)
    return tuple(np.bincount(epochs, minlength=seconds // EPOCH_S + 1).tolist())


def _measure_hours(findings: Findings, studies: Mapping[str, Spans]) -> float:
    """The hours of sleep that a count over this time is divided by."""
    blank = Count(events=0, by_epoch=(), usable=studies, errors={}, evidence="")
    edited = apply_edits(replace(findings, counts={"blank": blank}, headline="blank"))
    return measure_rate(blank, edited).hours
