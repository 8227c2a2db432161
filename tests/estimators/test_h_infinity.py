import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import covest_jax as cj
from covest_jax import kernels as k
from tests.continuous.examples import B98, C98, F98, model98
from tests.oracle import assert_close
from tests.transformations import assert_transformations, finite_differences, outputs

GRID = cj.Grid(0.001, 2000)
REFERENCE = {
    (0.01, 1): (0.08630, 0.08630, 0.08630),
    (0.09, 1): (0.18643, 0.18594, 0.18591),
    (0.25, 1): (0.23409, 0.23225, 0.23217),
    (0.01, 0.001): (0.04988, 0.05035, 0.05050),
    (0.09, 0.001): (0.12969, 0.13501, 0.13659),
    (0.25, 0.001): (0.17990, 0.19030, 0.19293),
}


def test_the_1998_reference_figures():
    for (told, share), expected in REFERENCE.items():
        estimators = (cj.HInfinity(model98(told), gamma, 0.95) for gamma in (0.5, 1.0, np.inf))
        found = [cj.expected_mse(e, model98(told * share), GRID).mean() for e in estimators]
        np.testing.assert_allclose(found, expected, rtol=0.01)


@pytest.mark.slow
def test_fit_finds_gamma_beside_the_cliff():
    truth, grid = model98(0.03), cj.Grid(0.01, 200)
    trials = cj.simulate(truth, grid, key=jax.random.key(0), trials=500)
    start = cj.HInfinity(model98(0.09), gamma=2.0, target=0.95)
    result = cj.fit(start, trials.observed, grid, truth=trials.signal, learn=["gamma"])
    assert result.converged
    estimators = result.estimator, cj.HInfinity(model98(0.09), np.inf, 0.95)
    tuned, plain = (cj.expected_mse(e, model98(0.03), GRID).mean() for e in estimators)
    assert tuned < 0.91 * plain


def scalar(gamma, **options):
    return cj.HInfinity(cj.Model(k.Wiener(1.0), cj.White(intensity=1.0)), gamma, **options)


@pytest.mark.parametrize(
    "options", [{}, {"solver": diffrax.Euler(), "stepsize_controller": diffrax.ConstantStepSize()}]
)
@pytest.mark.slow
def test_an_escape_is_named_with_its_time(options):
    # dD/dt = 1 + (γ⁻² - 1) D² is a tangent, whose pole is at π / (2 sqrt(γ⁻² - 1)).
    with pytest.raises(ValueError, match=r"gamma = 0.5 is too small.* t = 0.9068\d"):
        scalar(0.5, **options).filter(np.zeros(4), cj.Grid(0.5, 4))


def test_smallest_gamma_has_its_closed_form_and_statuses_follow_it():
    limit = (1 + (np.pi / 4) ** 2) ** -0.5
    assert cj.smallest_gamma(scalar(1.0).model, cj.Grid(0.5, 4)) == pytest.approx(limit, rel=1e-5)
    run = jax.vmap(lambda gamma: scalar(gamma, throw=False).filter(np.zeros(4), cj.Grid(0.5, 4)))
    statuses = run(limit * np.array([0.99, 1.01])).status
    assert statuses.tolist() == [cj.Status.GAMMA_TOO_SMALL, cj.Status.OK]


@pytest.mark.slow
def test_infinite_gamma_is_least_squares_and_a_matrix_target_is_honoured():
    y, grid = np.sin(np.arange(20.0))[:, None], cj.Grid(0.1, 20)
    model = cj.Model(k.StateSpace(F98, B98, np.eye(2)), cj.White(intensity=0.09), observation=[C98])
    L = np.array([[0.3, 0.2], [0.0, 0.4]])
    plain = cj.Continuous(model).filter(y, grid)
    assert_close(cj.HInfinity(model, np.inf, L).filter(y, grid).mean, plain.mean, 1e-7)
    limit = cj.HInfinity(model, 0.5, L).filter(y, cj.Grid(1.0, 20)).covariance[-1]
    rows, weights = np.vstack([C98, L]), np.diag([0.09, -0.25, -0.25])
    assert_close(
        limit, scipy.linalg.solve_continuous_are(F98.T, rows.T, np.outer(B98, B98), weights), 1e-6
    )


@pytest.mark.slow
def test_the_worst_disturbance_stays_under_the_bound():
    step, gamma, told = 0.002, 0.27, 0.09
    grid = cj.Grid(step, 1000)
    start = np.linalg.cholesky(scipy.linalg.solve_continuous_lyapunov(F98, -np.outer(B98, B98)))
    moved = scipy.linalg.expm(step * np.block([[F98, B98[:, None]], [np.zeros((1, 3))]]))[:2]

    def ratio(disturbance, level):
        first, (drive, noise) = disturbance[:2], disturbance[2:].reshape(2, -1) / np.sqrt(step)

        def advance(x, w):
            return (x := moved @ jnp.append(x, w)), x[0]

        signal = jax.lax.scan(advance, start @ first, drive)[1]
        found = cj.HInfinity(model98(told), level, 0.95).filter(
            signal + np.sqrt(told) * noise, grid
        )
        return step * jnp.sum((0.95 * (found.mean - signal)) ** 2) / jnp.sum(disturbance**2)

    ascend = jax.jit(jax.value_and_grad(ratio))

    def worst(level):
        disturbance = np.ones(2002) / np.sqrt(2002)
        for _ in range(40):
            value, slope = ascend(disturbance, level)
            disturbance = disturbance + slope / (2 * value)
            disturbance = disturbance / np.linalg.norm(disturbance)
        return value

    assert 0.8 * gamma**2 < worst(gamma) < gamma**2 < worst(np.inf)


def build(point):
    scale, noise, p, gamma = point
    return cj.HInfinity(cj.Model(k.Exponential(1.0, scale), cj.White(intensity=noise), p=p), gamma)


Y, T = (
    np.where(np.arange(8) == 3, np.nan, np.sin(np.arange(8.0))),
    np.cumsum(np.linspace(0.1, 0.3, 8)),
)


@pytest.mark.parametrize(("verb", "options"), [("filter", {}), ("predict", {"at": T + 0.13})])
@pytest.mark.slow
def test_jit_vmap_and_grad(verb, options):
    points = np.array([[0.8, 0.2, p, 1.5] for p in (0.6, 0.0, 1.0)])
    assert_transformations(build, points, verb, Y, T, [np.inf, np.inf, 1, np.inf], 1e-4, **options)


@pytest.mark.slow
def test_forward_mode_through_a_captured_parameter():
    def run(x):
        signal = k.SemiDegenerate(lambda t: jnp.exp(-x[0] * t), lambda s: jnp.exp(x[0] * s))
        return outputs(cj.Continuous(cj.Model(signal, cj.White(intensity=0.2))), "filter", Y, T)

    def plain(x):
        return outputs(build([1 / x[0], 0.2, 1.0, np.inf]), "filter", Y, T)

    x = np.array([1.2])
    assert_close(jax.jit(jax.jacfwd(run))(x), finite_differences(plain, x, 1e-4), 1e-5)
