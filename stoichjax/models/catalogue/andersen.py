"""Autotroph and herbivore with through-flow (Andersen, Elser and Hessen 2004)."""

import jax.numpy as jnp

from stoichjax.models.base import Model, Scalar, Values
from stoichjax.models.catalogue import LIMITATIONS
from stoichjax.models.declarations import State, parameter, switch


class Andersen(Model):
    """Autotroph and herbivore with through-flow, in twelve variants.

    x' = (k - D) x - I y
    y' = (g - m - D) y
    growth:      k1 = k_max,   k2 = k_max (1 - Q_min x / N_T),   k3 = k_max (1 - Q_min x / (N_T - q y))
    feeding:     I1 = I_max x / x_half,   I2 = I_max x / (x_half + x)
    conversion:  g1 = epsilon I - r,   g2 = (epsilon I - r) min(1, (N_T - q y) / (q x))
    """

    name = "andersen"
    source = "Andersen, Elser and Hessen (2004), Stoichiometry and population dynamics, tables 1 and 2"
    time_unit = "day"
    labels = {"Q": "Autotroph P:C, $Q$"}
    meanings = LIMITATIONS
    states = {"x": State(0.1, "mg C/L", "autotroph"), "y": State(0.005, "mg C/L", "herbivore")}
    derived_units = {"Q": "ug P/mg C"}
    categories = {"limitation": ("quantity", "quality")}

    k_max: float = parameter(1.2, "1/day", "maximum autotroph growth rate")
    Q_min: float = parameter(3.8, "ug P/mg C", "minimum nutrient content of the autotroph")
    I_max: float = parameter(0.8, "1/day", "maximum ingestion rate")
    x_half: float = parameter(0.2, "mg C/L", "half-saturation of ingestion", sign="positive")
    epsilon: float = parameter(0.8, "", "assimilation efficiency")
    r: float = parameter(0.2, "1/day", "herbivore respiration rate")
    q: float = parameter(30.0, "ug P/mg C", "nutrient content of the herbivore", sign="positive")
    m: float = parameter(0.02, "1/day", "herbivore mortality rate")
    N_T: float = parameter(10.0, "ug P/L", "total nutrient", sign="positive")
    D: float = parameter(0.01, "1/day", "dilution rate")

    growth: str = switch("k3", "k1", "k2", "k3")
    feeding: str = switch("I2", "I1", "I2")
    conversion: str = switch("g2", "g1", "g2")

    def rhs(self, t: Scalar, state: Values) -> Values:
        x, y = state
        left_over = self.N_T - self.q * y
        k = self.k_max
        if self.growth != "k1":
            k = k * (1 - self.Q_min * x / (left_over if self.growth == "k3" else self.N_T))
        I = self.I_max * x / (self.x_half + x if self.feeding == "I2" else self.x_half)
        g = self.epsilon * I - self.r
        if self.conversion == "g2":
            g = g * self.min(1.0, left_over / (self.q * x))
        return (k - self.D) * x - I * y, (g - self.m - self.D) * y

    def derived(self, t: Scalar, state: Values) -> dict[str, Scalar]:
        Q = (self.N_T - self.q * state[1]) / state[0]
        return {"Q": Q, "limitation": jnp.where((self.q > Q) & (self.conversion == "g2"), 1, 0)}

    def domain(self, state: Values) -> dict[str, Scalar]:
        if self.growth != "k3" and self.conversion != "g2":
            return {}
        return {"q y < N_T (the herbivore must leave some nutrient over)": self.q * state[1] < self.N_T}
