"""The result of a fit, and its file."""

import dataclasses
import json
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from stoichjax import __version__
from stoichjax.display import sheet
from stoichjax.display.results import fit_sheet
from stoichjax.errors import InputError, StoichWarning, finite, unknown, whole
from stoichjax.files import PathLike, inert, note_input, write_result
from stoichjax.fitting.design.layout import PARAMETER, SIGMA, START
from stoichjax.fitting.design.observations import Observations
from stoichjax.fitting.design.spec import make_spec
from stoichjax.fitting.design.staggering import staggering_caveats
from stoichjax.fitting.design.variables import measured_units, units_of, variables_of
from stoichjax.fitting.likelihood.adequacy import Adequacy, adequacy
from stoichjax.fitting.likelihood.filtered import Filtered
from stoichjax.fitting.likelihood.objective import Objective, assemble
from stoichjax.fitting.likelihood.particles import ParticleCheck
from stoichjax.fitting.likelihood.trajectories import Accuracy
from stoichjax.fitting.search.optimum import SAME, Optimum
from stoichjax.fitting.treatments import Treatments
from stoichjax.fitting.uncertainty import bands, curves, posterior
from stoichjax.fitting.uncertainty.profiles import Profile, profiles
from stoichjax.fitting.uncertainty.wald import correlations, intervals, listed, normal_draws, uncertainty
from stoichjax.models.base import Model, name_of
from stoichjax.models.fitted import StandIn
from stoichjax.models.inspect import start_names
from stoichjax.models.learned import learned_in
from stoichjax.models.registry import from_record, record_of
from stoichjax.models.text.model import counted_from
from stoichjax.models.timing import clock_of
from stoichjax.results import FORMAT_VERSION as DATASET_VERSION
from stoichjax.runtime import float64
from stoichjax.solve.options import Options

FORMAT_VERSION = 4
MAX_DRAWN = 200_000_000  # values in one call of `draws`
_OF_FILTER = ("noise_step", "step_error", "lead")
SUFFIXES = (".json", ".csv")


@sheet.shown(fit_sheet, text=None)
class Fit:
    """Maximum-likelihood estimates, with what is known about them.

    Attributes:
        estimates: By name, such as b, K[low], x0 or x.factor.
        intervals: Wald intervals at `level`. An end that the data does not give is the bound, or infinite.
        sigma: The scatter of each observed variable.
        correlations: Between the estimates, as a DataFrame.
        log_likelihood: With all its constants, so that it compares across models and kinds of error.
        aic: Akaike's criterion, counting fitted sigmas. Lower is better, among fits to the same measurements.
        converged: Whether the best guess came to rest at an optimum.
        guesses (or starts), reached, failed: How many guesses ran, ended at the best value, and could not be solved.
        series: The name of each series.
        treatments: For each series, the labels that set its parameters apart.
        observed: For each variable, its column and its kind of error.
        clock, origin: What the times are, such as "days since 2024-05-11", and the date of time 0 if there is one.
        engine, seed: The engine that made the solves, and the seed of the guesses.
        name, parameter_count: The model's name, and the number of parameters that AIC counts.
        units: Those of each observed variable, where the model's hold for the table too.
        learned: For each unknown function, its `smoothness` and the least, median and greatest arguments `visited`.
        process_noise, particle_check: Whether the fit has it, and if so its log-likelihood by a particle filter.
    """

    def __init__(
        self, objective: Objective, optimum: Optimum, particle_check: ParticleCheck | None, learned: dict[str, Any]
    ) -> None:
        self._objective, self._optimum, self._profiles = objective, optimum, dict[str, Profile]()
        self._known = uncertainty(objective, optimum.information)
        layout, data = objective.layout, objective.data
        ends, self._doubts = intervals(objective, optimum.u, self._known)
        values, shown = layout.values(optimum.u), np.flatnonzero((layout.kind_of != SIGMA) & ~layout.linear)
        self.estimates = {layout.names[k]: float(values[k]) for k in shown}
        self.intervals = {layout.names[k]: (float(ends[0, k]), float(ends[1, k])) for k in shown}
        self.sigma = _sigmas(objective, values)
        names = list(self.estimates)
        self.correlations = pd.DataFrame(correlations(self._known)[np.ix_(shown, shown)], names, names)
        self.name, self.particle_check, self.learned = name_of(objective.model), particle_check, learned
        self.parameter_count = _parameter_count(objective, optimum)
        self.level, self.converged = objective.spec.level, optimum.converged
        self.log_likelihood = float(objective.penalty_at(optimum.u) - optimum.cost)
        self.aic = 2 * (self.parameter_count - self.log_likelihood)
        self.guesses = self.starts = len(optimum.costs)
        self.reached, self.failed = optimum.reached, int(np.isinf(optimum.costs).sum())
        self.series = data.label(objective.spec.group)
        if len(set(self.series)) < len(self.series):
            self.series = data.label(list(data.labels))
        spec = objective.spec
        sources = spec.by | {name: [column] for name, column in spec.columns.items()}
        set_apart = [c for treatment in data.treated for c in data.labels if _marks(data, c, treatment)]
        columns = dict.fromkeys(
            c for name in objective.model.parameters for c in sources.get(name, ()) if c in data.labels
        )
        columns |= dict.fromkeys(set_apart)
        if len({repr(tables) for tables in zip(*data.covariates.values())}) > 1:  # each series has a curve of its own
            columns = dict.fromkeys(data.labels)
        self.treatments = {
            name: ", ".join(f"{column} {data.labels[column][s]}" for column in columns)
            for s, name in enumerate(self.series)
        }
        self.observed = dict(zip(spec.observe, zip(spec.observe.values(), objective.variables.errors)))
        factors = [name for k, name in enumerate(layout.inputs) if k in layout.slots or (layout.base[:, k] != 1).any()]
        self.units, self.process_noise = (
            measured_units(objective.given_model, objective.variables, factors),
            spec.process_noise,
        )
        self.clock, self.origin, self.engine, self.seed = data.clock, data.origin, optimum.engine, spec.seed

    @cached_property
    def _adequacy(self) -> Adequacy:
        return adequacy(self._objective, self._optimum.u, self.aic, self._optimum.accuracy)

    @property
    def poor(self) -> bool:
        """Whether the residuals are strongly autocorrelated or the fit is no better than a constant."""
        return self._adequacy.is_poor

    @property
    def autocorrelation(self) -> dict[str, float]:
        """Of each variable's residuals, from one sampling time to the next."""
        return self._adequacy.autocorrelation

    @property
    def constant_aic(self) -> float:
        """The AIC of a constant level for each variable."""
        return self._adequacy.constant_aic

    @cached_property
    def warnings(self) -> list[str]:
        """The caveats about the design, the fit, the estimates and the search."""
        objective = self._objective
        found = staggering_caveats(objective.layout, objective.spec, objective.data, self.series)
        found += self._adequacy.caveats + self._doubts
        found += objective.caveats if isinstance(objective, Filtered) else []
        found += self.particle_check.caveats if self.particle_check else []
        if not self.converged:
            found.append(
                "The best guess did not converge. It may be at the edge of the model's domain, on a kink, or in a long "
                "flat valley. Free fewer parameters, set bounds (--bounds), or raise guesses (--guesses)."
            )
        if self.reached == 1 < self.guesses:
            found.append("Only one guess reached the best value, so a better may exist. Raise guesses (--guesses).")
        return found

    @property
    def model(self) -> Model:
        """The model at the estimates. Where treatments differ, use `model_for`."""
        return self.model_for()

    @property
    def given_model(self) -> Model:
        """The model as it was before the fit."""
        return self._objective.given_model

    @property
    def init(self) -> dict[str, float]:
        """The start, as `simulate` and `sweep` take it. Where series differ, use `init_for`."""
        return self.init_for()

    def model_for(self, *labels: str | float) -> Model:
        """The model of a series or a treatment: `model_for("low")`, or `model_for("low", 20)`.

        It follows that series' covariates, if there are any.
        """
        model = self._objective.model
        return model.replace(**dict(zip(model.parameters, self._inputs(PARAMETER, labels, "model_for"))))

    def init_for(self, *labels: str | float) -> dict[str, float]:
        """The start of a series or a treatment."""
        return dict(zip(self._objective.model.states, self._inputs(START, labels, "init_for")))

    def _inputs(self, kind: int, labels: Sequence[Any], method: str) -> list[float]:
        chosen = self._treatments.labelled(labels)
        if names := ", ".join(self._treatments.differing(chosen, kind)):
            raise InputError(f"The series differ in {names}. Name one or its treatment: {method}({self.series[0]!r}).")
        return self._treatments.inputs[chosen[0], self._objective.layout.kinds == kind].tolist()

    @cached_property
    def _treatments(self) -> Treatments:
        return Treatments(self._objective, self._optimum.u, self.series)

    def stand_in(self, treatment: Any = None, held: Collection[str] = ()) -> StandIn:
        """For the analyses: a treatment's model, start and first time. The caller gives what is `held` its value."""
        return self._treatments.stand_in(self._treatments.one_for(treatment, held), held)

    def as_guess(self) -> tuple[Model, dict[str, float]]:
        """For another fit: the model and the starts, with the median estimate where treatments have their own."""
        layout, model = self._objective.layout, self.given_model
        values, places = layout.values(self._optimum.u), layout.slots[layout.slot_of]
        found = {layout.inputs[k]: float(np.median(values[places == k])) for k in layout.slots}
        init = {state: found[name] for name, state in start_names(model).items() if name in found}
        given = {name: value for name, value in self._objective.spec.init.items() if name in model.states}
        init = {name: value for name, value in given.items() if not isinstance(value, str)} | init
        return model.replace(**{name: found[name] for name in found.keys() & model.parameters.keys()}), init

    @cached_property
    def log_likelihood_function(self) -> Callable[[Any], Any]:
        """For `pure.log_likelihood`: that of a vector with a value for each of `unknowns`."""
        with jax.ensure_compile_time_eval():
            return self._objective.log_likelihood(self._optimum.accuracy, penalised=False)

    @property
    def unknowns(self) -> dict[str, float]:
        """Every fitted number: the estimates, the sigmas, and the output weights of learned functions."""
        return dict(zip(self._objective.layout.names, self._objective.layout.values(self._optimum.u).tolist()))

    def has_value(self, name: str, value: float) -> bool:
        """For the analyses: whether a parameter or start has this value in some series."""
        inputs = self._objective.layout.inputs
        return name not in inputs or value in self._treatments.inputs[:, inputs.index(name)]

    def drawn_for(self, treatment: Any, held: Collection[str], count: int, seed: int) -> dict[str, np.ndarray]:
        """For the analyses: `draws` of a treatment's parameters and starts, under the model's own names."""
        return self._treatments.drawn(self._treatments.one_for(treatment, held), self._drawn(count, seed))

    def predict(self, times: ArrayLike | None = None) -> pd.DataFrame:
        """The fitted curve of each series and variable, at `times` or at 200 times over each series.

        `low` and `high` bound the curve itself, and `scatter_low` and `scatter_high` new measurements, which
        scatter around that uncertain curve. With process noise the curve is the smoothed state, and after the last
        measurement its forecast.
        """
        return bands.predict(self._objective, self._optimum, self._known, self.series, times)

    @cached_property
    def residuals(self) -> pd.DataFrame:
        """Each measurement with its fitted value, and its residual in standard deviations.

        With process noise `fitted` is the one-step forecast, between `forecast_low` and `forecast_high`.
        """
        return bands.residuals(self._objective, self._optimum, self.series)

    def curve(self, name: str, at: Mapping[str, ArrayLike] | None = None) -> pd.DataFrame:
        """A learned function, `fitted`, with its band from `low` to `high`, over the range that the data visited.

        Each argument varies in turn, as `along` says, with the others at their medians. `at` gives other points. Beyond
        that range the band has no ends.
        """
        functions = {function.name: function for function in learned_in(self.given_model)}
        if name not in functions:
            raise unknown("learned function", name, functions)
        return curves.curve(
            self._objective, self._optimum.u, self._known, functions[name], self.learned[name]["visited"], at
        )

    def draws(self, count: int, seed: int = 0) -> pd.DataFrame:
        """Plausible sets of estimates, a row for each, from the normal approximation that gives the intervals."""
        layout = self._objective.layout
        return pd.DataFrame(layout.values(self._drawn(count, seed)), columns=layout.names)[list(self.estimates)]

    def _drawn(self, count: int, seed: int) -> np.ndarray:
        count, seed = whole("count", count, 1, MAX_DRAWN // len(self._optimum.u)), whole("seed", seed, 0, 2**32 - 1)
        found = normal_draws(self._objective, self._optimum.u, self._known, count, seed)
        if self.poor:
            warnings.warn("The fit is poor, so draws from it spread too little.", StoichWarning, stacklevel=3)
        return found

    @float64()
    def profile(self, names: str | Sequence[str] | None = None) -> dict[str, Profile]:
        """Profile likelihoods of some fitted names, or of every estimate. Their intervals assume no symmetry."""
        known, best = self._objective.layout.names, self._optimum
        wanted = [names] if isinstance(names, str) else list(names or self.estimates)
        for name in set(wanted).difference(known):
            raise unknown("fitted name", name, known)
        if new := [name for name in dict.fromkeys(wanted) if name not in self._profiles]:
            chosen = [known.index(name) for name in new]
            self._profiles |= zip(new, profiles(self._objective, best.u, best.cost, self._known, best.accuracy, chosen))
        found = {name: self._profiles[name] for name in wanted}
        for name, profile in found.items():
            if (gain := profile.log_likelihood.max() - self.log_likelihood) > SAME:
                value = profile.values[profile.log_likelihood.argmax()]
                message = f"At {name} = {value:g} the log-likelihood is higher by {gain:.3g}. Fit again from there."
                warnings.warn(message, StoichWarning, stacklevel=3)
        return found

    @float64()
    def sample(
        self,
        priors: Mapping[str, str] | None = None,
        *,
        draws: int = 1000,
        warmup: int = 300,
        chains: int = 4,
        acceptance: float = 0.8,
        seed: int | None = None,
    ) -> xr.Dataset:
        """Draw from the posterior by NUTS. Needs the extra `bayes`.

        Args:
            priors: Text such as "normal(1, 0.5)" for each fitted name, the sigmas (x.sigma) included. The
                default is the table `priors` of the fit's TOML file.
            draws, warmup: Iterations of each chain that are kept, and that tune it first.
            acceptance: The rate that warm-up aims at. Raise it if transitions diverge.
            seed: The fit's own, unless given.

        Returns:
            `value` by chain, draw and name; `mean`, `sd`, `r_hat`, `ess`, `ess_tail` and `prior` by name; and
            `diverging`. `ess` is the effective sample size in the bulk of the distribution.
        """
        objective, best = self._objective, self._optimum
        if not 0 < finite("acceptance", acceptance) < 1:
            raise InputError(f"acceptance must be between 0 and 1, such as 0.9, but is {acceptance}.")
        counts = {
            "draws": whole("draws", draws, 10, 100_000),
            "warmup": whole("warmup", warmup, 50, 100_000),
            "chains": whole("chains", chains, 1, 64),
            "seed": objective.spec.seed if seed is None else whole("seed", seed, 0, 2**32 - 1),
        }
        chosen, defaulted = posterior.priors_for(objective.layout, objective.spec.priors if priors is None else priors)
        if defaulted:
            warnings.warn(
                f"Wide priors stand in for those not given: {listed(defaulted)}.", StoichWarning, stacklevel=3
            )
        result = posterior.sample(objective, best, chosen, acceptance=float(acceptance), **counts)
        about = {"kind": "posterior", "format_version": DATASET_VERSION, "stoichjax_version": __version__}
        about["units"] = json.dumps({name: units_of(self.given_model, name) for name in objective.layout.names})
        return result.assign_attrs(about | {"model": name_of(objective.model)} | counts)

    def summary(self) -> dict[str, Any]:
        """What `stoichjax fit --json` prints."""
        names = "estimates intervals sigma log_likelihood aic converged level starts reached failed warnings engine"
        names += " poor autocorrelation constant_aic seed clock origin guesses parameter_count process_noise learned"
        found = {name: getattr(self, name) for name in names.split()} | {"correlations": self.correlations.to_dict()}
        return found | ({"particle_check": self.particle_check._asdict()} if self.particle_check else {})

    def table(self) -> pd.DataFrame:
        """A row for each estimate and each sigma."""
        rows = [(name, value, *self.intervals[name]) for name, value in self.estimates.items()]
        rows += [(f"{name}.sigma", value, np.nan, np.nan) for name, value in self.sigma.items()]
        return pd.DataFrame(rows, columns=["name", "estimate", "low", "high"])

    def __repr__(self) -> str:
        verdict = f"{self.reached} of {self.guesses} guesses reached the best value, and {self.failed} failed"
        if self.poor:
            verdict = "The fit is POOR, so its intervals are too narrow, and agreement between guesses is no assurance"
        for name, about in self.learned.items():
            ranges = " and ".join(
                f"{each} from {low:.3g} to {high:.3g}" for each, (low, _, high) in about["visited"].items()
            )
            verdict = f"{name} is learned for {ranges}, with smoothness {about['smoothness']:g}\n{verdict}"
        if check := self.particle_check:
            value = f"{check.log_likelihood:.2f} ± {check.standard_error:.2f}"
            verdict = f"With process noise; a particle filter gives {value}\n{verdict}"
        return (
            f"{name_of(self._objective.model)} fitted to {len(self._objective.data.value):,} measurements in "
            f"{len(self.series)} series, with {100 * self.level:g}% intervals\n"
            f"{self.table().to_string(index=False, na_rep='', float_format='{:.6g}'.format)}\n"
            f"log-likelihood {self.log_likelihood:.4f}, AIC {self.aic:.4f}, "
            f"{'converged' if self.converged else 'NOT converged'}\n{verdict}"
            + (f"\nTime 0 is {self.origin}" if self.origin else "")
        )

    def save(self, path: PathLike) -> None:
        """Write the whole fit with its data (.json), for `load_fit`, or only the table of estimates (.csv)."""
        write_result(path, SUFFIXES, self._write, result=self)

    def _write(self, file: Path) -> None:
        if file.suffix.lower() == ".csv":
            self.table().assign(name=lambda table: table["name"].map(inert)).to_csv(file, index=False)
            return
        objective = self._objective
        optimum = self._optimum._asdict() | {"accuracy": self._optimum.accuracy._asdict()}
        content = {"kind": "fit", "format_version": FORMAT_VERSION, "stoichjax_version": __version__}
        content |= self.summary() | {"model": record_of(objective.given_model)}
        content |= {"solver": objective.settings.solver, "max_step": objective.settings.max_step}
        content |= {"spec": vars(objective.spec) | {"reading": {}}, "data": vars(objective.data)}
        content |= {"penalty": objective.penalty} if self.learned else {}
        if isinstance(objective, Filtered):
            content["filter"] = {name: getattr(objective, name) for name in _OF_FILTER}
        file.write_text(json.dumps(_strict(content | {"optimum": optimum}), allow_nan=False), encoding="utf-8")


def _parameter_count(objective: Objective, optimum: Optimum) -> float:
    """Under a penalty, the effective number: the trace of the data's share of the information."""
    if not objective.penalty.size:
        return len(optimum.u)
    penalty = assemble(objective.penalty[None, None], objective.index[:1], len(optimum.u))[0]
    return float(len(optimum.u) - np.trace(np.linalg.pinv(optimum.information, hermitian=True) @ penalty))


def _marks(data: Observations, column: str, treatment: str) -> bool:
    """Whether the name of a treatment holds a label of this column."""
    return any(part.split(":")[-1].strip() in data.labels[column] for part in treatment.split(","))


def _sigmas(objective: Objective, values: np.ndarray) -> dict[str, float]:
    """Known and fitted ones, by variable, as in x or x[low]. A shared one stands under each of its variables."""
    layout, found = objective.layout, {}
    for name, k in zip(objective.variables.names, layout.sigmas):
        own = layout.inputs[k].removesuffix(".sigma")
        if own in objective.spec.sigma and k not in layout.slots:
            found[name] = objective.spec.sigma[own]
        for unknown_sigma in np.flatnonzero(layout.slots[layout.slot_of] == k):
            found[name + layout.names[unknown_sigma].removeprefix(layout.inputs[k])] = float(values[unknown_sigma])
    return found


@float64()
def load_fit(path: PathLike, *, model: Model | None = None) -> Fit:
    """Read a fit that `Fit.save` wrote as .json. A model that is your own Python class must be passed again."""
    note_input(path)
    try:
        content = json.loads(Path(path).expanduser().read_bytes())
        if content["kind"] != "fit":
            raise ValueError
        if content["format_version"] > FORMAT_VERSION:
            raise InputError(f"'{path}' has format version {content['format_version']}. Upgrade stoichjax.")
        spec, data = make_spec(content["spec"]), _observations(content["data"])
        built = _model_of(content["model"], model)
        built = counted_from(built, data.origin) if data.origin else built
        if data.origin and (clock := clock_of(built)) and clock.origin != data.origin:
            raise InputError(f"The fit's time 0 is {data.origin}, but that of model is {clock.origin}. Leave it out.")
        best = content["optimum"] | {name: np.array(content["optimum"][name], float) for name in ("u", "information")}
        best |= {"costs": np.array([_or_infinite(cost) for cost in best["costs"]])}
        optimum = Optimum(**best | {"accuracy": Accuracy(**best["accuracy"])})
        options = Options(solver=content["solver"], max_step=content.get("max_step"))
        objective = (Filtered if spec.process_noise else Objective)(
            built, spec, variables_of(built, spec), data, options
        )
        check = None
        if spec.process_noise:
            vars(objective).update({name: _or_infinite(content["filter"][name]) for name in _OF_FILTER})
            value, error, count, difference = (content["particle_check"][name] for name in ParticleCheck._fields)
            check = ParticleCheck(_or_infinite(value, -1), _or_infinite(error), count, _or_infinite(difference, -1))
        objective.penalty = np.array(content.get("penalty", objective.penalty), float)
        return Fit(objective, optimum, check, content.get("learned", {}))
    except OSError as error:
        raise InputError(f"Cannot read '{path}': {error.strerror}.") from None
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, IndexError, AttributeError, RecursionError):
        raise InputError(f"'{path}' is damaged or is not a saved fit. Save one with --out FILE.json.") from None


def _or_infinite(stored: Any, sign: int = 1) -> float:
    return sign * np.inf if stored is None else float(stored)


def _observations(stored: dict[str, Any]) -> Observations:
    count = len(stored["value"])
    stored = {"above": [False] * count, "spread": [1.0] * count, "covariates": {}, "treated": {}} | stored  # version 1
    stored = {"stepped": [], "origin": None} | stored  # version 2
    arrays = [field.name for field in dataclasses.fields(Observations) if field.type is np.ndarray]
    fields: dict[str, Any] = stored | {name: np.array(stored[name]) for name in arrays}
    return Observations(**fields)


def _model_of(record: dict[str, Any], given: Any) -> Model:
    if given is None:
        try:
            return from_record(record)
        except InputError:
            raise InputError(f"The fit's model, {record['name']}, is not built in. Pass it: model=...") from None
    if not isinstance(given, Model) or name_of(given) != record["name"]:
        raise InputError(f"The fit's model is {record['name']}, but model is {given!r}.")
    changed = {name: value for name, value in record["switches"].items() if record_of(given)["switches"][name] != value}
    return given.replace(**record["parameters"], **changed)


def _strict(data: Any) -> Any:
    """Plain lists and dicts, with null for what is not finite."""
    if isinstance(data, dict):
        return {key: _strict(value) for key, value in data.items()}
    if isinstance(data, list | tuple | np.ndarray):
        return [_strict(value) for value in (data.tolist() if isinstance(data, np.ndarray) else data)]
    return None if isinstance(data, float) and not np.isfinite(data) else data
