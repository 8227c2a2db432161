"""The solver, the controller and the adjoint that a user may choose."""

import diffrax
import equinox as eqx

# diffrax would size these for the most steps, and keep 1,400 for each interval of the record.
_CHECKPOINTS = 90


def _adapts(controller: object) -> bool:
    return isinstance(controller, diffrax.AbstractAdaptiveStepSizeController | None)


class Integration(eqx.Module):
    """The user's choices; `None` leaves one to the library."""

    solver: diffrax.AbstractSolver | None = None
    controller: diffrax.AbstractStepSizeController | None = None
    adjoint: diffrax.AbstractAdjoint | None = None

    @property
    def chosen_solver(self) -> diffrax.AbstractSolver:
        """Adaptive steps need an error estimate. A solver without one gets it from half steps."""
        solver = self.solver or diffrax.Tsit5()
        has_estimate = isinstance(solver, diffrax.AbstractAdaptiveSolver)
        return (
            diffrax.HalfSolver(solver) if _adapts(self.controller) and not has_estimate else solver
        )

    @property
    def chosen_adjoint(self) -> diffrax.AbstractAdjoint:
        adjoint = self.adjoint or diffrax.ForwardMode()
        if isinstance(adjoint, diffrax.RecursiveCheckpointAdjoint) and adjoint.checkpoints is None:
            return diffrax.RecursiveCheckpointAdjoint(_CHECKPOINTS)
        return adjoint


def check_options(solver: object, controller: object, adjoint: object) -> None:
    """Refuse a user's choices that cannot solve an interval, with what to choose instead."""
    kinds = (
        ("solver", solver, diffrax.AbstractSolver, "Dopri5()"),
        (
            "stepsize_controller",
            controller,
            diffrax.AbstractStepSizeController,
            "PIDController(...)",
        ),
        ("adjoint", adjoint, diffrax.AbstractAdjoint, "RecursiveCheckpointAdjoint()"),
    )
    for name, given, kind, example in kinds:
        if not isinstance(given, kind | None):
            raise TypeError(f"{name} must be an instance such as diffrax.{example}, got {given!r}.")
    if isinstance(controller, diffrax.StepTo):
        raise ValueError(
            "StepTo fixes absolute times, but each step of the record is solved on its own. "
            "Use ConstantStepSize or PIDController, or pass covest_jax.terms to diffeqsolve."
        )
    if isinstance(adjoint, diffrax.BacksolveAdjoint | diffrax.ImplicitAdjoint):
        raise ValueError(
            f"{type(adjoint).__name__} does not suit a Riccati equation, which is "
            "unstable backwards and is not solved to rest. Use RecursiveCheckpointAdjoint or "
            "the default."
        )
    while isinstance(solver, diffrax.AbstractWrappedSolver):
        solver = solver.solver
    name = type(solver).__name__
    if getattr(solver, "term_structure", diffrax.AbstractTerm) is not diffrax.AbstractTerm:
        raise ValueError(
            f"{name} is for stochastic or split equations, but the filter's are ordinary and in "
            "one piece. Use a solver such as Tsit5, or Kvaerno5 if they are stiff."
        )
    if isinstance(solver, diffrax.LeapfrogMidpoint) and _adapts(controller):
        raise ValueError(
            f"{name} is unstable on equations that decay, as the filter's do. Use a solver such as "
            "Tsit5 or Heun."
        )
    finder = getattr(solver, "root_finder", None)
    if finder is not None and not _adapts(controller) and not eqx.is_array_like(finder.rtol):
        raise ValueError(
            f"{name} is implicit, and takes its tolerances from an adaptive controller. Leave out "
            "stepsize_controller, or give the solver a root_finder with its own rtol and atol."
        )
