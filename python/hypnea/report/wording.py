"""The names, colours and phrases that the text summary, the figure and the report share."""

from collections import Counter

from hypnea.interpret.left_out_words import name_findings
from hypnea.interpret.wording import APNEA_NOT_EXCLUDED, MCGILL_NOT_FOR_AGE
from hypnea.messages import as_message, count_nouns
from hypnea.model_names import AIRFLOW_AHI, ECG_AHI, EVENTS, RULES, SPO2_AHI, STAGING
from hypnea.night import ADULT_YEARS, HIGH_CO2_MMHG, find_age_group
from hypnea.result import Result
from hypnea.result_parts import (
    EPOCH_S,
    POSSIBLE,
    RESPIRATORY_KINDS,
    SET_ASIDE,
    SEVERITIES,
    Estimate,
)
from hypnea.rules.criteria import DEFAULT_RULES
from hypnea.tasks.calibration import ADULT_EDGES, CHILD_EDGES, band_edges

Facts = list[tuple[str, str]]

NOT_CERTIFIED = "This is not a certified medical device."
SIGNAL_NAMES = {
    "spo2": "SpO2",
    "pulse": "Pulse",
    "airflow": "Airflow",
    "nasal_pressure": "Nasal pressure",
    "thorax": "Thorax",
    "abdomen": "Abdomen",
    "ecg": "ECG",
    "beats": "RR",
    "pleth": "Pulse wave",
    "co2": "CO2",
}
UNITS = {"spo2": "%", "pulse": "/min", "beats": "ms", "co2": "mmHg"}
MODEL_NAMES = {
    SPO2_AHI: "Oximetry network",
    AIRFLOW_AHI: "Airflow network",
    ECG_AHI: "ECG network",
    RULES: "Scored events",
    STAGING: "Staging network",
    EVENTS: "Event network",
}
SOURCE_NAMES = {
    RULES: "the scored events",
    AIRFLOW_AHI: "the pattern of airflow",
    SPO2_AHI: "the oximeter",
    ECG_AHI: "the heart rhythm",
}
INCLUDES_WAKE = "That includes some time staged as wake, such as the epochs that hold an event."
STAGE_LABELS = ("Wake", "Light", "Deep", "REM")
STAGE_ROWS = (0, 2, 3, 1)  # Hypnograms draw REM just under wake.
# Okabe and Ito's palette for the colour-blind. Each kind also has a labelled lane of its own.
EVENT_STYLES = {
    "obstructive_apnea": ("Obstructive apnea", "#d55e00"),
    "central_apnea": ("Central apnea", "#0072b2"),
    "mixed_apnea": ("Mixed apnea", "#cc79a7"),
    "apnea": ("Apnea, untyped", "#d55e00"),
    "hypopnea": ("Hypopnea", "#009e73"),
    "respiratory": ("Respiratory event", "#009e73"),
    POSSIBLE: ("Possible event", "#b8a000"),
    SET_ASIDE: ("Set-aside event", "#8c6d5a"),
    "desaturation": ("Desaturation", "#56b4e9"),
    "artefact": ("Artefact", "#777777"),
}
HEAT_COLOUR = "#e69f00"
ALERT_NAMES = {"central_predominant": "Mostly central events"}
MAIN_OXIMETRY = 5
DAY_S = 86400


def name_signal(role: str) -> str:
    return SIGNAL_NAMES.get(role, role.replace("_", " ").capitalize())


def name_model(name: str) -> str:
    return MODEL_NAMES.get(name, name)


def name_alert(kind: str) -> str:
    return ALERT_NAMES.get(kind, kind.replace("_", " ").capitalize())


def age_years(result: Result) -> float | None:
    age = result.provenance.options.get("age_years")
    return age if isinstance(age, int | float) else None


def is_adult(result: Result) -> bool:
    return (age_years(result) or 0) >= ADULT_YEARS


def start_seconds(result: Result) -> float | None:
    """When the recording began, in seconds after midnight."""
    if (start := result.start_time) is None:
        return None
    return 3600 * start.hour + 60 * start.minute + start.second + start.microsecond / 1e6


def state_time(result: Result, seconds: float) -> str:
    """The time of day, or where that is unknown the time from the start."""
    start = start_seconds(result)
    whole = int(seconds) if start is None else int(start + seconds) % DAY_S
    return f"{whole // 3600:0{1 if start is None else 2}}:{whole // 60 % 60:02}:{whole % 60:02}"


def state_clock(result: Result, seconds: float) -> str:
    """As `state_time`, to the minute."""
    return state_time(result, seconds)[:-3]


def state_length(seconds: float) -> str:
    return f"{seconds:.0f} s" if seconds < 120 else hours_and_minutes(seconds)


def hours_and_minutes(seconds: float) -> str:
    hours, minutes = divmod(round(seconds / 60), 60)
    return f"{hours} h {minutes:02} min" if hours else f"{minutes} min"


def percent(share: float) -> str:
    """Rounding never turns a doubt into a certainty."""
    return ">99%" if 0.995 <= share < 1 else f"{share:.0%}"


def state_confidence(confidence: float | None) -> str:
    return "" if confidence is None else percent(min(confidence, 0.999))


def state_index(ahi: float) -> str:
    """Rounding never carries an AHI over the edge of its band."""
    is_carried = any(ahi < edge <= round(ahi, 1) for edge in (*CHILD_EDGES, *ADULT_EDGES))
    return f"{ahi:.2f}" if is_carried else f"{ahi:.1f}"


def state_interval(interval: tuple[float, float]) -> str:
    return f"{interval[0]:.1f} to {interval[1]:.1f}"


def state_ahi(result: Result) -> str:
    if result.ahi is None or result.ahi_interval is None:
        return "not scored"
    total = Estimate(result.ahi, result.ahi_interval, result.severity, result.confidence, "")
    caveat = "; does not exclude apnea" if APNEA_NOT_EXCLUDED in result.warnings else ""
    if result.not_excluded:
        caveat = f"; does not exclude {name_findings(result.not_excluded)}"
    return f"AHI {state_estimate(total, result)}{caveat}"


def state_estimate(estimate: Estimate, result: Result) -> str:
    band = _state_severity(result, estimate.severity, estimate.confidence)
    interval = state_interval(estimate.interval)
    return f"{state_index(estimate.ahi)} /h (90% interval {interval}), {band}"


def chance_facts(estimate: Estimate) -> Facts:
    return [
        (band if band == SEVERITIES[-1] else f"at least {band}", percent(chance))
        for band, chance in (estimate.chances or {}).items()
    ]


def is_calibrated(result: Result) -> bool:
    return bool(result.headline and result.estimates[result.headline].is_calibrated)


def state_calibration(result: Result) -> str:
    """What the chances and the confidence are worth."""
    if is_calibrated(result):
        return "The chances are probabilities, calibrated on real nights."
    if result.obstructive and result.obstructive.is_calibrated:
        return "Only the obstructive AHI's chances are calibrated on real nights."
    return "The chances and the confidence are estimates: they are not calibrated on patients."


def state_conditions(result: Result) -> str:
    conditions, stated = result.conditions, []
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
    return next((w for w in result.warnings if as_message(w).code == "not_excluded"), "")


def list_other_warnings(result: Result) -> list[str]:
    """Those that are not already said beside the answer."""
    said = (state_reservation(result), state_not_excluded(result))
    return [warning for warning in result.warnings if warning not in said]


def name_missing_band(result: Result) -> str:
    return "cannot tell" if severity_cuts(result) else "no band at this age"


def _state_severity(result: Result, severity: str | None, confidence: float | None) -> str:
    if severity is None:
        return "severity: cannot tell" if severity_cuts(result) else "no severity band"
    sure = "" if confidence is None else f" (confidence {state_confidence(confidence)})"
    return f"severity {severity}{sure}"


def state_count(result: Result) -> str:
    """The division that gives the AHI, for a reader to check."""
    if result.basis is None or result.ahi is None:
        return ""
    events, time = result.basis.count, f"{result.scored_hours:.2f} h of {result.denominator}"
    listed = sum(event.kind in RESPIRATORY_KINDS for event in result.events)
    if result.headline == RULES and events == listed:
        return f"{count_nouns(listed, 'event')} in {time}."
    return (
        f"About {count_nouns(round(events), 'event')} in {time}, estimated from "
        f"{name_source(result.headline)}. The report marks {listed or 'none'}."
    )


def name_source(estimator: str | None) -> str:
    return SOURCE_NAMES.get(estimator or "", estimator or "")


def state_other_estimates(result: Result) -> str:
    others = [
        f"{state_index(estimate.ahi)} /h from {name_source(name)}"
        for name, estimate in result.estimates.items()
        if name != result.headline
    ]
    return f"Other estimates of the AHI: {', and '.join(others)}." if others else ""


def state_possible(result: Result) -> str:
    if not (events := result.possible_events) or result.ahi_with_possible is None:
        return ""
    return (
        f"{count_nouns(len(events), 'possible event')} had a fall in airflow but no "
        f"desaturation. {_state_uncounted(len(events), result.ahi_with_possible)}"
    )


def state_set_aside(result: Result) -> str:
    if not (events := result.set_aside_events) or result.ahi_with_set_aside is None:
        return ""
    subject = "1 event was" if len(events) == 1 else f"{len(events)} events were"
    uncounted = _state_uncounted(len(events), result.ahi_with_set_aside)
    return f"{subject} set aside as doubtful. {uncounted}"


def _state_uncounted(events: int, ahi: float) -> str:
    subject, them = ("They are", "them") if events > 1 else ("It is", "it")
    return f"{subject} not counted; with {them} the AHI would be {state_index(ahi)}."


def why_no_mcgill(result: Result) -> str:
    """Why the score does not apply. A result from release 0.3 or earlier does not say."""
    oximetry = result.oximetry
    if oximetry is None or oximetry.baseline is not None:
        return (oximetry and oximetry.mcgill_reason) or ""
    if find_age_group(age_years(result)) != "child":
        return MCGILL_NOT_FOR_AGE
    return "The baseline is low." if oximetry.mean < DEFAULT_RULES.low_baseline else ""


def state_mcgill(result: Result) -> str:
    if (oximetry := result.oximetry) is None or is_adult(result):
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


def severity_cuts(result: Result) -> tuple[float, ...]:
    """Return the AHI at which mild, moderate and severe begin; nothing for an infant."""
    edges = result.basis.edges if result.basis else band_edges(age_years(result))
    return edges or ()


def state_bands(result: Result) -> str:
    age, cuts = age_years(result), severity_cuts(result)
    if not cuts:
        return "No severity bands apply under 1 year of age."
    starts = "an AHI is mild from {:g}, moderate from {:g} and severe from {:g}".format(*cuts)
    if age is None:
        return f"No age was given, so a child is assumed: {starts}."
    return f"For {'an adult' if cuts == ADULT_EDGES else 'a child'} of {age:g}, {starts}."


def state_recording(result: Result) -> str:
    """Whose night, and when: all that a result knows of either."""
    age = age_years(result)
    who = "Age not given" if age is None else f"Age {age:g}"
    if result.start_time is None:
        return f"{who}; recorded for {hours_and_minutes(result.duration)}"
    return (
        f"{who}; recorded from {state_clock(result, 0)} to {state_clock(result, result.duration)}"
    )


def find_lights(result: Result) -> tuple[float, float] | None:
    """Lights off and on in seconds, if they were given."""
    is_given = "lights_off_s" in result.provenance.options
    return result.basis.in_bed if result.basis and is_given else None


def state_lights(result: Result) -> str:
    if (lights := find_lights(result)) is None:
        return ""
    off, on = (state_clock(result, seconds) for seconds in lights)
    since = " after the start" if result.start_time is None else ""
    return f"Lights off at {off}, and on at {on}{since}."


def state_denominator(result: Result) -> str:
    scored_s, is_sleep = 3600 * result.scored_hours, result.denominator == "sleep"
    text = (
        f"{hours_and_minutes(scored_s)} of {'sleep' if is_sleep else 'signal'} could be scored, "
        f"in a recording of {hours_and_minutes(result.duration)}."
    )
    if is_sleep and result.stages and scored_s > result.stages.total_sleep_time + EPOCH_S:
        return f"{text} {INCLUDES_WAKE}"
    return text


def count_by_kind(result: Result) -> dict[str, int]:
    counts = Counter(event.kind for event in result.events)
    return {kind: counts[kind] for kind in EVENT_STYLES if counts[kind]}


def name_staging(result: Result) -> str:
    is_given = result.provenance.options.get("stages_given")
    return "Sleep, as the laboratory staged it" if is_given else "Sleep, estimated without EEG"


def sleep_facts(result: Result) -> Facts:
    if (stages := result.stages) is None:
        return []
    latency = "no sleep" if stages.latency is None else hours_and_minutes(stages.latency)
    return [
        ("Total sleep time", hours_and_minutes(stages.total_sleep_time)),
        ("Efficiency", f"{stages.efficiency:.0%}"),
        ("Latency", latency),
        *(
            (f"{label} sleep", f"{stages.shares[label.lower()]:.0%}")
            for label in STAGE_LABELS[1:]
            if label.lower() in stages.shares
        ),
    ]


def oximetry_facts(result: Result) -> Facts:
    """The first `MAIN_OXIMETRY` are those that every summary gives."""
    if (oximetry := result.oximetry) is None:
        return []
    facts = [
        ("ODI3", f"{oximetry.odi3:.1f} /h"),
        ("ODI4", f"{oximetry.odi4:.1f} /h"),
        ("Mean SpO2", f"{oximetry.mean:.1f}%"),
        ("Nadir", f"{oximetry.nadir:.0f}%"),
        ("Time under 90%", f"{oximetry.t90:.1f}%"),
    ]
    under = {94: oximetry.t94, 92: oximetry.t92, 88: oximetry.t88, 85: oximetry.t85}
    facts += [(f"Time under {at}%", f"{t:.1f}%") for at, t in under.items() if t is not None]
    if oximetry.delta_index is not None:
        facts.append(("Delta index", f"{oximetry.delta_index:.2f}"))
    facts.append(("Hypoxic burden", f"{oximetry.hypoxic_burden:.1f} %min/h"))
    if oximetry.discarded_dips:
        nadir = "" if oximetry.discarded_nadir is None else f" (to {oximetry.discarded_nadir:.0f}%)"
        facts.append(("Dips discarded as artefact", f"{oximetry.discarded_dips}{nadir}"))
    return facts


def breathing_facts(result: Result) -> Facts:
    if (breathing := result.breathing) is None:
        return []
    indices = {
        "Obstructive index": breathing.obstructive_index,
        "Central index": breathing.central_index,
        "AHI in REM": breathing.rem_ahi,
        "AHI in non-REM": breathing.non_rem_ahi,
        "AHI supine": breathing.supine_ahi,
        "AHI not supine": breathing.non_supine_ahi,
    }
    facts = [(name, f"{index:.1f} /h") for name, index in indices.items() if index is not None]
    if periodic_s := sum(duration for _, duration in breathing.periodic_breathing):
        facts.append(("Periodic breathing", f"{periodic_s / 60:.1f} min"))
    return facts


def position_facts(result: Result) -> Facts:
    return [
        (
            one.name.capitalize(),
            hours_and_minutes(3600 * one.hours)
            + ("" if one.ahi is None else f", AHI {one.ahi:.1f} /h"),
        )
        for one in result.positions
    ]


def co2_facts(result: Result) -> Facts:
    if (co2 := result.co2) is None:
        return []
    return [
        ("Mean", f"{co2.mean:.1f} mmHg"),
        ("Peak", f"{co2.peak:.1f} mmHg"),
        (f"Sleep over {HIGH_CO2_MMHG} mmHg", f"{co2.percent_over_50:.1f}%"),
        ("Sleep with readings", hours_and_minutes(3600 * co2.hours)),
    ]


def pulse_facts(result: Result) -> Facts:
    if (pulse := result.pulse) is None:
        return []
    rates = {"Mean": pulse.mean, "Lowest": pulse.lowest, "Highest": pulse.highest}
    return [(name, f"{rate:.0f} /min") for name, rate in rates.items()]


def event_facts(result: Result) -> list[tuple[str, str, str]]:
    """Each kind's name, its count, and how long its events last."""
    facts = []
    for kind, number in count_by_kind(result).items():
        lengths_s = [event.duration for event in result.events if event.kind == kind]
        lengths = f"mean {sum(lengths_s) / number:.0f} s, longest {max(lengths_s):.0f} s"
        if kind == "artefact" or number == 1:
            lengths = state_length(sum(lengths_s)) + (" in all" if number > 1 else "")
        facts.append((EVENT_STYLES[kind][0], str(number), lengths))
    return facts
