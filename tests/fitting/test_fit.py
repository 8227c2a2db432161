import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import statsmodels.datasets

import covest_jax as cj
from covest_jax import kernels as k

GRID = cj.Grid(step=0.1, length=1000)
TRUE = cj.Model(k.Matern32(variance=1.0, scale=2.0), cj.White(0.05))


def matern(variance=1.0, scale=2.0, noise=0.05, **options):
    return cj.Discrete(cj.Model(k.Matern32(variance, scale), cj.White(noise), **options))


@pytest.fixture(scope="module")
def trial():
    return cj.simulate(TRUE, GRID, key=jax.random.key(0))


@pytest.fixture(scope="module")
def best(trial):
    return cj.fit(matern(), trial.observed, GRID)


@pytest.mark.parametrize("double", [True, False])
def test_nile_local_level_matches_durbin_and_koopman(double):
    flow = statsmodels.datasets.nile.load_pandas().data
    level = k.Constant(variance=1e7) + k.Wiener(intensity=100.0, origin=1871)
    start = cj.Discrete(cj.Model(level, cj.White(100.0)))
    with jax.enable_x64(double):
        result = cj.fit(start, flow.volume, flow.year, fixed=["signal.0"])
    assert result.converged
    assert result.parameters["noise.variance"] == pytest.approx(15099, rel=0.005)
    assert result.parameters["signal.1.intensity"] == pytest.approx(1469.1, rel=0.005)
    assert result.loss == pytest.approx(641.5856, abs=1e-3)


def test_every_start_100_times_off_reaches_the_same_maximum(trial, best):
    assert best.parameters["signal.scale"] == pytest.approx(2.0, rel=0.3)
    for a, b, c in itertools.product([0.01, 1, 100], repeat=3):
        result = cj.fit(matern(a, 2 * b, 0.05 * c), trial.observed, GRID)
        assert result.converged
        assert not result.notes
        assert result.loss == pytest.approx(best.loss, abs=1e-4)


@pytest.mark.slow
def test_mse_learns_scale_and_p():
    grid = cj.Grid(0.1, 400)
    trials = cj.simulate(matern(p=0.7).model, grid, key=jax.random.key(1), trials=300)
    start = matern(scale=0.5, p=0.95)
    result = cj.fit(start, trials.observed, grid, truth=trials.signal, learn=["signal.scale", "p"])
    learnt = result.estimator.model
    assert learnt.p == pytest.approx(0.7, abs=0.03)
    assert learnt.signal.scale == pytest.approx(2.0, rel=0.1)
    error = result.estimator.filter(trials.observed, grid).mean - trials.signal
    assert result.loss == pytest.approx(np.mean(error**2))
    assert result.history[0] > result.loss


@pytest.mark.parametrize("loss", ["mse", "holdout"])
@pytest.mark.slow
def test_squared_errors_pin_the_common_scale(trial, loss):
    options = {"truth": trial.signal, "verb": "smooth"} if loss == "mse" else {"loss": loss}
    result = cj.fit(matern(100.0, 0.02), trial.observed, GRID, **options)
    assert "noise.variance is held fixed" in str(result)
    error = [
        np.mean((estimator.smooth(trial.observed, GRID).mean - trial.signal) ** 2)
        for estimator in (result.estimator, matern())
    ]
    assert error[0] < 1.1 * error[1]


def test_a_callable_and_another_optimizer_agree_with_the_default(trial, best):
    def loss(estimator, y, t):
        return -estimator.log_likelihood(y, t)

    for options in ({"loss": loss}, {"optimizer": optax.adam(0.05)}):
        result = cj.fit(matern(3.0, 1.0, 0.2), trial.observed, GRID, **options)
        assert result.converged
        assert result.loss == pytest.approx(best.loss, abs=0.01)


def test_mean_and_noise_matrix_have_their_closed_form():
    y = np.random.default_rng(0).multivariate_normal([50, -3], [[2, 0.9], [0.9, 1]], 400)
    signal = k.Mixture([k.Constant(0.0)], [[1.0], [1.0]])
    start = cj.Discrete(cj.Model(signal, cj.White(np.eye(2)), mean=np.zeros(2)))
    learnt = cj.fit(start, y, learn=["noise", "mean"]).estimator.model
    np.testing.assert_allclose(learnt.mean, y.mean(0), atol=1e-3)
    np.testing.assert_allclose(learnt.noise.variance, np.cov(y.T, bias=True), atol=1e-3)


def test_an_undamped_season_runs_off_and_is_flagged():
    t = np.arange(300.0)
    y = np.sin(2 * np.pi * t / 12) + 0.1 * np.random.default_rng(3).normal(size=300)
    start = cj.Discrete(cj.Model(k.DampedCosine(1.0, 30.0, 11.5), cj.White(0.1)))
    result = cj.fit(start, y, t)
    assert result.converged
    assert result.runaway == {"signal.scale": np.inf}
    assert result.parameters["signal.period"] == pytest.approx(12, rel=1e-3)


def test_says_what_cannot_be_identified(trial):
    with pytest.raises(ValueError, match="p cannot be identified"):
        cj.fit(matern(p=0.9), trial.observed, GRID, learn=["signal", "p"])
    twice = cj.Discrete(cj.Model(k.Wiener() + k.Wiener(), cj.White(0.1)))
    result = cj.fit(twice, trial.observed, GRID)
    assert result.unidentified == ["signal.0.intensity", "signal.1.intensity"]
    assert "cannot be identified" in str(result)


def test_repeated_sizes_and_per_sample_arrays_are_held(trial):
    signal = 2.0 * (k.Exponential() * k.Exponential(scale=9.0))
    start = cj.Discrete(cj.Model(signal, cj.White(np.full(1000, 0.05))))
    result = cj.fit(start, trial.observed, GRID, fixed="signal.1.scale")
    assert list(result.parameters) == ["signal.0.variance", "signal.0.scale"]


def test_says_when_it_did_not_converge(trial):
    with pytest.warns(RuntimeWarning, match="did not converge"):
        result = cj.fit(matern(scale=100.0), trial.observed, GRID, max_steps=2)
    assert not result.converged
    assert "Did not converge" in str(result)


def test_the_progress_bar_goes_to_standard_error(trial, capsys):
    cj.fit(matern(), trial.observed, GRID)
    assert capsys.readouterr() == ("", "")
    cj.fit(matern(), trial.observed, GRID, progress=True)
    assert "fit" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"learn": ["lengthscale"]}, "Unknown name 'lengthscale'.*signal.scale, noise.variance"),
        ({"fixed": ["signal", "noise"]}, "nothing left"),
        ({"loss": "mse"}, "needs `truth`"),
        ({"loss": "mae"}, "loss must be one of"),
        ({"truth": np.zeros(3)}, "truth must have"),
        ({"verb": "fixed_lag"}, "needs `lag`"),
    ],
)
def test_bad_options(trial, options, message):
    with pytest.raises(ValueError, match=message):
        cj.fit(matern(), trial.observed, GRID, **options)


def test_bad_data_names_its_cause(trial):
    with pytest.raises(ValueError, match="infinite sample"):
        cj.fit(matern(), trial.observed.at[5].set(jnp.inf), GRID)
