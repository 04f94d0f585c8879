"""`simulate` beside heyoka, the strongest peer that we know, at matched errors and on one core."""

import functools
from pathlib import Path

import numpy as np
from common import START, table, timed
from lorenz import Lorenz
from states import food_web

import stoichjax as sj

ERRORS = 1e-4, 1e-6, 1e-8
FOOD_CHAIN = Path(__file__).parents[1] / "docs" / "examples" / "food-chain.toml"


def _problems(side, taylor):
    """For each: our model, heyoka's, the parameter and its values, and the horizon."""
    return {
        "Lorenz": (Lorenz(), taylor.lorenz, "rho", np.linspace(0, 21, 16 * side**2), 1.0),
        "Hastings-Powell": (sj.model(str(FOOD_CHAIN)), taylor.food_chain, "b1", np.linspace(2, 3.2, 32 * side), 500.0),
        "Lemming": (sj.model("lemming"), taylor.lemming, "b", np.linspace(0.3, 0.7, 16 * side), 100.0),
        "A web of 30 states": (food_web(30), taylor.food_web, "S", np.linspace(0.3, 6, 8 * side), 500.0),
    }


def _at_errors(points):
    """The times at `ERRORS`, from pairs of an error and a time. A run that is more accurate than asked also counts."""
    errors, seconds = np.log(sorted(points)).T
    return np.exp(np.interp(np.log(ERRORS), errors, np.minimum.accumulate(seconds), left=np.nan))


def _compare(taylor, model, problem, name, values, until):
    start = np.array([getattr(state, "start", state) for state in model.states.values()])
    is_logged = problem is taylor.lemming

    def by_heyoka(tolerance, vectors):
        solve = taylor.solver(problem, tolerance, vectors)
        seconds, found = timed(functools.partial(solve, values, START if is_logged else start, until), 2)
        return seconds, np.exp(found) if is_logged else found

    def ours(rtol):
        how = {"times": [until], "vary": {name: values}, "options": sj.Options(rtol=rtol), "threads": 1}
        seconds, run = timed(functools.partial(sj.simulate, model, device="cpu", **how), 3)
        return seconds, np.hstack([run[state].values for state in model.states])

    reference = ours(1e-14)[1]

    def point(seconds, found):
        """For the median member, the worst error of a state beside the greatest state."""
        error = np.median(np.abs(found - reference).max(axis=1) / np.abs(reference).max(axis=1))
        return error, 1e6 * seconds / len(values)

    vectors = min((1, 2, 8) if len(start) < 10 else (1, 2), key=lambda count: by_heyoka(1e-6, count)[0])
    mine = _at_errors([point(*ours(rtol)) for rtol in 10.0 ** -np.arange(3, 12)])
    return mine, _at_errors([point(*by_heyoka(tolerance, vectors)) for tolerance in 10.0 ** -np.arange(3, 13, 1.5)])


def run(side, device):
    try:
        from peers import taylor
    except ImportError:
        print("\nheyoka is left out, as it is not installed: pip install --only-binary heyoka '.[taylor]'")
        return
    lines = []
    for label, problem in _problems(side, taylor).items():
        mine, theirs = _compare(taylor, *problem)
        lines += [(label, f"{error:.0e}", a, b, b / a) for error, a, b in zip(ERRORS, mine, theirs)]
    table("Microseconds a member, on one core", ("Problem", "Error", "stoichjax", "heyoka", "Ratio"), lines)
