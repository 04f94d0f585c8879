"""Every root of a field: Newton's method from many seeded starts, on each face of the boundary and side of a kink."""

import itertools
from typing import NamedTuple

import numpy as np

from stoichjax.analysis.equilibria import seeds
from stoichjax.analysis.equilibria.field import NO_RATE, REACH, FieldValues, VectorField, unit_rows
from stoichjax.models.base import name_of

MAX_DENSITIES = 12
_VARIANTS, _MOST_INVASIONS = 2, 64  # beyond that: of Newton's method from each seed, and the seeds of a round
_ITERATIONS, _ROUNDS, _NEIGHBOURS = 70, 4, 24
_SPREADS = (1.0, 2.5, 6.0)  # of the starts about the model's own, in coordinates
_CONVERGED = 1e-11  # Newton's last step
_DOUBLE_ROOT, _LAST_ITERATIONS = 1e-7, 10  # rounding keeps the steps to a double root near 1e-8, so at last they pass
_MISFIT = 1e-9  # of a least-squares step that ends on a root, not on a mere minimum
_FLAT = 1e-9  # a least singular value below which a root is multiple, or one of a continuum
_SAME, _SAME_ACROSS_KINK, _SAME_IF_FLAT = 1e-6, 1e-10, 1e-3  # distances within which two roots are one
_CONTINUUM = 4  # more flat roots than this on a face are a continuum
_FAINT, _NO_EFFECT = -12.0, 1e-8  # a density's coordinate, and its effect on any equation
_LEAST_SHARE = 128  # each face gets at least one in so many of the starts
_NEIGHBOURHOOD = (-3.0, 0.3)  # the powers of ten between which the distances of starts beside a root lie
_LONGEST_STEPS = (0.5, 2.0)  # in coordinates; each start has one of them
_HOLDING = 0.6  # the share of the starts that hold each minimum on one side
_DEEPEST_FALL = -0.999  # the relative change of a density in one step, which must leave it positive
_DAMPING = 1e-10  # of a least-squares step
_HUGE = 1e30  # a residual is cut to this, so that its square does not overflow
_SAMPLES = 64  # states at which the usual size of each equation is measured
_AT_REST, _CANCELLED = 1e-5, 1e-10  # a rate that is zero: against its usual size, and if absent against its terms


class Root(NamedTuple):
    u: np.ndarray
    present: np.ndarray
    held: np.ndarray  # the side of each kink that it is on
    isolated: bool


def is_exhaustive(field: VectorField) -> bool:
    """Whether every face is searched. Each density doubles their number."""
    return (~field.signed).sum() <= MAX_DENSITIES and not field.is_large


def search_caveat(field: VectorField) -> list[str]:
    if is_exhaustive(field):
        return []
    return [
        f"{name_of(field.model)} has {field.size} states, so equilibria are sought only from settled states and from "
        "invasions. The list may be incomplete. Other starts (init, --init) may find more."
    ]


def faces_of(field: VectorField) -> np.ndarray:
    """Each choice of which states are present. A signed state always is."""
    return np.array(list(itertools.product(*([True] if signed else [False, True] for signed in field.signed))))


def find_roots(field: VectorField, settings: np.ndarray, starts: int) -> list[Root]:
    """The roots at each row of parameter coordinates in `settings`, from about `starts` starts for each row."""
    if not is_exhaustive(field):
        return _from_settled_states(field, settings)
    random, faces, n = np.random.default_rng(0), faces_of(field), field.size
    counts = np.where(
        faces.any(axis=1), np.maximum(starts * faces.sum(axis=1) // faces.sum(), starts // _LEAST_SHARE), 1
    )
    present = np.tile(np.repeat(faces, counts, axis=0), (len(settings), 1))
    z = random.normal(size=present.shape) * random.choice(_SPREADS, (len(present), 1))
    u = np.hstack([z * present, np.repeat(settings, counts.sum(), axis=0)])
    usual = usual_rates(field, settings)
    found = _newton(field, u, present, usual, random)
    roots = fresh = _distinct(field, *found)
    # A root's partner across a kink or a fold may have a small basin, but that basin is near the root.
    for _ in range(_ROUNDS):
        if not fresh:
            break
        u, present = (np.repeat([root[i] for root in fresh], _NEIGHBOURS, axis=0) for i in (0, 1))
        u[:, :n] += present * random.normal(size=present.shape) * 10 ** random.uniform(*_NEIGHBOURHOOD, (len(u), 1))
        found = tuple(map(np.concatenate, zip(found, _newton(field, u, present, usual, random))))
        known, roots = {root.u.tobytes() for root in roots}, _distinct(field, *found)
        fresh = [root for root in roots if root.isolated and root.u.tobytes() not in known]
    return roots


def _from_settled_states(field: VectorField, settings: np.ndarray) -> list[Root]:
    """The roots near the start, and near where it, the empty face and each invasion of a root lead."""
    random, usual, n = np.random.default_rng(0), usual_rates(field, settings), field.size
    starts = np.unique(
        [field.start, np.where(field.signed, field.start, field.scale), seeds.without_species(field)], axis=0
    )
    states, at = np.repeat(starts, len(settings), axis=0), np.tile(settings, (len(starts), 1))
    found: tuple[np.ndarray, ...] = np.empty((0, n + settings.shape[1])), np.empty((0, n), bool)
    roots: list[Root] = []
    for _ in range(_ROUNDS):
        near = zip(seeds.settled_from(field, states, at), seeds.points_at(field, states, at))
        u, present = (np.repeat(np.vstack(pair), _VARIANTS, axis=0) for pair in near)
        found = tuple(map(np.concatenate, zip(found, _newton(field, u, present, usual, random))))
        known, roots = {root.u.tobytes() for root in roots}, _distinct(field, *found)
        fresh = [root for root in roots if root.u.tobytes() not in known]
        invasions = [(state, root.u[n:]) for root in fresh for state in seeds.invaded(field, root.u, root.present)]
        if not invasions:
            break
        states, at = map(np.array, zip(*invasions[:_MOST_INVASIONS]))
    return roots


def usual_rates(field: VectorField, settings: np.ndarray) -> np.ndarray:
    """The size that each state's equation has near the start, away from any root."""
    z = np.random.default_rng(0).normal(size=(_SAMPLES // 16 if field.is_large else _SAMPLES, field.size))
    local = field(np.hstack([z, settings[np.arange(len(z)) % len(settings)]]), np.ones(field.size, bool))
    return np.median(np.nan_to_num(np.abs(local.residual[:, : field.size])), axis=0)


def _newton(
    field: VectorField, u: np.ndarray, present: np.ndarray, usual: np.ndarray, random: np.random.Generator
) -> tuple[np.ndarray, ...]:
    """The points that converge, and their faces.

    A root that one variant of the method misses, another may find. So each start draws its own: how long a step may be,
    whether a long step keeps its direction, whether it may leave the domain, and whether minima are held on one side.
    """
    n, count = field.size, len(u)
    u, last = u.copy(), np.full((count, n), np.nan)
    stays_inside, keeps_direction = random.random((2, count)) < 0.5
    limit = random.choice(_LONGEST_STEPS, (count, 1))
    held = np.zeros((count, field.kinks))
    holding = random.random(count) < _HOLDING
    flips = np.where(random.random(held.shape) < 1 / max(field.kinks, 1), -1, 1)
    live, done = np.arange(count), np.zeros(count, bool)
    for iteration in range(_ITERATIONS):
        local = field(u[live], present[live], held[live])
        finite = np.isfinite(local.residual).all(axis=1) & np.isfinite(local.jacobian[..., :n]).all(axis=(1, 2))
        good = finite & (local.inside | ~stays_inside[live])
        # Outside the domain, go half way back; with no point to go back to, try smaller densities.
        lost = live[~good]
        smaller = u[lost, :n] - present[lost] * random.exponential(size=(len(lost), n))
        smaller = np.where(field.signed, random.normal(size=smaller.shape), smaller)
        u[lost, :n] = np.where(np.isnan(last[lost]), smaller, (u[lost, :n] + last[lost]) / 2)
        live, local = live[good], local.take(good)
        sides = np.where(local.gaps >= 0, 1, -1)
        step, misfit = _step(local, n)
        size = np.abs(step).max(axis=1)
        still = size < (_CONVERGED if iteration < _ITERATIONS - _LAST_ITERATIONS else _DOUBLE_ROOT)
        on_kink = np.abs(local.gaps) <= _CONVERGED * np.abs(local.slopes).max(axis=2, initial=0)
        virtual = ((held[live] * sides < 0) & ~on_kink).any(axis=1)
        done[live] = still & ~virtual & (misfit < _MISFIT) & _at_rest(local, present[live], usual)
        held[live[still]] = 0
        if iteration == 0:
            held[live] = sides * flips[live] * (holding[live] & ~still)[:, None]
        last[live] = u[live, :n]
        step = np.where(keeps_direction[live, None], step / np.maximum(1, size[:, None] / limit[live]), step)
        # Newton's step is taken in the density, not its logarithm, since growth per head is often linear in it.
        step = np.where(field.signed, step, np.log1p(np.maximum(step, _DEEPEST_FALL)))
        u[live, :n] += np.clip(step, -limit[live], limit[live]) * present[live]
        live = np.concatenate([live[~still | virtual], lost])
        live = live[np.abs(u[live, :n] if is_exhaustive(field) else u[live, :n].clip(0)).max(axis=1) < REACH]
        if not len(live):
            break
    return u[done], present[done]


def _step(local: FieldValues, n: int) -> tuple[np.ndarray, np.ndarray]:
    """The least-squares Newton step, damped just enough to exist where roots are not isolated; and the misfit."""
    jacobian, residual = unit_rows(local.jacobian[..., :n], local.residual)
    damping = np.broadcast_to(_DAMPING * np.eye(n, n + 1), (len(residual), n, n + 1))
    stacked = np.hstack([np.dstack([jacobian, -np.clip(residual, -_HUGE, _HUGE)]), damping])
    triangle = np.asarray(np.linalg.qr(stacked, mode="r"))
    return np.linalg.solve(triangle[:, :n, :n], triangle[:, :n, n:])[..., 0], np.abs(residual).max(axis=1)


def _at_rest(local: FieldValues, present: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """Whether the rates are zero: Newton's step is small beside a pole too, and an absent state may have inflow."""
    terms = np.einsum("bij,bj->bi", np.abs(np.nan_to_num(local.linear)), np.abs(local.state))
    balanced = np.abs(local.residual[:, : len(usual)]) <= _AT_REST * usual
    unfed = np.abs(local.rates) <= _CANCELLED * terms + NO_RATE
    return local.inside & np.where(present, balanced, unfed).all(axis=1)


def _distinct(field: VectorField, u: np.ndarray, present: np.ndarray) -> list[Root]:
    """One of each root, and of each continuum of roots the point nearest to the start."""
    if not len(u):
        return []
    n, local = field.size, field(u, present)
    jacobian = unit_rows(local.jacobian[..., :n], local.residual)[0]
    flat = np.linalg.svd(jacobian, compute_uv=False)[:, -1] < _FLAT
    if flat.any():  # rounding scatters a double root, and the Jacobian vanishes at only some of its copies
        from scipy.spatial import KDTree  # rarely needed, and slow to import

        places = np.column_stack([u, present])
        flat = np.isfinite(KDTree(places[flat]).query(places, p=np.inf, distance_upper_bound=_SAME)[0])
    # A density too small to matter to any equation is a root of the face without it.
    faint = ((np.abs(jacobian).max(axis=1) < _NO_EFFECT) & (u[:, :n] < _FAINT) & ~field.signed).any(axis=1)
    sides = np.where(local.gaps >= 0, 1, -1)
    groups = np.unique(np.column_stack([u[:, n:], present, flat]), axis=0, return_inverse=True)[1].ravel()
    roots = []
    for group in np.unique(groups[~faint]):
        members = left = np.flatnonzero((groups == group) & ~faint)
        kept: list[int] = []
        while len(left) and not (flat[left[0]] and len(kept) > _CONTINUUM):
            kept.append(left[0])
            same_side = (sides[left] == sides[left[0]]).all(axis=1)
            apart = _SAME_IF_FLAT if flat[left[0]] else np.where(same_side, _SAME, _SAME_ACROSS_KINK)
            left = left[np.abs(u[left] - u[left[0]]).max(axis=1) > apart]
        continuum = flat[members[0]] and len(kept) > _CONTINUUM
        if continuum:
            kept = [members[np.argmin(np.square(u[members, :n]).sum(axis=1))]]
        roots += [Root(u[i], present[i], sides[i], not continuum) for i in kept]
    return roots
