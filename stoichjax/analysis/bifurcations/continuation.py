"""Pseudo-arclength continuation of a curve through folds and kinks, with zeros of tests located on the way.

Equilibria, cycles and two-parameter curves are each a `Problem`: one more unknown than independent equations.
"""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import brentq

from stoichjax.analysis.equilibria.axis import ParameterAxis
from stoichjax.analysis.equilibria.field import REACH, unit_rows
from stoichjax.display.progress import report

MAX_POINTS = 5000  # in one direction of one curve
# The tests of a branch: the parameter's part of the tangent, a determinant, and then each direction's growth.
TURN, DETERMINANT, GROWTH = 0, 1, 2
_NOTHING = np.empty(0)
_NEWTON_STEPS = 10
_FIRST_STEP = 0.1  # of the longest
_FURTHER = 10.0  # times as far as usual: a second try beside a zero, and the correction of a step round a corner
_REPEATED = 1e-9  # a step this short repeats a point, as at a kink
_ALONG_CHORD = 1.05  # the way through a point on a step is no more than so many times the step's chord
_BULGE = 0.1  # of a chord's length: a cubic that strays further from it is no better guess
_CLOSED_GAP = 1e-10  # in coordinates, from a kink
# These are in units of a problem's `tolerance`.
_NO_STEP = 1e-4  # a first Newton step so short need not be taken
_LOCATED, _EXACT = 1e-5, 1e-2  # the width to which a zero is located, and a residual that needs no correction
_MISFIT, _SAME = 10.0, 100.0  # the greatest residual of a solution, and the greatest distance between its copies
_LEAST_STEP = 1e3  # towards a zero that is in sight
_CLEAR = 5e-5  # from a bifurcation. Beside a pitchfork, an eigenvalue is only the square of this.
_THROUGH_ZERO = 0.05  # of a test's size at the ends of a step: if it stays larger, it has passed a pole or a jump
_OVERSHOOT = 1.5  # how far a step may go, in units of the estimated distance to a test's next zero


@dataclasses.dataclass
class Point:
    """A problem's equations at `u`, whose last entries are the coordinates of the varied parameters."""

    u: np.ndarray
    residual: np.ndarray
    jacobian: np.ndarray
    data: Any
    inside: bool = True
    held: np.ndarray = dataclasses.field(default_factory=_NOTHING.copy)  # the side on which each minimum is held
    gaps: np.ndarray = dataclasses.field(default_factory=_NOTHING.copy)  # positive while the side held is the true one
    slopes: np.ndarray = dataclasses.field(default_factory=_NOTHING.copy)
    tangent: np.ndarray = dataclasses.field(default_factory=_NOTHING.copy)
    tests: np.ndarray = dataclasses.field(default_factory=_NOTHING.copy)


class Detection(NamedTuple):
    """A zero of the test `index`, or the kink `index`, between two neighbouring points."""

    is_kink: bool
    index: int  # type: ignore[assignment]
    point: Point
    before: Point
    after: Point

    def flips(self, test: int) -> bool:
        """Whether a test changes sign in the same step."""
        return bool(np.sign(self.before.tests[test]) * np.sign(self.after.tests[test]) < 0)


class Arc(NamedTuple):
    """A curve from its seed onward. Its `end` is range, domain, limit, loop, jump, stuck, or a problem's own word.

    At a jump, the last detection is the switch that it has met.
    """

    points: list[Point]
    detections: list[Detection]
    end: str


class Problem:
    """Equations, and how finely to follow their solutions."""

    axes: Sequence[ParameterAxis]
    title: str  # what is being followed
    tolerance = 1e-8  # of the last Newton step, which leaves an error of about its square
    shortest, longest, bend = 1e-8, 0.3, 0.12  # steps, and the angle between tangents
    corner = 0.0  # a step this short may turn by any angle, where the curve has corners that no gap announces
    aside = 1e-4  # at this distance from its zero, rounding no longer decides the sign of a test
    stationary = 1e-9  # a curve whose parameters move slower than this has reached its limit

    def at(self, u: np.ndarray, held: np.ndarray) -> Point | None:
        """The equations at `u`, or None where they cannot be evaluated."""
        raise NotImplementedError

    def with_invasion(self, point: Point) -> Any:
        """The point's `data` with the growth of absent species, which only a solution needs. None if that fails."""
        return point.data

    def tests(self, point: Point) -> np.ndarray:
        """Continuous functions whose changes of sign are located."""
        return _NOTHING

    def ending(self, points: list[Point], detections: list[Detection]) -> str | None:
        """A reason of the problem's own to stop at the last of `points`, given the detections of the last step."""
        return None

    def phase_shifts(self, point: Point) -> list[Point]:
        """Other points that stand for the same solution, with tangents that move the parameter the same way."""
        return []

    def stiffen(self, point: Point) -> bool:
        """Change to a costlier way of evaluating the equations, if there is one that may get past `point`."""
        return False

    def is_stable(self, point: Point) -> bool:
        raise NotImplementedError

    def unstable_directions(self, point: Point) -> int:
        """How many directions lead away. The number changes only at a bifurcation."""
        return int(np.count_nonzero(point.tests[GROWTH:] > 0))

    def reach(self, point: Point) -> float:
        """The longest step from `point`."""
        count = len(self.axes)
        strides = [axis.stride(coordinate) for axis, coordinate in zip(self.axes, point.u[-count:])]
        return 1 / max(1 / self.longest, *np.abs(point.tangent[-count:]) / strides)


def correct(problem: Problem, guess: np.ndarray, normal: np.ndarray, held: np.ndarray, limit: float) -> Point | None:
    """The solution within `limit` of `guess` on the plane through it, with its tangent on the side of `normal`."""
    u, last = guess, np.inf
    for _ in range(_NEWTON_STEPS):
        point = problem.at(u, held)
        if point is None:
            return None
        jacobian, residual = unit_rows(point.jacobian, point.residual)
        step = np.linalg.lstsq(np.vstack([jacobian, normal]), np.append(-residual, normal @ (guess - u)))[0]
        size = np.abs(step).max()
        if min(last, size / _NO_STEP) < problem.tolerance:
            if np.abs(residual).max() > _MISFIT * problem.tolerance:
                return None
            tangent = np.linalg.svd(jacobian)[2][-1]
            return _completed(problem, point, tangent if tangent @ normal >= 0 else -tangent)
        u = u + step
        if size > 2 * last or not np.abs(u - guess).max() <= limit:
            return None
        last = size
    return None


def trace(problem: Problem, seed: Point) -> list[Arc]:
    """The curve through `seed`, as an arc in each direction, or one if it closes."""
    forward = _follow(problem, seed)
    if forward.end == "loop":
        return [forward]
    reverse = dataclasses.replace(seed, tangent=-seed.tangent)
    reverse.tests = problem.tests(reverse)
    return [_follow(problem, reverse), forward]


def bracketed(problem: Problem, detection: Detection) -> Detection | None:
    """The detection between two points that are solved afresh on either side of it. None if there is no such pair.

    Where curves cross, the steps of a trace can be so short that rounding flips a test.
    """
    before, here, after = detection.before, detection.point, detection.after
    share = np.linalg.norm(here.u - before.u) / np.linalg.norm(after.u - before.u)
    along = before.tangent + share * (after.tangent - before.tangent)
    along /= np.linalg.norm(along)
    for distance in (problem.aside, _FURTHER * problem.aside):
        a, b = (correct(problem, here.u + side * distance * along, along, here.held, distance) for side in (-1, 1))
        if a is not None and b is not None and a.tests[detection.index] and b.tests[detection.index]:
            return detection._replace(before=a, after=b)
    return None


def unexplained(problem: Problem, arcs: list[Arc], known: np.ndarray) -> list[float]:
    """Where the number of unstable directions changes with no bifurcation at the `known` parameter coordinates."""
    detections = {id(detection.point) for arc in arcs for detection in arc.detections if not detection.is_kink}
    runs = (
        [point for point in arc.points if id(point) not in detections and point.tests[GROWTH:].all()] for arc in arcs
    )
    found = []
    for first, second in (pair for run in runs for pair in itertools.pairwise(run)):
        if problem.unstable_directions(first) != problem.unstable_directions(second):
            low, high = sorted((first.u[-1], second.u[-1]))
            # Round a fold, the parameter goes beyond both ends of the step.
            turns = first.tangent[-1] * second.tangent[-1] < 0
            slack = _SAME * problem.tolerance + np.linalg.norm(second.u - first.u) * turns * abs(first.tangent[-1])
            if not ((low - slack <= known) & (known <= high + slack)).any():
                found.append((low + high) / 2)
    return found


def stretches(problem: Problem, arcs: list[Arc]) -> list[tuple[bool, list[Point]]]:
    """A traced curve cut into pieces of one stability, which share their ends."""
    detections = [detection.point for arc in arcs for detection in arc.detections if not detection.is_kink]
    places = np.array([point.u for point in detections]).reshape(-1, len(arcs[0].points[0].u))
    steps = [pair for pair in itertools.pairwise(joined(arcs)) if np.abs(pair[0].u - pair[1].u).max() > _REPEATED]
    # At a bifurcation stability is a matter of rounding, so the nearest point that is clear of it decides.
    verdicts: list[bool | None] = []
    for pair in steps:
        judges = [point for point in pair if (np.abs(places - point.u).max(axis=1) > _CLEAR).all()]
        goes_on = verdicts and not any(pair[0] is point for point in detections)
        verdicts.append(any(map(problem.is_stable, judges)) if judges else verdicts[-1] if goes_on else None)
    pieces: list[tuple[bool, list[Point]]] = []
    for i, (first, second) in enumerate(steps):
        stable = next((each for each in itertools.chain(verdicts[i:], verdicts[i::-1]) if each is not None), False)
        if not pieces or pieces[-1][0] != stable:
            pieces.append((stable, [first]))
        pieces[-1][1].append(second)
    return pieces


def joined(arcs: list[Arc]) -> list[Point]:
    """The points of a traced curve from one end to the other."""
    return arcs[0].points if len(arcs) == 1 else arcs[0].points[:0:-1] + arcs[1].points


def within_ranges(problem: Problem, point: Point) -> bool:
    """Whether a point is a true solution, on the right side of every kink, with its parameters in their ranges."""
    return point.inside and bool((_boundaries(problem, point) >= 0).all())


def passes(problem: Problem, points: list[Point], u: np.ndarray) -> bool:
    """Whether the curve through `points` goes through the solution `u`."""
    path = np.array([point.u for point in points])
    lengths = np.linalg.norm(np.diff(path, axis=0), axis=1)
    distances = np.linalg.norm(path - u, axis=1)
    close = _SAME * problem.tolerance
    if distances.min() < close:
        return True
    for i in np.flatnonzero(distances[:-1] + distances[1:] < _ALONG_CHORD * lengths):
        chord = (path[i + 1] - path[i]) / lengths[i]
        point = correct(problem, path[i] + chord * (chord @ (u - path[i])), chord, points[i].held, lengths[i])
        if point is not None and np.abs(point.u - u).max() < close:
            return True
    return False


def place_of(axes: Sequence[ParameterAxis], u: np.ndarray) -> str:
    """The varied parameters at `u`, in words."""
    return ", ".join(f"{axis.name} = {axis.decode(each):.6g}" for axis, each in zip(axes, u[-len(axes) :]))


def _follow(problem: Problem, seed: Point) -> Arc:
    points, step, count = [seed], _FIRST_STEP * problem.longest, len(problem.axes)
    detections: list[Detection] = []
    seeds = [seed, *problem.phase_shifts(seed)]
    while len(points) < MAX_POINTS:
        point = points[-1]
        report(f"Following {problem.title} at {place_of(problem.axes, point.u)}")
        step = min(step, problem.reach(point), _before_next_zero(problem, points))
        limit, bend = (_FURTHER * step, np.pi / 2) if step < problem.corner else (step / 2, problem.bend)
        ahead = correct(problem, point.u + step * point.tangent, point.tangent, point.held, limit)
        outside = ahead is not None and not ahead.inside
        smooth = ahead is not None and ahead.inside and ahead.tangent @ point.tangent > np.cos(bend)
        crossed = _cross(problem, point, ahead) if ahead is not None and smooth else None
        if crossed is None:
            step /= 3
            if step < problem.shortest and problem.stiffen(point):
                step = _FIRST_STEP * problem.longest
            elif step < problem.shortest:
                return Arc(points, detections, "domain" if outside else "stuck")
            continue
        ahead, boundary, found = crossed
        for start in seeds if len(points) > 2 else ():
            if ahead.tangent @ start.tangent > 0 and passes(problem, [point, ahead], start.u):
                found = [detection for detection in found if (start.u - detection.point.u) @ point.tangent > 0]
                return Arc([*points, *(detection.point for detection in found), start], detections + found, "loop")
        points += [*(detection.point for detection in found), ahead]
        detections += found
        if boundary is not None:
            beyond = _turn(problem, point, ahead, boundary) if boundary < len(ahead.gaps) else None
            if beyond is None and boundary < len(ahead.gaps) and _jumps(problem, point, ahead, boundary):
                return Arc(points, [*detections, Detection(True, boundary, ahead, ahead, ahead)], "jump")
            if beyond is None:
                return Arc(points, detections, "stuck" if boundary < len(ahead.gaps) else "range")
            points.append(beyond)
            detections.append(Detection(True, boundary, ahead, ahead, beyond))
        end = problem.ending(points, found)
        still = max(np.abs(p.tangent[-count:]).max() for p in (point, ahead)) < problem.stationary
        if end or still or np.abs(ahead.u).max() > REACH:
            return Arc(points, detections, end or "limit")
        step *= 2 if ahead.tangent @ point.tangent > np.cos(problem.bend / 2) else 1
    return Arc(points, detections, "stuck")


def _before_next_zero(problem: Problem, points: list[Point]) -> float:
    """A step that goes little past the nearest zero in sight, so that no test changes sign twice in it."""
    if len(points) < 2:
        return np.inf
    old, new = (np.concatenate([point.tests, point.gaps]) for point in points[-2:])
    length = np.linalg.norm(points[-1].u - points[-2].u)
    nearing = (old * new > 0) & (np.abs(new) < np.abs(old))
    return max(
        _LEAST_STEP * problem.tolerance,
        np.min(_OVERSHOOT * length * new[nearing] / (old - new)[nearing], initial=np.inf),
    )


def _boundaries(problem: Problem, point: Point) -> np.ndarray:
    """What stays positive up to a kink or an end of a range."""
    ends = np.array([axis.encode(np.array([axis.low, axis.high])) for axis in problem.axes])
    coordinates = point.u[-len(ends) :]
    return np.concatenate([point.gaps, coordinates - ends[:, 0], ends[:, 1] - coordinates])


def _cross(problem: Problem, point: Point, ahead: Point) -> tuple[Point, int | None, list[Detection]] | None:
    """The step cut short at the first boundary, that boundary, and what is detected before it. None if too long."""
    boundary = None
    for k in np.flatnonzero(_boundaries(problem, ahead) < 0):
        if _boundaries(problem, ahead)[k] < 0:
            met = locate(problem, point, ahead, lambda p, k=k: _boundaries(problem, p)[k])  # type: ignore[misc]
            if met is None:
                return None
            ahead, boundary = met, int(k)
    detections = []
    for k in np.flatnonzero(np.sign(point.tests) * np.sign(ahead.tests) < 0):
        zero = locate(problem, point, ahead, lambda p, k=k: p.tests[k])  # type: ignore[misc]
        if zero is None:
            return None
        if abs(zero.tests[k]) <= _THROUGH_ZERO * max(abs(point.tests[k]), abs(ahead.tests[k])):
            detections.append(Detection(False, int(k), zero, point, ahead))
    return ahead, boundary, sorted(detections, key=lambda detection: detection.point.u @ point.tangent)


def locate(problem: Problem, first: Point, last: Point, value: Callable[[Point], float]) -> Point | None:
    """The point between two at which `value` is zero."""
    length = (last.u - first.u) @ first.tangent
    if not value(first) * np.sign(value(last)) < 0:
        return None
    known = {0.0: first, length: last}

    def along(distance: float) -> float:
        if distance not in known:
            # A cubic through the nearest points is so good a guess that it keeps to its curve where another crosses.
            a, b = max(d for d in known if d < distance), min(d for d in known if d > distance)
            s, chord = (distance - a) / (b - a), known[b].u - known[a].u
            bulges = [known[d].tangent * (b - a) / (known[d].tangent @ first.tangent) - chord for d in (a, b)]
            bulge = s * (1 - s) * ((1 - s) * bulges[0] - s * bulges[1])
            guess = known[a].u + s * chord + (bulge if np.abs(bulge).max() < _BULGE * (b - a) else 0)
            point = correct(problem, guess, first.tangent, first.held, length)
            if point is None or point.tangent @ first.tangent < np.cos(2 * problem.bend):
                point = _as_it_is(problem, guess, chord, first.held) or point
            if point is None:
                raise FloatingPointError(b - a)
            known[distance] = point
        return value(known[distance])

    try:
        return known[brentq(along, 0.0, length, xtol=_LOCATED * problem.tolerance, disp=False)]
    except FloatingPointError:
        best = min(known.values(), key=lambda point: abs(value(point)))
        return best if abs(value(best)) * length < problem.tolerance * abs(value(last) - value(first)) else None


def _as_it_is(problem: Problem, guess: np.ndarray, direction: np.ndarray, held: np.ndarray) -> Point | None:
    """The guess, if it solves the equations already. Where curves cross, Newton's method fails or changes curve."""
    point = problem.at(guess, held)
    if point is None or np.abs(unit_rows(point.jacobian, point.residual)[1]).max() > _EXACT * problem.tolerance:
        return None
    return _completed(problem, point, direction / np.linalg.norm(direction))


def _completed(problem: Problem, point: Point, tangent: np.ndarray) -> Point | None:
    point.tangent, point.data = tangent, problem.with_invasion(point)
    if point.data is None:
        return None
    point.tests = problem.tests(point)
    return point


def _turn(problem: Problem, before: Point, point: Point, kink: int) -> Point | None:
    """The same point, heading into the other side of the kink; None if the curve does not go on from there."""
    meeting, onward = _meeting(before, point, kink), -point.slopes[kink] / np.abs(point.slopes[kink]).max()
    beyond = correct(problem, point.u, onward, np.where(meeting, -point.held, point.held), _MISFIT * problem.tolerance)
    if beyond is not None:
        beyond.gaps = np.where(meeting, 0.0, beyond.gaps)
    return beyond


def _jumps(problem: Problem, before: Point, point: Point, kink: int) -> bool:
    """Whether the point is no solution on the other side of the kink, which is then a switch."""
    other = problem.at(point.u, np.where(_meeting(before, point, kink), -point.held, point.held))
    return (
        other is not None and np.abs(unit_rows(other.jacobian, other.residual)[1]).max() > _MISFIT * problem.tolerance
    )


def _meeting(before: Point, point: Point, kink: int) -> np.ndarray:
    """The gaps that close with that of `kink`, since the same minimum may stand in the equations more than once."""
    meeting = (np.abs(point.gaps) <= _CLOSED_GAP * np.abs(point.slopes).max(axis=1)) & (point.gaps < before.gaps)
    meeting[kink] = True
    return meeting
