"""Writing a figure in the form that journals ask of each format."""

import contextlib
import io
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from PIL import Image


def write(figure: Figure, path: Path, dpi: float) -> None:
    suffix = path.suffix.lower()
    if suffix in (".tif", ".tiff"):
        _write_tiff(figure, path, dpi)
    else:
        with _opaque(figure) if suffix == ".eps" else contextlib.nullcontext():
            figure.savefig(path, dpi=dpi)


def _write_tiff(figure: Figure, path: Path, dpi: float) -> None:
    """With no alpha channel, and compressed without loss."""
    drawn = io.BytesIO()
    figure.savefig(drawn, format="tiff", dpi=dpi, transparent=False)
    with Image.open(drawn) as picture:
        picture.convert("RGB").save(path, compression="tiff_lzw", dpi=(dpi, dpi))


@contextlib.contextmanager
def _opaque(figure: Figure) -> Iterator[None]:
    """PostScript has no transparency, so a band would hide what lies under it, and so would the gaps of an image.

    Within the block, each panel is one image up to its topmost such layer, and a legend's tints are mixed with white.
    """
    with contextlib.ExitStack() as undo:
        for ax in figure.axes:
            layers = (*ax.collections, *ax.patches, *ax.lines, *ax.images)
            orders = [each.get_zorder() for each in layers if each.get_rasterized() or _is_translucent(each)]
            if orders:
                undo.callback(ax.set_rasterization_zorder, ax.get_rasterization_zorder())
                ax.set_rasterization_zorder(max(orders) + 1e-3)
        for key in figure.findobj(Legend):
            for patch in (key.get_frame(), *key.get_patches()):
                face, edge = patch.get_facecolor(), patch.get_edgecolor()
                undo.callback(patch.set, facecolor=face, edgecolor=edge, alpha=patch.get_alpha())
                patch.set(alpha=None, facecolor=_on_white(face), edgecolor=_on_white(edge))
        yield


def _on_white(rgba: Any) -> Any:
    return 1 - rgba[3] * (1 - np.array(rgba[:3])) if rgba[3] else rgba


def _is_translucent(artist: Any) -> bool:
    alpha = artist.get_alpha()
    return alpha is not None and bool(np.min(alpha) < 1)
