"""The stable branches of a bifurcation diagram, held against the attractors that SciPy reaches from several starts."""

import random

import numpy as np

import stoichjax as sj
from laboratory.comparison import caveats, difference, finding, load
from laboratory.equations import Equations
from laboratory.generator import NATURAL
from laboratory.oracle import Verdict
from laboratory.references import reference, second_opinion

VALUES, STARTS, NEARBY_STARTS = 4, 5, 8
_NOTHING = Verdict("nothing")


def has_diagram(lab):
    """A jar that loses its nutrient, or is stocked late, ends wherever its start leads: it has no branches."""
    return "jar" not in lab.parts or "light_only" in lab.parts or bool(lab.totals) and "stocked_late" not in lab.parts


def axis_of(lab):
    return next(iter(lab.ranges.items()))


def check_diagram(lab):
    """A finding for each attractor that is "missing", each stable branch that is "false", and a "refused" diagram."""
    name, span = axis_of(lab)
    with caveats() as warned:
        try:
            diagram = sj.bifurcate(load(lab.text()), {name: span})
        except (sj.InputError, sj.NoAnswerError) as error:
            refusal = finding({}, "refused", str(error), _NOTHING, _NOTHING)
            return {"cells": 0, "judged": 0, "warnings": warned, "findings": [refusal]}
    draws, findings, judged = random.Random(f"starts {lab.seed}"), [], 0
    for value in _values(span, [point.value for point in diagram.points]):
        found, reached = check_value(lab, {name: value}, _stable_at(lab, diagram.table, name, value), draws)
        findings, judged = findings + found, judged + reached
    return {"cells": VALUES, "judged": judged, "warnings": warned, "findings": findings}


def check_value(lab, parameters, drawn, draws):
    """The findings at one value, and whether SciPy settled there. `drawn` has the two rows around it of each branch."""
    starts = [lab.start, *(lab.other_start("scattered", draws) for _ in range(STARTS - 1))]
    # With nothing absent at the start, what is reached attracts in every direction.
    cells = [parameters | _with_totals(lab, {name: v or 1e-3 for name, v in start.items()}) for start in starts]
    attractors = []
    for cell in cells:
        verdict = reference(lab, cell)
        if verdict.settled and all(difference(lab, verdict, other) for _, other in attractors):
            attractors.append((cell, verdict))
    findings = []
    for cell, verdict in attractors:
        matching = [rows for rows in drawn if _lies_between(verdict, rows)]
        if not matching and (second := second_opinion(lab, cell)).settled and not difference(lab, verdict, second):
            findings.append(finding(cell, "missing", verdict.outcome, drawn[0][0] if drawn else _NOTHING, verdict))
        if len(matching) > sum(any(_lies_between(other, rows) for rows in matching) for _, other in attractors):
            findings.append(finding(cell, "false", "drawn twice", matching[-1][0], verdict))
    for rows in (rows for rows in drawn if not any(_lies_between(verdict, rows) for _, verdict in attractors)):
        # A table has no point on a cycle, so starts are drawn between its extremes.
        tried = []
        for _ in range(NEARBY_STARTS):
            near = {name: draws.uniform(rows[0].low[name], rows[0].high[name]) or 1e-7 for name in lab.start}
            cell = parameters | _with_totals(lab, near)
            tried.append(reference(lab, cell))
            if not tried[-1].settled or _lies_between(tried[-1], rows):
                break
        else:
            findings.append(finding(cell, "false", f"no start reaches this {rows[0].outcome}", rows[0], tried[-1]))
    return findings, bool(attractors)


def _values(span, marks):
    """Values spread over the logarithm of the range, each as far from the bifurcations as its part allows."""
    edges = np.linspace(*np.log(span), VALUES + 1)
    marks = np.log([*span, *marks])
    choices = (np.linspace(low, high, 7)[1:-1] for low, high in zip(edges, edges[1:]))
    return [float(f"{np.exp(max(part, key=lambda v: np.abs(marks - v).min())):.4g}") for part in choices]


def _with_totals(lab, start):
    """This start, with the conserved totals of the default one. The dissolved nutrients make up the difference."""
    model = Equations(lab.text(), NATURAL, lab.species)
    totals = {pool: model.quantity(formula) for pool, formula in lab.totals.items()}
    while True:
        free = {
            pool: total(0, list(lab.start.values())) - total(0, list((start | {pool: 0.0}).values()))
            for pool, total in totals.items()
        }
        if min(free.values(), default=0) >= 0:
            return start | free
        start = {name: v if name.startswith("Q_") else 0.98 * v for name, v in start.items()}


def _stable_at(lab, table, name, value):
    """For each stable branch at this value, its rows on either side, as verdicts in natural units."""
    kinds = sj.labels(table["kind"]).values

    def row(k):
        low, high = (
            {state: float(table[f"{state}_{end}"].values[k]) / lab.scale(state, lab.units) for state in lab.start}
            for end in ("min", "max")
        )
        period = float(table.period.values[k]) / lab.units["uT"] if kinds[k] == "cycle" else None
        return Verdict(str(kinds[k]), "", period, None, low, high)

    below, branch, stable = table[name].values < value, table.branch.values, table.stable.values.astype(bool)
    crossing = (below[:-1] != below[1:]) & (branch[:-1] == branch[1:]) & stable[1:]
    return [(row(k), row(k + 1)) for k in np.flatnonzero(crossing)]


def _lies_between(verdict, rows):
    def within(value, ends, slack):
        return min(ends) - slack <= value <= max(ends) + slack

    periods = [row.period for row in rows]
    if verdict.period and all(periods) and not within(verdict.period, periods, 0.02 * verdict.period):
        return False
    return all(
        within(getattr(verdict, end)[name], [getattr(row, end)[name] for row in rows], 0.02 * high + 1e-5)
        for name, high in verdict.high.items()
        for end in ("low", "high")
    )
