"""Each trial's own start, observation and noise, against a filter in NumPy for each."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import covest_jax as cj
from covest_jax import kernels as k
from tests.oracle import assert_close
from tests.own_updates import Usual, by_hand

RNG = np.random.default_rng(0)
A, Q, H = np.array([[1, 1], [0, 0.9]]), np.diag([0.02, 0.04]), np.array([[1, 0.3]])
MODEL = cj.Model(k.LinearSystem(A, Q, initial_variance=np.inf), cj.White(0.3), observation=H)
PROPER = dataclasses.replace(MODEL, signal=k.LinearSystem(A, Q, initial_variance=1.0))
Y, U = RNG.normal(size=(3, 14, 1)), RNG.uniform(0.5, 2, size=(3, 14, 2))
Y[1, 4] = np.nan
MEANS, SPREADS = RNG.normal(size=(3, 2)), np.array([[2, 0.5], [0.5, 1]]) * [[[1]], [[9]], [[0.1]]]
KINDS = {
    "Discrete": cj.Discrete,
    "Extended": cj.Extended,
    "Detector": cj.Detector,
    "Recursive": lambda model: cj.Recursive(model, Usual()),
}


def expected_from(mean, covariance, y):
    return by_hand(Usual(), A, Q, H, np.array([[0.3]]), mean, covariance, y)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow("Extended", "Detector", "Recursive")
def test_each_trial_starts_from_its_own_state(kind):
    estimator = KINDS[kind](MODEL if kind == "Discrete" else PROPER)
    initial = cj.Gaussian(MEANS, SPREADS)
    found, totals = (
        estimator.smooth(Y, initial=initial),
        estimator.log_likelihood(Y, initial=initial),
    )
    for i in range(3):
        _, (mean, covariance), total = expected_from(MEANS[i], SPREADS[i], Y[i])
        assert_close(found.mean[i], mean)
        assert_close(found.covariance[i], covariance)
        assert_close(totals[i], total)


@pytest.mark.slow
def test_a_start_serves_lists_streams_and_gradients():
    estimator, starts = cj.Discrete(MODEL), [*map(cj.Gaussian, MEANS, SPREADS)]
    mean = expected_from(MEANS[1], SPREADS[1], Y[1])[0][0]
    assert_close(estimator.filter([Y[0, :9], Y[1]], initial=starts[:2])[1].mean, mean)
    stream, _ = cj.Stream.of(estimator, initial=starts[1]).update(Y[1, :6])
    assert_close(stream.update(Y[1, 6:])[1].mean, mean[6:])

    def likelihood(own):
        return estimator.log_likelihood(Y[1], initial=cj.Gaussian(own, SPREADS[1]))

    step = np.array([1.0, 0.0])
    ahead, behind = (expected_from(MEANS[1] + own, SPREADS[1], Y[1])[2] for own in (step, -step))
    assert_close(jax.grad(likelihood)(MEANS[1])[0], (ahead - behind) / 2)


@pytest.mark.slow
def test_simulate_draws_from_the_start_and_fit_uses_it():
    means = 50 * RNG.normal(size=(400, 2))
    initial, t = cj.Gaussian(means, SPREADS[0]), cj.Grid(1.0, 14)
    trials = cj.simulate(PROPER, t, key=jax.random.key(0), trials=400, initial=initial)
    np.testing.assert_allclose(np.cov((trials.signal[:, 0] - means).T), SPREADS[0], atol=0.3)
    start = cj.Discrete(dataclasses.replace(PROPER, noise=cj.White(2.0)))
    result = cj.fit(start, trials.observed, learn="noise", initial=initial)
    assert result.parameters["noise.variance"] == pytest.approx(0.3, rel=0.07)
    assert_close(
        -result.loss, result.estimator.log_likelihood(trials.observed, initial=initial).sum()
    )


def test_a_start_that_cannot_work_is_refused():
    for model, initial, words in [
        (MODEL, cj.Gaussian(np.zeros(3), 1.0), "has 2 states"),
        (MODEL, cj.Gaussian(MEANS[:2], 1.0), r"trials' axes \(3,\)"),
        (MODEL, (MEANS, SPREADS), "must be a Gaussian"),
        (MODEL, cj.Gaussian(MEANS, -SPREADS), "positive semidefinite"),
        (
            cj.Model(k.Matern32(), cj.White(1.0), observation=[[1.0]]),
            cj.Gaussian(0, 1),
            "its state",
        ),
    ]:
        with pytest.raises((TypeError, ValueError), match=words):
            cj.Discrete(model).filter(Y, initial=initial)


def noise_at(t, u):
    return u[1] * (1 + t / 10)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow("Extended", "Detector", "Recursive")
def test_each_trial_has_its_own_observation_and_noise(kind):
    def h(x, u, t):
        return (x[0] * u[0] + x[1] * jnp.cos(t))[None]

    t = 1.0 + np.arange(14)
    model = cj.Model(PROPER.signal, cj.White(noise_at), observation=H if kind == "Discrete" else h)
    found = KINDS[kind](model).smooth(Y, t, inputs=U)
    for i in range(3):
        rows = H if kind == "Discrete" else np.c_[U[i, :, 0], np.cos(t)][:, None]
        noise = cj.White(noise_at(t, U[i].T)[:, None, None])
        expected = cj.Discrete(cj.Model(PROPER.signal, noise, observation=rows)).smooth(Y[i], t)
        assert_close(found.mean[i], expected.mean)
        assert_close(found.covariance[i], expected.covariance)


@pytest.mark.parametrize(
    "h", [jnp.linalg.norm, lambda x, s=1: s * jnp.hypot(*x), lambda *x: x[0][0]]
)
def test_a_function_gets_only_the_arguments_that_it_requires(h):
    assert dataclasses.replace(PROPER, observation=h).sample_shape == ()


def test_a_noise_function_that_fails_is_named_with_the_time():
    estimator = cj.Discrete(dataclasses.replace(PROPER, noise=cj.White(lambda t: 3.5 - t)))
    with pytest.raises(ValueError, match="negative or not finite, at t = 4"):
        estimator.filter(Y[0])
    estimator = cj.Discrete(dataclasses.replace(PROPER, noise=cj.White(noise_at)))
    with pytest.raises((TypeError, ValueError), match="inputs"):
        estimator.filter(Y[0])


class Loudness(eqx.Module):
    weights: jax.Array

    def __call__(self, t, u):
        return jnp.exp(self.weights @ u)


@pytest.mark.slow
def test_fit_learns_a_module_in_the_noise_and_save_keeps_it(tmp_path):
    def model(weights):
        return cj.Model(k.Exponential(1.0, 5.0), cj.White(Loudness(jnp.array(weights))))

    inputs, t = RNG.normal(size=(60, 80, 2)), cj.Grid(1.0, 80)
    trials = cj.simulate(model([1.0, -0.5]), t, key=jax.random.key(0), trials=60, inputs=inputs)
    start = cj.Discrete(model([0.0, 0.0]))
    result = cj.fit(start, trials.observed, t, inputs=inputs)
    cj.save(tmp_path / "model.json", result.estimator)
    weights = cj.load(tmp_path / "model.json", like=start).model.noise.variance.weights
    np.testing.assert_allclose(weights, [1.0, -0.5], atol=0.08)


@pytest.mark.slow
def test_with_a_target_the_truth_may_be_the_signal_or_its_projection():
    L, estimator, t, key = (
        np.array([[0.0, 1.0]]),
        cj.Discrete(PROPER),
        cj.Grid(1.0, 14),
        jax.random.key(0),
    )
    trials = cj.simulate(PROPER, t, key=key, trials=30)
    whole, projected = (
        cj.fit(estimator, trials.observed, truth=own, target=L, learn="noise").loss
        for own in (trials.signal, trials.signal @ L.T)
    )
    assert whole == pytest.approx(projected)

    def simulator(weights):
        def draw(key):
            trial = cj.simulate(PROPER, t, key=key)
            return trial.signal @ weights.T, trial.observed

        return draw

    whole, projected = (
        cj.monte_carlo(estimator, simulator(own), t, trials=30, key=key, target=L).mse
        for own in (np.eye(2), L)
    )
    assert_close(whole, projected)


@pytest.mark.slow
def test_a_study_gives_its_inputs_to_an_observation_function():
    model = dataclasses.replace(PROPER, observation=lambda x, u: H @ x - u[0])
    t, options = cj.Grid(1.0, 14), {"trials": 8, "key": jax.random.key(0)}
    expected = cj.monte_carlo(cj.Discrete(PROPER), PROPER, t, **options).mse
    assert_close(cj.monte_carlo(cj.Extended(model), model, t, inputs=U[0], **options).mse, expected)

    def simulator(key):
        trial, inputs = cj.simulate(PROPER, t, key=key), jax.random.normal(key, (14, 2))
        return trial.signal, trial.observed - inputs[:, :1], inputs

    assert_close(cj.monte_carlo(cj.Extended(model), simulator, t, **options).mse, expected)
