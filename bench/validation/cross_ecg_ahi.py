"""Cross-validate `ecg_ahi` beside a line on heart rate variability.

python -m bench.validation.cross_ecg_ahi --data PUBLIC --work FOLDER

Real beat times are given a synthetic waveform, which is cleaned and scored as a recording is.
"""

import argparse
import pickle
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from operator import itemgetter
from pathlib import Path

import numpy as np

from bench.validation.common import event_minutes, minute_kappa, print_table
from bench.validation.folds import Fold, as_model, family_folds, fit_fold, stored_model
from hypnea import Recording, dsp
from hypnea.arrays import Floats, Mask
from hypnea.bundling.recipe import load_recipe
from hypnea.cleaning import clean
from hypnea.cohorts.labels import TYPICAL_SLEEP_SHARE, count_flagged, flag_minutes
from hypnea.detection.ahi_errors import find_errors
from hypnea.detection.detect import detect
from hypnea.evaluation.metrics import spearman
from hypnea.interpret.edits import apply_edits
from hypnea.interpret.estimates import measure_rate
from hypnea.interpret.uncertainty import make_estimate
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
SLEEP_HOURS = 7  # What every interval is stated for.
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


@dataclass(frozen=True, eq=False)
class Answer:
    """`ahi_as_child` is for the same adult's signals, with a child's age."""

    case: Case
    ahi: float
    minutes: Mask
    ahi_as_child: float = np.nan


def with_events(beats_s: Floats, surge: float) -> Floats:
    """Retime beats to slow for 10 to 18 s and then surge. Training draws other shapes than this."""
    rng = np.random.default_rng(0)
    speed = np.ones(REST_S)
    time = np.arange(SLOT_S)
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
        return found.count / hours, event_minutes(found.events, night.duration_s)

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

    def kappa_at(threshold: float) -> float:
        pairs = zip(training, ratios, strict=True)
        return minute_kappa((case.flags, ratio > threshold) for case, ratio in pairs)

    threshold = max(np.linspace(-1, 1, 41), key=kappa_at)
    line = np.polyfit([np.mean(r > threshold) for r in ratios], [c.ahi for c in training], 1)

    def score(night: Night) -> tuple[float, Mask]:
        minutes = cyclic_share(night) > threshold
        return max(0.0, float(np.polyval(line, minutes.mean()))), minutes

    return score


def summarise_adults(answers: Sequence[Answer]) -> dict[str, object]:
    """The figures of one group of nights, by their headings."""
    references = np.array([answer.case.ahi for answer in answers])
    found = np.array([answer.ahi for answer in answers])
    as_child = np.array([answer.ahi_as_child for answer in answers])
    has_spo2 = answers[0].case.night.spo2 is not None
    errors = find_errors("oximeter" if has_spo2 else "ecg", {})
    low, high = np.array(
        [make_estimate(ahi, SLEEP_HOURS, errors, None, "").interval for ahi in found]
    ).T
    log_errors = np.log((references + 2) / (found + 2))
    severe, healthy = found[references >= 30], found[references < 5]
    return {
        "Count": len(answers),
        "Spearman": spearman(references, found),
        "Factor": f"{np.exp(np.abs(log_errors).mean()):.2f}",
        "Mean error": float(np.abs(references - found).mean()),
        "Minute kappa": minute_kappa((answer.case.flags, answer.minutes) for answer in answers),
        "Severe, scored under 10": f"{np.sum(severe < 10)} of {len(severe)}",
        "Healthy, scored over 5": f"{np.sum(healthy >= 5)} of {len(healthy)}",
        "Interval holds": f"{np.mean((low <= references) & (references <= high)):.0%}",
        "Its width": float(np.median((high + 2) / (low + 2))),
        "Log error, 5% to 95%": "{:.2f} to {:.2f}".format(*np.quantile(log_errors, (0.05, 0.95))),
        "Least as a child over as an adult": f"{np.min((as_child + 2) / (found + 2)):.2f}",
    }


def report(results: dict[tuple[str, str], list[Answer]]) -> None:
    """`results` is by the kind of night and the estimator."""
    adults, children = [], []
    for kind, estimator in sorted(results, key=itemgetter(0)):
        answers = results[kind, estimator]
        if answers[0].case.ahi is not None:
            adults.append({"Nights": kind, "Estimator": estimator, **summarise_adults(answers)})
        else:
            low, median, high = np.quantile([answer.ahi for answer in answers], (0.1, 0.5, 0.9))
            children.append(
                (kind, estimator, len(answers), f"{median:.1f}", f"{low:.1f} to {high:.1f}")
            )
    if adults:
        print_table(list(adults[0]), [list(row.values()) for row in adults])
    print_table(
        ("Children from age 1", "Estimator", "Count", "Median AHI", "10th to 90th centile"),
        children,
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
    data = PublicData(args.data)
    recipe = load_recipe("ecg_ahi", args.recipe)
    recipe = replace(recipe, fit=replace(recipe.fit, steps=args.steps or recipe.fit.steps))
    adults, children, folds = find_folds(data)
    if args.without:
        folds = [Fold(f"without {source}", frozenset([source])) for source in args.without]
    entries = [entry for entry in (*adults, *children) if entry.age_years >= 1]
    cases = [case for entry in entries for case in load_cases(entry, data, args.work)]
    stager = stored_model("staging", args.staging)
    results = defaultdict(list)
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
                answer = Answer(case, *score(case.night))
                if case.kind in ECG_SOURCES:
                    ahi_as_child, _ = score(replace(case.night, age_years=6))
                    answer = replace(answer, ahi_as_child=ahi_as_child)
                results[case.kind, name].append(answer)
    report(results)


if __name__ == "__main__":
    main()
