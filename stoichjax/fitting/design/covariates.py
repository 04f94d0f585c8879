"""Parameters and inputs that follow a column along each series."""

import dataclasses
import warnings

import numpy as np

from stoichjax.errors import InputError, StoichWarning
from stoichjax.fitting.design.initial import starts_of
from stoichjax.fitting.design.layout import sets_noise
from stoichjax.fitting.design.observations import Observations
from stoichjax.fitting.design.spec import Spec
from stoichjax.models.base import Model, events_of
from stoichjax.models.covariates import SERIES, with_covariates
from stoichjax.models.declarations import parameters_of
from stoichjax.models.inspect import with_values
from stoichjax.models.schedule import check_span
from stoichjax.models.text.expression import Formula


def following(model: Model, spec: Spec, data: Observations) -> tuple[Model, Observations]:
    """The model with its covariates, and the data with each series' number for it. Like series get one number."""
    if not data.covariates:
        return model, data
    for name in data.covariates.keys() & model.parameters.keys():
        _check_parameter(model, spec, name, data.covariates[name])
    keys = [repr(tables) for tables in zip(*data.covariates.values())]
    _, first, number = np.unique(keys, return_index=True, return_inverse=True)
    tables = {name: [tuple(map(np.array, series[s])) for s in first] for name, series in data.covariates.items()}
    varying = with_covariates(model, tables, data.stepped)  # type: ignore[arg-type]
    settings = data.settings | {SERIES: number.astype(float).tolist()}
    return varying, dataclasses.replace(data, settings=settings)


def check_covered(model: Model, spec: Spec, data: Observations, last_time: np.ndarray) -> None:
    """Refuse to follow a series beyond its covariates or the model's inputs. One value holds for all times."""
    check_span(model, float(data.first_time.min()), float(last_time.max()))
    for name, series in data.covariates.items():
        for (times, values), label, *ends in zip(series, data.label(list(data.labels)), data.first_time, last_time):
            for t in ends if np.ptp(values) else ():
                if not times[0] <= t <= times[-1]:
                    raise InputError(
                        f"The column {spec.columns[name]!r} gives {name} from time {times[0]:g} to {times[-1]:g}"
                        f"{f' in series {label}' if label else ''}, but it is needed at {t:g}. Fill in a value for "
                        "that time; the row needs no measurement."
                    )


def _check_parameter(model: Model, spec: Spec, name: str, series: list[list[list[float]]]) -> None:
    values, about = np.concatenate([values for _, values in series]), parameters_of(model)[name]
    if not (admitted := about.admits(values)).all():
        raise InputError(
            f"{name} must be {about.sign}, but the column {spec.columns[name]!r} gives {values[admitted.argmin()]:g}."
        )
    varies = f"{name} varies along a series in the column {spec.columns[name]!r}"
    for start in starts_of(model, spec.init):
        if isinstance(start.value, Formula) and name in start.value.names:
            raise InputError(f"{varies}, so the start of {start.state} cannot use it. Give that start in a column.")
    least, most = (with_values(model, {name: float(end)}) for end in (values.min(), values.max()))
    if sets_noise(model, name, (float(values.min()), float(values.max()))):
        message = f"{varies}, but the fitted model's noise keeps to {name} = {model.parameters[name]:g}."
        warnings.warn(message, StoichWarning, stacklevel=2)
    if _event_times(least) != _event_times(most):
        raise InputError(f"{varies}, but sets the times of an event. It must stay the same along a series.")


def _event_times(model: Model) -> list[list[float]]:
    given = (times for event in events_of(model) for times in (event.every, event.first, event.at))
    return [np.ravel(np.asarray(times, float)).tolist() for times in given if times is not None]
