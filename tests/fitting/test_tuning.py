import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import covest_jax as cj
from covest_jax import kernels as k

T = cj.Grid(1.0, 30)
TRUTH = cj.Model(
    k.LinearSystem([[1.0, 1.0], [0.0, 1.0]], [0.01, 0.1], initial_variance=4.0),
    cj.White(1.0),
    observation=[[1.0, 0.0]],
)
START = cj.Discrete(dataclasses.replace(TRUTH, noise=cj.White(20.0)))


@pytest.fixture(scope="module")
def trials():
    return jax.device_get(cj.simulate(TRUTH, cj.Grid(1.0, 32), key=jax.random.key(0), trials=1500))


@pytest.mark.parametrize(
    ("verb", "options"),
    [("filter", {}), ("fixed_point", {"index": 9}), ("predict", {"at": [31.0, 32.0]})],
)
@pytest.mark.slow
def test_the_mse_of_a_target_is_least_at_the_true_noise(trials, verb, options):
    y, truth = (
        trials.observed[:, :30],
        trials.signal[:, 30:, 0] if verb == "predict" else trials.signal[:, :30, 0],
    )
    shared = {"learn": "noise", "verb": verb, "target": [1.0, 0.0], **options}
    result = cj.fit(START, y, T, truth=truth, **shared)
    means = getattr(result.estimator, verb)(y, T, **options).mean[..., 0]
    assert result.loss == pytest.approx(
        np.mean((means - (truth[:, 9:10] if verb == "fixed_point" else truth)) ** 2)
    )
    assert result.parameters["noise.variance"] == pytest.approx(1, rel=0.3)
    assert cj.fit(START, None, T, truth=TRUTH, **shared).parameters[
        "noise.variance"
    ] == pytest.approx(1, rel=0.01)


def own_loss(estimator, y, t, truth):
    return jnp.mean((estimator.filter(y, t).mean - truth) ** 2)


@pytest.mark.parametrize("loss", ["mse", "likelihood", own_loss])
@pytest.mark.slow
def test_batches_reach_the_minimum_of_all_trials(trials, loss):
    options = {"truth": trials.signal, "learn": "noise", "loss": loss}
    whole, batched = (
        cj.fit(START, trials.observed, batch_size=size, **options) for size in (None, 50)
    )
    assert whole.loss <= batched.loss < whole.loss * 1.001
    assert batched.parameters["noise.variance"] == pytest.approx(1, rel=0.1)


@pytest.mark.slow
def test_a_wrong_target_or_batch_is_refused(trials):
    with pytest.raises(ValueError, match="target must"):
        cj.fit(START, trials.observed, truth=trials.signal, target=[1.0, 0.0, 0.0])
    with pytest.raises(ValueError, match="one series"):
        cj.fit(START, trials.observed[0], batch_size=4)


def test_lookahead_is_an_optimizer_like_any_other(trials):
    optimizer = optax.lookahead(optax.adam(0.2), 5, 0.5)
    result = cj.fit(START, trials.observed[:200], learn="noise", optimizer=optimizer)
    assert result.parameters["noise.variance"] == pytest.approx(1, rel=0.1)
