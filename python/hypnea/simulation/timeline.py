"""What happens when: respiratory events, their look-alikes, and sensor faults."""

from dataclasses import dataclass, replace

import numpy as np

from hypnea.arrays import Integers, Mask, find_runs, paint_spans
from hypnea.result_parts import RESPIRATORY_KINDS
from hypnea.simulation.hypnogram import by_stage
from hypnea.simulation.noise import Rng, keep_by_chance, log_uniform
from hypnea.simulation.traits import Traits

# Dips stay clear of the 3% threshold on either side, so rounding never changes the truth.
SCORED_DIP, UNSCORED_DIP = 3.3, 1.9
DEEPEST_DIP = 35
CLEAR_START_S, CLEAR_END_S = 60, 45  # No episode is placed this near either end of the night.
TRIES_PER_EVENT = 40
BLINDING_FAULTS = ("probe_off", "flow_off")
FAULT_CHANCES = {
    "probe_off": 0.5,
    "flow_off": 0.1,
    "airflow": 0.08,
    "nasal_pressure": 0.08,
    "thorax": 0.08,
    "abdomen": 0.08,
    "ecg": 0.08,
}


@dataclass(frozen=True)
class Episode:
    """A respiratory event, or an unscored "pause", "shallow", "sigh", "arousal" or "movement".

    `airflow` is the share of normal airflow that is left, `dip` the fall in SpO2 that follows, and
    `arousal` the strength of the arousal at its end.
    """

    kind: str
    onset: float
    duration: float
    airflow: float = 1.0
    dip: float = 0.0
    arousal: float = 0.0

    @property
    def end(self) -> float:
        return self.onset + self.duration


@dataclass(frozen=True)
class Fault:
    """A span without signal: from one role's sensor, the oximeter, or both airflow sensors."""

    sensor: str
    onset: int
    end: int


@dataclass(frozen=True, eq=False)
class Timeline:
    """`scorable` marks the seconds of sleep in which a scorer could have seen an event."""

    seconds: int
    stages: Integers
    episodes: tuple[Episode, ...]
    faults: tuple[Fault, ...]
    scorable: Mask

    def of_kind(self, *kinds: str) -> list[Episode]:
        return [episode for episode in self.episodes if episode.kind in kinds]

    @property
    def ahi(self) -> float:
        return 3600 * len(self.of_kind(*RESPIRATORY_KINDS)) / max(1, int(self.scorable.sum()))


def draw_timeline(
    rng: Rng, seconds: int, stages: Integers, ahi: float, traits: Traits, *, adult: bool
) -> Timeline:
    faults = _draw_faults(rng, seconds, traits)
    blind = paint_spans(((f.onset, f.end) for f in faults if f.sensor in BLINDING_FAULTS), seconds)
    awake = by_stage(stages, (1, 0, 0, 0), seconds) > 0
    scorable = ~awake & ~blind
    planner = _Planner(rng, traits, scorable, adult=adult)
    hours = scorable.sum() / 3600
    planner.add_events(round(ahi * hours), stages)
    planner.add_look_alikes(hours)
    episodes = sorted(planner.episodes + _draw_restlessness(rng, awake), key=lambda e: e.onset)
    return Timeline(seconds, stages, tuple(episodes), faults, scorable)


def _draw_faults(rng: Rng, seconds: int, traits: Traits) -> tuple[Fault, ...]:
    faults = []
    for _ in range(rng.poisson(traits.faults_per_h * seconds / 3600)):
        sensor = str(rng.choice(list(FAULT_CHANCES), p=list(FAULT_CHANCES.values())))
        length = log_uniform(rng, 5, 900) if sensor == "probe_off" else log_uniform(rng, 180, 1500)
        onset = int(rng.integers(seconds))
        faults.append(Fault(sensor, onset, min(seconds, onset + round(min(length, seconds / 8)))))
    return tuple(faults)


def _draw_restlessness(rng: Rng, awake: Mask) -> list[Episode]:
    movements = []
    for start, stop in zip(*find_runs(awake), strict=True):
        onset = start + rng.uniform(3, 12)
        while onset < stop - 6:
            duration = min(log_uniform(rng, 3, 25), stop - 2 - onset)
            movements.append(Episode("movement", onset, duration, arousal=rng.uniform(0.6, 1.6)))
            onset += duration + 5 + rng.exponential(130)
    return movements


class _Planner:
    """Places episodes in scorable sleep so that none overlaps another."""

    def __init__(self, rng: Rng, traits: Traits, scorable: Mask, *, adult: bool) -> None:
        self.rng, self.traits, self.adult = rng, traits, adult
        self.free = scorable.copy()
        self.free[:CLEAR_START_S] = False
        self.free[-CLEAR_END_S:] = False
        self.breath_s = 60 / traits.breaths_per_min
        self.shortest_s = 10.5 if adult else 2.2 * self.breath_s
        self.episodes: list[Episode] = []

    def place(self, *episodes: Episode, clear_s: float = 3) -> bool:
        span = slice(max(0, int(episodes[0].onset - clear_s)), int(episodes[-1].end + clear_s) + 1)
        if span.stop > len(self.free) or not self.free[span].all():
            return False
        self.free[span] = False
        self.episodes += episodes
        return True

    def add_events(self, count: int, stages: Integers) -> None:
        rng, traits = self.rng, self.traits
        by_wake_light_deep_rem = np.array([0, 1, 0.4, traits.rem_preference])
        weights = by_wake_light_deep_rem[stages] + 1e-9
        starts = rng.choice(len(stages), TRIES_PER_EVENT * count, p=weights / weights.sum())
        cluster_size = traits.cluster_size * (1 + count / 60)
        cluster_onsets = (starts + rng.random(len(starts))) * len(self.free) / len(stages)
        for cluster_onset in cluster_onsets:
            onset: float = cluster_onset
            for _ in range(rng.geometric(1 / cluster_size)):
                if len(self.episodes) >= count:
                    return
                event = self.draw_event(onset)
                if not self.place(event):
                    break
                gap_s = traits.event_gap_s * rng.lognormal(0, 0.4)
                onset = event.end + max(8, 3 * self.breath_s, gap_s)

    def draw_event(self, onset: float) -> Episode:
        rng, traits = self.rng, self.traits
        duration = float(np.clip(traits.event_length_s * rng.lognormal(0, 0.38), 0, 90))
        if duration < self.shortest_s:
            duration = self.shortest_s * rng.uniform(1, 1.4)
        dip = traits.dip_depth * (duration / traits.event_length_s) ** 0.7 * rng.lognormal(0, 0.4)
        scored_dip = min(SCORED_DIP + dip * rng.uniform(0.3, 1), DEEPEST_DIP)
        arousal = keep_by_chance(rng, 0.7, rng.uniform(0.5, 1.4))
        if rng.random() < traits.hypopnea_share:
            if rng.random() < traits.arousal_only_share:
                scored_dip = rng.uniform(0, UNSCORED_DIP)
                arousal = rng.uniform(0.9, 1.5)
            return Episode("hypopnea", onset, duration, rng.uniform(0.2, 0.64), scored_dip, arousal)
        kind = "obstructive_apnea"
        if rng.random() < traits.central_share:
            kind = "central_apnea"
        elif rng.random() < 0.17:
            kind = "mixed_apnea"
            duration = max(duration, 4 * self.breath_s)
        # A child's central pause of under 20 s is an apnea only if something follows from it.
        needs_dip = kind == "central_apnea" and duration < 21 and not self.adult
        dip = scored_dip if needs_dip or rng.random() < 0.7 else min(1.3 * dip, DEEPEST_DIP)
        return Episode(kind, onset, duration, rng.uniform(0, 0.07), dip, arousal)

    def draw_pause(self, onset: float) -> Episode:
        """A central pause that is too short, and too harmless, to score."""
        duration = self.rng.uniform(3.5, 8.5 if self.adult else 12)
        dip = self.rng.uniform(0, UNSCORED_DIP) * duration / 12
        return Episode("pause", onset, duration, self.rng.uniform(0, 0.05), dip)

    def add_look_alikes(self, hours: float) -> None:
        rng, traits = self.rng, self.traits

        def onsets(per_h: float) -> list[float]:
            return list(rng.uniform(0, len(self.free), rng.poisson(per_h * hours)))

        for onset in onsets(traits.periodic_runs_per_h):
            run = [self.draw_pause(onset)]
            for _ in range(rng.integers(2, 9)):
                run.append(self.draw_pause(run[-1].end + rng.uniform(3 * self.breath_s, 19)))
            self.place(*(replace(pause, dip=pause.dip / 2) for pause in run), clear_s=30)
        for onset in onsets(traits.sighs_per_h):
            sigh = Episode("sigh", onset, 1.3 * self.breath_s, rng.uniform(1.8, 3.2), arousal=0.4)
            pause = [self.draw_pause(sigh.end)] if rng.random() < 0.6 else []
            self.place(sigh, *pause, clear_s=25)
        for onset in onsets(traits.shallow_spells_per_h):
            duration = log_uniform(rng, 5, 40)
            dip = rng.uniform(0, UNSCORED_DIP)
            self.place(Episode("shallow", onset, duration, rng.uniform(0.5, 0.9), dip), clear_s=25)
        for onset in onsets(traits.stray_dips_per_h):
            airflow = rng.uniform(0.85, 1)
            dip = 2.6 + rng.exponential(1.3)
            duration = min(40, traits.event_length_s * rng.lognormal(0, 0.38))
            arousal = keep_by_chance(rng, 0.5, rng.uniform(0.4, 1.2))
            self.place(Episode("shallow", onset, duration, airflow, dip, arousal), clear_s=30)
        for onset in onsets(traits.arousals_per_h):
            kind = "movement" if rng.random() < 0.3 else "arousal"
            duration = log_uniform(rng, 3, 25 if kind == "movement" else 14)
            self.place(Episode(kind, onset, duration, arousal=rng.uniform(0.5, 1.5)), clear_s=8)
