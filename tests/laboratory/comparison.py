"""The package's sweep of a laboratory's cells, held against the oracle."""

import contextlib
import math
import tempfile
import warnings
from pathlib import Path

import stoichjax as sj
from laboratory.oracle import Verdict
from laboratory.references import reference, second_opinion


def load(text):
    with tempfile.TemporaryDirectory() as folder:
        (Path(folder) / "laboratory.toml").write_text(text, encoding="utf-8")
        return sj.model(Path(folder) / "laboratory.toml")


@contextlib.contextmanager
def caveats():
    """A list that ends up with the package's warnings. A mere note of a conserved total excuses nothing."""
    found = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield found
    messages = {str(each.message) for each in caught if issubclass(each.category, sj.StoichWarning)}
    found += sorted(message for message in messages if not message.startswith("The model conserves"))


def sweep(lab, model=None, units=None, engine=None):
    """The package's verdict on each cell, in natural units, and its warnings."""
    units = units or lab.units
    model = (model or load(lab.text())).replace(**units)
    rows = [lab.in_units(cell, units) for cell in lab.cells]
    points = [{f"{name}0" if name in lab.start else name: value for name, value in row.items()} for row in rows]
    with caveats() as warned:
        try:
            grid = sj.sweep(model, points=points, init=lab.in_units(lab.start, units), engine=engine, threads=1)
        except (sj.InputError, sj.NoAnswerError) as error:
            return [Verdict("refused", str(error))] * len(points), warned
    outcomes, reasons = (sj.labels(grid[name]).values for name in ("outcome", "reason"))
    verdicts = []
    for k, outcome in enumerate(map(str, outcomes)):
        if outcome not in ("equilibrium", "cycle"):
            verdicts.append(Verdict(outcome, str(reasons[k]) if outcome == "unresolved" else ""))
            continue
        persists = {name: bool(grid[f"{name}_persists"].values[k]) for name in lab.start}
        fields = [
            {name: float(grid[f"{name}_{field}"].values[k]) / lab.scale(name, units) for name in lab.start}
            for field in ("min", "max", "mean")
        ]
        period = float(grid.period.values[k]) / units["uT"] if outcome == "cycle" else None
        verdicts.append(Verdict(outcome, "", period, persists, *fields))
    return verdicts, warned


def difference(lab, found, right):
    """The gravest way in which two settled verdicts differ, as a word and the states concerned. Or None."""

    def apart(field, name, share):
        size = abs(right.mean[name] if field == "mean" else right.high[name])
        return not abs(getattr(found, field)[name] - getattr(right, field)[name]) <= share * size + 1e-6

    def trough_apart(name):
        ours, theirs = (math.log(max(verdict.low[name], 1e-90)) for verdict in (found, right))
        return [name] in lab.species and abs(ours - theirs) > 0.02 + 2e-3 * abs(theirs)

    names = list(right.persists)
    if wrong := [name for name in names if {found.persists[name], right.persists[name]} == {True, False}]:
        return f"survivors: {' '.join(wrong)}"
    if found.outcome != right.outcome and max(found.amplitude, right.amplitude) > 2e-3:
        return "outcome"
    if found.period and right.period and not abs(found.period / right.period - 1) < 1e-3:
        return "period"
    if wrong := [name for name in names if apart("mean", name, 1e-3)]:
        return f"means: {' '.join(wrong)}"
    if wrong := [name for name in names if apart("low", name, 5e-3) or apart("high", name, 5e-3) or trough_apart(name)]:
        return f"extremes: {' '.join(wrong)}"
    return None


def finding(cell, kind, what, found, right):
    return {"cell": cell, "kind": kind, "what": what, "found": found._asdict(), "right": right._asdict()}


def why_unsettled(verdict):
    return verdict.reason or verdict.outcome


def check_sweep(lab, swept=None):
    """Counts of cells, and a finding for each that is "wrong" or "unsettled" where SciPy has a verdict.

    A cell is wrong only if a second opinion upholds the oracle. If it upholds neither side, the cell is not judged.
    """
    verdicts, warned = swept or sweep(lab)
    findings, judged = [], 0
    for k, (cell, found) in enumerate(zip(lab.cells, verdicts)):
        right = reference(lab, cell)
        if right.settled and not found.settled:
            findings.append(finding(k, "unsettled", why_unsettled(found), found, right))
        elif right.settled and difference(lab, found, right):
            second = second_opinion(lab, cell)
            if not second.settled or (what := difference(lab, found, second)) and difference(lab, right, second):
                continue
            findings += [finding(k, "wrong", what, found, second)] if what else []
        judged += right.settled
    return {"cells": len(verdicts), "judged": judged, "warnings": warned, "findings": findings}
