"""Optax trains every weight of the networks together with the other unknowns, by reverse mode through diffrax."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.stats import qmc

from stoichjax.fitting.likelihood.callback import differentiable
from stoichjax.fitting.likelihood.error_models import Slopes, link_of
from stoichjax.fitting.likelihood.objective import Objective, assemble
from stoichjax.fitting.likelihood.trajectories import Accuracy, budgets, inputs_in, means_of
from stoichjax.fitting.search.optimizers import minimize
from stoichjax.models.base import events_of
from stoichjax.models.indices import joined
from stoichjax.models.learned import Learned, Network, learned_in
from stoichjax.models.methods import split
from stoichjax.models.symbolic import equations
from stoichjax.solve.coordinates import decode, either, encode, floored
from stoichjax.solve.options import STIFF_SOLVER

_RIDGE = 0.1  # on an output weight, so that it is defined where the data is silent: a prior with a spread of 3
_ROUNDS, _RATE = 4, 0.1  # of 50 steps each; and Adam's first step, in standard errors
_NEARLY_NOTHING, _MOST_POINTS = 1e-7, 1000  # the ridge of a least-squares fit of one network to another, and its size
_HIDDEN_SPREAD = 0.5  # of a prior on each hidden weight, around its first value


def is_possible(objective: Objective) -> bool:
    """diffrax is given only the rates, and an explicit method."""
    model = objective.model
    return not (
        objective.spec.process_noise
        or events_of(model)
        or equations.has_jumps(model)
        or objective.settings.solver == STIFF_SOLVER
    )


def network_of(objective: Objective, function: Learned, u: np.ndarray | None = None) -> Network:
    layout = objective.layout
    row = layout.base[0] if u is None else layout.inputs_at(u[None], [0])[0, 0]
    return Network.of(row[[layout.inputs.index(name) for name in function.weights]], len(function.of))


@functools.cache
def probes(count: int) -> np.ndarray:
    """Points that fill the range of so many scaled arguments."""
    return 2 * qmc.Sobol(count, rng=0).random_base2(5 + 2 * count) - 1


def penalty_of(hidden: Any, smoothness: float, xp: Any = np) -> Any:
    """The matrix whose form in the output weights is the smoothness times the mean squared second derivative."""
    weights = hidden[:, :-1]
    level = xp.tanh(probes(weights.shape[1]) @ weights.T + hidden[:, -1])
    bend = -2 * level * (1 - level**2)
    return smoothness * bend.T @ bend / len(bend) * (weights @ weights.T) ** 2 + _RIDGE * np.eye(len(hidden))


def refitted(old: Network, new: Network, arguments: np.ndarray) -> Array:
    """The output layer with which the new network is most like the old one at these arguments."""
    basis = jnp.column_stack([np.ones(len(arguments)), new.features(new.scaled(arguments))])
    normal = basis.T @ basis + _NEARLY_NOTHING * len(arguments) * np.eye(basis.shape[1])
    return old.output + jnp.linalg.solve(normal, basis.T @ (old(arguments) - basis @ old.output))


def trained(
    objective: Objective,
    u: np.ndarray,
    visited: list[np.ndarray],
    smoothness: float,
    accuracy: Accuracy,
    optimizer: Any,
) -> tuple[np.ndarray, dict[str, float]]:
    """The unknowns and the hidden weights.

    The optimiser moves the unknowns in units of their standard errors. As a hidden layer moves, the output layer makes
    up for it at the `visited` arguments as far as it can, or no step would be short enough.
    """
    import optax

    layout, functions = objective.layout, learned_in(objective.given_model)
    names = [name for function in functions for name in function.hidden]
    places = np.array([layout.inputs.index(name) for name in names])
    information = assemble(objective(u[None], accuracy).curvature, objective.index, len(u))[0]
    strengths, directions = np.linalg.eigh(information + np.eye(len(u)))
    root, of_links = directions / np.sqrt(strengths), differentiable(functools.partial(_cost_of_links, objective))

    def unpacked(x: Any) -> tuple[Any, Any, Any]:
        """The unknowns, the hidden weights, and the penalty."""
        moved, hidden = u + root @ jnp.asarray(x[: len(u)]), layout.base[0, places] + _HIDDEN_SPREAD * x[len(u) :]
        penalty = (x[len(u) :] ** 2).sum() / 2
        for function, arguments in zip(functions, visited):
            own, first = (
                np.array([layout.names.index(name) for name in function.output]),
                names.index(function.hidden[0]),
            )
            old = dataclasses.replace(network_of(objective, function), output=moved[own])
            new = dataclasses.replace(old, hidden=hidden[first : first + old.hidden.size].reshape(old.hidden.shape))
            output = refitted(old, new, arguments[:: 1 + len(arguments) // _MOST_POINTS])
            moved = moved.at[own].set(output)
            penalty += output[1:] @ penalty_of(new.hidden, smoothness, jnp) @ output[1:] / 2
        return jnp.clip(moved, *layout.box), hidden, penalty

    def cost(x: Array) -> Array:
        moved, hidden, penalty = unpacked(x)
        fitted = jnp.where(layout.active, layout.values(moved, jnp)[layout.index], layout.base[:, layout.slots])
        rows = jnp.asarray(layout.base).at[:, layout.slots].set(fitted).at[:, places].set(hidden)
        solve = functools.partial(links_by_diffrax, objective, accuracy)
        links = jax.vmap(solve)(rows, layout.applies, objective.data.first_time, objective.times, objective.asked)
        return penalty + of_links(jnp.concatenate([links.ravel(), jnp.log(rows[:, layout.sigmas]).ravel()]))

    optimizer = optimizer or optax.adam(optax.cosine_decay_schedule(_RATE, 50 * _ROUNDS))
    best = minimize(optimizer, cost, np.zeros((1, len(u) + len(names))), (-np.inf, np.inf), _ROUNDS)[0]
    moved, hidden, _ = unpacked(best)
    return np.array(moved), dict(zip(names, hidden.tolist()))


def links_by_diffrax(
    objective: Objective, accuracy: Accuracy, row: Any, applies: Any, t_start: Any, times: Any, asked: Any
) -> Array:
    """The links of one series, as (times, variables). Reverse-differentiable."""
    import diffrax

    wanted = objective.wanted
    model, start, factors = inputs_in(objective.model, jnp.unstack(row), wanted.formulas, applies)
    z, logged = encode(model, start, objective.settings.zeros)

    def in_coordinates(t: Any, z: Array, model: Any) -> Array:
        state = floored(model, decode(model, split(model, z), logged))
        rates = equations.rates(model, t, state)
        return joined([either(log, rate / either(log, x, 1.0), rate) for rate, x, log in zip(rates, state, logged)])

    span = jnp.maximum(times[-1] - t_start, 1e-6)
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(in_coordinates),
        diffrax.Tsit5(),
        t_start,
        t_start + span * (1 + 1e-6),  # diffrax 0.7 can give inf for an output on its very end
        1e-3 * span,
        joined(z),
        args=model,
        saveat=diffrax.SaveAt(ts=times),
        stepsize_controller=diffrax.PIDController(rtol=accuracy.rtol / 10, atol=accuracy.rtol / 10),
        adjoint=diffrax.RecursiveCheckpointAdjoint(checkpoints=256),
        max_steps=accuracy.steps * budgets(len(times)),
        throw=False,
    )

    def links(t: Any, z: Array) -> Array:
        means = means_of(model, wanted, factors, t, decode(model, split(model, z), logged))
        return jnp.stack([link_of(kind, mean, jnp) for kind, mean in zip(wanted.errors, means)])

    return jnp.where(asked, jax.vmap(links)(times, solution.ys), 0.0)


def _cost_of_links(objective: Objective, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The fit's own cost and its gradient, for rows of all links and then the logarithms of all sigmas."""
    links = rows[:, : objective.asked.size].reshape(len(rows), *objective.asked.shape)
    sigmas = np.exp(rows[:, objective.asked.size :]).reshape(len(rows), links.shape[1], -1)
    cost, by_link, by_sigma = np.zeros(len(rows)), np.zeros(links.shape), np.zeros(sigmas.shape)
    with np.errstate(all="ignore"):
        for v in range(links.shape[3]):
            own, *slopes = objective.terms(v, links[..., v], sigmas[..., v])
            by = Slopes(*(np.broadcast_to(each, own.shape) for each in slopes))
            cost, by_link[..., v], by_sigma[..., v] = cost + own.sum(axis=(1, 2)), by.link, by.sigma.sum(axis=2)
    return cost, np.hstack([by_link.reshape(len(rows), -1), by_sigma.reshape(len(rows), -1)])
