"""What the caller controls in every plot: its title, its legend and the letters of its panels."""

import string
from collections.abc import Sequence
from typing import Any, NamedTuple

import matplotlib
from matplotlib.axes import Axes
from matplotlib.legend import Legend

from stoichjax.display import typeset
from stoichjax.errors import InputError, unknown
from stoichjax.plot.axes import legend, legend_at_foot, set_title

_PLACES = ("figure", "beside", *Legend.codes)
_SHARED = "stoichjax legend"  # marks the legend of a figure to which several plots add


class Finish(NamedTuple):
    """The arguments of these names, which every plot takes."""

    title: str | None = None
    legend: bool | str = True
    letters: bool | str | None = None

    def check(self) -> None:
        if not isinstance(self.title, str | None):
            raise InputError(f"title must be text, or '' for none, but is {self.title!r}.")
        if not isinstance(self.legend, bool) and self.legend not in _PLACES:
            raise unknown("place for a legend", self.legend, _PLACES)
        if not isinstance(self.letters, bool | str | None):
            raise InputError(f"letters must be True, False or a letter for each panel, but is {self.letters!r}.")

    def apply(self, panels: Sequence[Axes], legends: Sequence[Legend], is_own: bool) -> None:
        """`legends` are those that the plot has made."""
        figure: Any = panels[0].figure
        if self.title is not None and is_own and len(panels) > 1:
            figure.suptitle(typeset.phrase(self.title), x=0.006, ha="left").set_visible(bool(self.title))
        elif self.title is not None:
            set_title(panels[0], typeset.phrase(self.title))
        if self.legend is not True or not is_own:
            _move(legends, "best" if self.legend is True else self.legend, panels[0])
        usual = self.letters is True or (self.letters is None and is_own and len(panels) > 1)
        letters = string.ascii_lowercase if usual else self.letters or ""
        if not usual and letters and len(str(letters)) != len(panels):
            raise InputError(f"letters must have one for each of the {len(panels)} panels, but is {letters!r}.")
        for ax, letter in zip(panels if len(panels) <= len(str(letters)) else (), str(letters)):
            _letter(ax, letter)


def _letter(ax: Axes, letter: str) -> None:
    """In bold, to the left of the title's first line."""
    size, lines = matplotlib.rcParams["font.size"], ax.get_title("left").count("\n")
    offset = -0.6 * size, matplotlib.rcParams["axes.titlepad"] + 1.25 * size * lines
    style: dict[str, Any] = {"weight": "bold", "size": "large", "ha": "right", "va": "baseline"}
    ax.annotate(typeset.literal(letter), (0, 1), offset, "axes fraction", "offset points", **style)


def _entries(legends: Sequence[Legend]) -> dict[str, Any]:
    """Take the legends away, and return what they held."""
    entries: dict[str, Any] = {}
    for each in legends:
        for text, handle in zip(each.get_texts(), each.legend_handles):
            entries.setdefault(text.get_text().replace("\n", " "), handle)
        each.remove()
    return entries


def _move(legends: Sequence[Legend], place: bool | str, first: Axes) -> None:
    figure: Any = first.figure
    if place is False:
        _entries(legends)
    elif place == "figure":
        earlier = [each for each in figure.legends if each.get_gid() == _SHARED]
        if made := legend_at_foot(figure, _entries([*earlier, *legends])):
            made.set_gid(_SHARED)
    else:
        owners = [each.axes or first for each in legends]
        for ax in dict.fromkeys(owners):
            entries = _entries([each for each, owner in zip(legends, owners) if owner is ax])
            if place == "beside":
                legend(ax, entries, loc="upper left", bbox_to_anchor=(1.02, 1), borderaxespad=0)
            elif made := legend(ax, entries, 26, loc=place, fontsize="x-small", labelspacing=0.3):
                made.set(frame_on=True, in_layout=False, zorder=10)
                made.get_frame().set(linewidth=0, alpha=0.85)
