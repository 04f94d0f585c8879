"""The one description of a model's structure, which every analysis reads.

It comes from the form of the equations and of the events together, so it holds for all values of the parameters but
special ones, such as an inflow of zero. What depends on those values is traced for each member: the conserved sums
are in `conservation`, and the period of the forcing in `forcing`.
"""

import functools

import numpy as np

from stoichjax.models.base import Model, events_of, states_of, usual_values
from stoichjax.models.faces import Face, least_faces
from stoichjax.models.symbolic import equations
from stoichjax.models.symbolic.equations import Equations
from stoichjax.models.symbolic.graph import TIME, Node
from stoichjax.models.symbolic.orders import orders

_VANISHING, _PROPORTIONAL = 0.05, 0.99  # orders above 0, and of 1 or more, with room for the error of a trial


class Structure:
    """What the form of a model's equations and events says.

    Attributes:
        reads: A matrix whose entry (i, j) says whether the rate of state i depends on state j.
        accumulators: For each state, whether it only adds up, as a harvest does. Nothing reads such a state, and events
            at most add to it. If all states are like that there is nothing else to study, and none counts.
        switches: How many minima and comparisons the rates have, at which they change their form.
    """

    def __init__(self, model: Model, rates: Equations, domain: Equations, events: tuple[Equations, ...]) -> None:
        n = len(model.states)
        self._usual, self._densities = [1.0, *usual_values(model)], ~np.array(signed_states(model))
        self._rates = rates
        self._recurring = [graph for graph, event in zip(events, events_of(model)) if event.every is not None]
        self._has_stops = bool(events) or rates.uses_time or rates.has_jumps

        self.reads = np.array([[j in rate.uses for j in range(n)] for rate in rates.outputs])
        read = {j for node in (*rates.outputs, *domain.outputs) for j in node.uses}
        for event in events:
            for i, new in enumerate(event.outputs):
                read |= new.uses - {i} if _adds_to(new, i) else new.uses | {i}
        self.accumulators = np.array([bool(read - {TIME}) and i not in read for i in range(n)])
        self.switches = len(rates.signs)

    @functools.cached_property
    def faces(self) -> tuple[Face, ...]:
        """For each state, the least set of densities with it that the flow and the repeating events leave at zero.

        It is empty for a state that cannot die out, such as a nutrient with inflow or top-ups.
        """

        def vanishing(sets: np.ndarray) -> np.ndarray:
            found = [orders(graph.outputs, sets, self._usual) for graph in (self._rates, *self._recurring)]
            # A store of nutrient cannot vanish without the biomass whose rate divides by it.
            needed = (((found[0] < -_VANISHING) & ~sets) @ self.reads) & (sets.sum(axis=1, keepdims=True) > 1)
            return (np.min(found, axis=0) > _VANISHING) & ~needed

        return least_faces(vanishing, self._densities & ~self.accumulators)

    @functools.cached_property
    def species(self) -> tuple[Face, ...]:
        """The faces that hold no smaller one: each is a population with its stages. Other densities are *pools*."""
        found = {face for face in self.faces if face and all(self.faces[i] == face for i in face)}
        return tuple(sorted(found))

    @functools.cached_property
    def proportional(self) -> np.ndarray:
        """The densities whose rate of change per head stays bounded as they become rare."""
        return self._densities & (self._own_orders >= _PROPORTIONAL)

    @functools.cached_property
    def pushed_below_zero(self) -> np.ndarray:
        """The densities whose rate need not vanish with them, so that it may be negative at zero."""
        return self._densities & (self._own_orders <= _VANISHING)

    @property
    def can_run_out(self) -> bool:
        """Whether any density may reach zero, or leave it, in a finite time."""
        return self._has_stops or bool((self._densities & ~self.proportional).any())

    @functools.cached_property
    def _own_orders(self) -> np.ndarray:
        return np.diagonal(orders(self._rates.outputs, np.diag(self._densities), self._usual))

    @functools.cached_property
    def upstream(self) -> np.ndarray:
        """Like `reads`, but through any number of other states, and with each state itself."""
        found = self.reads | np.eye(len(self.reads), dtype=bool)
        while not np.array_equal(further := found @ found, found):
            found = further
        return found


_structures: dict[tuple[Equations, ...], Structure] = {}


def structure_of(model: Model) -> Structure:
    """The model's structure, which is worked out once for as long as its equations stay the same."""
    graphs = equations.equations_of(model), equations.domain_of(model), *equations.jumps_of(model)
    if graphs not in _structures:
        if len(_structures) >= equations.KEPT:
            _structures.clear()
        _structures[graphs] = Structure(model, graphs[0], graphs[1], graphs[2:])
    return _structures.get(graphs) or structure_of(model)  # another thread may have cleared it


def accumulators(model: Model) -> np.ndarray:
    """Short for the field of that name in the model's structure."""
    return structure_of(model).accumulators


def signed_states(model: Model) -> tuple[bool, ...]:
    return tuple(state.signed for state in states_of(model).values())


def _adds_to(node: Node, i: int) -> bool:
    """Whether `node` is the state `i` plus something that does not depend on it."""
    while node.op in ("add", "sub", "convert_element_type"):
        own = [place for place, arg in enumerate(node.args) if i in arg.uses]
        if len(own) != 1 or (node.op == "sub" and own != [0]):
            return False
        node = node.args[own[0]]
    return node.op == "input" and i in node.uses
