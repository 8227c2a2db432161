import jax
import numpy as np
import pytest

import covest_jax as cj
from covest_jax.cli.programs import Programs
from covest_jax.core.jit import compiled
from covest_jax.estimators import trials
from tests.cases import Y, uneven_times
from tests.oracle import assert_close

T = uneven_times()


def smoothed(y=Y, quality=3.0, **options):
    return cj.Discrete(cj.Model(cj.kernels.SHO(quality=quality), cj.White(0.1)), **options).smooth(
        y, T
    )


@pytest.mark.slow
def test_a_later_run_traces_nothing_and_a_damaged_program_is_made_again(tmp_path, monkeypatch):
    def as_a_new_run():
        monkeypatch.setattr(compiled, "store", Programs(tmp_path))
        trials.run_trials._nested.clear_cache()
        trials.run_trials._outermost.clear_cache()

    expected = smoothed(quality=2.0).mean
    as_a_new_run()
    smoothed()
    [path] = tmp_path.iterdir()
    whole = path.read_bytes()
    with monkeypatch.context() as patch:
        patch.setattr(trials, "prepare", None)
        as_a_new_run()
        assert_close(smoothed(quality=2.0).mean, expected)
        with pytest.raises(ValueError, match="infinite sample"):
            smoothed(Y + np.inf)

    path.write_bytes(whole[:-9])
    as_a_new_run()
    assert_close(smoothed(quality=2.0).mean, expected)
    assert len(path.read_bytes()) > len(whole) - 9
    smoothed(throw=False)
    assert len(list(tmp_path.iterdir())) == 2


def test_a_program_that_holds_a_function_is_not_kept(tmp_path, monkeypatch):
    monkeypatch.setattr(compiled, "store", Programs(tmp_path))
    model = cj.Model(cj.kernels.Constant(1e-12), cj.White(1.0), mean=jax.numpy.cos)
    assert_close(cj.Discrete(model).smooth(Y, T).mean, np.cos(T))
    assert not list(tmp_path.iterdir())
