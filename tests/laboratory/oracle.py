"""What a model does in the long run, by a plain SciPy run. Nothing here comes from the package.

The model must be in units in which densities and rates are of order one. The run goes on until the states that remain
repeat themselves and all others are rare and still falling. If its budget ends first, it says so.
"""

import math
import warnings
from typing import NamedTuple

import numpy as np
from scipy.integrate import ODEintWarning, odeint

from laboratory.equations import RARE, ZERO, Equations

FAINT = 1e-7  # a species below this no longer affects the others
POOL_SCALE = 1e-2  # changes of a pool count relative to it above this level, and absolutely below
MOST_TURNS = 16  # peaks or forcing periods in a cycle
DISTINCT = 2e-3  # two turns of a cycle differ by at least this, and a cycle's amplitude is thrice it


class Effort(NamedTuple):
    """The solver's tolerance, the distance left to the attractor, the least time, and the most evaluations."""

    tolerance: float
    distance: float
    least_time: float
    budget: int


QUICK = Effort(1e-8, 2e-5, 60.0, 250_000)
CAREFUL = Effort(1e-10, 2e-6, 600.0, 2_000_000)


class Verdict(NamedTuple):
    """An attractor, or under `reason` why there is none. `persists` is None for a pool too faint to be sure of."""

    outcome: str
    reason: str = ""
    period: float | None = None
    persists: dict | None = None
    low: dict | None = None
    high: dict | None = None
    mean: dict | None = None

    @property
    def settled(self):
        return self.outcome in ("equilibrium", "cycle")

    @property
    def amplitude(self):
        """The widest swing of any state, as a share of its maximum."""
        return max((high - self.low[name]) / (abs(high) + 1e-4) for name, high in self.high.items())


class _NoVerdict(Exception):
    pass


def settle(text, values, species, switches=(), effort=QUICK):
    """The verdict on one cell. `switches` has the first time and the interval of each jump in a formula of t."""
    return _settle(_Run(Equations(text, values, species), switches, effort))


def attractor(text, values, species, switches=(), effort=QUICK):
    """The verdict, and the run that reached it. If it settled, `run.period` is a point, a lap's stops and its turns."""
    run = _Run(Equations(text, values, species), switches, effort)
    verdict = _settle(run)
    run.effort = effort._replace(budget=math.inf)
    return verdict, run


def _settle(run):
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", ODEintWarning)
            return _settle_forced(run) if run.model.period else _settle_unforced(run)
    except _NoVerdict as reason:
        return Verdict("unsettled", str(reason))
    except (ODEintWarning, ArithmeticError, ValueError):
        return Verdict("unsettled", "the solver failed")


class _Run:
    """Integration, with events, in the coordinates of `Equations`."""

    def __init__(self, model, switches, effort):
        self.model, self.effort, self.evaluations = model, effort, 0
        self.switches = [(model.number(first), model.number(every), -1, None) for first, every in switches]
        self.logged = np.array(model.logged)
        self.rtol = np.where(self.logged, 1e-13, effort.tolerance)
        self.atol = np.where(self.logged, effort.tolerance, 1e-5 * effort.tolerance)
        self.start = np.array([(math.log(x) if x else ZERO) if log else x for x, log in zip(model.start, self.logged)])

    def flow(self, z, begin, times, integrals=False):
        """The coordinates at `begin + times`, between two jumps, and if asked the integrals of the densities."""
        model, n = self.model, len(z)
        slopes, budget = model.slopes, self.effort.budget
        inside, squeeze = begin + 1e-10 * times[-1], 1 - 2e-10  # so that a switch at either end is never read

        def plain(t, z):
            self.evaluations += 1
            if self.evaluations > budget:
                raise _NoVerdict("the budget ended")
            return slopes(inside + squeeze * t, z.tolist())

        def extended(t, z):
            return plain(t, z[:n]) + model.densities(z[:n].tolist())

        z, rtol, atol = self._seeded(z, inside), self.rtol, self.atol
        if integrals:
            z, rtol, atol = np.pad(z, (0, n)), np.append(rtol, [1e-8] * n), np.append(atol, [1e-11] * n)
        function = extended if integrals else plain
        return odeint(function, z, times, rtol=rtol, atol=atol, tcrit=times[-1:], mxstep=10**6, tfirst=True)

    def _seeded(self, z, t):
        """An empty stage that is being fed starts from a trace, since its logarithm would rise infinitely fast."""
        for stages in self.model.species:
            for _ in stages[1:]:
                trace = max(z[i] for i in stages) - 25
                for i in (i for i in stages if z[i] < trace):
                    x = self.model.densities(z.tolist())
                    x = [v if k in stages or z[k] < ZERO / 2 else max(v, 1e-6) for k, v in enumerate(x)]
                    x[i] = 0.0
                    if self.model.rates(t, x)[i] > 1e-30 * max(x[k] for k in stages):
                        z = np.where(np.arange(len(z)) == i, trace, z)
        return z

    def jump(self, z, t, apply):
        before = self.model.densities(z.tolist())
        after = apply(t, before)
        new = np.maximum(after, 0.0)
        for stages in self.model.species:
            lift = max(RARE - max(z[i] for i in stages), 0.0)
            for i in stages:
                if after[i] <= 0:
                    new[i] = ZERO
                elif after[i] < 1e3 * before[i]:  # in proportion to itself
                    new[i] = z[i] + math.log(after[i] / before[i])
                else:  # from the species' other stages, which the formula saw lifted, or else from outside
                    new[i] = math.log(after[i]) - (lift if after[i] < math.exp(RARE + 40) else 0.0)
        return new

    def stops(self, length, begin=None):
        """The times of the jumps in a lap, each with its events. Listed events count if the lap's `begin` is given."""
        found = [(length, -1, None)]
        for first, every, order, apply in self.model.repeating + self.switches:
            found += [(first % every + k * every, order, apply) for k in range(round(length / every) + 1)]
        found += [(time - begin, *event) for time, *event in self.model.listed if begin is not None]
        stops = {}
        for time, _, apply in sorted(found, key=lambda each: (round(each[0] / length, 9), each[1])):
            if 0 < (phase := round(time / length, 9)) <= 1:
                stops.setdefault(phase, (time, []))[1].extend([apply] if apply else [])
        return list(stops.values())

    def lap(self, z, stops, pieces=None):
        """The coordinates after the last of `stops`. A list `pieces` is given the path, with its integrals."""
        begin = 0.0
        for end, events in stops:
            if pieces is None:
                z = self.flow(z, begin, np.array([0.0, end - begin]))[-1]
            else:
                shares = np.union1d(np.linspace(0, 1, 200 + 6000 // len(stops)), np.geomspace(1e-6, 0.02, 200))
                pieces.append(self.flow(z, begin, (end - begin) * shares, integrals=True))
                z = pieces[-1][-1, : len(z)]
            for apply in events:
                z = self.jump(z, end, apply)
            begin = end
        return z

    def after_listed_events(self):
        z, last = self.start, max((time for time, _, _ in self.model.listed), default=0.0)
        length = self.model.period or last
        for k in range(math.ceil(last / length) if last else 0):
            z = self.lap(z, self.stops(length, k * length))
        return z

    def levels(self, z):
        """Coordinates in which a difference is a relative change."""
        return np.where(self.logged, z, np.arcsinh(z / POOL_SCALE))


def _repetition(run, points):
    """After how few of these points of a section the orbit repeats, and which states are dying out. Or None."""
    levels, distance = run.levels(np.array(points)), run.effort.distance
    for turns in range(1, min(MOST_TURNS, (len(levels) - 1) // 2) + 1):
        stride = turns * max(len(levels) // (4 * turns), 1)
        late, early = levels[-1] - levels[-1 - stride], levels[-1 - stride] - levels[-1 - 2 * stride]
        falling = (levels[-1] < math.log(FAINT)) & (late < -1e-3) & (late < 0.8 * early)
        falling &= levels[-1] < levels[-1 - turns]  # one that is on its way back from a deep trough is not
        dying = run.logged & (falling | (levels[-1] < ZERO / 2))
        late, early = (np.abs(change[~dying]).max(initial=0) for change in (late, early))
        gaps = np.abs(levels[-1 - turns : -1] - levels[-1])[:, ~dying].max(axis=1, initial=0)
        # Changes that halve add up to no more than the last. The alternative is that they are the solver's noise.
        if gaps[0] < distance and late < distance and (late < early / 2 or late < distance / 20):
            return (turns, dying) if (gaps[1:] > DISTINCT).all() else None
    return None


def _measure(run, z, dying, stops, turns=1):
    """The verdict from one more period, or None if a species that seemed to be dying is common during it."""
    n, pieces, period = len(z), [], turns * stops[-1][0]
    end, run.period = z, (np.where(dying, z - 1000, z), stops, turns)
    for _ in range(turns):
        end = run.lap(end, stops, pieces)
    path = np.concatenate(pieces)[:, :n]
    if (path[:, dying] > math.log(10 * FAINT)).any():
        return None
    low, high = (np.where(run.logged, np.exp(np.minimum(v, 700)), v) for v in (path.min(axis=0), path.max(axis=0)))
    if low.min() < -1e-4:
        raise _NoVerdict("a pool has been stepped through zero")
    mean = sum(piece[-1, n:] for piece in pieces) / period
    persists = [not gone for gone in dying]
    for i in np.flatnonzero(~run.logged & (np.maximum(high, -low) < 1e-5)):
        persists[i] = False if _drains(run, z, dying, stops, i) else None
    constant = np.ptp(run.levels(path), axis=0)[~dying].max(initial=0) < 10 * run.effort.distance
    fields = [np.where([each is False for each in persists], 0.0, field).tolist() for field in (low, high, mean)]
    fields = [dict(zip(run.model.names, field)) for field in (persists, *fields)]
    return Verdict("equilibrium", "", None, *fields) if constant else Verdict("cycle", "", float(period), *fields)


def _drains(run, z, dying, stops, pool):
    """Whether, without the dying species, nothing feeds this pool and a trace of it shrinks."""
    z, own = np.where(dying, z - 1000, z), np.arange(len(z)) == pool
    pieces = []
    run.lap(np.where(own, 0.0, z), stops, pieces)
    unfed = max(np.abs(piece[:, pool]).max() for piece in pieces) < 1e-25
    return unfed and run.lap(np.where(own, 1e-7, z), stops)[pool] < 0.999e-7


def _settle_forced(run):
    period, points = run.model.period, [run.after_listed_events()]
    stops, laps = run.stops(period), max(math.ceil(run.effort.least_time / period), 8)
    while True:
        while len(points) <= laps:
            points.append(run.lap(points[-1], stops))
        if (found := _repetition(run, points)) and (verdict := _measure(run, points[-1], found[1], stops, found[0])):
            if verdict.period and len(stops) > 1:
                return verdict._replace(period=verdict.period / _repeats(run, points[-1], found[1], stops, found[0]))
            return verdict
        laps += max(laps // 6, 2)


def _repeats(run, z, dying, stops, turns, samples=360):
    """How often the orbit repeats within these turns, as it does where one of several forcings has no effect."""
    length, levels = stops[-1][0], []
    looks = [(length * (k + 0.381966) / samples, [None]) for k in range(samples)]
    for _ in range(turns):
        begin = 0.0
        for end, events in sorted(stops + looks, key=lambda stop: stop[0]):
            z, begin = run.flow(z, begin, np.array([0.0, end - begin]))[-1], end
            for apply in events:
                levels += [] if apply else [run.levels(z)[~dying]]
                z = run.jump(z, end, apply) if apply else z
    shifts = (shift for shift in range(1, len(levels) + 1) if len(levels) % shift == 0)
    return len(levels) // next(k for k in shifts if np.abs(np.roll(levels, k, axis=0) - levels).max() < 2e-4)


def _settle_unforced(run):
    z, elapsed, window = run.after_listed_events(), 0.0, run.effort.least_time
    while elapsed < 1e11:
        times = np.linspace(0, window, 3001)
        path = run.flow(z, 0.0, times)
        z, elapsed = path[-1], elapsed + window
        if window >= elapsed / 4 and (verdict := _equilibrium(run, path, elapsed)):
            return verdict
        crossings, points = _section(run, times, path)
        if len(points) > 4 and (found := _repetition(run, points)):
            turns, dying = found
            verdict = _measure(run, points[-1], dying, [(crossings[-1] - crossings[-1 - turns], [])])
            # An oscillation that fades also has a section that converges, but then its amplitude is gone.
            if verdict and verdict.amplitude > 3 * DISTINCT:
                return verdict
        window = 2 * window if len(points) < 20 else 40 * np.diff(crossings).mean()
        # A rare species that is growing ends the quiet, so a long window stops soon after it arrives.
        growth = (z - path[-300]) / (times[-1] - times[-300])
        rising = run.logged & (z < math.log(FAINT)) & (growth > 0) & (len(points) < 3)
        window = min([window, *(500 - z[rising] / growth[rising])])
    raise _NoVerdict("it still drifts")


def _equilibrium(run, path, elapsed):
    """The verdict if the second half of this path is at rest. A decline as slow as 1 / t counts as one."""
    levels = run.levels(path[len(path) // 2 :])
    falling = (levels[-1] < np.minimum(math.log(FAINT), levels[0] - 0.05)) & (np.diff(levels, axis=0) < 0).all(axis=0)
    dying = run.logged & (falling | (levels[-1] < ZERO / 2))
    if elapsed < 5 * run.effort.least_time or np.ptp(levels, axis=0)[~dying].max(initial=0) > run.effort.distance / 20:
        return None
    # Long implicit steps can rest on an unstable equilibrium, which only its eigenvalues then give away.
    z, slopes = path[-1], run.model.slopes
    steps = np.diag(np.where(run.logged, 1e-6, 1e-6 * np.abs(z) + 1e-10))[~dying]
    columns = [np.subtract(slopes(0, (z + h).tolist()), slopes(0, (z - h).tolist())) / (2 * h.sum()) for h in steps]
    if columns and np.linalg.eigvals(np.array(columns)[:, ~dying]).real.max() > 1e-5:
        raise _NoVerdict("it rests on an unstable equilibrium")
    return _measure(run, z, dying, [(1.0, [])])


def _section(run, times, path):
    """The times and points at which the state that swings most passes upward through the middle of its range."""
    late = path[len(path) // 2 :]
    levels = run.levels(late)
    rises = np.maximum(np.diff(levels, axis=0), 0).sum(axis=0)
    falls = np.maximum(-np.diff(levels, axis=0), 0).sum(axis=0)
    swings = np.minimum(rises, falls) * (~run.logged | (late.max(axis=0) > math.log(10 * FAINT)))
    k, crossings, points = swings.argmax(), [], []
    if swings[k] < DISTINCT:
        return crossings, points
    middle = (late[:, k].min() + late[:, k].max()) / 2
    fine = np.linspace(0, times[1], 1001)
    for i in np.flatnonzero((path[:-1, k] < middle) & (path[1:, k] >= middle))[-3 * MOST_TURNS :]:
        piece = run.flow(path[i], 0.0, fine)
        j = np.clip(np.argmax(piece[:, k] >= middle) or len(fine), 1, len(fine) - 1)
        share = (middle - piece[j - 1, k]) / (piece[j, k] - piece[j - 1, k])
        crossings.append(times[i] + fine[j - 1] + share * fine[1])
        points.append(piece[j - 1] + share * (piece[j] - piece[j - 1]))
    return crossings, points
