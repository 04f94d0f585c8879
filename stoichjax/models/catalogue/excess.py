"""Three other ways in which phosphorus-rich food can harm a grazer. The papers name them and give no equations."""

import jax.numpy as jnp

from stoichjax.models.base import Scalar
from stoichjax.models.catalogue.lke import ELSER, LKE, PEACE
from stoichjax.models.declarations import parameter


class _Excess(LKE):
    """LKE with a cost of the phosphorus in food above the grazer's own P:C. Feeding is unchanged."""

    P: float = parameter(0.05, "mg P/L", "total phosphorus", sign="positive")

    def _growth(self, f: Scalar, efficiency: Scalar, surplus: Scalar) -> Scalar:
        raise NotImplementedError

    def _feed(self, f: Scalar, Q: Scalar) -> tuple[Scalar, Scalar]:
        # One minimum gives both the quality and the surplus max(0, Q - theta), so there is one kink at Q = theta.
        quality = self.min(1.0, Q / self.theta)
        return f, self._growth(f, self.e * quality, (Q / self.theta - quality) * self.theta)

    def _limitation(self, f: Scalar, Q: Scalar) -> Scalar:
        harmed = self._growth(1.0, 1.0, Q - self.theta) < 1
        return jnp.where(self.theta > Q, 1, jnp.where(harmed, 2, 0))


class KnifeEdgeRespiration(_Excess):
    """A knife edge from the carbon that is respired to excrete phosphorus. This project's formulation.

    As `lke`, with y' = (E - min(E, rho S)) f y - d y,   E = e min(1, Q/theta),   S = max(0, Q - theta)
    """

    name = "knife-edge-respiration"
    source = f"This project's formulation of a hypothesis in {ELSER}, section 4.2"

    rho: float = parameter(2.0, "mg C/mg P", "carbon respired to excrete surplus phosphorus")

    def _growth(self, f: Scalar, efficiency: Scalar, surplus: Scalar) -> Scalar:
        return (efficiency - self.min(efficiency, self.rho * surplus)) * f


class KnifeEdgeAbsorption(_Excess):
    """A knife edge from phosphorus that hinders the absorption of carbon. This project's formulation.

    As `lke`, with y' = e min(1, Q/theta) f y / (1 + kappa S/theta) - d y,   S = max(0, Q - theta)
    """

    name = "knife-edge-absorption"
    source = f"This project's formulation of a hypothesis in {PEACE}, section 5"

    kappa: float = parameter(0.25, "", "hindrance of carbon absorption by surplus phosphorus")

    def _growth(self, f: Scalar, efficiency: Scalar, surplus: Scalar) -> Scalar:
        return efficiency * f / (1 + self.kappa * surplus / self.theta)


class KnifeEdgeToxicity(_Excess):
    """A knife edge from phosphorus that poisons the grazer. This project's formulation.

    As `lke`, with y' = e min(1, Q/theta) f y - (d + m S / (S_half + S)) y,   S = max(0, Q - theta)
    """

    name = "knife-edge-toxicity"
    source = f"This project's formulation of a hypothesis in {ELSER}, section 4.2"

    m: float = parameter(0.2, "1/day", "greatest death rate from poisoning")
    S_half: float = parameter(0.1, "mg P/mg C", "surplus P:C that gives half that rate", sign="positive")

    def _growth(self, f: Scalar, efficiency: Scalar, surplus: Scalar) -> Scalar:
        return efficiency * f - self.m * surplus / (self.S_half + surplus)
