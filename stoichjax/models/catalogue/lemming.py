"""Moss and brown lemmings (Wang 2010)."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from stoichjax.models.base import Model, Scalar, Values
from stoichjax.models.catalogue import LIMITATIONS
from stoichjax.models.declarations import State, parameter

_WANG = "Wang (2010), Revisit brown lemming population cycles in Alaska"


class Lemming(Model):
    """Moss and lemmings that share a fixed pool of phosphorus.

    x' = u x (1 - q/Q) - a x y / (x + c)
    y' = b min(1, Q/theta) a x y / (x + c) - d y,   Q = (P - theta y) / x
    """

    name = "lemming"
    source = f"{_WANG}, eq. 1"
    time_unit = "yr"
    states = {"x": State(10.0, "kg C/ha", "moss"), "y": State(0.01, "kg C/ha", "lemmings")}
    derived_units = {"Q": "g P/g C"}
    categories = {"limitation": ("quantity", "quality"), "region": ("I", "II", "III")}
    labels = {
        "Q": "Moss P:C, $Q$",
        "quality": "Food quality",
        "quantity": "Food quantity",
        "index": "Quality over quantity",
        "p_free": "Free phosphorus",
    }
    meanings = LIMITATIONS | {
        "I": "limited by food quantity",
        "II": "lemmings die out",
        "III": "at times limited by food quality",
    }
    watched = ("index",)
    timed_by = "y"

    u: float = parameter(2.0, "1/yr", "maximum moss growth rate")
    q: float = parameter(0.00057, "g P/g C", "minimum P:C of moss", sign="positive")
    P: float = parameter(0.2, "kg P/ha", "total phosphorus", sign="positive")
    theta: float = parameter(0.06, "g P/g C", "P:C of lemmings", sign="positive")
    a: float = parameter(1071.0, "1/yr", "maximum consumption rate")
    c: float = parameter(63.0, "kg C/ha", "half-saturation of consumption", sign="positive")
    b: float = parameter(0.6, "", "conversion efficiency")
    d: float = parameter(6.4, "1/yr", "lemming death rate")

    def _moss_phosphorus(self, state: Values) -> Scalar:
        return self.P - self.theta * state[1]

    def _quantity(self, x: Scalar) -> Scalar:
        return x / (x + self.c)

    def rhs(self, t: Scalar, state: Values) -> Values:
        x, y = state[:2]
        p = self._moss_phosphorus(state)
        grazing = self.a * self._quantity(x) * y
        return (
            self.u * x * (1 - self.q * x / p) - grazing,
            self.b * self.min(1.0, p / (self.theta * x)) * grazing - self.d * y,
        )

    def derived(self, t: Scalar, state: Values) -> dict[str, Scalar]:
        Q = self._moss_phosphorus(state) / state[0]
        quality, quantity = self.min(1.0, Q / self.theta), self._quantity(state[0])
        return {
            "Q": Q,
            "quality": quality,
            "quantity": quantity,
            "index": quality / quantity,
            "limitation": jnp.where(self.theta > Q, 1, 0),
        }

    def domain(self, state: Values) -> dict[str, Scalar]:
        return {"theta y < P (the lemmings must leave some phosphorus over)": self.theta * state[1] < self.P}

    def classify(self, fields: Mapping[str, Any]) -> dict[str, Any]:
        return {"region": np.where(fields["y_persists"], np.where(fields["index_min"] < 1, 2, 0), 1)}


class LemmingCeiling(Lemming):
    """The lemming model with a moss density x_m above which there is food enough.

    As `lemming`, with x / (x + c) replaced by min((x_m + c) / x_m * x / (x + c), 1).
    """

    name = "lemming-ceiling"
    source = f"{_WANG}, eq. 3"

    x_m: float = parameter(500.0, "kg C/ha", "moss density that satiates", sign="positive")

    def _quantity(self, x: Scalar) -> Scalar:
        return self.min((self.x_m + self.c) / self.x_m * x / (x + self.c), 1.0)


class LemmingMechanistic(Lemming):
    """The lemming model with a pool of free phosphorus, which moss takes up and loses.

    As `lemming` with Q = p / x, and
    p' = c_hat p_free / (a_hat + p_free) x - Q a x y / (x + c) - d_hat p,   p_free = P - theta y - p
    """

    name = "lemming-mechanistic"
    source = f"{_WANG}, eq. 2"
    states = {**Lemming.states, "p": State(0.1, "kg P/ha", "phosphorus in moss")}
    derived_units = {**Lemming.derived_units, "p_free": "kg P/ha"}
    stiff = True

    c_hat: float = parameter(70.0, "g P/g C/yr", "maximum phosphorus uptake rate")
    a_hat: float = parameter(0.05, "kg P/ha", "half-saturation of uptake", sign="positive")
    d_hat: float = parameter(18.0, "1/yr", "phosphorus loss rate of moss")

    def _moss_phosphorus(self, state: Values) -> Scalar:
        return state[2]

    def _free(self, state: Values) -> Scalar:
        return self.P - self.theta * state[1] - state[2]

    def rhs(self, t: Scalar, state: Values) -> Values:
        x, y, p = state
        free = self._free(state)
        uptake = self.c_hat * free / (self.a_hat + free) * x
        return *super().rhs(t, state), uptake - p * self.a * y / (x + self.c) - self.d_hat * p

    def derived(self, t: Scalar, state: Values) -> dict[str, Scalar]:
        return {**super().derived(t, state), "p_free": self._free(state)}

    def domain(self, state: Values) -> dict[str, Scalar]:
        x, _, p = state
        return {
            **super().domain(state),
            # The slack is for rounding and solver error where the free pool is empty.
            "theta y + p <= P (free phosphorus cannot be negative)": self._free(state) >= -1e-6 * self.P,
            "p > 0 where there is moss": (p > 0) | (x == 0),
        }
