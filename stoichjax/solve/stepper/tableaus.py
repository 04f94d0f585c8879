"""The coefficients of the explicit Runge-Kutta methods, from diffrax and SciPy. Both are slow to import, and neither
is needed for a kernel that is already compiled."""

import functools
from typing import NamedTuple

import numpy as np

Row = list[float]  # a weight for each earlier stage


class Tableau(NamedTuple):
    """The last stage is the rate at the step's end, and the one before it lies at that time too."""

    stages: list[tuple[float, Row]]  # the fraction of the step at which each lies, and its weights
    errors: list[Row]  # those of the error's estimate, and of a second estimate of lower order if there is one
    stable_up_to: float  # the step times the rate of a decay
    dense_stages: list[tuple[float, Row]] = []  # the further stages that an interpolant needs
    dense: list[Row] = []  # its coefficients beyond those of Hermite's cubic


@functools.cache
def tableau_of(method: str) -> Tableau:
    if method == "dop853":
        from scipy.integrate import DOP853 as given

        rows = [*(row[:k] for k, row in enumerate(given.A[1:], 1)), given.B]
        extra = [row[:k] for k, row in enumerate(given.A_EXTRA, len(rows) + 1)]
        stages, dense_stages = _stages([*given.C[1:], 1.0], rows), _stages(given.C_EXTRA, extra)
        return Tableau(stages, [given.E5.tolist(), given.E3.tolist()], 6.1, dense_stages, given.D.tolist())
    import diffrax

    name, bound = {"tsit5": ("Tsit5", 3.5), "dopri5": ("Dopri5", 3.3), "dopri8": ("Dopri8", 5.2)}[method]
    tableau = getattr(diffrax, name).tableau
    return Tableau(_stages(tableau.c, tableau.a_lower), [tableau.b_error.tolist()], bound)


def _stages(nodes: np.ndarray | Row, rows: list[np.ndarray] | tuple[np.ndarray, ...]) -> list[tuple[float, Row]]:
    return [(float(node), row.tolist()) for node, row in zip(nodes, rows, strict=True)]
