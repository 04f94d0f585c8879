"""All the equilibria of a model, on the boundary and inside."""

import dataclasses
import warnings
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from stoichjax.analysis.equilibria.checks import jacobian_caveats
from stoichjax.analysis.equilibria.field import VectorField, field_of
from stoichjax.analysis.equilibria.roots import Root, find_roots, search_caveat, usual_rates
from stoichjax.analysis.equilibria.sliding import Sliding, sliding_fields
from stoichjax.analysis.equilibria.spectrum import all_eigenvalues, is_beyond_precision, kind_of
from stoichjax.analysis.watched import at_rest
from stoichjax.display.progress import showing
from stoichjax.display.results import equilibria_sheet, equilibrium_sheet
from stoichjax.display.sheet import shown
from stoichjax.errors import StoichWarning, listed
from stoichjax.models.base import Model
from stoichjax.models.fitted import takes_fit
from stoichjax.models.forcing import require_autonomous
from stoichjax.models.inspect import start_of
from stoichjax.models.noise import warn_if_noisy
from stoichjax.models.watching import watched_of
from stoichjax.runtime import float64

STARTS = 4096
UNDECIDED = (
    "A state is at rest on a switch that orbits circle instead of sliding along. It has no eigenvalues, so its "
    "stability is unknown and it counts as not stable. Simulate from beside it to see."
)
_NEGLIGIBLE = 1e-9  # of the slowest state's usual rate: a smaller eigenvalue is zero
_ZERO = 1e-14  # a signed state's coordinate that differs from zero by rounding


@shown(equilibrium_sheet)
@dataclasses.dataclass(frozen=True, eq=False)
class Equilibrium:
    """A state at rest.

    Attributes:
        state: The value of each state. An absent species is exactly zero, and a state that only adds up is NaN.
        eigenvalues: Of the Jacobian, complex, the largest real part first. There is one fewer for each conserved
            total, and none at a singular point.
        stable: Whether every eigenvalue has a negative real part.
        kind: "stable node", "stable focus", "unstable node", "unstable focus", "saddle", "centre",
            "non-hyperbolic", "non-isolated" (one point of a continuum) or "singular" (there is no Jacobian).
            On a switch at which the equations jump: "stable sliding", "unstable sliding", or "switching" (unknown).
        rates: How fast each state that only adds up grows.
        watched: The value of each watched quantity.
    """

    state: dict[str, float]
    eigenvalues: np.ndarray
    stable: bool
    kind: str
    rates: dict[str, float] = dataclasses.field(default_factory=dict)
    watched: dict[str, float] = dataclasses.field(default_factory=dict)


@takes_fit
@float64()
@showing(None, "Finding the equilibria")
def equilibria(
    model: Model, *, init: Mapping[str, float] | None = None, watch: str | Sequence[str] | None = None
) -> list[Equilibrium]:
    """Every equilibrium in the model's domain, those with the fewest species first. No guess is needed.

    Args:
        init: A start that differs from the model's default. It gives the search its scale and, if the model
            conserves a sum of its states, the level of that sum.
        watch: Derived quantities to evaluate, besides those that the model watches.
    """
    start = start_of(model, init, check_domain=False)
    watched = watched_of(model, watch)
    require_autonomous(model, "equilibria")
    warn_if_noisy(model, "The search for equilibria")
    field, setting = field_of(model, start), np.empty((1, 0))
    negligible = _NEGLIGIBLE * usual_rates(field, setting).min()
    caveats, found = [*totals_caveat(field), *search_caveat(field)], []
    for each in (field, *sliding_fields(field, caveats)):
        for root in find_roots(each, setting, STARTS):
            found.append(_describe(each, root, negligible))
            caveats += jacobian_caveats(each, root.u, root.present, root.held) if len(found[-1].eigenvalues) else []
    for point in found if watched else ():
        point.watched.update(at_rest(model, watched, point.state))
    kinds = {point.kind for point in found}
    if "non-isolated" in kinds:
        caveats.append("Some equilibria form a continuum. One point of each is listed, with the kind 'non-isolated'.")
    if any(is_beyond_precision(point.eigenvalues, negligible) for point in found):
        caveats.append(
            "The fastest and the slowest rate at an equilibrium differ by more than 12 orders of magnitude, which is "
            "beyond float64. The sign of its slowest eigenvalues counts as unknown, so its kind may be wrong. "
            "Replace the fastest process by its steady state."
        )
    warn(caveats + [UNDECIDED] * ("switching" in kinds))

    def order(point: Equilibrium) -> tuple[float, ...]:
        state = np.array([point.state[name] for name in field.names])
        return int(np.count_nonzero(state[~field.signed])), *state

    return EquilibriumList(sorted(found, key=order))


@shown(equilibria_sheet)
class EquilibriumList(list[Equilibrium]):
    """A list that prints as a table."""


def warn(caveats: Iterable[str]) -> None:
    """Give each caveat once, as from the caller of an analysis."""
    for caveat in dict.fromkeys(caveats):
        warnings.warn(caveat, StoichWarning, stacklevel=4)


def totals_caveat(field: VectorField) -> list[str]:
    """That the answer holds at the start's level of each conserved total, if there is one."""
    if not field.conserved:
        return []
    totals = field.totals.weights(np.array([axis.slices(1)[0] for axis in field.axes]))
    sums = "; ".join(listed([*field.names[row != 0]], 24) for row in totals)
    return [
        f"The model conserves a weighted sum of its states ({sums}). These are the equilibria at the level that "
        "the start has; change the start (init, --init) for another."
    ]


def state_at(field: VectorField, u: np.ndarray, present: np.ndarray) -> dict[str, float]:
    """The state by name, with zero for a signed state that differs from it by rounding."""
    z = u[: field.size]
    return field.by_name(field.decode(z, present & ~(field.signed & (np.abs(z) < _ZERO))))


def _describe(field: VectorField, root: Root, negligible: float) -> Equilibrium:
    state, local = state_at(field, root.u, root.present), field(root.u[None], root.present)
    rates = dict(
        zip(field.accumulators, field.accumulator_rates(local.state, field.parameters(root.u[None]))[0].tolist())
    )
    eigenvalues = all_eigenvalues(field, root.u, root.present)
    if eigenvalues is None:
        kind = "switching" if isinstance(field, Sliding) else "singular"
        return Equilibrium(state, np.empty(0, complex), False, kind, rates)
    kind = kind_of(eigenvalues, negligible) if root.isolated else "non-isolated"
    if isinstance(field, Sliding) and root.isolated:
        stable = field.switch_attraction(local.linear[0]) > 0 and (kind.startswith("stable") or not len(eigenvalues))
        kind = "stable sliding" if stable else "unstable sliding"
    return Equilibrium(state, eigenvalues, kind.startswith("stable"), kind, rates)
