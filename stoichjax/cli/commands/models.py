import inspect
from typing import TYPE_CHECKING, Annotated, Any

import typer

import stoichjax as sj
from stoichjax.cli import shared

if TYPE_CHECKING:
    from stoichjax.models.base import Model


def command(
    model: Annotated[str | None, typer.Argument(metavar="[MODEL]", help="Describe this model.")] = None,
    changes: shared.Set = None,
    as_json: shared.Json = False,
) -> None:
    """List the models, or describe one: equations, states, parameters and units."""
    if model is None:
        found = [_describe(each) for each in sj.catalogue().values()]
        if as_json:
            print(shared.to_json({"models": found}))
        else:
            shared.print_table(("name", "description"), ((m["name"], m["about"].partition("\n")[0]) for m in found))
        return
    about = _describe(shared.load_model(model, changes))
    if as_json:
        print(shared.to_json(about))
        return
    print(f"{about['name']}: {about['about']}\n")
    for kind, value in (("states", "start"), ("parameters", "value")):
        rows = [(name, each[value], each["units"], each["meaning"]) for name, each in about[kind].items()]
        shared.print_table((kind, value, "units", "meaning"), shared.shortened(rows))
        print()
    lines = {
        "switches": ", ".join(f"{name}={value}" for name, value in about["switches"].items()),
        "derived": ", ".join(about["derived"]),
        "invariants": ", ".join(about["invariants"]),
        "domain": "; ".join(about["domain"]),
        "time unit": about["time_unit"],
        "source": about["source"],
    }
    print("\n".join(f"{name}: {text}" for name, text in lines.items() if text))


def _describe(model: "Model") -> dict[str, Any]:
    from stoichjax.models.base import name_of, states_of, switches_of
    from stoichjax.models.declarations import indices_of, parameters_of
    from stoichjax.models.inspect import declared, unit_state
    from stoichjax.models.methods import domain

    values = model.parameters
    return {
        "name": name_of(model),
        "about": inspect.cleandoc(type(model).__doc__ or ""),
        "source": model.source,
        "time_unit": model.time_unit,
        "states": {name: each._asdict() for name, each in states_of(model).items()},
        "parameters": {
            name: {"value": values[name], "units": each.units, "meaning": each.meaning, "sign": each.sign}
            for name, each in parameters_of(model).items()
        },
        "switches": switches_of(model),
        **{kind: [each.key for each in found] for kind, found in zip(("derived", "invariants"), declared(model))},
        "domain": list(domain(model, unit_state(model))),
        **({"indices": {name: index.labels for name, index in indices_of(model).items()}} if indices_of(model) else {}),
    }
