"""The values of an axis, written as text."""

import math
from collections.abc import Callable, Mapping
from typing import TypeVar

import numpy as np

from stoichjax.errors import InputError, finite, whole

SYNTAX = "FROM:TO:COUNT, FROM:TO:COUNT:log or a list V1,V2,..."
MAX_AXIS = 10_000_000
MAX_RUNS = 10**12  # in a job of any kind

_Given = TypeVar("_Given")


def axes_of(given: Mapping[str, _Given], values_of: Callable[[str, _Given], np.ndarray]) -> dict[str, np.ndarray]:
    """The values of each axis. A grid that no job could take is refused before its further axes are made."""
    axes: dict[str, np.ndarray] = {}
    for name, each in given.items():
        axes[name] = values_of(name, each)
        if math.prod(values.size for values in axes.values()) > MAX_RUNS:
            raise InputError(f"The grid has over {MAX_RUNS:,} cells, past the limit of any job. Use fewer values.")
    return axes


def axis_values(name: str, text: str) -> np.ndarray:
    """The values that `text`, in the form `SYNTAX`, gives to `name`."""
    flag = f"--vary {name}"
    if ":" not in text:
        return np.array([finite(f"Each value of {flag}", part) for part in text.split(",")])
    parts = [part.strip() for part in text.split(":")]
    if len(parts) < 3 or parts[3:] not in ([], ["log"]):
        raise InputError(f"{flag} takes {SYNTAX}, but got {text!r}.")
    low, high, count = (finite(f"{part} in {flag}", value) for part, value in zip(("FROM", "TO", "COUNT"), parts))
    count = whole(f"COUNT in {flag}", count, 1, MAX_AXIS)
    if low > high or (low == high) != (count == 1):
        raise InputError(
            f"{flag}={text} is an empty range. FROM must be below TO, with COUNT at least 2; "
            f"for one value write {flag}={low:g}."
        )
    if parts[3:] and low <= 0:
        raise InputError(f"{flag}={text} has log spacing, so FROM must be positive.")
    return (np.geomspace if parts[3:] else np.linspace)(low, high, count)
