"""The papers' own equations, with their misprints corrected, beside the product."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import covest_jax as cj
from covest_jax import kernels as k
from tests.continuous.examples import B98, C98, F98, SIGNAL98, model94, model98, over_held
from tests.oracle import assert_close

STEP, INDEX, R = 0.02, 5, 0.09
GRID, POINT = cj.Grid(STEP, 14), (INDEX + 1) * STEP
Y, ARTIFICIAL = np.random.default_rng(0).normal(size=(2, 14))
TOLERANCE = 1e-6


def filter_and_smoother(filter_rates, start, smoother_rates, at_point, y=Y):
    filtered = over_held(filter_rates, start, y, STEP)
    begun = filtered[INDEX] | at_point(**filtered[INDEX])

    def both(T, y, **state):
        return filter_rates(T, y, **{n: state[n] for n in start}) | smoother_rates(T, y, **state)

    return filtered, [begun, *over_held(both, begun, y, STEP, INDEX + 1)]


@pytest.mark.slow
def test_1988_filter_smoother_impulse_response_and_error_covariance():
    def factors(T):
        return 10 * np.exp(-5 * T), np.exp(5 * T), 10.0, T

    def gains(T, r, f, g, i, **_):
        A, B, C, D = factors(T)
        return (
            (-B - r * A - f * C) / R,
            (-D - g * A - i * C) / R,
            B + A * r + C * g,
            D + A * f + C * i,
        )

    def filter_rates(T, y, e, q, **state):
        (A, _, C, _), (J, L, b, d) = factors(T), gains(T, **state)
        v = y + A * e + C * q
        return {"e": J * v, "q": L * v, "r": J * b, "f": J * d, "g": L * b, "i": L * d}

    def gain(T, S, W, **_):
        A, _, C, _ = factors(T)
        return (factors(POINT)[1] * A - S * A - W * C) / R

    def smoother_rates(T, y, **s):
        (A, _, C, _), (J, L, b, d), h = factors(T), gains(T, **s), gain(T, **s)
        carried = A * factors(POINT)[1] + A * s["U"] + C * s["V"]
        v = y + A * s["e"] + C * s["q"]
        return {
            "z": h * v,
            "S": h * b,
            "W": h * d,
            "P": -h * carried,
            "U": J * carried,
            "V": L * carried,
        }

    def at_point(e, r, f, g, **_):
        A, B, _, _ = factors(POINT)
        return {
            "z": -A * e,
            "S": -A * r,
            "W": -A * f,
            "P": A * B + A * r * A,
            "U": r * A,
            "V": g * A,
        }

    start = dict.fromkeys("eqrfgi", 0.0)
    filtered, smoothed = filter_and_smoother(filter_rates, start, smoother_rates, at_point)
    signal = k.SemiDegenerate(lambda t: 10 * jnp.exp(-5 * t), lambda s: jnp.exp(5 * s))
    colored = k.SemiDegenerate(lambda t: 10.0, lambda s: s)
    estimator = cj.Continuous(cj.Model(signal, cj.White(intensity=R), colored))
    expected = [-factors(T)[0] * s["e"] for T, s in zip(GRID.times, filtered, strict=True)]
    assert_close(estimator.filter(Y, GRID).mean, expected, TOLERANCE)
    found = estimator.fixed_point(Y, GRID, index=INDEX)
    assert_close(found.mean, [s["z"] for s in smoothed], TOLERANCE)
    assert_close(found.variance, [s["P"] for s in smoothed], TOLERANCE)
    # Equation (4): the estimate is the integral of h times y.
    response = cj.Continuous(model94(R, 1.0)).impulse_response(GRID, index=INDEX, last=10)
    assert_close(STEP * response @ Y, smoothed[10 - INDEX]["z"], TOLERANCE)


def _innovations_1994(T, y, p, e, r):
    G, L = np.array([10 * p * np.exp(-5 * T), 10]), np.array([p * np.exp(5 * T), T])
    return G, L, (L - r @ G) / R, y - G @ e


def test_1994_theorem_1():
    p = 0.5

    def filter_rates(T, y, e, r, V, W):
        G, L, J, v = _innovations_1994(T, y, p, e, r)
        gain = (p * np.exp(5 * T) - W @ G) / R
        return {"e": J * v, "r": np.outer(J, L - G @ r), "V": gain * v, "W": gain * (L - G @ r)}

    def smoother_rates(T, y, e, r, S, **_):
        G, L, _, v = _innovations_1994(T, y, p, e, r)
        h = (10 * p * p * np.exp(-5 * (T - POINT)) - S @ G) / R
        return {"x": h * v, "S": h * (L - G @ r)}

    def at_point(V, W, **_):
        return {"x": 10 * p * np.exp(-5 * POINT) * V, "S": 10 * p * np.exp(-5 * POINT) * W}

    start = {"e": np.zeros(2), "r": np.zeros((2, 2)), "V": 0.0, "W": np.zeros(2)}
    _, smoothed = filter_and_smoother(filter_rates, start, smoother_rates, at_point)
    estimator = cj.Continuous(model94(R, p), estimand="received", dropout_noise=False)
    found = estimator.fixed_point(Y, GRID, index=INDEX).mean
    assert_close(found, [s["x"] for s in smoothed], TOLERANCE)


@pytest.mark.slow
def test_1994_theorem_2():
    def certain(T, g):
        A, B = np.array([10 * np.exp(-5 * T), 10]), np.array([np.exp(5 * T), T])
        return A, B, (B - g @ A) / R

    def filter_rates(T, y, e, r, g, q, Q):
        (G, L, J, v), (A, B, f) = _innovations_1994(T, y, 0.5, e, r), certain(T, g)
        rest = np.exp(5 * T) - A @ q
        own = {"g": np.outer(f, B - A @ g), "q": f * rest, "Q": rest * v / R}
        return {"e": J * v, "r": np.outer(J, L - G @ r)} | own

    def smoother_rates(T, y, e, r, g, D, E, **_):
        v, (A, _, f) = _innovations_1994(T, y, 0.5, e, r)[3], certain(T, g)
        rest = 10 * np.exp(-5 * T) - A @ E
        gain = np.exp(5 * POINT) * rest - 10 * np.exp(-5 * POINT) * (A @ D)
        return {"x": gain * v / R, "D": -f * (A @ D), "E": f * rest}

    def at_point(q, Q, **_):
        return {"x": 10 * np.exp(-5 * POINT) * Q, "D": q, "E": np.zeros(2)}

    square = np.zeros((2, 2))
    start = {"e": np.zeros(2), "r": square, "g": square, "q": np.zeros(2), "Q": 0.0}
    _, smoothed = filter_and_smoother(filter_rates, start, smoother_rates, at_point)
    estimator = cj.Continuous(model94(R, 0.5), method="theorem2", dropout_noise=False)
    found = estimator.fixed_point(Y, GRID, index=INDEX).mean
    assert_close(found, [s["x"] for s in smoothed], TOLERANCE)


GAMMA = 0.4
H98, WEIGHT = np.stack([C98, 0.95 * C98]), np.diag([1 / R, -(GAMMA**-2)])
K98 = scipy.linalg.solve_continuous_lyapunov(F98, -np.outer(B98, B98))


def _innovation(y, x, optimal):
    return (y - H98 @ x) * [1, optimal]


def _theorem_1(optimal):
    def flow(T):
        return scipy.linalg.expm(F98 * T)

    def filter_rates(T, y, e, W):
        rest = H98 @ K98 @ flow(-T).T - H98 @ flow(T) @ W
        J = rest.T @ WEIGHT
        return {"e": J @ _innovation(y, flow(T) @ e, optimal), "W": J @ rest}

    def smoother_rates(T, y, e, W, U, **_):
        h = (K98 @ flow(T - POINT).T - U @ flow(T).T) @ H98.T @ WEIGHT
        rest = H98 @ K98 @ flow(-T).T - H98 @ flow(T) @ W
        return {"z": C98 @ h @ _innovation(y, flow(T) @ e, optimal), "U": h @ rest}

    def at_point(e, W):
        return {"z": C98 @ flow(POINT) @ e, "U": flow(POINT) @ W}

    return filter_rates, {"e": np.zeros(2), "W": np.zeros((2, 2))}, smoother_rates, at_point


def _theorems_2_to_4(optimal):
    def filter_rates(T, y, x, S):
        h = (K98 - S) @ H98.T @ WEIGHT
        moved = F98 @ S + S @ F98.T + h @ H98 @ (K98 - S)
        return {"x": F98 @ x + h @ _innovation(y, x, optimal), "S": moved}

    def smoother_rates(T, y, x, S, X, **_):
        h = (K98 @ scipy.linalg.expm(F98 * (T - POINT)).T - X) @ H98.T @ WEIGHT
        return {"z": C98 @ h @ _innovation(y, x, optimal), "X": h @ H98 @ (K98 - S) + X @ F98.T}

    start = {"x": np.zeros(2), "S": np.zeros((2, 2))}
    return filter_rates, start, smoother_rates, lambda x, S: {"z": C98 @ x, "X": S}


def _theorems_5_and_6(optimal):
    def filter_rates(T, y, x, Q):
        h = Q @ H98.T @ WEIGHT
        moved = F98 @ Q + Q @ F98.T - h @ H98 @ Q + np.outer(B98, B98)
        return {"x": F98 @ x + h @ _innovation(y, x, optimal), "Q": moved}

    def smoother_rates(T, y, x, Q, X, **_):
        h = X @ H98.T @ WEIGHT
        return {"z": C98 @ h @ _innovation(y, x, optimal), "X": X @ F98.T - h @ H98 @ Q}

    start = {"x": np.zeros(2), "Q": K98}
    return filter_rates, start, smoother_rates, lambda x, Q: {"z": C98 @ x, "X": Q}


def _covariance_98(lag):
    return 3 / 16 * jnp.exp(-lag) + 5 / 48 * jnp.exp(-3 * lag)


@pytest.mark.parametrize(
    ("theorems", "optimal", "from_covariance"),
    [
        (_theorem_1, True, True),
        (_theorems_2_to_4, True, True),
        (_theorems_2_to_4, False, True),
        (_theorems_5_and_6, True, False),
        (_theorems_5_and_6, False, False),
    ],
)
@pytest.mark.slow
def test_1998(theorems, optimal, from_covariance):
    _, smoothed = filter_and_smoother(*theorems(optimal), np.stack([Y, ARTIFICIAL], -1))
    signal = k.realize(_covariance_98) if from_covariance else SIGNAL98
    estimator = cj.HInfinity(model98(R, signal), GAMMA, target=0.95)
    # A missing artificial observation is the suboptimal choice, and shares the compilation.
    artificial = ARTIFICIAL if optimal else np.full(14, np.nan)
    found = estimator.fixed_point(Y, GRID, index=INDEX, artificial=artificial).mean
    assert_close(found, [s["z"] for s in smoothed], TOLERANCE)


@pytest.mark.slow
def test_1998_realization():
    kernel = k.realize(lambda t, s: _covariance_98(t - s))
    assert_close(kernel.F, F98, 1e-12)
    assert_close(kernel.K_xy, [7 / 24, -1 / 2], 1e-12)
    assert kernel.C.tolist() == [1, 0]
    ringing = k.realize(lambda lag: jnp.exp(-lag) * (jnp.cos(3 * lag) + 1 + lag))
    lags = np.linspace(0, 4, 9)
    assert_close(ringing(lags, 0.0), np.exp(-lags) * (np.cos(3 * lags) + 1 + lags), 1e-9)
    with pytest.raises(ValueError, match="No stable realization"):
        k.realize(lambda lag: jnp.exp(-(lag**2)))
