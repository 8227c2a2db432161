"""Covariances that start singular or far off, and optimizers that stop short."""

import jax
import numpy as np
import optax
import pytest
import scipy.optimize

import covest_jax as cj
from covest_jax import kernels as k
from covest_jax.fitting.covariances import from_angles, to_angles

A, T = np.array([[1.0, 1.0], [0.0, 1.0]]), cj.Grid(1.0, 32)


def cart(Q):
    signal = k.LinearSystem(A, Q, initial_variance=1.0)
    return cj.Discrete(cj.Model(signal, cj.White(1.0), observation=[[1.0, 0.0]]))


@pytest.fixture(scope="module")
def trials():
    return jax.device_get(cj.simulate(cart([4.0, 0.01]).model, T, key=jax.random.key(0), trials=32))


def textbook(Q, y, truth):
    """Return the MSE and minus the log-likelihood of the cart's filter."""
    x, P, squares, loss = np.zeros((len(y), 2)), np.eye(2), 0.0, 0.0
    for sample, true in zip(y[..., 0].T, truth.swapaxes(0, 1), strict=True):
        w, e = P[0, 0] + 1, sample - x[:, 0]
        x, P = x + np.outer(e, P[0] / w), P - np.outer(P[0], P[0]) / w
        squares, loss = (
            squares + np.sum((x - true) ** 2),
            loss + np.sum(np.log(2 * np.pi * w) + e**2 / w) / 2,
        )
        x, P = x @ A.T, A @ P @ A.T + Q
    return {"mse": squares / truth.size, "likelihood": loss}


def least(loss, y, truth, diagonal=False):
    def of_root(r):
        root = np.array([[r[0], 0], [r[1] * (not diagonal), r[2]]])
        return textbook(root @ root.T, y, truth)[loss]

    options = {"xatol": 1e-5, "fatol": 1e-9}
    return scipy.optimize.minimize(
        of_root, [2, 0.05, 0.1], method="Nelder-Mead", options=options
    ).fun


STARTS = {
    "a zero": np.diag([0, 0.1]),
    "rank one": np.outer([0.5, 1], [0.5, 1]),
    "rank one, opposed": np.outer([1e-8, -1], [1e-8, -1]),
    "tiny": 1e-30 * np.eye(2),
    "units": np.diag([1e-14, 1e10]),
}


@pytest.mark.parametrize("loss", ["mse", "likelihood"])
@pytest.mark.slow("likelihood")
def test_a_covariance_reaches_its_minimum_from_any_start(trials, loss):
    best = least(loss, trials.observed, trials.signal)
    for name, start in STARTS.items():
        with jax.enable_x64(False):
            found = cj.fit(
                cart(start), trials.observed, truth=trials.signal, loss=loss, learn="signal.Q"
            )
        assert found.converged, name
        assert found.loss == pytest.approx(best, rel=1e-5), name
        begun = textbook(start, trials.observed, trials.signal)[loss]
        assert found.history[0] == pytest.approx(begun, rel=1e-4), name


@pytest.mark.slow
@pytest.mark.parametrize("start", [[0, 0.1], [1e-200, 0.1], [1e20, 1e-20]])
def test_a_vector_of_variances_does_too(trials, start):
    found = cj.fit(cart(start), trials.observed, truth=trials.signal, learn="signal.Q")
    assert found.loss == pytest.approx(least("mse", trials.observed, trials.signal, True), rel=1e-5)


@pytest.mark.slow
def test_a_zero_is_learnt_where_the_entries_are_named_one_by_one(trials):
    options = {"truth": trials.signal, "learn": "signal.Q", "fixed": "signal.Q.0.1"}
    found = cj.fit(cart(STARTS["a zero"]), trials.observed, **options)
    assert found.loss == pytest.approx(least("mse", trials.observed, trials.signal, True), rel=1e-5)


@pytest.mark.parametrize("name", ["a zero", "rank one"])
@pytest.mark.parametrize("batch_size", [None, 4])
@pytest.mark.slow("4-a zero", "4-rank one", "None-rank one")
def test_adam_leaves_a_singular_start(trials, name, batch_size):
    options = {"batch_size": batch_size} if batch_size else {"optimizer": optax.adam(0.1)}
    found = cj.fit(
        cart(STARTS[name]), trials.observed, truth=trials.signal, learn="signal.Q", **options
    )
    assert found.converged
    assert found.loss == pytest.approx(least("mse", trials.observed, trials.signal), rel=1e-3)


@pytest.mark.slow
def test_trials_fitted_separately_leave_a_singular_start(trials):
    y, truth = trials.observed[:2], trials.signal[:2]
    for i, found in enumerate(cj.fit(cart(STARTS["a zero"]), y, learn="signal.Q", separately=True)):
        assert found.loss < least("likelihood", y[i, None], truth[i, None]) + 1e-3


UNITS = np.array([1e3, 1.0, 1e-3])


def sensors(R):
    return cj.Discrete(cj.Model(k.Exponential(1.0, 5.0), cj.White(R), observation=UNITS[:, None]))


def pair(initial_variance=1.0, outliers=None):
    signal = k.LinearSystem([[0.9, 0.3], [0, 0.8]], 1.0, initial_variance=initial_variance)
    model = cj.Model(signal, cj.White(1.0), outliers=outliers and cj.Outliers(0.1, outliers))
    return cj.Detector(model) if outliers else cj.Discrete(model)


CORRELATED = np.array([[1, 0.6, -0.3], [0.6, 1, 0.2], [-0.3, 0.2, 1]])
OTHERS = {
    "noise": (sensors, CORRELATED * np.outer(UNITS, UNITS), "mse"),
    "signal.initial_variance": (pair, 30 * CORRELATED[:2, :2], "likelihood"),
    "outliers.variance": (lambda v: pair(1.0, v.tolist()), 99 * CORRELATED[:2, :2], "likelihood"),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", OTHERS)
def test_other_covariances_end_where_a_start_from_the_truth_does(name):
    build, true, loss = OTHERS[name]
    drawn = cj.simulate(build(true).model, T, key=jax.random.key(1), trials=16)
    row = np.array([1e-6, 1e4, -1.0])[: len(true)]
    best, *others = (
        cj.fit(build(start), drawn.observed, T, truth=drawn.signal, loss=loss, learn=name).loss
        for start in (true, np.outer(row, row), np.diag(row.clip(0) ** 2 * (row > 1)))
    )
    assert others == pytest.approx([best] * 2, rel=1e-5)


@pytest.mark.parametrize("rank", [1, 2, 4])
def test_angles_give_back_a_covariance_of_any_rank_and_units(rank):
    root = np.random.default_rng(0).normal(size=(4, rank)) * [[1e-9], [1], [1e7], [3]]
    covariance, sizes = root @ root.T, np.linalg.norm(root, axis=1)
    found = jax.jit(from_angles)(sizes**2, to_angles(covariance))
    assert abs((found - covariance) / np.outer(sizes, sizes)).max() < 1e-7


STILL = optax.sgd(0.0)


@pytest.mark.parametrize("batch_size", [None, 4])
@pytest.mark.parametrize("name", ["a zero", "rank one"])
@pytest.mark.slow
def test_an_optimizer_that_stands_still_changes_no_loss_and_says_so(trials, name, batch_size):
    options = {"truth": trials.signal, "learn": "signal.Q", "batch_size": batch_size}
    with pytest.warns(RuntimeWarning, match="did not move"), jax.enable_x64(False):
        found = cj.fit(cart(STARTS[name]), trials.observed, optimizer=STILL, **options)
    expected = textbook(STARTS[name], trials.observed, trials.signal)["mse"]
    assert not found.converged
    assert found.history[0] == found.history[-1] == found.loss == pytest.approx(expected)


@pytest.mark.slow
def test_restarts_on_batches_are_compared_over_all_trials(trials):
    options = {"truth": trials.signal, "learn": "signal.Q", "batch_size": 4, "optimizer": STILL}
    for seed in range(4):
        with pytest.warns(RuntimeWarning, match="did not converge"):
            found = cj.fit(
                cart(np.diag([1.5, 0.01])),
                trials.observed,
                restarts=5,
                max_steps=2,
                key=jax.random.key(seed),
                **options,
            )
        own = textbook(found.parameters["signal.Q"], trials.observed, trials.signal)["mse"]
        assert found.loss == pytest.approx(own)
        assert found.loss <= found.history[0]


@pytest.mark.slow
def test_an_optimizer_that_creeps_has_not_converged(trials):
    options = {"truth": trials.signal, "learn": "signal.Q", "batch_size": 4}
    with pytest.warns(RuntimeWarning, match="stopped short"):
        found = cj.fit(
            cart(np.diag([2.0, 0.03])), trials.observed, optimizer=optax.sgd(1e-4), **options
        )
    assert found.loss > 1.005 * least("mse", trials.observed, trials.signal)


@pytest.mark.slow
def test_both_losses_are_measured_on_the_same_fresh_trials():
    options = {"truth": cart([4.0, 0.01]).model, "loss": "mse", "trials": 8, "optimizer": STILL}
    with pytest.warns(RuntimeWarning, match="did not move"):
        found = cj.fit(cart([1.0, 0.1]), None, T, learn="signal.Q", **options)
    assert found.history[0] == found.loss
