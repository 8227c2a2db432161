import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate

import covest_jax as cj
from covest_jax import kernels as k
from tests.oracle import assert_close


def solved(term, start, t0, t1, solver=None, step=0.002):
    ys = diffrax.diffeqsolve(term, solver or diffrax.Tsit5(), t0, t1, step, start, throw=False).ys
    return jax.tree.map(lambda leaf: leaf[-1], ys)


@pytest.mark.slow
def test_a_step_over_the_pole_is_refused():
    model = cj.Model(k.Exponential(), cj.White(intensity=0.09))
    term = cj.terms.FilterTerm(cj.HInfinity(model, 0.2), jnp.sin)
    with pytest.raises(ValueError, match="gamma = 0.2 is too small"):
        term.estimate(1.0, solved(term, term.initial(0.0), 0.0, 1.0, step=0.05))
    beyond = term.initial(0.0)._replace(riccati=-jnp.ones((1, 1)))
    assert np.isnan(term.vf(0.1, beyond, None).riccati).all()
    with pytest.raises(ValueError, match="too small"):
        term.estimate(0.1, beyond)
    assert np.isfinite(term.estimate(0.03, solved(term, term.initial(0.0), 0.0, 0.03)).mean).all()


@pytest.mark.filterwarnings("ignore:A JAX array is being set as static")
@pytest.mark.parametrize(
    "option",
    [
        {"stepsize_controller": diffrax.StepTo(np.linspace(0, 1, 5))},
        {"adjoint": diffrax.BacksolveAdjoint()},
    ],
)
def test_options_that_cannot_work_are_refused_by_name(option):
    with pytest.raises(ValueError, match=type(*option.values()).__name__):
        cj.Continuous(cj.Model(k.Exponential(), cj.White(1.0)), **option)


def fading(size, rate):
    return k.SemiDegenerate(lambda t: size * jnp.exp(-rate * t), lambda s: jnp.exp(rate * s))


# dx = -2 x dt + dw and dv = -dt v + dw, with one w, have these covariances.
SIGNAL, COLORED = (
    fading(1 / 4, 2.0),
    cj.Correlated(fading(1 / 2, 1.0), 1.0, cross=(fading(1 / 3, 2.0), fading(1 / 3, 1.0))),
)


@pytest.mark.slow
def test_a_correlation_from_covariances_alone_equals_that_of_the_states():
    t, y = np.linspace(0.1, 2, 20), np.sin(np.arange(20.0))
    by_state = cj.Model(
        k.Exponential(1 / 4, 0.5), cj.White(0.1), cj.Correlated(k.Exponential(1 / 2), 1.0), p=0.7
    )
    alone = cj.Model(SIGNAL, by_state.noise, COLORED, p=0.7)
    found, expected = (cj.Discrete(model).smooth(y, t) for model in (alone, by_state))
    assert_close(found.mean, expected.mean)
    assert_close(
        cj.expected_mse(cj.Discrete(by_state), alone, t, verb="smooth"), expected.variance, 1e-6
    )


@pytest.mark.slow
def test_theorem_1_of_1994_with_a_correlated_signal():
    p, R = 0.7, 0.05
    rising, falling = (
        lambda t, sign=sign: np.exp(sign * t * np.array([2.0, 1.0])) for sign in (1, -1)
    )
    # The factors of (15) and (16). C, G and N fall with time, and H, L and M rise.
    G, C = falling(0) * [p * p / 4 + p / 3, p / 3 + 1 / 2], np.array([p * p / 4 + p / 3, 0])
    M = np.array([p * p / 4, p / 3])

    def rates(T, flat, point):
        e, r, W, S = (
            flat[:2],
            flat[4:8].reshape(2, 2),
            flat[8:12].reshape(2, 2),
            flat[12:14],
        )
        g, L = G * falling(T), rising(T)
        J, Phi, h = (L - r @ g) / R, (L - W @ g) / R, (M * rising(point) @ falling(T) - S @ g) / R
        surprise, left = np.sin(3 * T) - g @ e, L - g @ r
        return np.r_[
            J * surprise,
            Phi * surprise,
            np.outer(J, left).ravel(),
            np.outer(Phi, left).ravel(),
            h * left,
            h * surprise,
        ]

    def integrated(start, span):
        return scipy.integrate.solve_ivp(rates, span, start, args=(0.5,), rtol=1e-10, atol=1e-12).y[
            :, -1
        ]

    half = integrated(np.zeros(15), (0, 0.5))
    half[12:14], half[14] = (
        C * falling(0.5) @ half[8:12].reshape(2, 2),
        C * falling(0.5) @ half[2:4],
    )
    estimator = cj.Continuous(
        cj.Model(SIGNAL, cj.White(intensity=R), COLORED, p=p), estimand="received"
    )
    filtering, smoothing = (
        kind(estimator, lambda t: jnp.sin(3 * t))
        for kind in (cj.terms.FilterTerm, cj.terms.FixedPointTerm)
    )
    state = solved(filtering, filtering.initial(0.0), 0.0, 0.5)
    found = filtering.estimate(0.5, state)
    assert_close(found.mean[0], half[14], 1e-6)
    assert_close(found.covariance[0, 0], p / 4 - half[12:14] @ (C * falling(0.5)), 1e-6)
    smoothed = smoothing.estimate(1.0, solved(smoothing, smoothing.initial(0.5, state), 0.5, 1.0))
    assert_close(smoothed.mean[0], integrated(half, (0.5, 1.0))[14], 1e-6)
