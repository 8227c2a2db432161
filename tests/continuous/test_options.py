"""A user's own solver, controller and adjoint."""

import diffrax
import jax
import numpy as np
import pytest

import covest_jax as cj
from covest_jax import kernels as k

T, Y = cj.Grid(0.2, 8), np.sin(np.arange(8.0))


def estimator(intensity=0.05, **options):
    return cj.Continuous(
        cj.Model(k.Exponential(1.0, 2.0), cj.White(intensity=intensity)), **options
    )


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.slow("True")
def test_a_solver_without_an_error_estimate_agrees_with_the_closed_form(x64):
    with jax.enable_x64(x64):
        found, expected = (estimator(solver=s).filter(Y, T) for s in (diffrax.Euler(), None))
    assert (abs(found.mean - expected.mean) < 0.01 * expected.std).all()
    np.testing.assert_allclose(found.variance, expected.variance, rtol=0.01)


@pytest.mark.parametrize(
    ("solver", "controller", "words"),
    [
        (diffrax.EulerHeun(), None, "stochastic or split"),
        (diffrax.HalfSolver(diffrax.SemiImplicitEuler()), None, "stochastic or split"),
        (diffrax.KenCarp3(), None, "stochastic or split"),
        (diffrax.LeapfrogMidpoint(), None, "unstable"),
        (diffrax.Kvaerno3(), diffrax.ConstantStepSize(), "root_finder"),
        (diffrax.Euler, None, "an instance"),
    ],
)
def test_an_unsuitable_solver_is_refused_at_once(solver, controller, words):
    with pytest.raises((ValueError, TypeError), match=words):
        estimator(solver=solver, stepsize_controller=controller)


@pytest.mark.parametrize("adjoint", [diffrax.RecursiveCheckpointAdjoint, diffrax.DirectAdjoint])
@pytest.mark.slow
def test_a_chosen_adjoint_crosses_steps_that_take_many_thousands_of_its_own(adjoint):
    def spread(intensity, **options):
        return estimator(intensity, **options).filter(Y, T).variance[-1]

    # The filter has settled at P = R (√(1/4 + 1/R) - 1/2), since Q = 1 and F = -1/2.
    small = 1e-10
    value, slope = jax.value_and_grad(lambda r: spread(r, adjoint=adjoint()))(small)
    assert value == pytest.approx(small**0.5 - small / 2, rel=1e-5)
    assert slope == pytest.approx(small**-0.5 / 2 - 0.5, rel=1e-4)
