"""What happens in a training night, and what the oximeter shows of it; not yet the breathing."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hypnea.arrays import Floats, Integers, Mask, find_runs, paint_spans
from hypnea.dsp.spans import widen
from hypnea.night import ADULT_YEARS
from hypnea.result_parts import EPOCH_S, LIGHT, WAKE
from hypnea.rules import find_desaturations
from hypnea.shipped.draws import pick, pick_by_chance, sometimes
from hypnea.shipped.public import PublicNight, flag_each_second, list_events
from hypnea.simulation.heart import draw_heart_rate
from hypnea.simulation.noise import Rng, log_uniform
from hypnea.simulation.oximeter import draw_spo2, read_pulse
from hypnea.simulation.timeline import Episode, Timeline, draw_timeline
from hypnea.simulation.traits import Traits, draw_traits

ADULT_SHARE = 0.45
# Chances of wake, light, deep and REM sleep for each spell of a few minutes.
STAGE_CHANCES = (0.12, 0.5, 0.16, 0.22)
UNSCORED_GAP_S = 55
LOWEST_REAL_SPO2 = 40  # Readings this low mean that the probe is off, and are left as they are.
SCORED_DIP = 3
APNEA_CHANCES = {"obstructive_apnea": 0.82, "central_apnea": 0.1, "mixed_apnea": 0.08}


@dataclass(frozen=True, eq=False)
class NightPlan:
    """`spo2` and `pulse` are at 1 Hz, as displayed."""

    age_years: float
    traits: Traits
    timeline: Timeline
    spo2: Floats
    pulse: Floats | None


def draw_age(rng: Rng, *, adult: bool) -> float:
    return rng.uniform(ADULT_YEARS, 80) if adult else 17.9 * rng.random() ** 1.4


def invent_plan(
    rng: Rng, seconds: int, quiet_spo2: Sequence[Floats], ahi: float | None = None
) -> NightPlan:
    """Events from one in a night to back to back, on real quiet SpO2 if there is any."""
    adult = rng.random() < ADULT_SHARE
    age_years = draw_age(rng, adult=adult)
    traits = draw_traits(rng, age_years)
    crowded = ahi is None and rng.random() < 0.22
    traits = replace(
        traits,
        breaths_per_min=traits.breaths_per_min * rng.uniform(0.9, 1.15),
        event_length_s=log_uniform(rng, 13, 42) if adult else log_uniform(rng, 6, 22),
        event_gap_s=log_uniform(rng, 8, 28 if crowded else 60),
        cluster_size=20 if crowded else log_uniform(rng, 1, 5),
        arousal_only_share=rng.uniform(0.05, 0.55 if crowded else 0.3),
        dip_lag_s=rng.uniform(8, 36) if adult else rng.uniform(4, 26),
        shallow_spells_per_h=log_uniform(rng, 2, 16),
        stray_dips_per_h=log_uniform(rng, 0.5, 10),
        sighs_per_h=log_uniform(rng, 1, 8),
        periodic_runs_per_h=rng.uniform(0, 0.8),
    )
    if ahi is None:
        back_to_back = 3600 / (traits.event_length_s + traits.event_gap_s)
        ahi = rng.uniform(0.4, 0.85) * back_to_back if crowded else log_uniform(rng, 1, 35)
    timeline = draw_timeline(rng, seconds, _draw_stages(rng, seconds), ahi, traits, adult=adult)
    episodes = [_blur_threshold(rng, episode, adult=adult) for episode in timeline.episodes]
    timeline = replace(timeline, episodes=(*episodes, *_draw_waking_dips(rng, timeline)))
    background = None
    if quiet_spo2 and rng.random() < 0.6:
        background = pick(rng, quiet_spo2)
        background = np.roll(background, rng.integers(len(background)))
    spo2, _ = draw_spo2(rng, timeline, traits, background)
    pulse = read_pulse(rng, draw_heart_rate(rng, timeline, traits, None), timeline, traits)
    return NightPlan(age_years, traits, timeline, spo2, pulse)


def _draw_stages(rng: Rng, seconds: int) -> Integers:
    epochs = math.ceil(seconds / EPOCH_S)
    spells = rng.choice(len(STAGE_CHANCES), epochs, p=STAGE_CHANCES)
    stages = spells.repeat(rng.integers(2, 20, epochs))[:epochs]
    if rng.random() < 0.12:
        start = rng.integers(epochs // 2)
        stages[start : start + epochs // 2] = WAKE
    return stages


def _blur_threshold(rng: Rng, episode: Episode, *, adult: bool) -> Episode:
    """The simulator keeps clear of each threshold; people do not."""
    if episode.kind == "hypopnea":
        if episode.dip < SCORED_DIP:
            return replace(episode, dip=rng.uniform(0, SCORED_DIP), airflow=rng.uniform(0.1, 0.55))
        dip = max(SCORED_DIP, episode.dip - rng.uniform(0, 1))
        return replace(episode, dip=dip, airflow=rng.uniform(0.1, 0.68))
    if episode.kind == "shallow" and episode.dip < 2.5:
        return replace(
            episode, airflow=rng.uniform(0.4, 0.9), arousal=sometimes(rng, 0.5, chance=0.25)
        )
    if episode.kind == "pause" and rng.random() < 0.2:
        return replace(episode, duration=episode.duration * (1.15 if adult else 1.4))
    return episode


def _draw_waking_dips(rng: Rng, timeline: Timeline) -> list[Episode]:
    """SpO2 is restless in someone awake, and nobody scores it."""
    awake = np.flatnonzero(timeline.stages == WAKE)
    count = rng.poisson(len(awake) * EPOCH_S / 3600 * log_uniform(rng, 2, 40))
    return [
        Episode("shallow", onset, rng.uniform(6, 25), rng.uniform(0.6, 1), 2 + rng.exponential(1.5))
        for onset in EPOCH_S * (rng.choice(awake, count) + rng.random(count))
        if onset < timeline.seconds - EPOCH_S
    ]


class RealEvent(NamedTuple):
    """`is_apnea` is None where the scorer gave no type."""

    onset: float
    end: float
    is_apnea: bool | None = None


@dataclass(frozen=True, eq=False)
class OximeterNight:
    """A real night with no breathing signals. `stray_dips` are the spans behind unscored dips."""

    spo2: Floats
    pulse: Floats | None
    awake: Mask
    events: Sequence[RealEvent]
    stray_dips: Sequence[tuple[float, float]]

    @classmethod
    def load(cls, night: PublicNight) -> "OximeterNight":
        arrays = night.arrays()
        rng = np.random.default_rng(list(night.name.encode()))
        spo2 = arrays["spo2"].astype(np.float32)
        seconds = len(spo2)
        causes = _find_causes(rng, spo2)
        if "event_onset" in arrays:
            events = [
                RealEvent(event.onset, event.end, is_apnea=event.kind != "hypopnea")
                for event in list_events(arrays)
            ]
        else:
            events = _place_flagged_events(rng, flag_each_second(arrays, seconds), causes)
        taken = widen(paint_spans(((event.onset, event.end) for event in events), seconds), 8)
        stray = [(onset, end) for onset, end in causes if not taken[int(onset) : int(end)].any()]
        return cls(spo2, arrays.get("pulse"), _find_awake(arrays, seconds), events, stray)


def _find_awake(arrays: dict[str, np.ndarray], seconds: int) -> Mask:
    awake = np.zeros(seconds, dtype=bool)
    if "awake" in arrays:
        scored = arrays["awake"]
    elif "stages" in arrays:
        scored = arrays["stages"].repeat(EPOCH_S) == WAKE
    else:
        return awake
    awake[: len(scored)] = scored[:seconds]
    return awake


def _place_flagged_events(
    rng: Rng, flagged: Mask, causes: Sequence[tuple[float, float]]
) -> list[RealEvent]:
    """Model-labelled: an event just before each flagged dip, and more in flags that have none."""
    spans = [(onset, end) for onset, end in causes if flagged[int(onset) : int(end) + 5].any()]
    explained = widen(paint_spans(spans, len(flagged)), 10)
    spans += _fill_flagged(rng, flagged & ~explained)
    return [RealEvent(onset, end) for onset, end in sorted(spans)]


def _find_causes(rng: Rng, spo2: Floats) -> list[tuple[float, float]]:
    """For each dip, the span in which breathing would have had to fall."""
    lag_s = rng.uniform(10, 30)
    previous_end = 0.0
    spans = []
    for dip in find_desaturations(np.where(spo2 > LOWEST_REAL_SPO2, spo2, np.nan), 2.5):
        end = dip.nadir_time - lag_s + rng.normal(0, 2)
        length_s = np.clip((dip.nadir_time - dip.onset) * rng.uniform(0.7, 1.1), 11, 75)
        onset = max(end - length_s, previous_end + 8)
        if end - onset >= 10:
            spans.append((onset, end))
            previous_end = end
    return spans


def _fill_flagged(rng: Rng, unexplained: Mask) -> list[tuple[float, float]]:
    """The scorer saw events here that left no dip."""
    return [
        (onset, onset + rng.uniform(11, 28))
        for start, stop in zip(*find_runs(unexplained), strict=True)
        for onset in np.arange(start + rng.uniform(0, 12), stop - 28, UNSCORED_GAP_S)
    ]


def plan_from_oximetry(rng: Rng, seconds: int, night: OximeterNight) -> NightPlan:
    """A stretch of real SpO2 with its real events; for a child, quicker and shallower."""
    adult = rng.random() < 0.65
    age_years = draw_age(rng, adult=adult)
    traits = draw_traits(rng, age_years)
    speed = rng.uniform(0.9, 1.15) if adult else min(2.2, traits.breaths_per_min / 13)
    start = rng.uniform(0, max(0, len(night.spo2) - speed * seconds))
    picks = np.minimum(start + speed * np.arange(seconds), len(night.spo2) - 1).astype(int)

    def retime(onset: float, end: float) -> tuple[float, float]:
        return (onset - start) / speed, (end - onset) / speed

    def inside(onset: float, end: float) -> bool:
        return picks[0] <= onset and end < picks[-1]

    episodes = [
        _draw_event(rng, traits, *retime(onset, end), is_apnea=is_apnea)
        for onset, end, is_apnea in night.events
        if inside(onset, end)
    ]
    episodes += [
        Episode("shallow", *retime(*span), rng.uniform(0.72, 1), arousal=rng.uniform(-0.5, 0.5))
        for span in night.stray_dips
        if inside(*span)
    ]
    stages = np.where(night.awake[picks[::EPOCH_S]], WAKE, LIGHT)
    # The simulator adds the sighs, stirrings and faults, wherever there is room for them.
    extras = draw_timeline(rng, seconds, stages, 0, traits, adult=adult)
    taken = widen(paint_spans(((e.onset, e.end) for e in episodes), seconds), 12)
    episodes += [e for e in extras.episodes if not taken[int(e.onset) : int(e.end) + 1].any()]
    spo2 = night.spo2[picks]
    if not adult:
        spo2 = scale_dips(spo2, rng.uniform(0.65, 1), baseline=99)
    pulse = None if night.pulse is None else night.pulse[picks] * traits.beats_per_min / 65
    timeline = replace(extras, episodes=tuple(sorted(episodes, key=lambda e: e.onset)))
    return NightPlan(age_years, traits, timeline, np.round(spo2), pulse)


def scale_dips(spo2: Floats, factor: float, *, baseline: int) -> Floats:
    """Scale each reading's distance from `baseline`, and round it as an oximeter would."""
    scaled = np.round(baseline - (baseline - spo2) * factor)
    return np.where(spo2 > LOWEST_REAL_SPO2, scaled, spo2)


def _draw_event(
    rng: Rng, traits: Traits, onset: float, duration: float, *, is_apnea: bool | None
) -> Episode:
    arousal = rng.uniform(0.3, 1.4)
    if is_apnea is None:
        is_apnea = rng.random() > traits.hypopnea_share
    if not is_apnea:
        return Episode("hypopnea", onset, duration, rng.uniform(0.12, 0.68), arousal=arousal)
    kind = pick_by_chance(rng, APNEA_CHANCES)
    return Episode(kind, onset, duration, rng.uniform(0, 0.1), arousal=arousal)
