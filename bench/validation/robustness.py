"""How far a device's faults move the AHI and the alerts of real nights. It needs no labels."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

import hypnea
from bench.validation.common import Trial, print_table
from bench.validation.faults import FAULTS, Fault
from hypnea import dsp
from hypnea.recording import BREATHING_ROLES
from hypnea.shipped.public import PublicData

Signals = dict[str, tuple[np.ndarray, float]]

DEVICE_HZ = 25
MOST_NIGHTS = 6
# A harmless fault may move the AHI by the larger of these.
MOST_SHARE, MOST_AN_HOUR = 0.12, 0.5


@dataclass(frozen=True)
class Untouched:
    """A night with no fault put into it, and its result."""

    signals: Signals
    age_years: float
    result: hypnea.Result


@dataclass(frozen=True)
class Effect:
    """`change` is a share of the AHI. `is_silent` means that no new warning names a cause."""

    change: float
    has_ahi_moved: bool
    have_alerts_moved: bool
    is_silent: bool


def list_studies(trial: Trial) -> dict[str, list[Untouched]]:
    """The polygraphs' breathing, kept at 1 Hz, is brought back to a rate that devices have."""
    entries = PublicData(trial.data).nights(with_ecg=True)
    entries = [entry for entry in entries if trial.includes(entry.split)]

    def load(needs: str, *roles: str) -> list[Untouched]:
        chosen = [entry for entry in entries if needs in entry.arrays()]
        step = max(1, math.ceil(len(chosen) / MOST_NIGHTS))
        nights = []
        for entry in chosen[::step]:
            signals = entry.load().recording.signals
            arrays = {r: (signals[r].values, signals[r].rate) for r in roles if r in signals}
            for role in arrays.keys() & set(BREATHING_ROLES):
                arrays[role] = (dsp.resample(*arrays[role], DEVICE_HZ), DEVICE_HZ)
            if arrays:
                nights.append(
                    Untouched(arrays, entry.age_years, score(trial, arrays, entry.age_years))
                )
        return nights

    return {
        "Polygraph": load("airflow", "spo2", "pulse", *BREATHING_ROLES),
        "Oximeter": load("spo2", "spo2", "pulse"),
        "ECG": load("beats", "ecg"),
    }


def score(trial: Trial, signals: Signals, age_years: float) -> hypnea.Result:
    return trial.score(hypnea.Recording.from_arrays(**signals), age_years)


def try_fault(trial: Trial, fault: Fault, strength: float, night: Untouched, seed: int) -> Effect:
    rng = np.random.default_rng([seed, *fault.name.encode()])
    signals = dict(night.signals)
    for role, (values, rate_hz) in night.signals.items():
        if role in fault.roles:
            signals[role] = (fault.change(values, rate_hz, strength, rng), rate_hz)
    before = night.result
    after = score(trial, signals, night.age_years)
    change = np.inf if after.ahi is None else after.ahi - before.ahi
    return Effect(
        change=change / max(before.ahi, MOST_AN_HOUR / MOST_SHARE),
        has_ahi_moved=abs(change) > max(MOST_AN_HOUR, MOST_SHARE * before.ahi),
        have_alerts_moved={a.kind for a in before.alerts} != {a.kind for a in after.alerts},
        is_silent=_list_topics(after) <= _list_topics(before),
    )


def _list_topics(result: hypnea.Result) -> set[str]:
    """The warnings about the signals, less their numbers. Those about the figures name no cause."""
    causes = (w for w in result.warnings if w not in result.basis.notes and "bridged" not in w)
    return {re.sub(r"[\d.]+", "", w) for w in causes if "discarded" not in w}


def _applies(fault: Fault, roles: set[str]) -> bool:
    if fault.beside and roles.isdisjoint(fault.beside):
        return False
    return not roles.isdisjoint(fault.roles)


def _summarise(effects: Sequence[Effect]) -> tuple[str, int, int, int]:
    worst = max((effect.change for effect in effects), key=abs)
    moved = [effect for effect in effects if effect.has_ahi_moved or effect.have_alerts_moved]
    return (
        f"{worst:+.0%}" if np.isfinite(worst) else "no AHI",
        sum(effect.has_ahi_moved for effect in moved),
        sum(effect.have_alerts_moved for effect in moved),
        sum(effect.is_silent for effect in moved),
    )


def measure(trial: Trial) -> None:
    for study, nights in list_studies(trial).items():
        rows = []
        for fault in FAULTS:
            if not _applies(fault, set(nights[0].signals)):
                continue
            kind = "harmful" if fault.is_harmful else "harmless"
            for strength in fault.strengths:
                effects = [
                    try_fault(trial, fault, strength, night, seed)
                    for seed, night in enumerate(nights)
                ]
                rows.append((fault.name.format(strength), kind, *_summarise(effects)))
        headings = ("Kind", "Largest change", "AHI moved", "Alerts moved", "Either, in silence")
        print_table((f"{study}, {len(nights)} nights", *headings), rows)
