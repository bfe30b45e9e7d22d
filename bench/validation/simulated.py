"""Figures on simulated children, from seeds that were never trained or calibrated on."""

from collections import Counter, defaultdict
from collections.abc import Iterable

import numpy as np

from bench.validation.common import Trial, keep_roles, print_table, respiratory
from hypnea.evaluation.metrics import cohen_kappa, interval_coverage, match_events
from hypnea.recording import ROLES
from hypnea.result_parts import Event
from hypnea.rules import clean, score_breathing
from hypnea.simulation import SimulatedNight, simulate
from hypnea.tasks.calibration import CHILD_EDGES

POLYGRAPH = tuple(role for role in ROLES if role != "ecg")
DEVICES = {
    "SpO2, pulse": ("spo2", "pulse"),
    "SpO2": ("spo2",),
    "Polygraph": POLYGRAPH,
    "ECG, SpO2": ("ecg", "spo2"),
    "ECG": ("ecg",),
}
SUBSETS = {
    "Cannula, one belt": ("spo2", "pulse", "nasal_pressure", "thorax"),
    "Thermistor and SpO2": ("spo2", "airflow"),
}
# Each lies wholly outside the range that training draws from.
UNSEEN_RANGES = {
    "averaging_s": (17, 20),
    "dip_lag_s": (25, 30),
    "breath_variability": (2.05, 2.3),
    "breathing_noise": (0.085, 0.11),
    "thermistor_lag_s": (0.95, 1.3),
    "cardiac_ripple": (0.055, 0.07),
    "obstructed_effort": (1.05, 1.3),
    "event_length_s": (6, 7.9),
    "breathing_hz": (50, 50),
}


def _unseen(seed: int) -> SimulatedNight:
    """A night with three of its traits outside the training ranges."""
    rng = np.random.default_rng(seed)
    names = rng.choice(list(UNSEEN_RANGES), 3, replace=False)
    traits = {str(name): rng.uniform(*UNSEEN_RANGES[name]) for name in names}
    return simulate(seed, roles=POLYGRAPH, traits=traits)


def _band_kappa(references: Iterable[float], estimates: Iterable[float]) -> float:
    return cohen_kappa(*(np.digitize(list(ahi), CHILD_EDGES) for ahi in (references, estimates)))


def estimators(trial: Trial) -> None:
    found = defaultdict(list)
    for seed in trial.seeds():
        night = simulate(seed, roles=ROLES)
        for device, roles in DEVICES.items():
            recording = keep_roles(night.recording, roles)
            result = trial.score(recording, night.age_years)
            estimate = result.estimates.get(result.headline)
            if estimate is not None:
                confidence = estimate.confidence or np.nan
                found[device].append((night.ahi, estimate.ahi, *estimate.interval, confidence))
    rows = []
    for device, nights in found.items():
        truth, ahi, low, high, confidence = np.array(nights).T
        coverage = interval_coverage(truth, low, high)
        untold = int(np.isnan(confidence).sum())
        rows.append(
            (device, _band_kappa(truth, ahi), f"{coverage:.0%}", np.nanmean(confidence), untold)
        )
    print_table(("Signals", "Four-band kappa", "Held", "Mean confidence", "Cannot tell"), rows)


def _tally(truth: list[Event], found: list[Event]) -> Counter[str]:
    pairs = [(truth[i], found[j]) for i, j in match_events(truth, found)]
    return Counter(
        truth=len(truth),
        found=len(found),
        matched=len(pairs),
        typed=sum(a.kind == b.kind for a, b in pairs),
        short=sum(6 <= event.duration <= 10 for event in truth),
        short_matched=sum(6 <= event.duration <= 10 for event, _ in pairs),
    )


def _f1(tally: Counter[str]) -> float:
    return 2 * tally["matched"] / (tally["truth"] + tally["found"])


def events(trial: Trial) -> None:
    tallies: dict[str, Counter[str]] = defaultdict(Counter)
    ahis = defaultdict(list)
    false_events, quiet_hours = 0, 0.0
    for seed in trial.seeds(0.4):
        usual, unseen = simulate(seed, roles=POLYGRAPH), _unseen(seed)
        cases = {"Polygraph": (usual, POLYGRAPH), "Polygraph, unseen ranges": (unseen, POLYGRAPH)}
        cases |= {name: (usual, roles) for name, roles in SUBSETS.items()}
        for name, (night, roles) in cases.items():
            recording = keep_roles(night.recording, roles)
            result = trial.score(recording, night.age_years)
            tallies[name] += _tally(respiratory(night.events), respiratory(result.events))
            ahis[name].append((night.ahi, result.ahi))
        scoring = score_breathing(clean(usual.recording, usual.age_years))
        tallies["Polygraph, the rules alone"] += _tally(
            respiratory(usual.events), list(scoring.events)
        )
    for seed in trial.seeds(0.1):
        night = simulate(seed, ahi=0, roles=POLYGRAPH)
        result = trial.score(night.recording, night.age_years)
        false_events += len(respiratory(result.events))
        quiet_hours += result.scored_hours
    print_table(
        ("Signals", "Event F1", "Recall, 6 to 10 s", "Type right", "Four-band kappa"),
        [
            (
                name,
                _f1(tally),
                tally["short_matched"] / tally["short"],
                None
                if name == "Thermistor and SpO2"
                else f"{tally['typed'] / tally['matched']:.1%}",
                _band_kappa(*zip(*ahis[name], strict=True)) if name in ahis else None,
            )
            for name, tally in tallies.items()
        ],
    )
    print(f"False events an hour on nights with none: {false_events / quiet_hours:.2f}\n")
