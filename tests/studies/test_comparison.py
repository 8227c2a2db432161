import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.ndimage

import covest_jax as cj
from covest_jax import kernels as k
from tests.oracle import assert_close

T, KEY = cj.Grid(1.0, 20), jax.random.key(0)
MODEL = cj.Model(k.Matern32(scale=4.0), cj.White(0.3))
TRACKER = cj.Model(
    k.LinearSystem([[1.0, 1.0], [0.0, 1.0]], [0.01, 0.1], initial_variance=4.0),
    cj.White(1.0),
    observation=[[1.0, 0.0]],
)


@pytest.mark.slow
def test_a_simulator_and_baselines_share_the_draws(tmp_path):
    entries = [cj.Discrete(MODEL), lambda y, t: y, cj.Discrete(MODEL).smooth]
    options = {"trials": 2000, "key": KEY, "checkpoint": tmp_path / "study.json"}
    own, raw, smoothed = cj.monte_carlo(
        entries, lambda key: cj.simulate(MODEL, T, key=key), T, **options
    )
    assert_close(own.mse, cj.monte_carlo(entries[0], MODEL, T, trials=2000, key=KEY).mse)
    assert raw.overall_mse == pytest.approx(0.3, rel=0.03)
    assert np.isnan([raw.nees, raw.coverage]).all()
    assert smoothed.nees.mean() == pytest.approx(1, abs=0.04)
    with pytest.raises(ValueError, match="different study"):
        cj.monte_carlo(
            entries, lambda key: (jnp.zeros(20), jax.random.normal(key, 20)), T, **options
        )


def test_functions_written_with_numpy_work():
    def simulator(key):
        rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
        return np.zeros(20), rng.normal(size=20)

    def average(y, t):
        return scipy.ndimage.uniform_filter1d(y, 4, mode="wrap")

    found = cj.monte_carlo(
        [average, cj.Discrete(MODEL)], simulator, T, trials=500, key=KEY, chunk_size=128
    )
    assert found[0].overall_mse == pytest.approx(0.25, rel=0.1)


@pytest.mark.slow
def test_nees_counts_the_components_and_follows_the_target():
    def study(**options):
        return cj.monte_carlo(cj.Discrete(TRACKER), TRACKER, T, trials=5000, key=KEY, **options)

    whole, position = study(), study(target=[1.0, 0.0])
    assert whole.nees == pytest.approx(2, abs=0.15)
    assert position.nees == pytest.approx(1, abs=0.1)
    assert_close(position.mse, whole.mse[:, 0])
    assert len(cj.plots.study({"tracker": whole}, T).axes) == 2


@pytest.mark.slow
def test_a_grid_is_a_table_in_which_an_infeasible_gamma_is_nan():
    estimators = {
        "matched": cj.Discrete,
        **{g: cj.DiscreteHInfinity(MODEL, g) for g in (0.01, 2.0)},
    }
    truths = {"right": MODEL, "rough": cj.Model(k.Exponential(), cj.White(0.3))}
    table = cj.compare(estimators, truths, T, trials=2000, key=KEY, throw=False)
    assert list(table["status"]) == ["OK", "GAMMA_TOO_SMALL", "OK"] * 2
    assert list(table["mse"].isna()) == [False, True, False] * 2
    row = table.loc["rough", 2.0]
    assert (
        abs(row.mse - cj.expected_mse(estimators[2.0], truths["rough"], T).mean())
        < 4 * row.standard_error
    )
    with pytest.raises(ValueError, match="gamma = 0.01 is too small"):
        cj.compare(estimators, truths, T, trials=2000, key=KEY)
