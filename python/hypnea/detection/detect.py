"""Gather what the rules and the networks found into `Findings`. Nothing later reads a `Night`."""

from collections import defaultdict
from collections.abc import Iterator, Mapping

import numpy as np

from hypnea import dsp
from hypnea.arrays import Mask, to_spans
from hypnea.cleaning.pipeline import find_shared_gaps
from hypnea.detection import wording
from hypnea.detection.calibrating import Calibrations, describe_setup
from hypnea.detection.calibration_wording import NOT_A_DEVICE
from hypnea.detection.counts import (
    Calibrated,
    calibrate_counts,
    choose_fallback,
    count_by_networks,
    count_listed,
)
from hypnea.detection.events import (
    add_desaturations_and_artefacts,
    list_from_breathing,
    list_from_fallback,
    weigh_missing_dips,
)
from hypnea.detection.findings import CO2_STEP_S, Findings
from hypnea.detection.oximeter_speed import OximeterSpeed, measure_speed
from hypnea.detection.questions import list_questions
from hypnea.messages import Message
from hypnea.model_names import EVENTS, RULES, STAGING, find_bundle_name
from hypnea.night import Night
from hypnea.recording import BELT_ROLES
from hypnea.result_parts import EPOCH_S, Spans
from hypnea.rules import BreathScoring, ScoringRules
from hypnea.rules.desaturations import find_night_dips
from hypnea.rules.scoring import has_breathing
from hypnea.rules.wording import OXIMETER_CLOCK_IN_DOUBT
from hypnea.runtime import Manifest
from hypnea.tasks.calibration import ahi_group
from hypnea.tasks.familiarity import find_unfamiliar
from hypnea.tasks.task import Readout


def detect(
    night: Night,
    readouts: Mapping[str, Readout],
    scoring: BreathScoring | None,
    manifests: Mapping[str, Manifest],
    rules: ScoringRules,
    skipped: Mapping[str, str],
) -> Findings:
    """`readouts` and `manifests` are by model. `skipped` says why each other one did not run."""
    stages = readouts[STAGING].stages if STAGING in readouts else None
    event_network = readouts.get(EVENTS)
    speed = measure_speed(night)

    # List the apneas and hypopneas, and count them by every means that the signals allow.
    counts = count_by_networks(readouts, manifests)
    fallback = choose_fallback(readouts)
    if has_breathing(night):
        listed = list_from_breathing(night, readouts, scoring, rules, stages)
        counts[RULES] = count_listed(listed, manifests, rules)
    else:
        listed = list_from_fallback(readouts, fallback)
        skipped = {**skipped, RULES: skipped.get(EVENTS, wording.TOO_LITTLE_AIRFLOW)}

    # Give each count its errors, and choose the one that gives the AHI.
    calibrations = _open_calibrations(night, manifests, rules)
    calibrated = calibrate_counts(counts, calibrations, speed, fallback)

    # Complete the lists of what was left out, and of what counts.
    left_out = [*weigh_missing_dips(listed.left_out, _find_blind(night, speed)), *night.left_out]
    events = add_desaturations_and_artefacts(night, event_network, listed.events, left_out)

    return Findings(
        seconds=night.duration_s,
        age_years=night.age_years,
        conditions=night.conditions,
        group=ahi_group(night),
        rules=rules,
        skipped=skipped,
        stages=stages,
        events=tuple(events),
        left_out=tuple(sorted(left_out, key=lambda one: one.onset)),
        dips=tuple(find_night_dips(night)),
        periodic_breathing=_list_periodic_breathing(scoring),
        counts=calibrated.counts,
        headline=calibrated.headline,
        obstructive=calibrated.obstructive,
        evidence=_state_evidence(calibrated, manifests),
        doubts=tuple(_list_doubts(night, calibrated.headline, manifests, speed)),
        warnings=tuple(_list_warnings(night, scoring, calibrations)),
        questions=list_questions(night, event_network, events, left_out),
        quality={
            role: round(1 - float(unusable.mean()), 4) for role, unusable in night.artefacts.items()
        },
        gaps={role: to_spans(unusable) for role, unusable in night.failures.items()},
        typed=to_spans(~find_shared_gaps(night, BELT_ROLES)),
        spo2_confirms_nothing=_spo2_confirms_nothing(night, speed),
        positions=_list_positions(night),
        co2=_list_co2(night),
        pulse=_list_pulse(night),
    )


def _open_calibrations(
    night: Night, manifests: Mapping[str, Manifest], rules: ScoringRules
) -> Calibrations:
    staging_sha256 = manifests[STAGING].files.get("model.onnx", "") if STAGING in manifests else ""
    setup = describe_setup(rules, night.artefacts.keys(), staging_sha256)
    return Calibrations(manifests, ahi_group(night), setup)


def _spo2_confirms_nothing(night: Night, speed: OximeterSpeed) -> bool:
    """Whether, all night, an event could pass with no dip to show for it."""
    is_flattened = night.conditions.oxygen and night.spo2 is not None
    return speed.is_blind or is_flattened or night.is_clock_in_doubt


def _find_blind(night: Night, speed: OximeterSpeed) -> Mask:
    """The seconds in which SpO2 could not have shown a dip."""
    if _spo2_confirms_nothing(night, speed):
        return np.ones(night.duration_s, dtype=bool)
    return find_shared_gaps(night, ("spo2",))


def _state_evidence(calibrated: Calibrated, manifests: Mapping[str, Manifest]) -> str:
    """The headline's evidence. With no AHI, it is that of the first network that ran."""
    if calibrated.headline is not None:
        return calibrated.counts[calibrated.headline].evidence
    if not manifests:
        return NOT_A_DEVICE
    first = next(iter(manifests.values()))
    return f"{first.evidence} {NOT_A_DEVICE}".strip()


def _list_doubts(
    night: Night, headline: str | None, manifests: Mapping[str, Manifest], speed: OximeterSpeed
) -> Iterator[Message]:
    if headline is None:
        return
    manifest = manifests.get(find_bundle_name(headline))
    training_ranges = manifest.training.get("ranges", {}) if manifest else {}
    if unfamiliar := find_unfamiliar(night, training_ranges):
        yield wording.unlike_training_data(unfamiliar)
    if night.is_clock_in_doubt:
        yield OXIMETER_CLOCK_IN_DOUBT
    if speed.is_slow:
        yield wording.oximeter_slow(speed.step_s)


def _list_warnings(
    night: Night, scoring: BreathScoring | None, calibrations: Calibrations
) -> Iterator[Message]:
    yield from calibrations.list_warnings()
    if night.conditions.oxygen:
        yield wording.ON_OXYGEN
    if night.conditions.cpap:
        yield wording.ON_CPAP
    if night.conditions.has_long_averaging:
        yield wording.long_averaging(night.conditions)
    yield from night.warnings
    if scoring is not None:
        yield from scoring.warnings


def _list_periodic_breathing(scoring: BreathScoring | None) -> Spans:
    if scoring is None:
        return ()
    return tuple((onset, onset + duration) for onset, duration in scoring.periodic_breathing)


def _list_positions(night: Night) -> dict[str, Spans]:
    """A position that has a name is listed even if the sleeper never lay so."""
    position = night.others.get("position")
    if position is None:
        return {}
    seen_codes = np.unique(position.values[np.isfinite(position.values)]).tolist()
    names = {code: f"code {code:g}" for code in seen_codes}
    names.update(position.names)
    codes_by_name = defaultdict(list)
    for code, name in names.items():
        codes_by_name[name].append(code)
    return {
        name: to_spans(np.isin(position.values, codes)) for name, codes in codes_by_name.items()
    }


def _list_co2(night: Night) -> tuple[float, ...]:
    if "co2" not in night.others:
        return ()
    means_mmhg = np.nan_to_num(dsp.bin_mean(night.others["co2"].values, CO2_STEP_S, 1))
    return tuple(means_mmhg.astype(float).round(1).tolist())


def _list_pulse(night: Night) -> tuple[int, ...]:
    if night.pulse is None:
        return ()
    means_bpm = np.nan_to_num(dsp.bin_mean(night.pulse, EPOCH_S, 1))
    return tuple(means_bpm.round().astype(int).tolist())
