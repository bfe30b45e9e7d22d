"""Findings that need attention whatever the AHI. docs/reference/results.md has the sources.

To add an alert, write a function like those below, and put it in `FINDERS`.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from hypnea.arrays import Floats, Mask, find_runs, median
from hypnea.cleaning.dropouts import ROUNDING
from hypnea.detection.findings import Findings
from hypnea.interpret.counted import Counted
from hypnea.messages import Message
from hypnea.night import HIGH_CO2_MMHG, HYPOVENTILATION_SHARE, LEAST_USABLE_S
from hypnea.result_parts import APNEA_KINDS, Alert, ReviewItem
from hypnea.rules import Desaturation
from hypnea.rules.criteria import DEFAULT_RULES
from hypnea.rules.scoring import SHORTEST_LOSS_S

OXYGEN_KINDS = ("hypoxemia", "deep_desaturation")
MOST_HARMLESS = 3  # As the McGill score allows of deep dips.
ADULT_CO2_MMHG, ADULT_CO2_S = 55, 600
RANKS = ("", "second ", "third ")
# What healthy infants reach, by age in months. From the last age on, `ScoringRules` has the limit.
INFANT_LIMITS = {
    # Two standard deviations under the mean nadir (Evans et al. 2018).
    "deep_desaturation_below": ((1, 3.5, 6), (70, 76)),
    # The mean nadir itself.
    "repeated_desaturation_below": ((1, 3.5, 6), (80, 80)),
    # Upper limits for central pauses an hour (Ng and Chan 2013).
    "infant_central_per_hour": ((1, 2, 3, 4), (45, 30, 22)),
}


@dataclass(frozen=True)
class Raised:
    """An alert, and the worst of what raised it, which is where an artefact would matter."""

    message: Message
    items: Sequence[ReviewItem] = ()

    @property
    def alert(self) -> Alert:
        return Alert(self.message.code, self.message)


def find_alerts(counted: Counted, findings: Findings) -> list[Raised]:
    return [raised for find in FINDERS if (raised := find(counted, findings))]


def _find_limit(findings: Findings, rule: str) -> float:
    """A rule's value at the sleeper's age. One that the caller has changed holds at any age."""
    value = getattr(findings.rules, rule)
    if findings.age_years is None or value != getattr(DEFAULT_RULES, rule):
        return value
    months, limits = INFANT_LIMITS[rule]
    return round(np.interp(12 * findings.age_years, months, (*limits, value)))


def _find_hypoxemia(counted: Counted, findings: Findings) -> Raised | None:
    if not counted.has_spo2:
        return None
    rules, spo2, signs = findings.rules, counted.spo2, []
    usual = float(median(spo2[np.isfinite(spo2)]))
    low_median = usual if usual <= rules.low_baseline + ROUNDING else None
    if low_median is not None:
        signs.append(f"its baseline is low, with a median of {usual:.0f}%")

    levels = [("under", rules.hypoxemia_below, spo2 < rules.hypoxemia_below - ROUNDING)]
    if findings.age_group == "child":
        levels.append(("at_most", rules.low_baseline, spo2 <= rules.low_baseline + ROUNDING))
    time_low = None
    for relation, level, is_low in levels:
        if measured := _measure_time_low(is_low, counted, rules.hypoxemia_share):
            minutes, share, whole = measured
            time_low = {relation: level, "minutes": minutes, "share": share, "of": whole}
            words = f"under {level:g}%" if relation == "under" else f"{level:g}% or less"
            period = "the night" if whole == "night" else "sleep"
            signs.append(f"it was {words} for {minutes:.0f} min, or {share:.1%} of {period}")
            break
    if not signs:
        return None
    text = f"SpO2 shows hypoxemia: {', and '.join(signs)}."
    message = Message("hypoxemia", text, low_median=low_median, time_low=time_low)
    return Raised(message, list(_point_to_longest_low(spo2, rules.hypoxemia_below)))


def _measure_time_low(
    is_low: Mask, counted: Counted, most_share: float
) -> tuple[float, float, str] | None:
    """Return the minutes and their share of the "night" or of "sleep", if either is too much."""
    night = np.isfinite(counted.spo2)
    # In a few minutes of sleep, one brief dip would be a large share.
    periods = {"night": (night, 0), "sleep": (night & counted.asleep, LEAST_USABLE_S)}
    for name, (period, shortest_s) in periods.items():
        low_s, period_s = int((is_low & period).sum()), int(period.sum())
        if low_s > most_share * max(period_s, shortest_s):
            return low_s / 60, low_s / period_s, name
    return None


def _point_to_longest_low(spo2: Floats, level: float) -> Iterator[ReviewItem]:
    starts, stops = find_runs(spo2 < level)
    lengths_s = stops - starts
    if lengths_s.max(initial=0) >= SHORTEST_LOSS_S:
        text = f"This is the longest that SpO2 stays under {level:g}%."
        reason = Message("longest_hypoxemia", text, level=level)
        onset = float(starts[lengths_s.argmax()])
        yield ReviewItem(onset, float(lengths_s.max()), 0.0, reason, "dip")


def _find_deep_desaturation(counted: Counted, findings: Findings) -> Raised | None:
    if not counted.has_spo2:
        return None
    deep = _find_limit(findings, "deep_desaturation_below")
    repeated = _find_limit(findings, "repeated_desaturation_below")
    dips, nadir = list(counted.dips), float(np.nanmin(counted.spo2))
    if not any(dip.nadir <= nadir for dip in dips):
        dips.append(_frame_lowest(counted.spo2, deep))
    dips.sort(key=lambda dip: dip.nadir)
    for level, most_times in ((deep, 0), (repeated, MOST_HARMLESS)):
        times = sum(dip.nadir < level - ROUNDING for dip in dips)
        if times > most_times:
            often, nadir = {1: "once", 2: "twice"}.get(times, f"{times} times"), dips[0].nadir
            text = f"SpO2 fell under {level:g}% {often}, to {nadir:.0f}%."
            message = Message("deep_desaturation", text, level=level, times=times, nadir=nadir)
            return Raised(message, list(_point_to_deepest(dips, max(deep, repeated))))
    return None


def _frame_lowest(spo2: Floats, level: float) -> Desaturation:
    """The lowest reading need not lie in a dip: SpO2 may sink slowly, or into a gap."""
    at = int(np.nanargmin(spo2))
    starts, stops = find_runs((spo2 < level) | (spo2 == spo2[at]))
    run = starts.searchsorted(at, side="right") - 1
    return Desaturation(float(starts[run]), float(at), float(stops[run]), 0.0, float(spo2[at]))


def _point_to_deepest(dips: Sequence[Desaturation], level: float) -> Iterator[ReviewItem]:
    for rank, (dip, ordinal) in enumerate(zip(dips, RANKS, strict=False), start=1):
        if dip.nadir < level:
            text = f"This fall in SpO2, to {dip.nadir:.0f}%, is the {ordinal}deepest."
            reason = Message("deepest_dip", text, nadir=dip.nadir, rank=rank)
            yield ReviewItem(dip.onset, dip.duration, 0.0, reason, "dip")


def _find_hypoventilation(counted: Counted, findings: Findings) -> Raised | None:
    """By the AASM's rules."""
    mmhg, is_adult = counted.co2[np.isfinite(counted.co2)], findings.age_group == "adult"
    level = ADULT_CO2_MMHG if is_adult else HIGH_CO2_MMHG
    high_s = np.count_nonzero(mmhg > level)
    if is_adult:
        is_met = high_s >= ADULT_CO2_S
    else:
        # A few minutes of readings do not speak for the night.
        is_met = high_s > HYPOVENTILATION_SHARE * max(len(mmhg), LEAST_USABLE_S)
    if not is_met:
        return None
    minutes, share, peak = high_s / 60, high_s / len(mmhg), float(mmhg.max())
    how_long = f"{minutes:.0f} min" if is_adult else f"{share:.0%}"
    text = f"CO2 was over {level} mmHg for {how_long} of sleep, and reached {peak:.0f} mmHg."
    message = Message(
        "hypoventilation", text, level_mmhg=level, minutes=minutes, share=share, peak_mmhg=peak
    )
    return Raised(message)


def _find_long_apnea(counted: Counted, findings: Findings) -> Raised | None:
    shortest_s = findings.rules.find_long_apnea_s(findings.age_years)
    apneas = [e for e in counted.events if e.kind in APNEA_KINDS and e.duration >= shortest_s]
    if not apneas:
        return None
    apneas.sort(key=lambda apnea: -apnea.duration)
    items = []
    for rank, (apnea, ordinal) in enumerate(zip(apneas, RANKS, strict=False), start=1):
        name = apnea.kind.replace("_", " ")
        text = f"This {name} of {apnea.duration:.0f} s is the {ordinal}longest."
        reason = Message("longest_apnea", text, kind=apnea.kind, rank=rank)
        items.append(ReviewItem(apnea.onset, apnea.duration, apnea.confidence, reason, "apnea"))
    subject = "One apnea lasted" if len(apneas) == 1 else f"{len(apneas)} long apneas lasted up to"
    longest_s = apneas[0].duration
    text = f"{subject} {longest_s:.0f} s."
    return Raised(Message("long_apnea", text, apneas=len(apneas), longest_s=longest_s), items)


def _find_central_predominant(counted: Counted, findings: Findings) -> Raised | None:
    rules, events = findings.rules, len(counted.events)
    central = sum(event.kind == "central_apnea" for event in counted.events)
    per_hour = central / max(counted.hours, 1.0)
    least = rules.central_per_hour
    if findings.age_group == "infant":
        least = _find_limit(findings, "infant_central_per_hour")
    if per_hour < least or central <= rules.central_share * events:
        return None
    text = (
        f"{central} of {events} events are central apneas, {per_hour:.1f} an hour. They are "
        "not caused by a narrow airway, and need their own assessment."
    )
    message = Message(
        "central_predominant", text, central=central, events=events, per_hour=per_hour
    )
    return Raised(message)


FINDERS = (
    _find_hypoxemia,
    _find_deep_desaturation,
    _find_hypoventilation,
    _find_long_apnea,
    _find_central_predominant,
)
