"""Normalized sensitivity indices of an attractor, at one point."""

import dataclasses
import itertools
import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

from stoichjax.analysis import implicit
from stoichjax.analysis.cycles import large, shooting
from stoichjax.analysis.cycles.cycle import (
    NEUTRAL,
    no_cycle,
    polish,
    require_motion,
    settled,
    shoot_from,
    shooting_settings,
)
from stoichjax.analysis.equilibria.equilibrium import equilibria
from stoichjax.analysis.path_slopes import path_slopes
from stoichjax.display.progress import report, showing
from stoichjax.display.results import sensitivity_sheet
from stoichjax.display.sheet import shown
from stoichjax.errors import InputError, NoAnswerError, StoichWarning, unknown
from stoichjax.models import methods
from stoichjax.models.base import Model, Values, name_of
from stoichjax.models.forcing import require_autonomous
from stoichjax.models.indices import suffixed
from stoichjax.models.inspect import row_of, start_of
from stoichjax.models.noise import warn_if_noisy
from stoichjax.models.registry import record_of
from stoichjax.models.structure import accumulators, signed_states
from stoichjax.models.watching import numbers_of, watched_for
from stoichjax.results import provenance
from stoichjax.runtime import float64
from stoichjax.solve.coordinates import encode, field
from stoichjax.solve.engines import Engine, for_one
from stoichjax.solve.options import Options, Settings
from stoichjax.solve.settle import member
from stoichjax.solve.settle.measure import Orbit
from stoichjax.solve.settle.stages import AttractorResult, check_attractors, take

ILL_CONDITIONED = 50.0  # the `condition` from which a 1% change may no longer be small
_CHECK_STEP = 1e-4  # the relative change of the quantity, at most, over the difference that checks the indices
_CHECK_SLACK = 1e-2  # how far that difference may miss, as a share of its terms
_CHECK_FLOOR = 1e-3  # and how far in any case, as an index


@shown(sensitivity_sheet)
@dataclasses.dataclass(frozen=True)
class Sensitivity:
    """How one quantity V of an attractor depends on each parameter p.

    Attributes:
        quantity: Its name.
        value: V.
        indices: (dV/dp)(p/V) for each parameter.
        derivatives: dV/dp for each parameter.
        condition: How near a fold is. For a cycle 1/|1 - multiplier|; for an equilibrium, the inverse distance of its
            Jacobian from a singular one, with rows and columns scaled alike.
        central: The same indices by a 1% central difference, if asked for; NaN where a neighbour has no value.
        dataset: All this over the dimension `parameter`, with provenance, for `stoichjax.save`.
        method: "attractor", or "path" if V depends on the way from the start and was differentiated along it.
        verified: Whether one finite difference, in all parameters at once, bore the indices out. If not, there was a
            warning.
    """

    quantity: str
    value: float
    indices: dict[str, float]
    derivatives: dict[str, float]
    condition: float
    central: dict[str, float] | None
    dataset: xr.Dataset = dataclasses.field(repr=False, compare=False)
    method: str = "attractor"
    verified: bool = False
    intervals: Any = dataclasses.field(default=None, repr=False, compare=False)  # a table, if members were drawn


class _Solution(NamedTuple):
    value: float
    slopes: np.ndarray
    condition: float
    by_path: bool


def quantity_index(model: Model, of: str) -> int:
    """The place of `of` in `shooting.quantity_names`. A bare name stands for its mean.

    That of a derived quantity holds where the settings watch what `watched_for` gives.
    """
    watched = watched_for(model, of)
    names = shooting.quantity_names(model, watched)
    if of not in (*names, *model.states, *watched):
        raise unknown("quantity", of, [*shooting.quantity_names(model, numbers_of(model)), *model.states])
    if not model.parameters:
        raise InputError(f"{name_of(model)} has no parameters, so it has no sensitivities.")
    return names.index(of if of in names else suffixed(of, "mean"))


@float64()
@showing(None, "Finding the sensitivities")
def sensitivity(
    model: Model,
    of: str = "period",
    *,
    init: Mapping[str, float] | None = None,
    central: bool = False,
    unstable: bool = False,
    options: Options | None = None,
) -> Sensitivity:
    """Exact indices (dV/dp)(p/V) for every parameter, on the attractor that the start leads to.

    Args:
        of: "period"; "x_min", "x_max" or "x_mean" for a state or a derived quantity x; "x" for its value at an
            equilibrium; or "x_rate" for the rate of a state that only adds up.
        central: Also compute Wang's 1% central differences, from two more solves for each parameter.
        unstable: Take the cycle nearest to the start, or for "x" the equilibrium, whatever its stability.

    Raises:
        NoAnswerError: The attractor has no such quantity, or the solve did not converge.
    """
    start = start_of(model, init)
    quantity_index(model, of)
    settings = shooting_settings(model, start, options)
    warn_if_noisy(model, "A sensitivity")
    value, slopes, condition, by_path = _solve(model, start, of, unstable, options)
    check_attractors(model, settings, row_of(model, start)[None])
    derivatives = dict(zip(model.parameters, slopes.tolist()))
    indices = {name: derivatives[name] * p / value + 0.0 for name, p in model.parameters.items()}

    def neighbour(factors: Mapping[str, float]) -> float:
        try:
            changed = model.replace(**{name: factor * model.parameters[name] for name, factor in factors.items()})
            return _solve(changed, start_of(changed, init), of, unstable, options).value / value
        except (InputError, NoAnswerError):
            return np.nan

    doubt = _doubt(indices, condition, neighbour, settings)
    if condition > ILL_CONDITIONED:
        warnings.warn(
            f"The indices are ill-conditioned (condition {condition:.3g}): the attractor is near a fold or another "
            "bifurcation, so they hold only for very small changes.",
            StoichWarning,
            stacklevel=3,
        )
    elif doubt:
        warnings.warn(doubt, StoichWarning, stacklevel=3)
    differences = None
    if central:
        differences = {name: (neighbour({name: 1.01}) - neighbour({name: 0.99})) / 0.02 for name in indices}
    columns = {"index": indices, "central": differences, "derivative": derivatives}
    attrs = provenance("sensitivity", record_of(model), dict(zip(model.states, start)), settings)
    method = "path" if by_path else "attractor"
    attrs |= {"method": method, "verified": int(not doubt)}
    dataset = xr.Dataset(
        {name: ("parameter", list(column.values())) for name, column in columns.items() if column is not None},
        {"parameter": list(indices)},
        attrs | {"engine": Engine().name(settings), "quantity": of, "value": value, "condition": condition},
    )
    return Sensitivity(of, value, indices, derivatives, condition, differences, dataset, method, not doubt)


def _doubt(
    indices: Mapping[str, float], condition: float, neighbour: Callable[[dict[str, float]], float], settings: Settings
) -> str | None:
    """What speaks against the indices, from two more solves with every parameter moved by a different share.

    The forward and the backward difference are both compared, since at a kink their mean would hide the mismatch.
    """
    random, values = np.random.default_rng(0), np.array(list(indices.values()))
    weights = random.uniform(0.5, 1, len(values)) * random.choice([-1, 1], len(values))
    terms, step = np.abs(weights * values).sum(), max(_CHECK_STEP, settings.rtol ** (1 / 3))
    step /= max(1, terms, condition)
    up, down = (neighbour(dict(zip(indices, 1 + side * step * weights))) for side in (1, -1))
    expected, found = weights @ values, np.array([up - 1, 1 - down]) / step
    if np.isnan(found).all():
        return "The indices could not be checked: at parameters close by, the quantity does not exist."
    miss = np.nanmax(np.abs(found - expected))
    if miss <= _CHECK_SLACK * terms + _CHECK_FLOOR:
        return None
    return (
        f"A finite difference does not bear the indices out: for a small change of all parameters they predict "
        f"{expected:.4g}, and it gives {found[0]:.4g} one way and {found[1]:.4g} the other. The attractor may lie on a "
        "kink, or the start on the edge of its basin. Compare with central (--central), or lower rtol (--rtol)."
    )


def _solve(model: Model, start: Values, of: str, unstable: bool, options: Options | None) -> _Solution:
    start, k = tuple(map(np.float64, start)), quantity_index(model, of)
    watched = watched_for(model, of)
    if _is_bare(model, of):
        require_autonomous(model, "The sensitivity of an equilibrium")
    if methods.is_large(model):
        return _along_path(model, start, of, unstable, options)
    if unstable:
        reached, settings = None, dataclasses.replace(shooting_settings(model, start, options), watched=watched)
        local, gaps = _near_start(model, start, of, settings)
    else:
        result, settings = settled(model, start, options)
        reached, settings = result.settled, dataclasses.replace(settings, watched=watched)
        local, gaps = _where_settled(model, start, of, result, settings)
    value, slopes, by_path = local.values[k], local.slopes[k, : len(model.parameters)], bool(local.by_path[k])
    if by_path and reached is not None:
        one = take((row_of(model, start), reached, local.growing), None)
        value, slopes = take(path_slopes(Engine(lanes=1), model, settings, k, *one), 0)
    if watched and not np.isfinite(value) and not by_path:
        raise NoAnswerError(f"{watched[0]} has no finite value on this attractor, or depends on what only adds up.")
    if np.isnan(value) and not by_path:
        state = of if of in model.states else of.rpartition("_")[0]
        raise NoAnswerError(f"{state} only adds up, and never stops. Ask for its rate, {state}_rate.")
    if value == 0:
        raise NoAnswerError(f"{of} is 0 on this attractor, so it has no normalized index.")
    if (by_path and reached is None) or not np.isfinite(slopes).all():
        raise NoAnswerError(
            f"{of} depends on the way there, or the attractor is at a bifurcation, and "
            + (
                "with unstable (--unstable) no way is followed."
                if reached is None
                else "its derivative along it did not converge. If that is only slow, raise max_steps (--max-steps)."
            )
        )
    # Gaps that belong to a continuum bring no fold nearer.
    explained = min(
        len(gaps) if by_path else len(methods.invariants(model, start).by_element()), int(np.sum(gaps < NEUTRAL))
    )
    condition = 1 / max(np.min(np.sort(gaps)[explained:], initial=1.0), 1e-300)
    return _Solution(float(value), np.asarray(slopes), float(condition), by_path)


def _along_path(model: Model, start: Values, of: str, unstable: bool, options: Options | None) -> _Solution:
    """A large model's derivatives are all carried along the way from the start, which needs no Jacobian."""
    large.refuse_unstable(unstable)
    result, settings = settled(model, start, options)
    if result.outcome == member.EQUILIBRIUM and of == "period":
        raise no_cycle(model, result.settled.orbit, settings)
    if result.outcome == member.CYCLE and _is_bare(model, of):
        raise NoAnswerError(f"The orbit settles on a cycle, so {of} has no one value. Ask for {suffixed(of, 'mean')}.")
    one = take((row_of(model, start), result.settled, accumulators(model) & ~result.totalled), None)
    settings = dataclasses.replace(settings, watched=watched_for(model, of))
    report(f"Making a run for each of the {len(model.parameters):,} parameters")
    value, slopes = take(path_slopes(Engine(), model, settings, quantity_index(model, of), *one), 0)
    if value == 0:
        raise NoAnswerError(f"{of} is 0 on this attractor, so it has no normalized index.")
    if not np.isfinite(slopes).all():
        raise NoAnswerError(f"The derivatives of {of} did not converge. If they are only slow, raise max_steps.")
    share = 1 / result.repeats if of == "period" else 1
    return _Solution(float(value * share), slopes * share, 1.0, True)


def _is_bare(model: Model, of: str) -> bool:
    """Whether it asks for a value at an equilibrium."""
    return of in (*model.states, *watched_for(model, of))


def _near_start(model: Model, start: Values, of: str, settings: Settings) -> tuple[implicit.Local, np.ndarray]:
    if _is_bare(model, of):
        return _equilibrium(model, start, _nearest_equilibrium(model, start, settings), settings)
    return _cycle(model, start, *shoot_from(model, start, settings), settings)


def _where_settled(
    model: Model, start: Values, of: str, result: AttractorResult, settings: Settings
) -> tuple[implicit.Local, np.ndarray]:
    reached = result.settled
    if reached.outcome == member.EQUILIBRIUM:
        if of == "period":
            raise no_cycle(model, reached.orbit, settings)
        return _equilibrium(model, start, reached.orbit, settings)
    if _is_bare(model, of) and of not in itertools.compress(model.states, accumulators(model)):
        raise NoAnswerError(
            f"The orbit settles on a cycle, so {of} has no one value. Ask for {of}_mean, {of}_min or {of}_max, "
            "or for the equilibrium nearest to the start with unstable (--unstable)."
        )
    orbit, lap = polish(model, result, settings)
    if of == "period":
        require_motion(model, orbit, lap, settings)
    return _cycle(model, start, orbit, lap, settings)


def _cycle(
    model: Model, start: Values, orbit: Orbit, lap: shooting.Linearized, settings: Settings
) -> tuple[implicit.Local, np.ndarray]:
    """What the cycle tells, and how far each multiplier is from 1."""
    present = np.flatnonzero(~orbit.gone)
    gaps = np.abs(1 - shooting.multipliers_within(lap.d_end[np.ix_(present, present)], settings.forced))
    return for_one(implicit.on_cycle, model, settings, start, orbit, lap), gaps


def _equilibrium(model: Model, start: Values, point: Orbit, settings: Settings) -> tuple[implicit.Local, np.ndarray]:
    """What the equilibrium tells, and the singular values of its Jacobian."""
    found, jacobian = for_one(_at_equilibrium, model, settings, start, point)
    active = ~np.asarray(point.gone)
    matrix = jacobian[np.ix_(active, active)]
    # Scaling takes out units and time scales, which make a matrix stiff but bring no fold nearer.
    for axis in (1, 0):
        matrix = matrix / np.maximum(np.max(np.abs(matrix), axis, keepdims=True, initial=0), 1e-300)
    return found, np.linalg.svd(matrix, compute_uv=False)


def _at_equilibrium(model: Model, settings: Settings, start: Values, point: Orbit) -> tuple[implicit.Local, jax.Array]:
    jacobian = jax.jacfwd(lambda z: jnp.stack(field(model, 0.0, tuple(z), tuple(point.logged))))(point.z)
    return implicit.at_equilibrium(model, settings, start, point), jacobian


def _nearest_equilibrium(model: Model, start: Values, settings: Settings) -> Orbit:
    adds_up, own = accumulators(model), dict(zip(model.states, start))
    states = np.array([list((own | each.state).values()) for each in equilibria(model)], float).reshape(-1, len(start))
    states = np.where(adds_up, start, states)
    if not len(states):
        raise NoAnswerError(f"{name_of(model)} has no equilibrium at these parameters.")
    state = states[np.argmin(np.sum(np.abs(states - start) / (np.abs(states) + np.abs(start) + 1e-300), axis=1))]
    z, logged = (np.array(part) for part in encode(model, tuple(state)))
    none = np.int32(0)
    return Orbit(z, logged, none, none, adds_up | (state == 0) & ~np.array(signed_states(model)), none)
