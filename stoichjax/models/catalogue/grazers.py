"""Several grazers on one producer."""

import jax.numpy as jnp

from stoichjax.models.base import Model, Scalar, Values, states_of
from stoichjax.models.catalogue import LIMITATIONS
from stoichjax.models.catalogue.any_size import Declaration, Sized, about, each, numbers, size
from stoichjax.models.catalogue.lke import ELSER, PEACE
from stoichjax.models.declarations import State, parameter, parameters_of

_LIMITS = ("quantity", "quality", "excess")


class _Grazers(Model):
    """The equations for any number of grazers. A subclass gives the states, and c, a, e, d and s of each grazer."""

    time_unit = "day"
    labels = {"Q": "Producer P:C, $Q$"}
    meanings = LIMITATIONS
    derived_units = {"Q": "mg P/mg C"}

    r: float = parameter(0.93, "1/day", "maximum producer growth rate")
    K: float = parameter(1.0, "mg C/L", "carrying capacity set by light", sign="positive")
    P: float = parameter(0.03, "mg P/L", "total phosphorus", sign="positive")
    q: float = parameter(0.004, "mg P/mg C", "minimum P:C of the producer", sign="positive")

    def _left_over(self, state: Values) -> Scalar:
        return self.P - sum(s * y for s, y in zip(each(self, "s", len(state) - 1), state[1:]))

    def _traits(self, i: int, x: Scalar) -> tuple[Scalar, ...]:
        """The functional response f of grazer `i`, and its c, e and s."""
        c, a, e, s = (getattr(self, f"{symbol}{i}") for symbol in "caes")
        return c * x / (a + x), c, e, s

    def _feed(self, i: int, x: Scalar, Q: Scalar) -> tuple[Scalar, Scalar]:
        """The ingestion and growth rates of grazer `i`."""
        f, _, e, s = self._traits(i, x)
        return f, e * self.min(1.0, Q / s) * f

    def _limitation(self, i: int, x: Scalar, Q: Scalar) -> Scalar:
        return jnp.where(getattr(self, f"s{i}") > Q, 1, 0)

    def rhs(self, t: Scalar, state: Values) -> Values:
        x, *ys = state
        p = self._left_over(state)
        production = self.r * x * (1 - x / self.min(self.K, p / self.q))
        ingestion, growth = zip(*(self._feed(i, x, p / x) for i in numbers(len(ys))))
        return (
            production - sum(u * y for u, y in zip(ingestion, ys)),
            *((g - d) * y for g, d, y in zip(growth, each(self, "d", len(ys)), ys)),
        )

    def derived(self, t: Scalar, state: Values) -> dict[str, Scalar]:
        x, *ys = state
        Q = self._left_over(state) / x
        return {"Q": Q, **{f"limitation{i}": self._limitation(i, x, Q) for i in numbers(len(ys))}}

    def domain(self, state: Values) -> dict[str, Scalar]:
        held = " + ".join(f"s{i} y{i}" for i in numbers(len(state) - 1))
        return {f"{held} < P (the grazers must leave some phosphorus over)": self._left_over(state) > 0}


class LKETwoGrazers(_Grazers):
    """LKE with two grazers. The defaults are second-hand values for Loladze et al. (2004), not checked against it.

    x'  = r x (1 - x / min(K, (P - s1 y1 - s2 y2)/q)) - f1 y1 - f2 y2
    yi' = ei min(1, Q/si) fi yi - di yi,   fi = ci x / (ai + x),   Q = (P - s1 y1 - s2 y2) / x
    """

    name = "lke-two-grazers"
    source = f"{ELSER}, section 3"
    states = {
        "x": State(0.5, "mg C/L", "producer"),
        "y1": State(0.3, "mg C/L", "grazer 1"),
        "y2": State(0.1, "mg C/L", "grazer 2"),
    }
    categories = {"limitation1": _LIMITS[:2], "limitation2": _LIMITS[:2]}

    c1: float = parameter(0.7, "1/day", "maximum ingestion rate of grazer 1")
    c2: float = parameter(0.8, "1/day", "maximum ingestion rate of grazer 2")
    a1: float = parameter(0.3, "mg C/L", "half-saturation of grazer 1", sign="positive")
    a2: float = parameter(0.2, "mg C/L", "half-saturation of grazer 2", sign="positive")
    e1: float = parameter(0.72, "", "maximum production efficiency of grazer 1")
    e2: float = parameter(0.76, "", "maximum production efficiency of grazer 2")
    d1: float = parameter(0.23, "1/day", "loss rate of grazer 1")
    d2: float = parameter(0.2, "1/day", "loss rate of grazer 2")
    s1: float = parameter(0.032, "mg P/mg C", "P:C of grazer 1", sign="positive")
    s2: float = parameter(0.05, "mg P/mg C", "P:C of grazer 2", sign="positive")


class LKEGrazers(_Grazers, Sized):
    """LKE with any number of grazers. This project's formulation.

    x'  = r x (1 - x / min(K, p/q)) - sum_i fi yi,   p = P - sum_i si yi
    yi' = ei min(1, Q/si) fi yi - di yi,   fi = ci x / (ai + x),   Q = p / x
    """

    name = "lke-grazers"
    source = f"This project's extension of {ELSER}, section 3"

    grazers: int = size(2)

    @classmethod
    def declare(cls, grazers: int) -> Declaration:
        two = LKETwoGrazers()
        parameters = {}
        # Grazers past the second differ in P:C, since identical ones would coexist neutrally.
        further = {"c": (0.75, 0), "a": (0.25, 0), "e": (0.74, 0), "d": (0.22, 0), "s": (0.03, 0.001)}
        for symbol, (default, step) in further.items():
            _, units, meaning, sign = parameters_of(two)[f"{symbol}1"]
            for i in numbers(grazers):
                value = two.parameters.get(f"{symbol}{i}", round(default + step * i, 3))
                parameters[f"{symbol}{i}"] = about(value, units, meaning.replace("grazer 1", f"grazer {i}"), sign)
        known = states_of(two)
        states = {f"y{i}": known.get(f"y{i}", State(0.01, "mg C/L", f"grazer {i}")) for i in numbers(grazers)}
        categories = {f"limitation{i}": _LIMITS for i in numbers(grazers)}
        return parameters, {"states": {"x": known["x"], **states}, "categories": categories}


class KnifeEdgeGrazers(LKEGrazers):
    """The knife edge with any number of grazers. This project's formulation.

    x'  = r x (1 - x / min(K, p/q)) - sum_i ui yi,   p = P - sum_i si yi,   ui = min(fi, ci si / Q)
    yi' = min(ei, Q/si) ui yi - di yi,   fi = ci x / (ai + x),   Q = p / x
    """

    name = "knife-edge-grazers"
    source = f"This project's extension of {PEACE}, eq. 2"

    P: float = parameter(0.05, "mg P/L", "total phosphorus", sign="positive")

    def _feed(self, i: int, x: Scalar, Q: Scalar) -> tuple[Scalar, Scalar]:
        f, c, e, s = self._traits(i, x)
        ingestion = self.min(f, c * s / Q)
        return ingestion, self.min(e, Q / s) * ingestion

    def _limitation(self, i: int, x: Scalar, Q: Scalar) -> Scalar:
        f, c, e, s = self._traits(i, x)
        return jnp.where(e * s > Q, 1, jnp.where(f * Q > c * s, 2, 0))
