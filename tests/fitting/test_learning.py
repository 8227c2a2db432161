import jax
import numpy as np
import pytest
import statsmodels.api as sm
from statsmodels.stats.diagnostic import acorr_ljungbox

import covest_jax as cj
from covest_jax import kernels as k
from tests.fitting.test_fit import matern
from tests.oracle import assert_close


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
def test_the_summary_of_the_nile_agrees_with_statsmodels():
    flow = sm.datasets.nile.load_pandas().data
    level = k.Constant(variance=1e7) + k.Wiener(intensity=100.0, origin=1871)
    result = cj.fit(
        cj.Discrete(cj.Model(level, cj.White(100.0))), flow.volume, flow.year, fixed=["signal.0"]
    )
    names = "noise.variance", "signal.1.intensity"
    peer = sm.tsa.UnobservedComponents(flow.volume.to_numpy(), "llevel", loglikelihood_burn=0)
    peer.ssm.initialize_known([0.0], [[1e7]])
    peer = peer.smooth([float(result.parameters[name]) for name in names], cov_type="approx")
    assert_close([result.standard_errors[name] for name in names], peer.bse, 1e-3)
    assert result.aic == pytest.approx(-2 * peer.llf + 4)
    assert result.bic == pytest.approx(-2 * peer.llf + 2 * np.log(100))
    residuals, checks = peer.standardized_forecasts_error[0], result.residual_checks
    assert_close(result.residuals[0], residuals)
    assert checks.whiteness_p == pytest.approx(
        acorr_ljungbox(residuals, [checks.lags]).lb_pvalue.item()
    )
    assert checks.normality_p == pytest.approx(sm.stats.jarque_bera(residuals)[1])
    assert all(
        word in result.summary() for word in ("std. error", "BIC", "Ljung-Box", "Jarque-Bera")
    )
    assert len(cj.plots.diagnostics(result).axes) == 4


@pytest.mark.slow
def test_95_percent_intervals_cover_about_95_percent():
    grid, true = (
        cj.Grid(0.5, 1000),
        {"signal.variance": 1.0, "signal.scale": 2.0, "noise.variance": 0.05},
    )
    trials = np.asarray(
        cj.simulate(matern().model, grid, key=jax.random.key(0), trials=200).observed
    )
    intervals = [cj.fit(matern(), y, grid).intervals() for y in trials]
    for name, value in true.items():
        assert np.mean(
            [found[name][0] < value < found[name][1] for found in intervals]
        ) == pytest.approx(0.95, abs=0.04)


@pytest.mark.slow
def test_series_of_different_lengths_share_one_kernel():
    rng = np.random.default_rng(0)
    times = [np.sort(rng.uniform(0, 40, length)) for length in (130, 200, 130)]
    series = [
        cj.simulate(matern().model, t, key=jax.random.key(i)).observed for i, t in enumerate(times)
    ]
    result = cj.fit(matern(3.0, 0.5, 0.2), series, times)

    def total(estimator):
        return sum(estimator.log_likelihood(y, t) for y, t in zip(series, times, strict=True))

    assert result.loss == pytest.approx(-float(total(result.estimator)), rel=1e-10)
    assert total(result.estimator) > total(matern())


@pytest.mark.parametrize(("loss", "tolerance"), [("expected_mse", 1e-3), ("mse", 0.1)])
@pytest.mark.slow
def test_a_true_model_is_the_best_filter_for_itself(loss, tolerance):
    true = cj.Model(k.Exponential(1.0, 2.0), cj.White(0.1), p=0.7)
    start = cj.Discrete(cj.Model(k.Exponential(1.0, 0.5), cj.White(0.1), p=0.95))
    result = cj.fit(
        start, None, cj.Grid(0.2, 50), truth=true, loss=loss, learn=["signal.scale", "p"]
    )
    assert result.converged
    assert result.parameters["p"] == pytest.approx(0.7, rel=tolerance)
    assert result.parameters["signal.scale"] == pytest.approx(2.0, rel=tolerance)
    with pytest.raises(ValueError, match="loss='likelihood'"):
        result.intervals()


@pytest.mark.slow
def test_sunspots_show_the_eleven_year_cycle():
    spots = sm.datasets.sunspots.load_pandas().data
    chosen = cj.select(None, spots.SUNACTIVITY, spots.YEAR).estimator.model.signal
    assert chosen.parts[1].period == pytest.approx(11, abs=0.7)


@pytest.mark.parametrize("criterion", ["aic", "holdout"])
def test_select_picks_the_true_kernel(criterion):
    grid = cj.Grid(0.1, 1000)
    y = cj.simulate(matern().model, grid, key=jax.random.key(0)).observed
    selection = cj.select(
        {"rough": k.Exponential(), "smooth": k.Matern32()}, y, grid, criterion=criterion
    )
    assert selection.best is selection.results["smooth"]


def test_damped_cosines_start_at_the_peaks_of_uneven_data():
    rng = np.random.default_rng(0)
    t = np.sort(rng.uniform(0, 300, 800))
    y = (
        2 * np.sin(2 * np.pi * t / 7)
        + np.cos(2 * np.pi * t / 2.3)
        + 0.05 * t
        + rng.normal(size=800)
    )
    parts = k.DampedCosine.from_data(y, t, terms=2).parts
    assert_close([part.period for part in parts], [7, 2.3], 0.005)
    assert_close([part.variance for part in parts], [2, 0.5], 0.15)


def test_a_fit_escapes_a_wrong_period_with_or_without_restarts():
    t = np.arange(300.0)
    y = (
        np.sin(2 * np.pi * t / 12)
        + 0.7 * np.sin(2 * np.pi * t / 9)
        + 0.1 * np.random.default_rng(0).normal(size=300)
    )
    start = cj.Discrete(cj.Model(k.DampedCosine(0.5, 3000.0, 9.0), cj.White(0.5)))
    once, often = (cj.fit(start, y, t, learn="signal.period", restarts=n) for n in (0, 60))
    assert once.parameters["signal.period"] == pytest.approx(12, rel=0.01)
    assert often.parameters["signal.period"] == pytest.approx(12, rel=0.01)


def test_padding_a_series_does_not_carry_it_to_where_the_kernel_overflows():
    signal = k.SemiDegenerate(lambda t: jax.numpy.exp(-5 * t), lambda s: jax.numpy.exp(5 * s))
    y, grids = np.sin(np.arange(31.0)), [cj.Grid(3.0, 9), cj.Grid(0.1, 31)]
    assert cj.fit(
        cj.Discrete(cj.Model(signal, cj.White(0.1))), [y[:9], y], grids, learn="noise"
    ).converged


@pytest.mark.parametrize("x64", [False, True])
def test_select_starts_kernels_from_a_list_of_series(x64):
    grids = [cj.Grid(0.1, 200), cj.Grid(0.2, 130)]
    drawn = (cj.simulate(matern().model, t, key=jax.random.key(i)) for i, t in enumerate(grids))
    series = [50 + np.asarray(own.observed) for own in drawn]
    with jax.enable_x64(x64):
        best = cj.select([k.Matern32()], series, grids).best
    assert best.estimator.model.mean == pytest.approx(np.concatenate(series).mean())
    model = cj.Model(k.Matern32(), cj.White(1.0), mean=np.concatenate(series).mean())
    assert best.loss == pytest.approx(cj.fit(cj.Discrete(model), series, grids).loss, abs=1e-3)


@pytest.mark.parametrize("priors", [None, {"noise": jax.numpy.negative}], ids=["plain", "priors"])
@pytest.mark.slow
def test_the_summary_gives_the_estimators_likelihood_when_the_loss_is_marginal(priors):
    y = 50 * 0.97 ** np.arange(60) + np.random.default_rng(0).normal(size=60)
    start = cj.Model(k.LinearSystem(0.9, 1.0, initial_variance=np.inf), cj.White(1.0))
    result = cj.fit(cj.Discrete(start), y, priors=priors)
    own, basis = result.estimator.log_likelihood(y), result.parameters["signal.A"] ** np.arange(60)
    added = np.log(basis @ basis) / 2 - (result.parameters["noise.variance"] if priors else 0)
    assert -result.loss == pytest.approx(own + added)
    assert "marginal" in result.loss_name
    assert f"samples, log-likelihood {own:.3f}, AIC {2 * 4 - 2 * own:.3f}" in result.summary()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"observation": np.ones((9, 1, 1))}, "observation matrix H.*kernels.Regression"),
        ({"p": np.full(9, 0.9)}, "probability p.*one p for all"),
        ({"noise": cj.White(np.ones(9))}, "noise variance.*error bars"),
    ],
)
def test_a_forecast_names_what_is_known_only_for_the_record(options, words):
    model = cj.Model(**{"signal": k.Exponential(), "noise": cj.White(1.0)} | options)
    with pytest.raises(ValueError, match=words) as caught:
        cj.Discrete(model).predict(np.ones((9, *model.sample_shape)), at=[12.0], noise=True)
    assert ("error bars" in str(caught.value)) == ("noise" in options)
