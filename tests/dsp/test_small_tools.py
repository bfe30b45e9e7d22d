import numpy as np
import pytest

from hypnea import InputError, dsp
from hypnea.arrays import median, quantile


@pytest.mark.parametrize("seed", range(12))
def test_a_product_of_matrices_is_numpys(seed):
    rng = np.random.default_rng(seed)
    rows, width, columns = rng.integers(1, 40, 3)
    left, right = rng.normal(size=(rows, width)), rng.normal(size=(columns, width)).T
    np.testing.assert_allclose(dsp.multiply(left, right), left @ right, atol=2e-5)


def test_matrices_that_do_not_fit_are_refused():
    with pytest.raises(InputError, match="do not multiply"):
        dsp.multiply(np.ones((2, 3)), np.ones((2, 3)))


@pytest.mark.parametrize("size", [1, 2, 7, 100])
@pytest.mark.parametrize("kind", [np.float32, np.float64, np.int64])
def test_medians_and_quantiles_are_numpys(size, kind):
    values = np.random.default_rng(size).normal(0, 9, size).astype(kind)
    assert median(values) == np.median(values)
    for shares in (0.1, (0, 0.35, 1)):
        np.testing.assert_allclose(quantile(values, shares), np.quantile(values, shares), atol=1e-5)


def test_the_median_of_nothing_or_of_a_gap_is_unknown():
    assert np.isnan([median([]), median([1, np.nan, 2])]).all()


def test_a_swing_passes_over_wobbles_and_never_spans_a_gap():
    spo2 = [97, 98, 98, 94, 95, 90, 92, 91, 97, 96, 98, 93, np.nan, 98, 95, 95, 97]
    assert dsp.find_swings(spo2, 1.95, 0.05).tolist() == [[1, 5, 10], [13, 14, 16]]
