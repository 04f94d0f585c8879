"""The model, the start and the draws that a fit gives for one treatment or series."""

import re
import warnings
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from stoichjax.errors import InputError, StoichWarning, unknown
from stoichjax.fitting.design.layout import PARAMETER, START
from stoichjax.fitting.likelihood.objective import Objective
from stoichjax.models.covariates import SERIES, with_covariates
from stoichjax.models.fitted import StandIn
from stoichjax.models.indices import split_key
from stoichjax.models.inspect import by_element, start_names
from stoichjax.tables.names import as_label


class Treatments:
    """The series of a fit, with the `inputs` of each at the estimates."""

    def __init__(self, objective: Objective, u: np.ndarray, series: list[str]) -> None:
        self._objective, self._series, self.inputs = objective, series, objective.layout.filled(u)

    def labelled(self, labels: Sequence[Any]) -> np.ndarray:
        """The series that have all of these labels. One that several columns have may be written light:low."""
        columns, chosen = self._objective.data.labels, np.ones(len(self._series), bool)
        qualified = [[f"{name}:{label}" for label in column] for name, column in columns.items()]
        for label in map(as_label, labels):
            found = next((each for each in (self._series, *columns.values(), *qualified) if label in each), None)
            if found is None:
                raise unknown("series or treatment", label, dict.fromkeys(sum(columns.values(), self._series)))
            chosen &= np.array(found) == label
        if not chosen.any():
            raise InputError(f"No series has all of the labels {labels}. The series are {', '.join(self._series)}.")
        return np.flatnonzero(chosen)

    def differing(self, chosen: np.ndarray, kind: int, held: Collection[str] = ()) -> list[str]:
        """The parameters and covariates, or the starts, in which some series differ."""
        layout, rows = self._objective.layout, self.inputs[chosen]
        names = np.array(layout.inputs)[(layout.kinds == kind) & (rows != rows[0]).any(axis=0)].tolist()
        if SERIES in names:
            tables = self._objective.data.covariates
            names += [name for name, each in tables.items() if len({_course_of(*each[s]) for s in chosen}) > 1]
        return [name for name in names if name not in (SERIES, *held)]

    def one_for(self, treatment: Any, held: Collection[str] = ()) -> int:
        """The first series of a treatment, given as "low" or "low,20". The others may differ in their starts only."""
        held = by_element(self._objective.model, dict.fromkeys(held))
        text = "" if treatment is None else as_label(treatment)
        is_whole = any(text in each for each in (self._series, *self._objective.data.labels.values()))
        chosen = self.labelled([] if not text else [text] if is_whole else re.split(r"\s*,\s*", text))
        if names := self.differing(chosen, PARAMETER, held):
            labels = [self._series, *self._objective.data.labels.values()]
            offered = dict.fromkeys(column[s] for column in reversed(labels) for s in chosen)
            raise InputError(
                f"The fit's {', '.join(names)} differs by treatment. Choose one with treatment (--treatment): "
                f"{'; '.join(list(offered)[:24])}."
            )
        aliases = dict(zip(self._objective.model.states, np.array(self._objective.layout.inputs)[self._starts]))
        if names := self.differing(chosen, START, [aliases.get(name, name) for name in held]):
            message = f"The series differ in {', '.join(names)}, so the start is that of {self._series[chosen[0]]}."
            warnings.warn(f"{message} Name a series with treatment (--treatment).", StoichWarning, stacklevel=2)
        return int(chosen[0])

    def stand_in(self, s: int, held: Collection[str]) -> StandIn:
        """For one series. A covariate that stays the same along it, or is `held`, is a plain parameter again."""
        objective, data = self._objective, self._objective.data
        values = dict(zip(objective.layout.inputs, self.inputs[s].tolist()))
        model, held = objective.given_model, by_element(objective.model, dict.fromkeys(held))
        following: dict[str, Any] = {}
        for name, tables in data.covariates.items():
            if name in model.parameters and (name in held or not np.ptp(tables[s][1])):
                values[name] = tables[s][1][0]
            else:
                following[name] = [tuple(map(np.array, tables[s]))]
        model = model.replace(**{name: values[name] for name in model.parameters})
        model = with_covariates(model, following, data.stepped) if following else model
        # An element's start would take the place of the one that the caller gives under a bare name.
        starts = zip(start_names(model).items(), self.inputs[s, self._starts].tolist())
        init = {x: value for (alias, x), value in starts if not (split_key(x)[1] and (x in held or alias in held))}
        return StandIn(model, init, float(data.first_time[s]))

    def drawn(self, s: int, u: np.ndarray) -> dict[str, np.ndarray]:
        """At each row of `u`, the parameters and starts of one series that depend on the estimates."""
        layout = self._objective.layout
        rows = layout.with_formulas(layout.inputs_at(u, [s])[:, 0], layout.applies[[s] * len(u)])
        moves = (rows != self.inputs[s]).any(axis=0) & (layout.kinds <= START)
        return {layout.inputs[k]: rows[:, k] for k in np.flatnonzero(moves)}

    @property
    def _starts(self) -> np.ndarray:
        return self._objective.layout.kinds == START


def _course_of(times: list[float], values: list[float]) -> str:
    return repr((times, values) if np.ptp(values) else values[0])
