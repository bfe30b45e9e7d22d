"""Each estimator's events per hour of sleep, and the rival AHIs that an interval must include."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from hypnea.arrays import Mask, paint_spans
from hypnea.detection.ahi_errors import blend, find_errors, scale_sides, widen_upper_side
from hypnea.detection.findings import LEAST_COVERAGE, Count, Findings
from hypnea.detection.questions import is_unsure
from hypnea.detection.timeline import find_middle, select_respiratory
from hypnea.interpret.edits import Edited
from hypnea.model_names import COUNTING_MODELS, RULES, SPO2_AHI
from hypnea.night import LEAST_USABLE_S
from hypnea.result_parts import EPOCH_S, Errors
from hypnea.rules.breathing_indices import SHORTEST_STAGE_S
from hypnea.tasks.calibration import AHI_OFFSET

ESTIMATORS = (RULES, *COUNTING_MODELS)  # The estimators, in the order in which they are listed.
PREFERENCE = ESTIMATORS  # The name under which it was released.
# A rival is another AHI that the night could have. It is an estimator's, or one of these:
ODI3 = "odi3"  # if every dip in SpO2 was an event;
SURE_EVENTS = "sure_events"  # if every doubtful event was false;
LEFT_OUT = "left_out"  # if everything that was left out was real;
MISTYPED = "mistyped"  # for the obstructive AHI, if some central apneas were obstructive.

UNKNOWN_SLEEP = math.log(1.8)  # Patients may sleep for little over half of a recording.
HIGH_ODI = 7.0  # 95% of healthy children have an ODI3 under 6.4 (Ong et al.).
# A high ODI3 is a rival if it is over this multiple of the AHI, each plus AHI_OFFSET.
ODI_TO_AHI = 2
UNSEEN_WAKE = 0.25  # The usual time awake for each hour asleep, where there are no stages.
TINY_AHI = 1e-9  # Keeps a night with no events from dividing by zero.


@dataclass(frozen=True, eq=False)
class Rate:
    """One estimator's events per hour, in the seconds that are both `usable` and `asleep`.

    count: what it counted in the whole recording.
    event_count: how many of those events lie in these seconds, with any bias corrected.
    wake_share_as_sleep: how much of the time awake is counted as `asleep`; 1 with no stages.
    """

    count: Count
    event_count: float
    usable: Mask
    asleep: Mask
    wake_share_as_sleep: float

    @property
    def hours(self) -> float:
        return self.hours_within(self.usable)

    @property
    def ahi(self) -> float:
        return self.event_count / self.hours

    @property
    def is_enough(self) -> bool:
        """Whether there is enough signal, and enough sleep in it, to give an AHI."""
        has_sleep = 3600 * self.hours >= SHORTEST_STAGE_S
        return has_sleep and int(np.count_nonzero(self.usable)) >= LEAST_USABLE_S

    @property
    def with_airflow(self) -> Mask:
        return self.scored_as("polygraph", "airflow")

    def hours_within(self, seconds: Mask) -> float:
        return int(np.count_nonzero(seconds & self.usable & self.asleep)) / 3600

    def scored_as(self, *studies: str) -> Mask:
        """The usable seconds in which the signals amounted to one of these kinds of study."""
        spans = (span for study in studies for span in self.count.usable.get(study, ()))
        return paint_spans(spans, len(self.usable)) & self.usable

    def find_errors(self) -> Errors:
        """Blend the errors of each kind of study by its time, and add those of this night."""
        count = self.count
        by_study = count.errors or {"ecg": find_errors("ecg", {})}
        errors = blend([(own, int(self.scored_as(study).sum())) for study, own in by_study.items()])
        unknown_sleep = 0 if count.allows_for_wake else self.wake_share_as_sleep * UNKNOWN_SLEEP
        errors = widen_upper_side(errors, math.hypot(unknown_sleep, count.hidden))
        if not count.averaging_loss:
            return errors
        # This is a bias, and no independent error, so it adds in full.
        lowest, *_, highest = errors.quantiles
        return scale_sides(errors, lowest, highest + count.averaging_loss)


@dataclass(frozen=True, eq=False)
class ReportedRates:
    """The `rate` that gives the AHI, as the reviewer left it.

    obstructive: the rate of a network that learnt the obstructive index, if there is one.
    obstructive_share: that rate's share of the total, before any review.
    """

    rate: Rate
    obstructive: Rate | None
    obstructive_share: float


def measure_rates(findings: Findings, edited: Edited) -> dict[str, Rate]:
    """The estimators that have an hour of signal, before a reviewer changes any event."""
    names = (name for name in ESTIMATORS if name in findings.counts)
    rates = {name: measure_rate(findings.counts[name], edited) for name in names}
    return {name: rate for name, rate in rates.items() if rate.is_enough}


def measure_rate(count: Count, edited: Edited) -> Rate:
    seconds = len(edited.excluded)
    scored = paint_spans(count.spans, seconds)
    usable = scored & ~edited.excluded
    listed = len(select_respiratory(edited.automatic))
    rate = Rate(count, listed, usable, edited.sleep.asleep, edited.sleep.wake_share_as_sleep)
    if count.is_listed or not rate.hours:
        return rate
    # A network's count loses the part that lies in excluded time.
    weights = np.repeat(count.by_epoch, EPOCH_S)[:seconds] * scored
    if not weights.any():
        weights = scored
    events = count.events * float(weights[usable].sum() / weights.sum())
    return replace(rate, event_count=count.correct_bias(events / rate.hours) * rate.hours)


def measure_headline(findings: Findings, edited: Edited) -> ReportedRates:
    rate = measure_rate(findings.headline_count, edited)
    obstructive = _measure_obstructive(findings, edited, rate)
    events = rate.event_count
    share = 1.0
    if obstructive:
        share = obstructive.ahi / max(obstructive.ahi, rate.ahi, TINY_AHI)
        if findings.headline != RULES:  # A network's total is never less than its part.
            events = max(events, obstructive.ahi * rate.hours)
    revised = replace(
        rate, event_count=_follow_review(events, edited), usable=rate.usable | edited.added
    )
    return ReportedRates(revised, obstructive, share)


def _measure_obstructive(findings: Findings, edited: Edited, total: Rate) -> Rate | None:
    if findings.obstructive is None:
        return None
    rate = measure_rate(findings.obstructive, edited)
    return rate if rate.is_enough and total.is_enough else None


def _follow_review(events: float, edited: Edited) -> float:
    """A network's count need not be that of its list. Removing every event still leaves none."""
    listed_before = len(select_respiratory(edited.automatic))
    listed_after = len(select_respiratory(edited.events))
    if listed_after < listed_before:
        return events * listed_after / listed_before
    return events + (listed_after - listed_before)


def list_rivals(
    findings: Findings, edited: Edited, rates: Mapping[str, Rate], headline: Rate
) -> dict[str, float]:
    """Return the other AHIs that the counted evidence allows, by where each comes from."""
    rivals = _list_other_estimates(findings, edited, rates, headline)
    if SPO2_AHI in rates:
        dips = sum(event.kind == "desaturation" for event in edited.events)
        odi = dips / rates[SPO2_AHI].hours
        if odi >= HIGH_ODI and odi + AHI_OFFSET > ODI_TO_AHI * (headline.ahi + AHI_OFFSET):
            rivals[ODI3] = odi * (1 + UNSEEN_WAKE * headline.wake_share_as_sleep)
    if findings.headline == RULES and not headline.count.is_calibrated:
        lowest_ahi = _measure_without_doubtful(edited, headline)
        if lowest_ahi is not None:
            rivals[SURE_EVENTS] = lowest_ahi
    return {name: round(float(ahi), 2) for name, ahi in rivals.items()}


def _list_other_estimates(
    findings: Findings, edited: Edited, rates: Mapping[str, Rate], headline: Rate
) -> dict[str, float]:
    """Each other estimator's AHI, and the headline's own from before a review changed it."""
    automatic = select_respiratory(edited.automatic)
    has_same_count = len(select_respiratory(edited.events)) == len(automatic)
    estimates = {}
    for name, rate in rates.items():
        if name == findings.headline and has_same_count:
            continue
        is_partial = rate.usable.sum() < LEAST_COVERAGE * headline.usable.sum()
        if findings.headline == RULES and is_partial:
            # The listed events are added for the hours that this estimator did not score.
            middles = (find_middle(event, findings.seconds) for event in automatic)
            missed = sum(not rate.usable[middle] for middle in middles)
            estimates[name] = (rate.event_count + missed) / headline.hours
        else:
            estimates[name] = rate.ahi
    return estimates


def _measure_without_doubtful(edited: Edited, headline: Rate) -> float | None:
    """The low end of the interval if every doubtful event is false. None if there are none.

    Pauses and dips in wake pass for events, and add most to the error of a low index.
    """
    events = select_respiratory(edited.events)
    doubtful = sum(is_unsure(event) or edited.sleep.seems_awake_at(event.onset) for event in events)
    if not doubtful:
        return None
    sure_ahi = headline.ahi * (1 - doubtful / len(events))
    lowest_error, *_ = headline.find_errors().quantiles
    return max(0.0, (sure_ahi + AHI_OFFSET) * math.exp(lowest_error) - AHI_OFFSET)
