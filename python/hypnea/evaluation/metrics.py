"""Measures of agreement with a reference scoring.

The reference always comes first, and is the rows of a confusion matrix. Shares run from 0 to 1. A
figure that the data leave undefined, such as sensitivity with no positive case, is NaN.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from hypnea.arrays import Floats, Integers
from hypnea.result_parts import Event

NAN = float("nan")
CALIBRATION_BINS = 10
BOOTSTRAP_DRAWS = 1000
# With fewer subjects, resampling says next to nothing about the next cohort.
FEWEST_BOOTSTRAP_SUBJECTS = 5
# A figure that fewer than this share of the resamples define gets no interval.
LEAST_DEFINED_DRAWS = 0.9
Z_95, TAIL_SHARE = 1.96, 0.025  # Of a 95% interval.


@dataclass(frozen=True)
class Figure:
    """A value and its 95% interval, whose ends are NaN where there is none."""

    value: float
    low: float = NAN
    high: float = NAN


def ratio(part: float, whole: float) -> float:
    """Divide, with NaN for 0 / 0 and infinity for more than nothing over 0."""
    if whole == 0:
        return float("inf") if part > 0 else NAN
    return float(part / whole)


def confusion_matrix(reference: ArrayLike, predicted: ArrayLike, classes: int) -> Integers:
    """Count pairs of labels from 0 to `classes` - 1. A pair with a negative label is left out."""
    rows, columns = np.array([reference, predicted], dtype=np.int64).reshape(2, -1)
    scored = (rows >= 0) & (columns >= 0)
    cells = np.ravel_multi_index((rows[scored], columns[scored]), (classes, classes))
    return np.bincount(cells, minlength=classes**2).reshape(classes, classes)


def accuracy(matrix: Integers) -> float:
    """The share of a confusion matrix that lies on its diagonal."""
    return ratio(float(np.trace(matrix)), float(matrix.sum()))


def matrix_kappa(matrix: Integers) -> float:
    """Cohen's unweighted kappa of a confusion matrix."""
    total = float(matrix.sum())
    chance = float(matrix.sum(axis=0).astype(float) @ matrix.sum(axis=1))
    return ratio(total * float(np.trace(matrix)) - chance, total**2 - chance)


def cohen_kappa(reference: ArrayLike, predicted: ArrayLike) -> float:
    """Cohen's unweighted kappa of two series of labels, leaving out negative ones."""
    classes = int(np.max([reference, predicted], initial=0)) + 1
    return matrix_kappa(confusion_matrix(reference, predicted, classes))


def f1_per_class(matrix: Integers) -> list[float]:
    """The F1 score of each class of a confusion matrix."""
    totals = matrix.sum(axis=0) + matrix.sum(axis=1)
    return [ratio(2 * hits, total) for hits, total in zip(np.diag(matrix), totals, strict=True)]


def diagnostics(matrix: Integers, first_positive: int = 1) -> dict[str, float]:
    """Treat the classes from `first_positive` up as a positive test, and measure that test."""
    halves = (slice(None, first_positive), slice(first_positive, None))
    table = np.array([[matrix[row, column].sum() for column in halves] for row in halves])
    (true_negative, false_positive), (false_negative, true_positive) = table
    sensitivity = ratio(true_positive, true_positive + false_negative)
    specificity = ratio(true_negative, true_negative + false_positive)
    return {
        "accuracy": accuracy(table),
        "balanced_accuracy": (sensitivity + specificity) / 2,
        "sensitivity": sensitivity,
        "specificity": specificity,
        "ppv": ratio(true_positive, true_positive + false_positive),
        "npv": ratio(true_negative, true_negative + false_negative),
        "lr_positive": ratio(sensitivity, 1 - specificity),
        "lr_negative": ratio(1 - sensitivity, specificity),
    }


def icc(reference: ArrayLike, predicted: ArrayLike) -> float:
    """Intraclass correlation for absolute agreement of single ratings: ICC(2,1), or ICC(A,1)."""
    first, second = np.array([reference, predicted], dtype=float)
    count = len(first)
    if count < 2:
        return NAN
    between = np.var(first + second, ddof=1) / 2
    residual = np.var(first - second, ddof=1) / 2
    raters = count * np.mean(first - second) ** 2 / 2
    return ratio(between - residual, between + residual + 2 * (raters - residual) / count)


def bland_altman(reference: ArrayLike, predicted: ArrayLike) -> tuple[float, float, float]:
    """Return the mean of predicted less reference, and the 95% limits of agreement."""
    errors = np.asarray(predicted, dtype=float) - np.asarray(reference, dtype=float)
    bias = ratio(errors.sum(), len(errors))
    reach = Z_95 * float(errors.std(ddof=1)) if len(errors) > 1 else NAN
    return bias, bias - reach, bias + reach


def spearman(reference: ArrayLike, predicted: ArrayLike) -> float:
    """Rank correlation; tied values share their mean rank."""
    ranks = []
    for values in (np.asarray(reference), np.asarray(predicted)):
        ordered = np.sort(values)
        doubled = np.searchsorted(ordered, values) + np.searchsorted(ordered, values, side="right")
        ranks.append((doubled - len(values)).astype(float))
    first, second = ranks
    return ratio(first @ second, np.sqrt((first @ first) * (second @ second)))


def interval_coverage(reference: ArrayLike, low: ArrayLike, high: ArrayLike) -> float:
    """The share of the references that lie within their intervals."""
    values = np.asarray(reference)
    inside = (np.asarray(low) <= values) & (values <= np.asarray(high))
    return ratio(int(inside.sum()), inside.size)


def bin_confidence(confidence: ArrayLike, correct: ArrayLike) -> Floats:
    """Return three rows over ten equal bins: the count, summed confidence and number correct.

    The bins of several nights add up to those of all their answers.
    """
    confidence = np.asarray(confidence, dtype=float)
    bins = np.minimum((confidence * CALIBRATION_BINS).astype(int), CALIBRATION_BINS - 1)
    weights = (np.ones(len(bins)), confidence, np.asarray(correct, dtype=float))
    return np.array([np.bincount(bins, weight, CALIBRATION_BINS) for weight in weights], float)


def calibration_error(binned: Floats) -> float:
    """Expected calibration error: the mean gap between confidence and accuracy, bin by bin."""
    counts, confidence, correct = binned
    return ratio(np.abs(confidence - correct).sum(), counts.sum())


def match_events(reference: Sequence[Event], predicted: Sequence[Event]) -> list[tuple[int, int]]:
    """Pair as many overlapping events as possible, one to one, and return the pairs' indices."""
    events = [*reference, *predicted]
    onsets, ends = np.array([(event.onset, event.end) for event in events]).reshape(-1, 2).T
    is_predicted = np.arange(len(events)) >= len(reference)
    is_free = np.ones(len(events), dtype=bool)
    pairs = []
    # The event that ends first loses nothing by taking the partner that ends first.
    for index in np.argsort(ends, kind="stable").tolist():
        overlaps = (onsets < ends[index]) & (ends > onsets[index])
        partners = np.flatnonzero(overlaps & is_free & (is_predicted != is_predicted[index]))
        if is_free[index] and len(partners):
            first, second = sorted((index, int(partners[ends[partners].argmin()])))
            is_free[[first, second]] = False
            pairs.append((first, second - len(reference)))
    return sorted(pairs)


def detection(matched: float, reference: float, predicted: float) -> dict[str, float]:
    """Precision, recall and F1 from the numbers of matched, reference and predicted events."""
    return {
        "f1": ratio(2 * matched, reference + predicted),
        "precision": ratio(matched, predicted),
        "recall": ratio(matched, reference),
    }


def event_f1(reference: Sequence[Event], predicted: Sequence[Event]) -> float:
    """The F1 score of two lists of events, matched one to one by overlap."""
    matched = len(match_events(reference, predicted))
    return detection(matched, len(reference), len(predicted))["f1"]


def bootstrap(
    measure: Callable[[Integers], Mapping[str, float]], subjects: Sequence[str]
) -> dict[str, Figure]:
    """Measure all nights, and add percentile intervals from resampling whole subjects.

    `subjects` has one entry a night, and `measure` takes the indices of the nights to use.
    """
    values = measure(np.arange(len(subjects)))
    names, owners = np.unique(subjects, return_inverse=True)
    if len(names) < FEWEST_BOOTSTRAP_SUBJECTS:
        return {name: Figure(value) for name, value in values.items()}
    random = np.random.default_rng(0)
    repeats = random.multinomial(len(names), np.full(len(names), 1 / len(names)), BOOTSTRAP_DRAWS)
    draws = [measure(np.repeat(np.arange(len(subjects)), times[owners])) for times in repeats]
    figures = {}
    for name, value in values.items():
        drawn = np.array([draw[name] for draw in draws])
        defined = np.sort(drawn[~np.isnan(drawn)])
        if len(defined) < LEAST_DEFINED_DRAWS * len(drawn):
            figures[name] = Figure(value)
        else:
            tail = int(TAIL_SHARE * len(defined))
            figures[name] = Figure(value, float(defined[tail]), float(defined[-1 - tail]))
    return figures
