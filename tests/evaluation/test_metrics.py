import numpy as np
import pytest
from scipy import sparse, stats

from hypnea.evaluation import metrics
from hypnea.result_parts import Event

PUBLISHED = np.array([[33, 31, 1, 0], [21, 110, 13, 0], [1, 11, 29, 8], [0, 1, 7, 33]])


def events(*spans):
    return [Event("hypopnea", onset, end - onset, 1.0) for onset, end in spans]


def test_the_published_table_gives_the_published_figures():
    assert round(100 * metrics.accuracy(PUBLISHED), 2) == 68.56
    assert round(metrics.matrix_kappa(PUBLISHED), 3) == 0.529
    tests = [metrics.diagnostics(PUBLISHED, band) for band in (1, 2, 3)]
    assert [round(100 * test["sensitivity"], 2) for test in tests] == [90.60, 85.56, 80.49]
    assert [round(100 * test["specificity"], 2) for test in tests] == [50.77, 93.30, 96.90]


@pytest.mark.parametrize("seed", range(5))
def test_label_metrics_agree_with_scikit_learn(seed):
    oracle = pytest.importorskip("sklearn.metrics")
    random = np.random.default_rng(seed)
    truth = random.integers(0, 4, 200)
    guess = np.where(random.random(200) < 0.5, truth, random.integers(0, 4, 200))
    matrix = metrics.confusion_matrix(truth, guess, 4)
    np.testing.assert_array_equal(matrix, oracle.confusion_matrix(truth, guess))
    assert metrics.cohen_kappa(truth, guess) == pytest.approx(
        oracle.cohen_kappa_score(truth, guess)
    )
    assert metrics.f1_per_class(matrix) == pytest.approx(
        oracle.f1_score(truth, guess, average=None)
    )
    truth, guess = truth >= 2, guess >= 2
    positive, negative = oracle.class_likelihood_ratios(truth, guess)
    assert metrics.diagnostics(matrix, 2) == pytest.approx(
        {
            "accuracy": oracle.accuracy_score(truth, guess),
            "balanced_accuracy": oracle.balanced_accuracy_score(truth, guess),
            "sensitivity": oracle.recall_score(truth, guess),
            "specificity": oracle.recall_score(~truth, ~guess),
            "ppv": oracle.precision_score(truth, guess),
            "npv": oracle.precision_score(~truth, ~guess),
            "lr_positive": positive,
            "lr_negative": negative,
        }
    )


def test_unscored_labels_are_left_out_and_booleans_are_labels():
    assert metrics.cohen_kappa([0, 1, -1, 2], [0, 1, 2, -1]) == 1
    assert metrics.cohen_kappa([True, False], [False, True]) == -1


def test_undefined_figures_are_nan_not_zero():
    healthy = metrics.diagnostics(np.array([[5, 0], [0, 0]]))
    assert healthy["specificity"] == 1
    undefined = [healthy[name] for name in ("sensitivity", "ppv", "lr_positive", "lr_negative")]
    undefined += [metrics.cohen_kappa([1, 1], [1, 1]), metrics.cohen_kappa([], [])]
    undefined += [metrics.icc([1], [2]), metrics.spearman([1, 1], [1, 2]), metrics.event_f1([], [])]
    undefined += [*metrics.bland_altman([], []), metrics.interval_coverage([], [], [])]
    assert np.isnan(undefined).all()
    assert metrics.diagnostics(np.array([[5, 0], [1, 4]]))["lr_positive"] == np.inf


def test_icc_agrees_with_a_two_way_analysis_of_variance():
    random = np.random.default_rng(0)
    truth = random.gamma(2, 4, 30)
    table = np.stack([truth, 0.8 * truth + 4 + random.normal(0, 2, 30)], axis=1)
    nights, raters = table.mean(1, keepdims=True), table.mean(0, keepdims=True)
    rows = 2 * np.sum((nights - table.mean()) ** 2) / 29
    columns = 30 * np.sum((raters - table.mean()) ** 2)
    error = np.sum((table - nights - raters + table.mean()) ** 2) / 29
    expected = (rows - error) / (rows + error + 2 * (columns - error) / 30)
    assert metrics.icc(*table.T) == pytest.approx(expected)
    assert metrics.icc(truth, truth) == 1
    assert metrics.icc(truth, truth + 10) < 0.5


def test_spearman_agrees_with_scipy_on_ties():
    first, second = np.random.default_rng(0).integers(0, 6, (2, 40))
    assert metrics.spearman(first, second) == pytest.approx(stats.spearmanr(first, second)[0])


def test_bland_altman_is_the_estimate_less_the_reference():
    assert metrics.bland_altman([1, 2, 3], [2, 4, 6]) == pytest.approx((2, 0.04, 3.96))


def test_an_interval_covers_its_ends():
    assert metrics.interval_coverage([0, 2, 3, 9], [0, 1, 4, 1], [1, 2, 5, 8]) == 0.5


def test_calibration_error_weighs_each_bins_gap_by_its_count():
    binned = metrics.bin_confidence([1.0, 0.9, 0.95, 0.55], [True, False, True, True])
    assert metrics.calibration_error(binned) == pytest.approx((3 * (0.95 - 2 / 3) + 0.45) / 4)


def test_one_long_event_matches_only_one_of_those_it_covers():
    assert metrics.event_f1(events((0, 10), (20, 30), (40, 50)), events((0, 50))) == 0.5
    assert metrics.match_events(events((0, 10)), events((10, 20))) == []


@pytest.mark.parametrize("seed", range(20))
def test_matching_finds_as_many_pairs_as_scipy(seed):
    random = np.random.default_rng(seed)
    truth, guess = (
        events(*((onset, onset + random.integers(1, 40)) for onset in random.integers(0, 400, 25)))
        for _ in range(2)
    )
    overlap = np.array([[a.onset < b.end and b.onset < a.end for b in guess] for a in truth])
    best = sparse.csgraph.maximum_bipartite_matching(sparse.csr_matrix(overlap))
    rows, columns = zip(*metrics.match_events(truth, guess), strict=True)
    assert len(set(rows)) == len(set(columns)) == len(rows) == np.sum(best >= 0)
    assert overlap[rows, columns].all()


def bootstrap_mean(values, subjects):
    return metrics.bootstrap(lambda nights: {"mean": values[nights].mean()}, subjects)["mean"]


def test_a_bootstrap_interval_agrees_with_the_normal_one():
    values = np.random.default_rng(0).normal(3, 1, 200)
    figure = bootstrap_mean(values, [str(night) for night in range(200)])
    expected = stats.norm.interval(0.95, values.mean(), stats.sem(values))
    assert (figure.low, figure.high) == pytest.approx(expected, abs=0.02)


def test_more_nights_of_the_same_subjects_do_not_narrow_the_interval():
    values, subjects = np.random.default_rng(0).normal(0, 1, 12), list("abcdefghijkl")
    once, often = bootstrap_mean(values, subjects), bootstrap_mean(np.tile(values, 9), subjects * 9)
    assert (often.low, often.high) == pytest.approx((once.low, once.high))


def test_too_few_subjects_give_no_interval():
    figure = bootstrap_mean(np.arange(8.0), list("aabbccdd"))
    assert figure.value == 3.5
    assert np.isnan([figure.low, figure.high]).all()
