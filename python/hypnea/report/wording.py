"""The sentences that the text summary, the figure and the report share.

One that has nothing to say of a result is the empty string.
"""

from hypnea.interpret.left_out_wording import name_findings
from hypnea.interpret.wording import APNEA_NOT_EXCLUDED, MCGILL_NOT_FOR_AGE
from hypnea.messages import as_message, count_nouns
from hypnea.model_names import RULES
from hypnea.night import find_age_group
from hypnea.report.formats import (
    hours_and_minutes,
    state_clock,
    state_confidence,
    state_index,
    state_interval,
)
from hypnea.report.lookups import age_years, find_lights, is_adult, is_calibrated, severity_edges
from hypnea.report.names import name_source
from hypnea.result import Result
from hypnea.result_parts import EPOCH_S, RESPIRATORY_KINDS, Estimate
from hypnea.rules.criteria import DEFAULT_RULES
from hypnea.tasks.calibration import ADULT_EDGES

NOT_CERTIFIED = "This is not a certified medical device."
INCLUDES_WAKE = "That includes some time staged as wake, such as the epochs that hold an event."


def state_ahi(result: Result) -> str:
    if result.ahi is None or result.ahi_interval is None:
        return "not scored"
    total = Estimate(result.ahi, result.ahi_interval, result.severity, result.confidence, "")
    text = f"AHI {state_estimate(total, result)}"
    if result.not_excluded:
        return f"{text}; does not exclude {name_findings(result.not_excluded)}"
    if APNEA_NOT_EXCLUDED in result.warnings:
        return f"{text}; does not exclude apnea"
    return text


def state_estimate(estimate: Estimate, result: Result) -> str:
    band = _state_severity(result, estimate.severity, estimate.confidence)
    interval = state_interval(estimate.interval)
    return f"{state_index(estimate.ahi)} /h (90% interval {interval}), {band}"


def state_calibration(result: Result) -> str:
    """What the chances and the confidence are worth."""
    if is_calibrated(result):
        return "The chances are probabilities, calibrated on real nights."
    if result.obstructive and result.obstructive.is_calibrated:
        return "Only the obstructive AHI's chances are calibrated on real nights."
    return "The chances and the confidence are estimates: they are not calibrated on patients."


def state_conditions(result: Result) -> str:
    conditions = result.conditions
    stated = []
    if conditions.oxygen:
        stated.append("on oxygen")
    if conditions.cpap:
        stated.append("on CPAP")
    if conditions.averaging_s is not None:
        stated.append(f"SpO2 averaged over {conditions.averaging_s:g} s")
    return ", ".join(stated)


def state_reservation(result: Result) -> str:
    """Why there is no band, or what a "none" does not mean."""
    if result.severity_reason:
        return result.severity_reason
    return APNEA_NOT_EXCLUDED if APNEA_NOT_EXCLUDED in result.warnings else ""


def state_not_excluded(result: Result) -> str:
    for warning in result.warnings:
        if as_message(warning).code == "not_excluded":
            return warning
    return ""


def list_other_warnings(result: Result) -> list[str]:
    """Those that are not already said beside the answer."""
    said = (state_reservation(result), state_not_excluded(result))
    return [warning for warning in result.warnings if warning not in said]


def name_missing_band(result: Result) -> str:
    return "cannot tell" if severity_edges(result) else "no band at this age"


def _state_severity(result: Result, severity: str | None, confidence: float | None) -> str:
    if severity is None:
        return "severity: cannot tell" if severity_edges(result) else "no severity band"
    sure = "" if confidence is None else f" (confidence {state_confidence(confidence)})"
    return f"severity {severity}{sure}"


def state_count(result: Result) -> str:
    """The division that gives the AHI, for a reader to check."""
    if result.basis is None or result.ahi is None:
        return ""
    events = result.basis.count
    time = f"{result.scored_hours:.2f} h of {result.denominator}"
    listed = sum(event.kind in RESPIRATORY_KINDS for event in result.events)
    if result.headline == RULES and events == listed:
        return f"{count_nouns(listed, 'event')} in {time}."
    return (
        f"About {count_nouns(round(events), 'event')} in {time}, estimated from "
        f"{name_source(result.headline)}. The report marks {listed or 'none'}."
    )


def state_other_estimates(result: Result) -> str:
    others = [
        f"{state_index(estimate.ahi)} /h from {name_source(name)}"
        for name, estimate in result.estimates.items()
        if name != result.headline
    ]
    return f"Other estimates of the AHI: {', and '.join(others)}." if others else ""


def state_possible(result: Result) -> str:
    events = result.possible_events
    if not events or result.ahi_with_possible is None:
        return ""
    return (
        f"{count_nouns(len(events), 'possible event')} had a fall in airflow but no "
        f"desaturation. {_state_uncounted(len(events), result.ahi_with_possible)}"
    )


def state_set_aside(result: Result) -> str:
    events = result.set_aside_events
    if not events or result.ahi_with_set_aside is None:
        return ""
    subject = "1 event was" if len(events) == 1 else f"{len(events)} events were"
    uncounted = _state_uncounted(len(events), result.ahi_with_set_aside)
    return f"{subject} set aside as doubtful. {uncounted}"


def _state_uncounted(events: int, ahi: float) -> str:
    if events == 1:
        return f"It is not counted; with it the AHI would be {state_index(ahi)}."
    return f"They are not counted; with them the AHI would be {state_index(ahi)}."


def why_no_mcgill(result: Result) -> str:
    """Why the score does not apply."""
    oximetry = result.oximetry
    if oximetry is None:
        return ""
    if oximetry.baseline is not None:
        return oximetry.mcgill_reason or ""
    # A result from release 0.3 or earlier has neither a baseline nor a reason.
    if find_age_group(age_years(result)) != "child":
        return MCGILL_NOT_FOR_AGE
    return "The baseline is low." if oximetry.mean < DEFAULT_RULES.low_baseline else ""


def state_mcgill(result: Result) -> str:
    oximetry = result.oximetry
    if oximetry is None or is_adult(result):
        return ""
    if reason := why_no_mcgill(result):
        return f"Does not apply. {reason}"
    score = "1 (inconclusive)" if oximetry.mcgill == 1 else f"{oximetry.mcgill} of 4"
    if oximetry.mcgill_clusters is None:
        return score
    dips = f"{oximetry.dips_under_90}/{oximetry.dips_under_85}/{oximetry.dips_under_80}"
    return (
        f"{score}; {count_nouns(oximetry.mcgill_clusters, 'cluster')}; {dips} dips under 90/85/80%"
    )


def state_evidence(result: Result) -> str:
    said = "medical device" in result.evidence
    return result.evidence if said else f"{result.evidence} {NOT_CERTIFIED}".strip()


def state_bands(result: Result) -> str:
    edges = severity_edges(result)
    if not edges:
        return "No severity bands apply under 1 year of age."
    starts = "an AHI is mild from {:g}, moderate from {:g} and severe from {:g}".format(*edges)
    age = age_years(result)
    if age is None:
        return f"No age was given, so a child is assumed: {starts}."
    who = "an adult" if edges == ADULT_EDGES else "a child"
    return f"For {who} of {age:g}, {starts}."


def state_recording(result: Result) -> str:
    """Whose night, and when: all that a result knows of either."""
    age = age_years(result)
    who = "Age not given" if age is None else f"Age {age:g}"
    if result.start_time is None:
        return f"{who}; recorded for {hours_and_minutes(result.duration)}"
    return (
        f"{who}; recorded from {state_clock(result, 0)} to {state_clock(result, result.duration)}"
    )


def state_lights(result: Result) -> str:
    lights = find_lights(result)
    if lights is None:
        return ""
    off, on = (state_clock(result, seconds) for seconds in lights)
    since = " after the start" if result.start_time is None else ""
    return f"Lights off at {off}, and on at {on}{since}."


def state_denominator(result: Result) -> str:
    scored_s = 3600 * result.scored_hours
    is_sleep = result.denominator == "sleep"
    text = (
        f"{hours_and_minutes(scored_s)} of {'sleep' if is_sleep else 'signal'} could be scored, "
        f"in a recording of {hours_and_minutes(result.duration)}."
    )
    if is_sleep and result.stages and scored_s > result.stages.total_sleep_time + EPOCH_S:
        return f"{text} {INCLUDES_WAKE}"
    return text


def name_staging(result: Result) -> str:
    is_given = result.provenance.options.get("stages_given")
    return "Sleep, as the laboratory staged it" if is_given else "Sleep, estimated without EEG"
