"""What a kernel is, and how kernels combine."""

import abc
import functools
import itertools
import math
from collections.abc import Iterable
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from covest_jax.core.arrays import Flags, Numbers, Scalar, Values, as_floats, namespace
from covest_jax.core.errors import Check, Faults, Status, raise_or_fill
from covest_jax.core.jit import compiled
from covest_jax.core.parameters import (
    Parameterized,
    named_modules,
    parameter,
    parameter_checks,
    show,
    unnamed_field,
)
from covest_jax.core.times import Clock, Times, as_numbers, clock_of
from covest_jax.kernels.block import Block, check_size, merged, rates_of
from covest_jax.kernels.spectra import density
from covest_jax.linalg import Form
from covest_jax.linalg.matrix import total


class Kernel(Parameterized):
    """The base of every kernel. A kernel is a covariance function with a state-space form.

    It is an Equinox module whose leaves are its parameters, in natural units. Kernels combine with
    `+`, `*` and a scalar factor. A sum adds their states, and a product multiplies them. To write a
    new one, subclass `Stationary`.

    Examples:
        >>> kernel = 2.0 * cj.kernels.Exponential(scale=10.0) + cj.kernels.Constant(1.0)
        >>> print(kernel(0.0, np.array([0.0, 10.0])).round(2))
        [3.   1.74]
    """

    # NumPy then leaves `array * kernel` to the kernel.
    __array_ufunc__ = None
    #: Whether its output changes with time.
    reads_time: ClassVar[bool] = False
    #: Whether it starts from unknown values, with a flat prior.
    diffuse: ClassVar[bool] = False
    #: Whether its slope means that of its drift, which leaves out the walk of its coefficients.
    has_drift: ClassVar[bool] = False
    #: Whether its block gives the first state's mean and variance, and no later ones.
    starts_at_first_sample: ClassVar[bool] = False
    #: Whether it is the product of the kernels inside it.
    multiplies: ClassVar[bool] = False

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the signal at one time: () or (n,)."""
        return ()

    @property
    def start(self) -> float | None:
        """The time before which this kernel, leaving aside those inside it, is undefined."""
        return None

    @property
    def lattice(self) -> float | None:
        """The step between the times at which this kernel exists, if not all times."""
        return None

    @property
    def stationary(self) -> bool:
        """Whether it depends on t - s alone."""
        return all(k.start is None and not (k.reads_time or k.diffuse) for k in kernels_in(self))

    @abc.abstractmethod
    def blocks(self, clock: Clock, step: Values) -> list[Block]:
        """The state-space form at the clock's times, each reached by a `step`."""

    def time_checks(self, clock: Clock, step: Values) -> list[Check]:
        """Conditions on the times, for this kernel but not those inside it."""
        if self.start is None:
            return []
        earliest = clock.since(self.start).min()
        message = (
            f"{type(self).__name__} starts at its origin, {self.start:g}, but is needed {{}} "
            "earlier. Give it an earlier `origin`."
        )
        return [Check(earliest < -clock.rounding, Status.BAD_TIMES, message, -earliest)]

    def variance_drifts(self, steps: Values) -> Flags | None:
        """Whether its noise moves the state's variance from what its blocks claim, if it could."""
        return None

    def _can_scale(self, sizes: set[str], parts: list[bool]) -> bool:
        """Whether a fit can multiply it by a number, given its learnt sizes and its parts' say."""
        if not parts:
            return bool(sizes)
        return any("." not in size for size in sizes) or (any if self.multiplies else all)(parts)

    def _repeated(self, learnt: set[str], scalable: list[str]) -> tuple[list[str], list[str]]:
        """List the learnt fields, and the parts that a fit can scale, whose size another sets."""
        return [], scalable[1:] if self.multiplies else []

    def __call__(self, t: Times, s: Times, *, throw: bool = True) -> Float[Array, "..."]:
        """Evaluate the covariance E[x(t) x(s)ᵀ].

        Args:
            t: times, of any shape.
            s: other times.
            throw: whether a bad value raises an error, or gives NaN.

        Returns:
            An array of shape `t.shape + s.shape`, followed by `(n, n)` for a vector signal.
        """
        refuse_diffuse(self, "K(t, s)")
        t, s = as_numbers(t), as_numbers(s, "s")
        xp = namespace(t, s)
        lag = xp.subtract(t.reshape(-1, 1), s.reshape(1, -1))
        later = xp.where(lag >= 0, t.reshape(-1, 1), s.reshape(1, -1))
        earlier = xp.where(lag >= 0, s.reshape(1, -1), t.reshape(-1, 1))
        clocks = clock_of(later.ravel()), clock_of(earlier.ravel())
        values = raise_or_fill(*_covariance(self, *clocks, lag.ravel()), throw)
        return values.reshape(t.shape + s.shape + 2 * self.shape)

    def spectrum(self, f: Numbers, *, throw: bool = True) -> Float[Array, "..."]:
        """Evaluate the two-sided spectral density of a stationary kernel.

        It integrates to the variance. For a kernel with a `step`, that integral runs up to half the
        sampling rate each way.

        Args:
            f: the frequencies, in cycles per unit time.
            throw: whether a bad value raises an error, or gives NaN.

        Returns:
            An array shaped like `f`. A vector signal has a complex `(n, n)` matrix at each
                frequency.
        """
        if not self.stationary:
            raise ValueError(f"Only a stationary kernel has a spectrum, and {self!r:.80} is not.")
        f = as_floats(f, "f")
        values = raise_or_fill(*spectrum_of(self, f.ravel()), throw)
        return values.reshape(f.shape + 2 * self.shape)

    def __add__(self, other: "Kernel | Scalar") -> "Kernel":
        if isinstance(other, Kernel):
            return Sum(_flattened(Sum, self, other))
        if isinstance(other, int) and other == 0:  # The built-in `sum` starts there.
            return self
        raise TypeError(
            f"Only kernels add to a kernel, got {other!r}. "
            "For an unknown offset, add kernels.Constant(variance=...)."
        )

    def __mul__(self, other: "Kernel | Scalar") -> "Kernel":
        if isinstance(other, Kernel):
            return Product(_flattened(Product, self, other))
        if isinstance(self, Scaled):
            return Scaled(self.kernel, self.factor * other)
        return Scaled(self, other)

    def __radd__(self, other: "Kernel | Scalar") -> "Kernel":
        return self + other

    def __rmul__(self, other: "Kernel | Scalar") -> "Kernel":
        return self * other


def _flattened(kind: "type[Sum] | type[Product]", *kernels: Kernel) -> tuple[Kernel, ...]:
    return tuple(p for k in kernels for p in (k.parts if isinstance(k, kind) else (k,)))


def kernels_in(tree: object) -> list[Kernel]:
    return [named.value for named in named_modules(tree) if isinstance(named.value, Kernel)]


def leaves_of(tree: object) -> list[Kernel]:
    """List the kernels in `tree` that hold no other kernel."""
    return [kernel for kernel in kernels_in(tree) if len(kernels_in(kernel)) == 1]


def diffuse_names(tree: object) -> str:
    """Name the kernels in `tree` that have a diffuse start. The text is empty if none does."""
    return " and ".join(dict.fromkeys(type(k).__name__ for k in kernels_in(tree) if k.diffuse))


def refuse_diffuse(tree: object, user: str) -> None:
    if names := diffuse_names(tree):
        raise ValueError(
            f"{user} needs a proper prior, which the unknown start of {names} is not. "
            "Kernels that have one are Constant + Wiener for a level, and Periodic for a season."
        )


def refuse_as_factor(tree: object, user: str) -> None:
    """A factor's variance must be known at every time, and its mean must be 0."""
    refuse_diffuse(tree, user)
    if any(kernel.starts_at_first_sample for kernel in kernels_in(tree)):
        raise ValueError(
            f"{user} cannot hold a LinearSystem, whose state has a mean. Use ARMA or StateSpace."
        )


def stationarity_checks(tree: object, steps: Values, needed: Flags, user: str) -> list[Check]:
    """Refuse kernels whose blocks give a variance that holds at the first time alone."""
    found = ((kernel, kernel.variance_drifts(steps)) for kernel in kernels_in(tree))
    return [
        Check(
            needed & drifts,
            Status.BAD_PARAMETER,
            f"{user} needs the variance at every time, but that of {type(kernel).__name__} does "
            "not stay at its state_variance. Write it as a kernels.LinearSystem or a "
            "kernels.StateSpace, with an `initial_variance`.",
        )
        for kernel, drifts in found
        if drifts is not None
    ]


def all_time_checks(tree: object, clock: Clock, step: Values) -> list[Check]:
    """The conditions on the times of every kernel in `tree`."""
    return [check for kernel in kernels_in(tree) for check in kernel.time_checks(clock, step)]


def covariances(
    kernel: Kernel, later: Clock, earlier: Clock, lag: Float[Array, " pairs"]
) -> Float[Array, "pairs n n"]:
    """K(later, earlier), for pairs of times that are `lag` apart."""
    pairs = zip(kernel.blocks(later, lag), kernel.blocks(earlier, lag), strict=True)
    values = total((a.output @ (a.transition @ b.state_with_output)).array() for a, b in pairs)
    return jnp.broadcast_to(values, lag.shape + values.shape[-2:])


@compiled
def _covariance(
    kernel: Kernel, later: Clock, earlier: Clock, lag: Float[Array, " pairs"]
) -> tuple[Float[Array, "pairs n n"], Faults]:
    values = covariances(kernel, later, earlier, jnp.abs(lag))
    checks = parameter_checks(kernel) + all_time_checks(kernel, earlier, jnp.abs(lag))
    checks += stationarity_checks(kernel, jnp.abs(lag), True, "K(t, s)")
    return jnp.where(lag[:, None, None] >= 0, values, values.mT), Faults.of(checks)


@compiled
def spectrum_of(kernel: Kernel, f: Values) -> tuple[Array, Faults]:
    """For a kernel that is not stationary, this is the pseudo-spectrum of its changes."""
    lattice = max((part.lattice or 0 for part in kernels_in(kernel)), default=0) or None

    def over(step: Values) -> Block:
        return merged(kernel.blocks(clock_of(jnp.zeros(())), step), Form(unrolled=False))

    block = rates_of(over) if lattice is None else over(jnp.asarray(lattice))
    values, damped = density(block, lattice, f)
    message = (
        "The kernel has a part that never fades, as Constant and Periodic do, so its spectrum has "
        "lines and no density. Multiply that part by an Exponential, or leave it out."
    )
    checks = [*parameter_checks(kernel), Check(~damped, Status.BAD_PARAMETER, message)]
    return values if kernel.shape else jnp.maximum(values.real, 0), Faults.of(checks)


def as_parts(parts: Iterable[Kernel]) -> tuple[Kernel, ...]:
    found = (parts,) if isinstance(parts, Kernel) else tuple(parts)
    if not found or not all(isinstance(part, Kernel) for part in found):
        raise TypeError(f"Expected a list of one or more kernels, got {parts!r}.")
    return found


def _bracketed(kernel: Kernel) -> str:
    return f"({kernel!r})" if isinstance(kernel, Sum) else repr(kernel)


class Sum(Kernel):
    """The covariance of a sum of independent signals. `a + b` makes one.

    Args:
        parts: the kernels that are added.
    """

    parts: tuple[Kernel, ...] = unnamed_field(converter=as_parts)

    def validate(self) -> None:
        shapes = [part.shape for part in self.parts]
        if len(set(shapes)) > 1:
            raise ValueError(
                f"Kernels of signals with shapes {shapes} cannot be added. "
                "Spread a scalar kernel over the outputs with kernels.Mixture."
            )

    @property
    def shape(self) -> tuple[int, ...]:
        return self.parts[0].shape

    def blocks(self, clock: Clock, step: Values) -> list[Block]:
        return [block for part in self.parts for block in part.blocks(clock, step)]

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.parts))


class Product(Kernel):
    """The entry-wise product of covariances. `a * b` makes one.

    Args:
        parts: the kernels that are multiplied.
    """

    parts: tuple[Kernel, ...] = unnamed_field(converter=as_parts)

    multiplies: ClassVar[bool] = True

    def validate(self) -> None:
        refuse_as_factor(self, "A product of kernels")
        shapes = [part.shape for part in self.parts]
        if len(set(shapes) - {()}) > 1:
            raise ValueError(f"Kernels of signals with shapes {shapes} cannot be multiplied.")

    @property
    def shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(*(part.shape for part in self.parts))

    def time_checks(self, clock: Clock, step: Values) -> list[Check]:
        return stationarity_checks(self.parts, step, True, "A product of kernels")

    def blocks(self, clock: Clock, step: Values) -> list[Block]:
        factors = [part.blocks(clock, step) for part in self.parts]
        check_size(math.prod(sum(block.size for block in blocks) for blocks in factors))
        return [functools.reduce(Block.multiplied, term) for term in itertools.product(*factors)]

    def __repr__(self) -> str:
        return " * ".join(map(_bracketed, self.parts))


class Scaled(Kernel):
    """A covariance times a number. `factor * kernel` makes one.

    Args:
        kernel: the kernel.
        factor: a number that is not negative.
    """

    kernel: Kernel = unnamed_field()
    factor: Scalar = parameter("variance", "factor")

    @property
    def shape(self) -> tuple[int, ...]:
        return self.kernel.shape

    def _repeated(self, learnt: set[str], scalable: list[str]) -> tuple[list[str], list[str]]:
        return ["factor"] if scalable else [], []

    def blocks(self, clock: Clock, step: Values) -> list[Block]:
        return [block.scaled(self.factor) for block in self.kernel.blocks(clock, step)]

    def __repr__(self) -> str:
        return f"{show(self.factor)} * {_bracketed(self.kernel)}"


def parts_of(kernel: Kernel) -> tuple[Kernel, ...]:
    """List the terms of a sum. Any other kernel is its own one part."""
    if isinstance(kernel, Scaled) and isinstance(kernel.kernel, Sum):
        return tuple(Scaled(part, kernel.factor) for part in kernel.kernel.parts)
    return kernel.parts if isinstance(kernel, Sum) else (kernel,)
