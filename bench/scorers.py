"""The time to score a polygraph, beside psgscoring."""

import logging
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from bench.harness import Setup, Table, Work, measure_pair
from bench.nights import night_file, simulate_night
from bench.pipeline import prepare_ours
from hypnea.io.edf.writer import CHANNELS

CHANNEL_MAP = {"flow_thermistor": "airflow", "flow_pressure": "nasal_pressure"}
CHANNEL_MAP |= {role: role for role in ("thorax", "abdomen", "spo2", "pulse")}
STAGES = {-1: "W", 0: "W", 1: "N2", 2: "N3", 3: "R"}


def compare_scorers(setup: Setup) -> Iterator[Table]:
    """psgscoring needs a hypnogram, and is given the true one; hypnea stages the night itself."""
    path, stages = night_file(setup, "polygraph"), simulate_night("polygraph").stages
    ours, theirs, speed = measure_pair(
        prepare_ours(setup, path, explain=False), partial(_psgscoring, path, stages)
    )
    table = Table(
        "File to events and AHI, 8 h polygraph, no explanations",
        ("hypnea", "psgscoring", "Times faster"),
    )
    table.agreed = theirs.answer > 0  # Finding nothing would not be the same work.
    table.add(ours, theirs, speed)
    yield table


def _psgscoring(path: Path, stages) -> Work:
    import mne
    from psgscoring import run_pneumo_analysis

    logging.getLogger("psgscoring").setLevel(logging.ERROR)
    channels = {name: CHANNELS[role][0] for name, role in CHANNEL_MAP.items()}
    hypnogram = [STAGES[stage] for stage in stages.tolist()]

    def score() -> int:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            raw = mne.io.read_raw_edf(path, preload=True, verbose="error")
            events = run_pneumo_analysis(raw, hypnogram, channels)["respiratory"]["events"]
        return len(events)

    return score
