"""Labelled results: their attributes, and their files."""

import json
import math
import os
from collections.abc import Hashable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TextIO, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from stoichjax import __version__
from stoichjax.chunk_files import check_store
from stoichjax.codes import MOST_READ_AT_ONCE, with_words, words_of
from stoichjax.errors import InputError
from stoichjax.files import PathLike, inert, note_input, sync, write_result

FORMAT_VERSION = 1
SUFFIXES = (".nc", ".csv")
_SPACED = "original_name"  # the attribute of a coordinate whose name has no spaces in a file
_TRIAL_BYTES = 2**20
_ROWS_AT_ONCE = 500_000  # a table takes far more room than its numbers
_ASCII_PATHS_ONLY = os.name == "nt"  # there, the NetCDF library garbles any other letter in a path

_Labelled = TypeVar("_Labelled", xr.DataArray, xr.Dataset)


def described(meaning: str, units: str) -> dict[str, str]:
    """CF attributes of a quantity."""
    return {key: text for key, text in (("long_name", meaning), ("units", units)) if text}


def flags(words: Sequence[str]) -> dict[str, Any]:
    """CF attributes of integer codes for `words`. Any other code stands for no value."""
    return {"flag_values": np.arange(len(words), dtype=np.int8), "flag_meanings": " ".join(words)}


def provenance(kind: str, record: Mapping[str, Any], start: Mapping[str, float], settings: Any) -> dict[str, Any]:
    """The attributes of a result of `kind`, from its model's record, its start and its solver settings."""
    return {
        "kind": kind,
        "format_version": FORMAT_VERSION,
        "stoichjax_version": __version__,
        "model": record["name"],
        "parameters": json.dumps(record["parameters"]),
        "switches": json.dumps(record["switches"]),
        **({"model_text": record["text"]} if "text" in record else {}),
        **({"wording": json.dumps(record["wording"])} if "wording" in record else {}),
        **({"origin": record["origin"]} if "origin" in record else {}),
        "start": json.dumps(dict(start)),
        **{name: getattr(settings, name) for name in ("solver", "rtol", "atol", "max_steps")},
        **({"max_step": settings.max_step} if settings.max_step is not None else {}),
    }


def record_in(result: xr.Dataset) -> dict[str, Any]:
    """The model's record that `provenance` put into a result."""
    attrs = result.attrs
    record = {"name": attrs["model"], **{key: json.loads(attrs[key]) for key in ("parameters", "switches")}}
    record |= {"origin": attrs["origin"]} if "origin" in attrs else {}
    return record | ({"text": attrs["model_text"]} if "model_text" in attrs else {})


def labels(field: _Labelled) -> _Labelled:
    """A field of codes, such as `outcome`, as words; or a dataset, with words in each such field.

    A cell with no value gets the empty word.
    """
    if isinstance(field, xr.Dataset):
        return field.assign({name: labels(each) for name, each in field.items() if words_of(each)})
    if not isinstance(field, xr.DataArray):
        raise InputError(f"labels takes a result or one of its fields, not a {type(field).__name__}. Apply it earlier.")
    # Some steps of xarray drop a field's attributes, or keep only those of the first of several fields.
    meanings: Sequence[str] = getattr(field.data, "words", words_of(field))
    if not meanings:
        raise InputError(f"{field.name!r} does not hold one kind of code, so it has no labels.")
    words, codes = np.array([*meanings, ""]), np.asarray(field.values)
    known = (codes >= 0) & (codes < len(meanings))
    return xr.DataArray(words[np.where(known, codes, -1).astype(int)], field.coords, field.dims, field.name)


def count_codes(field: xr.DataArray) -> dict[str, int]:
    """How many cells have each word. A store is read a slab at a time."""
    words, axis = field.attrs["flag_meanings"].split(), field.dims[int(np.argmax(field.shape))]
    step, counts = max(field.sizes[axis] * MOST_READ_AT_ONCE // field.size, 1), np.zeros(len(words), int)
    for at in range(0, field.sizes[axis], step):
        codes = field.isel({axis: slice(at, at + step)}).values
        counts += [np.count_nonzero(codes == code) for code in range(len(words))]
    return dict(zip(words, counts.tolist()))


def indices_in(result: xr.Dataset | xr.DataArray) -> list[str]:
    """The axes that are indices of the model."""
    return [str(axis) for axis in result.dims if axis in result.coords and "index" in result[axis].attrs]


def by_element(result: xr.Dataset) -> xr.Dataset:
    """The result without the model's indices, and with a field such as B[green] for each element instead."""
    if not (indices := indices_in(result)):
        return result
    labels = {
        axis: range(1, result.sizes[axis] + 1) if result[axis].attrs["index"] == "depth" else result[axis].values
        for axis in indices
    }
    fields: dict[Hashable, Any] = {}
    for name, field in result.items():
        own = [str(axis) for axis in field.dims if axis in indices]
        variable = field.variable.load().transpose(*own, ...)
        for place in np.ndindex(*variable.shape[: len(own)]):
            element = ",".join("_".join(str(labels[axis][k]).split()) for axis, k in zip(own, place))
            fields[f"{name}[{element}]" if own else name] = variable[place]
    return xr.Dataset(fields, result.drop_dims(indices).coords, result.attrs)


def table(result: xr.Dataset, axes: Sequence[Hashable] = ()) -> pd.DataFrame:
    """A row for each cell or time, with words for codes, as written to CSV. The last of the `axes` runs fastest."""
    worded, axes = labels(result := by_element(result)), [axis for axis in axes if axis in result.dims]
    rows = worded if worded.dims else worded.expand_dims("_row")
    frame = rows.to_dataframe(list(axes) or None).reset_index()[[*result.coords, *result.data_vars]]
    if "outcome" in frame:
        known = frame["outcome"].isin(["equilibrium", "cycle"])
        if "reason" in frame:
            known |= frame["reason"].isin(["chaos", "torus", "heteroclinic", "growth"])
        for name in (str(name) for name in result.data_vars if str(name).partition("[")[0].endswith("_persists")):
            frame[name] = frame[name].astype(object).where(known, "")
    for name in frame.columns:
        if pd.api.types.is_string_dtype(frame[name]):
            frame[name] = frame[name].map({word: inert(word) for word in frame[name].unique()})
    return frame.rename(columns=inert)


def table_parts(result: xr.Dataset, axes: Sequence[Hashable] = ()) -> Iterator[pd.DataFrame]:
    """The rows of `table`, a bounded number at a time."""
    axes = [axis for axis in axes or result.dims if axis not in indices_in(result)]
    rows = math.prod(result.sizes[axis] for axis in result.dims if axis not in indices_in(result))
    columns = max((each.size for each in result.values()), default=0) // max(rows, 1)
    most = max(_ROWS_AT_ONCE // max(columns, 1), 1)
    if rows <= most:
        yield table(result, axes)
        return
    axis = next(axis for axis in axes if result.sizes[axis] > 1)
    step = max(result.sizes[axis] * most // rows, 1)
    for at in range(0, result.sizes[axis], step):
        yield from table_parts(result.isel({axis: slice(at, at + step)}), axes)


def write_csv(result: xr.Dataset, file: TextIO, line_end: str = "\n") -> None:
    for k, part in enumerate(table_parts(result)):
        part.to_csv(file, index=False, header=k == 0, lineterminator=line_end)


def save(result: xr.Dataset, path: PathLike) -> None:
    """Write a result as NetCDF (.nc) or CSV (.csv), whole or not at all. Only NetCDF keeps units and provenance."""
    if not isinstance(result, xr.Dataset):
        raise InputError(f"save writes datasets, such as those of simulate and sweep, not {type(result).__name__}.")
    write_result(path, SUFFIXES, lambda scratch: _write(result, scratch), result)


def without_spaces(result: xr.Dataset) -> xr.Dataset:
    """The result as a file can hold it. Files list coordinates with spaces between them, so a name can have none."""
    for name in [str(name) for name in result.coords if name not in result.dims and len(str(name).split()) > 1]:
        plain = "_".join(name.split())
        while plain in result.variables:
            plain += "_"
        result = result.assign_coords({name: result[name].assign_attrs({_SPACED: name})}).rename_vars({name: plain})
    return result


def _with_spaces(result: xr.Dataset) -> xr.Dataset:
    names = {name: each.attrs.pop(_SPACED) for name, each in result.variables.items() if _SPACED in each.attrs}
    for each in result.variables.values() if names else ():
        each.encoding.pop("coordinates", None)  # it lists the file's names
    return result.drop_vars(names.values(), errors="ignore").rename_vars(names)


def _write(result: xr.Dataset, path: Path) -> None:
    if path.suffix.lower() == ".csv":
        with path.open("w", encoding="utf-8", newline="") as file:
            write_csv(result, file, os.linesep)
        return
    result = without_spaces(result)
    try:
        if _ASCII_PATHS_ONLY and not str(path).isascii():
            path.write_bytes(_netcdf_bytes(result))
        else:
            result.to_netcdf(path, engine="netcdf4")
    except (OSError, RuntimeError) as error:
        # NetCDF calls a full disk "Permission denied" or "HDF error". A write of our own gets the system's reason.
        with path.open("ab") as file:
            file.write(bytes(_TRIAL_BYTES))
        sync(path)
        raise OSError(str(error)) from None


def _netcdf_bytes(result: xr.Dataset) -> memoryview:
    import netCDF4

    file = netCDF4.Dataset("result.nc", "w", memory=0)
    result.dump_to_store(xr.backends.NetCDF4DataStore(file))
    return file.close()


def _open_store(path: Path, how: dict[str, Any]) -> xr.Dataset:
    return xr.open_dataset(path, engine="zarr", **how)


def _read_netcdf(path: Path, how: dict[str, Any]) -> xr.Dataset:
    if _ASCII_PATHS_ONLY and not str(path.resolve()).isascii():
        import netCDF4

        file = netCDF4.Dataset("result.nc", memory=path.read_bytes())
        return xr.load_dataset(xr.backends.NetCDF4DataStore(file), **how)
    return xr.load_dataset(path, engine="netcdf4", **how)


def load(path: PathLike) -> xr.Dataset:
    """Open a saved NetCDF file or Zarr store. A store is read lazily, so it may be larger than memory."""
    source = Path(path).expanduser()
    if not source.exists():
        raise InputError(f"'{source}' does not exist.")
    if source.is_dir():
        check_store(source)
    else:
        note_input(source)
    how: dict[str, Any] = {"decode_times": False, "decode_timedelta": False}
    try:
        result = _open_store(source, how) if source.is_dir() else _read_netcdf(source, how)
    except (OSError, ValueError, KeyError):
        raise InputError(f"'{source}' is not a NetCDF file or Zarr store. Save the result as .nc or .zarr.") from None
    if "format_version" not in result.attrs or "kind" not in result.attrs:
        raise InputError(f"'{source}' was not written by stoichjax. Open it with xarray.")
    if result.attrs["format_version"] > FORMAT_VERSION:
        raise InputError(f"'{source}' has format version {result.attrs['format_version']}. Upgrade stoichjax.")
    result = _with_spaces(result)
    order = result.attrs.get("fields", "").split()  # Zarr keeps none
    names = sorted(result.data_vars, key=lambda name: order.index(name) if name in order else len(order))
    return with_words(result[names], is_stored=source.is_dir())
