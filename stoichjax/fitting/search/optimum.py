"""The search for the best optimum. docs/methods/fitting.md has the reasons for its stages.

An oscillating model fits a long series at many wrong periods, and a flat line fits better than most of them. So each
guess first descends on easier problems, which turn into the real one stage by stage. Most guesses have their state
*nudged* towards each measurement, by a gain that falls to zero. The others see a horizon that doubles.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from stoichjax.errors import NoAnswerError
from stoichjax.fitting.design.layout import PARAMETER, SIGMA, START
from stoichjax.fitting.likelihood.adequacy import adequacy
from stoichjax.fitting.likelihood.callback import differentiable
from stoichjax.fitting.likelihood.filtered import Filtered
from stoichjax.fitting.likelihood.objective import Objective, Score, assemble
from stoichjax.fitting.likelihood.trajectories import Accuracy, can_nudge
from stoichjax.fitting.search.descent import Descent, levenberg_marquardt, newton_step, projected
from stoichjax.fitting.search.effort import Effort
from stoichjax.fitting.search.guesses import candidates, hops, with_factors
from stoichjax.fitting.search.optimizers import minimize
from stoichjax.fitting.search.units import rescaling
from stoichjax.models.inspect import start_of
from stoichjax.solve.engines import Engine

SAME = 0.05  # guesses whose log-likelihoods are this close reached the same value
_CANDIDATES = 4  # drawn for each guess
_SHORTEST_HORIZON = 5  # sampling times
_SCREENING_HORIZON = 16
_FIRST_GAIN, _LAST_MEMORY = 0.8, 0.4  # the last gain forgets a misfit over this share of a series
_STAGE_ITERATIONS, _STAGE_TOLERANCE = 8, 0.05
_STRAGGLERS = 0.3  # the share of the points that a stage does not wait for, as they go on in the next
_PULL = 0.3  # weakly keeps in place what an easier problem says nothing about
_LEAST_SIGMA = 1 / 250  # of its first guess, until polishing: a smaller one would fit the solver's error
_ROUND = 40  # iterations, after which the choice of solver is looked at again
_ASSURING_SHARE = 0.25  # of the guesses; if fewer agree, or the fit is poor, the search hops on
_MOST_HOPS, _PATIENCE_IF_RUGGED, _PATIENCE_IF_POOR = 20, 4, 2  # rounds
_PARENTS, _POLISHED = 4, 4
_POLISHING_MARGIN = 2.0  # of log-likelihood, by which the search's tolerance might misjudge a point
_AT_REST = 0.005  # the gain in log-likelihood that a Newton step may still promise at an optimum


class Optimum(NamedTuple):
    u: np.ndarray
    cost: float
    information: np.ndarray
    converged: bool
    costs: np.ndarray  # where each guess ended, at the search's tolerance
    reached: int
    accuracy: Accuracy
    engine: str = "vmap"  # the only one when the first fits were saved


class Points(NamedTuple):
    u: np.ndarray
    cost: np.ndarray

    def joined(self, other: "Points") -> "Points":
        return Points(*map(np.concatenate, zip(self, other)))

    def distinct(self) -> "Points":
        """The best point of each optimum, best first."""
        order = np.argsort(self.cost, kind="stable")[: np.isfinite(self.cost).sum()]
        chosen = order[np.diff(self.cost[order], prepend=-np.inf) > SAME]
        return Points(self.u[chosen], self.cost[chosen])


def search(objective: Objective, report: Callable[[str], None], optimizer: Any = None) -> Optimum:
    """Run every guess. If the model proves stiff, this changes the solver in `objective.settings`."""
    report("Compiling")
    if isinstance(objective, Filtered):
        objective.lead = objective.interval * objective.starts_measured().any()
    run = Search(objective)
    report("Searching")
    guesses = run.choose_guesses()
    ends = run.descend(np.vstack([run.eased(guesses, np.zeros(len(guesses), int)), run.guess]), optimizer)
    if not np.isfinite(ends.cost).any():
        raise _gave_up()
    found = ends
    if len(guesses) > 1 and (patience := run.patience(ends)):
        report("Searching around the best points")
        found = run.hop(ends, patience)
    report("Polishing")
    final = run.polish(found.joined(run.visited))
    best = int(final.score.cost.argmin())
    if not np.isfinite(final.score.cost[best]):
        raise _gave_up()
    ends.cost[0] = min(ends.cost[0], ends.cost[-1])  # the first guess went two ways
    ends = Points(ends.u[:-1], ends.cost[:-1])
    costs = np.pad(np.sort(ends.cost), (0, objective.spec.guesses - len(guesses)), constant_values=np.inf)
    reached = run.count_agreeing(ends, final.u[best], [final.score.cost[best], found.cost.min()])
    return run.concluded(final, costs, reached)


class Search:
    """What the stages share. `visited` is the best point that any of them has scored on the real problem."""

    def __init__(self, objective: Objective) -> None:
        layout = objective.layout
        self.objective, self.rng = objective, np.random.default_rng(objective.spec.seed)
        self.box, self.is_sigma = layout.box, layout.kind_of == SIGMA
        self.effort = Effort(objective, layout.coordinates(layout.guess))
        self.guess = with_factors(objective, layout.coordinates(layout.guess), self.effort.rough)
        self.visited = Points(self.guess[None], np.array([np.inf]))
        self.coarse = self.box.copy()
        self.coarse[0, self.is_sigma] = np.clip(self.guess + math.log(_LEAST_SIGMA), *self.box)[self.is_sigma]
        self.ticks = float(np.median(objective.ticks))
        stages = 1 + int(max(0, math.log2(self.ticks / _SHORTEST_HORIZON)))
        self.horizons = 0.5 ** np.arange(stages)[::-1]
        self.gains = np.geomspace(_FIRST_GAIN, min(_FIRST_GAIN, 1 / (_LAST_MEMORY * self.ticks)), stages)
        self.nudges = objective.spec.process_noise or any(
            can_nudge(objective.model, w) for w in objective.wanted.weights
        )
        count = objective.spec.guesses
        self.near = (count + 3) // 4
        self.pool = candidates(
            objective, self.guess, rescaling(objective, self.guess), self.near, _CANDIDATES * max(count, 16), self.rng
        )

    def score(self, u: np.ndarray, horizon: Any = 1.0, gain: Any = 0.0) -> Score:
        score = self.objective(u, self.effort.rough, horizon, gain)
        costs = np.where((horizon == 1) & (gain == 0), score.cost, np.inf)
        if costs[best := costs.argmin()] < self.visited.cost[0]:
            self.visited = Points(u[[best]], costs[[best]])
        return score

    def choose_guesses(self) -> np.ndarray:
        """The guess and the points near it, then the far ones that best match the data's slopes. All can be solved."""
        costs = self.score(self.pool, min(1.0, _SCREENING_HORIZON / self.ticks), _FIRST_GAIN).cost
        if not np.isfinite(costs).any():
            _check_domain(self.objective, self.guess)
            raise _gave_up()
        rank = np.where((np.arange(len(costs)) < self.near) & np.isfinite(costs), -np.inf, costs)
        return self.pool[np.argsort(rank, kind="stable")[: min(self.objective.spec.guesses, np.isfinite(costs).sum())]]

    def eased(self, u: np.ndarray, joins: np.ndarray) -> np.ndarray:
        """Descend through the easier problems, each point from the stage at which it `joins`."""
        u, place = u.copy(), np.arange(len(u))
        nudged = self.nudges & (place % 4 != 3)
        # Some guesses begin at a longer horizon, or they would all follow the same few early values.
        joins = np.maximum(joins, np.where(~nudged & (place // 4 % 2 == 1), place // 8 % len(self.horizons), 0))
        held = np.where(self.is_sigma, u[None], self.box[:, None])
        for stage, (reach, gain) in enumerate(zip(self.horizons, self.gains)):
            if (on := joins <= stage).any():
                eased = np.where(nudged[on], min(1.0, 4 * reach), reach), np.where(nudged[on], gain, 0.0)
                u[on] = levenberg_marquardt(
                    lambda points, which, eased=eased: self.score(points, *(each[which] for each in eased)),  # type: ignore[misc]
                    self.objective.index,
                    u[on],
                    held[:, on],
                    iterations=_STAGE_ITERATIONS,
                    tolerance=_STAGE_TOLERANCE,
                    pull=_PULL,
                    stragglers=_STRAGGLERS,
                ).u
        return u

    def descend(self, u: np.ndarray, optimizer: Any = None) -> Points:
        """Descend on the real problem, with every sigma free."""
        if optimizer is not None:
            u = minimize(optimizer, differentiable(lambda points: self.score(points)[:2]), u, self.coarse)
            return Points(u, self.score(u).cost)
        found = self._in_rounds(self.score, lambda: self.effort.rough, u, self.coarse, rounds=2, tolerance=2e-4)
        return Points(found.u, found.score.cost)

    def patience(self, ends: Points) -> int:
        """How many rounds of hops may go without a gain. None are needed if many guesses agree on a good fit."""
        best = ends.cost.argmin()
        agreeing = self.count_agreeing(ends, ends.u[best], [ends.cost[best]])
        if agreeing < max(2, _ASSURING_SHARE * self.objective.spec.guesses):
            return _PATIENCE_IF_RUGGED
        aic = 2 * (ends.cost[best] + len(self.guess))
        return _PATIENCE_IF_POOR * adequacy(self.objective, ends.u[best], aic, self.effort.rough).is_poor

    def hop(self, found: Points, patience: int) -> Points:
        """Start again from around the best optima, for as long as that finds better ones."""
        count, idle = self.objective.spec.guesses // 2, 0
        for _ in range(_MOST_HOPS):
            leaders = found.distinct()
            parents = leaders.u[np.minimum(self.rng.geometric(0.5, count), min(_PARENTS, len(leaders.u))) - 1]
            children = hops(self.objective, parents, leaders.u, self.pool, self.rng)
            ends = self.descend(self.eased(children, self.rng.integers(len(self.gains) + 2, size=count)))
            idle = 0 if ends.cost.min() < leaders.cost[0] - SAME else idle + 1
            found = leaders.joined(ends)
            if idle == patience:
                break
        return found

    def finely(self, u: np.ndarray) -> Descent:
        """Descend at the answer's tolerance."""

        def score(u: np.ndarray) -> Score:
            return self.objective(u, self.effort.fine)

        return self._in_rounds(score, lambda: self.effort.fine, u, self.box, rounds=4, tolerance=1e-9)

    def polish(self, found: Points) -> Descent:
        """Descend finely from the best points, and from any other that beats where they end."""
        leaders = found.distinct()
        count = min(_POLISHED, int((leaders.cost < leaders.cost[0] + _POLISHING_MARGIN).sum()))
        final = self.finely(leaders.u[:count])
        rest = leaders.u[count:][leaders.cost[count:] < final.score.cost.min()][: 2 * _POLISHED]
        rivals = np.vstack([self.guess, self.visited.u, rest])
        rivals = rivals[self.objective(rivals, self.effort.fine).cost < final.score.cost.min()]
        return self.finely(rivals) if len(rivals) else final

    def concluded(self, final: Descent, costs: np.ndarray, reached: int) -> Optimum:
        objective = self.objective
        final = self._with_filter_settled(objective, final) if isinstance(objective, Filtered) else final
        best = int(final.score.cost.argmin())
        u, cost, engine = final.u[best], float(final.score.cost[best]), Engine().name(objective.settings)
        information = assemble(final.score.curvature[best : best + 1], objective.index, len(u))[0]
        converged = bool(_converged(objective, final, self.box)[best])
        return Optimum(u, cost, information, converged, costs, reached, self.effort.fine, engine)

    def _with_filter_settled(self, objective: Filtered, final: Descent) -> Descent:
        """Make the starts exact unless a sigma then collapses onto them, and the noise's step short enough."""
        if lead := objective.lead:
            objective.lead = 0.0
            exact = self.finely(final.u[[final.score.cost.argmin()]])
            collapsed = (exact.u[0] < self.guess + math.log(_LEAST_SIGMA)) & objective.starts_measured()
            objective.lead, final = (lead, final) if collapsed.any() or np.isinf(exact.score.cost[0]) else (0.0, exact)
        while objective.refine(u := final.u[[final.score.cost.argmin()]], self.effort.fine):
            final = self.finely(u)
        return final

    def count_agreeing(self, ends: Points, u: np.ndarray, costs: list[float]) -> int:
        # With almost no scatter, the search's own error sets apart the values of guesses that ended at one point.
        together = np.abs(ends.u - u)[:, ~self.is_sigma].max(axis=1, initial=0) < 1e-3
        alike = (np.abs(ends.cost[:, None] - costs) <= SAME).any(axis=1)
        return max(1, int(((alike | together) & np.isfinite(ends.cost)).sum()))

    def _in_rounds(
        self,
        score: Callable[[np.ndarray], Score],
        accuracy: Callable[[], Accuracy],
        u: np.ndarray,
        box: np.ndarray,
        rounds: int,
        tolerance: float,
    ) -> Descent:
        """A race, with pauses in which the solver and its budget are suited to the leader."""

        def race(u: np.ndarray) -> Descent:
            how: Any = {"iterations": _ROUND, "tolerance": tolerance, "race": True}
            return levenberg_marquardt(lambda points, _: score(points), self.objective.index, u, box, **how)

        found, changes = race(u), 0
        while np.isfinite(found.score.cost[best := found.score.cost.argmin()]):
            changed = changes < rounds and self.effort.make_room(found.u[best], found.score.steps[best], accuracy())
            changes, rounds = changes + changed, rounds - (not changed)
            on = np.isfinite(found.score.cost) if changed else found.running.copy()
            if not rounds or not on.any():
                break
            later = race(found.u[on])
            for kept, new in zip((found.u, found.running, *found.score), (later.u, later.running, *later.score)):
                kept[on] = new
        return found


def _converged(objective: Objective, descent: Descent, box: np.ndarray) -> np.ndarray:
    """Whether a Newton step has nothing left to offer. A point that only ran out of small steps has not converged."""
    gradient, held = projected(descent.score.gradient, descent.u, *box)
    step = newton_step(descent.score.curvature, gradient, held, objective.index, np.ones(len(gradient)))
    return (-(gradient * step).sum(axis=1) / 2 < _AT_REST) | (np.abs(step).max(axis=1) < 1e-6)


def _check_domain(objective: Objective, guess: np.ndarray) -> None:
    """Name the condition that the first guess breaks, if it breaks one."""
    model, kinds = objective.model, objective.layout.kinds
    for row in objective.layout.filled(guess):
        changed = model.replace(**dict(zip(model.parameters, row[kinds == PARAMETER])))
        start_of(changed, dict(zip(model.states, row[kinds == START].tolist())))


def _gave_up() -> NoAnswerError:
    return NoAnswerError(
        "The solver gave up on every guess of the search. Check that the units of the data are the model's (--factor), "
        "set parameters nearer to the truth (--set), raise max_steps (--max-steps) or choose another solver (--solver)."
    )
