"""Each paper's experiment runs, small, and its figures agree with an independent reference.

Most references solve the Wiener-Hopf equation densely, from the covariances' formulas. The tables
of constants were computed in NumPy, without the library.
"""

import numpy as np
import pytest
import scipy.linalg
import skimage.data
from numpy.testing import assert_allclose
from PIL import Image

import covest_jax as cj
from experiments import paper_1988, paper_1994, paper_1995, paper_1998, paper_2001

STEP = 0.001
#: The true noise as a share of what the filter is told.
SHARES = {"matched": 1.0, "per-sample": STEP}


@pytest.fixture(autouse=True)
def figures(tmp_path, monkeypatch):
    """The small runs must not replace the manual's pictures."""
    monkeypatch.setenv("COVEST_FIGURES", str(tmp_path))
    return tmp_path


def assert_drawn(path):
    with Image.open(path) as picture:
        assert np.ptp(picture.convert("L")) > 0


def assert_agrees(mean, standard_error, expected, precision):
    """Chance passes four standard errors once in 16,000 times.

    The standard error must be below the share `precision`, so that a wide one excuses nothing.
    """
    assert np.all(standard_error < precision * expected)
    assert np.all(abs(mean - expected) < 4 * standard_error), (mean, standard_error, expected)


def lagged_weights(xy, yy, lags):
    """Row k of each matrix estimates entry k from the samples up to k + lag."""
    whitener = scipy.linalg.solve_triangular(np.linalg.cholesky(yy), np.eye(len(yy)), lower=True)
    gains = xy @ whitener.T
    return (np.tril(gains, lag) @ whitener for lag in lags)


def mean_squares(weights, xx, xy, yy):
    """Give the MSE of any linear estimates, from the true second moments."""
    return xx + np.sum(weights * (weights @ yy - 2 * xy), -1)


class Example94:
    """K = 10·exp(-5τ) in Wiener noise of intensity 10, with which 1988 is run too.

    A continuous filter holds each sample over the step before it. So the midpoint rule gives its
    weights, to second order in the step, while the samples are drawn at the steps' ends.
    """

    def __init__(self, length, p=1.0):
        self.ends, self.p = STEP * np.arange(1, length + 1), p
        self.middles = self.ends - STEP / 2

    def xy(self, times):
        return self.p * 10 * np.exp(-5 * abs(np.subtract.outer(self.ends, times)))

    def yy(self, times, white):
        signal = 10 * np.exp(-5 * abs(np.subtract.outer(times, times)))
        return self.p**2 * signal + 10 * np.minimum.outer(times, times) + white * np.eye(len(times))

    def weights(self, level, index, last):
        """Give the weights of the samples up to `last`, in the estimate at `index`."""
        known = self.middles[: last + 1]
        return np.linalg.solve(self.yy(known, level / STEP), self.xy(known)[index])


def assert_errors_1988(found, level, length, index):
    dense = Example94(length)
    for entry, last in ((0, index), (-1, length - 1)):
        weights, ends = dense.weights(level, index, last), dense.ends[: last + 1]
        variance = 10 - weights @ dense.xy(ends - STEP / 2)[index]
        # The midpoint rule is off by about (rate·step)² / 12, and no rate here is above 105.
        assert_allclose(found.claimed[entry], variance, rtol=1e-3)
        for reading, share in SHARES.items():
            study, yy = found.by_reading[reading], dense.yy(ends, share * level / STEP)
            expected = mean_squares(weights, 10, dense.xy(ends)[index], yy)
            assert_agrees(study.mse[entry], study.standard_error[entry], expected, 0.011)


@pytest.mark.slow
def test_1988_errors_match_the_dense_solution():
    found = paper_1988.errors(0.09, cj.Grid(STEP, 120), index=59, trials=20_000)
    assert_errors_1988(found, 0.09, 120, 59)


@pytest.mark.slow
def test_1988_whole(figures):
    grid, dense = cj.Grid(STEP, 120), Example94(120)
    found = paper_1988.main(grid, index=59, trials=20_000)
    for level in (0.01, 0.09, 0.25):
        assert_errors_1988(found[level], level, 120, 59)
    for last in (59, 119):
        response, covariance = paper_1988.responses(grid, 59, last)
        weights, known = dense.weights(0.09, 59, last), dense.middles[: last + 1]
        assert_allclose(response, weights / STEP, rtol=1e-3)
        expected = dense.xy(dense.ends)[59] - dense.xy(known) @ weights
        assert_allclose(covariance, expected[: last + 1], rtol=1e-3)
    assert_drawn(figures / "1988.png")


@pytest.mark.parametrize(
    ("method", "expected"),
    [("optimal", (6.8394, 6.1186)), ("theorem2", (7.3185, 6.6643))],
    ids=["optimal", "theorem2"],
)
def test_1994_exact_errors_match_the_reference(method, expected):
    # The reference observes continuously, and the covariance falls by 0.25% in half a step.
    assert_allclose(paper_1994.exact_errors(method), expected, rtol=0.0025)


def dense_errors_1994(kind, reading, start, level, p, length):
    """Give the MSE of the filter, and that of the smoother over every lag from 1 to 100."""
    dense, dropouts = Example94(length, p), p * (1 - p) * 10
    xx, xy, told, factor = 10, dense.xy(dense.ends), level / STEP + dropouts, 1
    if kind == "U·x, Theorem 1":
        # The theorem ignores U's own noise, which U·x shares with its sample.
        xx, xy, told, factor = p * 10, p * xy + dropouts * np.eye(length), level / STEP, p
    yy = dense.yy(dense.ends, SHARES[reading] * level / STEP + dropouts) + start**2
    lagged = lagged_weights(dense.xy(dense.middles), dense.yy(dense.middles, told), range(101))
    errors = [mean_squares(factor * weights, xx, xy, yy)[:-100].mean() for weights in lagged]
    return np.array([errors[0], np.mean(errors[1:])])


@pytest.mark.slow
def test_1994_whole(figures):
    paper_1994.traces()
    found = paper_1994.errors(length=200, trials=2000, probabilities=(0.5, 1.0))
    assert len(found) == 24
    for case, kinds in found.items():
        for kind in ("U·x, Theorem 1", "x, default"):
            assert_agrees(*kinds[kind], dense_errors_1994(kind, *case, 200), 0.03)
        if case[-1] == 1:  # Theorem 2 is least squares only when no sample drops out.
            assert_allclose(kinds["x, Theorem 2"].mean, kinds["x, default"].mean, rtol=1e-6)
    assert_drawn(figures / "1994-traces.png")
    assert_drawn(figures / "1994-errors.png")


def yule_walker(vowel, order):
    """Give the autocovariances up to `order`, and the coefficients that they imply."""
    r = np.correlate(vowel, vowel, "full")[len(vowel) - 1 :][: order + 1] / len(vowel)
    return r, np.linalg.solve(scipy.linalg.toeplitz(r[:-1]), r[1:])


def assert_errors_1995(found, vowel, order, deviation, precision):
    r, coefficients = yule_walker(vowel, order)
    while len(r) < 120:
        r = np.append(r, coefficients @ r[::-1][:order])
    K, x, noise = scipy.linalg.toeplitz(r), vowel[:120], deviation**2 * np.eye(120)
    # Only the noise is drawn, so the vowel's own products are the true moments.
    errors = [
        1e3 * mean_squares(weights, x**2, np.outer(x, x), np.outer(x, x) + noise)[:100].mean()
        for weights in lagged_weights(K, K + noise, range(21))
    ]
    assert_agrees(*found.filter, errors[0], precision)
    assert_agrees(*found.smoother, np.mean(errors[1:]), precision)


@pytest.mark.slow
def test_1995_errors_match_the_dense_solution():
    vowel = paper_1995.loudest_vowel(paper_1995.synthetic_speech())
    assert_errors_1995(paper_1995.errors(vowel, 2, 0.1, trials=2000), vowel, 2, 0.1, 0.01)


@pytest.mark.slow
def test_1995_whole(figures):
    found = paper_1995.main(orders=(1, 10, 26), trials=200)
    vowel = paper_1995.loudest_vowel(paper_1995.synthetic_speech())
    fits = [yule_walker(vowel, order) for order in range(1, 61)]
    criteria = [1000 * np.log(r[0] - c @ r[1:]) + 2 * len(r) for r, c in fits]
    assert found.best_order == np.argmin(criteria) + 1
    assert len(found.by_order_and_deviation) == 6
    for (order, deviation), errors in found.by_order_and_deviation.items():
        assert_errors_1995(errors, vowel, order, deviation, 0.03)
    assert_drawn(figures / "1995.png")


#: The filter's expected MSE in z₁ over [0, 2] at γ = 0.5, 1 and ∞, if y is observed continuously.
TABLE_1998 = {
    ("matched", 0.01): (0.08630, 0.08630, 0.08630),
    ("matched", 0.09): (0.18643, 0.18594, 0.18591),
    ("matched", 0.25): (0.23409, 0.23225, 0.23217),
    ("per-sample", 0.01): (0.04988, 0.05035, 0.05050),
    ("per-sample", 0.09): (0.12969, 0.13501, 0.13659),
    ("per-sample", 0.25): (0.17990, 0.19030, 0.19293),
}
GAMMAS = (0.5, 1.0, np.inf)


@pytest.mark.slow
def test_1998_exact_errors_match_the_reference():
    for case, expected in TABLE_1998.items():
        coarse, fine = (
            np.array([paper_1998.exact_error(*case, gamma, grid) for gamma in GAMMAS])
            for grid in (cj.Grid(STEP, 2000), cj.Grid(STEP / 2, 4000))
        )
        # Richardson's rule removes the effect of holding samples. The tolerance is K(0) / 4,000,
        # by which a mean over 2,000 times can miss the integral.
        assert_allclose(2 * fine - coarse, expected, rtol=0, atol=7.3e-5, err_msg=str(case))


def dense_smoother_1998(reading, level, lags):
    """Give the least-squares smoother's MSE over [0, 2], by Simpson's rule over the lags."""

    def K(t, s):
        lag = abs(np.subtract.outer(t, s))
        return 3 / 16 * np.exp(-lag) + 5 / 48 * np.exp(-3 * lag)

    ends = STEP * np.arange(1, 2001 + lags)
    own, noise = K(ends, ends), level / STEP * np.eye(len(ends))
    lagged = lagged_weights(K(ends, ends - STEP / 2), own + noise, range(0, lags + 1, lags // 4))
    yy = own + SHARES[reading] * noise
    errors = [mean_squares(weights, own[0, 0], own, yy)[:2000].mean() for weights in lagged]
    return np.dot([1, 4, 2, 4, 1], errors) / 12


@pytest.mark.slow
def test_1998_whole(figures):
    found = paper_1998.main(GAMMAS, lags=200, trials=1000)
    for case, row in TABLE_1998.items():
        for gamma, expected in zip(GAMMAS, row, strict=True):
            exact, study, _ = found[*case, gamma]
            assert 0.993 * expected < exact < expected  # Held samples give up to 0.7% less.
            assert_agrees(study.overall_mse, study.overall_standard_error, expected, 0.02)
    for reading in SHARES:
        smoother = found[reading, 0.09, np.inf].smoother
        assert_agrees(*smoother, dense_smoother_1998(reading, 0.09, 200), 0.04)
    assert_drawn(figures / "1998.png")


def test_2001_filter_errors_match_the_reference():
    image = skimage.data.camera().astype(float)
    # Each row has the noise's deviation, the MSE of another draw, and its spread over 100 draws.
    rows = (10, 324, 2.5), (30, 456, 2.8), (40, 546, 3.3), (50, 642, 4.1)
    for deviation, expected, spread in rows:
        noisy = paper_2001.degraded(image, 0.96, deviation)
        filtered = paper_2001.papers_estimates(noisy, image, 0.96, deviation, lags=0)[0]
        assert_agrees(np.mean((filtered - image) ** 2), np.sqrt(2) * spread, expected, 0.011)


@pytest.mark.slow
def test_2001_whole(figures):
    cases = [("camera", 0.96, 30), ("astronaut", 0.8, 30)]
    found = paper_2001.main(cases, size=128)
    for name, p, deviation in cases:
        image = getattr(skimage.data, name)()[:128, :128].astype(float)
        noisy, power = paper_2001.degraded(image, p, deviation), np.mean(image**2)
        correlation = 1 - np.mean((image[1:] - image[:-1]) ** 2) / (2 * power)
        K = power * scipy.linalg.toeplitz(correlation ** np.arange(128))
        yy = p**2 * K + (p * (1 - p) * power + deviation**2) * np.eye(128)
        expected = [
            np.mean((np.tensordot(weights, noisy, 1) - image) ** 2)
            for weights in lagged_weights(p * K, yy, range(21))
        ]
        errors = found[name, p, deviation]
        # The draw is the same, so only rounding differs.
        assert_allclose(errors[:2], [expected[0], np.mean(expected[1:])], rtol=1e-8)
        assert errors.restore_image < errors.median_then_total_variation < errors.filter
    assert_drawn(figures / "2001.png")
