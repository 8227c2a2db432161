import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from statsmodels.tsa.statespace.initialization import Initialization

import covest_jax as cj
from covest_jax import kernels as k
from tests import oracle
from tests.oracle import assert_close
from tests.transformations import assert_transformations

RNG = np.random.default_rng(0)
N = 12
A, B = np.array([[0.9, 0.5], [-0.2, 0.7]]), np.array([[1.0, 0.0], [0.3, -0.5]])
Q, R = np.array([[0.3, 0.1], [0.1, 0.2]]), np.array([[0.5, -0.1], [-0.1, 0.3]])
H, START = (
    np.array([[1.0, 0.5], [0.0, 1.0]]),
    {"initial_mean": [3.0, -1.0], "initial_variance": [2.0, 1.0]},
)
U, Y, T = RNG.normal(size=(N + 4, 2)), RNG.normal(size=(N, 2)), np.arange(1.0, N + 1)
Y[3], Y[5, 0] = np.nan, np.nan
SCALES = RNG.uniform(0.5, 1.2, (N + 4, 1, 1))
CONSTANT, VARYING = (
    k.LinearSystem(A, Q, B=B, **START),
    k.LinearSystem(SCALES * A, SCALES * Q, B=SCALES * B, **START),
)
VERBS = {
    "filter": {},
    "smooth": {},
    "fixed_lag": {"lag": 2},
    "fixed_point": {"index": 4},
    "predict": {"at": np.array([16.0, 4.0, 13.0, 1.0])},
    "log_likelihood": {},
}


def model_of(signal, **options):
    return cj.Model(signal, cj.White(R), observation=H, **options)


@pytest.mark.parametrize("verb", VERBS)
@pytest.mark.parametrize(("signal", "p"), [(CONSTANT, 1.0), (VARYING, 0.7)])
@pytest.mark.slow
def test_every_verb_matches_the_dense_solve(signal, p, verb):
    inputs = U if verb == "predict" else U[:N]
    oracle.assert_matches(
        cj.Discrete(model_of(signal, p=p)), Y, T, verb, inputs=inputs, **VERBS[verb]
    )


def test_a_stationary_start_a_sum_and_a_scalar_signal():
    signal = k.LinearSystem(A, Q, [1.0, 2.0], B=B[:, 0], step=0.5) + k.Matern52()
    estimator = cj.Discrete(cj.Model(signal, cj.White(0.2), p=0.8, persistence=0.5, mean=1.0))
    oracle.assert_matches(estimator, Y[:, 1], T / 2, "smooth", inputs=U[:N, :1])
    assert_close(
        estimator.smooth(Y[:, 1], inputs=U[:N, 0]).mean,
        estimator.smooth(Y[:, 1], T / 2, inputs=U[:N, :1]).mean,
    )
    plain = k.LinearSystem(A, Q, initial_variance=2.0)
    assert_close(plain(T, T), oracle.signal_moments(plain, T)[1])


def test_the_last_input_is_held_over_skipped_steps():
    kept, estimator = np.array([0, 1, 4, 5, 9]), cj.Discrete(model_of(CONSTANT))
    held = U[kept[np.searchsorted(kept, np.arange(N), "right") - 1]]
    whole = estimator.smooth(np.where(np.isin(range(N), kept)[:, None], Y, np.nan), inputs=held)
    assert_close(estimator.smooth(Y[kept], T[kept], inputs=U[kept]).mean, whole.mean[kept])


@pytest.mark.filterwarnings("ignore:The univariate filtering approach")
@pytest.mark.parametrize("variance", [np.inf, [np.inf, 2.0], [2.0, 1.0]])
@pytest.mark.slow
def test_it_matches_statsmodels(variance):
    peer = sm.tsa.statespace.MLEModel(Y, 2)
    for name, value in {
        "design": H,
        "obs_cov": R,
        "transition": A,
        "selection": np.eye(2),
        "state_cov": Q,
    }.items():
        peer[name] = value
    peer["state_intercept"] = B @ U[:N].T
    start = Initialization(2)
    for i, own in enumerate(np.broadcast_to(variance, 2)):
        start.set(i, *["diffuse"] if own == np.inf else ["known", [0.5], [[own]]])
    peer.ssm.initialization = start
    expected = peer.ssm.smooth()
    estimator = cj.Discrete(
        model_of(k.LinearSystem(A, Q, B=B, initial_mean=0.5, initial_variance=variance))
    )
    smoothed = estimator.smooth(Y, inputs=U[:N])
    assert_close(smoothed.mean, expected.smoothed_state.T)
    assert_close(smoothed.covariance, expected.smoothed_state_cov.T)
    assert_close(estimator.filter(Y, inputs=U[:N]).mean, expected.filtered_state.T)
    assert_close(estimator.log_likelihood(Y, inputs=U[:N]), expected.llf)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.slow
def test_it_matches_dynamax():
    from dynamax.linear_gaussian_ssm import inference

    y, start = np.nan_to_num(Y), (jnp.array([3.0, -1.0]), jnp.diag(jnp.array([2.0, 1.0])))
    parameters = inference.make_lgssm_params(
        *start, A, Q, H, R, dynamics_input_weights=B, emissions_input_weights=0 * B
    )
    # In dynamax, input k drives the step that ends at sample k.
    expected = inference.lgssm_smoother(
        jax.tree.map(jnp.asarray, parameters), jnp.asarray(y), jnp.roll(U[:N], 1, 0)
    )
    assert_close(
        cj.Discrete(model_of(CONSTANT)).smooth(y, inputs=U[:N]).mean, expected.smoothed_means, 1e-6
    )


@pytest.mark.parametrize("traced_p", [False, True])
def test_an_unstable_plant_under_feedback_filters_for_any_length(traced_p):
    x, rng, rows = 0.0, np.random.default_rng(1), []
    for _ in range(20_000):
        y = x + 0.3 * rng.normal()
        rows.append((x, y, -1.4 * y))
        x = 1.5 * x - 1.4 * y + 0.2 * rng.normal()
    x, y, u = np.transpose(rows)

    def errors(noise, p):
        model = cj.Model(
            k.LinearSystem(1.5, 0.04, B=1.0, initial_variance=1.0), cj.White(noise), p=p
        )
        found = cj.Discrete(model).filter(y, inputs=u)
        return jnp.mean((found.mean - x) ** 2), found.variance[-1]

    run = jax.value_and_grad(errors, has_aux=True)
    (mse, claimed), slope = (jax.jit(run) if traced_p else run)(0.09, 1.0)
    assert mse == pytest.approx(float(claimed), rel=0.05)
    assert abs(slope) < 0.02


@pytest.mark.parametrize("p", [1.0, 0.8])
@pytest.mark.slow
def test_trials_may_share_their_inputs_or_have_their_own(p):
    estimator, y = cj.Discrete(model_of(CONSTANT, p=p)), Y + RNG.normal(size=(20, N, 1))
    own = RNG.normal(size=(20, N, 2))
    for inputs, last in (U[:N], U[:N]), (own, own[-1]):
        found, alone = estimator.filter(y, inputs=inputs), estimator.filter(y[-1], inputs=last)
        assert_close(found.mean[-1], alone.mean)
        assert_close(found.covariance[-1], alone.covariance)


@pytest.mark.parametrize(
    ("verb", "start"), [("log_likelihood", np.inf), ("log_likelihood", None), ("smooth", 1.0)]
)
@pytest.mark.slow
def test_jit_vmap_and_grad(verb, start):
    def build(point):
        a, q, b, mean, p = point
        signal = k.LinearSystem(
            a * A, q * Q, [1.0, 0.5], B=b * B, initial_mean=mean, initial_variance=start
        )
        return cj.Discrete(cj.Model(signal, cj.White(0.3), p=1.0 if start == np.inf else p))

    points = np.array([[0.9, 1.0, 0.7, 2.0, 0.8], [0.5, 2.0, -1.0, 0.0, 1.0]])
    assert_transformations(build, points, verb, Y[:, 0], None, [np.inf] * 4 + [1], inputs=U[:N])


@pytest.mark.parametrize(
    "estimator",
    [
        cj.Discrete(model_of(VARYING, p=0.8, persistence=0.5)),
        cj.Discrete(model_of(dataclasses.replace(CONSTANT, initial_variance=np.inf))),
        cj.DiscreteHInfinity(model_of(CONSTANT), 3.0),
        cj.Detector(
            model_of(
                CONSTANT,
                p=[0.8, 0.6],
                dropout="channel",
                persistence=0.5,
                outliers=cj.Outliers(0.1, 9.0),
            )
        ),
    ],
)
@pytest.mark.slow
def test_a_saved_stream_goes_on(estimator, tmp_path):
    stream, first = cj.Stream.of(estimator).update(Y[:7], inputs=U[:7])
    cj.save(tmp_path / "stream.json", stream)
    stream, means = cj.load(tmp_path / "stream.json"), list(first.mean)
    for y, u in zip(Y[7:], U[7:], strict=False):
        stream, estimate = stream.update(y, inputs=u)
        means.append(estimate.mean)
    assert_close(np.array(means), estimator.filter(Y, inputs=U[:N]).mean)


@pytest.mark.slow
def test_draws_and_exact_errors_agree():
    truth = model_of(
        CONSTANT, p=[0.9, 0.6], dropout="channel", persistence=0.7, outliers=cj.Outliers(0.1, 4.0)
    )
    drawn = cj.simulate(truth, T, key=jax.random.key(0), trials=40_000, inputs=U[:N])
    dense, y = oracle.Dense(truth, T, inputs=U), np.reshape(drawn.observed, (40_000, -1))
    assert_close(y.mean(0), dense.offset, 0.02)
    assert_close(np.cov(y.T), dense.yy, 0.04)
    wrong = cj.Discrete(model_of(dataclasses.replace(CONSTANT, B=0.5 * B, initial_mean=0.0)))
    for verb, inputs in ("filter", U[:N]), ("predict", U):
        options = {"verb": verb, "inputs": inputs, **VERBS[verb]}
        study = cj.monte_carlo(wrong, truth, T, trials=20_000, key=jax.random.key(1), **options)
        assert (
            abs(cj.expected_mse(wrong, truth, T, **options) - study.mse) < 4 * study.standard_error
        ).all()


@pytest.mark.slow
def test_fit_learns_a_vector_autoregression_with_inputs():
    truth = cj.Model(k.LinearSystem(A, Q, B=B[:, :1]), cj.White(0.0))
    u = RNG.normal(size=(1500, 1))
    y = np.asarray(cj.simulate(truth, cj.Grid(1.0, 1500), key=jax.random.key(2), inputs=u).observed)
    start = cj.Model(k.LinearSystem(np.zeros((2, 2)), np.eye(2), B=np.zeros((2, 1))), cj.White(0.0))
    result, peer = (
        cj.fit(cj.Discrete(start), y, inputs=u),
        sm.tsa.VAR(y, np.roll(u, 1)).fit(1, trend="n"),
    )
    assert_close(result.parameters["signal.A"], peer.coefs[0], 2e-3)
    assert_close(result.parameters["signal.B"], peer.coefs_exog, 2e-3)
    assert_close(result.parameters["signal.Q"], peer.sigma_u_mle, 5e-3)
    expected = peer.forecast(y[-1:], 3, exog_future=[u[-1], [1.0], [2.0]])
    assert_close(result.forecast(3, inputs=[1.0, 2.0]).mean, expected, 5e-3)


@pytest.mark.slow
def test_fit_learns_a_full_noise_from_series_of_different_lengths():
    drawn = cj.simulate(
        model_of(CONSTANT),
        cj.Grid(1.0, 60),
        key=jax.random.key(3),
        trials=40,
        inputs=np.ones((60, 2)),
    )
    y = [np.asarray(own[: 40 + i // 2]) for i, own in enumerate(drawn.observed)]
    start = cj.Model(
        dataclasses.replace(CONSTANT, Q=50 * np.eye(2)), cj.White(1e-2 * np.eye(2)), observation=H
    )
    result = cj.fit(
        cj.Discrete(start), y, inputs=[np.ones_like(own) for own in y], learn=["signal.Q", "noise"]
    )
    for name, true in ("signal.Q", Q), ("noise.variance", R):
        assert (abs(result.parameters[name] - true) < 4 * result.standard_errors[name]).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: k.LinearSystem(np.ones((2, 3)), Q), "A must have shape"),
        (lambda: k.LinearSystem(A, np.eye(3)), "Q must have shape"),
        (lambda: k.LinearSystem(A, Q, B=np.ones((3, 1))), "B must have shape"),
        (lambda: k.LinearSystem(A, [[1, 2], [2, 1]]), "Q must be a symmetric, positive"),
        (lambda: k.LinearSystem([[1, 1], [0, 1]], Q), "initial_variance"),
        (lambda: CONSTANT * k.Exponential(), "cannot hold a LinearSystem"),
        (lambda: cj.Discrete(model_of(CONSTANT)).filter(Y), "needs `inputs`"),
        (lambda: cj.Discrete(model_of(CONSTANT)).filter(Y, inputs=U), "inputs must have shape"),
        (lambda: cj.Discrete(model_of(CONSTANT)).filter(Y, inputs=Y), "inputs must be finite"),
        (lambda: cj.Discrete(model_of(k.LinearSystem(A, Q))).filter(Y, inputs=U[:N]), "with a B"),
        (lambda: cj.Discrete(model_of(CONSTANT)).predict(Y, at=[15.0], inputs=U[:N]), "2 more"),
        (lambda: cj.Discrete(model_of(CONSTANT)).predict(Y, at=[0.0], inputs=U), "before that"),
        (lambda: cj.Discrete(model_of(VARYING)).filter(Y, 2 * T, inputs=U[:N]), "one step apart"),
        (lambda: cj.Discrete(model_of(k.LinearSystem(SCALES[:5] * A, Q))).filter(Y), "5 matrices"),
    ],
)
def test_errors_name_the_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_kernel_whose_variance_grows_is_refused_only_where_that_matters():
    class Walk(k.Stationary):
        def transition(self, step):
            return [[1]]

        def state_variance(self):
            return [[1.0]]

        def process_noise(self, step):
            return [[step]]

    found = cj.Discrete(cj.Model(Walk(), cj.White(0.1))).smooth(Y[:, 0])
    assert_close(found.mean, cj.Discrete(cj.Model(k.Wiener(), cj.White(0.1))).smooth(Y[:, 0]).mean)
    for model in (
        cj.Model(Walk(), cj.White(0.1), p=0.8),
        cj.Model(Walk() * k.Exponential(), cj.White(0.1)),
    ):
        with pytest.raises(ValueError, match="LinearSystem"):
            cj.Discrete(model).smooth(Y[:, 0])
