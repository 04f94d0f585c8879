"""Consumers that each need all of their resources at once (O'Dwyer, eqs. 18-20)."""

import math

import jax.numpy as jnp

from stoichjax.models.base import Reduction, Scalar, Values
from stoichjax.models.catalogue.any_size import Declaration, Sized, about, each, numbers, size
from stoichjax.models.catalogue.competition import ODWYER, consumers_of, resources_of
from stoichjax.models.minimum import continuous

# The share of a resource's total below which it counts as used up.
_TRACE = 1e-12
_PAPERS_NAMES = {(2, 1): "sigma", (1, 2): "tau"}


def _name(i: int, j: int) -> str:
    return _PAPERS_NAMES.get((i, j), f"nu_{i}_{j}")


class _Essential(Sized):
    species: int = size(2)

    @classmethod
    def declare(cls, species: int) -> Declaration:
        parameters = {
            _name(i, j): about({1: 2.0, -1: 1.0}.get(i - j, 0.0), "R/N", f"units of resource {i} in consumer {j}")
            for j in numbers(species)
            for i in numbers(species)
            if i != j
        }
        return parameters, {"states": resources_of(species) | consumers_of(species)}

    def _nu(self, i: int, j: int) -> Scalar:
        return 1.0 if i == j else getattr(self, _name(i, j))

    def _held(self, N: Values) -> list[Scalar]:
        """How much of each resource the consumers `N` hold."""
        return [sum(self._nu(i, j) * n for j, n in enumerate(N, 1)) for i in numbers(self.species)]

    def _growth(self, R: Values, N: Values, K: Values) -> list[Scalar]:
        return [
            n * math.prod(r if i == j else _power(r, self._nu(i, j), k) for i, (r, k) in enumerate(zip(R, K), 1))
            for j, n in enumerate(N, 1)
        ]


class EssentialResources(_Essential):
    """As many consumers as essential resources, with multiplicative colimitation.

    Nj' = Nj prod_i Ri^nu_i_j
    Ri' = -sum_j nu_i_j Nj'
    nu_j_j is 1; nu_2_1 is called sigma and nu_1_2 tau. Each Ki = Ri + sum_j nu_i_j Nj is conserved.
    """

    name = "essential-resources"
    source = f"{ODWYER}, eqs. 18 and 19"

    def rhs(self, t: Scalar, state: Values) -> Values:
        growth = self._growth(state[: self.species], state[self.species :], list(self.invariants(state).values()))
        return *(-used for used in self._held(growth)), *growth

    def invariants(self, state: Values) -> dict[str, Scalar]:
        return {f"K{i}": R + held for i, (R, held) in enumerate(zip(state, self._held(state[self.species :])), 1)}

    def reductions(self, start: Values) -> dict[str, Reduction]:
        reduced = EssentialResourcesReduced().replace(species=self.species, **self.parameters, **self.invariants(start))
        return {"exact": Reduction(reduced, dict(zip(reduced.states, start[self.species :])), exact=True)}


class EssentialResourcesReduced(_Essential):
    """The consumers of `essential-resources` alone. It is exact, and is not Lotka-Volterra.

    Nj' = Nj prod_i Ri^nu_i_j,   Ri = Ki - sum_j nu_i_j Nj
    """

    name = "essential-resources-reduced"
    source = f"{ODWYER}, eq. 20"

    @classmethod
    def declare(cls, species: int) -> Declaration:
        totals = {f"K{i}": about(1.25, "R", f"total of resource {i}") for i in numbers(species)}
        return super().declare(species)[0] | totals, {"states": consumers_of(species)}

    def _free(self, N: Values) -> list[Scalar]:
        return [K - held for K, held in zip(each(self, "K", self.species), self._held(N))]

    def rhs(self, t: Scalar, state: Values) -> Values:
        return tuple(self._growth(self._free(state), state, each(self, "K", self.species)))

    def derived(self, t: Scalar, state: Values) -> dict[str, Scalar]:
        return {f"R{i}": jnp.maximum(R, 0.0) for i, R in enumerate(self._free(state), 1)}

    def domain(self, state: Values) -> dict[str, Scalar]:
        # The slack is for solver error once a resource is used up, and for the floor under an absent consumer.
        return {
            f"R{i} >= 0 (the consumers cannot hold more than K{i})": -1e-6 * K - 1e-90 <= R
            for i, (R, K) in enumerate(zip(self._free(state), each(self, "K", self.species)), 1)
        }


@continuous
def _power(R: Scalar, nu: Scalar, total: Scalar) -> Scalar:
    """R^nu, for a resource that may be used up.

    With nu below 1 a resource reaches zero in finite time, which no solver can follow in logarithms. So the last
    trace of it is taken up as if nu were 2.
    """
    left = jnp.where(R > 0, R, 1.0)
    ending = jnp.where((nu > 0) & (nu < 1), (left / (left + _TRACE * total)) ** (2 - nu), 1.0)
    return jnp.where(R > 0, left**nu * ending, jnp.where(nu == 0, 1.0, 0.0))
