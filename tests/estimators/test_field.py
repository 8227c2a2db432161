import dataclasses

import jax
import numpy as np
import pytest

import covest_jax as cj
from covest_jax import kernels as k
from covest_jax.estimators.split_field import SplitField
from covest_jax.estimators.verbs import Smooth
from covest_jax.model.record import as_record
from tests import oracle
from tests.cases import FACTORS, VERBS, every_option, uneven_times
from tests.oracle import assert_close
from tests.transformations import finite_differences

POINTS, TARGETS, T = np.array([0.0, 0.5, 1.0]), np.array([0.2, 1.0]), uneven_times()
Y = np.random.default_rng(0).normal(size=(14, 3))
Y[4] = np.nan


def separable(points):
    return k.Separable(k.Matern32(2.0, 0.7), k.Exponential(1.5, 0.8), points)


def at_targets(model, kernel_at, y, verb, **options):
    """The dense solve, with the targets as points that are not observed."""
    H = np.eye(3) if model.observation is None else model.observation
    wider = dataclasses.replace(
        model, signal=kernel_at(np.append(POINTS, TARGETS)), observation=H @ np.eye(3, 5)
    )
    dense = oracle.Dense(wider, T, options.get("at"))
    mean, error = dense.estimates(y, oracle.pairs_of(verb, 14, **options))
    return mean[:, 3:], error[:, 3:, 3:]


@pytest.mark.parametrize(
    ("verb", "dropout", "mean"),
    [
        ("filter", "point", 1.5),
        ("smooth", "sample", 0.0),
        ("fixed_point", "point", 0.0),
        ("predict", "point", 1.5),
    ],
)
@pytest.mark.slow
def test_the_split_path_against_the_dense_solve(verb, dropout, mean):
    model = cj.Model(separable(POINTS), cj.White(0.2), p=0.8, mean=mean, dropout=dropout)
    field = cj.Field(model, TARGETS, split=True)
    assert isinstance(field._delegate(Smooth(), as_record(model, Y, T)), SplitField)
    found = getattr(field, verb)(Y, T, **VERBS[verb])
    mean, error = at_targets(model, separable, Y, verb, **VERBS[verb])
    assert_close(found.mean, mean)
    assert_close(found.covariance, error)
    assert_close(found.variance, np.einsum("kii->ki", error))
    if verb in ("filter", "smooth"):
        oracle.assert_matches(field, Y, T, "log_likelihood")


@pytest.mark.parametrize("dropout", ["sample", "point"])
def test_the_general_path_against_the_dense_solve(dropout):
    def mixed(points):
        return separable(points) + 0.5 * k.Separable(FACTORS, k.Matern52(), points)

    model, y = every_option(mixed(POINTS))
    model = dataclasses.replace(model, mean=0.7, dropout=dropout)
    found = cj.Field(model, TARGETS).smooth(y, T)
    mean, error = at_targets(model, mixed, y, "smooth")
    assert_close(found.mean, mean)
    assert_close(found.covariance, error)


@pytest.mark.slow
def test_the_2001_recursion_and_impulse_response():
    p, R, point, eta, z = 0.8, 0.2, 3, 0.3, np.random.default_rng(1).normal(size=(8, 3))
    among = np.exp(-abs(POINTS[:, None] - POINTS))
    towards = np.exp(-abs(eta - POINTS))
    r, o, target_r, target_o, past = np.zeros((3, 3)), np.zeros(3), np.zeros(3), 0.0, {}
    estimate = S = response = own = None
    for L in range(8):
        alpha, beta = 2 * np.exp(-0.2 * L), np.exp(0.2 * L)
        inverse = np.linalg.inv(R * np.eye(3) + p * (2 * among - p * alpha * r * alpha))
        J, target_J = (
            p * (beta * K - known * alpha) @ inverse
            for K, known in ((among, r), (towards, target_r))
        )
        innovation, rest = z[L] - p * alpha * o, p * (beta * among - alpha * r)
        if point < L:
            h = p * alpha * (np.exp(0.2 * point) * towards - S) @ inverse
            estimate, S = estimate + h @ innovation, S + h @ rest
            response = {i: w - p * alpha * h @ past[i] for i, w in response.items()} | {L: h}
        else:
            own = {i: w - p * alpha * target_J @ past[i] for i, w in (own if L else {}).items()}
            own[L] = target_J
        past = {i: w - p * alpha * J @ w for i, w in past.items()} | {L: J}
        r, o = r + J @ rest, o + J @ innovation
        target_r, target_o = target_r + target_J @ rest, target_o + target_J @ innovation
        if point == L:
            estimate, S, response = (
                alpha * target_o,
                alpha * target_r,
                {i: alpha * w for i, w in own.items()},
            )
    signal = k.Separable(k.Exponential(2.0, 5.0), k.Exponential(), POINTS)
    field = cj.Field(cj.Model(signal, cj.White(R), p=p), [eta])
    assert_close(field.fixed_point(z, index=point).mean[-1, 0], estimate)
    assert_close(field.filter(z).mean[-1, 0], alpha * target_o)
    assert_close(
        field.impulse_response(cj.Grid(1.0, 8), index=point)[:, 0], list(response.values())
    )


def test_what_couples_the_modes_takes_the_general_path_or_is_refused():
    model = cj.Model(separable(POINTS), cj.White(0.2), p=0.8)
    y = np.where(np.eye(14, 3) > 0, np.nan, Y)
    oracle.assert_matches(cj.Field(model), y, T, "filter")
    with pytest.raises(ValueError, match="split=False"):
        cj.Field(model, split=True).filter(y, T)


def test_gradients_on_a_square_grid_whose_eigenvalues_repeat():
    points = np.stack(np.meshgrid(*[np.arange(3.0)] * 2), -1).reshape(-1, 2)
    y = np.random.default_rng(0).normal(size=(6, 9))

    def loss(x):
        spatial = k.Exponential(scale=x[0]), k.Exponential(scale=x[1])
        model = cj.Model(k.Separable(k.Exponential(), spatial, points), cj.White(0.3))
        return cj.Field(model, split=True).log_likelihood(y)

    assert_close(jax.jit(jax.grad(loss))(np.ones(2)), finite_differences(loss, np.ones(2)), 1e-4)


def test_fit_learns_space_and_time():
    def model(temporal, spatial):
        signal = k.Separable(
            k.Exponential(1.0, temporal), k.Exponential(1.0, spatial), np.arange(70.0)
        )
        return cj.Model(signal, cj.White(0.1), p=0.95, dropout="point")

    trial = cj.simulate(model(5.0, 3.0), cj.Grid(1.0, 200), key=jax.random.key(0))
    assert trial.present.shape == (200, 70)
    learnt = cj.fit(cj.Field(model(1.0, 10.0)), trial.observed).parameters
    assert learnt["signal.temporal.scale"] == pytest.approx(5.0, rel=0.15)
    assert learnt["signal.spatial.scale"] == pytest.approx(3.0, rel=0.15)


@pytest.mark.slow
def test_fit_takes_the_joint_path_for_a_large_field_with_a_gap():
    model = cj.Model(k.Separable(k.Exponential(), k.Exponential(), np.arange(65.0)), cj.White(0.2))
    y = np.where(np.eye(3, 65) > 0, np.nan, np.random.default_rng(0).normal(size=(3, 65)))
    result = cj.fit(cj.Field(model), y, learn="noise")
    assert result.estimator.split is None
    assert result.loss == pytest.approx(-float(result.estimator.log_likelihood(y)))


def test_gradient_in_the_points():
    def total(points):
        return k.Separable(k.Constant(), k.Matern32(), points).between(points, points).sum()

    assert_close(jax.jit(jax.grad(total))(POINTS), finite_differences(jax.jit(total), POINTS), 1e-6)


@pytest.mark.parametrize("last", [3, 6])
def test_the_error_covariances_of_2001(last):
    """Equations (33) and (43): K less the impulse response's weights on the cross-covariance."""
    points, targets, t, rng = (
        [0.0, 1.0, 2.5],
        [0.4, 3.0],
        np.arange(1.0, 8),
        np.random.default_rng(0),
    )
    H, p = rng.normal(size=(7, 2, 3)), rng.uniform(0.5, 1, 7)
    signal, wider = (
        k.Separable(k.Exponential(2.0, 3.0), k.Matern32(), own)
        for own in (points, points + targets)
    )
    dense = oracle.Dense(
        cj.Model(wider, cj.White(0.2), p=p, observation=np.pad(H, [(0, 0), (0, 0), (0, 2)])), t
    )
    weights, K = dense.weights(3, last)[0][3:], oracle.covariance(wider, t, t)[3, :, 3:, 3:]
    expected = K - np.einsum("ay,lby->lab", weights, dense.xy.reshape(7, 5, -1)[:, 3:])
    field = cj.Field(cj.Model(signal, cj.White(0.2), p=p, observation=H), targets)
    oracle.assert_close(field.error_covariance(t, index=3, last=last), expected)


@pytest.mark.slow
def test_a_joint_field_drops_its_covariance_by_every_route():
    signal = cj.kernels.Separable(cj.kernels.Wiener(), cj.kernels.Matern32(), [0.0, 1.0])
    field = cj.Field(cj.Model(signal, cj.White(0.1)), split=False, full_covariance=False)
    for run in field.filter, jax.jit(field.filter):
        assert run(np.ones((5, 2))).covariance is None
