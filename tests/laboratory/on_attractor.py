"""What SciPy finds on a laboratory's attractor besides the verdict, and the package held against it.

That is the points of an orbit diagram, a derived quantity's extremes and mean, and an invader's growth when rare.
"""

import math

import numpy as np

import stoichjax as sj
from laboratory import oracle
from laboratory.comparison import caveats, load
from laboratory.equations import ZERO
from laboratory.generator import NATURAL, laboratory

_RARE = -5000.0  # the logarithm of an invader
_SAMPLES = 20_001


def samples(run):
    """The densities at the end of each period of the forcing, before the events there."""
    z, stops, turns = run.period
    found = []
    for _ in range(turns):
        z = run.lap(z, [*stops[:-1], (stops[-1][0], [])])
        found.append(run.model.densities(z.tolist()))
        for apply in stops[-1][1]:
            z = run.jump(z, stops[-1][0], apply)
    return np.array(found)


def path(run, formula):
    """For each stretch between two jumps of one period, its times and the formula's values."""
    (z, stops, turns), quantity, pieces = run.period, run.model.quantity(formula), []
    for _ in range(turns):
        begin = 0.0
        for end, events in stops:
            times = (end - begin) * np.union1d(np.linspace(0, 1, _SAMPLES // len(stops)), np.geomspace(1e-6, 0.02, 200))
            states = run.flow(z, begin, times)
            inside = begin + np.clip(times, 1e-9 * times[-1], (1 - 1e-9) * times[-1])
            pieces.append(
                (times, np.array([quantity(t, run.model.densities(x)) for t, x in zip(inside, states.tolist())]))
            )
            z, begin = states[-1], end
            for apply in events:
                z = run.jump(z, end, apply)
    return pieces


def levels(run, formula):
    """The least value, the greatest and the mean."""
    pieces = path(run, formula)
    values = np.concatenate([each for _, each in pieces])
    mean = sum(np.sum(np.diff(t) * (v[1:] + v[:-1]) / 2) for t, v in pieces) / sum(t[-1] for t, _ in pieces)
    return values.min(), values.max(), mean


def peaks(run, formula):
    """Those of one period of an unforced cycle that stand out from the solver's error."""
    ((_, values),) = path(run, formula)
    values = np.roll(values[:-1], -np.argmin(values[:-1]))
    found, top, bottom = [], None, values[0]
    for value in [*values, values[0]]:
        if top is None:
            bottom, top = min(bottom, value), value if value > bottom + 1e-4 * abs(bottom) else None
        elif value < top - 1e-4 * abs(top):
            found, top, bottom = [*found, top], None, value
        else:
            top = max(top, value)
    return sorted(found)


def growth_when_rare(run, stages):
    """The change of the invader's logarithm, once that is the same in each stretch. None if it never is."""
    z, stops, turns = run.period
    inside = np.isin(run.model.names, stages)
    if len(stops) == 1 and stops[0][0] == 1 and not run.model.period:  # at rest
        stops = [(20.0, [])]
    z, rates = np.where(inside, _RARE, z), [math.inf]
    for _ in range(200):
        for _ in range(turns):
            z = run.lap(z, stops)
        gain = z[inside].max() - _RARE
        z, rates = np.where(inside & (z > ZERO / 2), z - gain, z), [*rates, gain / (turns * stops[-1][0])]
        if len(rates) > 3 and np.ptp(rates[-3:]) < 1e-7:
            return rates[-1]
    return None


def in_natural_units(seed):
    """The oracle needs numbers of order one."""
    lab = laboratory(seed)
    lab.units = NATURAL
    return lab


def _usual_cells(lab, count):
    return [{name: value for name, value in cell.items() if name not in lab.start} for cell in lab.cells[:count]]


def _package(lab):
    return load(lab.text())


def check_invasion(lab, stages, count=6):
    """For each cell that SciPy can judge, the package's rate and SciPy's."""
    cells = _usual_cells(lab, count)
    with caveats():
        grid = sj.sweep(_package(lab), points=cells, invader=stages[0], threads=1)
    found = []
    for cell, rate in zip(cells, grid[f"{stages[0]}_invasion"].values):
        values = cell | lab.start | dict.fromkeys(stages, 0.0)
        verdict, run = oracle.attractor(lab.text(), values, lab.species, lab.switches)
        if verdict.settled and (right := growth_when_rare(run, stages)) is not None:
            found.append((float(rate), right))
    return found


def check_watched(lab, name, count=6):
    """For each cell that SciPy can judge, the least, greatest and mean of a definition by the package and by SciPy."""
    cells, found = _usual_cells(lab, count), []
    with caveats():
        grid = sj.sweep(_package(lab), points=cells, watch=name, threads=1)
    for k, cell in enumerate(cells):
        verdict, run = oracle.attractor(lab.text(), cell | lab.start, lab.species, lab.switches)
        if verdict.settled:
            found.append(([float(grid[f"{name}_{kind}"][k]) for kind in ("min", "max", "mean")], levels(run, name)))
    return found


def check_orbits(lab, state, count=6):
    """Along the first varied parameter, the package's peaks or samples and SciPy's, both sorted."""
    name, (low, high) = next(iter(lab.ranges.items()))
    values = np.geomspace(low, high, count)
    with caveats():
        diagram = sj.labels(sj.orbit_diagram(_package(lab), {name: values}, state, threads=1))
    found = []
    for value in values:
        cell = {name: value} | lab.start
        verdict, run = oracle.attractor(lab.text(), cell, lab.species, lab.switches)
        if verdict.settled:
            ours = diagram[state].values[(diagram[name] == value) & (diagram["kind"] != "min")]
            if run.model.period:
                right = sorted(samples(run)[:, run.model.names.index(state)])
            else:
                right = verdict.period and peaks(run, state) or [verdict.mean[state]]
            found.append((sorted(ours), right))
    return found
