"""Everything that differs from one child, and one device, to the next."""

from dataclasses import dataclass

import numpy as np

from hypnea.night import ADULT_YEARS
from hypnea.simulation.noise import Rng, keep_by_chance, log_uniform

# The CHAT cohort: the share of children in each band, and the band's range of AHI.
CHILD_BANDS = {(0.0, 1.0): 0.22, (1.0, 5.0): 0.49, (5.0, 10.0): 0.16, (10.0, 45.0): 0.13}
ADULT_BANDS = {(0.0, 5.0): 0.3, (5.0, 15.0): 0.25, (15.0, 30.0): 0.2, (30.0, 85.0): 0.25}
# The ages at which the usual breathing and heart rates are given.
NORM_AGES_YEARS = (0, 1, 3, 6, 12, 18, 50)


@dataclass(frozen=True)
class Traits:
    """Any of these can be fixed through `simulate(traits={...})`; the rest are drawn.

    A name that ends in `_s` is in seconds, `_hz` in hertz, `_per_h` per hour, and `_share` from 0
    to 0.95. A value out of range raises an `InputError` that gives the range.

    breath_variability, heart_variability, stage_contrast: factors on how much the breathing and the
        heart vary, and on how much the heart differs between stages. 1 is usual.
    arousal_surge, event_slowing: the shares by which an arousal raises the heart rate, and an event
        lowers it.
    spo2_baseline, spo2_wander, spo2_jitter, spo2_step: SpO2's level, slow drift, noise and
        resolution, in points.
    event_length_s, event_gap_s, cluster_size: the usual event, the time between two in a cluster,
        and the events in a cluster.
    rem_preference: how many times as likely an event is in REM as in light sleep.
    hypopnea_share, central_share, arousal_only_share: the share of events that are hypopneas, of
        apneas that are central, and of hypopneas that have no dip.
    obstructed_effort, recovery_breaths: the belts' movement in an obstruction, and the extra size
        of the breaths after it, where 1 is a normal breath.
    dip_depth, dip_lag_s, recovery_s: how deep dips tend to be in points, the time from an event's
        end to the nadir, and the time to recover.
    averaging_s, pulse_averaging_s, update_s: the oximeter's averaging, and how often it updates.
    spo2_response: the share of each dip that the oximeter shows.
    breathing_noise, cardiac_ripple: their sizes, where 1 is a normal breath.
    pressure_exponent: the power of airflow that the cannula measures.
    faults_per_h, mouth_spells_per_h: how often a sensor fails, and the sleeper breathes by mouth.
    """

    # The sleeper
    breaths_per_min: float
    breath_variability: float
    beats_per_min: float
    heart_variability: float
    stage_contrast: float
    arousal_surge: float
    event_slowing: float
    spo2_baseline: float
    spo2_wander: float
    wake_share: float
    # The events
    event_length_s: float
    event_gap_s: float
    cluster_size: float
    rem_preference: float
    hypopnea_share: float
    central_share: float
    arousal_only_share: float
    obstructed_effort: float
    recovery_breaths: float
    dip_depth: float
    dip_lag_s: float
    recovery_s: float
    # What only looks like an event
    stray_dips_per_h: float
    sighs_per_h: float
    shallow_spells_per_h: float
    arousals_per_h: float
    periodic_runs_per_h: float
    faults_per_h: float
    # The oximeter
    averaging_s: float
    pulse_averaging_s: float
    update_s: float
    spo2_step: float
    spo2_jitter: float
    spo2_response: float
    # The breathing sensors and the ECG
    breathing_hz: float
    breathing_noise: float
    thermistor_lag_s: float
    pressure_exponent: float
    cardiac_ripple: float
    mouth_spells_per_h: float
    ecg_hz: float
    co2_mmhg: float = 42.0  # In light sleep.


def trait_limits(name: str) -> tuple[float, float]:
    """The values of a trait that can be simulated at all."""
    special = {
        "breaths_per_min": (5, 80),
        "beats_per_min": (35, 210),
        "spo2_step": (0.01, 5),
        "thermistor_lag_s": (0, 5),
        "breathing_hz": (1, 512),
        "ecg_hz": (50, 2000),
        "cluster_size": (1, 100),
    }
    if name in special:
        return special[name]
    if name.endswith("_share"):
        return 0, 0.95
    return (1, 100) if name.endswith("_s") else (0, 100)


def draw_ahi(rng: Rng, age_years: float) -> float:
    bands = ADULT_BANDS if age_years >= ADULT_YEARS else CHILD_BANDS
    low, high = list(bands)[rng.choice(len(bands), p=list(bands.values()))]
    return rng.uniform(low, high) if low == 0 else log_uniform(rng, low, high)


def draw_traits(rng: Rng, age_years: float) -> Traits:
    def at_age(*values: float) -> float:
        return float(np.interp(age_years, NORM_AGES_YEARS, values))

    def sometimes(chance: float, low: float, high: float) -> float:
        return keep_by_chance(rng, chance, log_uniform(rng, low, high))

    adult = age_years >= ADULT_YEARS
    pulse_response = rng.uniform(0, 0.4) if rng.random() < 0.15 else 1.0
    return Traits(
        breaths_per_min=at_age(38, 27, 22, 19, 17, 15, 14) * rng.uniform(0.78, 1.28),
        breath_variability=log_uniform(rng, 0.5, 2.0),
        beats_per_min=at_age(130, 108, 92, 80, 70, 63, 62) * rng.uniform(0.83, 1.2),
        heart_variability=log_uniform(rng, 0.4, 1.5),
        stage_contrast=rng.uniform(0.5, 1.5),
        arousal_surge=log_uniform(rng, 0.06, 0.32) * pulse_response,
        event_slowing=rng.uniform(0.0, 0.12) * pulse_response,
        spo2_baseline=float(np.clip(rng.normal(95 if adult else 97.2, 1.2), 90, 99.4))
        - sometimes(0.04, 3, 12),
        spo2_wander=log_uniform(rng, 0.2, 0.9),
        wake_share=log_uniform(rng, 0.04, 0.3 if adult else 0.22),
        event_length_s=rng.uniform(15, 36) if adult else rng.uniform(8, 19),
        event_gap_s=rng.uniform(12, 40) if adult else log_uniform(rng, 15, 70),
        cluster_size=log_uniform(rng, 1.2, 5),
        rem_preference=log_uniform(rng, 1.2, 6),
        hypopnea_share=rng.uniform(0.25, 0.75),
        central_share=rng.uniform(0.02, 0.25 if adult else 0.45),
        arousal_only_share=rng.uniform(0, 0.3),
        recovery_breaths=rng.uniform(0, 1.6 if adult else 0.9),
        dip_depth=log_uniform(rng, 1.2, 11 if adult else 5),
        dip_lag_s=rng.uniform(10, 28) if adult else rng.uniform(5, 24),
        recovery_s=log_uniform(rng, 5, 22),
        stray_dips_per_h=log_uniform(rng, 0.3, 4) if adult else log_uniform(rng, 0.08, 2.2),
        sighs_per_h=log_uniform(rng, 0.5, 5),
        shallow_spells_per_h=log_uniform(rng, 0.3, 5),
        arousals_per_h=rng.uniform(3, 12),
        periodic_runs_per_h=sometimes(0.2, 0.1, 0.5),
        faults_per_h=sometimes(0.7, 0.15, 1.0),
        averaging_s=log_uniform(rng, 2, 16),
        pulse_averaging_s=log_uniform(rng, 1, 12),
        update_s=float(rng.choice([1, 1, 1, 1, 2, 3, 4])),
        spo2_step=float(rng.choice([1, 1, 1, 1, 0.1])),
        spo2_jitter=log_uniform(rng, 0.04, 0.5),
        spo2_response=1.0,
        breathing_hz=float(rng.choice([10, 16, 25, 32])),
        breathing_noise=log_uniform(rng, 0.005, 0.08),
        thermistor_lag_s=log_uniform(rng, 0.05, 0.9),
        pressure_exponent=rng.uniform(1, 2),
        cardiac_ripple=sometimes(0.7, 0.005, 0.05),
        mouth_spells_per_h=sometimes(0.4, 0.1, 0.6),
        ecg_hz=float(rng.choice([100, 128, 200, 256])),
        obstructed_effort=rng.uniform(0.3, 1.0),
        co2_mmhg=rng.uniform(38, 46) + sometimes(0.05, 5, 15),
    )
