"""The simulated nights that are measured."""

from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from bench.harness import Setup
from hypnea.io.edf.writer import CHANNELS, write_edf
from hypnea.recording import ROLES, Recording

if TYPE_CHECKING:
    from hypnea.simulation import SimulatedNight

DEVICES = {"oximeter": ROLES[:2], "polygraph": ROLES[:-1], "every signal": ROLES}
WIDE = "30 channels, 10 h"
RATES_HZ = {"breathing_hz": 32, "ecg_hz": 256}
SEED = 910_000_000  # far from those of training


@cache
def simulate_night(device: str) -> "SimulatedNight":
    # The simulator loads SciPy, which would count towards each measured process's memory.
    from hypnea.simulation import simulate

    return simulate(SEED, ahi=8, hours=8, roles=DEVICES[device], traits=RATES_HZ)


def night_file(setup: Setup, device: str, repeats: int = 1) -> Path:
    """Return an EDF of one 8 h night, `repeats` times over."""
    path = setup.folder / f"{device} x{repeats}.edf"
    if not path.exists():
        signals = simulate_night(device).recording.signals
        tiled = {role: replace(s, values=np.tile(s.values, repeats)) for role, s in signals.items()}
        write_edf(path, Recording(tiled))
    return path


def wide_file(setup: Setup) -> Path:
    """Return a laboratory's EDF of 516 MB: the oximeter at 1 Hz, and 28 signals at 256 Hz."""
    import edfio

    from hypnea.simulation import simulate

    path = setup.folder / "wide.edf"
    if not path.exists():
        rates_hz = {"breathing_hz": 256, "ecg_hz": 256}
        night = simulate(SEED, ahi=8, hours=10, roles=ROLES, traits=rates_hz)
        signals = []
        for role, signal in night.recording.signals.items():
            limits = (-32768, 32767) if signal.rate == 1 else None  # Whole numbers stay exact.
            values, label = np.nan_to_num(signal.values), CHANNELS[role][0]
            signals.append(edfio.EdfSignal(values, signal.rate, label=label, physical_range=limits))
        noise = np.random.default_rng(0).integers(-999, 999, 36_000 * 256, dtype=np.int16)
        for number in range(30 - len(signals)):
            signals.append(edfio.EdfSignal.from_digital(noise, 256, label=f"EEG F{number}-M1"))
        edfio.Edf(signals).write(path)
    return path
