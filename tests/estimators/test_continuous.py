import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import covest_jax as cj
from covest_jax import kernels as k
from covest_jax.terms import FilterTerm, FixedPointTerm, RiccatiTerm
from tests import oracle
from tests.cases import B, F
from tests.continuous.examples import model94, over_held
from tests.oracle import assert_close


@pytest.mark.parametrize("intensity", [1.0, 1e-3, 1e-5, 1e-7])
def test_stiff_problems_match_lsoda(intensity):
    grid, model = cj.Grid(0.01, 12), model94(intensity, 1.0)
    y = np.random.default_rng(0).normal(size=12)
    drift, H = np.diag([-5.0, 0]), np.ones(2)

    def rates(T, y, x, D, cross, z, P):
        gain, innovation, live = D @ H / intensity, y - H @ x, T > 0.03 and point
        return {
            "x": drift @ x + gain * innovation,
            "D": drift @ D + D @ drift.T + np.diag([100, 10]) - np.outer(gain, H @ D),
            "cross": live * (drift @ cross - gain * (H @ cross)),
            "z": live * (H @ cross) * innovation / intensity,
            "P": -1.0 * live * (H @ cross) ** 2 / intensity,
        }

    point = False
    start = {"x": np.zeros(2), "D": np.diag([10.0, 0]), "cross": np.zeros(2), "z": 0.0, "P": 0.0}
    filtered = over_held(rates, start, y, 0.01)
    point, at = True, filtered[3]
    begun = at | {"cross": at["D"][0], "z": at["x"][0], "P": at["D"][0, 0]}
    smoothed = [begun, *over_held(rates, begun, y, 0.01, 4)]
    found = cj.Continuous(model).filter(y, grid)
    assert_close(found.mean, [s["x"][0] for s in filtered], 1e-5)
    assert_close(found.variance, [s["D"][0, 0] for s in filtered], 1e-5)
    found = cj.Continuous(model).fixed_point(y, grid, index=3)
    assert_close(found.mean, [s["z"] for s in smoothed], 1e-5)
    assert_close(found.variance, [s["P"] for s in smoothed], 1e-5)


@pytest.mark.parametrize("verb", ["filter", "smooth", "fixed_lag", "fixed_point", "predict"])
@pytest.mark.slow
def test_converges_to_the_dense_solve_at_first_order(verb):
    signal = (
        k.Mixture([k.Exponential(2.0, 0.5)], [[1.0], [-0.5]])
        if verb == "smooth"
        else k.Exponential(2.0, 0.5)
    )
    coarse = 16

    def errors(refinement):
        # Shorter records are padded with gaps, so that one compilation serves all.
        length, step = coarse * refinement, 1 / (coarse * refinement)
        t = step * np.arange(1, 4 * coarse + 1)
        p = 0.6 + 0.2 * np.sin(t)
        model = cj.Model(signal, cj.White(intensity=0.5), k.Wiener(0.5), p=p, mean=0.3)
        y = np.where(np.arange(len(t)) < length, np.cos(3 * t), np.nan)
        y = np.stack([y, 1 - y], -1) if signal.shape else y
        options = {
            "fixed_lag": {"lag": length // 4},
            "fixed_point": {"index": length // 2 - 1},
            "predict": {"at": np.array([0.41, 1.7, 0.03, 9.0])},
        }.get(verb, {})
        dense = oracle.Dense(model, t, options.get("at"))
        mean, error = dense.estimates(y, oracle.pairs_of(verb, len(t), **options))
        extra = {"length": len(t)} if verb == "fixed_point" else {}
        found = getattr(cj.Continuous(model), verb)(y, t, **options, **extra)
        found_mean, variance = (
            np.reshape(a, (len(a), -1))[: len(mean)] for a in (found.mean, found.variance)
        )
        return abs(found_mean - mean).max(), abs(variance - np.einsum("kii->ki", error)).max()

    table = np.array([errors(refinement) for refinement in (1, 2, 4)])
    assert np.all(np.log2(table[:-1] / table[1:]) > 0.8)
    assert np.all(table[-1] < 0.04)


def test_the_likelihood_is_that_of_the_samples():
    y = np.random.default_rng(0).normal(size=9)
    oracle.assert_matches(cj.Continuous(model94()), y, cj.Grid(0.1, 9).times, "log_likelihood")


@pytest.mark.parametrize("double", [True, False])
def test_a_thousand_time_constants_end_on_the_algebraic_riccati_solution(double):
    model = cj.Model(k.Exponential(10.0, 0.2), cj.White(intensity=0.09), p=0.5)
    with jax.enable_x64(double):
        found = cj.Continuous(model, dropout_noise=False).filter(np.ones(2000), cj.Grid(0.1, 2000))
    riccati = scipy.linalg.solve_continuous_are([[-5.0]], [[0.5]], [[100.0]], [[0.09]]).item()
    gain = riccati * 0.5 / 0.09
    assert_close(found.variance[-1], riccati, 1e-7 if double else 1e-4)
    assert_close(found.mean[-1], gain / (5 + 0.5 * gain), 1e-7 if double else 1e-4)


@pytest.mark.slow
def test_the_gradient_is_right_on_steps_long_after_the_solution_has_settled():
    def settled(rate, step):
        signal = k.StateSpace(rate * np.ones((1, 1)), [[1.0]], [1.0], initial_variance=1.0)
        estimator = cj.Continuous(cj.Model(signal, cj.White(intensity=1.0)), dropout_noise=False)
        return estimator.filter(np.ones(3), step * np.arange(1, 4)).variance[-1]

    slope = jax.jit(jax.grad(settled))
    for rate in (1.0, -1.0):
        for step in (30.0, 100.0, 1e4):
            # It settles on rate + √(rate² + 1).
            assert_close(slope(rate, step), 1 + rate / np.sqrt(2), 1e-6)


@pytest.mark.slow
def test_the_1994_reference_figures():
    grid, model = cj.Grid(0.001, 600), model94()
    for method, expected in {"optimal": (6.8394, 6.1186), "theorem2": (7.3185, 6.6643)}.items():
        # The reference drops U's own noise, as data with p·x in place of U·x would.
        truth = cj.Model(model.signal, model.noise, model.colored, observation=[[0.5]])
        estimator = cj.Continuous(
            cj.Model(model.signal, model.noise, model.colored, p=0.5, observation=[[1.0]]),
            method=method,
            dropout_noise=False,
        )
        errors = cj.expected_mse(estimator, truth, grid, verb="fixed_point", index=299)
        np.testing.assert_allclose(errors[np.array([0, -1])], expected, rtol=0.01)


def test_error_covariance_keeps_the_1988_bound_and_nears_the_dense_solve():
    grid, model = cj.Grid(0.005, 60), model94(1.0, 1.0)
    dense = oracle.Dense(model, grid.times)
    weights, _ = dense.weights(20, 60)
    expected = oracle.covariance(model.signal, [grid.times[20]], grid.times)[0, :, 0, 0]
    found = cj.Continuous(model).error_covariance(grid, index=20)
    assert_close(found, expected - (weights @ dense.xy.T)[0], 0.02)
    assert 0 < found[20] < 10


@pytest.mark.slow
def test_correlated_noise_equals_the_joint_state_space_model():
    rho, t = 0.6, cj.Grid(0.1, 12).times
    noise = cj.Correlated(k.Exponential(variance=0.5, scale=1.0), correlation=rho)
    model = cj.Model(k.StateSpace(F, B[:, 0], [1.0, 0.5]), cj.White(intensity=0.05), noise)
    drives = np.array([[*B[:, 0], rho], [0, 0, np.sqrt(1 - rho**2)]]).T
    both = k.StateSpace(scipy.linalg.block_diag(F, -1.0), drives, [[1.0, 0.5, 0], [0, 0, 1]])
    joint = cj.Model(both, model.noise, observation=[[1.0, 1.0]])
    y, dense = np.sin(t * 3), oracle.Dense(joint, t)
    mean, error = dense.estimates(y, oracle.pairs_of("smooth", 12))
    found = cj.Discrete(model).smooth(y, t)
    assert_close(found.mean, mean[:, 0])
    assert_close(found.variance, error[:, 0, 0])
    expected = cj.Continuous(joint).filter(y[:, None], t).mean[:, 0]
    assert_close(cj.Continuous(model).filter(y, t).mean, expected, 1e-6)
    draws = cj.simulate(model, t, key=jax.random.key(0), trials=100_000)
    cross = np.asarray(draws.signal).T @ np.asarray(draws.observed) / 100_000
    assert_close(cross, dense.xy[::2], 0.02)


def test_noise_correlated_from_an_origin_has_its_closed_form():
    noise = cj.Correlated(k.Wiener(10.0), correlation=-0.5)
    model = cj.Model(k.Exponential(10.0, 0.2), cj.White(1.0), noise, p=0.7)
    cross = -0.5 * np.sqrt(100 * 10) * (1 - np.exp(-5 * 0.3)) / 5
    expected = (0.7 * 10 + cross) / (0.7 * 10 + 2 * 0.7 * cross + 10 * 0.3 + 1)
    assert_close(cj.Discrete(model).filter([1.0], [0.3]).mean, [expected])


@pytest.mark.slow
def test_the_public_terms_reproduce_the_estimator():
    grid, y = cj.Grid(0.01, 40), np.ones(40)
    estimator = cj.Continuous(model94(), dropout_noise=False)
    controller = diffrax.PIDController(rtol=1e-9, atol=1e-9)

    def solve(term, t0, t1, start):
        solution = diffrax.diffeqsolve(
            term, diffrax.Bosh3(), t0, t1, None, start, stepsize_controller=controller
        )
        return jax.tree.map(lambda leaf: leaf[-1], solution.ys)

    path = diffrax.LinearInterpolation(jnp.array([0.0, 0.4]), jnp.ones(2))
    filtering, smoothing = FilterTerm(estimator, path), FixedPointTerm(estimator, lambda t: 1.0)
    filtered = solve(filtering, 0.0, 0.2, filtering.initial(0.0))
    smoothed = solve(smoothing, 0.2, 0.4, smoothing.initial(0.2, filtered))
    expected = estimator.fixed_point(y, grid, index=19)
    for entry, found in {
        0: filtering.estimate(0.2, filtered),
        -1: smoothing.estimate(0.4, smoothed),
    }.items():
        assert_close(found.mean[0], expected.mean[entry], 1e-6)
        assert_close(found.covariance[0, 0], expected.variance[entry], 1e-6)
    riccati = RiccatiTerm(cj.Continuous(model94(p=1.0)), p=lambda t: 0.5)
    end = solve(riccati, 0.0, 0.2, riccati.initial(0.0))
    assert_close(riccati.covariance(0.2, end)[0, 0], expected.variance[0], 1e-6)


def test_refusals():
    with pytest.raises(ValueError, match="positive intensity.*R⁻¹"):
        cj.Continuous(model94(0.0))
    estimator = cj.Continuous(cj.Model(k.Wiener(), cj.White(0.1)))
    with pytest.raises(ValueError, match="positive intensity"):
        estimator.filter(np.ones(3), [1.0, 2.0, 2.0])
    with pytest.raises(ValueError, match="one step before"):
        estimator.filter(np.ones(3), [0.0, 1.0, 2.0])


def test_the_impulse_response_is_per_month_if_the_model_counts_in_months():
    model = cj.Model(cj.kernels.Exponential(scale=3.0), cj.White(intensity=1.0), time_unit="month")
    dates = np.arange("2020-01", "2020-07", dtype="datetime64[M]").astype("datetime64[D]")
    by_date, by_number = (
        cj.Continuous(model).impulse_response(t, index=2) for t in (dates, 600.0 + np.arange(6))
    )
    assert_close(by_date, by_number)
