"""The three updates of the manual's page on writing one, for the races and the tests."""

import equinox as eqx
import jax
import jax.numpy as jnp

import covest_jax as cj
from covest_jax import kernels


class Gate(cj.Update):
    limit: jax.Array = kernels.parameter("positive", default=3.0)

    def init(self, prior):
        return 0

    def __call__(self, prior, sample, skipped):
        linear = sample.linearize(prior)
        spread = jnp.diag(linear.matrix @ prior.covariance @ linear.matrix.T + linear.noise)
        near = linear.innovation**2 < self.limit**2 * spread
        posterior, _ = prior.condition(linear._replace(observed=linear.observed & near))
        return posterior, prior.condition(linear)[1], skipped + (~near).sum()

    def report(self, skipped):
        return {"skipped": skipped}


class Huber(cj.Update):
    width: jax.Array = kernels.parameter("positive", default=2.0)

    def __call__(self, prior, sample, memory):
        linear = sample.linearize(prior)
        size = jnp.sqrt(jnp.sum(linear.innovation**2 / jnp.diag(linear.noise)) + 1e-12)
        wider = linear._replace(noise=linear.noise * jnp.maximum(1, size / self.width))
        return prior.condition(wider)[0], prior.condition(linear)[1], memory


class NetworkGain(cj.Update):
    cell: eqx.nn.GRUCell
    head: eqx.nn.Linear

    def init(self, prior):
        return jnp.zeros(self.cell.hidden_size)

    def __call__(self, prior, sample, hidden):
        linear = sample.linearize(prior)
        hidden = self.cell(linear.innovation, hidden)
        gain = self.head(hidden).reshape(linear.matrix.T.shape)
        return *prior.condition(linear, gain=gain), hidden
