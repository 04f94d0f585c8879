"""Which numbers are fitted, which series each belongs to, and the coordinates in which they are sought.

Every series has the same inputs: the model's parameters, its starts, then a unit factor and a sigma for each
variable. A *slot* is an input that is fitted. An *unknown* is one fitted number: a shared slot has one, and a slot
fitted by treatment has one for each treatment.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from stoichjax.errors import InputError, unknown
from stoichjax.fitting.design.initial import Formulas, Start, computed_starts, fixed_of, own_start, picked, starts_of
from stoichjax.fitting.design.observations import Observations, natural
from stoichjax.fitting.design.spec import Spec
from stoichjax.fitting.design.variables import Variables
from stoichjax.models.base import Model, state_variables, states_of
from stoichjax.models.covariates import SERIES
from stoichjax.models.declarations import Parameter, indices_of, parameters_of
from stoichjax.models.indices import as_elements, joined, split_key
from stoichjax.models.inspect import (
    by_element,
    start_names,
    start_of,
    start_variables,
    unpack,
    with_values,
    with_vector,
)
from stoichjax.models.learned import learned_in, weights_of
from stoichjax.models.methods import sigmas
from stoichjax.models.text.expression import Formula, Node
from stoichjax.runtime import float64

MAX_UNKNOWNS, MAX_SLOTS = 2000, 64
PARAMETER, START, FACTOR, SIGMA = range(4)
_REACH = (1e12, 1e12, 1e30, 1e5)  # how far each kind may go from its first guess, as a ratio


@dataclasses.dataclass(frozen=True)
class Layout:
    """A positive unknown is sought as its logarithm, a weight as it is, and any other as asinh(value / scale)."""

    model: Model
    inputs: list[str]
    kinds: np.ndarray  # of each input
    base: np.ndarray  # (series, inputs): fixed values and first guesses
    slots: np.ndarray  # the inputs that are fitted
    index: np.ndarray  # (series, slots): the unknown that fills each
    active: np.ndarray  # (series, slots): whether it does, which it does not where a treatment fixes it
    sigmas: np.ndarray  # the input that is the sigma of each variable
    formulas: Formulas
    applies: np.ndarray  # (series, formulas)
    names: list[str]  # this and the rest are by unknown
    slot_of: np.ndarray
    guess: np.ndarray
    scale: np.ndarray  # 0 for a logarithm
    bounds: np.ndarray  # (2, unknowns)
    linear: np.ndarray  # the weights
    of_noise: np.ndarray  # the strengths of the process noise

    @property
    def kind_of(self) -> np.ndarray:
        return self.kinds[self.slots][self.slot_of]

    @property
    def box(self) -> np.ndarray:
        """The bounds in coordinates, with open ends closed far away."""
        with np.errstate(divide="ignore"):
            ends = self.coordinates(self.bounds)
        far = self.coordinates(self.guess) + np.outer([-1, 1], np.log(_REACH)[self.kind_of])
        return np.where(np.isfinite(ends), ends, far)

    def coordinates(self, values: np.ndarray) -> np.ndarray:
        logged = self.scale == 0
        found = np.where(logged, np.log(np.where(logged, values, 1.0)), np.arcsinh(values / (self.scale + logged)))
        return np.where(self.linear, values, found)

    def values(self, u: Any, xp: Any = np) -> Any:
        found = xp.exp(u)
        if self.scale.any():
            found = xp.where(self.linear, u, xp.where(self.scale == 0, found, self.scale * xp.sinh(u)))
        return xp.minimum(xp.maximum(found, self.bounds[0]), self.bounds[1])

    def stretch(self, u: np.ndarray) -> np.ndarray:
        """The derivative of `values`."""
        if not self.scale.any():
            return np.exp(u)
        return np.where(self.linear, 1.0, np.where(self.scale == 0, np.exp(u), self.scale * np.cosh(u)))

    def inputs_at(self, u: np.ndarray, series: Any) -> np.ndarray:
        """The inputs of some series at each row of `u`, but for the starts that formulas give."""
        inputs = np.repeat(self.base[None, series], len(u), axis=0)
        fitted = self.values(u)[:, self.index[series]]
        inputs[..., self.slots] = np.where(self.active[series], fitted, inputs[..., self.slots])
        return inputs

    def filled(self, u: np.ndarray) -> np.ndarray:
        """The inputs of each series at one point."""
        return self.with_formulas(self.inputs_at(u[None], slice(None))[0], self.applies)

    def with_formulas(self, inputs: np.ndarray, applies: np.ndarray) -> np.ndarray:
        """Rows of inputs, in which the starts that formulas give are filled in."""

        def starts(row: Any, applies: Any) -> Any:
            return joined(computed_starts(*unpack(self.model, row), self.formulas, applies))

        if self.formulas:
            with float64():
                inputs[:, self.kinds == START] = jax.vmap(starts)(inputs[:, self.kinds <= START], applies)
        return inputs


def with_elements(spec: Spec, model: Model) -> Spec:
    """With the model's own spelling of each element, and with every element for a bare name such as K of K[P,green]."""
    if not indices_of(model):
        return spec

    states = {start.name: state.name for start, state in zip(start_variables(model), state_variables(model))}

    def spread(given: dict[str, Any], renamed: Mapping[str, str] = {}) -> dict[str, Any]:
        """An element's own entry takes the place of the bare name's."""
        by_treatment: dict[str, dict[str, Any]] = {}
        for text, value in given.items():
            key, treatment = picked(model, text)
            stem = split_key(key)[0]
            by_treatment.setdefault(treatment, {})[key.replace(stem, renamed.get(stem, stem), 1)] = value
        return {
            name + treatment: value
            for treatment, entries in by_treatment.items()
            for name, value in by_element(model, entries).items()
        }

    named: Any = {key: spread(getattr(spec, key)) for key in ("by", "bounds", "columns", "fixed", "priors")}
    return dataclasses.replace(
        spec, free=list(spread(dict.fromkeys(spec.free))), init=spread(spec.init, states), **named
    )


def lay_out(model: Model, spec: Spec, variables: Variables, data: Observations) -> Layout:
    about = parameters_of(model)
    strengths = [
        name for name in about if spec.process_noise and name in (*spec.free, *spec.by) and sets_noise(model, name)
    ]
    for name in strengths:  # such a one acts by its square, so the search could never leave a first guess of 0
        if model.parameters[name] == 0 and about[name].sign == "any":
            about[name] = about[name]._replace(sign="non-negative")
    for name, state in zip(start_names(model), states_of(model).items()):
        about[name] = Parameter(state[0], sign="any" if state[1].signed else "non-negative")
    about |= {f"{v}.{role}": Parameter(v, sign="positive") for role in ("factor", "sigma") for v in variables.names}
    inputs, count = list(about), len(variables.names)
    kinds = np.repeat(range(4), [len(model.parameters), len(model.states), count, count])
    weights = [name for function in learned_in(model) for name in function.output]
    if not (spec.free or spec.by or weights):
        raise InputError('Say what to estimate: give free=["b", "x0"] (--free b,x0).')
    for name in weights_of(model).intersection([*spec.free, *spec.by, *spec.columns, *spec.bounds]):
        raise InputError(f"{name} is a weight of a learned function, which the fit sets. Leave it out.")
    fitted, starts = _fitted(spec, variables, inputs, data) | set(weights), starts_of(model, spec.init)
    base = _base(model, spec, variables, data, about, starts)
    _guess_starts(base, model, spec, variables, data, about, fitted, starts)
    free, formulas, applies = _fix(base, model, spec, data, starts, fitted)
    slots = np.array([k for k, name in enumerate(inputs) if name in fitted])
    index = np.zeros((len(base), len(slots)), int)
    names: list[str] = []
    rows = []
    for slot, k in enumerate(slots):
        name = inputs[k]
        if not free[:, k].any():
            raise InputError(f"{name} is free, but is fixed in every series. Leave it out of free (--free).")
        labels, index[:, slot] = np.array(data.label(spec.by.get(name, []))), len(names)
        for label in sorted(set(labels[free[:, k]].tolist()), key=natural):
            index[labels == label, slot] = len(names)
            names.append(f"{name}[{label}]" if name in spec.by else name)
            guess = float(np.median(base[(labels == label) & free[:, k], k]))
            low, high = _bounds(name, about[name], spec, kinds[k], guess, variables)
            guess = _inside(guess, low, high)
            if name in weights:
                low, scale = -np.inf, 1.0
            elif low < 0:
                size = _typical(data, variables, about[name].field, model) if kinds[k] == START else abs(guess)
                scale = (size or min(1.0, high - low)) / 2
            else:
                guess, scale = guess or min(0.1, high / 10), 0.0
            rows.append((slot, guess, scale, low, high))
    if len(slots) > MAX_SLOTS or len(names) > MAX_UNKNOWNS:
        raise InputError(
            f"The fit has {len(slots)} free names and {len(names):,} unknowns, but the limits are {MAX_SLOTS} and "
            f"{MAX_UNKNOWNS:,}. Fix some, or share them between series."
        )
    slot_of, first, scales, *bounds = map(np.array, zip(*rows))
    by_series = (
        base,
        slots,
        index,
        free[:, slots],
        np.flatnonzero(kinds == SIGMA)[variables.sigma_of],
        formulas,
        applies,
    )
    layout = Layout(
        model,
        inputs,
        kinds,
        *by_series,
        names,
        slot_of,
        first,
        scales,
        np.array(bounds),
        np.isin(names, weights),
        np.isin(np.array(inputs)[slots[slot_of]], strengths),
    )
    if len(data.value) <= (needed := int((layout.kind_of != SIGMA).sum())):
        raise InputError(f"{len(data.value)} measurements cannot determine {needed} unknowns. Free fewer of them.")
    return layout


def sets_noise(model: Model, name: str, values: tuple[float, float] = (1.0, 2.0)) -> bool:
    """Whether the noise differs between two values of a parameter."""
    one, other = (as_elements(sigmas(with_values(model, {name: value}))) for value in values)
    return one != other


def _fitted(spec: Spec, variables: Variables, inputs: list[str], data: Observations) -> set[str]:
    counted = {f"{name}.sigma" for name, error in zip(variables.names, variables.errors) if error == "poisson"}
    known = {f"{name}.sigma" for name in (*spec.sigma, *spec.sd, *spec.share_sigma[1:])}
    for name in (*spec.free, *spec.by, *data.settings, *spec.bounds, *known):
        if name not in inputs:
            raise unknown("parameter", name, (each for each in inputs if each != SERIES))
        if name in counted:
            raise InputError(f"Poisson errors have no {name}. For extra scatter, set error to negative-binomial.")
    sigmas = {f"{name}.sigma" for name in variables.names} - counted - known - spec.columns.keys()
    fitted = {*spec.free, *spec.by, *sigmas}
    for name in fitted & spec.columns.keys():
        raise InputError(f"{name} cannot be both fitted and read from a column. Choose one.")
    for name in spec.bounds.keys() - fitted:
        raise InputError(f"{name} has bounds but is not fitted. Add it to free (--free), or remove its bounds.")
    return fitted


def _base(
    model: Model, spec: Spec, variables: Variables, data: Observations, about: dict[str, Parameter], starts: list[Start]
) -> np.ndarray:
    init = {start.state: start.value for start in starts if start.is_guess}
    values = [*model.parameters.values(), *start_of(model, init, check_domain=False)]
    values += [spec.factor.get(name, 1.0) for name in variables.names]
    for v, (name, error) in enumerate(zip(variables.names, variables.errors)):
        seen = data.value[data.variable == v]
        usual = 0.25 * ((seen.std() or abs(seen[0]) or 1.0) if error == "normal" else 1.0)
        values.append(spec.sigma.get(name, 1.0 if name in spec.sd else usual))
    base, inputs = np.tile(np.array(values, float), (len(data.first_time), 1)), list(about)
    for name, column in data.settings.items():
        base[:, inputs.index(name)] = column
        if not (admitted := about[name].admits(np.array(column))).all():
            raise InputError(
                f"{name} must be {about[name].sign}, but the column {spec.columns[name]!r} gives "
                f"{column[admitted.argmin()]:g}."
            )
    return base


def _guess_starts(
    base: np.ndarray,
    model: Model,
    spec: Spec,
    variables: Variables,
    data: Observations,
    about: dict[str, Parameter],
    fitted: set[str],
    starts: list[Start],
) -> None:
    """A free start that the user did not guess begins at the first measurement of it, or of a sum that holds it."""
    n, first, inputs = len(model.states), len(model.parameters), list(about)
    given = {start.state for start in starts if start.is_guess}
    guessed = [name in fitted and state not in given for state, name in zip(model.states, inputs[first:])]
    for v in np.argsort(-np.count_nonzero(variables.weights, axis=1), kind="stable"):
        weights, factor = variables.weights[v], f"{variables.names[v]}.factor"
        if weights[n:].any() or (factor in fitted and variables.names[v] not in spec.factor):
            continue
        series, at = np.unique(data.series[data.variable == v], return_index=True)
        seen = data.value[data.variable == v][at] / base[series, inputs.index(factor)]
        for i in np.flatnonzero((weights[:n] != 0) & guessed):
            share = seen / weights[i] / np.count_nonzero(weights)
            usable = (share > 0) | (about[inputs[first + i]].sign == "any")
            base[series[usable], first + i] = share[usable]


def _fix(
    base: np.ndarray, model: Model, spec: Spec, data: Observations, starts: list[Start], fitted: set[str]
) -> tuple[np.ndarray, Formulas, np.ndarray]:
    """Write what treatments fix into `base`. Gives which inputs may still be fitted, and where formulas apply."""
    free, ruling = np.ones(base.shape, bool), np.full((len(base), len(model.states)), -1)
    formulas: list[tuple[int, Node | None]] = []
    for name, treatment, value in fixed_of(model, spec.fixed):
        if name in spec.columns:
            raise InputError(f"{name} cannot be both fixed for a treatment and read from a column. Choose one.")
        place = data.under(treatment), list(model.parameters).index(name)
        base[place], free[place] = value, False
    given = {start.state for start in starts if start.treatment is None}
    given |= {state for name, state in start_names(model).items() if name in fitted or name in spec.columns}
    for state in _following(model, base, fitted, given):
        ruling[:, state] = len(formulas)
        formulas.append((state, None))
    for start in starts:
        if start.is_guess:
            continue
        state, chosen = list(model.states).index(start.state), data.under(start.treatment)
        column = len(model.parameters) + state
        free[chosen, column], ruling[chosen, state] = False, -1
        if isinstance(start.value, Formula):
            ruling[chosen, state] = len(formulas)
            formulas.append((state, start.value.tree))
        else:
            base[chosen, column] = start.value
    return free, tuple(formulas), (ruling[..., None] == np.arange(len(formulas))).any(axis=1)


def _following(model: Model, base: np.ndarray, fitted: set[str], given: set[str]) -> list[int]:
    """The states that the model starts by a formula of parameters that the fit changes, but for those `given`."""
    if not any(callable(state.start) for state in model._declared_states.values()):
        return []
    names, usual = list(model.parameters), np.array(list(model.parameters.values()))
    changes = np.isin(names, list(fitted)) | (base[:, : len(names)] != usual).any(axis=0)

    marked = with_vector(model, np.where(changes, np.nan, usual))  # a NaN shows what depends on it
    with float64():
        follows = np.isnan(joined([own_start(marked, each) for each in model._declared_states]))
    return [k for k, name in enumerate(model.states) if follows[k] and name not in given]


def _bounds(
    name: str, about: Parameter, spec: Spec, kind: int, guess: float, variables: Variables
) -> tuple[float, float]:
    """The user's bounds within the model's. A parameter of no declared sign stays positive if it starts so."""
    low = -np.inf if about.sign == "any" and (kind == START or guess <= 0 or name in spec.bounds) else 0.0
    wanted = spec.bounds.get(name, (-np.inf, np.inf))
    if wanted[1] <= low:
        raise InputError(f"The bounds of {name} are {wanted}, but it must be {about.sign}.")
    if kind == SIGMA and variables.errors[variables.names.index(about.field)] == "negative-binomial":
        low = min(1e-3, wanted[1] / 2)  # below this it is Poisson, and its gamma functions lose their digits
    return max(low, wanted[0]), wanted[1]


def _inside(guess: float, low: float, high: float) -> float:
    """`guess`, or a value well inside the bounds if it lies outside them."""
    if low <= guess <= high:
        return guess
    if np.isfinite([low, high]).all():
        return float(np.sqrt(low * high)) if low > 0 else (low + high) / 2
    return low + (abs(low) or 1.0) if guess < low else high - (abs(high) or 1.0)


def _typical(data: Observations, variables: Variables, state: str, model: Model) -> float:
    """The size of a signed state: that of its measurements, or else of its default start."""
    seen = data.value[variables.weights[data.variable, list(model.states).index(state)] != 0]
    return float(np.abs(seen).mean()) if len(seen) else abs(states_of(model)[state].start)
