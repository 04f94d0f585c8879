"""Jumps in the equations, and the states at rest on them: the pseudo-equilibria of Filippov's sliding flow."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from stoichjax.analysis.equilibria.field import VectorField
from stoichjax.analysis.equilibria.roots import is_exhaustive
from stoichjax.analysis.invaders import GroupGrowth
from stoichjax.models.symbolic.equations import has_jumps

_LINES, _PIECES, _MOST_PIECES = 96, 16, 2048  # the search: lines between random states, each cut into pieces
_SPREADS, _FARTHEST = (1.5, 4.0, 9.0), 25.0  # of those states, in coordinates
_HALVINGS = 36  # leave a piece so short that a smooth rate, or one with a kink, no longer changes along it
_LEAST_JUMP = 1e-5  # relative to the terms of the rate
_TRUSTED = 10.0  # further from the start than this, rounding in a formula can look like a jump
_BESIDE = 1e-13  # a switch is met this far to its side, since a formula such as x / abs(x) has no value on it
_TANGENT = 1e-9  # of its terms: with a smaller part across the switch, the jump runs along it
_VALUES = 16  # of each varied parameter, among which the lines are shared


class Jumps(NamedTuple):
    switches: list[np.ndarray]  # for each, the side that its gaps take beyond it, and 0 for all other gaps
    hidden: dict[str, float] | None  # a state at which the equations jump though no gap changes sign


class Sliding(VectorField):
    """The equations on one switch. A last state is the share of time spent beyond it, and its equation is the gap."""

    def __init__(self, field: VectorField, sides: np.ndarray) -> None:
        vars(self).update({name: value for name, value in vars(field).items() if name != "totals"})
        self.smooth, self.sides = field, sides
        self.size, self.names, self.signed = field.size + 1, np.append(field.names, ""), np.append(field.signed, True)
        self.start, self.scale = np.append(field.start, 0.5), np.append(field.scale, 1.0)

    def evaluate(
        self, state: np.ndarray, values: np.ndarray, held: np.ndarray | int = 0
    ) -> tuple[np.ndarray, np.ndarray]:
        n, share, own = self.smooth.size, state[:, -1], np.flatnonzero(self.sides)
        (near, inside), (far, _) = (self.smooth.evaluate(state[:, :n], values, each) for each in self._both(held))
        table = np.insert(near + share[:, None, None] * (far - near), 1 + n, (far - near)[..., 0], axis=2)
        gap = self.sides[own[0]] * table[:, n + own[0]]
        gap[:, 0] -= _BESIDE * (np.abs(gap[:, 1 : 1 + n]) * self.smooth.stretch(state[:, :n])).sum(axis=1)
        table[:, n + own] = np.eye(1, table.shape[2])  # the switch that is slid along is never crossed
        return np.insert(table, n, gap, axis=1), inside & (share >= 0) & (share <= 1)

    def accumulator_rates(self, state: np.ndarray, values: np.ndarray, held: np.ndarray | int = 0) -> np.ndarray:
        near, far = (self.smooth.accumulator_rates(state[:, :-1], values, each) for each in self._both(held))
        return near + state[:, -1:] * (far - near)

    def whole(self, state: np.ndarray, accumulators: float | None = None) -> np.ndarray:
        return self.smooth.whole(state[..., :-1], accumulators)

    def restricted(self, u: np.ndarray, present: np.ndarray, within: np.ndarray) -> np.ndarray:
        """The share adjusts so that the orbit stays on the switch, which projects the flow along the jump."""
        scale = self.scale[present]
        scaled = within * scale / scale[:, None]
        jacobian, jump, normal = scaled[:-1, :-1], scaled[:-1, -1], scaled[-1, :-1]
        totals = (self.totals.weights(u[self.size :]) * self.scale)[:, present][:, :-1]
        basis = scipy.linalg.null_space(np.vstack([normal / np.abs(normal).max(), totals]))
        return basis.T @ (jacobian - np.outer(jump, normal @ jacobian) / (normal @ jump)) @ basis

    def absent_groups(self, present: np.ndarray) -> np.ndarray:
        return np.pad(self.smooth.absent_groups(present[:-1]), ((0, 0), (0, 1)))

    def least_groups(self, present: np.ndarray) -> np.ndarray:
        return np.pad(self.smooth.least_groups(present[:-1]), ((0, 0), (0, 1)))

    def invasion(self, u: np.ndarray, present: np.ndarray, held: np.ndarray | int = 0) -> GroupGrowth:
        """The model's own rates belong to one side of the switch, so this takes the Jacobian of the mixture."""
        groups, linear = self.absent_groups(present), np.nan_to_num(self(u, present, held).linear)
        rate, stages = np.zeros((len(u), len(groups))), np.zeros((len(u), *groups.shape))
        for i, k in np.ndindex(rate.shape):
            values, vectors = np.linalg.eig(linear[i][np.ix_(groups[k], groups[k])])
            rate[i, k], stages[i, k, groups[k]] = values.real.max(), np.abs(vectors[:, values.real.argmax()])
        return GroupGrowth(rate, stages)

    def switch_attraction(self, linear: np.ndarray) -> int:
        terms = linear[-1, :-1] * linear[:-1, -1]
        return int(-np.sign(terms.sum())) if abs(terms.sum()) > _TANGENT * np.abs(terms).sum() else 0

    def _both(self, held: np.ndarray | int) -> list[np.ndarray]:
        return [np.where(self.sides == 0, held, side * self.sides) for side in (-1, 1)]


def sliding_fields(field: VectorField, caveats: list[str]) -> list[Sliding]:
    """A field for each switch at which the equations jump. What that leaves out is added to `caveats`."""
    if not is_exhaustive(field):
        caveats += ["The equations jump. A state at rest on a switch is not listed."] * has_jumps(field.model)
        return []
    switches, hidden = find_jumps(field)
    if hidden is not None:
        where = ", ".join(f"{name} = {value:.6g}" for name, value in hidden.items())
        caveats.append(
            f"The equations jump, for example at {where}, and not at a switch that can be followed. A state that is "
            "held at rest on such a jump is not listed. Write the jump with step or if to have it found."
        )
    if len(switches) > 1 and field.size > 1:
        caveats.append("The equations jump at several switches. A state at rest on two of them at once is not listed.")
    return [Sliding(field, sides) for sides in switches]


def find_jumps(field: VectorField) -> Jumps:
    """Halve each piece of some random lines for as long as the rates change along it by more than their slopes say."""
    random, n = np.random.default_rng(0), field.size
    ends = (random.normal(size=(2, _LINES, n)) * random.choice(_SPREADS, (_LINES, 1))).clip(-_FARTHEST, _FARTHEST)
    settings = np.array([random.choice(axis.slices(_VALUES), _LINES) for axis in field.axes]).reshape(-1, _LINES).T
    cuts = np.linspace(np.hstack([ends[0], settings]), np.hstack([ends[1], settings]), _PIECES + 1)
    first, last = (each.reshape(_LINES * _PIECES, -1) for each in (cuts[:-1], cuts[1:]))
    for halving in range(_HALVINGS + 1):
        if halving:
            middle = (first + last) / 2
            first, last = np.vstack([first, middle]), np.vstack([middle, last])
        missed_share, sides = _missed_change(field, first, last)
        kept = np.argsort(-missed_share)[: min(np.count_nonzero(missed_share > _LEAST_JUMP), _MOST_PIECES // 2)]
        first, last, sides = first[kept], last[kept], sides[kept]
        if not len(kept):
            return Jumps([], None)
    known = sides.any(axis=1)
    # Either direction of crossing names the same switch.
    switches = {tuple(each * each[np.flatnonzero(each)[0]]) for each in sides[known]}
    others = first[~known & (np.abs(first[:, :n]).max(axis=1) < _TRUSTED), :n]
    nearest = min(others, key=np.linalg.norm, default=None)
    hidden = None if nearest is None else dict(zip(field.names.tolist(), field.decode(nearest).tolist()))
    return Jumps([np.array(each) for each in sorted(switches)], hidden)


def _missed_change(field: VectorField, first: np.ndarray, last: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The relative change of the rates that the trapezoidal rule misses; and the new side of each gap that flips."""
    n, u = field.size, np.vstack([first, last])
    states = field.decode(u[:, :n])
    table, inside = field.evaluate(states, field.parameters(u))
    (a, b), (x, y) = np.split(table, 2), np.split(states, 2)
    with np.errstate(all="ignore"):
        slopes = (a + b)[:, :n, 1 : 1 + n] / 2
        missed = (b - a)[:, :n, 0] - np.einsum("bij,bj->bi", slopes, y - x)
        steepest = np.maximum(np.abs(a), np.abs(b))[:, :n]
        terms = steepest[..., 0] + np.einsum("bij,bj->bi", steepest[..., 1 : 1 + n], field.stretch(x))
        missed_share = np.nan_to_num(np.abs(missed) / terms, posinf=0).max(axis=1) * inside.reshape(2, -1).all(axis=0)
    return missed_share, (b[:, n:, 0] >= 0).astype(int) - (a[:, n:, 0] >= 0)
