"""Species that act on one another directly, with quadratic terms (O'Dwyer, eqs. 1 and 27)."""

import jax.numpy as jnp

from stoichjax.models.base import Model, Scalar, Values
from stoichjax.models.catalogue.any_size import Declaration, Sized, about, each, numbers, size
from stoichjax.models.declarations import State, parameter

ODWYER = "O'Dwyer, Whence Lotka-Volterra?"


def consumers_of(count: int) -> dict[str, State]:
    return {f"N{j}": State(0.1 / j, "", f"consumer {j}") for j in numbers(count)}


def resources_of(count: int) -> dict[str, State]:
    return {f"R{i}": State(1.0, "", f"resource {i}") for i in numbers(count)}


def overlap(i: int, j: int) -> float:
    """The default strength of a link, which falls with the distance between two species on a niche axis."""
    return 1 / (1 + abs(i - j)) ** 2


class Competition(Sized):
    """Lotka-Volterra competition among any number of species. One species grows logistically.

    Ni' = Ni (ri - sum_j a_j_i Nj)
    As in the paper, a_j_i is the effect of species j on species i.
    """

    name = "competition"
    source = f"{ODWYER}, eq. 1"

    species: int = size(2)

    @classmethod
    def declare(cls, species: int) -> Declaration:
        every = numbers(species)
        parameters = {f"r{i}": about(1.0, "1/time", f"growth rate of species {i} when rare", "any") for i in every}
        parameters |= {
            f"a_{j}_{i}": about(overlap(i, j), "1/(N time)", f"effect of species {j} on species {i}")
            for j in every
            for i in every
        }
        return parameters, {"states": consumers_of(species)}

    def rhs(self, t: Scalar, state: Values) -> Values:
        return tuple(
            N * (r - sum(getattr(self, f"a_{j}_{i}") * other for j, other in enumerate(state, 1)))
            for i, (N, r) in enumerate(zip(state, each(self, "r", self.species)), 1)
        )


class TwoSpeciesHamiltonian(Model):
    """Two species that do not limit themselves, and so conserve a Hamiltonian.

    R' = R (b1 + b12 N)
    N' = N (b2 + b21 R)
    H  = b1 ln N + b12 N - b2 ln R - b21 R
    """

    name = "two-species-hamiltonian"
    source = f"{ODWYER}, eqs. 27 and 28"
    states = {"R": State(1.0, "", "resource"), "N": State(0.5, "", "consumer")}

    b1: float = parameter(1.0, "1/time", "growth rate of R when both are rare", sign="any")
    b12: float = parameter(-1.0, "1/(N time)", "effect of N on R", sign="any")
    b2: float = parameter(-0.5, "1/time", "growth rate of N when both are rare", sign="any")
    b21: float = parameter(0.5, "1/(R time)", "effect of R on N", sign="any")

    def rhs(self, t: Scalar, state: Values) -> Values:
        R, N = state
        return R * (self.b1 + self.b12 * N), N * (self.b2 + self.b21 * R)

    def invariants(self, state: Values) -> dict[str, Scalar]:
        R, N = state
        return {"H": self.b1 * jnp.log(N) + self.b12 * N - self.b2 * jnp.log(R) - self.b21 * R}


class TwoSpecies(TwoSpeciesHamiltonian):
    """The general quadratic system of two species.

    R' = R (b1 + b11 R + b12 N)
    N' = N (b2 + b22 N + b21 R)
    H is constant where defect = b11 b2 (b12 - b22) + b22 b1 (b21 - b11) is zero.
    """

    name = "two-species"
    source = f"{ODWYER}, eq. 27"

    b11: float = parameter(-0.2, "1/(R time)", "effect of R on itself", sign="any")
    b22: float = parameter(-0.1, "1/(N time)", "effect of N on itself", sign="any")

    def rhs(self, t: Scalar, state: Values) -> Values:
        R, N = state
        return R * (self.b1 + self.b11 * R + self.b12 * N), N * (self.b2 + self.b22 * N + self.b21 * R)

    def invariants(self, state: Values) -> dict[str, Scalar]:
        return {}  # H is one only at special parameters, so it is a derived quantity.

    def derived(self, t: Scalar, state: Values) -> dict[str, Scalar]:
        R, N = state
        # R^(p-1) N^(q-1) is an integrating factor if p and q meet three linear conditions.
        conditions = jnp.array([[self.b1, self.b2], [self.b11, self.b21], [self.b12, self.b22]])
        p, q = jnp.linalg.pinv(conditions) @ jnp.array([0.0, -self.b11, -self.b22])
        along_R = (self.b2 + self.b22) * _integral(R, p) + self.b21 * _integral(R, p + 1)
        along_N = (self.b1 + self.b11 * R) * _integral(N, q) + self.b12 * _integral(N, q + 1)
        return {
            "H": R**p * along_N - along_R + self.b12 - self.b21,
            "defect": self.b11 * self.b2 * (self.b12 - self.b22) + self.b22 * self.b1 * (self.b21 - self.b11),
        }


def _integral(u: Scalar, power: Scalar) -> Scalar:
    """The integral of v^(power - 1) from 1 to u."""
    return jnp.where(power == 0, jnp.log(u), jnp.expm1(power * jnp.log(u)) / jnp.where(power == 0, 1.0, power))
