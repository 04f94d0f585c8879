"""Changes to a model that must alter no verdict. They need no oracle."""

import random

from laboratory.comparison import difference, finding, load, sweep, why_unsettled
from laboratory.generator import draw_units, laboratory


def other_units(lab):
    return draw_units(random.Random(f"units {lab.seed}"))


def _subclassed(lab):
    class Subclass(type(load(lab.text()))):
        pass

    return sweep(lab, Subclass())


RELATIONS = {
    "rescaled": lambda lab: sweep(lab, units=other_units(lab)),
    "reordered": lambda lab: sweep(lab, load(lab.text(reordered=True))),
    "doomed": lambda lab: sweep(laboratory(lab.seed, doomed=True)),
    "subclassed": _subclassed,
    "vmap": lambda lab: sweep(lab, engine="vmap"),
}


def check_relation(lab, relation, swept=None):
    """A finding for each cell whose verdict is altered ("wrong"), or that only one of the two settles ("unsettled")."""
    before, warned_before = swept or sweep(lab)
    after, warned = RELATIONS[relation](lab)
    findings = []
    for k, (found, right) in enumerate(zip(after, before)):
        if found.settled != right.settled:
            what = f"{why_unsettled(found)} after" if right.settled else f"{why_unsettled(right)} before"
            findings.append(finding(k, "unsettled", what, found, right))
        elif found.settled and (what := "survivors: W" if found.persists.get("W") else difference(lab, found, right)):
            findings.append(finding(k, "wrong", what, found, right))
    judged = sum(found.settled or right.settled for found, right in zip(after, before))
    return {"cells": len(after), "judged": judged, "warnings": sorted({*warned_before, *warned}), "findings": findings}
