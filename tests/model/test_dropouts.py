import dataclasses

import jax
import numpy as np
import pytest

import covest_jax as cj
from covest_jax import kernels as k
from tests import oracle
from tests.cases import KERNELS, VERBS, Y, every_option, uneven_times
from tests.transformations import assert_transformations

OUTLIERS = cj.Outliers(0.1, [[4.0, 1.0], [1.0, 2.0]])


@pytest.mark.parametrize(
    ("kernel", "verb", "options"),
    [
        *(
            ("exponential", verb, {"p": 0.7, "persistence": 0.8, "outliers": OUTLIERS})
            for verb in VERBS
        ),
        ("factors", "smooth", {"p": [0.9, 0.5], "persistence": 0.6, "dropout": "channel"}),
        ("mixture", "predict", {"p": 0.7, "persistence": 0.6, "dropout": "point"}),
        ("wiener", "filter", {"p": np.linspace([0.1, 1.0], [1.0, 0.3], 14), "dropout": "channel"}),
    ],
)
@pytest.mark.slow
def test_the_linear_estimator_matches_the_dense_solve(kernel, verb, options):
    model, y = every_option(KERNELS[kernel])
    oracle.assert_matches(
        cj.Discrete(dataclasses.replace(model, **options)), y, uneven_times(), verb, **VERBS[verb]
    )


def test_a_future_sample_is_predicted_through_the_burst():
    model = cj.Model(
        k.Matern32(scale=4.0),
        cj.White(0.1),
        p=0.6,
        mean=3.0,
        persistence=0.8,
        outliers=cj.Outliers(0.1, 2.0),
    )
    dense, seen = oracle.Dense(model, np.arange(1.0, 18)), np.flatnonzero(~np.isnan(Y))
    weights = np.linalg.solve(dense.yy[np.ix_(seen, seen)], dense.yy[seen][:, [14, 16]]).T
    found = cj.Discrete(model).predict(Y, at=[15.0, 17.0], noise=True)
    oracle.assert_close(found.mean, 1.8 + weights @ (Y[seen] - 1.8))
    oracle.assert_close(
        found.variance, dense.yy[0, 0] - np.diag(weights @ dense.yy[seen][:, [14, 16]])
    )


def test_bursts_and_outliers_are_drawn_at_their_rates():
    model = cj.Model(
        k.Exponential(), cj.White(0.1), p=0.7, persistence=0.85, outliers=cj.Outliers(0.05, 25.0)
    )
    trial = jax.jit(lambda key: cj.simulate(model, cj.Grid(1.0, 500), key=key, trials=400))(
        jax.random.key(0)
    )
    signal, observed, present, _ = map(np.asarray, trial)
    assert present.mean() == pytest.approx(0.7, abs=0.01)
    assert np.corrcoef(present[:, 1:].ravel(), present[:, :-1].ravel())[0, 1] == pytest.approx(
        0.85, abs=0.01
    )
    assert trial.outlier.mean() == pytest.approx(0.05, abs=0.002)
    assert (observed - present * signal)[trial.outlier].var() == pytest.approx(25.1, rel=0.05)


@pytest.mark.parametrize("kind", [cj.Discrete, cj.Detector])
@pytest.mark.slow
def test_jit_vmap_and_grad(kind):
    def build(point):
        p, persistence, *outliers = point
        return kind(
            cj.Model(
                k.Exponential(),
                cj.White(0.3),
                p=p,
                mean=1.0,
                persistence=persistence,
                outliers=cj.Outliers(*outliers),
            )
        )

    assert_transformations(build, np.array([[0.7, 0.6, 0.1, 4.0]]), "smooth", Y, uneven_times())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"persistence": 1.0}, "less than 1"),
        ({"persistence": 0.5, "p": np.full(9, 0.5)}, "same for every sample"),
        ({"dropout": "channel", "p": [0.5, 0.5]}, r"\(N, 1\)"),
        ({"outliers": cj.Outliers(0.1, [1.0, 2.0])}, "one sample has shape"),
    ],
)
def test_bad_models_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        cj.Model(k.Exponential(), cj.White(0.1), **options)
