"""Two uptake steps whose limits are Liebig's law and multiplicative colimitation (O'Dwyer, appendix B)."""

from stoichjax.models.base import Model, Reduction, Scalar, Values
from stoichjax.models.catalogue.competition import ODWYER
from stoichjax.models.declarations import State, parameter, switch

_LIMITS = ("quasi-steady", "resource-1", "multiplicative", "resource-2")


class _Chain(Model):
    gamma: float = parameter(0.1, "1/(R1 time)", "uptake rate of resource 1", sign="positive")
    delta: float = parameter(1.0, "1/(R2 time)", "uptake rate of resource 2", sign="positive")
    mu: float = parameter(1.0, "1/time", "decay rate of the intermediate state")
    R1: float = parameter(1.0, "", "resource 1, held fixed", sign="positive")
    R2: float = parameter(1.0, "", "resource 2, held fixed", sign="positive")

    def _steps(self) -> tuple[Scalar, Scalar]:
        return self.gamma * self.R1, self.delta * self.R2


class ColimitationChain(_Chain):
    """A consumer that takes up one resource, then another, and divides. It grows without bound.

    N' = -gamma N R1 + 2 delta M R2 + mu M
    M' = gamma N R1 - delta M R2 - mu M
    """

    name = "colimitation-chain"
    source = f"{ODWYER}, eqs. 33 and 34"
    states = {"N": State(1.0, "", "consumer"), "M": State(0.05, "", "consumer that holds resource 1")}

    def rhs(self, t: Scalar, state: Values) -> Values:
        (N, M), (first, second) = state, self._steps()
        return -first * N + (2 * second + self.mu) * M, first * N - (second + self.mu) * M

    def reductions(self, start: Values) -> dict[str, Reduction]:
        (N, M), (first, second) = start, self._steps()
        # Each starts where the fast step leaves the consumers: M has divided or decayed, or all of N has become M.
        starts = dict.fromkeys(_LIMITS, N + M * (2 * second + self.mu) / (second + self.mu))
        starts["resource-2"] = (N + M) * (2 * second + self.mu) / first
        return {
            limit: Reduction(ColimitationReduced(**self.parameters, limit=limit), {"N": starts[limit]})
            for limit in _LIMITS
        }


class ColimitationReduced(_Chain):
    """The consumer of `colimitation-chain` when one step is fast.

    N' = g N, where the switch `limit` picks g:
    quasi-steady:    gamma R1 delta R2 / (mu + delta R2)
    resource-1:      gamma R1
    multiplicative:  gamma R1 delta R2 / mu
    resource-2:      delta R2
    """

    name = "colimitation-reduced"
    source = f"{ODWYER}, eqs. 35 to 40"
    states = {"N": State(1.0, "", "consumer")}

    limit: str = switch("quasi-steady", *_LIMITS)

    def _intermediate(self) -> Scalar:
        """M / N."""
        first, second = self._steps()
        leaving = (self.mu + second, second, self.mu, 2 * second + self.mu)
        return first / leaving[_LIMITS.index(self.limit)]

    def rhs(self, t: Scalar, state: Values) -> Values:
        second = self._steps()[1]
        return (second * (1.0 if self.limit == "resource-2" else self._intermediate()) * state[0],)

    def derived(self, t: Scalar, state: Values) -> dict[str, Scalar]:
        return {"M": self._intermediate() * state[0]}

    def domain(self, state: Values) -> dict[str, Scalar]:
        return {"mu > 0 (this limit is that of fast decay)": self.mu > 0} if self.limit == "multiplicative" else {}
