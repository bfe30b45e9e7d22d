"""Gather what the rules and the networks found into `Findings`. Nothing later reads a `Night`."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from hypnea import dsp
from hypnea.arrays import Floats, Mask, to_spans
from hypnea.cleaning.pipeline import find_shared_gaps
from hypnea.conditions import SHORT_AVERAGING_S, Conditions
from hypnea.detection import events as listing
from hypnea.detection.calibrating import (
    NOT_A_DEVICE,
    Calibrations,
    choose_over_rules,
    describe_setup,
)
from hypnea.detection.findings import CO2_STEP_S, LEAST_COVERAGE, SHORTEST_NORMAL_H, Count, Findings
from hypnea.detection.oximeter_speed import measure_step_s
from hypnea.detection.questions import list_failed_sensors, list_unsure_windows
from hypnea.left_out import SEEMED_AWAKE, LeftOut
from hypnea.messages import Message
from hypnea.model_names import (
    AIRFLOW_AHI,
    COUNTING_MODELS,
    EVENTS,
    OBSTRUCTIVE,
    RULES,
    STAGING,
    name_bundle,
)
from hypnea.night import LEAST_USABLE_S, Night
from hypnea.recording import BELT_ROLES, Signal
from hypnea.result_parts import EPOCH_S, Event, ReviewItem, Spans
from hypnea.rules import BreathScoring, ScoringRules
from hypnea.rules.clock import IN_DOUBT
from hypnea.rules.desaturations import find_night_dips
from hypnea.rules.scoring import has_breathing
from hypnea.runtime import Manifest
from hypnea.tasks.calibration import ahi_group
from hypnea.tasks.familiarity import find_unfamiliar
from hypnea.tasks.task import Readout

RULES_EVIDENCE = (
    "Events were scored automatically, following the AASM's rules. Without EEG, hypopneas that end "
    "only in an arousal are missed."
)
# A reading every so many seconds hides events. From the second, so does an average over as long.
SLOW_STEP_S, BLIND_STEP_S = 5, 10
# On 18 real oximetries, probably of children, each further second of averaging lowered the median
# night's log(AHI + 2) by this much. Adults' dips are longer, and lost half as much.
AVERAGING_LOSS_PER_S = 0.046
ON_OXYGEN = Message(
    "on_oxygen",
    "Oxygen hides the dips that apneas bring, so every index that needs them is too low. It also "
    "hides hypoventilation, which only CO2 can show.",
)
ON_CPAP = Message("on_cpap", "On CPAP, each index is residual: it is what remains under treatment.")


def detect(
    night: Night,
    readouts: Mapping[str, Readout],
    scoring: BreathScoring | None,
    manifests: Mapping[str, Manifest],
    rules: ScoringRules,
    skipped: Mapping[str, str],
) -> Findings:
    stages = readouts[STAGING].stages if STAGING in readouts else None
    counts = {
        name: _count_network(name, readout, manifests[name])
        for name, readout in readouts.items()
        if readout.count is not None
    }
    stand_in = _choose_stand_in(readouts)
    if has_breathing(night):
        listed = listing.list_from_breathing(night, readouts, scoring, rules, stages)
        events, left_out = listed.events, listed.left_out
        checker = manifests.get(EVENTS) if rules.are_standard else None
        counts[RULES] = _count_listed(len(events), listed.studies, checker)
    else:
        events = list(readouts[stand_in].events) if stand_in else []
        left_out = []
        skipped = {**skipped, RULES: skipped.get(EVENTS, "there is too little usable airflow")}

    step_s = measure_step_s(night)
    averaging_s = 0.0 if night.spo2 is None else night.conditions.averaging_s or 0.0
    plain = {name: _allow_for_slowness(one, step_s, averaging_s) for name, one in counts.items()}
    calibrations = _open_calibrations(night, manifests, rules)
    counts = {
        name: calibrations.apply(count, name_bundle(name), name)
        for name, count in plain.items()
        if not name.endswith(OBSTRUCTIVE)
    }
    headline = choose_over_rules(counts) if RULES in counts else stand_in
    doubts = _list_doubts(night, manifests.get(name_bundle(headline)), step_s) if headline else ()

    confirms_nothing = _is_spo2_blind(night, max(step_s, averaging_s))
    unwatched = find_shared_gaps(night, ("spo2",)) | confirms_nothing
    left_out = [*listing.weigh_missing_dips(left_out, unwatched), *night.left_out]
    events = _add_dips_and_artefacts(night, readouts.get(EVENTS), events, left_out)
    periodic = scoring.periodic_breathing if scoring else ()
    return Findings(
        seconds=night.duration_s,
        age_years=night.age_years,
        rules=rules,
        events=tuple(events),
        stages=stages,
        counts=counts,
        headline=headline,
        evidence=counts[headline].evidence if headline else _state_evidence_unscored(manifests),
        quality={role: round(1 - float(bad.mean()), 4) for role, bad in night.artefacts.items()},
        skipped=skipped,
        warnings=(
            *calibrations.list_warnings(),
            *_describe_conditions(night.conditions),
            *night.warnings,
            *(scoring.warnings if scoring else ()),
        ),
        dips=tuple(find_night_dips(night)),
        periodic_breathing=tuple((onset, onset + duration) for onset, duration in periodic),
        gaps={role: to_spans(bad) for role, bad in night.failures.items()},
        typed=to_spans(~find_shared_gaps(night, BELT_ROLES)),
        spo2_confirms_nothing=confirms_nothing,
        obstructive=_count_obstructive(plain, headline, calibrations),
        doubts=tuple(doubts),
        questions=_list_questions(night, readouts.get(EVENTS), events, left_out),
        positions=_list_positions(night.others["position"]) if "position" in night.others else {},
        co2=_list_co2(night.others["co2"]) if "co2" in night.others else (),
        group=ahi_group(night),
        conditions=night.conditions,
        left_out=tuple(sorted(left_out, key=lambda one: one.onset)),
        pulse=() if night.pulse is None else _list_pulse(night.pulse),
    )


def _open_calibrations(
    night: Night, manifests: Mapping[str, Manifest], rules: ScoringRules
) -> Calibrations:
    staging_sha256 = manifests[STAGING].files.get("model.onnx", "") if STAGING in manifests else ""
    setup = describe_setup(rules, night.artefacts.keys(), staging_sha256)
    return Calibrations(manifests, ahi_group(night), setup)


def _is_spo2_blind(night: Night, slowness_s: float) -> bool:
    """Whether an event could pass with no dip to show for it."""
    is_flattened = night.conditions.oxygen and night.spo2 is not None
    return slowness_s >= BLIND_STEP_S or is_flattened or night.is_clock_in_doubt


def _add_dips_and_artefacts(
    night: Night, network: Readout | None, events: list[Event], left_out: list[LeftOut]
) -> list[Event]:
    seemed_awake = [one.event for one in left_out if one.reason in SEEMED_AWAKE]
    dips = listing.list_desaturations(find_night_dips(night))
    artefacts = listing.list_artefacts(night, network, events + seemed_awake)
    return sorted(events + dips + artefacts, key=lambda event: event.onset)


def _list_questions(
    night: Night, network: Readout | None, events: list[Event], left_out: list[LeftOut]
) -> tuple[ReviewItem, ...]:
    questions = list(list_failed_sensors(night))
    if network and network.windows:
        seen = events + [one.event for one in left_out]
        questions += list_unsure_windows(night, seen, network.windows)
    return tuple(questions)


def _state_evidence_unscored(manifests: Mapping[str, Manifest]) -> str:
    """With no AHI, the evidence is that of the first network that ran."""
    first = next(iter(manifests.values()), None)
    return f"{first.evidence} {NOT_A_DEVICE}".strip() if first else NOT_A_DEVICE


def _list_positions(codes: Signal) -> dict[str, Spans]:
    """A position that has a name is listed even if the sleeper never lay so."""
    seen = np.unique(codes.values[np.isfinite(codes.values)]).tolist()
    names = {code: f"code {code:g}" for code in seen} | dict(codes.names)
    return {
        name: to_spans(np.isin(codes.values, [code for code in names if names[code] == name]))
        for name in names.values()
    }


def _list_co2(mmhg: Signal) -> tuple[float, ...]:
    means = np.nan_to_num(dsp.bin_mean(mmhg.values, CO2_STEP_S, 1))
    return tuple(means.astype(float).round(1).tolist())


def _list_pulse(pulse: Floats) -> tuple[int, ...]:
    return tuple(np.nan_to_num(dsp.bin_mean(pulse, EPOCH_S, 1)).round().astype(int).tolist())


def _count_network(name: str, readout: Readout, manifest: Manifest) -> Count:
    name = name.removesuffix(OBSTRUCTIVE)
    study = "polygraph" if name == AIRFLOW_AHI else listing.STAND_INS[name]
    density = readout.usable if readout.density is None else np.maximum(readout.density, 0)
    by_epoch = np.add.reduceat(1000.0 * density, np.arange(0, len(density), EPOCH_S))
    return Count(
        events=readout.count or 0.0,
        by_epoch=tuple(by_epoch.round().astype(int).tolist()),
        usable={study: to_spans(readout.usable)},
        errors={},
        evidence=manifest.evidence,
    )


def _count_listed(events: int, studies: Mapping[str, Mask], checker: Manifest | None) -> Count:
    backing = f" A neural network checked the scoring. {checker.evidence}" if checker else ""
    usable = {study: to_spans(seconds) for study, seconds in studies.items()}
    return Count(events, (), usable, {}, RULES_EVIDENCE + backing)


def _count_obstructive(
    plain: Mapping[str, Count], headline: str | None, calibrations: Calibrations
) -> Count | None:
    """A network that learnt that index, or else the headline, if it was calibrated on that."""
    for name in COUNTING_MODELS:
        if name + OBSTRUCTIVE in plain:
            return calibrations.apply(plain[name + OBSTRUCTIVE], name + OBSTRUCTIVE, name)
    if headline is None:
        return None
    count = calibrations.apply(plain[headline], name_bundle(headline), headline + OBSTRUCTIVE)
    return count if count.is_calibrated else None


def _choose_stand_in(readouts: Mapping[str, Readout]) -> str | None:
    """The oximeter, unless it has too little for a normal result and the ECG has much more."""
    usable_s = {n: np.count_nonzero(readouts[n].usable) for n in listing.STAND_INS if n in readouts}
    longest_s = max(usable_s.values(), default=0)
    enough_s = min(longest_s, max(LEAST_USABLE_S, LEAST_COVERAGE * longest_s))
    return next(
        (n for n, s in usable_s.items() if s >= min(enough_s, 3600 * SHORTEST_NORMAL_H)), None
    )


def _list_doubts(night: Night, manifest: Manifest | None, step_s: float) -> Iterator[Message]:
    if unusual := find_unfamiliar(night, manifest.training.get("ranges", {}) if manifest else {}):
        yield unusual
    if night.is_clock_in_doubt:
        yield IN_DOUBT
    if step_s >= SLOW_STEP_S:
        yield Message(
            "oximeter_slow",
            f"SpO2 has one reading every {step_s:.0f} s, which hides brief dips.",
            step_s=step_s,
        )


def _describe_conditions(conditions: Conditions) -> Iterator[Message]:
    if conditions.oxygen:
        yield ON_OXYGEN
    if conditions.cpap:
        yield ON_CPAP
    if conditions.has_long_averaging:
        text = (
            f"The oximeter averaged over {conditions.averaging_s:g} s, which hides brief dips. The "
            "indices are too low, and the normal ranges for dips do not hold."
        )
        yield Message("long_averaging", text, averaging_s=conditions.averaging_s)


def _allow_for_slowness(count: Count, step_s: float, averaging_s: float) -> Count:
    hidden = math.log1p(max(0.0, step_s - 2) / 6)
    if count.is_listed:
        hidden /= 2  # With airflow, only the hypopneas need their dips.
    loss = AVERAGING_LOSS_PER_S * max(0.0, averaging_s - SHORT_AVERAGING_S)
    return replace(count, hidden=hidden, averaging_loss=loss)
