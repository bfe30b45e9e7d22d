"""Findings for a result of an earlier format. Formats 1 and 2 stored none."""

import re
from collections.abc import Iterator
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
    """What the result lists is taken as what was found."""
    seconds, basis, breathing = round(result.duration), result.basis, result.breathing
    options: Any = result.provenance.options
    oximetry, whole = result.oximetry, ((0.0, float(seconds)),)
    headline = RULES if not basis and RULES in result.estimates else result.headline
    findings = Findings(
        seconds=seconds,
        age_years=options.get("age_years"),
        rules=ScoringRules(
            **{f.name: options.get(f.name, f.default) for f in fields(ScoringRules)}
        ),
        events=result.events,
        stages=result.stages,
        counts={},
        headline=headline,
        evidence=result.estimates[RULES].evidence
        if headline != result.headline
        else result.evidence,
        quality=result.quality,
        skipped=result.skipped,
        warnings=tuple(warning for warning in result.warnings if not RESTATED.match(warning)),
        dips=tuple(find_desaturations(result.signals["spo2"].values)) if oximetry else (),
        periodic_breathing=tuple((a, a + b) for a, b in breathing.periodic_breathing)
        if breathing
        else (),
        gaps={},
        typed=basis.typed
        if basis
        else whole * bool(breathing and breathing.central_index is not None),
        spo2_confirms_nothing=bool(basis and basis.unconfirmed == basis.usable),
        edits=_recover_edits(result),
        left_out=tuple(_recover_left_out(result)),
    )
    return _add_counts(findings, result)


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
    seconds, basis, events = findings.seconds, result.basis, select_respiratory(result.events)
    study = (("ecg", "oximeter"), ("airflow", "polygraph"))[bool(result.breathing)][
        bool(result.oximetry)
    ]
    masks = {study: ~result.masks["artefact"] | result.masks["respiratory"]}
    if basis:
        usable, flow, blind = (
            paint_spans(s, seconds) for s in (basis.usable, basis.with_airflow, basis.unconfirmed)
        )
        masks = {"polygraph": flow & ~blind, "airflow": flow & blind, "oximeter": usable & ~flow}
    studies: dict[str, Spans] = {name: to_spans(mask) for name, mask in masks.items()}
    epochs = [find_middle(event, seconds) // EPOCH_S for event in events]
    by_epoch = tuple(np.bincount(np.array(epochs, int), minlength=seconds // EPOCH_S + 1).tolist())
    blank = Count(0, (), studies, {}, "")
    night = apply_edits(replace(findings, counts={"blank": blank}, headline="blank"))
    hours = measure_rate(blank, night).hours

    def count(name: str, events: float, evidence: str, errors: Errors | None) -> Count:
        by_study = dict.fromkeys(studies, errors or find_errors(study, {}))
        own_epochs = () if name == RULES else by_epoch
        return Count(events, own_epochs, studies, by_study, evidence, bool(errors))

    counts = {n: count(n, e.ahi * hours, e.evidence, None) for n, e in result.estimates.items()}
    if basis and findings.headline:
        counts[findings.headline] = count(
            findings.headline, basis.count, result.evidence, basis.errors
        )
    if basis and basis.obstructive_errors:
        part = count("", basis.obstructive_share * basis.count, "", basis.obstructive_errors)
        findings = replace(findings, obstructive=part)
    return replace(findings, counts=counts)
