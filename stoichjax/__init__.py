"""Ecological stoichiometry in JAX: outcome maps, sensitivities, bifurcations and fits.

The names in `__all__` are the public interface. Each loads on first use, so that `--help` does not wait for JAX.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from stoichjax.errors import InputError, NoAnswerError, StoichWarning

__version__ = "0.2.0"

if TYPE_CHECKING:
    from stoichjax import models as models
    from stoichjax import plot as plot
    from stoichjax.ensemble.series.simulate import simulate as simulate
    from stoichjax.models.base import Model as Model
    from stoichjax.models.registry import model as model
    from stoichjax.solve.options import Options as Options

_SUBMODULES = ("explore", "models", "plot", "pure")
_HOMES = {
    "Model": "models.base",
    "State": "models.declarations",
    "parameter": "models.declarations",
    "column": "models.transport",
    "Event": "models.timing",
    "Input": "models.timing",
    "model": "models.registry",
    "catalogue": "models.registry",
    "Options": "solve.options",
    "simulate": "ensemble.series.simulate",
    "reduction_error": "analysis.reduction",
    "limit_cycle": "ensemble.intervals",
    "sensitivity": "ensemble.intervals",
    "equilibria": "analysis.equilibria.equilibrium",
    "bifurcate": "ensemble.intervals",
    "bifurcation_curves": "analysis.bifurcations.curves",
    "sweep": "ensemble.sweep",
    "orbit_diagram": "ensemble.orbits",
    "evolve": "ensemble.evolution.evolve",
    "sobol": "ensemble.sobol",
    "fit": "fitting.fit",
    "compare": "fitting.compare",
    "load_fit": "fitting.result",
    "read_table": "tables.table",
    "WriteError": "files",
    "save": "results",
    "load": "results",
    "labels": "results",
}

__all__ = ["InputError", "NoAnswerError", "StoichWarning", *_SUBMODULES, *_HOMES]


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return import_module(f"stoichjax.{name}")
    if name in _HOMES:
        return getattr(import_module(f"stoichjax.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'stoichjax' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
