"""A field of a sweep as pixels and a key, in the colours and words of the printed maps."""

from typing import NamedTuple

import matplotlib
import numpy as np
import xarray as xr
from matplotlib.colors import LogNorm, Normalize, to_hex, to_rgba_array
from matplotlib.ticker import MaxNLocator

from stoichjax.display import typeset
from stoichjax.explore.markup import escaped
from stoichjax.plot import colours
from stoichjax.plot.axes import LogTicks
from stoichjax.plot.classes import categorical, classes_of, codes_of, estimates
from stoichjax.plot.maps import is_signed
from stoichjax.plot.views import colour_scale, is_constant
from stoichjax.plot.wording import Wording


class Colouring(NamedTuple):
    pixels: np.ndarray  # packed RGBA, by the vertical axis and then the horizontal
    values: np.ndarray  # likewise; for a field of classes, the place of each cell's class in `words`
    key: str  # HTML
    words: list[str]


def colouring(grid: xr.Dataset, field: str, wording: Wording) -> Colouring:
    values, words = np.asarray(grid[field].values, float), []
    if field in categorical(grid):
        classes = classes_of(grid, field, wording)
        rgba = to_rgba_array([each.colour for each in classes])[codes_of(classes)]
        values, words = codes_of(classes), [each.text for each in classes]
        key = " ".join(_swatch(each.colour, each.text) for each in classes)
    else:
        rgba, key, known = np.tile(to_rgba_array(colours.NO_VALUE), (*values.shape, 1)), "", np.isfinite(values)
        if known.any():
            scale = colour_scale(values, is_signed(field))
            palette = matplotlib.colormaps[colours.DIVERGING if is_signed(field) else colours.SEQUENTIAL]
            known &= (values > 0) | (not isinstance(scale, LogNorm))
            rgba[known], key = palette(scale(values[known])), _bar(scale, palette)
            if is_constant(values):
                key = _swatch(to_hex(rgba[known][0]), typeset.number(values[known][0], math=False))
        if not known.all():
            key += _swatch(colours.NO_VALUE, "zero or no value" if (values[~known] == 0).any() else "no value")
        if (estimates(grid) & known).any():
            key += "Values in cells that did not settle are estimates."
    pixels = np.ascontiguousarray((255 * rgba.transpose(1, 0, 2)).round(), np.uint8).view(np.uint32)[..., 0]
    return Colouring(pixels, np.ascontiguousarray(values.T, np.float32), key, words)


def _swatch(colour: str, text: str) -> str:
    box = f"display: inline-block; width: 1em; height: 1em; border: 1px solid #999; background: {colour}"
    entry = "display: inline-flex; gap: 0.4em; margin: 2px 1em 2px 0"
    return f'<span style="{entry}"><i style="{box}"></i>{escaped(text)}</span>'


def _bar(scale: Normalize, palette: matplotlib.colors.Colormap) -> str:
    low, high = scale.inverse(np.array([0.0, 1.0]))
    locator = LogTicks(numticks=6) if isinstance(scale, LogNorm) else MaxNLocator(6, steps=(1, 2, 5, 10))
    ticks = [
        f'<span style="position: absolute; top: 15px; left: {100 * scale(tick):.2f}%; transform: translateX(-50%)">'
        f"{typeset.number(tick, math=False, digits=7)}</span>"
        for tick in locator.tick_values(low, high)
        if low <= tick <= high
    ]
    stops = ", ".join(to_hex(colour) for colour in palette(np.linspace(0, 1, 17)))
    shape = "position: relative; width: calc(100% - 30px); height: 13px; margin-bottom: 22px; white-space: nowrap"
    return f'<div style="{shape}; background: linear-gradient(to right, {stops})">{"".join(ticks)}</div>'
