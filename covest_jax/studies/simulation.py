"""Exact draws from a model."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from covest_jax.core.arrays import (
    Numbers,
    Tree,
    Values,
    epsilon,
    float_type,
    is_traced,
    readable,
    whole_number,
)
from covest_jax.core.errors import Check, Faults, raise_or_fill
from covest_jax.core.jit import compiled
from covest_jax.core.parameters import named_leaves, parameter_checks
from covest_jax.core.times import Timeline, Times, as_timeline
from covest_jax.core.unstable import is_top_level
from covest_jax.estimators import verbs
from covest_jax.estimators.base import Estimator
from covest_jax.estimators.precision import in_float64, unless_users_code_fails
from covest_jax.kalman.gaussian import Gaussian
from covest_jax.kernels.base import all_time_checks
from covest_jax.kernels.block import Block, merged
from covest_jax.linalg import (
    Dense,
    Matrix,
    block_diagonal,
    form_for,
    plus,
    scan,
    semidefinite_root,
    side_by_side,
    take,
    where,
)
from covest_jax.model.dropouts import memory_of
from covest_jax.model.given import as_initial, as_inputs, bound
from covest_jax.model.model import Model
from covest_jax.model.record import Record
from covest_jax.model.schedule import (
    Schedule,
    channel_variance,
    drive_of,
    input_checks,
    mean_at,
    probabilities,
    schedule_of,
    timeline_checks,
    white_checks,
)
from covest_jax.model.system import joint_blocks
from covest_jax.studies.innovation_form import with_state

_THREEFRY = "threefry2x32"
# Rounding by this part of a deviation adds under a thousandth to the variance of the noise.
_COARSEST = 0.1


class Trial(NamedTuple):
    """A draw from a model.

    Attributes:
        signal: x, of shape (..., N) or (..., N, n).
        observed: y, of shape (..., N) or (..., N, m).
        present: U, of shape (..., N). It is shaped like `signal` when it is drawn per point, and
            like `observed` when it is drawn per channel.
        colored: the colored noise, shaped like `observed`; `None` if there is none.
        outlier: which samples are outliers, of shape (..., N); `None` if the model has none.
    """

    signal: Float[Array, "..."]
    observed: Float[Array, "..."]
    present: Bool[Array, "... N"]
    colored: Float[Array, "..."] | None = None

    @property
    def outlier(self) -> Bool[Array, "... N"] | None:
        return getattr(self, "_outlier", None)


class _TrialWithOutliers(Trial):
    """It holds the outliers beside the four entries, so that every trial unpacks alike."""

    @staticmethod
    def of(_: None, leaves: Sequence[PyTree]) -> "_TrialWithOutliers":
        trial = _TrialWithOutliers(*leaves[:4])
        vars(trial)["_outlier"] = leaves[4]
        return trial


jax.tree_util.register_pytree_node(
    _TrialWithOutliers, lambda trial: ((*trial, trial.outlier), None), _TrialWithOutliers.of
)


def check_key(key: object) -> None:
    if isinstance(key, int | np.integer | None):
        raise TypeError(f"key must be a JAX random key, such as jax.random.key(0), got {key!r}.")


def _steady(key: PRNGKeyArray) -> PRNGKeyArray:
    """Make a threefry key of any other kind, whose draws under `vmap` would depend on the batch."""
    if str(jax.random.key_impl(key)) == _THREEFRY:
        return key
    return functools.reduce(
        jax.random.fold_in, jax.random.key_data(key), jax.random.key(0, impl=_THREEFRY)
    )


def trial_keys(key: PRNGKeyArray, numbers: Int[Array, " trials"]) -> PRNGKeyArray:
    if str(jax.random.key_impl(key)) == _THREEFRY:
        return jax.vmap(lambda number: jax.random.fold_in(key, number))(numbers)
    return jax.lax.map(lambda number: _steady(jax.random.fold_in(key, number)), numbers)


def simulate(
    model: Model,
    t: Times,
    *,
    key: PRNGKeyArray,
    trials: int | None = None,
    throw: bool = True,
    inputs: Numbers | None = None,
    initial: Gaussian | None = None,
) -> Trial:
    """Draw a signal and its samples from a model, with no discretization error.

    The draw is differentiable in the parameters of the kernel and the noise. A flat prior cannot be
    drawn from, so the unknowns of a kernel such as `LocalLevel` are taken as 0 one step before the
    first sample. No estimator's error depends on that choice.

    Args:
        model: the `Model` to draw from.
        t: a `Grid`, or the times of the samples.
        key: the random key.
        trials: the length of a leading axis. Trial i is the draw for `jax.random.fold_in(key, i)`.
        throw: whether a bad value raises an error, or gives NaN.
        inputs: the known inputs, of shape `(N, k)` or `(trials, N, k)`.
        initial: the `Gaussian` from which the first state is drawn. It may have an axis of trials.

    Returns:
        A `Trial`. Outside `jit` it holds NumPy arrays in float64, of the same random numbers, if
        the samples lie so far from 0 that float32 would round away their detail.

    Examples:
        >>> model = cj.Model(cj.kernels.Matern32(), cj.White(0.1))
        >>> cj.simulate(model, cj.Grid(0.1, 50), key=jax.random.key(0), trials=8).observed.shape
        (8, 50)
    """
    if not isinstance(model, Model):
        raise TypeError(f"simulate takes a Model, got {type(model).__name__}.")
    check_key(key)
    _check_range(model)
    count = None if trials is None else whole_number(trials, "trials", 1)
    leading = () if count is None else (count,)
    model = bound_to_times(model, inputs, t, leading)
    timeline = model.timeline(t)
    inputs = as_inputs(model, inputs, leading, len(timeline))
    start = None if initial is None else as_initial(model, initial, leading)
    call = model, timeline, key, count, inputs, start
    drawn = _simulate(*call)
    if float_type() == np.float32 and is_top_level() and np.max(drawn[2]) > _COARSEST:
        wide = functools.partial(in_float64, _simulate, *call, "float32")
        again = unless_users_code_fails(model, wide, lambda: drawn)
        # Samples that are constant in float64 too have lost nothing.
        drawn = again if np.max(again[2]) < np.inf else drawn
    return raise_or_fill(*drawn[:2], throw)


def bound_to_times(
    part: Tree, inputs: Numbers | None, t: Times, trials: tuple[int, ...] = ()
) -> Tree:
    """Show the inputs at these times to a model or an estimator. Anything else stays as it is."""

    def layout(_: tuple[int, ...]) -> tuple[tuple[int, ...], int]:
        return trials, len(as_timeline(t))

    if isinstance(part, Estimator):
        return part.bound(inputs, layout)
    is_reader = isinstance(part, Model) and part.reads_inputs and inputs is not None
    return bound(part, inputs, layout) if is_reader else part  # type: ignore[return-value, arg-type]


def _check_range(model: Model) -> None:
    if float_type() == np.float32 and not is_traced(model):
        named = (own for own in named_leaves(model) if own.spec.role == "variance")
        sizes = [np.max(readable(own.value)) for own in named]
        if 0 < max(sizes, default=1) < 1e-30:
            raise ValueError(
                "The variances are too small for float32. Rescale the model, or use float64."
            )


@compiled
def _simulate(
    model: Model,
    timeline: Timeline,
    key: PRNGKeyArray,
    trials: int | None,
    inputs: Values | None,
    initial: tuple[Values, Values] | None,
    drawn_as: str | None = None,
) -> tuple[Trial, Faults, Values]:
    """The last result is each trial's rounding, over its noise and a hundredth of its spread."""

    def one(
        key: PRNGKeyArray, inputs: Values | None, initial: PyTree
    ) -> tuple[Trial, Faults, Values]:
        schedule = schedule_of(model, timeline, inputs)
        draw, checks = sampler(model.with_initial(initial), schedule, drawn_as)
        trial, sampling = draw(key), schedule.sampling
        noise = (sampling.nominal_noise or sampling.noise).diagonal().array()[..., 0]
        y = trial.observed.reshape(len(timeline), -1)
        detail = jnp.sqrt(noise + 1e-4 * (y - y[0]).var(0))
        rounding = jnp.where(y != 0, epsilon() * abs(y) / detail, 0).max()
        faults = Faults.of(timeline_checks(model, timeline) + checks)
        return trial, faults, jax.lax.stop_gradient(rounding)

    if trials is None:
        trial, faults, rounding = one(_steady(key), inputs, initial)
    else:
        keys = trial_keys(key, jnp.arange(trials))
        each = 0 if inputs is not None and inputs.ndim > 2 else None
        starts = initial and tuple(
            0 if own.ndim > rank else None for own, rank in zip(initial, (1, 2), strict=True)
        )
        trial, faults, rounding = jax.vmap(one, (0, each, starts))(keys, inputs, initial)
    return trial, faults.then(Faults.of(input_checks(inputs))), rounding


def study_timeline(estimator: Estimator, truth: Model, t: Times) -> Timeline:
    """The times of a study, whose true model must give data that the estimator can take."""
    if not isinstance(truth, Model):
        raise TypeError(f"The true model must be a Model, got {type(truth).__name__}.")
    true_shapes = truth.signal.shape, truth.sample_shape
    own_shapes = estimator.output_shape, estimator.model.sample_shape
    if true_shapes != own_shapes:
        raise ValueError(
            f"The true model's signal and samples have shapes {true_shapes}, "
            f"but the estimator's have {own_shapes}."
        )
    return estimator.model.timeline(truth.timeline(t))


def study_inputs(
    models: Sequence[Model], inputs: Numbers | None, timeline: Timeline, verb: str
) -> Values | None:
    """Check the inputs that all trials of a study share. A model with no B does without them."""
    takers = [model for model in models if model.input_count] or models
    return [as_inputs(model, inputs, (), len(timeline), verb == "predict") for model in takers][0]


def true_blocks(
    model: Model, schedule: Schedule, blocks: list[Block]
) -> tuple[list[Block], list[Check]]:
    """Give each of a model's blocks a state that can be drawn."""
    clock, steps = schedule.clock, schedule.steps
    checks = parameter_checks(model) + all_time_checks(model, clock, steps)
    checks += white_checks(model, schedule.queries.record if schedule.queries else schedule)
    pairs = [with_state(block, schedule.length) for block in blocks]
    return [block for block, _ in pairs], checks + [c for _, more in pairs for c in more]


def _root(matrix: Matrix) -> Matrix:
    return Dense(semidefinite_root(matrix.array()))


class _Generator(NamedTuple):
    """Random numbers of this type, which a study keeps when it must go on in float64."""

    dtype: np.dtype

    def normal(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Matrix:
        return Dense(jax.random.normal(key, shape, self.dtype).astype(float_type()))

    def uniform(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        return jax.random.uniform(key, shape, self.dtype).astype(float_type())


def sampler(
    model: Model, schedule: Schedule, drawn_as: str | None = None
) -> tuple[Callable[[PRNGKeyArray], Trial], list[Check]]:
    """The function that draws one trial, with all that trials share computed once."""
    blocks = joint_blocks(model, schedule.clock, schedule.steps)
    blocks, checks = true_blocks(model, schedule, blocks)
    length, n, m = schedule.length, model.outputs, model.channels
    size = sum(block.size for block in blocks)
    form = form_for(size)
    transition = block_diagonal([block.transition for block in blocks], form)
    spread = block_diagonal([_root(block.process_noise) for block in blocks], form)
    first_spread = block_diagonal([_root(take(block.variance, 0)) for block in blocks], form)
    output = form(side_by_side([block.output for block in blocks]))
    random = _Generator(np.dtype(drawn_as or float_type()))
    sampling, drive = schedule.sampling, drive_of(merged(blocks, form), schedule)
    noise_spread = _root(sampling.nominal_noise or sampling.noise)

    def draw(key: PRNGKeyArray) -> Trial:
        state_key, noise_key, presence_key = jax.random.split(key, 3)
        normals = form(random.normal(state_key, (length, size, 1)))

        def step(state: Matrix, inputs: PyTree) -> tuple[Matrix, Matrix]:
            first, transition, spread, output, normal, drive = inputs
            moved = where(first, first_spread @ normal, transition @ state + spread @ normal)
            state = plus(moved, drive)
            return state, output @ state

        inputs = jnp.arange(length) == 0, transition, spread, output, normals, drive
        joint = scan(step, form.zeros(size, 1), inputs, length)[1].array()[..., 0]
        signal = joint[:, :n] + sampling.mean.array()[..., 0]
        present = _presence(model, schedule, random, presence_key)
        noise = noise_spread @ random.normal(noise_key, (length, m, 1))
        observed = _received(model, schedule, signal, present) + noise.array()[..., 0]
        observed, colored = observed.reshape(length, *model.sample_shape), None
        if model.colored is not None:
            colored = joint[:, n:].reshape(length, *model.sample_shape)
            observed = observed + colored
        trial = Trial(signal.reshape(length, *model.signal.shape), observed, present, colored)
        return _with_outliers(model, trial, random, jax.random.fold_in(presence_key, 1))

    return draw, checks


def _presence(
    model: Model, schedule: Schedule, random: _Generator, key: PRNGKeyArray
) -> Bool[Array, "N ..."]:
    each = {"sample": (), "point": model.signal.shape, "channel": model.sample_shape}[model.dropout]
    uniform = random.uniform(key, (*each, schedule.length)).T.reshape(schedule.length, -1)
    p = probabilities(schedule.sampling.p).array()[..., 0]
    if model.persistence is None:
        return (uniform < p).reshape(-1, *each)

    def advance(excess: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        present = inputs[0] < p + inputs[1] * excess
        return present - p, present

    memory = jnp.broadcast_to(memory_of(model, schedule), schedule.length)
    _, present = jax.lax.scan(advance, jnp.zeros(uniform.shape[1]), (uniform, memory))
    return present.reshape(-1, *each)


def _received(
    model: Model, schedule: Schedule, signal: Float[Array, "N n"], present: Bool[Array, "N ..."]
) -> Float[Array, "N m"]:
    present, sampling = present.reshape(len(signal), -1), schedule.sampling
    if callable(model.observation):
        rows = schedule.present_inputs and schedule.present_inputs.array()[..., 0]
        seen = jax.vmap(lambda x, u, t: model.observed(x, model.as_given(u), t))
        return present * seen(signal, rows, schedule.clock.since(0.0))
    if model.dropout == "channel":
        return present * (sampling.observation @ Dense(signal[..., None])).array()[..., 0]
    return (sampling.observation @ Dense((signal * present)[..., None])).array()[..., 0]


def _with_outliers(model: Model, trial: Trial, random: _Generator, key: PRNGKeyArray) -> Trial:
    if model.outliers is None:
        return trial
    (which, size), length = jax.random.split(key), len(trial.observed)
    struck = random.uniform(which, (length,)) < model.outliers.probability
    normals = random.normal(size, (length, model.channels, 1))
    added = (_root(channel_variance(model, model.outliers.variance)) @ normals).scaled(struck)
    observed = trial.observed + added.array().reshape(trial.observed.shape)
    return _TrialWithOutliers.of(None, (*trial._replace(observed=observed), struck))


class Draws(NamedTuple):
    record: Record
    targets: Float[Array, "trials entries ..."]
    faults: Faults


def true_schedule(
    truth: Model, timeline: Timeline, verb: verbs.Verb, inputs: Values | None
) -> Schedule:
    """Give the times that the verb steps through, with the true mean at each."""
    schedule = verb.schedule(schedule_of(truth, timeline, inputs))
    sampling = schedule.sampling._replace(mean=mean_at(truth, schedule.clock))
    return schedule._replace(sampling=sampling)


@compiled
def draw_trials(
    truth: Model,
    timeline: Timeline,
    verb: verbs.Estimation,
    key: PRNGKeyArray,
    numbers: Int[Array, " trials"],
    received: bool = False,
    inputs: Values | None = None,
    drawn_as: str | None = None,
) -> Draws:
    """Draw numbered trials, with what the verb estimates: x, or with `received`, U·x."""
    schedule, length = true_schedule(truth, timeline, verb, inputs), len(timeline)
    draw, checks = sampler(truth, schedule, drawn_as)
    trials = jax.vmap(draw)(trial_keys(key, numbers))
    targets = trials.signal
    if received:
        shape = (*targets.shape[:2], *(-1 for _ in truth.signal.shape))
        targets = targets * trials.present.reshape(shape)
    record = Record(trials.observed[:, verb.sample_rows], timeline, True, inputs=inputs)
    faults = Faults.of(timeline_checks(truth, timeline) + checks)
    return Draws(record, targets[:, verb.rows(length)], faults)
