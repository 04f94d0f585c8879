"""One consumer on one abiotic resource (O'Dwyer, eqs. 9-13)."""

from stoichjax.models.base import Model, Reduction, Scalar, Values
from stoichjax.models.catalogue.competition import ODWYER
from stoichjax.models.declarations import State, parameter

_CONSUMER = {"N": State(0.1, "", "consumer")}


class _Consumer(Model):
    states = {"R": State(1.0, "", "resource"), **_CONSUMER}

    beta: float = parameter(1.0, "1/(N time)", "uptake rate", sign="positive")
    d: float = parameter(0.25, "1/time", "consumer death rate")


class AbioticInflow(_Consumer):
    """A consumer on a resource that flows in at a constant rate.

    R' = rho - beta N R
    N' = epsilon beta N R - d N
    """

    name = "abiotic-inflow"
    source = f"{ODWYER}, eqs. 9 and 10"

    rho: float = parameter(1.0, "R/time", "inflow of the resource")
    epsilon: float = parameter(0.5, "N/R", "conversion efficiency")

    def rhs(self, t: Scalar, state: Values) -> Values:
        R, N = state
        return self.rho - self.beta * N * R, (self.epsilon * self.beta * R - self.d) * N

    def reductions(self, start: Values) -> dict[str, Reduction]:
        return {"time-scale": Reduction(AbioticInflowReduced(**self.parameters), {"N": start[1]})}


class AbioticInflowReduced(AbioticInflow):
    """The consumer of `abiotic-inflow` when the resource is fast. Its growth is linear, not logistic.

    N' = epsilon rho - d N,   R = rho / (beta N)
    """

    name = "abiotic-inflow-reduced"
    source = f"{ODWYER}, section 2.2"
    states = _CONSUMER

    def rhs(self, t: Scalar, state: Values) -> Values:
        return (self.epsilon * self.rho - self.d * state[0],)

    def derived(self, t: Scalar, state: Values) -> dict[str, Scalar]:
        return {"R": self.rho / (self.beta * state[0])}

    def reductions(self, start: Values) -> dict[str, Reduction]:
        return {}


class SharedSpace(_Consumer):
    """A consumer that occupies space and frees it on dying.

    R' = -beta N R + d N
    N' = beta N R - d N
    K = R + N is conserved, and is the Hamiltonian.
    """

    name = "shared-space"
    source = f"{ODWYER}, eqs. 11, 12 and 23"

    def rhs(self, t: Scalar, state: Values) -> Values:
        R, N = state
        growth = (self.beta * R - self.d) * N
        return -growth, growth

    def invariants(self, state: Values) -> dict[str, Scalar]:
        return {"K": state[0] + state[1]}

    def reductions(self, start: Values) -> dict[str, Reduction]:
        reduced = SharedSpaceLogistic(**self.parameters, **self.invariants(start))
        return {"exact": Reduction(reduced, {"N": start[1]}, exact=True)}


class SharedSpaceLogistic(_Consumer):
    """The consumer of `shared-space` alone, which is exactly logistic.

    N' = beta N (K - N) - d N,   R = K - N
    """

    name = "shared-space-logistic"
    source = f"{ODWYER}, eq. 13"
    states = _CONSUMER

    K: float = parameter(1.1, "N", "total space")

    def rhs(self, t: Scalar, state: Values) -> Values:
        (N,) = state
        return ((self.beta * (self.K - N) - self.d) * N,)

    def derived(self, t: Scalar, state: Values) -> dict[str, Scalar]:
        return {"R": self.K - state[0]}
