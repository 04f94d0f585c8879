"""What a picture calls things: the model's own labels and meanings, and plain words for the names in results."""

import dataclasses
import json
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Self

import xarray as xr

from stoichjax.display import typeset
from stoichjax.errors import InputError
from stoichjax.results import record_in

if TYPE_CHECKING:
    from stoichjax.models.base import Model

TERMS = {
    "chaos": "chaos",
    "torus": "quasiperiodic (torus)",
    "heteroclinic": "heteroclinic cycle",
    "growth": "unbounded growth",
    "sliding": "slides along a switch",
    "budget": "not settled within the budget of steps",
    "unresolved": "not settled",
    "infeasible": "outside the model's domain",
    "failed": "the solver failed",
}
_FIELDS = {
    "period": "period",
    "lyapunov": "largest Lyapunov exponent",
    "attractors": "number of attractors",
    "reason": "why a cell did not settle",
    "filled": "interpolated cells",
}
_SUMMARIES = {
    "min": "minimum of {}",
    "max": "maximum of {}",
    "mean": "mean of {}",
    "amplitude": "amplitude of {}",
    "rate": "rate of change of {}",
    "persists": "persistence of {}",
    "basin": "share of starts that keep {}",
}


@dataclasses.dataclass(frozen=True)
class Wording:
    """One model's words, typeset for Matplotlib if `math` is set and else as plain Unicode."""

    labels: Mapping[str, str] = dataclasses.field(default_factory=dict)
    meanings: Mapping[str, str] = dataclasses.field(default_factory=dict)  # of the words of its categories
    states: Mapping[str, str] = dataclasses.field(default_factory=dict)  # with the meaning of each, in order
    math: bool = True

    @classmethod
    def of_model(cls, model: "Model", math: bool = True) -> Self:
        states = {name: getattr(state, "meaning", "") for name, state in model.states.items()}
        return cls(model.labels, model.meanings, states, math)

    @classmethod
    def of(cls, result: xr.Dataset, math: bool = True) -> Self:
        """That of the model behind a result. An older file does not hold it, so its model is built again."""
        states = dict.fromkeys(json.loads(result.attrs.get("start", "{}")), "")
        if "wording" in result.attrs:
            kept = json.loads(result.attrs["wording"])
            return cls(kept.get("labels", {}), kept.get("meanings", {}), kept.get("states", states), math)
        from stoichjax.models.registry import from_record

        try:
            return cls.of_model(from_record(record_in(result)), math)
        except (InputError, KeyError):
            return cls(states=states, math=math)

    def symbol(self, name: object) -> str:
        return typeset.symbol(name, self.math)

    def noun(self, name: str) -> str:
        """The shortest clear way to name a state in a legend: 'lemmings'."""
        word = self.labels.get(name) or self.states.get(name)
        return typeset.phrase(word, self.math) if word else self.symbol(name)

    def label(self, name: object, meaning: str = "", units: str = "") -> str:
        """For an axis: 'Lemmings, y (kg C ha⁻¹)'."""
        text = self._name(str(name), meaning)
        return self.with_units(text if str(name) in self.labels else typeset.capital(text), units)

    def axis(self, field: xr.DataArray) -> str:
        """The label of a coordinate, or of a quantity through time."""
        meaning, units = (field.attrs.get(key, "") for key in ("long_name", "units"))
        return self.with_units("Time", units) if field.name == "t" else self.label(field.name, meaning, units)

    def field(self, field: xr.DataArray) -> str:
        """The title of a sweep's field: 'Maximum of lemmings, y (kg C ha⁻¹)'."""
        name = str(field.name)
        stem, _, summary = name.rpartition("_")
        if name.startswith("sensitivity_"):
            text = f"sensitivity to {self._name(name.removeprefix('sensitivity_'), '')}"
        elif stem and summary in _SUMMARIES:
            is_derived = summary in ("min", "max", "mean") and stem not in self.states
            text = _SUMMARIES[summary].format(self._name(stem, field.attrs.get("long_name", "") * is_derived))
        elif name not in _FIELDS and "long_name" in field.attrs:
            text = typeset.phrase(field.attrs["long_name"], self.math)
        else:
            text = _FIELDS.get(name) or self._name(name, "")
        return self.with_units(typeset.capital(text), field.attrs.get("units", ""))

    def quantity(self, name: str) -> str:
        """Within a sentence: 'the period', 'the maximum of lemmings, y'."""
        stem, _, summary = name.rpartition("_")
        if stem in self.states and summary in _SUMMARIES:
            return "the " + _SUMMARIES[summary].format(self._name(stem, ""))
        return "the period" if name == "period" else self._name(name, "")

    def category(self, word: str) -> str:
        """A word of a category, with what it means: 'II: lemmings die out'."""
        meaning = self.meanings.get(word, word)
        return typeset.phrase(meaning if word in meaning.split() else f"{word}: {meaning}", self.math)

    def value(self, name: str, value: Any) -> str:
        return f"{self.symbol(name)} = {typeset.number(float(value), self.math)}"

    def with_units(self, text: str, units: str) -> str:
        return f"{text} ({typeset.units(units, self.math)})" if units else text

    def _name(self, name: str, meaning: str) -> str:
        if name in self.labels:
            return typeset.phrase(self.labels[name], self.math)
        meaning = meaning or self.states.get(name, "")
        if meaning.casefold() in ("", name.casefold()):
            return self.symbol(name)
        return f"{typeset.phrase(meaning, self.math)}, {self.symbol(name)}"
