"""JAX settings: the ones that our programs need, held only while they run, and the compilation cache."""

import functools
import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import jax


@contextmanager
def float64(device: Any = "cpu") -> Iterator[None]:
    """Compute in float64 whatever the user's JAX settings are. Also a decorator. It holds for one thread only.

    NaN and inf are how a rejected trial step shows itself, so JAX's checks for them are off too. Work stays on the
    CPU, where a single member is fastest, unless another `device` is given. None leaves that to the user.
    """
    with (
        jax.enable_x64(True),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.debug_nans(False),
        jax.debug_infs(False),
        nullcontext() if device is None else jax.default_device(cpu_device() if device == "cpu" else device),
    ):
        yield


def is_wide() -> bool:
    """Whether JAX now computes in float64."""
    return jax.dtypes.canonicalize_dtype(float).itemsize == 8


def cpu_device() -> Any:
    """The CPU, unless the user has told JAX to use only another platform."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return jax.local_devices()[0]


def jit_for_lanes(function: Callable[..., Any], **jit_options: Any) -> Callable[..., Any]:
    """`jit` for speed. Unless told not to, XLA orders kernels for threads that lanes lack.

    Do not ask XLA for 512-bit vectors: with them it miscompiles `atan`.
    """
    return _jit(function, jit_options, xla_cpu_enable_concurrency_optimized_scheduler=False)


def jit_for_one(function: Callable[..., Any], **jit_options: Any) -> Callable[..., Any]:
    """`jit` for a single member, where the wait is the compiler's. XLA's older CPU emitters take half the time."""
    return _jit(function, jit_options, xla_cpu_use_fusion_emitters=False)


def _jit(function: Callable[..., Any], jit_options: Any, **wanted: Any) -> Callable[..., Any]:
    """The result can only be called from Python, not inside another transformation."""

    @functools.cache
    def compiled() -> Any:
        known = {name: value for name, value in wanted.items() if _xla_knows(name, value)}
        return jax.jit(function, compiler_options=known, **jit_options)

    return functools.wraps(function)(lambda *arguments: compiled()(*arguments))


@functools.cache
def _xla_knows(option: str, value: Any) -> bool:
    try:
        jax.jit(lambda: None).lower().compile({option: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def cache_folder() -> Path:
    """Where compiled programs are kept: JAX's own cache folder if it has a local one, or else the user's."""
    chosen = jax.config.values["jax_compilation_cache_dir"]
    if chosen and "://" not in str(chosen):
        return Path(chosen)
    try:
        return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "stoichjax"
    except RuntimeError as error:
        raise OSError(str(error)) from None


def keep_compiled_programs() -> None:
    """Turn on JAX's persistent cache, in the `cache_folder`."""
    # JAX would otherwise claim most of a GPU's memory, and leave a kernel none.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    if jax.config.values["jax_compilation_cache_dir"] is None:
        try:
            cache_folder().mkdir(parents=True, exist_ok=True)
        except OSError:
            return  # Without a cache every run compiles, which is slower but right.
        jax.config.update("jax_compilation_cache_dir", str(cache_folder()))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)


def discard_unreadable_program(warning: str) -> bool:
    """If JAX warns that it cannot read an entry of its cache, delete the entries of that name, and say so.

    A kill or a full disk can cut an entry short. JAX then compiles the program, but stores it only if no file is there.
    """
    named = re.match(r"Error reading persistent compilation cache entry for '([\w.-]+)'", warning)
    if named is None:
        return False
    try:
        entries = list(cache_folder().glob(f"{named[1]}-*-cache"))
        for entry in entries:
            entry.unlink(missing_ok=True)
    except OSError:
        return False
    return bool(entries)
