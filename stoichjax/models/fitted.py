"""Letting a fit stand wherever a model does."""

import functools
import inspect
import warnings
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np

from stoichjax.errors import InputError, StoichWarning
from stoichjax.models.base import Model
from stoichjax.models.learned import beyond_training, untrained

_MOST_READ = 10**7  # values of a field, which may lie in a store


class StandIn(NamedTuple):
    """What a fit says of one treatment."""

    model: Model
    init: dict[str, float]
    t_start: float  # the time at which `init` holds


@runtime_checkable
class Fitted(Protocol):
    """What the analyses ask of a fit, which is made in a layer above them."""

    def stand_in(self, treatment: Any = None, held: Collection[str] = ()) -> StandIn: ...


def takes_fit(analysis: Callable[..., Any]) -> Callable[..., Any]:
    """The analysis, with a fit allowed as its model, and `treatment` to choose among the fit's series."""
    signature = inspect.signature(analysis)
    has_own = "treatment" in signature.parameters  # which then chooses among the estimates that are drawn

    @functools.wraps(analysis)
    def on_model_or_fit(model: Any, *arguments: Any, treatment: Any = None, **options: Any) -> Any:
        given = signature.bind_partial(model, *arguments, **options).arguments
        if has_own and (given.get("draw") is not None or not isinstance(model, Fitted)):
            options["treatment"] = treatment
        elif treatment is not None and not isinstance(model, Fitted):
            raise InputError("A treatment chooses among the series of a fit. Give a fit in place of the model.")
        if isinstance(model, Fitted):
            held = [name for key in ("vary", "ranges", "points", "draw", "init") for name in _names_in(given.get(key))]
            model, init, t_start = model.stand_in(treatment, held)
            if isinstance(own := options.get("init") or {}, Mapping):
                options["init"] = init | dict(own)
            if "t_start" in signature.parameters:
                options.setdefault("t_start", t_start)
        if isinstance(model, Model) and (names := untrained(model)):
            message = (
                f"{' and '.join(names)} in [learn] has not been fitted, so it is a constant. Give a fit as the model."
            )
            warnings.warn(message, StoichWarning, stacklevel=2)
        result = analysis(model, *arguments, **options)
        for message in beyond_training(model, functools.partial(_extremes, result)):
            warnings.warn(message, StoichWarning, stacklevel=2)
        return result

    if not has_own:
        added = inspect.Parameter("treatment", inspect.Parameter.KEYWORD_ONLY, default=None, annotation=str | None)
        on_model_or_fit.__signature__ = signature.replace(parameters=[*signature.parameters.values(), added])  # type: ignore[attr-defined]
    return on_model_or_fit


def split_treatment(text: str, known: Collection[str]) -> tuple[str, str | None]:
    """The name in `text`, and the treatment that follows it in brackets: K[low], or for an element K[P,green][low]."""
    plain = {"".join(name.split()): name for name in known}
    for end in [len(text), *(k for k in reversed(range(len(text))) if text[k] == "[" and text.endswith("]"))]:
        if name := plain.get("".join(text[:end].split())):
            return name, text[end + 1 : -1].strip() or None
    name, bracket, rest = text.partition("[")
    return (name.strip(), rest[:-1].strip()) if bracket and rest.endswith("]") else (text, None)


def _extremes(result: Any, name: str) -> tuple[float, float] | None:
    """The least and the greatest value of a quantity in a cycle, a run or a map, if that reports it."""
    if isinstance(result, Mapping):
        fields = [result[key] for key in (name, f"{name}_min", f"{name}_max") if key in result]
    else:
        fields = [each[name] for kind in ("min", "max") if name in (each := getattr(result, kind, {}))]
    values = np.concatenate([[], *(np.ravel(each) for each in fields if np.size(each) <= _MOST_READ)])
    values = values[np.isfinite(values)]
    return (values.min(), values.max()) if len(values) else None


def _names_in(given: Any) -> list[str]:
    """The keys of a mapping, or the columns of a table."""
    return [str(name) for name in (given if isinstance(given, Mapping) else getattr(given, "columns", ()))]
