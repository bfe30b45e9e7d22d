"""Each estimator's events per hour of sleep, and the other indices that a night could bear."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from hypnea.arrays import Mask, paint_spans, to_spans
from hypnea.detection.errors import allow_more, blend, find_errors
from hypnea.detection.facts import LEAST_COVERAGE, LEAST_EFFICIENCY, REVIEW_BELOW, Count, Findings
from hypnea.detection.timeline import find_middle, is_awake, paint_masks, select_respiratory
from hypnea.findings import EPOCH_S, POSSIBLE, SET_ASIDE, Errors
from hypnea.interpret.edits import Edited
from hypnea.interpret.uncertainty import MOST_AHI
from hypnea.model_names import COUNTING_MODELS, RULES, SPO2_AHI
from hypnea.night import LEAST_USABLE_S
from hypnea.tasks.calibration import OFFSET

PREFERENCE = (RULES, *COUNTING_MODELS)
UNKNOWN_SLEEP = math.log(1.8)  # Patients may sleep for little over half of a recording.
HIGH_ODI = 7.0  # 95% of healthy children have an ODI3 under 6.4 (Ong et al.).
UNSEEN_WAKE = 0.25  # The usual time awake for each hour asleep, where there are no stages.


@dataclass(frozen=True, eq=False)
class Rate:
    """The `events` that `count` has in the seconds that are both `usable` and `asleep`.

    guessed: the share of the waking time that `asleep` takes in. With no stages it is 1.
    """

    count: Count
    events: float
    usable: Mask
    asleep: Mask
    guessed: float

    @property
    def hours(self) -> float:
        return self.hours_within(self.usable)

    @property
    def ahi(self) -> float:
        return self.events / self.hours

    @property
    def is_enough(self) -> bool:
        return int(np.count_nonzero(self.usable)) >= LEAST_USABLE_S

    def hours_within(self, seconds: Mask) -> float:
        return int(np.count_nonzero(seconds & self.usable & self.asleep)) / 3600

    def paint(self, *studies: str) -> Mask:
        spans = (span for study in studies for span in self.count.usable.get(study, ()))
        return paint_spans(spans, len(self.usable)) & self.usable

    def find_errors(self) -> Errors:
        errors = blend(
            [(e, int(self.paint(study).sum())) for study, e in self.count.errors.items()]
        )
        unknown = 0 if self.count.allows_for_wake else self.guessed * UNKNOWN_SLEEP
        return allow_more(errors, math.hypot(unknown, self.count.hidden))


def measure_rates(findings: Findings, night: Edited) -> dict[str, Rate]:
    """The estimators that have an hour of signal, before a reviewer changes any event."""
    rates = {n: measure_rate(findings.counts[n], night) for n in PREFERENCE if n in findings.counts}
    return {name: rate for name, rate in rates.items() if rate.is_enough}


def measure_rate(count: Count, night: Edited) -> Rate:
    seconds = len(night.excluded)
    scored = paint_spans((span for spans in count.usable.values() for span in spans), seconds)
    usable = scored & ~night.excluded
    efficiency = float(night.asleep[usable].mean()) if usable.any() else 1.0
    guessed = 1.0 if night.stages is None else max(0.0, 1 - efficiency / LEAST_EFFICIENCY)
    # That share of the waking time is taken evenly, in pieces of an epoch.
    waking, asleep = np.flatnonzero(~night.asleep & ~night.excluded), night.asleep.copy()
    pieces = np.arange(len(waking)) // EPOCH_S
    asleep[waking[np.floor(guessed * (pieces + 1)) > np.floor(guessed * pieces)]] = True
    rate = Rate(count, len(select_respiratory(night.automatic)), usable, asleep, guessed)
    if not count.by_epoch or not rate.hours:
        return rate
    weights = np.repeat(count.by_epoch, EPOCH_S)[:seconds] * scored
    weights = weights if weights.any() else scored
    events = count.events * float(weights[usable].sum() / weights.sum())
    return replace(rate, events=count.correct_bias(events / rate.hours) * rate.hours)


def find_headline_count(findings: Findings) -> Count:
    """With no estimator there is nothing to count, but the usable hours are still told."""
    if findings.headline:
        return findings.counts[findings.headline]
    usable = ~paint_masks(findings.events, findings.seconds, has_airflow=False)["artefact"]
    return Count(0, (), {"ecg": to_spans(usable)}, {"ecg": find_errors("ecg", {})}, "")


def measure_headline(findings: Findings, night: Edited) -> tuple[Rate, Rate | None, float]:
    """Return it as the reviewer left it, and any network's obstructive rate and share of it."""
    rate, share = measure_rate(find_headline_count(findings), night), 1.0
    part = measure_rate(findings.obstructive, night) if findings.obstructive else None
    events, part = rate.events, part if part and part.is_enough and rate.is_enough else None
    if part:
        share = part.ahi / max(part.ahi, rate.ahi, 1e-9)
        if findings.headline != RULES:  # A network's total is never less than its part.
            events = max(events, part.ahi * rate.hours)
    # A network's count need not be that of its list. Removing every event still leaves none.
    before, after = (len(select_respiratory(listed)) for listed in (night.automatic, night.events))
    events = events * after / before if after < before else events + (after - before)
    usable, asleep = rate.usable | night.added, rate.asleep | night.added
    return replace(rate, events=events, usable=usable, asleep=asleep), part, share


def list_opinions(
    findings: Findings, night: Edited, rates: Mapping[str, Rate], headline: Rate
) -> dict[str, float]:
    """Return the AHIs that the headline's interval must reach, by where each comes from.

    They are the other estimators', its own from before a review, and what other signs suggest.
    """
    opinions, ahi, automatic = {}, headline.ahi, select_respiratory(night.automatic)
    events = select_respiratory(night.events)
    for name, rate in rates.items():
        if name == findings.headline and len(events) == len(automatic):
            continue
        opinions[name] = rate.ahi
        if (
            findings.headline == RULES
            and rate.usable.sum() < LEAST_COVERAGE * headline.usable.sum()
        ):
            # It is given the listed events of the hours that it missed.
            missed = sum(not rate.usable[find_middle(e, findings.seconds)] for e in automatic)
            opinions[name] = (rate.events + missed) / headline.hours

    if SPO2_AHI in rates:
        dips = sum(event.kind == "desaturation" for event in night.events)
        odi = (dips + len(night.discarded_nadirs)) / rates[SPO2_AHI].hours
        if odi >= HIGH_ODI and odi + OFFSET > 2 * (ahi + OFFSET):
            opinions["odi3"] = odi * (1 + UNSEEN_WAKE * headline.guessed)
        if findings.spo2_confirms_nothing and findings.headline == RULES:
            # The oximeter's own count needs no pairing, so it says how many may have been missed.
            most = math.exp(rates[SPO2_AHI].find_errors().quantiles[-1])
            opinions["unconfirmed"] = min((rates[SPO2_AHI].ahi + OFFSET) * most - OFFSET, MOST_AHI)
    if night.times_by_mouth:
        opinions["mouth_breathing"] = ahi + night.times_by_mouth / headline.hours
    if night.set_aside:
        opinions[SET_ASIDE] = ahi + len(night.set_aside) / headline.hours
    if night.possible:
        opinions[POSSIBLE] = ahi + len(night.possible) / headline.hours
    unsure = sum(e.confidence < REVIEW_BELOW or is_awake(night.stages, e.onset) for e in events)
    if findings.headline == RULES and unsure and not headline.count.is_calibrated:
        # Pauses and dips in wake pass for events, and add most to the error of a low index.
        sure = ahi * (1 - unsure / len(events))
        lowest = (sure + OFFSET) * math.exp(headline.find_errors().quantiles[0])
        opinions["sure_events"] = max(0.0, lowest - OFFSET)
    return {name: round(float(opinion), 2) for name, opinion in opinions.items()}
