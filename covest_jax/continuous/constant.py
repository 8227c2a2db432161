"""Least squares on a grid, where every step has the same equations and one solve serves all.

Over a step with y held, whatever D and x are at its start, and with G = (I + D J)⁻¹:

    D ← A G D Aᵀ + C        x ← A G (x + D E y) + B y

The five matrices come from the exponential of the Riccati equation's Hamiltonian over a
short step, which is then doubled. No stiffness limits that.
"""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from covest_jax.algebra import Dense, Matrix, form_for, inverse, map_matrices, scan, select
from covest_jax.algebra.matrices import multiply
from covest_jax.continuous.equations import Equations
from covest_jax.core.arrays import Scalar
from covest_jax.core.faults import Check
from covest_jax.kernels.discretization import by_doubling, exponential_change, rate_bound
from covest_jax.model.system import Resumption
from covest_jax.recursions.forward import Gains
from covest_jax.recursions.links import AffineLink
from covest_jax.recursions.riccati import breakdown_check

#: Each set of channels that may be missing needs a solve of its own.
MOST_CHANNELS = 3


class Passage(NamedTuple):
    change: Matrix  # A - I, which keeps slow modes accurate through the doublings
    covariance: Matrix  # C
    information: Matrix  # J
    gain: Matrix  # B
    evidence: Matrix  # E


def _crossed(passage: Passage, riccati: Matrix) -> tuple[Matrix, AffineLink]:
    """D at the end of the step, and the step's link."""
    identity = Dense(jnp.eye(riccati.shape[0]))
    shrink = inverse(identity + riccati @ passage.information)
    free = identity + passage.change
    transition, information = free @ shrink, (passage.information @ shrink).symmetric()
    carried = transition @ riccati
    link = AffineLink(
        transition=transition,
        gain=carried @ passage.evidence + passage.gain,
        backward=transition.T,
        state_evidence=information.scaled(-1),
        sample_evidence=shrink.T @ passage.evidence,
        information_matrix=information,
    )
    return (carried @ free.T + passage.covariance).symmetric(), link


def _doubled(half: Passage) -> Passage:
    change = half.change
    covariance, link = _crossed(half, half.covariance)
    free = Dense(jnp.eye(change.shape[0])) + change
    corrected = link.transition @ half.covariance @ half.information @ free
    evidence = link.sample_evidence + link.state_evidence @ half.gain
    return Passage(
        change.scaled(2) + change @ change - corrected,
        covariance,
        (half.information + free.T.sandwich(link.information())).symmetric(),
        link.transition @ half.gain + link.gain,
        half.evidence + free.T @ evidence,
    )


@jax.jit  # traced once for all paths
def _passage(now: Equations, duration: Scalar) -> Passage:
    size, weighted = len(now.drift), multiply(now.observation.T, now.weight)
    learning = multiply(weighted, now.observation)
    # The state, its adjoint, and the held sample.
    rows = [[now.drift, now.intensity, 0 * weighted], [learning, -now.drift.T, -weighted]]
    hamiltonian = jnp.pad(jnp.block(rows), [(0, len(now.weight)), (0, 0)])

    def over_short(step: Array) -> Passage:
        moved = exponential_change(hamiltonian, step)
        state, adjoint = (
            [Dense(part) for part in jnp.split(moved[start : start + size], [size, 2 * size], 1)]
            for start in (0, size)
        )
        back = inverse(Dense(jnp.eye(size)) + adjoint[1])
        evidence = (back @ adjoint[2]).scaled(-1)
        return Passage(
            (back @ adjoint[1]).T.scaled(-1),
            (state[1] @ back).symmetric(),
            (back @ adjoint[0]).symmetric(),
            state[2] + state[1] @ evidence,
            evidence,
        )

    coupling = jnp.sqrt(rate_bound(now.intensity)) * jnp.sqrt(rate_bound(learning))
    return by_doubling(over_short, _doubled, rate_bound(now.drift) + coupling, duration)


class Steps(NamedTuple):
    """A passage for each set of channels that a sample may have, and what all share."""

    passages: Passage
    variance: Matrix  # D at the start
    output: Matrix
    offset: Matrix
    mean: Matrix


def constant_steps(
    equations: Callable[[Bool[Array, " m"]], Equations],
    duration: Scalar,
    channels: int,
    present: Bool[Array, "*trials N m"] | None,
) -> Steps:
    """`equations` gives those of a step from the channels that it has.

    An unstable state may overflow over a gap, and spoil the gradient though no gap occurs.
    With `present`, only the gaps that do occur are solved.
    """
    patterns: Any = np.array(list(itertools.product((False, True), repeat=channels)))
    now = equations(jnp.asarray(patterns[-1]))
    if present is not None:
        occurs = [eqxi.unvmap_any((present == pattern).all(-1).any()) for pattern in patterns[:-1]]
        patterns = patterns | ~jnp.stack([*occurs, True])[:, None]
    passages = jax.vmap(lambda pattern: _passage(equations(pattern), duration))(patterns)
    shared = now.variance, now.output, now.offset[:, None], now.mean[:, None]
    return Steps(passages, *map(Dense, shared))


def constant_gains(
    steps: Steps, present: Bool[Array, "N m"], resumption: Resumption | None
) -> tuple[Gains, list[Check]]:
    (passages, start, output, offset, mean), channels = steps, present.shape[1]
    if resumption is not None:
        start = select(resumption.fresh, start, Dense(resumption.riccati))

    def step(riccati: Matrix, exists: Matrix) -> tuple[Matrix, Any]:
        def for_these_channels(each: Matrix) -> Matrix:
            options = each.array().reshape((2,) * channels + each.shape)
            for channel in range(channels):
                options = jnp.where(exists.array()[channel, 0], options[1], options[0])
            return Dense(options)

        riccati, link = _crossed(map_matrices(for_these_channels, passages), riccati)
        return riccati, (link, riccati @ output.T)

    last, (links, cross) = scan(step, start, Dense(present[..., None]))
    gains = Gains(links._replace(offset=offset), cross, output, mean, last)
    form = form_for(*output.shape, channels)
    return map_matrices(form, gains), [breakdown_check(last.sum())]
