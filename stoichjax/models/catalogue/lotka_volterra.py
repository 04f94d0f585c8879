"""The classical predator-prey model."""

import jax.numpy as jnp

from stoichjax.models.base import Model, Scalar, Values
from stoichjax.models.declarations import State, parameter


class LotkaVolterra(Model):
    """Prey and predator on neutral cycles.

    x' = (alpha - beta y) x
    y' = (delta x - gamma) y
    """

    name = "lotka-volterra"
    source = "Lotka (1925) and Volterra (1926)"
    states = {"x": State(10.0, "", "prey"), "y": State(10.0, "", "predator")}

    alpha: float = parameter(1.0, "1/time", "prey growth rate")
    beta: float = parameter(0.05, "1/(predator time)", "attack rate")
    gamma: float = parameter(1.0, "1/time", "predator death rate")
    delta: float = parameter(0.05, "1/(prey time)", "predator growth for each prey")

    def rhs(self, t: Scalar, state: Values) -> Values:
        x, y = state
        return (self.alpha - self.beta * y) * x, (self.delta * x - self.gamma) * y

    def invariants(self, state: Values) -> dict[str, Scalar]:
        x, y = state
        return {"H": self.delta * x - self.gamma * jnp.log(x) + self.beta * y - self.alpha * jnp.log(y)}
