"""Real breaths under a drive, as thermistors, cannulas and belts of every quality record them."""

from collections.abc import Collection

import numpy as np

from hypnea.arrays import Floats
from hypnea.recording import FLOW_ROLES
from hypnea.shipped.polygraphs.drive import DRIVE_HZ, Drive
from hypnea.shipped.polygraphs.real_breaths import RENDER_HZ, BreathBank, BreathWaves
from hypnea.simulation.noise import Rng, add_at, lag, log_uniform, wander
from hypnea.simulation.timeline import Timeline

Signals = dict[str, tuple[Floats, float]]
# Many files call a cannula, or a mask's flow, just "Flow".
UNNAMED_CANNULA_SHARE = 0.25


def record_sensors(
    rng: Rng,
    roles: Collection[str],
    bank: BreathBank,
    drive: Drive,
    timeline: Timeline,
    breath_s: float,
) -> Signals:
    """Return each role's raw signal and its rate. `timeline` gives the movements and faults."""
    pace = 0.1 * wander(rng, timeline.seconds, 300)
    pace += log_uniform(rng, 0.03, 0.25) * wander(rng, timeline.seconds, log_uniform(rng, 15, 90))
    # Gasps come quicker than quiet breaths.
    pace -= rng.uniform(0, 0.3) * np.log(np.clip(drive.airflow[::DRIVE_HZ], 1, 3))
    waves = bank.breathe(rng, breath_s * np.exp(pace))
    beats = np.cumsum(np.exp(0.05 * wander(rng, len(waves.flow), 300))) / RENDER_HZ
    heartbeat = np.sin((2 * np.pi * rng.uniform(3, 5) / breath_s * beats).astype(np.float32))
    step = int(rng.choice([1, 2, 5, 10], p=(0.86, 0.05, 0.04, 0.05)))
    if breath_s * RENDER_HZ / step <= 3:  # Too few samples would be left of each breath.
        step = 1
    signals: Signals = {}
    for role in roles:
        if role not in FLOW_ROLES:
            values = _belt(rng, waves, drive, role)
        elif role == "nasal_pressure":
            values = _cannula(rng, waves, drive, mouth_chance=0.5)
        elif "nasal_pressure" not in roles and rng.random() < UNNAMED_CANNULA_SHARE:
            values = _cannula(rng, waves, drive, mouth_chance=0.2)
        else:
            values = _thermistor(rng, waves, drive, breath_s)
        values += log_uniform(rng, 0.003, 0.05) * heartbeat
        values = _disturb(rng, values, role, timeline)
        # Slow devices keep every nth sample, with no filter.
        signals[role] = (degrade(rng, values)[::step], RENDER_HZ / step)
    return signals


def refine(values: Floats, rate_hz: float = DRIVE_HZ) -> Floats:
    """Interpolate to `RENDER_HZ`, which `rate_hz` divides."""
    factor = round(RENDER_HZ / rate_hz)
    coarse = values.astype(np.float32)
    slopes = np.diff(coarse, append=coarse[-1])
    return (
        coarse[:, None] + slopes[:, None] * np.arange(factor, dtype=np.float32) / factor
    ).ravel()


def _swing(rng: Rng, size: Floats, most: float) -> Floats:
    """The baseline's swing as breaths stop or turn to gasps, and its slow way back."""
    level = lag(np.minimum(size, 3), DRIVE_HZ * log_uniform(rng, 0.7, 6))
    level = level - lag(level, DRIVE_HZ * log_uniform(rng, 5, 120))
    return refine(rng.uniform(-most, most) * level)


def _thermistor(rng: Rng, waves: BreathWaves, drive: Drive, breath_s: float) -> Floats:
    # Temperature follows flow late, overstates shallow breaths, and cannot pass that of the body.
    size = drive.airflow ** rng.uniform(0.6, 1) * np.minimum(1, 0.4 + 4 * drive.airflow)
    size = np.where(size > 1, size ** rng.uniform(0.4, 1), size)
    late = np.float32(rng.random())
    wave = (1 - late) * waves.flow + late * waves.volume
    lag_s = log_uniform(rng, 0.05, 1)
    wave = lag(refine(size) * waves.depth * wave, lag_s * RENDER_HZ)
    return wave * np.hypot(1, 2 * np.pi * lag_s / breath_s) + _swing(rng, size, 2)


def _cannula(rng: Rng, waves: BreathWaves, drive: Drive, mouth_chance: float) -> Floats:
    through_nose = np.ones(len(drive.airflow))
    if rng.random() < mouth_chance:
        hours = len(through_nose) / DRIVE_HZ / 3600
        for _ in range(rng.poisson(log_uniform(rng, 4, 30) * hours)):
            start = rng.integers(len(through_nose))
            spell_s = log_uniform(rng, 7, 60) if rng.random() < 0.9 else log_uniform(rng, 60, 600)
            through_nose[start : start + round(spell_s * DRIVE_HZ)] = log_uniform(rng, 0.04, 0.5)
    # A narrowed airway flattens the top of each inspiration, and air may leave by the mouth.
    wave = np.minimum(waves.flow, refine(1.4 - 0.25 * drive.paradox))
    wave = np.maximum(wave, np.float32(rng.uniform(0.3, 1)) * wave)
    flow = refine(drive.airflow * through_nose) * waves.depth * wave
    pressure = np.copysign(np.abs(flow) ** np.float32(rng.uniform(1, 2)), flow)
    if rng.random() < 0.4:
        pressure = pressure - lag(pressure, RENDER_HZ * log_uniform(rng, 1, 10))
    return pressure


def _belt(rng: Rng, waves: BreathWaves, drive: Drive, role: str) -> Floats:
    effort, wave = drive.abdomen, waves.volume
    if role == "thorax":
        effort = drive.thorax
        wave = refine(np.cos(drive.paradox)) * wave + refine(np.sin(drive.paradox)) * waves.lagging
    # The work of breathing passes back and forth between chest and abdomen.
    share = rng.uniform(0.02, 0.2) * wander(rng, len(effort), DRIVE_HZ * log_uniform(rng, 15, 120))
    return refine(effort * np.exp(share)) * waves.depth * wave + _swing(rng, effort, 1.3)


def _disturb(rng: Rng, values: Floats, role: str, timeline: Timeline) -> Floats:
    """Add drift, movement with the change of gain that it may leave, and the sensor's faults."""
    log_gain = 0.15 * wander(rng, timeline.seconds, 600)
    movements = timeline.of_kind("movement")
    for movement in movements:
        turn_s = round(movement.onset + 2)
        if rng.random() < 0.3 and turn_s < timeline.seconds:
            log_gain[turn_s:] += rng.normal(0, 0.45) - 0.7 * log_gain[turn_s]
    drift = log_uniform(rng, 0.01, 0.5) * wander(rng, timeline.seconds, log_uniform(rng, 20, 300))
    values = values * refine(np.exp(log_gain), 1)
    values += refine(drift * (0.1 if role == "nasal_pressure" else 1), 1)
    jolt_size = log_uniform(rng, 0.4, 4) if role in FLOW_ROLES else log_uniform(rng, 1.5, 7)
    for movement in movements:
        length = round(movement.duration * RENDER_HZ)
        jolts = wander(rng, length, RENDER_HZ * log_uniform(rng, 0.15, 3))
        jolts *= jolt_size * rng.uniform(0.6, 1.5) * np.hanning(length) ** 0.3
        add_at(values, movement.onset * RENDER_HZ, jolts)
    for fault in timeline.faults:
        if fault.sensor == role or (fault.sensor == "flow_off" and role in FLOW_ROLES):
            values[fault.onset * RENDER_HZ : fault.end * RENDER_HZ] = rng.choice([0, 0, 6])
    return values


def degrade(rng: Rng, values: Floats) -> Floats:
    """Hiss, clipping, a converter with few steps, and any polarity. A breath spans about 2."""
    hiss = log_uniform(rng, 0.004, 0.05) if rng.random() < 0.8 else log_uniform(rng, 0.05, 0.25)
    values = values + hiss * rng.standard_normal(len(values), dtype=np.float32)
    if rng.random() < 0.25:
        limit = log_uniform(rng, 1.2, 3)
        values = np.clip(values, -limit, limit)
    if rng.random() < 0.2:
        values = np.round(values / log_uniform(rng, 0.08, 0.6) + rng.random())
    return np.asarray(values * rng.choice([-1, 1]), dtype=np.float32)
