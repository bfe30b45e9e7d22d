"""A result's figures as rows for a table, each a name and its figure as text."""

from hypnea.night import HIGH_CO2_MMHG
from hypnea.report.formats import hours_and_minutes, percent, state_length
from hypnea.report.lookups import count_by_kind
from hypnea.report.names import EVENT_STYLES, STAGE_LABELS
from hypnea.result import Result
from hypnea.result_parts import DEEP, LIGHT, REM, STAGE_NAMES, Estimate

Facts = list[tuple[str, str]]

# How many of the first rows a brief summary gives.
MAIN_OXIMETRY, MAIN_CO2 = 5, 3


def chance_facts(estimate: Estimate) -> Facts:
    return [
        (band if band == "severe" else f"at least {band}", percent(chance))
        for band, chance in (estimate.chances or {}).items()
    ]


def sleep_facts(result: Result) -> Facts:
    stages = result.stages
    if stages is None:
        return []
    latency = "no sleep" if stages.latency is None else hours_and_minutes(stages.latency)
    facts = [
        ("Total sleep time", hours_and_minutes(stages.total_sleep_time)),
        ("Efficiency", f"{stages.efficiency:.0%}"),
        ("Latency", latency),
    ]
    for stage in (LIGHT, DEEP, REM):
        share = stages.shares.get(STAGE_NAMES[stage])
        if share is not None:
            facts.append((f"{STAGE_LABELS[stage]} sleep", f"{share:.0%}"))
    return facts


def main_oximetry_facts(result: Result) -> Facts:
    return oximetry_facts(result)[:MAIN_OXIMETRY]


def further_oximetry_facts(result: Result) -> Facts:
    return oximetry_facts(result)[MAIN_OXIMETRY:]


def oximetry_facts(result: Result) -> Facts:
    oximetry = result.oximetry
    if oximetry is None:
        return []
    facts = [
        ("ODI3", f"{oximetry.odi3:.1f} /h"),
        ("ODI4", f"{oximetry.odi4:.1f} /h"),
        ("Mean SpO2", f"{oximetry.mean:.1f}%"),
        ("Nadir", f"{oximetry.nadir:.0f}%"),
        ("Time under 90%", f"{oximetry.t90:.1f}%"),
    ]
    under = {94: oximetry.t94, 92: oximetry.t92, 88: oximetry.t88, 85: oximetry.t85}
    for level, time_percent in under.items():
        if time_percent is not None:
            facts.append((f"Time under {level}%", f"{time_percent:.1f}%"))
    if oximetry.delta_index is not None:
        facts.append(("Delta index", f"{oximetry.delta_index:.2f}"))
    facts.append(("Hypoxic burden", f"{oximetry.hypoxic_burden:.1f} %min/h"))
    if oximetry.discarded_dips:
        nadir = "" if oximetry.discarded_nadir is None else f" (to {oximetry.discarded_nadir:.0f}%)"
        facts.append(("Dips discarded as artefact", f"{oximetry.discarded_dips}{nadir}"))
    return facts


def breathing_facts(result: Result) -> Facts:
    breathing = result.breathing
    if breathing is None:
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
    facts = []
    for position in result.positions:
        figures = hours_and_minutes(3600 * position.hours)
        if position.ahi is not None:
            figures += f", AHI {position.ahi:.1f} /h"
        facts.append((position.name.capitalize(), figures))
    return facts


def co2_facts(result: Result) -> Facts:
    co2 = result.co2
    if co2 is None:
        return []
    return [
        ("Mean", f"{co2.mean:.1f} mmHg"),
        ("Peak", f"{co2.peak:.1f} mmHg"),
        (f"Sleep over {HIGH_CO2_MMHG} mmHg", f"{co2.percent_over_50:.1f}%"),
        ("Sleep with readings", hours_and_minutes(3600 * co2.hours)),
    ]


def pulse_facts(result: Result) -> Facts:
    pulse = result.pulse
    if pulse is None:
        return []
    rates = {"Mean": pulse.mean, "Lowest": pulse.lowest, "Highest": pulse.highest}
    return [(name, f"{rate:.0f} /min") for name, rate in rates.items()]


def event_facts(result: Result) -> list[tuple[str, str, str]]:
    """Each kind's name, its count, and how long its events last."""
    facts = []
    for kind, number in count_by_kind(result).items():
        lengths_s = [event.duration for event in result.events if event.kind == kind]
        total_s = sum(lengths_s)
        if number == 1:
            lengths = state_length(total_s)
        elif kind == "artefact":
            lengths = f"{state_length(total_s)} in all"
        else:
            lengths = f"mean {total_s / number:.0f} s, longest {max(lengths_s):.0f} s"
        facts.append((EVENT_STYLES[kind].name, str(number), lengths))
    return facts
