"""The sentences of alerts, warnings and review items. The modules beside this one decide when.

Those about what was left out are in `left_out_wording.py`.
"""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from hypnea.cleaning.wording import SIGNAL_NAMES
from hypnea.detection.findings import SHORTEST_NORMAL_H
from hypnea.detection.sleep import LEAST_EFFICIENCY
from hypnea.interpret.estimates import LEFT_OUT, ODI3
from hypnea.messages import Message, count_nouns
from hypnea.model_names import AIRFLOW_AHI, ECG_AHI, RULES, SPO2_AHI
from hypnea.result_parts import Event

# Alerts


def hypoxemia(low_median: float | None, time_low: Mapping[str, Any] | None) -> Message:
    signs = []
    if low_median is not None:
        signs.append(f"its baseline is low, with a median of {low_median:.0f}%")
    if time_low is not None:
        signs.append(_describe_time_low(time_low))
    text = f"SpO2 shows hypoxemia: {', and '.join(signs)}."
    return Message("hypoxemia", text, low_median=low_median, time_low=time_low)


def _describe_time_low(time_low: Mapping[str, Any]) -> str:
    if "under" in time_low:
        level = f"under {time_low['under']:g}%"
    else:
        level = f"{time_low['at_most']:g}% or less"
    period = "the night" if time_low["of"] == "night" else "sleep"
    minutes, share = time_low["minutes"], time_low["share"]
    return f"it was {level} for {minutes:.0f} min, or {share:.1%} of {period}"


def deep_desaturation(level: float, times: int, nadir: float) -> Message:
    text = f"SpO2 fell under {level:g}% {_say_how_often(times)}, to {nadir:.0f}%."
    return Message("deep_desaturation", text, level=level, times=times, nadir=nadir)


def hypoventilation(
    level_mmhg: float, minutes: float, share: float, peak_mmhg: float, *, is_adult: bool
) -> Message:
    how_long = f"{minutes:.0f} min" if is_adult else f"{share:.0%}"
    return Message(
        "hypoventilation",
        f"CO2 was over {level_mmhg} mmHg for {how_long} of sleep, "
        f"and reached {peak_mmhg:.0f} mmHg.",
        level_mmhg=level_mmhg,
        minutes=minutes,
        share=share,
        peak_mmhg=peak_mmhg,
    )


def long_apnea(apneas: int, longest_s: float) -> Message:
    if apneas == 1:
        text = f"One apnea lasted {longest_s:.0f} s."
    else:
        text = f"{apneas} long apneas lasted up to {longest_s:.0f} s."
    return Message("long_apnea", text, apneas=apneas, longest_s=longest_s)


def central_predominant(central: int, events: int, per_hour: float) -> Message:
    text = (
        f"{central} of {events} events are central apneas, {per_hour:.1f} an hour. They are "
        "not caused by a narrow airway, and need their own assessment."
    )
    return Message("central_predominant", text, central=central, events=events, per_hour=per_hour)


# Why there is no AHI, or no band

TOO_SHORT = "there is under 1 h of usable signal"
NO_AHI_TOO_SHORT = Message("no_ahi_too_short", f"There is no AHI, because {TOO_SHORT}.")
NO_AHI_NO_SIGNALS = Message(
    "no_ahi_no_signals", "There is no AHI, because there is no usable SpO2, airflow or ECG."
)
NO_BAND_FOR_INFANT = Message(
    "no_band_for_infant",
    "No severity is given under 1 year of age: there are no agreed bands, and an infant's index "
    "falls steeply with age. That does not make this night normal; read the alerts and the "
    "obstructive index.",
)
NO_BAND_FROM_HEARTBEATS = Message(
    "no_band_from_heartbeats",
    "Cannot tell the severity: heartbeats alone show few events, but cannot exclude moderate sleep "
    "apnea.",
)
NO_BAND_ON_OXYGEN = Message(
    "no_band_on_oxygen", "Cannot tell the severity: oxygen hides the dips that reveal events."
)
NO_BAND_LITTLE_SPO2 = Message(
    "no_band_little_spo2",
    "Cannot tell the severity: a hypopnea is scored by its desaturation, and there is "
    f"under {SHORTEST_NORMAL_H} h of SpO2 good enough to show one.",
    needed_hours=SHORTEST_NORMAL_H,
)
RIVAL_PHRASES = {
    RULES: "the automatic scoring gives",
    AIRFLOW_AHI: "the pattern of airflow suggests",
    SPO2_AHI: "the oximeter alone suggests",
    ECG_AHI: "the heart rhythm suggests",
    ODI3: "the dips in SpO2 suggest",
    LEFT_OUT: "what was left out could give",
}


def no_band_short_night(hours: float) -> Message:
    text = (
        f"Cannot tell the severity: only {_round_down(hours)} h could be scored, and "
        f"a normal result needs {SHORTEST_NORMAL_H} h."
    )
    return Message("no_band_short_night", text, hours=hours, needed_hours=SHORTEST_NORMAL_H)


def no_band_estimates_disagree(source: str, ahi: float) -> Message:
    text = (
        f"Cannot tell the severity: {RIVAL_PHRASES[source]} {ahi:.1f} events an hour, which is "
        "two or more bands higher."
    )
    return Message("no_band_estimates_disagree", text, source=source, ahi=ahi)


# Warnings

APNEA_NOT_EXCLUDED = Message(
    "apnea_not_excluded",
    "This does not exclude sleep apnea: without airflow, events that bring little change in SpO2 "
    "or heart rate go unseen.",
)
LITTLE_SLEEP = Message(
    "little_sleep",
    f"Too little sleep was found, with an efficiency under {LEAST_EFFICIENCY:.0%}. Some time that "
    "was staged as wake is therefore counted as sleep, and the indices may be too low.",
)
STAGES_NOT_FROM_EEG = Message(
    "stages_not_from_eeg",
    "The stages given as sleep were exported by hypnea, and do not come from EEG.",
)
STUDY_SIGNALS = {"oximeter": "SpO2 and any belts", "ecg": "the ECG"}


def estimates_disagree(ahi: float, others: Mapping[str, float]) -> Message:
    quoted = " and ".join(f"{RIVAL_PHRASES[name]} {other:.1f}" for name, other in others.items())
    text = f"The estimates disagree: the AHI is {ahi:.1f}, but {quoted}."
    return Message("estimates_disagree", text, ahi=ahi, others=others)


def dips_exceed_ahi(ahi: float, highest_ahi: float) -> Message:
    text = (
        f"SpO2 dips far more often than the AHI of {ahi:.1f} explains: there may be "
        f"up to {highest_ahi:.0f} events an hour."
    )
    return Message("dips_exceed_ahi", text, ahi=ahi, highest_ahi=highest_ahi)


def short_night(hours: float) -> Message:
    text = f"Only {_round_down(hours)} h was scored; under 4 h may not represent the night."
    return Message("short_night", text, hours=hours)


def sensor_failed(roles: Sequence[str]) -> Message:
    names = ", ".join(SIGNAL_NAMES[role] for role in roles)
    text = f"A sensor failed for over a tenth of the night: {names}."
    return Message("sensor_failed", text, roles=roles)


def scored_without_airflow(hours: float, study: str) -> Message:
    text = f"For {hours:.1f} h there was no airflow, and events come from {STUDY_SIGNALS[study]}."
    return Message("scored_without_airflow", text, hours=hours, source=study)


# Beside the oximetry

MCGILL_NOT_FOR_AGE = Message("mcgill_not_for_age", "The score is for ages 1 to 17.")


def mcgill_low_baseline(baseline: float) -> Message:
    text = f"The baseline is low, at {baseline:.0f}%."
    return Message("mcgill_low_baseline", text, baseline=baseline)


def _quote_study(
    outcome: str, *, children: int, apnea_share: float, moderate_share: float | None = None
) -> Message:
    return Message(
        "verdict_meaning",
        f"Of {children} referred children, {outcome}. Cut-offs differ by oximeter.",
        children=children,
        apnea_share=apnea_share,
        moderate_share=moderate_share,
    )


# The shares follow from each paper's counts, sensitivities and specificities.
BROUILLETTE_CHILDREN = 349  # Brouillette et al., Pediatrics 105:405, 2000.
SELBY_CHILDREN = 322  # Selby et al., Arch Dis Child 109:308, 2024.
MEANING_OF_MCGILL = _quote_study(
    "90 of the 93 with such clusters had obstructive apnea",
    children=BROUILLETTE_CHILDREN,
    apnea_share=0.97,
)
MEANING_OF_HIGHER_ODI3 = _quote_study(
    "about 3 in 4 with this result had obstructive apnea, and half had it moderately or worse",
    children=SELBY_CHILDREN,
    apnea_share=0.76,
    moderate_share=0.55,
)
MEANING_OF_ODI3 = _quote_study(
    "about 3 in 4 with an ODI3 from 7 had obstructive apnea",
    children=SELBY_CHILDREN,
    apnea_share=0.76,
)
MEANING_OF_ODI4 = _quote_study(
    "about 8 in 10 with an ODI4 from 4 had obstructive apnea",
    children=SELBY_CHILDREN,
    apnea_share=0.82,
)
MEANING_OF_INCONCLUSIVE = _quote_study(
    "about 3 in 10 with this result had obstructive apnea, and 1 in 20 had it moderately or worse",
    children=SELBY_CHILDREN,
    apnea_share=0.29,
    moderate_share=0.05,
)


# Review items

RANK_WORDS = {1: "", 2: "second ", 3: "third "}


def longest_hypoxemia(level: float) -> Message:
    text = f"This is the longest that SpO2 stays under {level:g}%."
    return Message("longest_hypoxemia", text, level=level)


def deepest_dip(nadir: float, rank: int) -> Message:
    text = f"This fall in SpO2, to {nadir:.0f}%, is the {RANK_WORDS[rank]}deepest."
    return Message("deepest_dip", text, nadir=nadir, rank=rank)


def longest_apnea(apnea: Event, rank: int) -> Message:
    name = _name_kind(apnea.kind)
    text = f"This {name} of {apnea.duration:.0f} s is the {RANK_WORDS[rank]}longest."
    return Message("longest_apnea", text, kind=apnea.kind, rank=rank)


def events_uncertain(events: Sequence[Event], nadir: float | None) -> Message:
    kinds = dict(Counter(event.kind for event in events).most_common())
    if len(events) == 1:
        text = f"This {_name_kind(events[0].kind)} of {events[0].duration:.0f} s is uncertain"
        pronoun = "it"
    else:
        counts = (count_nouns(number, _name_kind(kind)) for kind, number in kinds.items())
        text = f"{' and '.join(counts)} are uncertain"
        pronoun = "them"
    if nadir is not None:
        text += f"; the lowest SpO2 with {pronoun} is {nadir:.0f}%"
    return Message("events_uncertain", f"{text}.", kinds=kinds, nadir=nadir)


def repeat(reason: Message, times: int) -> Message:
    """The reason of an item that stands for several like it."""
    text = f"{reason.removesuffix('.')}, {_say_how_often(times)}."
    return Message(reason.code, text, **{**reason.values, "times": times})


def _name_kind(kind: str) -> str:
    return "respiratory event" if kind == "respiratory" else kind.replace("_", " ")


def _say_how_often(times: int) -> str:
    return {1: "once", 2: "twice"}.get(times, f"{times} times")


def _round_down(hours: float) -> float:
    """To a tenth, so that a night of under 4 h is never said to have had 4.0."""
    return math.floor(10 * hours) / 10
