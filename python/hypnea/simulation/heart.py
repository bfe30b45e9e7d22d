"""Heart rate: set by the sleep stage, slowing during an event and racing after it."""

import numpy as np

from hypnea import dsp
from hypnea.arrays import Floats
from hypnea.result_parts import RESPIRATORY_KINDS
from hypnea.simulation.hypnogram import by_stage
from hypnea.simulation.noise import Rng, add_at, lag, log_uniform, wander
from hypnea.simulation.timeline import Episode, Timeline
from hypnea.simulation.traits import Traits

BEAT_CLOCK_S = 0.25  # The step in which the rate is integrated into beats.


def draw_heart_rate(
    rng: Rng, timeline: Timeline, traits: Traits, background: Floats | None
) -> Floats:
    """Return beats a minute at 1 Hz."""
    if background is None:
        change = _draw_resting_change(rng, timeline, traits)
    else:
        change = np.resize(np.log(background / np.median(background)), timeline.seconds)
    surge_s = log_uniform(rng, 2.5, 7)
    for episode in timeline.episodes:
        stirs = episode.kind in ("arousal", "movement", "sigh")
        # A real pulse brings its own arousals and movements.
        if background is not None and stirs:
            continue
        start = episode.onset if stirs else episode.end - 1
        # The pulse dips before many a harmless arousal too, so it never proves an event.
        if not stirs or rng.random() < 0.4:
            slow_s = traits.event_length_s if stirs else episode.duration
            slowing = traits.event_slowing * rng.uniform(0.2, 1.4) * max(0.6, 1.2 - episode.airflow)
            shape = np.interp(np.arange(slow_s + 3), (0, slow_s, slow_s + 3), (0, -slowing, 0))
            add_at(change, start + 1 - slow_s, shape)
        add_at(change, start, _draw_surge(rng, episode, traits, surge_s))
    return np.clip(traits.beats_per_min * np.exp(change), 35, 210)


def _draw_surge(rng: Rng, episode: Episode, traits: Traits, usual_peak_s: float) -> Floats:
    """The rise in the logarithm of the rate, second by second. Every event brings some."""
    peak_s = usual_peak_s * rng.uniform(0.7, 1.4)
    if episode.kind == "movement":
        peak_s += episode.duration / 4
    strength = episode.arousal
    if episode.kind in RESPIRATORY_KINDS:
        strength = max(strength, 0.3)
    time = np.arange(7 * peak_s) / peak_s
    return traits.arousal_surge * strength * time**2 * np.exp(2 - 2 * time)


def _draw_resting_change(rng: Rng, timeline: Timeline, traits: Traits) -> Floats:
    seconds = timeline.seconds

    def staged(wake: float, light: float, deep: float, rem: float) -> Floats:
        return lag(by_stage(timeline.stages, (wake, light, deep, rem), seconds), 20)

    level = staged(rng.uniform(0.08, 0.2), 0, rng.uniform(-0.07, 0.01), rng.uniform(0.02, 0.1))
    unrest = staged(rng.uniform(1.4, 2.4), 1, rng.uniform(0.45, 0.8), rng.uniform(1.2, 1.9))
    quick_swings = 0.022 * wander(rng, seconds, log_uniform(rng, 3, 12))
    swings = quick_swings + 0.016 * wander(rng, seconds, 45)
    overnight = np.linspace(0.5, -0.5, seconds) * rng.uniform(-0.02, 0.14)
    return (
        traits.stage_contrast * level
        + traits.heart_variability * swings * unrest**traits.stage_contrast
        + overnight
        + rng.uniform(0.005, 0.03) * wander(rng, seconds, 1500)
    )


def time_beats(rng: Rng, heart_rate: Floats, breaths_per_min: float, arrhythmia: float) -> Floats:
    """Return beat times in seconds, with sinus arrhythmia of the given relative size."""
    time = np.arange(0, len(heart_rate), BEAT_CLOCK_S)
    steps_per_min = 60 / BEAT_CLOCK_S
    breaths = np.cumsum(1 + 0.1 * wander(rng, len(time), 40)) * breaths_per_min / steps_per_min
    rate = np.interp(time, np.arange(len(heart_rate)), heart_rate)
    beats = np.cumsum(rate * (1 + arrhythmia * np.sin(2 * np.pi * breaths))) / steps_per_min
    return np.interp(np.arange(1, beats[-1]), beats, time)


def draw_event_spans(rng: Rng, seconds: int, per_hour: float) -> Floats:
    """Return [events, 2] onsets and ends: evenly spaced, at random, or in clusters."""
    length_s = log_uniform(rng, 8, 24)
    count = rng.poisson(per_hour * seconds / 3600)
    lengths_s = np.clip(length_s * rng.lognormal(0, rng.uniform(0.05, 0.4), count), 5, 60)
    cycles_s = lengths_s + log_uniform(rng, 14, 45) * rng.lognormal(0, 0.2, count)
    # The time that is left over goes to the gaps: equally, or to a few of them.
    shares = rng.gamma(log_uniform(rng, 0.1, 30), size=count + 1) + 1e-9
    gaps_s = max(0, seconds - cycles_s.sum()) * shares / shares.sum()
    onsets_s = np.cumsum(gaps_s[:-1] + cycles_s) - cycles_s
    spans = np.column_stack([onsets_s, onsets_s + lengths_s])
    return spans[spans[:, 1] < seconds]


def add_events(rng: Rng, beats_per_min: Floats, spans: Floats) -> Floats:
    """Return a real rate at 1 Hz that slows in each span and surges after it.

    No recording of a child's events was at hand, so each call draws a size and shape from wide
    ranges, lest a network learn one of them.
    """
    log_rate = np.log(beats_per_min)
    slowing, surge = rng.uniform(0.025, 0.13), log_uniform(rng, 0.09, 0.3)
    rise_s, fall_s = log_uniform(rng, 2.5, 8), log_uniform(rng, 6, 22)
    slowest_at = rng.uniform(0.3, 1.3)
    lag_s = rng.uniform(-2, 3)
    unevenness = rng.uniform(0, 0.35)
    change, pauses = np.zeros_like(log_rate), np.zeros_like(log_rate)
    for onset, end in spans:
        low, high, pace = rng.lognormal(0, unevenness, 3) * (-slowing, surge, 1)
        turn = end + lag_s - onset
        peak = turn + rise_s * pace**0.5
        last = turn + (rise_s + fall_s) * pace**0.5
        knots = (0, turn * min(slowest_at, 0.99), turn, peak, last)
        shape = np.interp(np.arange(last), knots, (0, low, low, high, 0))
        add_at(change, onset, shape)
        pauses[round(onset) : round(end)] = 1
    rounding = int(rng.integers(3))
    change = dsp.moving_mean(change, rounding, rounding)
    if rng.random() < 0.4:
        # Sinus arrhythmia stops with the breathing, or grows with the struggle for it.
        change += rng.uniform(-0.8, 0.3) * pauses * (log_rate - dsp.moving_mean(log_rate, 3, 3))
    return np.exp(log_rate + change)
