"""Bifurcation diagrams along one parameter."""

from collections.abc import Mapping, Sequence

import numpy as np

from stoichjax.analysis.bifurcations.audit import DiagramAudit
from stoichjax.analysis.bifurcations.branches import Branches
from stoichjax.analysis.bifurcations.cycle_search import AutonomousSearch
from stoichjax.analysis.bifurcations.diagram import Diagram, diagram_of
from stoichjax.analysis.bifurcations.findings import Findings
from stoichjax.analysis.bifurcations.forced import ForcedSearch
from stoichjax.analysis.cycles.shooting import RTOL
from stoichjax.analysis.equilibria.axis import axes_of
from stoichjax.analysis.equilibria.equilibrium import totals_caveat, warn
from stoichjax.analysis.equilibria.field import VectorField, field_of
from stoichjax.analysis.equilibria.roots import MAX_DENSITIES, faces_of, is_exhaustive, search_caveat
from stoichjax.analysis.equilibria.sliding import sliding_fields
from stoichjax.display.progress import showing
from stoichjax.errors import InputError, NoAnswerError
from stoichjax.models.base import Model, name_of
from stoichjax.models.inspect import start_of
from stoichjax.models.noise import warn_if_noisy
from stoichjax.models.watching import watched_of
from stoichjax.runtime import float64
from stoichjax.solve.options import Options, Settings
from stoichjax.solve.settle.rounds import settings_for

_FACE_SLICES, _SLICES = 1024, (4, 24)  # faces times values at which equilibria are sought, and the limits on the values
_NO_CYCLES = "Cycles are followed only up to 24 states. A sweep gives those that attract."
_STARTS, _FACE_STARTS = 512, 4  # the fewest starts at each value: in all, and for each face


@float64()
def bifurcate(
    model: Model,
    vary: Mapping[str, Sequence[float]],
    *,
    init: Mapping[str, float] | None = None,
    cycles: bool = True,
    watch: str | Sequence[str] | None = None,
    options: Options | None = None,
    progress: bool | None = None,
) -> Diagram:
    """Follow equilibria and cycles, stable or not, along one parameter, and locate their bifurcations.

    For a model with a periodic forcing or repeating events, it is the periodic orbits that are followed.

    Args:
        vary: The parameter and its range: `{"K": (0.05, 2.2)}`. It may start at 0 where 0 itself is not allowed.
        init: A start, as for `equilibria`. It is also one of the starts from which cycles are sought.
        cycles: Whether to follow cycles and to check the diagram against settled orbits, which takes most of the time.
        watch: Derived quantities whose extremes and means to add, besides those that the model watches.
        progress: Say what a long run is doing. By default it does so in a terminal or a notebook.
    """
    start = start_of(model, init, check_domain=False)
    settings = settings_for(model, start, options, RTOL)
    if settings.forced and not cycles:
        raise InputError(
            f"{name_of(model)} is forced, so it has periodic orbits in place of equilibria. "
            "Leave out cycles=False (--no-cycles), or remove the forcing to make it autonomous."
        )
    (axis,) = axes_of(model, vary, 1)
    field = field_of(model, start, [axis], settings.engine)
    if settings.forced and not is_exhaustive(field):
        raise InputError(
            f"{name_of(model)} is forced and has {field.size} states, but periodic orbits are followed for at most "
            f"{MAX_DENSITIES} densities. Use a smaller model, or sweep."
        )
    watched = watched_of(model, watch)
    diagram_of(field, [], [], settings, watched)  # a clash of names is refused before the work
    warn_if_noisy(model, "A bifurcation diagram")
    findings = Findings(field, search_caveat(field) + [_NO_CYCLES] * (cycles and field.is_large))
    with showing(progress):
        if settings.forced:
            search = ForcedSearch(field, settings)
            DiagramAudit(search).run()
            findings.add_cycles(search)
        else:
            _explore(field, findings, settings if cycles and not field.is_large else None)
    findings.check_stability()
    warn([*totals_caveat(field), *findings.caveats])
    if not findings.pieces:
        raise NoAnswerError(f"There is no isolated equilibrium or cycle in this range of {axis.name}. Try another.")
    return diagram_of(field, findings.pieces, list(findings.points.values()), settings, watched)


def _explore(field: VectorField, findings: Findings, settings: Settings | None) -> None:
    """The equilibria of an autonomous model, those on its switches, and with `settings` its cycles."""
    faces = len(faces_of(field)) if is_exhaustive(field) else _FACE_SLICES
    slices, starts = int(np.clip(_FACE_SLICES // faces, *_SLICES)), max(_STARTS, _FACE_STARTS * faces)
    smooth, *sliding = (Branches(each, slices, starts) for each in (field, *sliding_fields(field, findings.caveats)))
    search = None if settings is None else AutonomousSearch(smooth, settings)
    if search is not None:
        DiagramAudit(search).run()
    for branches in (smooth, *sliding):
        findings.add_equilibria(branches)
    if search is not None:
        findings.add_cycles(search)
