"""Findings that need attention whatever the AHI. docs/reference/results.md has the sources."""

from collections.abc import Iterator, Sequence

import numpy as np

from hypnea.arrays import Floats, Mask, median
from hypnea.cleaning.dropouts import ROUNDING, STEEPEST_FALL_PER_S
from hypnea.cleaning.oximeter import OXYGEN_LAG_S
from hypnea.detection.facts import Findings
from hypnea.detection.timeline import is_awake
from hypnea.findings import APNEA_KINDS, Alert, Event, Stages
from hypnea.messages import Message
from hypnea.night import LEAST_USABLE_S
from hypnea.rules import Desaturation

OXYGEN_KINDS = ("hypoxemia", "deep_desaturation")
MOST_HARMLESS = 3  # As the McGill score allows of deep dips.
SENSOR_CHECK_S = 1800  # An adult is asked to hold their breath while the sensors are checked.


def find_oxygen_alerts(
    findings: Findings, spo2: Floats, dips: Sequence[Desaturation], asleep: Mask, nadir: float
) -> Iterator[Alert]:
    """`spo2` is NaN where nothing counts. Staging is fallible, so all of the rest is judged too."""
    rules = findings.rules
    yield from _find_hypoxemia(findings, spo2, asleep)
    repeated = [d for d in dips if d.nadir < rules.repeated_desaturation_below - ROUNDING]
    deep = [d for d in dips if d.nadir < rules.deep_desaturation_below - ROUNDING]
    # A quicker fall may be the probe moving, and one of those raises no alert.
    is_gradual = any(d.depth <= STEEPEST_FALL_PER_S * (d.nadir_time - d.onset + 2) for d in deep)
    if len(deep) > MOST_HARMLESS or is_gradual:
        yield _describe_dips(deep, rules.deep_desaturation_below, nadir)
    elif len(repeated) > MOST_HARMLESS and findings.age_group != "infant":
        yield _describe_dips(repeated, rules.repeated_desaturation_below, nadir)


def find_breathing_alerts(
    findings: Findings,
    events: Sequence[Event],
    stages: Stages | None,
    dips: Sequence[Desaturation],
    hours: float,
) -> Iterator[Alert]:
    """`events` are the apneas and hypopneas in the scored `hours`."""
    rules, checked_s = findings.rules, SENSOR_CHECK_S * (findings.age_group == "adult")
    lows = [dip for dip in dips if dip.nadir < rules.hypoxemia_below - ROUNDING]
    long = select_long_apneas(findings, events)
    # Breath that is held while awake, as in a sensor check, counts only if SpO2 falls low.
    lengths = [
        event.duration
        for event in long
        if len(long) > MOST_HARMLESS
        or (event.onset >= checked_s and not is_awake(stages, event.onset))
        or any(event.onset <= d.nadir_time and d.onset <= event.end + OXYGEN_LAG_S for d in lows)
    ]
    if lengths:
        subject = f"{len(lengths)} long apneas lasted up to" if lengths[1:] else "One apnea lasted"
        text = f"{subject} {max(lengths):.0f} s."
        yield _alert(Message("long_apnea", text, apneas=len(lengths), longest_s=max(lengths)))
    central = sum(event.kind == "central_apnea" for event in events)
    rate, is_infant = central / max(hours, 1.0), findings.age_group == "infant"
    least = rules.infant_central_per_hour if is_infant else rules.central_per_hour
    if rate >= least and central > rules.central_share * len(events):
        text = (
            f"{central} of {len(events)} events are central apneas, {rate:.1f} an hour. They are "
            "not caused by a narrow airway, and need their own assessment."
        )
        yield _alert(
            Message("central_predominant", text, central=central, events=len(events), per_hour=rate)
        )


def select_long_apneas(findings: Findings, events: Sequence[Event]) -> list[Event]:
    rules = findings.rules
    shortest_s = rules.infant_long_apnea_s if findings.age_group == "infant" else rules.long_apnea_s
    return [event for event in events if event.kind in APNEA_KINDS and event.duration >= shortest_s]


def _find_hypoxemia(findings: Findings, spo2: Floats, asleep: Mask) -> Iterator[Alert]:
    rules, valid, signs = findings.rules, np.isfinite(spo2), []
    usual = float(median(spo2[valid]))
    if is_baseline_low := usual <= rules.low_baseline + ROUNDING:
        signs.append(f"its baseline is low, with a median of {usual:.0f}%")
    levels = [(rules.hypoxemia_below, False)]
    levels += [(rules.low_baseline, True)] * (findings.age_group == "child")
    time_low = None
    for level, is_included in levels:
        low = spo2 <= level + ROUNDING if is_included else spo2 < level - ROUNDING
        # In a few minutes of sleep, one brief dip would be a large share.
        sleep_s = max(int(np.count_nonzero(valid & asleep)), LEAST_USABLE_S)
        share = max(float(low[valid].mean()), np.count_nonzero(low & asleep) / sleep_s)
        if share > rules.hypoxemia_share:
            words, minutes = (
                f"{level:g}% or less" if is_included else f"under {level:g}%",
                low.sum() / 60,
            )
            signs.append(f"it was {words} for {minutes:.0f} min, or {share:.1%} of the night")
            time_low = {
                "at_most" if is_included else "under": level,
                "minutes": minutes,
                "share": share,
            }
            break
    if signs:
        text = f"SpO2 shows hypoxemia: {', and '.join(signs)}."
        low_median = usual if is_baseline_low else None
        yield _alert(Message("hypoxemia", text, low_median=low_median, time_low=time_low))


def _describe_dips(dips: Sequence[Desaturation], level: float, nadir: float) -> Alert:
    times = "once" if len(dips) == 1 else f"{len(dips)} times"
    text = f"SpO2 fell under {level:g}% {times}, to {nadir:.0f}%."
    return _alert(Message("deep_desaturation", text, level=level, times=len(dips), nadir=nadir))


def _alert(message: Message) -> Alert:
    return Alert(message.code, message)
