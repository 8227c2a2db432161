"""Simulators and baselines that do not draw from the key alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import covest_jax as cj

T, KEY, TRIALS = cj.Grid(1.0, 20), jax.random.key(0), 200
RNG = np.random.default_rng(0)
FIXED = RNG.normal(size=20)


def raw(y, t):
    return y


def raw_in_numpy(y, t):
    return np.asarray(y)


def keyed(key):
    signal = jax.random.normal(key, 20)
    return signal, signal


def study(baseline, simulator, **options):
    return cj.monte_carlo(baseline, simulator, T, trials=TRIALS, key=KEY, **options)


NOISY = {
    "global": (raw, lambda key: (np.zeros(20), np.random.normal(size=20))),
    "generator": (raw, lambda key: (np.zeros(20), RNG.normal(size=20))),
    "noise alone": (raw, lambda key: (keyed(key)[0], keyed(key)[0] + RNG.normal(size=20))),
    "baseline": (lambda y, t: y.at[:].add(RNG.normal(size=20)), keyed),
}


@pytest.mark.parametrize("name", NOISY)
def test_a_function_with_its_own_generator_draws_anew_for_each_trial(name):
    np.random.seed(0)
    with jax.enable_x64(False):
        found = study(*NOISY[name])
    # The square of a standard normal has a mean of 1 and a variance of 2.
    assert found.overall_mse == pytest.approx(1, abs=4 * np.sqrt(2 / 20 / TRIALS))
    assert found.standard_error.mean() == pytest.approx(np.sqrt(2 / TRIALS), rel=0.15)


@pytest.mark.parametrize("baseline", [raw, raw_in_numpy])
@pytest.mark.parametrize(
    "simulator",
    [
        lambda key: (np.zeros(20), np.random.default_rng(0).normal(size=20)),
        lambda key: keyed(jax.random.key(1)),
    ],
)
def test_a_simulator_that_always_gives_one_trial_is_refused(baseline, simulator):
    with pytest.raises(ValueError, match="ignores its key"):
        study(baseline, simulator)


def test_trials_that_are_alike_by_chance_are_not_refused():
    def rare(key):
        return jnp.zeros(20), jnp.ones(20) * (jax.random.uniform(key) < 0.05)

    assert study(raw, rare).overall_mse == pytest.approx(0.05, abs=0.045)


@pytest.mark.parametrize("baseline", [raw, raw_in_numpy])
def test_noise_that_all_trials_share_gives_a_warning(baseline):
    with pytest.warns(RuntimeWarning, match="same noise in every trial"):
        study(baseline, lambda key: (keyed(key)[0], keyed(key)[0] + FIXED))


def test_a_baseline_that_remembers_an_earlier_trial_is_refused():
    seen = []

    def average(y, t):
        seen.append(y)
        return (seen[0] + y) / 2

    with pytest.raises(TypeError, match="from one call for the next"):
        study(average, keyed)


def test_a_checkpoint_says_that_it_cannot_keep_a_generator(tmp_path):
    with pytest.warns(RuntimeWarning, match="checkpoint does not keep"):
        study(*NOISY["generator"], checkpoint=tmp_path / "study.json")
