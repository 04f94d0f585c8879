"""How the search's solves are made: their tolerances, their budgets of steps, and when the stiff method takes over."""

import numpy as np

from stoichjax.fitting.likelihood.objective import MAX_STEPS, Objective
from stoichjax.fitting.likelihood.trajectories import Accuracy

_ROUGH_RTOL = 1e-5
# Steps are counted for each 24 output times.
_STIFF_STEPS = 3000  # from here on the stiff solver is tried
_LEAST_BUDGET, _BLIND_BUDGET = 500, 1500  # the second is for when the first guess cannot be solved
_HEADROOM = 5  # a guess that needs more than this many times the steps of the best is astray, and would waste time
_FINE_FACTOR = 30  # of the budget, for the answer's tighter tolerance
_STIFF_GAIN = 3  # a stiff step costs about this many explicit ones


class Effort:
    """The `rough` accuracy of the search and the `fine` one of the answer. It may change `objective.settings`."""

    def __init__(self, objective: Objective, guess: np.ndarray) -> None:
        self._objective, self._given = objective, (settings := objective.settings)
        rtol = max(_ROUGH_RTOL, settings.rtol)
        self.rough = Accuracy(rtol, settings.atol * rtol / settings.rtol, min(settings.max_steps, 4 * _STIFF_STEPS))
        needed = self._steps(guess, self.rough)
        if needed > _STIFF_STEPS:
            needed = self._stiffen(guess, self.rough, needed)
        self._set_budget(needed if needed < np.inf else _BLIND_BUDGET / _HEADROOM)

    def make_room(self, u: np.ndarray, steps: float, accuracy: Accuracy) -> bool:
        """Whether the solver or the budget was changed for the best point `u`, which takes `steps` at `accuracy`."""
        if steps < min(accuracy.steps / 2, _STIFF_STEPS):
            return False
        before = self._objective.settings.solver, self.rough.steps
        self._stiffen(u, accuracy, steps)
        needed = self._steps(u, self.rough._replace(steps=self.fine.steps))
        if needed < np.inf:
            self._set_budget(max(needed, self.rough.steps / _HEADROOM))
        return self._objective.settings.solver != before[0] or self.rough.steps > 2 * before[1]

    def _set_budget(self, needed: float) -> None:
        given = self._given
        budget = given.max_steps if given.max_steps != MAX_STEPS else int(max(_LEAST_BUDGET, _HEADROOM * needed))
        self.rough = self.rough._replace(steps=min(budget, given.max_steps))
        self.fine = Accuracy(given.rtol, given.atol, min(given.max_steps, _FINE_FACTOR * budget))

    def _steps(self, u: np.ndarray, accuracy: Accuracy) -> float:
        """The steps that `u` takes: infinite if it was given up, and none if it is infeasible."""
        score = self._objective(u[None], accuracy)
        return float(score.steps[0]) if np.isfinite(score.cost[0]) or not score.steps[0] else np.inf

    def _stiffen(self, u: np.ndarray, accuracy: Accuracy, explicit_steps: float) -> float:
        """Change to the stiff solver if that is allowed and quicker at `u`. Gives the steps of the solver in use."""
        explicit = self._objective.settings
        if explicit.may_stiffen:
            self._objective.settings = explicit.stiffened()
            if _STIFF_GAIN * (steps := self._steps(u, accuracy)) < explicit_steps:
                return steps
            self._objective.settings = explicit
        return explicit_steps
