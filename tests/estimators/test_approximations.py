"""Every approximate estimator, on trials that are drawn from its own model.

The models of one family differ only in their numbers, so they share their compiled programs.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import covest_jax as cj
from covest_jax import kernels as k

TIMES, TRIALS = cj.Grid(1.0, 60), 2000
#: The NEES is divided by the number of outputs, so that it is 1 for an exact posterior.
HONEST = (0.9, 1.1)


def level(a, q, start, **options):
    signal = k.LinearSystem(a, q, C=[1.0], initial_variance=start)
    return cj.Model(signal, cj.White(1.0), **options)


def cart(start, observation=((1.0, 0.0),), noise=1.0, **options):
    signal = k.LinearSystem([[1.0, 1.0], [0.0, 1.0]], [0.01, 0.04], initial_variance=start)
    return cj.Model(signal, cj.White(noise), observation=observation, **options)


def matern(scale, noise, **options):
    return cj.Model(k.Matern32(1.0, scale), cj.White(noise), **options)


def two_sensors(scale, mean, **options):
    sensors = {"observation": [[1.0], [0.8]], "dropout": "channel", "p": [0.9, 0.6]}
    return matern(scale, 0.03, mean=mean, **sensors, **options)


def distance(x):
    return jnp.hypot(x[0] + 1000, 600.0)


def radar(x):
    return jnp.array([jnp.hypot(x[0] + 9, x[1]), jnp.arctan2(x[1], x[0] + 9)])


def circling(start):
    signal = k.LinearSystem([[0.99, 0.1], [-0.1, 0.98]], [0.02, 0.05], initial_variance=start)
    return cj.Model(signal, cj.White([0.1, 0.01]), observation=radar)


def cubic(x):
    return x + x**3 / 3


WILD, MILD = cj.Outliers(0.05, 400.0), cj.Outliers(0.15, 16.0)
SPIKES = cj.Outliers(0.08, 16.0)
D, E = cj.Detector, cj.Extended

CASES = {
    "outliers, vague level": D(level(1.0, 0.01, 1e4, outliers=WILD)),
    "outliers, very vague level": D(level(1.0, 0.2, 1e7, outliers=cj.Outliers(0.1, 1e4))),
    "outliers, mild on a vague level": D(level(1.0, 0.2, 1e4, outliers=MILD)),
    "outliers, slow and stationary": D(level(0.99, 0.199, 10.0, outliers=WILD)),
    "outliers, fast and stationary": D(level(0.6, 6.4, 10.0, outliers=WILD)),
    "outliers, three in ten": D(level(1.0, 0.05, 1e3, outliers=cj.Outliers(0.3, 400.0))),
    "tracker, outliers": D(cart(100.0, outliers=WILD)),
    "tracker, mild outliers": D(cart(1.0, outliers=MILD)),
    "tracker, vague with outliers": D(cart(1e4, outliers=cj.Outliers(0.1, 2500.0))),
    "spikes, slow": D(matern(30.0, 0.02, outliers=SPIKES)),
    "spikes, fast": D(matern(3.0, 0.02, outliers=SPIKES)),
    "spikes, without noise": D(matern(3.0, 0.0, outliers=SPIKES)),
    "dropouts, slow": D(level(0.99, 0.5, 25.0, p=0.75)),
    "dropouts, fast": D(level(0.6, 16.0, 25.0, p=0.75)),
    "dropouts, vague level": D(level(1.0, 0.1, 1e4, p=0.6)),
    "tracker, dropouts": D(cart(100.0, p=0.8)),
    "tracker, bursts": D(cart(100.0, p=0.7, persistence=0.85)),
    "bursts, far from zero": D(matern(10.0, 0.03, mean=4.0, p=0.7, persistence=0.85)),
    "bursts, slow about zero": D(matern(30.0, 0.03, mean=0.0, p=0.7, persistence=0.85)),
    "bursts, fast about zero": D(matern(3.0, 0.03, mean=0.0, p=0.7, persistence=0.85)),
    "channels, slow": D(two_sensors(30.0, 0.0)),
    "channels, fast": D(two_sensors(3.0, 2.0)),
    "channels, bursts far from zero": D(two_sensors(10.0, 4.0, persistence=0.8)),
    "channels, bursts about zero": D(two_sensors(10.0, 0.0, persistence=0.8)),
    "both, vague level": D(level(1.0, 0.1, 1e4, p=0.8, persistence=0.6, outliers=WILD)),
    "both, stationary": D(level(0.98, 1.0, 25.0, p=0.8, persistence=0.6, outliers=WILD)),
    "colored noise": D(matern(15.0, 0.02, colored=k.Exponential(0.1, 3.0), outliers=SPIKES)),
    "distance, outliers": D(cart(9.0, distance, outliers=WILD)),
    "distance": E(cart(9.0, distance)),
    "radar, near start": E(circling(0.5)),
    "radar, wide start": E(circling(4.0)),
    "radar, wide start, iterated": E(circling(4.0), iterations=3),
    "tanh, slow": E(matern(30.0, 0.03, observation=jnp.tanh)),
    "tanh, fast": E(matern(3.0, 0.03, observation=jnp.tanh)),
    "tanh, fast, iterated": E(matern(3.0, 0.03, observation=jnp.tanh), iterations=5),
    "cubic": E(matern(30.0, 0.03, observation=cubic)),
    "cubic, iterated": E(matern(30.0, 0.03, observation=cubic), iterations=10),
    "exp": E(matern(30.0, 0.03, observation=jnp.exp)),
    "exp, iterated": E(matern(30.0, 0.03, observation=jnp.exp), iterations=100),
}

#: These are the cases whose error bars are too narrow, as docs/tracking.md lists them. Each has
#: the range of its filter's NEES, and that of its smoother's.
TOO_NARROW = {
    "outliers, vague level": ((1.3, 1.7), HONEST),
    "outliers, three in ten": ((1.3, 1.7), HONEST),
    "outliers, very vague level": ((1.7, 3.2), HONEST),
    "tracker, vague with outliers": ((1.0, 1.3), HONEST),
    "spikes, fast": (HONEST, (1.0, 1.15)),
    "spikes, without noise": (HONEST, (1.4, 2.0)),
    "bursts, slow about zero": ((1.4, 1.6), (1.15, 1.35)),
    "bursts, fast about zero": ((1.1, 1.2), (1.1, 1.2)),
    "channels, bursts about zero": ((1.1, 1.25), (1.1, 1.25)),
    "both, vague level": ((1.3, 1.8), (0.95, 1.15)),
    "both, stationary": ((1.2, 1.3), (1.1, 1.25)),
    "tanh, slow": ((1.5, 1.7), (1.7, 1.9)),
    "tanh, fast": ((1.9, 2.1), (2.1, 2.3)),
    "tanh, fast, iterated": ((1.45, 1.6), (1.6, 1.75)),
    "cubic": ((1e3, 2e4), (1e3, 2e4)),
    "exp": ((1e9, 1e15), (1e9, 1e15)),
    "exp, iterated": ((1.05, 1.15), (1.15, 1.3)),
}
QUICK = "outliers, "


def linear_smoother(model, y):
    """Run `Discrete`, with any observation function linearized once at the prior mean of 0."""
    h = model.observation
    if not callable(h):
        return cj.Discrete(model).smooth(y)
    centre = jnp.zeros(model.signal.shape)
    slopes = jax.jacfwd(h)(centre).reshape(model.channels, model.outputs)
    linear = dataclasses.replace(model, observation=slopes)
    return cj.Discrete(linear).smooth((y - h(centre)).reshape(*y.shape[:2], *linear.sample_shape))


def drawn(model):
    """Return the samples and the signal of many trials."""
    trials = cj.simulate(model, TIMES, key=jax.random.key(0), trials=TRIALS)
    return np.asarray(trials.observed), np.asarray(trials.signal)


def drawn_within_reach(estimator):
    """Leave out the few trials that overshoot so far that they are refused for lost digits."""
    y, truth = drawn(estimator.model)
    answered = np.asarray(estimator.smooth(y, throw=False).status) == 0
    assert 0 < np.sum(~answered) < 0.005 * TRIALS
    return y[answered], truth[answered]


def mse(estimate, truth):
    return np.mean((np.asarray(estimate.mean) - truth) ** 2)


def nees(estimate, truth):
    errors = np.asarray(estimate.mean) - truth
    if errors.ndim == 2:
        return np.mean(errors**2 / np.asarray(estimate.variance))
    return np.mean(errors * np.linalg.solve(estimate.covariance, errors[..., None])[..., 0])


@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow(*(name for name in CASES if not name.startswith(QUICK)))
def test_the_smoother_is_best_and_the_error_bars_are_as_documented(name):
    estimator = CASES[name]
    y, truth = drawn_within_reach(estimator) if name == "exp" else drawn(estimator.model)
    filtered, smoothed = estimator.filter(y), estimator.smooth(y)
    assert mse(smoothed, truth) < mse(filtered, truth)
    assert mse(smoothed, truth) < mse(linear_smoother(estimator.model, y), truth)
    ranges = TOO_NARROW.get(name, (HONEST, HONEST))
    for estimate, (least, most) in zip((filtered, smoothed), ranges, strict=True):
        assert least < nees(estimate, truth) < most


@pytest.mark.parametrize("name", [name for name in CASES if isinstance(CASES[name], cj.Detector)])
@pytest.mark.slow
def test_later_samples_improve_on_the_detectors_filter(name):
    detector = CASES[name]
    y, truth = drawn(detector.model)
    filtered = detector.filter(y)
    lagged, point = detector.fixed_lag(y, lag=5), detector.fixed_point(y, index=1)
    assert mse(lagged, truth) < mse(filtered, truth)
    errors = [np.mean((point.mean[:, entry] - truth[:, 1]) ** 2) for entry in (0, 3, -1)]
    assert max(errors[1:]) < errors[0]
    for estimate in lagged, point:
        assert np.min(estimate.variance) > 0
        assert np.isfinite(
            [estimate.dropout_probability.sum(), estimate.outlier_probability.sum()]
        ).all()


@pytest.mark.slow
def test_too_few_iterations_on_a_steep_function_lose_to_the_linear_smoother():
    """The manual warns of this. The first iteration overshoots, and the others come back slowly."""
    model = CASES["exp"].model
    estimator = cj.Extended(model, iterations=5)
    y, truth = drawn_within_reach(estimator)
    found = estimator.smooth(y)
    assert 1 < mse(found, truth) / mse(linear_smoother(model, y), truth) < 3
