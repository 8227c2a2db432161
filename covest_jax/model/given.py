"""What a call may give besides its samples: known inputs, and the first state."""

import dataclasses
from collections.abc import Callable

import numpy as np

from covest_jax.core.arrays import Numbers, Values, as_floats
from covest_jax.kalman.gaussian import Gaussian
from covest_jax.kernels import LinearSystem, StateSpace
from covest_jax.kernels.base import leaves_of, parts_of
from covest_jax.model.model import Model
from covest_jax.model.noise import Correlated

#: It gives the trials' axes and the number of samples, if the model has this `sample_shape`.
Layout = Callable[[tuple[int, ...]], tuple[tuple[int, ...], int | None]]


def layout_of(shape: tuple[int, ...]) -> Layout:
    """Read the shape of y."""

    def layout(sample: tuple[int, ...]) -> tuple[tuple[int, ...], int | None]:
        axis = len(shape) - len(sample) - 1
        return shape[:axis], shape[axis] if axis >= 0 and shape[axis + 1 :] == sample else None

    return layout


def bound(model: Model, inputs: Numbers, layout: Layout) -> Model:
    """Find the shape of one row of the inputs, and so that of what the model's functions return.

    It is the first under which the inputs fit the samples: a vector, a number, or more axes.
    """
    shape, fitting, errors = as_floats(inputs, "inputs").shape, [], []
    for rank in (rank for rank in (1, 0, 2, 3) if rank < len(shape)):
        axis = len(shape) - rank - 1
        try:
            row = shape[axis + 1 :]
            bound = model if model._row == row else dataclasses.replace(model, _row=row)
        except (TypeError, ValueError) as error:
            errors.append(error)
            continue
        trials, length = layout(bound.sample_shape)
        fits = length is not None and shape[:axis] in ((), trials) and shape[axis] >= length
        fits = fits and model._controls in (0, np.prod(row))
        if fits and shape[axis] == length:
            return bound
        fitting.append((not fits, bound))
    if not fitting:
        raise errors[0] if errors else ValueError("inputs must have a row for each sample.")
    return min(fitting, key=lambda pair: pair[0])[1]  # Later checks name what does not fit.


def as_inputs(
    model: Model, inputs: Numbers | None, trials: tuple[int, ...], length: int, future: bool = False
) -> Values | None:
    """Check the inputs, and make each row flat. With `future`, they may go on past the samples."""
    count = model.input_count
    if inputs is None and count:
        user = "The LinearSystem has a B, so it" if model._row is None else "This estimator"
        raise ValueError(f"{user} needs `inputs` of shape ({length}, {count}).")
    if inputs is None:
        return None
    if not count:
        raise ValueError(
            "inputs were given, but the model has no LinearSystem with a B to take them, and no "
            "function such as h(x, u) to read them."
        )
    given = as_floats(inputs, "inputs")
    shapes = [(count,), ()] if model._row is None else [model._row, (count,)]
    for row in (row for row in shapes if np.prod(row) == count and given.ndim > len(row)):
        *leading, rows = given.shape[: given.ndim - len(row)]
        fits = rows >= length if future else rows == length
        if fits and given.shape[len(leading) + 1 :] == row and tuple(leading) in ((), trials):
            return given.reshape(*leading, rows, count)
    row = shapes[0] if np.prod(shapes[0]) == count else (count,)
    each = f", or {(*trials, length, *row)} for trials that differ" if trials else ""
    raise ValueError(f"inputs must have shape {(length, *row)}{each}; got {given.shape}.")


def as_initial(model: Model, initial: Gaussian, trials: tuple[int, ...]) -> tuple[Values, Values]:
    if not isinstance(initial, Gaussian):
        raise TypeError(f"initial must be a Gaussian(mean, covariance), got {initial!r:.60}.")
    kernels = leaves_of(model.signal)
    is_stated = all(isinstance(own, LinearSystem | StateSpace) for own in kernels)
    is_sum = len(parts_of(model.signal)) == len(kernels)
    if not (is_stated and is_sum) or isinstance(model.colored, Correlated):
        raise ValueError(
            "initial is for a signal that is stated by its state: a LinearSystem, a StateSpace, or "
            "a sum of those, with no Correlated noise. Write the kernel as one."
        )
    size = sum(own.order if isinstance(own, LinearSystem) else len(own.F) for own in kernels)  # type: ignore[attr-defined]
    mean, covariance = initial.mean, initial.covariance
    if mean.shape[-1] != size or {mean.shape[:-1], covariance.shape[:-2]} - {(), trials}:
        each = f", each maybe after the trials' axes {trials}" if trials else ""
        raise ValueError(
            f"The signal has {size} states, so initial needs a mean of shape {(size,)} and a "
            f"covariance of shape {(size, size)}{each}; got {mean.shape} and {covariance.shape}."
        )
    return mean, covariance
