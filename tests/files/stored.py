"""Streams and studies whose files, as commit 606349b wrote them, lie in `release-606349b`."""

import jax
import jax.numpy as jnp
import numpy as np

import covest_jax as cj
from covest_jax import kernels as k

LENGTH, SAVED_AFTER = 12, 7
DAYS = np.arange(float(LENGTH))
NOISE = cj.White(0.2)
CART = k.LinearSystem([[1, 1], [0, 1.0]], [0.01, 0.04], B=[0.5, 1], initial_variance=3.0)
PAIR = cj.Correlated(k.Exponential(0.3, 0.5), 0.4, cross=(k.Exponential(0.2, 2.0),) * 2)
YEARS = k.LocalTrend(0.1, 0.01) + k.Regression(2020 + np.sin(DAYS), intensity=1e-8)
STREAMS = {
    "cart": cj.Discrete(cj.Model(CART, NOISE, observation=[[1.0, 0.0]], p=0.9)),
    "years": cj.Discrete(cj.Model(YEARS, NOISE)),
    "cross": cj.Discrete(cj.Model(k.Exponential(1.0, 2.0), NOISE, colored=PAIR)),
    "bursts": cj.Detector(cj.Model(k.Matern32(1, 4), NOISE, mean=2.0, p=0.8, persistence=0.5)),
    "cross-detector": cj.Detector(cj.Model(k.Exponential(1.0, 2.0), NOISE, colored=PAIR, p=0.8)),
    "extended": cj.Extended(cj.Model(k.Matern32(1, 4), NOISE, outliers=cj.Outliers(0.1, 4.0))),
    "bounded": cj.DiscreteHInfinity(cj.Model(k.Matern32(1, 4), NOISE), gamma=2.0),
}


def data(estimator, rows):
    y = (2 + np.cos(DAYS)).reshape(-1, *estimator.model.sample_shape)
    inputs = {"inputs": np.sin(DAYS)[rows, None]} if estimator.model.linear_systems else {}
    return (y[rows], DAYS[rows]), inputs


def study(checkpoint):
    """It holds a function, inputs, a target and the classes that 606349b added."""
    wild = cj.Outliers(0.1, 4.0)
    model = cj.Model(CART, NOISE, observation=lambda x: x[0] + jnp.sin(x[1]), outliers=wild)
    options = {"inputs": np.sin(DAYS), "target": [1.0, 0.0], "checkpoint": checkpoint}
    estimators = [cj.Extended(model, iterations=2), cj.Detector(model)]
    return cj.monte_carlo(estimators, model, DAYS, trials=8, key=jax.random.key(0), **options)
