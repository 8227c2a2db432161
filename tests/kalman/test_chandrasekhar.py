import numpy as np
import pytest

import covest_jax as cj
from covest_jax import kernels as k
from covest_jax.kalman import chandrasekhar
from covest_jax.model.schedule import schedule_of
from covest_jax.model.system import discrete_system
from tests.oracle import Dense, assert_close

GRID = cj.Grid(0.3, 128)
Y = np.random.default_rng(0).normal(size=128)
SEASON = k.DampedSeasonal(1.3, 20.0, 4.1, harmonics=3)


@pytest.mark.parametrize(
    ("signal", "noise", "gap", "applies"),
    [
        (SEASON + k.Exponential(), 0.1, slice(0), True),
        (SEASON + k.Exponential(), 0.1, slice(100, None), True),
        (SEASON + k.Exponential(), 0.1, slice(50, 51), False),
        (SEASON + k.Exponential(), 1e-6, slice(0), False),
        (SEASON + k.Wiener(), 0.1, slice(0), False),
    ],
)
@pytest.mark.slow
def test_it_runs_only_where_it_equals_the_dense_likelihood(signal, noise, gap, applies):
    model, y = cj.Model(signal, cj.White(noise), p=1.0, mean=0.3), Y.copy()
    y[gap] = np.nan
    expected, own = Dense(model, GRID.times).log_likelihood(y), model.specialized()
    system = discrete_system(own, schedule_of(own, own.timeline(GRID)), of_samples=True)
    assert (chandrasekhar.may_apply(system) and chandrasekhar.applies(system, y == y)) == applies
    assert_close(cj.Discrete(model).log_likelihood(y, GRID), expected)
    if applies:
        assert_close(chandrasekhar.log_likelihood(system, y, y == y)[0], expected)
