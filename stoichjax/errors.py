"""The two ways in which a call can fail, and the checks that every layer shares."""

import difflib
import math
import numbers
from collections.abc import Iterable
from typing import Any


class InputError(ValueError):
    """The input is wrong; the message names the cause and the mend. The command line exits with 2."""


class NoAnswerError(RuntimeError):
    """The input is fine, but the answer does not exist or a solve did not converge. The command line exits with 3."""


class StoichWarning(UserWarning):
    """A result stands, with a caveat."""


def unknown(kind: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that is not among `known`, with the nearest one suggested."""
    names = list(known)
    near = [n for n in names if n.casefold() == str(name).casefold()]
    near = near or difflib.get_close_matches(str(name), names, n=1, cutoff=0.5)
    hint = f" Did you mean {near[0]!r}?" if near else ""
    return InputError(f"Unknown {kind} {name!r}.{hint} Choose from: {listed(names) or '(none)'}.")


def listed(names: list[str], most: int = 80) -> str:
    """Names with commas between them, cut short if they are very many."""
    return ", ".join(names if len(names) <= most else [*names[: most // 4], f"and {len(names) - most // 4:,} more"])


def finite(what: str, value: Any) -> float:
    """`value` as a float, or an error that names `what`."""
    try:
        if isinstance(value, bool) or getattr(value, "ndim", 0) != 0:
            raise TypeError
        number = float(value)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{what} must be one number, but is {value!r}.") from None
    if not math.isfinite(number):
        raise InputError(f"{what} must be a finite number, but is {number}.")
    return number


def whole(what: str, value: Any, low: int, high: int) -> int:
    """`value` as an integer from `low` to `high`, or an error that names `what`."""
    number: Any = value if isinstance(value, numbers.Real) and not isinstance(value, bool) else math.nan
    if not low <= number <= high or number % 1:
        raise InputError(f"{what} must be a whole number from {low:,} to {high:,}, but is {value!r}.")
    return int(number)


def flat_numbers(what: str, given: Any, most: int, mend: str = "") -> Any:
    """`given` as a flat NumPy array of 1 to `most` floats, or an error that names `what`. Dates are no numbers."""
    import numpy as np  # the command line starts without it

    try:
        is_too_long = isinstance(given, range) and len(given) > most
    except OverflowError:
        is_too_long = True
    if is_too_long:
        raise InputError(f"{what} must be a flat list of 1 to {most:,} numbers, but {given} is longer.")
    try:
        values = np.atleast_1d(np.asarray(given))
        if values.dtype.kind in "mM":
            raise InputError(f"{what} must be numbers in the model's unit of time, not dates or durations.")
        values = values.astype(float)
    except InputError:
        raise
    except (TypeError, ValueError):
        raise InputError(f"{what} must be a list of numbers{mend}, but got {given!r:.200}.") from None
    if values.ndim != 1 or not 1 <= values.size <= most:
        raise InputError(f"{what} must be a flat list of 1 to {most:,} numbers, but has shape {values.shape}.")
    return values
