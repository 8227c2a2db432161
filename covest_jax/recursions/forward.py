"""The forward pass over one trial, given gains that may serve many."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from covest_jax.algebra import Dense, Entries, Form, Matrix, over_times, scan, take
from covest_jax.core.arrays import Values
from covest_jax.core.faults import Check, Status
from covest_jax.model.system import Resumption
from covest_jax.recursions.parallel import Affine, products_before


class Gains(NamedTuple):
    """All of an estimator that depends on which samples exist, but not on their values."""

    links: Any  # a Link for each time
    error_cross: Matrix  # G: the covariance of the filter's errors in state and output
    output: Matrix
    mean: Matrix
    last: Matrix  # D after the last sample
    parallel: bool = False
    unknown: Matrix | None = None  # covariance in the output that no sample bears on

    @property
    def form(self) -> Form:
        return Form(isinstance(self.error_cross, Entries))

    @property
    def size(self) -> int:
        return self.error_cross.shape[0]

    @property
    def covariance(self) -> Matrix:
        """Of the filter's error."""
        covariance = (self.output @ self.error_cross).symmetric()
        return covariance if self.unknown is None else covariance + self.unknown


class Filtered(NamedTuple):
    """One trial after its forward pass."""

    gains: Gains
    mean: Matrix
    residuals: Matrix
    length: int
    last: Matrix  # the state after the last sample


def as_samples(y: Float[Array, "N m"], form: Form) -> Matrix:
    """A column for each time. Missing values become 0, and their gain is 0."""
    return form(Dense(jnp.where(jnp.isnan(y), 0, y)[..., None]))


def known_part(sample: Matrix) -> Matrix:
    return sample.map(lambda value: jnp.where(jnp.isnan(value), 0, value))


def presence_of(sample: Matrix) -> Matrix:
    return sample.map(lambda value: ~jnp.isnan(value))


def sample_check(last_state: Values) -> Check:
    """An infinite sample spoils every later state, so the last one tells."""
    message = (
        "y holds an infinite sample, or one so large that the estimate overflows. "
        "Mark missing samples with NaN."
    )
    return Check(~jnp.isfinite(last_state), Status.BAD_SAMPLE, message)


def first_state(form: Form, size: int, resumption: Resumption | None) -> Matrix:
    if resumption is None:
        return form.zeros(size, 1)
    if len(resumption.state) != size:
        raise ValueError("The stream's state does not fit its estimator. Use Stream.of(estimator).")
    return form(Dense(resumption.state[:, None]))


def run_forward(
    gains: Gains, y: Float[Array, "N m"], resumption: Resumption | None = None
) -> tuple[Filtered, list[Check]]:
    def step(state: Matrix, inputs: Any) -> tuple[Matrix, tuple[Matrix, Matrix]]:
        link, output, mean, sample = inputs
        state, residual = link.advance(state, sample)
        return state, (output @ state + mean, residual)

    form, start = gains.form, first_state(gains.form, gains.size, resumption)
    inputs = gains.links, gains.output, gains.mean, as_samples(y, form)
    if gains.parallel and resumption is None:
        empty = Affine(form.identity(gains.size), start)
        maps = over_times(
            lambda now: Affine(now[0].pull(empty.transition).T, step(start, now)[0]), inputs
        )
        entering = form(products_before(Affine.then, empty, maps, len(y)).shift)
        states, (mean, residuals) = over_times(lambda now: step(*now), (entering, inputs))
        last = take(states, -1)
    else:
        last, (mean, residuals) = scan(step, start, inputs, len(y))
    return Filtered(gains, mean, residuals, len(y), last), [sample_check(last.sum())]
