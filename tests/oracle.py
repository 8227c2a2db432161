"""The Wiener-Hopf equation, solved densely in NumPy from the kernels' formulas."""

import numpy as np
import scipy.linalg
import scipy.special
import scipy.stats
import statsmodels.tsa.arima_process

from covest_jax import kernels


def _state_space(kernel, t, s):
    F, C = np.asarray(kernel.F), np.atleast_2d(kernel.C)
    B = np.reshape(kernel.B, (len(F), -1))
    variance = linear_variance(F, B @ B.T, kernel.initial_variance, s - kernel.origin)
    return C @ scipy.linalg.expm(F * (t - s)) @ variance @ C.T


def linear_variance(F, intensity, initial, age):
    if initial is None:
        return scipy.linalg.solve_continuous_lyapunov(F, -intensity)
    n = len(F)
    initial = initial * np.eye(n) if np.ndim(initial) < 2 else initial
    generator = np.zeros((n * n + 1, n * n + 1))
    generator[:-1, :-1] = np.kron(F, np.eye(n)) + np.kron(np.eye(n), F)
    generator[:-1, -1] = intensity.ravel()
    return (scipy.linalg.expm(generator * age) @ np.append(initial, 1))[:-1].reshape(n, n)


def _oscillator(kernel, lag):
    omega = 2 * np.pi / kernel.period
    F = np.array([[0, 1], [-(omega**2), -omega / kernel.quality]])
    return kernel.variance * scipy.linalg.expm(F * lag)[0, 0]


def _periodic(kernel, lag):
    orders = np.arange(kernel.harmonics + 1)
    weights = scipy.special.ive(orders, kernel.scale**-2.0) * np.where(orders, 2, 1)
    waves = np.cos(2 * np.pi * orders * lag / kernel.period)
    return kernel.variance * (weights @ waves) / weights.sum()


def _spatial(kernel, offset):
    if isinstance(kernel, tuple):
        return np.prod([_ordered(k, abs(d), 0) for k, d in zip(kernel, offset, strict=True)])
    return _ordered(kernel, np.linalg.norm(offset), 0)


def _ordered(k, t, s):
    """K(t, s) for s <= t."""
    lag = t - s
    match type(k).__name__:
        case "Exponential":
            return k.variance * np.exp(-lag / k.scale)
        case "Matern32":
            z = np.sqrt(3) * lag / k.scale
            return k.variance * (1 + z) * np.exp(-z)
        case "Matern52":
            z = np.sqrt(5) * lag / k.scale
            return k.variance * (1 + z + z * z / 3) * np.exp(-z)
        case "DampedCosine":
            return k.variance * np.exp(-lag / k.scale) * np.cos(2 * np.pi * lag / k.period)
        case "SHO":
            return _oscillator(k, lag)
        case "DampedSeasonal":
            orders = np.arange(1, k.harmonics + 1)
            waves = np.cos(2 * np.pi * orders * lag / k.period)
            return (
                k.variance
                * np.exp(-lag / k.scale)
                * np.average(waves, weights=orders**-k.smoothness)
            )
        case "Periodic":
            return _periodic(k, lag)
        case "Constant":
            return k.variance
        case "Wiener":
            return k.intensity * (s - k.origin)
        case "IntegratedWiener":
            t, s = t - k.origin, s - k.origin
            return k.intensity * s * s * (3 * t - s) / 6
        case "StateSpace":
            return _state_space(k, t, s)
        case "SemiDegenerate":
            return np.atleast_2d(k.A(t)) @ np.atleast_2d(k.B(s)).T
        case "Autoregressive":
            lags = round(lag / k.step) + 1
            return statsmodels.tsa.arima_process.arma_acovf(
                np.append(1, -k.coefficients), [1], max(lags, k.order + 1), k.innovation_variance
            )[lags - 1]
        case "Separable":
            points = np.reshape(k.points, (len(k.points), -1))
            return np.kron(
                [[_spatial(k.spatial, a - b) for b in points] for a in points],
                _ordered(k.temporal, t, s),
            )
        case "Sum":
            return sum(_ordered(part, t, s) for part in k.parts)
        case "Product":
            product = 1.0
            for part in k.parts:
                product = product * _ordered(part, t, s)
            return product
        case "Scaled":
            return k.factor * _ordered(k.kernel, t, s)
        case "Mixture":
            columns = zip(np.transpose(k.weights), k.parts, strict=True)
            return sum(np.outer(w, w) * _ordered(part, t, s) for w, part in columns)
    return k.formula(t, s)


def covariance(kernel, t, s):
    """Shape (len(t), len(s), n, n)."""

    def at(a, b):
        value = np.atleast_2d(_ordered(kernel, max(a, b), min(a, b)))
        return value if a >= b else value.T

    return np.array([[at(a, b) for b in s] for a in t])


def _linear_system(k, times, inputs):
    """Write each state as a linear map of the start and the driving noises."""
    steps, n = np.round((times - times[0]) / k.step).astype(int), k.order
    count, square = steps.max(), lambda v: v * np.eye(n) if np.ndim(v) < 2 else v
    A, Q = (np.resize(square(M), (count + 1, n, n)) for M in (k.A, k.Q))
    start = k.initial_variance
    start = scipy.linalg.solve_discrete_lyapunov(A[0], Q[0]) if start is None else square(start)
    maps, means = [np.eye(n, n * (count + 1))], [np.broadcast_to(k.initial_mean, n)]
    for j in range(count):
        maps.append(A[j] @ maps[-1] + np.eye(n, n * (count + 1), n * (j + 1)))
        B = 0 if k.B is None else k.B[j] if k.B.ndim == 3 else k.B.reshape(n, -1)
        means.append(A[j] @ means[-1] + (0 if k.B is None else B @ inputs[j]))
    C = np.eye(n) if k.C is None else np.atleast_2d(k.C)
    seen, sources = C @ np.array(maps)[steps], scipy.linalg.block_diag(start, *Q[:count])
    return np.array(means)[steps] @ C.T, np.einsum(
        "aik,kl,bjl->abij", seen, sources, seen, optimize=True
    )


def signal_moments(kernel, times, inputs=None):
    """The mean at each time, and the covariance at each pair. `inputs` has a row for each step."""
    if isinstance(kernel, kernels.LinearSystem):
        return _linear_system(kernel, times, inputs)
    if isinstance(kernel, kernels.Sum):
        means, covariances = zip(
            *(signal_moments(k, times, inputs) for k in kernel.parts), strict=True
        )
        return sum(means), sum(covariances)
    found = covariance(kernel, times, times)
    return np.zeros(found.shape[1:3]), found


def flat(blocks):
    rows, columns, n, m = blocks.shape
    return blocks.transpose(0, 2, 1, 3).reshape(rows * n, columns * m)


def noise_variances(model, t):
    """Shape (N, m, m)."""
    level, m = np.asarray(model.noise.level), model.channels
    if not model.sample_shape:
        level = level[..., None, None]
    elif level.ndim < 2:
        level = level * np.eye(m)
    level = np.broadcast_to(level, (len(t), m, m))
    if model.noise.intensity is not None:
        steps = np.diff(t)
        level = level / np.append(steps[0], steps)[:, None, None]
    if model.noise.errors is None:
        return level
    return level + np.nan_to_num(model.noise.errors).reshape(len(t), m, 1) ** 2 * np.eye(m)


class Dense:
    """The second moments of a model's samples at `t` and of its signal at `at`."""

    def __init__(self, model, t, at=None, inputs=None):
        t = np.asarray(t, float)
        at = t if at is None else np.asarray(at, float)
        N, n, m = len(t), model.outputs, model.channels
        both = t if at is t else np.append(t, at)
        means, moments = signal_moments(model.signal, both, inputs)
        means, own = means + model.mean, flat(moments[:N, :N])
        H = np.eye(n) if model.observation is None else model.observation
        H = scipy.linalg.block_diag(*np.broadcast_to(H, (N, m, n)))
        p = model.p if model.dropout == "channel" else np.reshape(model.p, (-1, 1))
        p = np.broadcast_to(p, (N, m)).ravel()
        power = own + np.outer(means[:N], means[:N])
        power = power * np.tile(np.eye(n), (N, N)) if model.dropout == "point" else power
        in_time = (model.persistence or 0.0) ** abs(np.subtract.outer(range(N), range(N)))
        shared = np.kron(in_time, np.eye(m) if model.dropout == "channel" else np.ones((m, m)))
        dropout = shared * (p * (1 - p)) * (H @ power @ H.T)
        white = noise_variances(model, t)
        if outliers := model.outliers:
            added = outliers.variance * (np.eye(m) if outliers.variance.ndim < 2 else 1)
            white = white + outliers.probability * added
        weights = p[:, None] * H
        self.yy = weights @ own @ weights.T + scipy.linalg.block_diag(*white) + dropout
        self.xy = flat(moments[-len(at) :, :N]) @ weights.T
        if isinstance(model.colored, kernels.Kernel):
            colored = covariance(model.colored, t, t)
            self.yy += flat(colored if model.colored.shape else colored * np.eye(m))
        self.xx, self.means = np.einsum("kkij->kij", moments)[-len(at) :], means[-len(at) :]
        self.offset = weights @ means[:N].ravel()
        self.N, self.n, self.m = N, n, m

    def weights(self, entry, last, present=True):
        """The impulse response for x(at[entry]) from the samples up to `last`."""
        used = np.repeat(np.arange(self.N) <= last, self.m) & present
        cross = self.xy[entry * self.n : (entry + 1) * self.n]
        weights = np.zeros_like(cross)
        weights[:, used] = np.linalg.solve(self.yy[np.ix_(used, used)], cross[:, used].T).T
        return weights, cross

    def estimates(self, y, pairs):
        """Means and covariances, for pairs of an entry of `at` and the last sample used."""
        y = np.ravel(y)
        means, covariances = [], []
        for entry, last in pairs:
            weights, cross = self.weights(entry, last, ~np.isnan(y))
            means.append(self.means[entry] + weights @ np.nan_to_num(y - self.offset))
            covariances.append(self.xx[entry] - weights @ cross.T)
        return np.array(means), np.array(covariances)

    def log_likelihood(self, y):
        y = np.ravel(y)
        used = ~np.isnan(y)
        root = np.linalg.cholesky(self.yy[np.ix_(used, used)])
        whitened = np.linalg.solve(root, (y - self.offset)[used])
        return scipy.stats.norm.logpdf(whitened).sum() - np.log(np.diag(root)).sum()


def _structural(kernel, t):
    """The covariance of a part less its unknowns, and its basis."""
    earlier, later, ones = np.minimum.outer(t, t), np.maximum.outer(t, t), np.ones((len(t), 1))
    # Each walk runs from the earliest time. The flat prior makes that choice immaterial.
    earlier, later = earlier - t.min(), later - t.min()
    match type(kernel).__name__:
        case "LocalLevel":
            return kernel.intensity * earlier, ones
        case "LocalTrend":
            bent = kernel.slope_intensity * earlier**2 * (3 * later - earlier) / 6
            return kernel.intensity * earlier + bent, np.c_[ones, t - t[0]]
        case "DampedTrend":
            a, b, gap = (own / kernel.scale for own in (earlier, later, later - earlier))
            area = 2 * a - 1 + np.exp(-a) + np.exp(-b) - np.exp(-gap)
            return kernel.intensity * earlier + kernel.slope_variance * kernel.scale**2 * area, ones
        case "Seasonal":
            phases = 2 * np.pi / kernel.period * np.outer(t, np.arange(1, kernel.harmonics + 1))
            basis = np.c_[np.cos(phases), np.sin(phases)]
            return kernel.intensity * earlier * (basis @ basis.T), basis
        case "Regression":
            basis = kernel.X[np.searchsorted(kernel.times, t)]
            return earlier * (basis * kernel.intensity @ basis.T), basis
        case "Scaled":
            own, basis = _structural(kernel.kernel, t)
            return kernel.factor * own, basis
        case "Sum":
            owns, bases = zip(*(_structural(part, t) for part in kernel.parts), strict=True)
            return sum(owns), np.hstack(bases)
    return covariance(kernel, t, t)[..., 0, 0], ones[:, :0]


class Diffuse:
    """Generalized least squares for a scalar signal whose unknowns have a flat prior."""

    def __init__(self, model, t, at=None):
        self.N = len(t)
        own, basis = _structural(model.signal, np.append(t, t if at is None else at))
        self.yy = own[: self.N, : self.N] + np.diag(noise_variances(model, t)[:, 0, 0])
        self.xy, self.xx = own[self.N :, : self.N], np.diag(own)[self.N :]
        self.design, self.basis = basis[: self.N], basis[self.N :]

    def _whitened(self, y, last):
        used = (np.arange(self.N) <= last) & ~np.isnan(y)
        root = np.linalg.cholesky(self.yy[np.ix_(used, used)])
        return root, *(np.linalg.solve(root, a[used]) for a in (self.design, y, self.xy.T))

    def estimates(self, y, pairs):
        found, scale = [], np.abs(self.design).max(0).clip(1e-300)
        for entry, last in pairs:
            _, design, z, cross = self._whitened(y, last)
            cross, inverse = cross[:, entry], np.linalg.pinv(design / scale, 1e-11)
            rest = (self.basis[entry] - cross @ design) / scale
            weights = rest @ inverse
            unseen = np.abs(weights @ design / scale - rest).max() > 1e-7
            variance = self.xx[entry] - cross @ cross + weights @ weights
            found.append(((cross + weights) @ z, np.inf if unseen else variance))
        return np.array(found).T

    def log_likelihood(self, y):
        root, design, z, _ = self._whitened(y, self.N)
        left, strengths, _ = np.linalg.svd(design, full_matrices=False)
        seen = strengths > 1e-11 * strengths[0]
        residuals = z - left[:, seen] @ (left[:, seen].T @ z)
        volume = np.log(np.diag(root)).sum() + np.log(strengths[seen]).sum()
        return scipy.stats.norm.logpdf(residuals).sum() - volume


def pairs_of(verb, N, lag=None, index=None, at=None, inputs=None):
    """Which entry each result of a verb estimates, and the last sample it uses."""
    if verb == "fixed_point":
        return [(index, last) for last in range(index, N)]
    if verb == "predict":
        return [(entry, N) for entry in range(len(at))]
    ahead = {"filter": 0, "smooth": N, "fixed_lag": lag}[verb]
    return [(k, k + ahead) for k in range(N)]


def assert_close(actual, expected, tolerance=1e-8):
    """Within `tolerance` of the largest expected value, which hides errors in small ones."""
    expected = np.asarray(expected)
    assert np.shape(actual) == expected.shape
    assert np.abs(np.asarray(actual) - expected).max() <= tolerance * np.abs(expected).max()


def assert_within_deviations(estimate, mean, variance, tolerance=0.01):
    """Each mean is right to that part of its own deviation, and each variance to that part.

    An infinite variance says that the samples do not determine an entry. It must stand wherever
    that is so, and may also stand on a few more, where rounding hides what they say.
    """
    found, claimed = (np.asarray(own, float) for own in (estimate.mean, estimate.variance))
    assert found.shape == claimed.shape == mean.shape
    judged = ~np.isinf(claimed)
    assert np.isfinite(variance[judged]).all()
    assert judged.sum() >= 0.6 * np.isfinite(variance).sum()
    np.testing.assert_allclose(claimed[judged], variance[judged], tolerance)
    np.testing.assert_array_less(abs(found - mean)[judged], tolerance * variance[judged] ** 0.5)


def assert_likelihood(found, expected):
    """No test or criterion tells 0.05 apart. A large value is right to a thousandth."""
    assert abs(float(found) - expected) <= 0.05 + 1e-3 * abs(expected)


def assert_matches(estimator, y, t, verb, tolerance=1e-8, **options):
    dense = Dense(estimator.model, t, options.get("at"), options.get("inputs"))
    actual = getattr(estimator, verb)(y, t, **options)
    if verb == "log_likelihood":
        return assert_close(actual, dense.log_likelihood(y), tolerance)
    mean, error = dense.estimates(y, pairs_of(verb, len(t), **options))
    variance = np.einsum("kii->ki", error).reshape(actual.variance.shape)
    if variance.min() > 1e-9 * variance.max():  # Below that, the dense solve has lost its digits.
        expected = mean.reshape(variance.shape), variance
        assert_within_deviations(actual, *expected, max(1e-4, 100 * tolerance))
    if estimator.model.signal.shape:
        assert_close(actual.mean, mean, tolerance)
        assert_close(actual.covariance, error, tolerance)
        return assert_close(actual.variance, np.einsum("kii->ki", error), tolerance)
    assert_close(actual.mean, mean[:, 0], tolerance)
    return assert_close(actual.variance, error[:, 0, 0], tolerance)
