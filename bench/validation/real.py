"""Figures on the public adult nights, each scored from an EDF file."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

import hypnea
from bench.validation.common import (
    OXIMETER,
    POLYGRAPH,
    Trial,
    keep_roles,
    minute_kappa,
    print_table,
)
from hypnea.arrays import Mask, paint_spans
from hypnea.cohorts.labels import flag_minutes, minutes_with_any
from hypnea.cohorts.scored import ScoredNight
from hypnea.evaluation.metrics import cohen_kappa, spearman
from hypnea.result_parts import APNEA_KINDS, EPOCH_S, WAKE
from hypnea.shipped.public import PublicData, PublicNight

NETWORKS = ("airflow_ahi", "spo2_ahi", "staging")
AFTER_EVENT_S = 30
PROBE_OFF_S = 7200


@dataclass(frozen=True)
class Scored:
    entry: PublicNight
    truth: ScoredNight
    result: hypnea.Result

    @property
    def group(self) -> str:
        """hugcdn's C nights have an AHI under 5; its D and ND nights, over 25."""
        return self.entry.name.partition("-")[2].rstrip("0123456789")

    def minutes(self) -> tuple[Mask, Mask]:
        flags, found = flag_minutes(self.truth), minutes_with_any(self.result.masks["respiratory"])
        return flags[: len(found)], found[: len(flags)]


def _score(
    trial: Trial, needs: str, roles: Collection[str], *, stated: bool = False, **options: bool
) -> Iterator[Scored]:
    """Every night of the split that has the signal, or the stages, named by `needs`."""
    for entry in PublicData(trial.data).nights(with_ecg="ecg" in roles):
        if stated and entry.ahi is None:
            continue
        if trial.includes(entry.split) and (entry.with_ecg or needs in entry.arrays()):
            truth = entry.load()
            recording = keep_roles(truth.recording, roles)
            options = {"explain": False, **options}
            yield Scored(
                entry, truth, trial.score_edf(recording, age_years=entry.age_years, **options)
            )


def _agreement(nights: Sequence[Scored]) -> tuple[float, float]:
    """The share of minutes that are labelled rightly, and their kappa."""
    pairs = [night.minutes() for night in nights]
    is_right = np.concatenate([flags == found for flags, found in pairs])
    return float(is_right.mean()), minute_kappa(pairs)


def _count(passed: Sequence[bool]) -> str:
    return f"{sum(passed)} of {len(passed)}"


def _interval(estimate: hypnea.Estimate) -> str:
    return "{:.1f} ({:.1f} to {:.1f})".format(estimate.ahi, *estimate.interval)


def oximetry(trial: Trial) -> None:
    with_pulse = list(_score(trial, "spo2", OXIMETER, explain=True))
    alone = list(_score(trial, "spo2", ["spo2"]))
    print_table(
        ("hugcdn", "Minute accuracy", "Minute kappa", "C under 5", "D over 15", "ND over 15"),
        [("SpO2 and pulse", *_measure_hugcdn(with_pulse)), ("SpO2 alone", *_measure_hugcdn(alone))],
    )
    rows = []
    for night, without_pulse in zip(with_pulse, alone, strict=True):
        if night.entry.ahi is not None:
            intervals = [
                _interval(one.result.estimates["spo2_ahi"]) for one in (night, without_pulse)
            ]
            rows.append((night.entry.name, f"{night.entry.ahi:g}", *intervals))
    print_table(("Night", "Reference AHI", "With pulse, if recorded", "SpO2 alone"), rows)

    over_5 = [night for night in with_pulse if night.result.ahi > 5]
    shifts = [shift for night in over_5 for shift in _add_probe_off(trial, night)]
    ratios = [_heat_ratio(night) for night in over_5]
    print_table(
        ("On the nights scored over 5", "Median", "Worst"),
        [
            (
                "Change in AHI from 2 h of probe-off",
                f"{np.median(shifts):.1%}",
                f"{max(shifts):.1%}",
            ),
            ("Grad-CAM in and just after events, over elsewhere", np.median(ratios), min(ratios)),
        ],
    )


def _measure_hugcdn(nights: Sequence[Scored]) -> tuple:
    hugcdn = [night for night in nights if night.entry.source == "hugcdn"]
    return (
        *_agreement(hugcdn),
        _count([night.result.ahi < 5 for night in hugcdn if night.group == "C"]),
        _count([night.result.ahi > 15 for night in hugcdn if night.group == "D"]),
        _count([night.result.ahi > 15 for night in hugcdn if night.group == "ND"]),
    )


def _add_probe_off(trial: Trial, night: Scored) -> Iterator[float]:
    """At the start, in the middle and at the end."""
    signals = keep_roles(night.truth.recording, OXIMETER).signals
    for share in (0, 0.5, 1):
        arrays = {
            role: (np.insert(s.values, int(share * len(s.values)), np.zeros(PROBE_OFF_S)), 1)
            for role, s in signals.items()
        }
        recording = hypnea.Recording.from_arrays(**arrays)
        result = trial.score_edf(recording, age_years=night.entry.age_years, explain=False)
        yield abs(result.ahi / night.result.ahi - 1)


def _heat_ratio(night: Scored) -> float:
    heat = next(e.values for e in night.result.explanations if e.model == "spo2_ahi")
    truth = night.truth
    if truth.events is None:
        spans = [(i * truth.flag_s, (i + 1) * truth.flag_s) for i in np.flatnonzero(truth.flags)]
    else:
        spans = [(event.onset, event.end) for event in truth.events]
    near = paint_spans(((start, stop + AFTER_EVENT_S) for start, stop in spans), len(heat))
    return float(heat[near].mean() / heat[~near].mean())


def staging(trial: Trial) -> None:
    nights = list(_score(trial, "stages", OXIMETER))
    rows = []
    for source in (*sorted({night.entry.source for night in nights}), "all"):
        chosen = [night for night in nights if source in (night.entry.source, "all")]
        truth = np.concatenate([night.truth.stages for night in chosen])
        found = np.concatenate([n.result.stages.labels[: len(n.truth.stages)] for n in chosen])
        known = (truth >= 0) & (found >= 0)
        excess_min = np.array([_find_excess_sleep_min(night) for night in chosen])
        figures = np.mean((truth == found)[known]), cohen_kappa(truth, found)
        rows.append((source, len(chosen), *figures, np.abs(excess_min).mean(), excess_min.mean()))
    print_table(("Source", "Nights", "Accuracy", "Kappa", "Sleep time error, min", "Bias"), rows)


def _find_excess_sleep_min(night: Scored) -> float:
    truth = night.truth.stages
    found = night.result.stages.labels[: len(truth)]
    known = (truth >= WAKE) & (found >= WAKE)
    return float(np.sum(found[known] > WAKE) - np.sum(truth[known] > WAKE)) * EPOCH_S / 60


def effects(trial: Trial) -> None:
    """On how many nights the answer changes when one network does not run."""
    studies = {
        "Polygraph": ("airflow", POLYGRAPH, NETWORKS),
        "Oximeter": ("spo2", OXIMETER, ("staging",)),
    }
    rows = []
    for study, (needs, roles, networks) in studies.items():
        nights = list(_score(trial, needs, roles))
        for name in networks:
            without = _score(replace(trial, analyzer=trial.analyzer._without(name)), needs, roles)
            pairs = [(a.result, b.result) for a, b in zip(nights, without, strict=True)]
            changed = (
                _count([getattr(a, figure) != getattr(b, figure) for a, b in pairs])
                for figure in ("ahi", "severity", "ahi_interval")
            )
            rows.append((study, name, *changed))
    print_table(("Signals", "Left out", "AHI changed", "Band changed", "Interval changed"), rows)


def breathing(trial: Trial) -> None:
    names = ("airflow_ahi", "rules", "spo2_ahi")
    print_table(
        ("Night", "Reference AHI", *names, "Minute accuracy", "Apneas an hour"),
        [
            (
                night.entry.name,
                f"{night.entry.ahi:g}",
                *(_interval(night.result.estimates[name]) for name in names),
                _agreement([night])[0],
                _apneas_per_hour(night.result),
            )
            for night in _score(trial, "airflow", POLYGRAPH)
        ],
    )
    treated = {
        path.name: trial.analyzer.analyze(path, age_years=50, explain=False)
        for path in sorted((trial.data / "files").glob("*BRP.edf"))
    }
    print_table(
        ("Treated breathing, 25 Hz", "Hours", "Apneas an hour"),
        [(name, r.duration / 3600, _apneas_per_hour(r)) for name, r in treated.items()],
    )


def _apneas_per_hour(result: hypnea.Result) -> str:
    return (
        f"{sum(event.kind in APNEA_KINDS for event in result.events) * 3600 / result.duration:.2f}"
    )


def ecg(trial: Trial) -> None:
    alone = [n for n in _score(trial, "ecg", ["ecg"], shap=True) if n.entry.source == "apneaecg"]
    paired = [
        n for n in _score(trial, "ecg", ["ecg", "spo2"], shap=True) if n.entry.source == "hugcdn"
    ]
    references = [night.entry.ahi for night in alone]
    estimates = [night.result.estimates["ecg_ahi"] for night in alone]
    pairs = list(zip(references, estimates, strict=True))
    sided = [(n.result.estimates["ecg_ahi"].ahi > 15) == (n.group != "C") for n in paired]
    print_table(
        ("Signals", "Measure", "Figure"),
        [
            ("ECG, apneaecg", "Spearman", spearman(references, [e.ahi for e in estimates])),
            ("", "Right side of 15", _count([(ahi > 15) == (e.ahi > 15) for ahi, e in pairs])),
            (
                "",
                "Interval holds the reference",
                _count([e.interval[0] <= ahi <= e.interval[1] for ahi, e in pairs]),
            ),
            ("", "Minute kappa", _agreement(alone)[1]),
            ("", "SHAP higher in flagged minutes", _count(list(_shap_is_higher(alone)))),
            ("ECG and SpO2, hugcdn", "Right side of 15", _count(sided)),
            ("", "SHAP higher in flagged minutes", _count(list(_shap_is_higher(paired)))),
        ],
    )


def intervals(trial: Trial) -> None:
    """Every night with a stated AHI, scored as each kind of device would have recorded it."""
    studies = {
        "Polygraph": ("airflow", POLYGRAPH, "rules"),
        "Oximeter": ("spo2", OXIMETER, "spo2_ahi"),
        "SpO2 alone": ("spo2", ("spo2",), "spo2_ahi"),
        "ECG alone": ("ecg", ("ecg",), "ecg_ahi"),
    }
    rows = []
    for study, (needs, roles, headline) in studies.items():
        nights = list(_score(trial, needs, roles, stated=True))
        truth = np.array([night.entry.ahi for night in nights])
        for name in (headline, "airflow_ahi") if study == "Polygraph" else (headline,):
            estimates = [night.result.estimates[name] for night in nights]
            ahi, low, high = np.array([(e.ahi, *e.interval) for e in estimates]).T
            held = (low <= truth) & (truth <= high)
            ratio = np.median((high + 2) / (low + 2))
            errors = np.log((truth + 2) / (ahi + 2))
            spread = f"{errors.min():.2f} to {errors.max():.2f}"
            rows.append(
                (study, f"`{name}`", _count(held), ratio, spread, np.abs(ahi - truth).mean())
            )
    print_table(("Signals", "Estimator", "Held", "Width", "Errors", "Mean error"), rows)


def _shap_is_higher(nights: Sequence[Scored]) -> Iterator[bool]:
    """For each night that has at least ten minutes of each kind."""
    for night in nights:
        flags = night.minutes()[0]
        per_minute = sum(
            e.values[: round(60 * e.rate) * len(flags)].reshape(len(flags), -1).sum(axis=1)
            for e in night.result.explanations
            if e.method == "deep-shap"
        )
        if min(flags.sum(), (~flags).sum()) >= 10:
            yield bool(per_minute[flags].mean() > per_minute[~flags].mean())
