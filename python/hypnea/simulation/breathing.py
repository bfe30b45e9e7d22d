"""Breaths, and what a thermistor, a nasal cannula and two belts record of them."""

from dataclasses import dataclass

import numpy as np

from hypnea.arrays import Floats
from hypnea.recording import FLOW_ROLES
from hypnea.result_parts import RESPIRATORY_KINDS
from hypnea.simulation.hypnogram import by_stage
from hypnea.simulation.noise import Rng, add_at, lag, log_uniform, wander
from hypnea.simulation.timeline import Episode, Timeline
from hypnea.simulation.traits import Traits

CONTROL_HZ = 5
SLOWEST_MODELLED_HZ = 10


@dataclass(frozen=True, eq=False)
class Breaths:
    """The body's side of breathing, sampled at `rate` hertz. Amplitudes are 1 at rest.

    `phase` is in radians, and `paradox` is how far the chest lags the abdomen.
    """

    rate: float
    phase: Floats
    airflow: Floats
    effort: Floats
    paradox: Floats
    heartbeat: Floats


def draw_breaths(rng: Rng, timeline: Timeline, traits: Traits, heart_rate: Floats) -> Breaths:
    time = np.arange(timeline.seconds * CONTROL_HZ) / CONTROL_HZ
    breath = CONTROL_HZ * 60 / traits.breaths_per_min
    unrest = by_stage(timeline.stages, (2.2, 1, 0.6, 1.7), timeline.seconds).repeat(CONTROL_HZ)
    unrest = traits.breath_variability * lag(unrest, 50)
    pace = np.exp(0.07 * unrest * wander(rng, len(time), breath))
    pace *= np.exp(0.04 * wander(rng, len(time), 600 * CONTROL_HZ))
    depth = np.exp(0.09 * unrest * wander(rng, len(time), breath * rng.uniform(0.7, 2.5)))
    airflow, effort, paradox = np.ones(len(time)), np.ones(len(time)), np.zeros(len(time))
    for episode in timeline.episodes:
        _shape_episode(rng, episode, traits, airflow, effort, paradox)
    # A breath's depth is relative to the breaths around it, so an event keeps its stated fall.
    depth = 1 + (depth - 1) * np.minimum(airflow, 1) ** 2
    edge = CONTROL_HZ * log_uniform(rng, 0.1, 0.8)
    rate = traits.breathing_hz * np.ceil(SLOWEST_MODELLED_HZ / traits.breathing_hz)
    fine_time = np.arange(round(timeline.seconds * rate)) / rate

    def refine(values: Floats) -> Floats:
        return np.interp(fine_time + edge / CONTROL_HZ, time, lag(values, edge)).astype(np.float32)

    def refine_phase(cycles: Floats, at: Floats) -> Floats:
        return (2 * np.pi * (np.interp(fine_time, at, cycles) % 1)).astype(np.float32)

    return Breaths(
        rate=rate,
        phase=refine_phase(np.cumsum(pace) / breath, time),
        airflow=refine(airflow * depth),
        effort=refine(effort * depth),
        paradox=refine(paradox),
        heartbeat=np.sin(
            refine_phase(np.cumsum(heart_rate) / 60, np.arange(0.0, timeline.seconds))
        ),
    )


def _shape_episode(
    rng: Rng, episode: Episode, traits: Traits, airflow: Floats, effort: Floats, paradox: Floats
) -> None:
    start, stop = round(episode.onset * CONTROL_HZ), round(episode.end * CONTROL_HZ)
    span = slice(start, stop)
    length = stop - start
    airflow[span] = effort[span] = episode.airflow
    if episode.kind in ("obstructive_apnea", "mixed_apnea", "hypopnea"):
        first = traits.obstructed_effort * rng.uniform(0.75, 1.25)
        effort[span] = np.linspace(first, first * rng.uniform(0.9, 1.8), length)
        paradox[span] = rng.uniform(0, np.pi) * (1 - episode.airflow)
    if episode.kind == "hypopnea":
        airflow[span] *= np.linspace(1, -1, length) * rng.uniform(-0.05, 0.12) + 1
        if rng.random() < 0.25:
            effort[span] = airflow[span]
    if episode.kind in ("central_apnea", "pause"):
        effort[span] = rng.uniform(0, 0.05)
    if episode.kind == "mixed_apnea":
        effort[start : start + round(length * rng.uniform(0.35, 0.65))] = rng.uniform(0, 0.05)
    if episode.kind == "movement" and rng.random() < 0.35:
        # People hold their breath as they turn over.
        airflow[span] = rng.uniform(0.05, 0.6)
    if episode.kind in (*RESPIRATORY_KINDS, "arousal", "movement"):
        extra = traits.recovery_breaths * (0.4 + episode.arousal) * rng.uniform(0.5, 1.1)
        recovery = np.linspace(extra, 0, round(CONTROL_HZ * rng.uniform(6, 14)))
        for drive in (airflow, effort):
            add_at(drive, stop if episode.kind in RESPIRATORY_KINDS else start, recovery)


def record_breathing(
    rng: Rng, role: str, breaths: Breaths, timeline: Timeline, traits: Traits
) -> Floats:
    """Return one sensor's signal at `traits.breathing_hz`, in arbitrary units."""
    rate = breaths.rate
    values = _sense(rng, role, breaths, traits)
    values = values + traits.cardiac_ripple * rng.uniform(0.2, 1) * breaths.heartbeat
    _add_gain_and_drift(rng, role, values, breaths, timeline, traits)
    _add_movements(rng, role, values, rate, timeline)
    noise = traits.breathing_noise * rng.uniform(0.5, 1.3)
    values += noise * rng.standard_normal(len(values), dtype=np.float32)
    limit = log_uniform(rng, 1.3, 3) if rng.random() < 0.3 else 12
    values = np.clip(values, -limit, limit)

    # A failed sensor reads zero, its amplifier's limit, or faint noise: each a level and a hiss.
    failures = ((0, 0), (limit, 0), (0, noise / 2))
    for fault in timeline.faults:
        if fault.sensor == role or (fault.sensor == "flow_off" and role in FLOW_ROLES):
            span = values[round(fault.onset * rate) : round(fault.end * rate)]
            level, hiss = failures[rng.integers(len(failures))]
            span[:] = level + hiss * rng.standard_normal(len(span))

    # Slow devices keep every nth sample, with no filter.
    values = values[:: round(rate / traits.breathing_hz)]
    polarity = rng.choice([-1, 1])
    return values * polarity * log_uniform(rng, 0.05, 500)


def _sense(rng: Rng, role: str, breaths: Breaths, traits: Traits) -> Floats:
    if role == "airflow":
        return _thermistor(rng, breaths, traits)
    if role == "nasal_pressure":
        return _cannula(rng, breaths, traits)
    return _belt(rng, breaths, is_chest=role == "thorax")


def _add_gain_and_drift(
    rng: Rng, role: str, values: Floats, breaths: Breaths, timeline: Timeline, traits: Traits
) -> None:
    drift = log_uniform(rng, 0.02, 0.5) * wander(rng, timeline.seconds, log_uniform(rng, 40, 400))
    if role != "nasal_pressure":
        # With no breath, a thermistor cools and the chest settles at the end of an expiration.
        size = breaths.airflow if role == "airflow" else breaths.effort
        stillness = 1 - np.minimum(size, 2.5)
        values += rng.uniform(-0.8, 0.8) * lag(stillness, breaths.rate * log_uniform(rng, 1.5, 8))
    values *= _to_rate(_draw_gain(rng, role, timeline, traits), len(values))
    values += _to_rate(drift, len(values)) * (0.1 if role == "nasal_pressure" else 1)


def _add_movements(rng: Rng, role: str, values: Floats, rate: float, timeline: Timeline) -> None:
    size = log_uniform(rng, 0.4, 4) if role in FLOW_ROLES else log_uniform(rng, 1.8, 6)
    for movement in timeline.of_kind("movement"):
        length = round(movement.duration * rate)
        jolts = wander(rng, length, rate * log_uniform(rng, 0.15, 3)) * np.hanning(length) ** 0.3
        add_at(values, movement.onset * rate, size * rng.uniform(0.6, 1.5) * jolts)


def _wave(rng: Rng, phase: Floats) -> Floats:
    """One breath per turn of `phase`, with unequal halves and a peak near 1."""
    skewed = phase + np.float32(rng.uniform(0, 0.6)) * np.cos(phase + np.float32(rng.uniform(0, 6)))
    wave = np.sin(skewed)
    # Real breaths often rest between expiration and inspiration.
    wave *= 1 + np.float32(rng.uniform(-0.1, 0.4)) * (np.cos(skewed) - 0.3)
    return wave - wave.mean()


def _thermistor(rng: Rng, breaths: Breaths, traits: Traits) -> Floats:
    # Temperature follows flow late, and overstates shallow breaths.
    swing = breaths.airflow ** np.where(breaths.airflow > 0.12, rng.uniform(0.85, 1), 1)
    lag_s = traits.thermistor_lag_s
    loss = np.hypot(1, 2 * np.pi * lag_s * traits.breaths_per_min / 60)
    return loss * lag(swing * _wave(rng, breaths.phase), lag_s * breaths.rate)


def _cannula(rng: Rng, breaths: Breaths, traits: Traits) -> Floats:
    wave = _wave(rng, breaths.phase)
    # A narrowed airway flattens the top of each inspiration.
    wave = np.minimum(wave, 1.2 - 0.2 * breaths.paradox)
    flow = breaths.airflow * wave
    return np.sign(flow) * np.abs(flow) ** np.float32(traits.pressure_exponent)


def _belt(rng: Rng, breaths: Breaths, *, is_chest: bool) -> Floats:
    usual_delay = np.float32(rng.uniform(1.2, 1.9))
    delay = usual_delay + breaths.paradox if is_chest else usual_delay
    return breaths.effort * _wave(rng, breaths.phase - delay)


def _draw_gain(rng: Rng, role: str, timeline: Timeline, traits: Traits) -> Floats:
    """Per second: a sensor shifts when the sleeper turns, and a cannula misses mouth breathing."""
    log_gain = 0.1 * wander(rng, timeline.seconds, 900)
    if role not in FLOW_ROLES:
        # The work of breathing passes back and forth between chest and abdomen.
        size = rng.uniform(0.03, 0.22)
        log_gain += size * wander(rng, timeline.seconds, log_uniform(rng, 10, 90))
    for movement in timeline.of_kind("movement"):
        if rng.random() < 0.25:
            turn = round(movement.onset + movement.duration / 2)
            log_gain[turn:] += rng.normal(0, 0.28) - 0.7 * log_gain[turn]
    if role == "nasal_pressure":
        for _ in range(rng.poisson(traits.mouth_spells_per_h * timeline.seconds / 3600)):
            spell = np.full(round(log_uniform(rng, 150, 1200)), np.log(rng.uniform(0.1, 0.5)))
            add_at(log_gain, rng.uniform(0, timeline.seconds), spell)
    return np.exp(lag(log_gain, 3))


def _to_rate(per_second: Floats, length: int) -> Floats:
    seconds = np.arange(len(per_second))
    return np.interp(np.linspace(0, len(seconds), length, endpoint=False), seconds, per_second)
