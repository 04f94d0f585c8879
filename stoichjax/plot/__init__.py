"""Results to Matplotlib. Each function returns its figure, and writes it to `path` if one is given.

Each takes `size` and `dpi` for a figure of its own, or `ax` or `axes` to draw into yours. Each also takes:

- `title`: text of your own, or "" for none.
- `legend`: False for none; "figure" for one under the whole figure, to which each plot adds; "beside"; or a place
  within the panel, such as "upper left". In your own axes it is by default within, so that they keep their size.
- `letters`: a letter for each panel, as in "cd". By default a figure of its own has a, b, c, and your axes have none.
"""

from importlib import import_module
from typing import Any

from stoichjax.display import typeset as typeset

_HOMES = {
    "time_series": "series",
    "elements": "indexed",
    "ensemble": "ensembles",
    "outcome_map": "maps",
    "field_map": "maps",
    "sweep": "maps",
    "sensitivity_maps": "maps",
    "indices": "bars",
    "phase_plane": "phase",
    "bifurcation": "diagrams",
    "bifurcation_curves": "diagrams",
    "orbit_diagram": "orbits",
    "invasion": "invaders",
    "evolution": "strategies",
    "fit": "fits",
    "comparison": "fits",
    "profiles": "fits",
    "posterior": "fits",
    "learned": "fits",
    "probabilities": "probability_maps",
}

__all__ = [*_HOMES, "colours"]


def __getattr__(name: str) -> Any:
    if name == "colours":
        return import_module("stoichjax.plot.colours")
    if name not in _HOMES:
        raise AttributeError(f"module 'stoichjax.plot' has no attribute {name!r}")
    return getattr(import_module(f"stoichjax.plot.{_HOMES[name]}"), name)
