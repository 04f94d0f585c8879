"""The two ways to run a function of one member for many: as a native kernel, or under `jax.vmap`.

Such a function is `function(model, settings, *shared, *own)`, and both engines run the same one.
"""

import dataclasses
import functools
import threading
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from stoichjax.errors import StoichWarning
from stoichjax.kernel import compiled
from stoichjax.kernel.agreement import agree
from stoichjax.kernel.compiled import Backend, Series, count_of
from stoichjax.kernel.cpu import Cpu
from stoichjax.kernel.program import Unsupported
from stoichjax.kernel.waiting import in_background
from stoichjax.models.base import Model, name_of
from stoichjax.runtime import cpu_device, float64, is_wide, jit_for_lanes, jit_for_one
from stoichjax.solve.options import Settings

_SHORTEST_SERIES = 32  # XLA compiles for each length, so a series is padded to this times a power of two
_CHECKED_STEPS = 300

_checked: set[Any] = set()
_refusals: dict[tuple[str, Any], str] = {}  # why a model, by its fingerprint, has no kernel on a device


@dataclasses.dataclass(frozen=True)
class Engine:
    """Runs members on one device: by a kernel if the settings ask for one and there can be one, or else by `vmap`."""

    device: Any = dataclasses.field(default_factory=cpu_device)
    backend: Callable[[], Backend] = Cpu
    lanes: int = 32  # members side by side under `vmap`
    stop: threading.Event | None = None
    batch: int | None = None  # the most members of a chunk that the device's memory has been found to hold

    def name(self, settings: Settings) -> str:
        return "vmap" if self.refusal(settings) else settings.engine

    def refusal(self, settings: Settings) -> str | None:
        """Why the kernel that the settings ask for has proved impossible, if it has."""
        return _refusals.get((settings.fingerprint, self.device)) if settings.engine == "kernel" else None

    def map(self, function: Callable[..., Any], model: Model, settings: Settings, *own: Any, shared: Any = ()) -> Any:
        """The results for each entry of `own`, as NumPy arrays. A series among them may be padded at its end."""
        found = self.by_kernel(function, model, settings, *own, shared=shared)
        return found if found is not None else self._by_vmap(function, model, settings, own, shared)

    def by_kernel(
        self,
        function: Callable[..., Any],
        model: Model,
        settings: Settings,
        *own: Any,
        shared: Any = (),
        resident: bool = False,
    ) -> Any:
        """As `map`, or None if it takes `vmap`. Results that are `resident` stay on the device until they are read."""
        if self.name(settings) != "kernel":
            return None
        try:
            backend = self.backend()
            if not isinstance(backend, Cpu):
                self._check_against_cpu(backend, function, model, settings, own, shared)
            return self._run(backend, function, (model, settings, *shared), own, resident)
        except Unsupported as obstacle:
            message = f"The kernel engine cannot take {obstacle}, so {name_of(model)} runs on the slower vmap engine."
            _refusals[settings.fingerprint, self.device] = f"{message} {obstacle.advice}".rstrip()
            self.repeat_refusal(settings)
            return None

    def repeat_refusal(self, settings: Settings) -> None:
        if message := self.refusal(settings):
            warnings.warn(message, StoichWarning, stacklevel=1)

    def call(self, program: Callable[..., Any], *arguments: Any) -> Any:
        """Run a jitted program to its end, in a way that can be given up even while XLA compiles."""
        wide = is_wide()

        def work() -> Any:
            with float64(self.device), jax.enable_x64(wide):
                return jax.block_until_ready(program(*arguments))

        return in_background(work, self.stop)

    def _run(
        self, backend: Backend, function: Callable[..., Any], shared: Any, own: Any, resident: bool = False
    ) -> Any:
        # Only the source of our own functions is known to the cache on disk.
        key = f"{function.__module__}.{function.__qualname__}" if function.__module__.startswith("stoichjax.") else None
        return compiled.run(
            _with_shared(function), shared, *own, backend=backend, key=key, stop=self.stop, resident=resident
        )

    def _check_against_cpu(
        self, backend: Backend, function: Callable[..., Any], model: Model, settings: Settings, own: Any, shared: Any
    ) -> None:
        """Before a kernel's first use on a GPU, run a few members there and here, too briefly for chaos to matter."""
        kernel = backend, function, jax.tree.structure((model, settings, shared)), is_wide()
        if kernel in _checked or not count_of(own):
            return
        brief = model, dataclasses.replace(settings, max_steps=min(settings.max_steps, _CHECKED_STEPS)), *shared
        on_gpu, on_cpu = (functools.partial(self._run, each, function, brief) for each in (backend, Cpu()))
        if not agree(on_gpu, on_cpu, own):
            raise Unsupported("this GPU, on which a few members came out otherwise than on the CPU")
        _checked.add(kernel)

    def _by_vmap(self, function: Callable[..., Any], model: Model, settings: Settings, own: Any, shared: Any) -> Any:
        self.repeat_refusal(settings)
        own, shared = _plain(own, axis=1), _plain(shared, axis=0)
        common, count = (model, dataclasses.replace(settings, engine="vmap"), *shared), count_of(own)
        lanes, parts = self.lanes_for(count), []
        for at in range(0, count, lanes):
            block = jax.tree.map(lambda leaf, at=at: padded(leaf[at : at + lanes], lanes), own)
            parts.append(jax.device_get(self.call(_across(function, lanes == 1), common, *block)))
        return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:count], *parts)

    def lanes_for(self, count: int) -> int:
        """A CPU keeps to one width, and so to one program. An accelerator's many lanes are cut to suit a small job."""
        return self.lanes if self.device.platform == "cpu" else min(self.lanes, max(power_of(4, count), 256))


def for_one(function: Callable[..., Any], model: Model, settings: Settings, *own: Any) -> Any:
    """The result for a single member, on the CPU, which is faster than a GPU for so little work."""

    def as_member(leaf: Any) -> Any:
        return Series(leaf.values[None]) if isinstance(leaf, Series) else np.asarray(leaf)[None]

    found = Engine(lanes=1).map(function, model, settings, *jax.tree.map(as_member, own))
    return jax.tree.map(lambda leaf: leaf[0], found)


def padded(values: np.ndarray, length: int, axis: int = 0) -> np.ndarray:
    """`values`, with the last repeated up to `length`."""
    return values.take(np.minimum(np.arange(length), values.shape[axis] - 1), axis)


def power_of(base: int, least: int) -> int:
    """The first power of `base` that is no less than `least`."""
    return base * power_of(base, -(-least // base)) if least > 1 else 1


def _plain(arguments: Any, axis: int) -> Any:
    def plain(leaf: Any) -> Any:
        if not isinstance(leaf, Series):
            return np.asarray(leaf) if axis else leaf
        return padded(leaf.values, max(power_of(2, leaf.values.shape[axis]), _SHORTEST_SERIES), axis)

    return jax.tree.map(plain, arguments)


@functools.cache
def _with_shared(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda shared, *own: function(*shared, *own)


@functools.cache
def _across(function: Callable[..., Any], alone: bool) -> Callable[..., Any]:
    def one(shared: Any, *own: Any) -> Any:
        return jax.tree.map(lambda leaf: leaf[None], function(*shared, *jax.tree.map(lambda leaf: leaf[0], own)))

    def many(shared: Any, *own: Any) -> Any:
        return jax.vmap(functools.partial(function, *shared))(*own)

    return jit_for_one(one) if alone else jit_for_lanes(many)
