"""The one description of a model's structure, which every analysis reads.

It comes from the form of the equations and of the events together, so it holds for all values of the parameters but
special ones, such as an inflow of zero. What depends on those values is traced for each member: the conserved sums
are in `conservation`, and the period of the forcing in `forcing`.
"""

import functools
import math
from collections.abc import Sequence

import jax
import numpy as np

from stoichjax.models import spread
from stoichjax.models.base import Model, events_of, state_variables
from stoichjax.models.faces import Face, least_among, least_faces, stores_of, with_stores
from stoichjax.models.inspect import signed_like
from stoichjax.models.methods import is_large
from stoichjax.models.symbolic import equations
from stoichjax.models.symbolic.equations import Equations
from stoichjax.models.symbolic.graph import TIME, Node
from stoichjax.models.symbolic.orders import Trials, orders, responses, trials_of_arrays, trials_of_scalars
from stoichjax.runtime import is_wide

_VANISHING, _PROPORTIONAL = 0.05, 0.99  # orders above 0, and of 1 or more, with room for the error of a trial


class Structure:
    """What the form of a model's equations and events says.

    Attributes:
        accumulators: For each state, whether it only adds up, as a harvest does. Nothing reads such a state, and events
            at most add to it. If all states are like that there is nothing else to study, and none counts.
        switches: How many minima and comparisons of scalars the rates have, at which they change their form.
    """

    def __init__(self, model: Model, rates: Equations, domain: Equations, events: tuple[Equations, ...]) -> None:
        n, self._usual = len(rates.outputs), equations.usual_inputs(model)
        self._densities, self._rates = ~np.array(signed_states(model)), rates
        self._arrays = state_variables(model) if is_large(model) else None
        self._sizes = [math.prod(node.shape) for node in rates.outputs]
        self._recurring = [graph for graph, event in zip(events, events_of(model)) if event.every is not None]
        self._has_stops = bool(events) or rates.uses_time or rates.has_jumps
        self._reads = np.array([[j in rate.uses for j in range(n)] for rate in rates.outputs])
        read = {j for node in (*rates.outputs, *domain.outputs) for j in node.uses}
        for event in events:
            for i, new in enumerate(event.outputs):
                read |= new.uses - {i} if _adds_to(new, i) else new.uses | {i}
        self.accumulators = np.repeat([bool(read - {TIME}) and i not in read for i in range(n)], self._sizes)
        self.switches = len(rates.watched)
        self._trials_of = functools.cache(self._new_trials)

    @functools.cached_property
    def reads(self) -> np.ndarray:
        """Entry (i, j) says whether the rate of state i depends on state j. A large model's arrays count as wholes."""
        return self._reads.repeat(self._sizes, 0).repeat(self._sizes, 1)

    @functools.cached_property
    def faces(self) -> tuple[Face, ...]:
        """For each state, the least set of densities with it that the flow and the repeating events leave at zero.

        It is empty for a state that cannot die out, such as a nutrient with inflow or top-ups. That of a pool holds
        a species only with its stores.
        """
        return spread.faces_of_elements(self.groups, self.faces_of_groups) if self._arrays else (*self.faces_of_groups,)

    @functools.cached_property
    def groups(self) -> spread.Groups:
        """Of a large model: the elements that live or die as one."""
        return spread.groups_of(self._vanishing, self._arrays or (), self._densities & ~self.accumulators)

    @functools.cached_property
    def group_numbers(self) -> np.ndarray:
        """The group of each element, which in a small model is one of its own."""
        return self.groups.numbers if self._arrays else np.arange(len(self._densities))

    @functools.cached_property
    def entering(self) -> np.ndarray:
        """A number that states share if they come in together: those of a face, and a store with its species."""
        owners = {store: species for species, stores in self._faces_and_stores[1].items() for store in stores}
        found = dict[Face, int]()
        each = [found.setdefault(owners.get(k, face), len(found)) for k, face in enumerate(self.faces_of_groups)]
        return np.array(each)[self.group_numbers]

    @functools.cached_property
    def faces_of_groups(self) -> list[Face]:
        return with_stores(*self._faces_and_stores)

    @functools.cached_property
    def _faces_and_stores(self) -> tuple[Sequence[Face], dict[Face, Face]]:
        """Among groups."""
        numbers, n = self.group_numbers, len(self._densities)
        reads, densities = np.zeros((numbers.max() + 1,) * 2, bool), np.zeros(numbers.max() + 1, bool)
        pattern = self._rates.local_pattern[:n, :n] if self._arrays else self.reads
        reads[tuple(numbers[each] for each in pattern.nonzero())] = True
        densities[numbers] = self._densities & ~self.accumulators
        vanishing = functools.partial(self._staying_out, reads)
        faces = (
            spread.faces_of_groups(vanishing, densities, reads) if self._arrays else least_faces(vanishing, densities)
        )
        return faces, stores_of(vanishing, self._responding, faces)

    def _responding(self, sets: np.ndarray, parts: np.ndarray) -> np.ndarray:
        """The `Responding` of groups."""
        numbers, found = self.group_numbers, np.zeros_like(sets)
        for graph in (self._rates, *self._recurring):
            cases, elements = responses(self._trials_of(graph), sets[:, numbers], parts[:, numbers]).nonzero()
            found[cases, numbers[elements]] = True
        return found

    def _staying_out(self, reads: np.ndarray, sets: np.ndarray) -> np.ndarray:
        """The `Vanishing` of groups, given which of them `reads` which."""
        order, numbers = np.argsort(self.group_numbers, kind="stable"), self.group_numbers
        firsts = np.searchsorted(numbers[order], np.arange(len(reads)))
        found = np.minimum.reduceat(np.array(self._orders(sets[:, numbers]))[..., order], firsts, axis=2)
        # A store of nutrient cannot vanish without the biomass whose rate divides by it.
        needed = (((found[0] < -_VANISHING) & ~sets) @ reads) & (sets.sum(axis=1, keepdims=True) > 1)
        return (np.min(found, axis=0) > _VANISHING) & ~needed

    def _vanishing(self, sets: np.ndarray) -> np.ndarray:
        return np.min(self._orders(sets), axis=0) > _VANISHING

    def _orders(self, sets: np.ndarray) -> list[np.ndarray]:
        return [orders(self._trials_of(graph), sets) for graph in (self._rates, *self._recurring)]

    def _new_trials(self, graph: Equations) -> Trials:
        if self._arrays:
            return trials_of_arrays(graph.inputs, graph.outputs, self._usual)
        return functools.partial(trials_of_scalars, graph.outputs, self._usual)

    @functools.cached_property
    def species(self) -> tuple[Face, ...]:
        """The faces that hold no smaller one: each is a population with its stages. Other densities are *pools*."""
        return least_among(self.faces)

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
        trials = functools.partial(orders, self._trials_of(self._rates))
        return (
            spread.own_orders(trials, self._arrays) if self._arrays else np.diagonal(trials(np.diag(self._densities)))
        )

    @functools.cached_property
    def upstream(self) -> np.ndarray:
        """Like `reads`, but through any number of other states, and with each state itself. An array is one entry."""
        found = self._reads | np.eye(len(self._reads), dtype=bool)
        while not np.array_equal(further := found @ found, found):
            found = further
        return found


_structures: dict[tuple[Equations, ...], Structure] = {}


def structure_of(model: Model) -> Structure:
    """The model's structure, which is worked out once for as long as its equations stay the same."""
    with jax.enable_x64(is_large(model) or is_wide()):  # the trials on its graph need the range of float64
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
    return signed_like(model, range(len(model.states)))


def _adds_to(node: Node, i: int) -> bool:
    """Whether `node` is the state `i` plus something that does not depend on it."""
    while node.op in ("add", "sub", "convert_element_type"):
        own = [place for place, arg in enumerate(node.args) if i in arg.uses]
        if len(own) != 1 or (node.op == "sub" and own != [0]):
            return False
        node = node.args[own[0]]
    return node.op == "input" and i in node.uses
