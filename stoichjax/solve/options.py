"""The one set of solver options that every analysis takes."""

import dataclasses
import warnings
from typing import Any

import jax
import jax.numpy as jnp

from stoichjax.errors import InputError, StoichWarning, finite, unknown, whole
from stoichjax.models.base import Model, name_of
from stoichjax.models.fingerprint import fingerprint_of
from stoichjax.models.methods import is_large
from stoichjax.models.schedule import count_stops
from stoichjax.models.symbolic.equations import equations_of, jumps_of
from stoichjax.models.transport import has_transport
from stoichjax.solve.banded import MOST_DENSE, band_of

SOLVERS = ("auto", "tsit5", "dopri5", "dopri8", "dop853", "rodas5p")
ENGINES = ("auto", "kernel", "vmap")
STIFF_SOLVER, INTERPOLATING_SOLVER = "rodas5p", "dop853"
EIGHTH_ORDER = ("dopri8", "dop853")
_TIGHT = 1e-6  # from this rtol down, order 8 takes a time series less work than order 5
# The stiff method costs a compilation. So a job's members may first take so many steps in all that stability limits,
# and each of them at least and at most so many.
_PATIENCE, _LEAST_PATIENCE, _MOST_PATIENCE = 100_000, 60, 10_000
_FEW = 100  # members
_STEPS_FOR_A_STOP = 100  # the default budget allows this many for each knot and listed event, over all laps
_STATIC = {"static": True}


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    """How to integrate. Whatever is left out gets a default that suits the model and the analysis.

    Attributes:
        solver: "tsit5", "dopri5", "dopri8" or "dop853" (explicit), "rodas5p" (stiff), or "auto".
        rtol: The relative error allowed in a step. It holds for densities however small they are.
        atol: The absolute error allowed in a step, for signed states and for states that start at zero.
        max_steps: The budget of steps for one run or one cell.
        max_step: The longest step. Pulses are found without it, unless a warning says otherwise.
        engine: "kernel" (native code), "vmap" (JAX), or "auto", which is the kernel wherever it can run.
    """

    solver: str = "auto"
    rtol: float | None = None
    atol: float | None = None
    max_steps: int | None = None
    max_step: float | None = None
    engine: str = "auto"

    def __post_init__(self) -> None:
        if self.solver not in SOLVERS:
            raise unknown("solver", self.solver, SOLVERS)
        if self.engine not in ENGINES:
            raise unknown("engine", self.engine, ENGINES)
        for name, low in (("rtol", 1e-14), ("atol", 1e-100)):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, finite(name, getattr(self, name)))
                if not low <= getattr(self, name) <= 1e-2:
                    raise InputError(f"{name} must be from {low:g} to 0.01, but is {getattr(self, name):g}.")
        if self.max_step is not None:
            object.__setattr__(self, "max_step", finite("max_step", self.max_step))
            if self.max_step <= 0:
                raise InputError(f"max_step is a length of time and must be positive, but is {self.max_step:g}.")
        if self.max_steps is not None:
            object.__setattr__(self, "max_steps", whole("max_steps", self.max_steps, 1, 10**9))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Settings:
    """Options with every default filled in, and what else a compiled program depends on. The numbers are traced."""

    solver: str = dataclasses.field(metadata=_STATIC)
    rtol: float
    atol: float
    max_steps: int
    # The solver is our own choice and explicit, so the stiff one may take over.
    may_stiffen: bool = dataclasses.field(metadata=_STATIC)
    engine: str = dataclasses.field(metadata=_STATIC)
    fingerprint: str = dataclasses.field(metadata=_STATIC)  # of the model
    zeros: bool = dataclasses.field(default=True, metadata=_STATIC)  # a density may start at zero
    forced: bool = dataclasses.field(default=False, metadata=_STATIC)  # a lap is one period of the forcing
    interpolates: bool = dataclasses.field(default=False, metadata=_STATIC)  # at output times
    has_stiff_method: bool = dataclasses.field(default=True, metadata=_STATIC)  # see `banded`
    watched: tuple[str, ...] = dataclasses.field(default=(), metadata=_STATIC)  # what a period measures besides states
    max_step: float | None = None
    patience: int = _MOST_PATIENCE  # the stiffness at which a member is handed over, if it may be

    def stiffened(self) -> "Settings":
        if not self.has_stiff_method:
            return self
        return dataclasses.replace(self, solver=STIFF_SOLVER, may_stiffen=False, interpolates=False)

    def switching(self) -> "Settings":
        """Each member changes between an explicit method and the stiff one, as often as it needs."""
        return dataclasses.replace(self, solver=f"tsit5+{STIFF_SOLVER}", may_stiffen=False, interpolates=False)

    def handed_over(self) -> "Settings":
        """For members that have proved stiff. A small job is spared the compilation of two methods."""
        return self.switching() if self.patience <= _PATIENCE // _FEW else self.stiffened()

    def for_members(self, count: int) -> "Settings":
        """The settings for a whole job of that size, however it is cut into chunks."""
        return dataclasses.replace(self, patience=min(max(_PATIENCE // count, _LEAST_PATIENCE), _MOST_PATIENCE))

    def for_time_series(self, interpolates: bool, runs_freely: bool) -> "Settings":
        """With the order that suits the tolerance, if the solver is our own choice.

        Order 8 also suits any run that seldom has to cut a step short. Of its two methods, Dopri8 takes the better
        steps, and only DOP853 has an interpolant to match.
        """
        solver = self.solver
        if self.may_stiffen and (self.rtol <= _TIGHT or runs_freely):
            solver = INTERPOLATING_SOLVER if interpolates else "dopri8"
        return dataclasses.replace(self, solver=solver, interpolates=interpolates and solver == INTERPOLATING_SOLVER)

    def hand_over_at(self) -> Any:
        """A `Goal`'s patience."""
        return jnp.minimum(self.patience, self.max_steps // 10) if self.may_stiffen else None


def methods_of(solver: str) -> list[str]:
    """A solver is one method, or an explicit and a stiff one."""
    return solver.split("+")


def with_engine(options: Options | None, engine: str | None) -> Options:
    """`options`, checked, with `engine` in place of its own if one is given."""
    options = Options() if options is None else options
    if not isinstance(options, Options):
        raise InputError(f"options must be stoichjax.Options(...), but is {options!r}.")
    return options if engine is None else dataclasses.replace(options, engine=engine)


def resolve(options: Options | None, model: Model, *, rtol: float, max_steps: int) -> Settings:
    """Fill in `options` from the model and from an analysis's own defaults."""
    options = with_engine(options, None)
    fingerprint, graph = fingerprint_of(model), equations_of(model)
    obstacle = next((each.obstacle for each in (graph, *jumps_of(model)) if each.obstacle), None)
    if obstacle:
        warnings.warn(
            f"The formulas of {name_of(model)} cannot be looked into under JAX {jax.__version__} ({obstacle}). They "
            "are evaluated as they stand, on the slower vmap engine, so that switches and short pulses are not "
            "located and extinctions may go unnamed. Install a newer stoichjax, or an older JAX.",
            StoichWarning,
            stacklevel=2,
        )
    elif options.max_step is None and graph.opaque:
        warnings.warn(
            f"{name_of(model)} passes t through {graph.opaque[0]}, in which a short pulse could go unseen. If it has "
            "any, set max_step (--max-step) below their width.",
            StoichWarning,
            stacklevel=2,
        )
    auto, rtol = options.solver == "auto", options.rtol or rtol
    has_stiff_method = not is_large(model) or band_of(graph) is not None
    if options.solver == STIFF_SOLVER and not has_stiff_method:
        raise InputError(
            f"The stiff solver cannot take {name_of(model)}: it has over {MOST_DENSE} states, and too many of them act "
            "on one another directly. Leave the solver to be chosen, or use fewer elements."
        )
    is_stiff = has_stiff_method and (model.stiff or has_transport(model))
    return Settings(
        solver=(STIFF_SOLVER if is_stiff else "tsit5") if auto else options.solver,
        rtol=rtol,
        atol=options.atol or 1e-6 * rtol,
        max_steps=options.max_steps or max(max_steps, min(_STEPS_FOR_A_STOP * count_stops(model), 10**9)),
        max_step=options.max_step,
        may_stiffen=auto and has_stiff_method and not is_stiff,
        has_stiff_method=has_stiff_method,
        engine="vmap" if options.engine == "vmap" or obstacle else "kernel",
        fingerprint=fingerprint,
    )
