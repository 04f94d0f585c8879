"""Compiled kernels on disk. An entry is a checksum and then a pickle; it is as trusted as the native code in it."""

import contextlib
import functools
import hashlib
import os
import pickle
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from stoichjax.errors import InputError
from stoichjax.files import atomic
from stoichjax.kernel.jaxprs import is_literal, reading_jaxprs
from stoichjax.runtime import cache_folder

MAX_BYTES = 500_000_000  # past this, the entries that were used longest ago are deleted


def read(key: str) -> Any:
    """The entry, or None if it is missing or damaged."""
    try:
        stored = _path(key).read_bytes()
    except OSError:
        return None
    if stored[:32] != _checksum(key, stored[32:]):
        return None
    with contextlib.suppress(OSError):
        os.utime(_path(key))
    return pickle.loads(stored[32:])


def write(key: str, entry: Any) -> None:
    """Without a folder to write to, every process compiles, which is slower but right."""
    content = pickle.dumps(entry)
    with contextlib.suppress(OSError, InputError):
        path = _path(key)
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with atomic(path) as scratch:
            scratch.write_bytes(_checksum(key, content) + content)
        total = 0
        for status, other in sorted(((p.stat(), p) for p in path.parent.glob("*.kernel")), key=_newest_first):
            if (total := total + status.st_size) > MAX_BYTES:
                other.unlink()


def digest_of(program: Any) -> str:
    """A digest of all that a jaxpr computes. Its printed form would leave out the arrays that it closes over.

    Raises:
        Unsupported: The jaxpr cannot be read.
    """
    digest = hashlib.sha256()
    with reading_jaxprs():
        for part in _parts_of_jaxpr(program):
            digest.update(part if isinstance(part, bytes) else f"{part};".encode())
    return digest.hexdigest()


def _parts_of_jaxpr(program: Any) -> Iterator[Any]:
    jaxpr = getattr(program, "jaxpr", program)
    yield from _parts(list(getattr(program, "consts", ())))
    numbers = {variable: k for k, variable in enumerate([*jaxpr.constvars, *jaxpr.invars])}

    def operands(variables: Any) -> Iterator[Any]:
        for variable in variables:
            yield variable.aval
            yield from _parts(np.asarray(variable.val)) if is_literal(variable) else [numbers[variable]]

    for equation in jaxpr.eqns:
        yield equation.primitive.name
        yield from operands(equation.invars)
        yield from _parts(sorted(equation.params.items()))
        numbers.update({variable: len(numbers) + k for k, variable in enumerate(equation.outvars)})
    yield from operands(jaxpr.outvars)


def _parts(thing: Any) -> Iterator[Any]:
    if hasattr(thing, "eqns"):
        yield from _parts_of_jaxpr(thing)
    elif isinstance(thing, tuple | list):
        yield len(thing)
        for item in thing:
            yield from _parts(item)
    elif isinstance(thing, jax.core.Tracer) or jax.dtypes.issubdtype(_dtype_of(thing), jax.dtypes.prng_key):
        yield "not a number"
    elif hasattr(thing, "__array__"):
        yield from (np.shape(thing), np.asarray(thing).dtype, np.asarray(thing).tobytes())
    elif hasattr(thing, "expand") and hasattr(thing, "params"):  # one of newer JAX's whole operations
        yield from _parts([type(thing).__name__, *sorted(thing.params.items())])
    elif " at 0x" not in repr(thing):  # such as a derivative's rule, which counts where it is applied
        yield repr(thing)


def _dtype_of(thing: Any) -> Any:
    return thing.dtype if isinstance(thing, jax.Array) else float


def _newest_first(entry: tuple[os.stat_result, Path]) -> float:
    return -entry[0].st_mtime


def _checksum(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()


def _path(key: str) -> Path:
    return cache_folder() / "kernels" / f"{hashlib.sha256((_environment() + key).encode()).hexdigest()}.kernel"


@functools.cache
def _environment() -> str:
    """What every kernel depends on: this package's source, even between releases, and the JAX that traced it."""
    digest = hashlib.sha256(f"{jax.__version__} {np.__version__}".encode())
    for file in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(file.read_bytes())
    return digest.hexdigest()
