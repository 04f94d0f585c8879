"""Observed variables: states, derived quantities and weighted sums of them."""

import re
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from stoichjax.errors import InputError, unknown
from stoichjax.fitting.design.spec import Spec
from stoichjax.models.base import Model, state_variables, states_of
from stoichjax.models.declarations import indices_of, parameters_of
from stoichjax.models.fitted import split_treatment
from stoichjax.models.indices import Variable, by_element
from stoichjax.models.inspect import declared, start_names

_TERM = re.compile(r"([+-]?)(?:((?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)\*)?([^\W\d]\w*(?:\[[^\]]*\])?)")


class Variables(NamedTuple):
    names: list[str]
    errors: list[str]
    derived: tuple[str, ...]  # the derived quantities among their terms
    weights: np.ndarray  # (variables, states + derived)
    sigma_of: list[int]  # the variable whose sigma each one uses


def variables_of(model: Model, spec: Spec) -> Variables:
    """What `spec.observe` names. Its keys are parsed as sums, and never run."""
    states = states_of(model)
    offered = sorted((each for each in declared(model)[0] if each.name not in model.categories), key=lambda v: v.name)
    observable = [*state_variables(model), *offered]
    known = [name for each in observable for name in each.elements]
    sums = [_terms(model, name, observable) for name in spec.observe]
    derived = tuple(name for name in known[len(states) :] if any(name in terms for terms in sums))
    errors = []
    for name, terms in zip(spec.observe, sums):
        signed = any(weight < 0 or (term in states and states[term].signed) for term, weight in terms.items())
        errors.append(spec.error.get(name, "normal" if signed or name in spec.sd else "lognormal"))
    weights = np.array([[terms.get(name, 0.0) for name in (*states, *derived)] for terms in sums])
    names = list(spec.observe)
    _check_scatter(spec, dict(zip(names, errors)))
    sigma_of = [names.index(spec.share_sigma[0] if name in spec.share_sigma else name) for name in names]
    return Variables(names, errors, derived, weights, sigma_of)


def units_of(model: Model, text: str) -> str:
    """Of a state, a derived quantity, a start or a parameter, perhaps with its treatment. Empty if there are none."""
    states = {name: state.units for name, state in states_of(model).items()}
    known = states | dict(model.derived_units) | {alias: states[name] for alias, name in start_names(model).items()}
    known |= {name: about.units for name, about in parameters_of(model).items()}
    return known.get(split_treatment(text, known)[0], "")


def measured_units(model: Model, variables: Variables, scaled: Collection[str]) -> dict[str, str]:
    """Those that all terms of each variable share, unless it is `scaled` by a factor."""
    terms, found = np.array([*model.states, *variables.derived]), {}
    for name, weights in zip(variables.names, variables.weights):
        units = {units_of(model, term) for term in terms[weights != 0].tolist()}
        found[name] = units.pop() if len(units) == 1 and f"{name}.factor" not in scaled else ""
    return found


def _check_scatter(spec: Spec, errors: dict[str, str]) -> None:
    for name in spec.sd:
        if errors[name] not in ("normal", "lognormal"):
            raise InputError(f"{name} has {errors[name]} errors, which take no sd. Remove it, or change the error.")
    kinds = {errors[name] for name in spec.share_sigma}
    if len(kinds) > 1 or "poisson" in kinds:
        raise InputError("Variables that share a sigma must have the same kind of error, and one that has a sigma.")
    followers = {f"{name}.sigma" for name in spec.share_sigma[1:]}
    for name in followers & {*spec.free, *spec.by, *spec.columns, *spec.bounds, *(f"{n}.sigma" for n in spec.sigma)}:
        raise InputError(f"{name} is shared. Set it under the first name in share_sigma, {spec.share_sigma[0]}.")


def _terms(model: Model, text: str, observable: list[Variable]) -> dict[str, float]:
    found = list(_TERM.finditer(text))
    if "".join(term[0] for term in found) != text or not found or not all(term[1] for term in found[1:]):
        raise InputError(f"Cannot observe {text!r}. Give a state, a derived quantity, or a sum such as y1+0.5*y2.")
    terms, known = dict[str, float](), [name for each in observable for name in each.elements]
    for sign, weight, given in (term.groups() for term in found):
        name, *others = by_element(observable, indices_of(model), {given: None})
        if others:
            raise InputError(
                f"{given} has {1 + len(others)} elements, and a column measures one number. Observe an element, such "
                f"as {name}, a sum of them, or a total that the model defines."
            )
        if name not in known:
            raise unknown("quantity to observe", name, known)
        terms[name] = terms.get(name, 0.0) + float(sign + (weight or "1"))
    return terms
