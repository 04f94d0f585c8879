"""Unknown functions: the table [learn] of a model file, and the network that stands for each of its entries.

A network's weights are parameters of the model, so a learned model is saved, drawn from and compiled like any other.
"""

import functools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from stoichjax.errors import InputError, finite, unknown

UNITS = {1: 12, 2: 24, 3: 30}  # hidden ones, by the number of arguments
MAX_FUNCTIONS = 3
_MARGIN = 1.25  # of a scaled argument: up to here a smooth function is much as it was at the end of its range
_KEYS = ("of", "positive", "value", "units", "label")


class Network(eqx.Module):
    """One hidden layer of tanh units. It is bounded, and levels off beyond the range on which it was trained.

    An argument x enters as (asinh(x / unit) - centre) / width, which runs from -1 to 1 over that range. For a density
    that is nearly its logarithm.
    """

    unit: Array
    centre: Array
    width: Array
    hidden: Array  # a row for each unit: its weight for each argument, and its bias
    output: Array  # the bias, and the weight of each unit

    @classmethod
    def of(cls, weights: Any, count: int) -> Self:
        """From its weights in the order of its fields, for `count` arguments."""
        end = 3 * count + UNITS[count] * (count + 1)
        unit, centre, width = weights[: 3 * count].reshape(3, count)
        return cls(unit, centre, width, weights[3 * count : end].reshape(-1, count + 1), weights[end:])

    def scaled(self, arguments: Any) -> Array:
        x = arguments / self.unit
        return (jnp.log(x + jnp.sqrt(1 + x * x)) - self.centre) / self.width

    def features(self, scaled: Any) -> Array:
        return jnp.tanh((self.hidden[:, :-1] * scaled[..., None, :]).sum(axis=-1) + self.hidden[:, -1])

    def __call__(self, arguments: Any) -> Array:
        return self.output[0] + (self.output[1:] * self.features(self.scaled(arguments))).sum(axis=-1)


class Learned(NamedTuple):
    """One entry of [learn]. The function is exp(network) if it is positive, and else the network times `size`."""

    name: str
    of: tuple[str, ...]
    shown: tuple[str, ...]  # the state or derived quantity that has the value of each argument
    positive: bool
    value: float  # before it is trained

    @property
    def size(self) -> float:
        return abs(self.value) or 1.0

    @property
    def scaling(self) -> list[str]:
        return [f"{self.name}_s{k}" for k in range(3 * len(self.of))]

    @property
    def hidden(self) -> list[str]:
        return [f"{self.name}_h{k}" for k in range(UNITS[len(self.of)] * (len(self.of) + 1))]

    @property
    def output(self) -> list[str]:
        return [f"{self.name}_w{k}" for k in range(UNITS[len(self.of)] + 1)]

    @property
    def weights(self) -> list[str]:
        return [*self.scaling, *self.hidden, *self.output]


# For `network` in a formula: how many of its operands are arguments, by how many there are with the weights.
ARGUMENTS = {4 * count + units * (count + 2) + 1: count for count, units in UNITS.items()}


def network(*operands: Any) -> Any:
    """The function of that name in a formula: of the arguments, and then of the weights."""
    count, values = ARGUMENTS[len(operands)], jnp.stack(operands)
    return Network.of(values[count:], count)(values[:count])


def with_networks(document: dict[str, Any]) -> dict[str, Any]:
    """A model file's TOML, with a definition and parameters in place of each entry of [learn]."""
    functions, entries = _declared(document), document.pop("learn", {})
    defined, parameters = (document.setdefault(table, {}) for table in ("define", "parameters"))
    for function in functions if isinstance(defined, dict) and isinstance(parameters, dict) else ():
        name, count = function.name, len(function.of)
        aliases = {shown: argument for shown, argument in zip(function.shown, function.of) if shown != argument}
        for clash in {name, *aliases, *function.weights} & {*defined, *parameters}:
            raise InputError(f"[learn] needs the name {clash} for its function {name}. Rename the other {clash}.")
        call = f"network({', '.join([*function.of, *function.weights])})"
        words = {key: entries[name][key] for key in ("units", "label") if key in entries[name]}
        defined |= aliases | {
            name: words | {"formula": f"exp({call})" if function.positive else f"{function.size} * {call}"}
        }
        first = dict.fromkeys(function.weights, 0.0) | dict.fromkeys(
            function.scaling[:count] + function.scaling[-count:], 1.0
        )
        first[function.output[0]] = math.log(function.value) if function.positive else function.value / function.size
        parameters |= {key: {"value": value, "meaning": f"a weight of {name}"} for key, value in first.items()}
    return document


def learned_in(model: Any) -> tuple[Learned, ...]:
    text = getattr(type(model), "text", "")
    return _in_text(text) if isinstance(text, str) and "learn" in text else ()


def weights_of(model: Any) -> set[str]:
    return {name for function in learned_in(model) for name in function.weights}


def untrained(model: Any) -> list[str]:
    """The functions that are still the constants that they were declared as."""
    return [each.name for each in learned_in(model) if not any(model.parameters[name] for name in each.hidden)]


def beyond_training(model: Any, extremes: Callable[[str], tuple[float, float] | None]) -> Iterator[str]:
    """A sentence for each argument whose `extremes`, where known, lie well outside the range that was learned."""
    for function in (each for each in learned_in(model) if each.name not in untrained(model)):
        scaling = np.reshape([model.parameters[name] for name in function.scaling], (3, -1))
        for name, (unit, centre, width) in zip(function.shown, scaling.T):
            reached = extremes(name)
            if reached and (np.abs(np.arcsinh(np.divide(reached, unit)) - centre) > _MARGIN * width).any():
                low, high = unit * np.sinh([centre - width, centre + width])
                yield (
                    f"{function.name} was learned for {name} from about {low:.2g} to {high:.2g}, but here {name} runs "
                    f"from {reached[0]:.2g} to {reached[1]:.2g}. What lies beyond that range rests on a guess."
                )


@functools.cache
def _in_text(text: str) -> tuple[Learned, ...]:
    from stoichjax.models.text.toml import parse_toml

    return tuple(_declared(parse_toml(text)))


def _declared(document: Mapping[str, Any]) -> Sequence[Learned]:
    entries, example = document.get("learn", {}), 'g = { of = ["Q"], positive = true }'
    if not isinstance(entries, dict) or not all(isinstance(entry, dict) for entry in entries.values()):
        raise InputError(f"[learn] must be a table with entries such as {example}.")
    if len(entries) > MAX_FUNCTIONS:
        raise InputError(f"[learn] has {len(entries)} functions, but may have at most {MAX_FUNCTIONS}.")

    def names_in(*tables: str) -> list[str]:
        return [name for table in tables if isinstance(document.get(table), dict) for name in document[table]]

    found, reported = [], names_in("states", "define", "inputs")
    known = [*reported, *names_in("parameters"), "t"]
    for name, entry in entries.items():
        what, of, positive = f"{name[:40]!r} in [learn]", entry.get("of"), entry.get("positive", False)
        for key in entry.keys() - _KEYS:
            raise InputError(f"{what}: {unknown('key', key, _KEYS)}")
        if (
            not isinstance(of, list)
            or not all(isinstance(each, str) for each in of)
            or not 1 <= len(set(of)) == len(of) <= 3
        ):
            raise InputError(f"{what} needs a list of one to three different arguments, as in {example}.")
        for stem in {each.partition("[")[0] for each in of} & {key.partition("[")[0] for key in known if "[" in key}:
            raise InputError(f"{what} takes single numbers, but {stem} has an index. Define one, such as its sum.")
        for argument in set(of).difference(known):
            raise InputError(f"{what}: {unknown('argument', argument, known)}")
        if not isinstance(positive, bool):
            raise InputError(f"positive of {what} must be true or false, but is {positive!r}.")
        value = finite(f"value of {what}", entry.get("value", float(positive)))
        if positive and value <= 0:
            raise InputError(f"{what} is positive, so its first value cannot be {value:g}.")
        shown = tuple(argument if argument in reported else f"{name}_of_{argument}" for argument in of)
        found.append(Learned(name, tuple(of), shown, positive, value))
    return found
