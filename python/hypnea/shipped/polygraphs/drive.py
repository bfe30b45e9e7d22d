"""How deeply a sleeper breathes from moment to moment, through events and their look-alikes."""

from dataclasses import dataclass

import numpy as np

from hypnea.arrays import Floats
from hypnea.result_parts import RESPIRATORY_KINDS
from hypnea.shipped.draws import sometimes
from hypnea.simulation.hypnogram import by_stage
from hypnea.simulation.noise import Rng, lag, log_uniform, wander
from hypnea.simulation.timeline import Episode, Timeline

DRIVE_HZ = 2
# How ragged breathing is in wake, light, deep and REM sleep.
UNREST = (2.6, 1, 0.6, 1.7)
# The rows that are built up for a night. `SIZES` are the airflow and both efforts.
AIRFLOW, THORAX, ABDOMEN, PARADOX, RAGGEDNESS = range(5)
EFFORTS, SIZES = slice(THORAX, ABDOMEN + 1), slice(AIRFLOW, ABDOMEN + 1)
# However ragged the breathing, its flow stays under these in an event.
MOST_FLOW_IN_HYPOPNEA, MOST_FLOW_IN_APNEA = 0.8, 0.3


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
    length = timeline.seconds * DRIVE_HZ
    breath_samples = breath_s * DRIVE_HZ
    habits = _Habits(
        breath_s,
        efforts=log_uniform(rng, 0.1, 1.1) * rng.lognormal(0, 0.25, 2),
        paradox=sometimes(rng, rng.uniform(0, np.pi), chance=0.75),
        gasp=sometimes(rng, log_uniform(rng, 0.25, 2), chance=0.88),
        jerk=sometimes(rng, log_uniform(rng, 0.5, 4), chance=0.5),
        fade=sometimes(rng, rng.uniform(0, 0.6), chance=0.6),
        raggedness=log_uniform(rng, 0.06, 0.6),
    )
    rows = np.ones((RAGGEDNESS + 1, length))
    rows[PARADOX] = 0
    unrest = lag(by_stage(timeline.stages, UNREST, timeline.seconds), 8).repeat(DRIVE_HZ)
    rows[RAGGEDNESS] = np.minimum(log_uniform(rng, 0.03, 0.2) * unrest, 0.5)
    for episode in timeline.episodes:
        _add_recovery(rng, rows, episode, habits)
    ceiling = np.full(length, np.inf)
    for episode in timeline.episodes:
        _shape_episode(rng, rows, ceiling, episode, habits)

    shared = wander(rng, length, breath_samples * log_uniform(rng, 0.6, 3))
    airflow = np.minimum(rows[AIRFLOW] * np.exp(rows[RAGGEDNESS] * shared), ceiling)

    def make_ragged(effort: Floats) -> Floats:
        own = wander(rng, length, 1.5 * breath_samples)
        return effort * np.exp(rows[RAGGEDNESS] * (0.75 * shared + 0.5 * own))

    return Drive(airflow, make_ragged(rows[THORAX]), make_ragged(rows[ABDOMEN]), rows[PARADOX])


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
    gasp = habits.gasp
    if episode.arousal > 0.9:  # With no dip and no EEG, the recovery is all that can show it.
        gasp = max(gasp, 0.4)
    gasp *= 0.35 + 0.65 * episode.arousal
    rows[SIZES, span] += gasp * rng.uniform(0.5, 1.3) * fading ** rng.uniform(0.4, 1.2)
    rows[RAGGEDNESS, span] = np.maximum(rows[RAGGEDNESS, span], 0.4 * habits.raggedness)
    if is_event and episode.kind != "central_apnea":
        rows[EFFORTS, span] += habits.jerk * rng.uniform(0.2, 1.2, (2, 1)) * fading**3


def _shape_episode(
    rng: Rng, rows: Floats, ceiling: Floats, episode: Episode, habits: _Habits
) -> None:
    kind = episode.kind
    span = _span(episode.onset, episode.duration, rows.shape[1])
    if kind == "arousal" or span.stop - span.start < 2:
        return
    flow_left = episode.airflow
    if kind == "movement":  # People hold their breath as they turn over.
        flow_left = rng.uniform(0.05, 0.6) if rng.random() < 0.35 else 1
    progress = np.linspace(0, 1, span.stop - span.start)
    rows[SIZES, span] = flow_left
    if kind in ("obstructive_apnea", "mixed_apnea", "hypopnea"):
        _obstruct(rng, rows[:, span], episode, habits, progress)
    if kind in ("central_apnea", "pause", "mixed_apnea"):
        central_share = rng.uniform(0.35, 0.65) if kind == "mixed_apnea" else 1
        rows[EFFORTS, span][:, progress <= central_share] = rng.uniform(0, 0.03)
    if kind in RESPIRATORY_KINDS:
        ceiling[span] = MOST_FLOW_IN_HYPOPNEA if kind == "hypopnea" else MOST_FLOW_IN_APNEA
        rows[AIRFLOW, span] *= 1 + rng.uniform(-0.1, 0.3) * (1 - 2 * progress)
    if kind in (*RESPIRATORY_KINDS, "shallow"):
        # Breaths may dwindle into an event, where they end it at a stroke.
        fade_s = habits.fade * 4 * habits.breath_s
        before = _span(episode.onset - fade_s, fade_s, span.start)
        share = np.linspace(0, 0.8, before.stop - before.start)
        rows[SIZES, before] += share * (rows[SIZES, span.start, None] - rows[SIZES, before])


def _obstruct(rng: Rng, rows: Floats, episode: Episode, habits: _Habits, progress: Floats) -> None:
    """Set the efforts, paradox and raggedness in `rows`, which cover just this episode."""
    is_hypopnea = episode.kind == "hypopnea"
    struggle = habits.efforts[:, None] * rng.uniform(0.75, 1.3) * rng.uniform(0.9, 2) ** progress
    if not is_hypopnea:
        rows[EFFORTS] = struggle
    elif rng.random() < 0.75:
        rows[EFFORTS] = struggle + (1 - struggle) * episode.airflow
    rows[PARADOX] = habits.paradox * rng.uniform(0.6, 1) * (1 - episode.airflow)
    rows[RAGGEDNESS] = habits.raggedness * (0.5 if is_hypopnea else 1)
