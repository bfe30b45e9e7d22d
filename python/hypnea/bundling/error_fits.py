"""The small fits behind a calibration. Figures come back apart for real and simulated nights."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any, TypeVar

import numpy as np
from scipy.optimize import least_squares, minimize_scalar
from scipy.special import logsumexp, ndtri
from scipy.stats import sem

from hypnea.arrays import Floats, Integers
from hypnea.bundling.support_vectors import fit_support_vector_line
from hypnea.detection.ahi_errors import BETWEEN_SCORERS
from hypnea.evaluation.metrics import cohen_kappa
from hypnea.interpret.uncertainty import find_band
from hypnea.messages import count_nouns
from hypnea.tasks.calibration import (
    FEWEST_NIGHTS,
    FEWEST_REAL_NIGHTS,
    LEVELS,
    OFFSET,
    band_edges,
    sigmoid,
    widening_for,
)

Figures = dict[str, dict[str, float]]
TYPICAL_ERROR = 0.2
FOLDS = FEWEST_SUBJECTS = 10
# Of (AHI + 2), from the 10th centile to the 90th. A child's mild band alone spans 2.3.
LEAST_SPREAD = 2
# On half of all nights, two scorers differ by more than this.
LEAST_DISAGREEMENT = NormalDist(0, BETWEEN_SCORERS).inv_cdf(0.75)


@dataclass(frozen=True)
class AhiSample:
    """`listed` is the listed events' AHI, given airflow. The last two are a `ReferencedNight`'s."""

    rate: float
    hours: float
    reference: float
    age_years: float | None
    real: bool
    listed: float | None = None
    subject: str = ""
    disagreement: float | None = None
    is_blind: bool = False


@dataclass(frozen=True, eq=False)
class Scores:
    """One night's probabilities and true labels."""

    probabilities: Floats
    labels: np.ndarray
    real: bool


Sample = TypeVar("Sample", AhiSample, Scores)


def fit_ahi(
    nights: Sequence[AhiSample], *, regress: bool, support_vectors: bool = False
) -> dict[str, Any] | None:
    """A robust line for the bias and, from enough real nights, quantiles of the errors that remain.

    Simulated nights never give errors, and give the line only where there is no real night.
    """
    real = [night for night in nights if night.real]
    nights = real or nights
    if len(nights) < FEWEST_NIGHTS:
        return None
    fit = _fit_bias if find_shortfall(real) else fit_with_errors
    counts = {"nights": len(nights), "real": len(real), "subjects": _number(nights).max() + 1}
    return fit(nights, regress=regress, support_vectors=support_vectors) | {
        name: int(count) for name, count in counts.items()
    }


def find_shortfall(nights: Sequence[AhiSample]) -> str | None:
    """Why these nights cannot show an estimator's errors, or None if they can."""
    subjects = len(set(_number(nights)))
    if len(nights) < FEWEST_REAL_NIGHTS or subjects < FEWEST_SUBJECTS:
        return (
            f"The cohort is too small: it has {count_nouns(len(nights), 'such night')} "
            f"of {count_nouns(subjects, 'subject')}, and needs {FEWEST_REAL_NIGHTS} nights "
            f"of at least {FEWEST_SUBJECTS}."
        )
    known = [night.disagreement for night in nights if night.disagreement is not None]
    close = sum(disagreement < LEAST_DISAGREEMENT for disagreement in known)
    if close > len(known) / 2:
        return (
            f"On {close} of {len(nights)} nights the reference is nearly or exactly hypnea's own "
            "AHI. Two scorers would differ more, so it cannot show hypnea's errors. Give AHIs or "
            "scorings that were made without hypnea."
        )
    # Healthy nights alone, or severe ones alone, say nothing of the errors on the others.
    references = [night.reference for night in nights]
    low, high = np.quantile(references, (0.1, 0.9))
    edges = band_edges(nights[0].age_years)
    is_one_band = edges and len({find_band(ahi, edges) for ahi in references}) == 1
    if is_one_band or high + OFFSET < LEAST_SPREAD * (low + OFFSET):
        in_one_band = ", and all are in one band" if is_one_band else ""
        return (
            f"The nights are too alike: four in five have an AHI from {low:.1f} to {high:.1f}"
            f"{in_one_band}. Add milder or more severe ones."
        )
    return None


def fit_with_errors(nights: Sequence[AhiSample], **options: bool) -> dict[str, Any]:
    """Each night's error is taken from a line that was fitted without its subject."""
    folds, errors = np.array(deal_folds(nights)), np.zeros(len(nights))
    for fold in set(folds.tolist()):
        others = [night for night, own in zip(nights, folds, strict=True) if own != fold]
        errors[folds == fold] = _errors(nights, _fit_bias(others, **options))[folds == fold]
    widening = [widening_for(night.hours) for night in nights]
    quantiles = _find_quantiles(errors / widening, _number(nights))
    rates = [night.rate for night in nights]
    fit: dict[str, Any] = _fit_bias(nights, **options) | {
        # A ramp too small to matter keeps the quantiles strictly increasing.
        "errors": (quantiles + np.linspace(-1, 1, len(LEVELS)) / 1000).round(5).tolist(),
        "rates": [round(min(rates), 2), round(max(rates), 2)],
    }
    if any(night.is_blind for night in nights):
        fit["is_blind"] = True
    gains = [
        abs(math.log((night.reference + OFFSET) / (night.listed + OFFSET))) - abs(error)
        for night, error in zip(nights, errors, strict=True)
        if night.listed is not None
    ]
    if len(gains) >= FEWEST_REAL_NIGHTS:
        # Less its standard error, or luck alone would often take the headline from the events.
        fit["gain_over_rules"] = round(float(np.mean(gains) - sem(gains)), 4)
    return fit


def deal_folds(nights: Sequence[AhiSample]) -> list[int]:
    return [int(subject) % FOLDS for subject in _number(nights)]


def _number(nights: Sequence[AhiSample]) -> Integers:
    """Number the subjects from 0. A night that names none is a subject of its own."""
    numbers: dict[object, int] = {}
    keys = (night.subject or index for index, night in enumerate(nights))
    return np.array([numbers.setdefault(key, len(numbers)) for key in keys], dtype=int)


def _find_quantiles(errors: Floats, subjects: Integers) -> Floats:
    """Conformal quantiles: a new subject falls under the i-th of n errors i times in n + 1.

    A subject's nights share one place. Under 19 subjects cannot show the outer 5%, and those
    tails are drawn out as a normal distribution's would be.
    """
    order = np.argsort(errors)
    weights = 1 / np.bincount(subjects)[subjects[order]]
    places = ndtri((weights.cumsum() + (1 - weights) / 2) / (weights.sum() + 1))
    wanted = ndtri(LEVELS)
    shown = wanted.clip(ndtri(1 / (weights.sum() + 1)), -ndtri(1 / (weights.sum() + 1)))
    middle = np.interp(0, places, errors[order])
    stretch = np.divide(wanted, shown, out=np.ones(len(LEVELS)), where=wanted != shown)
    return middle + stretch * (np.interp(shown, places, errors[order]) - middle)


def _fit_bias(
    nights: Sequence[AhiSample], *, regress: bool, support_vectors: bool = False
) -> dict[str, float]:
    if not regress:
        return {"slope": 1.0, "intercept": 0.0}
    rates, references = np.array([(night.rate, night.reference) for night in nights]).T
    if support_vectors:
        return fit_support_vector_line(rates, references)

    def residuals(line: Floats) -> Floats:
        corrected = np.maximum(0, line[0] * rates + line[1])
        errors = np.log((references + OFFSET) / (corrected + OFFSET))
        # The last two terms hold a small cohort's line near "no bias".
        return np.append(errors / TYPICAL_ERROR, [2 * (line[0] - 1), line[1]])

    line = least_squares(residuals, [1, 0], bounds=([0.2, -10], [5, 10]), loss="soft_l1").x
    return {"slope": round(float(line[0]), 4), "intercept": round(float(line[1]), 4)}


def measure_ahi(nights: Sequence[AhiSample], fit: dict[str, Any]) -> Figures:
    figures = {}
    for origin, group in _by_origin(nights):
        estimates = _apply(group, fit)
        references = np.array([night.reference for night in group])
        edges = band_edges(group[0].age_years) or ()
        bands = (np.searchsorted(edges, ahi, side="right") for ahi in (references, estimates))
        figures[origin] = _tidy(
            nights=len(group),
            four_band_kappa=cohen_kappa(*bands),
            mean_absolute_error=np.abs(estimates - references).mean(),
        )
    return figures


def fit_event_threshold(nights: Sequence[Scores]) -> tuple[float, Figures]:
    """The likelihood above which a minute is best said to hold an event."""
    peaks, flags = _join(_prefer_real(nights))
    grid = np.arange(0.1, 0.75, 0.025)
    kappas = np.nan_to_num(
        [cohen_kappa(flags.astype(int), (peaks >= level).astype(int)) for level in grid]
    )
    # Smoothing keeps a few nights from picking a lucky spike.
    smooth = np.convolve(np.pad(kappas, 3, mode="edge"), np.ones(7), "valid")
    threshold = round(float(grid[smooth.argmax()]), 3) if kappas.any() else 0.5
    return threshold, _measure(
        nights,
        lambda peaks, flags: {
            "kappa": cohen_kappa(flags.astype(int), (peaks >= threshold).astype(int))
        },
    )


def fit_windows(nights: Sequence[Scores]) -> tuple[float, float, Figures]:
    """Return the temperature, and the probability at which balanced accuracy is highest."""
    if not nights:
        return 1.0, 0.5, {}
    probabilities, labels = _join(nights)
    logits = _logit(probabilities)
    temperature = _fit_temperature(np.stack([np.zeros_like(logits), logits], axis=1), labels * 1)
    # For calibrated probabilities, that point is the share of positive windows.
    threshold = round(float(np.clip(labels.mean(), 0.01, 0.5)), 3)

    def balanced(probabilities: Floats, labels: np.ndarray) -> dict[str, float]:
        right = (sigmoid(_logit(probabilities) / temperature) >= threshold) == labels
        recalls = [right[labels == side].mean() for side in np.unique(labels)]
        return {"balanced_accuracy": float(np.mean(recalls))}

    return temperature, threshold, _measure(nights, balanced)


def fit_stages(nights: Sequence[Scores]) -> tuple[float, Figures]:
    probabilities, labels = _join(_prefer_real(nights))
    temperature = _fit_temperature(np.log(probabilities + 1e-7), labels)
    return temperature, _measure(
        nights,
        lambda probabilities, labels: {"kappa": cohen_kappa(labels, probabilities.argmax(1))},
    )


def _fit_temperature(logits: Floats, labels: np.ndarray) -> float:
    chosen = logits[np.arange(len(labels)), labels]

    def surprise(temperature: float) -> float:
        return float(np.mean(logsumexp(logits / temperature, axis=1) - chosen / temperature))

    return round(float(minimize_scalar(surprise, bounds=(0.5, 5), method="bounded").x), 3)


def _logit(probabilities: Floats) -> Floats:
    clipped = np.clip(probabilities.astype(float), 1e-7, 1 - 1e-7)
    return np.log(clipped / (1 - clipped))


def _apply(nights: Sequence[AhiSample], fit: dict[str, Any]) -> Floats:
    return np.maximum(0, fit["slope"] * np.array([n.rate for n in nights]) + fit["intercept"])


def _errors(nights: Sequence[AhiSample], fit: dict[str, Any]) -> Floats:
    references = np.array([night.reference for night in nights])
    return np.log((references + OFFSET) / (_apply(nights, fit) + OFFSET))


def _by_origin(nights: Sequence[Sample]) -> Iterator[tuple[str, list[Sample]]]:
    for origin, real in (("real", True), ("simulated", False)):
        if group := [night for night in nights if night.real == real]:
            yield origin, group


def _prefer_real(nights: Sequence[Scores]) -> list[Scores]:
    return next(_by_origin(nights))[1]


def _join(nights: Sequence[Scores]) -> tuple[Floats, np.ndarray]:
    probabilities = np.concatenate([night.probabilities for night in nights])
    return probabilities, np.concatenate([night.labels for night in nights])


def _measure(
    nights: Sequence[Scores], metric: Callable[[Floats, np.ndarray], dict[str, float]]
) -> Figures:
    return {
        origin: _tidy(nights=len(group), **metric(*_join(group)))
        for origin, group in _by_origin(nights)
    }


def _tidy(*, nights: int, **values: float) -> dict[str, float]:
    defined = {name: round(float(value), 3) for name, value in values.items() if np.isfinite(value)}
    return {"nights": nights, **defined}
