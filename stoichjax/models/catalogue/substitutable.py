"""Consumers that can each live on any of several resources (O'Dwyer, eqs. 2-5 and 14-17)."""

from stoichjax.models.base import Reduction, Scalar, Values
from stoichjax.models.catalogue.any_size import Declaration, Sized, about, each, numbers, size
from stoichjax.models.catalogue.competition import ODWYER, Competition, consumers_of, overlap, resources_of
from stoichjax.models.declarations import parameter


class _Substitutable(Sized):
    consumers: int = size(2)
    resources: int = size(2)

    @classmethod
    def declare(cls, consumers: int, resources: int) -> Declaration:
        parameters = {
            f"beta_{i}_{j}": about(overlap(i, j), "1/(N time)", f"uptake of resource {i} by consumer {j}")
            for i in numbers(resources)
            for j in numbers(consumers)
        }
        return parameters, {"states": resources_of(resources) | consumers_of(consumers)}

    def _beta(self) -> list[list[Scalar]]:
        """A row for each resource."""
        return [each(self, f"beta_{i}_", self.consumers) for i in numbers(self.resources)]

    def _uptake(self, state: Values) -> tuple[list[Scalar], list[Scalar]]:
        """The rate at which each resource is eaten, and at which each consumer eats, for one unit of itself."""
        R, N, beta = state[: self.resources], state[self.resources :], self._beta()
        return [_dot(row, N) for row in beta], [_dot(column, R) for column in zip(*beta)]


class SubstitutableResources(_Substitutable):
    """Any number of consumers that use up substitutable abiotic resources.

    Ri' = -Ri sum_j beta_i_j Nj
    Nj' = Nj sum_i beta_i_j Ri
    K = sum_i Ri + sum_j Nj is conserved, and is the Hamiltonian.
    """

    name = "substitutable-resources"
    source = f"{ODWYER}, eqs. 16, 17 and 29"

    def rhs(self, t: Scalar, state: Values) -> Values:
        eaten, eating = self._uptake(state)
        return tuple(x * rate for x, rate in zip(state, [-loss for loss in eaten] + eating))

    def invariants(self, state: Values) -> dict[str, Scalar]:
        return {"K": sum(state)}


class BioticResources(_Substitutable):
    """Any number of consumers on resources that grow logistically.

    Ri' = Ri (rhoi - alphai Ri - sum_j beta_i_j Nj)
    Nj' = Nj (epsilon sum_i beta_i_j Ri - dj)
    """

    name = "biotic-resources"
    source = f"{ODWYER}, eqs. 2, 3 and 14"

    epsilon: float = parameter(0.1, "N/R", "conversion efficiency")

    @classmethod
    def declare(cls, consumers: int, resources: int) -> Declaration:
        beta, attributes = super().declare(consumers, resources)
        rho = {f"rho{i}": about(1.0, "1/time", f"growth rate of resource {i}") for i in numbers(resources)}
        alpha = {
            f"alpha{i}": about(1.0, "1/(R time)", f"self-limitation of resource {i}", "positive")
            for i in numbers(resources)
        }
        d = {f"d{j}": about(0.05, "1/time", f"death rate of consumer {j}") for j in numbers(consumers)}
        return rho | alpha | beta | d, attributes

    def _rates(self) -> tuple[Values, Values, Values]:
        return each(self, "rho", self.resources), each(self, "alpha", self.resources), each(self, "d", self.consumers)

    def rhs(self, t: Scalar, state: Values) -> Values:
        (eaten, eating), (rhos, alphas, ds) = self._uptake(state), self._rates()
        return (
            *(R * (rho - alpha * R - loss) for R, rho, alpha, loss in zip(state, rhos, alphas, eaten)),
            *(N * (self.epsilon * food - d) for N, food, d in zip(state[self.resources :], eating, ds)),
        )

    def reductions(self, start: Values) -> dict[str, Reduction]:
        """Eqs. 4, 5 and 15: each resource is at once where its own equation is at rest."""
        (rhos, alphas, ds), columns = self._rates(), list(zip(*self._beta()))
        values = {}
        for i, (column, d) in enumerate(zip(columns, ds), 1):
            gain = [self.epsilon * beta / alpha for beta, alpha in zip(column, alphas)]
            values[f"r{i}"] = _dot(gain, rhos) - d
            values |= {f"a_{j}_{i}": _dot(gain, other) for j, other in enumerate(columns, 1)}
        reduced = Competition().replace(species=self.consumers, **values)
        return {"time-scale": Reduction(reduced, dict(zip(reduced.states, start[self.resources :])))}


def _dot(first: Values, second: Values) -> Scalar:
    return sum(a * b for a, b in zip(first, second))
