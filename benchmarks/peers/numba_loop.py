"""Tsit5 in a compiled Numba loop, with the state in registers and cells dealt to every core."""

import math

import diffrax
import numba
import numpy as np
from common import START

_TABLEAU = diffrax.Tsit5.tableau
A = np.array([np.pad(row, (0, 6 - len(row))) for row in _TABLEAU.a_lower])
E = np.array(_TABLEAU.b_error)
_compile = numba.njit(fastmath={"contract", "arcp", "reassoc", "afn"}, error_model="numpy", inline="always")


@_compile
def _rates(v, w, row):
    u, q, P, theta, a, c, b, d = row
    x, y = math.exp(v), math.exp(w)
    p, attack = P - theta * y, a / (x + c)
    return u * (1 - q * x / p) - attack * y, b * min(x, p / theta) * attack - d


@_compile
def _one(row, v, w, years, tolerance, calm):
    """The final state and time, and the time between the last two peaks of the lemmings.

    It stops early once the period changes by less than the share `calm`, or the moss and the lemmings' decline have.
    """
    t, h, peak, period = 0.0, 1e-3, np.nan, np.nan
    f1, g1 = _rates(v, w, row)
    while t < years:
        h = min(h, years - t)
        f2, g2 = _rates(v + h * A[0, 0] * f1, w + h * A[0, 0] * g1, row)
        a = A[1]
        f3, g3 = _rates(v + h * (a[0] * f1 + a[1] * f2), w + h * (a[0] * g1 + a[1] * g2), row)
        a = A[2]
        f4, g4 = _rates(v + h * (a[0] * f1 + a[1] * f2 + a[2] * f3), w + h * (a[0] * g1 + a[1] * g2 + a[2] * g3), row)
        a = A[3]
        v1 = v + h * (a[0] * f1 + a[1] * f2 + a[2] * f3 + a[3] * f4)
        f5, g5 = _rates(v1, w + h * (a[0] * g1 + a[1] * g2 + a[2] * g3 + a[3] * g4), row)
        a = A[4]
        v1 = v + h * (a[0] * f1 + a[1] * f2 + a[2] * f3 + a[3] * f4 + a[4] * f5)
        f6, g6 = _rates(v1, w + h * (a[0] * g1 + a[1] * g2 + a[2] * g3 + a[3] * g4 + a[4] * g5), row)
        a = A[5]
        v1 = v + h * (a[0] * f1 + a[1] * f2 + a[2] * f3 + a[3] * f4 + a[4] * f5 + a[5] * f6)
        w1 = w + h * (a[0] * g1 + a[1] * g2 + a[2] * g3 + a[3] * g4 + a[4] * g5 + a[5] * g6)
        f7, g7 = _rates(v1, w1, row)
        ev = E[0] * f1 + E[1] * f2 + E[2] * f3 + E[3] * f4 + E[4] * f5 + E[5] * f6 + E[6] * f7
        ew = E[0] * g1 + E[1] * g2 + E[2] * g3 + E[3] * g4 + E[4] * g5 + E[5] * g6 + E[6] * g7
        error = (ev * ev + ew * ew) * (h / tolerance) ** 2 / 2
        if error <= 1:
            if g1 > 0 >= g7:
                second, third = 3 * (w1 - w) / h - 2 * g1 - g7, g1 + g7 - 2 * (w1 - w) / h
                at = t + h * g1 / (math.sqrt(second**2 - 3 * third * g1) - second)
                if abs(at - peak - period) < calm * period:
                    years = t + h
                peak, period = at, at - peak
            if calm and abs(f7) < 1e-4 and g7 < 1e-4 and (w1 < -12 or g7 > -1e-4):
                years = t + h
            t, v, w, f1, g1 = t + h, v1, w1, f7, g7
        h *= min(5.0, max(0.2, 0.9 * error**-0.1)) if error < 1e100 else 0.2
    return v, w, t, period


@numba.njit(parallel=True, fastmath={"contract", "arcp", "reassoc", "afn"}, error_model="numpy")
def _all(rows, starts, years, tolerance, calm):
    found = np.empty((len(rows), 4))
    for i in numba.prange(len(rows)):
        r = rows[i]
        row = (r[0], r[1], r[2], r[3], r[4], r[5], r[6], r[7])
        found[i, 0], found[i, 1], found[i, 2], found[i, 3] = _one(
            row, starts[i, 0], starts[i, 1], years, tolerance, calm
        )
    return found


def _run(rows, starts, years, tolerance, calm=0.0):
    with numba.parallel_chunksize(4):
        return _all(np.ascontiguousarray(rows), np.ascontiguousarray(starts), float(years), tolerance, calm)


def final_states(rows, years, tolerance):
    return _run(rows, np.tile(START, (len(rows), 1)), years, tolerance)[:, :2]


def settled(rows, years, tolerance, calm, starts=START):
    """The state in which each cell settled, when, and its last period."""
    found = _run(rows, np.broadcast_to(starts, (len(rows), 2)).copy(), years, tolerance, calm)
    return found[:, :2], found[:, 2], found[:, 3]


def periods_from(rows, states):
    """The length of the next whole laps from each state, solved tightly. NaN where the lemmings no longer peak."""
    return _run(rows, states, 25.0, 1e-13)[:, 3]
