"""Random numbers that are a function of the seed, the member and what they are for, and Brownian paths made of them.

Nothing is drawn in sequence, so no number depends on the chunk, thread, lane or device that asks for it.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stoichjax.models.base import Scalar, Values

# The second word of a counter is a node of the Brownian tree and then eight bits for one of these streams. The
# first two are followed by others, for further states.
PATH, PASSAGE, DRAW = 0, 64, 255
_DEPTH = 10  # halvings of a step in the Brownian tree, below which a single bridge serves
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)


class Key(NamedTuple):
    """Two 32-bit words."""

    seed: Any
    member: Any


def threefry(key: Key, first: Any, second: Any) -> tuple[Any, Any]:
    """Two random 32-bit words for a counter of two: Threefry-2x32 with 20 rounds (Salmon et al. 2011), as in JAX.

    It is written out because a kernel has no rule for JAX's own primitive. It takes NumPy arrays too.
    """
    keys = (key.seed, key.member, key.seed ^ key.member ^ _PARITY)
    a, b = first + keys[0], second + keys[1]
    for group in range(1, 6):
        for bits in _ROTATIONS[(group - 1) % 2]:
            a = a + b
            b = a ^ ((b << np.uint32(bits)) | (b >> np.uint32(32 - bits)))
        a, b = a + keys[group % 3], b + keys[(group + 1) % 3] + np.uint32(group)
    return a, b


def uniforms(key: Key, first: Any, second: Any) -> tuple[Any, ...]:
    """Two independent numbers, above 0 and below 1. In float32 one can round to 1."""
    return tuple((word.astype(float) + 0.5) * 2.0**-32 for word in threefry(key, first, second))


def normals(key: Key, first: Any, second: Any, count: int) -> Values:
    """Independent standard normal numbers, by the method of Box and Muller. Each two take the next stream."""
    found = []
    for pair in range((count + 1) // 2):
        u, v = uniforms(key, first, second + np.uint32(pair))
        radius, angle = jnp.sqrt(-2 * jnp.log(u)), 2 * np.pi * v
        found += [radius * jnp.cos(angle), radius * jnp.sin(angle)]
    return tuple(found[:count])


def normals_like(key: Key, first: Any, second: Any, like: Values) -> Values:
    """`normals` for each entry of some scalars and arrays."""
    if not any(map(np.ndim, like)):
        return normals(key, first, second, len(like))
    ends = np.cumsum([np.size(each) for each in like]).tolist()
    pairs = normals(key, first, second + stream_of(np.arange((ends[-1] + 1) // 2)), 2)
    flat = jnp.stack(pairs, axis=1).ravel()
    return tuple(flat[end - np.size(each) : end].reshape(np.shape(each)) for end, each in zip(ends, like))


def stream_of(number: Any) -> Any:
    """What to add to a stream, for one of those that follow it. Past the first 64 they lie above the tree's nodes."""
    return np.uint32(number % 64 + (number // 64 << 20))


def increments(key: Key, step: Array, like: Values) -> Values:
    """How far a Brownian motion for each entry of `like` moves in the unit interval with the number `step`."""
    return normals_like(key, step, np.uint32(PATH), like)


def within(key: Key, step: Array, whole: Values, fraction: Scalar) -> Values:
    """How far they have moved at a `fraction` of that interval, given their `increments`.

    This is Levy's construction. The interval is halved until the point is an end, and each midpoint has random numbers
    of its own. So the value does not depend on which other points are asked for.
    """

    def halve(carry: Any) -> Any:
        node, width, at, left, right = carry
        cut = jnp.where(node < 2**_DEPTH, 0.5, at)
        spread = jnp.sqrt(width * cut * (1 - cut))
        noise = normals_like(key, step, (node << np.uint32(8)) + np.uint32(PATH), whole)
        middle = tuple(a + cut * (b - a) + spread * n for a, b, n in zip(left, right, noise))
        later = at >= cut
        left, right = zip(*((jnp.where(later, m, a), jnp.where(later, b, m)) for a, m, b in zip(left, middle, right)))
        return 2 * node + later.astype(np.uint32), width / 2, 2 * jnp.where(later, at - cut, at), left, right

    first = jnp.uint32(1), jnp.ones_like(fraction), fraction, tuple(map(jnp.zeros_like, whole)), tuple(whole)
    _, _, at, left, right = jax.lax.while_loop(lambda carry: (carry[2] > 0) & (carry[2] < 1), halve, first)
    return tuple(jnp.where(at >= 1, b, a) for a, b in zip(left, right))
