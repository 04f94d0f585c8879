"""Parameters and starts that differ from member to member: from distributions, from a fit, or from a posterior."""

import dataclasses
import hashlib
import os
import re
import warnings
import zlib
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from stoichjax.ensemble.grid import variable_in
from stoichjax.errors import InputError, StoichWarning, unknown
from stoichjax.models.base import Model, state_variables
from stoichjax.models.covariates import SERIES
from stoichjax.models.declarations import Parameter
from stoichjax.models.distributions import parse_distribution
from stoichjax.models.fitted import Fitted, split_treatment
from stoichjax.models.indices import split_key
from stoichjax.models.inspect import by_element, start_names, start_of
from stoichjax.models.timing import clock_of
from stoichjax.results import load
from stoichjax.solve.stepper import brownian

_MOST_FROM_FIT = 100_000  # distinct draws; further members repeat them
_NOTABLE_CUT, _HOPELESS_CUT = 0.01, 0.99  # shares of a distribution that have the wrong sign


class _Cut(NamedTuple):
    """A distribution without its part below zero, if that is not allowed."""

    text: str
    law: Any  # in SciPy
    kept: float  # the share that is allowed


@dataclasses.dataclass(frozen=True)
class Draws:
    """What is drawn for a member depends on the seed and its index alone, so it is the same in every cell."""

    seed: int
    distributions: dict[str, _Cut]
    joint: dict[str, np.ndarray]  # the columns of a sample, whose rows the members take in turn

    @property
    def names(self) -> list[str]:
        return [*self.joint, *self.distributions]

    def at(self, members: np.ndarray) -> dict[str, np.ndarray]:
        found = {name: column[members % len(column)] for name, column in self.joint.items()}
        key = brownian.Key(np.full(1, self.seed, np.uint32), members.astype(np.uint32))
        for name, cut in self.distributions.items():
            uniform, _ = brownian.uniforms(key, np.uint32(zlib.crc32(name.encode())), np.uint32(brownian.DRAW))
            found[name] = cut.law.isf(uniform * cut.kept)
        return found

    def record(self) -> dict[str, str]:
        """For each name, where its values come from."""
        digests = {
            name: hashlib.sha256(column.round(12).tobytes()).hexdigest()[:8] for name, column in self.joint.items()
        }
        found = {name: f"a fit's sample {digest}" for name, digest in digests.items()}
        return found | {name: cut.text for name, cut in self.distributions.items()}


def make_draws(
    model: Model, start: Any, draw: Any, treatment: str | None, varied: Collection[str], members: int, seed: int
) -> Draws:
    """The checked `draw` of an analysis. A name that is varied, or has a distribution, is not taken from a fit."""
    sources = [] if draw is None else list(draw) if isinstance(draw, list | tuple) else [draw]
    texts: dict[str, Any] = {}
    fits, held = [], set[str]()
    for source in sources:
        if isinstance(source, Mapping) and not isinstance(source, xr.Dataset):
            texts |= source
        elif isinstance(source, frozenset):  # names that the command line has set
            held |= source
        else:
            fits.append(source)
    if len(fits) > 1:
        raise InputError("Draw from one fit or posterior at a time.")
    if treatment is not None and not fits:
        raise InputError("A treatment chooses among the estimates of a fit. Give the fit with draw (--draw FILE).")
    about = variable_in(model)
    texts = {_spelt(model, name): text for name, text in texts.items()}
    for name in texts:
        if name not in about:
            if (stem := split_key(name)[0]) in [each.name for each in state_variables(model)]:
                raise InputError(f"To draw the start of {name}, call it {stem}0{name.removeprefix(stem)}.")
            raise unknown("parameter or start", name, about)
        if name in varied:
            raise InputError(f"{name} is both varied and drawn. Choose one.")
    taken = by_element(model, dict.fromkeys([*texts, *varied, *held]))
    if fits and isinstance(fits[0], Fitted):
        joint = _from_fit(fits[0], treatment, model, start, taken, min(members, _MOST_FROM_FIT), seed)
    else:
        joint = _of_treatment(_posterior_of(fits[0], seed), treatment, about) if fits else {}
    for name in joint.keys() - about:
        raise InputError(f"The fit has an estimate of {name}, which this model lacks. Use the fit's own model.")
    joint = {name: column for name, column in joint.items() if name not in taken}
    return Draws(seed, {name: _cut(name, text, about[name]) for name, text in texts.items()}, joint)


def _spelt(model: Model, name: str) -> str:
    """A name of one element as the model spells it, such as K[P,3] for K[P, last]. Any other stays."""
    elements = list(by_element(model, {name: None}))
    return elements[0] if len(elements) == 1 and split_key(name)[1] else name


def _cut(name: str, text: Any, about: Parameter) -> _Cut:
    """As a prior is, a distribution is cut at zero if its name cannot be negative."""
    distribution = parse_distribution(name, text)
    law = distribution.in_scipy()
    kept = 1.0 if about.sign == "any" else float(law.sf(0))
    if not kept > 1 - _HOPELESS_CUT:
        raise InputError(f"{name} must be {about.sign}, but {distribution} hardly ever is. Change the distribution.")
    if kept < 1 - _NOTABLE_CUT:
        message = f"{name} must be {about.sign}, so the {1 - kept:.0%} of {distribution} below zero is cut off."
        warnings.warn(message, StoichWarning, stacklevel=2)
    return _Cut(str(distribution), law, kept)


def _posterior_of(source: Any, seed: int) -> dict[str, np.ndarray]:
    if isinstance(source, str | os.PathLike) and os.fspath(source).lower().endswith(".nc"):
        source = load(source)
    if isinstance(source, xr.Dataset) and source.attrs.get("kind") == "posterior":
        rows = source["value"].transpose(..., "name").values.reshape(-1, source.sizes["name"])
        # Neighbours in a chain are alike, so a small ensemble needs them shuffled.
        return dict(zip(map(str, source["name"].values), np.random.default_rng(seed).permutation(rows).T))
    what = repr(source) if isinstance(source, str | os.PathLike) else f"a {type(source).__name__}"
    raise InputError(
        f"Cannot draw from {what}. Give distributions, as in {{'b': 'uniform(0.3, 0.7)'}}; a fit, as "
        "stoichjax.fit and stoichjax.load_fit return it; or a posterior or its .nc file."
    )


def _of_treatment(sample: Mapping[str, np.ndarray], treatment: Any, known: Collection[str]) -> dict[str, np.ndarray]:
    """The columns for the model's own names. A fit calls one that differs by treatment K[low], and a sigma x.sigma."""
    choices: dict[str, dict[str | None, np.ndarray]] = {}
    for text, column in sample.items():
        name, label = split_treatment(text, known)
        if not re.search(r"\.(sigma|factor)(\[|$)", text):
            choices.setdefault(name, {})[label] = column
    wanted = None if treatment is None else set(re.split(r"\s*,\s*", str(treatment)))
    found = {}
    for name, columns in choices.items():
        fitting = [label for label in columns if label is None or (wanted and set(re.split(r",\s*", label)) <= wanted)]
        if len(fitting) != 1:
            labels = "; ".join(map(str, columns))
            raise InputError(
                f"The fit's {name} differs by treatment. Choose one with treatment (--treatment): {labels}."
            )
        found[name] = columns[fitting[0]]
    return found


def _from_fit(
    fit: Any, treatment: Any, model: Model, start: Any, taken: Collection[str], count: int, seed: int
) -> dict[str, np.ndarray]:
    """Draws of the estimates. They hold only beside what the fit kept fixed, so a treatment's values come with them.

    In the fit's own model, whatever differs from the fit was changed on purpose. It stays, and is not drawn.
    """
    ours = dict(model.parameters) | dict(zip(start_names(model), start))
    before = dict(fit.given_model.parameters) | dict(
        zip(start_names(model), start_of(fit.given_model, check_domain=False))
    )
    estimates = {(split_treatment(text, ours)[0], value) for text, value in fit.unknowns.items()}
    is_own = any(ours.get(name) == value != before.get(name) for name, value in estimates)
    # A value that no series has is the user's, so no treatment need be named for it. A default start is no choice.
    chosen = [name for name in ours if is_own and (name in model.parameters or ours[name] != before.get(name))]
    held = {*taken, *(name for name in chosen if not fit.has_value(name, ours[name]))}
    fitted, init, _ = fit.stand_in(treatment, held)
    theirs = dict(fitted.parameters) | {name: init[x] for name, x in start_names(fitted).items() if x in init}
    joint = {name: column for name, column in fit.drawn_for(treatment, held, count, seed).items() if name not in held}
    if fit.origin and (clock := clock_of(model)) and clock.origin != fit.origin:
        _warn(f"The fit's time 0 is {fit.origin}, but this run's is {clock.origin}. Give the model that origin.")
    if SERIES in theirs and SERIES not in ours and not is_own:
        _warn("The fit follows covariates, but this run does not. To follow them, give the fit as the model.")
    changed = [name for name, value in theirs.items() if name not in {*joint, *held} and ours.get(name, value) != value]
    if treatment is not None and not is_own:
        joint |= {name: np.full(1, theirs[name]) for name in changed if ours[name] == before.get(name) != theirs[name]}
    if changed := [name for name in changed if name not in joint]:
        _warn(
            f"The fit held {', '.join(f'{name} = {theirs[name]:g}' for name in changed)}, but this run has other "
            "values. If that is not meant, give the fit as the model."
        )
    return joint


def _warn(message: str) -> None:
    warnings.warn(message, StoichWarning, stacklevel=3)
