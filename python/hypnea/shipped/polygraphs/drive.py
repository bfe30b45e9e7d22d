"""How deeply a sleeper breathes from moment to moment, through events and their look-alikes."""

from dataclasses import dataclass

import numpy as np

from hypnea.arrays import Floats
from hypnea.result_parts import RESPIRATORY_KINDS
from hypnea.simulation.hypnogram import by_stage
from hypnea.simulation.noise import Rng, lag, log_uniform, wander
from hypnea.simulation.timeline import Episode, Timeline

DRIVE_HZ = 2
# How ragged breathing is in wake, light, deep and REM sleep.
UNREST = (2.6, 1, 0.6, 1.7)


@dataclass(frozen=True, eq=False)
class Drive:
    """At `DRIVE_HZ`, and 1 at rest. `paradox` is how far the chest lags the abdomen, in radians."""

    airflow: Floats
    thorax: Floats
    abdomen: Floats
    paradox: Floats


@dataclass(frozen=True)
class _Habits:
    """How one sleeper's events look. Efforts are what each belt shows of an obstructed breath."""

    breath_s: float
    efforts: Floats
    paradox: float
    gasp: float
    jerk: float
    fade: float
    raggedness: float


def draw_drive(rng: Rng, timeline: Timeline, breath_s: float) -> Drive:
    length, breath = timeline.seconds * DRIVE_HZ, breath_s * DRIVE_HZ
    habits = _Habits(
        breath_s,
        efforts=log_uniform(rng, 0.1, 1.1) * rng.lognormal(0, 0.25, 2),
        paradox=rng.uniform(0, np.pi) * (rng.random() < 0.75),
        gasp=log_uniform(rng, 0.25, 2) * (rng.random() < 0.88),
        jerk=log_uniform(rng, 0.5, 4) * (rng.random() < 0.5),
        fade=rng.uniform(0, 0.6) * (rng.random() < 0.6),
        raggedness=log_uniform(rng, 0.06, 0.6),
    )
    # Rows: airflow, the two efforts, paradox, and raggedness.
    rows = np.ones((5, length))
    rows[3] = 0
    unrest = lag(by_stage(timeline.stages, UNREST, timeline.seconds), 8).repeat(DRIVE_HZ)
    rows[4] = np.minimum(log_uniform(rng, 0.03, 0.2) * unrest, 0.5)
    for episode in timeline.episodes:
        _add_recovery(rng, rows, episode, habits)
    ceiling = np.full(length, np.inf)
    for episode in timeline.episodes:
        _shape_episode(rng, rows, ceiling, episode, habits)

    shared = wander(rng, length, breath * log_uniform(rng, 0.6, 3))
    airflow = np.minimum(rows[0] * np.exp(rows[4] * shared), ceiling)
    thorax, abdomen = (
        row * np.exp(rows[4] * (0.75 * shared + 0.5 * wander(rng, length, 1.5 * breath)))
        for row in rows[1:3]
    )
    return Drive(airflow, thorax, abdomen, rows[3])


def _span(onset_s: float, duration_s: float, length: int) -> slice:
    start = min(max(0, round(onset_s * DRIVE_HZ)), length)
    return slice(start, min(max(start, round((onset_s + duration_s) * DRIVE_HZ)), length))


def _add_recovery(rng: Rng, rows: Floats, episode: Episode, habits: _Habits) -> None:
    """Large breaths after an event or in an arousal, and the belts' jerk as the airway opens."""
    is_event = episode.kind in RESPIRATORY_KINDS
    if not is_event and (episode.arousal <= 0 or episode.kind == "sigh"):
        return
    onset_s = episode.onset if episode.kind in ("arousal", "movement") else episode.end
    span = _span(onset_s, habits.breath_s * rng.uniform(2, 5), rows.shape[1])
    fading = np.linspace(1, 0, span.stop - span.start)
    # With no dip and no EEG, the recovery is all that can show an arousal.
    gasp = max(habits.gasp, 0.4 * (episode.arousal > 0.9)) * (0.35 + 0.65 * episode.arousal)
    rows[:3, span] += gasp * rng.uniform(0.5, 1.3) * fading ** rng.uniform(0.4, 1.2)
    rows[4, span] = np.maximum(rows[4, span], 0.4 * habits.raggedness)
    if is_event and episode.kind != "central_apnea":
        rows[1:3, span] += habits.jerk * rng.uniform(0.2, 1.2, (2, 1)) * fading**3


def _shape_episode(
    rng: Rng, rows: Floats, ceiling: Floats, episode: Episode, habits: _Habits
) -> None:
    span, kind = _span(episode.onset, episode.duration, rows.shape[1]), episode.kind
    if kind == "arousal" or span.stop - span.start < 2:
        return
    left = episode.airflow
    if kind == "movement":  # People hold their breath as they turn over.
        left = rng.uniform(0.05, 0.6) if rng.random() < 0.35 else 1
    progress = np.linspace(0, 1, span.stop - span.start)
    airflow, efforts = np.full(len(progress), left), np.full((2, len(progress)), left)
    if kind in ("obstructive_apnea", "mixed_apnea", "hypopnea"):
        struggle = (
            habits.efforts[:, None] * rng.uniform(0.75, 1.3) * rng.uniform(0.9, 2) ** progress
        )
        if kind != "hypopnea":
            efforts = struggle
        elif rng.random() < 0.75:
            efforts = struggle + (1 - struggle) * left
        rows[3, span] = habits.paradox * rng.uniform(0.6, 1) * (1 - left)
        rows[4, span] = habits.raggedness * (0.5 if kind == "hypopnea" else 1)
    if kind in ("central_apnea", "pause", "mixed_apnea"):
        still = progress <= (rng.uniform(0.35, 0.65) if kind == "mixed_apnea" else 1)
        efforts[:, still] = rng.uniform(0, 0.03)
    if kind in RESPIRATORY_KINDS:
        ceiling[span] = 0.8 if kind == "hypopnea" else 0.3
        airflow *= 1 + rng.uniform(-0.1, 0.3) * (1 - 2 * progress)
    rows[0, span], rows[1:3, span] = airflow, efforts
    if kind in (*RESPIRATORY_KINDS, "shallow"):
        # Breaths may dwindle into an event, where they end it at a stroke.
        before = _span(
            episode.onset - (fade_s := habits.fade * 4 * habits.breath_s), fade_s, span.start
        )
        share = np.linspace(0, 0.8, before.stop - before.start)
        rows[:3, before] += share * (rows[:3, span.start, None] - rows[:3, before])
