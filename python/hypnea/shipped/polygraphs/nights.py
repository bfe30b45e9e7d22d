"""Whole training nights, as raw signals with their labels."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hypnea.arrays import Floats, Mask, find_runs
from hypnea.cleaning import artefact_mask, clean
from hypnea.cohorts.scored import ScoredNight
from hypnea.night import ADULT_YEARS
from hypnea.recording import BREATHING_ROLES, Recording
from hypnea.result_parts import RESPIRATORY_KINDS, Event
from hypnea.rules import find_desaturations
from hypnea.rules.criteria import DEFAULT_RULES
from hypnea.shipped.draws import pick_by_chance, sometimes
from hypnea.shipped.polygraphs.drive import draw_drive
from hypnea.shipped.polygraphs.plans import NightPlan, draw_age, scale_dips
from hypnea.shipped.polygraphs.real_breaths import BreathBank
from hypnea.shipped.polygraphs.real_nights import BREATH_S, RealPolygraph
from hypnea.shipped.polygraphs.sensors import Signals, record_sensors
from hypnea.simulation import simulate
from hypnea.simulation.noise import Rng, log_uniform

SENSOR_SETS = {
    BREATHING_ROLES: 0.16,
    ("airflow", "thorax", "abdomen"): 0.16,
    ("nasal_pressure", "thorax", "abdomen"): 0.16,
    ("airflow", "thorax"): 0.13,
    ("airflow", "abdomen"): 0.07,
    ("nasal_pressure", "thorax"): 0.09,
    ("nasal_pressure", "abdomen"): 0.06,
    ("airflow", "nasal_pressure"): 0.02,
    ("airflow",): 0.08,
    ("nasal_pressure",): 0.07,
}
# Children's breathing that is read by the adult rules shows a network where the two differ.
CHILD_READ_AS_ADULT_SHARE = 0.12


@dataclass(frozen=True, eq=False)
class SyntheticNight:
    """Per second, `unknown` is where events are in doubt, and `unmarked` where movements are."""

    scored: ScoredNight
    unknown: Mask | None = None
    unmarked: Mask | None = None


@dataclass(frozen=True)
class SyntheticEntry:
    """One such night, as a `NightEntry`."""

    name: str
    split: str
    synthesise: Callable[[Rng], SyntheticNight]
    source: str = "simulated"

    @property
    def subject(self) -> str:
        return self.name

    @property
    def fingerprint(self) -> str:
        return hashlib.sha256(self.name.encode()).hexdigest()[:16]

    @property
    def revision(self) -> str:
        return self.fingerprint

    def make(self) -> SyntheticNight:
        return self.synthesise(np.random.default_rng(int(self.fingerprint, 16)))

    def load(self) -> ScoredNight:
        """With the dips and the lost signal marked too, as they are in the training labels."""
        scored = self.make().scored
        night = clean(scored.recording, scored.age_years)
        dips = [] if night.spo2 is None else find_desaturations(night.spo2)
        marks = [Event("desaturation", dip.onset, dip.duration, 1.0) for dip in dips]
        marks += _as_events("artefact", artefact_mask(night))
        return replace(scored, events=(*(scored.events or ()), *marks))


def draw_roles(rng: Rng) -> tuple[str, ...]:
    return pick_by_chance(rng, SENSOR_SETS)


def synthesise_planned(
    rng: Rng, plan: NightPlan, bank: BreathBank, roles: Sequence[str] | None = None
) -> SyntheticNight:
    """Give a planned night real breaths."""
    timeline = plan.timeline
    breath_s = 60 / plan.traits.breaths_per_min
    drive = draw_drive(rng, timeline, breath_s)
    signals = record_sensors(rng, roles or draw_roles(rng), bank, drive, timeline, breath_s)
    age_years = plan.age_years
    if age_years < ADULT_YEARS and rng.random() < CHILD_READ_AS_ADULT_SHARE:
        age_years = ADULT_YEARS
    events = [
        Event(episode.kind, episode.onset, episode.duration, 1.0)
        for episode in timeline.of_kind(*RESPIRATORY_KINDS)
        if age_years < ADULT_YEARS or round(episode.duration) >= DEFAULT_RULES.adult_shortest_s
    ]
    signals |= _read_oximeter(rng, plan.spo2, plan.pulse, events)
    events += [Event("artefact", e.onset, e.duration, 1.0) for e in timeline.of_kind("movement")]
    recording = Recording.from_arrays(**signals)
    return SyntheticNight(ScoredNight(recording, age_years, timeline.stages, tuple(events)))


def synthesise_from_real(
    rng: Rng, seconds: int, night: RealPolygraph, bank: BreathBank
) -> SyntheticNight:
    """A stretch of a real night, at an adult's pace or a child's."""
    adult = rng.random() < 0.55
    speed = rng.uniform(1, 1.2) if adult else rng.uniform(1.2, 2.2)
    moments = night.pick_seconds(rng, seconds, speed)
    if rng.random() < 0.5:
        breathing = night.replay(rng, moments, speed)
    else:
        breathing = night.rebreathe(rng, moments, BREATH_S / speed * rng.uniform(0.75, 1.1), bank)
    roles = draw_roles(rng)
    signals = {role: breathing[role] for role in roles if role in breathing}
    if "airflow" not in roles:
        signals["nasal_pressure"] = breathing["airflow"]
    picks = moments.astype(int)
    events = _as_events("respiratory", night.in_event[picks])
    # Oximeters differ in their delay.
    delayed = np.clip(picks + rng.integers(-10, 6), 0, len(night.flagged) - 1)
    spo2 = night.signals["spo2"][delayed]
    pulse = night.signals["pulse"][picks]
    # These adults' dips are far deeper than most, and would give every event away.
    if night.flagged.mean() > 0.1:
        spo2 = scale_dips(spo2, log_uniform(rng, 0.2, 1), baseline=98)
    signals |= _read_oximeter(rng, spo2, pulse * speed**0.6, events)
    scored = ScoredNight(
        Recording.from_arrays(**signals), draw_age(rng, adult=adult), None, tuple(events)
    )
    return SyntheticNight(scored, unknown=night.doubtful[picks], unmarked=~night.flagged[picks])


def synthesise_simulated(rng: Rng, seconds: int) -> SyntheticNight:
    """The simulator's own night: one more family of waves and events."""
    adult = rng.random() < 0.25
    night = simulate(
        int(rng.integers(10_000_000, 20_000_000)),
        age_years=rng.uniform(ADULT_YEARS, 75) if adult else None,
        ahi=log_uniform(rng, 3, 60),
        hours=seconds / 3600,
        roles=("spo2", "pulse", *draw_roles(rng)),
    )
    return SyntheticNight(ScoredNight(night.recording, night.age_years, night.stages, night.events))


def _as_events(kind: str, mask: Mask) -> list[Event]:
    runs = zip(*find_runs(mask), strict=True)
    return [Event(kind, float(start), float(stop - start), 1.0) for start, stop in runs]


def _read_oximeter(
    rng: Rng, spo2: Floats, pulse: Floats | None, events: Sequence[Event]
) -> Signals:
    """Some oximeters drop out for a few seconds when the sleeper stirs."""
    lost = np.zeros(len(spo2), dtype=bool)
    chance = sometimes(rng, rng.uniform(0, 0.5), chance=0.3)
    for event in events:
        if rng.random() < chance:
            start = round(event.end + rng.uniform(0, 20))
            lost[start : start + round(log_uniform(rng, 2, 12))] = True
    readings = {"spo2": spo2} if pulse is None else {"spo2": spo2, "pulse": np.round(pulse)}
    return {role: (np.where(lost, np.nan, values), 1.0) for role, values in readings.items()}
