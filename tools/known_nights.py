"""Store what this code gives for the nights of `hypnea doctor`. With --samples, simulate anew."""

import argparse
import json

import numpy as np

from hypnea import Analyzer, known_nights
from hypnea.dsp.heartbeats import recover_times
from hypnea.files import atomic_path
from hypnea.runtime import open_bundles
from hypnea.simulation import Background, simulate

SEED = 920_000_003  # Far from those of training.
STAGES = np.repeat([0, 1, 2, 1, 3], [8, 52, 50, 20, 30])  # One cycle's epochs.
TRAITS = {"breathing_hz": 10, "ecg_hz": 100, "faults_per_h": 0}
# Waves are stored in coarse steps, which keep the file small: so many reach this quantile.
WAVE_STEPS, WAVE_QUANTILE = 30, 0.995


def write_samples() -> None:
    roles = sorted({role for device in known_nights.DEVICES.values() for role in device})
    night = simulate(
        SEED,
        age_years=known_nights.AGE_YEARS,
        ahi=16,
        hours=known_nights.CYCLE_S / 3600,
        roles=roles,
        traits=TRAITS,
        background=Background(stages=STAGES),
    )
    stored = {}
    for role, signal in night.recording.signals.items():
        values = np.nan_to_num(signal.values)
        if role == "beats":
            stored[role] = np.rint(1000 * np.diff(recover_times(signal.values, signal.rate)))
        elif role in ("spo2", "pulse", "co2", "position"):
            stored[role] = np.rint(values)
        else:
            stored[role] = np.rint(WAVE_STEPS * values / np.quantile(np.abs(values), WAVE_QUANTILE))
    with atomic_path(known_nights.SAMPLES) as path:
        np.savez_compressed(path, **{role: one.astype(np.int16) for role, one in stored.items()})


def write_answers() -> None:
    with Analyzer("cpu") as analyzer:
        nights = {name: known_nights.score_night(analyzer, name) for name in known_nights.DEVICES}
    models = {name: bundle.sha256 for name, bundle in open_bundles().items()}
    with atomic_path(known_nights.ANSWERS) as path:
        path.write_text(json.dumps({"models": models, "nights": nights}, indent=1) + "\n", "utf-8")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", action="store_true")
    if parser.parse_args().samples:
        write_samples()
    write_answers()
