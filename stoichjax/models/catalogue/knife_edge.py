"""The stoichiometric knife edge: a grazer that stops eating once it has phosphorus enough."""

import jax.numpy as jnp

from stoichjax.models.base import Scalar
from stoichjax.models.catalogue.lke import ELSER, LKE, PEACE
from stoichjax.models.declarations import parameter


class KnifeEdge(LKE):
    """LKE with phosphorus intake capped at c theta, so that too rich a food limits the grazer too.

    x' = b x (1 - x / min(K, (P - theta y)/q)) - u y,   u = min(f, c theta / Q)
    y' = min(e, Q/theta) u y - d y,   f = c x / (a + x),   Q = (P - theta y) / x
    """

    name = "knife-edge"
    source = f"{PEACE}, eq. 2"

    P: float = parameter(0.05, "mg P/L", "total phosphorus", sign="positive")

    def _intake_cap(self) -> Scalar:
        return self.c * self.theta

    def _feed(self, f: Scalar, Q: Scalar) -> tuple[Scalar, Scalar]:
        ingestion = self.min(f, self._intake_cap() / Q)
        return ingestion, self.min(self.e, Q / self.theta) * ingestion

    def _limitation(self, f: Scalar, Q: Scalar) -> Scalar:
        return jnp.where(self.e * self.theta > Q, 1, jnp.where(f * Q > self._intake_cap(), 2, 0))


class KnifeEdgeBounded(KnifeEdge):
    """The knife edge with an upper bound on the producer's quota.

    As `knife-edge` with Q = min(Q_max, (P - theta y) / x). The producer's logistic term is unchanged.
    """

    name = "knife-edge-bounded"
    source = f"{PEACE}, section 4"

    Q_max: float = parameter(0.07, "mg P/mg C", "maximum P:C of the producer", sign="positive")

    def _quota(self, x: Scalar, y: Scalar) -> Scalar:
        return self.min(self.Q_max, super()._quota(x, y))


class KnifeEdgeIntake(KnifeEdge):
    """The knife edge with a free cap on phosphorus intake.

    As `knife-edge` with u = min(f, h / Q).
    """

    name = "knife-edge-intake"
    source = f"{ELSER}, section 4.2"

    h: float = parameter(0.0243, "mg P/mg C/day", "maximum phosphorus intake rate")

    def _intake_cap(self) -> Scalar:
        return self.h
