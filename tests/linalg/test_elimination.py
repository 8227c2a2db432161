"""Factors against the covariances that they stand for, in value and in two derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from covest_jax.linalg import Dense, Factor, Form, eliminate

FORMS = pytest.mark.parametrize("form", [Form(True), Form(False)], ids=["unrolled", "dense"])
RANDOM = np.random.default_rng(3)
ROWS, ROOT, BY_ROWS, BY_ROOT = RANDOM.normal(size=(4, 3, 3))


def agree_to_second_order(found, expected):
    for _ in range(3):
        np.testing.assert_allclose(jax.jit(found)(0.0), expected(0.0), rtol=1e-9, atol=1e-10)
        found, expected = jax.jacrev(found), jax.jacfwd(expected)


def covariance(a, rank):
    root = (ROOT * (np.arange(3) < rank)) + a * BY_ROOT
    return root @ root.T + a * np.eye(3)


@FORMS
@pytest.mark.parametrize("rank", [3, 1, 0])
def test_a_sum_has_the_derivatives_of_its_covariance_at_any_rank(form, rank):
    def found(a):
        factor = Factor.of(form(Dense(covariance(a, rank))))
        return (
            Factor.sum_of([factor.through(form(Dense(ROWS + a * BY_ROWS))), factor])
            .matrix()
            .array()
        )

    def expected(a):
        rows = ROWS + a * BY_ROWS
        return rows @ covariance(a, rank) @ rows.T + covariance(a, rank)

    agree_to_second_order(found, expected)


@FORMS
def test_conditioning_gives_the_gain_and_the_schur_complement(form):
    def found(a):
        both = eliminate(form(Dense(ROWS + a * BY_ROWS)), form(Dense(covariance(a, 3))), 2, 3)
        gain = both.lower[2:, :2] @ both.inverse[:2, :2]
        return jnp.append(gain.array(), both.weights[2:, 2:].array())

    def expected(a):
        joint = (ROWS + a * BY_ROWS) @ covariance(a, 3) @ (ROWS + a * BY_ROWS).T
        gain = jnp.linalg.solve(joint[:2, :2], joint[:2, 2])
        return jnp.append(gain, joint[2, 2] - gain @ joint[:2, 2])

    agree_to_second_order(found, expected)
