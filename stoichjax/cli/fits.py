"""A saved fit as MODEL, and the flags for drawing from one."""

import inspect
from collections.abc import Callable
from typing import Annotated, Any

import typer

import stoichjax as sj
from stoichjax.cli import shared
from stoichjax.cli.flags import Command, Flag, with_flags
from stoichjax.errors import InputError

_TREATMENT = {"treatment": Flag(str, "LABEL", "Which treatment or series of a fit, where they differ.")}
_DRAW = {
    "draw": Flag(list[str], "FIT", 'A FIT.json or POSTERIOR.nc to draw from, or as in "b=uniform(0.3,0.7)". Repeats.'),
    **_TREATMENT,
    "members": Flag(int, "N", "How many draws; 200."),
}
_SEED = {"seed": Flag(int, "N", "Fixes the draws.", 0)}
_LEVEL = {"level": Flag(float, "P", "Of the intervals from --draw; 0.95.")}
Drawing = dict[str, Any]
Quantiles = Annotated[str | None, typer.Option(metavar="Q1,Q2,...", help="With --draw, these quantiles of each field.")]


class _Held(str):
    """Among the items of --draw, a name that --set or --init has given a value, and that is therefore not drawn."""


def taking_fits(command: Command) -> Command:
    """If the command has one MODEL and no DATA, that may be a fit. The command then gets its model and its start."""
    known = inspect.signature(command).parameters
    if "model" not in known or "data" in known:
        return command

    def call(flags: dict[str, Any], given: dict[str, Any]) -> None:
        treatment = given.get("treatment", flags.get("treatment"))
        if not _is_fit(given["model"]):
            if treatment is not None and "treatment" not in given:
                raise InputError("--treatment chooses among the series of a fit. Give a FIT.json as MODEL.")
            return command(**given)
        from stoichjax.models.inspect import start_names

        init = shared.pairs("--init", given.get("init"))
        held = [*init, *(name for flag in ("changes", "vary", "sobol") for name in _names(given.get(flag)))]
        given["model"], start, t_start = _loaded(given["model"]).stand_in(treatment, held + _names(given.get("draw")))
        if "init" in given:
            given["init"] = [f"{name}={value}" for name, value in (start | init).items()]
        if "t_start" in given and given["t_start"] is None:
            given["t_start"] = t_start
        if "treatment" in given and not any(map(_is_file, given["draw"] or ())):
            given["treatment"] = None
        if given.get("draw"):
            aliases = {state: name for name, state in start_names(given["model"]).items()}
            given["draw"] = [*given["draw"], *(_Held(aliases.get(name, name)) for name in held)]
        return command(**given)

    return with_flags(command, {} if "treatment" in known else _TREATMENT, call)


def with_draw_flags(intervals: bool) -> Callable[[Command], Command]:
    """A decorator whose command gets the Python arguments for drawing as `drawing`, which is empty without any."""

    def decorate(command: Command) -> Command:
        def call(flags: dict[str, Any], given: dict[str, Any]) -> None:
            if flags["draw"]:
                flags |= {"draw": sources(flags["draw"]), "seed": given.get("seed", flags.get("seed"))}
            elif stray := [name for name in ("treatment", "members", "level") if flags.get(name) is not None]:
                raise InputError(f"--{stray[0]} is for draws from a fit. Add --draw FIT.json.")
            drawing = {name: value for name, value in flags.items() if flags["draw"] and value is not None}
            command(**given, drawing=drawing)

        seed = {} if "seed" in inspect.signature(command).parameters else _SEED
        return with_flags(command, _DRAW | seed | (_LEVEL if intervals else {}), call, "drawing")

    return decorate


def sources(items: list[str]) -> list[Any]:
    """The items of --draw, as Python's `draw` takes them."""
    held = frozenset(str(item) for item in items if isinstance(item, _Held))
    items = [item for item in items if not isinstance(item, _Held)]
    distributions = shared.pairs("--draw", [item for item in items if not _is_file(item)])
    return [distributions, held, *(_loaded(item) if _is_fit(item) else item for item in items if _is_file(item))]


def intervals_of(result: Any) -> dict[str, Any]:
    """What a result's intervals add to its JSON."""
    return {} if result.intervals is None else {"intervals": result.intervals.set_index("quantity").to_dict("index")}


def print_intervals(result: Any) -> None:
    if result.intervals is not None and len(result.intervals):
        print()
        shared.print_table(list(result.intervals.columns), result.intervals.itertuples(index=False))


def _loaded(path: str) -> Any:
    from stoichjax.runtime import keep_compiled_programs

    keep_compiled_programs()
    return sj.load_fit(path)


def _names(items: list[str] | None) -> list[str]:
    return [item.partition("=")[0].strip() for item in items or ()]


def _is_fit(name: Any) -> bool:
    return isinstance(name, str) and name.lower().endswith(".json")


def _is_file(item: str) -> bool:
    return item.lower().endswith((".json", ".nc"))
