"""Models by name, and the record from which a model can be built again."""

import contextlib
import functools
import inspect
import os
import textwrap
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from stoichjax.errors import InputError, unknown
from stoichjax.models.base import Model, inputs_of, name_of, state_variables, states_of, switches_of
from stoichjax.models.catalogue.andersen import Andersen
from stoichjax.models.catalogue.colimitation import ColimitationChain, ColimitationReduced
from stoichjax.models.catalogue.competition import Competition, TwoSpecies, TwoSpeciesHamiltonian
from stoichjax.models.catalogue.essential import EssentialResources, EssentialResourcesReduced
from stoichjax.models.catalogue.excess import KnifeEdgeAbsorption, KnifeEdgeRespiration, KnifeEdgeToxicity
from stoichjax.models.catalogue.grazers import KnifeEdgeGrazers, LKEGrazers, LKETwoGrazers
from stoichjax.models.catalogue.knife_edge import KnifeEdge, KnifeEdgeBounded, KnifeEdgeIntake
from stoichjax.models.catalogue.lemming import Lemming, LemmingCeiling, LemmingMechanistic
from stoichjax.models.catalogue.lke import LKE, RosenzweigMacArthur
from stoichjax.models.catalogue.lotka_volterra import LotkaVolterra
from stoichjax.models.catalogue.one_resource import (
    AbioticInflow,
    AbioticInflowReduced,
    SharedSpace,
    SharedSpaceLogistic,
)
from stoichjax.models.catalogue.substitutable import BioticResources, SubstitutableResources
from stoichjax.models.resizing import unsized
from stoichjax.models.runtime_classes import recipe_of
from stoichjax.models.text.model import TextModel, from_file, from_text
from stoichjax.models.text.timetables import with_tables
from stoichjax.models.timing import Clock, clock_of

# How the recorded source of a class begins. No TOML text can begin so.
_PYTHON = '"""Python class'

_CLASSES: tuple[type[Model], ...] = (
    Lemming,
    LemmingCeiling,
    LemmingMechanistic,
    LKE,
    KnifeEdge,
    KnifeEdgeBounded,
    KnifeEdgeIntake,
    LKETwoGrazers,
    RosenzweigMacArthur,
    Andersen,
    LotkaVolterra,
    KnifeEdgeRespiration,
    KnifeEdgeAbsorption,
    KnifeEdgeToxicity,
    LKEGrazers,
    KnifeEdgeGrazers,
    Competition,
    BioticResources,
    AbioticInflow,
    AbioticInflowReduced,
    SharedSpace,
    SharedSpaceLogistic,
    SubstitutableResources,
    EssentialResources,
    EssentialResourcesReduced,
    TwoSpecies,
    TwoSpeciesHamiltonian,
    ColimitationChain,
    ColimitationReduced,
)


def catalogue() -> dict[str, Model]:
    """Every built-in model at its defaults, by name."""
    return {cls.name: cls() for cls in _CLASSES}


def model(name: str | os.PathLike[str], /, **changes: Any) -> Model:
    """A catalogue model, or the one in a .toml file, with parameters or switches changed: `model("lemming", P=0.3)`."""
    classes = {cls.name: cls for cls in _CLASSES}
    if not isinstance(name, str | os.PathLike):
        raise InputError(f"A model is named by a catalogue name or the path of a .toml file, but got {name!r}.")
    if isinstance(name, str) and name in classes:
        return classes[name]().replace(**changes)
    # Notepad saves model.toml as model.toml.txt.
    if isinstance(name, os.PathLike) or name.lower().endswith((".toml", ".toml.txt")):
        return from_file(Path(name)).replace(**changes)
    if name.lower().endswith(".json"):
        raise InputError(f"{name} names a fit. Open it with load_fit, and give that wherever a model is asked for.")
    raise InputError(f"{unknown('model', name, classes)} The name of a model file ends in .toml.")


def record_of(model: Model) -> dict[str, Any]:
    """What a result keeps of its model, as plain data for JSON. A model of one's own has its `text` too."""
    record = {"name": name_of(model), "parameters": dict(model.parameters), "switches": switches_of(model)}
    words = {key: getattr(model, key) for key in ("labels", "meanings") if isinstance(getattr(model, key), Mapping)}
    meanings = {each.name: states_of(model)[each.elements[0]].meaning for each in state_variables(model)}
    record["wording"] = {**words, "states": meanings}
    record |= {"origin": clock.origin} if (clock := clock_of(model)) else {}
    text = _text_of(type(model))
    return record if text is None else record | {"text": text}


def from_record(record: Mapping[str, Any]) -> Model:
    """The model that `record_of` described. Stored Python is never run."""
    name, text = record["name"], record.get("text")
    if text is not None and str(text).startswith(_PYTHON):
        raise InputError(f"{name} is a Python class, and stored code is never run. Build it from your own code.")
    clock = Clock(str(record["origin"])) if "origin" in record else None
    found = catalogue().get(name) if text is None else from_text(str(text), str(name), clock)
    if found is None:
        raise unknown("model", name, catalogue())
    return found.replace(**record["parameters"], **record["switches"])


@functools.cache
def _text_of(cls: type[Model]) -> str | None:
    cls = unsized(cls)
    written = cls.__mro__[1] if recipe_of(cls) else cls
    if written in _CLASSES:
        return None
    if written is TextModel:
        return vars(cls)["text"]
    parts = [f'{_PYTHON} {written.__qualname__}."""\n']
    for each in reversed(written.__mro__):
        if issubclass(each, Model) and not each.__module__.startswith("stoichjax."):
            with contextlib.suppress(OSError, TypeError, SyntaxError):  # a class typed at a prompt has no source
                parts.append(textwrap.dedent(inspect.getsource(each)))
    tables = {name: [each.times.tolist(), each.values.tolist()] for name, each in inputs_of(cls).items()}
    return with_tables("\n".join(parts), tables)
