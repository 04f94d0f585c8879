"""Learning unknown functions together with the other parameters. docs/methods/fitting.md has the stages.

The output layer of a network is among the fit's unknowns, and its roughness is a penalty. The kernel places the hidden
layer and chooses the penalty's weight. Then Optax trains all of it.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from stoichjax.errors import InputError, NoAnswerError
from stoichjax.fitting.likelihood import cubature, error_models
from stoichjax.fitting.likelihood.adequacy import adequacy
from stoichjax.fitting.likelihood.filtered import Filtered
from stoichjax.fitting.likelihood.objective import Objective
from stoichjax.fitting.likelihood.trajectories import Accuracy, Run, Wanted, flows
from stoichjax.fitting.search import training
from stoichjax.fitting.search.descent import levenberg_marquardt
from stoichjax.fitting.search.optimum import Optimum, Search, search
from stoichjax.fitting.search.training import network_of, penalty_of, probes
from stoichjax.models.learned import UNITS, Learned, learned_in

SMOOTHNESSES = (0.0001, 0.001, 0.01, 0.1, 1.0, 10.0)  # the weights of the penalty that are tried
_FIRST_SMOOTHNESS = 0.003
_NEGLIGIBLE = 0.1  # the most by which a smoother function may raise the logarithm of the squared error
_FOLDS, _PILOTS = 5, 16
_GAIN = 0.7  # of the nudges while the arguments are read
_KNOTS = {1: 11, 2: 6, 3: 5}  # units that turn along each argument alone, by the number of arguments
_EVEN = 0.25  # how far the places of those units are moved from the argument's quantiles to an even spacing
_STRAYS = 0.2  # the share of a positive argument's values that may be zero or less


def learn(objective: Objective, report: Callable[[str], None], optimizer: Any) -> tuple[Optimum, dict[str, Any]]:
    """The optimum, and for each function its smoothness and the range of its arguments. This changes `objective`."""
    functions = learned_in(objective.given_model)
    if len(objective.leader) < 2:
        raise InputError(
            f"The smoothness of {functions[0].name} is chosen by leaving series out, so it takes two or more. Say what "
            "tells them apart (--group)."
        )
    report("Compiling")
    _weigh(objective, _FIRST_SMOOTHNESS)
    run = Search(objective)
    guesses = run.choose_guesses()[:_PILOTS]
    pilots = run.eased(guesses, np.zeros(len(guesses), int))
    pilot = pilots[run.score(pilots, gain=_GAIN).cost.argmin()]
    first = _placed(objective, pilot, run.effort.rough, keep=run.guess)
    layout = objective.layout
    layout.guess[layout.linear] = first[layout.linear]
    found = search(objective, report)
    report("Leaving series out")
    run = Search(objective)
    smoothness, u, held_out = _cross_validated(run, _placed(objective, found.u, found.accuracy))
    _weigh(objective, smoothness)
    final, gain = run.finely(u[None]), 0.0
    if training.is_possible(objective):
        report("Training")
        visited, before = (
            [_visited(objective, each, final.u[0], run.effort.rough) for each in functions],
            objective.given_model,
        )
        u, hidden = training.trained(objective, final.u[0], visited, smoothness, run.effort.rough, optimizer)
        objective.fix(hidden)
        _weigh(objective, smoothness)
        later = run.finely(u[None])
        if later.score.cost[0] < final.score.cost[0]:
            final, gain = later, float(final.score.cost[0] - later.score.cost[0])
        else:
            objective.fix({name: before.parameters[name] for name in hidden})
            _weigh(objective, smoothness)
    if not np.isfinite(final.score.cost[0]):
        raise NoAnswerError(
            "The solver gave up on the learned function. Give it a better first value, or bound the rates."
        )
    optimum = run.concluded(final, found.costs, found.reached)
    about = {"smoothness": smoothness, "held_out": held_out, "gain_from_training": gain}
    ends = {
        each.name: np.quantile(_visited(objective, each, optimum.u, optimum.accuracy), [0, 0.5, 1], axis=0)
        for each in functions
    }
    return optimum, {
        each.name: about | {"visited": dict(zip(each.of, ends[each.name].T.tolist()))} for each in functions
    }


def _weigh(objective: Objective, smoothness: float) -> None:
    slots = [objective.layout.inputs[k] for k in objective.layout.slots]
    objective.penalty = np.zeros((len(slots), len(slots)))
    for function in learned_in(objective.given_model):
        places = [slots.index(name) for name in function.output[1:]]
        objective.penalty[np.ix_(places, places)] = penalty_of(network_of(objective, function).hidden, smoothness)


def _visited(objective: Objective, function: Learned, u: np.ndarray, accuracy: Accuracy) -> np.ndarray:
    """The function's arguments at the sampling times, as (values, arguments).

    A poor trajectory would go where no data did, so it is nudged towards the measurements.
    """
    states, own, count = list(objective.model.states), objective.wanted, len(function.of)
    derived = (*own.derived, *(name for name in function.shown if name not in (*states, *own.derived)))
    weights = [(*each, *[0.0] * (len(derived) - len(own.derived))) for each in own.weights]
    weights += [tuple(float(name == each) for each in (*states, *derived)) for name in function.shown]
    wanted = Wanted((), derived, tuple(weights), own.errors + ("normal",) * count, stops=own.stops)
    first, times = objective.data.first_time, objective.times
    rows = np.hstack([objective.layout.filled(u)[:, : -len(own.errors)], np.ones((len(first), count))])
    if isinstance(objective, Filtered):
        belief = objective.beliefs(u, accuracy, objective.leader, times, smoothed=True)
        found = objective.moments(cubature.Filtering(wanted, (), ()), rows, times, belief)[0].mT
    else:
        gain = _GAIN * adequacy(objective, u, -np.inf, accuracy).is_poor
        targets = np.full((len(first), 2 * times.shape[1], len(weights)), np.nan)
        targets[:, ::2, :-count] = objective.targets  # each time comes twice: to nudge, and then to read
        sampled = times.repeat(2, axis=1), np.ones(targets.shape, bool), targets
        runs = Run(rows, np.zeros((len(first), 0), bool), first, np.full(len(first), gain), *sampled)
        found = np.stack(flows(objective.model, objective.settings, wanted, accuracy, runs).links, axis=-1)[:, 1::2]
    found = found[np.arange(times.shape[1]) < objective.ticks[:, None], -count:]
    found = found[np.isfinite(found).all(axis=-1)]
    if not len(found):
        raise NoAnswerError(f"The arguments of {function.name} have no value along the fit. Check their formulas.")
    for name in np.array(function.of)[np.ptp(found, axis=0) <= 1e-9 * np.abs(found).max(axis=0)]:
        raise NoAnswerError(
            f"{name} is the same all along the fit, so {function.name} cannot be learned as its function."
        )
    return found


def _placed(objective: Objective, u: np.ndarray, accuracy: Accuracy, keep: np.ndarray | None = None) -> np.ndarray:
    """Spread each hidden layer over the range that the fit at `u` visits. Gives the point `keep`, or else `u`, with
    output layers that leave its functions as they were."""
    functions, moved = learned_in(objective.given_model), (u if keep is None else keep).copy()
    for function, visited in [(each, _visited(objective, each, u, accuracy)) for each in functions]:
        old = network_of(objective, function, moved)
        # A rough fit can take a quota below zero now and then, and it is still best seen on a logarithmic scale.
        positive = np.where(visited > 0, visited, np.nan)
        is_positive = (visited <= 0).mean(axis=0) < _STRAYS
        least = np.array([np.nanquantile(each, 0.02) if own else 0 for each, own in zip(positive.T, is_positive)])
        unit = np.where(is_positive, least / 2, 2 * np.abs(visited).mean(axis=0))
        visited = np.where(is_positive, np.maximum(visited, least), visited)
        ends = np.arcsinh(np.array([visited.min(axis=0), visited.max(axis=0)]) / unit)
        centre, width = ends.mean(axis=0), np.ptp(ends, axis=0) / 2
        hidden = _first_layer((np.arcsinh(visited / unit) - centre) / width)
        weights = np.concatenate([unit, centre, width, hidden.ravel()])
        objective.fix(dict(zip([*function.scaling, *function.hidden], weights.tolist())))
        points = np.vstack([visited, unit * np.sinh(centre + width * probes(len(function.of)))])
        places = [objective.layout.names.index(name) for name in function.output]
        moved[places] = training.refitted(old, network_of(objective, function), points)
    _weigh(objective, _FIRST_SMOOTHNESS)
    return moved


def _first_layer(scaled: np.ndarray) -> np.ndarray:
    """For each argument a unit that is nearly straight, and some that turn, closer where more of its values lie.
    The rest lie askew."""
    count, rows = scaled.shape[1], []
    even = np.linspace(-1, 1, _KNOTS[count])
    for axis, values in zip(np.eye(count), scaled.T):
        knots = _EVEN * even + (1 - _EVEN) * np.quantile(values, (even + 1) / 2)
        rows += [np.r_[axis / 2, 0], *(np.r_[axis, -knot] / gap for knot, gap in zip(knots, np.gradient(knots)))]
    rng = np.random.default_rng(0)
    for place in np.linspace(-0.7, 0.7, UNITS[count] - len(rows)):
        direction = rng.choice([-1, 1], count) * rng.uniform(0.5, 1, count)
        rows.append(1.5 * np.r_[direction / np.linalg.norm(direction), place])
    return np.array(rows)


def _cross_validated(run: Search, u: np.ndarray) -> tuple[float, np.ndarray, list[list[float]]]:
    """The greatest smoothness that predicts left-out series within a standard error of the best; its optimum; and for
    each smoothness their mean squared residual. What only they determine keeps its value from all."""
    objective, accuracy = run.objective, run.effort.rough
    folds = min(_FOLDS, len(objective.leader))
    kept = np.arange(len(objective.leader)) % folds != np.arange(folds)[:, None]

    def descend(u: np.ndarray, kept: np.ndarray) -> Any:
        def score(points: np.ndarray, which: np.ndarray) -> Any:
            return objective(points, accuracy, kept=kept[which])

        return levenberg_marquardt(score, objective.index, u, run.coarse, iterations=60, tolerance=2e-3)

    optima, errors = list[np.ndarray](), []
    sigma = objective.fitted(u, accuracy)[1]
    for smoothness in SMOOTHNESSES:
        _weigh(objective, smoothness)
        found = descend(np.array([u, *optima[-1:]]), np.ones((2, kept.shape[1]), bool))
        optima.append(found.u[found.score.cost.argmin()])
        without = descend(np.array([optima[-1]] * folds), kept).u
        errors.append(np.where(kept, 0.0, [_errors(objective, each, accuracy, sigma) for each in without]).sum(axis=0))
    scores = np.array(errors)
    if not (known := np.isfinite(scores)).any():
        raise NoAnswerError("No smoothness lets the other series predict one that is left out. Add more series.")
    scores = np.where(known, scores, scores[known].max())  # a forecast that fails counts as the worst
    behind = scores - scores[scores.mean(axis=1).argmin()]
    near = behind.mean(axis=1) <= np.minimum(behind.std(axis=1, ddof=1) / np.sqrt(behind.shape[1]), _NEGLIGIBLE)
    chosen = int(np.flatnonzero(near)[-1])
    return SMOOTHNESSES[chosen], optima[chosen], np.column_stack([SMOOTHNESSES, np.exp(scores.mean(axis=1))]).tolist()


def _errors(objective: Objective, u: np.ndarray, accuracy: Accuracy, sigma: np.ndarray) -> np.ndarray:
    """The logarithm of each series' mean squared residual, so that one which slips out of phase does not decide."""
    data, (link, _, variance) = objective.data, objective.fitted(u, accuracy)
    residual, side = np.zeros(len(link)), data.censored * (1 - 2 * data.above)
    with np.errstate(all="ignore"):
        for v, kind in enumerate(objective.variables.errors):
            own = data.variable == v
            forecast = error_models.widened(kind, link[own], sigma[own], variance[own])
            residual[own] = error_models.standardized(*forecast, data.value[own], side[own])
        return np.log(np.bincount(data.series, residual**2) / np.bincount(data.series))
