"""Algae and Daphnia: Rosenzweig-MacArthur and the Loladze-Kuang-Elser (LKE) model."""

import jax.numpy as jnp

from stoichjax.models.base import Model, Scalar, Values
from stoichjax.models.catalogue import LIMITATIONS
from stoichjax.models.declarations import State, parameter

PEACE = "Peace et al. (2013), on the stoichiometric knife edge"
ELSER = "Elser et al. (2012), Lotka re-loaded"


class RosenzweigMacArthur(Model):
    """Logistic producer and saturating grazer, with no stoichiometry.

    x' = b x (1 - x/K) - f y
    y' = e f y - d y,   f = c x / (a + x)
    """

    name = "rosenzweig-macarthur"
    source = f"{ELSER}, section 3"
    time_unit = "day"
    labels = {"Q": "Producer P:C, $Q$", "growth": "Grazer growth rate"}
    meanings = LIMITATIONS
    states = {"x": State(0.5, "mg C/L", "producer"), "y": State(0.25, "mg C/L", "grazer")}

    b: float = parameter(1.2, "1/day", "maximum producer growth rate")
    K: float = parameter(1.5, "mg C/L", "carrying capacity set by light", sign="positive")
    e: float = parameter(0.8, "", "maximum production efficiency")
    d: float = parameter(0.25, "1/day", "grazer loss rate")
    c: float = parameter(0.81, "1/day", "maximum ingestion rate")
    a: float = parameter(0.25, "mg C/L", "half-saturation of ingestion", sign="positive")

    def _f(self, x: Scalar) -> Scalar:
        return self.c * x / (self.a + x)

    def rhs(self, t: Scalar, state: Values) -> Values:
        x, y = state
        return self.b * x * (1 - x / self.K) - self._f(x) * y, (self.e * self._f(x) - self.d) * y


class LKE(RosenzweigMacArthur):
    """Producer and grazer in a closed phosphorus cycle, where poor food limits the grazer.

    x' = b x (1 - x / min(K, (P - theta y)/q)) - f y
    y' = e min(1, Q/theta) f y - d y,   f = c x / (a + x),   Q = (P - theta y) / x
    """

    name = "lke"
    source = f"{PEACE}, eq. 1"
    derived_units = {"Q": "mg P/mg C", "growth": "1/day"}
    categories = {"limitation": ("quantity", "quality", "excess"), "producer_limitation": ("light", "phosphorus")}

    P: float = parameter(0.025, "mg P/L", "total phosphorus", sign="positive")
    theta: float = parameter(0.03, "mg P/mg C", "P:C of the grazer", sign="positive")
    q: float = parameter(0.0038, "mg P/mg C", "minimum P:C of the producer", sign="positive")

    def _quota(self, x: Scalar, y: Scalar) -> Scalar:
        return (self.P - self.theta * y) / x

    def _feed(self, f: Scalar, Q: Scalar) -> tuple[Scalar, Scalar]:
        """The grazer's ingestion and growth rates."""
        return f, self.e * self.min(1.0, Q / self.theta) * f

    def _limitation(self, f: Scalar, Q: Scalar) -> Scalar:
        return jnp.where(self.theta > Q, 1, 0)

    def rhs(self, t: Scalar, state: Values) -> Values:
        x, y = state
        capacity = self.min(self.K, (self.P - self.theta * y) / self.q)
        ingestion, growth = self._feed(self._f(x), self._quota(x, y))
        return self.b * x * (1 - x / capacity) - ingestion * y, (growth - self.d) * y

    def derived(self, t: Scalar, state: Values) -> dict[str, Scalar]:
        x, y = state
        f, Q = self._f(x), self._quota(x, y)
        return {
            "Q": Q,
            "growth": self._feed(f, Q)[1],
            "limitation": self._limitation(f, Q),
            "producer_limitation": jnp.where(self.P - self.theta * y < self.q * self.K, 1, 0),
        }

    def domain(self, state: Values) -> dict[str, Scalar]:
        return {"theta y < P (the grazer must leave some phosphorus over)": self.theta * state[1] < self.P}
