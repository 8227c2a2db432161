"""The checks that refuse a result which has lost too many digits, and their messages."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from covest_jax.core.arrays import epsilon, float_type
from covest_jax.core.errors import Check, Status
from covest_jax.core.times import Timeline
from covest_jax.kalman.rounding import MOST_LOST, Lost
from covest_jax.kernels.base import kernels_in
from covest_jax.kernels.regression import Regression
from covest_jax.kernels.separable import Separable
from covest_jax.model.model import Model
from covest_jax.model.schedule import schedule_of

_CENTRE = " A regressor that lies far from 0, or is huge, does the same: centre and scale it."
MESSAGES = Lost(
    "The variances are too small or too large for {}. Rescale the data.",
    "A variance shrinks so far that {} loses its digits, as after a long gap or a vague prior, "
    "with almost no noise, or in a sum of slow kernels that each dwarf the noise. Set such a noise "
    "to 0, move a walk's `origin` near the data, split the record at the gap, give the start a "
    "smaller variance, or let LocalLevel stand for a kernel that is nearly constant.",
    "The samples tell the unknowns of the start apart too weakly for {}. Centre the regressors and "
    "leave out one that repeats others, or use fewer harmonics of a season that the record does "
    "not span.",
    "y or its estimate lies so far from 0, beside its error, that {} rounds away its detail. "
    "Subtract a level or a trend from y and from the model, and mark a wild sample missing. "
    "A fixed season or line also drifts over very many samples.",
)


def lost_checks(
    lost: Float[Array, "*trials 4"], may_factor: bool, texts: Lost = MESSAGES
) -> list[Check]:
    """`may_factor` tells whether a plain call could still turn to the square-root form."""
    messages = [text.format(float_type().name) for text in texts]
    if may_factor:
        messages[1] += " A start that is unknown, as with initial_variance=inf, loses nothing."
    if float_type() == np.float32:
        wider = (
            " Or make the call outside jit, vmap and grad, or run "
            'jax.config.update("jax_enable_x64", True).'
        )
        messages = [message + wider for message in messages]
    elif may_factor:
        messages[1] += " Outside jit, vmap and grad, a call takes a slower form that keeps more."
    failed = jnp.unstack(~(lost <= MOST_LOST), axis=-1)
    return [Check(own, Status.BREAKDOWN, text) for own, text in zip(failed, messages, strict=True)]


def with_lost_in_model(
    lost: Float[Array, "*trials 4"], model: Model, timeline: Timeline
) -> tuple[Float[Array, "*trials 4"], Lost]:
    """Add what the means lose before the recursion starts. Also give this model's messages."""
    texts, means = MESSAGES, []
    if any(isinstance(own, Regression) for own in kernels_in(model.signal)):
        texts = texts._replace(variances=texts.variances + _CENTRE, means=texts.means + _CENTRE)
    message = texts.means
    if callable(model.mean):
        means.append(_lost_in_mean(model, timeline))
        message += (
            " A mean function also gets its times rounded: count them from an origin near the data."
        )
    if fields := [own for own in kernels_in(model.signal) if isinstance(own, Separable)]:
        # An error in a correlation counts as many times as the signal exceeds its error.
        shrinking = jnp.maximum(Lost(*jnp.moveaxis(lost, -1, 0)).variances / epsilon(), 1)
        means.append(sum(field.coarseness() for field in fields) * jnp.sqrt(shrinking))
        message += " The points of a Separable are rounded too: count them from an origin nearby."
    lost = lost.at[..., -1].add(jax.lax.stop_gradient(sum(means))) if means else lost
    return lost, texts._replace(means=message)


def _lost_in_mean(model: Model, timeline: Timeline) -> Float[Array, ""]:
    """Find how far the rounding of the times moves a mean function, in deviations of the noise."""
    times = timeline.clock.since(0.0)
    noise = jnp.min(schedule_of(model, timeline).sampling.noise.diagonal().array())
    function = jax.vmap(lambda time: jnp.ravel(jnp.asarray(model.mean(time), float_type())))
    before, here, after = (function(times * (1 + side * epsilon())) for side in (-1, 0, 1))
    # The function may jump at a sample's time, but then on one side alone.
    change = jnp.nanmax(jnp.minimum(abs(here - before), abs(after - here)), initial=0)
    return jnp.where(noise > 0, change / jnp.sqrt(noise), 0)
