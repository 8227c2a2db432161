"""A separable field as independent scalar signals, one for each spatial eigenvector."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from covest_jax.core.arrays import Flags, Values, epsilon, namespace
from covest_jax.core.errors import Check, Status
from covest_jax.estimators.stages import Stages
from covest_jax.estimators.verbs import Result, Verb
from covest_jax.kalman.forward import filter_means, zero_filled
from covest_jax.kalman.gains import kalman_gains
from covest_jax.kalman.rounding import Lost
from covest_jax.kalman.system import System, breakdown_check, sample_check
from covest_jax.kernels import Separable
from covest_jax.linalg import Dense, Unrolled
from covest_jax.linalg.matrix import matmul
from covest_jax.model.dropouts import signal_power
from covest_jax.model.model import Model
from covest_jax.model.noise import White
from covest_jax.model.schedule import Schedule
from covest_jax.model.system import joint_block, stepped_system


@jax.custom_jvp
def _eigenpairs(matrix: Float[Array, "m m"]) -> tuple[Array, Array]:
    values, vectors = jnp.linalg.eigh(matrix)
    return values, vectors


@_eigenpairs.defjvp
def _(primals: PyTree, tangents: PyTree) -> PyTree:
    # A symmetric layout repeats eigenvalues, where eigenvectors have no derivative.
    # A ripple far below any noise parts them.
    (matrix,), ripple = primals, np.random.default_rng(0).random(len(primals[0]))
    parted = matrix * (1 + epsilon() ** 0.6 * np.diag(ripple))
    return jax.jvp(lambda m: tuple(jnp.linalg.eigh(m)), (parted,), tangents)


class Modes(NamedTuple):
    """Each mode has the temporal kernel. A last one, never observed, stands for the rest."""

    strengths: Float[Array, " m+1"]  # How strongly each mode shows in the samples.
    analysis: Float[Array, "m m+1"]
    loadings: Float[Array, "d m"]
    unexplained: Float[Array, "d d"]

    @staticmethod
    def of(kernel: Separable, targets: Values | None) -> "Modes":
        values, vectors = _eigenpairs(kernel.between(kernel.points, kernel.points))
        kept = values > epsilon() * values[-1]
        roots = jnp.sqrt(jnp.where(kept, values, 1))
        if targets is None:
            loadings, unexplained = vectors * roots * kept, jnp.zeros_like(vectors)
        else:
            loadings = matmul(kernel.between(targets, kernel.points), vectors) / roots * kept
            unexplained = kernel.between(targets, targets) - matmul(loadings, loadings.T)
        padded = jnp.pad(vectors, [(0, 0), (0, 1)])
        return Modes(jnp.append(roots * kept, 0), padded, loadings, unexplained)

    def variance(self, of_modes: Float[Array, "N m+1"]) -> Float[Array, "N d"]:
        own = matmul(of_modes[:, :-1], self.loadings.T**2)
        return jnp.maximum(own + of_modes[:, -1:] * jnp.diag(self.unexplained), 0)

    def covariance(self, of_modes: Float[Array, "N m+1"]) -> Float[Array, "N d d"]:
        own = matmul(self.loadings * of_modes[:, None, :-1], self.loadings.T)
        return own + of_modes[:, -1:, None] * self.unexplained


def _mode_system(model: Model, schedule: Schedule, strength: Values) -> System:
    """Build the system of one mode, for samples whose mean has been removed."""
    kernel: PyTree = model.signal
    scalar, sampling = Model(kernel.temporal, White(1.0)), schedule.sampling
    joint, p = joint_block(scalar, schedule.clock, schedule.steps), jnp.asarray(sampling.p)
    zero = Unrolled([[0]])
    noise = sampling.noise.diagonal().array()[..., :1, :]
    power = signal_power(joint, zero).array()
    if model.dropout == "point":
        power = power * kernel.between(kernel.points[:1], kernel.points[:1]) + model.mean**2
    else:
        power = jnp.where(jnp.all(p == 1) & ~jnp.isfinite(power), 0, power) * strength**2
    noise = noise + jnp.asarray(p * (1 - p))[..., None, None] * power
    own = sampling._replace(observation=Unrolled([[strength]]), noise=Dense(noise), mean=zero)
    return stepped_system(scalar, joint, own)


def couples_modes(model: Model, missing: Flags) -> Flags:
    """Whether some times miss only some points, or one U carries a mean at all of them."""
    xp = namespace(model.mean, model.p, missing)
    shared_mean = (model.dropout != "point") & (model.mean != 0) & xp.any(model.p < 1)
    return shared_mean | xp.any(xp.any(missing, -1) & ~xp.all(missing, -1))


class _SplitSystem(NamedTuple):
    modes: Modes
    schedule: Schedule

    @property
    def size(self) -> int:
        return len(self.modes.strengths)


class SplitField(Stages):
    """What a `Field` hands its work to, when its modes are independent."""

    targets: Values | None = None
    keeps_covariance: bool = eqx.field(static=True, default=True)

    def _system(self, schedule: Schedule, verb: Verb) -> tuple[_SplitSystem, list[Check]]:
        targets = None if verb.of_samples else self.targets
        modes = Modes.of(self.model.signal, targets)  # type: ignore[arg-type]
        return _SplitSystem(modes, schedule), []

    def _gains(
        self, system: _SplitSystem, observed: Bool[Array, "N m"]
    ) -> tuple[tuple[_SplitSystem, Array], list[Check]]:
        """The modes' gains are left to `_result`, since storing them all would take more."""
        message = (
            "This field does not split into scalar problems: some times miss only some points, "
            "or one U per step carries a non-zero mean. Pass split=False to Field."
        )
        coupled = Check(couples_modes(self.model, ~observed), Status.BAD_SAMPLE, message)
        return (system, observed[:, :1]), [coupled]

    def _result(
        self, gains: tuple[_SplitSystem, Array], y: Float[Array, "N m"], verb: PyTree
    ) -> Result:
        ((modes, schedule), observed), model = gains, self.model

        def one_mode(strength: Values, y: Float[Array, " N"]) -> PyTree:
            own = kalman_gains(_mode_system(model, schedule, strength), observed)[0]
            filtered = filter_means(own, y[:, None])
            last = own.last.covariance.sum(), filtered.last.mean.sum()
            if not verb.estimates:
                return filtered.log_likelihood, last, filtered.gains.rounding.of_likelihood()
            mean, covariance, lost = verb.arrays(filtered)
            return (mean[:, 0], covariance[:, 0, 0]), last, lost

        p = jnp.asarray(schedule.sampling.p)[..., None]
        analysed = matmul(zero_filled(y) - p * model.mean, modes.analysis)
        analysed = jnp.where(jnp.isinf(y).any(), jnp.inf, analysed)
        found, last, each = jax.vmap(one_mode, (0, 1), -1)(modes.strengths, analysed)
        # The modes see the samples less their mean, so the rounding of that mean is added here.
        noise = schedule.sampling.noise.diagonal().array().min()
        level = epsilon() / 2 * abs(model.mean) * jnp.where(noise > 0, jax.lax.rsqrt(noise), 0)
        lost = Lost(each.range[-2], each.variances.max(), 0.0, each.means.max() + level)
        checks = [breakdown_check(last[0].sum()), sample_check(last[1].sum())]
        if not verb.estimates:
            return Result({"value": found[:-1].sum()}, {}, checks).losing(lost)
        share = p if verb.of_samples else 1.0
        mean, variances = matmul(found[0][:, :-1], modes.loadings.T), share**2 * found[1]
        shared = {"variance": modes.variance(variances)}
        if self.keeps_covariance:
            shared["covariance"] = modes.covariance(variances)
        return Result({"mean": share * (mean + model.mean)}, shared, checks).losing(lost)
