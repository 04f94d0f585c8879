"""What a store was made for, so that only the same job resumes it."""

import hashlib
import json
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from stoichjax.chunk_files import METADATA, FieldFiles, coordinates_in, marker_among, read_coordinate, read_json
from stoichjax.errors import InputError

# A second record, for when Zarr's own metadata is lost. Zarr does not look inside the marker field's folder.
SPARE = "identity.json"
_SPARE_VERSION = 1
_FREE_TO_DIFFER: tuple[str, ...] = ("stoichjax_version", "format_version", "engine", "fields", "wording", "coordinates")
_FREE_TO_DIFFER += ("noise_step_typical", "noise_step_error", "grid_error")  # findings, whose rounding is the machine's
_FREE_TO_DIFFER += ("origin",)  # the model's text has the times that follow from it
_AS_JSON = ("parameters", "switches", "start", "draw", "below")
_UNSET = (None, "none", float("inf"))  # an option that a release does not have yet is one that is not in use


class Identity(NamedTuple):
    attributes: dict[str, Any]
    coordinates: dict[str, list[str]]  # for each, a digest of its values and a description
    chunk_shape: tuple[int, ...]
    checksummed: bool

    def encoded(self) -> bytes:
        return json.dumps({"version": _SPARE_VERSION, **self._asdict()}, indent=2).encode()


def summary_of(values: np.ndarray) -> list[str]:
    """The entry of a coordinate in an identity."""
    numeric = values.dtype.kind in "fiub"
    content = np.ascontiguousarray(values, "<f8").data if numeric else json.dumps([*map(str, values.tolist())]).encode()
    first, last = (f"{value:g}" if numeric else repr(str(value)) for value in values[[0, -1]])
    return [hashlib.sha256(content).hexdigest(), f"{values.size} from {first} to {last}"]


def identity_of(path: Path) -> Identity | None:
    """That of the store at `path`, or None if it is not ours or too much of it is lost."""
    for spare in map(read_json, path.glob(f"*/{SPARE}")):
        if spare is not None and spare.pop("version", None) == _SPARE_VERSION and tuple(spare) == Identity._fields:
            return Identity(**spare | {"chunk_shape": tuple(spare["chunk_shape"])})
    try:
        root = read_json(path / METADATA)
        attributes, arrays = root["attributes"], root["consolidated_metadata"]["metadata"]
        fields = attributes["fields"].split()
        marker, coordinates = FieldFiles.described_by(path, arrays[marker_among(fields)]), coordinates_in(root)
    except (TypeError, KeyError):
        return None
    values = {name: read_coordinate(path / name) for name in coordinates}
    summaries = {name: ["", "lost"] if each is None else summary_of(each) for name, each in values.items()}
    return Identity(attributes, summaries, marker.chunk_shape, marker.checksummed)


def check_same(path: Path, stored: Identity, wanted: Identity) -> None:
    """Refuse to resume a store of another job, and name the difference."""
    for key in dict.fromkeys([*wanted.attributes, *stored.attributes]):
        old, new = stored.attributes.get(key), wanted.attributes.get(key)
        if old == new or key in _FREE_TO_DIFFER or (old in _UNSET and new in _UNSET):
            continue
        if key in _AS_JSON and old and new:
            old, new = json.loads(old), json.loads(new)
            name = next((name for name in [*old, *new] if old.get(name) != new.get(name)), "order")
            key, old, new = f"{name} in {key}", old.get(name), new.get(name)
        detail = "the model's text differs" if key == "model_text" else f"{key} was {old}, and is now {new}"
        raise _refusal(path, detail)
    for name, (digest, now) in wanted.coordinates.items():
        old_digest, before = stored.coordinates.get(name, (digest, now))
        if old_digest != digest:
            raise _refusal(path, f"the grid's values of {name} differ: they were {before}, and are now {now}")


def _refusal(path: Path, detail: str) -> InputError:
    return InputError(f"Cannot resume '{path}': {detail}. Repeat the first command, or write to a new store.")
