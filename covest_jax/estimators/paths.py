"""Running the gains and the results of a batch, on the path that `choose_path` picks."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from covest_jax.batching.blocked import blocked_filter
from covest_jax.batching.chunks import as_rows, map_trials
from covest_jax.batching.dispatch import Method, Path, Work, choose_path
from covest_jax.batching.gaps import common_mask, enforce_mask
from covest_jax.core.arrays import Values
from covest_jax.core.errors import Faults
from covest_jax.estimators import verbs
from covest_jax.estimators.stages import AnySystem, Stages
from covest_jax.estimators.verbs import Fields, Result, Verb
from covest_jax.kalman.forward import Gains, run_filter
from covest_jax.kalman.likelihood import fused_log_likelihood
from covest_jax.kalman.rounding import Lost
from covest_jax.kalman.step import Kalman
from covest_jax.kalman.system import System, sample_check
from covest_jax.model.record import Record

Trials = Float[Array, "trials N m"] | Float[Array, "N m"]
Mask = Bool[Array, "N m"]


class Outcome(NamedTuple):
    own: Fields  # These have the trials' axes.
    shared: Fields  # These are the same for all trials, and are given once.
    faults: Faults
    #: The path that ran, or the two between which the program picks.
    paths: tuple[Path, ...] = ()
    lost: Values = None  # For each trial, it holds the fields of a `Lost` along its last axis.


def is_sequential(estimator: Stages) -> bool:
    """Whether its gains are steps that run one after another, as the fast paths need.

    Those paths skip the stages, so they do not serve a subclass that has any of its own.
    """
    stages = (getattr(type(estimator), name) for name in Stages.__abstractmethods__)
    is_ours = all(stage.__module__.startswith("covest_jax.") for stage in stages)
    return is_ours and estimator._has_steps and not getattr(estimator, "parallel", False)


def _work(estimator: Stages, verb: Verb, system: AnySystem, y: Trials) -> Work:
    is_kalman = isinstance(system, System)
    is_factored = isinstance(system, System) and system.care.factored
    is_plain = is_sequential(estimator)
    is_proper = not getattr(system, "unknowns", None)
    is_likelihood = isinstance(verb, verbs.LogLikelihood) and not verb.marginal
    return Work(
        trials=len(y) if y.ndim > 2 else None,
        length=y.shape[-2],
        channels=y.shape[-1],
        outputs=y.shape[-1] if verb.of_samples else math.prod(estimator.output_shape),
        states=system.size,
        is_kalman=is_kalman,
        can_fuse=is_plain
        and type(getattr(system, "update", None)) is Kalman
        and (is_likelihood or is_factored),
        can_block=is_plain and isinstance(verb, verbs.Filter) and is_proper,
    )


def run_batch(
    estimator: Stages, verb: Verb, system: AnySystem, y: Trials, record: Record
) -> Outcome:
    """Choose the paths that the trials may take, and run them."""
    work = _work(estimator, verb, system, y)

    def runner(same_gaps: bool) -> Callable[..., Outcome]:
        def on(is_cpu: bool | None) -> Callable[..., Outcome]:
            path = choose_path(work, same_gaps, is_cpu)
            return functools.partial(run_on_path, estimator, verb, system, path)

        differs = choose_path(work, same_gaps, True) != choose_path(work, same_gaps, False)
        if record.portable and differs:
            return functools.partial(jax.lax.platform_dependent, cpu=on(True), default=on(False))
        return on(None)

    if not estimator.linear or record.same_gaps is not None:
        same_gaps = bool(estimator.linear and record.same_gaps)
        return runner(same_gaps)(y)._replace(paths=(choose_path(work, same_gaps),))
    observed, same = common_mask(y)

    def with_shared_gains(rows: Array) -> Outcome:
        own, shared, faults, *_ = runner(True)(rows.reshape(y.shape), observed)
        copies = jax.tree.map(lambda leaf: jax.lax.broadcast(leaf, y.shape[:-2]), shared)
        return Outcome(own | copies, {}, faults)

    # Without the checkpoint, a gradient would fill in the unused branch's intermediates.
    with_own_gains = jax.checkpoint(lambda rows: runner(False)(rows.reshape(y.shape)))
    found = jax.lax.cond(same, with_shared_gains, with_own_gains, as_rows(y))
    return found._replace(paths=(choose_path(work, True), choose_path(work, False)))


def _lost_by_size(
    result: Callable[[Float[Array, "N m"]], Result],
    gains: Gains,
    y: Trials,
    sizes: Float[Array, " trials"],
) -> Float[Array, "trials 4"]:
    """Judge two series in full: the model's mean, and the largest trial. The others lie between."""
    offset = jnp.broadcast_to(gains.passages.offset.array()[..., 0], y.shape[1:])
    # Indexing `y` itself would make XLA copy all of it.
    largest = as_rows(y)[sizes.argmax()].reshape(offset.shape)
    both = jax.lax.stop_gradient(jnp.stack([offset, largest]))
    least, most = jax.vmap(lambda own: result(own).own["lost"])(both)
    shares = (sizes / sizes.max())[:, None]
    return jnp.maximum(least, jnp.where(shares > 0, shares * most, 0))


def run_on_path(
    estimator: Stages,
    verb: Verb,
    system: PyTree,
    path: Path,
    y: Trials,
    observed: Mask | None = None,
) -> Outcome:
    """Run the other two stages. `observed` is a mask that no enclosing `vmap` batches."""
    method, layout = path

    def alone(trial: Float[Array, "N m"]) -> Outcome:
        if method is Method.FUSED and system.care.factored:
            filtered = run_filter(system, trial, observed)
            (own, shared, more), checks = verb(filtered, estimator.model), []
        elif method is Method.FUSED:
            value, lost, checks = fused_log_likelihood(system, trial, observed)
            own, shared, more = Result({"value": value}, {}, []).losing(Lost(*lost))
        else:
            gains, checks = estimator._gains(system, ~jnp.isnan(trial))
            own, shared, more = estimator._result(gains, trial, verb)
        return Outcome(own | shared, {}, Faults.of(checks + more))

    if method in (Method.FUSED, Method.PER_TRIAL_GAINS):
        return alone(y) if y.ndim == 2 else map_trials(alone, y, layout)
    observed = ~jnp.isnan(y if y.ndim == 2 else y[0]) if observed is None else observed
    gains, checks = estimator._gains(system, observed)

    def with_gains(trial: Float[Array, "N m"]) -> tuple[Fields, Faults]:
        own, _, more = estimator._result(gains, enforce_mask(observed, trial), verb)
        return own, Faults.of(checks + more)

    # The shared fields do not depend on the samples, so for a batch any samples will do.
    one: Result = estimator._result(gains, y if y.ndim == 2 else jnp.zeros(y.shape[1:]), verb)
    if y.ndim == 2:
        return Outcome(one.own | one.shared, {}, Faults.of(checks + one.checks))
    if method is Method.BLOCKED:
        means, found = blocked_filter(gains, y, observed, layout=layout)
        sizes = jnp.where(jnp.isfinite(found[:, 0]), found[:, 1], 0)
        lost = _lost_by_size(lambda own: estimator._result(gains, own, verb), gains, y, sizes)
        own = {"mean": means.reshape(len(y), *one.own["mean"].shape), "lost": lost}
        return Outcome(own, one.shared, Faults.of([*checks, sample_check(found[:, 0])]))
    own, faults = map_trials(with_gains, y, layout)
    return Outcome(own, one.shared, faults)
