"""Where a call under `jit` in float32 is first refused, and how often its guard is mistaken."""

from collections.abc import Callable, Iterable

import equinox as eqx
import jax
import numpy as np
from statsmodels.datasets import co2

import covest_jax as cj
from covest_jax import kernels as k

Case = tuple[cj.Model, np.ndarray]
TIMES = np.arange(300.0)
NOISE = np.random.default_rng(0).normal(size=100_000)
POWERS = 10 ** np.arange(0, 40, 0.125)


def in_unit_noise(signal: k.Kernel, **options: object) -> cj.Model:
    return cj.Model(signal, cj.White(1.0), **options)


def vague_level(variance: float) -> Case:
    return in_unit_noise(k.LinearSystem(1.0, 0.01, C=[1.0], initial_variance=variance)), NOISE[:300]


def vague_tracker(variance: float) -> Case:
    cart = k.LinearSystem([[1, 1], [0, 1.0]], [0.01, 0.04], initial_variance=variance)
    return in_unit_noise(cart, observation=[[1.0, 0.0]]), NOISE[:300, None]


def far_mean(mean: float) -> Case:
    return in_unit_noise(k.Matern32(1.0, 10.0), mean=mean), mean + NOISE[:300]


def far_regressor(offset: float) -> Case:
    regression = k.Regression(offset + NOISE[300:600], TIMES + 1)
    return in_unit_noise(k.LocalLevel(0.01) + regression), NOISE[:300]


def fixed_season(length: float) -> Case:
    season = 10 * np.sin(np.arange(int(length)) * np.pi / 6)
    return in_unit_noise(k.Seasonal(12.0, 0.0, 1)), season + NOISE[: len(season)]


def in_units(variance: float) -> Case:
    model = cj.Model(k.Matern32(variance, 10.0), cj.White(variance))
    return model, variance**0.5 * NOISE[:300]


CAUSES: dict[str, tuple[Callable[[float], Case], Iterable[float]]] = {
    "A level's first variance": (vague_level, POWERS),
    "A tracker's first variance": (vague_tracker, POWERS),
    "The mean": (far_mean, POWERS),
    "A regressor's offset": (far_regressor, POWERS),
    "Samples of a fixed season": (fixed_season, [1_000, 2_000, 5_000, 10_000, 20_000, 50_000]),
    "Large variances": (in_units, POWERS),
    "Small variances": (in_units, 1 / POWERS),
}


@eqx.filter_jit
def is_refused(model: cj.Model, y: np.ndarray) -> object:
    return cj.Discrete(model).smooth(y, throw=False).status != cj.Status.OK


@eqx.filter_jit
def on_slow_sum(verb: str, sizes: np.ndarray, y: np.ndarray) -> object:
    trend, scale, season, noise = sizes
    signal = k.Matern52(trend, scale) + k.Periodic(season, 1.0, 12.0, 2)
    return getattr(cj.Discrete(cj.Model(signal, cj.White(noise))), verb)(y, throw=False)


def error_of(found: object, right: object) -> float:
    """Give the error as a multiple of what is allowed, or NaN if the call was refused."""
    if not isinstance(found, cj.Estimate):
        return abs(found - right) / (0.05 + 1e-3 * abs(right)) if found > -np.inf else np.nan
    errors = (found.mean - right.mean) / right.std, found.variance / right.variance - 1
    return 100 * np.abs(errors).max()


def mistakes(verb: str, count: int = 2000) -> str:
    """Hold random models, most of which suit the data badly, against float64."""
    y = co2.load_pandas().data["co2"].resample("MS").mean().to_numpy(np.float32)[-200:] - 350
    powers = np.random.default_rng(8).uniform([-1, 0.5, -1, -2.5], [4, 4.3, 4, 1], (count, 4))
    errors = []
    for sizes in np.float32(10**powers):
        found = jax.device_get(on_slow_sum(verb, sizes, y))
        with jax.enable_x64(True):
            right = jax.device_get(on_slow_sum(verb, np.float64(sizes), np.float64(y)))
        errors.append(error_of(found, right))
    given = np.array(errors)[~np.isnan(errors)]
    wrong = f"{np.sum(given > 1)} wrong, the worst at {given.max():.1f} of the allowance"
    return f"{verb}: {len(given)} of {count} answered, {wrong}"


def main() -> None:
    for name, (case, sizes) in CAUSES.items():
        first = next((size for size in sizes if is_refused(*case(size))), np.nan)
        print(f"{name}: {first:.1g}")
    for verb in "filter", "smooth", "log_likelihood":
        print(mistakes(verb))


if __name__ == "__main__":
    main()
