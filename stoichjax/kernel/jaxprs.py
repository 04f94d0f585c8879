"""JAX does not promise to keep the form of its jaxprs. Without a kernel, `vmap` still runs whatever they become."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax

from stoichjax.kernel.program import Unsupported


@contextlib.contextmanager
def reading_jaxprs() -> Iterator[None]:
    """Turn any failure to read a jaxpr into `Unsupported`. Trace outside it, so that a model's own errors get out."""
    try:
        yield
    except (Unsupported, MemoryError):
        raise
    except Exception as error:
        raise Unsupported(
            f"this program as JAX {jax.__version__} writes it ({type(error).__name__}: {str(error)[:200]})",
            "Update stoichjax, or install an older JAX.",
        ) from error


def is_literal(variable: Any) -> bool:
    """Their class is not imported, since JAX has moved it before."""
    return hasattr(variable, "val")
