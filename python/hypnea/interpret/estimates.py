"""Each estimator's events per hour of sleep, and the other indices that a night could bear."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from hypnea.arrays import Mask, paint_spans
from hypnea.detection.ahi_errors import allow_more, blend, find_errors, scale_sides
from hypnea.detection.findings import LEAST_COVERAGE, Count, Findings
from hypnea.detection.questions import is_unsure
from hypnea.detection.timeline import find_middle, select_respiratory
from hypnea.interpret.edits import Edited
from hypnea.model_names import COUNTING_MODELS, RULES, SPO2_AHI
from hypnea.night import LEAST_USABLE_S
from hypnea.result_parts import EPOCH_S, Errors
from hypnea.rules.breathing_indices import SHORTEST_STAGE_S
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
        has_sleep = 3600 * self.hours >= SHORTEST_STAGE_S
        return has_sleep and int(np.count_nonzero(self.usable)) >= LEAST_USABLE_S

    def hours_within(self, seconds: Mask) -> float:
        return int(np.count_nonzero(seconds & self.usable & self.asleep)) / 3600

    def paint(self, *studies: str) -> Mask:
        spans = (span for study in studies for span in self.count.usable.get(study, ()))
        return paint_spans(spans, len(self.usable)) & self.usable

    def find_errors(self) -> Errors:
        by_study = self.count.errors or {"ecg": find_errors("ecg", {})}
        errors = blend([(e, int(self.paint(study).sum())) for study, e in by_study.items()])
        unknown = 0 if self.count.allows_for_wake else self.guessed * UNKNOWN_SLEEP
        errors = allow_more(errors, math.hypot(unknown, self.count.hidden))
        if not self.count.averaging_loss:
            return errors
        # This is a bias, and no independent error, so it adds in full.
        return scale_sides(
            errors, errors.quantiles[0], errors.quantiles[-1] + self.count.averaging_loss
        )


def measure_rates(findings: Findings, night: Edited) -> dict[str, Rate]:
    """The estimators that have an hour of signal, before a reviewer changes any event."""
    rates = {n: measure_rate(findings.counts[n], night) for n in PREFERENCE if n in findings.counts}
    return {name: rate for name, rate in rates.items() if rate.is_enough}


def measure_rate(count: Count, night: Edited) -> Rate:
    seconds = len(night.excluded)
    scored = paint_spans(count.spans, seconds)
    usable, listed = scored & ~night.excluded, len(select_respiratory(night.automatic))
    rate = Rate(count, listed, usable, night.sleep.asleep, night.sleep.guessed)
    if count.is_listed or not rate.hours:
        return rate
    weights = np.repeat(count.by_epoch, EPOCH_S)[:seconds] * scored
    weights = weights if weights.any() else scored
    events = count.events * float(weights[usable].sum() / weights.sum())
    return replace(rate, events=count.correct_bias(events / rate.hours) * rate.hours)


def measure_headline(findings: Findings, night: Edited) -> tuple[Rate, Rate | None, float]:
    """Return it as the reviewer left it, and any network's obstructive rate and share of it."""
    rate, share = measure_rate(findings.headline_count, night), 1.0
    part = measure_rate(findings.obstructive, night) if findings.obstructive else None
    events, part = rate.events, part if part and part.is_enough and rate.is_enough else None
    if part:
        share = part.ahi / max(part.ahi, rate.ahi, 1e-9)
        if findings.headline != RULES:  # A network's total is never less than its part.
            events = max(events, part.ahi * rate.hours)
    # A network's count need not be that of its list. Removing every event still leaves none.
    before, after = (len(select_respiratory(listed)) for listed in (night.automatic, night.events))
    events = events * after / before if after < before else events + (after - before)
    return replace(rate, events=events, usable=rate.usable | night.added), part, share


def list_rivals(
    findings: Findings, night: Edited, rates: Mapping[str, Rate], headline: Rate
) -> dict[str, float]:
    """Return the other AHIs that the counted evidence could bear, by where each comes from."""
    rivals = dict(_list_other_estimates(findings, night, rates, headline))
    if SPO2_AHI in rates:
        odi = sum(event.kind == "desaturation" for event in night.events) / rates[SPO2_AHI].hours
        if odi >= HIGH_ODI and odi + OFFSET > 2 * (headline.ahi + OFFSET):
            rivals["odi3"] = odi * (1 + UNSEEN_WAKE * headline.guessed)
    events = select_respiratory(night.events)
    unsure = sum(is_unsure(event) or night.sleep.seems_awake_at(event.onset) for event in events)
    if findings.headline == RULES and unsure and not headline.count.is_calibrated:
        # Pauses and dips in wake pass for events, and add most to the error of a low index.
        sure = headline.ahi * (1 - unsure / len(events))
        lowest = (sure + OFFSET) * math.exp(headline.find_errors().quantiles[0])
        rivals["sure_events"] = max(0.0, lowest - OFFSET)
    return {name: round(float(ahi), 2) for name, ahi in rivals.items()}


def _list_other_estimates(
    findings: Findings, night: Edited, rates: Mapping[str, Rate], headline: Rate
) -> Iterator[tuple[str, float]]:
    """Each other estimator's AHI, and the headline's own from before a review changed it."""
    automatic = select_respiratory(night.automatic)
    is_unchanged = len(select_respiratory(night.events)) == len(automatic)
    for name, rate in rates.items():
        if name == findings.headline and is_unchanged:
            continue
        is_partial = rate.usable.sum() < LEAST_COVERAGE * headline.usable.sum()
        if findings.headline == RULES and is_partial:
            # It is given the listed events of the hours that it missed.
            missed = sum(not rate.usable[find_middle(e, findings.seconds)] for e in automatic)
            yield name, (rate.events + missed) / headline.hours
        else:
            yield name, rate.ahi
