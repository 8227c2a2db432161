import jax
import jax.numpy as jnp
import numpy as np
import pytest

from covest_jax.fitting.chunks import sum_in_chunks
from tests.oracle import assert_close


@pytest.mark.parametrize("size", [4, 5])
def test_a_sum_in_chunks_has_the_derivatives_of_the_whole(size):
    trials, point = np.random.default_rng(0).normal(size=(12, 3)), np.array([0.3, -0.2, 0.5])

    def loss(parameters, rows):
        return parameters["power"] * jnp.sin(rows @ parameters["weights"]).sum()

    def whole(point):
        return loss({"weights": point, "power": 2}, trials)

    def chunked(point):
        return sum_in_chunks(loss, {"weights": point, "power": 2}, trials, size)

    for derive in (lambda function: function, jax.grad, jax.hessian):
        assert_close(jax.jit(derive(chunked))(point), jax.jit(derive(whole))(point))
