"""`Recursive`, against filters in NumPy, the dense solve and finite differences."""

import dataclasses
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import covest_jax as cj
from covest_jax import kernels as k
from experiments.own_updates import Gate, Huber
from tests.oracle import assert_close
from tests.own_updates import Usual, by_hand, network
from tests.transformations import finite_differences

A, Q = np.array([[1, 1], [0, 0.9]]), np.array([[0.02, 0.01], [0.01, 0.04]])
H, R = np.array([[1, 0], [0.5, 1.0]]), np.array([[0.3, 0.1], [0.1, 0.2]])
START = np.array([1.0, -0.5]), np.diag([3.0, 1.0])
SYSTEM = k.LinearSystem(A, Q, initial_mean=START[0], initial_variance=START[1])
MODEL = cj.Model(SYSTEM, cj.White(R), observation=H)
Y = np.random.default_rng(0).normal(size=(14, 2))
Y[3, 0], Y[6], Y[9, 1] = np.nan, np.nan, 25.0
UPDATES = {"gate": Gate(), "huber": Huber(), "network": network(2, 2)}
SCALAR = cj.Model(k.Exponential(1.0, 4.0), cj.White(0.2))


def assert_moments(found, mean, covariance):
    assert_close(found.mean, mean)
    assert_close(found.covariance, covariance)


@pytest.mark.parametrize("name", UPDATES)
@pytest.mark.slow("gate", "network")
def test_it_equals_the_same_filter_and_smoother_by_hand(name):
    estimator = cj.Recursive(MODEL, UPDATES[name])
    filtered, smoothed, total = by_hand(estimator.update, A, Q, H, R, *START, Y)
    assert_moments(estimator.filter(Y), *filtered)
    assert_moments(estimator.smooth(Y), *smoothed)
    assert_close(estimator.log_likelihood(Y), total)


@pytest.mark.parametrize("name", UPDATES)
@pytest.mark.slow
def test_the_other_smoothers_equal_smoothing_a_shorter_record(name):
    estimator = cj.Recursive(MODEL, UPDATES[name])
    mean, covariance = by_hand(estimator.update, A, Q, H, R, *START, Y[:11])[1]
    for found, entry in (estimator.fixed_lag(Y, lag=3), 7), (estimator.fixed_point(Y, index=7), 3):
        assert_close(found.mean[entry], mean[7])
        assert_close(found.covariance[entry], covariance[7])
    mean, covariance = by_hand(estimator.update, A, Q, H, R, *START, Y)[1]
    ahead = A @ covariance[-1] @ A.T + Q
    found = estimator.predict(Y, at=[15.0, 4.0], noise=True)
    assert_moments(found, [H @ A @ mean[-1], H @ mean[3]], H @ [ahead, covariance[3]] @ H.T + R)


@pytest.mark.slow
def test_the_usual_rule_equals_discrete_with_sums_colored_noise_and_uneven_times():
    signal = k.Matern32(1.0, 3.0) + k.SHO(0.5, 2.0, 3.0)
    options = {"colored": k.Exponential(0.3, 1.0), "mean": jnp.sin, "observation": [[1.0], [0.4]]}
    model, t = cj.Model(signal, cj.White(R), **options), np.cumsum(1.2 + np.sin(np.arange(14)))
    calls = {"smooth": {}, "components": {}, "innovations": {}, "log_likelihood": {}}
    for verb, arguments in (calls | {"predict": {"at": [0.1, 5.0, 30.0], "noise": True}}).items():
        found, expected = (
            jax.tree.leaves(getattr(own, verb)(Y, t, **arguments))
            for own in (cj.Recursive(model, Usual()), cj.Discrete(model))
        )
        for pair in zip(found, expected, strict=True):
            np.testing.assert_allclose(*pair, 1e-8, 1e-10)


@pytest.mark.slow
def test_a_rule_that_iterates_equals_extended():
    class Twice(cj.Update):
        def __call__(self, prior, sample, memory):
            first, _ = prior.condition(sample.linearize(prior))
            return *prior.condition(sample.linearize(first)), memory

    model = dataclasses.replace(MODEL, observation=lambda x: H @ x + 0.3 * jnp.sin(x))
    expected = cj.Extended(model, 2).smooth(Y)
    assert_moments(cj.Recursive(model, Twice()).smooth(Y), expected.mean, expected.covariance)


@pytest.mark.parametrize("how", ["arrays", "choice"])
@pytest.mark.slow
def test_a_posterior_may_be_built_from_arrays_or_chosen_from_two(how):
    class Own(cj.Update):
        def __call__(self, prior, sample, memory):
            posterior, density = prior.condition(sample.linearize(prior))
            is_near = abs(sample.y - sample.predict(prior.mean)).max() < 20
            chosen = jax.tree.map(lambda a, b: jnp.where(is_near, a, b), posterior, prior)
            built = cj.Gaussian(chosen.mean, chosen.covariance)
            return built if how == "arrays" else chosen, density, memory

    without = np.where(np.arange(14)[:, None] == 9, np.nan, Y)
    smoothed = by_hand(Usual(), A, Q, H, R, *START, without)[1]
    assert_moments(cj.Recursive(MODEL, Own()).smooth(Y), *smoothed)


@pytest.mark.slow
def test_a_prediction_of_the_users_own_is_smoothed_and_streamed():
    class Slower(Usual):
        def predict(self, posterior, step, memory):
            return posterior.predict(step, matrix=0.9 * step.matrix, noise=2 * step.noise)

    estimator = cj.Recursive(MODEL, Slower())
    filtered, smoothed, _ = by_hand(Usual(), 0.9 * A, 2 * Q, H, R, *START, Y)
    assert_moments(estimator.smooth(Y), *smoothed)
    stream, _ = cj.Stream.of(estimator).update(Y[:7])
    assert_moments(stream.update(Y[7:])[1], *(own[7:] for own in filtered))


@pytest.mark.parametrize("verb", ["filter", "smooth", "log_likelihood"])
@pytest.mark.slow
def test_gradients_match_finite_differences(verb):
    def loss(point, trials):
        system = dataclasses.replace(SYSTEM, A=A * point[0], Q=Q * point[1])
        model = cj.Model(system, cj.White(R * point[2]), observation=H)
        found = getattr(cj.Recursive(model, Huber(point[3])), verb)(trials)
        return sum(jnp.sin(leaf).sum() for leaf in jax.tree.leaves(found))

    point, trials = np.array([0.9, 1.2, 0.8, 1.5]), Y * np.linspace(0.5, 1, 17)[:, None, None]
    expected = finite_differences(lambda own: loss(own, trials), point)
    assert_close(jax.jit(jax.grad(loss))(point, trials), expected, 1e-6)


@pytest.mark.parametrize("name", ["gate", "network"])
@pytest.mark.slow
def test_a_stream_keeps_the_memory_and_is_saved_with_it(name, tmp_path):
    estimator = cj.Recursive(MODEL, UPDATES[name])
    stream, _ = cj.Stream.of(estimator).update(Y[:10])
    cj.save(tmp_path / "stream.json", stream)
    blank = cj.Recursive(MODEL, Gate(9.0) if name == "gate" else network(2, 2, seed=1))
    found = cj.load(tmp_path / "stream.json", like=blank).update(Y[10:])[1]
    expected = estimator.filter(Y)
    assert_moments(found, expected.mean[10:], expected.covariance[10:])
    if name == "gate":
        assert found.skipped.tolist() == expected.report["skipped"][10:].tolist()
        assert expected.skipped[9] == expected.skipped[8] + 1


def test_saving_needs_like_for_the_code_and_gives_back_the_arrays(tmp_path):
    path, estimator = tmp_path / "filter.json", cj.Recursive(MODEL, network(2, 2))
    cj.save(path, estimator)
    assert eqx.tree_equal(cj.load(path, like=cj.Recursive(MODEL, network(2, 2, 1))), estimator)
    for like, words in [
        (None, "NetworkGain, but not its code"),
        (cj.Recursive(MODEL, Huber()), "has a Huber there"),
        (cj.Recursive(MODEL, network(2, 2, hidden=5)), "same sizes"),
    ]:
        with pytest.raises(ValueError, match=words):
            cj.load(path, like=like)


def wild_trials(seed):
    wild = dataclasses.replace(SCALAR, outliers=cj.Outliers(0.1, 100.0))
    return wild, cj.simulate(wild, cj.Grid(1.0, 50), key=jax.random.key(seed), trials=40)


@pytest.mark.slow
def test_fit_finds_the_width_that_a_search_does_and_a_study_confirms_it():
    (wild, trials), start = wild_trials(0), cj.Recursive(SCALAR, Huber(20.0))
    result = cj.fit(start, trials.observed, truth=trials.signal, learn=["update.width"])
    errors = [
        np.mean(
            (cj.Recursive(SCALAR, Huber(own)).filter(trials.observed).mean - trials.signal) ** 2
        )
        for own in np.geomspace(0.1, 20, 30)
    ]
    assert result.loss <= min(errors) < 1.01 * result.loss
    both = [result.estimator, cj.Discrete(wild)]
    robust, linear = cj.monte_carlo(both, wild, cj.Grid(1.0, 50), trials=400, key=jax.random.key(1))
    assert robust.mse.mean() < 0.7 * linear.mse.mean()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(converge|steps)")
def test_fit_trains_a_network_on_series_of_many_lengths_and_prints_one_line_for_it():
    trials = cj.simulate(SCALAR, cj.Grid(1.0, 50), key=jax.random.key(0), trials=12)
    y, x = (
        [row[: 39 + i] for i, row in enumerate(own)] for own in (trials.observed, trials.signal)
    )
    result = cj.fit(cj.Recursive(SCALAR, network(1, 1)), y, truth=x, learn="update", max_steps=40)

    def error(estimator):
        found = estimator.filter(trials.observed).mean - trials.signal
        return np.mean(np.asarray(found)[np.arange(50) < 39 + np.arange(12)[:, None]] ** 2)

    assert result.loss == pytest.approx(error(result.estimator))
    assert result.loss < 1.05 * error(cj.Discrete(SCALAR))
    lines = [line for line in str(result).splitlines() if line.startswith("update.cell")]
    assert lines == ["update.cell: GRUCell with 76 learnt weights"]


def returning(change):
    class Faulty(cj.Update):
        def __call__(self, prior, sample, memory):
            return change(prior, sample.linearize(prior))

    return cj.Recursive(MODEL, Faulty())


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda p, e: p.condition(e), "three things"),
        (lambda p, e: (p.condition(e), 0.0, None), "posterior that Faulty returns must be a Gauss"),
        (lambda p, e: (cj.Gaussian(jnp.ones(3), 1.0), 0.0, None), r"mean of shape \(2,\).*\(3,\)"),
        (lambda p, e: (p, e.innovation, None), r"log-density .* one number, got \(2,\)"),
        (lambda p, e: (p, 0.0, e.innovation), "memory of shape"),
        (lambda p, e: p.condition(e, gain=jnp.ones(2)), r"gain must have shape \(2, 2\)"),
        (lambda p, e: p.condition(e._replace(noise=1.0)), r"noise must have shape \(2, 2\)"),
    ],
)
def test_a_wrong_shape_is_named(change, words):
    with pytest.raises((TypeError, ValueError), match=words):
        returning(change).filter(Y)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("covariance", "words"), [(jnp.nan, "not finite, at t = 1"), (-1.0, "not positive semi")]
)
def test_a_bad_posterior_is_refused_with_its_time(covariance, words):
    with pytest.raises(ValueError, match=words):
        returning(lambda p, e: (cj.Gaussian(p.mean, covariance), 0.0, None)).filter(Y)


def test_models_that_it_cannot_take_are_refused_with_the_remedy():
    with pytest.raises(ValueError, match="LocalLevel.*Wiener"):
        cj.Recursive(cj.Model(k.LocalLevel(), cj.White(1.0)), Usual())
    with pytest.raises(TypeError, match="instance of a subclass"):
        cj.Recursive(SCALAR, Usual)
    factors = k.SemiDegenerate(lambda t: jnp.exp(-t), jnp.exp)
    with pytest.raises(ValueError, match="use Extended or Detector"):
        cj.Recursive(cj.Model(factors, cj.White(1.0)), Usual()).filter(Y[:, 0])
    with pytest.raises(ValueError, match="p=1, or use Detector"):
        cj.Recursive(dataclasses.replace(SCALAR, p=0.5), Usual()).filter(Y[:, 0])


@pytest.mark.slow
def test_a_stream_that_was_stored_in_version_2_goes_on():
    path = Path(__file__).parents[1] / "files/version-2/gate-stream.json"
    found = cj.load(path, like=cj.Recursive(MODEL, Gate())).update(Y[10:])[1]
    filtered = by_hand(Gate(2.5), A, Q, H, R, *START, Y)[0]
    assert_moments(found, *(own[10:] for own in filtered))


class Pushed(Usual):
    def predict(self, posterior, step, memory):
        moved = step.matrix @ jnp.tanh(posterior.mean) + step.inputs
        return posterior.predict(step, mean=moved, noise=step.noise + 0.1 * jnp.eye(2))


@pytest.mark.slow
def test_predicting_with_an_own_prediction_equals_smoothing_over_missing_samples():
    estimator, inputs = cj.Recursive(MODEL, Pushed()), np.cos(np.arange(36.0)).reshape(18, 2)
    expected = estimator.smooth(np.vstack([Y, np.full((4, 2), np.nan)]), inputs=inputs)
    rows = np.array([17, 3, 3, 13, 15])
    found = estimator.predict(Y, at=rows + 1.0, inputs=inputs)
    assert_moments(found, expected.mean[rows], expected.covariance[rows])


def test_a_static_field_of_like_must_be_the_saved_one(tmp_path):
    class Repeated(Usual):
        times: int = eqx.field(static=True)

    cj.save(tmp_path / "filter.json", cj.Recursive(MODEL, Repeated(100)))
    with pytest.raises(ValueError, match="static times is 100, but that of `like` is 1"):
        cj.load(tmp_path / "filter.json", like=cj.Recursive(MODEL, Repeated(1)))
