"""The choice that is made while tracing: how the trials of one system run."""

import enum
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from covest_jax.batching.blocked import block_length, blocked_filter, lost_by_size
from covest_jax.batching.chunks import Layout, as_rows, choose_layout, map_trials
from covest_jax.batching.gaps import common_mask, enforce_mask
from covest_jax.batching.shortcuts import unless_differentiated
from covest_jax.core.arrays import Tree, Values
from covest_jax.core.errors import Check, Faults
from covest_jax.core.jit import compiled
from covest_jax.estimators import segments, verbs
from covest_jax.estimators.stages import Stages
from covest_jax.estimators.verbs import Fields, Result, Verb
from covest_jax.kalman.forward import Gains, run_filter
from covest_jax.kalman.likelihood import fused_log_likelihood
from covest_jax.kalman.step import Kalman
from covest_jax.kalman.system import System, sample_check
from covest_jax.model.record import Record

Trials = Float[Array, "trials N m"] | Float[Array, "N m"]
Mask = Bool[Array, "N m"]


class Outcome(NamedTuple):
    own: Fields  # These have the trials' axes.
    shared: Fields  # These are the same for all trials, and are given once.
    faults: Faults
    lost: Values = None  # For each trial, it holds the fields of a `Lost` along its last axis.

    def unshared(self) -> "Outcome":
        """Give each trial a copy of the shared fields."""
        copies = jax.tree.map(lambda a: jax.lax.broadcast(a, self.faults.index.shape), self.shared)
        return self._replace(own=self.own | copies, shared={})


class Method(enum.StrEnum):
    SEGMENTS = enum.auto()
    ADJOINT = enum.auto()
    ONE_LOOP = enum.auto()
    OWN_GAINS = enum.auto()
    BLOCKED = enum.auto()
    SHARED_GAINS = enum.auto()


def choose_method(
    estimator: Stages, verb: Verb, system: PyTree, y: Trials, record: Record
) -> Method:
    """Take the first method that applies. Trials "share" if they are known to have the same gaps.

    | Method       | When                                      | What it does                   |
    | ------------ | ----------------------------------------- | ------------------------------ |
    | segments     | A likelihood too long to store            | Builds the system in pieces    |
    | adjoint      | A `Plain` likelihood, and nothing shared  | Has a gradient of its own      |
    | one_loop     | `Factored` beliefs, and nothing shared    | Gains and means together       |
    | own_gains    | Nothing shared                            | Both stages for each trial     |
    | blocked      | A filter with enough trials, on a CPU     | Several steps as one matrix    |
    | shared_gains | Otherwise                                 | One pass of gains for all      |

    Only own_gains and shared_gains call every stage, so a subclass with one of its own takes those.
    """
    (*trials, length, channels), states = y.shape, system.size
    stages = (getattr(type(estimator), name) for name in Stages.__abstractmethods__)
    is_ours = all(stage.__module__.startswith("covest_jax.") for stage in stages)
    may_skip = is_ours and estimator.linear and not getattr(estimator, "parallel", False)
    is_step, shares = isinstance(system, System), bool(trials and record.same_gaps)
    outputs = channels if verb.of_samples else math.prod(estimator.output_shape)
    steps = block_length(states, channels, outputs)
    if may_skip and is_step and type(system.update) is Kalman and not shares:
        if system.care.factored:
            return Method.ONE_LOOP
        if isinstance(verb, verbs.LogLikelihood) and not verb.marginal:
            is_long = not trials and segments.pay(estimator.model, system, record)
            return Method.SEGMENTS if is_long else Method.ADJOINT
    has_gains = estimator.continuous or (is_step and not system.unknowns)
    # Each row of a block's matrix costs as much as one trial does.
    pays = shares and length >= steps and trials[0] >= steps * channels + states
    if may_skip and pays and has_gains and isinstance(verb, verbs.Filter):
        return Method.BLOCKED
    return Method.SHARED_GAINS if shares else Method.OWN_GAINS


def run_batch(estimator: Stages, verb: Verb, system: PyTree, y: Trials, record: Record) -> Outcome:
    """Run the trials. If their gaps are not known while tracing, the program compares them."""

    def runner(same_gaps: bool) -> Callable[[Trials, Mask | None], Outcome]:
        known = record.replace(same_gaps=same_gaps)
        method = choose_method(estimator, verb, system, y, known)
        return functools.partial(_run_by, method, estimator, verb, system, known)

    if not estimator.linear or record.same_gaps is not None:
        return runner(bool(estimator.linear and record.same_gaps))(y, None)
    # One series may yet be batched by an enclosing `vmap`. Both branches then share one trace.
    with_own = runner(False) if y.ndim > 2 else jax.jit(runner(False))
    with_shared, (observed, same) = runner(True) if y.ndim > 2 else with_own, common_mask(y)

    def with_shared_gains(rows: Array) -> Outcome:
        return with_shared(rows.reshape(y.shape), observed).unshared()

    @jax.checkpoint  # Without it, a gradient would fill in the unused branch's intermediates.
    def with_own_gains(rows: Array) -> Outcome:
        own = rows.reshape(y.shape)
        return with_own(own, None if y.ndim > 2 else ~jnp.isnan(own))

    return jax.lax.cond(same, with_shared_gains, with_own_gains, as_rows(y))


def _run_by(
    method: Method,
    estimator: Stages,
    verb: Verb,
    system: PyTree,
    record: Record,
    y: Trials,
    observed: Mask | None,
) -> Outcome:
    """Run the other two stages. `observed` is a mask that no enclosing `vmap` batches."""

    def alone(trial: Float[Array, "N m"]) -> Outcome:
        checks: list[Check] = []
        if method is Method.OWN_GAINS:
            mask = ~jnp.isnan(trial) if observed is None else observed
            gains, checks = estimator._gains(system, mask)
            found = estimator._result(gains, trial, verb)
        elif method is Method.ONE_LOOP:
            found = estimator._read(run_filter(system, trial, observed), verb)
        elif method is Method.ADJOINT:
            found = Result.of_likelihood(*fused_log_likelihood(system, trial, observed))
        else:
            found = Result.of_likelihood(
                *segments.log_likelihood(estimator.model, system, record, trial)
            )
        return Outcome(found.own | found.shared, {}, Faults.of(checks + found.checks))

    if y.ndim == 2:
        return alone(y)
    # These are the most states whose own gains still run about as fast under `vmap` as in turn.
    most = 3 if y.shape[-1] == 1 else 9 if estimator.linear else 4
    is_small = record.same_gaps or (isinstance(system, System) and system.size <= most)
    layout = choose_layout(len(y), bool(is_small))

    def by_platform(function: Callable[[Array], Tree], y: Trials, on_cpu: Any = None) -> Tree:
        """An accelerator wants all trials at once. The program may be exported to one."""
        differs = on_cpu or layout is not Layout.VMAPPED
        on_cpu = on_cpu or functools.partial(map_trials, function, layout=layout)
        if record.portable and differs:
            return jax.lax.platform_dependent(y, cpu=on_cpu, default=jax.vmap(function))
        return (on_cpu if jax.default_backend() == "cpu" else jax.vmap(function))(y)

    if not record.same_gaps:
        return by_platform(jax.jit(alone), y)

    @compiled  # Its four callers then share one trace.
    def with_gains(gains: Gains, trial: Float[Array, "N m"]) -> Outcome:
        own, shared, checks = estimator._result(gains, trial, verb)
        return Outcome(own, shared, Faults.of(checks))

    def plainly(gains: Gains, y: Trials, observed: Mask, on_cpu: Any = None) -> PyTree:
        return by_platform(
            lambda own: with_gains(gains, enforce_mask(observed, own))[::2], y, on_cpu
        )

    def in_blocks(gains: Gains, observed: Mask, y: Trials) -> tuple[Fields, Faults]:
        means, found = blocked_filter(gains, y, observed)
        lost = lost_by_size(lambda own: with_gains(gains, own).own["lost"], gains, y, found)
        own = {"mean": means.reshape(len(y), *one.own["mean"].shape), "lost": lost}
        return own, Faults.of([sample_check(found[:, 0])])

    def fast(gains: Gains, y: Trials, observed: Mask) -> PyTree:
        return plainly(gains, y, observed, functools.partial(in_blocks, gains, observed))

    observed = ~jnp.isnan(y[0]) if observed is None else observed
    gains, checks = estimator._gains(system, observed)
    one = with_gains(gains, jnp.zeros(y.shape[1:]))  # Any samples give the shared fields.
    run = (
        functools.partial(unless_differentiated, fast, plainly)
        if method is Method.BLOCKED
        else plainly
    )
    own, faults = run(gains, y, observed)
    return Outcome(own, one.shared, Faults.of(checks).then(faults))
