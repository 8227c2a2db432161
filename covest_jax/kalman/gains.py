"""The covariance half of a linear filter, which trials with the same gaps share."""

import jax.numpy as jnp
from jaxtyping import Array, Bool

from covest_jax.core.errors import Check, Status
from covest_jax.kalman import parallel, steady_state
from covest_jax.kalman.forward import Gains, filtered_of, keeping_step
from covest_jax.kalman.system import System
from covest_jax.linalg import columns, over_times, scan, take


def kalman_gains(
    system: System, observed: Bool[Array, "N m"], in_parallel: bool = False
) -> tuple[Gains, list[Check]]:
    """Run the filter on samples that equal their mean, and keep what does not depend on them."""
    inside, length = system._replace(drive=None).with_factors(), len(observed)
    inputs = inside, system.offset, columns(observed.astype(float), system.form)
    in_parallel = in_parallel and system.resumed is None and not system.care.factored
    if in_parallel:
        entering, used = parallel.entering_covariances(keeping_step, inputs, length)
        is_first = jnp.arange(length) == 0
        states = inside.initial_state._replace(covariance=entering, is_first=is_first)
        states, kept = over_times(lambda now: keeping_step(*now), (states, inputs))
        last = take(states, -1)._replace(extremes=states.extremes.over_times())
    elif steady_state.may_pay(inside, length):
        last, kept = steady_state.scan_until_steady(inside, observed)
    else:
        last, kept = scan(keeping_step, inside.initial_state, inputs)
    gains, *_, (broken, _), _ = filtered_of(system, last, kept, length)
    if not in_parallel:
        return gains, [broken]
    message = "The parallel scan needs noise in every sample. Add some, or pass parallel=False."
    lost = Check((~used & (kept.passage.precision.array() != 0)).any(), Status.BREAKDOWN, message)
    rounding = gains.rounding._replace(measured=parallel.disagreement(entering, states.covariance))
    return gains._replace(parallel=True, rounding=rounding), [lost, broken]
