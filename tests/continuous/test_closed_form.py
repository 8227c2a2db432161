"""The closed form on a grid, against diffrax's solve of the same equations."""

import diffrax
import jax
import numpy as np
import pytest

import covest_jax as cj
from covest_jax import kernels as k
from covest_jax.estimators.trials import prepare
from covest_jax.estimators.verbs import Smooth
from covest_jax.model.record import Record
from tests.cases import B, F
from tests.oracle import assert_close
from tests.transformations import finite_differences, outputs


@pytest.mark.slow
def test_it_equals_the_solve_with_channels_gaps_and_dropouts():
    signal, noise = k.StateSpace(F, B, np.eye(2)), cj.White(intensity=[[0.02, 0.01], [0.01, 0.3]])
    model = cj.Model(signal, noise, k.Exponential(0.2, 0.5), p=0.8, mean=[0.3, -1.0])
    y, grid = np.random.default_rng(0).normal(size=(12, 2)), cj.Grid(0.4, 12)
    y[0, 0] = y[4] = y[7, 1] = np.nan
    for solver in (None, diffrax.Tsit5()):
        system = prepare(
            cj.Continuous(model, solver=solver), Smooth(), Record(y, model.timeline(grid), True), y
        )[0]
        assert (system.solution is None) == (solver is not None)
    closed = cj.Continuous(model).smooth(y, grid)
    solved = cj.Continuous(model, solver=diffrax.Tsit5()).smooth(y, grid)
    assert_close(closed.mean, solved.mean, 1e-6)
    assert_close(closed.covariance, solved.covariance, 1e-6)


@pytest.mark.parametrize("intensity", [1e3, 1.0, 1e-8, 1e-16])
@pytest.mark.parametrize("unit", [1e-30, 1.0, 1e30])
def test_any_stiffness_and_unit_ends_on_the_algebraic_riccati_solution(intensity, unit):
    rate = np.sqrt(3)
    model = cj.Model(k.Matern32(variance=unit), cj.White(intensity=unit * intensity))
    found = cj.Continuous(model).filter(np.zeros(30), cj.Grid(2.0, 30)).variance[-1]
    # By spectral factorization, the filter's poles sum to -(2·rate + variance/intensity).
    poles = np.sqrt(rate**2 + np.array([2j, -2j]) * np.sqrt(rate**3 / intensity))
    assert_close(found, unit * intensity * (poles.sum().real - 2 * rate), 1e-10)


@pytest.mark.slow
def test_its_derivatives_with_gaps_that_differ_between_trials():
    y, weights = np.random.default_rng(0).normal(size=(2, 9)), np.cos(np.arange(18))
    y[1, 4] = np.nan

    def loss(point):
        variance, scale, intensity, p, step = point
        model = cj.Model(k.Matern32(variance, scale), cj.White(intensity=intensity), p=p, mean=0.4)
        return outputs(cj.Continuous(model), "filter", y, cj.Grid(step, 9)).sum(0) @ weights

    point = np.array([1.3, 0.8, 0.01, 0.7, 0.3])
    assert_close(jax.jit(jax.grad(loss))(point), finite_differences(loss, point), 1e-6)


@pytest.mark.slow
def test_a_gap_that_would_overflow_spoils_no_gradient_unless_it_occurs():
    def settled(rate):
        signal = k.StateSpace(rate * np.ones((1, 1)), [[1.0]], [1.0], initial_variance=1.0)
        estimator = cj.Continuous(cj.Model(signal, cj.White(intensity=1.0)), dropout_noise=False)
        return estimator.filter(np.ones(3), cj.Grid(1000.0, 3)).variance[-1]

    # It settles on rate + √(rate² + 1).
    assert_close(jax.jit(jax.grad(settled))(1.0), 1 + 1 / np.sqrt(2), 1e-9)
