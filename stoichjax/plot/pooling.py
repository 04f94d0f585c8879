"""A result with indices, as the plots of scalars take it. Few elements stay apart, and many are pooled."""

import json
from typing import Any

import xarray as xr

from stoichjax.results import by_element, indices_in

MOST_APART = 12  # elements that get a line each, and a field of their own in a map
_SUMMARIES = ("min", "max", "mean", "persists", "rate", "basin")


def as_scalars(result: Any) -> Any:
    """With fields such as B[green]_max. Whatever has no indices is left as it is."""
    if not isinstance(result, xr.Dataset) or not indices_in(result):
        return result
    kept, pooled, fields, states = json.loads(result.attrs["wording"]), pooled_axes(result), {}, dict[str, str]()
    for name, field in result.items():
        stem, _, summary = str(name).rpartition("_")
        stem, summary = (stem, summary) if summary in _SUMMARIES else (str(name), "")
        axes = [str(axis) for axis in field.dims if axis in pooled]
        meaning = kept["states"].get(stem, field.attrs.get("long_name", ""))
        if axes and summary == "persists":
            field = field.any(axes)
        elif axes and stem.startswith("sensitivity_"):  # to all those elements at once
            field = field.sum(axes, keep_attrs=True, skipna=False)
        elif axes:
            field, how = field.mean(axes, keep_attrs=True, skipna=False), f"mean over {', '.join(axes)}"
            meaning = f"{meaning} ({how})" if meaning else how
            field = field if summary else field.assign_attrs(long_name=meaning)
        for element, values in by_element(field.to_dataset(name=stem)).items():
            fields[f"{element}_{summary}" if summary else element] = values
            if stem in kept["states"]:
                states.setdefault(str(element), meaning)
    attrs = result.attrs | {"wording": json.dumps(kept | {"states": states})}
    if pooled:  # these are no longer the states of that model
        attrs |= {"model_text": "", "start": json.dumps(dict.fromkeys(states, 1.0))}
    return xr.Dataset(fields, result.drop_dims(indices_in(result)).coords, attrs)


def pooled_axes(result: xr.Dataset) -> list[str]:
    is_depth = {axis: result[axis].attrs["index"] == "depth" for axis in indices_in(result)}
    return [axis for axis in is_depth if is_depth[axis] or result.sizes[axis] > MOST_APART]
