"""The small fits behind a calibration. Figures come back apart for real and simulated nights."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any, TypeVar

import numpy as np
from scipy.optimize import least_squares, minimize_scalar
from scipy.special import logsumexp, ndtri
from scipy.stats import sem

from hypnea.arrays import Floats, Integers
from hypnea.bundling import wording
from hypnea.bundling.support_vectors import fit_support_vector_line
from hypnea.detection.ahi_errors import BETWEEN_SCORERS
from hypnea.evaluation.metrics import cohen_kappa
from hypnea.interpret.uncertainty import find_band
from hypnea.model_names import OBSTRUCTIVE, RULES
from hypnea.tasks.calibration import (
    AHI_OFFSET,
    EVEN_ODDS,
    FEWEST_NIGHTS,
    FEWEST_REAL_NIGHTS,
    QUANTILE_LEVELS,
    band_edges,
    sigmoid,
    widening_for,
)

Figures = dict[str, dict[str, float]]
FOLDS = 10
FEWEST_SUBJECTS = FOLDS
# Of (AHI + 2), from the 10th centile to the 90th. A child's mild band alone spans 2.3.
LEAST_SPREAD = 2
# On half of all nights, two scorers differ by more than this.
LEAST_DISAGREEMENT = NormalDist(0, BETWEEN_SCORERS).inv_cdf(0.75)
# The line that corrects the bias. A night whose error is well over the typical one weighs little.
TYPICAL_ERROR = 0.2
LEAST_SLOPE, MOST_SLOPE, LARGEST_INTERCEPT = 0.2, 5, 10
# The likelihoods that are tried as the threshold for listing an event.
THRESHOLD_GRID = np.arange(0.1, 0.75, 0.025)
# Kappa is smoothed over so many on either side, lest a few nights pick a lucky spike.
SMOOTHING_REACH = 3
LOWEST_WINDOW_THRESHOLD = 0.01
TEMPERATURE_BOUNDS = (0.5, 5)
LEAST_PROBABILITY = 1e-7  # Keeps a logarithm finite.


@dataclass(frozen=True)
class AhiSample:
    """One estimator's `rate`, in events per hour, beside one night's `reference` AHI.

    listed: the AHI of the listed events, where the night has airflow and the rate is a network's.
    disagreement, is_blind: as in `ReferencedNight`.
    """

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


def choose_fit_options(estimator: str, settings: Mapping[str, Any]) -> dict[str, bool]:
    """The listed events are never scaled, so that their AHI stays their count over the hours.

    Their bias shifts the interval and the chances instead.
    """
    return {
        "regress": estimator.removesuffix(OBSTRUCTIVE) != RULES,
        "support_vectors": bool(settings.get("support_vector_regression")),
    }


def fit_ahi(
    nights: Sequence[AhiSample], *, regress: bool, support_vectors: bool = False
) -> dict[str, Any] | None:
    """A robust line for the bias and, from enough real nights, quantiles of the errors that remain.

    Simulated nights never give errors, and give the line only where there is no real night.
    `tasks.calibration` describes the keys of the fit.
    """
    real = [night for night in nights if night.real]
    if real:
        nights = real
    if len(nights) < FEWEST_NIGHTS:
        return None
    if find_shortfall(real):
        fit = _fit_bias(nights, regress=regress, support_vectors=support_vectors)
    else:
        fit = fit_with_errors(nights, regress=regress, support_vectors=support_vectors)
    return fit | {"nights": len(nights), "real": len(real), "subjects": _count_subjects(nights)}


def find_shortfall(nights: Sequence[AhiSample]) -> str | None:
    """Why these nights cannot show an estimator's errors, or None if they can."""
    subjects = _count_subjects(nights)
    if len(nights) < FEWEST_REAL_NIGHTS or subjects < FEWEST_SUBJECTS:
        return wording.too_small(len(nights), subjects, FEWEST_REAL_NIGHTS, FEWEST_SUBJECTS)

    # References that come from light reviews only repeat hypnea.
    known = [night.disagreement for night in nights if night.disagreement is not None]
    close = sum(disagreement < LEAST_DISAGREEMENT for disagreement in known)
    if close > len(known) / 2:
        return wording.repeats_hypnea(close, len(nights))

    # Healthy nights alone, or severe ones alone, say nothing of the errors on the others.
    references = [night.reference for night in nights]
    low, high = np.quantile(references, (0.1, 0.9))
    edges = band_edges(nights[0].age_years)
    is_one_band = edges is not None and len({find_band(ahi, edges) for ahi in references}) == 1
    if is_one_band or high + AHI_OFFSET < LEAST_SPREAD * (low + AHI_OFFSET):
        return wording.too_alike(low, high, is_one_band=is_one_band)
    return None


def fit_with_errors(nights: Sequence[AhiSample], **options: bool) -> dict[str, Any]:
    """The line for the bias, and the quantiles of the errors that it leaves on a full night."""
    errors = _measure_errors_out_of_fold(nights, options)
    widening = [widening_for(night.hours) for night in nights]
    quantiles = _find_quantiles(errors / widening, _number_subjects(nights))
    # A ramp too small to matter keeps the quantiles strictly increasing.
    ramp = np.linspace(-1, 1, len(QUANTILE_LEVELS)) / 1000
    rates = [night.rate for night in nights]

    fit = _fit_bias(nights, **options)
    fit["errors"] = (quantiles + ramp).round(5).tolist()
    fit["rates"] = [round(min(rates), 2), round(max(rates), 2)]
    if any(night.is_blind for night in nights):
        fit["is_blind"] = True
    gains = _list_gains_over_rules(nights, errors)
    if len(gains) >= FEWEST_REAL_NIGHTS:
        # Less its standard error, or luck alone would often take the headline from the events.
        fit["gain_over_rules"] = round(float(np.mean(gains) - sem(gains)), 4)
    return fit


def _measure_errors_out_of_fold(nights: Sequence[AhiSample], options: Mapping[str, bool]) -> Floats:
    """Each night's error is taken from a line that was fitted without its subject."""
    folds = deal_folds(nights)
    errors = np.zeros(len(nights))
    for fold in set(folds):
        line = _fit_bias(leave_out(fold, nights, folds), **options)
        in_fold = np.array(folds) == fold
        errors[in_fold] = _measure_errors(nights, line)[in_fold]
    return errors


def _list_gains_over_rules(nights: Sequence[AhiSample], errors: Floats) -> list[float]:
    """By how much each error is smaller than that of the listed events, where there are any."""
    gains = []
    for night, error in zip(nights, errors, strict=True):
        if night.listed is not None:
            listed_error = math.log((night.reference + AHI_OFFSET) / (night.listed + AHI_OFFSET))
            gains.append(abs(listed_error) - abs(error))
    return gains


def deal_folds(nights: Sequence[AhiSample]) -> list[int]:
    """Return each night's fold. A subject's nights share one."""
    return [int(subject) % FOLDS for subject in _number_subjects(nights)]


def leave_out(fold: int, nights: Sequence[AhiSample], folds: Sequence[int]) -> list[AhiSample]:
    return [night for night, own in zip(nights, folds, strict=True) if own != fold]


def _count_subjects(nights: Sequence[AhiSample]) -> int:
    return len(set(_number_subjects(nights)))


def _number_subjects(nights: Sequence[AhiSample]) -> Integers:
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
    ranks = weights.cumsum() + (1 - weights) / 2
    places = weights.sum() + 1

    # From here on, shares are z-scores, on which a normal distribution is a straight line.
    z_scores = ndtri(ranks / places)
    wanted = ndtri(QUANTILE_LEVELS)
    outermost = -ndtri(1 / places)
    shown = wanted.clip(-outermost, outermost)
    median = np.interp(0, z_scores, errors[order])
    stretch = np.divide(wanted, shown, out=np.ones(len(QUANTILE_LEVELS)), where=wanted != shown)
    return median + stretch * (np.interp(shown, z_scores, errors[order]) - median)


def _fit_bias(
    nights: Sequence[AhiSample], *, regress: bool, support_vectors: bool = False
) -> dict[str, Any]:
    if not regress:
        return {"slope": 1.0, "intercept": 0.0}
    rates, references = np.array([(night.rate, night.reference) for night in nights]).T
    if support_vectors:
        return fit_support_vector_line(rates, references)

    def residuals(line: Floats) -> Floats:
        slope, intercept = line
        corrected = np.maximum(0, slope * rates + intercept)
        errors = np.log((references + AHI_OFFSET) / (corrected + AHI_OFFSET))
        # The last two terms hold a small cohort's line near "no bias".
        return np.append(errors / TYPICAL_ERROR, [2 * (slope - 1), intercept])

    bounds = ([LEAST_SLOPE, -LARGEST_INTERCEPT], [MOST_SLOPE, LARGEST_INTERCEPT])
    slope, intercept = least_squares(residuals, [1, 0], bounds=bounds, loss="soft_l1").x
    return {"slope": round(float(slope), 4), "intercept": round(float(intercept), 4)}


def measure_ahi(nights: Sequence[AhiSample], fit: dict[str, Any]) -> Figures:
    figures = {}
    for origin, group in _by_origin(nights):
        estimates = _correct_bias(group, fit)
        references = np.array([night.reference for night in group])
        edges = band_edges(group[0].age_years) or ()
        bands = (np.searchsorted(edges, ahi, side="right") for ahi in (references, estimates))
        figures[origin] = _tidy(
            nights=len(group),
            four_band_kappa=cohen_kappa(*bands),
            mean_absolute_error=float(np.abs(estimates - references).mean()),
        )
    return figures


def fit_event_threshold(nights: Sequence[Scores]) -> tuple[float, Figures]:
    """The likelihood above which a minute is best said to hold an event."""

    def kappa_at(level: float, peaks: Floats, flags: np.ndarray) -> float:
        return cohen_kappa(flags.astype(int), (peaks >= level).astype(int))

    peaks, flags = _join(_prefer_real(nights))
    kappas = np.nan_to_num([kappa_at(level, peaks, flags) for level in THRESHOLD_GRID])
    padded = np.pad(kappas, SMOOTHING_REACH, mode="edge")
    smooth = np.convolve(padded, np.ones(2 * SMOOTHING_REACH + 1), "valid")
    best = round(float(THRESHOLD_GRID[smooth.argmax()]), 3)
    threshold = best if kappas.any() else EVEN_ODDS
    figures = _measure(nights, lambda peaks, flags: {"kappa": kappa_at(threshold, peaks, flags)})
    return threshold, figures


def fit_windows(nights: Sequence[Scores]) -> tuple[float, float, Figures]:
    """Return the temperature, and the probability at which balanced accuracy is highest."""
    if not nights:
        return 1.0, EVEN_ODDS, {}
    probabilities, labels = _join(nights)
    logits = _logit(probabilities)
    two_classes = np.stack([np.zeros_like(logits), logits], axis=1)
    temperature = _fit_temperature(two_classes, labels.astype(int))
    # For calibrated probabilities, that point is the share of positive windows.
    threshold = round(float(np.clip(labels.mean(), LOWEST_WINDOW_THRESHOLD, EVEN_ODDS)), 3)

    def balanced(probabilities: Floats, labels: np.ndarray) -> dict[str, float]:
        right = (sigmoid(_logit(probabilities) / temperature) >= threshold) == labels
        recalls = [right[labels == side].mean() for side in np.unique(labels)]
        return {"balanced_accuracy": float(np.mean(recalls))}

    return temperature, threshold, _measure(nights, balanced)


def fit_stages(nights: Sequence[Scores]) -> tuple[float, Figures]:
    probabilities, labels = _join(_prefer_real(nights))
    temperature = _fit_temperature(np.log(probabilities + LEAST_PROBABILITY), labels)
    return temperature, _measure(
        nights,
        lambda probabilities, labels: {"kappa": cohen_kappa(labels, probabilities.argmax(1))},
    )


def _fit_temperature(logits: Floats, labels: np.ndarray) -> float:
    chosen = logits[np.arange(len(labels)), labels]

    def cross_entropy(temperature: float) -> float:
        return float(np.mean(logsumexp(logits / temperature, axis=1) - chosen / temperature))

    best = minimize_scalar(cross_entropy, bounds=TEMPERATURE_BOUNDS, method="bounded").x
    return round(float(best), 3)


def _logit(probabilities: Floats) -> Floats:
    clipped = np.clip(probabilities.astype(float), LEAST_PROBABILITY, 1 - LEAST_PROBABILITY)
    return np.log(clipped / (1 - clipped))


def _correct_bias(nights: Sequence[AhiSample], fit: dict[str, Any]) -> Floats:
    rates = np.array([night.rate for night in nights])
    return np.maximum(0, fit["slope"] * rates + fit["intercept"])


def _measure_errors(nights: Sequence[AhiSample], fit: dict[str, Any]) -> Floats:
    references = np.array([night.reference for night in nights])
    return np.log((references + AHI_OFFSET) / (_correct_bias(nights, fit) + AHI_OFFSET))


def _by_origin(nights: Sequence[Sample]) -> Iterator[tuple[str, list[Sample]]]:
    for origin, real in (("real", True), ("simulated", False)):
        if group := [night for night in nights if night.real == real]:
            yield origin, group


def _prefer_real(nights: Sequence[Scores]) -> list[Scores]:
    real = [night for night in nights if night.real]
    return real or list(nights)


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
