"""Findings that need attention whatever the AHI. docs/reference/results.md has the sources.

To add an alert, write a function like `_find_central_predominant`, and put it in `FINDERS`.
Its sentence goes in `wording.py`, and its code in docs/reference/messages.md.
`not_excluded.py` runs the same finders again, and must put back whatever could hide the alert.
If removing an event could clear it, `review._find_could_change` must say so.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hypnea.arrays import Floats, Mask, find_runs, median
from hypnea.cleaning.dropouts import ROUNDING
from hypnea.detection.findings import Findings
from hypnea.interpret import wording
from hypnea.interpret.counted import Counted
from hypnea.messages import Message
from hypnea.night import HIGH_CO2_MMHG, HYPOVENTILATION_SHARE, LEAST_USABLE_S
from hypnea.result_parts import APNEA_KINDS, Alert, ReviewItem
from hypnea.rules import Desaturation
from hypnea.rules.criteria import DEFAULT_RULES
from hypnea.rules.scoring import SHORTEST_LOSS_S

OXYGEN_KINDS = ("hypoxemia", "deep_desaturation")  # The alerts that are found in SpO2's samples.
MOST_HARMLESS_DIPS = 3  # As the McGill score allows of deep dips.
ADULT_CO2_MMHG, ADULT_CO2_S = 55, 600
REVIEWED_PER_ALERT = 3  # The reviewer is shown this many of the deepest dips or longest apneas.


@dataclass(frozen=True)
class InfantLimits:
    """What healthy infants reach. From `until_months` of age, `ScoringRules` has the limit."""

    by_months: dict[float, float]
    until_months: float


# By the field of `ScoringRules` that they stand in for.
INFANT_LIMITS = {
    # Two standard deviations under the mean nadir (Evans et al. 2018).
    "deep_desaturation_below": InfantLimits({1: 70, 3.5: 76}, until_months=6),
    # The mean nadir at one month.
    "repeated_desaturation_below": InfantLimits({1: 80, 3.5: 80}, until_months=6),
    # Upper limits for central pauses an hour (Ng and Chan 2013). Over 3 months they are 10 to 20.
    "infant_central_per_hour": InfantLimits({1: 45, 2: 30, 3: 22}, until_months=4),
}


@dataclass(frozen=True)
class Raised:
    """An alert, with review `items` for the worst of what raised it, in case that is artefact."""

    message: Message
    items: Sequence[ReviewItem] = ()

    @property
    def alert(self) -> Alert:
        return Alert(self.message.code, self.message)


def find_alerts(counted: Counted, findings: Findings) -> list[Raised]:
    found = (find(counted, findings) for find in FINDERS)
    return [raised for raised in found if raised is not None]


def _find_limit_for_age(findings: Findings, rule: str) -> float:
    """A rule's value at the sleeper's age. One that the caller has changed holds at any age."""
    limit = getattr(findings.rules, rule)
    if findings.age_years is None or limit != getattr(DEFAULT_RULES, rule):
        return limit
    infant = INFANT_LIMITS[rule]
    by_months = {**infant.by_months, infant.until_months: limit}
    return round(np.interp(12 * findings.age_years, list(by_months), list(by_months.values())))


def _find_hypoxemia(counted: Counted, findings: Findings) -> Raised | None:
    if not counted.has_spo2:
        return None
    rules, spo2 = findings.rules, counted.spo2
    baseline = float(median(spo2[np.isfinite(spo2)]))
    low_median = baseline if baseline <= rules.low_baseline + ROUNDING else None
    time_low = _find_time_low(counted, findings)
    if low_median is None and time_low is None:
        return None
    items = _point_to_longest_low(spo2, rules.hypoxemia_below)
    return Raised(wording.hypoxemia(low_median, time_low), items)


def _find_time_low(counted: Counted, findings: Findings) -> dict[str, Any] | None:
    """Return the alert's `time_low`, if SpO2 was low for too long."""
    rules = findings.rules
    is_under = counted.spo2 < rules.hypoxemia_below - ROUNDING
    if time_low := _measure_if_too_long(is_under, counted, rules.hypoxemia_share):
        return {"under": rules.hypoxemia_below, **time_low}
    if findings.age_group != "child":  # Healthy infants and adults often fail the next test.
        return None
    is_at_most = counted.spo2 <= rules.low_baseline + ROUNDING
    if time_low := _measure_if_too_long(is_at_most, counted, rules.hypoxemia_share):
        return {"at_most": rules.low_baseline, **time_low}
    return None


def _measure_if_too_long(
    is_low: Mask, counted: Counted, most_share: float
) -> dict[str, Any] | None:
    """Return the minutes and their share of the night or of sleep, if either is too large."""
    has_reading = np.isfinite(counted.spo2)
    low_s, night_s = int((is_low & has_reading).sum()), int(has_reading.sum())
    if low_s > most_share * night_s:
        return {"minutes": low_s / 60, "share": low_s / night_s, "of": "night"}
    in_sleep = has_reading & counted.asleep
    low_s, sleep_s = int((is_low & in_sleep).sum()), int(in_sleep.sum())
    # In a few minutes of sleep, one brief dip would be a large share.
    if low_s > most_share * max(sleep_s, LEAST_USABLE_S):
        return {"minutes": low_s / 60, "share": low_s / sleep_s, "of": "sleep"}
    return None


def _point_to_longest_low(spo2: Floats, level: float) -> list[ReviewItem]:
    starts, stops = find_runs(spo2 < level)
    lengths_s = stops - starts
    if lengths_s.max(initial=0) < SHORTEST_LOSS_S:
        return []
    longest = lengths_s.argmax()
    onset, duration = float(starts[longest]), float(lengths_s[longest])
    reason = wording.longest_hypoxemia(level)
    return [ReviewItem(onset, duration, confidence=0.0, reason=reason, kind="dip")]


def _find_deep_desaturation(counted: Counted, findings: Findings) -> Raised | None:
    """One very deep dip raises it, and so do several that are less deep."""
    if not counted.has_spo2:
        return None
    deep_level = _find_limit_for_age(findings, "deep_desaturation_below")
    repeated_level = _find_limit_for_age(findings, "repeated_desaturation_below")
    dips = _list_dips_by_depth(counted, deep_level)
    deep_dips = sum(dip.nadir < deep_level - ROUNDING for dip in dips)
    repeated_dips = sum(dip.nadir < repeated_level - ROUNDING for dip in dips)
    if deep_dips > 0:
        message = wording.deep_desaturation(deep_level, deep_dips, dips[0].nadir)
    elif repeated_dips > MOST_HARMLESS_DIPS:
        message = wording.deep_desaturation(repeated_level, repeated_dips, dips[0].nadir)
    else:
        return None
    return Raised(message, _point_to_deepest(dips, max(deep_level, repeated_level)))


def _list_dips_by_depth(counted: Counted, level: float) -> list[Desaturation]:
    """The lowest reading need not lie in a dip, as SpO2 may sink slowly or into a gap."""
    dips = list(counted.dips)
    lowest = float(np.nanmin(counted.spo2))
    if not any(dip.nadir <= lowest for dip in dips):
        dips.append(_make_dip_around_lowest(counted.spo2, level))
    return sorted(dips, key=lambda dip: dip.nadir)


def _make_dip_around_lowest(spo2: Floats, level: float) -> Desaturation:
    """It lasts for as long as SpO2 stays under `level`, or at its lowest."""
    nadir_s = int(np.nanargmin(spo2))
    nadir = spo2[nadir_s]
    starts, stops = find_runs((spo2 < level) | (spo2 == nadir))
    run = starts.searchsorted(nadir_s, side="right") - 1
    onset, end = float(starts[run]), float(stops[run])
    return Desaturation(onset, float(nadir_s), end, depth=0.0, nadir=float(nadir))


def _point_to_deepest(dips: Sequence[Desaturation], level: float) -> list[ReviewItem]:
    items = []
    for rank, dip in enumerate(dips[:REVIEWED_PER_ALERT], start=1):
        if dip.nadir < level:
            reason = wording.deepest_dip(dip.nadir, rank)
            items.append(
                ReviewItem(dip.onset, dip.duration, confidence=0.0, reason=reason, kind="dip")
            )
    return items


def _find_hypoventilation(counted: Counted, findings: Findings) -> Raised | None:
    """By the AASM's rules."""
    mmhg = counted.co2[np.isfinite(counted.co2)]
    is_adult = findings.age_group == "adult"
    level = ADULT_CO2_MMHG if is_adult else HIGH_CO2_MMHG
    high_s = np.count_nonzero(mmhg > level)
    if is_adult:
        is_met = high_s >= ADULT_CO2_S
    else:
        # A few minutes of readings are too few to judge the night by.
        is_met = high_s > HYPOVENTILATION_SHARE * max(len(mmhg), LEAST_USABLE_S)
    if not is_met:
        return None
    message = wording.hypoventilation(
        level,
        minutes=high_s / 60,
        share=high_s / len(mmhg),
        peak_mmhg=float(mmhg.max()),
        is_adult=is_adult,
    )
    return Raised(message)


def _find_long_apnea(counted: Counted, findings: Findings) -> Raised | None:
    shortest_s = findings.rules.find_long_apnea_s(findings.age_years)
    apneas = [
        event
        for event in counted.events
        if event.kind in APNEA_KINDS and event.duration >= shortest_s
    ]
    if not apneas:
        return None
    apneas.sort(key=lambda apnea: apnea.duration, reverse=True)
    items = []
    for rank, apnea in enumerate(apneas[:REVIEWED_PER_ALERT], start=1):
        reason = wording.longest_apnea(apnea, rank)
        items.append(ReviewItem(apnea.onset, apnea.duration, apnea.confidence, reason, "apnea"))
    return Raised(wording.long_apnea(len(apneas), apneas[0].duration), items)


def _find_central_predominant(counted: Counted, findings: Findings) -> Raised | None:
    if findings.age_group == "infant":
        least_per_hour = _find_limit_for_age(findings, "infant_central_per_hour")
    else:
        least_per_hour = findings.rules.central_per_hour
    events = len(counted.events)
    central = sum(event.kind == "central_apnea" for event in counted.events)
    per_hour = central / max(counted.hours, LEAST_USABLE_S / 3600)
    if per_hour < least_per_hour or central <= findings.rules.central_share * events:
        return None
    return Raised(wording.central_predominant(central, events, per_hour))


FINDERS = (
    _find_hypoxemia,
    _find_deep_desaturation,
    _find_hypoventilation,
    _find_long_apnea,
    _find_central_predominant,
)
