"""What a member carries from one round of settling to the next, and how it starts."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from stoichjax.models import methods, schedule
from stoichjax.models.base import Model, Scalar, Values, events_of
from stoichjax.models.forcing import repeats
from stoichjax.models.inspect import feasible, signed_like
from stoichjax.models.methods import split
from stoichjax.models.structure import accumulators
from stoichjax.solve.coordinates import decode, encode, field
from stoichjax.solve.linear import choose
from stoichjax.solve.options import Settings
from stoichjax.solve.precision import precision_of
from stoichjax.solve.settle.totals import Totals, totals_at
from stoichjax.solve.stepper import loop
from stoichjax.solve.trajectory import depart, onward

OUTCOMES = ("equilibrium", "cycle", "unresolved", "infeasible", "failed")
EQUILIBRIUM, CYCLE, UNRESOLVED, INFEASIBLE, FAILED = range(5)
RUNNING = -1
NEAR_ZERO = 1e-2  # of its greatest size: the unit of a signed state that ends at zero, where its own size is none
UNLIMITED = 2**30
SURVEYS = (0, 1, UNLIMITED)  # that each attempt to settle may run

_LARGE = 12  # states, beyond which the slope of a lap costs more than the laps that leaps would save
_FIRST_RADIUS = 0.5  # of trust in a leap


class Attempt(NamedTuple):
    """How long a member tries to settle, and from where if not from its start."""

    surveys: Any  # it gives up rather than run more of them
    resumes: Any
    z: Any
    section: Any
    peaks: Any  # in a lap from `z`; 0 if that is not on a peak


class Units(NamedTuple):
    """In what a member's distances are counted."""

    logged: Values
    present: Array  # the states that must settle: not those that are absent or only add up
    scale: Array


class LapPlan(NamedTuple):
    """The lap that a member is to run."""

    anchor: Array  # where it starts
    section: Array
    peaks: Array  # how many peaks it lasts; 0 on the way to the first
    tolerance: Array
    radius: Array  # the trust radius of the leap after it
    laps: Array  # since the last survey
    surveys: Array
    surveying: Array
    is_near: Array  # the last lap nearly closed, and very nearly if surveys have failed before


class Prediction(NamedTuple):
    """What the last leap predicted, and the way back."""

    pending: Array  # the next lap will test it
    fallback: Array
    move: Array
    residual: Array
    slope: Array
    yardstick: Array  # the size of residual against which the prediction is judged
    period: Array


class Progress(NamedTuple):
    """How far the lap has come."""

    integrator: loop.Integrator
    tangents: Array  # (directions, states)
    peaks: Array
    low: Array
    high: Array
    turns: Array  # how often each state has peaked
    nearest: Array  # the least distance from the anchor at a peak
    nearest_peak: Array


class Member(NamedTuple):
    outcome: Array
    logged: Array
    gone: Array  # the species that are absent or die out
    forgotten: Array  # the pools whose logarithms at the anchor have no effect
    totals: Totals
    conserved: Array  # it has invariants besides those, which leaps would break
    neutral: Array  # it has settled on one of a continuum of attractors
    patience: Array  # its attempt's `surveys`
    steps: Array  # of finished laps
    largest: Array  # the greatest size of each coordinate so far, which is the unit of a signed state
    plan: LapPlan  # on a settled member, `plan.anchor` is the equilibrium or a peak of the cycle
    prediction: Prediction
    progress: Progress


def begin(
    model: Model, start: Values, settings: Settings, attempt: Attempt | None = None, wanted: Any = True
) -> Member:
    """A member at its start, or where its `attempt` resumes."""
    z, logged, t = outset(model, start, settings, wanted)
    n, zero, none, no = len(z), jnp.zeros_like(z[0]), jnp.int32(0), jnp.bool_(False)
    totals, sums = totals_at(model, start, decode(model, z, logged))
    conserved = _has_other_invariants(model, start, sums, totals)
    anchor, section, peaks = jnp.stack(z), jnp.int32(section_of(model)), none
    if attempt is not None:
        anchor, section, peaks, t = choose(attempt.resumes, (*attempt[2:], zero), (anchor, section, peaks, t))
    tolerance = jnp.where(conserved, precision_of(zero).tightest, loose_tolerance(settings)).astype(zero.dtype)
    plan = LapPlan(anchor, section, peaks, tolerance, zero + _FIRST_RADIUS, none, none, no, no)
    phase = jnp.where(peaks > 0, loop.LEAVING, loop.FALLING)
    progress = fresh_lap(model, plan, logged, loop.begin(model, tuple(anchor), logged, phase), phase, settings)
    # A way to the first lap that gave up is tried again with the stiff solver.
    stiffness = jnp.where(jnp.isnan(z[0]), settings.max_steps, 0).astype(jnp.int32)
    return Member(
        outcome=jnp.where(is_possible(model, start, settings), RUNNING, INFEASIBLE).astype(jnp.int32),
        logged=jnp.array(logged),
        gone=jnp.zeros(n, bool),
        forgotten=jnp.zeros(n, bool),
        totals=totals,
        conserved=conserved,
        neutral=no,
        patience=jnp.int32(UNLIMITED if attempt is None else attempt.surveys),
        steps=none,
        largest=0 * anchor,
        plan=plan,
        prediction=Prediction(no, anchor, 0 * anchor, 0 * anchor, jnp.zeros((n, n), zero.dtype), zero, zero),
        progress=progress._replace(integrator=progress.integrator._replace(t=t, stiffness=stiffness)),
    )


def is_possible(model: Model, start: Values, settings: Settings) -> Array:
    period = schedule.period_of(model) if settings.forced else 1.0
    return feasible(model, start) & jnp.isfinite(jnp.asarray(period)) & repeats(model)


def outset(model: Model, start: Values, settings: Settings, wanted: Any = True) -> tuple[Values, Values, Scalar]:
    """The `departure` and its time, which is just after 0 if the events of the long run differ only there."""
    events, zero = events_of(model), jnp.zeros((), jnp.result_type(start[0]))
    if events and all(event.every is not None and event.first is None for event in events):
        return *encode(model, start, zeros=False), schedule.just_after(zero)
    return *departure(model, start, settings, wanted), zero


def departure(model: Model, start: Values, settings: Settings, wanted: Any = True) -> tuple[Values, Values]:
    """The coordinates from which laps begin, and `logged`. They are NaN if the solver gave up on the way.

    Laps know only the events that repeat. So a model with events first runs its true schedule, up to the time from
    which that holds; unless the result is not `wanted`.
    """
    if not events_of(model):
        return encode(model, start, settings.zeros)
    integrator, logged = depart(model, start, 0.0, settings)
    until = jnp.where(wanted, schedule.onset(model, integrator.t), 0)
    integrator, _ = onward(model, integrator, logged, until, settings)
    return tuple(jnp.where(integrator.phase == loop.ARRIVED, v, jnp.nan) for v in integrator.z), logged


def goal_of(
    logged: Values, section: Any, until: Scalar | None, rtol: Scalar, settings: Settings, rough: bool = False
) -> loop.Goal:
    return loop.Goal(logged, section, until, rtol, settings.atol, rough, settings.max_step)


def loose_tolerance(settings: Settings) -> Array:
    """For laps that are still far from the attractor."""
    return jnp.minimum(30 * settings.rtol, 1e-3)


def section_of(model: Model) -> int:
    """The state whose peaks are tried first."""
    if model.timed_by:
        return list(model.states).index(model.timed_by)
    return max(i for i, adds_up in enumerate(accumulators(model)) if not adds_up)


def logged_of(model: Model, logged: Array, settings: Settings) -> Values:
    """`logged`, as plain booleans wherever it is known before the run."""
    entries = split(model, logged)
    return tuple(not s and (log if settings.zeros else True) for log, s in zip(entries, signed_like(model, entries)))


def forced_until(model: Model, periods: Array, like: Array, settings: Settings) -> Scalar | None:
    """A goal's `until`: the end of that many periods of the forcing, if there is one."""
    period = schedule.period_of(model) if settings.forced else None
    return None if period is None else period * periods.astype(like.dtype)


def fresh_lap(
    model: Model, plan: LapPlan, logged: Values, before: loop.Integrator, phase: Scalar, settings: Settings
) -> Progress:
    """It keeps the step's size and the stiffness from `before`."""
    anchor, h, none = plan.anchor, before.h, jnp.int32(0)
    integrator = before._replace(
        t=jnp.zeros_like(h), z=tuple(anchor), phase=jnp.int32(phase), steps=none, sliding=jnp.bool_(False)
    )
    tangents, _ = directions_at(model, anchor, logged, settings)
    turns = jnp.zeros(len(anchor), jnp.int32)
    return Progress(integrator, tangents, none, anchor, anchor, turns, jnp.full_like(h, jnp.inf), jnp.int32(1))


def carries_slope(plan: LapPlan) -> Any:
    """Whether the lap is differentiated. A small model's always is, and a large one's only if it is likely to close."""
    return len(plan.anchor) <= _LARGE or plan.is_near & ~plan.surveying & (plan.peaks > 0)


def directions_at(model: Model, anchor: Array, logged: Values, settings: Settings) -> tuple[Array, Array]:
    """The directions in which the return map is differentiated, and the matrix that resolves a move into them.

    A move along the flow changes nothing, so in the plane the coordinate that moves faster needs no direction of its
    own. With more states each gets one: a derivative inferred that way is too noisy to show who has faded.
    """
    eye = jnp.eye(len(anchor), dtype=anchor.dtype)
    if settings.forced or len(anchor) != 2:
        return eye, eye
    u, v = field(model, jnp.zeros_like(anchor[0]), tuple(anchor), logged)
    slower = abs(u) < abs(v)
    return jnp.where(slower, eye[:1], eye[1:]), jnp.where(slower, jnp.array([[1, -u / v]]), jnp.array([[-v / u, 1]]))


def _has_other_invariants(model: Model, start: Values, sums: Array, totals: Totals) -> Array:
    """Whether more is conserved than the `totals` keep. An event may break a declared invariant."""
    declared = 0 if schedule.active(model, recurring=True) else len(methods.invariants(model, start).by_element())
    return (sums < declared) | (sums > len(totals.levels))
