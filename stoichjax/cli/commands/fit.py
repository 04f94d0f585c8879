import inspect
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

import stoichjax as sj
from stoichjax.cli import shared
from stoichjax.cli.flags import Command, Flag, with_flags
from stoichjax.cli.pictures import with_picture_flags
from stoichjax.cli.reading import with_reading_flags
from stoichjax.errors import InputError, whole
from stoichjax.files import check_output
from stoichjax.fitting.design.spec import BY_VARIABLE, LIST, ONE, OPTIONS, Option

_DIAGNOSED = ["mean", "sd", "r_hat", "ess", "ess_tail"]


def _option(metavar: str, text: str, *flags: str) -> Any:
    return typer.Option(*flags, metavar=metavar, help=text)


def _with_options(command: Command) -> Command:
    """A flag for each option of a fit, ahead of the command's own. It gets those that are given as `options`."""
    names = {option.flag or name: name for name, option in OPTIONS.items() if option.metavar is not None}

    def call(flags: dict[str, Any], given: dict[str, Any]) -> None:
        command(
            **given, options={names[flag]: _read(flag, OPTIONS[names[flag]], v) for flag, v in _given(flags).items()}
        )

    flagged = with_flags(command, {flag: _flag(OPTIONS[name]) for flag, name in names.items()}, call, "options")
    every = [each.replace(kind=each.KEYWORD_ONLY) for each in inspect.signature(flagged).parameters.values()]
    every.sort(key=lambda each: each.name not in ("model", "data", *names))
    flagged.__signature__ = inspect.Signature(every)  # type: ignore[attr-defined]
    return flagged


def _flag(option: Option) -> Flag:
    if option.form != ONE:
        return Flag(list[str], option.metavar, option.help + " Repeats." * ("=" in str(option.metavar)))
    return Flag(option.typed if option.metavar else bool, option.metavar or None, option.help)


def _read(flag: str, option: Option, given: Any) -> Any:
    if option.form == LIST:
        return [name for item in given for name in option.typed(item)]
    if option.form == ONE:
        return given
    if option.form == BY_VARIABLE and len(given) == 1 and "=" not in given[0]:
        return given[0]
    return {name: option.typed(text) for name, text in shared.pairs(f"--{flag.replace('_', '-')}", given).items()}


@with_picture_flags
@shared.with_solver_flags
@with_reading_flags
@_with_options
def command(
    model: Annotated[
        str | None, typer.Argument(metavar="MODEL", help="A catalogue name, a .toml model or a fit.")
    ] = None,
    data: Annotated[Path | None, typer.Argument(metavar="DATA", help="A CSV, TSV, text or .xlsx table.")] = None,
    changes: shared.Set = None,
    spec: Annotated[Path | None, _option("FILE", "A TOML file with the fit's settings; flags override it.")] = None,
    profile: Annotated[bool, typer.Option("--profile", help="Add profile-likelihood intervals.")] = False,
    profile_plot: Annotated[Path | None, _option("FILE", "Add them, and draw the profiles.")] = None,
    posterior: Annotated[Path | None, _option("FILE", "Sample the posterior into a .nc or .csv file.")] = None,
    draws: Annotated[int, _option("N", "For --posterior, in each of four chains.")] = 1000,
    out: Annotated[Path | None, _option("FILE", "Save the whole fit (.json) or its estimates (.csv).")] = None,
    plot: shared.Plot = None,
    learned_plot: Annotated[Path | None, _option("FILE", "Draw the functions of [learn], with their bands.")] = None,
    as_json: shared.Json = False,
    *,
    options: dict[str, Any],
    reading: dict[str, Any],
    solver: shared.SolverFlags,
) -> None:
    """Estimate parameters, with intervals, from a table of measurements."""
    shared.check_outputs(out, (".json", ".csv"), plot)
    for picture in (profile_plot, learned_plot):
        shared.check_outputs(None, (), picture)
    profile |= profile_plot is not None
    if posterior is not None:
        check_output(posterior, (".nc", ".csv"))
        whole("--draws", draws, 10, 100_000)
        if out is not None and out.resolve() == posterior.resolve():
            raise InputError(f"--out and --posterior both name '{out}'. Give each a file of its own.")
    elif "priors" in options:
        raise InputError("--prior is for posterior sampling. Add --posterior FILE.nc.")
    if spec is not None and data is None and (only := Path(model or "")).suffix.lower() not in ("", ".toml", ".json"):
        data, model = only, None  # the fit's file names the model
    if spec is None and data is None:
        raise InputError("Give MODEL and DATA, or a TOML file that names them: stoichjax fit --spec FILE.")
    for target in filter(None, (out, posterior)):
        if data is not None and target.exists() and data.exists() and target.samefile(data):
            raise InputError(f"'{target}' is the data file, an input of this command. Choose another name.")
    given = options | {"model": model, "data": data, "spec": spec, "reading": _given(reading), "options": solver}
    given["set"] = {name: shared.number_or_word(value) for name, value in shared.pairs("--set", changes).items()}
    from stoichjax.fitting.fit import objective_for, solve
    from stoichjax.fitting.uncertainty import posterior as sampling
    from stoichjax.runtime import keep_compiled_programs

    keep_compiled_programs()
    objective = objective_for(_given(given))
    if learned_plot is not None and not objective.layout.linear.any():
        raise InputError("--learned-plot draws the functions in a model's table [learn], and this model has none.")
    if posterior is not None:
        sampling.require_blackjax()
        sampling.priors_for(objective.layout, objective.spec.priors)
    result = solve(objective, _report)
    if out is not None:
        result.save(out)
    if plot is not None:
        sj.plot.fit(result, plot)
    if learned_plot is not None:
        sj.plot.learned(result, learned_plot)
    extras: dict[str, Any] = {}
    if profile:
        _report("Profiling")
        extras["profile_intervals"] = {name: found.interval for name, found in result.profile().items()}
    if profile_plot is not None:
        sj.plot.profiles(result, profile_plot)
    if posterior is not None:
        _report("Sampling")
        sample = result.sample(draws=draws)
        sj.save(sample, posterior)
        extras["posterior"] = sample[_DIAGNOSED].to_dataframe().to_dict("index")
    if as_json:
        print(shared.to_json(result.summary() | extras))
        return
    print(result)
    if profile:
        print()
        shared.print_table(["profile", "low", "high"], [(n, *ends) for n, ends in extras["profile_intervals"].items()])
    if posterior is not None:
        print()
        rows = [(name, *row.values()) for name, row in extras["posterior"].items()]
        shared.print_table(["posterior", *_DIAGNOSED], rows)


def _given(values: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value not in (None, [], {})}


def _report(stage: str) -> None:
    if sys.stderr.isatty():
        print(f"{stage} ...", file=sys.stderr)
