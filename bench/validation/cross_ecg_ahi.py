"""Cross-validate `ecg_ahi` beside a line on heart rate variability.

python -m bench.validation.cross_ecg_ahi --data PUBLIC --work FOLDER

Real beat times are given a synthetic waveform, which is cleaned and scored as a recording is.
"""

import argparse
import pickle
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from bench.validation.common import print_table
from bench.validation.folds import Fold, as_model, family_folds, fit_fold, stored_model
from hypnea import Recording, dsp
from hypnea.arrays import Floats, Mask, paint_spans
from hypnea.bundling.recipe import load_recipe
from hypnea.cleaning import clean
from hypnea.cohorts.labels import TYPICAL_SLEEP_SHARE, count_flagged, flag_minutes, minutes_with_any
from hypnea.detection.ahi_errors import find_errors
from hypnea.detection.detect import detect
from hypnea.evaluation.metrics import cohen_kappa, spearman
from hypnea.interpret.edits import apply_edits
from hypnea.interpret.estimates import measure_rate
from hypnea.interpret.uncertainty import state
from hypnea.model_names import ECG_AHI, STAGING
from hypnea.night import ECG_HZ, Night
from hypnea.rules import ScoringRules
from hypnea.runtime.windows import Model
from hypnea.shipped.children import REST_S, Child, find_children
from hypnea.shipped.ecg_ahi import adult_beats_s
from hypnea.shipped.public import ECG_SOURCES, PublicData, PublicNight
from hypnea.simulation.ecg import synthesise_ecg
from hypnea.tasks import ecg_ahi, staging
from hypnea.tasks.task import Request

EVENTS_PER_H, SLOT_S = 20, 45
SURGES = (0.16, 0.1)
BLUNTING = 0.4
# A night's AHI, and the minutes in which it has an event.
Scorer = Callable[[Night], tuple[float, Mask]]


@dataclass(frozen=True, eq=False)
class Case:
    """`kind` names the group of nights; `ahi` and `flags` are the reference, where there is one."""

    entry: PublicNight | Child
    kind: str
    night: Night
    ahi: float | None = None
    flags: Mask | None = None


def with_events(beats_s: Floats, surge: float) -> Floats:
    """Retime beats to slow for 10 to 18 s and then surge. Training draws other shapes than this."""
    rng, speed, time = np.random.default_rng(0), np.ones(REST_S), np.arange(SLOT_S)
    for slot in rng.choice(REST_S // SLOT_S, EVENTS_PER_H * REST_S // 3600, replace=False):
        length = rng.uniform(10, 18)
        slowing = np.sin(np.pi / 2 * np.minimum(time / length, 1))
        slowing *= np.exp(-np.maximum(time - length, 0) / 2)
        racing = np.exp(-0.5 * ((time - length - 6) / 4) ** 2)
        speed[slot * SLOT_S : (slot + 1) * SLOT_S] += surge * (racing - 0.45 * slowing)
    return np.interp(beats_s, np.cumsum(speed), np.arange(1, REST_S + 1))


def record(entry: PublicNight | Child, beats_s: Floats, seconds: int, shapes: Sequence) -> Night:
    rng = np.random.default_rng(list(entry.name.encode()))
    ecg = synthesise_ecg(rng, beats_s, seconds, ECG_HZ, shapes[rng.integers(len(shapes))])
    night = clean(Recording.from_arrays(ecg=(ecg, ECG_HZ)), entry.age_years)
    return replace(night, ecg=night.ecg.astype(np.float16))


def make_cases(entry: PublicNight | Child, shapes: Sequence) -> Iterator[Case]:
    if isinstance(entry, Child):
        beats_s = entry.beats_s() - entry.rest_s
        beats_s = beats_s[(beats_s > 0) & (beats_s < REST_S)]
        yield Case(entry, "healthy", record(entry, beats_s, REST_S, shapes))
        for surge in SURGES:
            night = record(entry, with_events(beats_s, surge), REST_S, shapes)
            yield Case(entry, f"{EVENTS_PER_H} events an hour, surges of {surge:.0%}", night)
        return
    scored = entry.load()
    night = record(entry, adult_beats_s(entry), round(scored.recording.duration), shapes)
    hours = TYPICAL_SLEEP_SHARE * night.duration_s / 3600
    ahi = count_flagged(scored).sum() / hours if entry.ahi is None else entry.ahi
    yield Case(entry, entry.source, night, ahi, flag_minutes(scored))
    if entry.source == "hugcdn":
        both = replace(night, spo2=clean(scored.recording, entry.age_years).spo2)
        yield Case(entry, "hugcdn, with SpO2", both, ahi, flag_minutes(scored))
    if entry.source == "apneaecg":
        middle = np.nanmedian(night.beat_rate)
        rate = middle * (night.beat_rate / middle) ** BLUNTING
        blunted = replace(night, beat_rate=rate, pulse=rate)
        yield Case(entry, f"apneaecg, swings at {BLUNTING:.0%}", blunted, ahi, flag_minutes(scored))


def load_cases(entry: PublicNight | Child, data: PublicData, work: Path) -> list[Case]:
    path = work / "ecgs" / f"{entry.name}.pickle"
    if not path.is_file():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(pickle.dumps([*map(vars, make_cases(entry, data.beat_shapes("train")))]))
    return [Case(**fields) for fields in pickle.loads(path.read_bytes())]


def network_scorer(model: Model, stager: Model) -> Scorer:
    def score(night: Night) -> tuple[float, Mask]:
        if "ecg" in model.bundle.manifest.inputs:
            night = replace(night, ecg=night.ecg.astype(np.float32))
        found = ecg_ahi.score(model, night, Request())
        readouts = {ECG_AHI: found, STAGING: staging.score(stager, night, Request())}
        findings = detect(
            night, readouts, None, {ECG_AHI: model.bundle.manifest}, ScoringRules(), {}
        )
        hours = measure_rate(findings.counts[ECG_AHI], apply_edits(findings)).hours
        spans = ((event.onset, event.end) for event in found.events)
        return found.count / hours, minutes_with_any(paint_spans(spans, night.duration_s))

    return score


def cyclic_share(night: Night) -> Floats:
    """Each minute's log ratio of swings of 25 to 120 s to faster ones, as apneas raise it."""
    log_rate = np.log(night.beat_rate)
    smooth = dsp.moving_mean(log_rate, 6, 6)
    slow, fast = (
        dsp.moving_mean(np.abs(band), 90, 90)[30::60]
        for band in (smooth - dsp.moving_mean(log_rate, 40, 40), log_rate - smooth)
    )
    return np.nan_to_num(np.log((slow + 1e-3) / (fast + 1e-3)), nan=-3)[: night.duration_s // 60]


def line_scorer(training: Sequence[Case]) -> Scorer:
    """The best threshold on that ratio for minutes, and a line from their share to the AHI."""
    ratios = [cyclic_share(case.night)[: len(case.flags)] for case in training]
    flags = np.concatenate([c.flags[: len(r)] for c, r in zip(training, ratios, strict=True)]) * 1
    joined = np.concatenate(ratios)
    threshold = max(np.linspace(-1, 1, 41), key=lambda t: cohen_kappa(flags, (joined > t) * 1))
    line = np.polyfit([np.mean(r > threshold) for r in ratios], [c.ahi for c in training], 1)

    def score(night: Night) -> tuple[float, Mask]:
        minutes = cyclic_share(night) > threshold
        return max(0.0, float(np.polyval(line, minutes.mean()))), minutes

    return score


def summarise_adults(rows: Sequence[tuple[Case, float, Mask, float]]) -> tuple:
    references, found = np.array([(case.ahi, ahi) for case, ahi, *_ in rows]).T
    minutes = [(case.flags[: len(mask)], mask[: len(case.flags)]) for case, _, mask, _ in rows]
    errors = find_errors("ecg" if rows[0][0].night.spo2 is None else "oximeter", {})
    low, high = np.array([state(ahi, 7, errors, None, "").interval for ahi in found]).T
    misses = np.quantile(np.log((references + 2) / (found + 2)), (0.05, 0.95))
    return (
        len(rows),
        spearman(references, found),
        f"{np.exp(np.abs(np.log((references + 2) / (found + 2))).mean()):.2f}",
        float(np.abs(references - found).mean()),
        cohen_kappa(*(np.concatenate(side) * 1 for side in zip(*minutes, strict=True))),
        f"{np.sum(found[references >= 30] < 10)} of {np.sum(references >= 30)}",
        f"{np.sum(found[references < 5] >= 5)} of {np.sum(references < 5)}",
        f"{np.mean((low <= references) & (references <= high)):.0%}",
        float(np.median((high + 2) / (low + 2))),
        "{:.2f} to {:.2f}".format(*misses),
        f"{min((as_child + 2) / (ahi + 2) for _, ahi, _, as_child in rows):.2f}",
    )


def report(results: dict[tuple[str, str], list[tuple[Case, float, Mask, float]]]) -> None:
    ordered = sorted(results.items(), key=lambda item: item[0][0])
    print_table(
        (
            *("Nights", "Estimator", "Count", "Spearman", "Factor", "Mean error", "Minute kappa"),
            *("Severe, scored under 10", "Healthy, scored over 5", "Interval holds", "Its width"),
            *("Log error, 5% to 95%", "Least as a child over as an adult"),
        ),
        [(*key, *summarise_adults(rows)) for key, rows in ordered if rows[0][0].ahi is not None],
    )
    print_table(
        ("Children from age 1", "Estimator", "Count", "Median AHI", "10th to 90th centile"),
        [
            (*key, len(rows), f"{middle:.1f}", f"{low:.1f} to {high:.1f}")
            for key, rows in ordered
            if rows[0][0].ahi is None
            for low, middle, high in [np.quantile([row[1] for row in rows], (0.1, 0.5, 0.9))]
        ],
    )


def find_folds(data: PublicData) -> tuple[list[PublicNight], list[Child], list[Fold]]:
    adults = [n for n in data.nights() if n.split != "test" and n.source in ECG_SOURCES]
    children = [child for child in find_children(data) if child.split != "test"]
    return adults, children, family_folds(adults, children)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--work", type=Path, required=True, help="keeps fitted folds and ECGs")
    parser.add_argument("--recipe", default="shipped")
    parser.add_argument("--steps", type=int, help="a shorter schedule than the recipe's")
    parser.add_argument("--without", nargs="*", default=[], help="leave out sources, not subjects")
    parser.add_argument("--staging", type=Path, help="models whose stager gives the sleep time")
    parser.add_argument("--bundles", type=Path, help="models to score as they are, with no folds")
    args = parser.parse_args()
    data, recipe = PublicData(args.data), load_recipe("ecg_ahi", args.recipe)
    recipe = replace(recipe, fit=replace(recipe.fit, steps=args.steps or recipe.fit.steps))
    adults, children, folds = find_folds(data)
    folds = [Fold(f"without {source}", frozenset([source])) for source in args.without] or folds
    entries = [entry for entry in (*adults, *children) if entry.age_years >= 1]
    cases = [case for entry in entries for case in load_cases(entry, data, args.work)]
    stager, results = stored_model("staging", args.staging), defaultdict(list)
    for fold in folds:
        models = {"hypnea": as_model(fit_fold(recipe, args.data, fold, args.work), recipe)}
        if args.bundles:
            models[args.bundles.name] = stored_model("ecg_ahi", args.bundles)
        scorers = {name: network_scorer(model, stager) for name, model in models.items()}
        scorers["A line"] = line_scorer(
            [case for case in cases if case.kind in ECG_SOURCES and not fold.holds(case.entry)]
        )
        for case in (case for case in cases if fold.holds(case.entry)):
            for name, score in scorers.items():
                ahi, minutes = score(case.night)
                reread = case.kind in ECG_SOURCES
                as_child = score(replace(case.night, age_years=6))[0] if reread else np.nan
                results[case.kind, name].append((case, ahi, minutes, as_child))
    report(results)


if __name__ == "__main__":
    main()
