"""The pulse wave, body position, CO2 and snoring."""

import numpy as np

from hypnea.arrays import Floats, paint_spans
from hypnea.result_parts import RESPIRATORY_KINDS
from hypnea.simulation.hypnogram import by_stage
from hypnea.simulation.noise import Rng, add_at, lag, log_uniform, wander
from hypnea.simulation.timeline import Timeline
from hypnea.simulation.traits import Traits

PLETH_HZ, SNORE_HZ = 75.0, 100.0
POSITION_NAMES = ((1.0, "left"), (2.0, "right"), (3.0, "supine"), (4.0, "prone"))
POSITION_CHANCES = (0.22, 0.22, 0.44, 0.12)


def synthesise_pleth(rng: Rng, beats_s: Floats, timeline: Timeline) -> Floats:
    """Pulses with a dicrotic wave, which shrink after each arousal and are shaken by movement."""
    time = np.arange(round(timeline.seconds * PLETH_HZ)) / PLETH_HZ
    phase = np.interp(time - 0.2, beats_s, np.arange(len(beats_s))) % 1
    rise = phase / rng.uniform(0.16, 0.24)
    wave = rise**3 * np.exp(3 - 3 * rise)
    wave += rng.uniform(0.05, 0.35) * np.exp(-(((phase - 0.55) / 0.13) ** 2))
    log_size = 0.15 * wander(rng, timeline.seconds, 300)
    constriction = np.interp(range(25), (0, 6, 25), (0, 1, 0))  # Second by second.
    for episode in timeline.episodes:
        start = episode.end if episode.kind in RESPIRATORY_KINDS else episode.onset
        add_at(log_size, start, -0.6 * episode.arousal * constriction)
    wave = (wave - wave.mean()) * np.interp(time, np.arange(timeline.seconds), np.exp(log_size))
    wave += 0.1 * wander(rng, len(time), 3 * PLETH_HZ) + 0.005 * rng.standard_normal(len(time))
    for movement in timeline.of_kind("movement"):
        jolts = wander(rng, round(movement.duration * PLETH_HZ), PLETH_HZ / 2)
        add_at(wave, movement.onset * PLETH_HZ, log_uniform(rng, 0.1, 2) * jolts)
    for fault in timeline.faults:
        if fault.sensor == "probe_off":
            wave[round(fault.onset * PLETH_HZ) : round(fault.end * PLETH_HZ)] = 0
    return np.clip(wave, -1.5, 1.5) * rng.choice([-1, 1, 1]) * log_uniform(rng, 0.1, 1000)


def draw_position(rng: Rng, timeline: Timeline) -> Floats:
    """Codes at 1 Hz. The sleeper turns at some of the movements, and no event depends on it."""
    codes = np.empty(timeline.seconds)
    turns_s = [int(one.onset) for one in timeline.of_kind("movement") if rng.random() < 0.3]
    for turn_s in (0, *turns_s):
        codes[turn_s:] = rng.choice([code for code, _ in POSITION_NAMES], p=POSITION_CHANCES)
    return codes


def draw_co2(rng: Rng, timeline: Timeline, traits: Traits) -> Floats:
    """Transcutaneous readings at 1 Hz, in mmHg: lower awake, and raised by each event."""
    level = traits.co2_mmhg + by_stage(timeline.stages, (-4, 0, 0.5, 1.5), timeline.seconds)
    spans = ((event.onset, event.end) for event in timeline.of_kind(*RESPIRATORY_KINDS))
    level += 8 * paint_spans(spans, timeline.seconds) + 0.7 * wander(rng, timeline.seconds, 900)
    return lag(level, 90).round(1)


def synthesise_snore(rng: Rng, timeline: Timeline, traits: Traits) -> Floats:
    """A burst of noise with each breath around an obstruction."""
    obstructed = timeline.of_kind("obstructive_apnea", "mixed_apnea", "hypopnea")
    snoring = paint_spans(((e.onset - 30, e.end + 10) for e in obstructed), timeline.seconds)
    apneas = [(event.onset, event.end) for event in obstructed if event.kind != "hypopnea"]
    snoring &= ~paint_spans(apneas, timeline.seconds)
    time = np.arange(round(timeline.seconds * SNORE_HZ)) / SNORE_HZ
    breaths = np.maximum(np.sin(2 * np.pi * time * traits.breaths_per_min / 60), 0) ** 2
    return (0.03 + breaths * snoring.repeat(round(SNORE_HZ))) * rng.standard_normal(len(time))
