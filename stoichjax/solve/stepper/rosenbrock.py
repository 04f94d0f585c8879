"""Rodas5P (Steinebach 2023), a stiffly accurate Rosenbrock method of order 5.

diffrax's implicit solvers run a Newton loop inside each stage, in which lanes wait for each other. A Rosenbrock
step is a fixed amount of work.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from stoichjax.models.base import Scalar, Values
from stoichjax.solve.jacobian import Shifter
from stoichjax.solve.linear import combine
from stoichjax.solve.packing import packed, unpacked

_GAMMA = 0.21193756319429014
_SOLUTION = (-7.502846399306121, 2.561846144803919, -11.627539656261098, -0.18268767659942256, 0.030198172008377946)
_A = (
    (3.0,),
    (2.849394379747939, 0.45842242204463923),
    (-6.954028509809101, 2.489845061869568, -10.358996098473584),
    (2.8029986275628964, 0.5072464736228206, -0.3988312541770524, -0.04721187230404641),
    _SOLUTION,
    (*_SOLUTION, 1.0),
    (*_SOLUTION, 1.0, 1.0),
)
# fmt: off
_C = (
    (-14.155112264123755,),
    (-17.97296035885952, -2.859693295451294),
    (147.12150275711716, -1.41221402718213, 71.68940251302358),
    (165.43517024871676, -0.4592823456491126, 42.90938336958603, -5.961986721573306),
    (24.854864614690072, -3.0009227002832186, 47.4931110020768, 5.5814197821558125, -0.6610691825249471),
    (30.91273214028599, -3.1208243349937974, 77.79954646070892, 34.28646028294783, -19.097331116725623,
     -28.087943162872662),
    (37.80277123390563, -3.2571969029072276, 112.26918849496327, 66.9347231244047, -40.06618937091002,
     -54.66780262877968, -9.48861652309627),
)
_DENSE = (
    (25.948786856663858, -2.5579724845846235, 10.433815404888879, -2.3679251022685204, 0.524948541321073,
     1.1241088310450404, 0.4272876194431874, -0.17202221070155493),
    (-9.91568850695171, -0.9689944594115154, 3.0438037242978453, -24.495224566215796, 20.176138334709044,
     15.98066361424651, -6.789040303419874, -6.710236069923372),
    (11.419903575922262, 2.8879645146136994, 72.92137995996029, 80.12511834622643, -52.072871366152654,
     -59.78993625266729, -0.15582684282751913, 4.883087185713722),
)
# fmt: on
_NODES = (0.0, 0.6358126895828704, 0.4095798393397535, 0.9769306725060716, 0.4288403609558664, 1.0, 1.0, 1.0)
_TIME_WEIGHTS = (_GAMMA, -0.42387512638858027, -0.3384627126235924, 1.8046452872882734, 2.325825639765069, 0, 0, 0)


def step(
    f: Callable[[Scalar, Values], Values], t: Scalar, z: Values, h: Scalar, shifter: Shifter
) -> tuple[Values, Values, Any, Values]:
    """One step of z' = f(t, z).

    Returns the new state, its error, the three `interpolate` coefficients of each state, and the Jacobian's diagonal.
    """
    per_h = 1 / h
    solve, drift, diagonal = shifter(t, z, per_h / _GAMMA)
    start, drift = packed(z), packed(drift)

    def stage(past: Any, coefficients: Any) -> tuple[Any, None]:
        a, c, node, weight = coefficients
        a, c = jnp.unstack(a), jnp.unstack(c)
        rate = packed(f(t + node * h, unpacked([v + combine(a, k[1:]) for v, k in zip(start, past)], z)))
        new = solve(unpacked([r + per_h * combine(c, k[1:]) + h * weight * d for r, k, d in zip(rate, past, drift)], z))
        return tuple((*k[1:], latest) for k, latest in zip(past, packed(new))), None

    # A loop, with the stages moving along a queue, compiles several times faster than the stages written out.
    a, c = (np.array([np.pad(row, (7 - len(row), 0)) for row in ((), *table)]) for table in (_A, _C))
    coefficients = [jnp.asarray(each, z[0].dtype) for each in (a, c, _NODES, _TIME_WEIGHTS)]
    stages, _ = jax.lax.scan(stage, tuple((jnp.zeros_like(v),) * 8 for v in start), coefficients)
    end = unpacked([v + combine((*_A[-1], 1.0), k) for v, k in zip(start, stages)], z)
    dense = tuple(zip(*(unpacked([combine(row, k) for k in stages], z) for row in _DENSE)))
    return end, unpacked([k[-1] for k in stages], z), dense, diagonal


def interpolate(z0: Scalar, z1: Scalar, dense: Values, s: Scalar) -> Scalar:
    """One state at the fraction `s` of a step."""
    return (1 - s) * z0 + s * (z1 + (1 - s) * (dense[0] + s * (dense[1] + s * dense[2])))
